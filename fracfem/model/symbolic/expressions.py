"""Reading UFL expressions: what they depend on, and their scalar components."""

from collections.abc import Callable, Iterator
from enum import IntFlag

import ufl
from ufl import classes as C
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from fracfem.model.symbolic.symbols import StateFunction, TimeField, TimeNumber

_MODIFIERS = (C.Grad, C.ReferenceGrad, C.ReferenceValue, C.Restricted)
# UFL's classes whose operation has another name than the class.
_NAMES = {
    "Division": "quotient",
    "Ln": "log",
    "MinValue": "min",
    "MaxValue": "max",
    "LT": "<",
    "LE": "<=",
    "GT": ">",
    "GE": ">=",
    "EQ": "==",
    "NE": "!=",
    "AndCondition": "and",
    "OrCondition": "or",
    "NotCondition": "not",
    "Conditional": "where",
    **{f"Bessel{kind}": f"bessel_{kind.lower()}" for kind in "JYIK"},
}


class Depends(IntFlag):
    """What an expression may vary with. STATE is the unknown, or a time operator of it."""

    NOTHING = 0
    CONSTANT = 1
    TIME = 2
    SPACE = 4
    STATE = 8
    TEST = 16


SCALAR = Depends.CONSTANT | Depends.TIME

_KINDS = (
    (StateFunction, Depends.STATE),
    (TimeField, Depends.TIME | Depends.SPACE),
    (TimeNumber, Depends.TIME),
    (C.Constant, Depends.CONSTANT),
    (C.Argument, Depends.TEST),
    ((C.Coefficient, C.GeometricQuantity), Depends.SPACE),
)


def depends(expression: Expr, known: dict[Expr, Depends] | None = None) -> Depends:
    """What the expression varies with. `known` is a cache, to share between calls."""
    known = {} if known is None else known
    if (found := known.get(expression)) is None:
        found = Depends.NOTHING
        if expression._ufl_is_terminal_:
            found = next((kind for types, kind in _KINDS if isinstance(expression, types)), found)
        for operand in expression.ufl_operands:
            found |= depends(operand, known)
        known[expression] = found
    return found


def nodes(source: Expr | ufl.Form) -> Iterator[Expr]:
    """Each distinct node of an expression, or of a form's integrands."""
    parts = (
        [i.integrand() for i in source.integrals()] if isinstance(source, ufl.Form) else [source]
    )
    seen: set[Expr] = set()
    for part in parts:
        if part not in seen:
            yield from unique_pre_traversal(part, seen)


def is_leaf(expression: Expr) -> bool:
    """Whether this is one component of a terminal, or of a derivative of one."""
    return expression._ufl_is_terminal_ or isinstance(expression, (C.Indexed, *_MODIFIERS))


def post_order(expression: Expr, seen: set[Expr] | None = None) -> Iterator[Expr]:
    """Each distinct leaf and operation of a scalar expression, after its operands."""
    seen = set() if seen is None else seen
    if expression not in seen:
        seen.add(expression)
        for operand in () if is_leaf(expression) else expression.ufl_operands:
            yield from post_order(operand, seen)
        yield expression


def leaves(expression: Expr) -> list[Expr]:
    """The distinct leaves of a scalar expression."""
    return list(filter(is_leaf, post_order(expression)))


def leaf_parts(leaf: Expr) -> tuple[Expr, tuple[int, ...], tuple[int, ...]]:
    """The terminal, its component, and the axes along which it is differentiated."""
    indices: tuple[int, ...] = ()
    if isinstance(leaf, C.Indexed):
        leaf, indices = leaf.ufl_operands[0], tuple(map(int, leaf.ufl_operands[1]))
    rank = len(indices)
    while not leaf._ufl_is_terminal_:
        rank -= isinstance(leaf, C.Grad | C.ReferenceGrad)
        leaf = leaf.ufl_operands[0]
    return leaf, indices[:rank], indices[rank:]


def operation_name(expression: Expr) -> str:
    """The key in `operations.OPERATIONS` of the outermost operation."""
    name = type(expression).__name__.removeprefix("Stable")
    return _NAMES.get(name) or name.lower()


def rebuilt(expression: Expr, operands: list[Expr]) -> Expr:
    """The same operation on new operands."""
    if all(new is old for new, old in zip(operands, expression.ufl_operands, strict=True)):
        return expression
    return ufl.as_ufl(expression._ufl_expr_reconstruct_(*operands))


def scalar_of(
    expression: Expr, component: tuple[int, ...] = (), on_leaf: Callable[[Expr], Expr] | None = None
) -> Expr:
    """One component, in scalar operations on leaves. Derivatives must have been expanded.

    UFL's expand_indices knows no reference derivatives and repeats shared work.
    """
    done: dict[tuple[Expr | tuple[int, ...] | int, ...], Expr] = {}

    def visit(e: Expr, part: tuple[int, ...], values: dict[int, int]) -> Expr:
        key = (e, part, *(values[index] for index in getattr(e, "ufl_free_indices", ())))
        if isinstance(e, C.Condition):
            return rebuilt(e, [visit(o, (), values) for o in e.ufl_operands])
        if key not in done:
            done[key] = lower(e, part, values)
        return done[key]

    def lower(e: Expr, part: tuple[int, ...], values: dict[int, int]) -> Expr:
        operands = e.ufl_operands
        if isinstance(e, C.Zero):
            return C.Zero()
        if e._ufl_is_terminal_ or isinstance(e, _MODIFIERS):
            leaf = e[part] if part else e
            return on_leaf(leaf) if on_leaf else leaf
        if isinstance(e, C.Indexed):
            at = (int(i) if isinstance(i, C.FixedIndex) else values[i.count()] for i in operands[1])
            return visit(operands[0], tuple(at), values)
        if isinstance(e, C.ComponentTensor):
            bound = {i.count(): value for i, value in zip(operands[1], part, strict=True)}
            return visit(operands[0], (), values | bound)
        if isinstance(e, C.IndexSum):
            index = operands[1][0].count()
            return sum(visit(operands[0], part, values | {index: k}) for k in range(e.dimension()))
        if isinstance(e, C.ListTensor):
            return visit(operands[part[0]], part[1:], values)
        if isinstance(e, C.Variable | C.Conj | C.Real):
            return visit(operands[0], part, values)
        shaped = (not isinstance(o, C.Condition) and o.ufl_shape for o in operands)
        pairs = zip(operands, shaped, strict=True)
        return rebuilt(e, [visit(o, part if has else (), values) for o, has in pairs])

    return visit(expression, component, {})


def plain_scalar(expression: Expr) -> Expr:
    """A scalar expression with its derivatives and tensor algebra written out."""
    return scalar_of(expand_derivatives(ufl.as_ufl(expression)))
