"""`memory` and its shorthands, of known functions. The kernel itself is integrated, not its fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from numpy.typing import ArrayLike

from fracfem.base.parallel import Array
from fracfem.memory.general import (
    GeneralKernel,
    KernelFunction,
    atangana_baleanu_kernel,
    caputo_fabrizio_kernel,
)
from fracfem.reader.formulas.expression import Expr, walk
from fracfem.reader.formulas.known.history import Quadrature
from fracfem.reader.formulas.known.pieces import tanh_sinh
from fracfem.reader.formulas.leaves import Operator
from fracfem.reader.formulas.numeric import Point, evaluator

_INSTANT = 1e-13  # the share of the recent lags over which the function's slope is constant
_PANELS, _PANEL_WIDTH = 400, 0.25  # in e-folds: down to the shortest lag that the rule asks for
_TERMS = 12  # enough for rounding on such a panel
_ROUNDING = 1e-13  # of the Mittag-Leffler function
_SHORTHANDS = {
    "caputo_fabrizio": caputo_fabrizio_kernel,
    "atangana_baleanu": atangana_baleanu_kernel,
}


@dataclass(frozen=True)
class FormulaKernel:
    """A formula of `lag` as a function. Those of one formula are equal, and share a history."""

    formula: Expr

    @cached_property
    def _evaluate(self) -> Callable[[Point], Array]:
        return evaluator(self.formula)

    def __call__(self, lags: Array) -> Array:
        return self._evaluate({"lag": lags})


class _Interpolated:
    """A kernel that is expensive to evaluate, from Chebyshev series on panels of log(lag).

    Where a panel's series has not converged to rounding, the kernel itself is taken.
    """

    def __init__(self, function: KernelFunction, end: float) -> None:
        self._function, self._start = function, np.log(end) - _PANELS * _PANEL_WIDTH
        nodes = chebpts1(_TERMS)
        places = np.arange(_PANELS)[:, None] + (1 + nodes) / 2
        with np.errstate(all="ignore"):
            values = np.asarray(function(np.exp(self._start + _PANEL_WIDTH * places)))
            self._series = values @ np.linalg.inv(chebvander(nodes, _TERMS - 1)).T
            sizes = np.abs(self._series)
            self._is_exact = sizes[:, -2:].max(axis=1) <= _ROUNDING * sizes.max(axis=1)

    def __call__(self, lags: Array) -> Array:
        place = (np.log(lags.ravel()) - self._start) / _PANEL_WIDTH
        panel = place.clip(0, _PANELS - 1).astype(int)
        angle = np.arccos(2 * (place - panel) - 1)  # NaN outside the table
        values = (self._series[panel] * np.cos(np.outer(angle, np.arange(_TERMS)))).sum(axis=1)
        if (missing := np.isnan(values) | ~self._is_exact[panel]).any():
            values[missing] = self._function(lags.ravel()[missing])
        return values.reshape(lags.shape)


def kernel_of(operator: Operator, end: float) -> GeneralKernel:
    """The operator's kernel, made quick to evaluate at lags up to `end`."""
    [argument] = operator.arguments
    function: KernelFunction = FormulaKernel(argument)
    if operator.name != "memory":
        function = _SHORTHANDS[operator.name](argument.value)
    is_expensive = any(expr.kind == "mittag_leffler" and expr.marks for expr in walk(argument))
    if is_expensive or operator.name == "atangana_baleanu":
        function = _Interpolated(function, end)
    return GeneralKernel(function)


class KernelQuadrature(Quadrature):
    """The quadrature for a general kernel."""

    def __init__(self, function: Expr, kernel: GeneralKernel) -> None:
        super().__init__(function)
        self.kernel = kernel

    def _of(self, function: Expr) -> "KernelQuadrature":
        return KernelQuadrature(function, self.kernel)

    def _kernel(self, point: Point, lag: ArrayLike) -> Array:
        return self.kernel(lag)

    def _recent(
        self, point: Point, span: float, level: int, slope: Callable[[ArrayLike], Array]
    ) -> tuple[Array, Array]:
        nodes, _, rule = tanh_sinh(level)
        instant = _INSTANT * span
        lag = instant + (span - instant) * nodes
        exact = slope(0.0) * self.kernel.initial_integral(instant)
        return exact, (span - instant) * rule * self.kernel(lag) * slope(lag)
