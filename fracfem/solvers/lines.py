"""One axis of a box: its 1D mass and stiffness matrices, and their eigenvectors."""

from functools import cached_property
from typing import Any

import basix
import numpy as np
from scipy import sparse

from fracfem.parallel import Array

_LONGEST_DENSE = 2500
_SHORTEST_FFT = 100


class Line:
    """Cells of unit length, with the nodes of a fixed end left out."""

    def __init__(self, element: Any, cells: int, fixed_low: bool, fixed_high: bool) -> None:
        self._element, self._cells, self.degree = element, cells, element.degree
        self._free = slice(int(fixed_low), cells * self.degree + 1 - fixed_high)
        self.size = self._free.stop - self._free.start
        self._ends = fixed_low, fixed_high
        self._by_fft = self.degree == 1 and fixed_low == fixed_high and self.size >= _SHORTEST_FFT
        self.can_transform = self._by_fft or self.size <= _LONGEST_DENSE

    @cached_property
    def matrices(self) -> list[sparse.csr_array]:
        """Mass and stiffness."""
        points, weights = basix.make_quadrature(basix.CellType.interval, 2 * self.degree)
        tables = self._element.tabulate(1, points)[..., np.argsort(self._element.points[:, 0]), 0]
        nodes = self.degree * np.arange(self._cells)[:, None] + np.arange(self.degree + 1)
        rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
        blocks = (np.tile((table.T * weights) @ table, (self._cells, 1, 1)) for table in tables)
        places = rows.ravel(), columns.ravel()
        return [sparse.csr_array((b.ravel(), places))[self._free, self._free] for b in blocks]

    @cached_property
    def eigenvalues(self) -> Array:
        return 4 * np.sin(self._angles / 2) ** 2 if self.degree == 1 else self._eigenpairs[0]

    def extreme_vectors(self) -> list[Array]:
        """The smoothest and the roughest eigenvector."""
        return list(self._waves([0, -1]).T if self.degree == 1 else self._vectors[:, [0, -1]].T)

    def transform(self, tensor: Array, axis: int, back: bool) -> Array:
        """Vᵀ·tensor along an axis, or `back`, V·tensor. V diagonalises both matrices."""
        if not self._by_fft:
            V = self._vectors if back else self._vectors.T
            if axis == tensor.ndim - 1:
                return tensor @ V.T
            before, after = (
                int(np.prod(tensor.shape[:axis])),
                int(np.prod(tensor.shape[axis + 1 :])),
            )
            return (V @ tensor.reshape(before, self.size, after)).reshape(tensor.shape)
        from scipy import fft

        if self._ends[0]:
            return fft.dst(tensor, 1, axis=axis, norm="ortho", overwrite_x=True)
        ends = (slice(None),) * axis + (slice(None, None, self.size - 1),)
        if not back:
            tensor[ends] *= np.sqrt(2)
        tensor = fft.dct(tensor, 1, axis=axis, norm="ortho", overwrite_x=True)
        if back:
            tensor[ends] *= np.sqrt(2)
        return tensor

    @property
    def _angles(self) -> Array:
        return np.pi * (np.arange(self.size) + sum(self._ends) / 2) / self._cells

    def _waves(self, which: Any) -> Array:
        """For degree 1 they are sines or cosines, here of unit size in the lumped mass."""
        nodes = np.arange(self._cells + 1)[self._free]
        waves = (np.sin if self._ends[0] else np.cos)(np.outer(nodes, self._angles[which]))
        return waves / np.sqrt(np.where(nodes % self._cells, 1, 0.5) @ waves**2)

    @cached_property
    def _vectors(self) -> Array:
        return self._waves(slice(None)) if self.degree == 1 else self._eigenpairs[1]

    @cached_property
    def _eigenpairs(self) -> tuple[Array, Array]:
        mass, stiffness = (matrix.toarray() for matrix in self.matrices)
        inverse = np.linalg.inv(np.linalg.cholesky(mass))
        values, vectors = np.linalg.eigh(inverse @ stiffness @ inverse.T)
        return values, inverse.T @ vectors
