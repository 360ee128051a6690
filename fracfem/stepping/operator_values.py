"""The values of time operators on the solution, for what is measured from it."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from fracfem.base.parallel import Array
from fracfem.base.snapshot import Snapshot
from fracfem.model.weak_form import WeakForm
from fracfem.schemes.composition import Start
from fracfem.schemes.stage import Stage, Stepper, TimeOperator

type Sample = tuple[float, Array]  # a time, and a row of owned dofs for each operator


class Follower(Protocol):
    """Goes through each step with a level, after its operators, and is saved with it."""

    def begin(self, start: float, stop: float, fresh: bool) -> None: ...

    def record(self, index: int, u: Array) -> None:
        """Take the owned dofs of a solved stage."""

    def accept(self) -> None: ...

    def save(self, state: Snapshot) -> None: ...

    def load(self, state: Snapshot) -> None: ...


def values_at_start(operators: Sequence[TimeOperator], weak: WeakForm, start: Start) -> Array:
    """The operators at t = 0. The initial data fix those below a field's order; others are NaN."""
    orders = [max((op.highest_order for op in own), default=0) for own in weak.operators_by_field()]
    order = np.array(orders)[weak.space.field_of]
    rows = []
    for op in operators:
        is_known = (op.highest_order < order) & (op.start is None) | (op.highest_order < 0)
        rows.append(np.where(is_known | op.is_increment, op.first * start.rate, np.nan))
    return np.array(rows)


class OperatorValues:
    """Follows some operators from step to step, with no effect on the solution.

    `stepper` keeps the memory of those that the equation lacks. `places` numbers each operator
    among the equation's followed by the stepper's. `start` has their values at t = 0.
    """

    def __init__(self, places: Sequence[int], stepper: Stepper | None, start: Array) -> None:
        self._places, self._stepper = places, stepper
        self._samples: list[Sample] = [(0.0, start), (0.0, start)]
        self._trial: Sample | None = None
        self._accepted_time = self._trial_time = 0.0
        self._own: list[Array] = []

    def begin(self, start: float, stop: float, fresh: bool) -> None:
        self._trial, self._trial_time = None, stop
        if self._stepper is not None:
            self._stepper.begin(start, stop, fresh)

    def record(self, index: int, increment: Array) -> None:
        """Follow one solved stage."""
        if self._stepper is not None:
            self._own = self._stepper.stage(index).values(increment)
            self._stepper.record(index, increment)

    def end(self, stage: Stage, equations: Sequence[Array]) -> None:
        """Take a solved stage, and the values of the equation's operators in it."""
        time = sum(point.weight * point.time for point in stage.points)
        values = [*equations, *self._own]
        self._trial = time, np.array([values[place] for place in self._places])

    def accept(self) -> None:
        assert self._trial is not None
        self._samples, self._trial = [self._samples[1], self._trial], None
        self._accepted_time = self._trial_time
        if self._stepper is not None:
            self._stepper.accept()

    def at(self, time: float) -> Array:
        """The values within the last step, or in the one being tried.

        They are linear in time through the last two steps. That also carries the values of a
        centred scheme from the middle of its step to the end, to second order.
        """
        (before, earlier), (now, values) = self._samples
        if self._trial is not None and time > self._accepted_time:
            (before, earlier), (now, values) = (now, values), self._trial
        if time == before:
            return earlier
        if now in (time, before):
            return values
        slope = np.nan_to_num((values - earlier) / (now - before))
        return values + (time - now) * slope

    def save(self, state: Snapshot) -> None:
        state.numbers["times"] = [self._accepted_time, *(time for time, _ in self._samples)]
        state.arrays["earlier"], state.arrays["last"] = (values for _, values in self._samples)
        if self._stepper is not None:
            self._stepper.save(state.part("scheme"))

    def load(self, state: Snapshot) -> None:
        self._accepted_time, before, now = state.numbers["times"]
        self._samples = [(before, state.arrays["earlier"]), (now, state.arrays["last"])]
        if self._stepper is not None:
            self._stepper.load(state.part("scheme"))
