"""Carries dof vectors from the partition that wrote them to the one that reads them.

A writer stores its arrays as they are, beside its cells. A reader finds each of its own cells among
those by the midpoint, which also tells the two sides of a slit apart, and takes the cell's dofs.
Neither sends a message or holds more than its own part of the mesh.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy  # it loads `sparse` on first use
from dolfinx import fem
from numpy.typing import NDArray

from fracfem.base.errors import InputError
from fracfem.base.messages import coordinates
from fracfem.base.parallel import Array
from fracfem.meshes.domain import Indices
from fracfem.results.storage.files import JsonTable, Numbers, Piece, row_blocks
from fracfem.results.storage.reference import dof_change, signature

_CELL_TOLERANCE = 1e-6  # of the distance from a cell's midpoint to its nearest vertex
_ROUNDING = 1e-14  # of the coordinates


def space_signature(V: fem.FunctionSpace) -> JsonTable:
    """The global sizes and the element, which a space must match to read a saved vector."""
    topology = V.mesh.topology
    return {
        "cells": topology.index_map(topology.dim).size_global,
        "element": signature(V.ufl_element()),
        "dofs": V.dofmap.index_map.size_global * V.dofmap.index_map_bs,
    }


def layout_arrays(V: fem.FunctionSpace, prefix: str) -> dict[str, Numbers]:
    """The arrays that say where this rank's dofs are. The large ones are views."""
    topology, dofs = V.mesh.topology, V.dofmap.index_map
    cells = topology.index_map(topology.dim).size_local
    arrays = {
        "nodes": V.mesh.geometry.x,
        "cell_nodes": V.mesh.geometry.dofmaps[0][:cells],
        "cell_dofs": V.dofmap.list[:cells],
        "range": np.array(dofs.local_range, dtype=np.int64),
        "ghosts": dofs.ghosts,
    }
    if V.element.needs_dof_transformations:
        arrays["orientations"] = _orientations(V)[:cells]
    return {prefix + name: np.asarray(array) for name, array in arrays.items()}


def global_dofs(piece: Piece, prefix: str, local: Numbers) -> Indices:
    """The writer's global numbers of some of a piece's dof blocks."""
    start, stop = piece[prefix + "range"]
    numbers, ghost = local.astype(np.int64) + start, local >= stop - start
    numbers[ghost] = piece[prefix + "ghosts"][local[ghost] - (stop - start)]
    return numbers


class Relocation:
    """Reads into V the vectors of the space that `layout_arrays` wrote into the pieces."""

    def __init__(self, V: fem.FunctionSpace, pieces: Sequence[Piece], prefix: str) -> None:
        self._V, self._prefix, self._block = V, prefix, V.dofmap.index_map_bs
        self.pieces = [piece for piece in pieces if prefix + "range" in piece]
        self._owned = V.dofmap.index_map.size_local * self._block
        matrix = self._assemble()
        self._parts = []
        for number, piece in enumerate(self.pieces):
            start, stop = piece[prefix + "range"] * self._block
            ours = (matrix.col >= start) & (matrix.col < stop)
            if ours.any():
                used, columns = np.unique(matrix.col[ours] - start, return_inverse=True)
                entries = matrix.data[ours], (matrix.row[ours], columns)
                self._parts.append(
                    (number, used, scipy.sparse.csr_array(entries, (self._owned, len(used))))
                )

    def __call__(self, stored: Sequence[Array]) -> Array:
        """This rank's (rows, owned dofs) array, from the one in each of `pieces`."""
        values = np.zeros((len(stored[0]), self._owned))
        for number, used, matrix in self._parts:
            for rows in row_blocks(values):
                values[rows] += (matrix @ stored[number][rows][:, used].T).T
        return values

    def _assemble(self) -> "scipy.sparse.coo_array":
        """The matrix from the writer's global vector to the owned dofs."""
        V, done = self._V, np.zeros(self._owned, dtype=bool)
        orientations = _orientations(V)
        changes: dict[bytes, scipy.sparse.coo_array] = {}
        none: Indices = np.empty(0, np.int64)
        rows, columns, weights = [none], [none], [np.empty(0)]
        for piece, old, new, vertices in _matches(V, self.pieces, self._prefix):
            old_dofs = global_dofs(piece, self._prefix, piece[self._prefix + "cell_dofs"][old])
            old_dofs, new_dofs = self._unblocked(old_dofs), self._unblocked(V.dofmap.list[new])
            name = self._prefix + "orientations"
            was = piece[name][old] if name in piece else np.zeros_like(old)
            for key, cells in _groups(np.c_[was, orientations[new], vertices]):
                if key.tobytes() not in changes:
                    change = dof_change(V.ufl_element(), key[2:], int(key[0]), int(key[1]))
                    changes[key.tobytes()] = scipy.sparse.coo_array(change)
                entries, dofs = changes[key.tobytes()], new_dofs[cells]
                chosen = _first_visits(dofs, done)[:, entries.row]
                rows.append(dofs[:, entries.row][chosen])
                columns.append(old_dofs[cells][:, entries.col][chosen])
                weights.append(np.broadcast_to(entries.data, chosen.shape)[chosen])
        places = np.concatenate(rows), np.concatenate(columns)
        return scipy.sparse.coo_array(
            (np.concatenate(weights), places), (self._owned, space_signature(V)["dofs"])
        )

    def _unblocked(self, blocks: Numbers) -> Indices:
        """Expand each row of dof blocks into its scalar dofs."""
        dofs = blocks.astype(np.int64)[:, :, None] * self._block + np.arange(self._block)
        return dofs.reshape(len(blocks), -1)


