"""One axis of a box: its 1D mass and stiffness matrices, and their eigenvectors."""

import math
from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np
from basix.finite_element import FiniteElement

from fracfem.assembly.arrays import Mask
from fracfem.base.parallel import Array

_LONGEST_DENSE = 2500  # nodes; a longer line's dense eigenvectors cost more than multigrid
_ALWAYS_FFT = 700  # nodes from which an FFT of any length beats the dense product
_CHUNK = 32_768  # numbers transformed at once, so that they stay in the processor's cache


class Line:
    """Cells of unit length, with the nodes of a fixed end left out."""

    is_periodic = False

    def __init__(
        self, element: FiniteElement, cells: int, fixed_low: bool, fixed_high: bool
    ) -> None:
        self._element, self._cells, self.degree = element, cells, element.degree
        self._free = slice(int(fixed_low), cells * self.degree + 1 - fixed_high)
        self.size = self._free.stop - self._free.start
        self.ends = fixed_low, fixed_high
        self._period = (2 if fixed_low == fixed_high else 4) * cells
        self._by_fft = self.degree == 1 and _fft_pays(self._period, self.size)
        self.can_transform = self._by_fft or self.size <= _LONGEST_DENSE

    @cached_property
    def bands(self) -> Array:
        """Mass and stiffness, each as its diagonal and those below, in LAPACK's layout."""
        points, weights = basix.make_quadrature(basix.CellType.interval, 2 * self.degree)
        tables = self._element.tabulate(1, points)[..., np.argsort(self._element.points[:, 0]), 0]
        blocks = np.einsum("mqi,q,mqj->ijm", tables, weights, tables)
        bands = np.zeros((2, self.degree + 1, self._cells * self.degree + 1))
        for i, j in zip(*np.tril_indices(self.degree + 1), strict=True):
            bands[:, i - j, j :: self.degree][:, : self._cells] += blocks[i, j, :, None]
        return bands[:, : self._free.stop - self._free.start, self._free]

    def energies(self, vector: Array) -> Array:
        """v·A·v for the mass and the stiffness."""
        parts = [
            (2 if k else 1) * band[:, : len(vector) - k] @ (vector[k:] * vector[: len(vector) - k])
            for k, band in enumerate(self.bands.swapaxes(0, 1))
        ]
        return np.sum(parts, axis=0)

    @cached_property
    def eigenvalues(self) -> Array:
        return 4 * np.sin(self._angles / 2) ** 2 if self.degree == 1 else self._eigenpairs[0]

    def extreme_vectors(self) -> list[Array]:
        """The smoothest and the roughest eigenvector."""
        return list(self._waves([0, -1]).T if self.degree == 1 else self._vectors[:, [0, -1]].T)

    def transform(self, tensor: Array, axis: int, back: bool) -> Array:
        """Vᵀ·tensor along an axis, or `back`, V·tensor. V diagonalises both matrices.

        The tensor may be overwritten.
        """
        if not self._by_fft and axis == tensor.ndim - 1:
            return tensor @ (self._transposed if back else self._vectors)
        before, after = math.prod(tensor.shape[:axis]), math.prod(tensor.shape[axis + 1 :])
        grouped = tensor.reshape(before, self.size, after)
        if not self._by_fft:
            return ((self._vectors if back else self._transposed) @ grouped).reshape(tensor.shape)
        for lines in grouped.swapaxes(1, 2) if after > 1 else [grouped[..., 0]]:
            self._sum_waves(lines, back)
        return grouped.reshape(tensor.shape)

    def _sum_waves(self, lines: Array, back: bool) -> None:
        """In place, as a part of the FFT of each padded line, a few lines at a time."""
        nodes = self._free
        modes = nodes if self.ends[0] == self.ends[1] else slice(1, 2 * self.size, 2)
        source, target = (modes, nodes) if back else (nodes, modes)
        scale = self._amplitudes * (-1 if self.ends[0] else 1)
        step = 8 * (_CHUNK // (8 * self._period) or 1)
        padded = np.zeros((step, self._period))
        spectrum = np.empty((step, self._period // 2 + 1), complex)
        waves = (spectrum.imag if self.ends[0] else spectrum.real)[:, target]
        for first in range(0, len(lines), step):
            count = len(some := lines[first : first + step])
            np.multiply(some, scale if back else 1, out=padded[:count, source])
            np.fft.rfft(padded[:count], out=spectrum[:count])
            np.multiply(waves[:count], 1 if back else scale, out=some)

    @property
    def _angles(self) -> Array:
        return np.pi * (np.arange(self.size) + sum(self.ends) / 2) / self._cells

    @cached_property
    def _amplitudes(self) -> Array:
        """For degree 1 the eigenvectors are waves. These give them unit size in the lumped mass."""
        squares = np.full(self.size, 2 / self._cells)
        if not any(self.ends):
            squares[[0, -1]] /= 2
        return np.sqrt(squares)

    def _waves(self, which: list[int] | slice) -> Array:
        phases = np.outer(np.arange(self._cells + 1)[self._free], self._angles[which])
        return (np.sin if self.ends[0] else np.cos)(phases) * self._amplitudes[which]

    @cached_property
    def _vectors(self) -> Array:
        return self._waves(slice(None)) if self.degree == 1 else self._eigenpairs[1]

    @cached_property
    def _transposed(self) -> Array:
        """A copy, since BLAS is slower with a transposed factor."""
        return self._vectors.T.copy()

    def _dense(self) -> Array:
        """The mass and the stiffness matrix."""
        size = self.bands.shape[2]
        lower = np.zeros((2, size, size))
        for k, band in enumerate(self.bands.swapaxes(0, 1)):
            columns = np.arange(size - k)
            lower[:, columns + k, columns] = band[:, columns]
        return lower + np.tril(lower, -1).swapaxes(1, 2)

    @cached_property
    def _eigenpairs(self) -> tuple[Array, Array]:
        mass, stiffness = self._dense()
        inverse = np.linalg.inv(np.linalg.cholesky(mass))
        values, vectors = np.linalg.eigh(inverse @ stiffness @ inverse.T)
        return values, inverse.T @ vectors


class PeriodicLine(Line):
    """A line whose last node is its first. `bands` are those of the line before it is joined.

    At degree 1 the eigenvectors are 1, cos x, sin x, cos 2x and so on.
    """

    is_periodic = True

    def __init__(self, element: FiniteElement, cells: int) -> None:
        super().__init__(element, cells, fixed_low=False, fixed_high=False)
        self.size -= 1
        self._by_fft = self.degree == 1 and _fft_pays(cells, cells)
        self.can_transform = self._by_fft or self.size <= _LONGEST_DENSE

    def energies(self, vector: Array) -> Array:
        return super().energies(np.append(vector, vector[0]))

    def _sum_waves(self, lines: Array, back: bool) -> None:
        # The spectrum's real numbers are the waves in order, but for the constant's imaginary part.
        if back:
            numbers = np.zeros((len(lines), self.size // 2 * 2 + 2))
            numbers[:, 1 : self.size + 1] = lines / self._amplitudes
            numbers[:, 0] = numbers[:, 1]
            lines[:] = np.fft.irfft(numbers.view(complex), self.size)
        else:
            numbers = np.ascontiguousarray(np.fft.rfft(lines)).view(float)
            numbers[:, 1] = numbers[:, 0]
            np.multiply(numbers[:, 1 : self.size + 1], self._amplitudes, out=lines)

    @property
    def _angles(self) -> Array:
        return 2 * np.pi * (np.arange(1, self.size + 1) // 2) / self.size

    @cached_property
    def _amplitudes(self) -> Array:
        squares = np.full(self.size, 2 / self.size)
        squares[[0, -1] if self.size % 2 == 0 else 0] /= 2
        return np.sqrt(squares)

    def _waves(self, which: list[int] | slice) -> Array:
        modes = np.arange(self.size)[which]
        phases = np.outer(np.arange(self.size), self._angles[which])
        is_sine = (modes > 0) & (modes % 2 == 0)
        return np.where(is_sine, -np.sin(phases), np.cos(phases)) * self._amplitudes[which]

    def _dense(self) -> Array:
        matrices = super()._dense()
        matrices[:, 0] += matrices[:, -1]
        matrices[:, :, 0] += matrices[:, :, -1]
        return matrices[:, :-1, :-1]


def fixed_faces(comm: MPI.Comm, faces: list[list[Mask]], fixed: Mask) -> list[list[bool]] | None:
    """Whether each face of a box is fixed, or None if the fixed dofs are not whole faces.

    `faces` marks the dofs on the low and the high face of each axis. Collective.
    """
    ends = [[comm.allreduce(bool(fixed[f].all()), op=MPI.LAND) for f in pair] for pair in faces]
    explained = np.zeros_like(fixed)
    for (low, high), (low_is_fixed, high_is_fixed) in zip(faces, ends, strict=True):
        explained |= low & low_is_fixed | high & high_is_fixed
    return ends if comm.allreduce(bool((explained == fixed).all()), op=MPI.LAND) else None


def _fft_pays(period: int, size: int) -> bool:
    """Whether an FFT beats the dense product. Its work grows with its length's prime factors."""
    if size >= _ALWAYS_FFT:
        return True
    left, work = period, 0
    for factor in range(2, period + 1):
        while left % factor == 0:
            left, work = left // factor, work + factor
    return 4 * work * period < size**2
