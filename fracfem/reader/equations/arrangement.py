"""A strong equation, however it was written, as  terms = div(flux)."""

from collections.abc import Callable
from dataclasses import dataclass

from fracfem.base.errors import InputError
from fracfem.reader.formulas.calculus import (
    derivative,
    expand_divergences,
    linear_parts,
    partial,
)
from fracfem.reader.formulas.expression import (
    AXES,
    DIVERGENCE,
    JUMP,
    ONE,
    UNKNOWN,
    ZERO,
    Expr,
    add,
    factors,
    multiply,
    variable,
    walk,
)
from fracfem.reader.formulas.leaves import Field, divergence, fields
from fracfem.reader.formulas.time_operators import linearised

_SECOND_DERIVATIVES = (
    "second derivatives of an unknown can enter only as a sum of terms c*div(...) or "
    'c*laplace(...). For more, add an unknown, such as w with the equation "w = laplace(u)"'
)


@dataclass(frozen=True)
class Equation:
    """terms = div(flux), with positive time terms. The user's q is `divisor` times the flux."""

    terms: Expr
    flux: tuple[Expr, ...] = ()
    divisor: Expr = ONE

    @property
    def fields(self) -> list[Field]:
        return fields(self.terms, *self.flux)

    def map(self, change: Callable[[Expr], Expr]) -> "Equation":
        return Equation(change(self.terms), tuple(map(change, self.flux)), change(self.divisor))


def arrange(
    residual: Expr,
    name: str,
    sign: Callable[[Expr], int],
    radial_power: int = 0,
    of_vector: bool = False,
) -> Equation:
    """Arrange residual = 0. `sign` is 1 or -1 for a coefficient of one sign, and 0 otherwise.

    c·div(p) is div(c·p) - grad(c)·p. Where c jumps, that would lose a term on the interface, so
    the equation is first divided by the factor of c that jumps. The div of the result is that of
    coordinates whose volume factor is r^radial_power.
    """
    if UNKNOWN not in residual.marks:
        raise InputError("the equation holds no unknown")
    residual = _with_flux_only(residual) if has_flux(residual) else expand_divergences(residual)
    if (parts := linear_parts(residual, lambda expr: expr.kind == "div")) is None:
        raise InputError(_SECOND_DERIVATIVES)
    terms = parts.pop(ONE, ZERO)
    divisor = _divisor(list(parts.values()), sign)
    fluxes, corrections = [], []
    for atom, coefficient in parts.items():
        c = split_jumps(coefficient)[1]
        fluxes.append([-c * p for p in atom.args])
        corrections += [-partial(c, axis) * p for axis, p in enumerate(atom.args)]
        corrections.append((atom.data - radial_power) * c * atom.args[0] / variable(AXES[0]))
    flux = tuple(add(*column) for column in zip(*fluxes, strict=True))
    equation = Equation(add(terms / divisor, *corrections), flux)
    require_first_derivatives(equation.terms, *flux)
    factor = _orientation(equation.map(linearised), name, sign)
    if not factor and of_vector and parts:  # a stress made of unknowns is the flux as it stands
        stress = max(parts, key=lambda atom: sum(p is not ZERO for p in atom.args))
        factor = -sign(parts[stress] / divisor)
    factor = factor or 1
    # q is that of the equation as written, so it has the divisor's size but not its sign.
    size = (sign(divisor) or 1) * divisor
    return Equation(factor * equation.terms, tuple(factor * q for q in flux), size)


def has_flux(*roots: Expr) -> bool:
    """Whether an unknown stands under a divergence."""
    return any(expr.kind == "div" and UNKNOWN in expr.marks for expr in walk(*roots))


def require_first_derivatives(*roots: Expr) -> None:
    """Refuse a second derivative of an unknown, which a weak form cannot hold."""
    nested = any(DIVERGENCE in root.marks for root in roots)
    if nested or any(len(field.axes) > 1 for field in fields(*roots)):
        raise InputError(_SECOND_DERIVATIVES)


def split_jumps(coefficient: Expr) -> tuple[Expr, Expr]:
    """The factor that jumps in space, and the continuous one."""
    parts = factors(coefficient)
    jumping = [part for part in parts if JUMP in part.marks]
    return multiply(*jumping), multiply(*(part for part in parts if part not in jumping))


def summands(root: Expr) -> dict[Expr, Expr]:
    """The known coefficient of each field or nonlinear term; under ONE, the known part."""

    def is_term(expr: Expr) -> bool:
        holders = sum(UNKNOWN in arg.marks for arg in expr.args)
        linear = expr.kind == "sum" or (expr.kind == "product" and holders == 1)
        return UNKNOWN in expr.marks and not linear

    return linear_parts(root, is_term) or {}


def _with_flux_only(expr: Expr) -> Expr:
    """Carry out the divergences of known functions, but not those that are terms of the flux."""
    if expr.kind == "div":
        parts = (expand_divergences(part, known_only=True) for part in expr.args)
        return divergence(parts, expr.data)
    if expr.kind == "sum" and expr.marks:
        return add(*map(_with_flux_only, expr.args))
    if expr.kind == "product" and sum(bool(part.marks) for part in expr.args) == 1:
        return multiply(*map(_with_flux_only, expr.args))
    return expand_divergences(expr, known_only=True)


def _divisor(coefficients: list[Expr], sign: Callable[[Expr], int]) -> Expr:
    """The piecewise factor that the coefficients of the divergences share. It may not vanish."""
    jumps = [split_jumps(coefficient)[0] for coefficient in coefficients] or [ONE]
    remedy = "Move it inside, as in div(kappa*grad(u)), or multiply the time terms instead"
    if any(set(factors(other)) != set(factors(jumps[0])) for other in jumps):
        raise InputError(f"a piecewise coefficient multiplies only some div or laplace. {remedy}")
    for factor in factors(jumps[0]):
        pieces = factor.args[factor.kind == "where" :] if factor.kind in ("where", "table") else ()
        if any(piece.value == 0 for piece in pieces) or not sign(factor):
            raise InputError(
                f"a piecewise coefficient outside div or laplace vanishes or changes sign. {remedy}"
            )
    return jumps[0]


def _orientation(equation: Equation, name: str, sign: Callable[[Expr], int]) -> int:
    """The sign of the leading time term; failing that of diffusion, of the unknown itself, or 0."""
    timed = [f for f in fields(equation.terms) if f.is_time_term]
    timed.sort(key=lambda f: (f.name != name, -_rank(f)))
    candidates = [(equation.terms, f) for f in timed]
    for axis, q in enumerate(equation.flux):
        along = [f for f in fields(q) if f.axes == (axis,)]
        candidates += [(q, f) for f in sorted(along, key=lambda f: f.name != name)]
    candidates.append((equation.terms, Field(name)))
    return next(filter(None, (sign(derivative(e, f.expr())) for e, f in candidates)), 0)


def _rank(field: Field) -> float:
    """The order of its time operator. One that varies lies between 0 and 1."""
    assert field.operator
    return field.operator.order.value if field.operator.order.constant else 0.5
