"""Finds the data of a problem that change with time, as functions of an array of times.

Each summand of a source, coefficient or boundary value is a signal of its own, so that a weak
pulse is not hidden by a strong steady term. Data that also depend on x are averaged over points.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import filterfalse
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as C
from ufl.core.expr import Expr

from fracfem.base.parallel import Array
from fracfem.model.boundary import conditions_of, facets_of
from fracfem.model.data import Sampled
from fracfem.model.problem import Problem
from fracfem.model.symbolic.expressions import (
    Depends,
    depends,
    is_leaf,
    leaf_parts,
    leaves,
    nodes,
    plain_scalar,
    post_order,
    rebuilt,
)
from fracfem.model.symbolic.scalars import evaluator
from fracfem.model.symbolic.symbols import Clock, TimeField, TimeNumber
from fracfem.stepping.control.points import Points
from fracfem.stepping.control.sampling import ROUNDING, Curves
from fracfem.stepping.level import Level

type LazyPoints = Callable[[], Points]

_COMPARISONS = (C.LT, C.LE, C.GT, C.GE)
_KINKS = (C.MinValue, C.MaxValue, C.Abs)
_ARGUMENT_POINTS = 3
_TIMES_AT_ONCE = 256  # so that values at all the points stay in the cache


class Signal(NamedTuple):
    """One summand of the data, as a function of time.

    A narrow feature lies where the argument of a nonlinear function crosses zero or turns, so
    those `arguments` are sampled too, the innermost first.
    """

    values: Curves
    rounding: Curves  # bounds the rounding errors, which are large where terms cancel
    arguments: tuple[Curves, ...] = ()
    conditions: tuple[Curves, ...] = ()  # the 0 or 1 of each condition on t alone
    has_front: bool = False  # a jump that moves, which makes a staircase of an average over points
    is_costly: bool = False  # it takes one time a call
    inputs: tuple[Expr, ...] = ()  # the constants and functions that the user might change


def find_signals(problem: Problem, level: Level) -> list[Signal]:
    """The signals of the residual, of variable orders and of the boundary values. Collective."""
    mesh, weak, signals = problem.mesh, level.weak, list[Signal]()
    inside = cache(partial(Points.inside, mesh))
    outside = cache(lambda: Points.on(mesh, facets_of(None, mesh)))
    sources = [(key, inside) for p in weak.placeholders if isinstance(key := p.key, Expr)]
    for integral in weak.form.integrals():
        on_boundary = integral.integral_type() == "exterior_facet"
        sources.append((integral.integrand(), outside if on_boundary else inside))
    conditions = conditions_of(problem, level.space)
    for condition, value in zip(conditions, level.boundary.values, strict=True):
        part = cache(lambda where=condition.where: Points.on(mesh, facets_of(where, mesh)))
        if isinstance(value, Expr):
            sources += [(value[i] if i else value, part) for i in np.ndindex(value.ufl_shape)]
        else:
            rounding = _of_numpy(partial(_last_digits, value), part())
            signals.append(Signal(_of_numpy(value, part()), rounding, is_costly=True))
    known: dict[Expr, Depends] = {}
    found: dict[tuple[Expr, LazyPoints | None], None] = {}
    for source, points in sources:
        if depends(source, known) & Depends.TIME:
            for part in _data_in(plain_scalar(source), known, set()):
                found[part, points if depends(part, known) & Depends.SPACE else None] = None
    return signals + [_signal(part, points, weak.t, known) for part, points in found]


def _data_in(e: Expr, known: dict[Expr, Depends], seen: set[Expr]) -> Iterator[Expr]:
    """The summands that depend on t but not on u, without their steady factors."""
    if e in seen or not depends(e, known) & Depends.TIME:
        return
    seen.add(e)
    timed = [o for o in e.ufl_operands if depends(o, known) & Depends.TIME]
    is_scaled = isinstance(e, C.Product | C.Division) and timed == [e.ufl_operands[0]]
    is_scaled |= isinstance(e, C.Product) and len(timed) == 1
    if depends(e, known) & (Depends.STATE | Depends.TEST) or isinstance(e, C.Sum) or is_scaled:
        for operand in timed:
            yield from _data_in(operand, known, seen)
    elif not isinstance(e, TimeNumber) or e.function is not None:  # t itself has no features
        yield ufl.conditional(e, 1, 0) if isinstance(e, C.Condition) else e


def _signal(e: Expr, points: LazyPoints | None, clock: Clock, known: dict[Expr, Depends]) -> Signal:
    arguments: dict[Expr, None] = {}
    conditions, has_front = [], False
    for node in filterfalse(is_leaf, post_order(e)):
        operands = [o for o in node.ufl_operands if depends(o, known) & Depends.TIME]
        if operands and isinstance(node, (*_COMPARISONS, *_KINKS)):
            left, right = (*node.ufl_operands, 0)[:2]
            operands = [ufl.as_ufl(left - right)]
            if depends(node, known) & Depends.SPACE:
                has_front |= isinstance(node, _COMPARISONS)
            else:
                test = node if isinstance(node, _COMPARISONS) else ufl.lt(left, right)
                conditions.append(ufl.conditional(test, 1, 0))
        is_linear = isinstance(node, C.Sum) or (isinstance(node, C.Product) and len(operands) < 2)
        if not (is_linear or isinstance(node, C.Sin | C.Cos | C.Conditional)):
            arguments |= {o: None for o in operands if o is not clock}
    arguments = {argument: None for argument in arguments if not isinstance(argument, C.Condition)}
    terminals = [node for node in nodes(e) if node._ufl_is_terminal_]
    return Signal(
        _curves(e, clock, points, averaged=True),
        _curves(_rounding(e), clock, points, averaged=True),
        tuple(_curves(argument, clock, points) for argument in arguments),
        tuple(_curves(condition, clock, None) for condition in conditions),
        has_front,
        any(isinstance(terminal, TimeField) for terminal in terminals),
        tuple(t for t in terminals if not depends(t, known) & Depends.TIME),
    )


def _rounding(e: Expr) -> Expr:
    """How far the expression moves when each of its sums is off in the last digits of its terms.

    Of the two directions the lesser counts, since a step function may jump in one of them.
    """

    @cache
    def shifted(node: Expr, share: float) -> Expr:
        if is_leaf(node) or isinstance(node, C.Condition):
            return node
        operands = [shifted(operand, share) for operand in node.ufl_operands]
        shift = share * abs(node.ufl_operands[0]) if isinstance(node, C.Sum) else None
        return rebuilt(node, operands) if shift is None else rebuilt(node, operands) + shift

    up, down = (shifted(e, share) for share in (ROUNDING, -ROUNDING))
    return ROUNDING * abs(e) + (0 if up is e else ufl.min_value(abs(up - e), abs(down - e)))


def _last_digits(function: Sampled, x: Array, time: float) -> Array:
    return ROUNDING * np.abs(function(x, time))


def _curves(e: Expr, clock: Clock, points: LazyPoints | None, averaged: bool = False) -> Curves:
    """One curve for a function of t. Otherwise two averages, or its values at a few points."""
    varying = [leaf for leaf in leaves(e) if depends(leaf) & (Depends.TIME | Depends.SPACE)]
    evaluate = evaluator([e], varying)
    if points is None or not depends(e) & Depends.SPACE:
        of_time = [_leaf(leaf, clock, None, slice(0)) for leaf in varying]
        return lambda t: np.broadcast_to(evaluate(*(f(t) for f in of_time))[0], (1, len(t)))
    chosen = slice(None if averaged else _ARGUMENT_POINTS)
    inputs = [_leaf(leaf, clock, points(), chosen) for leaf in varying]
    weights = points().weights[chosen]

    def curves(times: Array) -> Array:
        chunks = []
        for t in np.array_split(times, len(times) // _TIMES_AT_ONCE + 1):
            values = np.broadcast_to(evaluate(*(f(t) for f in inputs))[0], (len(weights), len(t)))
            chunks.append(_averages(values, weights) if averaged else values)
        return np.hstack(chunks)

    return curves


def _leaf(
    leaf: Expr, clock: Clock, points: Points | None, chosen: slice
) -> Callable[[Array], Array | float]:
    """The leaf's values for some times: a row for each chosen point, or what broadcasts to that."""
    terminal, component, axes = leaf_parts(leaf)
    if terminal is clock:
        return lambda times: times
    if isinstance(terminal, TimeNumber):
        return terminal.function or (lambda times: float(terminal.value))
    assert points is not None
    x = points.x[:, chosen]
    if isinstance(terminal, TimeField):
        return lambda times: _at_each(terminal.function, x, times)
    values: Array | float = 1.0  # stands in for a normal, a cell's size or a gradient
    if isinstance(terminal, C.SpatialCoordinate):
        values = x[component[0], :, None]
    elif isinstance(terminal, fem.Function) and not axes:
        values = points.values_of(terminal)[chosen, *component, None]
    return lambda times: values


def _of_numpy(function: Sampled, points: Points) -> Curves:
    def curves(times: Array) -> Array:
        values = _at_each(function, points.x, times)
        return _averages(values, np.resize(points.weights, len(values)))

    return curves


def _at_each(function: Sampled, x: Array, times: Array) -> Array:
    columns = [(np.real(function(x, time)) + 0 * x[0]).ravel() for time in times.tolist()]
    return np.transpose(columns)


def _averages(values: Array, weights: Array) -> Array:
    """Two sums over the points. The second has irregular weights, for data whose mean is zero."""
    return np.array([np.ones_like(weights), weights]) @ np.where(np.isfinite(values), values, 0)
