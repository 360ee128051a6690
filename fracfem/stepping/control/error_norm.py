"""The norm in which a step's error estimate must be at most 1:

    max over the fields of    weight · ‖error‖ / (atol + rtol·‖u‖)

with root mean squares over a field's dofs. Each field has its own atol, in its own units.
"""

from typing import NamedTuple

import numpy as np

from fracfem.base.parallel import Array
from fracfem.base.snapshot import Snapshot
from fracfem.schemes.settings import Settings

# The errors of many steps add up, so each gets this share of the tolerance.
_STEP_SHARE = 0.3
PEAK_SHARE = 1e-4  # a field counts as no smaller than this share of its largest size
DEEPEST = 1e-100  # no decay is followed below this, well before the squares in norms underflow
_FREE_DISTANCE = 2.0  # in sizes of the field; see `ErrorNorm.weight`
_ROUNDING = 2e-15


class Fading(NamedTuple):
    """What decides how fast the errors in a field fade. See `ErrorNorm.weight`."""

    order: float  # the highest of its time operators
    first_order: float  # the order that applies until the first switch of the data
    tempering: float  # 1/tempering caps the age of an error
    moves_freely: bool  # as a wave or under steady data, where errors add up


class ErrorNorm:
    """Each field has its largest size so far, `peak`, and a `guess` of a size that it will reach.

    `distance` is how far the freely moving fields have travelled, in their own sizes.
    """

    def __init__(self, settings: Settings, fading: list[Fading], peak: Array, guess: Array) -> None:
        self._end, self.tightening = settings.end, settings.tightening
        self._tolerance, self.follows_decay = settings.tolerance, settings.follows_decay
        self._order, self._first_order, self._tempering, self._is_free = np.array(fading, float).T
        self.peak, self._guess, self.distance = peak, guess, 0.0

    @property
    def least_size(self) -> Array:
        """For each field, the size below which its error is held in absolute terms."""
        return np.where(self.peak > self._guess, PEAK_SHARE * self.peak, self._guess)

    @property
    def rtol(self) -> float:
        return _STEP_SHARE * self._tolerance * self.tightening

    def scaled(self, error: Array, size: Array) -> Array:
        """Each field's error over atol + rtol·size.

        The tightening enters atol twice, since the error may have arisen while the field was small.
        """
        atol = self.rtol * self.tightening * self.least_size
        atol[(self.peak > self._guess) & self.follows_decay] = self.rtol * DEEPEST
        return np.maximum(error - _ROUNDING * size, 0) / (atol + self.rtol * size + 1e-300)

    def weight(self, origin: float, time: float, wanted: float) -> Array:
        """The factor by which an error made at `time` changes until the answer is `wanted`.

        Under a derivative of order a, an error made at the age t since the `origin` (the start or
        a switch) has changed by (t/T)^(1 - a) at the age T. So the singular first steps need far
        less accuracy for a < 1, and more for a > 1, where the end is the worst case.

        In free motion, as in a wave or in growth, the errors of all steps add up. So the weight
        grows with the distance travelled, which holds their sum to its logarithm.
        """
        order = self._order if origin else self._first_order
        age = np.where(order > 1, self._end, wanted) - origin
        share = np.minimum((time - origin) * np.maximum(1 / age, self._tempering), 1)
        return share ** (1 - order) * max(1.0, self.distance / _FREE_DISTANCE)

    def update(self, change: Array, size: Array, weight: Array) -> None:
        """Update `peak` and `distance` after an accepted step."""
        self.peak = np.maximum(self.peak, size)
        counted = self._is_free * np.minimum(weight, 1) * change
        self.distance += float((counted / (size + self.least_size + 1e-300)).max())

    def save(self, state: Snapshot) -> None:
        state.numbers.update(tightening=self.tightening, follows_decay=self.follows_decay)
        state.numbers.update(least_size=(PEAK_SHARE * self.peak).tolist(), travelled=self.distance)

    def load(self, state: Snapshot) -> None:
        saved = state.numbers
        self.tightening, self.follows_decay = saved["tightening"], saved.get("follows_decay", False)
        self.peak, self.distance = np.array(saved["least_size"]) / PEAK_SHARE, saved["travelled"]
