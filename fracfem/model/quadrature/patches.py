"""The cells or boundary facets of an integral, each as the image of a unit cube.

A simplex is a cube with collapsed sides (Duffy's map). So for every shape the parts of a
subdivision are boxes, and their maps and quadrature rules are products of 1D ones.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from numpy.typing import ArrayLike, NDArray

from fracfem.base.parallel import Array
from fracfem.model.spaces.geometry import is_simplex, map_basis, map_element
from fracfem.model.spaces.space import Space
from fracfem.model.symbolic.domains import entities_of, is_tagged

type Indices = NDArray[np.integer]

_TILES = 4096  # a large mesh is first tested on this many tiles, and cell by cell only if need be
_CHUNK = 16_384  # patches at a time, to bound the work arrays
_INSET = 1e-9  # of a bounding box, so that a jump along its side lies outside


class Patches:
    """Patch i is entity `local[i]`, of dimension `dim`, of the owned cell `cells[i]`."""

    cells: Indices
    local: Indices

    def __init__(self, integral: ufl.Integral, space: Space) -> None:
        self.space, mesh = space, space.mesh
        self._box = space.box  # collective, unlike what uses it
        self.is_simplex, cell = is_simplex(mesh), mesh.basix_cell()
        self.dim = mesh.topology.dim - (integral.integral_type() != "cell")
        if self.dim == mesh.topology.dim:
            self.cells = entities_of(integral) if is_tagged(integral) else space.owned_cells
            self.local = np.zeros(len(self.cells), np.int8)
        else:
            pairs = entities_of(integral) if is_tagged(integral) else _boundary(space)
            self.cells, self.local = pairs.reshape(-1, 2).T
        self.shape = basix.cell.subentity_types(cell)[self.dim][0]
        corners = basix.geometry(cell)[np.array(basix.topology(cell)[self.dim])]
        neighbours = [k + 1 if self.is_simplex else 2**k for k in range(self.dim)]
        self._origins, self._axes = corners[:, :1], corners[:, neighbours] - corners[:, :1]

    def chunks(self) -> Iterator[Indices]:
        count = len(self.cells)
        return (np.arange(first, min(first + _CHUNK, count)) for first in range(0, count, _CHUNK))

    def maps(self, which: Indices) -> Array:
        """The maps' coefficients, for `place`: by patch, power of each parameter, coordinate."""
        geometry = self.space.mesh.geometry
        nodes = geometry.x[geometry.dofmaps[0][self.cells[which]], : geometry.dim]
        return self._map_basis[self.local[which]] @ nodes

    def place(self, maps: Array, parameters: Sequence[Array]) -> Array:
        """x at the grid of the given parameters on each axis: by coordinate, patch, point."""
        powers = np.arange(map_element(self.space.mesh).degree + 1)
        x = contract(maps, [values[..., None] ** powers for values in parameters])
        return x.reshape(len(maps), maps.shape[-1], -1).swapaxes(0, 1)

    def bounding_boxes(self, which: Indices) -> tuple[Array, Array]:
        ends = np.linspace(0, 1, map_element(self.space.mesh).degree + 1)[None]
        return bounding_boxes(self.place(self.maps(which), [ends] * self.dim))

    @cached_property
    def scales(self) -> Array:
        """The volume of each patch over that of its reference shape, as if its map were affine."""
        ends, found = [np.array([[0.0, 1.0]])] * self.dim, np.empty(len(self.cells))
        for which in self.chunks():
            corners = self.place(self.maps(which), ends).transpose(1, 2, 0)
            edges = corners[:, 2 ** np.arange(self.dim)] - corners[:, :1]
            found[which] = np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2))))
        return found

    @cached_property
    def tiles(self) -> tuple[Array, Array] | None:
        """Overlapping boxes, one of which holds any patch; None if the patches are fewer."""
        if len(self.cells) <= _TILES:
            return None
        geometry = self.space.mesh.geometry
        axes = []
        for axis, x in enumerate(geometry.x.T[: geometry.dim]):
            chunks = (geometry.dofmaps[0][self.cells[which]].T for which in self.chunks())
            widths = (np.ptp(x.take(nodes), axis=0).max() for nodes in chunks)
            widest = self._box.spacing[axis] if self._box else max(widths)
            axes.append((np.linspace(x.min(), x.max(), int(_TILES ** (1 / geometry.dim))), widest))
        low = grid([cuts[:-1] for cuts, _ in axes])
        high = grid([np.minimum(cuts[1:] + widest, cuts[-1]) for cuts, widest in axes])
        return low.T, high.T

    def projection(self, element: basix.finite_element.FiniteElement) -> Array:
        """For each local entity, the matrix from a function's Legendre moments in the cube to the
        dofs of a cell polynomial that is its L² projection on that entity."""
        degree = element.degree
        points, weights = gauss_rule(degree + 1)
        moments = self._on_each_axis(legendre(points, degree) * weights[:, None])

        def orthonormal(x: Array) -> Array:
            kind, x = basix.PolynomialType.legendre, np.ascontiguousarray(x)
            return np.asarray(basix.tabulate_polynomials(kind, self.shape, degree, x))

        coefficients = orthonormal(self._collapsed(grid([points] * self.dim))) @ moments
        nodes = (element.points - self._origins) @ np.linalg.pinv(self._axes)
        return np.array([orthonormal(x).T @ coefficients for x in nodes])

    @cached_property
    def _map_basis(self) -> Array:
        """A map of degree q has that degree in each parameter, on a simplex too."""
        line = np.linspace(0, 1, map_element(self.space.mesh).degree + 1)
        to_powers = self._on_each_axis(np.linalg.inv(np.vander(line, increasing=True)))
        points = self._origins + self._collapsed(grid([line] * self.dim)) @ self._axes
        return np.array([to_powers @ map_basis(self.space.mesh, x)[0] for x in points])

    def _on_each_axis(self, matrix: ArrayLike) -> Array:
        product: Array = np.ones((1, 1))
        for _ in range(self.dim):
            product = np.asarray(np.kron(product, np.asarray(matrix)), float)
        return product

    def _collapsed(self, parameters: Array) -> Array:
        """Reference coordinates. On a simplex their Jacobian is the product of (1 - s_a)^a."""
        points = parameters.copy()
        for axis in range(1, self.dim) if self.is_simplex else ():
            points[:, :axis] *= 1 - parameters[:, axis, None]
        return points


