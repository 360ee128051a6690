"""Writes a scalar integrand as a sum of products scalar(t)·space(x)·mixed(x, t)·state·test."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import ufl
from ufl import classes as C
from ufl.core.expr import Expr

from fracfem.model.symbolic.expressions import SCALAR, Depends, depends, is_leaf

ONE = ufl.as_ufl(1)


class Factors(NamedTuple):
    """The factors of one product, except the one that depends on time alone.

    `space` depends on x, and `mixed` on x and t. `state` is ONE, a leaf of the unknown or of a
    time operator, or anything nonlinear. `test` is a leaf of the test function; if none is a
    factor, it is ONE and the test function stays inside `state`.
    """

    space: tuple[Expr, ...] = ()
    mixed: Expr = ONE
    state: Expr = ONE
    test: Expr = ONE

    @property
    def coefficient(self) -> Expr:
        product = ONE
        for factor, power in Counter(self.space).items():
            product = product * factor**power
        return product


type Terms = dict[Factors, Expr]


class Separation:
    """Call it on an expression to get the scalar factor of each distinct product."""

    def __init__(self) -> None:
        self._depends: dict[Expr, Depends] = {}
        self._done: dict[Expr, Terms] = {}
        self._rank: dict[Expr, int] = {}

    def __call__(self, e: Expr) -> Terms:
        if e not in self._done:
            terms = self._separate(e)
            self._done[e] = self._whole(e) if terms is None else terms
        return self._done[e]

    def _separate(self, e: Expr) -> Terms | None:
        """The terms of `e`, or None if it must stay one factor."""
        kind, operands = depends(e, self._depends), e.ufl_operands
        if isinstance(e, C.Zero):
            return {}
        if not kind & ~SCALAR:
            return {Factors(): e}
        if isinstance(e, C.Product):
            return self._product(self(operands[0]), self(operands[1]))
        if isinstance(e, C.Division):
            return self._quotient(*operands)
        if isinstance(e, C.Power) and not kind & Depends.STATE:
            return self._power(*operands)
        if not kind & ~(Depends.SPACE | Depends.CONSTANT):
            return None
        if isinstance(e, C.Sum):
            return _sum([*self(operands[0]).items(), *self(operands[1]).items()])
        if isinstance(e, C.Conditional):
            return self._conditional(*operands)
        return None

    def _whole(self, e: Expr) -> Terms:
        """`e` as a single factor, of the kind that it depends on."""
        kind = depends(e, self._depends)
        if kind & Depends.TEST and is_leaf(e):
            return {Factors(test=e): ONE}
        if kind & (Depends.STATE | Depends.TEST):
            return {Factors(state=e): ONE}
        if kind & Depends.TIME:
            return {Factors(mixed=e): ONE}
        self._rank.setdefault(e, len(self._rank))
        return {Factors(space=(e,)): ONE}

    def _product(self, left: Terms, right: Terms) -> Terms | None:
        sides = left, right
        if all(any(f.state is not ONE for f in side) for side in sides):
            return None
        if all(len(side) > len({(f.state, f.test) for f in side}) for side in sides):
            # Multiplied out, (x - a(t))·(x - b(t)) would lose its digits far from x = 0.
            left, right = map(_with_whole_sums, sides)
        return _sum([(self._times(f, g), a * b) for f, a in left.items() for g, b in right.items()])

    def _times(self, f: Factors, g: Factors) -> Factors:
        space = tuple(sorted(f.space + g.space, key=self._rank.__getitem__))
        pairs = zip(f[1:], g[1:], strict=True)
        return Factors(space, *(b if a is ONE else a if b is ONE else a * b for a, b in pairs))

    def _quotient(self, top: Expr, bottom: Expr) -> Terms | None:
        if depends(bottom, self._depends) & Depends.STATE:
            return None
        terms = self(bottom)
        if len(terms) == 1 and (factors := next(iter(terms))).mixed is ONE:
            inverse = self._whole(1 / factors.coefficient) if factors.space else {Factors(): ONE}
            return self._product(self(top), dict.fromkeys(inverse, 1 / terms[factors]))
        return self._product(self(top), self._whole(1 / bottom))

    def _power(self, base: Expr, exponent: Expr) -> Terms | None:
        if not isinstance(exponent, C.ScalarValue) or float(exponent) not in range(1, 9):
            return None
        if len(self(base)) > 1:
            return None
        terms: Terms | None = self(base)
        for _ in range(int(exponent) - 1):
            terms = terms and self._product(terms, self(base))
        return terms

    def _conditional(self, condition: Expr, true: Expr, false: Expr) -> Terms | None:
        kind = depends(condition, self._depends)
        if kind & ~SCALAR and kind & ~(Depends.SPACE | Depends.CONSTANT):
            return None
        terms = []
        for chosen, branch in ((condition, true), (ufl.Not(condition), false)):
            for f, scalar in self(branch).items():
                if f.mixed is not ONE or not is_leaf(f.state):
                    return None  # it may be undefined where the branch is not taken
                if kind & Depends.SPACE:
                    (inside,) = self._whole(ufl.conditional(chosen, f.coefficient, 0))
                    terms.append((f._replace(space=inside.space), scalar))
                else:
                    terms.append((f, ufl.conditional(chosen, scalar, 0)))
        return _sum(terms)


def collected[Key, Coefficient: Expr](
    terms: Iterable[tuple[Key, Coefficient]],
) -> dict[Key, Coefficient]:
    """Collect like terms: the sum of the coefficients of each key."""
    sums: dict[Key, Coefficient] = {}
    for key, coefficient in terms:
        sums[key] = sums[key] + coefficient if key in sums else coefficient
    return sums


def _with_whole_sums(terms: Terms) -> Terms:
    """One term for each pair of state and test, with all its data in `mixed`."""
    sums = collected(((f.state, f.test), a * f.coefficient * f.mixed) for f, a in terms.items())
    return {Factors((), data, *key): ONE for key, data in sums.items()}


def _sum(items: list[tuple[Factors, Expr]]) -> Terms:
    return {f: scalar for f, scalar in collected(items).items() if not isinstance(scalar, C.Zero)}
