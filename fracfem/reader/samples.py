"""A few points of the domain and its boundary, equal on all ranks, at which formulas are tried."""

from collections.abc import Iterable

import numpy as np
from dolfinx.mesh import compute_midpoints, entities_to_geometry
from numpy.typing import NDArray

from fracfem.base.parallel import Array
from fracfem.meshes import Domain
from fracfem.model.spaces.geometry import joined_points
from fracfem.reader.formulas.expression import AXES, Expr
from fracfem.reader.formulas.numeric import Point, evaluate
from fracfem.reader.groups import cell_regions, facet_cells

# Points for each region and boundary part: enough to tell two formulas apart, and cheap.
_COUNT = 48
# Irrational steps, so that no periodic function vanishes at all the points.
_SPREAD = np.outer(np.arange(1, _COUNT + 1), np.sqrt([2, 3, 5, 7])) % 1
_TIMES = np.append(_SPREAD[:8, 3], 1)[:, None]  # as shares of the run


class Samples:
    """Sample points inside a domain and on each part of its boundary. Collective to make.

    Two formulas agree on the boundary if they do so to `tolerance`, relative to their size.
    """

    def __init__(self, domain: Domain, refined: bool) -> None:
        # Refinement puts new vertices on chords, off the curve that a formula describes.
        self.tolerance = 1e-2 if refined else 1e-6
        self._inside, self._boundary = _of_box(domain) if domain.box else _of_file(domain)
        pairs = joined_points(domain.mesh)
        pairs = np.concatenate(domain.mesh.comm.allgather(pairs[_some(np.arange(len(pairs)))]))
        self._joined = np.pad(pairs.transpose(1, 2, 0), ((0, 0), (0, 1), (0, 0)))
        self.is_periodic = len(pairs) > 0

    @property
    def inside(self) -> Point:
        return _point(self._inside)

    def on(self, tags: Iterable[int]) -> Point:
        """The points on the boundary parts with these tags."""
        return _point(np.hstack([self._boundary[tag] for tag in tags]))

    def difference(self, first: Expr, second: Expr, at: Point, end: float) -> float:
        """The largest difference at `at`, at times up to `end`, relative to the two's size."""
        times = {"t": end * _TIMES}
        size = max(_largest(e, {**p, **times}) for e in (first, second) for p in (at, self.inside))
        return _largest(first - second, {**at, **times}) / size if size else 0.0

    def jumps_across_period(self, expr: Expr, end: float, scale: Expr) -> bool:
        """Whether a formula differs on two joined sides, measured against the size of `scale`."""
        times = {"t": end * _TIMES}
        here, there = (evaluate(expr, {**_point(rows), **times}) for rows in self._joined)
        size = _largest(scale, {**self.inside, **times})
        return bool(np.any(np.abs(here - there) > self.tolerance * size))


def _largest(expr: Expr, point: Point) -> float:
    values = np.abs(evaluate(expr, point))
    return float(np.max(values, initial=0.0, where=np.isfinite(values)))


def _point(rows: Array) -> Point:
    return dict(zip((*AXES, "region"), rows, strict=True))


def _of_box(domain: Domain) -> tuple[Array, dict[int, Array]]:
    inside, boundary = np.zeros((4, _COUNT)), {}
    for axis, (low, high) in enumerate(domain.box or ()):
        inside[axis] = low + (high - low) * _SPREAD[:, axis]
    for tag in domain.exterior:
        axis, position = side(domain, tag)
        boundary[tag] = inside.copy()
        boundary[tag][axis] = position
    return inside, boundary


def side(domain: Domain, tag: int) -> tuple[int, float]:
    """The axis normal to a side of a box, and the side's coordinate on that axis."""
    assert domain.box
    axis, upper = divmod(tag - 1, 2)
    return axis, domain.box[axis][upper]


def _of_file(domain: Domain) -> tuple[Array, dict[int, Array]]:
    mesh, dimension = domain.mesh, domain.mesh.topology.dim
    regions = cell_regions(domain)
    owned = regions[: mesh.topology.index_map(dimension).size_local]
    groups = [_some(np.flatnonzero(owned == tag)) for tag in np.unique(owned)]
    cells = np.concatenate([np.empty(0, dtype=np.int32), *groups])
    mesh.topology.create_connectivity(dimension, dimension)
    inside = np.vstack([compute_midpoints(mesh, dimension, cells).T, regions[cells]])

    boundary = {}
    for tag in sorted({*domain.exterior}.union(*domain.parts.values())):
        facets = _some(domain.facets([tag]))
        beside = regions[facet_cells(domain, facets)]
        corners = entities_to_geometry(mesh, dimension - 1, facets)[:, 0]
        rows = np.vstack([mesh.geometry.x[corners].T, beside])
        boundary[tag] = np.hstack(mesh.comm.allgather(rows))
    return np.hstack(mesh.comm.allgather(inside)), boundary


def _some(indices: NDArray[np.integer]) -> NDArray[np.int32]:
    """At most `_COUNT` of the indices, evenly spread."""
    return indices[:: 1 + len(indices) // _COUNT].astype(np.int32)
