"""Time operators of known functions: in closed form where there is one."""

from itertools import pairwise

import numpy as np

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array
from fracfem.reader.formulas.calculus import derivative
from fracfem.reader.formulas.expression import (
    AXES,
    ONE,
    ORDER,
    ZERO,
    Expr,
    T,
    apply,
    lift,
    substitute,
)
from fracfem.reader.formulas.known.convolution import KernelQuadrature, kernel_of
from fracfem.reader.formulas.known.history import DerivativesOfPower, Orders, PowerLawQuadrature
from fracfem.reader.formulas.known.pieces import switches, tanh_sinh
from fracfem.reader.formulas.known.separation import joined, separate
from fracfem.reader.formulas.leaves import CONVOLUTIONS, Operator
from fracfem.reader.formulas.numeric import Point, evaluate

_NEAR_ZERO = (1e-140, 1e-100)  # times that stand for the limit; their squares do not underflow
_BESIDE = 1e-14  # the relative distance of the times on each side of a switch
_JUMP = 1e-4  # a relative change across a switch that even (t - s)^0.3 stays below


def of_known(operator: Operator, function: Expr, end: float, samples: Point) -> Expr:
    """The operator applied to a function of x and t. Limits are tried at the `samples`."""
    operator = _simplest(operator)
    if operator.name != "fractional_integral":
        _refuse_jumps(function, end, samples)
    if operator.order.value > 1:
        _refuse_jumps(derivative(function, T), end, samples)
    if operator.name == "dt":
        return derivative(function, T)
    terms = separate(function, end, samples).items()
    return joined([(_of_term(operator, *key, end, samples), c) for key, c in terms])


def at_start(function: Expr, samples: Point, what: str) -> Expr:
    """The limit as t falls to 0. `what` names the function in the message if there is none."""
    if "t" not in function.marks:
        return function
    zero, nearest, near = (evaluate(function, {**samples, "t": t}) for t in (0.0, *_NEAR_ZERO))
    if np.isfinite(zero).all():
        return substitute(function, {T: ZERO})
    if np.isfinite(near).all() and np.allclose(nearest, near, rtol=1e-9, atol=1e-9):
        return substitute(function, {T: lift(_NEAR_ZERO[0])})
    raise InputError(f"{what} has no finite limit at t = 0")


def _simplest(operator: Operator) -> Operator:
    name, arguments = operator.name, operator.arguments
    if name != "distributed" and operator.order.value == 1:
        return Operator("dt")
    if name == "tempered" and arguments[1].value == 0:
        return Operator("caputo", arguments[:1])
    return operator


def _refuse_jumps(function: Expr, end: float, samples: Point) -> None:
    for time in switches(function, T) or ():
        if 0 < time < end:
            times = (time * (1 - _BESIDE), time * (1 + _BESIDE), time / 2, (time + end) / 2)
            before, after, *others = (evaluate(function, {**samples, "t": t}) for t in times)
            if np.abs(after - before).max() > _JUMP * np.abs([before, after, *others]).max():
                raise InputError(f"what jumps at t = {time:g} has no time derivative there")


def _of_term(operator: Operator, power: Expr, factor: Expr, end: float, samples: Point) -> Expr:
    """The operator of t^power * factor."""
    function, order = T**power * factor, operator.order
    with_start = operator.name in ("riemann_liouville", "fractional_integral")
    if factor is ONE and operator.name not in ("tempered", *CONVOLUTIONS):
        return _of_power(operator, power, with_start)
    if "t" not in function.marks:
        return ZERO
    start = at_start(function, samples, "a function under a time operator")
    if operator.name in CONVOLUTIONS:
        return KernelQuadrature(function, kernel_of(operator, end)).expr()
    if order.value > 1:
        at_start(derivative(function, T), samples, "for an order above 1, the first derivative")
    if operator.name == "distributed":
        orders, weights = _order_rule(operator)
        parts = [(function, orders, orders <= 1), (derivative(function, T), orders - 1, orders > 1)]
        return sum((_history(f, (a[m], weights[m])) for f, a, m in parts if m.any()), ZERO)
    if order.value == 2:
        return derivative(derivative(function, T), T)
    result = _of_mittag_leffler(operator, function, end, samples)
    if result is None:
        rate = operator.arguments[1].value if operator.name == "tempered" else 0.0
        above = order.value > 1
        fixed = np.array([order.value - above]), np.ones(1)
        integrand = derivative(function, T) if above else function
        result = _history(integrand, fixed if order.constant else order, rate)
    return result + start * T**-order / apply("gamma", 1 - order) if with_start else result


def _history(function: Expr, orders: Orders, rate: float = 0.0) -> Expr:
    return PowerLawQuadrature(function, orders, rate).expr() if "t" in function.marks else ZERO


def _of_power(operator: Operator, power: Expr, with_start: bool) -> Expr:
    """D^a t^p = Γ(p + 1)/Γ(p + 1 - a) t^(p - a), but Caputo's drops what the initial data fix."""
    p, order = power.value, operator.order
    if p == 0 and not with_start:
        return ZERO
    if p <= -1 or (p < 0 and not with_start):
        raise InputError(f"t^{p:g} is too singular at t = 0 for {operator.name}")
    if p < 1 and order.value > 1:
        raise InputError(f"t^{p:g} has no finite initial rate, which an order above 1 needs")
    if operator.name == "distributed":
        orders, weights = _order_rule(operator)
        kept = (orders <= 1) | (p != 1)
        return DerivativesOfPower(p, orders[kept], weights[kept]).expr()
    if p == 1 and order.value > 1:
        return ZERO
    return apply("gamma", power + 1) / apply("gamma", power + 1 - order) * T ** (power - order)


def _of_mittag_leffler(
    operator: Operator, function: Expr, end: float, samples: Point
) -> Expr | None:
    """The Caputo derivative of order b of E_a(c t^a) is c t^(a - b) E_(a, a + 1 - b)(c t^a)."""
    if function.kind != "mittag_leffler" or operator.name == "tempered":
        return None
    (a, second, z, derivatives), b = function.args, operator.order
    [((power, factor), c), *others] = separate(z, end, samples).items()
    is_power = not others and factor is ONE and power.value == a.value and not c.marks & {*AXES}
    if not is_power or second is not ONE or derivatives.value:
        return None
    if not b.constant or (b.value > 1 and a.value <= 1):
        return None
    if a.value == b.value:
        return c * function
    return c * T ** (a - b) * apply("mittag_leffler", a, a + 1 - b, z, 0)


def _order_rule(operator: Operator) -> tuple[Array, Array]:
    """Orders and weights that integrate a distributed operator to rounding."""
    weight, low, high = operator.arguments
    cuts = {1.0, *(switches(weight, ORDER) or ())}
    edges = [low.value, *sorted(cut for cut in cuts if low.value < cut < high.value), high.value]
    nodes, _, rule = tanh_sinh(4)
    pieces = list(pairwise(edges))
    orders = np.concatenate(
        [(a + (b - a) * nodes).clip(np.nextafter(a, b), np.nextafter(b, a)) for a, b in pieces]
    )
    weights = np.concatenate([(b - a) * rule for a, b in pieces])
    return orders, weights * evaluate(weight, {"order": orders})
