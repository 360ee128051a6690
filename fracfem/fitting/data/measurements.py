"""Measurements from tables. Every row is used, or named in a note, or the cause of a refusal."""

import re
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fracfem.base.errors import InputError
from fracfem.base.messages import located
from fracfem.base.parallel import Array
from fracfem.fitting.data.dataset import Dataset
from fracfem.fitting.data.roles import Observables, assign_roles, check_roles, open_table
from fracfem.fitting.data.selection import gap_test, select_rows
from fracfem.reader.tables.header import Column
from fracfem.reader.tables.layout import cell_at, span
from fracfem.reader.tables.table import Table, title

type Indices = NDArray[np.int_]
type Evaluate = Callable[[Any], float]  # the value of a number or a constant formula

_WORD = re.compile(r"[^\d=]+")  # neither a mistyped number nor a formula


@dataclass(frozen=True)
class Curve:
    """The values of one name in one column of a table, in the problem's units."""

    dataset: int
    source: str
    column: str  # as a message names it
    name: str
    rows: Indices
    times: Array
    coordinates: dict[str, Array]  # empty for a quantity, or a mean over the domain
    values: Array
    sigma: Array | None
    units: dict[str, str] = field(default_factory=dict)
    other_columns: dict[str, NDArray[np.str_]] = field(default_factory=dict)

    def only(self, kept: NDArray[np.bool_]) -> "Curve":
        """The curve with some of its rows."""
        return replace(
            self,
            rows=self.rows[kept],
            times=self.times[kept],
            coordinates={axis: values[kept] for axis, values in self.coordinates.items()},
            values=self.values[kept],
            sigma=None if self.sigma is None else self.sigma[kept],
            other_columns={label: cells[kept] for label, cells in self.other_columns.items()},
        )


class Measurements:
    """Arrays with one entry for each measured value, by data set and then by row.

    A coordinate is NaN where a value has no point.
    """

    def __init__(self, curves: Sequence[Curve], notes: Sequence[str] = ()) -> None:
        self.curves, self.notes = list(curves), list(notes)
        weighted = [curve for curve in curves if curve.sigma is not None]
        if weighted and (bare := [curve for curve in curves if curve.sigma is None]):
            raise InputError(
                f"{bare[0].source} needs a column sigma_{bare[0].name} too, or one number for it "
                "in at; or give no sigma at all"
            )
        keys = [(curve.dataset, row) for curve in curves for row in curve.rows.tolist()]
        order = sorted(range(len(keys)), key=keys.__getitem__)

        def joined(part: Callable[[Curve], Any]) -> NDArray[Any]:
            return np.concatenate([np.broadcast_to(part(c), c.rows.shape) for c in curves])[order]

        numbers = {id(curve): number for number, curve in enumerate(curves)}
        self.curve_index: Indices = joined(lambda curve: numbers[id(curve)])
        self.datasets: Indices = joined(lambda curve: curve.dataset)
        self.rows: Indices = joined(lambda curve: curve.rows)
        self.names: NDArray[np.str_] = joined(lambda curve: curve.name)
        self.times: Array = joined(lambda curve: curve.times)
        self.values: Array = joined(lambda curve: curve.values)
        self.sigma: Array | None = joined(lambda curve: curve.sigma) if weighted else None
        self.coordinates: dict[str, Array] = {
            axis: joined(lambda curve, axis=axis: curve.coordinates.get(axis, np.nan))  # type: ignore[misc]
            for axis in dict.fromkeys(axis for curve in curves for axis in curve.coordinates)
        }
        self.units = {role: unit for curve in curves for role, unit in curve.units.items()}

    def where(self, index: int) -> str:
        """The file and row of an entry."""
        return f"{self.curves[self.curve_index[index]].source}, row {self.rows[index]}"


def read_measurements(
    datasets: Sequence[Dataset], observables: Observables, evaluate: Evaluate = float
) -> Measurements:
    """Read each table. `evaluate` gives the numbers in `scale`, `offset` and `at`."""
    curves: list[Curve] = []
    notes: list[str] = []
    for index, dataset in enumerate(datasets):
        with located(dataset.path or "the data"):
            check_roles(dataset, observables)
            dataset = _evaluated(dataset, evaluate)
        table = open_table(dataset, observables)
        found = list(_curves(index, table, dataset, observables))
        if not found:
            raise InputError(f"{table.name} has no values of {' or '.join(observables.names)}")
        curves += found
        notes += [f"{table.name}: {note}" for note in dict.fromkeys(table.notes)]
    return Measurements(curves, notes)


def _evaluated(dataset: Dataset, evaluate: Evaluate) -> Dataset:
    tables: dict[str, Any] = {"scale": {}, "offset": {}, "at": {}}
    for key, table in tables.items():
        for role, value in getattr(dataset, key).items():
            with located(f"{key}.{role}"):
                many = key == "at" and np.iterable(value) and not isinstance(value, str)
                table[role] = [evaluate(entry) for entry in value] if many else evaluate(value)
                if key == "scale" and not table[role]:
                    raise InputError("a factor cannot be 0")
    return replace(dataset, **tables)


