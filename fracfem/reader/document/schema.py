"""The keys of a problem file. An unknown key is an error."""

from collections.abc import Collection, Iterable

from fracfem.base.errors import InputError
from fracfem.base.messages import located, nearest, shown
from fracfem.model.coordinates import RADIAL_POWER
from fracfem.reader.document import values
from fracfem.reader.document.contents import Document
from fracfem.reader.document.values import Reader, choice, list_of, one_or_list, whole
from fracfem.reader.formulas.scope import Scope
from fracfem.results.output import CHOICES as OUTPUT_CHOICES
from fracfem.schemes.settings import CHOICES
from fracfem.stepping.accuracy.adaptation import checked_tolerance

FORMAT = 1
_SHAPES = ("interval", "quadrilateral", "triangle", "hexahedron", "tetrahedron")

SECTIONS: dict[str, dict[str, Reader]] = {
    "mesh": {
        "box": list_of(list_of(values.number, "[low, high]", 2), "[[x0, x1], [y0, y1]]"),
        "cells": one_or_list(whole(1), whole(1)),
        "shape": choice(*_SHAPES),
        "coarse_cells": one_or_list(whole(1), whole(1)),
        "grading": one_or_list(values.number, values.number),
        "periodic": values.boolean_or_list(choice("x", "y", "z", "r")),
        "file": values.path,
        "facets": values.path,
        "refine": whole(0),
        "tolerance": lambda value, scope: checked_tolerance(values.number(value, scope)),
        "coordinates": choice(*RADIAL_POWER),
    },
    "time": {
        "end": values.number,
        "scheme": choice(*CHOICES["scheme"]),
        "steps": whole(1, 10**10),
        "grading": values.number,
        "tolerance": values.number,
        "centering": choice(*CHOICES["centering"]),
        "order_intervals": whole(1, 100_000),
        "until": values.text,
    },
    "method": {
        "form": choice("galerkin", "h1-mixed", "adi-split"),
        "degree": whole(1),
        "stabilisation": choice("none", "supg"),
        "stabilization": choice("none", "supg"),
        "quadrature_degree": whole(1, 60),
        "two_grid": values.boolean,
        "initial": choice("l2", "ritz", "interpolate"),
        "memory": choice(*CHOICES["memory"]),
        "petsc_options": values.flat_table,
        "verify": values.boolean_or_auto,
    },
    "output": {
        "probes": list_of(list_of(values.number, "[x, y], within [[x, y], ...]"), "[[x, y], ...]"),
        "times": one_or_list(whole(1, advice="For times, write a list: [0.5, 1]."), values.number),
        "fields": choice(*OUTPUT_CHOICES["fields"]),
        "errors": choice(*OUTPUT_CHOICES["errors"]),
        "checkpoint_seconds": values.number,
        "quantities": values.formulas,
    },
}
FORMULAS = ("equation", "initial", "initial_rate", "exact", "manufactured")
_ELEMENT: dict[str, Reader] = {"vector": values.boolean, "degree": whole(1)}
COMPONENT_VALUES = ("value_x", "value_y", "value_z", "value_r")
_CONDITIONS = ("value", "flux", *COMPONENT_VALUES)
_DATA = ("file", "points", "result", "between", "outside", "columns", "sheet", "unknown")
_TOP = ("format", "title", "parameters", "unknowns", "data", "fit", *SECTIONS)


def check_keys(document: Document) -> None:
    """Refuse unknown and missing keys."""
    if (version := document.get("format", FORMAT)) not in (FORMAT, str(FORMAT)):
        raise InputError(f"format: this fracfem reads format {FORMAT}, not {shown(version)}")
    parameters = _table("parameters", document.get("parameters", {}))
    elsewhere = [f"{section}.{key}" for section, keys in SECTIONS.items() for key in keys]
    elsewhere += [f"unknowns.NAME.{key}" for key in (*FORMULAS, "boundary", "vector")]
    elsewhere += [f"parameters.{name}" for name in parameters]
    _table("", document, _TOP, elsewhere)
    for section, keys in SECTIONS.items():
        _table(section, document.get(section, {}), keys, elsewhere)
    for name, entry in _table("data", document.get("data", {})).items():
        if name in _DATA and not isinstance(entry, dict):
            raise InputError(f"data.{name}: name the table in the heading, as in [data.inlet]")
        _table(f"data.{name}", entry, _DATA)
    for name, unknown in _table("unknowns", document.get("unknowns", {})).items():
        _check_unknown(f"unknowns.{name}", unknown, elsewhere)
    if not document.get("unknowns"):
        raise InputError('there is no equation: add [unknowns.u] with equation = "left = right"')
    if "end" not in document.get("time", {}):
        raise InputError("time.end is missing: add [time] with end = 1, say")


