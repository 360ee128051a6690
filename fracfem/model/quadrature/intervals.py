"""Interval arithmetic, which tells whether a function of x may jump or peak inside a box.

Unlike sampling, it cannot miss a feature, however small. A function is rough in a box if one of its
conditions is undecided there, or an argument varies so much that Gauss points cannot follow.
"""

from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from ufl import classes as C
from ufl.core.expr import Expr

from fracfem.base.parallel import Array
from fracfem.model.symbolic.expressions import is_leaf, leaf_parts, operation_name
from fracfem.model.symbolic.operations import OPERATIONS

type Mask = NDArray[np.bool_]

# Across these ranges of an argument, three Gauss points integrate to about 1e-3 or better.
_WIDEST_EXPONENT, _WIDEST_PHASE, _LARGEST_RATIO = 1.5, 3.2, 2.0
_TAIL_SLOPE = 0.7  # a range may widen by this share of its distance into a decaying tail
_TAIL_END = 30.0  # exp(-30) is negligible beside the peak
HIGHEST_SMOOTH_POWER = 8  # x^n is a boundary layer beyond it
_JUMP_WEIGHT = 100.0  # a jump matters more than the kinks within its condition
_SATURATING = ("tanh", "erf", "erfc", "atan", "asinh")
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


class Bounds(NamedTuple):
    """For each box, an interval that holds the values, and whether they are rough."""

    low: Array
    high: Array
    rough: Mask = np.zeros((), bool)

    @property
    def width(self) -> Array:
        return self.high - self.low

    @property
    def least(self) -> Array:
        """The smallest absolute value."""
        return np.maximum(np.maximum(self.low, -self.high), 0)

    @property
    def most(self) -> Array:
        """The largest absolute value."""
        return np.maximum(-self.low, self.high)

    def negated(self) -> "Bounds":
        return Bounds(-self.high, -self.low, self.rough)


