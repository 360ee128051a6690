"""A function given by its values on a grid: a table in time, in space, or of the unknown."""

import copy
import itertools
import math
from collections.abc import Callable
from typing import Self

import numpy as np
import ufl
from numpy.typing import ArrayLike, NDArray
from ufl.core.expr import Expr

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array
from fracfem.model.functions.computed import Arguments, linear_in_time, times_of
from fracfem.model.functions.rows import on_grid
from fracfem.model.symbolic import identities
from fracfem.model.symbolic.expressions import Depends, depends
from fracfem.model.symbolic.nodes import apply_ufl

BETWEEN = ("linear", "steps")
OUTSIDE = ("refuse", "hold", "zero", "periodic", "extrapolate")
# A table of one argument is written into the form as nested conditions, which is exact. In space,
# a longer one is cheaper to interpolate; of the unknown, it would take too long to compile.
_MOST_ROWS_IN_SPACE, _MOST_ROWS_OF_UNKNOWN = 64, 500
_SLACK = 1e-9  # of the range: an argument this far outside is rounding
_MOST_PERIODIC_KNOTS = 200_000  # beyond them the step control relies on its own sampling


class Tabulated:
    """The function whose values are the last column of `rows`, and whose arguments are the others.

    Call it with numbers, arrays or UFL expressions. `between` and `outside` say how it continues.
    """

    def __init__(self, name: str, rows: Array, between: str, outside: str) -> None:
        for key, word, words in ("between", between, BETWEEN), ("outside", outside, OUTSIDE):
            if word not in words:
                raise InputError(f"{key} must be one of {', '.join(words)}, not {word!r}")
        self.name, self.between, self.outside = name, between, outside
        self.axes, self._grid = on_grid(rows)
        self.arity, self._slopes = len(self.axes), frozenset[int]()

    @property
    def jumps(self) -> bool:
        """Whether the function is discontinuous."""
        repeats = any((np.diff(axis) == 0).any() for axis in self.axes)
        ends = [np.take(self._grid, [0, -1], k) for k in range(self.arity)]
        at_ends = {
            "zero": any(end.any() for end in ends),
            "periodic": any(np.diff(end, axis=k).any() for k, end in enumerate(ends)),
        }
        inside = repeats or self.between == "steps" or bool(self._slopes)
        return inside or at_ends.get(self.outside, False)

    def slope(self, axis: int) -> Self:
        """The derivative in one argument, cell by cell."""
        other = copy.copy(self)
        other._slopes = self._slopes | {axis}
        if axis in self._slopes or self.between == "steps":
            other._grid = np.zeros_like(self._grid)
        return other

    def values(self, *arguments: ArrayLike) -> Array:
        """The function's values. With `outside` = refuse, the end values hold beyond the table."""
        ends, scale = [], np.ones(())
        for k, (axis, given) in enumerate(zip(self.axes, arguments, strict=True)):
            a = np.asarray(given, dtype=float)
            if self.outside == "periodic":
                a = axis[0] + np.mod(a - axis[0], axis[-1] - axis[0])
            if self.outside == "zero" or (k in self._slopes and self.outside == "hold"):
                scale = scale * ~_beyond(axis, a)
            if self.between == "steps":
                row = (np.searchsorted(axis, a, "right") - 1).clip(0)
                ends.append([(row, np.where(np.isnan(a), np.nan, 1.0))])
                continue
            row = (np.searchsorted(axis, a, "right") - 1).clip(0, len(axis) - 2)
            width = axis[row + 1] - axis[row]  # zero at a jump in the first or the last row
            rate = np.divide(1, width, out=np.zeros(np.shape(width)), where=width > 0)
            share = np.where(width > 0, (a - axis[row]) * rate, a >= axis[row])
            share = share if self.outside == "extrapolate" else share.clip(0, 1)
            weights = (-rate, rate) if k in self._slopes else (1 - share, share)
            ends.append([(row, weights[0]), (row + 1, weights[1])])
        corners = (zip(*corner, strict=True) for corner in itertools.product(*ends))
        return scale * sum(self._grid[rows] * math.prod(weights) for rows, weights in corners)

    def refuse_outside(self, *arguments: ArrayLike, used: ArrayLike = True) -> None:
        """Refuse arguments beyond the table, where they are `used`, unless it continues there."""
        for k, (axis, given) in enumerate(zip(self.axes, arguments, strict=True)):
            a, counts = np.broadcast_arrays(given, used)
            if self.outside == "refuse" and (beyond := a[_beyond(axis, a) & counts]).size:
                farthest = beyond[np.argmax(np.abs(beyond - beyond.clip(axis[0], axis[-1])))]
                column = f" in its column {k + 1}" * (self.arity > 1)
                raise InputError(
                    f"the table {self.name} is used at {farthest:.10g}, outside its range of "
                    f"{axis[0]:.10g} to {axis[-1]:.10g}{column}. Extend the table, or set outside "
                    f"to one of {', '.join(OUTSIDE[1:])}"
                )

    def knots(self, axis: int, argument: Callable[[Array], Array]) -> Array | None:
        """The times at which it bends or jumps, if `argument` is a monotone function of time."""
        knots = self.axes[axis]
        if self.arity == 1 and self.between == "linear":
            rises, widths = np.diff(self._grid), np.diff(knots)
            knots = knots[np.r_[True, rises[1:] * widths[:-1] != rises[:-1] * widths[1:], True]]
        if (line := linear_in_time(argument)) is None:
            return None if self.outside == "periodic" else times_of(knots, argument)
        times = np.unique((knots - line[0]) / line[1])
        if self.outside == "periodic":
            period = times[-1] - times[0]
            return repeated(times - period * np.ceil(times[0] / period), period)
        return times

    def in_form(
        self, arguments: list[Expr], interpolant: Callable[[], Expr], of_unknown: bool
    ) -> Expr:
        """The function of UFL arguments that vary in space. `interpolant` approximates it."""
        rows = len(self.axes[0]) if self.arity == 1 else math.inf
        if of_unknown:
            if rows > _MOST_ROWS_OF_UNKNOWN or self.outside == "refuse":
                raise InputError(
                    f"{self.name} is used on an unknown, whose range is not known in advance. Such "
                    f"a table needs one argument, at most {_MOST_ROWS_OF_UNKNOWN} rows, and "
                    'outside = "hold" or "extrapolate"'
                )
        elif rows > _MOST_ROWS_IN_SPACE:
            if self._slopes or self.outside == "extrapolate":
                return interpolant()
            # An interpolant overshoots, which could make a diffusivity negative.
            extremes = np.append(self._grid, [0.0] * (self.outside == "zero"))
            low, high = float(extremes.min()), float(extremes.max())
            return ufl.min_value(ufl.max_value(interpolant(), low), high)
        return self._as_conditions(arguments[0])

    def _as_conditions(self, a: Expr) -> Expr:
        """The piecewise linear function of one argument, as a binary tree of conditionals."""
        axis = np.unique(self.axes[0])
        low, span = float(axis[0]), float(axis[-1] - axis[0])
        if self.outside == "periodic":
            a = low + identities.mod(apply_ufl, a - low, span)
        middles = np.r_[low - span, (axis[1:] + axis[:-1]) / 2, low + 2 * span]
        starts = np.r_[low, axis]
        rates = self.slope(0).values(middles)
        if self.outside == "refuse":
            rates[[0, -1]] = 0
        heights = self.values(middles) + rates * (starts - middles)
        edges = np.r_[low - _SLACK * span, axis[1:-1], axis[-1] + _SLACK * span]
        if self.between == "steps" and self.outside != "zero":
            edges[-1] = axis[-1]

        def among(first: int, last: int) -> Expr:
            if first == last:
                return float(heights[first]) + float(rates[first]) * (a - float(starts[first]))
            middle = (first + last) // 2
            below = ufl.lt(a, float(edges[middle]))
            return ufl.conditional(below, among(first, middle), among(middle + 1, last))

        return among(0, len(axis))

    def __call__(self, *arguments: ArrayLike | Expr) -> Array | Expr:
        if len(arguments) != self.arity:
            raise InputError(f"{self.name} takes {self.arity} arguments, not {len(arguments)}")
        if not any(isinstance(a, Expr) for a in arguments):
            self.refuse_outside(*arguments)
            return self.values(*arguments)
        symbols = list(map(ufl.as_ufl, arguments))
        if any(depends(a) & Depends.STATE for a in symbols):
            return self.in_form(symbols, ufl.zero, of_unknown=True)
        given = Arguments(symbols, self.name)
        given.check(self.refuse_outside)
        for k, symbol in enumerate(symbols):
            if depends(symbol) & ~Depends.CONSTANT == Depends.TIME:
                knots = self.knots(k, Arguments([symbol], self.name).at_times)
                given.clock.knots += [] if knots is None else [knots]
        if not given.in_space:
            return given.through(self.values)
        return self.in_form(symbols, lambda: given.through(self.values, self.jumps), False)


def repeated(times: Array, period: float) -> Array:
    """The times, and the same in later periods."""
    count = max(2, _MOST_PERIODIC_KNOTS // max(1, len(times)))
    return np.unique(times + period * np.arange(count)[:, None])


def _beyond(axis: Array, a: Array) -> NDArray[np.bool_]:
    slack = _SLACK * (axis[-1] - axis[0]) + 4 * np.spacing(np.abs(axis[[0, -1]]).max())
    return (a < axis[0] - slack) | (a > axis[-1] + slack)
