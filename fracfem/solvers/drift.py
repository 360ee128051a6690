"""How far the weights of the Jacobian's matrices have moved."""

import math

from fracfem.base.parallel import Array

SAME = 1 + 1e-13  # no more than rounding, by which the stages of one step differ


def drift(first: Array, second: Array) -> float:
    """The largest factor by which two sets of weights differ."""
    largest = 1.0
    for a, b in zip(first.tolist(), second.tolist(), strict=True):
        if a != b:
            largest = max(largest, a / b, b / a) if b and a / b > 0 else math.inf
    return largest


def excess(first: Array, second: Array) -> float:
    """The largest factor by which one of the first weights exceeds its counterpart, or 1."""
    pairs = ((a, b) for a, b in zip(first.tolist(), second.tolist(), strict=True) if a and a != b)
    return max([1.0, *(a / b if b and a / b > 0 else math.inf for a, b in pairs)])
