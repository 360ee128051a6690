"""Preconditioners for boxes, which invert a constant-coefficient operator for each field.

With constant coefficients the Jacobian is a sum of Kronecker products of the 1D mass and
stiffness matrices, so its eigenvalues are multilinear in the 1D ones. They follow from the
Rayleigh quotients of the 2^dim products of the smoothest and roughest 1D eigenvectors. For any
other Jacobian the same quotients give the constant-coefficient operator nearest to it.
"""

from itertools import product

import numpy as np

from fracfem.parallel import Array
from fracfem.solvers.lattice import Lattice
from fracfem.solvers.separable import Diagonalisation, Sweeps
from fracfem.solvers.system import StageSystem


class OnBox:
    """`survival` is the share of an error that the terms between the fields bring back."""

    is_exact, follows_weights = False, True

    def __init__(
        self, system: StageSystem, lattices: list[Lattice], kind: type[Diagonalisation | Sweeps]
    ) -> None:
        self._system, self._lattices, self.name = system, lattices, kind.name
        self._inverses = [kind(lattice) for lattice in lattices]
        self._extremes = [[line.extreme_vectors() for line in own.lines] for own in lattices]
        self._shape = (2,) * len(lattices[0].lines)
        self.renewal_cost = 2.0 ** len(self._shape) * len(lattices)
        self.survival = 0.0
        # By corner, field tested, field moved, and matrix.
        sizes = 2 ** len(self._shape), len(lattices), len(lattices), len(system.matrices)
        self._of_matrices, self._of_rest = np.zeros(sizes), np.zeros(sizes[:-1])
        self._revision = -1
        self._weights: Array | None = None

    def renew(self) -> None:
        system = self._system
        is_new = self._revision != system.revision
        for corner, by_field in enumerate(
            zip(*(product(*axes) for axes in self._extremes), strict=True)
        ):
            waves = list(map(Lattice.product, self._lattices, by_field))
            tests = sum(waves[1:], waves[0])
            for field, wave in enumerate(waves):
                linear, self._of_rest[corner, :, field] = system.energies(wave, is_new, tests)
                if is_new:
                    self._of_matrices[corner, :, field] = linear.T
        self._revision, self._weights = system.revision, None
        self.follow()

    def follow(self) -> bool:
        """New weights cost next to nothing, so they never ask for a renewal."""
        if self._weights is not None and np.array_equal(self._weights, self._system.weights):
            return True
        self._weights = self._system.weights
        quotients = self._of_matrices @ self._weights + self._of_rest
        own = np.einsum("cff->cf", quotients)
        least = 0.1 * np.abs(np.einsum("cffm,m->cf", self._of_matrices, self._system.time_weights))
        definite = np.copysign(np.maximum(np.abs(own), least), own[-1])
        if len(self._inverses) > 1:
            own[:] = 0
            ties = np.abs(quotients / definite[..., None])
            is_finite = np.isfinite(ties).all()
            self.survival = np.abs(np.linalg.eigvals(ties)).max() if is_finite else np.inf
        for inverse, corners in zip(self._inverses, definite.T, strict=True):
            inverse.fit(corners.reshape(self._shape))
        return True

    def apply(self, residual: Array, out: Array) -> None:
        out.fill(0)
        for lattice, inverse in zip(self._lattices, self._inverses, strict=True):
            lattice.from_slab(inverse.solve(lattice.to_slab(residual)), out)

    def close(self) -> None:
        for lattice in self._lattices:
            lattice.close()
