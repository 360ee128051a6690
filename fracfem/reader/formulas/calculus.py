"""Symbolic derivatives, and the parts of an expression that is linear in some of its nodes."""

from collections.abc import Callable

from fracfem.base.errors import InputError
from fracfem.model.symbolic.identities import SLOPES, bessel_slope
from fracfem.reader.formulas.expression import (
    AXES,
    BESSEL,
    CONDITIONS,
    JUMP,
    ONE,
    REGION,
    UNKNOWN,
    ZERO,
    Expr,
    T,
    add,
    apply,
    multiply,
    rewrite,
    variable,
    walk,
    where,
)
from fracfem.reader.formulas.given.lookups import looked_up
from fracfem.reader.formulas.leaves import divergence, timed

_PIECEWISE = "where, heaviside, floor, mod, random, delta, or a table that jumps"


def derivative(root: Expr, by: Expr, leaf: Callable[[Expr], Expr] | None = None) -> Expr:
    """The derivative by a variable or a field, piece by piece where `root` has pieces.

    `leaf` differentiates the fields, which otherwise count as independent variables.
    """
    marks = by.marks | ({UNKNOWN} if leaf else set())
    slopes: dict[Expr, Expr] = {}
    for expr in walk(root):
        if expr is by:
            slopes[expr] = ONE
        elif not expr.marks & marks or expr.kind in CONDITIONS:
            slopes[expr] = ZERO
        elif expr.kind == "field":
            slopes[expr] = leaf(expr) if leaf else ZERO
        elif expr.kind in ("delta", "point", "random"):
            raise InputError("delta and random have no derivative: keep them out of grad and div")
        elif by is T and (expr.kind == "floor" or (expr.kind == "lookup" and expr.data.jumps)):
            name = "floor or mod" if expr.kind == "floor" else f"the table {expr.data.name}"
            raise InputError(f"a time derivative of {name} would miss its jumps")
        elif expr.kind == "history":
            slopes[expr] = expr.data.derivative(expr, by)
        else:
            slopes[expr] = _chain_rule(expr, [slopes[arg] for arg in expr.args])
    return slopes[root]


def _chain_rule(expr: Expr, slopes: list[Expr]) -> Expr:
    """The derivative of a node, from the derivatives `slopes` of its arguments."""
    args = expr.args
    if all(slope is ZERO for slope in slopes):
        return ZERO
    match expr.kind:
        case "sum":
            return add(*slopes)
        case "product":
            changing = [i for i, slope in enumerate(slopes) if slope is not ZERO]
            return add(*(multiply(*args[:i], slopes[i], *args[i + 1 :]) for i in changing))
        case "power":
            base, exponent = args
            by_base = ZERO if exponent.value == 0 else exponent * base ** (exponent - 1) * slopes[0]
            if slopes[1] is ZERO:
                return by_base
            return by_base + expr * apply("log", base) * slopes[1]
        case "where":
            return where(args[0], *slopes[1:])
        case "min" | "max":
            return where(apply("<", *args), *(slopes if expr.kind == "min" else slopes[::-1]))
        case "atan2":
            return (args[1] * slopes[0] - args[0] * slopes[1]) / (args[0] ** 2 + args[1] ** 2)
        case "mittag_leffler":
            return apply(expr.kind, *args[:3], args[3] + 1) * slopes[2]
        case "erfcx":
            return apply(expr.kind, args[0] + 1, args[1]) * slopes[1]
        case name if name in BESSEL:
            return bessel_slope(apply, name, *args) * slopes[1]
        case "quotient":
            return (slopes[0] - expr * slopes[1]) / args[1]
        case "lookup":
            changing = [k for k, slope in enumerate(slopes) if slope is not ZERO]
            return add(*(looked_up(expr.data.slope(k), *args) * slopes[k] for k in changing))
        case "div":
            return divergence(slopes, expr.data)
        case "timed":  # it commutes with derivatives in space, which alone may reach it
            return timed(expr.data, slopes[0])
        case "slope":
            raise InputError("caputo of an order that varies in space has one derivative here")
    return SLOPES[expr.kind](apply, args[0]) * slopes[0]


def partial(expr: Expr, axis: int) -> Expr:
    """The derivative along an axis, through the unknowns too."""

    def of_field(leaf: Expr) -> Expr:
        return leaf.data.expr(axes=tuple(sorted((*leaf.data.axes, axis))))

    return derivative(expand_divergences(expr), variable(AXES[axis]), of_field)


def gradient(expr: Expr, dimension: int) -> list[Expr]:
    """The gradient. That of a piecewise expression is refused."""
    _refuse_jumps(expr)
    return [partial(expr, axis) for axis in range(dimension)]


def expand_divergences(root: Expr, known_only: bool = False) -> Expr:
    """Write divergences as sums of derivatives: all, or only those of known functions."""

    def rule(expr: Expr) -> Expr:
        if expr.kind != "div" or (known_only and UNKNOWN in expr.marks):
            return expr
        _refuse_jumps(expr)
        slopes = (partial(component, axis) for axis, component in enumerate(expr.args))
        return add(*slopes, expr.data * expr.args[0] / variable(AXES[0]))

    return rewrite(root, rule)


def _refuse_jumps(expr: Expr) -> None:
    if JUMP in expr.marks:
        source = "a table of regions" if REGION in expr.marks else _PIECEWISE
        raise InputError(
            f"a piecewise coefficient (from {source}) has no derivative where it jumps. Keep it "
            "out of grad and laplace, as in div(kappa*grad(u)), or use min, max or abs for a kink"
        )


def linear_parts(root: Expr, is_atom: Callable[[Expr], bool]) -> dict[Expr, Expr] | None:
    """The coefficient of each atom in `root`, or None if `root` is not linear in the atoms.

    The terms that hold no atom are the coefficient of ONE.
    """
    parts: dict[Expr, dict[Expr, Expr] | None] = {}
    for expr in walk(root):
        if is_atom(expr):
            parts[expr] = {expr: ONE}
        elif holders := [arg for arg in expr.args if arg in parts]:
            inner = [parts.get(arg, {ONE: arg}) for arg in expr.args]
            linear = [part for part in inner if part is not None]
            parts[expr] = _combine(expr, holders, linear) if len(linear) == len(inner) else None
    return parts.get(root, {ONE: root})


def _combine(
    expr: Expr, holders: list[Expr], parts: list[dict[Expr, Expr]]
) -> dict[Expr, Expr] | None:
    atoms = dict.fromkeys(atom for part in parts for atom in part)
    if expr.kind == "sum":
        return {atom: add(*(part.get(atom, ZERO) for part in parts)) for atom in atoms}
    if expr.kind == "product" and len(holders) == 1:
        others = multiply(*(arg for arg in expr.args if arg is not holders[0]))
        return {atom: others * c for atom, c in parts[expr.args.index(holders[0])].items()}
    if expr.kind == "where":
        return {a: where(expr.args[0], *(part.get(a, ZERO) for part in parts[1:])) for a in atoms}
    return None
