"""The last field of a result folder, as a function that can be evaluated anywhere."""

import copy
import math
from functools import cached_property
from pathlib import Path
from typing import Self

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx.mesh import Mesh, create_mesh
from numpy.typing import ArrayLike

from fracfem.base.errors import InputError
from fracfem.base.messages import coordinates, shown, suggestion
from fracfem.base.parallel import Array
from fracfem.meshes.grid import SHAPES
from fracfem.meshes.node_order import is_simplex, lagrange, node_count
from fracfem.model.spaces.geometry import map_basis
from fracfem.model.spaces.locate import Located, locate
from fracfem.results.frames import open_frames
from fracfem.results.storage.layout import global_dofs

OUTSIDE = ("refuse", "hold", "zero")
# In cell sizes. Two meshes of one curved domain differ by less, so this near is not outside.
_NEAR = 0.25


class SavedField:
    """One component of a field, whole in this process; `components` gives the others.

    `files` are those that it was read from, by their paths within the folder.
    """

    def __init__(self, name: str, folder: Path, unknown: str | None, outside: str) -> None:
        if outside not in OUTSIDE:
            raise InputError(f"outside must be one of {', '.join(OUTSIDE)}, not {outside!r}")
        self.name, self.outside = name, outside
        bundle, times, stored = open_frames(folder)
        shapes = bundle.content["fields"]
        if unknown is None and len(names := [n for n in shapes if "." not in n]) == 1:
            unknown = names[0]
        if unknown not in shapes:
            fault = f"has no field {shown(unknown)}" if unknown else "has several: give unknown"
            raise InputError(f"{folder} {fault}. {suggestion(unknown or '', shapes)}")
        sizes = [math.prod(shape) for shape in shapes.values()]
        first = sum(sizes[: (position := list(shapes).index(unknown))])
        rows = np.hstack([piece[-1, first : first + sizes[position]] for piece in stored])
        pieces = bundle.pieces
        self._dofs = rows[:, np.vstack([global_dofs(p, "", p["cell_dofs"]) for p in pieces])]
        self._nodes = np.vstack([p["nodes"][p["cell_nodes"]] for p in pieces])
        self._simplices, self._corners = np.shape(bundle.content["simplices"])
        self.time, self.arity = float(times[-1]), pieces[0]["points"].shape[1]
        self.files = {str(path.relative_to(folder)): path for path in sorted(bundle.path.iterdir())}
        self._component, self._axis = 0, -1

    @property
    def jumps(self) -> bool:
        """Whether the values may be discontinuous."""
        return self._axis >= 0 or self.outside == "zero"

    @property
    def degree(self) -> int:
        return self._space[1].degree

    def components(self) -> list[Self]:
        return [self._with(_component=k) for k in range(len(self._dofs))]

    def slope(self, axis: int) -> Self:
        """The derivative along an axis."""
        if self._axis >= 0:
            raise InputError(f"{self.name} is a saved field, and has only first derivatives")
        return self._with(_axis=axis)

    def values(self, *x: ArrayLike) -> Array:
        """The field at these points, or at the nearest ones of its mesh."""
        shape, found = self._located(x)
        (mesh, element), sloped = self._space, int(self._axis >= 0)
        cells = mesh.topology.original_cell_index[found.cells]
        basis = np.asarray(element.tabulate(sloped, found.reference))[..., 0]
        values = np.einsum("dpn,pn->dp", basis, self._dofs[self._component, cells])
        if sloped:
            tangents = map_basis(mesh, found.reference, 1)[1:].transpose(1, 0, 2)
            inverse = np.linalg.pinv(tangents @ self._nodes[cells])
            values = np.einsum("pd,dp->p", inverse[:, self._axis], values[1:])[None]
        lost = (found.distance > _NEAR * found.cell_size) & (self.outside == "zero")
        return np.where(lost, 0.0, values[0]).reshape(shape)[()]

    def refuse_outside(self, *x: ArrayLike, used: ArrayLike = True) -> None:
        """Raise InputError if a `used` point lies outside the mesh, unless that is allowed."""
        if self.outside != "refuse":
            return
        *axes, counts = np.broadcast_arrays(*x, used)
        points = np.unique(np.array([axis[counts] for axis in axes]), axis=1)
        found = self._located(tuple(points))[1]
        if (found.distance > _NEAR * found.cell_size).any():
            place = coordinates(points[:, np.argmax(found.distance)])
            raise InputError(
                f"the field {self.name} is used at {place}, outside the mesh of its result. Set "
                'outside to "hold" or "zero"'
            )

    def _with(self, **changes: int) -> Self:
        _ = self._space  # built once, for all the copies
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def _located(self, x: tuple[ArrayLike, ...]) -> tuple[tuple[int, ...], Located]:
        axes = np.broadcast_arrays(*x, *[0.0] * (3 - len(x)))
        return axes[0].shape, locate(self._space[0], np.stack([a.ravel() for a in axes], axis=1))

    @cached_property
    def _space(self) -> tuple[Mesh, basix.finite_element.FiniteElement]:
        """The saved cells as a mesh, each with nodes of its own, and the field's element."""
        cells, nodes, _ = self._nodes.shape
        shape, degree, geometry_degree = _cell_and_degrees(
            self._simplices, self._corners, self._dofs.shape[2], nodes
        )
        geometry = lagrange(shape, geometry_degree, self.arity)
        numbers = np.arange(cells * nodes).reshape(cells, nodes)
        x = np.ascontiguousarray(self._nodes.reshape(-1, 3)[:, : self.arity])
        mesh = create_mesh(MPI.COMM_SELF, numbers, ufl.Mesh(geometry), x)
        return mesh, lagrange(shape, degree).basix_element


def _cell_and_degrees(simplices: int, corners: int, dofs: int, nodes: int) -> tuple[str, int, int]:
    """The cell type, and the degrees of the field and the geometry, from their counts in a cell."""
    tdim = corners - 1
    for shape in SHAPES[tdim]:
        in_linear_cell = 1 if is_simplex(shape) else math.factorial(tdim)
        degree = round((simplices / in_linear_cell) ** (1 / tdim))
        sizes = [node_count(shape, d) for d in range(degree + 1)]
        if sizes[-1] == dofs and nodes in sizes:
            return shape, degree, sizes.index(nodes)
    raise InputError("the saved fields are on a kind of cell that cannot be read")
