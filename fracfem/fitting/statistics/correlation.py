"""Detects residuals that form a wave, and finds how much that widens the intervals.

The test is like Durbin and Watson's: a quadratic form in the residuals, with its exact moments.
The noise is then taken as an AR(1) process along each series plus white noise, and the covariance
of the least-squares estimate under it is averaged over the restricted likelihood of the noise's
two parameters. No single estimate of them would do: a fit absorbs much of a slow wave, so it looks
too small. Replicates enter by their mean, and the cost is linear in the number of rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fracfem.base.parallel import Array
from fracfem.fitting.data.series import Series

# One-sided, at about 5%. A stricter level would leave short series with intervals far too narrow.
_CRITICAL_SCORE = 1.7
_TESTED_CORRELATION = 0.4  # the test weighs a few lags, to see a slow wave under white noise too
_FEWEST_PAIRS = 5  # of neighbours; fewer show no pattern
# The points of the average: the wave's share of the variance, and the ratio of its lengths.
_SHARES, _LENGTH_RATIO = (0.1, 0.3, 0.5, 0.7, 0.85, 0.95, 0.995), 1.4


@dataclass(frozen=True)
class Wave:
    """`covariance` is that of the noise's components along the columns of the basis."""

    autocorrelation: float
    covariance: Array
    is_significant: bool


class _Chain:
    """The distinct sites of all series in a row. Replicates share a site."""

    def __init__(self, series: Sequence[Series], count: int) -> None:
        self._site, lengths, self.size = np.zeros(count, dtype=int), [], 0
        for one in series:
            positions, rank = np.unique(one.positions, return_inverse=True)
            self._site[one.entries] = self.size + rank
            lengths.append(len(positions))
            self.size += len(positions)
        self.counts, self.longest = np.bincount(self._site), max(lengths)
        self.linked = np.ones(self.size - 1)  # whether a site and the next are of one series
        self.linked[np.cumsum(lengths)[:-1] - 1] = 0

    def merged(self, columns: Array) -> Array:
        """One row for each site, scaled so that white noise keeps its variance."""
        sums = np.column_stack([np.bincount(self._site, column) for column in columns.T])
        return sums / np.sqrt(self.counts)[:, None]

    def solve(self, rho: float, columns: Array, shift: Array | float = 0.0) -> tuple[Array, float]:
        """(K⁻¹ + shift)⁻¹·columns and log det(I + K·shift), for the AR(1) correlation matrix K."""
        from scipy.linalg.lapack import dptsv

        links, scale = np.append(self.linked, 0) + np.append(0, self.linked), 1 - rho**2
        diagonal, beside = 1 + rho**2 * links / scale + shift, -rho * self.linked / scale
        pivots, _, solution, _ = dptsv(diagonal, beside, columns)
        return solution, np.log(pivots).sum() + self.linked.sum() * np.log(scale)


def find_wave(
    series: Sequence[Series], residuals: Array, basis: Array, is_assumed: bool = False
) -> Wave | None:
    """None if the residuals may be independent, unless a correlation `is_assumed`.

    `basis` is an orthonormal one of the Jacobian.
    """
    chain = _Chain(series, len(residuals))
    if min(chain.linked.sum(), chain.size - basis.shape[1]) < _FEWEST_PAIRS:
        return None
    columns, triangle = np.linalg.qr(chain.merged(np.column_stack([basis, residuals])))
    if not triangle[-1, -1] or not (
        (is_significant := _is_correlated(chain, columns)) or is_assumed
    ):
        return None
    change, wave = triangle[:-1, :-1] * triangle[-1, -1], columns[:, -1]
    covariance = change.T @ _mean_covariance(chain, columns) @ change
    return Wave(float(chain.linked @ (wave[1:] * wave[:-1])), covariance, is_significant)


def _is_correlated(chain: _Chain, columns: Array) -> bool:
    """Whether eᵀ(K - I)e is significant. `columns` are the basis and then the residuals e."""
    rho, freedom = _TESTED_CORRELATION, chain.size - columns.shape[1] + 1
    applied = chain.solve(rho, columns)[0] - columns
    products = columns.T @ applied
    # The traces of K - I and of its square, on the space of the residuals.
    trace = -np.trace(products[:-1, :-1])
    squares = chain.solve(rho**2, np.ones((chain.size, 1)))[0].sum() - chain.size
    squares += np.sum(products[:-1, :-1] ** 2) - 2 * np.sum(applied[:, :-1] ** 2)
    variance = 2 * (freedom * squares - trace**2) / (freedom**2 * (freedom + 2))
    return bool(products[-1, -1] - trace / freedom > _CRITICAL_SCORE * np.sqrt(abs(variance)))


def _mean_covariance(chain: _Chain, columns: Array) -> Array:
    """The covariance along the basis, averaged over the restricted likelihood of rho and share.

    The noise has the correlation matrix (1 - share)·I + share·Z·K·Z, where replicates enlarge Z.
    """
    weights = chain.counts / chain.counts.mean()
    weighted, identity = columns * np.sqrt(weights)[:, None], np.eye(columns.shape[1])
    freedom, likelihoods, covariances = chain.size - len(identity) + 1, [], []
    count = 2 + int(np.log(2 * chain.longest) / np.log(_LENGTH_RATIO))
    for rho in np.exp(-1 / np.geomspace(0.5, chain.longest, count)):
        of_wave = weighted.T @ chain.solve(rho, weighted)[0]
        for share in _SHARES:
            odds = share / (1 - share)
            solved, determinant = chain.solve(rho, weighted, odds * weights)
            gram = (identity - odds * weighted.T @ solved) / (1 - share)  # by Woodbury's identity
            pivots = np.linalg.cholesky(gram).diagonal() ** 2  # the last is the sum of squares
            determinant += chain.size * np.log(1 - share) + np.log(pivots[:-1]).sum()
            likelihoods.append(-(determinant + freedom * np.log(pivots[-1])) / 2)
            covariances.append(pivots[-1] / freedom * ((1 - share) * identity + share * of_wave))
    chances = np.exp(np.array(likelihoods) - max(likelihoods))
    return np.average(covariances, axis=0, weights=chances)[:-1, :-1]
