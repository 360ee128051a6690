"""Quadrature over a distributed order."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import leggauss

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array

type Density = Callable[[Array], Array]

_NODES, _WEIGHTS = leggauss(16)
# The density multiplies t^(-order) = exp(slope·order): these stand for t from 1e-13 to 1e13.
_SLOPES = np.array([-30.0, 0.0, 30.0])
_FIRST_PANELS = 64  # of the reference rule, so that a narrow peak is not missed
_DEEPEST = 45  # halvings, after which a panel is as narrow as rounding allows
_MOST_PANELS = 500
_ROUNDING = 1e-13  # the relative error allowed in a panel
_AT_SINGULARITY = 1e-7  # and in the narrowest one, at an integrable singularity


def trapezoid(density: Density, low: float, high: float, intervals: int) -> tuple[Array, Array]:
    """Nodes and weights, the density included, of the composite trapezoid rule."""
    nodes = np.linspace(low, high, intervals + 1)
    weights = np.full(intervals + 1, (high - low) / intervals)
    weights[[0, -1]] /= 2
    return nodes, weights * _values(density, nodes)


def gauss(density: Density, low: float, high: float) -> tuple[Array, Array]:
    """Nodes and weights of Gauss panels, halved until they are exact to rounding.

    No panel straddles order 1, where the Caputo derivative jumps.
    """
    nodes, weights = _panels(density, low, high, _FIRST_PANELS)
    size = _moments(nodes, np.abs(weights))
    pending = [(low, 1.0, 0), (1.0, high, 0)] if low < 1 < high else [(low, high, 0)]
    done = []
    while pending:
        a, b, depth = pending.pop()
        rule = _panels(density, a, b, 1)
        finer = _panels(density, a, b, max(2, _FIRST_PANELS >> depth))
        error = np.abs(_moments(*rule) - _moments(*finer))
        if (error <= (_AT_SINGULARITY if depth == _DEEPEST else _ROUNDING) * size).all():
            done.append(rule)
        elif depth == _DEEPEST or len(done) > _MOST_PANELS:
            raise InputError(
                f"the weight of the distributed order is too rough to integrate near order {a:.6g}"
            )
        else:
            pending += [(a, (a + b) / 2, depth + 1), ((a + b) / 2, b, depth + 1)]
    nodes, weights = np.concatenate(done, axis=1)
    return nodes, weights


def _panels(density: Density, low: float, high: float, count: int) -> tuple[Array, Array]:
    width = (high - low) / count
    nodes = (low + width * (np.arange(count)[:, None] + (1 + _NODES) / 2)).ravel()
    return nodes, np.tile(_WEIGHTS, count) * width / 2 * _values(density, nodes)


def _moments(nodes: Array, weights: Array) -> Array:
    return np.exp(np.outer(_SLOPES, nodes)) @ weights


def _values(density: Density, nodes: Array) -> Array:
    with np.errstate(all="ignore"):
        try:
            values = np.broadcast_to(density(nodes), nodes.shape).astype(float)
        except (TypeError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            values = np.array([density(node) for node in nodes], dtype=float)  # math.gamma, say
    if not np.isfinite(values).all():
        where = nodes[~np.isfinite(values)][0]
        raise InputError(f"the weight of the distributed order is not finite at order {where:g}")
    return values
