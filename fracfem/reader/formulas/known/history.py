"""Time operators of known functions that are computed as numbers, at each time asked for."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from fracfem.base.errors import AccuracyWarning, InputError
from fracfem.base.parallel import Array
from fracfem.base.special import gamma
from fracfem.reader.formulas.calculus import derivative
from fracfem.reader.formulas.expression import AXES, REGION, Expr, T, node
from fracfem.reader.formulas.known.pieces import switches, tanh_sinh
from fracfem.reader.formulas.numeric import Point, evaluator

_LEVELS = range(4, 13)  # of the tanh-sinh rule: from 113 nodes to 28,673
_AGREEMENT = 1e-9  # between two levels; the finer one then has about twice the digits
_POINTS_AT_ONCE = 1024  # bounds the memory of the points × nodes arrays
_JUST_AFTER_ZERO = 1e-200  # stands for the limit from the right
_NEGLIGIBLE_FRACTION = 1e-100  # of the time, to evaluate a function that is 0/0 at the start
_ROUNDING = 1e-15  # relative, of the function's values

# Orders and their weights; or one order, which may vary.
type Orders = tuple[Array, Array] | Expr


class DerivativesOfPower:
    """A weighted sum of Caputo derivatives of t^power."""

    def __init__(self, power: float, orders: Array, weights: Array) -> None:
        self.exponents = power - orders
        self.weights = weights * gamma(power + 1) / gamma(power + 1 - orders)

    def expr(self) -> Expr:
        return node("history", (T,), self)

    def __call__(self, point: Point) -> Array:
        return np.power.outer(point["t"], self.exponents) @ self.weights

    def derivative(self, expr: Expr, by: Expr) -> Expr:
        raise InputError("dt of a fractional derivative is not offered: write one operator")


class Quadrature(ABC):
    """The integral of k(t - s) f'(s) over s from 0 to t, by quadrature to rounding.

    Both ends may be singular, so at each the leading part is integrated exactly and what is left
    for the rule is bounded. `marks` are the variables of the kernel.
    """

    def __init__(self, function: Expr, marks: frozenset[str] = frozenset()) -> None:
        self.function, self.marks = function, function.marks | marks
        if REGION in self.marks:
            raise InputError("a table of regions must be a plain factor of a function of time")
        if (breaks := switches(function, T)) is None:
            raise InputError(
                "under a time operator, a known function can switch only at fixed times, "
                "as in max(t - 0.5, 0)^2, or at the rows of a short table"
            )
        self.breaks = [time for time in breaks if time > 0]
        self._value, self._slope = evaluator(function), evaluator(derivative(function, T))

    def expr(self) -> Expr:
        return node("history", (T,), self, *self.marks)

    def derivative(self, expr: Expr, by: Expr) -> Expr:
        if by is T:
            raise InputError("dt of a fractional derivative is not offered: write one operator")
        slope = self._of(derivative(self.function, by))
        return node("history", expr.args, slope, *slope.marks - {"t"})

    @abstractmethod
    def _of(self, function: Expr) -> "Quadrature":
        """The same operator of another function."""

    @abstractmethod
    def _kernel(self, point: Point, lag: ArrayLike) -> Array:
        """k at these lags."""

    @abstractmethod
    def _recent(
        self, point: Point, span: float, level: int, slope: Callable[[ArrayLike], Array]
    ) -> tuple[Array, Array]:
        """The exact part and the rule's terms for the lags up to `span`. `slope` takes lags."""

    def __call__(self, point: Point) -> Array:
        names = [name for name in AXES if name in self.marks]
        times, *axes = np.broadcast_arrays(point["t"], *(point[name] for name in names))
        values = np.empty(times.size)
        for time in np.unique(times):
            chosen = np.flatnonzero(times == time)
            for start in range(0, len(chosen), _POINTS_AT_ONCE):
                some = chosen[start : start + _POINTS_AT_ONCE]
                columns = {n: axis.flat[some][:, None] for n, axis in zip(names, axes, strict=True)}
                values[some] = self._converged(columns, float(time))
        return values.reshape(times.shape)[()]

    def _converged(self, columns: Point, time: float) -> Array:
        """The integral at one time, by finer rules until two agree."""
        time = max(time, _JUST_AFTER_ZERO)
        for level in _LEVELS:
            exact, summands, noise = self._summands(columns, time, level)
            fine = summands.sum(axis=(0, -1))
            change = np.abs(fine - 2 * summands[..., ::2].sum(axis=(0, -1))).max()
            size = np.abs(summands).sum(axis=(0, -1)).max() + np.abs(exact).max()
            if not change > _AGREEMENT * size + noise:
                break
        else:
            message = "a fractional derivative of a given function varies too fast to integrate"
            warnings.warn(message, AccuracyWarning, stacklevel=1)
        return exact + fine

    def _summands(self, columns: Point, time: float, level: int) -> tuple[Array, Array, float]:
        """The exact parts, the rule's terms (piece, point, node), and the rounding in f."""
        nodes, remainders, rule = tanh_sinh(level)
        point = {**columns, "t": time}

        def at(function: Callable[[Point], Array], times: ArrayLike) -> Array:
            return np.atleast_2d(function({**columns, "t": times}))

        edges = [0.0, *(edge for edge in self.breaks if edge < time)]
        edges.append((edges[-1] + time) / 2)
        oldest = self._kernel(point, time)
        first, start = at(self._value, edges[1]), at(self._value, 0.0)
        start = np.where(np.isnan(start), at(self._value, _NEGLIGIBLE_FRACTION * time), start)
        pieces = []
        for low, high in pairwise(edges):
            lag = (time - high) + (high - low) * remainders
            kernel = self._kernel(point, lag) - (oldest if low == 0 else 0)
            slopes = at(self._slope, _inside(low + (high - low) * nodes, low, high))
            pieces.append((high - low) * rule * kernel * slopes)
        exact, recent = self._recent(
            point,
            time - edges[-1],
            level,
            lambda lag: at(self._slope, _inside(time - np.asarray(lag), edges[-1], time)),
        )
        pieces.append(recent)
        exact = exact + oldest * (first - start)
        noise = _ROUNDING * float(np.abs(oldest * first).max())
        return exact[:, 0], np.stack(np.broadcast_arrays(*pieces)), noise


