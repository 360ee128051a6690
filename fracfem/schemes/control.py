"""Step control: which step to try, and whether to keep it."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from fracfem.parallel import Array
from fracfem.schemes.grids import Grid
from fracfem.schemes.landmarks import CLOSE, Landmarks
from fracfem.state import State

_SHORTEST = 1e-13  # relative to the time


class Step(NamedTuple):
    """A step that ends at `time`, with its data taken at `last`. See `Stepper` for `fresh`."""

    time: float
    last: float
    fresh: bool = False


class Control(Protocol):
    def propose(self, time: float) -> Step: ...

    def judge(self, time: float, step: Step, errors: Array, sizes: Array) -> bool:
        """Whether to accept the step, given the error and the solution's size by field."""

    def shrink(self, time: float, step: Step) -> bool:
        """After a failed solve: whether a shorter step can be tried."""

    def save(self, state: State) -> None: ...

    def load(self, state: State) -> None: ...


class GivenSteps:
    """The steps of a grid. With `landmarks` it lands on those too, and divides a failed step."""

    def __init__(self, grid: Grid, landmarks: Landmarks | None) -> None:
        self._grid, self._landmarks = grid, landmarks
        self._n, self._fresh, self._longest = 0, True, math.inf

    def propose(self, time: float) -> Step:
        target = self._grid(self._n + 1)
        if self._landmarks is None:
            return Step(target, target)
        mark = self._landmarks.after(time)
        stop, last = mark[:2] if mark.time <= target * (1 + CLOSE) else (target, target)
        if time + 1.5 * self._longest < stop:
            stop = last = time + self._longest
        return Step(stop, last, self._fresh)

    def judge(self, time: float, step: Step, errors: Array, sizes: Array) -> bool:
        if self._landmarks is None:
            self._n += 1
            return True
        self._n += step.time >= self._grid(self._n + 1) * (1 - CLOSE)
        mark = self._landmarks.after(time)
        self._fresh = mark.is_switch and step.time == mark.time
        self._longest *= 2
        return True

    def shrink(self, time: float, step: Step) -> bool:
        self._longest = (step.time - time) / 4
        return self._landmarks is not None and self._longest > _shortest(time, self._grid.end)

    def save(self, state: State) -> None:
        longest = self._longest if self._longest < self._grid.end else None
        state.numbers.update(n=int(self._n), fresh=bool(self._fresh), longest=longest)

    def load(self, state: State) -> None:
        self._n, self._fresh = state.numbers["n"], state.numbers["fresh"]
        self._longest = state.numbers["longest"] or math.inf


class AdaptiveSteps:
    """Keeps each step's effect on the next landmark below the tolerance.

    In an equation of order a, an error made at the age t since the start or the last switch has
    shrunk by (t/T)^(1 - a) at the age T. So the singular first steps need far less accuracy
    for a < 1, and more for a > 1. `first_order` stands for a until the first switch.
    """

    _SAVED = (
        "step",
        "since_switch",
        "origin",
        "last_error",
        "last_step",
        "peak",
        "ahead",
        "horizon",
    )

    def __init__(
        self, end: float, tolerance: float, landmarks: Landmarks, order: float, first_order: float
    ) -> None:
        self._end, self._tolerance, self._landmarks = end, tolerance, landmarks
        self._order, self._first_order = order, first_order
        self.step, self.since_switch, self.origin = end / 10, 0, 0.0
        self.last_error = self.last_step = self.horizon = 0.0
        self.peak: list[float] = [0.0]
        self.ahead: list[float] = [0.0]
        self._rejected: tuple[float, float] | None = None

    def propose(self, time: float) -> Step:
        mark, length = self._landmarks.after(time), min(self.step, self._end / 10)
        # The slope at the end of a step over a jump is no good start, so two steps are fresh.
        fresh = self.since_switch < 2
        if time + 1.1 * length >= mark.time:
            return Step(mark.time, mark.last, fresh)
        stop = time + min(length, (mark.time - time) / 2)
        return Step(stop, stop, fresh)

    def judge(self, time: float, step: Step, errors: Array, sizes: Array) -> bool:
        length, relative = step.time - time, self._relative(time, errors, sizes)
        error = max(relative * self._weight(time, step) / self._tolerance, 1e-10)
        if error > 1 and not self._is_jump(time, length, error):
            # A rough look ahead tells how large a solution that starts from zero will be.
            if step.time > self.horizon and (errors <= 0.3 * sizes).all():
                self.ahead, self.horizon = sizes.tolist(), step.time
            first = not self.since_switch
            self.step = length * max(
                0.5 / error if first else 0.85 / error**0.25, 0.1 ** (1 + 2 * first)
            )
            self.step = max(self.step, 100 * first * _shortest(time, self._end))
            self._rejected = length, error
            return False
        growth = 0.9 / error**0.25
        if self.since_switch > 1 and not self._rejected and length >= 0.9 * self.step:
            # Where the steps must keep growing or shrinking, carry the trend on (Gustafsson).
            growth *= (
                np.clip(length / self.last_step * (self.last_error / error) ** 0.25, 0.5, 2) ** 0.7
            )
        growth = min(max(growth, 0.2), 1 if self._rejected and self.since_switch else 5)
        self.step = max(length * growth, self.step if growth >= 5 else 0)
        self.last_step, self.last_error, self._rejected = length, error, None
        self.peak = np.maximum(self.peak, sizes).tolist()
        self.since_switch += 1
        mark = self._landmarks.after(time)
        if mark.is_switch and step.time == mark.time:
            self.step, self.since_switch, self.origin = self._end, 0, step.time
        return True

    def shrink(self, time: float, step: Step) -> bool:
        self.step, self._rejected = (step.time - time) / 4, (step.time - time, math.inf)
        return not self.is_stuck(time)

    def is_stuck(self, time: float) -> bool:
        return self.step < _shortest(time, self._end)

    def _relative(self, time: float, errors: Array, sizes: Array) -> float:
        scale = np.maximum(sizes, 1e-2 * np.array(self.peak))
        if time < self.horizon:
            scale = np.maximum(scale, self.ahead)
        # A field that is only the rounding error of the others must not set the step.
        scale = np.maximum(scale, 1e-14 / self._tolerance * scale.max() + 1e-300)
        return float(np.max(np.maximum(errors - 2e-15 * sizes, 0) / scale))

    def _weight(self, time: float, step: Step) -> float:
        order = self._order if self.origin else self._first_order
        wanted = self._end if order > 1 else self._landmarks.after(time).time
        return ((step.time - self.origin) / (wanted - self.origin)) ** (1 - order)

    def _is_jump(self, time: float, length: float, error: float) -> bool:
        """Whether a first step is very short, and making it shorter has stopped helping."""
        if self.since_switch or self._rejected is None:
            return False
        if length <= 101 * _shortest(time, self._end):
            return True
        longer, before = self._rejected
        short = length <= 1e-2 * self._tolerance * (self._landmarks.after(time).time - time)
        return short and error > before * (length / longer) ** 0.02

    def save(self, state: State) -> None:
        state.numbers.update({name: np.array(getattr(self, name)).tolist() for name in self._SAVED})

    def load(self, state: State) -> None:
        for name in self._SAVED:
            setattr(self, name, state.numbers[name])


def _shortest(time: float, end: float) -> float:
    return max(_SHORTEST * time, 1e-60 * end)
