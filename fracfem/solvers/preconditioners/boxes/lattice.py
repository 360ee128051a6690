"""The free dofs of a box as a tensor, in slabs, so that each axis in turn is whole on a rank."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from fracfem.assembly.arrays import Indices, Mask
from fracfem.assembly.kernels.tables import line_element
from fracfem.base.parallel import Array
from fracfem.model.spaces.geometry import Box, is_simplex
from fracfem.model.spaces.space import Component, Space
from fracfem.solvers.preconditioners.boxes.lines import Line, PeriodicLine, fixed_faces
from fracfem.solvers.preconditioners.boxes.slabs import Slabs


class Lattice(Slabs):
    """Tensor axis 0 is the last coordinate. A rank holds some of axis 0, or across, of axis 1."""

    def __init__(
        self, space: Space, field: int, lines: list[Line], dofs: Indices, places: Indices
    ) -> None:
        shape = tuple(line.size for line in lines)
        cuts = [np.linspace(0, n, space.comm.size + 1).astype(int) for n in shape[:2]]
        super().__init__(space, shape, cuts[0], dofs, places)
        self.field, self.lines = field, lines
        self._rows, self._columns = (list(map(slice, c[:-1], c[1:])) for c in cuts)
        self.columns = self._columns[space.comm.rank]
        self._types: list[MPI.Datatype] = []

    def along_first_axis(self, slab: Array, operation: Callable[[Array], Array]) -> Array:
        """Apply an operation that needs whole lines of axis 0, between two transpositions."""
        slabs = slab[None]
        return self.to_rows(operation(self.to_columns(slabs)[0])[None], slabs)[0]

    def to_columns(self, slabs: Array) -> Array:
        """This rank's `columns` of each of some tensors."""
        if self.comm.size == 1:
            return slabs
        if not self._types:
            self._plan_transposition()
        columns = np.empty((len(slabs), *self._across_shape))
        for slab, across in zip(np.ascontiguousarray(slabs), columns, strict=True):
            self.comm.Alltoallw([slab, *self._blocks], [across, *self._bands])
        return columns

    def to_rows(self, columns: Array, slabs: Array) -> Array:
        """The inverse of `to_columns`. It may overwrite the slabs that were given there."""
        if self.comm.size == 1:
            return columns
        columns, slabs = np.ascontiguousarray(columns), np.ascontiguousarray(slabs)
        for slab, across in zip(slabs, columns, strict=True):
            self.comm.Alltoallw([across, *self._bands], [slab, *self._blocks])
        return slabs

    def _plan_transposition(self) -> None:
        """Counts, byte offsets and types of what each rank gets of a slab, and sends across."""
        depth, width = int(np.prod(self.shape[2:])), self.columns.stop - self.columns.start
        self._across_shape = (self.shape[0], width, *self.shape[2:])
        stride = self.shape[1] * depth
        self._types = [
            MPI.DOUBLE.Create_vector(
                self._slab_shape[0], (c.stop - c.start) * depth, stride
            ).Commit()
            for c in self._columns
        ]
        offsets = [8 * c.start * depth for c in self._columns]
        self._blocks = ([1] * len(offsets), offsets), self._types
        counts = [(r.stop - r.start) * width * depth for r in self._rows]
        offsets = [8 * r.start * width * depth for r in self._rows]
        self._bands = (counts, offsets), [MPI.DOUBLE] * len(counts)

    def close(self) -> None:
        super().close()
        while self._types:
            self._types.pop().Free()


def find_lattices(space: Space, fixed_dofs: Indices) -> list[Lattice]:
    """One for each Lagrange field, if all are scalar and each face of a box is free or fixed."""
    box, lattices = space.uniform_grid, list[Lattice]()
    fields = [component.field for component in space.components]
    if box is None or len(box.cells) == 1 or len(set(fields)) < len(fields):
        return []
    is_fixed = np.zeros(space.owned, bool)
    is_fixed[fixed_dofs] = True
    for component in space.components:
        if (lattice := _lattice(space, box, component, is_fixed)) is None:
            for found in lattices:
                found.close()
            return []
        lattices.append(lattice)
    return lattices


def _lattice(space: Space, box: Box, component: Component, is_fixed: Mask) -> Lattice | None:
    degree = component.element.degree
    if component.element.discontinuous or (is_simplex(space.mesh) and degree > 1):
        return None
    element = line_element(component.element)
    between = np.sort(element.points[:, 0])
    dofs, x = space.nodes(component)
    fixed = is_fixed[dofs]
    indices, faces = [], []
    for axis in reversed(range(len(box.cells))):
        position = (x[:, axis] - box.low[axis]) / box.spacing[axis]
        cell = np.floor(position)
        index = cell.astype(np.int64) * degree
        index += np.searchsorted((between[1:] + between[:-1]) / 2, position - cell)
        last, is_periodic = box.cells[axis] * degree, box.periodic[axis]
        indices.append(index % last if is_periodic else index)
        faces.append([(index == end) & (not is_periodic) for end in (0, last)])
    if (ends := fixed_faces(space.comm, faces, fixed)) is None:
        return None
    lines = [
        PeriodicLine(element, cells) if is_periodic else Line(element, cells, *own)
        for cells, is_periodic, own in zip(box.cells[::-1], box.periodic[::-1], ends, strict=True)
    ]
    if not all(line.size for line in lines):
        return None
    places = np.zeros(len(dofs), np.int64)
    for line, index in zip(lines, indices, strict=True):
        places = places * line.size + index - line.ends[0]
    return Lattice(space, component.field, lines, dofs[~fixed], places[~fixed])
