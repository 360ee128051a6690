"""The memory sums of the multistep schemes, exact or fast.

Steps are taken in blocks, so that one matrix product sums the past for a whole block. The exact
memory keeps every increment. The fast one keeps the last few, and folds the older ones into the
modes of a sum of exponentials.
"""

import numpy as np

from fracfem.base.errors import SolveError
from fracfem.base.parallel import Array
from fracfem.base.snapshot import Snapshot
from fracfem.memory.exponentials import Exponentials
from fracfem.memory.kernels import (
    AnyKernel,
    Kernel,
    OperatorTerm,
    kernel_at,
    tempering_rates,
    weighted_sum,
)
from fracfem.memory.modes import Modes
from fracfem.memory.weights import Indices, Rule

BLOCK = 16  # steps; enough for a matrix product to run at full speed
_KEPT = 4  # the modes need not resolve lags shorter than this many steps
ERROR_BOUND = 1e-9  # of the fast weights, relative to the exact ones
_ACCURACY = ERROR_BOUND / 50  # asked of the exponentials, to meet that bound with a margin
_DECAYED = 30  # rate·lag beyond which an exponential is below 1e-13
_CHECKED_LAGS = 60


def exponentials_for(rule: Rule, steps: int) -> Exponentials:
    """The rates that cover every lag which the fast memory meets on this grid."""
    before, after, end = rule.times(np.array([BLOCK - _KEPT, BLOCK, max(steps, BLOCK)]))
    return Exponentials.covering(end, _DECAYED / (after - before), _ACCURACY)


def rows_needed(rule: Rule, kernels: list[AnyKernel], steps: int, fast: bool) -> int:
    """How many dof vectors a history holds, which is also a measure of its work."""
    if not kernels:
        return 0
    modes = len(exponentials_for(rule, steps).rates) * len(tempering_rates(kernels))
    return BLOCK * len(kernels) + (modes + BLOCK + _KEPT if fast else steps)


