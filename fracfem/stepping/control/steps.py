"""What a step controller does, and the one that follows a given grid."""

import math
from typing import NamedTuple, Protocol

from fracfem.base.snapshot import Snapshot
from fracfem.schemes.grids import TimeGrid
from fracfem.stepping.control.stop_times import CLOSE, StopTimes

_SHORTEST_AT_START = 1e-60  # of the run
AFTER_FAILURE = 0.25  # the factor on a step whose solve has failed


class Step(NamedTuple):
    """A step that ends at `time`, with its data taken at `last`. See `Stepper` for `fresh`."""

    time: float
    last: float
    fresh: bool = False


class Controller(Protocol):
    def propose(self, time: float) -> Step:
        """The step to try from this time."""

    def judge(self, time: float, step: Step) -> bool:
        """Whether the step that was just solved is accurate enough."""

    def accept(self, time: float, step: Step) -> None: ...

    def shrink(self, time: float, step: Step) -> bool:
        """After a failed solve: whether a shorter step can be tried."""

    def restart(self, time: float) -> None:
        """Called when the user has changed the data at this time."""

    def save(self, state: Snapshot) -> None: ...

    def load(self, state: Snapshot) -> None: ...


class GivenSteps:
    """The steps of a grid. With `stops` it lands on those too, and divides a step that fails."""

    def __init__(self, grid: TimeGrid, stops: StopTimes | None) -> None:
        self._grid, self._stops = grid, stops
        self._n, self._fresh, self._longest = 0, True, math.inf

    def propose(self, time: float) -> Step:
        target = self._grid(self._n + 1)
        if self._stops is None:
            return Step(target, target)
        stop, last, _ = self._stops.after(time)
        if stop > target * (1 + CLOSE):
            stop = last = target
        if time + 1.5 * self._longest < stop:
            stop = last = time + self._longest
        return Step(stop, last, self._fresh or self._stops.switch_at(time))

    def judge(self, time: float, step: Step) -> bool:
        return True

    def accept(self, time: float, step: Step) -> None:
        self._n += step.time >= self._grid(self._n + 1) * (1 - CLOSE)
        self._fresh = False
        self._longest *= 2

    def shrink(self, time: float, step: Step) -> bool:
        self._longest = AFTER_FAILURE * (step.time - time)
        return self._stops is not None and self._longest > shortest_step(time, self._grid.end)

    def restart(self, time: float) -> None:
        self._fresh = True

    def save(self, state: Snapshot) -> None:
        longest = self._longest if self._longest < self._grid.end else None
        state.numbers.update(n=int(self._n), fresh=bool(self._fresh), longest=longest)

    def load(self, state: Snapshot) -> None:
        self._n, self._fresh = state.numbers["n"], state.numbers["fresh"]
        self._longest = state.numbers["longest"] or math.inf


def shortest_step(time: float, end: float) -> float:
    """The shortest step that floating point can still tell from none."""
    return max(CLOSE * time, _SHORTEST_AT_START * end)
