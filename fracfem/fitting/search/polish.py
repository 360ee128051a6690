"""The last steps of the search, from a point in the right valley to the minimum."""

from dataclasses import dataclass

import numpy as np

from fracfem.base.parallel import Array
from fracfem.fitting.search.misfit import NOISE, Misfit, StepTimes
from fracfem.fitting.search.steps import trust_region
from fracfem.fitting.statistics.uncertainty import resolved

LINEAR_RANGE = 1e-3  # of a parameter's scale: over it the model is linear to the solver's tolerance
_ROUNDS = 6  # the most renewals of the time grid
_PRECISION = 1e-6  # of the scales, on one time grid
# In standard errors: a fit has converged if no step gains more, or if its search has stalled (its
# sum of squares fell by less than this many variances) and no step gains a whole one.
_CONVERGED, _STALLED = 0.05, 1e-3
_NEAR_BOUND, _ON_BOUND = 1e-3, 1e-5  # of a parameter's scale
# A coarse grid gives the sensitivities if its error is below this share of the least of them,
_SENSITIVITY_ERROR = 0.02
_WELL_CONDITIONED = 3e-3  # and if that is this large, so that forward differences resolve it.
_CORRECTIONS, _LARGEST_CORRECTION = 3, 0.05  # of the scales; more needs a trust region
# A last step up to this long is taken by the linear model, if that then errs by less than this
# share of the noise. The second derivatives are taken as about the first.
_LONGEST_LINEAR_STEP, _LINEAR_ERROR = 0.01, 0.02


@dataclass(frozen=True)
class Minimum:
    """`residuals` and `jacobian` are as `Misfit` gives them, the latter on the time `grid`.

    The last solves were at `origin`, from which a short step of the linear model leads to `point`.
    """

    point: Array
    origin: Array
    residuals: Array
    jacobian: Array
    scales: Array
    grid: StepTimes
    on_bound: list[str | None]  # "lower" or "upper"
    converged: bool


def correct(misfit: Misfit, point: Array, grid: StepTimes) -> Minimum | None:
    """Gauss-Newton steps with accurate residuals, and sensitivities from the coarse `grid`.

    This mostly takes one accurate solve. None where it is not safe, which leaves it to `polish`.
    """
    for _ in range(_CORRECTIONS):
        if np.isnan(defect := misfit.defect(point, grid)):
            return None
        residuals, scales = misfit.solve(point)[0], misfit.scales(point, grid)
        jacobian = misfit.jacobian(point, grid, scales)
        step, _, _, singular = np.linalg.lstsq(jacobian, -residuals)
        length, origin, point = np.abs(step).max(), point, point + scales * step
        room = np.minimum(point - misfit.low, misfit.high - point) / scales
        if (
            singular.min() < _WELL_CONDITIONED * max(1, singular.max())
            or defect > _SENSITIVITY_ERROR * singular.min()
            or length > _LARGEST_CORRECTION
            or room.min() < _NEAR_BOUND
        ):
            return None
        residuals = residuals + jacobian @ step
        noise = np.linalg.norm(residuals) / np.sqrt(len(residuals))
        reach = min(np.sqrt(_LINEAR_ERROR * noise / singular.max()), _LONGEST_LINEAR_STEP)
        if length < max(reach, LINEAR_RANGE):
            on_bound: list[str | None] = [None] * len(point)
            return Minimum(point, origin, residuals, jacobian, scales, grid, on_bound, True)
    return None


def polish(misfit: Misfit, point: Array) -> Minimum:
    """Minimise on one accurate time grid, and renew it until that no longer moves the answer.

    The parameters move on a linear scale here, so they may change their sign.
    """
    grid = _grid(misfit, point)
    scales = misfit.scales(point, grid)
    for _ in range(_ROUNDS):
        before = misfit.replay(point, grid)
        point = _on_grid(misfit, point, grid, scales)
        after = misfit.replay(point, grid)
        grid = _grid(misfit, point)
        residuals, scales = misfit.replay(point, grid), misfit.scales(point, grid)
        jacobian = misfit.jacobian(point, grid, scales, central=True)
        on_bound = _bounds_reached(misfit, point, scales, jacobian, residuals)

        # What a further step could gain, in standard errors, beside what the grid alone changes.
        directions = resolved(jacobian[:, [side is None for side in on_bound]])[0]
        gain = np.linalg.norm(directions.T @ residuals)
        noise = np.linalg.norm(residuals) / np.sqrt(max(len(residuals) - len(point), 1))
        floor = 2 * np.linalg.norm(residuals - after) + 100 * NOISE
        stalled = before @ before - after @ after < _STALLED * noise**2
        converged = bool(gain <= (1 if stalled else _CONVERGED) * noise + floor)
        if converged or stalled:
            break
    return Minimum(point, point, residuals, jacobian, scales, grid, on_bound, converged)


def _on_grid(misfit: Misfit, start: Array, grid: StepTimes, scales: Array) -> Array:
    """The minimum on this time grid."""
    if not misfit.free:
        return start

    def to_point(x: Array) -> Array:
        return np.clip(start + scales * x, misfit.low, misfit.high)

    x = trust_region(
        lambda x: misfit.replay(to_point(x), grid),
        lambda x: misfit.jacobian(to_point(x), grid, scales),
        (misfit.low - start) / scales,
        (misfit.high - start) / scales,
        _PRECISION,
    )
    # SciPy stays strictly inside the bounds: finish the way, if the fit is no worse there.
    point = to_point(x)
    for index, bound in [*enumerate(misfit.low), *enumerate(misfit.high)]:
        if abs(point[index] - bound) < _NEAR_BOUND * scales[index]:
            moved = np.where(np.arange(len(point)) == index, bound, point)
            here, there = (np.linalg.norm(misfit.replay(at, grid)) for at in (point, moved))
            if there <= here + NOISE:
                point = moved
    return point


def _bounds_reached(
    misfit: Misfit, point: Array, scales: Array, jacobian: Array, residuals: Array
) -> list[str | None]:
    """The bound that each parameter is on, or presses on: the bound itself may be unsolvable."""
    slope, near = jacobian.T @ residuals, _ON_BOUND * np.minimum(scales, misfit.high - misfit.low)
    low = (point == misfit.low) | ((point - misfit.low < near) & (slope > 0))
    high = (point == misfit.high) | ((misfit.high - point < near) & (slope < 0))
    return ["lower" if lo else "upper" if hi else None for lo, hi in zip(low, high, strict=True)]


def _grid(misfit: Misfit, point: Array) -> StepTimes:
    """The time grid of an accurate solve at this point. Raises if that fails."""
    residuals, grid = misfit.solve(point)
    if np.isnan(residuals).any() or np.isnan(misfit.replay(point, grid)).any():
        raise misfit.failure_at(point)
    return grid
