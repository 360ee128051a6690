"""Maps the nodes of a cell in a mesh file to those of Basix's equispaced Lagrange element."""

import math
from functools import cache

import basix
import basix.ufl
import dolfinx.cpp as cpp
import numpy as np
from dolfinx.mesh import to_type

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array
from fracfem.meshes.domain import Indices

DIMENSIONS = {
    "point": 0,
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
    "prism": 3,
    "pyramid": 3,
}
# Gmsh's reference cells: the corners, then the edges and the faces by their corners.
_GMSH = {
    "interval": ("0 1", "", ""),
    "triangle": ("00 10 01", "01 12 20", ""),
    "quadrilateral": ("00 10 11 01", "01 12 23 30", ""),
    "tetrahedron": ("000 100 010 001", "01 12 20 30 32 31", "021 013 032 312"),
    "hexahedron": (
        "000 100 110 010 001 101 111 011",
        "01 03 04 12 15 23 26 37 45 47 56 67",
        "0321 0154 0473 1265 2376 4567",
    ),
}
_SERENDIPITY = {("quadrilateral", 8), ("hexahedron", 20)}


def lagrange(shape: str, degree: int, gdim: int | None = None) -> basix.ufl._ElementBase:
    """The equispaced element: scalar, or with `gdim` components for a mesh's coordinates."""
    variant = basix.LagrangeVariant.equispaced
    return basix.ufl.element(
        "Lagrange", shape, degree, lagrange_variant=variant, shape=(gdim,) if gdim else None
    )


def basis_at(shape: str, degree: int, points: Array) -> Array:
    """The matrix from a cell's nodes to the images of these reference points."""
    return without_rounding(lagrange(shape, degree).tabulate(0, points)[0])


def without_rounding(basis: Array) -> Array:
    """Make values such as 0, 1/2 and 1 exact, so that the nodes that a cell keeps do not move."""
    exact = np.round(basis * 2**20) / 2**20
    return np.where(abs(basis - exact) < 1e-13, exact, basis)


def is_simplex(shape: str) -> bool:
    return shape not in ("quadrilateral", "hexahedron")


def corner_count(shape: str) -> int:
    return node_count(shape, 1)


def node_count(shape: str, degree: int) -> int:
    dim = DIMENSIONS[shape]
    return math.comb(degree + dim, dim) if is_simplex(shape) else (degree + 1) ** dim


def lattice(shape: str, degree: int) -> Indices:
    """The element's nodes, in steps of 1/degree."""
    return np.rint(lagrange(shape, degree).basix_element.points * degree).astype(np.int64)


@cache
def from_file(shape: str, count: int) -> tuple[int, Array]:
    """The degree of a cell with `count` nodes, and the matrix from those to the element's."""
    if (shape, count) in _SERENDIPITY:
        given, wanted = file_lattice(shape, 2)[:count], lattice(shape, 2)
        powers = wanted[(wanted == 2).sum(axis=1) <= 1]
        at_given, at_wanted = ((points[:, None] ** powers).prod(2) for points in (given, wanted))
        return 2, np.round(at_wanted @ np.linalg.inv(at_given), 10)  # they are all quarters
    for degree in range(1, 11):
        if count == node_count(shape, degree):
            same = lattice(shape, degree)[:, None] == file_lattice(shape, degree)
            return degree, same.all(axis=2).astype(float)
    raise InputError(f"a {shape} with {count} nodes is not a Lagrange cell")


def file_lattice(shape: str, degree: int) -> Indices:
    """The nodes in meshio's order, which is VTK's and XDMF's up to degree 2 and Gmsh's above."""
    if degree > 2:
        return _gmsh_lattice(shape, degree)
    points = lattice(shape, degree)
    return points[np.argsort(cpp.io.perm_vtk(to_type(shape), len(points)))]


def _gmsh_lattice(shape: str, degree: int) -> Indices:
    """Gmsh's order: corners, edges, faces, interior, each of the last two as a smaller cell."""
    corners, edges, faces = (
        np.array([list(word) for word in row.split()], dtype=np.int64) for row in _GMSH[shape]
    )
    if degree <= 0:
        return corners[: int(degree == 0)]
    points = [corners * degree]
    face_shape = "triangle" if is_simplex(shape) else "quadrilateral"
    for part_shape, parts in (("interval", edges), (face_shape, faces)):
        for part in parts:
            axes = corners[part[[1, -1][: DIMENSIONS[part_shape]]]] - corners[part[0]]
            points.append(corners[part[0]] * degree + _interior(part_shape, degree) @ axes)
    return np.vstack([*points, _interior(shape, degree)])


def _interior(shape: str, degree: int) -> Indices:
    if shape == "interval":
        return np.arange(1, degree)[:, None]
    return 1 + _gmsh_lattice(shape, degree - (corner_count(shape) if is_simplex(shape) else 2))
