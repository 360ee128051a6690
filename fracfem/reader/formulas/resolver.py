"""From the tree of one formula to expressions: names, shapes and calls."""

import re
from functools import reduce
from typing import Protocol

import numpy as np

from fracfem.base.errors import InputError
from fracfem.reader.formulas import hints, subscripts, tensors, time_operators
from fracfem.reader.formulas.expression import (
    AXES,
    CONDITIONS,
    LAG,
    ORDER,
    Expr,
    T,
    add,
    apply,
    lift,
    multiply,
)
from fracfem.reader.formulas.functions import ALIASES, FUNCTIONS, checked_power
from fracfem.reader.formulas.given import delta
from fracfem.reader.formulas.given.lookups import Lookup, looked_up, random
from fracfem.reader.formulas.leaves import normal
from fracfem.reader.formulas.numeric import Point
from fracfem.reader.formulas.syntax import Node, comma_advice
from fracfem.reader.formulas.tensors import Tensors, Value, each, shape_name
from fracfem.reader.formulas.tokens import refusal

_ARITIES = (
    {name: count for name, (count, _) in FUNCTIONS.items()}
    | {name: 1 + len(roles) for name, (roles, _) in time_operators.SIGNATURES.items()}
    | {name: len(min(ranks)) for name, (ranks, _) in tensors.SIGNATURES.items()}
    | {"where": 3, "delta": 1, "random": 1}
)
# In mittag_leffler(1,5, z), the order may be 1.5.
_DECIMAL_ORDER = re.compile(r"\w+\s*\(\s*\d+,\d+\s*,\s")


class Names(Protocol):
    """What a formula's names mean, and where and when it is used."""

    dimension: int
    tensors: Tensors
    tables: dict[str, Lookup]

    def lookup(self, name: str) -> Value | None: ...

    def advice(self, name: str) -> str:
        """What to say of a name that is not known."""

    def extent(self) -> tuple[float, Point]:
        """The end time, and some points of the domain."""


def _is_unknown(value: Value | None) -> bool:
    first = np.asarray(value, dtype=object).flat[0]
    return isinstance(first, Expr) and first.kind == "field"


