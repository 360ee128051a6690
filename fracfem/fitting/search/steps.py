"""Bounded least squares from x = 0, for a model whose every evaluation is a solve."""

from collections.abc import Callable

import numpy as np

from fracfem.base.parallel import Array

_TRUSTED_GAIN = 0.25  # of the gain that the linear model predicts, as in a trust-region method
_SECANT_STEPS = 20
_LONGEST_STEP = 2  # a longer Gauss-Newton step has a poor direction, even when it is cut short
_LEAST_GAIN = 1e-4  # of the sum of squares: a step that gains less ends a descent
# A combination is idle if its sensitivities are this near to dependent, unlike one that is merely
# weak, and its effect beside the largest is within the error of forward differences.
_DEPENDENT, _NO_EFFECT = 1e-2, 2e-4

type Function = Callable[[Array], Array]


class _Arrived(Exception):
    """Ends the descent, which would spend solves on a step that is known to be the last."""


def secant_steps(
    residuals: Function, jacobian: Function, low: Array, high: Array, precision: float
) -> Array:
    """Gauss-Newton steps of length 1 at most, with Broyden's update in place of new differences.

    Differences confirm the end. If even they give no good step, `trust_region` takes over.
    """
    x = np.zeros(len(low))
    here, matrix, is_fresh = residuals(x), jacobian(x), True
    for _ in range(_SECANT_STEPS):
        step = _gauss_newton_step(matrix, here)
        length, has_arrived = np.linalg.norm(step), np.abs(step).max() < precision
        step /= max(1, length)
        is_inside = (low < x + step).all() and (x + step < high).all()
        if is_inside and length < _LONGEST_STEP and not has_arrived:
            expected, there = here + matrix @ step, residuals(x + step)
            if here @ here - there @ there > _TRUSTED_GAIN * (here @ here - expected @ expected):
                matrix = matrix + np.outer(there - expected, step) / (step @ step)
                x, here, is_fresh = x + step, there, False
                continue
        if not is_fresh:
            matrix, is_fresh = jacobian(x), True
        elif has_arrived:
            return x
        else:
            break
    return x + trust_region(
        lambda y: residuals(x + y), lambda y: jacobian(x + y), low - x, high - x, precision
    )


def trust_region(
    residuals: Function, jacobian: Function, low: Array, high: Array, precision: float
) -> Array:
    """SciPy's method, until a step is below `precision`. A NaN makes the step shorter."""
    from scipy import optimize

    # SciPy's first trust region and its test of the step are relative to x, so x is shifted by 1.
    def padded(shifted: Array) -> Array:
        return np.append(residuals(shifted - 1), np.zeros(len(low)))

    def slopes(shifted: Array) -> Array:
        matrix = jacobian(x := shifted - 1)
        if np.abs(_gauss_newton_step(matrix, residuals(x))).max() < precision:
            raise _Arrived(x)
        return _anchored(matrix)

    try:
        result = optimize.least_squares(
            padded,
            np.ones(len(low)),
            slopes,
            bounds=(low + 1, high + 1),
            ftol=min(10 * precision, _LEAST_GAIN),
            xtol=precision,
            gtol=1e-15,
            max_nfev=30 + 10 * len(low),
        )
    except _Arrived as arrival:
        return arrival.args[0]
    return result.x - 1


def _gauss_newton_step(jacobian: Array, residuals: Array) -> Array:
    matrix = _anchored(jacobian)
    return np.linalg.lstsq(matrix, np.pad(-residuals, (0, len(matrix) - len(residuals))))[0]


def _anchored(jacobian: Array) -> Array:
    """The Jacobian with extra rows that penalise combinations of parameters without effect.

    Otherwise the errors of the differences drive such a combination off to infinity.
    """
    lengths = np.linalg.norm(jacobian, axis=0)
    lengths[lengths == 0] = 1
    _, singular, right = np.linalg.svd(jacobian / lengths, full_matrices=False)
    sizes = np.linalg.norm(right / lengths, axis=1)
    idle = (singular < _DEPENDENT) & (singular / sizes < _NO_EFFECT * lengths.max())
    return np.vstack([jacobian, right / lengths * (idle * lengths.max() / sizes)[:, None]])
