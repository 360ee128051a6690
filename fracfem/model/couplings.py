"""Which components of the unknown appear in each equation of a weak form."""

from functools import cache
from typing import NamedTuple

import ufl
from ufl.core.expr import Expr

from fracfem.model.symbolic.expressions import is_leaf, leaf_parts, scalar_of
from fracfem.model.symbolic.symbols import StateFunction

# A component of the unknown or of a time operator of it, and whether it is differentiated in space.
type _Column = tuple[int, bool]


class Coupling(NamedTuple):
    """The equation tested by component `row` contains component `column`, or a gradient of it."""

    row: int
    column: int
    is_gradient: bool


def couplings_of(form: ufl.Form) -> set[Coupling]:
    """The couplings in a form. Components are numbered through all fields; a scalar u has none."""

    @cache
    def visit(e: Expr) -> tuple[frozenset[int], frozenset[_Column], frozenset[Coupling]]:
        """The components of v and of u in `e`, and the pairs of them that share a term."""
        rows, columns = frozenset[int](), frozenset[_Column]()
        if is_leaf(e):
            terminal, index, axes = leaf_parts(e)
            if index and isinstance(terminal, ufl.Argument):
                rows = frozenset(index[:1])
            elif index and isinstance(terminal, StateFunction):
                columns = frozenset([(index[0], bool(axes))])
            return rows, columns, frozenset()
        own_rows, own_columns, pairs = zip(*map(visit, e.ufl_operands), strict=True)
        rows = rows.union(*own_rows)
        factors = [c for r, c in zip(own_rows, own_columns, strict=True) if not r]
        new = frozenset(
            Coupling(row, *column) for row in rows for column in columns.union(*factors)
        )
        return rows, columns.union(*own_columns), new.union(*pairs)

    return set().union(*(visit(scalar_of(i.integrand()))[2] for i in form.integrals()))
