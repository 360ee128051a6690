"""The state of a sum of exponentials: z(s) = ∫ exp(-(s + tempering)(t - τ)) u'(τ) dτ."""

from dataclasses import astuple
from itertools import product

import numpy as np
from numpy.typing import NDArray

from fracfem.base.parallel import Array
from fracfem.base.snapshot import Snapshot
from fracfem.memory.exponentials import SLOW, Exponentials

# An update goes by blocks that stay in the cache. NumPy would copy any that are narrower.
_BLOCK_ENTRIES, _BLOCK_WIDTH = 65_536, 8192


def advance[N: np.inexact](
    values: NDArray[N], decay: NDArray[N], gains: NDArray[N], inputs: Array
) -> None:
    """values = decay·values + gains @ inputs, in place."""
    height = _BLOCK_ENTRIES // min(values.shape[1] or 1, _BLOCK_WIDTH)
    lefts, tops = range(0, values.shape[1], _BLOCK_WIDTH), range(0, len(values), height)
    for left, top in product(lefts, tops):
        rows, columns = slice(top, top + height), slice(left, left + _BLOCK_WIDTH)
        block = values[rows, columns]
        np.multiply(block, decay[rows, None], out=block)
        block += gains[rows] @ inputs[:, columns]


def stage_response[N: np.inexact](
    tableau: Array, step: float, rates: NDArray[N]
) -> tuple[NDArray[N], NDArray[N]]:
    """A Runge-Kutta step makes Z = decay[stage]·z + Σ gains[stage, j]·k_j, from the slopes k of u.

    The last axis of both is that of the rates.
    """
    scaled = step * tableau
    # Forward substitution, since pivoting would lose the small entries of the fastest modes.
    solved = np.empty((len(tableau), len(tableau) + 1, len(rates)), rates.dtype)
    solved[:, 0], solved[:, 1:] = 1, scaled[..., None]
    divisors, flat = 1 + scaled.diagonal()[:, None] * rates, solved.reshape(len(tableau), -1)
    for stage, row in enumerate(solved):
        row -= rates * (scaled[stage, :stage] @ flat[:stage]).reshape(row.shape)
        row /= divisors[stage]
    return solved[:, 0], solved[:, 1:]


class Modes:
    """The functions z at the present time: `values` has a row for each rate s."""

    def __init__(self, exponentials: Exponentials, tempering: float, size: int) -> None:
        self.exponentials, self.tempering = exponentials, tempering
        self._store = np.zeros((len(exponentials.rates), size))

    @property
    def rates(self) -> Array:
        return self.exponentials.rates + self.tempering

    @property
    def values(self) -> Array:
        return self._store[: len(self.exponentials.rates)]

    def advance(self, decay: Array, gains: Array, inputs: Array) -> None:
        advance(self.values, decay, gains, inputs)

    def resize(self, exponentials: Exponentials, slope: Array) -> None:
        """Drop or add fast rates. An added mode starts in its steady state, `slope`/rate."""
        kept = self.values
        self.exponentials = exponentials
        if len(exponentials.rates) > len(self._store):
            self._store = np.empty((len(exponentials.rates), kept.shape[1]))
            self._store[: len(kept)] = kept
        np.divide(slope, self.rates[len(kept) :, None], out=self.values[len(kept) :])

    def save(self, state: Snapshot) -> None:
        state.numbers["lattice"] = astuple(self.exponentials)
        state.arrays["values"] = self.values

    def load(self, state: Snapshot, horizon: float) -> None:
        """Restore the modes. The slower ones that a later `horizon` needs are interpolated."""
        old, values = Exponentials(*state.numbers["lattice"]), state.arrays["values"]
        self.exponentials = old.lasting(horizon)
        slower = self.exponentials.rates[: SLOW + old.low - self.exponentials.low]
        slow = values[:SLOW]
        if self.exponentials != old:
            slow = old.interpolation(slower) @ slow
        self._store = np.concatenate([slow, values[SLOW:]])
