"""Measures how much the quadrature points miss of the data that `rough.py` cannot project.

Those are data that move in time, and NumPy functions. The measure is the error in the integral of
g, over the integral of |g - median g|, so that a steady background does not hide a narrow feature.
Companion runs cannot replace it: a feature may lie between the points of both runs.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as C
from ufl.core.expr import Expr

from fracfem.base.parallel import Array, together, total
from fracfem.model.data import Sampled
from fracfem.model.quadrature.factoring import is_formula
from fracfem.model.quadrature.patches import Patches, gauss_rule, grid
from fracfem.model.quadrature.subdivision import ESTIMATE, Moments, is_rough
from fracfem.model.spaces.space import Space
from fracfem.model.symbolic.expressions import SCALAR, Depends, depends, is_leaf, nodes, scalar_of
from fracfem.model.symbolic.scalars import evaluator
from fracfem.model.symbolic.separation import ONE, Separation
from fracfem.model.symbolic.symbols import Clock, TimeNumber

_TIMES = 8  # spread over the run, and at most as many more for the pulses
_PULSE_SEARCH = 4096  # times at which the conditions on t are evaluated
_SAMPLES = 100_000  # of a NumPy function, in all cells together
_MOST_PARTS = 32  # of a cell along each axis, each with its own Gauss points
_NEGLIGIBLE = 1e-8  # variation, as a share of the function's size


def missed_of_moving_data(integral: ufl.Integral, space: Space, end: float) -> float:
    """The largest share that is missed of any formula in x and t in the integrand. Collective."""
    if not depends(integral.integrand()) & Depends.TIME:
        return 0.0
    patches = cache(lambda: Patches(integral, space))
    points = integral.metadata()["quadrature_degree"] // 2 + 1
    found = dict.fromkeys(_moving_data(scalar_of(integral.integrand()), Separation(), set()))
    return max((_missed_over_time(data, patches(), points, end) for data in found), default=0.0)


def missed_of_function(function: Sampled, space: Space) -> float:
    """The share that is missed of a NumPy function at t = 0, by a composite Gauss rule.

    It is 0 on a large mesh, which has as many points as that rule. Collective.
    """
    mesh, (x, weights) = space.mesh, gauss_rule(space.degree + 2)
    dim = mesh.topology.dim
    parts = (_SAMPLES / mesh.topology.index_map(dim).size_global) ** (1 / dim) / len(x)
    if (parts := min(int(parts), _MOST_PARTS)) < 2:
        return 0.0
    patches = Patches((1 * ufl.dx(mesh)).integrals()[0], space)
    composite = (np.arange(parts)[:, None] + x).ravel() / parts, np.tile(weights, parts) / parts
    (few, plain), (many, dense) = _rule(patches, x, weights), _rule(patches, *composite)
    with together(space.comm), np.errstate(all="ignore"):
        values = _values_at(function, np.hstack([few, many]))
    at_few, at_many = np.split(values, [len(plain)])
    spread = np.abs(at_many - _median(at_few, space)) + _NEGLIGIBLE * np.abs(at_many)
    gap, variation = total(space.comm, np.array([plain @ at_few - dense @ at_many, dense @ spread]))
    return _share(abs(gap), variation)


def _moving_data(e: Expr, separate: Separation, seen: set[Expr]) -> Iterator[Expr]:
    """The factors that depend on x and t and are no product a(t)·b(x), also within nonlinear terms.

    Their amplitudes a(t) are left out, so that a short pulse is found at any time.
    """
    if e in seen or is_leaf(e):
        return
    seen.add(e)
    for factors in separate(e):
        if factors.mixed is not ONE and is_formula(factors.mixed, of_time=True):
            is_condition = isinstance(factors.mixed, C.Condition)
            yield ufl.conditional(factors.mixed, 1, 0) if is_condition else factors.mixed
            factors = factors._replace(mixed=ONE)
        for factor in (factors.mixed, factors.state):
            for operand in () if is_leaf(factor) else factor.ufl_operands:
                yield from _moving_data(operand, separate, seen)


def _missed_over_time(data: Expr, patches: Patches, points: int, end: float) -> float:
    space = patches.space
    # Stand-ins keep the run's own clock, and all that follows it, at the present time.
    timed = [node for node in nodes(data) if isinstance(node, TimeNumber)]
    background, *frozen = (fem.Constant(space.mesh, 0.0) for _ in range(1 + len(timed)))
    snapshots = _values_over_time(timed, _sample_times(data, timed, end)).T
    data = ufl.replace(data, dict(zip(timed, frozen, strict=True)))

    def at_each_time() -> Iterator[None]:
        for values in snapshots:
            for constant, value in zip(frozen, values, strict=True):
                constant.value = value
            yield

    if not any(is_rough(patches, data) for _ in at_each_time()):
        return 0.0
    evaluate = evaluator([data], list(ufl.SpatialCoordinate(space.mesh)))
    centres = _rule(patches, *gauss_rule(1))[0][: space.mesh.geometry.dim]
    gap = variation = 0.0
    for _ in at_each_time():
        background.value = _median(evaluate(*centres)[0] + 0 * centres[0], space)
        moments = Moments(data - background, patches, 0, points, ESTIMATE)
        rows = np.nan_to_num([moments.values[:, 0] - moments.plain, moments.sizes], posinf=0)
        change, size = total(space.comm, rows @ patches.scales)
        gap, variation = gap + abs(change), variation + size
    return _share(gap, variation)


def _sample_times(data: Expr, timed: Sequence[TimeNumber], end: float) -> Array:
    """Irregular times over the run, and one for each state of the conditions on t alone."""
    times = end * (np.arange(1, _PULSE_SEARCH + 1) * np.sqrt(2) % 1)
    switches = [e for e in nodes(data) if isinstance(e, C.Condition) and not depends(e) & ~SCALAR]
    if not switches:
        return times[:_TIMES]
    states = evaluator([ufl.conditional(switch, 1, 0) for switch in switches], timed)
    table = np.broadcast_arrays(times, *states(*_values_over_time(timed, times)))[1:]
    firsts = np.unique(table, axis=1, return_index=True)[1][:_TIMES]
    return times[np.union1d(np.arange(_TIMES), firsts)]


def _values_over_time(timed: Sequence[TimeNumber], times: Array) -> Array:
    """A row for each number. One that is no function of t, like a step's weight, stays as it is."""
    with np.errstate(all="ignore"):
        rows = [
            times if isinstance(n, Clock) else n.function(times) if n.function else n.value
            for n in timed
        ]
    return np.array(np.broadcast_arrays(times, *rows)[1:])


