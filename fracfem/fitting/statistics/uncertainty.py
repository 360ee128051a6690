"""Standard errors from the linearised model. Independent noise has the covariance s²·(JᵀJ)⁻¹."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fracfem.base.parallel import Array
from fracfem.fitting.statistics.correlation import Wave

# A combination of parameters that changes the model by less than this, relative to the data, is
# lost in the error of the finite differences.
RESOLUTION = 1e-5
_IN_NULL_SPACE = 1e-6  # the squared share of a parameter in such a combination, above rounding


def resolved(jacobian: Array) -> tuple[Array, Array, Array]:
    """The singular value decomposition, without the directions that have no effect."""
    left, singular, right = np.linalg.svd(jacobian, full_matrices=False)
    kept = singular > RESOLUTION * max(1.0, singular.max(initial=0) / 100)
    return left[:, kept], singular[kept], right[kept]


@dataclass(frozen=True)
class Uncertainty:
    """The errors of a fit. That of a parameter which the data cannot determine is infinite."""

    errors: Array
    correlations: Array  # NaN where one is undefined
    without_effect: list[int]
    confounded: list[list[int]]  # groups of which only a combination has an effect
    quantile: float  # of the 95% interval
    freedom: int
    inverse: Array  # turns a change of the residuals into one of the parameters
    noise: float  # the standard deviation of a residual
    root: Array  # times its transpose, the covariance of the parameters
    wave: Wave | None
    widening: Array  # the factor in each error that is due to the wave


def uncertainty(
    jacobian: Array, residuals: Array, scales: Array, noise: float | None, wave: Wave | None = None
) -> Uncertainty:
    """`noise` is the standard deviation of a residual; None estimates it from the residuals."""
    from scipy.special import ndtri, stdtrit

    left, singular, right = resolved(jacobian)
    freedom = len(residuals) - len(singular)
    quantile = stdtrit(freedom, 0.975) if noise is None else ndtri(0.975)
    if noise is None:
        noise = float(np.linalg.norm(residuals) / np.sqrt(freedom))
    root = independent = right.T / singular
    if wave:  # which never narrows an interval
        factors, directions = np.linalg.eigh(wave.covariance / noise**2)
        root = root @ directions * np.sqrt(np.maximum(factors, 1))
    lengths, narrow = (np.linalg.norm(matrix, axis=1) for matrix in (root, independent))

    null = np.eye(len(scales)) - right.T @ right  # the projector on what has no effect
    idle = np.linalg.norm(jacobian, axis=0) <= RESOLUTION
    lost = idle | (np.diag(null) > _IN_NULL_SPACE)
    groups = _groups(null, tied) if (tied := lost & ~idle).any() else []

    with np.errstate(divide="ignore", invalid="ignore"):
        correlations = np.where(
            lost[:, None] | lost, np.nan, root @ root.T / np.outer(lengths, lengths)
        )
        limit = null / np.sqrt(np.outer(np.diag(null), np.diag(null)))
    for group in groups:
        correlations[np.ix_(group, group)] = limit[np.ix_(group, group)]
    np.fill_diagonal(correlations, 1)
    return Uncertainty(
        errors=np.where(lost, np.inf, noise * lengths * scales),
        correlations=np.clip(correlations, -1, 1),
        without_effect=[*np.flatnonzero(idle).tolist(), *(g[0] for g in groups if len(g) == 1)],
        confounded=[group for group in groups if len(group) > 1],
        quantile=float(quantile),
        freedom=freedom,
        inverse=scales[:, None] * independent @ left.T,
        noise=noise,
        root=scales[:, None] * noise * root,
        wave=wave,
        widening=np.divide(lengths, narrow, out=np.ones(len(scales)), where=~lost),
    )


def _groups(null: Array, tied: NDArray[np.bool_]) -> list[list[int]]:
    """The `tied` parameters, in groups that the projector `null` connects."""
    from scipy.sparse.csgraph import connected_components

    _, labels = connected_components((np.abs(null) > _IN_NULL_SPACE) & np.outer(tied, tied))
    return [np.flatnonzero(labels == label).tolist() for label in np.unique(labels[tied])]


def nested_p_value(restricted: float, full: float, extra: int, freedom: int, known: bool) -> float:
    """How often `extra` idle parameters would lower the sum of squares this much by chance.

    The likelihood-ratio test if the noise is `known`, and the F test if not.
    """
    from scipy.special import chdtrc, fdtrc

    gain = max(restricted - full, 0.0)
    if known:
        return float(chdtrc(extra, gain))
    return float(fdtrc(extra, freedom, gain / extra / max(full / freedom, 1e-300)))
