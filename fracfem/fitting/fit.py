"""Fit a problem's parameters to measurements."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING

from fracfem.base.errors import AccuracyWarning
from fracfem.reader.model import Model, load
from fracfem.results.storage.folder import Folder

if TYPE_CHECKING:
    from fracfem.fitting.parameters import FreeChoice
    from fracfem.fitting.plan import Data, Plan
    from fracfem.fitting.report.result import Fit


def fit(
    problem: Model | str | os.PathLike[str],
    data: Data | None = None,
    free: FreeChoice | None = None,
    *,
    residuals: str | None = None,
    intervals: str | None = None,
    noise: str | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Fit:
    """Find the `free` parameters by least squares, starting from the problem's values. Collective.

    `problem` is a loaded problem, a path or a shipped name. `data` is the path of a table, its
    columns by name, a `Dataset`, or a list of these. `free` lists names, or maps each to None or
    its bounds (low, high). `residuals` is "absolute", "relative" or "log", `intervals` is
    "linear" or "profile", and `noise` is "auto" or "correlated". What is left out comes from the
    problem's section fit. The results are written to the folder `out`, if one is given. A note
    that calls for caution is also a warning.
    """
    # Imported here and below, so that the commands that fit nothing start sooner.
    from fracfem.fitting.plan import read_plan

    model = problem if isinstance(problem, Model) else load(problem)
    plan = read_plan(model, data, free=free, residuals=residuals, intervals=intervals, noise=noise)
    return carry_out(model, plan, out, overwrite, progress)


def carry_out(
    model: Model,
    plan: Plan,
    out: str | os.PathLike[str] | None,
    overwrite: bool,
    progress: bool,
    announce: Callable[[str], None] = lambda line: None,
) -> Fit:
    """Make the fit. `announce` is first told what is compared with what. Collective."""
    from fracfem.fitting.progress import status_line
    from fracfem.fitting.report import files
    from fracfem.fitting.study import Study

    shown = progress and model.comm.rank == 0
    with status_line(shown) as show:
        study = Study(model, plan, show)
    with ExitStack() as stack:
        folder = None
        if out is not None:
            folder = stack.enter_context(Folder(model.comm, out, files.NAMES, overwrite))
        for line in *study.compared, *study.remarks:
            announce(line)
        show = stack.enter_context(status_line(shown))
        result = study.run(show)
        if folder:
            show("drawing the curves")
            files.write(result, folder)
    for note in result.notes:
        if note not in study.remarks:
            warnings.warn(note, AccuracyWarning, stacklevel=3)
    return result
