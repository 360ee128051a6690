"""Profile-likelihood intervals, which hold where the model is far from linear in a parameter.

A value is within the interval if, with the other parameters fitted again, the sum of squares
rises by less than it does at the end of the linearised interval in a linear model.
"""

from dataclasses import replace

import numpy as np

from fracfem.base.errors import FracfemError
from fracfem.base.parallel import Array
from fracfem.fitting.search.descent import refit
from fracfem.fitting.search.misfit import Misfit
from fracfem.fitting.search.polish import LINEAR_RANGE, Minimum
from fracfem.fitting.statistics.uncertainty import Uncertainty

_MOST_TRIALS = 14  # for each end; they reach some 10⁴ times the linearised margin
_PRECISION = 0.01  # of an end, relative to its distance from the estimate
_GROWTH = 4  # the most that the distance grows by in a trial


class Profile:
    """The profile of one parameter. `better` is a value at which it found a better fit, if any."""

    def __init__(self, misfit: Misfit, best: Minimum, spread: Uncertainty, index: int) -> None:
        self._misfit, self._best, self._spread, self._index = misfit, best, spread, index
        self._value, self._free = float(best.point[index]), misfit.free[index]
        self._allowed_rise = (spread.quantile * spread.noise * spread.widening[index]) ** 2
        self.better: float | None = None

    def interval(self) -> list[float]:
        """An end is the parameter's bound, or infinite, if the data allow every value up to it."""
        return [self._end(-1, self._free.low), self._end(1, self._free.high)]

    def _end(self, side: int, bound: float) -> float:
        scale, room = self._best.scales[self._index], abs(bound - self._value)
        margin = self._spread.quantile * self._spread.errors[self._index]
        if margin < LINEAR_RANGE * scale or not room:
            return float(self._value + side * min(margin, room))
        inside, outside = (0.0, 0.0), (np.inf, np.inf)  # a distance, and the height there
        start, distance = self._best.point, min(margin, scale / 2, room)
        for _ in range(_MOST_TRIALS):
            height, point = self._height(self._value + side * distance, start)
            if abs(height - 1) < _PRECISION:
                return float(self._value + side * distance)
            if height > 1:
                outside = distance, height
            elif distance == room:
                return bound
            else:
                inside, start = (distance, height), point
            distance = min(self._next(inside, outside, side), room)
            if outside[0] - inside[0] < _PRECISION * inside[0]:
                break
        return float(self._value + side * distance) if np.isfinite(outside[0]) else bound

    def _next(self, inside: tuple[float, float], outside: tuple[float, float], side: int) -> float:
        """The next distance to try: extrapolated until the end is bracketed, then interpolated."""
        (near, low), (far, high) = inside, outside
        if np.isfinite(far):
            share = (1 - low) / (high - low) if np.isfinite(high) else 0.5
            return near + (far - near) * float(np.clip(share, 0.1, 0.95))
        distance = near / max(low, 1 / _GROWTH)
        # A rate acts by its logarithm, so 0 is neared by decades before the sign is changed.
        left = abs(self._value) - near
        if side * self._value < 0 and left > 1e-3 * abs(self._value) and not self._free.is_order:
            return min(distance, near + 0.9 * left)
        return distance

    def _height(self, value: float, start: Array) -> tuple[float, Array]:
        """The root of the rise over the allowed rise, and the point. Infinite where solves fail."""
        others = [replace(p, start=float(s)) for p, s in zip(self._misfit.free, start, strict=True)]
        del others[self._index]
        try:
            found = refit(self._misfit.restricted(others, {self._free.name: value}))
        except FracfemError:
            return np.inf, start
        rise = found.residuals @ found.residuals - self._best.residuals @ self._best.residuals
        if rise < -0.25 * self._allowed_rise:  # by more than a standard error's worth
            self.better = value
        height = float(np.sqrt(max(rise, 0) / self._allowed_rise))
        return height, np.insert(found.point, self._index, value)
