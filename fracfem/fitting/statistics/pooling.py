"""Detects rows of several experiments that are fitted as if they were one.

A series is split by each column that the fit does not use, by each restart of the time, and by
the repeats of a time. An F test asks whether the parts need a level and an amplitude of their own.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from fracfem.base.parallel import Array
from fracfem.fitting.data.measurements import Indices, Measurements
from fracfem.fitting.data.series import Series
from fracfem.fitting.statistics.uncertainty import nested_p_value

_LEVEL = 1e-3  # strict, since many splits are tried
_LEAST_SHARE = 0.3  # of the sum of squares; in a long table even a trifle is significant
_MOST_PARTS, _FEWEST_ROWS = 50, 3  # beyond these, a column holds values and not labels
_LEAST_OVERLAP = 1.3  # at 1 the parts follow each other, like the phases of one run


def about_pooling(
    data: Measurements, series: Sequence[Series], residuals: Array, fitted: Array, jacobian: Array
) -> Iterator[str]:
    """A note for each data set in which a split explains much of the weighted `residuals`."""
    noted = set()
    for one in series:
        own = one.entries
        if one.dataset in noted or len(own) < 2 * _FEWEST_ROWS:
            continue
        for cause, parts in _splits(data, one):
            share = _explained(parts, one.positions, residuals[own], fitted[own], jacobian[own])
            if share:
                noted.add(one.dataset)
                yield (
                    f"{data.curves[data.curve_index[own[0]]].source}: the rows look like several "
                    f"experiments pooled: {cause}, and that explains {share:.0%} of the squared "
                    "residuals. Choose one with rows, or give each its own [[fit.data]] and set"
                )
                break


def _splits(data: Measurements, series: Series) -> Iterator[tuple[str, Indices]]:
    curves, positions = data.curve_index[series.entries], series.positions
    if len(np.unique(curves)) > 1:
        yield "they differ from column to column", curves
    else:
        curve = data.curves[curves[0]]
        rows = np.searchsorted(curve.rows, data.rows[series.entries])
        for label, cells in curve.other_columns.items():
            yield (
                f"they differ by the column {label}",
                np.unique(cells[rows], return_inverse=True)[1],
            )
    steps = np.diff(positions)
    restarts = np.cumsum([0, *(steps * np.sign(np.sign(steps).sum()) < 0)])
    yield f"{series.along} starts again {restarts[-1]} time{'s' * int(restarts[-1] > 1)}", restarts
    order = np.argsort(positions, kind="stable")
    repeats = np.empty(len(order), dtype=int)
    repeats[order] = np.arange(len(order)) - np.searchsorted(positions[order], positions[order])
    yield f"the repeats of each {series.along} differ in a fixed order", repeats


def _explained(
    parts: Indices, positions: Array, residuals: Array, fitted: Array, jacobian: Array
) -> float:
    """The share of the sum of squares that the split explains, or 0 if that says nothing."""
    labels, counts = np.unique(parts, return_counts=True)
    if not 1 < len(labels) <= _MOST_PARTS or np.median(counts) < _FEWEST_ROWS:
        return 0.0
    members = parts[:, None] == labels
    spans = np.array([np.ptp(np.argsort(np.argsort(positions))[member]) for member in members.T])
    if spans.sum() < _LEAST_OVERLAP * len(parts):
        return 0.0
    level = np.ones(len(parts))
    shared = np.column_stack([level, fitted / (np.abs(fitted).max() or 1), jacobian])
    split = np.column_stack([shared, members, members * shared[:, 1:2]])
    (pooled, rank), (apart, larger_rank) = (_fit(design, residuals) for design in (shared, split))
    extra, freedom = larger_rank - rank, len(parts) - larger_rank
    if min(extra, freedom) < 1 or nested_p_value(pooled, apart, extra, freedom, False) > _LEVEL:
        return 0.0
    share = (pooled - apart) / (residuals @ residuals)
    return float(share) if share > _LEAST_SHARE else 0.0


def _fit(design: Array, values: Array) -> tuple[float, int]:
    """The least sum of squares of a linear model, and its rank."""
    coefficients, _, rank, _ = np.linalg.lstsq(design, values, rcond=1e-8)
    return float(np.sum((values - design @ coefficients) ** 2)), int(rank)
