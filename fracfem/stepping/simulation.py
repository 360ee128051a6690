"""Steps a problem through time."""

import gc
import itertools
from array import array
from bisect import insort
from contextlib import ExitStack
from typing import Any, Self

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from fracfem.base.errors import InputError, SolveError, StageError
from fracfem.base.parallel import Array
from fracfem.base.snapshot import Snapshot
from fracfem.model.problem import Problem
from fracfem.model.symbolic.expressions import nodes
from fracfem.model.symbolic.inputs import Inputs
from fracfem.schemes.settings import Settings, extended
from fracfem.solvers.two_grid import TwoGridSolver
from fracfem.stepping.coarsening import Coarsening
from fracfem.stepping.control.adaptive import AdaptiveSteps
from fracfem.stepping.control.choice import step_controller
from fracfem.stepping.control.steps import Step
from fracfem.stepping.diagnostics import Diagnostics
from fracfem.stepping.events import Event, first_time_past
from fracfem.stepping.failure import Diagnosis
from fracfem.stepping.level import Level
from fracfem.stepping.reduced import ReducibleLevel

_INTERPOLATED_EVENT = 1e-10  # the relative tolerance of an event's time where it costs no solve
_closed = itertools.count(1)
_ON_ALL_RANKS = (InputError, SolveError, GeneratorExit, OSError)