def _check_unknown(key: str, unknown: object, elsewhere: list[str]) -> None:
    if key.removeprefix("unknowns.") in FORMULAS and not isinstance(unknown, dict):
        raise InputError(f"{key}: name the unknown in the heading, as in [unknowns.u]")
    unknown = _table(key, unknown, (*FORMULAS, "boundary", *_ELEMENT), elsewhere)
    if not isinstance(unknown.get("equation"), str):
        raise InputError(f'{key}.equation is missing: give it as text, "left = right"')
    for part, condition in _table(f"{key}.boundary", unknown.get("boundary", {})).items():
        if not isinstance(condition, dict):
            part = "all" if part in _CONDITIONS else part
            raise InputError(f"{key}.boundary: write boundary.{part}.value or boundary.{part}.flux")
        _table(f"{key}.boundary.{part}", condition, _CONDITIONS)


def _table(
    key: str, value: object, known: Collection[str] = (), elsewhere: Collection[str] = ()
) -> Document:
    """The value, if it is a table whose keys are all `known`; without those, any table.

    `elsewhere` are the dotted keys of other tables, to suggest for a misplaced one.
    """
    if not isinstance(value, dict):
        raise InputError(f"{key} must be a table of keys, and is {shown(value)}")
    prefix = f"{key}." if key else ""
    for name in value:
        if known and name not in known:
            advice = f"The keys here are {', '.join(known)}."
            if homes := [other for other in elsewhere if other.endswith(f".{name}")]:
                advice = f"Did you mean {' or '.join(homes)}?"
            elif match := nearest(name, known):
                advice = f"Did you mean {prefix}{match}?"
            raise InputError(f"unknown key {prefix}{name[:60]}. {advice}")
    return value


def normalise_formulas(document: Document) -> None:
    """Make each formula of a parameter or an unknown text or a number, in place."""

    def normalise(prefix: str, table: Document, names: Iterable[str]) -> None:
        for name in names:
            with located(f"{prefix}.{name}"):
                table[name] = values.formula(table[name])

    parameters = document.get("parameters", {})
    for name, value in parameters.items():
        if isinstance(value, dict):
            normalise(f"parameters.{name}", value, value)
        else:
            normalise("parameters", parameters, [name])
    for name, unknown in document["unknowns"].items():
        normalise(f"unknowns.{name}", unknown, (key for key in FORMULAS if key in unknown))
        for part, condition in unknown.get("boundary", {}).items():
            normalise(f"unknowns.{name}.boundary.{part}", condition, condition)


def read_elements(document: Document, scope: Scope) -> dict[str, Document]:
    """For each unknown, its keys `vector` and `degree` as far as they are given."""
    elements: dict[str, Document] = {name: {} for name in document["unknowns"]}
    for name, table in document["unknowns"].items():
        for key in filter(table.__contains__, _ELEMENT):
            with located(f"unknowns.{name}.{key}"):
                elements[name][key] = _ELEMENT[key](table[key], scope)
    return elements


def read_options(document: Document, scope: Scope) -> dict[str, Document]:
    """The keys of each section that are given, as numbers, flags and canonical words."""
    options: dict[str, Document] = {section: {} for section in SECTIONS}
    for section, readers in SECTIONS.items():
        for key, value in document.get(section, {}).items():
            with located(f"{section}.{key}"):
                options[section][key] = readers[key](value, scope)
    return options