def _curves(index: int, table: Table, dataset: Dataset, known: Observables) -> Iterator[Curve]:
    parts = [(layout, assign_roles(table, layout, known)) for layout in dataset.expanded()]
    roles = parts[0][1]
    for role in (*dataset.scale, *dataset.offset):
        if role not in roles:
            raise InputError(f"{table.name}: scale and offset convert columns, and {role} has none")
    used = {column.position: column for _, columns in parts for column in columns.values()}
    table.trim(list(used.values()))
    if table.rows:
        select_rows(table, dataset, roles)
    others = [column for column in table.columns if column.position not in used]
    if not dataset.columns:  # whoever names the columns knows which are left out
        table.notes += [
            f"column {title(column)} is not used"
            for column in others
            if column.label not in dataset.rows
        ]
    converted = {*dataset.scale, *dataset.offset, *dataset.columns}
    if units := [f"{r} in {c.unit}" for r, c in roles.items() if c.unit and r not in converted]:
        table.notes.append(f"units are not converted, so the problem must have {', '.join(units)}")
    for layout, columns in parts:
        for name in (name for name in known.names if name in columns):
            part = _with_values(table, layout, columns[name], name)
            if part.rows:
                yield _curve(index, part, layout, columns, name, known, others)


def _with_values(table: Table, layout: Dataset, column: Column, name: str) -> Table:
    """The table without the rows in which nothing was measured. It shares its notes."""
    cells = [cell_at(row, column.position) for row in table.rows]
    gaps = list(map(gap_test(layout, cells), cells))
    if numbers := [row[0] for row, gap in zip(table.rows, gaps, strict=True) if gap]:
        which = f" (column {title(column)})" * (name in layout.columns)
        table.notes.append(f"no value of {name} in {span(numbers)}{which}")
    part = copy(table)
    part.rows = [row for row, gap in zip(table.rows, gaps, strict=True) if not gap]
    for row in part.rows:
        if isinstance(word := cell_at(row, column.position), str) and _WORD.fullmatch(word):
            remedy = f'If it means "not measured", add missing = ["{word}"] to [fit]'
            raise table.fault(row[0], column, f"{word!r} is not a number. {remedy}")
    return part


def _curve(
    index: int,
    table: Table,
    layout: Dataset,
    columns: dict[str, Column],
    name: str,
    known: Observables,
    others: list[Column],
) -> Curve:
    given = {*columns, *layout.at}
    axes = [axis for axis in known.coordinates if axis in given and name in known.unknowns]
    if not given & {*known.unknowns} and (placed := given & {*known.coordinates}):
        raise InputError(
            f"{table.name}: {name} is a quantity, which has one value at each time, so it takes "
            f"no {min(placed)}. Measure an unknown, or use at(...) in the quantity's formula"
        )
    sigma = next((r for r in (f"sigma_{name}", "sigma") if r in given and r in known.sigmas), "")
    roles = [role for role in ("t", *axes, name, sigma) if role in columns]
    rows = np.array([number for number, _ in table.rows])
    scale: dict[str, Any] = dict(layout.scale)
    if sigma in columns and sigma not in scale:  # it is in the units of the values
        if columns[sigma].unit == "%" != columns[name].unit and sigma not in layout.columns:
            raise InputError(
                f"{table.name}: the column {title(columns[sigma])} may be relative. Give the "
                f"standard deviation in the units of {name}"
            )
        scale[sigma] = abs(scale.get(name, 1.0))
    numbers = {role: np.full(len(rows), value, dtype=float) for role, value in layout.at.items()}
    for role, column in zip(roles, table.numbers([columns[r] for r in roles]).T, strict=True):
        numbers[role] = scale.get(role, 1.0) * column + float(layout.offset.get(role, 0.0))

    def refuse(role: str, wrong: NDArray[np.bool_], cause: str) -> None:
        if wrong.any() and role in columns:
            raise table.fault(rows[wrong][0], columns[role], cause)
        if wrong.any():
            raise InputError(f"{table.name}: at.{role}: {cause}")

    advice = "Shift it with offset, or choose rows = { t = { min = 0 } }"
    refuse("t", numbers["t"] < 0, f"the time is negative, and a problem starts at 0. {advice}")
    if sigma:
        refuse(sigma, numbers[sigma] <= 0, "a standard deviation must be positive")
    return Curve(
        index,
        table.name,
        title(columns[name]),
        name,
        rows,
        numbers["t"],
        {axis: numbers[axis] for axis in axes},
        numbers[name],
        numbers.get(sigma),
        {r: columns[r].unit for r in roles if columns[r].unit and scale.get(r, 1) == 1},
        {
            title(column): np.array([str(cell_at(row, column.position))[:40] for row in table.rows])
            for column in others
        },
    )
