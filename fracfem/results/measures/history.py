"""A time operator of a formula of measures, such as the integral over time of an inflow."""

from collections.abc import Callable, Sequence

import numpy as np

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array
from fracfem.base.snapshot import Snapshot
from fracfem.schemes import MULTISTEP
from fracfem.schemes.auto import RungeKuttaStepper
from fracfem.schemes.composition import Start
from fracfem.schemes.multistep import MultistepStepper
from fracfem.schemes.settings import Settings
from fracfem.schemes.stage import Stepper, TimeOperator
from fracfem.stepping.operator_values import OperatorValues


class MeasureHistory:
    """A `Follower` that applies the run's scheme to one number, taken at every stage.

    `take(time, u)` gives that number for the owned dofs of u, which start as `initial`.
    `jumps` are the times at which u may jump.
    """

    def __init__(
        self,
        operator: TimeOperator,
        take: Callable[[float, Array], float],
        initial: Array,
        settings: Settings,
        jumps: Sequence[float],
    ) -> None:
        if operator.highest_order > 1:
            raise InputError(
                "an order above 1 needs a rate at t = 0, so it can act only on an integral, mean "
                "or point value of something linear in the unknowns"
            )
        is_integral = operator.highest_order < 0
        self._take, self._last = take, np.array([take(0.0, initial)])
        if is_integral and not np.isfinite(self._last[0]):  # one instant adds nothing to it
            self._last[0] = 0
        self._pending = self._last
        start = Start(self._last.copy(), np.zeros(1), False)
        self._stepper = _stepper(operator, start, settings, jumps)
        self.values = OperatorValues([0], None, np.full((1, 1), 0 if is_integral else np.nan))

    def begin(self, start: float, stop: float, fresh: bool) -> None:
        self._stepper.begin(start, stop, fresh)
        self.values.begin(start, stop, fresh)

    def record(self, index: int, u: Array) -> None:
        stage = self._stepper.stage(index)
        self._pending = np.array([self._take(stage.time, u)])
        self.values.end(stage, stage.values(self._pending - self._last))
        self._stepper.record(index, self._pending - self._last)

    def accept(self) -> None:
        self._stepper.accept()
        self.values.accept()
        self._last = self._pending

    def save(self, state: Snapshot) -> None:
        numbers = state.as_numbers()
        numbers.arrays["last"] = self._last
        self._stepper.save(numbers.part("scheme"))
        self.values.save(numbers.part("values"))

    def load(self, state: Snapshot) -> None:
        numbers = state.as_numbers()
        self._last = numbers.arrays["last"][0]
        self._stepper.load(numbers.part("scheme"))
        self.values.load(numbers.part("values"))


def _stepper(
    operator: TimeOperator, start: Start, settings: Settings, jumps: Sequence[float]
) -> Stepper:
    if settings.scheme == "auto":
        return RungeKuttaStepper(settings, [operator], start)
    stepper = MultistepStepper(
        MULTISTEP[settings.scheme],
        settings,
        [operator],
        start,
        lambda rows: np.abs(rows)[:, 0],
        jumps,
    )
    stepper.allocate()
    return stepper
