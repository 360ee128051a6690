"""What `run` and `resume` share: their options, and the report at the end."""

import shlex
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from pathlib import Path

from fracfem.drivers.common import say
from fracfem.results.archive import PICTURE
from fracfem.results.solution import Solution, Stopped
from fracfem.results.storage.files import JsonTable
from fracfem.results.summary import has_mesh

_MOST_PROBES = 8


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--max-seconds", type=float, metavar="S", help="save and stop after so long, with status 3"
    )
    parser.add_argument(
        "--plot", action="store_true", help=f"also draw the last state, as {PICTURE} in the folder"
    )


def solve_and_report(solve: Callable[[], Solution], folder: Path, arguments: Namespace) -> int:
    """Solve, report, and return the exit status. Collective."""
    try:
        solution = solve()
    except Stopped as stop:
        solution = stop.solution
    for line in _report(solution.summary):
        say(line)
    if solution.status != "finished":
        say(f"saved; go on with: fracfem resume {shlex.quote(str(folder))}")
        return 3
    say(f"results: {folder}")
    if arguments.plot:
        solution.plot(folder / PICTURE)
        say(f"picture: {folder / PICTURE}")
    return 0


def _probed(value: float | list[float] | None) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_probed, value))}]"
    return _number(value, ".7g")


def _report(summary: JsonTable) -> Iterator[str]:
    """The lines that are printed at the end of a run."""
    if title := (summary["problem"] or {}).get("title"):
        yield title
    why = f" ({summary['message']})" if summary["message"] else ""
    counts = ", ".join(_count(summary[f"{noun}s"], noun) for noun in ("step", "dof", "rank"))
    cost = f"{counts}, {summary['seconds']:.2f} s"
    yield f"{summary['status']} at t = {summary['time']:g}{why}: {cost}"
    for name, values in summary["probes"].items():
        shown = [_probed(value) for value in values[:_MOST_PROBES]]
        yield f"  {name} at the probes: " + ", ".join(shown + ["..."] * (len(values) > len(shown)))
    for name, value in summary["integrals"].items():
        yield f"  integral of {name}: {_number(value, '.7g')}"
    for name, value in summary["quantities"].items():
        yield f"  {name}: {_number(value, '.7g')}"
    for name, norms in summary["errors"].items():
        yield f"  error of {name}: " + ", ".join(
            f"{k} {_number(v, '.3e')}" for k, v in norms.items()
        )
    if summary["status"] == "finished":
        yield from _accuracy(summary)


def _accuracy(summary: JsonTable) -> Iterator[str]:
    """The estimated errors. An unknown with an exact solution and no estimate is left out."""
    kinds, is_missing = ("time", "space") if has_mesh(summary) else ("time",), False
    for name, errors in summary["accuracy"].items():
        if name in summary["errors"] and errors["time"] is None and errors["space"] is None:
            continue
        is_missing |= any(errors[kind] is None for kind in kinds)
        figures = ("not checked" if errors[k] is None else f"{errors[k]:.1e}" for k in kinds)
        yield f"  accuracy of {name}: " + ", ".join(map("{} in {}".format, figures, kinds))
        if factor := summary.get("decayed", {}).get(name):
            yield f"    it has died away: relative to what is left, multiply these by {factor:.0e}"
    if summary.get("attempts", 1) > 1:
        yield f"  solved {summary['attempts']} times, since longer steps missed the tolerance"
    if is_missing and summary["settings"]["verify"] is not True:
        yield "  --set method.verify=true checks it, whatever that costs"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _number(value: float | None, style: str) -> str:
    return "not finite" if value is None else format(value, style)
