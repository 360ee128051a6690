"""Recompute the tables and figures of the four papers."""

import sys
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from fracfem.base.errors import AccuracyWarning
from fracfem.base.parallel import together
from fracfem.drivers import common
from fracfem.drivers.common import say
from fracfem.drivers.main import main
from fracfem.results.storage.files import write_text
from fracfem.results.storage.folder import Folder
from fracfem.studies import reproduction
from fracfem.studies.papers import Row, grouped, printed_rows, table_order
from fracfem.studies.reproduction import Reproduction, curves, in_time, resolution
from fracfem.studies.surfaces import surfaces
from fracfem.studies.table import Column, Value, as_csv, as_text, rates

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "paper", nargs="?", metavar="PAPER", help="liu, chen, hou or pan (default: all four)"
    )
    parser.add_argument("--table", metavar="N", help="only this table, as the paper numbers it")
    common.add_out(parser, "results/papers")


def run(arguments: Namespace) -> int:
    rows = printed_rows(arguments.paper, arguments.table)
    out, done = arguments.out or Path("results", "papers"), Reproduction()
    papers = grouped(printed_rows(), lambda row: row.paper)
    names = ["tables.csv", *(f"{p}-*.png" for p in papers), *(f"{p}-*-time.csv" for p in papers)]
    with common.claim(out, names, arguments.overwrite) as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # the settings are the papers', not ours
        folder.clear()
        for paper, own in grouped(rows, lambda row: row.paper).items():
            tables = grouped(own, lambda row: row.table)
            for number in sorted(tables, key=table_order):
                table, stem = tables[number], f"{paper}-table-{number}"
                say(f"\n{paper}, table {number}: {table[0].run.problem}")
                done.compute(table)
                say(as_text(done.columns(table)))
                _write(folder, "tables.csv", done.record(rows))
                _draw(folder, stem, _table_figure(done, table))
                done.time_newton(table)
                if in_time(table) and table[0].norm.startswith("flux"):
                    _show_time_order(folder, f"{stem}-time", table)
            for problem in grouped(own, lambda row: row.run.problem):
                _draw(folder, f"{paper}-{problem}", surfaces(problem))
    _conclude(done)
    say(f"results: {out}")
    return 1 if done.mismatches() else 0


def _show_time_order(folder: Folder, stem: str, table: Sequence[Row]) -> None:
    """Tabulate the flux's error in time alone, which its first-order error in space hides."""
    from fracfem.results.plots.studies import convergence_figure

    steps = reproduction.REFINEMENT * max(row.run.steps for row in table)
    title = f"Error in time of the two-grid flux, against {steps} steps on the same mesh"
    say(f"\n{title}")
    lines: list[tuple[Value, ...]] = []
    panels = {}
    for (orders, label), curve in curves([row for row in table if row.run.coarse_cells]).items():
        counts = [row.run.steps for row in curve]
        errors = reproduction.errors_in_time([row.run for row in curve])
        lines += zip([orders] * len(curve), counts, errors, rates(counts, errors), strict=True)
        panels[orders] = {label: (counts, errors)}
    styles = {"parameters": "", "steps": "d", "flux_l2_max": ".4e", "rate": ".2f"}
    columns = [Column(k, [line[i] for line in lines], styles[k]) for i, k in enumerate(styles)]
    say(as_text(columns))
    _write(folder, f"{stem}.csv", columns)
    _draw(folder, stem, convergence_figure(panels, "steps", title))


def _table_figure(done: Reproduction, table: Sequence[Row]) -> "Figure":
    from fracfem.results.plots.studies import Curve, convergence_figure

    computed: dict[str, dict[str, Curve]] = {}
    printed: dict[str, dict[str, Curve]] = {}
    for (orders, label), curve in curves(table).items():
        sizes = [resolution(row, table) for row in curve]
        computed.setdefault(orders, {})[label] = sizes, [done.error(row) for row in curve]
        printed.setdefault(orders, {})[label] = sizes, [row.printed for row in curve]
    across = "steps" if in_time(table) else "cells on a side"
    return convergence_figure(
        computed, across, f"{table[0].paper}, table {table[0].table}", printed
    )


def _conclude(done: Reproduction) -> None:
    checked = sum(row.independent is not None for row in done.rows)
    say(
        f"\n{len(done.rows)} rows computed; {checked - len(done.mismatches())} of the {checked} "
        f"with an independent value match it within {reproduction.MATCH:.1%}"
    )
    for row in done.mismatches():
        say(f"  no match: {row.paper}, table {row.table}, {row.norm} of {row.run}")
    for paper, count, two_grid, newton in done.timings():
        say(
            f"{paper}: two-grid {two_grid:.2f} s, Newton {newton:.2f} s over {count} runs each, "
            f"a gain of {newton / two_grid:.2f}"
        )


def _write(folder: Folder, name: str, columns: Sequence[Column]) -> None:
    with together(folder.comm):
        if folder.comm.rank == 0:
            write_text(folder.path / name, as_csv(columns))


def _draw(folder: Folder, stem: str, figure: "Figure | None") -> None:
    from fracfem.results.plots import save

    with together(folder.comm):
        if folder.comm.rank == 0 and figure is not None:
            save(figure, folder.path / f"{stem}.png")


if __name__ == "__main__":
    sys.exit(main(["reproduce", *sys.argv[1:]]))
