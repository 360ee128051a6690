"""All of a problem file that can be read before its mesh is built."""

import dataclasses
import os
from pathlib import Path

from mpi4py import MPI

from fracfem.base.errors import InputError
from fracfem.base.messages import located, nearest, suggestion
from fracfem.problems import catalog
from fracfem.reader import geometry
from fracfem.reader.data.section import DataSection, remove_replaced_sources
from fracfem.reader.document import conflicts, schema
from fracfem.reader.document.contents import Document, Overrides, overridden, without_removed
from fracfem.reader.document.values import with_constants_evaluated
from fracfem.reader.formulas.scope import Scope
from fracfem.reader.formulas.tokens import canonical
from fracfem.results.output import Output
from fracfem.schemes.settings import Settings

# Ordinary differential equations are solved on one cell of unit size, where nothing varies.
_POINT_MESH: Document = {"box": [[0.0, 1.0]], "cells": 1}
_POINT_OUTPUT: Document = {"probes": [[0.0]], "fields": "none"}


def find(path: Path) -> Path:
    """The file at this path, or else the shipped problem of this name."""
    shipped = catalog.shipped()
    if not os.path.isfile(path) and str(path) in shipped:
        return shipped[str(path)]
    if os.path.exists(path):
        return path
    beside = [str(other) for other in path.parent.glob("*.toml")]
    match = nearest(str(path), [*beside, *shipped])
    advice = f"Did you mean {match}?" if match else "`fracfem list` names the shipped problems."
    raise InputError(f"there is no problem file or shipped problem {path}. {advice}")


class ProblemFile:
    """A document with its overrides applied, its keys checked and its data read. Collective.

    `document` keeps the formulas as they were typed. `options` holds the sections mesh, time,
    method and output with their constants evaluated. `degrees` has that of each unknown, and
    `vectors` names the vector unknowns. Data files that `previous` has read are not read again.
    """

    def __init__(
        self,
        original: Document,
        overrides: Overrides,
        folder: Path,
        comm: MPI.Comm,
        previous: "ProblemFile | None" = None,
    ) -> None:
        document, changed = overridden(original, overrides)
        self.document = document = without_removed(document)
        schema.check_keys(document)
        schema.normalise_formulas(document)
        self.parameters, data = document.get("parameters", {}), document.get("data", {})
        before = original.get("parameters")
        self._original_parameters = list(before) if isinstance(before, dict) else []

        remove_replaced_sources(data, changed)
        numbers = Scope(self.parameters)
        earlier = previous.data if previous else None
        self.data: DataSection = DataSection(data, folder, numbers, comm, earlier)
        constants = Scope(self.parameters, tables=self.data.tables)
        self.options = options = schema.read_options(document, constants)
        conflicts.resolve(document, options, changed)
        elements = schema.read_elements(document, constants)
        self._used = numbers.used | constants.used

        method, self.has_mesh = options["method"], bool(options["mesh"])
        degree: int = method.get("degree", 1)
        self.degrees = {name: element.get("degree", degree) for name, element in elements.items()}
        self.vectors = [name for name, element in elements.items() if element.get("vector")]
        self.settings, self.output = self._settings_and_output()
        mesh = options["mesh"] or _POINT_MESH
        self.geometry = geometry.read_geometry(mesh, method.get("two_grid", False), folder)
        is_mixed = method.get("form") == "h1-mixed"
        geometry.check_size(comm, self.geometry, self.degrees, self.vectors, is_mixed)

    def _settings_and_output(self) -> tuple[Settings, Output]:
        """The output has no quantities yet, since those need the mesh."""
        given = self.options["time"] | self.options["method"]
        with located("time"):
            settings = Settings(**{k: v for k, v in given.items() if k in Settings.__annotations__})
        with located("output"):
            keys = {key: v for key, v in self.options["output"].items() if key != "quantities"}
            output = Output(**keys, **({} if self.has_mesh else _POINT_OUTPUT))
            dataclasses.replace(settings, stops=output.stops(settings.end))  # checks the times
        return settings, output

    def refuse_unused_overrides(self, used: set[str]) -> None:
        """Refuse a new parameter that no formula uses: its name is probably misspelt."""
        known, used = self._original_parameters, used | self._used
        for name in self.parameters:
            if name not in known and canonical(name) not in used:
                raise InputError(f"the problem has no parameter {name}. {suggestion(name, known)}")

    def for_results(self) -> tuple[Document, dict[str, Path]]:
        """The document that a result folder keeps, and the files to copy, by their names in it."""
        document, files = with_constants_evaluated(self.document, self.options), dict[str, Path]()
        document.pop("fit", None)  # no part of a run, so no resume depends on it
        if isinstance(self.geometry, geometry.MeshFile):
            keys, files = self.geometry.copies()
            document["mesh"] |= keys
        if self.data.document:
            document["data"] = self.data.document
        return document, files | self.data.files
