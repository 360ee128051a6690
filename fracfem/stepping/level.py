"""A problem on one mesh: its solution, its memory and its solvers."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fracfem.base.errors import InputError
from fracfem.base.machine import require_memory
from fracfem.base.parallel import Array, together
from fracfem.base.snapshot import Snapshot
from fracfem.model.boundary import Boundary
from fracfem.model.problem import Problem
from fracfem.model.spaces.space import Space
from fracfem.model.unknown import Placeholder
from fracfem.model.weak_form import WeakForm
from fracfem.schemes import MULTISTEP
from fracfem.schemes.auto import RungeKuttaStepper
from fracfem.schemes.composition import Start
from fracfem.schemes.multistep import MultistepStepper
from fracfem.schemes.settings import Settings
from fracfem.schemes.stage import Stage, Stepper, TimeOperator
from fracfem.solvers.anderson import AndersonSolver
from fracfem.solvers.linear import LinearSolver
from fracfem.solvers.newton import NewtonSolver
from fracfem.solvers.preconditioners.boxes.tensor import OnBox
from fracfem.solvers.preconditioners.choice import ExpectedSolves
from fracfem.solvers.system import StageSystem
from fracfem.stepping.first_step import has_jump, over_jump, would_ring
from fracfem.stepping.initial import starting_values
from fracfem.stepping.operator_values import Follower, OperatorValues, values_at_start
from fracfem.stepping.precision import anderson_precision, solver_precision
from fracfem.stepping.storage import Storage

# Rounding errors in a residual's terms, times what an error estimate multiplies them by.
_NOISE = 50 * np.finfo(float).eps


class Trial(NamedTuple):
    """Root mean squares by field: of a step's error estimate, its increment, and u at its ends."""

    error: Array
    change: Array
    size: Array


def judged_fields(space: Space) -> list[int]:
    """The fields whose errors count. A flux follows its field."""
    return [field for field, name in enumerate(space.names) if not name.endswith(".flux")]


