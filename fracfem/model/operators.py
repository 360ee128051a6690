"""Time operators, for use inside an ordinary UFL form.

Each is a function in the space of u that stands for the operator's value. The operand is u, a part
of `split(u)`, or any expression of u, x and t: `storage.py` takes those that are not linear in u.
"""

import math
from collections.abc import Callable, Hashable
from numbers import Integral, Real

import numpy as np
from ufl.classes import Zero
from ufl.core.expr import Expr

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array
from fracfem.memory import orders
from fracfem.memory.general import (
    GeneralKernel,
    KernelFunction,
    atangana_baleanu_kernel,
    caputo_fabrizio_kernel,
)
from fracfem.memory.kernels import Kernel
from fracfem.model.measures import OperatorOfMeasures, is_formula_of_measures
from fracfem.model.symbolic.expressions import Depends, depends
from fracfem.model.symbolic.scalars import evaluator
from fracfem.model.unknown import find_unknown
from fracfem.schemes.stage import TimeOperator

# Each interval adds a kernel, so more of them would only exhaust the memory.
_MOST_INTERVALS = 100_000


def dt(u: Expr) -> Expr:
    """The first derivative."""
    return _apply(u, "dt", TimeOperator("dt(u)", first=1.0))


def caputo(u: Expr, order: float | Expr) -> Expr:
    """The Caputo derivative of an order from 0 to 2. Order 0 is u - u(0).

    The order may be an expression in x and t within (0, 1), taken at the current point and time.
    """
    if isinstance(order, Expr) and depends(order) & (Depends.SPACE | Depends.TIME):
        unknown = find_unknown(u, "caputo")
        return unknown.apply(u, order, unknown.variable_order(order))
    a = _fixed_order(u, "caputo", order, 2)
    if a == 1:
        return dt(u)
    name = f"caputo(u, {a:g})"
    if a < 1:
        return _apply(u, ("caputo", a), TimeOperator(name, below=Kernel.power(a)))
    return _apply(u, ("caputo", a), TimeOperator(name, above=Kernel.power(a - 1)))


def riemann_liouville(u: Expr, order: float) -> Expr:
    """The Riemann-Liouville derivative, of an order from 0 to 1."""
    a = _fixed_order(u, "riemann_liouville", order)
    if a == 1:
        return dt(u)
    kernel = Kernel.power(a)
    operator = TimeOperator(f"riemann_liouville(u, {a:g})", below=kernel, start=kernel)
    return _apply(u, ("riemann_liouville", a), operator)


def fractional_integral(u: Expr, order: float) -> Expr:
    """The Riemann-Liouville integral, of an order above 0 and up to 1."""
    a = _fixed_order(u, "fractional_integral", order)
    if a == 0:
        raise InputError("the order of fractional_integral must be above 0; for order 0 write u")
    kernel = Kernel.power(-a)
    operator = TimeOperator(f"fractional_integral(u, {a:g})", below=kernel, start=kernel)
    return _apply(u, ("fractional_integral", a), operator)


def tempered(u: Expr, order: float, rate: float) -> Expr:
    """The Caputo derivative of an order from 0 to 1, with its kernel times exp(-rate·t)."""
    a, decay = _fixed_order(u, "tempered", order), _fixed_number(u, "the rate of tempered", rate)
    if decay < 0:
        raise InputError(f"the rate of tempered must not be negative, and is {decay:g}")
    if a == 1 or decay == 0:
        return caputo(u, a)
    operator = TimeOperator(f"tempered(u, {a:g}, {decay:g})", below=Kernel.power(a, decay))
    return _apply(u, ("tempered", a, decay), operator)


