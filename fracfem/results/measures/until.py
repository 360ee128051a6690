"""A condition on quantities, as a number whose sign changes when the condition comes to hold."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from dolfinx import fem
from ufl import classes as C
from ufl.core.expr import Expr

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array


def margins_of(condition: object) -> list[Expr]:
    """For each comparison in a condition, the difference that is negative where it is true."""
    if isinstance(condition, C.LT | C.LE | C.GT | C.GE):
        left, right = condition.ufl_operands
        return [left - right if isinstance(condition, C.LT | C.LE) else right - left]
    if isinstance(condition, C.AndCondition | C.OrCondition | C.NotCondition):
        return [margin for part in condition.ufl_operands for margin in margins_of(part)]
    raise InputError(
        "it must compare with <, <=, > or >=, as in mean(u) < 0.5: an equality would be missed"
    )


class Until:
    """The `Event` of a condition. Call `holds` before each step.

    `margins(time, u)` evaluates the expressions that `margins_of` gives for the condition.
    """

    def __init__(self, condition: Expr, margins: Callable[[float, fem.Function], Array]) -> None:
        self._condition, self._margins = condition, margins
        self._time, self._start = np.nan, np.empty(0)

    def holds(self, time: float, u: fem.Function) -> bool:
        self._time, self._start = time, self._margins(time, u)
        return self._combined(self._start) <= 0

    def __call__(self, time: float, u: fem.Function) -> float:
        """Negative if the condition holds now, or has held since the start of the step.

        One like 0.49 < m < 0.5 can be false at both ends of a step. So it is also tried between
        the times at which its comparisons, taken as linear, turn.
        """
        start = self._start
        end = start if time == self._time else self._margins(time, u)
        turning = np.flatnonzero(np.isfinite(start - end) & (np.sign(start) * np.sign(end) < 0))
        turns = sorted((float(start[k] / (start[k] - end[k])), int(k)) for k in turning)
        for (share, k), (following, _) in pairwise([*turns, (1.0, 0)]):
            if self._combined(start + (share + following) / 2 * (end - start)) < 0:
                return -abs(float(end[k]))  # smooth through the event, which speeds the search
        return self._combined(end)

    def _combined(self, margins: Array) -> float:
        """One margin for the whole condition: the maximum for `and`, the minimum for `or`."""
        remaining = iter(margins.tolist())

        def value(part: Expr, sign: int) -> float:
            if isinstance(part, C.NotCondition):
                return value(part.ufl_operands[0], -sign)
            if isinstance(part, C.AndCondition | C.OrCondition):
                needs_all = isinstance(part, C.AndCondition) == (sign > 0)
                return (max if needs_all else min)(value(p, sign) for p in part.ufl_operands)
            # A quantity that has no value, as a time derivative at t = 0, meets no comparison.
            return float(np.nan_to_num(sign * next(remaining), nan=1.0, posinf=1.0, neginf=-1.0))

        return value(self._condition, 1)
