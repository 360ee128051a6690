"""The description of one table of measurements: a [[fit.data]] of a problem file."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

from fracfem.base.errors import InputError
from fracfem.base.messages import shown, suggestion

if TYPE_CHECKING:
    from fracfem.reader.tables.table import ColumnKey, TableSource

type Number = float | str  # or a formula for one, such as "1/24"
type Condition = Number | Sequence[Number] | Mapping[str, Number]


@dataclass(frozen=True)
class Dataset:
    """One file or experiment of a fit.

    file: the path of a table, or its columns by name.
    columns: the header, or the number from 1, of the column that holds t, a coordinate, an
        unknown, a quantity or sigma. A list names several, as in a wide table.
    scale, offset: these turn a column into the problem's units, as scale*value + offset.
    at: a coordinate, the time or sigma, where the table lacks it. A list follows that in `columns`.
    rows: for a column, the value or values of the rows to use, or {"min": ..., "max": ...}.
    set: the parameters of this experiment.
    sheet: the title of a workbook's sheet, or its number from 1.
    missing: further words or numbers that stand for a value not measured.
    """

    file: TableSource
    columns: Mapping[str, ColumnKey | Sequence[ColumnKey]] = field(default_factory=dict)
    scale: Mapping[str, Number] = field(default_factory=dict)
    offset: Mapping[str, Number] = field(default_factory=dict)
    at: Mapping[str, Number | Sequence[Number]] = field(default_factory=dict)
    rows: Mapping[Any, Condition] = field(default_factory=dict)
    set: Mapping[str, Number | Mapping[str, Number]] = field(default_factory=dict)
    sheet: str | int | None = None
    missing: Sequence[Number] = ()

    def __post_init__(self) -> None:
        for key, example in _EXAMPLES.items():
            if not isinstance(value := getattr(self, key), Mapping):
                raise InputError(f"{key} must be a table like {example}, not {shown(value)}")
        for role, keys in self.columns.items():
            for key in as_list(keys) or [keys]:
                if isinstance(key, bool) or not isinstance(key, str | int) or key in ("", 0):
                    raise InputError(
                        f"columns.{role} must be a header in quotes or a number from 1, "
                        f"not {shown(key)}"
                    )
        lengths = {len(as_list(value)) for value in (*self.columns.values(), *self.at.values())}
        if len(lengths - {1}) > 1 or 0 in lengths:
            raise InputError("the lists in columns and at must have the same length")

    @classmethod
    def from_keys(cls, keys: object) -> Dataset:
        """From a table of a problem file, whose keys are checked."""
        if not isinstance(keys, dict):
            raise InputError(f'a table with file = "..." is needed, not {shown(keys)}')
        known = [entry.name for entry in fields(cls)]
        for key in keys:
            if key not in known:
                raise InputError(f"unknown key {shown(key)}. {suggestion(key, known)}")
        if not isinstance(keys.get("file"), str):
            raise InputError('the key file is missing: give it as text, file = "data.csv"')
        return cls(**keys)

    @property
    def path(self) -> str | None:
        """None for columns given in Python."""
        return os.fspath(self.file) if isinstance(self.file, str | os.PathLike) else None

    def expanded(self) -> list[Dataset]:
        """One description without lists for each entry of the lists in `columns` and `at`."""
        tables = {"columns": self.columns, "at": self.at}
        count = max((len(as_list(v)) for t in tables.values() for v in t.values()), default=1)

        def entry(table: Mapping[str, Any], index: int) -> dict[str, Any]:
            return {role: (as_list(value) * count)[index] for role, value in table.items()}

        return [
            replace(self, columns=entry(self.columns, i), at=entry(self.at, i))
            for i in range(count)
        ]


_EXAMPLES = {
    "columns": '{ t = 1, u = "Head" }',
    "scale": '{ t = "1/24" }',
    "offset": "{ t = -10 }",
    "at": "{ x = 30 }",
    "rows": '{ Batch = "A" }',
    "set": "{ Q = 500 }",
}


def as_list(value: Any) -> list[Any]:
    """The entries of a list, a tuple, a range or an array; anything else as the only entry."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, list | tuple | range) else [value]
