"""Warnings about an answer that is poor although every solve converged."""

import math
import warnings

import numpy as np

from fracfem.base.errors import AccuracyWarning, StageError
from fracfem.base.parallel import Array
from fracfem.base.snapshot import Snapshot
from fracfem.schemes.settings import Settings
from fracfem.solvers.singular import require_balance
from fracfem.solvers.two_grid import TwoGridSolver
from fracfem.stepping.initial import missed_at_start
from fracfem.stepping.level import Level
from fracfem.stepping.two_grid_monitor import TwoGridMonitor

SINGULAR_START = (
    "the solution is singular at t = 0, so equal steps lose their order: use the scheme auto "
    "without steps, or l1 with a grading of (2 - order)/order"
)
_WATCHED_STEPS = 8
_MOST_MISSED = 0.07  # of a narrow feature; a jump that crosses the cells loses less


class Diagnostics:
    """Checks attempts and accepted steps, and gives each warning once a run. Collective.

    If the run `is_checked`, a singular start is only noted: the check knows whether it matters.
    A run that `is_silent` spares the work of looking at its accepted steps.
    """

    def __init__(
        self, settings: Settings, levels: list[Level], two_grid: TwoGridSolver | None
    ) -> None:
        self._settings, self._levels = settings, levels
        self._two_grid = TwoGridMonitor(settings, levels, two_grid) if two_grid else None
        self._fine, self.is_checked, self.is_silent = levels[0], False, False
        self._previous = self._fine.increment
        self._changes: list[float] = []
        self._warned: list[str] = []

    def check_attempt(self, time: float) -> None:
        """Raise a StageError if the step to this time has not continued the solution."""
        level, fine = self._levels[-1], self._fine
        if fine.system.gauge.fields:
            require_balance(fine.system, time, fine.value, fine.increment)
        if not level.outruns_step():
            return
        flipped = level.space.products(level.value, level.value + level.increment).min() < 0
        if self._settings.scheme == "auto" or flipped:
            raise StageError("the solution grows faster than the step can follow")
        self._warn(
            "outrun",
            f"at t = {time:.4g} the reaction is faster than the step, so the answer may be "
            "far off: use more steps, or the scheme auto without steps",
        )

    def check_step(self, number: int, old_time: float, time: float, delta: Array) -> None:
        """Check the accepted step of this number, whose last correction was `delta`."""
        if self.is_silent:
            return
        settings = self._settings
        if number == 1:
            self._check_options()
            self._check_conservation()
            self._check_narrow_data()
        if settings.steps and settings.grading == 1:
            self._check_start(number, time, settings.steps)
        if self._fine.is_centred and number > 3 and number == settings.steps:
            self._check_ringing()
        self._previous = self._fine.increment
        if self._two_grid and (error := self._two_grid.excess(old_time, time, delta)):
            self._warn(
                "two-grid",
                f"the coarse mesh is too coarse: at t = {time:.4g} two-grid is off by about "
                f"{error:.0e} of the solution. Refine it (mesh.coarse_cells), or solve by Newton "
                "(method.two_grid = false)",
            )

    @property
    def two_grid_error(self) -> float:
        return self._two_grid.largest if self._two_grid else 0.0

    @property
    def has_singular_start(self) -> bool:
        return "start" in self._warned

    @property
    def misses_data(self) -> bool:
        """Whether some data are narrower than the cells, which no companion run would notice."""
        return "moving data" in self._warned or "initial data" in self._warned

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.append(topic)
            warnings.warn(message, AccuracyWarning, stacklevel=2)

    def _check_options(self) -> None:
        used: set[str] = set()
        for level in self._levels:
            parts = level.linear, level.linear.preconditioning.current, level.newton
            used.update(*(getattr(part, "used_options", ()) for part in parts))
        options, idle = self._fine.linear.options, self._levels[-1].newton is None
        if unused := [k for k in options if k not in used and not (idle and k.startswith("snes_"))]:
            self._warn("options", f"PETSc did not use the option {', '.join(unused)}")

    def _check_conservation(self) -> None:
        """With no Dirichlet dofs, rounding in the stiffness matrix acts as a spurious reaction."""
        system, space = self._fine.system, self._fine.space
        if space.is_mixed or space.comm.allreduce(len(system.boundary.dofs)):
            return
        linear, remainder = (e[..., 0] for e in system.energies(np.ones(space.owned)))
        sizes = space.norms(list(system.matrices.diagonals))
        is_rounding = np.abs(linear) < 1e-14 * sizes * space.size**0.5
        whole_run = [op.weight_over(self._settings.end) for op in system.weak.operators]
        terms = system.weights_for([1.0, *whole_run]) * linear
        leak, hold = abs(terms[is_rounding].sum()), abs(terms[~is_rounding].sum()) + abs(remainder)
        if leak > 10 * self._settings.tolerance * hold:
            self._warn(
                "leak",
                "the run is so long against the diffusion time that rounding errors will change "
                "the amount in this sealed domain: end it earlier, or use fewer cells",
            )

    def _check_narrow_data(self) -> None:
        """Cells are subdivided for narrow data, but not if these move or are NumPy functions."""
        weak = self._fine.weak
        if (share := weak.quadrature.missed_share(self._settings.end)) > _MOST_MISSED:
            self._warn(
                "moving data",
                "the mesh is too coarse for a source or coefficient that moves: its integral is "
                f"off by about {share:.0%}. Use cells no wider than it along its path",
            )
        if missed_at_start(weak.problem, weak.space) > _MOST_MISSED:
            self._warn(
                "initial data",
                "the mesh is too coarse for the initial data, which peak or jump within a cell. A "
                "NumPy function is taken only at the nodes: write it with UFL, or use more cells",
            )

    def _check_start(self, number: int, time: float, steps: int) -> None:
        """For u like t^a, the first two increments differ far more than any later two."""
        # A jump in the first step costs no order.
        skipped = any(operator.allows_jumps for operator in self._fine.weak.operators)
        watched = min(_WATCHED_STEPS, steps)
        if not skipped < number <= watched or watched < 4 + skipped:
            return
        fine = self._fine  # a pressure has no initial value, and leaps to its first
        counts = ~np.isin(fine.space.field_of, fine.weak.multipliers)
        change, size = fine.space.norms([fine.increment[counts], fine.value[counts]])
        on_grid = math.isclose(time * steps, number * self._settings.end)
        self._changes.append(float(change) if on_grid else 0.0)
        if len(self._changes) < watched - skipped or not min(self._changes) > 0:
            return
        first, second, *_, before, last = np.log(self._changes)
        abrupt = first - second > max(0.05, 2.5 * abs(before - last))
        if self._changes[0] > (5e-3 if abrupt else 0.5) * size and first > second + 1e-3:
            if self.is_checked:
                self._warned.append("start")
            else:
                self._warn("start", SINGULAR_START)

    def _check_ringing(self) -> None:
        """A centred scheme does not damp what is too stiff for its step."""
        now, before = self._fine.increment, self._previous
        swing, drift, size = self._fine.space.norms([now - before, now + before, self._fine.value])
        if swing > max(2 * drift, 4e-3 * size):
            self._warn(
                "ringing",
                f"the solution swings by {swing / 4 / size:.0e} of its size at each step, "
                f"which {self._settings.scheme} does not damp: use the scheme auto",
            )

    def save(self, state: Snapshot) -> None:
        state.numbers.update(
            two_grid_error=self.two_grid_error, changes=list(self._changes), said=list(self._warned)
        )

    def load(self, state: Snapshot) -> None:
        if self._two_grid:
            self._two_grid.largest = state.numbers["two_grid_error"]
        self._changes, self._warned = list(state.numbers["changes"]), list(state.numbers["said"])
