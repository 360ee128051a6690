"""Preconditioners for boxes: fast diagonalisation, and the line sweeps of ADI.

With constant coefficients the Jacobian is a sum of Kronecker products of the 1D mass and
stiffness matrices, so its eigenvalues are multilinear in the 1D ones. They follow from the
Rayleigh quotients of the 2^dim products of the smoothest and roughest 1D eigenvectors. For any
other Jacobian the same quotients give the constant-coefficient operator nearest to it.
"""

from itertools import product
from typing import Any

import numpy as np

from fracfem.parallel import Array
from fracfem.solvers.lattice import Lattice
from fracfem.solvers.system import StageSystem


class _OnLattice:
    name: str
    is_exact, follows_weights = False, True

    def __init__(self, system: StageSystem, lattice: Lattice) -> None:
        self._system, self._lattice = system, lattice
        self._extremes = [line.extreme_vectors() for line in lattice.lines]
        self.renewal_cost = 2.0 ** len(lattice.lines)
        self._revision = -1
        self._weights: Array | None = None

    def renew(self) -> None:
        system, count = self._system, len(self._system.matrices)
        is_new = self._revision != system.revision
        if is_new:
            self._of_matrices = np.zeros((2 ** len(self._extremes), count))
        self._of_rest = np.zeros(len(self._of_matrices))
        for corner, factors in enumerate(product(*self._extremes)):
            linear, rest = system.energies(self._lattice.product(list(factors)), is_new)
            self._of_rest[corner] = rest[0]
            if is_new:
                self._of_matrices[corner] = linear[:, 0]
        self._revision, self._weights = system.revision, None
        self.follow()

    def follow(self) -> bool:
        """New weights cost next to nothing, so they never ask for a renewal."""
        if self._weights is None or not np.array_equal(self._weights, self._system.weights):
            self._weights = self._system.weights
            corners = self._of_matrices @ self._weights + self._of_rest
            least = 0.1 * np.abs(self._of_matrices @ self._system.time_weights)
            definite = np.copysign(np.maximum(np.abs(corners), least), corners[-1])
            self._fit(definite.reshape((2,) * len(self._extremes)))
        return True

    def _fit(self, corners: Array) -> None:
        raise NotImplementedError

    def close(self) -> None:
        self._lattice.close()


class Diagonalisation(_OnLattice):
    name = "fast diagonalisation"

    def _fit(self, corners: Array) -> None:
        for axis, line in enumerate(self._lattice.lines):
            values = line.eigenvalues
            share = (values - values[0]) / (values[-1] - values[0] or 1)
            share = share[self._lattice.columns] if axis == 1 else share
            corners = np.tensordot(corners, [1 - share, share], (0, 0))
        self._inverse = np.reciprocal(corners, out=corners)

    def apply(self, residual: Array, out: Array) -> None:
        first, *others = self._lattice.lines

        def solve(across: Array) -> Array:
            across = first.transform(across, 0, back=False)
            across *= self._inverse
            return first.transform(across, 0, back=True)

        slab = self._lattice.to_slab(residual)
        for axis, line in enumerate(others, start=1):
            slab = line.transform(slab, axis, back=False)
        slab = self._lattice.along_first_axis(slab, solve)
        for axis, line in enumerate(others, start=1):
            slab = line.transform(slab, axis, back=True)
        self._lattice.from_slab(slab, out)


class Sweeps(_OnLattice):
    """Solves scale·⊗(M + ratio·K)·δ = r by banded solves along each axis in turn.

    That is the whole ADI matrix of Hou et al. (3.12) but for its reaction term.
    """

    name = "ADI sweeps"

    def _fit(self, corners: Array) -> None:
        from scipy.linalg import lapack

        self._scale = corners.flat[0]
        self._solvers: list[tuple[Any, Any, dict[str, int]]] = []
        for axis, line in enumerate(self._lattice.lines):
            (m0, m1), (k0, k1) = ([v @ A @ v for v in self._extremes[axis]] for A in line.matrices)
            growth = np.moveaxis(corners, axis, 0)[1].flat[0] / corners.flat[0]
            slope = k1 - growth * k0
            ratio = max((growth * m0 - m1) / slope, 0) if slope > 1e-12 * k1 else 1 / (k0 + 1e-12)
            self._scale /= m0 + ratio * k0
            matrix = line.matrices[0] + ratio * line.matrices[1]
            width = min(line.degree, line.size - 1)
            bands = [np.pad(matrix.diagonal(k), (0, k)) for k in range(width + 1)]
            if width == 1:
                self._solvers.append(
                    (lapack.dpttrs, lapack.dpttrf(bands[0], bands[1][:-1])[:2], {})
                )
            else:
                self._solvers.append((lapack.dpbtrs, lapack.dpbtrf(bands, 1)[:1], {"lower": 1}))

    def _sweep(self, tensor: Array, axis: int) -> Any:
        if not tensor.size:
            return tensor
        solve, factors, options = self._solvers[axis]
        lines = np.ascontiguousarray(np.moveaxis(tensor, axis, -1))
        solved = solve(*factors, lines.reshape(-1, lines.shape[-1]).T, overwrite_b=1, **options)[0]
        return np.moveaxis(solved.T.reshape(lines.shape), -1, axis)

    def apply(self, residual: Array, out: Array) -> None:
        slab = self._lattice.to_slab(residual)
        for axis in range(slab.ndim - 1, 0, -1):
            slab = self._sweep(slab, axis)
        slab = self._lattice.along_first_axis(slab, lambda across: self._sweep(across, 0))
        self._lattice.from_slab(slab, out)
        out /= self._scale
