"""Runs the schemes that solve once a step on a given grid."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array
from fracfem.base.snapshot import Snapshot
from fracfem.memory.fitted import FittedSteps
from fracfem.memory.history import History, rows_needed
from fracfem.memory.weights import L1, Rule
from fracfem.schemes.composition import (
    Composition,
    Start,
    Value,
    fitted_modes,
    kernels_of,
    load_series,
    save_series,
)
from fracfem.schemes.extrapolation import Extrapolation
from fracfem.schemes.grids import TimeGrid
from fracfem.schemes.settings import Settings
from fracfem.schemes.stage import Norms, Report, Stage, TimeOperator, TimePoint

_FAST_ROW_COST = 1.25  # the work of a mode over that of a stored increment, since it is updated too
_ON_LEVEL = 1e-13  # the relative distance within which a jump lies on a time level


def one_step_difference(n: int) -> tuple[float, float]:
    return 1.0, 0.0


@dataclass(frozen=True)
class Multistep:
    """A multistep scheme. `difference(n)` gives (a, b) in u' ≈ (a·d_n + b·d_(n-1)) / τ_n.

    A `centred` scheme takes the equation halfway through the step, and the others at its end.
    """

    name: str
    rule: type[Rule]
    difference: Callable[[int], tuple[float, float]] = one_step_difference
    centred: bool = False
    highest_order: float = 2.0


@dataclass
class _CurrentStep:
    """The step from level n, shared by the stepper and its difference quotients."""

    n: int = 0
    start: float = 0.0
    stop: float = 0.0


class _Difference:
    """The scheme's difference quotient of one series."""

    def __init__(self, scheme: Multistep, current: _CurrentStep) -> None:
        self._difference, self._current = scheme.difference, current
        self._change: Value = 0.0
        self._last: Value = 0.0

    def term(self) -> tuple[float, Value]:
        new, old = self._difference(self._current.n + 1)
        step = self._current.stop - self._current.start
        return new / step, old / step * self._last if old else 0.0

    def record(self, change: Value) -> None:
        self._change = change

    def accept(self) -> None:
        self._last = self._change

    def save(self, state: Snapshot) -> None:
        save_series(state, "change", self._last)

    def load(self, state: Snapshot) -> None:
        self._last = load_series(state, "change")


type _Part = History | FittedSteps | _Difference | Composition


