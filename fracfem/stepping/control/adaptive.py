"""Steps chosen from a tolerance, by Gustafsson's predictive PI controller:

    h_new = h · safety · err^(-1/4) · (h / h_old) · (err_old / err)^(1/4)

as in Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8. `error_norm.py`
defines err. A step is also cut to land on stop times, and to resolve the data.
"""

import math
from dataclasses import asdict, dataclass, field, fields

import numpy as np

from fracfem.base.errors import StageError
from fracfem.base.parallel import Array
from fracfem.base.snapshot import Snapshot
from fracfem.stepping.control.error_norm import PEAK_SHARE, ErrorNorm
from fracfem.stepping.control.schedule import Schedule
from fracfem.stepping.control.steps import AFTER_FAILURE, Step, shortest_step
from fracfem.stepping.level import Level

_EXPONENT = 1 / 4  # the embedded method's local error goes like h^4
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 10.0  # those of SciPy's Radau
_MOST_TREND = 2.0  # SciPy has 1, which holds back the growing steps that t^a allows
_LONGEST = 0.1  # of the run, so that the series shows a curve
_STRETCH = 1.1  # a step grows by this much to reach a stop time
_FRESH_STEPS = 2  # steps that use no slope from the one before, which may have held a jump
_FIRST = 1e-4  # of the time to the next stop
# The error of a first step on a solution like t^a does not go like h^4, but about like h.
_LEAST_FIRST_FACTOR = 1e-3
# A first step counts as instantaneous below this times rtol times the time to the next stop.
_INSTANT = 1e-4
# The speed of a field changes by at most e^this in a step. An L-stable method would otherwise damp
# a growing mode that is still below the tolerance: its stability function has a pole at 4.
_MOST_E_FOLDS = 1.5
_ROUNDING = 1e-14


@dataclass
class _ControllerState:
    """What the controller remembers. These names are in checkpoints."""

    step: float  # the length to try next
    origin: float = 0.0  # the start, or the last switch
    taken: int = 0  # steps since the origin
    last_step: float = 0.0
    last_error: float = 0.0
    speed: list[float] = field(default_factory=list)  # of each field in the last step


