"""Time operators in formulas: checked, then moved inwards until each acts on one unknown.

An operator stays around an operand that is nonlinear, which keeps the equation conservative.
"""

from collections.abc import Container

from fracfem.base.errors import InputError
from fracfem.reader.formulas.calculus import derivative, linear_parts
from fracfem.reader.formulas.expression import (
    DELTA,
    DIVERGENCE,
    JUMP,
    KINK,
    ONE,
    SPACE,
    UNKNOWN,
    ZERO,
    Expr,
    T,
    add,
    factors,
    multiply,
    rewrite,
    walk,
)
from fracfem.reader.formulas.known.fractional import of_known
from fracfem.reader.formulas.leaves import Field, Operator, divergence, fields, timed
from fracfem.reader.formulas.numeric import Point

# The arguments after the operand, and the highest order.
SIGNATURES = {
    "dt": ((), 1),
    "caputo": (("order",), 2),
    "riemann_liouville": (("order",), 1),
    "tempered": (("order", "rate"), 1),
    "fractional_integral": (("order",), 1),
    "distributed": (("weight", "low", "high"), 2),
    "memory": (("kernel",), 1),
    "caputo_fabrizio": (("order",), 1),
    "atangana_baleanu": (("order",), 1),
}


def checked_operator(name: str, *arguments: Expr) -> Operator:
    """The operator, if its arguments are in range."""
    roles, highest = SIGNATURES[name]
    for role, argument in zip(roles, arguments, strict=True):
        what = f"the {role} {'order ' * (role in ('low', 'high'))}of {name}"
        if role == "weight":
            if argument.marks - {"order", KINK}:
                raise InputError(f"{what} can depend only on `order` and on constants")
        elif role == "kernel":
            if any(expr.kind == "lookup" and expr.marks for expr in walk(argument)):
                raise InputError(
                    f"{what} cannot be a table, since no sum of exponentials follows its kinks. "
                    "Fit a Prony series to the rows, and write that"
                )
            if argument.marks - {"lag", KINK}:
                raise InputError(
                    f"{what} can depend only on `lag`, the time t - s since the change, and on "
                    "constants. Put a factor of x or t outside, as in c*memory(u, exp(-lag))"
                )
        elif name == "caputo" and argument.marks:
            if argument.marks & {UNKNOWN, DELTA, "order", "lag", "normal"}:
                raise InputError(f"{what} can vary only with x, y, z and t")
        elif argument.marks:
            raise InputError(f"{what} must be a constant; only the order of caputo may vary")
        elif role == "rate":
            if not argument.value >= 0:
                raise InputError(f"{what} must not be negative, and is {argument.value:g}")
        elif not 0 <= argument.value <= highest:
            raise InputError(f"{what} must lie between 0 and {highest}, and is {argument.value}")
    if name == "fractional_integral" and arguments[0].value == 0:
        raise InputError("the order of fractional_integral must be above 0; for order 0 write u")
    if name == "distributed" and arguments[1].value >= arguments[2].value:
        raise InputError("the orders of distributed must go from low to high")
    return Operator(name, arguments)


def applied(operator: Operator, operand: Expr, end: float, samples: Point) -> Expr:
    """Apply the operator to a scalar. `end` and `samples` serve for its known terms."""
    if UNKNOWN not in operand.marks:
        return of_known(operator, operand, end, samples)
    parts = linear_parts(operand, lambda expr: expr.kind in ("field", "div", "timed"))
    if parts is not None and not any("t" in c.marks for a, c in parts.items() if a is not ONE):
        known = of_known(operator, parts.pop(ONE, ZERO), end, samples)
        return add(known, *(c * _of_atom(operator, a, end, samples) for a, c in parts.items()))
    if (parts := _divergences(operand)) is not None:
        others = applied(operator, parts.pop(ONE, ZERO), end, samples)
        return add(others, *(c * _of_atom(operator, a, end, samples) for a, c in parts.items()))
    if DIVERGENCE in operand.marks or any(field.operator for field in fields(operand)):
        if operator.name == "dt":
            return _chain_rule(operand)
        raise InputError(
            f"{operator.name} cannot take a nonlinear function of a div or of a time operator. Add "
            f"an unknown w that equals the operand, and write {operator.name}(w, ...)"
        )
    if operator.name == "dt":
        _refuse_switches(operand, {"t"})
    return timed(operator, operand)


