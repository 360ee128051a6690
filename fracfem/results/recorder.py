"""Records a simulation: measures each state, writes it to the folder, and builds the summary."""

import math
import warnings
from contextlib import ExitStack
from dataclasses import asdict

from fracfem.model.measures import Condition
from fracfem.results.archive import Archive
from fracfem.results.inputs import Source
from fracfem.results.measures.recorded import Measures
from fracfem.results.output import Output
from fracfem.results.solution import Solution
from fracfem.results.storage import checkpoints
from fracfem.results.storage.bundles import Bundle
from fracfem.results.storage.files import FORMAT, JsonTable, writing
from fracfem.results.storage.folder import Folder
from fracfem.results.summary import strict, versions, write_summary
from fracfem.results.wall_clock import WallClock
from fracfem.results.warning_log import WarningLog
from fracfem.stepping.accuracy.check import Verdict
from fracfem.stepping.simulation import Simulation

_OUTPUT_KEYS = ("probes", "times", "fields", "errors", "checkpoint_seconds")
_DECAYED = 3.0  # a smaller factor is within the scatter of the estimates


class Recorder:
    """Call `begin`, `step` after each step, then `end`. All but `mark_failed` are collective."""

    def __init__(
        self, output: Output, source: Source | None, folder: Folder | None, clock: WallClock
    ) -> None:
        self._output, self._source, self._folder, self._clock = output, source, folder, clock
        self._archive: Archive | None = None
        self.earlier_seconds = 0.0
        self._report: JsonTable = {}
        self.begun = False  # whether this run has started to write to the folder
        self.notes = WarningLog()
        self.verdict, self.attempts = Verdict(), 1

    def begin(
        self, sim: Simulation, until: Condition | None, checkpoint: Bundle | None, stack: ExitStack
    ) -> None:
        """Record the first state. All checks of the input come before any file changes."""
        self._sim, records = sim, checkpoint.content["records"] if checkpoint else None
        with self.notes:
            self._measures = Measures(sim, self._output, until)
            self.until = self._measures.quantities.until
            stack.callback(self._measures.close)
            if checkpoint is not None and records is not None:
                self._measures.check_columns(records["measures"])
                checkpoints.restore(sim, checkpoint)
                self.earlier_seconds = records["seconds"]
                self.notes.messages[:0] = records["warnings"]
            row = self._measures.begin(records["measures"] if records else None)
            earlier = None
            if self._folder is not None:
                self._archive = Archive(sim, self._output, self._folder)
                stack.callback(self._archive.close)
                self._archive.start(self._source, checkpoint)
                self.begun = True
                self._publish("running")
                earlier = self._archive.open(self._measures.series, records)
            if earlier is None:
                self._append(row)
            else:
                self._measures.series = earlier
                sim.recall_times(earlier.arrays()["t"])
        self._clock.saved()

    def check_until(self) -> None:
        """Finish the run if `until` holds. Call it before each step."""
        sim = self._sim
        if self.until and not sim.finished and self.until.holds(sim.time, sim.u):
            sim.finish()
            if not sim.steps:
                with self.notes:
                    warnings.warn("the condition `until` holds from the start", stacklevel=1)

    def step(self) -> None:
        """Record the step that was just taken, and save a checkpoint if one is due."""
        self._append(self._measures.take())
        due = self._clock.poll(self._archive is not None and self._archive.failing)
        if due and not (self._sim.finished or self._clock.reason):
            self._save()
            self._publish("running")
            self._clock.saved()

    def end(self, status: str, message: str = "") -> Solution:
        """Save everything at the present state, which must be that of a completed step."""
        sim, fields = self._sim, self._archive.fields if self._archive else None
        with self.notes:
            at_end = sim.time >= sim.settings.end
            if self.until and at_end and not self.until.holds(sim.time, sim.u):
                warnings.warn(
                    f"the condition `until` did not hold by the end, t = {sim.time:g}", stacklevel=1
                )
            if fields is not None and sim.finished:
                fields.save_state()
            self._save()
            if fields is not None:
                fields.save_state()  # an early end: after the checkpoint, so a resume drops it
                fields.close()
            self._measures.conclude()
            self._report = sim.report()
        summary = self._publish(status, message)
        series = self._measures.series.arrays()
        return Solution(sim.time, sim.steps, sim.u, sim.space, summary, series)

    def mark_failed(self, message: str) -> None:
        """Write the status `failed` into the summary, from this rank alone."""
        if self._folder is None or self._folder.lost:
            return
        if self.begun:
            write_summary(self._folder.path, self._summary("failed", message))
        elif not self._folder.occupied:
            write_summary(self._folder.path, strict(self._heading("failed", message)))

    def _append(self, row: list[float]) -> None:
        self._measures.series.append(row)
        if self._archive is not None:
            self._archive.append(row)

    def _save(self) -> None:
        if self._archive is not None:
            kept = {"seconds": self._seconds(), "warnings": self.notes.messages}
            self._archive.save({**kept, "measures": self._measures.mark()})

    def _publish(self, status: str, message: str = "") -> JsonTable:
        """Build the summary, write it to the folder if there is one, and return it."""
        comm = self._sim.comm
        if status == "running":
            self._report = self._sim.report()
        summary = comm.bcast(self._summary(status, message) if comm.rank == 0 else None)
        if self._folder is not None:
            with writing(comm, self._folder.path):
                if comm.rank == 0:
                    write_summary(self._folder.path, summary)
        return dict(summary)

    def _seconds(self) -> float:
        return self.earlier_seconds + self._clock.seconds

    def _accuracy(self) -> JsonTable:
        names = [self._sim.space.names[field] for field in self._sim.fine.judged_fields]
        kinds = {"time": self.verdict.time, "space": self.verdict.space}
        accuracy = {
            name: {kind: None if e is None else float(e[k]) for kind, e in kinds.items()}
            for k, name in enumerate(names)
        }
        boosts = zip(names, self.verdict.boost, strict=False)
        decayed = {name: boost for name, boost in boosts if _DECAYED < boost < math.inf}
        return {"accuracy": accuracy, "decayed": decayed, "attempts": self.attempts}

    def _heading(self, status: str, message: str) -> JsonTable:
        return {"format": FORMAT, "status": status, "message": message}

    def _summary(self, status: str, message: str) -> JsonTable:
        sim, settings = self._sim, asdict(self._sim.settings)
        del settings["stops"], settings["tightening"], settings["follows_decay"]
        return strict(
            self._heading(status, message)
            | {"time": sim.time, "steps": sim.steps, "solves": sim.solves, "dofs": sim.space.size}
            | {"ranks": sim.comm.size, "seconds": round(self._seconds(), 3)}
            | self._measures.latest()
            | self._accuracy()
            | {"warnings": self.notes.messages}
            | self._report
            | {"settings": settings}
            | {"output": {key: getattr(self._output, key) for key in _OUTPUT_KEYS}}
            | {"problem": self._source[0] if self._source else None, "versions": versions()}
        )
