"""A function space, seen as named fields and arrays of owned dofs."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.core.expr import Expr

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array, total
from fracfem.model.spaces.geometry import Box, find_box, is_affine, is_periodic, map_basis

type Element = basix.ufl._ElementBase
type ElementLike = Element | fem.FunctionSpace | tuple[str, int] | tuple[str, int, tuple[int, ...]]

_UPWARD = np.sqrt([2.0, 3.0, 5.0])  # a direction along which no two copies of a point are level


class Component(NamedTuple):
    """A scalar Lagrange part of a field, and its columns among the dofs of a cell."""

    field: int
    element: Element
    columns: NDArray[np.int_]


def unrolled_dofs(V: fem.FunctionSpace) -> NDArray[np.int32]:
    """For each cell, the places of its dofs in a function's array."""
    blocks, size = V.dofmap.list, V.dofmap.bs
    if size == 1:
        return blocks
    unrolled = blocks[:, :, None] * size + np.arange(size, dtype=np.int32)
    return unrolled.reshape(len(blocks), blocks.shape[1] * size)


class Space:
    """A function space with named fields: the parts of a mixed element, or else the whole."""

    def __init__(
        self, mesh: Mesh, element: ElementLike, names: Sequence[str] | None = None
    ) -> None:
        _check_mesh(mesh)
        self.mesh, self.comm = mesh, mesh.comm
        try:
            self.V: fem.FunctionSpace = (
                element
                if isinstance(element, fem.FunctionSpace)
                else fem.functionspace(mesh, element)
            )
        except (TypeError, ValueError, AttributeError, RuntimeError) as error:
            raise InputError(
                f'element must be like ("Lagrange", 1) or come from basix.ufl: {error}'
            ) from None
        if self.V.mesh is not mesh:
            raise InputError("a function space belongs to another mesh than the problem")
        whole = self.V.ufl_element()
        self.is_mixed = whole.is_mixed
        self.elements = list(whole.sub_elements) if self.is_mixed else [whole]
        default = [f"u{i}" for i in range(len(self.elements))] if self.is_mixed else ["u"]
        self.names = tuple(default if names is None else names)
        if len(set(self.names)) != len(self.elements) or isinstance(names, str):
            raise InputError(f"names must list {len(self.elements)} different names, one a field")
        self.degree = max(1, whole.embedded_superdegree)
        index_map, block = self.V.dofmap.index_map, self.V.dofmap.index_map_bs
        self.owned, self.size = index_map.size_local * block, index_map.size_global * block
        self.cell_dofs = unrolled_dofs(self.V)
        self.has_orientation = self.V.element.needs_dof_transformations
        self.scratch = fem.Function(self.V)

    def is_lagrange(self, field: int) -> bool:
        element = self.elements[field]
        return not element.is_mixed and element.element_family == basix.ElementFamily.P

    def part(self, function: Expr, field: int) -> Expr:
        return ufl.split(function)[field] if self.is_mixed else function

    def split(self, function: fem.Function) -> dict[str, fem.Function]:
        """A copy of each field, in a space of its own. Collective."""
        fields = {}
        for name, (V, dofs) in zip(self.names, self._collapsed, strict=True):
            fields[name] = fem.Function(V, name=name)
            fields[name].x.array[:] = function.x.array[dofs]
        return fields

    def assign(self, function: fem.Function, values: Array) -> None:
        """Set the owned values, and from them the ghosts. Collective."""
        function.x.array[: self.owned] = values
        if self.comm.size > 1:
            function.x.scatter_forward()

    def norms(self, vectors: Sequence[Array]) -> Array:
        """Euclidean norms over all ranks. Collective."""
        return np.sqrt(total(self.comm, np.array([vector @ vector for vector in vectors])))

    def products(self, left: Array, right: Array) -> Array:
        """The dot product within each field. Collective."""
        if not self.is_mixed:
            return total(self.comm, np.array([left @ right]))
        terms = left * right
        return total(self.comm, np.array([terms.take(dofs).sum() for dofs in self.field_dofs]))

    def sizes(self, values: Array) -> Array:
        """The root mean square of each field. Collective."""
        return np.sqrt(self.products(values, values) / self.counts)

    @cached_property
    def counts(self) -> Array:
        """The number of dofs of each field. Collective."""
        return total(self.comm, np.bincount(self.field_of, minlength=len(self.names)).astype(float))

    @cached_property
    def field_of(self) -> NDArray[np.intp]:
        """The field of each owned dof."""
        fields = np.zeros(len(self.scratch.x.array), np.intp)
        if self.is_mixed:
            widths = [element.dim for element in self.elements]
            fields[self.cell_dofs] = np.repeat(np.arange(len(widths)), widths)
        return fields[: self.owned]

    @cached_property
    def field_dofs(self) -> list[NDArray[np.int_]]:
        return [np.flatnonzero(self.field_of == field) for field in range(len(self.names))]

    @cached_property
    def components(self) -> list[Component]:
        found, offset = [], 0
        for field, element in enumerate(self.elements):
            if self.is_lagrange(field):
                scalar, size = (element.sub_elements or [element])[0], element.block_size
                for first in range(offset, offset + size):
                    found.append(Component(field, scalar, first + size * np.arange(scalar.dim)))
            offset += element.dim
        return found

    def homes(self, component: Component) -> tuple[NDArray[np.int_], ...]:
        """The owned dofs of a component, a cell that has each, and its place among that cell's."""
        dofs = self.cell_dofs.take(component.columns, axis=1)
        owned, places = self._by_dof(dofs, np.arange(dofs.size).reshape(dofs.shape))
        return owned, *np.divmod(places, dofs.shape[1])

    def _by_dof(
        self, dofs: NDArray[np.int32], numbers: NDArray
    ) -> tuple[NDArray[np.int_], NDArray]:
        """The owned ones among `dofs`, each once, with an entry of `numbers` at its place."""
        kept = np.full(len(self.scratch.x.array), -1)
        kept[dofs] = numbers
        owned = np.flatnonzero(kept[: self.owned] >= 0)
        return owned, kept[owned]

    def nodes(self, component: Component) -> tuple[NDArray[np.int_], Array]:
        """The owned dofs of a component, and their coordinates. Collective."""
        geometry = self.mesh.geometry
        basis = map_basis(self.mesh, component.element.basix_element.points)[0]
        if self.is_periodic:
            return self.on_lower_side(component, basis @ geometry.x[geometry.dofmaps[0]])
        if np.array_equal(basis.round(12), np.eye(basis.shape[1])):  # they are the mesh's nodes
            dofs = self.cell_dofs.take(component.columns, axis=1)
            owned, nodes = self._by_dof(dofs, geometry.dofmaps[0])
            return owned, geometry.x.take(nodes, axis=0)
        owned, cells, local = self.homes(component)
        x = np.zeros((len(owned), 3))
        for node, weights in zip(geometry.dofmaps[0][cells].T, basis.T, strict=True):
            x += weights[local, None] * geometry.x.take(node, axis=0)
        return owned, x

    def on_lower_side(self, component: Component, values: Array) -> tuple[NDArray[np.int_], Array]:
        """From `values` at a component's nodes in each cell: its owned dofs, and a value each.

        A dof on a periodic side lies at several places. It takes the value at the lowest, whichever
        rank has that cell. Collective.
        """
        geometry, dofmap = self.mesh.geometry, self.V.dofmap
        basis = map_basis(self.mesh, component.element.basix_element.points)[0]
        heights = ((geometry.x @ _UPWARD)[geometry.dofmaps[0]] @ basis.T).ravel()
        dofs = self.cell_dofs.take(component.columns, axis=1).ravel()
        values = values.reshape(len(dofs), *values.shape[2:])
        ghosts = np.flatnonzero(dofs >= self.owned)
        blocks, within = np.divmod(dofs[ghosts] - self.owned, dofmap.index_map_bs)
        numbers = dofmap.index_map.ghosts[blocks] * dofmap.index_map_bs + within
        owners = dofmap.index_map.owners[blocks]
        received = self.comm.alltoall(
            [
                (numbers[theirs], heights[ghosts[theirs]], values[ghosts[theirs]])
                for theirs in (owners == rank for rank in range(self.comm.size))
            ]
        )
        first = dofmap.index_map.local_range[0] * dofmap.index_map_bs
        parts = [(dofs, heights, values), *((n - first, h, v) for n, h, v in received)]
        dofs, heights, values = map(np.concatenate, zip(*parts, strict=True))
        lowest = np.full(len(self.scratch.x.array), np.inf)
        np.minimum.at(lowest, dofs, heights)
        candidates = np.flatnonzero(heights == lowest[dofs])
        owned, chosen = self._by_dof(dofs[candidates], candidates)
        return owned, values[chosen]

    @cached_property
    def owned_cells(self) -> NDArray[np.int32]:
        topology = self.mesh.topology
        return np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)

    @cached_property
    def uniform_grid(self) -> Box | None:
        """The uniform grid that the mesh is, periodic or not, if it is one. Collective."""
        return find_box(self.mesh)

    @property
    def box(self) -> Box | None:
        """`uniform_grid`, unless it is periodic. Collective."""
        grid = self.uniform_grid
        return None if grid is None or any(grid.periodic) else grid

    @cached_property
    def is_periodic(self) -> bool:
        """Collective."""
        return is_periodic(self.mesh)

    @cached_property
    def is_affine(self) -> bool:
        """Whether every cell has a constant Jacobian. Collective."""
        return bool(self.uniform_grid) or self.comm.allreduce(is_affine(self.mesh), op=MPI.LAND)

    @cached_property
    def _collapsed(self) -> list[tuple[fem.FunctionSpace, NDArray[np.int32] | slice]]:
        if not self.is_mixed:
            return [(self.V, slice(None))]
        pairs = (self.V.sub(field).collapse() for field in range(len(self.names)))
        return [(V, dofs[0]) for V, dofs in pairs]


def _check_mesh(mesh: Mesh) -> None:
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("the mesh must have float64 coordinates")
    if mesh.topology.dim == 1 and mesh.comm.size > 1:
        shared_points = mesh.comm.allreduce(mesh.topology.index_map(0).num_ghosts)
        if shared_points and not mesh.comm.allreduce(mesh.topology.index_map(1).num_ghosts):
            raise InputError(
                "DOLFINx takes the cuts between ranks of a 1D mesh without ghost cells for "
                "boundary: create the mesh with ghost_mode=GhostMode.shared_facet"
            )
