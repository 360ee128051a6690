"""The weights W(n, k) of (K * u')(t_n) ≈ Σ_{k ≤ n} W(n, k) · (u^k - u^(k-1)).

For the fast memory, each rule also gives its weights for a K that is a sum of exponentials:
W(n, k) = Σ_s amplitude(s) · shape(s) · gain(s, k) · exp(-s (t_n - t_k)).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from fracfem.base import special
from fracfem.base.parallel import Array
from fracfem.memory.kernels import Kernel

type Indices = NDArray[np.int_]


class Rule(ABC):
    """A quadrature of the convolution, on the grid t_n = times(n)."""

    def __init__(self, times: Callable[[Indices], Array], uniform: bool) -> None:
        self.times, self._uniform = times, uniform
        self.first_step = float(times(np.array(1)))

    def weights(self, kernel: Kernel, n: Indices, k: Indices) -> Array:
        """Shape (len(n), len(k), 1 or dofs). Entries with k > n have no meaning."""
        back = np.maximum(n[:, None] - k, 0)
        if not self._uniform:
            lag = np.maximum(self.times(n)[:, None] - self.times(k), 0)
            return kernel.mean(lag, self.times(k) - self.times(k - 1))
        distinct = np.arange(back.min(), back.max() + 1) if back.size else back.ravel()
        if len(distinct) > back.size:
            return self._by_lag(kernel, back)
        return self._by_lag(kernel, distinct)[back - distinct[:1]]

    @abstractmethod
    def _by_lag(self, kernel: Kernel, back: Indices) -> Array:
        """W(n, n - back) on a uniform grid."""

    @abstractmethod
    def shape(self, kernel: Kernel, rates: Array) -> Array | float:
        """The factor by which the rule changes the amplitude of each rate."""

    @abstractmethod
    def gain(self, rates: Array, k: Indices) -> Array | float:
        """The factor with which the increment of each step k enters each mode."""


class L1(Rule):
    """u is linear on each step, so W is the mean of K over it. Order 2 - a, on any grid."""

    def _by_lag(self, kernel: Kernel, back: Indices) -> Array:
        return kernel.mean(back.astype(float) * self.first_step, np.asarray(self.first_step))

    def shape(self, kernel: Kernel, rates: Array) -> float:
        return 1.0

    def gain(self, rates: Array, k: Indices) -> Array:
        return special.exprel(-np.outer(rates, self.times(k) - self.times(k - 1)))


class Wsgd(Rule):
    """Weighted and shifted Grünwald differences: order 2, on equal steps τ.

    The weights of u^k are τ^(-a)·((1 + a/2) g_j - (a/2) g_(j-1)), with j = n - k and the
    Grünwald weights g. Those of the increments are the same with g's partial sums
    G_j = Γ(j + 1 - a) / (Γ(1 - a) j!). Tempering is taken at the middle of each step.
    """

    def _by_lag(self, kernel: Kernel, back: Indices) -> Array:
        a, j, step = kernel.orders, back[..., None, None], self.first_step

        def partial_sums(j: Indices) -> Array:
            later = special.poch(np.maximum(j, 1) + 1, -a) * special.rgamma(1 - a)
            return np.where(j > 0, later, j == 0)

        shifted = (1 + a / 2) * partial_sums(j) - a / 2 * partial_sums(j - 1)
        return kernel.combine(step**-a * shifted * np.exp(-kernel.rate * step * (j + 0.5)))

    def shape(self, kernel: Kernel, rates: Array) -> Array:
        # From Euler's beta integral, G_j = sin(πa)/π ∫ exp(-jσ) (exp(σ) - 1)^(a-1) dσ.
        a, sigma = kernel.orders, self.first_step * rates[:, None, None]
        shifted = special.exprel(sigma) ** (a - 1) * (1 - a / 2 * np.expm1(sigma))
        return shifted * np.exp(-kernel.rate * self.first_step / 2)

    def gain(self, rates: Array, k: Indices) -> float:
        return 1.0
