"""How accurately a stage is solved, with each field measured against its own size."""

import numpy as np

from fracfem.base.parallel import Array
from fracfem.model.spaces.space import Space

_ROUNDING = 1e-15  # no error below this share of u can be resolved
_MOST_GROWTH = 100.0  # a field that outgrows its scale by more would hide the errors of the others


class Target:
    """The solvers work on δ/`scale`, in which each field of a system has a size of about 1.

    In those units `size` is the norm of u, `change` that of the step's increment, and `tolerance`
    the error allowed: `precision` times the increment, so that the errors of all steps add up to
    that share of the solution. Methods are collective.
    """

    def __init__(self, space: Space, precision: float) -> None:
        self._space, self.precision = space, precision
        self.scale: Array | None = None
        self.size = self.change = 0.0
        self.sizes = np.ones(1)

    def set(self, old: Array, guess: Array) -> None:
        """Start a stage, from u at the step's start and the guessed increment."""
        space = self._space
        if space.is_mixed:
            self._found = np.array([space.sizes(old), space.sizes(guess)])
            self._set_sizes(self._found.max(axis=0))
        else:
            self.size, self.change = space.norms([old, guess]).tolist()

    @property
    def tolerance(self) -> float:
        return self.precision * self.change + _ROUNDING * self.size

    @property
    def has_zero_field(self) -> bool:
        """Whether some field's scale is borrowed from the others."""
        return not self.sizes.all()

    def rescale(self, delta: Array) -> bool:
        """Adopt the sizes in a computed δ if the scales were far off, and say whether they were."""
        if self.scale is None:
            return False
        found = self._space.sizes(delta)
        if not (found > _MOST_GROWTH * self.sizes).any():
            return False
        self._set_sizes(np.maximum(self.sizes, found))
        return True

    def scaled(self, values: Array) -> Array:
        return values if self.scale is None else values / self.scale

    def unscaled(self, values: Array) -> Array:
        return values if self.scale is None else values * self.scale

    def _set_sizes(self, sizes: Array) -> None:
        self.sizes = sizes
        sizes = sizes if sizes.all() else np.where(sizes > 0, sizes, sizes.max() or 1.0)
        self.scale = sizes.take(self._space.field_of)
        self.size, self.change = np.sqrt((self._found / sizes) ** 2 @ self._space.counts).tolist()
