"""First guesses for the next increment."""

import numpy as np

from fracfem.parallel import Array
from fracfem.schemes.stage import Norms

_DEPTH = 5


class Extrapolation:
    """Newton's backward series in the step number, in which graded grids are smooth too.

    The series is cut where it would have predicted the last increment best.
    """

    def __init__(self, size: int, norms: Norms) -> None:
        self._norms = norms
        self._differences = [np.zeros(size) for _ in range(_DEPTH + 1)]
        self._known = 0

    def append(self, increment: Array) -> None:
        newer = self._differences.pop()
        newer[:] = increment
        self._differences.insert(0, newer)
        for older in self._differences[1:]:
            newer = np.subtract(newer, older, out=older)
        self._known = min(self._known + 1, _DEPTH + 1)

    def next(self) -> Array:
        terms = int(np.argmin(self._norms(self._differences[: self._known]))) if self._known else 0
        if not terms:
            return np.zeros_like(self._differences[0])
        guess = self._differences[0].copy()
        for difference in self._differences[1:terms]:
            guess += difference
        return guess
