"""Matches names to the labels in a table's header, which may carry units: t (s), t/s, time_s."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from fracfem.reader.tables.sheets import SPACES, Cell

_SYNONYMS = {"time": "t", "σ": "sigma"}
_UNIT = (
    r"(?:[kcmμunp]?(?:s|m|g|l|mol|pa|v|a|k)|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?"
    r"|weeks?|y|yrs?|years?|%|pct|percent|pp[mb]|°?c|a\.?u\.?)-?\d?"
)
_UNITS = rf"{_UNIT}(?:(?:[ _/.*]|_per_){_UNIT})*"
_ONLY_UNIT = re.compile(rf"{_UNITS}|[(\[].*[)\]]|1/.+|-*", re.IGNORECASE)
# Anything in brackets or after a slash or comma is a unit. After a mere space or underscore only
# a known one is, or u_error would pass for u.
_NAME_AND_UNIT = (
    re.compile(r"(.+?)\s*[(\[{]\s*(.*?)\s*[)\]}]", re.DOTALL),
    re.compile(r"(.+?)(?:\s*[/,\n]\s*|\s+in\s+)(.+)", re.DOTALL),
    re.compile(rf"(.+?)[ _]+({_UNITS})", re.IGNORECASE),
)


class Column(NamedTuple):
    """A column's position from 0, its label and the unit in that label. Both may be empty."""

    position: int
    label: str
    unit: str


def labels_of(cells: Sequence[Cell], separator: str | None) -> list[str]:
    """The cells of a header row as text, without a leading comment mark."""
    labels = [unicodedata.normalize("NFKC", str(cell)) for cell in cells]
    if separator == SPACES and labels[0] in ("#", "%"):  # as numpy.savetxt writes a header
        return labels[1:]
    return [labels[0].lstrip("#% "), *labels[1:]]


def matching_columns(labels: Sequence[str], names: Sequence[str]) -> dict[str, list[Column]]:
    """The columns that fit each name best: exactly, or else but for letter case or a synonym."""
    exact: dict[str, list[Column]] = {}
    loose: dict[str, list[Column]] = {}
    for position, label in enumerate(labels):
        for stem, unit in [(label, ""), *_splits(label)]:
            same = [name for name in names if unicodedata.normalize("NFKC", name) == stem]
            alike = [name for name in names if _folded(name) == _folded(stem)]
            for name in dict.fromkeys(same or alike):
                (exact if same else loose).setdefault(name, []).append(
                    Column(position, label, unit)
                )
            if alike:
                break
    return loose | exact


def labelled(labels: Sequence[str], name: str) -> list[Column]:
    """The columns that a user means by this name. A whole label wins over one with a unit added."""
    found = matching_columns(labels, [name.strip().lstrip("#% ") or name, name])
    columns = list(dict.fromkeys(column for columns in found.values() for column in columns))
    whole = [column for column in columns if not column.unit]
    return [column_at(labels, column.position) for column in whole] or columns


def column_at(labels: Sequence[str], position: int) -> Column:
    """The column at this position, whether or not the header reaches that far."""
    label = labels[position] if position < len(labels) else ""
    units = [unit for _, unit in _splits(label) if f"({unit})" in label or is_unit(unit)]
    return Column(position, label, units[0] if units else "")


def is_unit(label: str) -> bool:
    """Whether a label holds nothing but a unit, or is empty."""
    return bool(_ONLY_UNIT.fullmatch(label))


def _splits(label: str) -> list[tuple[str, str]]:
    """Each way to read a label as a name and a unit."""
    return [(m[1], m[2]) for pattern in _NAME_AND_UNIT if (m := pattern.fullmatch(label))]


def _folded(name: str) -> str:
    words = re.split(r"[\s_]+", unicodedata.normalize("NFKC", name).casefold())
    return "_".join([_SYNONYMS.get(words[0], words[0]), *words[1:]])
