"""Special functions that import SciPy late, since that would double the time of a small run.

It is imported for a function that `math` lacks, or for many values.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fracfem.base.parallel import Array

_FEW = 2000  # values; up to here a loop over `math` is cheaper than importing SciPy


def from_scipy(name: str) -> Callable[..., Array]:
    """The function `name` of scipy.special, which is imported at the first call."""

    def function(*arguments: ArrayLike) -> Array:
        import scipy.special

        return getattr(scipy.special, name)(*arguments)

    return function


def _from_math(name: str) -> Callable[[ArrayLike], Array]:
    def scalar(value: float) -> float:
        try:
            return getattr(math, name)(value)
        except (ValueError, OverflowError):
            return math.inf

    def function(x: ArrayLike) -> Array:
        if (values := np.asarray(x)).size > _FEW:
            return from_scipy(name)(values)
        return np.reshape([scalar(value) for value in values.flat], values.shape)[()]

    return function


gamma, erf, erfc = map(_from_math, ("gamma", "erf", "erfc"))
gammainc, gammaincc, poch = map(from_scipy, ("gammainc", "gammaincc", "poch"))


def rgamma(x: ArrayLike) -> Array:
    """1/Γ(x), for x ≥ 0."""
    return 1 / gamma(x)


def exprel(x: ArrayLike) -> Array:
    """(exp(x) - 1)/x"""
    return np.divide(np.expm1(x), x, out=np.ones(np.shape(x)), where=np.not_equal(x, 0))
