"""A growing orthonormal basis of dof vectors."""

import numpy as np

from fracfem.assembly.arrays import Indices
from fracfem.base.parallel import Array, total
from fracfem.model.spaces.space import Space

CAPACITY = 240  # vectors; with more, a pass over them costs as much as a full solve
_ROUNDING = 1e-13  # a smaller share of a vector is no new direction
_CANCELLED = 1e-2  # if Gram-Schmidt leaves less than this share, it needs a second pass


class Basis:
    """Each vector lies in one field, and either on its Dirichlet dofs or off them. So coordinates
    keep the fields' units apart, and are `fixed` or `free` as dofs are.

    Coordinates have `CAPACITY` entries, of which those of future vectors are zero, and are equal
    on all ranks. Methods are collective, but for `expand`.
    """

    def __init__(self, space: Space, fixed_dofs: Indices) -> None:
        self._space, self._fixed_dofs = space, fixed_dofs
        self._store = np.empty((CAPACITY, space.owned))  # rows take memory only once written
        self._part_of = 2 * space.field_of
        self._part_of[fixed_dofs] += 1
        self._has_boundary = bool(space.comm.allreduce(len(fixed_dofs)))
        self._parts = np.zeros(0, np.intp)
        self.free = self.fixed = self._fields = self._parts
        self._on_boundary = np.zeros((0, len(fixed_dofs)))

    def __len__(self) -> int:
        return len(self._parts)

    @property
    def vectors(self) -> Array:
        return self._store[: len(self)]

    def has_room_for(self, count: int) -> bool:
        """Whether this many more dof vectors can be included, whatever they are."""
        return len(self) + count * 2 * len(self._space.names) <= CAPACITY

    def expand(self, coordinates: Array) -> Array:
        """The owned dofs of one vector, or of each row."""
        return coordinates[..., : len(self)] @ self.vectors

    def norms(self, coordinates: Array) -> Array:
        """The Euclidean norm of each field of a vector."""
        own = coordinates[: len(self._fields)]
        return np.sqrt(np.bincount(self._fields, own * own, len(self._space.names)))

    def project(self, values: Array) -> Array:
        """The coordinates of one dof vector, or of each row."""
        coordinates = np.zeros((*values.shape[:-1], CAPACITY))
        coordinates[..., : len(self)] = total(self._space.comm, values @ self.vectors.T)
        return coordinates

    def restore(self, vectors: Array) -> None:
        """Take the `vectors` of an earlier basis."""
        for vector in vectors:
            self._append(vector, int(self._norms_of_parts(vector).argmax()))

    def include(self, values: Array) -> Array:
        """The coordinates of a dof vector, after adding what the basis lacks of it."""
        coordinates, whole = np.zeros(CAPACITY), self._norms_of_parts(values)
        left = whole
        for _ in range(2 if whole.any() else 0):
            coordinates += (shares := self.project(values))
            values = values - self.expand(shares)
            if ((left := self._norms_of_parts(values)) >= _CANCELLED * whole).all():
                break
        for part in np.flatnonzero(left > _ROUNDING * whole).tolist():
            coordinates[len(self)] = left[part]
            self._append(values * (self._part_of == part) / left[part], part)
        return coordinates

    def include_boundary(self, values: Array) -> Array:
        """Like `include`, for a vector that is given on the Dirichlet dofs and zero elsewhere."""
        coordinates, dofs = np.zeros(CAPACITY), self._fixed_dofs
        if not (self._has_boundary and self._space.norms([values])[0]):
            return coordinates
        coordinates[self.fixed] = shares = total(self._space.comm, self._on_boundary @ values)
        left = self._norms_of_parts(values - shares @ self._on_boundary, dofs)
        if (left[1::2] <= _ROUNDING * self.norms(coordinates)).all():
            return coordinates
        vector = np.zeros(self._space.owned)
        vector[dofs] = values
        return self.include(vector)

    def _append(self, vector: Array, part: int) -> None:
        self._store[len(self)] = vector
        self._parts = np.append(self._parts, part)
        self._fields = self._parts // 2
        self.free, self.fixed = (np.flatnonzero(self._parts % 2 == odd) for odd in (0, 1))
        self._on_boundary = self._store[np.ix_(self.fixed, self._fixed_dofs)]

    def _norms_of_parts(self, values: Array, dofs: Indices | slice = slice(None)) -> Array:
        squares = np.bincount(self._part_of[dofs], values**2, 2 * len(self._space.names))
        return np.sqrt(total(self._space.comm, squares + 0.0))
