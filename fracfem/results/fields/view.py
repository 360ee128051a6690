"""Interpolates all fields of a solution into one Lagrange space, as viewers need."""

import itertools
from collections.abc import Sequence

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from fracfem.base.parallel import Array
from fracfem.model.spaces.geometry import is_periodic
from fracfem.model.symbolic.compile import compile_expression


class View:
    """The fields at equally spaced nodes, of the highest degree among the fields and the mesh.

    The space is discontinuous if any field is, as a Raviart-Thomas flux is, or if the mesh is
    periodic, where a node on a joined side has two places. Collective.
    """

    def __init__(self, V: fem.FunctionSpace, names: Sequence[str]) -> None:
        mesh, whole = V.mesh, V.ufl_element()
        self._mixed = whole.is_mixed
        self._parts = parts = whole.sub_elements if whole.is_mixed else [whole]
        self.continuous = [part.basix_sobolev_space == basix.SobolevSpace.H1 for part in parts]
        degree = max(mesh.geometry.cmaps[0].degree, *(part.embedded_superdegree for part in parts))
        element = basix.ufl.element(
            "Lagrange",
            mesh.basix_cell(),
            degree,
            basix.LagrangeVariant.equispaced,
            discontinuous=not all(self.continuous) or is_periodic(mesh),
        )
        self.V = fem.functionspace(mesh, element)
        self.owned = self.V.dofmap.index_map.size_local
        shapes = [(V.sub(i) if whole.is_mixed else V).value_shape for i in range(len(parts))]
        self.shapes = dict(zip(names, map(tuple, shapes), strict=True))
        self.functions = [
            fem.Function(shaped(self.V, shape), name=name) for name, shape in self.shapes.items()
        ]

    def update(self, u: fem.Function) -> None:
        """Interpolate the fields of u."""
        for number, function in enumerate(self.functions):
            part = self._parts[number]
            if part.is_mixed or part.is_symmetric:  # DOLFINx cannot interpolate these directly
                field = ufl.split(u)[number] if self._mixed else u
                points = self.V.element.interpolation_points
                function.interpolate(compile_expression(field, points, self.V.mesh))
            else:
                function.interpolate(u.sub(number) if self._mixed else u)
            function.x.scatter_forward()

    def rows(self) -> Array:
        """The values at the owned nodes, a row for each component of each field."""
        return np.vstack([self._components(function) for function in self.functions])

    def assign(self, rows: Array) -> None:
        """Set the fields from an array like that of `rows`."""
        for function in self.functions:
            components = self._components(function)
            components[:], rows = rows[: len(components)], rows[len(components) :]
            function.x.scatter_forward()

    def points(self) -> Array:
        return self.V.tabulate_dof_coordinates()[: self.owned, : self.V.mesh.geometry.dim]

    def simplices(self) -> NDArray[np.int64]:
        """Freudenthal's division of a cell into straight simplices between its nodes."""
        element = self.V.element.basix_element
        lattice = np.rint(np.asarray(element.points) * element.degree).astype(int)
        if self.V.mesh.ufl_cell().is_simplex:  # sheared, it is a union of the cubes' simplices
            lattice = np.cumsum(lattice, axis=1)
        numbers = {tuple(node): number for number, node in enumerate(lattice)}
        moves = np.eye(lattice.shape[1], dtype=int)
        paths = (
            [numbers.get(tuple(node)) for node in np.cumsum([start, *order], axis=0)]
            for start in lattice
            for order in itertools.permutations(moves)
        )
        return np.array([path for path in paths if None not in path])

    def _components(self, function: fem.Function) -> Array:
        size = function.function_space.dofmap.index_map_bs
        return function.x.array[: self.owned * size].reshape(self.owned, size).T


def shaped(V: fem.FunctionSpace, shape: tuple[int, ...]) -> fem.FunctionSpace:
    """The space with a vector or matrix at each node of a scalar one, in the same order."""
    if not shape:
        return V
    return fem.functionspace(V.mesh, basix.ufl.blocked_element(V.ufl_element(), shape=shape))
