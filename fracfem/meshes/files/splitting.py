"""Splits the cells of a file: mixed shapes, prisms and pyramids into simplices, or at an edge."""

from dataclasses import replace
from itertools import permutations, product

import numpy as np

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array
from fracfem.meshes.domain import Indices
from fracfem.meshes.files.contents import Block, Contents
from fracfem.meshes.node_order import basis_at, file_lattice, from_file, lattice

# The corners round each face, in meshio's order.
_FACES = {
    "pyramid": "0123 014 124 234 304",
    "prism": "012 345 0143 1254 2035",
    "hexahedron": "0123 4567 0154 1265 2376 3047",
}
_SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


def with_one_shape(contents: Contents) -> Contents:
    """Split the cells into simplices, unless all have one shape that DOLFINx takes."""
    dim = contents.dim
    shapes = {block.shape for block in contents.blocks if block.dim == dim and len(block.nodes)}
    if len(shapes) == 1 and not shapes & {"prism", "pyramid"}:
        return contents
    points, blocks = contents.points, []
    for block in contents.blocks:
        if block.shape == "quadrilateral" and dim == 2:
            points, nodes = _with_centres(points, block.nodes)
            block = replace(block, shape="triangle", nodes=_triangles(nodes, points))
        elif block.shape == "quadrilateral":
            block = replace(block, shape="triangle", nodes=_fan(block.nodes[:, :4]))
        elif block.shape in _FACES:
            block = replace(block, shape="tetrahedron", nodes=_tetrahedra(block))
        blocks.append(block)
    return replace(contents, points=points, blocks=blocks)


def with_edge_halved(contents: Contents, first: int, second: int) -> Contents:
    """Cut each simplex that has the edge between two nodes, keeping its curved shape."""
    points, blocks, midpoint = [contents.points], [], None
    for block in contents.blocks:
        corners = block.nodes[:, : block.dim + 1]
        has_edge = (corners == first).any(axis=1) & (corners == second).any(axis=1)
        rows = [block.nodes[~has_edge]]
        for nodes, (kept, moved) in product(block.nodes[has_edge], permutations((first, second))):
            degree, to_element = from_file(block.shape, len(nodes))
            ends = lattice(block.shape, 1).astype(float)
            old, new = (nodes.tolist().index(node) for node in (kept, moved))
            ends[new] = (ends[old] + ends[new]) / 2
            inside = ends[0] + file_lattice(block.shape, degree) / degree @ (ends[1:] - ends[0])
            half = sum(map(len, points)) + np.arange(len(nodes))
            points.append(basis_at(block.shape, degree, inside) @ to_element @ points[0][nodes])
            midpoint = half[new] if midpoint is None else midpoint
            half[: len(ends)], half[new] = nodes[: len(ends)], midpoint
            rows.append(half[None])
        blocks.append(replace(block, nodes=np.vstack(rows)))
    node_sets = {
        name: np.append(nodes, [midpoint] * (first in nodes and second in nodes))
        for name, nodes in contents.node_sets.items()
    }
    return replace(contents, points=np.vstack(points), blocks=blocks, node_sets=node_sets)


def _with_centres(points: Array, nodes: Indices) -> tuple[Array, Indices]:
    """Give 8-node quadrilaterals their ninth node."""
    if nodes.shape[1] != 8:
        return points, nodes
    centre = np.flatnonzero((lattice("quadrilateral", 2) == 1).all(axis=1))[0]
    centres = from_file("quadrilateral", 8)[1][centre] @ points[nodes]
    numbers = len(points) + np.arange(len(nodes))
    return np.vstack([points, centres]), np.column_stack([nodes, numbers])


def _triangles(nodes: Indices, points: Array) -> Indices:
    """Split quadrilaterals of any order in two, along the diagonal that gives the better shapes."""
    # A cell that is listed twice, in whichever order, must be cut alike.
    turn = (nodes[:, :4].argmin(axis=1, keepdims=True) + np.arange(4)) % 4
    corners = np.take_along_axis(nodes, turn, axis=1)
    corners[:, 1::2].sort(axis=1)
    x = points[corners]
    normal = np.cross(x[:, 2] - x[:, 0], x[:, 3] - x[:, 1])
    areas = np.cross(np.roll(x, -1, axis=1) - x, np.roll(x, 1, axis=1) - x) @ normal[:, :, None]
    squares = ((x[:, :2] - x[:, 2:]) ** 2).sum(axis=2)
    is_second = areas[:, 0::2].min(axis=(1, 2)) * squares[:, 0] > (
        areas[:, 1::2].min(axis=(1, 2)) * squares[:, 1]
    )
    starts = (turn[:, 0] + is_second) % 2

    degree = from_file("quadrilateral", nodes.shape[1])[0]
    square, triangle = file_lattice("quadrilateral", degree), file_lattice("triangle", degree)
    halves = []
    for start in range(4):
        origin, *others = np.roll(_SQUARE, -start, axis=0)[:3]
        inside = degree * origin + triangle @ (others - origin)
        columns = (inside[:, None] == square).all(axis=2).argmax(axis=1)
        halves.append(nodes[starts == start % 2][:, columns])
    return np.vstack(halves)


def _tetrahedra(block: Block) -> Indices:
    """Split cells into tetrahedra, by joining the lowest-numbered vertex to the faces opposite.

    Each quadrilateral face is cut from its own lowest vertex, so neighbours agree (Dompierre et
    al.).
    """
    faces = [list(map(int, face)) for face in _FACES[block.shape].split()]
    if block.nodes.shape[1] > 1 + max(map(max, faces)):
        raise InputError(
            f"it has curved {block.shape} cells, which cannot be split: mesh it with order 1, or "
            "with only tetrahedra or only hexahedra"
        )
    lowest, pieces = block.nodes.min(axis=1), []
    for face in faces:
        is_opposite = (block.nodes[:, face] != lowest[:, None]).all(axis=1)
        bases = _fan(block.nodes[is_opposite][:, face])
        pieces.append(np.column_stack([np.tile(lowest[is_opposite], len(face) - 2), bases]))
    return np.vstack(pieces)


def _fan(faces: Indices) -> Indices:
    """The triangles that each face makes with its lowest vertex."""
    count = faces.shape[1]
    turn = (faces.argmin(axis=1, keepdims=True) + np.arange(count)) % count
    turned = np.take_along_axis(faces, turn, axis=1)
    return np.vstack([turned[:, [0, corner, corner + 1]] for corner in range(1, count - 1)])