def _boundary(space: Space) -> Indices:
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    topology.create_connectivity(topology.dim, topology.dim - 1)
    kind = fem.IntegralType.exterior_facet
    return fem.compute_integration_domains(kind, topology, exterior_facet_indices(topology))


def bounding_boxes(x: Array) -> tuple[Array, Array]:
    """The low and high corners of the boxes around the points that `Patches.place` gives."""
    points = np.moveaxis(x, -1, 0)
    low, high = reduce(np.minimum, points), reduce(np.maximum, points)
    inset = _INSET * (high - low)
    return low + inset, high - inset


def contract(tensors: Array, matrices: Sequence[Array]) -> Array:
    """Apply one matrix along each leading axis of each tensor, and move that axis to the end."""
    for matrix in matrices:
        tensors = (matrix @ tensors.reshape(len(tensors), matrix.shape[-1], -1)).swapaxes(1, 2)
    return tensors.reshape(len(tensors), -1)


def grid(axes: Sequence[Array]) -> Array:
    """All combinations of one value from each axis, a row each."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def gauss_rule(count: int) -> tuple[Array, Array]:
    """The points and weights on [0, 1]."""
    points, weights = basix.make_quadrature(basix.CellType.interval, 2 * count - 1)
    return np.asarray(points)[:, 0], np.asarray(weights)


def legendre(points: Array, degree: int) -> Array:
    """The orthonormal polynomials on [0, 1], along a new last axis."""
    values = np.polynomial.legendre.legvander(2 * points - 1, degree)
    return np.asarray(values * np.sqrt(2 * np.arange(degree + 1) + 1), float)
