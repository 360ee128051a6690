"""Checks that catch an answer that is poor although every solve converged."""

import math
import warnings

import numpy as np

from fracfem.errors import AccuracyWarning
from fracfem.level import Level
from fracfem.parallel import Array
from fracfem.settings import Settings
from fracfem.solvers.two_grid import TwoGridSolver
from fracfem.state import State

_WATCHED_STEPS = 8
_TWO_GRID_SAMPLES = 8


def outruns_step(level: Level) -> bool:
    """Whether the solution grows faster than the step can follow, so that the root found is not
    the one that continues it. The Jacobian then has the opposite sign to its time terms."""
    system, space, change = level.system, level.space, level.increment
    size, moved = space.norms([level.value, change])
    if not moved > 0.5 * size:
        return False
    for field in range(len(space.names)):
        own = np.where(space.field_of == field, change, 0)
        own[level.boundary.dofs] = 0
        linear, rest = system.energies(own)
        inertia, whole = system.time_weights @ linear, system.weights @ linear + rest
        if whole[field] * np.sign(inertia[field]) < 0:
            return True
    return False


class Diagnostics:
    """Each warning is given once a run."""

    def __init__(self, settings: Settings, fine: Level) -> None:
        self._settings, self._fine = settings, fine
        self.two_grid_error = 0.0
        self._changes: list[float] = []
        self._said: list[str] = []

    def warn(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.append(topic)
            warnings.warn(message, AccuracyWarning, stacklevel=2)

    def check_start(self, steps: int, time: float) -> None:
        """For u like t^a, the first two increments differ far more than any later two."""
        settings, fine = self._settings, self._fine
        watched = min(_WATCHED_STEPS, settings.steps or 0)
        if settings.grading > 1 or steps > watched or watched < 4:
            return
        if not math.isclose(time * (settings.steps or 0), steps * settings.end):
            self._changes.append(0.0)  # a landmark came between
            return
        change, size = fine.space.norms([fine.increment, fine.value])
        self._changes.append(float(change))
        if steps < watched or not min(self._changes) > 0:
            return
        first, second, *_, before, last = np.log(self._changes)
        abrupt = first - second > max(0.05, 2.5 * abs(before - last))
        if self._changes[0] > (5e-3 if abrupt else 0.5) * size and first > second + 1e-3:
            self.warn(
                "start",
                "the solution is singular at t = 0, so equal steps lose their order: use the "
                "scheme auto without steps, or l1 with a grading of (2 - order)/order",
            )

    def check_ringing(self, before: Array) -> None:
        """A centred scheme does not damp what is too stiff for its step."""
        fine = self._fine
        swing, drift, size = fine.space.norms(
            [fine.increment - before, fine.increment + before, fine.value]
        )
        if swing > max(2 * drift, 4e-3 * size):
            self.warn(
                "ringing",
                f"the solution swings by {swing / 4 / size:.0e} of its size at each step, "
                f"which {self._settings.scheme} does not damp: use the scheme auto",
            )

    def check_two_grid(
        self, solver: TwoGridSolver, coarse: Level, delta: Array, old_time: float, time: float
    ) -> None:
        """Estimate the linearisation error now and then, and hold it against the mesh's own."""
        fine, end = self._fine, self._settings.end
        before, now = (math.floor(_TWO_GRID_SAMPLES * t / end + 1e-9) for t in (old_time, time))
        stops = self._settings.stops
        if before == now and not any(old_time < stop <= time for stop in stops[:100]):
            return
        space = fine.space
        sizes = np.maximum(space.sizes(fine.value), 1e-2 * space.sizes(fine.start.value))
        counted = (sizes > 1e-9 * sizes.max()) & [*map(space.is_lagrange, range(len(sizes)))]
        if not counted.any():
            return
        error = float(np.max(solver.linearisation_error(delta, time)[counted] / sizes[counted]))
        gap = space.sizes(fine.value - solver.transfer(coarse.value, fine.value))
        ratio = (coarse.space.size / space.size) ** ((space.degree + 1) / space.mesh.topology.dim)
        mesh_error = float(np.max(gap[counted] / sizes[counted])) * ratio
        self.two_grid_error = max(self.two_grid_error, error)
        if error > max(min(5 * mesh_error, 2e-2), 1e-4):
            self.warn(
                "two-grid",
                f"the coarse mesh is too coarse: at t = {time:.4g} two-grid is off by about "
                f"{error:.0e} of the solution. Refine it (mesh.coarse_cells), or solve by Newton "
                "(method.two_grid = false)",
            )

    def save(self, state: State) -> None:
        state.numbers.update(
            two_grid_error=self.two_grid_error, changes=list(self._changes), said=list(self._said)
        )

    def load(self, state: State) -> None:
        self.two_grid_error = state.numbers["two_grid_error"]
        self._changes, self._said = list(state.numbers["changes"]), list(state.numbers["said"])
