"""Finds rows in which a preconditioner is far stiffer than the Jacobian.

There the preconditioned residual understates the error, and no Krylov method can notice. It happens
when a penalty or a large coefficient has gone since the preconditioner was built, and when the
preconditioner averages a coefficient of high contrast.
"""

from mpi4py import MPI

import numpy as np

from fracfem.assembly.arrays import irregular_vector
from fracfem.base.parallel import Array
from fracfem.solvers.drift import excess
from fracfem.solvers.system import StageSystem

_MOST_EXCESS = 100.0  # the solver's precision has this margin over the discretisation's
_MOST_EXCESS_OF_MEAN = 1e4  # at a high degree, even constant coefficients give very unequal rows
_PROBES = 5  # one product with a row may cancel by chance, but hardly this many


class StiffnessCheck:
    """Create it when the preconditioner is built; `averages` if that gives all rows their mean.

    The size of a row is its diagonal entry in the constant matrices, plus its product with an
    irregular vector in the remainder. Collective.
    """

    def __init__(self, system: StageSystem, averages: bool) -> None:
        self._system, self._space, self._averages = system, system.space, averages
        self._limit = _MOST_EXCESS_OF_MEAN if averages else _MOST_EXCESS
        self._built = self._remainder_rows(0) if system.remainders else np.zeros(system.space.owned)
        self._weights, self._margin = system.weights, 0.0

    def fails(self) -> bool:
        """Whether the preconditioner could hide an error from the present Jacobian."""
        system, comm = self._system, self._space.comm
        if not (system.remainders or self._averages) or self._drift() < self._margin:
            return False
        constant = np.abs(system.weights) @ system.matrices.diagonals
        built = self._field_means(self._built + constant) if self._averages else self._built
        least = built / self._limit
        least[system.boundary.dofs] = 0
        # While the constant matrices alone are stiff enough, the remainder needs no look.
        margins = np.divide(constant, least, np.full_like(least, np.inf), where=least > 0)
        self._weights = system.weights
        self._margin = comm.allreduce(float(margins.min(initial=np.inf)), op=MPI.MIN)
        is_soft = margins < 1
        for probe in range(_PROBES if system.remainders else 0):
            if not comm.allreduce(bool(is_soft.any()), op=MPI.LOR):
                return False
            is_soft &= constant + self._remainder_rows(probe) < least
        return comm.allreduce(bool(is_soft.any()), op=MPI.LOR)

    def _drift(self) -> float:
        """By how much the changes in the matrices' weights may have cut the margin."""
        now, then = self._system.weights, self._weights
        return excess(now, then) * excess(then, now)

    def _remainder_rows(self, probe: int) -> Array:
        """Each field is moved by itself, since the others may have any units."""
        space, rows = self._space, np.zeros(self._space.owned)
        vector = irregular_vector(space.owned, probe)
        for field in range(len(space.names)):
            own = space.field_of == field
            np.copyto(rows, np.abs(self._system.remainder_product(vector * own)), where=own)
        return rows

    def _field_means(self, rows: Array) -> Array:
        space = self._space
        return (space.products(rows, np.ones_like(rows)) / space.counts)[space.field_of]
