"""A table of results as plain text, CSV or LaTeX, with the user's text escaped for each."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass

type Value = float | str | None

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "\n": " ",
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
_LATEX |= {chr(0x3B1 + i): f"$\\{name}$" for i, name in enumerate(_GREEK.split())} | {"ο": "o"}
_LATEX |= {letter.upper(): "$\\" + _LATEX[letter][2:].capitalize() for letter in "γδθλξπσυφψω"}


@dataclass(frozen=True)
class Column:
    """One column. `style` formats its numbers; CSV has all digits, and `key` as the heading."""

    heading: str
    values: Sequence[Value]
    style: str = ""
    key: str = ""

    def shown(self) -> list[str]:
        return ["-" if value is None else format(value, self.style) for value in self.values]


def rates(sizes: Sequence[float], errors: Sequence[float | None]) -> list[float | None]:
    """The p in error ∝ size^-p, from each entry and the one before it."""
    found: list[float | None] = [None] if errors else []
    for n, m, before, after in zip(sizes, sizes[1:], errors, errors[1:], strict=False):
        found.append(math.log(before / after, m / n) if before and after and m != n else None)
    return found


def as_text(columns: Sequence[Column]) -> str:
    cells = [[column.heading, *column.shown()] for column in columns]
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
    return "\n".join("  ".join(row) for row in zip(*padded, strict=True))


def as_csv(columns: Sequence[Column]) -> str:
    stream = io.StringIO()
    cells = ([column.key or column.heading, *column.values] for column in columns)
    rows = zip(*(map(_not_a_formula, column) for column in cells), strict=True)
    csv.writer(stream, lineterminator="\n").writerows(rows)
    return stream.getvalue()


def as_latex(columns: Sequence[Column], caption: str) -> str:
    """A table that needs no package."""
    cells = [[_escaped(column.heading), *map(_typeset, column.shown())] for column in columns]
    heading, *rows = (" & ".join(row) + r" \\" for row in zip(*cells, strict=True))
    start = [r"\begin{table}", r"\centering", rf"\caption{{{_escaped(caption)}}}"]
    body = [rf"\begin{{tabular}}{{{'r' * len(columns)}}}", r"\hline", heading, r"\hline", *rows]
    return "\n".join([*start, *body, r"\hline", r"\end{tabular}", r"\end{table}", ""])


def _not_a_formula(value: Value) -> Value:
    """Put a quote before text that a spreadsheet would run as a formula."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value


def _escaped(text: str) -> str:
    return "".join(_LATEX.get(c, c if c.isprintable() else " ") for c in text)


def _typeset(cell: str) -> str:
    try:
        float(cell)
    except ValueError:
        return "--" if cell == "-" else _escaped(cell)
    digits, _, exponent = cell.partition("e")
    return rf"${digits} \times 10^{{{int(exponent)}}}$" if exponent else f"${cell}$"