class Enclosure:
    """The `bounds` of a scalar expression in the boxes from `low` to `high`, a row for each axis.

    `causes` has the width of each argument that can make it rough, and a weight where it does.
    `jumps` counts the comparisons that are undecided in each box.
    """

    def __init__(self, expression: Expr, low: Array, high: Array) -> None:
        self._low, self._high = low, high
        self._known: dict[Expr, Bounds] = {}
        self.causes: list[tuple[Array, Array]] = []
        self.jumps = np.zeros(low.shape[1:], int)
        with np.errstate(all="ignore"):
            parts = self._of(expression)
        self.bounds = Bounds._make(np.broadcast_to(part, low.shape[1:]) for part in parts)

    def _of(self, e: Expr) -> Bounds:
        if e not in self._known:
            self._known[e] = self._leaf(e) if is_leaf(e) else self._operation(e)
        return self._known[e]

    def _leaf(self, e: Expr) -> Bounds:
        terminal, component, _ = leaf_parts(e)
        if isinstance(terminal, C.SpatialCoordinate):
            return Bounds(self._low[component], self._high[component])
        value = np.array(
            terminal.value[component] if isinstance(terminal, C.Constant) else float(e)
        )
        return Bounds(value, value)

    def _operation(self, e: Expr) -> Bounds:
        name, operands = operation_name(e), [self._of(operand) for operand in e.ufl_operands]
        a, b = operands[0], operands[-1]
        if name == "sum":
            return _sum(a, b)
        if name == "product":
            return self._power(a, 2.0) if a is b else _product(a, b)
        if name == "quotient":
            return _product(a, self._power(b, -1.0))
        if name == "sqrt":
            return self._power(a, 0.5)
        if name == "power":
            if not np.ndim(b.low):
                return self._power(a, float(b.low))
            return self._function("exp", _product(b, self._function("log", a)))
        if name in _COMPARISONS:
            return self._comparison(name, _sum(a, b.negated()))
        if name in ("and", "or", "not"):
            low, high = (OPERATIONS[name](*(o[end] for o in operands)) for end in (0, 1))
            return Bounds(np.minimum(low, high), np.maximum(low, high), low != high)
        if name == "where":
            return _conditional(*operands)
        if name in ("min", "max"):
            first = self._comparison("<=" if name == "min" else ">=", _sum(a, b.negated()))
            extreme = OPERATIONS[name]
            return Bounds(
                extreme(a.low, b.low), extreme(a.high, b.high), _conditional(first, a, b).rough
            )
        return self._function(name, *operands)

    def _cause(self, argument: Bounds, is_rough: Mask, weight: float = 1.0) -> Mask:
        self.causes.append((argument.width, weight * np.asarray(is_rough, float)))
        return argument.rough | is_rough

    def _comparison(self, name: str, gap: Bounds) -> Bounds:
        """The bounds of a condition are whether it surely holds, and whether it may."""
        at_low, at_high = (OPERATIONS[name](end, 0) for end in (gap.low, gap.high))
        is_open = (at_low != at_high) | ((gap.low < 0) & (gap.high > 0))
        self._cause(gap, is_open, _JUMP_WEIGHT)
        self.jumps += is_open
        return Bounds(at_low & ~is_open, at_low | is_open, is_open)

    def _power(self, a: Bounds, exponent: float) -> Bounds:
        is_odd = exponent % 2 == 1
        ends = (a.low, a.high) if is_odd else (a.least, a.most)
        low, high = (end**exponent for end in ends[:: 1 if exponent > 0 else -1])
        if exponent in range(HIGHEST_SMOOTH_POWER + 1):
            return Bounds(low, high, a.rough)
        ratio = min(_LARGEST_RATIO, np.exp(_WIDEST_EXPONENT / abs(exponent)))
        rough = self._cause(a, a.most > ratio * a.least)
        if exponent > 0:
            return Bounds(low, high, rough)
        has_pole = is_odd & (a.least == 0)
        low, high = np.where(has_pole, -np.inf, low), np.where(has_pole, np.inf, high)
        return Bounds(low, high, rough & (a.least < np.exp(_TAIL_END)))  # the tail of 1/cosh

    def _function(self, name: str, *operands: Bounds) -> Bounds:
        function, a = OPERATIONS[name], operands[-1]
        if name == "abs":
            return Bounds(a.least, a.most, self._cause(a, (a.low < 0) & (a.high > 0)))
        if name in ("sin", "cos"):
            middle, radius = function((a.low + a.high) / 2), a.width / 2
            reach = radius * (np.sqrt(1 - middle**2) + radius / 2)
            rough = self._cause(a, a.width > _WIDEST_PHASE)
            return Bounds(np.fmax(middle - reach, -1), np.fmin(middle + reach, 1), rough)
        if name == "cosh":
            a = Bounds(a.least, a.most, a.rough)
        if name == "log":
            a = Bounds(np.maximum(a.low, 0), a.high, a.rough)
        # This is exact for a monotonic function, and close for another in a box that is not rough.
        corners = [function(*ends) for ends in product(*(o[:2] for o in (*operands[:-1], a)))]
        low, high = reduce(np.fmin, corners), reduce(np.fmax, corners)
        if name == "exp" or name in _SATURATING:
            depth = np.maximum(-a.high, 0) if name == "exp" else a.least
            is_rough = (a.width > _WIDEST_EXPONENT + _TAIL_SLOPE * depth) & (depth < _TAIL_END)
        elif name == "floor":
            return Bounds(low, high, self._cause(a, low != high) & (low != high))
        elif name in ("log", "atan2"):
            is_rough = high - low > np.log(_LARGEST_RATIO)
        else:
            is_rough = a.width > _WIDEST_EXPONENT
        return Bounds(low, high, self._cause(a, is_rough) | operands[0].rough)


def _sum(a: Bounds, b: Bounds) -> Bounds:
    return Bounds(a.low + b.low, a.high + b.high, a.rough | b.rough)


def _product(a: Bounds, b: Bounds) -> Bounds:
    corners = [one * other for one in a[:2] for other in b[:2]]  # fmin and fmax skip 0·inf
    rough = (a.rough & (b.most > 0)) | (b.rough & (a.most > 0))
    return Bounds(reduce(np.fmin, corners), reduce(np.fmax, corners), rough)


def _conditional(condition: Bounds, true: Bounds, false: Bounds) -> Bounds:
    low, high, rough = (np.where(condition.low, true[k], false[k]) for k in range(3))
    return Bounds(
        np.where(condition.rough, np.fmin(true.low, false.low), low),
        np.where(condition.rough, np.fmax(true.high, false.high), high),
        condition.rough | rough,
    )
