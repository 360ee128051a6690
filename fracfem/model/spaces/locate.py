"""Finds the cell, and the place in it, that is nearest to each of many points."""

from typing import NamedTuple

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fracfem.base.blocks import invert_blocks
from fracfem.base.parallel import Array
from fracfem.model.spaces.geometry import is_simplex, map_basis, map_element

_CHUNK = 20_000  # points at a time, which bounds the memory for their candidate cells
_INSIDE = 1e-9  # a point this near to a cell, relative to its size, is in it
_NEAREST_CELLS = 8  # tried for a point outside the mesh: as many as meet at a vertex of a 3D grid
_NEWTON_STEPS = 20  # far more than a valid curved cell needs


class Located(NamedTuple):
    """For each point: its cell, its reference coordinates, and its distance from that cell.

    `distance` is zero for a point in its cell, and infinite if the rank has no cell.
    """

    cells: NDArray[np.int32]
    reference: Array
    distance: Array
    cell_size: Array


def locate(mesh: Mesh, points: Array) -> Located:
    """Search the cells that this rank owns. Not collective."""
    dim, count = mesh.topology.dim, len(points)
    found = Located(
        np.zeros(count, np.int32), np.zeros((count, dim)), np.full(count, np.inf), np.ones(count)
    )
    owned = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    if not len(owned) or not count:
        return found
    padding = 1e-10 * np.ptp(mesh.geometry.x, axis=0).max()
    tree = geometry.bb_tree(mesh, dim, padding=padding, entities=owned)
    for start in range(0, count, _CHUNK):
        hits = geometry.compute_collisions_points(tree, points[start : start + _CHUNK])
        first, stop = hits.offsets[:-1].copy(), hits.offsets[1:]
        while len(
            left := np.flatnonzero((first < stop) & (found.distance[start:][: len(stop)] > 0))
        ):
            _keep_nearer(mesh, points, start + left, hits.array[first[left]], found)
            first += 1
    if len(missed := np.flatnonzero(found.distance > 0)):
        from scipy.spatial import KDTree

        midpoints = mesh.geometry.x[mesh.geometry.dofmaps[0][owned]].mean(axis=1)
        nearest = KDTree(midpoints).query(
            points[missed], [*range(1, min(len(owned), _NEAREST_CELLS) + 1)]
        )[1]
        for cells in nearest.T:
            _keep_nearer(mesh, points, missed, cells, found)
    return found


def cells_at(mesh: Mesh, point: Array) -> Located:
    """This rank's cells that hold one point; or, if no rank's do, the nearest. Collective."""
    nearest = locate(mesh, point[None])
    dim = mesh.topology.dim
    cells = nearest.cells[np.isfinite(nearest.distance)]
    if len(cells):
        owned = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
        tree = geometry.bb_tree(mesh, dim, padding=_INSIDE * nearest.cell_size[0], entities=owned)
        cells = np.union1d(cells, geometry.compute_collisions_points(tree, point[None]).array)
    count = len(cells)
    found = Located(cells, np.zeros((count, dim)), np.full(count, np.inf), np.ones(count))
    if count:
        _keep_nearer(mesh, np.tile(point, (count, 1)), np.arange(count), cells, found)
    least = min(mesh.comm.allgather(found.distance.min(initial=np.inf)))
    chosen = found.distance <= least * (1 + _INSIDE)
    return Located(*(values[chosen] for values in found))


def _keep_nearer(mesh: Mesh, points: Array, which: NDArray, cells: NDArray, found: Located) -> None:
    """Keep these cells for the points to which they are nearer than the best so far."""
    gdim, (distinct, own) = mesh.geometry.dim, np.unique(cells, return_inverse=True)
    nodes = mesh.geometry.x[:, :gdim][mesh.geometry.dofmaps[0][distinct]]
    target, nodes = points[which, :gdim] - nodes[:, 0].take(own, axis=0), nodes - nodes[:, :1]
    size = np.abs(nodes).reshape(len(nodes), -1).max(axis=1)[own]
    clamped = np.clip(_pull_back(mesh, nodes, own, target), 0, 1)
    if is_simplex(mesh):
        clamped /= np.maximum(1, np.einsum("pd->p", clamped))[:, None]
    offset = np.einsum("pn,png->pg", map_basis(mesh, clamped)[0], nodes.take(own, axis=0)) - target
    distance = np.sqrt(np.einsum("pg,pg->p", offset, offset))
    distance[distance <= _INSIDE * size] = 0
    better = distance < found.distance[which]
    kept = which[better]
    found.cells[kept], found.reference[kept] = cells[better], clamped[better]
    found.distance[kept], found.cell_size[kept] = distance[better], size[better]


def _pull_back(mesh: Mesh, nodes: Array, own: NDArray, target: Array) -> Array:
    """Gauss-Newton for the reference points. The first step is one for all the points in a cell,
    and the only one if the cells are affine."""
    dim = mesh.topology.dim
    middle = np.full((1, dim), 1 / (dim + 1) if is_simplex(mesh) else 0.5)
    mapped = map_basis(mesh, middle, 1)[:, 0] @ nodes
    inverses, centres = (a.take(own, axis=0) for a in (_inverse(mapped[:, 1:]), mapped[:, 0]))
    X = np.clip(middle + np.einsum("pdg,pg->pd", inverses, target - centres), -1, 2)
    bends = mapped[:, :1] + (map_element(mesh).points - middle) @ mapped[:, 1:] - nodes
    if (np.abs(bends).max(axis=(1, 2)) <= 1e-14 * np.abs(nodes).max(axis=(1, 2))).all():
        return X
    nodes = nodes.take(own, axis=0)
    for _ in range(_NEWTON_STEPS):
        mapped = map_basis(mesh, X, 1).transpose(1, 0, 2) @ nodes
        step = np.einsum("pdg,pg->pd", _inverse(mapped[:, 1:]), target - mapped[:, 0])
        X = np.clip(X + step, -1, 2)
        inside_reach = (np.abs(X - 0.5) < 1.5).all(axis=1)
        if not (np.abs(step[inside_reach]) > 1e-13).any():
            break
    return X


def _inverse(tangents: Array) -> Array:
    """The pseudo-inverse of each Jacobian, which takes an offset in space to a reference step."""
    tangents = np.ascontiguousarray(tangents.transpose(1, 2, 0))
    gram = np.einsum("igp,jgp->ijp", tangents, tangents)
    diagonal = np.einsum("iip->ip", gram)
    diagonal *= 1 + 1e-15  # a curved map may be singular outside its cell
    diagonal += 1e-300
    return np.einsum("ijp,jgp->pig", invert_blocks(gram), tangents, order="C")
