"""A table file as columns of numbers, chosen by label or by number."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from fracfem.base.errors import InputError
from fracfem.base.messages import shown, suggestion
from fracfem.base.parallel import Array
from fracfem.reader.tables import layout
from fracfem.reader.tables.header import Column, column_at, labelled
from fracfem.reader.tables.layout import Header, HeaderTest, cell_at, is_comment, span
from fracfem.reader.tables.numerals import Notation, decimal_marks, is_missing, readings
from fracfem.reader.tables.sheets import SPACES, Cell, Row, Sheet, from_columns, read_sheets

type TableSource = str | os.PathLike[str] | Mapping[str, Iterable[Cell]]
type ColumnKey = str | int  # a label, or a number from 1

_MEASURED = re.compile(r"[-+−]?[.,]?\d(?!/)")  # unlike the unit 1/s


class HeaderError(InputError):
    """No row of the table passes for its header."""


class Table:
    """The body of one sheet. `labels` is empty if it has no header.

    `rows` holds the rows below the header, less comments. `notes` names what is left out.
    """

    def __init__(self, sheet: Sheet, header: Header) -> None:
        self.name, self.labels, self.header_row = sheet.name, header.labels, header.row
        self._separator, self.notes = sheet.separator, list[str]()
        above, below = sheet.rows[: header.body], sheet.rows[header.body :]
        self._above = [r for r in above if r[0] != header.row and not is_comment(sheet, r)]
        if titles := [number for number, _ in self._above]:
            self.notes.append(f"the text above the data, in {span(titles)}, is not used")
        if comments := [row[0] for row in below if is_comment(sheet, row)]:
            self.notes.append(f"the comment in {span(comments)} is not used")
        self.rows = [row for row in below if not is_comment(sheet, row)]
        if repeats := {number for number, cells in self.rows if cells == self.labels}:
            self.notes.append(f"the header is repeated in {span(sorted(repeats))}")
            self.rows = [row for row in self.rows if row[0] not in repeats]
        self._body = self.rows

    @property
    def columns(self) -> list[Column]:
        """The columns that hold anything, from left to right."""
        filled = {i for _, cells in self.rows for i, cell in enumerate(cells) if str(cell)}
        return [column_at(self.labels, position) for position in sorted(filled)]

    def column(self, key: ColumnKey) -> Column:
        """The column with this label, or with this number from 1."""
        found = labelled(self.labels, key) if isinstance(key, str) else []
        if len(found) > 1:
            numbers = " and ".join(str(column.position + 1) for column in found)
            raise InputError(f"{self.name}: columns {numbers} may be {shown(key)}. Give the number")
        if found:
            return found[0]
        if not str(key).isdecimal():
            advice = suggestion(str(key), filter(None, self.labels))
            raise InputError(f"{self.name} has no column {shown(key)}. {advice}")
        width = max([len(self.labels), *(len(cells) for _, cells in self.rows)])
        if not 1 <= int(key) <= width:
            raise InputError(f"{self.name} has no column {key}: its columns are 1 to {width}")
        return column_at(self.labels, int(key) - 1)

    def trim(self, columns: Sequence[Column]) -> None:
        """Drop rows of units and a footer: leading and closing rows with no number in `columns`."""
        for row in self._above if self.labels else ():
            if all(readings(cell_at(row, column.position)) for column in columns):
                raise InputError(f"{self.name}, row {row[0]}: there are data above the header")

        def is_text(row: Row) -> bool:
            cells = [str(cell_at(row, column.position)) for column in columns]
            return not any(_MEASURED.match(cell) or readings(cell) for cell in cells)

        count = len(self.rows)
        first = next((i for i in range(count) if not is_text(self.rows[i])), count)
        last = next((i for i in range(count, first, -1) if not is_text(self.rows[i - 1])), first)

        def worded(rows: list[Row]) -> list[int]:
            return [row[0] for row in rows if any(str(cell_at(row, c.position)) for c in columns)]

        if units := worded(self.rows[:first]):
            self.notes.append(f"the text in {span(units)} is taken for units, and is not used")
        if footer := worded(self.rows[last:]):
            self.notes.append(f"the text below the data, in {span(footer)}, is not used")
        self.rows = self.rows[first:last]
        self._check_widths()

    def numbers(self, columns: Sequence[Column] | None = None) -> Array:
        """An array with a row for each of `rows` and a column for each of `columns`, or of all."""
        columns = self.columns if columns is None else columns
        self._check_widths()
        cells = [[cell_at(row, column.position) for row in self.rows] for column in columns]
        marks = self._decimal_marks([cell for column in cells for cell in column])
        numbers = np.empty((len(self.rows), len(columns)))
        for j, column in enumerate(columns):
            notation = Notation(cells[j], marks)
            for i, cell in enumerate(cells[j]):
                try:
                    numbers[i, j] = notation.read(cell)
                except ValueError as error:
                    cause = "the row has nothing here" if is_missing(cell) else str(error)
                    raise self.fault(self.rows[i][0], column, cause) from None
        return numbers

    def fault(self, row: int, column: Column, cause: str) -> InputError:
        """A refusal that names the cell."""
        return InputError(f"{self.name}, row {row}, column {title(column)}: {cause}")

    def _check_widths(self) -> None:
        if not (self._separator and self.rows):
            return
        named = [position for position, label in enumerate(self.labels) if label]
        width = named[-1] + 1 if named else len(self.rows[0][1])
        for number, cells in self.rows:
            spilt = any(readings(cell) for cell in cells[width:])
            if spilt or (self._separator == SPACES and len(cells) != width):
                hint = " With decimal commas, separate by semicolons." * (self._separator == ",")
                raise InputError(
                    f"{self.name}, row {number}: it has {len(cells)} cells and the "
                    f"{'header' if named else 'first row'} {width}, so its columns are unclear."
                    + hint
                )

    def _decimal_marks(self, cells: list[Cell]) -> set[str]:
        everything = [cell for _, row in self._body[: layout.TOP_ROWS] for cell in row]
        marks = decimal_marks(cells) or decimal_marks(everything)
        if marks or self._separator == ";":  # semicolons come with thousands points
            return marks
        unsure = (c for c in cells if isinstance(c, str) and "." in c and readings(c))
        if self._separator != "," and (example := next(unsure, None)):
            self.notes.append(f"the point in numbers like {example} is taken as a decimal point")
        return {"."}


def title(column: Column) -> str:
    """A column as a message names it: by its label, or else by its number."""
    return shown(column.label) if column.label else str(column.position + 1)


def read_table(
    source: TableSource,
    is_header: HeaderTest | None = None,
    *,
    numbered: Sequence[int] = (),
    sheet: str | int | None = None,
) -> Table:
    """Read a text file, an xlsx workbook, or columns by name. `.numbers()` then gives the array.

    The header is the row whose labels pass `is_header`. Without that test a header is optional,
    and the data start where the columns `numbered` (from 1), or else all numeric ones, hold
    numbers. `sheet` picks one of a workbook's, by title or by number from 1.
    """
    if isinstance(source, str | os.PathLike):
        sheets = read_sheets(Path(source), sheet)
    else:
        sheets = iter([from_columns(source)])
    used, found, seen = [number - 1 for number in numbered], [], []
    for candidate in sheets:
        seen.append(candidate)
        if is_header:
            header = layout.find_header(candidate, is_header)
        elif candidate.separator in (None, SPACES) or layout.is_split_well(candidate):
            header = layout.guess_header(candidate, used)
        else:
            continue
        if header:
            found.append(Table(candidate, header))
            if candidate.separator:  # the other candidates are the same text, split otherwise
                break
    if len(found) > 1:
        raise InputError(
            f"both {found[0].name} and {found[1].name} hold data: name one with the key sheet, or "
            "keep one in the file"
        )
    if found:
        return found[0]
    if (filled := next((candidate for candidate in seen if candidate.rows), None)) is None:
        raise InputError(f"{seen[0].name if seen else 'the workbook'} is empty")
    if is_header:
        raise HeaderError(filled.name)
    number, cells = filled.rows[min(len(filled.rows) - 1, 1)]
    where = f" in the columns {', '.join(map(str, numbered))}" if numbered else ""
    raise InputError(
        f"{filled.name} has no rows of numbers{where}. Row {number} holds "
        + ", ".join(shown(cell, 30) for cell in cells[:8])
    )