class History:
    """Gives each convolution at the next time level as w·d + h, in the coming increment d."""

    def __init__(
        self, rule: Rule, kernels: list[AnyKernel], size: int, steps: int, fast: bool
    ) -> None:
        self._rule, self._kernels, self._steps = rule, kernels, steps
        self._increments = np.empty(((BLOCK + _KEPT if fast else steps) * bool(kernels), size))
        self._count = self._absorbed = 0
        exponentials = exponentials_for(rule, steps)
        self._modes = {r: Modes(exponentials, r, size) for r in tempering_rates(kernels) if fast}
        self._amplitudes: dict[Kernel, Array] = {}
        self._block = range(0)
        self._sums: list[tuple[Array, Array] | None] = []
        self.error = self._check()

    def next_terms(self) -> list[OperatorTerm]:
        """(w, h) for each kernel."""
        n = self._count + 1
        if n not in self._block:
            self._begin_block()
        done = n - self._block.start
        recent = self._increments[self._stored - done : self._stored]
        terms: list[OperatorTerm] = []
        for kernel, sums in zip(self._kernels, self._sums, strict=True):
            if sums is None:
                now = kernel_at(kernel, float(self._rule.times(np.array(n))))
                weights, past = self._block_sums(now, np.array([n]))
                terms.append((_number_if_uniform(weights[0, 0]), past[0]))
            else:
                row, past = sums[0][done, :, 0], sums[1][done]
                terms.append((float(row[done]), row[:done] @ recent + past))
        return terms

    def append(self, increment: Array) -> None:
        if self._kernels:
            self._increments[self._stored] = increment
        self._count += 1

    @property
    def _stored(self) -> int:
        return self._count - self._absorbed

    def _begin_block(self) -> None:
        if self._modes and self._count % BLOCK == 0 and self._stored > _KEPT:
            self._absorb(self._stored - _KEPT)
        self._block = range(self._count + 1, (self._count // BLOCK + 1) * BLOCK + 1)
        self._sums.clear()
        for kernel in self._kernels:
            is_fixed = isinstance(kernel, Kernel)
            n = np.array(self._block)
            self._sums.append(self._block_sums(kernel_at(kernel, 0), n) if is_fixed else None)

    def _block_sums(self, kernel: Kernel, n: Indices) -> tuple[Array, Array]:
        """For the coming levels n: the weights of the coming increments, and the history sums."""
        weights = self._rule.weights(kernel, n, np.arange(self._absorbed + 1, n[-1] + 1))
        past = weighted_sum(weights[:, : self._stored], self._increments[: self._stored])
        if self._absorbed:
            mode_weights = self._mode_weights(kernel, n, self._absorbed)
            past += weighted_sum(mode_weights, self._modes[kernel.rate].values)
        return weights[:, self._stored :], past

    def _mode_weights(self, kernel: Kernel, n: Indices, since: int) -> Array:
        """The weight at the levels n of each mode, whose value is that of the level `since`."""
        modes = self._modes[kernel.rate]
        if (amplitudes := self._amplitudes.get(kernel)) is None:
            terms = modes.exponentials.amplitudes(kernel.orders)
            amplitudes = kernel.combine(terms * self._rule.shape(kernel, modes.exponentials.rates))
            if kernel in self._kernels:
                self._amplitudes[kernel] = amplitudes
        lags = self._rule.times(n) - self._rule.times(np.array(since))
        return np.exp(-np.outer(lags, modes.rates))[..., None] * amplitudes

    def _absorb(self, count: int) -> None:
        """Fold the oldest `count` increments into the modes."""
        k = self._absorbed + np.arange(count + 1)
        ages = self._rule.times(k[-1]) - self._rule.times(k)
        for modes in self._modes.values():
            decay = np.exp(-np.outer(modes.rates, ages))
            gains = decay[:, 1:] * self._rule.gain(modes.rates, k[1:])
            modes.advance(decay[:, 0], gains, self._increments[:count])
        self._increments[:_KEPT] = self._increments[count : count + _KEPT]
        self._absorbed += count

    def _check(self) -> float:
        """The largest error of the fast weights against the exact ones, over sampled lags."""
        if not self._modes or self._steps <= BLOCK:
            return 0.0
        samples = [k for k in self._kernels if isinstance(k, Kernel)]
        if len(samples) < len(self._kernels):
            samples.append(Kernel.power(np.linspace(0, 1, 21)[1:-1]))
        n = np.unique(np.geomspace(BLOCK + 1, self._steps, _CHECKED_LAGS).round().astype(int))
        k, worst = np.array([BLOCK - _KEPT]), 0.0
        for kernel in samples:
            gain = np.ravel(self._rule.gain(self._modes[kernel.rate].rates, k))[:, None]
            fast = (self._mode_weights(kernel, n, k[0]) * gain).sum(axis=1)
            error = np.abs(fast - self._rule.weights(kernel, n, k)[:, 0])
            # Next to order 1 the tail vanishes, so measure against the newest weight too.
            whole = Kernel(kernel.orders, np.abs(kernel.weights))
            size = np.abs(self._rule.weights(whole, n, k)[:, 0])
            newest = np.abs(self._rule.weights(whole, n[-1:], n[-1:])[0]) / self._steps
            worst = max(worst, float((error / (size + size[-1] + newest + 1e-300)).max()))
        if not worst <= ERROR_BOUND:
            raise SolveError(f'the fast memory is off by {worst:.1e} here: use memory = "exact"')
        return worst

    def save(self, state: Snapshot) -> None:
        state.numbers.update(count=self._count, absorbed=self._absorbed)
        if self._kernels:
            state.arrays["increments"] = self._increments[: self._stored]
        for index, modes in enumerate(self._modes.values()):
            modes.save(state.part(f"modes{index}"))

    def load(self, state: Snapshot) -> None:
        self._count, self._absorbed = state.numbers["count"], state.numbers["absorbed"]
        if self._kernels:
            self._increments[: self._stored] = state.arrays["increments"]
        end = float(self._rule.times(np.array(self._steps)))
        for index, modes in enumerate(self._modes.values()):
            modes.load(state.part(f"modes{index}"), end)
        self._amplitudes.clear()
        self._block = range(0)
        self.error = self._check()


def _number_if_uniform(weights: Array) -> float | Array:
    return float(weights[0]) if len(weights) == 1 else weights