def by_chain_rule(root: Expr, only: Container[Expr] | None = None) -> Expr:
    """Expand each dt(f(u)) by the chain rule, or `only` those nodes."""

    def rule(expr: Expr) -> Expr:
        is_dt = expr.kind == "timed" and expr.data.name == "dt"
        return _chain_rule(expr.args[0]) if is_dt and (only is None or expr in only) else expr

    return rewrite(root, rule)


def linearised(root: Expr) -> Expr:
    """Put f'(u)·D(u) for each D(f(u)). That is no identity, but shows the sign of each term."""

    def rule(expr: Expr) -> Expr:
        if expr.kind != "timed":
            return expr
        return derivative(expr.args[0], T, lambda leaf: leaf.data.expr(operator=expr.data))

    return rewrite(root, rule)


def _divergences(operand: Expr) -> dict[Expr, Expr] | None:
    """The operand as a sum of c·div(...) and, under ONE, the others; with no c depending on t."""
    parts = linear_parts(operand, lambda expr: expr.kind == "div") or {}
    found = {ONE: parts.pop(ONE, ZERO)}
    for atom, c in parts.items():
        of_time = multiply(*(f for f in factors(c) if "t" in f.marks))
        if UNKNOWN in c.marks or of_time.marks & SPACE:
            return None
        inside = divergence((of_time * part for part in atom.args), atom.data)
        steady = multiply(*(f for f in factors(c) if "t" not in f.marks))
        found[inside] = found.get(inside, ZERO) + steady
    return found if parts else None


def _refuse_switches(operand: Expr, marks: set[str]) -> None:
    if any(expr.kind == "where" and expr.args[0].marks & marks for expr in walk(operand)):
        raise InputError(
            "dt of a where() that switches with t or with an unknown would miss the jump here. "
            "Use min, max or abs, or add an unknown for the operand"
        )


def _chain_rule(operand: Expr) -> Expr:
    operand = by_chain_rule(operand)
    _refuse_switches(operand, {"t", UNKNOWN})
    for expr in walk(operand):
        if expr.kind == "timed":
            raise _not_composed(Operator("dt"), expr.data, "...")
    return derivative(operand, T, lambda leaf: _of_field(Operator("dt"), leaf.data))


def _of_atom(operator: Operator, atom: Expr, end: float, samples: Point) -> Expr:
    """The operator of a field, a divergence or another operator."""
    if atom.kind == "timed":
        if operator.name == atom.data.name == "dt":
            return _chain_rule(atom)
        return timed(_composed(operator, atom.data, "..."), atom.args[0])
    if operator.varies_in_space and (atom.kind == "div" or atom.data.axes):
        how = "piecewise" if JUMP in operator.order.marks else "varying in space"
        raise InputError(
            f"caputo with an order {how} does not commute with grad, div or laplace. Write "
            "laplace(caputo(u, a)) if you mean that, or add an unknown w with w = laplace(u)"
        )
    if atom.kind == "div":
        return divergence((applied(operator, part, end, samples) for part in atom.args), atom.data)
    return _of_field(operator, atom.data)


def _of_field(outer: Operator, field: Field) -> Expr:
    inner = field.operator
    return field.expr(operator=outer if inner is None else _composed(outer, inner, field.name))


def _composed(outer: Operator, inner: Operator, operand: str) -> Operator:
    """The one operator that equals outer(inner(·)). `operand` is for the message."""
    if inner.name == "dt" and outer.order.constant:
        if outer.name in ("dt", "fractional_integral") or (
            outer.name == "caputo" and 0 < outer.order.value <= 1
        ):
            return Operator("caputo", (outer.order + 1,))
    elif inner.name == "fractional_integral" and outer.name == "dt":
        return Operator("riemann_liouville", (inner.order + 1,))
    raise _not_composed(outer, inner, operand)


def _not_composed(outer: Operator, inner: Operator, operand: str) -> InputError:
    return InputError(
        f"{outer.name} of {inner.name} is not one of the time operators. Add an unknown w with "
        f'the equation "w = {inner.name}({operand}, ...)", and apply {outer.name} to w'
    )
