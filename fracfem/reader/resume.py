"""Continues a problem file's run from the copy that its result folder holds."""

from os import PathLike
from pathlib import Path

from mpi4py import MPI

from fracfem.base.errors import InputError
from fracfem.base.parallel import together
from fracfem.reader.document.contents import Document, Overrides
from fracfem.reader.model import from_document
from fracfem.results import inputs, summary
from fracfem.results.solution import Solution
from fracfem.schemes.settings import extended


def resume(
    directory: str | PathLike[str],
    overrides: Overrides | None = None,
    *,
    max_seconds: float | None = None,
    progress: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Solution:
    """Go on from the folder's last checkpoint, on any number of ranks. Collective.

    `{"time.end": 2}` extends the run, on the same time grid. Overrides that would make the saved
    memory wrong are refused.
    """
    folder, changes = Path(directory), dict(overrides or {})
    for key in changes:
        inputs.refuse_fixed(key)
    with together(comm):
        document = _document(folder) if comm.rank == 0 else {}
    saved = from_document(comm.bcast(document), folder / inputs.FILES, comm)
    model = saved.replace(changes) if changes else saved
    if model.settings.end != saved.settings.end and "time.steps" not in changes:
        steps = extended(saved.settings, model.settings.end).steps
        model = model if steps is None else model.replace({"time.steps": steps})
    return model.solve(directory, resume=True, max_seconds=max_seconds, progress=progress)


def _document(folder: Path) -> Document:
    if not (folder / inputs.DOCUMENT).exists():
        run = summary.read_summary(folder)
        if "problem" not in run:
            raise InputError(f"the run in {folder} failed before it began: run the problem again")
        if run["problem"] is None:
            raise InputError(
                f"the run in {folder} solved a Problem written in Python: run that script again, "
                "with Output(directory, resume=True)"
            )
    return inputs.read(folder)
