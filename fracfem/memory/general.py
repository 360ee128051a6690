"""Kernels given as any function of the lag, which may be weakly singular at 0."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from numpy.typing import ArrayLike

from fracfem.base.errors import InputError
from fracfem.base.mittag_leffler import mittag_leffler
from fracfem.base.parallel import Array

_NODES, _WEIGHTS = leggauss(16)
# Gives the two highest Legendre coefficients on a panel, from the values at its nodes.
_TAIL = np.linalg.inv(legvander(_NODES, len(_NODES) - 1))[-2:]
_RESOLVED = 1e-8  # of that tail; the Gauss rule then has about twice the digits
_PANEL = 1.5  # e-folds of the lag; 16 nodes resolve any decaying exponential on it
_MOST_HALVINGS = 9  # a panel that needs more holds a kink or a jump
_MOST_PANELS = 200  # about as many periods of an oscillation
_TINY = (1e-80, 1e-60)  # lags that stand for the limit; their cubes do not underflow
_SMALLEST = 1e-280
_STEEPEST = 0.9999  # the order above which the integral is too slow to converge to be computed
_FLAT = 1e-9  # an order below this is rounding
_PROBES = np.geomspace(1e-12, 1e12, 25)

type KernelFunction = Callable[[Array], ArrayLike]


def caputo_fabrizio_kernel(order: float) -> KernelFunction:
    return lambda lag: np.exp(-order * lag / (1 - order)) / (1 - order)


def atangana_baleanu_kernel(order: float) -> KernelFunction:
    if order == 0:
        return np.ones_like
    return lambda lag: mittag_leffler(order, 1, -order * lag**order / (1 - order)) / (1 - order)


class Samples(NamedTuple):
    """A Gauss rule over the lag, in rising order, and the kernel at its nodes."""

    lags: Array
    weights: Array
    values: Array

    @property
    def scale(self) -> Array:
        """The mean of |K| from 0 to each lag, or a later mean if that is larger."""
        means = np.cumsum(self.weights * np.abs(self.values)) / np.cumsum(self.weights)
        return np.maximum.accumulate(means[::-1])[::-1]


class GeneralKernel:
    """K = function(lag), for arrays of lags. It behaves like lag^(-order) at 0.

    `broadcast` gives every rank the first one's value, so that all use the same fit.
    """

    def __init__(
        self,
        function: KernelFunction,
        name: str = "the kernel",
        broadcast: Callable[[object], object] = lambda value: value,
    ) -> None:
        self._function, self.name, self.broadcast = function, name, broadcast
        self._probed = self(_PROBES)
        self.order = self._order_between(*_TINY)
        if self.order > _STEEPEST:
            raise InputError(
                f"{name} behaves like lag^{-self.order:.4g} at 0, so its integral diverges. "
                "The power must be above -1"
            )

    @property
    def is_bounded(self) -> bool:
        """Whether K(0) is finite, so that the solution can jump."""
        return self.order <= _FLAT

    def __call__(self, lags: ArrayLike) -> Array:
        lags = np.asarray(lags, dtype=float)
        with np.errstate(all="ignore"):
            try:
                values = np.asarray(self._function(lags))
            except (TypeError, ValueError) as error:
                if isinstance(error, InputError):
                    raise
                values = np.reshape([self._at_one(lag) for lag in lags.flat], lags.shape)
        if values.dtype.kind not in "fiub" or values.shape not in ((), lags.shape):
            raise InputError(f"{self.name} must give one real number for each lag")
        return np.broadcast_to(values, lags.shape).astype(float)

    def _at_one(self, lag: float) -> ArrayLike:
        """For a function that takes no arrays, such as one that calls math.exp."""
        try:
            return self._function(np.float64(lag))  # type: ignore[arg-type]
        except (ArithmeticError, ValueError):
            return math.nan

    def require_unchanged(self) -> None:
        """Refuse a function whose values have changed, as a closure's do in a loop."""
        if not np.array_equal(self(_PROBES), self._probed, equal_nan=True):
            raise InputError(
                f"{self.name} has changed since it was given. In a loop, bind its parameters, "
                "as in lambda lag, tau=tau: exp(-lag/tau)"
            )

    def _order_between(self, short: float, long: float) -> float:
        """The exponent a for which K falls like lag^(-a) between two lags, and at least 0."""
        near, far = np.abs(self([short, long]))
        if np.isinf(near):
            return math.inf
        return max(0.0, math.log(near / far) / math.log(long / short)) if near * far > 0 else 0.0

    def initial_integral(self, lag: float) -> float:
        """The integral of K from 0 to a lag so short that K is a sum of powers there."""
        e_folds = -math.log(np.finfo(float).eps) / (1 - self.order)
        e_folds = min(e_folds, max(0, math.log(lag / _SMALLEST)))
        edges = lag * np.exp(
            np.linspace(-e_folds, 0, math.ceil(e_folds * (1 - self.order) / 8) + 8)
        )
        lags, weights = _gauss(edges[:-1], edges[1:])
        values = np.nan_to_num(self(np.append(lags, edges[0])), posinf=0, neginf=0)
        return float(weights.ravel() @ values[:-1] + edges[0] * values[-1] / (1 - self.order))

    def sampled(self, shortest: float, exact_from: float, longest: float) -> Samples:
        """Panels that resolve K. Below `exact_from`, its relative error may grow like 1/lag."""
        count = math.ceil(math.log(longest / shortest) / _PANEL)
        edges = np.geomspace(shortest, longest, count + 1)
        for _ in range(_MOST_HALVINGS + 1):
            lags, weights = _gauss(edges[:-1], edges[1:])
            values = self(lags)
            if not np.isfinite(values).all():
                where = lags[~np.isfinite(values)][0]
                raise InputError(f"{self.name} is not a finite number at lag = {where:.3g}")
            samples = Samples(lags.ravel(), weights.ravel(), values.ravel())
            scale = samples.scale[:: len(_NODES)] * np.maximum(1, exact_from / edges[:-1])
            rough = np.abs(values @ _TAIL.T).max(axis=1) > _RESOLVED * scale
            if not rough.any():
                return samples
            middles = np.sqrt(edges[:-1] * edges[1:])[rough]
            edges = np.sort(np.append(edges, middles))
            if len(edges) > count + _MOST_PANELS:
                raise InputError(
                    f"{self.name} cannot be fitted: it oscillates too often within the run, or "
                    "its formula loses digits"
                )
        raise InputError(
            f"{self.name} has a kink, a jump or a spike near lag = {middles[0]:.3g}, which no sum "
            "of exponentials can follow. Write it as a smooth formula"
        )

    def fading_rate(self, end: float) -> float:
        """The least r with ∫|K| up to t ≤ (r·t)^(1 - order) · ∫|K| up to the `end`, at all t.

        A power of the same order that is tempered by r forgets no faster than this kernel.
        """
        edges = end * np.exp(_PANEL * np.arange(-20.0, 1))
        lags, weights = _gauss(edges[:-1], edges[1:])
        masses = np.cumsum((weights * np.abs(self(lags))).sum(axis=1))
        if not masses[-1] > 0:
            return 0.0
        return float(((masses / masses[-1]) ** (1 / (1 - self.order)) / edges[1:]).max())

    def mean(self, duration: float) -> float:
        """A rough mean of K from 0 to `duration`."""
        edges = duration * np.exp(2 * _PANEL * np.arange(-10.0, 1))
        lags, weights = _gauss(edges[:-1], edges[1:])
        return (float((weights * self(lags)).sum()) + self.initial_integral(edges[0])) / duration


def _gauss(lows: Array, highs: Array) -> tuple[Array, Array]:
    """Nodes and weights, a row for each panel, of Gauss rules in the logarithm of the lag."""
    half = np.log(highs / lows)[:, None] / 2
    lags = lows[:, None] * np.exp(half * (1 + _NODES))
    return lags, half * _WEIGHTS * lags