class Simulation:
    """`advance` until `finished`, then `close`. Everything here is collective.

    With `coarse`, a nonlinear problem is solved by two-grid. With `tuned` false DOLFINx assembles
    the whole residual each time, which is the reference for the tuned path.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        coarse: Problem | Mesh | None = None,
        tuned: bool = True,
    ) -> None:
        self.problem, self.settings, self.comm = problem, settings, problem.mesh.comm
        self.coarse = coarse
        self.time, self.steps, self.solves = 0.0, 0, 0
        self.times = array("d", [0.0])
        self._old_time = self._step_end = 0.0
        self._two_grid: TwoGridSolver | None = None
        self._coarsening: Coarsening | None = None
        with ExitStack() as cleanup:
            self.fine = fine = ReducibleLevel(problem, settings, tuned, cleanup)
            self._levels: list[Level] = [fine]
            if coarse is not None and not fine.system.is_linear:
                if not isinstance(coarse, Problem):
                    self._coarsening = Coarsening(problem, fine.weak, coarse, cleanup)
                    coarse = self._coarsening.problem
                self._levels.append(Level(coarse, settings, tuned, cleanup))
                self._two_grid = TwoGridSolver(self._levels[1].system, fine.linear)
                cleanup.callback(self._two_grid.close)
            self._control = step_controller(problem, settings, self._levels)
            fine.control = self._control if isinstance(self._control, AdaptiveSteps) else None
            self._cleanup = cleanup.pop_all()
        self.space, self.spaces = fine.space, [level.space for level in self._levels]
        self.diagnostics = Diagnostics(settings, self._levels, self._two_grid)
        self._diagnosis = Diagnosis(settings, fine, self._two_grid is not None)
        data = [fine.weak.form, *(v for v in fine.boundary.values if isinstance(v, Expr))]
        data += [*fine.weak.u.fixed_inputs, *(term.factor for term in fine.weak.storage)]
        self._inputs = Inputs((node for part in data for node in nodes(part)), self.comm)
        self._between: fem.Function | None = None
        self._has_met_event = False
        self.u = fem.Function(self.space.V, name="u")
        self.space.assign(self.u, fine.value)

    @property
    def finished(self) -> bool:
        return self.time >= self.settings.end or self._has_met_event

    @property
    def least_sizes(self) -> Array | None:
        """With a tolerance: for each judged field, the size below which its error is absolute."""
        return self._control.norm.least_size if isinstance(self._control, AdaptiveSteps) else None

    def advance(self, until: Event | None = None) -> None:
        """Take one step. After a SolveError the state is that of the last good one.

        The run is finished at the time when `until` changes its sign. The scheme auto cuts its step
        to end there, and the others interpolate within theirs.
        """
        before, cuts = until(self.time, self.u) if until else 0.0, self.settings.scheme == "auto"
        if self.time < self._step_end:  # an event has left the rest of the last step to go
            self.fine.increment = self.fine.value - self.u.x.array[: self.space.owned]
            self._old_time, self.time = self.time, self._step_end
            self.space.assign(self.u, self.fine.value)
        else:
            self._step(until if cuts else None, before)
        if until and not cuts:
            self._go_back_to_event(until, before)

    def finish(self) -> None:
        """End the run at the present time."""
        self._has_met_event = True

    def _step(self, until: Event | None, before: float) -> None:
        self._require_untouched()
        if self._inputs.changed():
            self._take_up_changes()
        while True:
            step = self._control.propose(self.time)
            try:
                with np.errstate(all="ignore"):
                    delta = self._attempt(step)
                    if self._control.judge(self.time, step):
                        if until:
                            step, delta = self._cut_at_event(until, before, step, delta)
                        break
            except StageError as error:
                if not self._control.shrink(self.time, step):
                    raise self._diagnosis.error(self.time, step, str(error)) from None
        for level in self._levels:
            level.accept()
        self._control.accept(self.time, step)
        self._old_time, self.time, self.steps = self.time, step.time, self.steps + 1
        self._step_end = self.time
        self.space.assign(self.u, self.fine.value)
        if self.settings.steps is None:
            self.times.append(self.time)
        self._diagnosis.note(self.time)
        self.diagnostics.check_step(self.steps, self._old_time, self.time, delta)

    def _require_untouched(self) -> None:
        """Refuse a write to `u`, which the memory of the run would know nothing of."""
        own = self.u.x.array[: self.space.owned]
        # Bit by bit, since a NaN must equal itself.
        if self.comm.allreduce(not np.array_equal(own.view("i8"), self.fine.value.view("i8"))):
            raise InputError(
                "state.u was changed between steps, which the history of a run cannot follow: "
                "work on state.u.copy(), put the change into the equation as a source, or start a "
                "new run from it"
            )

    def _take_up_changes(self) -> None:
        if self._coarsening:
            self._coarsening.refresh()
        for level in self._levels:
            level.system.refresh()
            if any(operator.allows_jumps for operator in level.weak.operators):
                insort(level.jumps, self.time)
        self._control.restart(self.time)

    def _cut_at_event(
        self, until: Event, before: float, step: Step, delta: Array
    ) -> tuple[Step, Array]:
        """The step, or a shorter one that ends just past the event."""

        def value(time: float) -> float:
            nonlocal step, delta
            if time != step.last:
                step = Step(time, time, step.fresh)
                delta = self._attempt(step)
            return until(time, self._function_of(self.fine.value + self.fine.increment))

        tolerance = self.settings.tolerance * self.settings.tightening / 10
        if (time := first_time_past(value, self.time, before, step.last, tolerance)) is not None:
            value(time)
            self.finish()
        return step, delta

    def _go_back_to_event(self, until: Event, before: float) -> None:
        """Show the state at an event within the last step, which a fixed grid cannot cut."""
        time = first_time_past(
            lambda t: until(t, self.at(t)), self._old_time, before, self.time, _INTERPOLATED_EVENT
        )
        if time is not None:
            self.u.x.array[:] = self.at(time).x.array
            self.time = time
            self.finish()

    def _attempt(self, step: Step) -> Array:
        """Solve each stage on each mesh. Returns the last correction on the fine one."""
        for level in self._levels:
            level.begin(self.time, step.last, step.fresh)
        fine, solved_by_newton = self.fine, self._levels[-1]
        for stage in range(fine.stepper.stages):
            solved_by_newton.prepare(stage)
            self.solves += not self._two_grid
            delta = solved_by_newton.solve()
            solved_by_newton.record(stage, delta)
            if self._two_grid:
                fine.prepare(stage)
                self.solves += 1
                delta = self._two_grid.solve(delta)
                fine.record(stage, delta)
        self.diagnostics.check_attempt(step.time)
        return delta

    def at(self, time: float) -> fem.Function:
        """The solution at a time within the last step. The next call overwrites it."""
        if time >= self.time or self._old_time == self.time:
            return self.u
        return self._function_of(
            self.fine.at((time - self._old_time) / (self._step_end - self._old_time))
        )

    def _function_of(self, values: Array) -> fem.Function:
        self._between = self._between if self._between is not None else fem.Function(self.space.V)
        self.space.assign(self._between, values)
        return self._between

    def report(self) -> dict[str, Any]:
        linear, newton = self.fine.linear, self._levels[-1].newton
        kind = "linear" if self.fine.system.is_linear else "newton"
        report = {
            "scheme": self.settings.scheme,
            **self.fine.stepper.report(),
            "solver": "two-grid" if self._two_grid else kind,
            "preconditioner": linear.preconditioning.current.name,
            "preconditioner_setups": linear.preconditioning.renewals,
            "linear_iterations": linear.iterations,
            "newton_iterations": newton.iterations if newton else 0,
        }
        if anderson := self._levels[-1].anderson:
            report["anderson_iterations"] = anderson.iterations
        if reduced := self.fine.reduced:
            report |= {"basis_size": len(reduced.basis), "full_solves": reduced.full_solves}
        if self._two_grid:
            report["coarse_dofs"] = self.spaces[1].size
            report["two_grid_error"] = self.diagnostics.two_grid_error
        return report

    def snapshot(self) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """Numbers, and for each of `spaces` the dof vectors, from which `restore` continues."""
        settings = self.settings
        numbers: dict[str, Any] = {"time": self.time, "steps": self.steps, "solves": self.solves}
        numbers |= {"end": settings.end, "grid_steps": settings.steps, "scheme": settings.scheme}
        numbers |= {"grading": settings.grading}
        arrays: list[dict[str, Any]] = [{} for _ in self._levels]
        for part, state in self._parts(numbers, arrays):
            part.save(state)
        if self.time < self._step_end:
            numbers["step_end"] = self._step_end
            arrays[0]["event"] = self.u.x.array[None, : self.space.owned]
        return numbers, arrays

    def restore(self, numbers: dict[str, Any], arrays: list[dict[str, Any]]) -> None:
        settings = self.settings
        saved = Settings(
            numbers["end"], numbers["grid_steps"], numbers["scheme"], numbers["grading"]
        )
        saved = extended(saved, settings.end)
        grids = [(s.scheme, s.steps, s.grading) for s in (saved, settings)]
        if grids[0] != grids[1] or len(arrays) != len(self._levels):
            raise InputError(
                "a run can be continued only with its own scheme, solver and time grid"
            )
        try:
            for part, state in self._parts(numbers, arrays):
                part.load(state)
        except KeyError as error:
            raise InputError(f"the saved state lacks {error}: it is of another equation") from None
        self.time, self.steps, self.solves = numbers["time"], numbers["steps"], numbers["solves"]
        self.times, self._old_time = array("d", [self.time]), self.time
        self._step_end = numbers.get("step_end", self.time)
        self.space.assign(self.u, arrays[0].get("event", [self.fine.value])[0])

    def recall_times(self, times: Array) -> None:
        """After `restore`: take the times of the earlier steps, unless some are missing."""
        if len(times) == self.steps + 1:
            self.times = array("d", times)

    def _parts(self, numbers: dict[str, Any], arrays: list[dict[str, Any]]) -> list[Any]:
        own = Snapshot(numbers, {})
        parts = [(self._control, own.part("control")), (self.diagnostics, own.part("checks"))]
        for name, level, vectors in zip(("fine", "coarse"), self._levels, arrays, strict=False):
            parts.append((level, Snapshot(own.part(name).numbers, vectors)))
        return parts

    def close(self) -> None:
        """Free the PETSc objects. `u` and the counts stay."""
        self._cleanup.close()
        PETSc.garbage_cleanup(self.comm)
        # DOLFINx objects in reference cycles hold MPI communicators, of which there are few.
        if next(_closed) % 8 == 0:
            gc.collect()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # Freeing is collective, and an unexpected error may have been raised on this rank alone.
        if kind is None or self.comm.size == 1 or issubclass(kind, _ON_ALL_RANKS):
            self.close()
