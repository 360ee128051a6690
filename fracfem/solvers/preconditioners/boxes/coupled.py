"""The inverse of a constant-coefficient operator that couples several fields on a box.

Fields with the same degree and the same fixed faces share their eigenvectors. In that basis the
operator is one small matrix for each mode, with a row and a column for each field.
"""

import numpy as np

from fracfem.base.parallel import Array
from fracfem.solvers.preconditioners.boxes.lattice import Lattice
from fracfem.solvers.preconditioners.boxes.separable import at_modes


class CoupledDiagonalisation:
    """Transforms each field along every axis, and solves for all fields mode by mode."""

    def __init__(self, lattices: list[Lattice]) -> None:
        self._lattices = lattices

    def fit(self, corners: Array) -> bool:
        """Take the matrices at the corners, on the last two axes. Say whether all modes are
        regular. Collective."""
        lattice = self._lattices[0]
        corners = np.moveaxis(corners, (-2, -1), (0, 1))
        for axis, line in enumerate(lattice.lines):
            corners = at_modes(corners, 2, line, lattice.columns if axis == 1 else slice(None))
        with np.errstate(all="ignore"):
            self._inverse = _inverted(np.ascontiguousarray(corners))
        return not lattice.comm.allreduce(not np.isfinite(self._inverse).all())

    def apply(self, residual: Array, out: Array) -> None:
        """Set these fields' dofs in `out`."""
        lattice, lines = self._lattices[0], list(enumerate(self._lattices[0].lines, start=1))
        slabs = np.array([own.to_slab(residual) for own in self._lattices])
        for axis, line in lines[1:]:
            slabs = line.transform(slabs, axis, back=False)
        modes = lines[0][1].transform(lattice.to_columns(slabs), 1, back=False)
        modes = np.einsum("ij...,j...->i...", self._inverse, modes)
        slabs = lattice.to_rows(lines[0][1].transform(modes, 1, back=True), slabs)
        for axis, line in lines[1:]:
            slabs = line.transform(slabs, axis, back=True)
        for own, slab in zip(self._lattices, slabs, strict=True):
            own.from_slab(slab, out)


def _inverted(blocks: Array) -> Array:
    """Gauss-Jordan elimination in place, over the first two axes, for all modes at once."""
    for k, row in enumerate(blocks):
        pivot, row[k] = row[k].copy(), 1
        row /= pivot
        for other in (*blocks[:k], *blocks[k + 1 :]):
            factor, other[k] = other[k].copy(), 0
            other -= factor * row
    return blocks
