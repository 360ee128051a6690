"""Computes the papers' rows, and sets them beside the printed ones."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

from fracfem.base.parallel import Array
from fracfem.studies.distance import Distance, space_of
from fracfem.studies.papers import Row, Run, grouped
from fracfem.studies.table import Column, rates

MATCH = 0.005  # the relative difference up to which an error agrees with the independent one
REFINEMENT = 16  # of the steps, for the run that stands in for the exact solution in time


class Reproduction:
    """Computes rows of the papers' tables, each run once. Collective."""

    def __init__(self) -> None:
        self.rows: list[Row] = []
        self._errors: dict[Run, dict[str, float]] = {}
        self._seconds: dict[Run, float] = {}
        self._compiled: set[tuple[str, str, str]] = set()

    def compute(self, rows: Sequence[Row]) -> None:
        for run, sharing in grouped(rows, lambda row: row.run).items():
            if not all(row.norm in self._errors.get(run, ()) for row in sharing):
                errors = "every-step" if any(r.norm.endswith("_max") for r in sharing) else "final"
                self._solve(run, errors)
            self.rows += sharing

    def error(self, row: Row) -> float:
        return self._errors[row.run][row.norm]

    def columns(self, rows: Sequence[Row]) -> list[Column]:
        """One table, with the rows of each curve together."""
        lines = [row for curve in curves(rows).values() for row in curve]
        computed, printed = [], []
        for curve in curves(rows).values():
            sizes = [resolution(row, rows) for row in curve]
            computed += rates(sizes, [self.error(row) for row in curve])
            printed += rates(sizes, [row.printed for row in curve])
        return [
            Column("parameters", [row.run.parameters for row in lines]),
            Column("norm", [row.norm for row in lines]),
            Column("cells", [row.run.cells for row in lines]),
            Column("coarse", [row.run.coarse_cells for row in lines]),
            Column("steps", [row.run.steps for row in lines]),
            Column("computed", [self.error(row) for row in lines], ".4e"),
            Column("rate", computed, ".2f"),
            Column("printed", [row.printed for row in lines], ".4e"),
            Column("rate", printed, ".2f"),
            Column("independent", [row.independent for row in lines], ".4e"),
            Column("off by", [self._deviation(row) for row in lines], "+.2%"),
            Column("seconds", [self._seconds[row.run] for row in lines], ".2f"),
        ]

    def record(self, order: Sequence[Row]) -> list[Column]:
        """The rows computed so far, with the columns of tables.csv, the error and the seconds."""
        rows = [row for row in order if row in self.rows]
        given = [
            Column(key, [row.text[i][1] for row in rows]) for i, (key, _) in enumerate(rows[0].text)
        ]
        seconds = [round(self._seconds[row.run], 3) for row in rows]
        return [*given, Column("computed", list(map(self.error, rows))), Column("seconds", seconds)]

    def mismatches(self) -> list[Row]:
        return [row for row in self.rows if not abs(self._deviation(row) or 0) <= MATCH]

    def timings(self) -> Iterator[tuple[str, int, float, float]]:
        """For each paper: its name, its runs by both methods, and the seconds of each method."""
        for paper, rows in grouped(self.rows, lambda row: row.paper).items():
            pairs = {row.run: replace(row.run, coarse_cells=None) for row in rows}
            pairs = {a: b for a, b in pairs.items() if a != b and b in self._seconds}
            two_grid, newton = (
                sum(self._seconds[run] for run in runs) for runs in (pairs, pairs.values())
            )
            yield paper, len(pairs), two_grid, newton

    def time_newton(self, rows: Sequence[Row]) -> None:
        """Solve by Newton too, where a paper has only two-grid runs, so that times compare."""
        for run in grouped(rows, lambda row: replace(row.run, coarse_cells=None)):
            if run not in self._seconds:
                self._solve(run, "final")

    def _solve(self, run: Run, errors: str) -> None:
        if (kind := (run.problem, run.parameters, run.method)) not in self._compiled:
            # A tiny run first, so that compiling is not in the times.
            replace(run, cells=4, coarse_cells=run.coarse_cells and 2, steps=2).model().solve(
                errors=errors
            )
            self._compiled.add(kind)
        start = time.perf_counter()
        (self._errors[run],) = run.model().solve(errors=errors).errors.values()
        self._seconds[run] = time.perf_counter() - start

    def _deviation(self, row: Row) -> float | None:
        return None if row.independent is None else self.error(row) / row.independent - 1


def in_time(rows: Sequence[Row]) -> bool:
    """Whether a table refines the steps on one mesh."""
    return len({row.run.cells for row in rows}) == 1


def resolution(row: Row, table: Sequence[Row]) -> int:
    return row.run.steps if in_time(table) else row.run.cells


def curves(rows: Sequence[Row]) -> dict[tuple[str, str], list[Row]]:
    """The rows of a table by the orders of the equation, and by method and norm."""

    def orders(row: Row) -> str:
        return " ".join(word for word in row.run.parameters.split() if "intervals" not in word)

    return grouped(rows, lambda row: (orders(row), f"{row.run.method} {row.norm}"))


def errors_in_time(runs: Sequence[Run]) -> list[float]:
    """The largest L2 distance of each run's flux from that of a run with more steps.

    The runs differ only in their steps, which divide the most. On one mesh the error in space
    cancels, and graded grids of N and kN steps share their times, so nothing is interpolated.
    """
    most = max(run.steps for run in runs)
    space = space_of(runs[0].model().problem)
    distance = Distance(space)

    def levels(run: Run, stride: int) -> Iterator[Array]:
        states = run.model().steps(errors="final")
        return (
            state.u.x.array[: space.owned].copy() for state in states if state.step % stride == 0
        )

    reference = list(levels(replace(runs[0], steps=most * REFINEMENT), REFINEMENT))
    largest = []
    for run in runs:
        pairs = zip(levels(run, 1), reference[:: most // run.steps], strict=True)
        largest.append(max(n["flux_l2"] for pair in pairs for n in distance(*pair).values()))
    return largest
