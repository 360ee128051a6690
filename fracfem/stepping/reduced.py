"""A level that steps a large linear problem in the coordinates of a small basis.

The scheme and its memory work on coordinates as they would on dofs. What leaves the level (the
value, the step's error, a checkpoint) is in dofs, so the basis can be given up between any steps.
"""

import copy
from bisect import bisect_left
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Self

import numpy as np

from fracfem.base.parallel import Array
from fracfem.base.snapshot import Snapshot
from fracfem.model.problem import Problem
from fracfem.schemes.auto import RungeKuttaStepper
from fracfem.schemes.composition import Start
from fracfem.schemes.multistep import MultistepStepper
from fracfem.schemes.settings import Settings
from fracfem.solvers.preconditioners.choice import ExpectedSolves
from fracfem.solvers.reduction.solver import Allowance, ReducedSolver
from fracfem.stepping.control.adaptive import AdaptiveSteps
from fracfem.stepping.level import Level, Trial
from fracfem.stepping.precision import solver_precision

# With fewer dofs or solves, a basis saves under a second, and is not worth the digits that it costs
# in the agreement between ranks. Steps that are taken again for a check can spare those.
FEWEST_DOFS, FEWEST_DOFS_OF_CHECK, _FEWEST_SOLVES = 5000, 1500, 100
_STAGE_SHARE = 0.2  # of the error that step control allows a step
_TOLERANCE_SHARE = 0.05  # about the same, where steps that once met the tolerance are taken again
_TRIAL_SHARE = 1e-2  # trials before the run only find how large the solution gets
_REPLAY_SLACK = 4.0  # an estimate of the run's error need not be as exact as the run


