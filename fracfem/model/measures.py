"""Measures: numbers taken from the solution, for use in `Output.quantities` and `until`.

Each function returns a UFL symbol, so measures combine by UFL's arithmetic and may be nested.
`fracfem.results.measures` gives the symbols their values.
"""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
import ufl
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from fracfem.base.errors import InputError
from fracfem.model.problem import BoundaryPart
from fracfem.model.symbolic.expressions import SCALAR, depends, nodes
from fracfem.model.symbolic.nodes import stabilised
from fracfem.model.symbolic.symbols import TimeNumber
from fracfem.schemes.stage import TimeOperator

type Kind = Literal["integral", "mean", "maximum", "minimum", "at", "inflow"]
# Cells or facets by a tagged dx, ds or dS; or facets as for a Dirichlet condition.
type Where = ufl.Measure | BoundaryPart
# A function of (u, t). It returns an expression of measures, or a form to be integrated.
type Quantity = Callable[[Expr, Expr], Expr | ufl.Form | float]
# A function of (u, t) that returns a comparison of such expressions.
type Condition = Callable[[Expr, Expr], Expr]


class Measure(TimeNumber):
    """Stands for one number taken from `operand`: over `where`, or at `point`."""

    def __init__(
        self, kind: Kind, operand: Expr | float, where: Where = None, point: Sequence[float] = ()
    ) -> None:
        if not isinstance(operand, Expr | int | float) or ufl.as_ufl(operand).ufl_shape:
            raise InputError(f"{kind} takes a scalar UFL expression; of a vector, take a component")
        self.kind, self.where, self.point = kind, where, point
        self.operand = stabilised(ufl.as_ufl(operand))
        domains = list(extract_domains(self.operand))
        if isinstance(where, ufl.Measure) and where.ufl_domain() is not None:
            domains.append(where.ufl_domain())
        if not domains:
            raise InputError(f"{kind} of a plain number needs a mesh: write {kind}(1, dx(mesh))")
        super().__init__(domains[0], np.float64(np.nan))


class OperatorOfMeasures(TimeNumber):
    """Stands for a time operator of a formula of measures."""

    def __init__(self, operator: TimeOperator, operand: Expr) -> None:
        self.operator, self.operand = operator, operand
        super().__init__(extract_domains(operand)[0], np.float64(np.nan))


def is_formula_of_measures(f: object) -> bool:
    """Whether f is a scalar that contains a measure, and does not vary in space."""
    if not isinstance(f, Expr) or f.ufl_shape or depends(f) & ~SCALAR:
        return False
    return any(isinstance(node, Measure | OperatorOfMeasures) for node in nodes(f))


def integral(f: Expr | float, where: Where = None) -> Expr:
    """The integral of f over the domain, or over the cells or facets in `where`."""
    return Measure("integral", f, where)


def mean(f: Expr | float, where: Where = None) -> Expr:
    """The integral of f, divided by the volume or area that it is taken over."""
    return Measure("mean", f, where)


def maximum(f: Expr | float, where: Where = None) -> Expr:
    """The largest value of f, between the nodes too."""
    return Measure("maximum", f, where)


def minimum(f: Expr | float, where: Where = None) -> Expr:
    """The smallest value of f, between the nodes too."""
    return Measure("minimum", f, where)


def at(f: Expr | float, *point: float) -> Expr:
    """The value of f at the point with these coordinates. Where f jumps, the cells' average."""
    return Measure("at", f, point=point)


def inflow(u: Expr, where: Where = None) -> Expr:
    """The integral of q·n over the boundary or a part of it, where the residual has q·grad(v).

    `u` is the unknown, or one scalar part of it. The inflows balance the change of its total.
    """
    return Measure("inflow", u, where)
