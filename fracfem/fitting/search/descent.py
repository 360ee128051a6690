"""The least-squares search with cheap solves: first the right decade, and then the right valley."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from fracfem.base.errors import FracfemError
from fracfem.base.parallel import Array
from fracfem.fitting.search.misfit import Misfit, StepTimes
from fracfem.fitting.search.polish import Minimum, correct, polish
from fracfem.fitting.search.steps import secant_steps

_DECADES = 16  # the most that the scan moves a parameter in one walk
_PLATEAU, _GAIN = 1.01, 0.9  # a walk goes on below this ratio of the costs, and counts below this
_LEAST_CHANGE = 1e-3  # of the cost: less may be the error of a loose solve
_SUB_DIFFUSIVE_START = 0.75
_SAME_GRID = 0.3  # of the scales: within this distance a loose time grid still serves
_LAST_STEP = 0.005  # of the scales: a Gauss-Newton step this short is left to `correct`
_COARSE_ERROR = 3e-3  # relative to the data: a time grid within this shows the same valleys

type Valley = tuple[Array, StepTimes]  # a point near the minimum, and a coarse grid that suits it


def minimise(misfit: Misfit) -> Minimum:
    """The best fit from the parameters' starting values. Raises if these cannot be solved."""
    return _search(misfit, _explore)


def refit(misfit: Misfit) -> Minimum:
    """The best fit from starting values that are known to lie in the right valley."""
    return _search(misfit, lambda misfit: _descend(misfit, misfit.start))


def try_fixed_grid(misfit: Misfit, grid: StepTimes) -> None:
    """Have all loose solves take this grid, if at the start it is shorter and accurate enough."""
    residuals, own = misfit.solve(misfit.start, loose=True)
    if sum(map(len, grid)) < sum(map(len, own)):
        error = np.linalg.norm(misfit.replay(misfit.start, grid) - residuals)
        if error < _COARSE_ERROR * max(1.0, float(np.linalg.norm(residuals))):
            misfit.fixed_grid = grid


def _search(misfit: Misfit, find: Callable[[Misfit], Valley]) -> Minimum:
    if not misfit.free:
        return polish(misfit, misfit.start)
    valley = None
    if misfit.fixed_grid:
        with suppress(FracfemError):
            valley = find(misfit)
        if not (valley and misfit.defect(*valley) < _COARSE_ERROR):  # it may have misled the search
            misfit.fixed_grid = valley = None
    point, grid = valley or find(misfit)
    return correct(misfit, point, grid) or polish(misfit, point)


def _explore(misfit: Misfit) -> Valley:
    """The lowest valley that a scan and a descent reach from the starting values."""
    if np.isnan(_cost(misfit, misfit.start)):
        raise misfit.failure_at(misfit.start)
    starts = [misfit.start]
    # Above order 1 solutions oscillate, and each period is a valley: so start from below as well.
    waves = np.array([free.is_order and free.low < 1 < free.start for free in misfit.free])
    calm = np.where(waves, np.maximum(misfit.low, _SUB_DIFFUSIVE_START), misfit.start)
    if waves.any() and np.isfinite(_cost(misfit, calm)):
        starts.append(calm)
    found = [_descend(misfit, _scan(misfit, start)) for start in starts]
    return min(found, key=lambda valley: float(np.linalg.norm(misfit.replay(*valley))))


def _cost(misfit: Misfit, point: Array) -> float:
    residuals = misfit.solve(point, loose=True)[0]
    return float(residuals @ residuals)


def _scan(misfit: Misfit, point: Array) -> Array:
    """Move by factors of ten, across the plateaus on which a gradient says nothing."""
    cost = partial(_cost, misfit)

    def walk(index: int, factor: float) -> Array:
        best, trial, change = point, point, 0.0
        for _ in range(_DECADES):
            previous, trial = trial, trial.copy()
            trial[index] = np.clip(trial[index] * factor, misfit.low[index], misfit.high[index])
            if trial[index] == previous[index] or not cost(trial) < _PLATEAU * cost(previous):
                break
            if cost(trial) < _GAIN * cost(best):
                best = trial
            elif best is not point:
                break
            before, change = change, abs(cost(trial) / cost(previous) - 1)
            if before > _LEAST_CHANGE and change < min(before / 3, _PLATEAU - 1):
                break  # the parameter is losing its effect, and further decades would add nothing
        return best

    scaled = [i for i, free in enumerate(misfit.free) if not free.is_order and free.start]
    moved = None
    for _ in range(2 * len(scaled)):
        ends = [(i, walk(i, factor)) for i in scaled if i != moved for factor in (10, 0.1)]
        moved, best = min([(None, point), *ends], key=lambda end: cost(end[1]))
        if best is point:
            break
        point = best
    return point


def _descend(misfit: Misfit, start: Array) -> Valley:
    """Least squares with loose solves, and in the logarithm of all but orders and zeros."""
    logarithmic = np.array([not free.is_order for free in misfit.free]) & (start != 0)
    unit = np.abs(start)
    if not logarithmic.all():
        unit = np.where(logarithmic, unit, misfit.scales(start, misfit.solve(start, loose=True)[1]))
    sign = np.sign(start)

    def to_point(x: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            point = np.where(logarithmic, start * np.exp(sign * x), start + unit * x)
        return np.clip(point, misfit.low, misfit.high)

    def to_x(point: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            logarithm = sign * np.log(np.maximum(point / start, 0))
        return np.where(logarithmic, logarithm, (point - start) / unit)

    def grid_near(x: Array) -> StepTimes:
        """The time grid of the first trial nearby, so that the last steps all share one."""
        for origin, grid in grids:
            if np.abs(x - origin).max() < _SAME_GRID:
                return grid
        residuals, grid = misfit.solve(to_point(x), loose=True)
        if not np.isnan(residuals).any():
            grids.append((x, grid))
        return grid

    def jacobian(x: Array) -> Array:
        point = to_point(x)
        return misfit.jacobian(point, grid_near(x), np.where(logarithmic, np.abs(point), unit))

    def residuals(x: Array) -> Array:
        # On its way to 0 or infinity a parameter is left to `polish`.
        if (np.abs(x[logarithmic]) > _DECADES / 2 * np.log(10)).any() or not (grid := grid_near(x)):
            return np.full_like(misfit.values, np.nan)
        return misfit.replay(to_point(x), grid)

    grids: list[tuple[Array, StepTimes]] = []
    if np.isnan(residuals(np.zeros(len(start)))).any():
        raise misfit.failure_at(start)
    x = secant_steps(residuals, jacobian, to_x(misfit.low), to_x(misfit.high), _LAST_STEP)
    return to_point(x), grid_near(x)
