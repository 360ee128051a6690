"""Scalar expressions with every name resolved. Equal expressions are the same object."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from fracfem.base.errors import InputError
from fracfem.model.symbolic.operations import OPERATIONS
from fracfem.model.symbolic.overflow import GROWING

MAX_SIZE = 100_000  # operations; more would take minutes to compile
MAX_DEPTH = 120  # UFL recurses over an expression, within Python's limit
MAX_GROWTH = 300  # beyond exp(±300), a product of two numbers may leave the floats

AXES = ("x", "y", "z")
VOLUME_FACTORS = {1: "2*pi*r", 2: "4*pi*r^2"}  # as text, by the power of r
# Marks: an expression holds an unknown, a divergence, a table of regions, a jump in space, a kink,
# or a delta.
UNKNOWN, DIVERGENCE, REGION, JUMP, KINK = "unknown", "divergence", "region", "jump", "kink"
DELTA = "delta"
SPACE = frozenset({*AXES, REGION, UNKNOWN})
BESSEL = ("bessel_j", "bessel_y", "bessel_i", "bessel_k")
CONDITIONS = ("<", "<=", "==", "!=", "and", "or")

type Operand = Expr | float


class Expr:
    """A node: a key of `OPERATIONS` applied to `args`, or a leaf described by `data`.

    `marks` are the names of the variables in it, and the marks above that apply to it. One with
    none is a constant. `value` is the number of a constant, and NaN otherwise. Constants that come
    from parameters keep their nodes, so that a form has the same structure whatever their values.

    The other kinds of node, with their `data`:

    number, parameter   the number; the name and the number
    variable, normal    the name; the axis
    field, timed        a `Field`; the `Operator` of a nonlinear operand
    div, slope          the power of r in the volume factor; the axis of a derivative left to UFL
    table               the cell tag of each argument
    lookup, random      a `Lookup`; the seed
    delta, point        the axis and the place; the coordinates
    history             a function of a point, from `known/history.py`
    """

    __slots__ = ("__weakref__", "args", "data", "depth", "kind", "marks", "size", "value")
    kind: str
    args: tuple["Expr", ...]
    data: Any
    marks: frozenset[str]
    value: float
    size: int
    depth: int

    @property
    def constant(self) -> bool:
        return not self.marks

    def __add__(self, other: Operand) -> "Expr":
        return add(self, other)

    def __sub__(self, other: Operand) -> "Expr":
        return add(self, multiply(-1, other))

    def __rsub__(self, other: float) -> "Expr":
        return add(other, -self)

    def __neg__(self) -> "Expr":
        return multiply(-1, self)

    def __mul__(self, other: Operand) -> "Expr":
        return multiply(self, other)

    def __truediv__(self, other: Operand) -> "Expr":
        other = lift(other)
        if self.constant and other.constant:  # 3/10 is 0.3, and 3*(1/10) is not
            return apply("quotient", self, other)
        return multiply(self, power(other, -1))

    def __rtruediv__(self, other: float) -> "Expr":
        return lift(other) / self

    def __pow__(self, other: Operand) -> "Expr":
        return power(self, other)

    __radd__ = __add__
    __rmul__ = __mul__


_nodes: WeakValueDictionary[Hashable, Expr] = WeakValueDictionary()


def node(kind: str, args: tuple[Expr, ...] = (), data: Any = None, *marks: str) -> Expr:
    """The node with this kind, arguments and data, unsimplified. It is created only once."""
    if (known := _nodes.get(key := (kind, args, data))) is not None:
        return known
    new = Expr()
    new.kind, new.args, new.data = key
    new.marks = frozenset(marks).union(*(arg.marks for arg in args))
    new.value, new.size, new.depth = math.nan, 1, 0
    if new.marks:
        new.size += sum(arg.size for arg in args)
        new.depth = 1 + max((arg.depth for arg in args), default=0)
    elif args:
        with np.errstate(all="ignore"):
            new.value = float(OPERATIONS[kind](*(np.float64(arg.value) for arg in args)))
    else:
        new.value = data if kind == "number" else data[1]
    if new.size > MAX_SIZE or new.depth > MAX_DEPTH:
        raise InputError(
            "with its parameters and derivatives written out, the formula passes the limit of "
            f"{MAX_SIZE} operations or of {MAX_DEPTH} levels of nesting"
        )
    _nodes[key] = new
    return new


def lift(value: Operand) -> Expr:
    """A number as an expression."""
    return value if isinstance(value, Expr) else node("number", (), float(value))


def parameter(name: str, value: float) -> Expr:
    return node("parameter", (), (name, float(value)))


def variable(name: str) -> Expr:
    return node("variable", (), name, name)


ZERO, ONE, T, ORDER = lift(0), lift(1), variable("t"), variable("order")
LAG = variable("lag")


def apply(kind: str, *operands: Operand) -> Expr:
    """A function of the operands, simplified where plain numbers allow."""
    args = tuple(map(lift, operands))
    if build := _SIMPLIFYING.get(kind):
        return build(*args)
    marks = frozenset[str]().union(*(arg.marks for arg in args))
    kinked = kind in ("abs", "min", "max", "floor") and bool(marks)
    jumps = kind == "floor" and bool(marks & SPACE)
    return _folded(node(kind, args, None, *[KINK] * kinked, *[JUMP] * jumps))


def _folded(expr: Expr) -> Expr:
    """Constant folding: an operation on plain numbers becomes its value."""
    plain = expr.kind not in CONDITIONS and all(arg.kind == "number" for arg in expr.args)
    return lift(expr.value) if plain and not is_extreme(expr) else expr


def is_extreme(expr: Expr) -> bool:
    """Whether this is a constant like cosh(1000), which its rounded value cannot stand for."""
    if expr.marks or expr.kind not in (*GROWING, "erfc"):
        return False
    argument = expr.args[0].value
    exponent = argument * max(argument, 0) if expr.kind == "erfc" else abs(argument)
    return MAX_GROWTH < exponent < math.inf


def _associative(kind: str, neutral: Expr, operands: Iterable[Operand]) -> Expr:
    """A flat sum or product, with its constants gathered in front."""
    parts: list[Expr] = []
    for operand in map(lift, operands):
        parts += operand.args if operand.kind == kind and operand.marks else [operand]
    parts = [part for part in parts if part is not neutral]
    constants = [part for part in parts if part.constant]
    if len(constants) > 1:
        constants = [_folded(node(kind, tuple(constants)))]
    parts = [c for c in constants if c is not neutral] + [part for part in parts if part.marks]
    return node(kind, tuple(parts)) if len(parts) > 1 else parts[0] if parts else neutral


def add(*terms: Operand) -> Expr:
    return _associative("sum", ZERO, terms)


def multiply(*operands: Operand) -> Expr:
    args = [lift(operand) for operand in operands]
    if ZERO in args and all(arg.marks or math.isfinite(arg.value) for arg in args):
        return ZERO
    return _associative("product", ONE, args)


def power(base: Operand, exponent: Operand) -> Expr:
    base, exponent = lift(base), lift(exponent)
    if exponent is ZERO or exponent is ONE:
        return base if exponent is ONE else ONE
    return _folded(node("power", (base, exponent)))


def where(condition: Expr, if_true: Operand, if_false: Operand) -> Expr:
    if_true, if_false = lift(if_true), lift(if_false)
    if condition.constant or if_true is if_false:
        return if_true if condition.value else if_false
    marks = (KINK, JUMP) if condition.marks & SPACE else (KINK,)
    return node("where", (condition, if_true, if_false), None, *marks)


_SIMPLIFYING: dict[str, Callable[..., Expr]] = {
    "number": lambda number: number,
    "sum": add,
    "product": multiply,
    "power": power,
    "where": where,
}


def factors(expr: Expr) -> tuple[Expr, ...]:
    """The factors of a product, with its constants as one; of anything else, itself."""
    return expr.args if expr.kind == "product" and expr.marks else (expr,)


def walk(*roots: Expr, into_constants: bool = False) -> Iterator[Expr]:
    """Each distinct node once, after its arguments, in an order that all ranks share."""
    seen: set[Expr] = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        expr, ready = stack.pop()
        if ready:
            yield expr
        elif expr not in seen:
            seen.add(expr)
            stack.append((expr, True))
            if expr.marks or into_constants:
                stack += [(arg, False) for arg in reversed(expr.args)]


def rebuilt(expr: Expr, args: list[Expr]) -> Expr:
    """The same operation on new arguments."""
    if tuple(args) == expr.args:
        return expr
    if expr.kind in OPERATIONS:
        return apply(expr.kind, *args)
    return node(expr.kind, tuple(args), expr.data, *expr.marks)


def rewrite(root: Expr, rule: Callable[[Expr], Expr], into_constants: bool = False) -> Expr:
    """Apply `rule` to every node, from the leaves up."""
    new: dict[Expr, Expr] = {}
    for expr in walk(root, into_constants=into_constants):
        new[expr] = rule(rebuilt(expr, [new.get(arg, arg) for arg in expr.args]))
    return new[root]


def substitute(root: Expr, values: dict[Expr, Expr]) -> Expr:
    return rewrite(root, lambda expr: values.get(expr, expr))
