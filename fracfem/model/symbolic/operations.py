"""The operations of formulas and of UFL expressions in NumPy, and programs made of them."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from fracfem.base.mittag_leffler import mittag_leffler
from fracfem.base.parallel import Array
from fracfem.base.special import erf, erfc, from_scipy, gamma
from fracfem.model.symbolic import identities


def apply_numpy(name: str, *operands: ArrayLike) -> Array:
    """The operation `name` of numbers or arrays."""
    with np.errstate(all="ignore"):
        return OPERATIONS[name](*(np.asarray(operand)[()] for operand in operands))


OPERATIONS: dict[str, Callable[..., Array]] = {
    "sum": lambda *terms: reduce(operator.add, terms),
    "product": lambda *factors: reduce(operator.mul, factors),
    "quotient": operator.truediv,
    "power": operator.pow,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "floor": np.floor,
    "exp": np.exp,
    "log": np.log,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    "erf": erf,
    "erfc": erfc,
    "erfcx": lambda derivatives, a: identities.erfcx(apply_numpy, int(derivatives), a),
    "gamma": gamma,
    "mittag_leffler": mittag_leffler,
    **{f"bessel_{kind}": from_scipy(f"{kind}v") for kind in "jyik"},
    "where": np.where,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
}


class Program:
    """A straight-line program. Each method that adds a value returns the index of its slot."""

    def __init__(self) -> None:
        self._start: list[object] = []
        self._inputs: list[int] = []
        self._calls: list[tuple[int, Callable[..., object], list[int]]] = []

    def constant(self, value: float) -> int:
        self._start.append(np.float64(value))
        return len(self._start) - 1

    def input(self) -> int:
        """A slot for the next of the values that `run` is given."""
        self._inputs.append(self.constant(np.nan))
        return self._inputs[-1]

    def call(self, function: Callable[..., object], operands: list[int]) -> int:
        self._calls.append((slot := self.constant(np.nan), function, operands))
        return slot

    def run(self, inputs: Sequence[object]) -> list[Array]:
        """The value in every slot."""
        values = self._start.copy()
        for slot, value in zip(self._inputs, inputs, strict=True):
            values[slot] = value
        with np.errstate(all="ignore"):  # both branches of a condition are computed
            for slot, function, operands in self._calls:
                values[slot] = function(*[values[k] for k in operands])
        return cast(list[Array], values)