class PowerLawQuadrature(Quadrature):
    """The quadrature for the kernel exp(-rate r) r^-a / Γ(1 - a), summed over the orders a.

    They lie in [-1, 1]: a negative one gives a fractional integral.
    """

    def __init__(self, function: Expr, orders: Orders, rate: float = 0.0) -> None:
        super().__init__(function, orders.marks if isinstance(orders, Expr) else frozenset())
        self.orders, self.rate = orders, rate
        self._terms = self._kernel_terms()

    def derivative(self, expr: Expr, by: Expr) -> Expr:
        if by is not T and isinstance(self.orders, Expr) and by.marks <= self.orders.marks:
            return node("slope", (expr,), AXES.index(by.data))
        return super().derivative(expr, by)

    def _of(self, function: Expr) -> "PowerLawQuadrature":
        return PowerLawQuadrature(function, self.orders, self.rate)

    def _kernel_terms(self) -> Callable[[Point], tuple[Array, Array]]:
        """Orders, and weights over Γ(2 - order), along a last axis."""
        if not isinstance(self.orders, Expr):
            fixed = self.orders[0], self.orders[1] / gamma(2 - self.orders[0])
            return lambda point: fixed
        order = evaluator(self.orders)

        def varying(point: Point) -> tuple[Array, Array]:
            orders = np.asarray(order(point))[..., None]
            return orders, 1 / gamma(2 - orders)

        return varying

    def _powers(self, point: Point, lag: ArrayLike) -> Array:
        orders, weights = self._terms(point)
        return (np.asarray(lag)[..., None] ** -orders * ((1 - orders) * weights)).sum(axis=-1)

    def _kernel(self, point: Point, lag: ArrayLike) -> Array:
        return self._powers(point, lag) * np.exp(-self.rate * np.asarray(lag))

    def _recent(
        self, point: Point, span: float, level: int, slope: Callable[[ArrayLike], Array]
    ) -> tuple[Array, Array]:
        nodes, _, rule = tanh_sinh(level)
        (orders, weights), lag, newest = self._terms(point), span * nodes, slope(0.0)
        changes = slope(lag) * np.exp(-self.rate * lag) - newest
        exact = newest * (span ** (1 - orders) * weights).sum(axis=-1)
        return exact, span * rule * self._powers(point, lag) * changes


def _inside(times: Array, low: float, high: float) -> Array:
    """Keep the times strictly inside a piece: on its ends, the next piece's formula holds."""
    return times.clip(np.nextafter(low, high), np.nextafter(high, low))
