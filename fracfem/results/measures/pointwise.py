"""Point values and extremes of any expression of the solution."""

from collections.abc import Sequence

from mpi4py import MPI

import basix
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.core.expr import Expr

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array, total
from fracfem.model.spaces.geometry import map_element
from fracfem.model.spaces.locate import cells_at
from fracfem.model.spaces.space import Space
from fracfem.model.symbolic.compile import compile_expression
from fracfem.model.symbolic.expressions import Depends, depends, leaf_parts, nodes, scalar_of
from fracfem.model.symbolic.scalars import evaluator
from fracfem.results.measures.probes import padded, require_inside
from fracfem.results.measures.regions import Entities, Evaluate, Region, cells_of

_CHUNK = 20_000  # cells at a time, which bounds the memory for their samples
_CANDIDATES = 32  # cells of a rank in which the search for an extreme goes on between the samples
_ZOOMS = 12  # each halves the spacing, and so quarters the error at a smooth extreme


class InCells:
    """Evaluates an expression anywhere in a cell, with one compiled kernel for all points.

    The kernel gives the functions, derivatives and coordinates that the expression holds at the
    nodes of a Lagrange element. They are interpolated, which is exact on affine cells, and the
    expression is computed from them.
    """

    def __init__(self, f: Expr, space: Space) -> None:
        found: dict[Expr, None] = {}

        def note(leaf: Expr) -> Expr:
            if depends(leaf) & (Depends.SPACE | Depends.STATE):
                found[leaf] = None
            return leaf

        self._mesh, f = space.mesh, scalar_of(expand_derivatives(f), on_leaf=note)
        leaves = list(found) or [ufl.SpatialCoordinate(space.mesh)[0]]
        self._function = evaluator([f], leaves)
        degrees = [c.ufl_element().embedded_superdegree for c in extract_coefficients(f)]
        self.degree = max(space.degree, map_element(space.mesh).degree, *degrees)
        # Such an expression has its extremes at the vertices.
        self.is_multilinear = self.degree == 1 and f in found and not leaf_parts(f)[2]
        if not space.is_affine and any(leaf_parts(leaf)[2] for leaf in leaves):
            self.degree += 2  # derivatives are no polynomials there
        self._element = basix.create_element(
            basix.ElementFamily.P,
            space.mesh.basix_cell(),
            self.degree,
            basix.LagrangeVariant.gll_warped,
        )
        self._kernel = compile_expression(ufl.as_vector(leaves), self._element.points, space.mesh)

    def nodal(self, cells: Entities) -> Array:
        """Evaluate the kernel: an array by cell, node and leaf, for `values`."""
        return self._kernel.eval(self._mesh, cells)

    def basis(self, points: Array) -> Array:
        """The interpolation weights of reference points, whose coordinates are the last axis."""
        table = self._element.tabulate(0, points.reshape(-1, points.shape[-1]))
        return np.reshape(table, (*points.shape[:-1], self._element.dim))

    def values(self, basis: Array, nodal: Array) -> Array:
        """The expression, by cell and point."""
        leaves = np.moveaxis(basis @ nodal, -1, 0)
        return np.broadcast_to(self._function(*leaves)[0], leaves.shape[1:])


def point_value(f: Expr, point: Sequence[float], space: Space) -> Evaluate:
    """A function that evaluates f at a point, averaged over the cells there. Collective."""
    place = padded([point], space.mesh.geometry.dim, "point")[0]
    found = cells_at(space.mesh, place)
    distances = space.comm.allreduce((found.distance / found.cell_size).tolist())
    require_inside(space, place[None], np.array([min(distances)]), "point")
    local = InCells(f, space)
    basis = local.basis(found.reference[:, None])

    def evaluate() -> float:
        values = local.values(basis, local.nodal(found.cells))
        return float(total(space.comm, np.array([values.sum()]))[0]) / len(distances)

    return evaluate


class Extreme:
    """Call it for the maximum (`sign` 1) or minimum (-1) of f over a region. Collective.

    Each cell or facet is sampled on a lattice. In those that may hold the extreme, the lattice
    then shrinks again and again towards its best point.
    """

    def __init__(self, f: Expr, sign: int, region: Region, space: Space) -> None:
        if any(isinstance(n, ufl.classes.GeometricFacetQuantity) for n in nodes(f)):
            raise InputError("maximum and minimum cannot take the normal or size of a facet")
        self._local, self._sign, self._comm = InCells(f, space), sign, space.comm
        cell = space.mesh.basix_cell()
        intervals = 1 if self._local.is_multilinear else self._local.degree + 2
        lattice = np.asarray(
            basix.create_lattice(cell, intervals, basix.LatticeType.equispaced, True)
        )
        self._parts = [(region.entities, lattice)]
        if region.of_facets:
            cells, sides = cells_of(region.entities, space.mesh)
            corners = np.asarray(basix.geometry(cell))
            facets = basix.topology(cell)[space.mesh.topology.dim - 1]
            heights = [
                (lattice - corners[vertices[0]]) @ normal
                for vertices, normal in zip(facets, _normals(cell), strict=True)
            ]
            self._parts = [
                (cells[sides == side], lattice[np.isclose(height, 0)])
                for side, height in enumerate(heights)
            ]

    def __call__(self) -> float:
        peaks = [
            self._search(cells[start : start + _CHUNK], lattice)
            for cells, lattice in self._parts
            for start in range(0, len(cells), _CHUNK)
        ]
        return self._sign * float(np.max(self._comm.allreduce(peaks, op=MPI.SUM)))

    def _search(self, cells: Entities, lattice: Array) -> float:
        local = self._local
        nodal = local.nodal(cells)
        values = self._sign * local.values(local.basis(lattice), nodal)
        top = values.max(axis=1)
        if local.is_multilinear or not np.isfinite(best := float(top.max())):
            return float(top.max())
        # Between the samples a cell's values rise by far less than they differ among them.
        reach = top + np.ptp(values, axis=1) / 2
        chosen = np.argsort(np.where(reach > best, -top, np.inf))
        chosen = chosen[: min(_CANDIDATES, int((reach > best).sum()))]
        centres, nodal = lattice[values[chosen].argmax(axis=1)], nodal[chosen]
        for zoom in range(1, _ZOOMS + 1) if len(chosen) else ():
            points = centres[:, None] + (lattice - centres[:, None]) / 2**zoom
            points = np.concatenate([centres[:, None], points], axis=1)
            values = self._sign * local.values(local.basis(points), nodal)
            centres = points[np.arange(len(chosen)), values.argmax(axis=1)]
            best = float(np.fmax(best, values.max()))
        return best


def _normals(cell: basix.CellType) -> Array:
    if cell == basix.CellType.interval:
        return np.ones((2, 1))
    return np.asarray(basix.cell.facet_normals(cell))