def distributed(
    u: Expr,
    weight: float | Callable[[Array], Array],
    low: float,
    high: float,
    intervals: int | None = None,
) -> Expr:
    """The integral of weight(order)·caputo(u, order) over the orders from `low` to `high`.

    The integral is exact to rounding, or the trapezoid rule on some `intervals`.
    """
    low, high = (_fixed_order(u, "distributed", bound, 2) for bound in (low, high))
    if low >= high:
        raise InputError(f"distributed needs low < high, and has {low:g} and {high:g}")
    if callable(weight) and not isinstance(weight, Expr):
        density = weight
    else:
        density = np.polynomial.Polynomial([_fixed_number(u, "the weight of distributed", weight)])
    if intervals is None:
        nodes, weights = orders.gauss(density, low, high)
    elif isinstance(intervals, Integral) and 1 <= intervals <= _MOST_INTERVALS:
        nodes, weights = orders.trapezoid(density, low, high, intervals)
    else:
        raise InputError(f"distributed takes 1 to {_MOST_INTERVALS} intervals, not {intervals!r}")
    if not weights.any():
        raise InputError(f"the weight of distributed is zero from {low:g} to {high:g}")
    below, above = (
        Kernel(nodes[part, None] - shift, weights[part]) if part.any() else None
        for shift, part in enumerate([(nodes <= 1) & (weights != 0), (nodes > 1) & (weights != 0)])
    )
    operator = TimeOperator(f"distributed(u, w, {low:g}, {high:g})", below=below, above=above)
    return _apply(u, (nodes.tobytes(), weights.tobytes()), operator)


def convolution(u: Expr, kernel: KernelFunction) -> Expr:
    """The integral of kernel(t - s)·u'(s) over s from 0 to t: `memory` of a problem file.

    The kernel is a function of the lag, or of an array of lags. It must be smooth and must not
    grow, and may be weakly singular at 0. If it is bounded, u may jump, and u' holds the jump.
    """
    if isinstance(kernel, Expr) or not callable(kernel):
        raise InputError("the kernel must be a function, such as lambda lag: np.exp(-lag)")
    key = kernel if isinstance(kernel, Hashable) else id(kernel)
    return _convolve(u, ("convolution", key), "memory(u, K)", kernel)


def caputo_fabrizio(u: Expr, order: float) -> Expr:
    """The convolution with exp(-a·lag/(1 - a))/(1 - a), for an order a from 0 to 1."""
    return _named_kernel(u, "caputo_fabrizio", order, caputo_fabrizio_kernel)


def atangana_baleanu(u: Expr, order: float) -> Expr:
    """The convolution with E_a(-a·lag^a/(1 - a))/(1 - a), for an order a from 0 to 1."""
    return _named_kernel(u, "atangana_baleanu", order, atangana_baleanu_kernel)


def increment(u: Expr) -> Expr:
    """u^n - u^(n-1), on which a splitting term acts."""
    return _apply(u, "increment", TimeOperator("increment(u)", is_increment=True))


def step_weight(z: Expr) -> Expr:
    """The weight w in z = w·increment + h for the current step; z is u or an operator of u."""
    return find_unknown(z, "step_weight", nested=True).weight_of(z)


def _apply(u: Expr, key: Hashable, operator: TimeOperator) -> Expr:
    if isinstance(u, Zero):
        return u
    if is_formula_of_measures(u):
        return OperatorOfMeasures(operator, u)
    return find_unknown(u, operator.name).apply(u, key, operator)


def _named_kernel(
    u: Expr, name: str, order: float, kernel: Callable[[float], KernelFunction]
) -> Expr:
    a = _fixed_order(u, name, order)
    return dt(u) if a == 1 else _convolve(u, (name, a), f"{name}(u, {a:g})", kernel(a))


def _convolve(u: Expr, key: Hashable, name: str, function: KernelFunction) -> Expr:
    if isinstance(u, Zero):
        return u
    comm = find_unknown(u, name).space.comm
    kernel = GeneralKernel(function, f"the kernel of {name}", comm.bcast)
    return _apply(u, key, TimeOperator(name, general=kernel))


def _fixed_order(u: Expr, name: str, order: float | Expr, highest: int = 1) -> float:
    value = _fixed_number(u, f"the order of {name}", order)
    if not 0 <= value <= highest:
        raise InputError(f"the order of {name} must lie between 0 and {highest}, and is {value}")
    return value


def _fixed_number(u: Expr, what: str, value: object) -> float:
    """The value of a parameter. It is read only once, so a later change of it will be refused."""
    if isinstance(value, Expr) and not value.ufl_shape and depends(value) <= Depends.CONSTANT:
        if not isinstance(u, Zero) and not is_formula_of_measures(u):
            find_unknown(u, "a time operator", nested=True).fixed_inputs.append(value)
        value = evaluator([value])()[0]
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{what} must be a fixed, finite number; only caputo's order may vary")
    return float(value)
