"""Writes a scalar integrand as a sum of data(x)·other, with the rough data in the first factors.

Unlike `symbolic.separation`, it leaves what is smooth as it is, and reaches into nonlinear terms.
"""

from collections.abc import Callable
from functools import cache

import ufl
from ufl import classes as C
from ufl.core.expr import Expr

from fracfem.model.quadrature.intervals import HIGHEST_SMOOTH_POWER
from fracfem.model.symbolic.expressions import (
    SCALAR,
    Depends,
    depends,
    is_leaf,
    leaf_parts,
    operation_name,
    post_order,
)
from fracfem.model.symbolic.operations import OPERATIONS
from fracfem.model.symbolic.separation import ONE

type Terms = list[tuple[Expr, Expr]]

_MOST_TERMS = 64  # a product that would have more is left whole
_HIGHEST_EXPANDED_POWER = 4
_LOGIC = (C.AndCondition, C.OrCondition, C.NotCondition)
_KNOWN_LEAVES = (C.SpatialCoordinate, C.Constant, C.RealValue, C.Zero)
_EVERYWHERE_DEFINED = (C.Sum, C.Product, C.Sin, C.Cos, C.Exp, C.Abs, C.MinValue, C.MaxValue)


class Factoring:
    """`is_rough` judges an expression of x and constants. It may be collective, since all ranks
    call it in the same order."""

    def __init__(self, is_rough: Callable[[Expr], bool]) -> None:
        self._is_rough, self._depends = cache(is_rough), dict[Expr, Depends]()
        self._is_data = cache(is_formula)
        for name in ("terms", "has_rough_data", "_is_polynomial", "_is_defined"):
            setattr(self, name, cache(getattr(self, name)))

    def has_rough_data(self, e: Expr) -> bool:
        if not depends(e, self._depends) & Depends.SPACE or self._is_polynomial(e):
            return False
        if self._is_single_factor(e):
            if isinstance(e, C.Condition) and depends(e, self._depends) & Depends.CONSTANT:
                return True  # the user may move the jump into a cell later
            return self._is_rough(ufl.conditional(e, 1, 0) if isinstance(e, C.Condition) else e)
        if isinstance(e, C.Division) and self.has_rough_data(self._reciprocal(e)):
            return True
        return any(map(self.has_rough_data, e.ufl_operands))

    def terms(self, e: Expr) -> Terms:
        """Pairs (data, other) whose products sum to `e`. Data within f(u) or f(t) stay in other."""
        if isinstance(e, C.Zero):
            return []
        if self._is_single_factor(e):
            return [(e, ONE) if depends(e, self._depends) & Depends.SPACE else (ONE, e)]
        found = self._expanded(e) if self.has_rough_data(e) else None
        return [(ONE, e)] if found is None else found

    def _expanded(self, e: Expr) -> Terms | None:
        """The terms of a sum, product, quotient, conditional or power; else None."""
        a, b = e.ufl_operands[0], e.ufl_operands[-1]
        if isinstance(e, C.Sum):
            return self.terms(a) + self.terms(b)
        if isinstance(e, C.Product):
            return _product(self.terms(a), self.terms(b))
        if isinstance(e, C.Division):
            inverse = self._reciprocal(e)
            return _product(self.terms(a), [(ONE, 1 / b) if inverse is ONE else (inverse, ONE)])
        if isinstance(e, C.Conditional):
            return self._conditional(a, self.terms(e.ufl_operands[1]), self.terms(b))
        if not isinstance(e, C.Power) or not _is_integer_power(e, _HIGHEST_EXPANDED_POWER):
            return None
        terms: Terms | None = [(ONE, ONE)]
        for _ in range(int(b)):
            terms = terms and _product(terms, self.terms(a))
        return terms

    def _conditional(
        self, condition: Expr, true: Terms | None, false: Terms | None
    ) -> Terms | None:
        if true is None or false is None:
            return None
        is_rough, is_data = self.has_rough_data(condition), self._is_data(condition)
        if is_rough and not is_data and isinstance(condition, _LOGIC):
            first, last = condition.ufl_operands[0], condition.ufl_operands[-1]
            if isinstance(condition, C.NotCondition):
                return self._conditional(first, false, true)
            if self._is_data(last):  # the other part may be what keeps a branch defined
                first, last = last, first
            inner = self._conditional(last, true, false)
            is_and = isinstance(condition, C.AndCondition)
            return self._conditional(first, *((inner, false) if is_and else (true, inner)))
        branches = [(condition, term) for term in true] + [(ufl.Not(condition), t) for t in false]
        if not (is_rough and is_data):
            return [(data, ufl.conditional(chosen, other, 0)) for chosen, (data, other) in branches]
        if not all(self._is_defined(other) for _, (_, other) in branches):
            return None  # it would be evaluated where its branch is not taken
        return [(ufl.conditional(chosen, data, 0), other) for chosen, (data, other) in branches]

    def _reciprocal(self, quotient: Expr) -> Expr:
        """One over a denominator that is a function of x, or else ONE."""
        bottom = quotient.ufl_operands[1]
        is_data = self._is_data(bottom) and depends(bottom, self._depends) & Depends.SPACE
        return bottom**-1 if is_data else ONE

    def _is_single_factor(self, e: Expr) -> bool:
        """Whether these are data to be kept in one piece. An amplitude that the user may change
        stays outside: it might be zero at first, and hide the roughness."""
        has_amplitude = isinstance(e, C.Sum | C.Product | C.Division | C.Conditional)
        has_constant = depends(e, self._depends) & Depends.CONSTANT
        return self._is_data(e) and not (has_amplitude and has_constant)

    def _is_polynomial(self, e: Expr) -> bool:
        """Whether it is a polynomial of low degree in x and u, with any coefficients in t."""
        if is_leaf(e) or not depends(e, self._depends) & ~SCALAR:
            return True
        return self._keeps_polynomials(e) and all(map(self._is_polynomial, e.ufl_operands))

    def _is_defined(self, e: Expr) -> bool:
        """Whether it has a value at every x, for any u."""
        if self._is_polynomial(e):
            return True
        is_safe = isinstance(e, _EVERYWHERE_DEFINED) or self._keeps_polynomials(e)
        return is_safe and all(map(self._is_defined, e.ufl_operands))

    def _keeps_polynomials(self, e: Expr) -> bool:
        if isinstance(e, C.Division | C.Conditional):
            scalar = e.ufl_operands[isinstance(e, C.Division)]
            return not depends(scalar, self._depends) & ~SCALAR
        if isinstance(e, C.Power):
            return _is_integer_power(e, HIGHEST_SMOOTH_POWER)
        return isinstance(e, C.Sum | C.Product)


def is_formula(e: Expr, of_time: bool = False) -> bool:
    """Whether NumPy can evaluate it from x and constants alone, and from t if `of_time`."""
    for node in post_order(e):
        if is_leaf(node):
            terminal, _, axes = leaf_parts(node)
            is_known = isinstance(terminal, _KNOWN_LEAVES) and not axes
            if not is_known or (depends(terminal) & Depends.TIME and not of_time):
                return False
        elif operation_name(node) not in OPERATIONS:
            return False
    return True


def _is_integer_power(power: Expr, highest: int) -> bool:
    exponent = power.ufl_operands[1]
    return isinstance(exponent, C.RealValue) and float(exponent) in range(1, highest + 1)


def _product(left: Terms, right: Terms) -> Terms | None:
    if min(len(left), len(right)) > 1 and len(left) * len(right) > _MOST_TERMS:
        return None
    return [(a * b, f * g) for a, f in left for b, g in right]
