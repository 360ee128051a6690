"""The weighted residuals as a function of the free parameters, and their sensitivities.

Adaptive steps make a solution jump by about the tolerance when a parameter moves. Differences are
therefore taken between solves on one time grid: one that a point nearby chose for itself.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fracfem.base.errors import FracfemError, SolveError
from fracfem.base.parallel import Array

NOISE = 1e-9  # of a solve on a given grid, relative to the solution
# In units of a parameter's scale. They balance NOISE against the error of the difference formula.
FORWARD_STEP, CENTRAL_STEP = 3e-5, 3e-4
# The logarithm of model/data is continued below this ratio, so that a trial may pass through 0.
LEAST_RATIO = 1e-3
_LARGEST_RESIDUAL = 1e100  # its square must not overflow
# In the search for a scale: the factor of a trial, their number, and the effect on the residuals
# that is aimed at, within that factor.
_SCALE_FACTOR, _SCALE_TRIALS, _LEAST_EFFECT = 100, 12, 1e-2

type StepTimes = tuple[tuple[float, ...], ...]  # the time grid of each experiment
# (parameters, a grid to replay or None, whether a loose tolerance will do) -> values, their grid
type Predictor = Callable[[Mapping[str, float], StepTimes | None, bool], tuple[Array, StepTimes]]


def listed(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in values.items())


@dataclass(frozen=True)
class FreeParameter:
    name: str
    start: float
    low: float = -np.inf
    high: float = np.inf
    is_order: bool = False


class Misfit:
    """The residuals, weighted so that the data have length 1. NaN where a solve fails.

    By `kind`, a residual is model - data, that over |data|, or log(model/data). With `sigma`,
    each is divided by its own standard deviation.
    """

    def __init__(
        self,
        predict: Predictor,
        values: Array,
        sigma: Array | None,
        free: Sequence[FreeParameter],
        kind: str = "absolute",
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        self.free, self.kind, self.has_sigma = free, kind, sigma is not None
        self.start = np.array([p.start for p in free])
        self.low, self.high = np.array([p.low for p in free]), np.array([p.high for p in free])
        self._units = np.ones_like(values) if kind == "absolute" else np.abs(values)
        weights = 1 / (self._units if sigma is None else sigma)
        self.size = float(np.linalg.norm(values * weights)) or 1.0
        self._failure: FracfemError | None = None  # the latest
        self._predict, self._sigma, self.fixed = predict, sigma, dict(fixed or {})
        self.values, self._weights = values, weights / self.size
        self.fixed_grid: StepTimes | None = None  # if set, loose solves take it
        self.signal = values * self._weights
        self._known: dict[tuple[bytes, StepTimes | None, bool], tuple[Array, StepTimes]] = {}

    def restricted(self, free: Sequence[FreeParameter], fixed: Mapping[str, float]) -> "Misfit":
        """The misfit of the same data, as a function of other parameters."""
        other = Misfit(self._predict, self.values, self._sigma, free, self.kind, fixed)
        other.fixed_grid = self.fixed_grid
        return other

    def parameters(self, point: Array) -> dict[str, float]:
        return self.fixed | {p.name: float(v) for p, v in zip(self.free, point, strict=True)}

    def weigh(self, predicted: Array) -> Array:
        """The residuals of these values of the model."""
        if self.kind != "log":
            return (predicted - self.values) * self._weights
        ratio = predicted / self.values / LEAST_RATIO
        mirrored = np.sign(ratio - 1) * np.log1p(np.abs(ratio - 1))  # the logarithm, above 1
        return self.signal * (mirrored + np.log(LEAST_RATIO))

    def predicted(self, residuals: Array) -> Array:
        """The inverse of `weigh`."""
        if self.kind != "log":
            return self.values + residuals / self._weights
        mirrored = residuals / self.signal - np.log(LEAST_RATIO)
        return self.values * LEAST_RATIO * (1 + np.sign(mirrored) * np.expm1(np.abs(mirrored)))

    def unweighted(self, residuals: Array) -> Array:
        """The residuals as `kind` defines them, without sigma."""
        return residuals / self._weights / self._units

    def solve(self, point: Array, loose: bool = False) -> tuple[Array, StepTimes]:
        """The residuals with freely chosen steps, and those steps."""
        if loose and self.fixed_grid:
            return self.replay(point, self.fixed_grid), self.fixed_grid
        return self._evaluate(point, None, loose)

    def replay(self, point: Array, grid: StepTimes) -> Array:
        """The residuals on a given time grid."""
        return self._evaluate(point, grid, False)[0]

    def defect(self, point: Array, grid: StepTimes) -> float:
        """The error of a solve on this grid, relative to the data."""
        return float(np.linalg.norm(self.solve(point)[0] - self.replay(point, grid)))

    def failure_at(self, point: Array) -> FracfemError:
        """The error to raise if the search cannot do without this point."""
        assert self._failure
        return type(self._failure)(f"at {listed(self.parameters(point))}: {self._failure}")

    def _evaluate(
        self, point: Array, grid: StepTimes | None, loose: bool
    ) -> tuple[Array, StepTimes]:
        key = point.tobytes(), grid, loose
        if key not in self._known:
            try:
                predicted, taken = self._predict(self.parameters(point), grid, loose)
                if not (np.abs(self.weigh(predicted)) < _LARGEST_RESIDUAL).all():
                    raise SolveError("the solution is not finite, or vastly larger than the data")
            except FracfemError as error:
                # A copy, since the frames of the original would keep the solver alive.
                self._failure = type(error)(*error.args)
                predicted, taken = np.full_like(self.values, np.nan), ()
            self._known[key] = self.weigh(predicted), taken
        return self._known[key]

    def jacobian(
        self, point: Array, grid: StepTimes, scales: Array, central: bool = False
    ) -> Array:
        """The change of the residuals per scale of each parameter."""
        share = CENTRAL_STEP if central else FORWARD_STEP
        steps = np.minimum(share * scales, self._longest_steps())
        slopes = [self._slope(point, grid, i, step, central) for i, step in enumerate(steps)]
        return np.reshape(slopes, (len(point), len(self.values))).T * scales

    def scales(self, point: Array, grid: StepTimes) -> Array:
        """For each parameter, a change that matters. Mostly that is its own size."""
        return np.array([self._scale(point, grid, index) for index in range(len(point))])

    def _longest_steps(self) -> Array:
        """Of a difference, such that two of them fit on one side within the bounds."""
        return (self.high - self.low) / 4

    def _change(self, point: Array, grid: StepTimes, index: int, step: float) -> Array:
        moved = point.copy()
        moved[index] += step
        if not self.low[index] <= moved[index] <= self.high[index]:
            return np.full_like(self.values, np.nan)
        return self.replay(moved, grid) - self.replay(point, grid)

    def _slope(
        self, point: Array, grid: StepTimes, index: int, step: float, central: bool
    ) -> Array:
        for side in (step, -step):  # a bound or a failure may block one side
            ahead = self._change(point, grid, index, side)
            if np.isnan(ahead).any():
                continue
            if central:
                if not np.isnan(behind := self._change(point, grid, index, -side)).any():
                    return (ahead - behind) / (2 * side)
                if not np.isnan(further := self._change(point, grid, index, 2 * side)).any():
                    return (4 * ahead - further) / (2 * side)
            return ahead / side
        raise SolveError(
            f"the fit cannot vary {self.free[index].name} about {point[index]:.6g}: {self._failure}"
        )

    def _scale(self, point: Array, grid: StepTimes, index: int) -> float:
        if self.free[index].is_order:
            return 1.0

        def response(scale: float) -> float:
            step = min(FORWARD_STEP * scale, self._longest_steps()[index])
            if point[index] + step > self.high[index]:
                step = -step
            return float(np.linalg.norm(self._change(point, grid, index, step))) / FORWARD_STEP

        # At or near zero a parameter's size says nothing: find the change that shows in the data.
        own = scale = abs(point[index]) or 1.0
        effect = response(scale)
        for _ in range(_SCALE_TRIALS if point[index] == 0 else 0):
            if effect < _SCALE_FACTOR:
                break
            scale /= _SCALE_FACTOR
            own, effect = scale, response(scale)
        for _ in range(_SCALE_TRIALS):
            if effect > _LEAST_EFFECT:
                return scale
            larger = response(_SCALE_FACTOR * scale)
            is_linear = larger > _SCALE_FACTOR / 2 * effect
            if not (is_linear or effect < 10 * NOISE / FORWARD_STEP) or np.isnan(larger):
                break  # the response saturates, so the parameter is large rather than small
            scale, effect = _SCALE_FACTOR * scale, larger
        return own
