"""Which preconditioners suit a problem, from the fastest to the most robust."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from dolfinx.mesh import Mesh

from fracfem.model.spaces.rigid import vector_fields
from fracfem.solvers.preconditioners.assembled import (
    BLOCKS,
    FACTORS,
    MULTIGRID,
    PIVOTED,
    factors_are_cheap,
)
from fracfem.solvers.preconditioners.boxes.flux import find_flux
from fracfem.solvers.preconditioners.boxes.lattice import find_lattices
from fracfem.solvers.preconditioners.boxes.separable import Diagonalisation, Sweeps
from fracfem.solvers.preconditioners.boxes.tensor import MixedOnBox, OnBox
from fracfem.solvers.preconditioners.hierarchy import coarsest_size
from fracfem.solvers.preconditioners.multigrid import GEOMETRIC, LARGEST_COARSE
from fracfem.solvers.preconditioners.saddle import SADDLE
from fracfem.solvers.system import StageSystem

# Sizes in dofs, some by dimension, at which one preconditioner was measured to overtake another.
_SMALLEST_LATTICE = 200
_SMALLEST_FLUX = 5000
_SMALLEST_MULTIGRID = {1: math.inf, 2: 10_000, 3: 2500}
_SMALLEST_SADDLE = {1: math.inf, 2: 25_000, 3: 8000}
# In 2D, factors pay for themselves in this many steps: the fewer if one set is exact for all.
_STEPS_FOR_EXACT_FACTORS, _STEPS_FOR_FACTORS = 100, 2000
# Larger factors would not fit in the memory of a workstation.
_LARGEST_PIVOTED = {1: math.inf, 2: 3_000_000, 3: 200_000}


class ExpectedSolves(NamedTuple):
    """What is known of a run beforehand. `steps` is 0 if they are chosen as it goes.

    The solves that build a basis `start_cold`: with no guess, each takes several iterations.
    """

    coarser_meshes: Sequence[Mesh] = ()
    steps: int = 0
    has_equal_steps: bool = False
    start_cold: bool = False


def on_box(system: StageSystem) -> OnBox | None:
    """A matrix-free preconditioner for a uniform box, or None if none applies. Collective."""
    space, fixed = system.space, system.boundary.dofs
    splits = any(operator.is_increment for operator in system.weak.operators)
    others = [field for field in range(len(space.names)) if not space.is_lagrange(field)]
    if splits and space.box:  # on a periodic box, the sweeps are not banded
        lattices = [] if others else find_lattices(space, fixed)
        return OnBox(system, lattices, Sweeps) if lattices else None
    if space.size < (_SMALLEST_FLUX if others else _SMALLEST_LATTICE) or system.weak.multipliers:
        return None
    lattices = find_lattices(space, fixed)
    fluxes = [flux for field in others if lattices and (flux := find_flux(space, field, fixed))]
    can_transform = all(line.can_transform for lattice in lattices for line in lattice.lines)
    if lattices and can_transform and len(fluxes) == len(others):
        if fluxes:
            return MixedOnBox(system, lattices, fluxes)
        return OnBox(system, lattices, Diagonalisation)
    for lattice in lattices:
        lattice.close()
    for flux in fluxes:
        flux.close()
    return None


def assembled_kinds(system: StageSystem, expected: ExpectedSolves) -> list[str]:
    """The assembled preconditioners to try, by name, in the order of fallback. Collective."""
    space = system.space
    has_flux = not all(map(space.is_lagrange, range(len(space.names))))
    cheap, dim = factors_are_cheap(space.size, space), space.mesh.topology.dim
    fits = space.size <= _LARGEST_PIVOTED[dim]
    if multipliers := system.weak.multipliers:  # a zero diagonal needs pivoting, or blocks
        has_blocks = len(multipliers) == 1 and not has_flux and space.size >= _SMALLEST_SADDLE[dim]
        return [SADDLE] * has_blocks + [PIVOTED] * (fits or not has_blocks)
    if space.is_mixed and cheap and vector_fields(space) and not has_flux:
        return [PIVOTED]  # a short step makes a porous solid incompressible
    if space.is_mixed and (has_flux or not cheap):
        first = BLOCKS
    else:
        first = FACTORS if cheap or has_flux else MULTIGRID
    return [GEOMETRIC] * _suits_multigrid(system, expected, cheap) + [first] + [PIVOTED] * fits


def _suits_multigrid(
    system: StageSystem, expected: ExpectedSolves, has_cheap_factors: bool
) -> bool:
    space, dim = system.space, system.space.mesh.topology.dim
    stays_exact = system.is_linear and expected.has_equal_steps
    is_long = expected.steps >= (_STEPS_FOR_EXACT_FACTORS if stays_exact else _STEPS_FOR_FACTORS)
    favours_factors = dim == 2 and (is_long or space.degree > 2)
    if space.size < _SMALLEST_MULTIGRID[dim] or (has_cheap_factors and favours_factors):
        return False
    coarsest = coarsest_size(space, expected.coarser_meshes)
    # Below the hierarchy, algebraic multigrid would know nothing of rigid-body modes.
    must_factorise = has_cheap_factors or vector_fields(space)
    return coarsest <= LARGEST_COARSE[dim] if must_factorise else coarsest < math.inf