def _rule(patches: Patches, x: Array, weights: Array) -> tuple[Array, Array]:
    """The points, in three rows, and the weights of a product rule in all the patches."""
    axes, count = range(patches.dim), len(patches.cells)
    cube = grid([weights * (1 - x) ** (axis * patches.is_simplex) for axis in axes]).prod(axis=1)
    points = np.zeros((3, count, len(cube)))
    for which in patches.chunks():
        placed = patches.place(patches.maps(which), [x[None]] * patches.dim)
        points[: len(placed), which] = placed
    return points.reshape(3, -1), np.outer(patches.scales, cube).ravel()


def _values_at(function: Sampled, x: Array) -> Array:
    """The sum of the components; 0 if they are no function of the place, as random numbers are."""

    def at(points: Array) -> Array:
        values = np.atleast_2d(np.asarray(function(points, 0.0), float) + 0 * x[0]).sum(axis=0)
        return np.where(np.isfinite(values), values, 0)

    with suppress(ValueError):  # raised if it returns an array that was made for the nodes
        if np.allclose(values := at(x), at(x[:, ::-1].copy())[::-1], atol=0):
            return values
    return 0 * x[0]


def _median(values: Array, space: Space) -> float:
    """The median of the ranks' medians, which is near enough to that of all values."""
    values = values[np.isfinite(values)]
    medians = space.comm.allreduce([float(np.median(values))] if len(values) else [])
    return float(np.median(medians or [0.0]))


def _share(gap: float, whole: float) -> float:
    return min(float(gap / whole), 1.0) if whole else 0.0
