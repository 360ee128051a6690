"""Multiplies by a constant matrix without reading it, where most of its rows are alike.

On a uniform mesh numbered line by line, the inner rows are one stencil, shifted. A sparse product
would spend its time fetching those same numbers from memory.
"""

import ctypes

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from fracfem.assembly.arrays import Indices, Mask, irregular_vector
from fracfem.assembly.kernels.library import load_kernel
from fracfem.assembly.kernels.pointwise import UnsupportedError
from fracfem.base.parallel import Array
from fracfem.model.spaces.space import Space

_FEWEST_ROWS = 10_000  # a smaller matrix stays in the processor's cache
_LEAST_SHARE = 0.7  # of rows that equal the stencil; with fewer, copying the others does not pay
_ROUNDING = 1e-12  # assembly leaves equal rows this far apart
_WIDEST = 27  # degree 1 on hexahedra; higher degrees have several kinds of row
_CHUNK = 20_000  # rows compared at once, to bound the temporary arrays

_SOURCE = """
#include <stdint.h>
void kernel(int64_t count, const int64_t *runs, void **data) {
  const int64_t *offsets = data[0];
  const double *values = data[1], *x = data[2];
  double *restrict y = data[3];
  for (int64_t run = 0; run < count; ++run) {
    _Pragma("omp simd") for (int64_t i = runs[2 * run]; i < runs[2 * run + 1]; ++i) {
      double sum = 0;
      _Pragma("GCC unroll 27") for (int k = 0; k < WIDTH; ++k) sum += values[k] * x[i + offsets[k]];
      y[i] += sum;
    }
  }
}
"""


class Product:
    """Products with one matrix. PETSc multiplies by the rows that are no stencil. Collective."""

    def __init__(self, matrix: PETSc.Mat, space: Space) -> None:
        self._matrix, self.has_stencil = matrix, False
        self._rows: slice | Indices = slice(None)
        self._is_copy = False
        if space.size >= _FEWEST_ROWS and (space.is_mixed or len(space.components) > 1):
            self._drop_zeros()
        elif space.size >= _FEWEST_ROWS and space.uniform_grid:
            self._take_out_stencil(*_find_stencil(*matrix.getDiagonalBlock().getValuesCSR()))
        self._x, self._y = self._matrix.createVecs()
        self._result = self._y.array

    def _drop_zeros(self) -> None:
        """On a mixed space DOLFINx stores every block, though a term fills only one."""
        starts, columns, values = self._matrix.getValuesCSR()
        kept = np.flatnonzero(values)
        if self._matrix.comm.tompi4py().allreduce(2 * len(kept) - len(values)) >= 0:
            return
        csr = np.searchsorted(kept, starts).astype(PETSc.IntType), columns[kept], values[kept]
        self._matrix = PETSc.Mat().createAIJ(self._matrix.sizes, csr=csr, comm=self._matrix.comm)
        self._is_copy = True

    def _take_out_stencil(self, alike: Mask, offsets: Indices, stencil: Array) -> None:
        matrix, comm = self._matrix, self._matrix.comm.tompi4py()
        self._offsets, self._stencil = offsets, stencil
        if comm.size > 1:
            alike &= _stays_on_rank(matrix)
        if not comm.allreduce(bool(alike.sum() >= _LEAST_SHARE * len(alike)), op=MPI.LAND):
            return
        source = f"#define WIDTH {len(self._offsets)}\n{_SOURCE}"
        try:
            self._kernel = load_kernel(source, lambda: (source, 0), comm)[0]
        except UnsupportedError:
            return
        self._rows = np.flatnonzero(~alike)
        self._runs = np.flatnonzero(np.diff(alike, prepend=False, append=False))
        first, stop = matrix.getOwnershipRange()
        rows = PETSc.IS().createGeneral((first + self._rows).astype(PETSc.IntType), comm=comm)
        every = PETSc.IS().createStride(stop - first, first, 1, comm=comm)
        self._matrix = matrix.createSubMatrix(rows, every)
        self.has_stencil = self._is_copy = True
        rows.destroy()
        every.destroy()

    def add(self, weight: float, x: Array, out: Array) -> None:
        """out += weight·A·x, for arrays of owned dofs. `out` must be contiguous."""
        x = np.ascontiguousarray(x, float)
        self._x.placeArray(x)
        self._matrix.mult(self._x, self._y)
        self._x.resetArray()
        self._result *= weight
        out[self._rows] += self._result
        if self.has_stencil:
            arrays = self._offsets, weight * self._stencil, x, out
            pointers = (ctypes.c_void_p * 4)(*(array.ctypes.data for array in arrays))
            self._kernel(len(self._runs) // 2, self._runs.ctypes.data, pointers)

    def close(self) -> None:
        self._x.destroy()
        self._y.destroy()
        if self._is_copy:
            self._matrix.destroy()


def _stays_on_rank(matrix: PETSc.Mat) -> Mask:
    """Whether each row has no entry in another rank's columns, tried on an irregular vector."""
    products = []
    for part in matrix, matrix.getDiagonalBlock():
        x, y = part.createVecs()
        x.array[:] = 1 + irregular_vector(x.local_size)  # positive
        part.mult(x, y)
        products.append(y.array.copy())
        x.destroy()
        y.destroy()
    return products[0] == products[1]


def _find_stencil(starts: Indices, columns: Indices, values: Array) -> tuple[Mask, Indices, Array]:
    """The rows that equal a typical one and reach only owned dofs; its offsets; its values."""
    lengths = np.diff(starts)
    alike = np.zeros(len(lengths), bool)
    width = int(np.bincount(lengths).argmax()) if len(lengths) else 0
    rows = np.flatnonzero(lengths == width)
    if not 0 < width <= _WIDEST:
        return alike, np.zeros(1, np.int64), np.zeros(1)
    typical = rows[len(rows) * 37 // 71]  # off the middle, where a mesh may have a seam
    entries = slice(starts[typical], starts[typical + 1])
    offsets, stencil = (columns[entries] - typical).astype(np.int64), values[entries].copy()
    rows = rows[(rows + offsets[0] >= 0) & (rows + offsets[-1] < len(lengths))]
    for first in range(0, len(rows), _CHUNK):
        some = rows[first : first + _CHUNK]
        places = starts[some, None] + np.arange(width)
        same = np.abs(values[places] - stencil) <= _ROUNDING * np.abs(stencil).max()
        alike[some] = (same & (columns[places] == some[:, None] + offsets)).all(axis=1)
    return alike, offsets, stencil
