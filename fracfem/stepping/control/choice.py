"""Sets up the step controller that suits the settings and the equation."""

from contextlib import suppress

import numpy as np

from fracfem.base.errors import StageError
from fracfem.base.parallel import Array
from fracfem.model.problem import Problem
from fracfem.schemes.grids import TimeGrid
from fracfem.schemes.settings import Settings
from fracfem.stepping.control.adaptive import AdaptiveSteps
from fracfem.stepping.control.error_norm import ErrorNorm, Fading
from fracfem.stepping.control.jumps import jump_times
from fracfem.stepping.control.schedule import Schedule
from fracfem.stepping.control.steps import Controller, GivenSteps
from fracfem.stepping.level import Level

_TRIAL_LENGTH = 1e-2  # of the time to the first output
_EXPECTED_SHARE = 1e-2  # of the response in a trial step, as the size that sets atol
_MOST_TRIALS = 4
_LATER_SHARE = 1e-2  # of the response to later data, which must not hide the early solution


def step_controller(problem: Problem, settings: Settings, levels: list[Level]) -> Controller:
    """Errors are judged on the first of the `levels`; trial steps use the last. Collective."""
    level, grid = levels[0], TimeGrid(settings.end, settings.steps or 1, settings.grading)
    if settings.scheme != "auto":
        jumps = jump_times(problem, settings, level)
        for each in levels:
            each.jumps[:] = jumps
        return GivenSteps(grid, None)
    schedule = Schedule(problem, settings, level)
    if settings.steps:
        return GivenSteps(grid, schedule.stops)
    start = level.sizes(level.value)
    fading = _fading(level, settings.end, not start.any(), schedule.forecast.is_steady)
    guess = np.zeros_like(start)
    if not start.all():
        expected = _expected_sizes(levels[-1], schedule, settings)
        guess = np.where(start > 0, 0, _EXPECTED_SHARE * expected)
    return AdaptiveSteps(level, schedule, ErrorNorm(settings, fading, start, guess))


def _expected_sizes(level: Level, schedule: Schedule, settings: Settings) -> Array:
    """How large the data make each field in a short time: at the start, and at their strongest.

    A field that starts at zero needs this for its atol. Too small a guess costs only a few steps.
    """
    length = _TRIAL_LENGTH * min(time for time in (*settings.stops, settings.end) if time > 0)
    sizes, strongest = level.sizes(0 * level.value), schedule.forecast.strongest
    for time in (length, *strongest[:: len(strongest) // _MOST_TRIALS + 1]):
        start = max(time - length, 0.0)
        while not schedule.forecast.resolves(start, time, settings.tolerance):
            start = (start + time) / 2
        with suppress(StageError), np.errstate(all="ignore"):
            response = level.sizes(level.try_step(start, time))
            sizes = np.fmax(sizes, response * (_LATER_SHARE if start else 1))
    return sizes


def _fading(level: Level, end: float, starts_at_zero: bool, is_unforced: bool) -> list[Fading]:
    """How errors fade in each judged field. One with no time operator takes the lowest order."""
    own: dict[int, Fading] = {}
    for field, operators in enumerate(level.weak.operators_by_field()):
        if operators:
            order = max(0, *(op.highest_order for op in operators))
            # From a non-zero start, a Riemann-Liouville term of order b makes a act as a - b.
            onsets = [op.highest_order for op in operators if op.start and not starts_at_zero]
            onset = max([0, *(b for b in onsets if b < order)])
            tempering = max(op.fading_rate(end) for op in operators)
            own[field] = Fading(order, order - onset, tempering, is_unforced or order > 1)
    return [own.get(field, min(own.values())) for field in level.judged_fields]
