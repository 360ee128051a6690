"""Finds where the data are in a table: the separator, the header and the first row of numbers."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fracfem.reader.tables.header import is_unit, labels_of
from fracfem.reader.tables.numerals import is_missing, readings
from fracfem.reader.tables.sheets import Cell, Row, Sheet

TOP_ROWS = 1000  # searched for a header: more than any preamble, and quick in a large file
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$|#+$)|%(?!$)|//")
_SPOILT = re.compile(r"(^|[\s<>~])\d|^#[A-Z]|^-?inf", re.IGNORECASE)  # a number gone wrong

type HeaderTest = Callable[[list[str]], bool]


class Header(NamedTuple):
    """The column labels, if any, and the index in the sheet's rows at which the body starts."""

    labels: list[str]
    body: int
    row: int | None  # the number of the row that holds the labels


def find_header(sheet: Sheet, is_header: HeaderTest) -> Header | None:
    """The last row above the data whose labels pass the test."""
    found = None
    for position, (number, cells) in enumerate(sheet.rows[:TOP_ROWS]):
        if found and any(readings(cell) for cell in cells):
            break
        if (labels := labels_of(cells, sheet.separator)) and is_header(labels):
            found = Header(labels, position + 1, number)
    return found


def guess_header(sheet: Sheet, used: Sequence[int] = ()) -> Header | None:
    """The body starts where the `used` columns, or else all numeric ones, first hold numbers.

    The labels are those of the row above, or of the one before that if it is a row of units.
    """
    rows = sheet.rows[:TOP_ROWS]
    if not (used := used or _numeric_columns(sheet)):
        return None

    def is_data(row: Row) -> bool:
        cells = [cell for i in used if not is_missing(cell := cell_at(row, i))]
        enough = len(cells) >= min(2, len(used))
        return enough and all(map(readings, cells)) and not is_comment(sheet, row)

    def is_faulty_data(row: Row) -> bool:
        """Whether it is data with a bad cell, and not a header that has numbers as labels."""
        first, *others = (cell_at(row, position) for position in sorted(used))
        is_spoilt = is_missing(first) or _SPOILT.search(str(first))
        leads = readings(first) and readings(row[1][0])
        follows = others and all(map(readings, others)) and is_spoilt
        return bool(leads or follows) and len(row[1]) == width

    if (body := next((i for i, row in enumerate(rows) if is_data(row)), None)) is None:
        return None
    width = len(rows[body][1])
    while body and is_faulty_data(rows[body - 1]):
        body -= 1
    above = [(labels_of(cells, sheet.separator), number) for number, cells in rows[:body][-2:]]
    above = [(labels, number) for labels, number in above if len(labels) == width]
    above = [
        (labels, number) for labels, number in above if all(labels[i] for i in used if i < width)
    ]
    if len(above) == 2 and all(map(is_unit, above[1][0])):
        above.pop()
    labels, number = above[-1] if above else ([], None)
    return Header(labels, body, number)


def is_split_well(sheet: Sheet) -> bool:
    """Whether the separator is the right one: most rows with digits split into several numbers."""

    def is_joined(cell: Cell) -> bool:
        words = re.split(r"[\s;|]+", str(cell))
        return len(words) > 1 and all(map(readings, words)) and not readings(cell)

    rows = [row[1] for row in sheet.rows[:TOP_ROWS] if not is_comment(sheet, row)]
    if sheet.separator == "\t" and any(is_joined(cells[0]) for cells in rows):
        return False  # aligned by tabs in some rows and by spaces in others
    rows = [cells for cells in rows[len(rows) // 2 :] if re.search(r"\d", str(cells))]
    parted = [cells for cells in rows if sum(bool(readings(c)) or is_missing(c) for c in cells) > 1]
    return 2 * sum(not any(map(is_joined, cells)) for cells in parted) > len(rows)


def _numeric_columns(sheet: Sheet) -> list[int]:
    """The positions of the columns that hold more numbers than text."""
    rows = [row[1] for row in sheet.rows[:TOP_ROWS] if not is_comment(sheet, row)]
    votes: Counter[int] = Counter()
    for cells in rows[len(rows) // 2 :]:  # the upper half may be a preamble
        for position, cell in enumerate(cells):
            votes[position] += 1 if readings(cell) else 0 if is_missing(cell) else -1
    return sorted(position for position, count in votes.items() if count > 0)


def is_comment(sheet: Sheet, row: Row) -> bool:
    """Whether a row of a text file starts with #, % or //. #REF! and #N/A are data."""
    return bool(sheet.separator and _COMMENT.match(str(row[1][0])))


def cell_at(row: Row, position: int) -> Cell:
    """The cell, which is empty beyond the end of the row."""
    return row[1][position] if position < len(row[1]) else ""


def span(numbers: Sequence[int], most: int = 12) -> str:
    """Row numbers in words, such as "rows 2, 5-9", cut short after `most` runs."""
    runs = np.split(np.asarray(numbers), np.flatnonzero(np.diff(numbers) != 1) + 1)
    listed = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:most]]
    more = f" and {sum(map(len, runs[most:]))} more" if runs[most:] else ""
    return f"row{'s' * (len(numbers) > 1)} {', '.join(listed)}{more}"
