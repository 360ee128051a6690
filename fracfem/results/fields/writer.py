"""Saves the fields at the output times, each time once, however often the run is resumed."""

import math
from bisect import bisect_right
from pathlib import Path

from fracfem.base.parallel import together
from fracfem.results import frames
from fracfem.results.fields import viewers
from fracfem.results.fields.view import View
from fracfem.results.output import Output
from fracfem.results.storage import bundles
from fracfem.results.storage.files import DamageError, JsonTable, writing
from fracfem.results.storage.folder import remove, set_aside
from fracfem.results.storage.layout import Relocation
from fracfem.stepping.simulation import Simulation

_DEFAULT_PARTS = 20  # enough frames for an animation
_ROUNDING = 1e-12  # a step this close to an output time, relatively, has reached it


class Fields:
    """Writes the frames and the ParaView file. Collective; no file changes before `start`."""

    def __init__(self, sim: Simulation, output: Output, folder: Path) -> None:
        viewers.check_format(output.fields, sim.space.mesh)
        self._sim, self._kind, self._folder = sim, output.fields, folder
        self._view = View(sim.space.V, sim.space.names)
        self._on_steps = output.times is None  # then whole steps are saved, and none interpolated
        schedule = Output(times=_DEFAULT_PARTS) if self._on_steps else output
        self._times = schedule.stops(sim.settings.end)
        self._next, self._count, self._last = 0, 0, -math.inf
        self._viewer: viewers.ViewerFile | None = None

    def start(self, mark: JsonTable | None) -> None:
        """Begin the files, with the frames that they held at a checkpoint's mark.

        Neither VTX nor XDMF can be cut back, or trusted after a kill, so they are written anew.
        """
        comm, count = self._sim.comm, mark["count"] if mark else 0
        earlier = self._earlier(count) if count else None
        with writing(comm, self._folder):
            if comm.rank == 0:
                for name in viewers.NAMES:
                    remove(self._folder / name)
        self._frames = frames.FrameWriter(self._view, self._folder)
        self._viewer = viewers.ViewerFile(self._kind, self._view, self._folder)
        if earlier is not None:
            self._copy(earlier, count)
        self._frames.publish()
        if self._sim.steps:
            self._next = self._reached()

    def save_due(self) -> None:
        """Save the output times that the last step has reached."""
        sim, first = self._sim, self._next
        self._next = self._reached()
        if self._on_steps:
            if self._next > first:
                self.save_state()
            return
        for time in self._times[first : self._next]:
            self._view.update(sim.u if time >= sim.time * (1 - _ROUNDING) else sim.at(time))
            self._write(time)

    def save_state(self) -> None:
        """Save the present state, unless it is already saved."""
        if self._last < self._sim.time * (1 - _ROUNDING):
            self._view.update(self._sim.u)
            self._write(self._sim.time)

    def mark(self) -> JsonTable:
        self._frames.sync()
        return {"count": self._count}

    def close(self) -> None:
        viewer, self._viewer = self._viewer, None
        if viewer is not None:
            viewer.close()

    def _copy(self, earlier: bundles.Bundle, count: int) -> None:
        """Write earlier frames again. Their files are unmapped on return, so NFS can drop them."""
        with together(self._sim.comm):
            move = Relocation(self._view.V, earlier.pieces, "")
            times, stored = frames.stored_frames(earlier)
        for number, time in enumerate(times[:count].tolist()):
            self._view.assign(move([piece[number] for piece in stored]))
            self._write(time)

    def _reached(self) -> int:
        """How many of the output times the run has reached."""
        return bisect_right(self._times, self._sim.time * (1 + _ROUNDING), self._next)

    def _write(self, time: float) -> None:
        assert self._viewer is not None
        self._frames.append(time)
        self._viewer.write(time)
        self._count, self._last = self._count + 1, time

    def _earlier(self, count: int) -> bundles.Bundle | None:
        """The saved frames, if `count` of them are intact. Otherwise they are set aside."""
        comm, folder = self._sim.comm, self._folder
        found = comm.bcast(bundles.find(folder, frames.KIND) if comm.rank == 0 else None)
        try:
            if found:
                bundle = bundles.read(comm, folder / found[0].name)
                if min(comm.allgather(len(frames.stored_frames(bundle)[0]))) >= count:
                    return bundle
        except DamageError:
            pass
        names = [*viewers.NAMES, *(path.name for path in found)]
        set_aside(comm, folder, names, "the saved fields", self._sim.time)
        return None