class ReducibleLevel(Level):
    """While there is a `reduced` solver, `stepper` and what `solve` returns are in coordinates.

    `control` says how accurate the steps must be, if they are chosen from a tolerance.
    """

    def __init__(
        self, problem: Problem, settings: Settings, tuned: bool, cleanup: ExitStack
    ) -> None:
        super().__init__(problem, settings, tuned, cleanup)
        self.control: AdaptiveSteps | None = None
        self.reduced: ReducedSolver | None = None
        self._revision, self._was_fresh, self._is_replay = self.system.revision, False, False
        self._allowances: list[tuple[float, Allowance]] = []  # of the steps, by their ends
        self._allowance_of: Callable[[float, float], Allowance] = self._own_allowance
        if self._is_reducible():
            self.reduced = ReducedSolver(self.linear)
            self._start_over()

    def _is_reducible(self) -> bool:
        settings = self._settings
        steps = settings.steps or np.inf
        solves = self.stepper.stages * (steps + len(settings.stops) * (settings.scheme == "auto"))
        fewest = FEWEST_DOFS_OF_CHECK if steps == 1 else FEWEST_DOFS
        is_large = self.space.size >= fewest and solves >= _FEWEST_SOLVES
        splits = any(operator.is_increment for operator in self.weak.operators)
        is_plain = not (splits or self.storage or settings.petsc_options)
        return is_large and is_plain and self.system.is_separable and not self._may_be_singular()

    def _may_be_singular(self) -> bool:
        """Whether the projected Jacobian may be: at a saddle point, or with a field left free."""
        space = self.space
        counts = np.bincount(space.field_of[self.boundary.dofs], minlength=len(space.names))
        is_fixed = space.comm.allreduce(counts) > 0
        return bool(self.weak.multipliers) or not is_fixed[self.weak.unanchored].all()

    def _expected_solves(self, problem: Problem) -> ExpectedSolves:
        """A basis takes few solves, however many steps there are."""
        if self._is_reducible():
            return ExpectedSolves(problem.coarser_meshes, start_cold=True)
        return super()._expected_solves(problem)

    def _start_over(self) -> None:
        """Make a stepper for t = 0, in the basis if there is one."""
        start = self.start
        if self.reduced:
            # With constants among the test functions, totals balance exactly.
            self.reduced.basis.include(np.ones(self.space.owned))
            self._coordinates, rate = map(self.reduced.basis.include, (start.value, start.rate))
            start = Start(self._coordinates.copy(), rate, start.moving)
        old, self.stepper = self.stepper, self._stepper(self.weak.operators, start)
        if isinstance(old, MultistepStepper) and isinstance(self.stepper, MultistepStepper):
            self.stepper.starts_implicitly = old.starts_implicitly

    def replay(self, settings: Settings) -> Self:
        """A level at t = 0 for other given steps, which shares this one's system and basis.

        Only `at` gives its solution.
        """
        twin = copy.copy(self)
        twin._settings, twin.control, twin._followed, twin.followers = settings, None, None, []
        twin.value, twin.jumps, twin._allowances = self.start.value.copy(), [], []
        twin._allowance_of, twin._is_replay = self._replayed_allowance, True
        twin._start_over()
        return twin

    def begin(self, start: float, stop: float, fresh: bool) -> None:
        is_new, self._was_fresh = (fresh or not start) and not self._was_fresh, fresh
        is_current = self._revision == self.system.revision
        if self.reduced and is_current:
            self._stop, self._allowance = stop, self._allowance_of(start, stop)
            if not (self.control or self._settings.steps):  # a trial, before the run
                self._was_fresh = False
            elif is_new and not self._is_replay:
                allowance = partial(self._allowance_of, start)
                self.reduced.look_ahead(
                    start, stop, self._settings.end, self._coordinates, allowance
                )
        if self.reduced and not (is_current and self.reduced.is_useful()):
            self._give_up_basis(self.reduced)
        super().begin(start, stop, fresh)

    def _give_up_basis(self, reduced: ReducedSolver) -> None:
        """The preconditioner is chosen anew, since the long steps ahead may have defeated it."""
        self._save_scheme(state := Snapshot({}, {}))
        if self._is_replay:
            self.value = reduced.basis.expand(self._coordinates)
        self.reduced, self.linear.forcing = None, 0.0
        self.linear.preconditioning.restart(super()._expected_solves(self.weak.problem))
        self._start_over()
        self.stepper.load(state)

    def _own_allowance(self, start: float, stop: float) -> Allowance:
        settings, least = self._settings, np.zeros(len(self.space.names))
        if self.control:
            norm = self.control.norm
            share = _STAGE_SHARE * norm.rtol / self.control.weight(start, stop).max()
            least[self.judged_fields] = norm.tightening * norm.least_size
            return Allowance(0, share, share * least * np.sqrt(self.space.counts))
        if not settings.steps:
            return Allowance(_TRIAL_SHARE, 0, least)
        if settings.steps == 1:
            return Allowance(0, _TOLERANCE_SHARE * settings.tolerance * settings.tightening, least)
        precision = solver_precision(settings, self.space, self.order)
        return Allowance(precision, precision * (stop - start) / settings.end, least)

    def _replayed_allowance(self, start: float, stop: float) -> Allowance:
        place = bisect_left(self._allowances, stop, hi=len(self._allowances) - 1, key=_first)
        own = self._allowances[place][1] if self._allowances else self._own_allowance(start, stop)
        return Allowance._make(_REPLAY_SLACK * part for part in own)

    def prepare(self, stage: int) -> None:
        if self.reduced:
            self._stage = self._stage_of(self.stepper, self.weak.operators, stage)
        else:
            super().prepare(stage)

    def solve(self) -> Array:
        if not self.reduced:
            return super().solve()
        return self.reduced.solve(self._stage, self._coordinates, self._allowance)

    def record(self, stage: int, delta: Array) -> None:
        if not self.reduced:
            super().record(stage, delta)
            return
        self._change = delta
        is_shown = stage == self.stepper.stages - 1 and not self._is_replay
        if is_shown or self._followed or self.followers:
            self.increment = self.reduced.basis.expand(delta)
        if self._followed:
            self._stage = self.reduced.expanded(self._stage)
        self._tell_followers(stage)
        self.stepper.record(stage, delta)

    def accept(self) -> None:
        super().accept()
        if self.reduced:
            self._coordinates += self._change
            if self.control:
                self._allowances.append((self._stop, self._allowance))

    def trial(self) -> Trial:
        if not self.reduced:
            return super().trial()
        assert isinstance(self.stepper, RungeKuttaStepper)
        basis, error, old = self.reduced.basis, self.stepper.error(), self._coordinates
        error[basis.fixed] = 0
        norms = np.array([basis.norms(v) for v in (error, self._change, old, old + self._change)])
        sizes = self.space.comm.bcast(norms / np.sqrt(self.space.counts))[:, self.judged_fields]
        return Trial(sizes[0], sizes[1], sizes[2:].max(axis=0))

    def at(self, share: float) -> Array:
        if not self.reduced:
            return super().at(share)
        behind = (share - 1) * self._change
        if isinstance(self.stepper, RungeKuttaStepper):
            behind += self.stepper.bend(share, self._change)
        return self.reduced.basis.expand(self._coordinates + behind)

    def _save_scheme(self, state: Snapshot) -> None:
        super()._save_scheme(state)
        if self.reduced:
            expand = self.reduced.basis.expand
            state.arrays.update({name: expand(rows) for name, rows in state.arrays.items()})

    def save(self, state: Snapshot) -> None:
        super().save(state)
        if self.reduced and len(self.reduced.basis):
            state.arrays["basis"] = self.reduced.basis.vectors

    def _load_scheme(self, state: Snapshot) -> None:
        """A state that was saved with no basis goes on in full."""
        if self.reduced:
            self.reduced = None
            if "basis" in state.arrays:
                self.reduced = ReducedSolver(self.linear)
                self.reduced.basis.restore(state.arrays["basis"])
            self._start_over()
        state = state.part("scheme")
        if self.reduced:
            project = self.reduced.basis.project
            self._coordinates = project(self.value)
            state = Snapshot(state.numbers, {k: project(v) for k, v in state.arrays.items()})
        self.stepper.load(state)


def _first(entry: tuple[float, Allowance]) -> float:
    return entry[0]
