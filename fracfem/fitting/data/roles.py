"""Decides what each column of a table is: the time, a coordinate, a measured value or its sigma."""

import json
import shlex
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass

from fracfem.base.errors import InputError
from fracfem.base.messages import shown, suggestion
from fracfem.fitting.data.dataset import Dataset, as_list
from fracfem.reader.tables.header import Column, labelled, matching_columns
from fracfem.reader.tables.layout import cell_at
from fracfem.reader.tables.numerals import readings
from fracfem.reader.tables.table import HeaderError, Table, read_table

CARTESIAN = ("x", "y", "z")
ROW_NUMBER = "row"  # in `rows`, where no column has this label


@dataclass(frozen=True)
class Observables:
    """What can be measured in a problem, and the names of its coordinates."""

    unknowns: tuple[str, ...]
    quantities: tuple[str, ...] = ()
    axes: tuple[str, ...] = CARTESIAN

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.unknowns, *self.quantities]))

    @property
    def coordinates(self) -> list[str]:
        """The axes, and the other Cartesian names, so that no such column is passed over."""
        others = CARTESIAN if self.axes else ()
        return [axis for axis in dict.fromkeys([*self.axes, *others]) if axis not in self.names]

    @property
    def sigmas(self) -> list[str]:
        roles = ["sigma", *(f"sigma_{name}" for name in self.names)]
        return [role for role in roles if role not in self.names]

    @property
    def roles(self) -> list[str]:
        return ["t", *self.coordinates, *self.names, *self.sigmas]

    def is_averaged(self, name: str, coordinates: Collection[str]) -> bool:
        """Whether values with these coordinates are compared with a mean over the domain."""
        return name in self.unknowns and bool(self.axes) and not coordinates


def check_roles(dataset: Dataset, observables: Observables) -> None:
    """Refuse a name in `columns`, `scale`, `offset` or `at` that means nothing in this problem."""
    fixed = [role for role in observables.roles if role not in observables.names]
    for key in ("columns", "scale", "offset", "at"):
        known = fixed if key == "at" else observables.roles
        for role in getattr(dataset, key):
            if role not in known:
                kinds = "t, a coordinate" + ", an unknown, a quantity" * (key != "at")
                advice = suggestion(str(role), known)
                raise InputError(f"{key}: {shown(role)} is not {kinds} or sigma. {advice}")
    if twice := [role for role in dataset.at if role in dataset.columns]:
        raise InputError(f"{twice[0]} is given in both columns and at: keep one")


def open_table(dataset: Dataset, observables: Observables) -> Table:
    """The table, under the header row that has all the labels which the description needs."""
    keys = [key for keys in dataset.columns.values() for key in as_list(keys)]
    filters = [key for key in dataset.rows if key not in (*observables.roles, ROW_NUMBER)]
    labels = [key for key in map(str, (*keys, *filters)) if not key.isdecimal()]
    needs_time = "t" not in dataset.columns and "t" not in dataset.at
    needs_values = not any(name in dataset.columns for name in observables.names)
    numbered = [key for key in keys if isinstance(key, int)]
    if not (labels or needs_time or needs_values):
        return read_table(dataset.file, numbered=numbered, sheet=dataset.sheet)

    def is_header(row: list[str]) -> bool:
        if not all(labelled(row, label) for label in labels):
            return False
        found = matching_columns(row, observables.roles)
        has_values = any(name in found for name in observables.names)
        return ("t" in found or not needs_time) and (has_values or not needs_values)

    try:
        return read_table(dataset.file, is_header, sheet=dataset.sheet)
    except HeaderError as error:
        wanted = [*["t"] * needs_time, *[" or ".join(observables.names)] * needs_values]
        message = f"{error} has no header that names the columns "
        message += " and ".join([*wanted, *map(shown, labels)])
    with suppress(InputError):
        table = read_table(dataset.file, sheet=dataset.sheet)
        if table.labels:
            message += f". Row {table.header_row} holds "
            message += ", ".join(shown(label, 40) for label in table.labels[:20])
        message += _lines_to_write(table, dataset, observables)
    raise InputError(message)


