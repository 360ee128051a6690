"""Dirac's delta as a function in one cell.

It is the polynomial δ_h on the cell of the point a for which ∫ δ_h v dx = v(a) for every polynomial
v of that degree. So in a form it is exactly a point source, and needs no integral of its own kind.
"""

from collections.abc import Sequence

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fracfem.base.errors import InputError
from fracfem.base.messages import coordinates
from fracfem.base.parallel import Array
from fracfem.model.spaces.geometry import map_basis
from fracfem.model.spaces.locate import locate
from fracfem.model.symbolic.symbols import DerivedField

# In cell sizes. It moves the point off vertices and facets, so that any partition picks one cell.
_SHIFT = 1e-6 * np.sqrt([2, 3, 5])
_OUTSIDE = 1e-2  # in cell sizes; nearer than this, a point is on a curved boundary
_NEWTON_STEPS = 3  # from the shifted point back to the true one


class PointMass(DerivedField):
    """δ_h. Only its integrals have a meaning, and its values have none."""


def point_mass(mesh: Mesh, point: Sequence[float], degree: int) -> PointMass:
    """δ(x - point), exact on polynomials up to `degree`. Collective."""
    gdim, comm = mesh.geometry.dim, mesh.comm
    if len(point) != gdim or not np.isfinite(point).all():
        raise InputError(f"delta needs a point with {gdim} finite coordinates, not {tuple(point)}")
    place = np.zeros((1, 3))
    place[0, :gdim] = point
    found = locate(mesh, place)
    distance, size = comm.allreduce((found.distance[0], found.cell_size[0]), op=min)
    if distance > _OUTSIDE * size:
        raise InputError(f"the point of delta, {coordinates(point)}, lies outside the mesh")
    found = locate(mesh, place + size * _SHIFT * (np.arange(3) < gdim))
    delta = PointMass(V := fem.functionspace(mesh, ("DG", degree)))
    delta.remake = lambda t: point_mass(t.mesh, point, degree)
    if comm.allreduce((found.distance[0], comm.rank), op=MPI.MINLOC)[1] == comm.rank:
        cell = found.cells[0]
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cell]] - place
        values = _dofs_of_delta(mesh, V.element.basix_element, nodes, found.reference)
        delta.x.array[V.dofmap.list[cell]] = values
    delta.x.scatter_forward()
    return delta


def _dofs_of_delta(
    mesh: Mesh, element: basix.finite_element.FiniteElement, nodes: Array, guess: Array
) -> Array:
    """The dofs of δ_h on the cell with these nodes, for the point at the origin."""
    reference = guess
    for _ in range(_NEWTON_STEPS):
        mapped = map_basis(mesh, reference, 1)[:, 0] @ nodes
        reference = reference - np.linalg.lstsq(mapped[1:].T, mapped[0])[0]
    points, weights = basix.make_quadrature(mesh.basix_cell(), 2 * element.degree + 4)
    tangents = map_basis(mesh, points, 1)[1:].transpose(1, 0, 2) @ nodes
    weights = weights * np.sqrt(np.linalg.det(tangents @ tangents.transpose(0, 2, 1)))
    basis, at_point = (np.asarray(element.tabulate(0, X))[0, :, :, 0] for X in (points, reference))
    return np.linalg.solve(basis.T @ (weights[:, None] * basis), at_point[0])