def _orientations(V: fem.FunctionSpace) -> NDArray[np.uint32]:
    """Each cell's permutation info, or zeros if the element does not depend on it."""
    if V.element.needs_dof_transformations:  # building the space has computed them
        return V.mesh.topology.get_cell_permutation_info()
    return np.zeros(len(V.dofmap.list), dtype=np.uint32)


def _groups(keys: Indices) -> Iterator[tuple[Indices, Indices]]:
    """Each distinct row, with the numbers of the rows that equal it."""
    order = np.lexsort(keys.T)
    for members in np.split(order, np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1):
        yield keys[members[0]], members


def _first_visits(dofs: Indices, done: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Mark the first occurrence of each owned dof that is not in `done`, and add it to `done`."""
    distinct, places = np.unique(dofs, return_index=True)
    distinct, places = distinct[distinct < len(done)], places[distinct < len(done)]
    first = np.zeros(dofs.size, dtype=bool)
    first[places] = ~done[distinct]
    done[distinct] = True
    return first.reshape(dofs.shape)


def _matches(
    V: fem.FunctionSpace, pieces: Sequence[Piece], prefix: str
) -> Iterator[tuple[Piece, Indices, Indices, Indices]]:
    """Find this rank's cells among the stored ones, in batches.

    Yields a piece, its cells' numbers, their numbers here, and each vertex's place in the stored
    cell. Raises InputError unless every cell is found exactly once.
    """
    from scipy.spatial import KDTree

    x, cell_nodes = V.mesh.geometry.x, np.asarray(V.mesh.geometry.dofmaps[0])
    if len(cell_nodes) == 0:
        return
    corners = V.mesh.ufl_cell().num_vertices
    middles, tolerances = np.empty((len(cell_nodes), 3)), np.empty(len(cell_nodes))
    for rows in row_blocks(cell_nodes):
        nodes = x[cell_nodes[rows]]
        middles[rows] = nodes.mean(axis=1)
        radii = np.linalg.norm(nodes[:, :corners] - middles[rows, None], axis=2).min(axis=1)
        tolerances[rows] = _CELL_TOLERANCE * radii + _ROUNDING * abs(x).max()
    tree, reach = KDTree(middles, balanced_tree=False), tolerances.max()
    found = np.zeros(len(cell_nodes), dtype=int)
    for piece in pieces:
        old_x, old_cells = piece[prefix + "nodes"], piece[prefix + "cell_nodes"]
        if len(old_cells) == 0 or (old_x.min(0) > x.max(0) + reach).any():
            continue
        if (old_x.max(0) < x.min(0) - reach).any():
            continue
        for rows in row_blocks(old_cells):
            nodes = old_x[old_cells[rows]]
            distance, nearest = tree.query(nodes.mean(axis=1), distance_upper_bound=reach)
            old = np.flatnonzero(distance <= tolerances.take(nearest, mode="clip"))
            new = nearest[old]
            apart = x[cell_nodes[new, :corners]][:, :, None] - nodes[old, None, :corners]
            gaps = np.einsum("cijk,cijk->cij", apart, apart)
            same = gaps.min(axis=2).max(axis=1) <= tolerances[new] ** 2
            np.add.at(found, new[same], 1)
            if same.any():
                yield piece, rows.start + old[same], new[same], gaps.argmin(axis=2)[same]
    if (found != 1).any():
        place = coordinates(middles[np.argmax(found != 1), : V.mesh.geometry.dim])
        raise InputError(
            f"the mesh is not the one that the run was saved on: the cell at {place} differs. "
            "Resume on the same mesh"
        )
