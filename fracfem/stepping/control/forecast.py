"""Samples the data ahead: when they switch, and how long a step can be without missing a feature.

An error estimate sees the data only at a step's stages. So the data are sampled before the run,
and a step is cut until they are a polynomial on it, which its stages then determine.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.legendre import legvander

from fracfem.base.parallel import Array
from fracfem.stepping.control import sampling
from fracfem.stepping.control.signals import Signal
from fracfem.stepping.control.stop_times import CLOSE

_SAMPLES, _COSTLY_SAMPLES = 4096, 1024
_DEGREE = 4  # that of the polynomial through a step's five stages
# The share of a signal's variation over the run that one step may miss, in tolerances.
_MISSED = 0.1
# A moving front is a staircase in its samples, so it can be held only to about one stair.
_MISSED_OF_FRONT = 1e-3
_LEAST_JUMP_OF_FRONT = 0.2  # a jump of its average, over its range, that is more than a stair


class _Samples:
    """One signal's `times` and `values`, and the last float before each of its `switches`."""

    def __init__(self, signal: Signal, end: float, knots: Array) -> None:
        times = sampling.first_samples(
            end, _COSTLY_SAMPLES if signal.is_costly else _SAMPLES, knots
        )
        self._noise = sampling.noise_level(signal.rounding, times)
        for argument in signal.arguments:
            times, values, _ = sampling.refined(argument, times)
            crossings = sampling.sign_changes(argument, times, values)
            turns = sampling.turning_points(argument, times, values)
            times = np.unique(np.hstack([times, turns, crossings, np.nextafter(crossings, end)]))
        switches = [
            sampling.sign_changes(condition, times, sampling.finite(condition(times)))
            for condition in signal.conditions
        ]
        self.times, self.values, jumps = sampling.refined(signal.values, times, self._noise)
        if signal.has_front:
            places = np.searchsorted(self.times, jumps)
            heights = np.abs(np.diff(self.values[0]))[places]
            jumps = jumps[heights >= _LEAST_JUMP_OF_FRONT * np.ptp(self.values[0])]
        self.switches = np.hstack([jumps, *switches])
        # Data that are constant between their switches count as steady.
        changes = np.diff(self.values, axis=1).any(axis=0)
        self.is_steady = changes.sum() <= len(self.switches)
        self._variation = sampling.variation(self.times, self.values)
        self._least_share = _MISSED_OF_FRONT if signal.has_front else 0.0

    def is_missed(self, start: float, stop: float, share: float) -> bool:
        """Whether the best polynomial on a step misses more than a share of the variation."""
        first, last = np.searchsorted(self.times, [start * (1 + CLOSE), stop], side="right")
        if last - first <= _DEGREE + 1:
            return False
        times, values = self.times[first:last], self.values[:, first:last]
        widths = np.diff(np.hstack([start, (times[1:] + times[:-1]) / 2, stop]))
        basis = legvander(2 * (times - start) / (stop - start) - 1, _DEGREE)
        root = np.sqrt(widths)[:, None]
        fit = basis @ np.linalg.lstsq(root * basis, root * values.T)[0]
        rounding = (sampling.ROUNDING * np.abs(values) + self._noise) @ widths
        allowed = max(share, self._least_share) * self._variation + rounding
        return bool((np.abs(values - fit.T) @ widths > allowed).any())

    @property
    def strongest(self) -> float:
        """When the signal is first halfway to its extreme, before another can cancel it."""
        change = np.abs(self.values[:, 1:] - self.values[:, 1:2]).max(axis=0)
        return float(self.times[1 + np.argmax(change >= change.max() / 2)])


class Forecast:
    """`knots` are the times at which tables bend. Each rank computes the same result."""

    def __init__(self, signals: Sequence[Signal], knots: Sequence[Array], end: float) -> None:
        every = np.unique(np.hstack([[], *knots]))
        self._knots = every[(every > 0) & (every < end)]
        with np.errstate(all="ignore"):
            self._signals = [_Samples(signal, end, self._knots) for signal in signals]
        self.is_steady = all(signal.is_steady for signal in self._signals)
        switches = np.unique(np.hstack([[], *(signal.switches for signal in self._signals)]))
        self.switches: list[float] = switches[switches > 1e-100 * end].tolist()

    @property
    def strongest(self) -> list[float]:
        """For each signal, the time at which it becomes strong."""
        return sorted({signal.strongest for signal in self._signals})

    def resolves(self, start: float, stop: float, tolerance: float) -> bool:
        """Whether the stages of a step from `start` to `stop` capture all the data."""
        return not any(
            signal.is_missed(start, stop, _MISSED * tolerance) for signal in self._signals
        )

    def reach(self, start: float, stop: float, tolerance: float) -> float:
        """`stop`, or an earlier time up to which a step resolves the data, preferably a knot."""
        while not self.resolves(start, stop, tolerance):
            middle, length = (start + stop) / 2, stop - start
            first, last = np.searchsorted(self._knots, [start + length / 50, stop - length / 50])
            inside = self._knots[first:last]
            stop = float(inside[np.argmin(np.abs(inside - middle))]) if len(inside) else middle
        return stop
