"""Expressions evaluated with NumPy, and kept within the range of floats."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array
from fracfem.model.functions.noise import uniform_at
from fracfem.model.symbolic.operations import OPERATIONS, Program
from fracfem.model.symbolic.overflow import GROWING, mantissa_and_exponent, without_overflow
from fracfem.reader.formulas.expression import (
    AXES,
    UNKNOWN,
    Expr,
    add,
    apply,
    factors,
    is_extreme,
    lift,
    multiply,
    rebuilt,
    rewrite,
    walk,
)

# Values by variable name ("x", "t", "order", "lag"; "region" for cell tags) and by `Field`.
type Point = Mapping[Any, ArrayLike]


def evaluator(root: Expr) -> Callable[[Point], Array]:
    """A function that gives the value of `root` at a point, or at arrays of points."""
    program, slots = Program(), dict[Expr, int]()
    point = program.input()
    if any(expr.kind in GROWING and expr.marks for expr in walk(root)):
        root = without_overflow(root, _Formulas())
    for expr in walk(root):
        operands = [slots[arg] for arg in expr.args] if expr.marks else []
        if expr.constant:
            slots[expr] = program.constant(expr.value)
        elif expr.kind in OPERATIONS:
            slots[expr] = program.call(OPERATIONS[expr.kind], operands)
        else:
            slots[expr] = program.call(_reader_of(expr), [point, *operands])
    return lambda at: program.run([at])[-1]


def evaluate(root: Expr, point: Point) -> Array:
    """The value of `root` at a point, or at arrays of points."""
    return evaluator(root)(point)


def of_variable(root: Expr, name: str) -> Callable[[Array], Array]:
    """`root` as a function of its only variable."""
    function = evaluator(root)
    return lambda values: function({name: values})


def _reader_of(expr: Expr) -> Callable[..., Array]:
    """The value of a node that is no plain operation, from the point and the node's operands."""

    def read(point: Point, *args: Array) -> Array:
        if expr.kind == "table":
            return np.select([point["region"] == tag for tag in expr.data], args, np.nan)
        if expr.kind == "history":
            return expr.data({**point, "t": args[0]})
        if expr.kind == "lookup":
            return expr.data.values(*args)
        if expr.kind == "random":
            return uniform_at(expr.data, *args)
        if expr.kind in ("delta", "point"):
            return np.ones(())  # it has no values, and samples ask only for its sign
        if expr.kind == "slope":
            raise InputError(
                "the gradient of caputo of an order that varies in space is not offered"
            )
        return np.asarray(point[expr.data], dtype=float)[()]

    return read


class _Formulas:
    """Formulas as an `overflow.Algebra`."""

    apply, rebuilt = staticmethod(apply), staticmethod(rebuilt)

    def parts(self, e: Expr) -> tuple[str, Sequence[Expr]]:
        return (e.kind, e.args) if e.marks else ("number", ())

    def variables(self, e: Expr) -> frozenset[object]:
        return e.marks & {*AXES, "t", "order", "lag", UNKNOWN}

    def number(self, e: Expr) -> float:
        return e.value


class _Extremes(_Formulas):
    """Constants as an `overflow.Algebra`, in which the extreme ones count as growing."""

    def parts(self, e: Expr) -> tuple[str, Sequence[Expr]]:
        return (e.kind, e.args) if _holds_extreme(e) else ("number", ())

    def variables(self, e: Expr) -> frozenset[object]:
        return frozenset({"extreme"} if _holds_extreme(e) else ())


def with_extremes_cancelled(root: Expr) -> Expr:
    """The same function, with constants that overflow moved into the exponentials beside them.

    So cosh(1000x)/cosh(1000) becomes exp(1000x - 1000) + exp(-1000x - 1000).
    """
    return rewrite(root, _cancelled, into_constants=True) if _holds_extreme(root) else root


def _holds_extreme(root: Expr) -> bool:
    return any(map(is_extreme, walk(root, into_constants=True)))


def _cancelled(expr: Expr) -> Expr:
    """Move the extreme constant of a product or quotient into the other factors."""
    constant, *others = factors(expr)
    if expr.kind not in ("product", "quotient") or constant.marks or not _holds_extreme(constant):
        return expr
    mantissa, exponent = mantissa_and_exponent(constant, _Extremes())
    return mantissa * _times_exp(multiply(*others), lift(exponent))


def _times_exp(expr: Expr, exponent: Expr) -> Expr:
    """expr·exp(exponent), with the exponent added to those in `expr`."""
    if not _steepness(expr):
        return expr * apply("exp", exponent)
    first = expr.args[0]
    match expr.kind:
        case "exp":
            return apply("exp", first + exponent)
        case "cosh" | "sinh":
            rising, falling = apply("exp", exponent + first), apply("exp", exponent - first)
            return 0.5 * (rising + falling if expr.kind == "cosh" else rising - falling)
        case "sum":
            return add(*(_times_exp(term, exponent) for term in expr.args))
        case "power":
            return _times_exp(first, exponent / expr.args[1]) ** expr.args[1]
    *others, steepest = sorted(expr.args, key=_steepness)
    return multiply(*others, _times_exp(steepest, exponent))


def _steepness(expr: Expr) -> float:
    """The largest constant in the exponentials that `expr` grows with; 0 if there are none."""
    if expr.constant:
        return 0.0
    if expr.kind in GROWING:
        return max([1.0, *(abs(part.value) for part in walk(expr) if part.constant)])
    if expr.kind == "power" and abs(expr.args[1].value) > 0:
        return _steepness(expr.args[0])
    return max(map(_steepness, expr.args)) if expr.kind in ("sum", "product") else 0.0
