"""Preconditioners for boxes, which invert a constant-coefficient operator.

With constant coefficients the Jacobian is a sum of Kronecker products of the 1D mass and
stiffness matrices, so its eigenvalues are multilinear in the 1D ones. They follow from the
Rayleigh quotients of the 2^dim products of the smoothest and roughest 1D eigenvectors. For any
other Jacobian the same quotients give the constant-coefficient operator nearest to it.
"""

import math
from collections import defaultdict
from functools import reduce
from itertools import permutations, product

import numpy as np

from fracfem.base.parallel import Array
from fracfem.solvers.drift import SAME, drift
from fracfem.solvers.preconditioners.boxes.coupled import CoupledDiagonalisation
from fracfem.solvers.preconditioners.boxes.flux import Flux
from fracfem.solvers.preconditioners.boxes.lattice import Lattice
from fracfem.solvers.preconditioners.boxes.separable import Diagonalisation, Sweeps
from fracfem.solvers.system import StageSystem

MIXED = "block triangular, by fast diagonalisation"
_MOST_COUPLING = 0.4  # the share of an error that may come back through the other fields
_LEAST_INERTIA = 0.1  # an eigenvalue keeps this share of its time terms, whatever cancels them


class OnBox:
    """Fields that share their eigenvectors are inverted together, and each other one by itself.
    It is unreliable if fields that are inverted apart are strongly coupled."""

    is_exact, is_unreliable, follows_weights = False, False, True

    def __init__(
        self, system: StageSystem, lattices: list[Lattice], kind: type[Diagonalisation | Sweeps]
    ) -> None:
        self._system, self._lattices, self.name = system, lattices, kind.name
        groups = _alike(lattices) if kind is Diagonalisation else []
        self._coupled = [(g, CoupledDiagonalisation([lattices[k] for k in g])) for g in groups]
        grouped = {k for group in groups for k in group}
        self._single = [(k, kind(own)) for k, own in enumerate(lattices) if k not in grouped]
        self._extremes = [[line.extreme_vectors() for line in own.lines] for own in lattices]
        self._shape = (2,) * len(lattices[0].lines)
        self.renewal_cost = 2.0 ** len(self._shape) * len(lattices)
        # By corner, field tested, field moved, and matrix.
        sizes = 2 ** len(self._shape), len(lattices), len(lattices), len(system.matrices)
        self._of_matrices, self._of_remainder = np.zeros(sizes), np.zeros(sizes[:-1])
        self._masses = np.array(list(map(_relative_masses, lattices))).T
        self._revision = -1
        self._weights: Array | None = None

    def renew(self) -> None:
        system, fields = self._system, [lattice.field for lattice in self._lattices]
        is_new = self._revision != system.revision
        # A reaction acts like a mass matrix, so the smoothest wave gives all its quotients.
        is_reaction = all(part.remainder.is_reaction for part in system.remainders)
        for corner, by_field in enumerate(
            zip(*(product(*axes) for axes in self._extremes), strict=True)
        ):
            if corner and is_reaction and not is_new:
                break
            waves = list(map(Lattice.product, self._lattices, by_field))
            tests = sum(waves[1:], waves[0])
            for field, wave in enumerate(waves):
                linear, remainder = system.energies(wave, is_new, tests)
                self._of_remainder[corner, :, field] = remainder[fields]
                if is_new:
                    self._of_matrices[corner, :, field] = linear.T[fields]
        if is_reaction:
            self._of_remainder[:] = self._masses[..., None] * self._of_remainder[0]
        self._revision, self._weights = system.revision, None
        self.follow()

    def follow(self) -> bool:
        """New weights cost next to nothing, so they never ask for a renewal."""
        weights = self._system.weights
        if self._weights is None or drift(self._weights, weights) > SAME:
            self._weights = weights
            self._fit(weights)
        return True

    def _fit(self, weights: Array) -> None:
        quotients = self._of_matrices @ weights + self._of_remainder
        own = np.einsum("cff->cf", quotients)
        inertia = np.einsum("cffm,m->cf", self._of_matrices, self._system.time_weights)
        least = _LEAST_INERTIA * np.abs(inertia)
        definite = np.copysign(np.maximum(np.abs(own), least), own[-1])
        blocks = definite[..., None] * np.eye(len(self._lattices))
        is_regular = True
        for group, coupled in self._coupled:
            for tested, moved in permutations(group, 2):
                blocks[:, tested, moved] = quotients[:, tested, moved]
            within = blocks[:, group][:, :, group]
            is_regular &= coupled.fit(within.reshape(*self._shape, *within.shape[1:]))
        for k, inverse in self._single:
            inverse.fit(definite[:, k].reshape(self._shape))
        self._blocks = blocks
        if len(self._lattices) > 1:
            left_out = np.where(blocks == 0, quotients, 0)
            self.is_unreliable = not is_regular or _gain(blocks, left_out) > _MOST_COUPLING

    def excess(self) -> float:
        """By what factor it may be stiffer than the Jacobian, and so understate an error.

        The worst place is one where the remainder vanishes. Without constant coefficients in the
        matrices, no bound is known.
        """
        if not self._system.has_constant_coefficients:
            return math.inf
        return max(1.0, _gain(self._of_matrices @ self._system.weights, self._blocks))

    def apply(self, residual: Array, out: Array) -> None:
        out.fill(0)
        self._solve_fields(residual, out)

    def _solve_fields(self, residual: Array, out: Array) -> None:
        for _, coupled in self._coupled:
            coupled.apply(residual, out)
        for k, inverse in self._single:
            lattice = self._lattices[k]
            lattice.from_slab(inverse.solve(lattice.to_slab(residual)), out)

    def close(self) -> None:
        for lattice in self._lattices:
            lattice.close()


