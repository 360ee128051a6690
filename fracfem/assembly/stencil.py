"""Multiplies by a constant matrix without reading it, where most of its rows are alike.

On a uniform mesh numbered line by line, the inner rows are one stencil, shifted. A sparse product
would spend its time fetching those same numbers from memory.
"""

import ctypes
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from fracfem.assembly.library import load_kernel
from fracfem.assembly.pointwise import UnsupportedError
from fracfem.parallel import Array

_FEWEST_ROWS = 10_000
_LEAST_SHARE = 0.7
_ROUNDING = 1e-12
_CHUNK = 20_000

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
      y[i] = sum;
    }
  }
}
"""


class Product:
    """Call it to set y = A·x, for the vectors given here. Collective."""

    def __init__(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._matrix, self._x, self._y = matrix, x, y
        self.has_stencil = False
        comm = matrix.comm.tompi4py()
        if matrix.size[0] < _FEWEST_ROWS:
            return
        starts, columns, values = matrix.getValuesCSR()
        alike, offsets, stencil = _find_stencil(starts, columns - x.owner_range[0], values)
        source = f"#define WIDTH {len(offsets)}\n{_SOURCE}"
        try:
            self._kernel = load_kernel(source, lambda: (source, []))[0]
            pays = alike.sum() >= _LEAST_SHARE * len(alike)
        except UnsupportedError:
            pays = False
        if not comm.allreduce(bool(pays), op=MPI.LAND):
            return
        lengths = np.diff(starts)
        kept = np.repeat(~alike, lengths)
        starts = np.append(0, np.cumsum(lengths * ~alike)).astype(PETSc.IntType)
        self._matrix = PETSc.Mat().createAIJ(
            matrix.sizes, csr=(starts, columns[kept], values[kept]), comm=comm
        )
        runs = np.flatnonzero(np.diff(alike, prepend=False, append=False))
        self._arrays: tuple[Any, ...] = runs, offsets, stencil, x.array, y.array
        pointers = (ctypes.c_void_p * 4)(*(array.ctypes.data for array in self._arrays[1:]))
        self._arguments = len(runs) // 2, runs.ctypes.data, pointers
        self.has_stencil = True

    def __call__(self) -> None:
        self._matrix.mult(self._x, self._y)
        if self.has_stencil:
            self._kernel(*self._arguments)

    def close(self) -> None:
        if self.has_stencil:
            self._matrix.destroy()
            self._arrays = ()


def _find_stencil(starts: Any, columns: Any, values: Array) -> tuple[Any, Any, Array]:
    """The rows that equal a typical one and reach only owned dofs; its offsets; its values."""
    lengths = np.diff(starts)
    alike = np.zeros(len(lengths), bool)
    width = int(np.bincount(lengths).argmax()) if len(lengths) else 0
    rows = np.flatnonzero(lengths == width)
    if not 0 < width <= 27:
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
