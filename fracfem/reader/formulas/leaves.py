"""The nodes that stand for something outside a formula: unknowns, regions, the normal."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TypedDict, Unpack

from fracfem.reader.formulas.expression import (
    AXES,
    DIVERGENCE,
    JUMP,
    REGION,
    SPACE,
    UNKNOWN,
    ZERO,
    Expr,
    apply,
    lift,
    node,
    walk,
    where,
)

# The operators whose kernel is no sum of powers.
CONVOLUTIONS = ("memory", "caputo_fabrizio", "atangana_baleanu")


@dataclass(frozen=True)
class Operator:
    """A time operator, with the arguments that follow its operand."""

    name: str
    arguments: tuple[Expr, ...] = ()

    @property
    def order(self) -> Expr:
        """The highest order of differentiation in it; negative for an integral.

        That of `memory` lies in [0, 1), and counts as 0.
        """
        if self.name == "memory":
            return ZERO
        if self.name == "dt":
            return lift(1)
        order = self.arguments[-1 if self.name == "distributed" else 0]
        return -order if self.name == "fractional_integral" else order

    @property
    def varies_in_space(self) -> bool:
        return bool(self.order.marks & SPACE)


class _Derivatives(TypedDict, total=False):
    operator: Operator | None
    axes: tuple[int, ...]


@dataclass(frozen=True)
class Field:
    """An unknown, under a time operator if any, then differentiated along `axes`."""

    name: str
    operator: Operator | None = None
    axes: tuple[int, ...] = ()

    @property
    def is_time_term(self) -> bool:
        """Whether it is a derivative in time, and in time only."""
        return not self.axes and bool(self.operator and self.operator.name != "fractional_integral")

    def expr(self, **changes: Unpack[_Derivatives]) -> Expr:
        """The node of this field, or of the same unknown with other derivatives."""
        return node("field", (), replace(self, **changes), UNKNOWN)


def fields(*roots: Expr) -> list[Field]:
    """The fields in the expressions. Those in a `timed` node come with its operator too."""
    found = []
    for expr in walk(*roots):
        if expr.kind == "field":
            found.append(expr.data)
        elif expr.kind == "timed":
            found += [replace(inner, operator=expr.data) for inner in fields(*expr.args)]
    return found


def timed(operator: Operator, operand: Expr) -> Expr:
    """A time operator left around its operand, which is nonlinear or has a coefficient of t."""
    return node("timed", (operand,), operator)


def is_timed(expr: Expr) -> bool:
    return expr.kind == "timed"


def divergence(components: Iterable[Expr], radial_power: int = 0) -> Expr:
    """A divergence left as it is, to be integrated by parts.

    The volume factor of the coordinates is r^radial_power, with r the first of them.
    """
    args = tuple(components)
    vanishes = not any(arg.marks for arg in args) and not (
        radial_power and args and args[0] is not ZERO
    )
    marks = (DIVERGENCE, AXES[0]) if radial_power else (DIVERGENCE,)
    return ZERO if vanishes else node("div", args, radial_power, *marks)


def normal(axis: int) -> Expr:
    """One component of the outward normal."""
    return node("normal", (), axis, "normal")


def by_region(values: dict[int, Expr]) -> Expr:
    """The coefficient that takes each value in the cells with that tag."""
    tags = tuple(values)
    if len(set(values.values())) == 1:
        return values[tags[0]]
    if all(value.constant for value in values.values()):
        return node("table", tuple(values.values()), tags, REGION, JUMP)
    result = values[tags[0]]
    for tag in tags[1:]:
        inside = by_region({other: lift(other == tag) for other in tags})
        result = where(apply("<", 0.5, inside), values[tag], result)
    return result
