"""Numbers as they are written in different countries."""

import datetime
import math
import re
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real

from fracfem.reader.tables.sheets import Cell

_MISSING = {"", ".", "-", "--", "—", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none"}
# Not Unicode's compatibility forms as a whole: they would turn 10² into 102.
_PLAIN = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},  # full width
    **dict.fromkeys(map(ord, "−–‐‑"), ord("-")),
    **dict.fromkeys(map(ord, "\u00a0\u202f\u2009'’"), ord(" ")),
}
# Most cells are plain floats, which are read quickly.
_SIMPLE = re.compile(r"-?\d{1,30}(?:\.\d*)?(?:[eE][-+]?\d\d?)?", re.ASCII)
_OTHER = {".": ",", ",": "."}
_NOTATIONS = {
    mark: re.compile(
        rf"([-+]?)(\d*|[1-9]\d{{0,2}}(?:[ {grouping}]\d{{3}})+)"
        rf"(?:[{mark}](\d*))?(?:[ed]([-+]?\d+))?",
        re.ASCII | re.IGNORECASE,
    )
    for mark, grouping in _OTHER.items()
}


def readings(cell: Cell) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
        return dict.fromkeys(_NOTATIONS, float(cell))
    found = {}
    for mark, notation in _NOTATIONS.items() if isinstance(cell, str) else ():
        if match := notation.fullmatch(str(cell).translate(_PLAIN)):
            sign, whole, fraction, exponent = match.groups("")
            digits = "".join(filter(str.isdigit, whole))
            if digits or fraction:
                found[mark] = float(f"{sign}{digits}.{fraction}e{exponent or 0}")
    return found


def is_missing(cell: Cell) -> bool:
    """Whether the cell says that nothing was measured."""
    return str(cell).translate(_PLAIN).lower() in _MISSING


def decimal_marks(cells: Sequence[Cell]) -> set[str]:
    """The decimal marks of those cells that can be read in one way only."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    return {
        mark
        for mark in _NOTATIONS
        if any(list(readings(t)) == [mark] for t in texts if mark in t or _is_unusual(t, mark))
    }


def _is_unusual(text: str, mark: str) -> bool:
    """Whether the text may show the decimal mark without holding it, as 1,000,000 does."""
    return not text.isascii() or text.count(_OTHER[mark]) > 1


class Notation:
    """Reads the cells of one column. `marks` are the decimal marks that the table shows.

    1,234 and 1.234 can each mean two things. The mark is decimal if the table uses no other, and
    groups thousands if the column also holds a number like 1,234.5.
    """

    def __init__(self, column: Sequence[Cell], marks: set[str]) -> None:
        self._mark = next(iter(marks)) if len(marks) == 1 else None
        self._grouped = self._mark is not None and any(
            _OTHER[self._mark] in str(cell) and list(readings(cell)) == [self._mark]
            for cell in column
        )

    def read(self, cell: Cell) -> float:
        """The cell's number, or a ValueError that says why it has none."""
        if self._mark == "." and isinstance(cell, str) and _SIMPLE.fullmatch(cell):
            return float(cell)
        found = readings(cell)
        if not found:
            raise ValueError(_why_no_number(cell))
        values = sorted(set(found.values()))
        if not math.isfinite(values[0]):
            raise ValueError(f"{cell} is not a finite number")
        if len(values) == 1:
            return values[0]
        if self._mark and (self._mark in str(cell).translate(_PLAIN) or self._grouped):
            return found[self._mark]
        small, large = sorted(values, key=abs)
        raise ValueError(
            f"{cell!r} may mean {small:g} or {large:g}. Write no thousands separator, and if the "
            f"mark is decimal, add a zero: {cell}0"
        )


def _why_no_number(cell: Cell) -> str:
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        return f"{cell} is a date or a clock time. Give a plain number, in the problem's units"
    text = str(cell)
    if text.startswith("="):
        return f"the formula {text[:40]} has no saved result. Open and save it in a spreadsheet"
    if text.endswith("%"):
        return f"{text!r} may mean a fraction or a percentage. Give the number without %"
    return f"{text[:40]!r} is not a number. Correct it, or empty the cell or the row"
