"""Samples functions of time so densely that none of their features lies between two samples."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from fracfem.base.parallel import Array

# For an array of times, the values of one or more curves: a row for each.
type Curves = Callable[[Array], Array]

_STRAIGHT = 1e-3  # a curve is a straight line between its samples, to this share of its size
_FLAT = 1e-13  # smaller changes, relative to the value, are no feature
ROUNDING = 1e-14  # of one operation, with room for those that follow it
_ROUNDING_SAMPLES = 64
_MOST_SAMPLES = 2_000_000
_EARLIEST = 1e-6  # of the run; earlier, a formula like (1 - cos(t))/t^2 is all rounding
_SECTIONS = 16  # parts into which each round of the search for a sign change cuts its interval


def first_samples(end: float, count: int, knots: Array) -> Array:
    """Irregular times, which alias no period. They crowd towards 0, and include the knots."""
    index = np.arange(1, count)
    spread = (index + 0.8 * (index**2 * np.sqrt(2) % 1 - 0.5)) / count
    between = knots[:-1, None] + np.diff(knots)[:, None] * [1 / 3, 2 / 3]
    early = np.geomspace(_EARLIEST, 1, 40)
    return np.unique(np.concatenate([[0], end * spread, end * early, knots, between.ravel()]))


def noise_level(rounding: Curves, times: Array) -> float:
    """The level of rounding errors: the largest bound that two successive samples both reach."""
    bounds = np.abs(finite(rounding(times[:: len(times) // _ROUNDING_SAMPLES + 1]))).max(axis=0)
    return float(np.minimum(bounds[1:], bounds[:-1]).max())


def refined(curves: Curves, times: Array, noise: float = 0.0) -> tuple[Array, Array, Array]:
    """Halve the intervals until the curves are straight on each, up to their `noise`.

    Returns the times, the values, and the last float before each jump.
    """
    values = finite(curves(times))
    spread = variation(times, values)[:, None] / times[-1]
    middle = np.median(values, axis=1, keepdims=True)
    found, jumps, count = [(times, values)], [np.empty(0)], len(times)
    low, high, at_low, at_high = times[1:-1], times[2:], values[:, 1:-1], values[:, 2:]
    while len(low) and count < _MOST_SAMPLES:
        half = low + (high - low) / 2
        at_half = finite(curves(half))
        size = np.maximum(np.abs(at_low - middle), np.abs(at_high - middle)) + spread
        allowed = _STRAIGHT * size + _FLAT * np.abs(at_half) + noise
        bent = (np.abs(at_half - (at_low + at_high) / 2) > allowed).any(axis=0)
        is_indivisible = (half == low) | (half == high)
        jumps.append(low[bent & is_indivisible])
        bent &= ~is_indivisible
        half, at_half, count = half[bent], at_half[:, bent], count + bent.sum()
        found.append((half, at_half))
        low, high = np.append(low[bent], half), np.append(half, high[bent])
        at_low = np.hstack([at_low[:, bent], at_half])
        at_high = np.hstack([at_half, at_high[:, bent]])
    times, values = map(np.hstack, zip(*found, strict=True))
    order = np.argsort(times)
    return times[order], values[:, order], np.concatenate(jumps)


def variation(times: Array, values: Array) -> Array:
    """The integral over time of each curve's distance from its median value."""
    widths = np.diff(times)
    even = np.searchsorted(times, np.linspace(0, times[-1], 101)[1:])
    distance = np.abs(values - np.median(values[:, even], axis=1, keepdims=True))
    return np.minimum(distance[:, 1:], distance[:, :-1]) @ widths


def sign_changes(curves: Curves, times: Array, values: Array) -> Array:
    """The last float before each time at which a curve becomes, or ceases to be, positive."""
    rows, places = np.nonzero(np.diff(values > 0, axis=1))
    was_positive = values[rows, places, None] > 0
    # Positive floats are ordered like their bits, so this search ends on neighbours.
    low, high = times[places].view(np.int64), times[places + 1].view(np.int64)
    while (high - low > 1).any():
        stride = -((low - high) // _SECTIONS)
        cuts = np.minimum(low[:, None] + stride[:, None] * np.arange(_SECTIONS + 1), high[:, None])
        same = (_of_rows(curves, rows, cuts[:, 1:-1].copy().view(float)) > 0) == was_positive
        last = np.cumprod(same, axis=1).sum(axis=1)
        low, high = (cuts[np.arange(len(cuts)), last + shift] for shift in (0, 1))
    return low.view(float)


def turning_points(curves: Curves, times: Array, values: Array) -> Array:
    """The times of the curves' local maxima and minima."""
    changes = np.diff(values, axis=1)
    changes[np.abs(changes) <= _FLAT * np.abs(values[:, 1:])] = 0
    rows, places = np.nonzero(np.sign(changes[:, :-1]) * np.sign(changes[:, 1:]) < 0)
    signs, best = np.sign(changes[rows, places, None]), times[places + 1]
    reach = np.maximum(best - times[places], times[places + 2] - best)
    for _ in range(10 if len(rows) else 0):  # each round gains a factor of 8
        cuts = np.clip(best[:, None] + reach[:, None] * np.linspace(-1, 1, 17), 0, times[-1])
        best = cuts[np.arange(len(cuts)), np.argmax(signs * _of_rows(curves, rows, cuts), axis=1)]
        reach /= 8
    return best


def finite(values: Array) -> Array:
    """The values, with 0 for NaN and infinity: data may be undefined where unused, as at t = 0."""
    return np.where(np.isfinite(values), values, 0.0)


def _of_rows(curves: Curves, rows: NDArray[np.intp], times: Array) -> Array:
    """Curve `rows[i]` at the times of row i."""
    values = finite(curves(times.ravel()))
    return values.reshape(-1, *times.shape)[rows, np.arange(len(rows))]
