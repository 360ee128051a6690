"""Preconditioners that PETSc builds from the assembled Jacobian, and that are kept."""

from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

import numpy as np

from fracfem.errors import StageError
from fracfem.parallel import Array
from fracfem.solvers.options import new_prefix, petsc_options
from fracfem.solvers.system import StageSystem
from fracfem.space import Space

FACTORS, MULTIGRID, BLOCKS, PIVOTED, CUSTOM = (
    "kept factors",
    "multigrid",
    "block triangular",
    "kept factors (MUMPS)",
    "petsc_options",
)
_LARGEST_DRIFT = 8.0
_LARGEST_REPEATED = 40_000


def factors_are_cheap(size: int, space: Space) -> bool:
    """Whether sparse factors beat multigrid."""
    dim = space.mesh.topology.dim
    return dim == 1 or size <= (
        20_000 if dim == 3 else 600_000 if space.comm.size == 1 else _LARGEST_REPEATED
    )


class Assembled:
    follows_weights = False

    def __init__(self, system: StageSystem, name: str, custom: Mapping[str, Any]) -> None:
        self._system, self._space, self.name, self._custom = system, system.space, name, custom
        self._matrix: PETSc.Mat | None = None
        self._pc: PETSc.PC | None = None
        self._prefix = new_prefix()
        self._options: dict[str, Any] = {}
        self.used_options: set[str] = set()
        size, dim = self._space.size, self._space.mesh.topology.dim
        # In iterations: a factorisation outgrows a solve by n^(1/2) in 2D, and n^(2/3) in 3D.
        factoring = 2 + (0, size**0.5 / 8, size ** (2 / 3) / 15)[dim - 1]
        self.renewal_cost = 25.0 if name == MULTIGRID else factoring

    @property
    def is_exact(self) -> bool:
        """Whether one application solves the present system."""
        direct = self.name in (FACTORS, PIVOTED) and not self._system.rests
        return direct and np.allclose(self._weights, self._system.weights, rtol=1e-13, atol=0)

    def follow(self) -> bool:
        """Whether it is still near enough to the Jacobian to measure errors by."""
        if self.renewal_cost < 3:
            return self.is_exact
        sizes = np.abs([self._weights, self._system.weights])
        return bool((sizes <= _LARGEST_DRIFT * sizes[::-1]).all())

    def renew(self) -> None:
        matrix = self._assemble()
        if not np.isfinite(matrix.norm()):
            raise StageError("the derivative of the equation is NaN or infinite")
        self._weights = self._system.weights
        options = self._choose(matrix)
        if self._pc is not None and options == self._options:
            self._pc.setUp()
            return
        if self._pc is not None:
            self._pc.destroy()
        self._pc, self._options = PETSc.PC().create(self._space.comm), options
        self._pc.setOptionsPrefix(self._prefix)
        self._pc.setOperators(matrix)
        with petsc_options(self._prefix, options) as self.used_options:
            self._pc.setFromOptions()
            if self._pc.getType() == "fieldsplit":
                self._split_fields(self._pc)
            self._pc.setUp()
            self.apply(np.zeros(self._space.owned), np.zeros(self._space.owned))  # inner set-up

    def apply(self, residual: Array, out: Array) -> None:
        assert self._pc is not None
        np.multiply(residual, self._scale, out=self._x.array)
        try:
            self._pc.apply(self._x, self._y)
        except PETSc.Error:
            if self.name == CUSTOM:
                raise
            self._y.set(np.nan)  # the factors are singular
        np.multiply(self._y.array_r, self._scale, out=out)
        out[self._system.boundary.dofs] = 0

    def _assemble(self) -> PETSc.Mat:
        """The Jacobian, each field scaled to a unit diagonal: PETSc's pivot test is absolute."""
        space, structure = self._space, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
        if self._matrix is None:
            sizes = space.owned, space.size
            self._matrix = PETSc.Mat().createAIJ((sizes, sizes), nnz=1, comm=space.comm)
            self._x, self._y = self._matrix.createVecs()
            self._matrix.setDiagonal(self._x)
            self._matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            self._patterns: set[int] = set()
        self._matrix.zeroEntries()
        for weight, term in self._system.jacobian_terms():
            if term.handle not in self._patterns:
                self._widen(term)
            self._matrix.axpy(weight, term, structure)
        self._matrix.getDiagonal(self._x)
        diagonal = np.sqrt(np.abs(self._x.array_r))
        size = space.sizes(diagonal)
        self._scale = (1 / np.where((size > 0) & np.isfinite(size), size, 1))[space.field_of]
        self._x.array[:] = self._scale
        self._matrix.diagonalScale(self._x, self._x)
        self._matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._matrix.zeroRowsColumns(self._global(self._system.boundary.dofs))
        return self._matrix

    def _widen(self, term: PETSc.Mat) -> None:
        """Add a term's nonzeros. The sum is copied, as LU crashes on its stale inode data."""
        assert self._matrix is not None
        self._patterns.add(term.handle)
        if self._pc is not None:
            self._pc.destroy()
        narrow, self._pc = self._matrix, None
        narrow.axpy(1.0, zeros := term.duplicate())
        self._matrix = PETSc.Mat().createAIJ(
            narrow.sizes, csr=narrow.getValuesCSR(), comm=narrow.comm
        )
        narrow.destroy()
        zeros.destroy()

    def _global(self, dofs: Any) -> Any:
        return (dofs + self._x.getOwnershipRange()[0]).astype(PETSc.IntType)

    def _choose(self, matrix: PETSc.Mat) -> dict[str, Any]:
        if self.name == CUSTOM:
            return dict(self._custom)
        if self.name == MULTIGRID:
            return _multigrid()
        if self.name == PIVOTED:
            return _mumps("lu")
        if self.name == FACTORS:
            return self._factors(self._is_symmetric(matrix), self._space.size)
        options: dict[str, Any] = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "multiplicative"}
        for field, count in enumerate(self._space.counts):
            lagrange = self._space.is_lagrange(field)
            block = _multigrid()
            if not lagrange or factors_are_cheap(int(count), self._space):
                block = self._factors(self._is_symmetric(matrix, field), count)
            options |= {f"fieldsplit_{field}_{key}": value for key, value in block.items()}
            options[f"fieldsplit_{field}_ksp_type"] = "preonly"
        return options

    def _factors(self, symmetric: bool, size: float) -> dict[str, Any]:
        """Small factors are repeated on each rank: MUMPS would spend its time on messages."""
        kind = "cholesky" if symmetric else "lu"
        own = {"pc_type": kind, "pc_factor_mat_ordering_type": "nd"}
        if self._space.comm.size == 1:
            return own
        if size > _LARGEST_REPEATED:
            return _mumps(kind)
        return {"pc_type": "redundant"} | {f"redundant_{key}": value for key, value in own.items()}

    def _split_fields(self, pc: PETSc.PC) -> None:
        """Fluxes come first: in h1-mixed only the reaction term ties them to u."""
        for field in sorted(range(len(self._space.names)), key=self._space.is_lagrange):
            rows = self._global(self._space.field_dofs[field])
            indices = PETSc.IS().createGeneral(rows, comm=self._space.comm)
            pc.setFieldSplitIS((str(field), indices))
            indices.destroy()

    def _is_symmetric(self, matrix: PETSc.Mat, field: int | None = None) -> bool:
        inside = 1 if field is None else self._space.field_of == field
        self._x.array[:] = np.sin(np.arange(self._space.owned) ** 2.0) * inside + 0.5 * inside
        matrix.mult(self._x, self._y)
        forward = self._y.array_r * inside
        matrix.multTranspose(self._x, self._y)
        skew, whole = self._space.norms([forward - self._y.array_r * inside, forward])
        return bool(skew <= 1e-13 * whole)

    def close(self) -> None:
        if self._pc is not None:
            self._pc.destroy()
        if self._matrix is not None:
            for petsc_object in (self._matrix, self._x, self._y):
                petsc_object.destroy()


def _mumps(kind: str) -> dict[str, Any]:
    return {"pc_type": kind, "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}


def _multigrid() -> dict[str, Any]:
    return {"pc_type": "gamg", "pc_gamg_reuse_interpolation": False, "mg_levels_ksp_max_it": 2}
