"""The assembled Jacobian, from which preconditioners are built."""

from petsc4py import PETSc

import numpy as np

from fracfem.assembly.arrays import Indices, irregular_vector
from fracfem.base.errors import StageError
from fracfem.solvers.system import StageSystem

_ROUNDING = 1e-13  # assembly leaves a symmetric matrix this far from its transpose


class Jacobian:
    """`matrix` is the Jacobian between two `scale`s, which give each field a unit diagonal:
    PETSc's pivot test is absolute. It is a new object whenever its pattern has grown."""

    def __init__(self, system: StageSystem) -> None:
        self._system, self._space = system, system.space
        sizes = self._space.owned, self._space.size
        self.matrix = PETSc.Mat().createAIJ((sizes, sizes), nnz=1, comm=self._space.comm)
        self._x, self._y = self.matrix.createVecs()
        self.matrix.setDiagonal(self._x)
        self._patterns: set[int] = set()
        self._remainders: list[tuple[float, PETSc.Mat]] = []

    def assemble(self, with_remainder: bool = True) -> None:
        """Without `with_remainder`, only the constant matrices are weighted anew."""
        system, space = self._system, self._space
        if with_remainder:
            self._remainders = system.remainder_matrices()
        terms = [*zip(system.weights, system.matrices, strict=True), *self._remainders]
        if new := [term for _, term in terms if term.handle not in self._patterns]:
            self._widen(new)
        self.matrix.zeroEntries()
        for weight, term in terms:
            _add(self.matrix, weight, term)
        self.matrix.getDiagonal(self._x)
        size = space.sizes(np.sqrt(np.abs(self._x.array_r)))
        self.scale = (1 / np.where((size > 0) & np.isfinite(size), size, 1))[space.field_of]
        self._x.array[:] = self.scale
        self.matrix.diagonalScale(self._x, self._x)
        if system.weak.multipliers:
            self._scale_multipliers()
        if system.gauge.fields:
            self._x.array[:] = system.gauge.pins()
            self.matrix.setDiagonal(self._x, PETSc.InsertMode.ADD_VALUES)
        self.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self.matrix.zeroRowsColumns(self.rows_of(system.boundary.dofs))
        if not np.isfinite(self.matrix.norm()):
            raise StageError("the derivative of the equation is NaN or infinite")

    def term(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """What one of the system's matrices adds at a weight of 1, in the same pattern."""
        term = self.matrix.duplicate()
        _add(term, 1.0, matrix)
        self._x.array[:] = self.scale
        term.diagonalScale(self._x, self._x)
        term.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        term.zeroRowsColumns(self.rows_of(self._system.boundary.dofs), 0.0)
        return term

    def _scale_multipliers(self) -> None:
        """They have no diagonal, so their rows get entries of about 1."""
        space, multipliers = self._space, self._system.weak.multipliers
        self._x.array[:] = irregular_vector(space.owned)
        self.matrix.mult(self._x, self._y)
        size, factors = space.sizes(self._y.array_r), np.ones(len(space.names))
        factors[multipliers] = 1 / np.where(size > 0, size, 1)[multipliers]
        self._x.array[:] = factors[space.field_of]
        self.matrix.diagonalScale(self._x, self._x)
        self.scale *= self._x.array_r

    def _widen(self, terms: list[PETSc.Mat]) -> None:
        """Add their nonzeros. The sum is copied, as LU crashes on its stale inode data."""
        narrow = self.matrix.duplicate()
        for term in terms:
            self._patterns.add(term.handle)
            narrow.axpy(1.0, term, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        self.matrix.destroy()
        self.matrix = PETSc.Mat().createAIJ(
            narrow.sizes, csr=narrow.getValuesCSR(), comm=narrow.comm
        )
        self.matrix.setBlockSize(self._space.V.dofmap.index_map_bs)
        narrow.destroy()

    def rows_of(self, dofs: Indices) -> Indices:
        return (dofs + self._x.getOwnershipRange()[0]).astype(PETSc.IntType)

    def is_symmetric(self, field: int | None = None) -> bool:
        """Of one field's block, or of all. Each block is judged by itself: a tiny entry matters
        if it multiplies a large field."""
        space = self._space
        fields = list(range(len(space.names))) if field is None else [field]
        for column in fields:
            self._x.array[:] = irregular_vector(space.owned) * (space.field_of == column)
            self.matrix.mult(self._x, self._y)
            forward = self._y.array_r.copy()
            self.matrix.multTranspose(self._x, self._y)
            skew = space.sizes(forward - self._y.array_r)
            if (skew > _ROUNDING * space.sizes(forward))[fields].any():
                return False
        return True

    def close(self) -> None:
        for petsc_object in (self.matrix, self._x, self._y):
            petsc_object.destroy()


def _add(matrix: PETSc.Mat, weight: float, term: PETSc.Mat) -> None:
    """The term's pattern must lie within the matrix's."""
    entries = {m.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] for m in (matrix, term)}
    kinds = PETSc.Mat.Structure
    kind = kinds.SAME_NONZERO_PATTERN if len(entries) == 1 else kinds.SUBSET_NONZERO_PATTERN
    matrix.axpy(weight, term, kind)