class MultistepStepper:
    """The `Stepper` of a `Multistep` scheme.

    `jumps` has, in rising order, the last instants before u may jump. A step that holds one is
    not centred, since that would ring, and a step that ends on one takes the data before it.
    """

    stages = 1

    def __init__(
        self,
        scheme: Multistep,
        settings: Settings,
        operators: Sequence[TimeOperator],
        start: Start,
        norms: Norms,
        jumps: Sequence[float] = (),
    ) -> None:
        for op in operators:
            if op.highest_order > scheme.highest_order:
                raise InputError(
                    f"the scheme {scheme.name} takes orders up to {scheme.highest_order:g}, and "
                    f"the equation has {op.name}: use the scheme l1-cn or auto"
                )
        assert settings.steps is not None
        self._scheme, self._trapezoid = scheme, settings.centering == "trapezoid"
        self._steps, self._start = settings.steps, start
        grid = TimeGrid(settings.end, settings.steps, settings.grading)
        self._rule = scheme.rule(grid, uniform=settings.grading == 1)
        self._kernels, self._above = kernels_of(operators)
        cheaper = self.rows(fast=True) * _FAST_ROW_COST < self.rows(fast=False)
        self.fast = settings.memory == "fast" or (settings.memory == "auto" and cheaper)
        self._current = current = _CurrentStep()
        self._slope = _Difference(scheme, current)
        self._composition = Composition(
            operators, start, lambda _: _Difference(scheme, current), scheme.centred
        )
        self.starts_implicitly = False
        self._guess = Extrapolation(len(start.value), norms)
        self._increment = np.zeros(len(start.value))
        self._histories: list[History] = []
        self._jumps, size = jumps, len(start.value)
        self._fitted = [
            FittedSteps(modes, size, quadratic=scheme.rule is not L1 and settings.grading == 1)
            for modes in fitted_modes(operators, settings, size)
        ]

    def rows(self, fast: bool) -> int:
        """How many dof vectors the fast or the exact memory needs."""
        return rows_needed(self._rule, self._kernels, self._steps, fast)

    def allocate(self) -> None:
        """Make the history of u, and that of t where u'(0)·t must be taken off."""
        series = [(self._kernels, len(self._increment))]
        if self._start.moving and self._above:
            series.append((self._above, 1))
        self._histories = [History(self._rule, *one, self._steps, self.fast) for one in series]

    def begin(self, start: float, stop: float, fresh: bool) -> None:
        self._current.start, self._current.stop = start, stop

    def stage(self, index: int) -> Stage:
        start, stop = self._current.start, self._current.stop
        jump = self._jump_within(start * (1 - _ON_LEVEL), stop * (1 - _ON_LEVEL))
        after_jump = None if jump is None else (stop - jump) / (stop - start)
        last = min(stop, self._jump_within(stop * (1 - _ON_LEVEL), stop) or stop)
        is_first = not self._current.n
        points: tuple[TimePoint, ...] = (TimePoint(1.0, last, 1.0),)
        centred = self._scheme.centred and jump is None
        centred &= not (is_first and self.starts_implicitly)
        if centred and self._trapezoid:
            points = TimePoint(0.5, start, 0.0), TimePoint(0.5, last, 1.0)
        elif centred:
            points = (TimePoint(1.0, (start + stop) / 2, 0.5),)
        own, *ramp = (history.next_terms() for history in self._histories)
        own += [fitted.term(stop - start, is_first, after_jump) for fitted in self._fitted]
        of_time = [float(w * (stop - start) + np.sum(h)) for terms in ramp for w, h in terms]
        at = TimePoint(1.0, stop, 0.5 if centred else 1.0)
        terms = self._composition.terms(start, at, self._slope.term(), own, of_time)
        return Stage(last, points, terms, self._guess.next())

    def _jump_within(self, start: float, stop: float) -> float | None:
        """The first jump from `start` on and before `stop`."""
        index = bisect_left(self._jumps, start)
        return next((time for time in self._jumps[index : index + 1] if time < stop), None)

    def record(self, index: int, increment: Array) -> None:
        self._increment = increment
        self._slope.record(increment)
        self._composition.record(increment)

    def accept(self) -> None:
        step = np.array([self._current.stop - self._current.start])
        for history, increment in zip(self._histories, (self._increment, step), strict=False):
            history.append(increment)
        for fitted in self._fitted:
            fitted.append(self._increment)
        self._slope.accept()
        self._composition.accept()
        self._guess.append(self._increment)
        self._current.n += 1

    def report(self) -> Report:
        errors = [self._histories[0].error, *(f.modes.series.error for f in self._fitted)]
        is_fast = self.fast or (self._fitted and not self._kernels)
        return {"memory": "fast" if is_fast else "exact", "memory_error": max(errors)}

    def save(self, state: Snapshot) -> None:
        state.numbers.update(n=self._current.n, fast=bool(self.fast))
        for part, own in self._parts(state):
            part.save(own)

    def load(self, state: Snapshot) -> None:
        self._current.n, self.fast = state.numbers["n"], state.numbers["fast"]
        self.allocate()
        for part, own in self._parts(state):
            part.load(own)

    def _parts(self, state: Snapshot) -> list[tuple[_Part, Snapshot]]:
        series = state.part("history"), state.part("clock").as_numbers()
        return [
            (self._slope, state.part("slope")),
            (self._composition, state.part("operators")),
            *zip(self._histories, series, strict=False),
            *((fitted, state.part(f"fitted{k}")) for k, fitted in enumerate(self._fitted)),
        ]
