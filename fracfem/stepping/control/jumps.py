"""When the solution may jump. Under a bounded kernel it follows a jump of its data at once."""

import numpy as np

from fracfem.model.problem import Problem
from fracfem.schemes.settings import Settings
from fracfem.stepping.control.schedule import Schedule
from fracfem.stepping.initial import jumps_at_start
from fracfem.stepping.level import Level

_ROUNDING = 1e-12  # of a residual, relative to its terms


def jump_times(problem: Problem, settings: Settings, level: Level) -> list[float]:
    """The last instants before u may jump, in rising order. Collective."""
    if not any(operator.allows_jumps for operator in level.weak.operators):
        return []
    switches = Schedule(problem, settings, level).forecast.switches
    return sorted({*map(float, switches), *(() if _starts_in_balance(level) else [0.0])})


def _starts_in_balance(level: Level) -> bool:
    """Whether the initial value meets the equation at t = 0, where every convolution is zero."""
    residual, data = (level.system.steady_residual(0.0, u) for u in (level.value, 0 * level.value))
    with np.errstate(invalid="ignore"):
        left, size = level.space.norms([residual, data])
    is_balanced = bool(left <= _ROUNDING * size < np.inf)
    return is_balanced and not jumps_at_start(level.value, level.space, level.boundary)