class Level:
    """`value` holds the owned dofs of u. What must be freed goes on `cleanup`."""

    def __init__(
        self, problem: Problem, settings: Settings, tuned: bool, cleanup: ExitStack
    ) -> None:
        self.space = space = Space(problem.mesh, problem.element, problem.names)
        self.judged_fields = judged_fields(space)
        self.weak = WeakForm(problem, space)
        self.boundary = Boundary(problem, space, self.weak.t)
        self.order = max(operator.highest_order for operator in self.weak.operators)
        self.start = starting_values(problem, space, self.boundary, self.order > 1)
        self.value = self.start.value.copy()
        self._settings = settings
        self.jumps: list[float] = []  # the times at which u may jump, for a multistep scheme
        self.stepper = self._stepper(self.weak.operators)
        self.storage = [
            Storage(term, self.weak, self.start, settings.end, self._stepper, tuned)
            for term in self.weak.storage
        ]
        self._followed: OperatorValues | None = None
        self.followers: list[Follower] = []
        self.increment = np.zeros(space.owned)
        self.is_centred = centred = (
            settings.scheme in MULTISTEP and MULTISTEP[settings.scheme].centred
        )
        self.system = StageSystem(self.weak, self.boundary, centred, tuned)
        cleanup.callback(self.system.close)
        precision = solver_precision(settings, space, self.order)
        expected = self._expected_solves(problem)
        self.linear = LinearSolver(self.system, precision, settings.petsc_options, expected)
        cleanup.callback(self.linear.close)
        if centred and would_ring(self.system, self.value):
            for stepper in (self.stepper, *(storage.stepper for storage in self.storage)):
                assert isinstance(stepper, MultistepStepper)
                stepper.starts_implicitly = True
        self._jumps = settings.scheme in MULTISTEP and has_jump(self.system, self.value, centred)
        self.newton: NewtonSolver | None = None
        self.anderson = self._anderson(settings)
        # A shorter step makes an equation more linear, unless a time term is nonlinear.
        self._line_search = settings.scheme != "auto" or bool(self.storage)
        cleanup.callback(lambda: self.newton.close() if self.newton else None)

    def follow(self, wanted: Sequence[Placeholder]) -> OperatorValues:
        """Keep the values of these operators, the equation's or others. For before any step."""
        places = {placeholder.key: k for k, placeholder in enumerate(self.weak.placeholders)}
        others = [p for p in wanted if p.key not in places]
        if any(p.operator.highest_order > 1 >= self.order for p in others):
            raise InputError("a quantity can have an order above 1 only if the equation has one")
        places |= {p.key: len(places) + k for k, p in enumerate(others)}
        stepper = self._stepper([p.operator for p in others]) if others else None
        if isinstance(stepper, MultistepStepper) and isinstance(self.stepper, MultistepStepper):
            stepper.starts_implicitly = self.stepper.starts_implicitly
        start = values_at_start([p.operator for p in wanted], self.weak, self.start)
        self._followed = OperatorValues([places[p.key] for p in wanted], stepper, start)
        return self._followed

    def begin(self, start: float, stop: float, fresh: bool) -> None:
        self._over_jump = self._jumps and start == 0
        self.stepper.begin(start, stop, fresh)
        if self.anderson:
            self.anderson.begin_step()
        for storage in self.storage:
            storage.begin(start, stop, fresh)
        if self._followed:
            self._followed.begin(start, stop, fresh)
        for follower in self.followers:
            follower.begin(start, stop, fresh)

    def prepare(self, stage: int) -> None:
        self._stage = self._stage_of(self.stepper, self.weak.operators, stage)
        history = sum(
            s.prepare(self._stage_of(s.stepper, [s.term.operator], stage)) for s in self.storage
        )
        self.system.prepare(self._stage, self.value, history)
        self.linear.set_target(self.value)

    def _stage_of(self, stepper: Stepper, operators: Sequence[TimeOperator], index: int) -> Stage:
        stage = stepper.stage(index)
        if self._over_jump:
            return over_jump(stage, operators, MULTISTEP[self._settings.scheme])
        return stage

    def solve(self) -> Array:
        """δ for the stage that was prepared."""
        if self.system.is_linear:
            self.system.residual(None, self.linear.b.array)
            return self.linear.solve()
        if self.anderson and (delta := self.anderson.solve()) is not None:
            return delta
        if self.newton is None:
            self.newton = NewtonSolver(self.linear, self._line_search)
        return self.newton.solve()

    def record(self, stage: int, delta: Array) -> None:
        self.increment = self.system.guess + delta
        self._tell_followers(stage)
        self.stepper.record(stage, self.increment)
        for storage in self.storage:
            storage.record(stage, self.value + self.increment, self._linearised_about())

    def _tell_followers(self, stage: int) -> None:
        if self._followed:
            self._followed.record(stage, self.increment)
            self._followed.end(self._stage, self._stage.values(self.increment))
        for follower in self.followers:
            follower.record(stage, self.value + self.increment)

    def _linearised_about(self) -> Array | None:
        """On the fine mesh of two-grid, the coarse solution at the end of the stage."""
        if self.newton or self.system.is_linear or not self.system.remainders:
            return None
        last = self.system.remainders[-1]
        return last.about[0] if last.point.share == 1 and 0 in last.remainder.slots else None

    def try_step(self, start: float, stop: float, fresh: bool = True) -> Array:
        """The increment of a step from the present state, which stays as it is."""
        self.begin(start, stop, fresh)
        for stage in range(self.stepper.stages):
            self.prepare(stage)
            self.record(stage, self.solve())
        return self.increment

    def sizes(self, values: Array) -> Array:
        """The root mean square of each judged field."""
        return self.space.sizes(values)[self.judged_fields]

    def trial(self) -> Trial:
        """The sizes by which to judge the step that was just solved."""
        assert isinstance(self.stepper, RungeKuttaStepper)
        error = self.stepper.error()
        error[self.boundary.dofs] = 0
        size = np.maximum(self.sizes(self.value), self.sizes(self.value + self.increment))
        return Trial(self.sizes(error), self.sizes(self.increment), size)

    def noise(self) -> Array:
        """The size of each field's error estimate that rounding alone explains.

        It is the response to a residual with random signs, as large as the rounding of its terms.
        """
        signs = np.random.default_rng(self.space.comm.rank).normal(size=(2, self.space.owned))
        terms, response = np.empty_like(self.value), np.empty_like(self.value)
        self.system.apply(signs[0] * (self.value + self.increment), terms)
        self.linear.preconditioning.current.apply(signs[1] * terms, response)
        return _NOISE * self.sizes(response)

    def at(self, share: float) -> Array:
        """u at a share of the last step, to the order of the scheme."""
        behind = (share - 1) * self.increment
        if isinstance(self.stepper, RungeKuttaStepper):
            behind += self.stepper.bend(share, self.increment)
        return self.value + behind

    def outruns_step(self, least_move: float = 0.5) -> bool:
        """Whether the solution grows faster than the step can follow, so that the root found does
        not continue it. The Jacobian then has the opposite sign to its time terms.

        That is tested only if u has moved by more than `least_move` of its size.
        """
        system, space = self.system, self.space
        size, moved = space.norms([self.value, self.increment])
        for field in range(len(space.names)) if moved > least_move * size else ():
            own = np.where(space.field_of == field, self.increment, 0)
            own[self.boundary.dofs] = 0
            linear, remainder = system.energies(own)
            inertia, whole = system.time_weights @ linear, system.weights @ linear + remainder
            if whole[field] * np.sign(inertia[field]) < 0:
                return True
        return False

    def accept(self) -> None:
        self.stepper.accept()
        for storage in self.storage:
            storage.accept()
        if self._followed:
            self._followed.accept()
        for follower in self.followers:
            follower.accept()
        self.value += self.increment

    def _stepper(self, operators: Sequence[TimeOperator], start: Start | None = None) -> Stepper:
        settings, start, space = self._settings, start or self.start, self.space
        if settings.scheme == "auto":
            return RungeKuttaStepper(settings, operators, start)
        stepper = MultistepStepper(
            MULTISTEP[settings.scheme], settings, operators, start, space.norms, self.jumps
        )
        neighbours = space.comm.Split_type(MPI.COMM_TYPE_SHARED)
        here, ranks = neighbours.allreduce(space.owned), neighbours.size
        neighbours.Free()
        remedy = "Use fewer cells." if stepper.fast else 'Use memory = "fast", or fewer steps.'
        with together(space.comm):
            needed = 8.0 * here * stepper.rows(stepper.fast)
            require_memory(needed, "the history of this run", remedy, ranks)
        stepper.allocate()
        return stepper

    def _expected_solves(self, problem: Problem) -> ExpectedSolves:
        settings = self._settings
        return ExpectedSolves(problem.coarser_meshes, settings.steps or 0, settings.grading == 1)

    def _anderson(self, settings: Settings) -> AndersonSolver | None:
        """For the scheme auto on a box, whose guesses are close and whose steps can be retried."""
        is_on_box = isinstance(self.linear.preconditioning.current, OnBox)
        is_plain = not (self.system.is_linear or self.storage or self.linear.options)
        if not (settings.scheme == "auto" and is_on_box and is_plain):
            return None
        return AndersonSolver(self.linear, anderson_precision(settings, self.order))

    def save(self, state: Snapshot) -> None:
        state.arrays["u"] = self.value[None]
        state.arrays["start"] = np.stack([self.start.value, self.start.rate])
        self._save_scheme(state.part("scheme"))
        for number, storage in enumerate(self.storage):
            storage.save(state.part(f"storage{number}"))
        if self._followed:
            self._followed.save(state.part("followed"))
        for number, follower in enumerate(self.followers):
            follower.save(state.part(f"follower{number}"))

    def load(self, state: Snapshot) -> None:
        self.value[:] = state.arrays["u"][0]
        self.start.value[:], self.start.rate[:] = state.arrays["start"]
        self._load_scheme(state)
        for number, storage in enumerate(self.storage):
            storage.load(state.part(f"storage{number}"), state)
        if self._followed:
            self._followed.load(state.part("followed"))
        for number, follower in enumerate(self.followers):
            follower.load(state.part(f"follower{number}"))

    def _save_scheme(self, state: Snapshot) -> None:
        self.stepper.save(state)

    def _load_scheme(self, state: Snapshot) -> None:
        self.stepper.load(state.part("scheme"))
