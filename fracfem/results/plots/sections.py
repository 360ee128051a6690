"""The lines or triangles on which a field is drawn: the mesh itself, a slice, or its surface."""

from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np

from fracfem.base.parallel import Array
from fracfem.meshes.cells import first_occurrence
from fracfem.meshes.domain import Indices

_ALMOST_HALF = 0.499_876_543  # for rounding, so that no round coordinate falls between two nodes
_FINEST_GRID = 1_000_003  # points that agree to a millionth of the domain are the same point


@dataclass(frozen=True)
class Section:
    """Lines or triangles whose points lie on the edges of a mesh.

    Each point lies a `fraction` of the way between the two mesh points in its row of `ends`.
    """

    points: Array
    cells: Indices
    ends: Indices
    fraction: Array

    @classmethod
    def of(cls, points: Array, cells: Indices) -> Self:
        used = np.zeros(len(points), dtype=bool)
        used[cells] = True
        ends = np.flatnonzero(used)[:, None].repeat(2, axis=1)
        return cls(points[used], (np.cumsum(used) - 1)[cells], ends, np.zeros(len(ends)))

    def sample(self, values: Array) -> Array:
        """Interpolate values at the mesh's points to the section's."""
        start, end = values[self.ends[:, 0]].T, values[self.ends[:, 1]].T
        return (start + self.fraction * (end - start)).T

    def thinned(self, resolution: int) -> Self:
        """Merge the points in each box of a grid, if there are far more triangles than boxes."""
        if self.cells.shape[1] < 3 or len(self.cells) < 3 * resolution**2:
            return self
        kept, box = one_in_each_box(self.points, resolution)
        cells = box[self.cells]
        cells = cells[(cells != np.roll(cells, 1, axis=1)).all(axis=1)]
        return type(self)(self.points[kept], cells, self.ends[kept], self.fraction[kept])


def one_in_each_box(points: Array, resolution: int) -> tuple[Indices, Indices]:
    """The point nearest each node of a grid over the points, and each point's place among those."""
    extent = np.ptp(points, axis=0)
    scaled = (points - points.min(axis=0)) / np.where(extent > 0, extent, 1) * resolution
    nodes = np.floor(scaled + _ALMOST_HALF).astype(np.int64)
    keys: Indices = nodes @ (resolution + 1) ** np.arange(points.shape[1])
    order = np.argsort(((scaled - nodes) ** 2).sum(axis=1))
    distinct, first = np.unique(keys[order], return_index=True)
    return order[first], np.searchsorted(distinct, keys)


def middle_slice(points: Array, tetrahedra: Indices, axis: int) -> tuple[Section, float]:
    """Cut across the middle of an axis. Returns the plane section, and its coordinate."""
    height = points[:, axis]
    # A little off the middle: points there, which many meshes have, round to either side of it.
    level = height.min() + (0.5 + 1e-7) * np.ptp(height)
    count = (height > level)[tetrahedra].sum(axis=1)
    if not (count % 4).any():  # the middle is a gap between two pieces
        level = height[tetrahedra[0]].mean()
        count = (height > level)[tetrahedra].sum(axis=1)
    cut, count = tetrahedra[count % 4 > 0], count[count % 4 > 0]
    cut = np.take_along_axis(cut, np.argsort(height[cut], axis=1), axis=1)
    # By the number of corners above: the edges that hold the corners of each triangle of the cut.
    crossings = {
        1: [[(0, 3), (1, 3), (2, 3)]],
        2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 2), (1, 3)]],
        3: [[(0, 1), (0, 2), (0, 3)]],
    }
    ends = np.vstack([cut[count == n][:, edges].reshape(-1, 2) for n, edges in crossings.items()])
    low, high = points[ends[:, 0]], points[ends[:, 1]]
    fraction = (level - low[:, axis]) / (high - low)[:, axis]
    flat = np.delete(low + fraction[:, None] * (high - low), axis, axis=1)
    return Section(flat, np.arange(len(ends)).reshape(-1, 3), ends, fraction), float(level)


def surface(points: Array, tetrahedra: Indices) -> Section:
    """The faces that only one tetrahedron has. Points may be repeated from cell to cell."""
    _, place = one_in_each_box(points, _FINEST_GRID)
    faces = tetrahedra[:, list(combinations(range(4), 3))].reshape(-1, 3)
    first = first_occurrence(place[faces])
    return Section.of(points, faces[np.bincount(first)[first] == 1])
