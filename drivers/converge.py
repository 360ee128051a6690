"""Measure the order of convergence of a problem, in space or in time."""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from fracfem.base.errors import InputError
from fracfem.base.parallel import together
from fracfem.drivers import common
from fracfem.drivers.common import say
from fracfem.drivers.main import main
from fracfem.results.storage.files import write_text
from fracfem.studies import table
from fracfem.studies.convergence import Study

FILES = ("convergence.csv", "convergence.tex", "convergence.png")
_MOST_LEVELS = 16


def add_arguments(parser: ArgumentParser) -> None:
    common.add_problem(parser)
    parser.add_argument(
        "--vary",
        choices=("space", "time", "both"),
        default="space",
        help="what is refined from level to level (default: space)",
    )
    parser.add_argument(
        "--levels", type=int, default=3, metavar="N", help="rows of the table (default: 3)"
    )
    parser.add_argument(
        "--finer-run",
        action="store_true",
        help="measure against the next finer run even if there is an exact solution",
    )
    common.add_out(parser, "results/NAME-converge")


def run(arguments: Namespace) -> int:
    if not 2 <= arguments.levels <= _MOST_LEVELS:
        raise InputError(f"--levels must lie between 2 and {_MOST_LEVELS}, not {arguments.levels}")
    model, out = common.load_model(arguments), common.out_folder(arguments, "-converge")
    with common.claim(out, FILES, arguments.overwrite) as folder:
        study = Study(model, arguments.vary, arguments.levels, arguments.finer_run)
        caption = "{}: convergence in {}, against the {} {}".format(
            model.title or Path(arguments.problem).stem,
            " and ".join(["space"] * study.in_space + ["time"] * study.in_time),
            "exact solution" if study.against_exact else "next finer run",
            "when time.until holds" if model.until else f"at t = {model.settings.end:g}",
        )
        try:
            for number, level in enumerate(study.run(), start=1):
                progress = f"{level.dofs:,} dofs, {level.steps:,} steps, {level.seconds:.3g} s"
                say(f"level {number} of {arguments.levels}: {progress}", error=True)
                # Each level is kept at once, since the next may fail or take too long.
                with together(folder.comm):
                    if folder.comm.rank == 0:
                        _write(study, caption, folder.path)
        finally:
            if study.levels:
                say(f"{caption}\n{table.as_text(study.columns())}")
    if study.stalls():
        say(f"note: the errors have stopped falling as they did. {_remedy(study)}")
    say(f"results: {out}")
    return 0


def _write(study: Study, caption: str, folder: Path) -> None:
    from fracfem.results.plots import save
    from fracfem.results.plots.studies import Curve, convergence_figure

    write_text(folder / FILES[0], table.as_csv(study.columns()))
    write_text(folder / FILES[1], table.as_latex(study.columns(), caption))
    sizes = [level.h if study.in_space else level.steps for level in study.levels]
    panels: dict[str, dict[str, Curve]] = {}
    for (name, norm), errors in study.errors().items():
        panels.setdefault(name, {})[norm] = sizes, errors
    save(convergence_figure(panels, "h" if study.in_space else "steps", caption), folder / FILES[2])


def _remedy(study: Study) -> str:
    if study.against_exact and study.in_space != study.in_time:
        other = "time" if study.in_space else "space"
        return f"The error in {other} may hide them: --finer-run cancels most of it."
    return "Rounding, the time tolerance, a coarse two-grid mesh or a singularity may limit them."


if __name__ == "__main__":
    sys.exit(main(["converge", *sys.argv[1:]]))