class AdaptiveSteps:
    """A `Controller` that judges the steps of `level`. Collective."""

    def __init__(self, level: Level, schedule: Schedule, norm: ErrorNorm) -> None:
        self._level, self._schedule, self._end, self.norm = level, schedule, schedule.end, norm
        self._state = _ControllerState(self._first_step(0.0))
        # A pressure is of index 2: its estimate grows as the step shrinks. It has no history,
        # so it is as accurate as the fields that it constrains allow.
        self._is_controlled = ~np.isin(level.judged_fields, level.weak.multipliers)
        self._last_estimate = np.zeros(len(self._is_controlled))
        self._rejected_error: float | None = None  # of the last attempt from this time

    def propose(self, time: float) -> Step:
        state, stop = self._state, self._schedule.stops.after(time)
        if state.origin < time and self._schedule.stops.switch_at(time):
            self._state = state = _ControllerState(self._first_step(time), time)
        fresh, length = state.taken < _FRESH_STEPS, min(state.step, _LONGEST * self._end)

        lands = time + _STRETCH * length >= stop.time
        goal = stop.last if lands else time + min(length, (stop.time - time) / 2)
        reach = self._schedule.forecast.reach(time, goal, self.norm.rtol)
        return (
            Step(stop.time, stop.last, fresh) if reach == stop.last else Step(reach, reach, fresh)
        )

    def weight(self, time: float, stop: float) -> Array:
        """How much each field's error counts, in a step from `time` to `stop`."""
        return self.norm.weight(self._state.origin, stop, self._schedule.stops.after(time).time)

    def judge(self, time: float, step: Step) -> bool:
        state, length, trial = self._state, step.time - time, self._level.trial()
        if not np.isfinite(trial).all():
            raise StageError("the solution overflowed")
        # Until two speeds are known to limit the step, an unstable mode is looked for directly.
        if state.taken <= _FRESH_STEPS and self._level.outruns_step(least_move=_ROUNDING):
            raise StageError("the solution grows faster than the step can follow")
        weight = self.weight(time, step.time)
        errors = self._is_controlled * weight * self.norm.scaled(trial.error, trial.size)
        if errors.max() > 1:
            errors[trial.error <= self._level.noise()] = 0
        error = max(float(errors.max()), 1e-10)
        stalls = bool((trial.error > self._last_estimate / 2)[errors > 1].all())
        self._last_estimate = trial.error
        if error > 1 and not self._is_jump(time, length, stalls):
            self._reject(time, length, error)
            return False
        factor = self._factor(length, error)
        factor = min(
            factor, self._factor_for_speed(length, self._is_controlled * trial.change, trial.size)
        )
        factor = round(factor, 2)  # its further digits differ with the partition
        # A step that was cut short for a stop time says nothing against the longer one.
        state.step = max(length * factor, state.step if factor == _MOST_FACTOR else 0)
        state.last_step, state.last_error, self._rejected_error = length, error, None
        self.norm.update(
            self._is_controlled * trial.change, self._is_controlled * trial.size, weight
        )
        return True

    def accept(self, time: float, step: Step) -> None:
        self._state.taken += 1

    def shrink(self, time: float, step: Step) -> bool:
        self._state.step = AFTER_FAILURE * min(step.time - time, self._state.step)
        self._rejected_error = math.inf
        return self._state.step >= shortest_step(time, self._end)

    def restart(self, time: float) -> None:
        """Keep the step length, or data that change at every step would halt the run."""
        self._schedule.refresh()
        self._state = _ControllerState(self._state.step, time)

    def _first_step(self, time: float) -> float:
        length = _FIRST * (self._schedule.stops.after(time).time - time)
        return max(length, self._shortest_first_step(time))

    def _shortest_first_step(self, time: float) -> float:
        return 100 * shortest_step(time, self._end)

    def _factor(self, length: float, error: float) -> float:
        """The factor from an accepted step to the next, by the PI law."""
        state, factor = self._state, _SAFETY * error**-_EXPONENT
        was_uncut = length >= _SAFETY * state.step
        if state.taken > 1 and was_uncut:
            trend = length / state.last_step * (state.last_error / error) ** _EXPONENT
            factor *= min(trend, _MOST_TREND)
        after_rejection = state.taken and self._rejected_error is not None
        return min(max(factor, _LEAST_FACTOR), 1.0 if after_rejection else _MOST_FACTOR)

    def _factor_for_speed(self, length: float, change: Array, size: Array) -> float:
        """The most that the step may grow, if a field speeds up or slows down exponentially."""
        state, moves = self._state, change > _ROUNDING * np.maximum(size, self.norm.least_size)
        speed = np.where(moves, change / length, 0)
        before, state.speed = np.array(state.speed or 0 * speed), speed.tolist()
        both = (speed > 0) & (before > 0) & (state.taken > 1)
        e_folds = float(np.abs(np.log(speed[both] / before[both])).max(initial=0))
        return max(1.0, _MOST_E_FOLDS * self.norm.tightening**_EXPONENT / max(e_folds, 1e-10))

    def _reject(self, time: float, length: float, error: float) -> None:
        """Choose a shorter step for the next attempt."""
        state, self._rejected_error = self._state, error
        if state.taken:
            state.step = length * max(_SAFETY * error**-_EXPONENT, _LEAST_FACTOR)
        else:
            state.step = length * max(0.5 / error, _LEAST_FIRST_FACTOR)
        if state.taken < _FRESH_STEPS:
            state.step = max(state.step, self._shortest_first_step(time))
        if state.step < shortest_step(time, self._end):
            raise StageError("the tolerance cannot be met")

    def _is_jump(self, time: float, length: float, stalls: bool) -> bool:
        """Whether u itself jumps in a first step, as an algebraic field does with its data.

        The error estimate then `stalls`: it does not fall with the step, though the step is exact.
        """
        if self._state.taken >= _FRESH_STEPS or self._rejected_error is None:
            return False
        instant = _INSTANT * self.norm.rtol * (self._schedule.stops.after(time).time - time)
        stalls &= not self._state.taken
        return length <= max(instant * stalls, _STRETCH * self._shortest_first_step(time))

    def save(self, state: Snapshot) -> None:
        state.numbers.update(asdict(self._state))
        self.norm.save(state)

    def load(self, state: Snapshot) -> None:
        saved = (state := _migrated(state)).numbers
        self._state = _ControllerState(
            **{part.name: saved[part.name] for part in fields(_ControllerState)}
        )
        self.norm.load(state)


def _migrated(state: Snapshot) -> Snapshot:
    """Version 0.1 had no tightening and no speeds, and kept the largest and the expected size."""
    if "tightening" in (saved := state.numbers):
        return state
    least_size = PEAK_SHARE * np.maximum(saved["peak"], saved["ahead"])
    trend = {"last_error": max(saved["last_error"], 1e-10), "speed": []}
    return Snapshot({**saved, **trend, "tightening": 1.0, "least_size": least_size}, {})
