"""A mesh as a list of cells that each carry their own shape and tags, so it is easy to divide."""

from dataclasses import dataclass, replace
from typing import Self

import basix
import numpy as np

from fracfem.base.parallel import Array
from fracfem.meshes.domain import Indices
from fracfem.meshes.node_order import DIMENSIONS

NO_TAG = -(2**31)
ARRAYS = ("vertices", "nodes", "tags", "facet_tags")
_CURVE_BITS = 20  # for each axis, so that three fit in one 64-bit key


@dataclass(frozen=True)
class Cells:
    """The cells of a mesh, with their vertex numbers, node coordinates and tags.

    Each array has a row for each cell, in Basix's order of vertices, nodes and facets. If the mesh
    is `periodic`, a vertex may lie at different places in different cells.
    """

    shape: str
    degree: int
    vertices: Indices
    nodes: Array
    tags: Indices
    facet_tags: Indices
    periodic: bool = False

    @property
    def dim(self) -> int:
        return DIMENSIONS[self.shape]

    def __len__(self) -> int:
        return len(self.vertices)

    def __getitem__(self, rows: slice | Indices) -> Self:
        return replace(self, **{name: getattr(self, name)[rows] for name in ARRAYS})

    def in_z_order(self) -> Self:
        """Sorted along a space-filling curve, so that any run of cells is a compact region."""
        centres = self.nodes.mean(axis=1)
        centres -= centres.min(axis=0)
        steps = (centres / (centres.max() or 1) * (2**_CURVE_BITS - 1)).astype(np.int64)
        keys = np.zeros(len(self), dtype=np.int64)
        for bit in reversed(range(_CURVE_BITS)):
            for axis in steps.T:
                keys = 2 * keys + (axis >> bit & 1)
        return self[np.argsort(keys, kind="stable")]


def sub_entities(shape: str) -> list[list[list[int]]]:
    """For each dimension, the corners of each entity of the reference cell."""
    return basix.topology(basix.CellType[shape])


def first_occurrence(rows: Indices) -> Indices:
    """For each row, the index of the first one that holds the same numbers in any order."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    new = np.ones(len(rows), dtype=bool)
    new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    first = np.empty(len(rows), dtype=np.int64)
    first[order] = order[new][np.cumsum(new) - 1]
    return first
