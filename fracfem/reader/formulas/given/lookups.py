"""Tables, saved fields and random fields in formulas, and the check that a use lies within them."""

from collections.abc import Iterable
from typing import Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array
from fracfem.model.functions.computed import linear_in_time
from fracfem.model.functions.noise import checked_seed
from fracfem.model.functions.tabulated import Tabulated, repeated
from fracfem.reader.formulas.expression import (
    AXES,
    JUMP,
    KINK,
    ONE,
    SPACE,
    UNKNOWN,
    ZERO,
    Expr,
    apply,
    lift,
    node,
    substitute,
    variable,
    walk,
    where,
)
from fracfem.reader.formulas.numeric import Point, evaluate, of_variable

_MOST_TIMES, _LEAST_TIMES = 2049, 3  # at which arguments are checked, the ends included
_MOST_SWITCHES = 5  # in a table's argument; each doubles the pieces to look at
_MOST_VALUES = 2_000_000  # points × times


class Lookup(Protocol):
    """A function that is given by numbers: `Tabulated` or `SavedField`."""

    name: str
    arity: int

    @property
    def jumps(self) -> bool: ...

    def values(self, *arguments: ArrayLike) -> Array: ...

    def slope(self, axis: int) -> Self: ...

    def refuse_outside(self, *arguments: ArrayLike, used: ArrayLike = True) -> None: ...


def looked_up(function: Lookup, *arguments: Expr) -> Expr:
    """The node that calls a table or saved field; for constant arguments, its value."""
    if all(argument.constant for argument in arguments):
        function.refuse_outside(*(argument.value for argument in arguments))
        return lift(float(function.values(*(argument.value for argument in arguments))))
    jumps = function.jumps and any(argument.marks & SPACE for argument in arguments)
    return node("lookup", arguments, function, KINK, *[JUMP] * jumps)


def random(seed: Expr, dimension: int) -> Expr:
    """The random field of this seed, with a value in [0, 1) at each node of the elements."""
    if not dimension:
        raise InputError("random gives a value at each node of a mesh, and is not a constant")
    return node("random", tuple(map(variable, AXES[:dimension])), checked_seed(seed.value), JUMP)


def knots_in_time(table: Tabulated, axis: int, argument: Expr) -> Array | None:
    """Times that include those at which a table bends, if the pieces of `argument` are monotone."""
    switches = [expr for expr in walk(argument) if expr.kind in ("min", "max", "abs", "where")]
    if 0 < len(switches) <= _MOST_SWITCHES:
        switch = switches[-1]
        branches = (switch.args[0], -switch.args[0]) if switch.kind == "abs" else switch.args[-2:]
        pieces = (substitute(argument, {switch: branch}) for branch in branches)
        found = [knots_in_time(table, axis, piece) for piece in pieces]
        return np.unique(np.hstack([[], *(knots for knots in found if knots is not None)]))
    floors = [expr for expr in walk(argument) if expr.kind == "floor"]
    if len(floors) != 1 or not (line := linear_in_time(of_variable(floors[0].args[0], "t"))):
        return table.knots(axis, of_variable(argument, "t"))
    (start, rate), turn = line, np.floor(line[0])
    first = table.knots(axis, of_variable(substitute(argument, {floors[0]: lift(turn)}), "t"))
    if first is None:
        return None
    return repeated(first[np.floor(start + rate * first) == turn], 1 / abs(rate))


def uses(roots: Iterable[Expr]) -> list[tuple[Expr, Expr]]:
    """Each lookup, with an indicator that is 0 wherever a `where` takes its other branch."""
    roots, found = list(roots), []
    ordered = list(walk(*roots))
    holders = set[Expr]()
    for expr in ordered:
        if expr.kind == "lookup" or holders.intersection(expr.args):
            holders.add(expr)
        if hidden := _hidden(expr):
            found += uses(hidden)
    used = dict.fromkeys(roots, ONE)
    for expr in filter(holders.__contains__, reversed(ordered)):
        shares = [used[expr]] * len(expr.args)
        if expr.kind == "where" and UNKNOWN not in (condition := expr.args[0]).marks:
            shares[1:] = where(condition, used[expr], 0), where(condition, 0, used[expr])
        for arg, share in zip(expr.args, shares, strict=True):
            known = used.get(arg, ZERO)
            either = ONE if ONE in (known, share) else apply("max", known, share)
            used[arg] = share if known in (ZERO, share) else either
        if expr.kind == "lookup":
            found.append((expr, used[expr]))
    return found


def refuse_outside(lookup: Expr, used: Expr, points: Point, end: float) -> None:
    """Refuse a lookup whose arguments leave its range at one of the points, up to the `end`."""
    marks = lookup.marks | used.marks
    if marks & {UNKNOWN, "order", "normal"}:
        return
    size = np.size(points["x"]) if marks & SPACE else 1
    count = np.clip(_MOST_VALUES // max(size, 1), _LEAST_TIMES, _MOST_TIMES)
    at = {**points, "t": np.linspace(0, end, count)[:, None]}
    arguments = (evaluate(argument, at) for argument in lookup.args)
    lookup.data.refuse_outside(*arguments, used=evaluate(used, at) != 0)


def _hidden(expr: Expr) -> list[Expr]:
    """The expressions that a node holds in its data."""
    if expr.kind == "history":
        return [getattr(expr.data, "function", ZERO)]
    operator = {"timed": expr.data, "field": getattr(expr.data, "operator", None)}.get(expr.kind)
    return list(operator.arguments) if operator else []