class MixedOnBox(OnBox):
    """Block triangular, with the fluxes first: in h1-mixed only the reaction ties them to u."""

    def __init__(self, system: StageSystem, lattices: list[Lattice], fluxes: list[Flux]) -> None:
        super().__init__(system, lattices, Diagonalisation)
        self.name, self._fluxes = MIXED, fluxes
        self._energies: list[tuple[Array, Array]] = []

    def renew(self) -> None:
        self._energies.clear()
        for flux in self._fluxes:
            linear, remainder = zip(*map(self._system.energies, flux.probes()), strict=True)
            self._energies.append(
                (np.array(linear)[..., flux.field], np.array(remainder)[:, flux.field])
            )
        super().renew()

    def _fit(self, weights: Array) -> None:
        super()._fit(weights)
        for flux, (linear, remainder) in zip(self._fluxes, self._energies, strict=True):
            if not flux.fit(linear @ weights + remainder):
                self.is_unreliable = True

    def apply(self, residual: Array, out: Array) -> None:
        out.fill(0)
        for flux in self._fluxes:
            flux.apply(residual, out)
        left = residual.copy()
        self._system.add_linear(-out, left)
        self._solve_fields(left, out)

    def close(self) -> None:
        super().close()
        for flux in self._fluxes:
            flux.close()


def _alike(lattices: list[Lattice]) -> list[list[int]]:
    """The groups of two or more lattices that have the same eigenvectors."""
    groups = defaultdict(list)
    for k, lattice in enumerate(lattices):
        groups[tuple((line.degree, *line.ends) for line in lattice.lines)].append(k)
    return [group for group in groups.values() if len(group) > 1]


def _relative_masses(lattice: Lattice) -> Array:
    """The mass matrix's quotient at each corner, over that at the smoothest."""
    by_axis = [[line.energies(v)[0] for v in line.extreme_vectors()] for line in lattice.lines]
    masses = np.ravel(reduce(np.kron, np.array(by_axis)))
    return masses / masses[0]


def _gain(divisors: Array, matrices: Array) -> float:
    """The largest spectral radius of |divisor⁻¹·matrix|, which is the same in any units."""
    if not matrices.any():
        return 0.0
    try:
        return float(np.abs(np.linalg.eigvals(np.abs(np.linalg.solve(divisors, matrices)))).max())
    except np.linalg.LinAlgError:
        return math.inf