class Resolver:
    """Turns the syntax tree of the formula `text` into values. Each kind of node has a method."""

    def __init__(self, scope: Names, text: str) -> None:
        self.scope, self.text = scope, text
        self._in_weight = False  # in the weight of distributed, `order` is its variable

    def refuse(self, node: Node, fault: str, advice: str = "") -> InputError:
        return refusal(self.text, node.start, fault, advice)

    def value(self, node: Node) -> Value:
        if node.kind in ("compare", "and", "or"):
            raise self.refuse(node, "a comparison", "It belongs in where(a < b, then, otherwise).")
        return getattr(self, f"_{node.kind}")(node)

    def scalar(self, node: Node) -> Expr:
        if not isinstance(value := self.value(node), Expr):
            raise self.refuse(node, f"a scalar is needed, and there is {shape_name(value)}")
        return value

    def condition(self, node: Node) -> Expr:
        if node.kind in ("and", "or"):
            return reduce(lambda a, b: apply(node.kind, a, b), map(self.condition, node.children))
        if node.kind != "compare":
            raise self.refuse(node, "a comparison such as x < 0.5 is needed")
        left, right = map(self.scalar, node.children)
        if node.text in CONDITIONS:
            return apply(node.text, left, right)
        return apply(node.text.replace(">", "<"), right, left)

    def _of_one_shape(self, node: Node, parts: tuple[Node, ...]) -> list[Value]:
        """The values of `parts`, which must have one shape."""
        values = [self.value(part) for part in parts]
        if any(np.ndim(value) == 1 for value in values):
            values = list(map(self.scope.tensors.as_vector, values))
        if len(shapes := sorted({shape_name(value) for value in values})) > 1:
            missing = "*identity" if shapes == ["a matrix", "a scalar"] else "a dot or div"
            raise self.refuse(node, f"{shapes[0]} meets {shapes[1]}", f"Is {missing} missing?")
        return values

    def _number(self, node: Node) -> Expr:
        if np.isinf(value := float(node.text)):
            raise self.refuse(node, "a number too large for floating point")
        return lift(value)

    def _name(self, node: Node) -> Value:
        if self._in_weight and node.text == "order":
            return ORDER
        if (value := self.scope.lookup(node.text)) is not None:
            return value
        if (value := self._subscripted(node)) is not None:
            return value
        if node.text == "lag":
            return LAG
        if node.text == "identity" and self.scope.dimension:
            return self.scope.tensors.identity()
        if node.text == "normal" and self.scope.dimension:
            return self.scope.tensors.of([normal(axis) for axis in range(self.scope.dimension)])
        advice = self.scope.advice(node.text)
        if node.text in self.scope.tables:
            advice = f"It is a table, and needs its arguments, as in {node.text}(t)."
        if node.text in _ARITIES:
            advice = f"It is a function, as in {node.text}(...), unless [parameters] defines it."
        raise self.refuse(node, f"unknown name {node.text[:40]}", advice)

    def _subscripted(self, node: Node) -> Value | None:
        """The derivative that a name such as u_xt stands for, if it is one."""
        stem, _, letters = node.text.rpartition("_")
        if not letters or not set(letters) <= subscripts.LETTERS:
            return None
        if not _is_unknown(unknown := self.scope.lookup(stem)):
            return None
        times, axes = letters.count("t"), []
        for letter in letters.replace("t", ""):
            by = self.scope.lookup(letter)
            if not isinstance(by, Expr) or by.kind != "variable" or by is T:
                advice = "" if by is not None else self.scope.advice(letter)
                raise self.refuse(node, f"{letter} is not a coordinate, in {node.text}", advice)
            axes.append(AXES.index(by.data))
        where = self.scope.dimension, self.scope.extent()
        return each(lambda part: subscripts.differentiated(part, times, axes, *where), unknown)

    def _equation(self, node: Node) -> Value:
        left, right = self._of_one_shape(node, node.children)
        return each(Expr.__sub__, left, right)

    def _sum(self, node: Node) -> Value:
        terms = self._of_one_shape(node, node.children)
        return add(*terms) if isinstance(terms[0], Expr) else reduce(np.add, terms)

    def _negative(self, node: Node) -> Value:
        return -self.value(node.children[0])

    def _product(self, node: Node) -> Value:
        product = self.value(node.children[0])
        for part in node.children[1:]:
            if part.kind == "reciprocal":
                product = each(Expr.__truediv__, product, self.scalar(part.children[0]))
            elif np.ndim(factor := self.value(part)) == 0 or np.ndim(product) == 0:
                product = each(multiply, product, factor)
            elif np.ndim(factor) == np.ndim(product) == 1:
                raise self.refuse(part, "a product of two vectors", "Write dot(a, b).")
            else:
                product = self.scope.tensors.dot(product, factor)
        return product

    def _power(self, node: Node) -> Expr:
        return checked_power(*map(self.scalar, node.children))

    def _list(self, node: Node) -> Value:
        items, dimension = self._of_one_shape(node, node.children), self.scope.dimension
        if not dimension:
            raise self.refuse(node, "a number is needed, and there is a list")
        if len(items) != dimension or np.ndim(items[0]) > 1:
            fault = f"a vector or matrix that does not fit a {dimension}D mesh"
            raise self.refuse(node, fault, comma_advice(self.text))
        return self.scope.tensors.of(items)

    def _index(self, node: Node) -> Value:
        inner, index = node.children[0], self.scalar(node.children[1]).value
        dimension = self.scope.dimension
        if inner.kind == "index" and index == dimension == self.scalar(inner.children[1]).value:
            matrix = self.value(inner.children[0])
            if np.shape(matrix) == (dimension + 1,) * 2:
                return matrix[-1, -1]  # the hoop component
        whole = self.value(inner)
        if index not in range(dimension) or (dimension > 1 and isinstance(whole, Expr)):
            fault = f"an index that is not 0 to {dimension - 1} of a vector or matrix"
            advice = "Group with round brackets."
            if not isinstance(whole, Expr) and whole.shape == (dimension + 1,) * 2:
                advice = f"The hoop component is [{dimension}][{dimension}]."
            raise self.refuse(node, fault, advice)
        if isinstance(whole, Expr):
            return whole
        return whole[int(index), :dimension] if whole.ndim == 2 else whole[int(index)]

    def _call(self, node: Node) -> Value:
        name, given = ALIASES.get(node.text, node.text), node.children
        if node.text in self.scope.tables:
            return self._table(node)
        if name not in _ARITIES:
            advice = hints.for_unknown_function(name, [*_ARITIES, *self.scope.tables])
            if (value := self.scope.lookup(name)) is not None:
                advice = hints.for_called_value(node, _is_unknown(value))
            raise self.refuse(node, f"unknown function {name[:40]}", advice)
        commas = comma_advice(self.text[node.start :])
        if name in ("min", "max") and len(given) > 2 and not commas:
            return reduce(FUNCTIONS[name][1], map(self.scalar, given))
        if name == "mittag_leffler" and len(given) in (2, 3):
            if len(given) == 3 and _DECIMAL_ORDER.match(self.text, node.start):
                advice = f"{commas} If not, put a space after it."
                raise self.refuse(node, "a comma may be decimal", advice)
            return FUNCTIONS[name][1](*map(self.scalar, given))
        if len(given) != (count := _ARITIES[name]):
            fault = f"{name} takes {count} argument{'s' * (count > 1)} and has {len(given)}"
            raise self.refuse(node, fault, commas)
        if name in FUNCTIONS:
            return FUNCTIONS[name][1](*map(self.scalar, given))
        if name in time_operators.SIGNATURES:
            return self._time_operator(name, given)
        if name == "delta":
            return delta.factor(self.scalar(given[0]))
        if name == "random":
            return random(self.scalar(given[0]), self.scope.dimension)
        if name == "where":
            condition, branches = self.condition(given[0]), self._of_one_shape(node, given[1:])
            return each(lambda a, b: apply("where", condition, a, b), *branches)
        return self._vector_calculus(name, node)

    def _table(self, node: Node) -> Expr:
        table = self.scope.tables[node.text]
        if len(node.children) != table.arity:
            fault = (
                f"{node.text} has {table.arity + 1} columns, so it takes {table.arity} "
                f"argument{'s' * (table.arity > 1)} and not {len(node.children)}"
            )
            raise self.refuse(node, fault, f"data.{node.text}.columns can choose among them.")
        return looked_up(table, *map(self.scalar, node.children))

    def _time_operator(self, name: str, given: tuple[Node, ...]) -> Value:
        operand, arguments, outside = self.value(given[0]), [], self._in_weight
        for role, argument in zip(time_operators.SIGNATURES[name][0], given[1:], strict=True):
            self._in_weight = role == "weight"
            arguments.append(self.scalar(argument))
            is_hidden = role == "kernel" and self.scope.lookup("lag") is not None
            if is_hidden and "lag" not in arguments[-1].marks:
                fault = "the kernel's variable `lag` is hidden by your own name lag"
                raise self.refuse(argument, fault, "Rename yours.")
        self._in_weight = outside
        operator, scope = time_operators.checked_operator(name, *arguments), self.scope
        return each(lambda e: time_operators.applied(operator, e, *scope.extent()), operand)

    def _vector_calculus(self, name: str, node: Node) -> Value:
        dimension, algebra = self.scope.dimension, self.scope.tensors
        if not dimension:
            raise self.refuse(node, f"{name} needs a mesh", "Add [mesh] with a box or a file.")
        if name == "curl" and dimension == 1:
            raise self.refuse(node, "curl needs a 2D or 3D mesh")
        values = [self.value(child) for child in node.children]
        if name in ("div", "dot") and dimension == 1 and not algebra.are_scalars:
            values = list(map(algebra.as_vector, values))
        (allowed, wanted), ranks = tensors.SIGNATURES[name], tuple(map(np.ndim, values))
        fits = algebra.are_scalars or ranks in allowed
        if not fits or (name, dimension, ranks) == ("curl", 3, (0,)):
            found = " and ".join(map(shape_name, values))
            raise self.refuse(node, f"{name} needs {wanted}, and has {found}")
        return getattr(algebra, name)(*values)
