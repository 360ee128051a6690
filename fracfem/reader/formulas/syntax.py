"""The grammar of formulas. Text becomes a tree here, and never runs as Python."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from fracfem.base.errors import InputError
from fracfem.reader.formulas.tokens import Token, refusal, tokenize

MAX_NESTING = 40
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


class Node(NamedTuple):
    """`kind` is number, name, call, list, index, sum, product, negative, reciprocal, power,
    compare, and, or, or equation."""

    kind: str
    text: str
    start: int
    children: tuple["Node", ...] = ()

    def names(self) -> Iterator[str]:
        """The names used as values. One that is followed by a bracket is a function."""
        if self.kind == "name":
            yield self.text
        for child in self.children:
            yield from child.names()


def parse(text: str) -> Node:
    parser = _Parser(text)
    tree = parser.formula()
    parser.expect("")
    return tree


def parse_equation(text: str) -> Node:
    parser = _Parser(text)
    left = parser.sum()
    if parser.next.text in ("", "=="):
        raise parser.refuse("expected =", "Write the equation as left = right.")
    sign = parser.expect("=")
    right = parser.sum()
    parser.expect("")
    return Node("equation", "=", sign.start, (left, right))


def comma_advice(text: str) -> str:
    """What to say if a comma in `text` may be a decimal one."""
    if not (match := re.search(r"(?<![\w.])([0-9]+),([0-9]+)", text)):
        return ""
    advice = f"If {match[0]} has a decimal comma, write {match[1]}.{match[2]}"
    return advice + (f"; for thousands, {match[1]}{match[2]}." if len(match[2]) == 3 else ".")


class _Parser:
    """Recursive descent, one method a level of precedence, loosest first."""

    def __init__(self, text: str) -> None:
        self.text, self.tokens = text, tokenize(text)
        self.position = self.nesting = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def refuse(self, fault: str, advice: str = "") -> InputError:
        return refusal(self.text, self.next.start, fault, advice)

    def expect(self, sign: str) -> Token:
        found, before = self.next, self.tokens[self.position - 1]
        if found.text == sign:
            return self.take()
        if found.kind == before.kind == "number":
            raise self.refuse("two numbers in a row", "Write a number with no spaces, one point.")
        if found.text.startswith("_"):
            advice = (
                "Only an unknown takes one, as in u_xx. Write dt(...), grad(...) or laplace(...)."
            )
            raise self.refuse("a subscript on a formula", advice)
        if found.kind in ("number", "name") or found.text == "(":
            advice = f"For a product, write {before.text}*{found.text}"
            raise self.refuse("an operator is missing", advice + "...)" * (found.text == "("))
        if found.kind == "end":
            raise self.refuse(f"a closing {sign} is missing")
        advice = comma_advice(self.text) if found.text == "," else ""
        raise self.refuse(f"unexpected {found.text!r}", advice)

    def joined(self, word: str, operand: Callable[[], Node]) -> Node:
        parts = [operand()]
        while self.next.text == word:
            self.take()
            parts.append(operand())
        return _group(word, parts)

    def formula(self) -> Node:
        return self.joined("or", lambda: self.joined("and", self.comparison))

    def comparison(self) -> Node:
        left, links = self.sum(), []
        while self.next.text in COMPARISONS:
            sign, right = self.take(), self.sum()
            links.append(Node("compare", sign.text, sign.start, (left, right)))
            left = right
        return _group("and", links) if links else left

    def sum(self) -> Node:
        return self.chain("sum", ("+", "-"), "negative", self.product)

    def product(self) -> Node:
        return self.chain("product", ("*", "/"), "reciprocal", self.signed)

    def chain(
        self, kind: str, signs: tuple[str, str], inverse: str, operand: Callable[[], Node]
    ) -> Node:
        parts = [operand()]
        while self.next.text in signs:
            sign, part = self.take(), operand()
            parts.append(part if sign.text == signs[0] else Node(inverse, "", sign.start, (part,)))
        return _group(kind, parts)

    def signed(self) -> Node:
        # Every cycle of the grammar passes here.
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            raise self.refuse(f"nesting is deeper than the limit of {MAX_NESTING}")
        if self.next.text in ("+", "-"):
            sign, node = self.take(), self.signed()
            node = Node("negative", "", sign.start, (node,)) if sign.text == "-" else node
        else:
            node = self.power()
        self.nesting -= 1
        return node

    def power(self) -> Node:
        base = self.atom()
        for _ in range(2):  # a matrix takes two indices
            if self.next.text == "[":
                start = self.take().start
                base = Node("index", "", start, (base, self.sum()))
                self.expect("]")
        if self.next.kind == "raised":
            raised = self.take()
            exponent = Node("number", raised.text, raised.start)
            return Node("power", "", raised.start, (base, exponent))
        if self.next.text == "^":
            return Node("power", "", self.take().start, (base, self.signed()))
        return base

    def atom(self) -> Node:
        if self.next.kind not in ("number", "name") and self.next.text not in ("(", "["):
            raise self.refuse("a number, a name or a bracket is missing")
        token = self.take()
        if token.text == "(":
            inner = self.formula()
            if self.next.text == ",":
                advice = f"{comma_advice(self.text)} A vector takes square brackets, as in [1, 0]."
                raise self.refuse("unexpected ','", advice.strip())
            self.expect(")")
            return inner
        if token.text == "[":
            return Node("list", "", token.start, self.items("]"))
        if token.kind == "name" and self.next.text == "(":
            self.take()
            return Node("call", token.text, token.start, self.items(")"))
        return Node(token.kind, token.text, token.start)

    def items(self, closing: str) -> tuple[Node, ...]:
        items = [self.formula()]
        while self.next.text == ",":
            self.take()
            items.append(self.formula())
        self.expect(closing)
        return tuple(items)


def _group(kind: str, parts: list[Node]) -> Node:
    return parts[0] if len(parts) == 1 else Node(kind, "", parts[0].start, tuple(parts))
