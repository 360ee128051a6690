"""The inverse of a constant-coefficient operator that couples several fields on a box.

Fields with the same degree and the same fixed faces share their eigenvectors. In that basis the
operator is one small matrix for each mode, with a row and a column for each field.
"""

import numpy as np

from fracfem.base.blocks import invert_blocks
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
            self._inverse = invert_blocks(np.ascontiguousarray(corners))
        return not lattice.comm.allreduce(not np.isfinite(self._inverse).all())

    def apply(self, residual: Array, out: Array) -> None:
        """Set these fields' dofs in `out`."""
        lattice, (first, *others) = self._lattices[0], self._lattices[0].lines
        slabs = np.array([own.to_slab(residual) for own in self._lattices])  # axis 0: the field
        for axis, line in enumerate(others, start=2):
            slabs = line.transform(slabs, axis, back=False)
        modes = first.transform(lattice.to_columns(slabs), 1, back=False)
        modes = np.einsum("ij...,j...->i...", self._inverse, modes)
        slabs = lattice.to_rows(first.transform(modes, 1, back=True), slabs)
        for axis, line in enumerate(others, start=2):
            slabs = line.transform(slabs, axis, back=True)
        for own, slab in zip(self._lattices, slabs, strict=True):
            own.from_slab(slab, out)
