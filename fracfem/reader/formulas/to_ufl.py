"""Expressions as UFL, on one mesh."""

import copy
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr as Ufl

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array
from fracfem.meshes import Domain
from fracfem.model import operators
from fracfem.model.functions.noise import random_field
from fracfem.model.functions.points import point_mass
from fracfem.model.functions.tabulated import Tabulated
from fracfem.model.symbolic import symbols
from fracfem.model.symbolic.nodes import apply_ufl, is_compiled_bessel
from fracfem.reader.formulas.expression import (
    AXES,
    BESSEL,
    CONDITIONS,
    KINK,
    REGION,
    SPACE,
    UNKNOWN,
    Expr,
)
from fracfem.reader.formulas.given.lookups import knots_in_time
from fracfem.reader.formulas.known.convolution import FormulaKernel
from fracfem.reader.formulas.leaves import Field, Operator
from fracfem.reader.formulas.numeric import evaluator, of_variable

EXTRA_DEGREES = 2  # of the interpolants of functions that UFL lacks, above the solution's


class Translator:
    """Called with an expression, or a sequence of them for a vector, it gives UFL.

    `unknowns` are the UFL functions by name. `degree` is that of the interpolants which stand in
    for functions that UFL lacks, and `intervals` that of `time.order_intervals`.
    """

    def __init__(
        self,
        domain: Domain,
        t: symbols.Clock,
        degree: int,
        unknowns: dict[str, Ufl] | None = None,
        intervals: int | None = None,
    ) -> None:
        self.domain, self.t, self.degree = domain, t, degree
        self.unknowns, self.intervals = unknowns or {}, intervals
        self.x = ufl.SpatialCoordinate(domain.mesh)
        self._done: dict[Expr, Ufl] = {}
        self._gradients: dict[str, Ufl] = {}

    def with_gradient(self, name: str, gradient: Ufl) -> "Translator":
        """A translator that takes the gradient of one unknown from a mixed form's flux."""
        other = copy.copy(self)
        other._done = {e: value for e, value in self._done.items() if UNKNOWN not in e.marks}
        other._gradients = {name: gradient}
        return other

    def __call__(self, expr: Expr | Sequence[Expr]) -> Ufl:
        if not isinstance(expr, Expr):
            return ufl.as_vector([self(component) for component in expr])
        if expr not in self._done:
            self._done[expr] = self._translate(expr)
        return self._done[expr]

    def operator(self, described: Operator | None) -> Callable[[Ufl], Ufl]:
        """The time operator as a function of its operand; for None, the identity."""
        if described is None:
            return lambda operand: operand
        if described.name == "memory":
            return partial(operators.convolution, kernel=FormulaKernel(*described.arguments))
        arguments = [self._argument(argument) for argument in described.arguments]
        arguments += [self.intervals] * (described.name == "distributed")
        return lambda operand: getattr(operators, described.name)(operand, *arguments)

    def _argument(self, expr: Expr) -> float | Ufl | Callable[[Array], Array]:
        if "order" not in expr.marks:
            return expr.value if expr.constant else self(expr)
        return of_variable(expr, "order")

    def _translate(self, expr: Expr) -> Ufl:
        if expr.kind == "number":
            return ufl.as_ufl(expr.value)
        if expr.constant:
            number = fem.Constant(self.domain.mesh, np.float64(expr.value))
            return ufl.gt(number, 0.5) if expr.kind in CONDITIONS else number
        match expr.kind:
            case "variable":
                return self.t if expr.data == "t" else self.x[AXES.index(expr.data)]
            case "normal":
                return ufl.FacetNormal(self.domain.mesh)[expr.data]
            case "field":
                return self._field(expr.data)
            case "timed":
                return self.operator(expr.data)(self(expr.args[0]))
            case "table":
                return self._by_region(expr)
            case "slope":
                return self(expr.args[0]).dx(expr.data)
            case "sum":
                return _balanced(operator.add, [self(term) for term in expr.args])
            case "product":
                return _balanced(operator.mul, [self(factor) for factor in expr.args])
            case "power":
                return self._power(*expr.args)
            case "random":
                return random_field(self.domain.mesh, expr.data, self.degree - EXTRA_DEGREES)
            case "point":
                return point_mass(self.domain.mesh, expr.data, self.degree - EXTRA_DEGREES + 1)
            case "lookup":
                return self._lookup(expr)
            case name if name in BESSEL and is_compiled_bessel(name, expr.args[0].value):
                return apply_ufl(name, expr.args[0].value, self(expr.args[1]))
            case "gamma" | "erfcx" if not expr.marks & (SPACE | {KINK}):
                return self._computed(expr)
            case name if name in (*BESSEL, "mittag_leffler", "history"):
                return self._computed(expr)
        return apply_ufl(expr.kind, *map(self, expr.args))

    def _lookup(self, expr: Expr) -> Ufl:
        """A table or saved field. The times of a table's rows are added to the clock's knots."""

        def interpolant() -> Ufl:
            if expr.marks & {REGION, UNKNOWN}:
                raise InputError(
                    f"{expr.data.name} takes formulas of x and t here, with no regions"
                )
            return self._computed(expr, expr.data.jumps)

        if not isinstance(table := expr.data, Tabulated):
            return interpolant()
        for axis, argument in enumerate(expr.args):
            if argument.marks - {KINK} == {"t"}:
                knots = knots_in_time(table, axis, argument)
                self.t.knots += [] if knots is None else [knots]
        if not expr.marks & SPACE:
            return interpolant()
        return table.in_form(
            [self(argument) for argument in expr.args], interpolant, UNKNOWN in expr.marks
        )

    def _field(self, field: Field) -> Ufl:
        if field.axes and field.name in self._gradients:
            return self.operator(field.operator)(self._gradients[field.name])[field.axes[0]]
        value = self.operator(field.operator)(self.unknowns[field.name])
        return reduce(lambda inner, axis: inner.dx(axis), field.axes, value)

    def _power(self, base: Expr, exponent: Expr) -> Ufl:
        plain = exponent.kind == "number"
        if exponent.value.is_integer() and (plain or base.marks & SPACE):
            whole = int(exponent.value)
            return self(base) ** whole if whole >= 0 else 1 / self(base) ** -whole
        if plain and exponent.value == 0.5:
            return ufl.sqrt(self(base))
        return self(base) ** self(exponent)

    def _by_region(self, expr: Expr) -> fem.Function:
        """A table of regions, as a function that is constant in each cell."""
        V = fem.functionspace(self.domain.mesh, ("DG", 0))
        coefficient = fem.Function(V)
        for tag, value in zip(expr.data, expr.args, strict=True):
            coefficient.x.array[V.dofmap.list[self.domain.cells([tag]), 0]] = value.value
        coefficient.x.scatter_forward()
        return coefficient

    def _computed(self, expr: Expr, jumps: bool = False) -> Ufl:
        """A coefficient that NumPy updates as the time changes, for what UFL cannot express."""
        function = evaluator(expr)
        if not expr.marks & SPACE:
            return symbols.of_time(self.t, lambda time: function({"t": time}) + 0 * time)

        def at_nodes(x: Array, time: float) -> Array:
            return function({"t": time, **dict(zip(AXES, x, strict=True))})

        return symbols.of_space(self.t, at_nodes, self.degree, "t" not in expr.marks, jumps)


def _balanced(combine: Callable[[Ufl, Ufl], Ufl], parts: list[Ufl]) -> Ufl:
    """Combine the parts as a balanced tree, since UFL would recurse too deep over a long chain."""
    if len(parts) <= 4:
        return reduce(combine, parts)
    half = len(parts) // 2
    return combine(_balanced(combine, parts[:half]), _balanced(combine, parts[half:]))
