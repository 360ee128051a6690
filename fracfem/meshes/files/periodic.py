"""Joins the opposite sides of a file's mesh, by giving their vertices the same numbers."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array
from fracfem.meshes.cells import first_occurrence, sub_entities
from fracfem.meshes.domain import Indices
from fracfem.meshes.files.contents import SAME_NODE, Contents, Link, matching, place
from fracfem.meshes.files.splitting import with_edge_halved
from fracfem.meshes.grid import AXES, FEWEST_PERIODIC_CELLS, periodic_axes
from fracfem.meshes.node_order import DIMENSIONS, corner_count, is_simplex

# Two edges are copies if they agree to this share of their length. Others differ by far more.
_SAME_EDGE = 1e-2
_HALVINGS = 3  # two take one cell across a period to three
_MOST_HALVED = 1000  # edges; each costs a pass over the mesh, and more mean that it is too coarse
_UNMATCHED = "Mesh both alike: in Gmsh, with Periodic Curve or Periodic Surface"


def chosen_links(
    contents: Contents, periodic: bool | Sequence[str], nodes: Indices, dim: int, gdim: int
) -> list[Link]:
    """The links that `periodic` asks for: all the file's, or those along the named axes.

    An axis without links gets one between its two ends, if the cells' `nodes` there match.
    """
    if periodic is True:
        if not contents.links:
            raise InputError(
                "it has no periodic links. Add them in Gmsh, or name the axes whose ends are to be "
                'joined, as in periodic = ["x"]'
            )
        return contents.links
    links = []
    for axis in np.flatnonzero(periodic_axes(periodic, gdim)).tolist():
        along = [link for link in contents.links if link.is_along(axis)]
        if not any(link.dim == dim - 1 for link in along):
            along = [_link_of_ends(contents.points, np.unique(nodes), axis, dim)]
        links += along
    return links


def with_distinct_edges(contents: Contents, links: list[Link], shape: str) -> Contents:
    """Halve the edges of simplices that would share both ends once joined, as in a sector's tip."""
    ends = list(combinations(range(corner_count(shape)), 2))
    sides = [set(side.tolist()) for link in links for side in link.pairs.T]
    for _ in range(_HALVINGS if is_simplex(shape) else 0):
        cells = [block.nodes[:, ends] for block in contents.blocks if block.shape == shape]
        numbers = _joined_numbers(contents.points, links)
        wrong = _confused_edges(np.vstack(cells).reshape(-1, 2), numbers, contents.points, links)
        # An edge on a periodic side stays, or the sides would match no more.
        free = [edge for edge in wrong.tolist() if not any(set(edge) <= side for side in sides)]
        if not 0 < len(free) <= _MOST_HALVED:
            break
        for first, second in free:
            contents = with_edge_halved(contents, first, second)
    return contents


def joined(shape: str, vertices: Indices, points: Array, links: list[Link]) -> Indices:
    """Each cell's vertices, with one number for all the nodes that the links pair."""
    numbers = _joined_numbers(points, links)
    edges = vertices[:, sub_entities(shape)[1]].reshape(-1, 2)
    if len(wrong := _confused_edges(edges, numbers, points, links)):
        raise InputError(
            f"it is too coarse at {place(points[wrong[0]].mean(axis=0))} to be periodic: mesh it "
            f"with {FEWEST_PERIODIC_CELLS} or more cells across each period"
        )

    dim = DIMENSIONS[shape]
    corners = sub_entities(shape)[dim - 1]
    facets = vertices[:, corners].reshape(-1, len(corners[0]))
    facet_of = first_occurrence(numbers[facets])
    outer = facets[np.bincount(facet_of)[facet_of] == 1]
    for side in (side for link in links if link.dim == dim - 1 for side in link.pairs.T):
        if (unmatched := np.isin(outer, side).all(axis=1)).any():
            raise _mismatch(points[outer[unmatched.argmax()]].mean(axis=0))
    return numbers[vertices]


def _link_of_ends(points: Array, nodes: Indices, axis: int, dim: int) -> Link:
    """Pair the nodes at the two ends of an axis by their other coordinates."""
    x, shift = points[nodes, axis], np.zeros(3)
    shift[axis] = np.ptp(x)
    tolerance = SAME_NODE * np.ptp(points[nodes], axis=0).max()
    low, high = nodes[x <= x.min() + tolerance], nodes[x >= x.max() - tolerance]
    for side, other, move in (low, high, shift), (high, low, -shift):
        found = matching(points[side] + move, points[other], tolerance)
        if (found < 0).any():
            raise _mismatch(points[side[found.argmin()]])
    if len(high) < dim:
        raise InputError(f"it has no flat sides at its ends in {AXES[axis]}, so none to join")
    return Link(dim - 1, np.column_stack([high, low[found]]), np.eye(3), shift)


def _joined_numbers(points: Array, links: list[Link]) -> Indices:
    """A number for each node, which linked nodes share."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    for link in links:
        copies, originals = points[link.pairs.T]
        gaps = np.abs(originals @ link.matrix.T + link.shift - copies).max(axis=1)
        if gaps.max() > SAME_NODE * np.ptp(points, axis=0).max():
            raise _mismatch(copies[gaps.argmax()])
    pairs = np.vstack([link.pairs for link in links])
    graph = coo_array((np.ones(len(pairs)), pairs.T), (len(points), len(points)))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def _confused_edges(edges: Indices, numbers: Indices, points: Array, links: list[Link]) -> Indices:
    """The edges whose ends are joined to each other, or to those of an edge that is no copy."""
    edges = np.take_along_axis(edges, np.argsort(numbers[edges], axis=1), axis=1)
    vectors = points[edges[:, 1]] - points[edges[:, 0]]
    first = first_occurrence(numbers[edges])
    gaps, length = np.full(len(edges), np.inf), abs(vectors).max(axis=1)
    matrices = np.unique([np.eye(3), *(link.matrix for link in links)], axis=0)
    for matrix in *matrices, *np.linalg.inv(matrices):
        gaps = np.minimum(gaps, abs(vectors[first] @ matrix.T - vectors).max(axis=1))
    # Only edges on the periodic sides have copies. Near an axis, others may look like them.
    is_linked = np.isin(edges, np.vstack([link.pairs for link in links])).all(axis=1)
    is_other = (edges != edges[first]).any(axis=1)
    is_wrong = is_other & ((gaps > _SAME_EDGE * length) | ~is_linked)
    is_wrong |= numbers[edges[:, 0]] == numbers[edges[:, 1]]
    return np.unique(np.sort(edges[np.isin(first, first[is_wrong])], axis=1), axis=0)


def _mismatch(point: Array) -> InputError:
    return InputError(f"its periodic sides do not match at {place(point)}. {_UNMATCHED}")
