"""Geometric multigrid: PETSc's V-cycle, with Gauss-Seidel and Galerkin coarse matrices."""

from collections.abc import Sequence
from functools import cached_property
from itertools import zip_longest

from petsc4py import PETSc

import numpy as np
from dolfinx.mesh import Mesh

from fracfem.assembly.arrays import irregular_vector
from fracfem.base.parallel import Array
from fracfem.solvers.drift import drift
from fracfem.solvers.options import OptionValue, PetscOptions
from fracfem.solvers.preconditioners.assembled import Assembled, algebraic_multigrid
from fracfem.solvers.preconditioners.hierarchy import interpolations
from fracfem.solvers.system import StageSystem

GEOMETRIC = "geometric multigrid"
LARGEST_COARSE = {2: 8000, 3: 2500}  # dofs, to be factorised at each change of the weights
_SETUP = 15.0  # in iterations
_DRIFT = 1.2  # of a weight, from which updating costs less than the extra iterations
_TESTED_DRIFT = 8.0  # a cycle changes little within this
_GONE = 0.03  # the norm below which no mode of the trial error can have survived
_MOST_SURVIVAL = 0.8  # the share of an error that a useful cycle may leave


def v_cycle(coarse: PetscOptions) -> dict[str, OptionValue]:
    """PETSc's options for a cycle, from those of its coarsest solver."""
    return {
        "pc_type": "mg",
        "pc_mg_galerkin": "both",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_pc_type": "sor",
        "mg_levels_ksp_max_it": 1,
        "mg_coarse_ksp_type": "preonly",
        **{f"mg_coarse_{key}": value for key, value in coarse.items()},
    }


def set_levels(pc: PETSc.PC, interpolations: Sequence[PETSc.Mat]) -> None:
    """Make `pc` a multigrid with these interpolations, the finest first."""
    pc.setType("mg")
    pc.setMGLevels(len(interpolations) + 1)
    for level, matrix in enumerate(reversed(interpolations), start=1):
        pc.setMGInterpolation(level, matrix)


class Multigrid(Assembled):
    """A V-cycle that is tested on a trial error whenever it is built.

    It is unreliable if a cycle leaves most of that error, or makes it larger. Strong convection,
    anisotropy or coupling between fields can do that. A shorter step cannot, and neither can a
    small change of the weights: then each level only gains a multiple of the constant matrices.

    A cycle that `is_light` smooths only on the way up. That gains more digits for its work, but too
    few for one cycle to finish a solve from a good guess.
    """

    def __init__(self, system: StageSystem, meshes: Sequence[Mesh], is_light: bool) -> None:
        super().__init__(system, GEOMETRIC, {})
        self._interpolations = interpolations(system.space, system.boundary.dofs, meshes)
        self.renewal_cost, self.is_unreliable = _SETUP, not self._interpolations
        self._tested = np.zeros(0)  # the weights of the last trial, or of a shorter step since
        self._type = "kaskade" if is_light else "multiplicative"
        self._coarse: list[PETSc.Mat] = []
        self._terms: dict[int, list[PETSc.Mat]] = {}  # a constant matrix on each level

    def follow(self) -> bool:
        weights, tested = self._system.weights, self._tested
        is_shorter = (self._system.time_weights != 0) & (np.abs(weights) > np.abs(tested))
        self._tested = np.where(is_shorter, weights, tested)
        if drift(self._tested, weights) > _TESTED_DRIFT:
            self._build(with_remainder=False)
        elif self._drifted(_DRIFT):
            for index in np.flatnonzero(weights != self._weights).tolist():
                self._add_to_levels(weights[index] - self._weights[index], index)
            self._weights = weights
        return True

    def _add_to_levels(self, weight: float, index: int) -> None:
        if index not in self._terms:
            term = self._jacobian.term(self._system.matrices[index])
            self._terms[index] = [term, *self._restricted(term)]
        levels = self._jacobian.matrix, *self._coarse
        for level, term in zip(levels, self._terms[index], strict=True):
            level.axpy(weight, term, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)

    def _restricted(self, matrix: PETSc.Mat, into: Sequence[PETSc.Mat] = ()) -> list[PETSc.Mat]:
        """Its Galerkin matrix on each coarser level."""
        pairs = zip_longest(self._interpolations, into)
        return [matrix := matrix.PtAP(interpolation, old) for interpolation, old in pairs]

    def _build(self, with_remainder: bool) -> None:
        if self._interpolations:
            super()._build(with_remainder)
            self._tested, self.is_unreliable = self._weights, not self._removes_every_error()

    def _assemble(self, with_remainder: bool) -> None:
        super()._assemble(with_remainder)
        self._drop_terms()
        while self._coarse and self._jacobian.matrix is not self._operator:
            self._coarse.pop().destroy()
        self._coarse = self._restricted(self._jacobian.matrix, self._coarse)

    def _removes_every_error(self) -> bool:
        """A slow mode shows only once the others have died, so go on until none can be left.

        Each mode has a share of about 1 in the first error, whose entries are of that size.
        """
        error = self._x.duplicate()
        error.array[:] = self._trial_error
        before, size = np.inf, error.norm()
        while _GONE < size < _MOST_SURVIVAL * before:
            self._jacobian.matrix.mult(error, self._x)
            self._apply_scaled()
            error.axpy(-1, self._y)
            before, size = size, error.norm()
        error.destroy()
        return bool(size <= _GONE)

    @cached_property
    def _trial_error(self) -> Array:
        return irregular_vector(self._space.owned)

    def _choose(self) -> dict[str, OptionValue]:
        size, dim = self._interpolations[-1].size[1], self._space.mesh.topology.dim
        if size <= LARGEST_COARSE[dim]:
            coarse = self._factors(False, size)
        else:
            coarse = algebraic_multigrid(dim) | {"pc_gamg_reuse_interpolation": True}
        return v_cycle(coarse) | {"pc_mg_galerkin": "none", "pc_mg_type": self._type}

    def _describe(self, pc: PETSc.PC) -> None:
        set_levels(pc, self._interpolations)
        pc.setFromOptions()
        for level, matrix in enumerate(reversed(self._coarse)):
            pc.getMGSmoother(level).setOperators(matrix)

    def _drop_terms(self) -> None:
        while self._terms:
            for matrix in self._terms.popitem()[1]:
                matrix.destroy()

    def close(self) -> None:
        super().close()
        self._drop_terms()
        for matrices in self._coarse, self._interpolations:
            while matrices:
                matrices.pop().destroy()
