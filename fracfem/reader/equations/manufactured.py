"""The source and the boundary data that make a given function the exact solution."""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce

import numpy as np

from fracfem.base.errors import InputError
from fracfem.reader.equations.arrangement import Equation, summands
from fracfem.reader.formulas.calculus import derivative, expand_divergences, partial
from fracfem.reader.formulas.expression import AXES, JUMP, ONE, ZERO, Expr, add, rewrite
from fracfem.reader.formulas.known.fractional import of_known
from fracfem.reader.formulas.known.separation import separated
from fracfem.reader.formulas.leaves import Field, divergence, fields, normal, timed
from fracfem.reader.formulas.numeric import Point, evaluate
from fracfem.reader.formulas.scope import Scope
from fracfem.reader.groups import Tags

# Values below this share of a function's size are rounding errors, as in sin(pi).
_ROUNDING = 1e-14


class Solutions:
    """Called with an expression, it puts the known solutions in place of the unknowns."""

    def __init__(self, exact: Mapping[str, Expr], scope: Scope) -> None:
        self._extent, self.radial_power = scope.extent(), scope.radial_power
        self._known = {Field(name): separated(u, *self._extent) for name, u in exact.items()}

    def __call__(self, root: Expr) -> Expr:
        return rewrite(root, self._node)

    def _node(self, expr: Expr) -> Expr:
        if expr.kind == "timed":
            return of_known(expr.data, separated(expr.args[0], *self._extent), *self._extent)
        return self._field(expr.data) if expr.kind == "field" else expr

    def _field(self, field: Field) -> Expr:
        if (solution := self._known.get(Field(field.name))) is None:
            raise InputError(
                f"the source depends on {field.name}: give {field.name} a manufactured solution too"
            )
        if (whole := replace(field, axes=())) not in self._known and field.operator:
            self._known[whole] = of_known(field.operator, solution, *self._extent)
        return reduce(partial, field.axes, self._known[whole])


def with_source(
    equation: Equation, inflows: list[tuple[Tags, Expr]], solutions: Solutions, embedded: bool
) -> tuple[Equation, list[tuple[Tags, Expr]]]:
    """Subtract from the equation, and from its boundary fluxes, their values at the solution.

    `embedded` is for a mesh of lines or surfaces in a space of more dimensions.
    """
    if embedded:
        _require_isotropic(equation, [g for _, g in inflows])
    terms = _unknown_part(equation.terms)
    exact_flux = [solutions(q) for q in equation.flux]
    inflows = [(tags, _unknown_part(g) - solutions(_unknown_part(g))) for tags, g in inflows]
    if embedded or _needs_weak_source(equation, exact_flux):
        flux = tuple(q - exact for q, exact in zip(equation.flux, exact_flux, strict=True))
        return replace(equation, terms=terms - solutions(terms), flux=flux), inflows
    source = solutions(terms) - expand_divergences(divergence(exact_flux, solutions.radial_power))
    through = add(*(q * normal(axis) for axis, q in enumerate(exact_flux)))
    return replace(equation, terms=terms - source), [(tags, g + through) for tags, g in inflows]


def _needs_weak_source(equation: Equation, exact_flux: list[Expr]) -> bool:
    """Whether the exact flux has no divergence that is a function, or none that can be written."""
    operators = [field.operator for field in fields(*equation.flux) if field.operator]
    return any(JUMP in q.marks for q in exact_flux) or any(o.varies_in_space for o in operators)


def _require_isotropic(equation: Equation, inflows: list[Expr]) -> None:
    """On an embedded mesh, refuse any gradient but that in div(k*grad(u)).

    The gradient of a formula has a part normal to the mesh, and only grad(u)·grad(v) drops that.
    """
    slopes = [
        {(replace(f, axes=()), f.axes == (axis,), derivative(q, f.expr())) for f in _derivatives(q)}
        for axis, q in enumerate(equation.flux)
    ]
    isotropic = all(row == slopes[0] and all(along for _, along, _ in row) for row in slopes)
    if not isotropic or _derivatives(equation.terms, *inflows):
        raise InputError(
            "on lines in a plane or surfaces in space, grad can occur only as div(k*grad(u)) with "
            "a scalar k. Write the source yourself, and give the solution as `exact`"
        )


def _derivatives(*roots: Expr) -> list[Field]:
    return [field for field in fields(*roots) if field.axes]


def _unknown_part(expr: Expr) -> Expr:
    """Drop the known terms, which the source would cancel."""
    return add(*(c * term for term, c in summands(expr).items() if term is not ONE))


def without_singular_start(equation: Equation, names: list[str]) -> Equation:
    """Replace Riemann-Liouville derivatives of these unknowns by Caputo's.

    The two differ by u(0) t^-a / Γ(1 - a), which the source would cancel.
    """

    def rule(expr: Expr) -> Expr:
        if expr.kind == "timed" and expr.data.name == "riemann_liouville":
            return timed(replace(expr.data, name="caputo"), expr.args[0])
        operator = expr.data.operator if expr.kind == "field" and expr.data.name in names else None
        if operator and operator.name == "riemann_liouville":
            return expr.data.expr(operator=replace(operator, name="caputo"))
        return expr

    return equation.map(lambda root: rewrite(root, rule))


def vanishes(expr: Expr, axis: int, position: float, inside: Point) -> bool:
    """Whether a factor of each term is zero, to rounding, where the axis has that position."""
    if expr.marks == {AXES[axis]}:
        there = abs(evaluate(expr, {AXES[axis]: position}))
        return bool(there <= _ROUNDING * np.abs(evaluate(expr, inside)).max())
    if expr.marks and expr.kind in ("sum", "product"):
        found = (vanishes(arg, axis, position, inside) for arg in expr.args)
        return all(found) if expr.kind == "sum" else any(found)
    return expr is ZERO
