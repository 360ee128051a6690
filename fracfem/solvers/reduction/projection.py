"""The constant matrices and sources of a linear system, in a basis and against test vectors."""

import numpy as np

from fracfem.base.parallel import Array, total
from fracfem.solvers.drift import SAME, drift
from fracfem.solvers.reduction.basis import CAPACITY, Basis
from fracfem.solvers.system import StageSystem

_ROUNDING = 1e-14  # assembly leaves a symmetric matrix this far from its transpose


class Tested:
    """The products of some test `vectors` with each matrix on the basis, and with each source."""

    def __init__(self, system: StageSystem, rows: int) -> None:
        self.vectors = np.zeros((0, system.space.owned))
        self.matrices = np.zeros((len(system.matrices), rows, CAPACITY))
        self.sources = np.zeros((len(system.sources), rows))

    def residual(self, operands: Array, amounts: Array, size: int) -> Array:
        """Σ A·operand + Σ amount·source, against each vector, in a basis of `size` vectors."""
        rows = len(self.vectors)
        products = self.matrices[:, :rows, :size] @ operands[:, :size, None]
        return products.sum(axis=0)[:, 0] + amounts @ self.sources[:, :rows]


class Projection:
    """`galerkin` tests with the basis itself, and `probes` with any other vectors. Collective."""

    def __init__(self, system: StageSystem, basis: Basis, most_probes: int) -> None:
        self._system, self._basis, self._comm = system, basis, system.space.comm
        self.galerkin = Tested(system, CAPACITY)
        self.probes = Tested(system, most_probes)
        self._store = np.empty((most_probes, system.space.owned))
        self._weights = np.full(len(system.matrices), np.inf)  # those of the inverse
        self._inverse = np.zeros((0, 0))
        self._every = list(range(len(system.matrices)))
        self.unsymmetric = [k for k in self._every if not self._is_symmetric(k)]

    def update(self) -> None:
        """Take in the vectors that the basis has gained."""
        galerkin, vectors = self.galerkin, self._basis.vectors
        known, galerkin.vectors = len(galerkin.vectors), vectors
        for index in range(known, len(vectors)):
            images = self._products(self._every, vectors[index])
            for tested in (galerkin, self.probes):
                columns = total(self._comm, images @ tested.vectors.T)
                tested.matrices[:, : len(tested.vectors), index] = columns
        for index in range(known, len(vectors)):
            galerkin.matrices[:, index, :known] = galerkin.matrices[:, :known, index]
            self._fill_row(galerkin, index, self.unsymmetric)

    def solve(self, operands: Array, amounts: Array) -> Array:
        """The change of the free coordinates that makes the residual orthogonal to the basis.

        It is zero if the projected Jacobian is singular.
        """
        free, change = self._basis.free, np.zeros(CAPACITY)
        right = -self.galerkin.residual(operands, amounts, len(self._basis))[free]
        if len(free) != len(self._inverse) or drift(self._weights, self._system.weights) > SAME:
            self._invert()
        solution = self._inverse @ right
        change[free] = solution + self._inverse @ (right - self._jacobian @ solution)
        return change

    def jacobian(self, weights: Array) -> Array:
        """Its part on the free coordinates, for these weights of the matrices."""
        free, size = self._basis.free, len(self._basis)
        whole = np.einsum("k,kij->ij", weights, self.galerkin.matrices[:, :size, :size])
        return whole[free][:, free]

    def _invert(self) -> None:
        """The stages of a step share their Jacobian, and an inverse serves them all."""
        self._weights = self._system.weights
        self._jacobian = matrix = self.jacobian(self._weights)
        scales = np.abs(matrix).max(axis=1, initial=0)  # so that no field's units decide the pivots
        try:
            self._inverse = np.linalg.inv(matrix / scales[:, None]) / scales
        except np.linalg.LinAlgError:
            self._inverse = np.zeros_like(matrix)
        if not np.isfinite(self._inverse).all():
            self._inverse = np.zeros_like(matrix)

    def set_probes(self, first: int, vectors: Array) -> None:
        """Add or replace the probes from the number `first` on."""
        stop = first + len(vectors)
        self._store[first:stop] = vectors
        self.probes.vectors = self._store[: max(stop, len(self.probes.vectors))]
        for index in range(first, stop):
            self._fill_row(self.probes, index, self._every)

    def _fill_row(self, tested: Tested, index: int, matrices: list[int]) -> None:
        vector, basis = tested.vectors[index], self._basis.vectors
        images = self._products(matrices, vector, transposed=True)
        tested.matrices[matrices, index, : len(basis)] = total(self._comm, images @ basis.T)
        sources = np.array([source @ vector for source in self._system.sources])
        tested.sources[:, index] = total(self._comm, sources)

    def _is_symmetric(self, index: int) -> bool:
        """No matrix of a system counts as such: a tiny entry may multiply a large field."""
        if (space := self._system.space).is_mixed:
            return False
        vector = np.random.default_rng(space.comm.rank).standard_normal(space.owned)
        plain, transposed = (self._products([index], vector, flag)[0] for flag in (False, True))
        skew, size = space.norms([plain - transposed, plain])
        return bool(skew <= _ROUNDING * size)

    def _products(self, matrices: list[int], vector: Array, transposed: bool = False) -> Array:
        products = np.empty((len(matrices), len(vector)))
        x, y = self._system.matrices[0].createVecs()
        x.array[:] = vector
        for row, index in zip(products, matrices, strict=True):
            matrix = self._system.matrices[index]
            (matrix.multTranspose if transposed else matrix.mult)(x, y)
            row[:] = y.array_r
        x.destroy()
        y.destroy()
        return products
