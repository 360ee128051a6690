"""`delta(x - a)`: its factors, one for each coordinate, are joined into a node for the point."""

import numpy as np

from fracfem.base.errors import InputError
from fracfem.reader.formulas.calculus import derivative, linear_parts
from fracfem.reader.formulas.expression import (
    AXES,
    DELTA,
    JUMP,
    ONE,
    UNKNOWN,
    VOLUME_FACTORS,
    ZERO,
    Expr,
    add,
    factors,
    node,
    variable,
)
from fracfem.reader.formulas.numeric import Point, evaluate


def factor(argument: Expr) -> Expr:
    """δ(argument), for an argument that is linear in one coordinate."""
    if "t" in argument.marks:
        raise InputError(
            "delta takes a fixed point in space. For an impulse at t = 0, give an initial value; "
            "for a later one or a moving source, write a narrow pulse"
        )
    for axis, name in enumerate(AXES):
        slope = derivative(argument, variable(name)) if argument.marks == {name} else ZERO
        if slope.constant and slope.value:
            place = -float(evaluate(argument, {name: 0.0})) / slope.value
            return node("delta", (), (axis, place + 0.0), name, DELTA, JUMP) / abs(slope.value)
    raise InputError(
        "delta takes one coordinate less a constant, as in delta(x - 0.5). For a product with a "
        "parameter named delta, write delta*(...)"
    )


def with_points(root: Expr, dimension: int, radial_power: int, samples: Point) -> Expr:
    """The expression with a "point" node for each product of one delta for each coordinate."""

    def joined(expr: Expr, point: tuple[float, ...]) -> Expr:
        if expr is ZERO or (DELTA not in expr.marks and not point):
            return expr
        if (axis := len(point)) == dimension:
            if radial_power and point[0] == 0:
                _require_radial_divisor(expr, radial_power, samples)
            return expr * node("point", (), point, *AXES[:dimension], DELTA, JUMP)
        parts = linear_parts(expr, lambda e: e.kind == "delta" and e.data[0] == axis)
        if parts is None:
            raise InputError("delta must be a plain factor of a term, outside any function or div")
        others = parts.pop(ONE, ZERO)
        if DELTA in others.marks or (point and others is not ZERO):
            example = "*".join(f"delta({name} - 0.5)" for name in AXES[:dimension])
            raise InputError(
                f"delta must be a point, with one factor for each coordinate, as in {example}"
            )
        return add(others, *(joined(c, (*point, atom.data[1])) for atom, c in parts.items()))

    return joined(root, ())


def _require_radial_divisor(coefficient: Expr, radial_power: int, samples: Point) -> None:
    known = [f for f in factors(coefficient) if "x" in f.marks and UNKNOWN not in f.marks]
    if all(np.isfinite(evaluate(f, {**samples, "x": 0.0, "t": 1.0})).all() for f in known):
        area = VOLUME_FACTORS[radial_power]
        raise InputError(
            f"delta(r) has no mass, since the measure is {area}: write delta(r)/({area}) for a "
            "unit mass at r = 0"
        )
