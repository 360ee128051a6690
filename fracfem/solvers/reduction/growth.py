"""Looks for modes that grow by themselves, for which a small basis is not safe.

A basis that is built from residuals leaves out any mode of which the solution has less than a
stage may be off by. If that mode is unstable, it should in the end be all of the solution. A
rational Krylov sequence from a random vector finds such a mode, whatever the data.
"""

from collections.abc import Callable

import numpy as np

from fracfem.base.parallel import Array, total
from fracfem.solvers.reduction.basis import Basis
from fracfem.solvers.reduction.projection import Projection
from fracfem.solvers.system import StageSystem

_ROUNDING = 1e-10  # of a row's sum, beside its diagonal entry
# Ratios of poles. Closer ones find no more, and what grows faster than the last would overflow.
_CLOSEST, _WIDEST = 1.6, 1e3
# A mode counts if it grows e-fold in a time between these shares of a step that is looked at.
_SHARES = (1 / 3, 1 / 100)


class GrowthSearch:
    """One such sequence, whose poles are the weights of ever shorter steps. Collective."""

    def __init__(self, system: StageSystem, basis: Basis, projection: Projection) -> None:
        self._system, self._basis, self._projection = system, basis, projection
        space, weak = system.space, system.weak
        self._latest = np.random.default_rng(space.comm.rank).uniform(-1, 1, space.owned)
        self._poles: list[float] = []
        self._brackets: list[list[Array]] = []
        self._diagonals = np.zeros((len(system.matrices), space.owned))
        for index, row in enumerate(self._diagonals):
            row[:] = system.matrices.diagonal(index)
        has_waves = any(operator.highest_order > 1 for operator in weak.operators)
        has_jumps = any(part.integral_type() == "interior_facet" for part in weak.form.integrals())
        is_scalar = space.V.value_size == 1
        self._may_grow = has_jumps or not is_scalar or (has_waves and bool(projection.unsymmetric))

    def extend(self, length: float, order: float, solve: Callable[[Array], Array]) -> None:
        """Include the next vector, if the step that was just solved or a longer one calls for it.

        The weights go like `length` to the power of minus `order`. `solve` takes the operand of
        each matrix.
        """
        system, known = self._system, len(self._basis)
        self._may_grow = self._may_grow or self._has_negative_row_sum()
        pole, poles = length**-order, self._poles
        if not self._may_grow or (poles and not _CLOSEST * poles[-1] < pole < _WIDEST * poles[0]):
            return
        poles.append(pole)
        operators = system.weak.operators
        slots = ([1.0, *(op.weight_over(share * length) for op in operators)] for share in _SHARES)
        self._brackets.append(bracket := list(map(system.weights_for, slots)))
        coordinates = self._basis.include(solve(np.outer(bracket[0] - bracket[1], self._latest)))
        coordinates[:known] = 0
        if coordinates.any():
            self._latest = self._basis.expand(coordinates / np.linalg.norm(coordinates))

    def has_found_growth(self) -> bool:
        """Whether the projected Jacobian is singular for a step between the two of a bracket."""
        self._projection.update()
        found = any(self._changes_sign(*bracket) for bracket in self._brackets)
        return bool(self._system.space.comm.allreduce(found))

    def _changes_sign(self, first: Array, second: Array) -> bool:
        longer, shorter = map(self._projection.jacobian, (first, second))
        scales = np.abs(shorter).max(axis=1, initial=0)[:, None]
        try:
            ratios = np.linalg.eigvals(np.linalg.solve(shorter / scales, longer / scales))
        except np.linalg.LinAlgError:
            return True
        return bool((ratios.real < 0).any())

    def _has_negative_row_sum(self) -> bool:
        """With none, the maximum principle rules out growth of a scalar within the step."""
        system, comm = self._system, self._system.space.comm
        system.apply(np.ones_like(self._latest), sums := np.empty_like(self._latest))
        diagonal = system.weights @ self._diagonals
        sign = np.sign(total(comm, diagonal.sum(keepdims=True)))
        return bool(comm.allreduce((sign * sums < -_ROUNDING * np.abs(diagonal)).sum()))
