"""Chooses a preconditioner, and decides when to renew or replace it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from dolfinx.mesh import Mesh

from fracfem.parallel import Array
from fracfem.solvers import assembled
from fracfem.solvers.assembled import Assembled, factors_are_cheap
from fracfem.solvers.hierarchy import coarsest_size
from fracfem.solvers.lattice import find_lattices
from fracfem.solvers.multigrid import GEOMETRIC, LARGEST_COARSE, Multigrid
from fracfem.solvers.separable import Diagonalisation, Sweeps
from fracfem.solvers.system import StageSystem
from fracfem.solvers.tensor import OnBox

_SMALLEST_LATTICE = 200
_LARGEST_PIVOTED = {1: math.inf, 2: 3_000_000, 3: 200_000}
_TRIAL_ITERATIONS = 40
# Above these, an error would hide from the preconditioned residual, by which solves are stopped.
_MOST_SURVIVAL = {Diagonalisation.name: 0.4, Sweeps.name: 0.4, GEOMETRIC: 0.8}
_SMALLEST_MULTIGRID = {1: math.inf, 2: 15_000, 3: 4000}
_LEAST_DIGITS = {Diagonalisation.name: (0.8, 0.2), GEOMETRIC: (0.5, 0.15)}


class Outlook(NamedTuple):
    """What is known of a run beforehand. It `settles` if most steps are like the one before."""

    coarser_meshes: Sequence[Mesh] = ()
    settles: bool = False


class Preconditioner(Protocol):
    name: str
    follows_weights: bool
    renewal_cost: float  # in iterations
    survival: float  # the share of an error that it is known to leave

    @property
    def is_exact(self) -> bool: ...

    def renew(self) -> None:
        """Build it for the present Jacobian."""

    def follow(self) -> bool:
        """Adapt to new weights if that is cheap, and say whether it is still of use."""

    def apply(self, residual: Array, out: Array) -> None: ...

    def close(self) -> None: ...


class Preconditioning:
    """Renews once the iterations lost to a stale preconditioner have cost as much as a new one.

    Only counts decide, never the clock, so every rank and every run decides alike.
    """

    def __init__(self, system: StageSystem, custom: Mapping[str, Any], outlook: Outlook) -> None:
        self._system, self._custom, self._outlook = system, custom, outlook
        self._stronger = self._assembled_choices()
        self.current = self._on_box() or self._next()
        self.renewals = self._iterations = 0
        self._digits = self._lost = 0.0
        self._fresh_rate: float | None = None
        self._revision = -1

    def update(self, renew: bool = False) -> None:
        """Call when the Jacobian has changed."""
        if self._stronger and self._is_slow():
            self.strengthen()
        due = renew or self._lost > self.current.renewal_cost
        if due or self._revision != self._system.revision or not self.current.follow():
            self._revision = -1
            self.current.renew()
            self._revision, self._lost, self._fresh_rate = self._system.revision, 0.0, None
            self.renewals += 1
        is_blind = not self.current.survival <= _MOST_SURVIVAL.get(self.current.name, 0)
        if is_blind and self.strengthen():
            self.update()

    def observe(self, iterations: int, digits: float) -> None:
        """Note that a solve gained so many digits."""
        if not iterations or not digits > 0:
            return
        self._iterations += iterations
        self._digits += digits
        if self._fresh_rate is None:
            self._fresh_rate = digits / iterations
        self._lost += max(0, iterations - math.ceil(digits / self._fresh_rate - 1e-9))

    def strengthen(self) -> bool:
        """Move on to a sturdier kind, if there is one."""
        if not self._stronger:
            return False
        self.current.close()
        self.current = self._next()
        self._revision, self._iterations, self._digits = -1, 0, 0.0
        return True

    def _is_slow(self) -> bool:
        """Whether it gains too few digits an iteration, for what the next kind would cost."""
        if self.current.name not in _LEAST_DIGITS or self._iterations < _TRIAL_ITERATIONS:
            return False
        is_costly = self._stronger[0] not in (GEOMETRIC, assembled.FACTORS)
        rate, self._iterations, self._digits = self._digits / self._iterations, 0, 0.0
        return rate < _LEAST_DIGITS[self.current.name][is_costly]

    def _on_box(self) -> Preconditioner | None:
        system = self._system
        splits = any(operator.is_increment for operator in system.weak.operators)
        if self._custom or (system.space.size < _SMALLEST_LATTICE and not splits):
            return None
        lattices = find_lattices(system.space, system.boundary.dofs)
        if lattices and splits:
            return OnBox(system, lattices, Sweeps)
        if lattices and all(line.can_transform for own in lattices for line in own.lines):
            return OnBox(system, lattices, Diagonalisation)
        for lattice in lattices:
            lattice.close()
        return None

    def _assembled_choices(self) -> list[str]:
        space = self._system.space
        if self._custom:
            return [assembled.CUSTOM]
        has_flux = not all(map(space.is_lagrange, range(len(space.names))))
        cheap = factors_are_cheap(space.size, space)
        if space.is_mixed and (has_flux or not cheap):
            first = assembled.BLOCKS
        else:
            first = assembled.FACTORS if cheap or has_flux else assembled.MULTIGRID
        fits = space.size <= _LARGEST_PIVOTED[space.mesh.topology.dim]
        return [GEOMETRIC] * self._suits_multigrid(cheap) + [first] + [assembled.PIVOTED] * fits

    def _suits_multigrid(self, has_cheap_factors: bool) -> bool:
        space, dim = self._system.space, self._system.space.mesh.topology.dim
        if space.size < _SMALLEST_MULTIGRID[dim] or (has_cheap_factors and self._outlook.settles):
            return False
        coarsest = coarsest_size(space, self._outlook.coarser_meshes)
        return coarsest <= LARGEST_COARSE[dim] if has_cheap_factors else coarsest < math.inf

    def _next(self) -> Preconditioner:
        if (name := self._stronger.pop(0)) == GEOMETRIC:
            return Multigrid(self._system, self._outlook.coarser_meshes)
        return Assembled(self._system, name, self._custom)
