"""Writes the series, fields and checkpoints of a run, and keeps them consistent on resuming."""

import warnings
from contextlib import suppress
from pathlib import Path

from fracfem.base.errors import InputError
from fracfem.base.parallel import together
from fracfem.results import frames, inputs, series, summary
from fracfem.results.fields import viewers
from fracfem.results.fields.writer import Fields
from fracfem.results.output import Output
from fracfem.results.series import Series, SeriesFile
from fracfem.results.storage import bundles, checkpoints
from fracfem.results.storage.bundles import Bundle
from fracfem.results.storage.files import PARTIAL, JsonTable, writing
from fracfem.results.storage.folder import Folder, set_aside
from fracfem.schemes.settings import Settings
from fracfem.stepping.simulation import Simulation

PICTURE = "solution.png"
# Checkpoints go first, so that a kill while clearing leaves none that lacks its series.
NAMES = (
    *bundles.patterns(checkpoints.KIND),
    summary.NAME,
    series.NAME,
    *viewers.NAMES,
    *bundles.patterns(frames.KIND),
    inputs.DOCUMENT,
    inputs.FILES,
    summary.NAME + PARTIAL,
    summary.RESERVE,
    *(PICTURE, "fields.png", "series.png", "animation.gif"),  # they would show the earlier run
)


def checkpoint_to_resume(
    folder: Folder, settings: Settings, source: inputs.Source | None
) -> Bundle | None:
    """The checkpoint to resume from, or None to start at t = 0. Collective; changes no file."""
    with together(folder.comm):
        if folder.comm.rank == 0 and source is not None:
            inputs.check_same(folder.path, source)
    if (checkpoint := checkpoints.newest(folder.comm, folder.path)) is not None:
        checkpoints.check_settings(checkpoint, settings)
        return checkpoint
    with together(folder.comm):
        known = folder.comm.rank == 0 and (folder.path / summary.NAME).exists()
        if known and summary.read_summary(folder.path)["status"] not in ("running", "failed"):
            raise InputError(
                f"the checkpoints of the run in {folder.label} were removed, so it cannot be "
                "resumed: run the problem again"
            )
    warnings.warn("the run ended before its first checkpoint: starting from t = 0", stacklevel=1)
    return None


class Archive:
    """The files of one run. Nothing in the folder changes before `start`.

    All methods but `failing` are collective. A checkpoint stores a *mark* for the series and one
    for the fields: their length at that time, to which a resumed run cuts them back.
    """

    def __init__(self, sim: Simulation, output: Output, folder: Folder) -> None:
        self._sim, self._folder, self._root = sim, folder, sim.comm.rank == 0
        self.fields = None if output.fields == "none" else Fields(sim, output, folder.path)
        self._series = SeriesFile(folder.path)
        self._fields_mark: JsonTable | None = None
        self._checkpoint: Path | None = None
        self._saved_step: int | None = None

    def start(self, source: inputs.Source | None, checkpoint: Bundle | None) -> None:
        """Clear earlier results, unless the run goes on from them, and keep the problem."""
        comm, path = self._sim.comm, self._folder.path
        copy = checkpoint is None or not (path / inputs.DOCUMENT).exists()
        with writing(comm, path):
            if self._root and source is not None and copy:
                inputs.stage(path, source)
        if checkpoint is None:
            self._folder.clear()
        else:
            self._checkpoint, self._saved_step = checkpoint.path, self._sim.steps
        with writing(comm, path):
            if self._root and source is not None:
                inputs.keep(path, source, copy)

    def open(self, table: Series, marks: JsonTable | None) -> Series | None:
        """Open the series and the fields. When resuming, returns the rows before the checkpoint."""
        comm, path = self._sim.comm, self._folder.path
        with writing(comm, path):
            whole = self._root and marks is not None and self._series.reopen(marks["series"], table)
        earlier = comm.bcast(table if whole else None)
        if earlier is None:
            if marks is not None:
                set_aside(comm, path, [series.NAME], series.NAME, self._sim.time)
                self._saved_step = None
            with writing(comm, path):
                if self._root:
                    self._series.start(table.columns)
        self._fields_mark = marks["fields"] if marks else None
        if self.fields is not None:
            self.fields.start(self._fields_mark)
        return earlier

    def append(self, row: list[float]) -> None:
        """Write a row of the series, and the fields if an output time has been reached."""
        if self._root:
            self._series.append(row)
        if self.fields is not None:
            self.fields.save_due()

    @property
    def failing(self) -> bool:
        """Whether this rank has met a failure that the next `save` will raise on all."""
        return self._series.error is not None or self._folder.lost

    def save(self, records: JsonTable) -> None:
        """Write a checkpoint, with the present lengths of the series and the fields in it."""
        sim, path = self._sim, self._folder.path
        self._folder.require_held()
        with writing(sim.comm, path):
            marks = {"series": self._series.mark() if self._root else None}
        marks["fields"] = self.fields.mark() if self.fields else self._fields_mark
        if sim.steps != self._saved_step:
            # The last one need not wait for the disk: a power cut would cost no result, and the
            # checksum would show it.
            sync = not sim.finished
            self._checkpoint = checkpoints.save(sim, path, records | marks, self._checkpoint, sync)
            self._saved_step = sim.steps

    def close(self) -> None:
        self._series.close()
        if self.fields is not None:
            with suppress(RuntimeError):  # after a failed write, which is the error to report
                self.fields.close()
