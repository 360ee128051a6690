"""Reads a table or a saved field, for a problem file or for a form written in Python."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from fracfem.base.errors import InputError
from fracfem.base.messages import shown
from fracfem.base.parallel import Array, together
from fracfem.model.functions.computed import Arguments
from fracfem.model.functions.tabulated import Tabulated
from fracfem.reader.tables.header import Column, labelled
from fracfem.reader.tables.layout import cell_at
from fracfem.reader.tables.numerals import readings
from fracfem.reader.tables.table import ColumnKey, Table, read_table, title
from fracfem.results.fields.saved import SavedField


def table(
    source: str | os.PathLike[str] | ArrayLike,
    *,
    between: str = "linear",
    outside: str = "refuse",
    columns: Sequence[ColumnKey] | None = None,
    sheet: str | int | None = None,
) -> Tabulated:
    """A table's last column as a function of the other columns.

    `source` is a file or the rows themselves. The keywords are the keys of `data.NAME` in a
    problem file. Call the result with UFL expressions, numbers or arrays.
    """
    if isinstance(source, str | os.PathLike):
        name, rows = Path(source).name, file_rows(Path(source), columns, sheet, MPI.COMM_SELF)
    elif columns is not None or sheet is not None:
        raise InputError("columns and sheet are for a table in a file")
    else:
        try:
            name, rows = "of points", np.array(source, dtype=float)
        except (TypeError, ValueError):
            raise InputError("a table is a file, or rows of numbers of equal length") from None
    return Tabulated(name, rows, between, outside)


def file_rows(
    path: Path, columns: Sequence[ColumnKey] | None, sheet: str | int | None, comm: MPI.Comm
) -> Array:
    """The numbers in these columns of a file, or in all. Collective."""
    rows = None
    with together(comm):
        if comm.rank == 0:
            numbered = [key for key in columns or () if isinstance(key, int)]
            found = read_table(path, numbered=numbered, sheet=sheet)
            chosen = [found.column(key) for key in columns] if columns else _numeric(found)
            if not any(isinstance(key, str) for key in columns or ()):
                _refuse_data_as_header(found, chosen)
            found.trim(chosen)
            rows = found.numbers(chosen)
    return comm.bcast(rows)


def _numeric(found: Table) -> list[Column]:
    """The columns, without those on the right that hold only text."""
    columns = found.columns
    while columns[2:] and not any(readings(cell_at(r, columns[-1].position)) for r in found.rows):
        columns.pop()
    if columns[1:] and columns[-1] in labelled(found.labels, "t"):
        raise InputError(
            f"{found.name}: the last column is the value, and here it is {title(columns[-1])}. "
            "Give their order in columns"
        )
    return columns


def _refuse_data_as_header(found: Table, columns: Sequence[Column]) -> None:
    """Refuse a header that holds a number: it is a first row of data with a faulty cell."""
    if any(readings(column.label) for column in columns):
        labels = ", ".join(shown(column.label, 20) for column in columns[:6])
        raise InputError(
            f"{found.name}, row {found.header_row}: it holds {labels}, which is neither a header "
            "nor a row of numbers"
        )


def saved_field(
    directory: str | os.PathLike[str], unknown: str | None = None, *, outside: str = "refuse"
) -> Callable[[Expr | Array], Expr | Array]:
    """The last field of a result folder, as a function of x for any mesh.

    `unknown` names it, if there are several. Call the result with UFL's `x`, or with an array of
    points that has a row for each axis.
    """
    field = SavedField(unknown or "saved", Path(directory), unknown, outside)
    parts = field.components()

    def function(x: Expr | Array) -> Expr | Array:
        if not isinstance(x, Expr):
            field.refuse_outside(*x[: field.arity])
            values = np.array([part.values(*x[: field.arity]) for part in parts])
            return values if len(parts) > 1 else values[0]
        if x.ufl_shape != (field.arity,):
            raise InputError(f"the field saved in {directory} takes x in {field.arity}D")
        given = Arguments(list(x), "a saved field")
        given.check(field.refuse_outside)
        symbols = [given.through(part.values, field.jumps, field.degree) for part in parts]
        return ufl.as_vector(symbols) if len(parts) > 1 else symbols[0]

    return function
