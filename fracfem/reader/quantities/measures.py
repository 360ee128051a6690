"""The measures in the formulas of quantities: integral, mean, maximum, minimum, at and inflow.

In an expression each measure stands as an unknown of its own, so the rules for unknowns give the
chain rule and the linearity of time operators.
"""

from contextlib import suppress
from dataclasses import dataclass

from fracfem.base.errors import InputError
from fracfem.model.measures import Kind
from fracfem.reader.equations.discretisation import Discretisation
from fracfem.reader.formulas.calculus import expand_divergences, linear_parts
from fracfem.reader.formulas.expression import DELTA, ONE, UNKNOWN, ZERO, Expr, add, rewrite, walk
from fracfem.reader.formulas.leaves import Field, fields, is_timed, timed
from fracfem.reader.formulas.scope import Scope, refuse_unbound
from fracfem.reader.formulas.time_operators import applied, by_chain_rule
from fracfem.reader.groups import Tags

_LINEAR = ("integral", "mean", "at")


@dataclass(frozen=True)
class Functional:
    """What a measure does to its operand, and where: in these cells or facets, or everywhere."""

    kind: Kind
    cells: Tags = ()
    facets: Tags = ()
    point: tuple[float, ...] = ()


class Measures:
    """`by_name` has the functional and the operand of each measure, by the name of its unknown."""

    def __init__(self, form: Discretisation, scope: Scope) -> None:
        self._form, self._scope = form, scope
        self.by_name: dict[str, tuple[Functional, Expr]] = {}

    def of(self, functional: Functional, operand: Expr) -> Expr:
        """The expression that stands for a measure of `operand`."""
        operand = self.simplified(operand)
        parts = linear_parts(operand, is_timed) or {}
        others = parts.pop(ONE, ZERO)
        are_steady = not any(c.marks & {"t", UNKNOWN} for c in parts.values())
        if functional.kind in _LINEAR and parts and are_steady:
            # The history of a nonlinear operand is kept as that of its measure.
            outside = (timed(a.data, self.of(functional, c * a.args[0])) for a, c in parts.items())
            return add(self.of(functional, others), *outside)
        self._check(functional, operand)
        known = (name for name, other in self.by_name.items() if other == (functional, operand))
        name = next(known, f"{functional.kind} {len(self.by_name)}")
        self.by_name[name] = functional, operand
        return Field(name).expr()

    def simplified(self, root: Expr) -> Expr:
        """Expand the divergences, and move derivatives of measures inside them where possible."""
        return rewrite(by_chain_rule(expand_divergences(root)), self._derivative_inside)

    def _derivative_inside(self, expr: Expr) -> Expr:
        if expr.kind != "field" or expr.data.name not in self.by_name:
            return expr
        if expr.data.axes:
            return ZERO
        if (operator := expr.data.operator) is None:
            return expr
        if operator.varies_in_space:
            raise InputError(f"the order of {operator.name} of a measure cannot vary in space")
        functional, operand = self.by_name[expr.data.name]
        # Inside, it needs no history of its own, and the initial data may fix it at t = 0.
        if functional.kind in _LINEAR:
            with suppress(InputError):
                moved = by_chain_rule(applied(operator, operand, *self._scope.extent()))
                if not any(map(is_timed, walk(moved))):
                    return self.of(functional, moved)
        return expr

    def _check(self, functional: Functional, operand: Expr) -> None:
        refuse_unbound(operand)
        if DELTA in operand.marks:
            raise InputError(
                "a measure cannot take delta: for a value at a point, write at(f, ...)"
            )
        if "normal" in operand.marks and not (functional.facets and functional.kind in _LINEAR):
            raise InputError("`normal` needs an integral or a mean over a boundary part")
        degrees = {u.name: self._form.degrees[u.vector or u.name] for u in self._form.unknowns}
        if any(len(f.axes) > degrees.get(f.name, 0) for f in fields(operand)):
            raise InputError(
                "it has a derivative of higher order than the elements' degree, which is zero in "
                "each cell: raise method.degree, or add an unknown for the derivative"
            )
        if functional.kind == "inflow":
            self._check_inflow(operand)

    def _check_inflow(self, operand: Expr) -> None:
        if operand.kind != "field" or operand.data.operator or operand.data.axes:
            raise InputError("inflow takes an unknown itself, as in inflow(u, left)")
        if (name := operand.data.name) in self.by_name:
            raise InputError("inflow takes an unknown, and this is a measure")
        equation = next(u.equation for u in self._form.unknowns if u.name == name)
        if not equation.flux:
            raise InputError(f"the equation of {name} has no div or laplace, and so no inflow")
        if equation.divisor is not ONE:
            raise InputError(
                f"the equation of {name} has a piecewise factor outside div or laplace, so no "
                "inflow balances its total: write div(kappa*grad(u)), or move the factor to "
                "the time terms"
            )