def _lines_to_write(table: Table, dataset: Dataset, observables: Observables) -> str:
    """For a refused table: a guess at its [[fit.data]], and at the same as flags."""
    numeric = [c for c in table.columns if readings(cell_at(table.rows[0], c.position))]
    guess = {
        role: columns[0]
        for role, columns in matching_columns(table.labels, observables.roles).items()
    }
    for role, keys in dataset.columns.items():
        with suppress(InputError):
            guess[role] = table.column(as_list(keys)[0])
    timed = [column for column in numeric if "time" in column.label.lower()]
    measured = next((name for name in observables.names if name in guess), None)
    measured = measured or (observables.quantities or observables.unknowns)[0]
    for role, candidates in ("t", [*timed, *numeric]), (measured, numeric[::-1]):
        taken = [column.position for column in guess.values()]
        spare = [column for column in candidates if column.position not in taken]
        if role not in guess and role not in dataset.at and spare:
            guess[role] = spare[0]
    chosen = {
        role: column.label if table.labels.count(column.label or "\0") == 1 else column.position + 1
        for role, column in guess.items()
    }
    pairs = ", ".join(f"{role} = {_toml(key)}" for role, key in chosen.items())
    flags = " ".join(f"--column {shlex.quote(f'{role}={key}')}" for role, key in chosen.items())
    lines = ["[[fit.data]]", f"file = {_toml(dataset.path or table.name)}"]
    lines.append(f"columns = {{ {pairs} }}")
    if "t" not in guess and "t" not in dataset.at:
        lines.append("# at = { t = ... }  # no column is left for t: give the time of all rows")
        flags += " --at t=..."
    placed = any(axis in guess or axis in dataset.at for axis in observables.axes)
    if observables.axes and measured in observables.unknowns and not placed:
        point = ", ".join(f"{axis} = 0" for axis in observables.axes)
        lines.append(f"# at = {{ {point} }}  # the point measured; without one, the domain's mean")
    text = "\n".join(lines)
    return f". Say what its columns are; this is a guess, to be checked:\n\n{text}\n\nor {flags}"


def _toml(value: str | int) -> str:
    return json.dumps(value, ensure_ascii=False)


def assign_roles(table: Table, layout: Dataset, observables: Observables) -> dict[str, Column]:
    """The column of each role, by `columns` or else by the header. `layout` holds no lists."""
    columns = {role: table.column(as_list(key)[0]) for role, key in layout.columns.items()}
    taken = [column.position for column in columns.values()]
    if len(set(taken)) < len(taken):
        raise InputError(f"{table.name}: two names in columns have the same column")
    labels = ["" if position in taken else label for position, label in enumerate(table.labels)]
    found = matching_columns(labels, observables.roles)
    measured = [n for n in observables.names if n in columns]
    measured = measured or [n for n in observables.names if n in found]
    wanted = ["t", *measured, "sigma", *(f"sigma_{name}" for name in measured)]
    if any(name in observables.unknowns for name in measured):
        wanted += observables.coordinates
    found = {r: c for r, c in found.items() if r in wanted and r not in (*columns, *layout.at)}
    where = f"{table.name}, row {table.header_row}"
    for role, candidates in found.items():
        if len(candidates) > 1:
            first, second = candidates[:2]
            numbers = [column.position + 1 for column in candidates]
            repeats = f", or for replicates {numbers}" * (role in measured)
            raise InputError(
                f"{where}: both {first.label!r} and {second.label!r} may be the column {role}. "
                f"Write columns = {{ {role} = {numbers[0]} }} in [[fit.data]]{repeats}"
            )
        if twin := next((r for r in found if r != role and found[r] == candidates), None):
            raise InputError(
                f"{where}: {candidates[0].label!r} may be {role} or {twin}. Match the letter case"
            )
    if not measured:
        raise InputError(f"{where}: no column is left for {' or '.join(observables.names)}")
    if "t" not in (*columns, *found, *layout.at):
        raise InputError(f"{where}: no column is left for t")
    return columns | {role: candidates[0] for role, candidates in found.items()}
