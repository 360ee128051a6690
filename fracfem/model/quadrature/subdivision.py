"""The moments of a function of x in each patch, by adaptive subdivision where it is rough.

Rough boxes are halved along every axis until a patch has its limit of them. What is left lies
along an interface, where more halving would gain one digit for many times the work. Each of those
boxes is therefore integrated along Gauss lines that cross the interface, and only these are halved.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from ufl.core.expr import Expr

from fracfem.base.parallel import Array
from fracfem.model.quadrature.intervals import Enclosure, Mask
from fracfem.model.quadrature.patches import (
    Indices,
    Patches,
    bounding_boxes,
    contract,
    gauss_rule,
    grid,
    legendre,
)
from fracfem.model.symbolic.scalars import evaluator

# By dimension: the rough boxes in all patches together, which bounds the work. Many rough patches
# mean a feature that the mesh resolves.
_BOXES_IN_ALL = {1: 10_000, 2: 1000, 3: 500}
_LEAST_SEARCH = 16  # boxes that any patch may spend to find a feature far smaller than itself
_CORNER_FACTOR = 6  # more boxes go where two jumps meet, since lines cross only one of them
_HIGH = 4.0  # times the largest mean: there a line may be nearing a singularity
_DEEPEST = 26  # halvings of a box, and again of a line: together they reach rounding
_PARTS_A_LINE = 8  # rough ones, on average; these follow any one peak, and bound the work
_FEWEST_POINTS = 4  # along each axis of a part
_NEGLIGIBLE = 1e-8  # variation, as a share of the function's size
_SIGNIFICANT = 1e-4  # change of a moment, as a share of the largest mean
_DIVERGENT = 1e-2  # share of an integral in the parts that are still rough at the end
_BOXES_AT_ONCE = 1024  # bounds the work arrays


class Effort(NamedTuple):
    """How far subdivision goes."""

    boxes: dict[int, int]  # rough ones in a patch, by its dimension
    jump_depth: int  # halvings of a line that crosses a jump
    edge_depth: int  # the same for the edges of a thin feature, from the halving that found it


ACCURATE = Effort({1: 32, 2: 64, 3: 128}, 12, 8)  # resolves a ball to 1e-3
ESTIMATE = Effort({1: 0, 2: 0, 3: 0}, 2, 2)  # and this to some per cent


def is_rough(patches: Patches, data: Expr) -> bool:
    """Whether a function of x may be rough in any patch. Collective."""
    found = patches.tiles is None or bool(Enclosure(data, *patches.tiles).bounds.rough.any())
    if found:
        boxes = map(patches.bounding_boxes, patches.chunks())
        found = any(Enclosure(data, *corners).bounds.rough.any() for corners in boxes)
    return patches.space.comm.allreduce(found, op=MPI.LOR)


class _Boxes(NamedTuple):
    """Boxes in the cubes of some patches. A line has no width across, but a `weight` for it."""

    patch: Indices
    low: Array
    width: Array
    weight: Array

    def only(self, chosen: Mask) -> "_Boxes":
        return _Boxes._make(part[chosen] for part in self)

    def parts(self, offsets: Array, shares: Array, weights: Array | float = 1.0) -> "_Boxes":
        """A part of each box for each row of `offsets`, with these `shares` of its width."""
        count, dim = offsets.shape
        low = self.low[:, None] + offsets * self.width[:, None]
        weight = self.weight[:, None] * np.broadcast_to(weights, count)
        width = (self.width * shares).repeat(count, axis=0)
        return _Boxes(self.patch.repeat(count), low.reshape(-1, dim), width, weight.ravel())


class Moments:
    """`values` are the Legendre moments up to `degree` of `function`, a row for each patch.

    `sizes` are the integrals of its absolute value. `plain` is the first moment as `points` Gauss
    points an axis give it, and `differ` is whether subdivision has changed any moment. Collective.
    """

    def __init__(
        self, function: Expr, patches: Patches, degree: int, points: int, effort: Effort = ACCURATE
    ) -> None:
        self._effort = effort
        self._function, self._patches, self._degree = function, patches, degree
        self._evaluate = evaluator([function], list(ufl.SpatialCoordinate(patches.space.mesh)))
        comm, dim, count = patches.space.comm, patches.dim, len(patches.cells)
        self._rule, self._axes = gauss_rule(points), list(range(dim))
        self.values = np.zeros((count, (degree + 1) ** dim))
        self.sizes = sizes = np.zeros(count)
        for which in patches.chunks():
            self._integrate(self._start(which), self._axes)
            self.values[which], sizes[which] = self._sums, self._sizes
        self._size = comm.allreduce(sizes[np.isfinite(sizes)].max(initial=0), op=MPI.MAX)
        self.plain, marked = self.values[:, 0].copy(), np.zeros(count, bool)
        for which in patches.chunks():
            marked[which] = self._is_rough(Enclosure(function, *patches.bounding_boxes(which)))
        rough = np.flatnonzero(marked)
        self._limit = min(
            effort.boxes[dim], _BOXES_IN_ALL[dim] // (comm.allreduce(len(rough)) or 1)
        )
        self._search_limit = max(self._limit, _LEAST_SEARCH)
        self._rule = gauss_rule(max(points, _FEWEST_POINTS))
        change, step = 0.0, _BOXES_AT_ONCE // self._search_limit
        for first in range(0, len(rough), step):
            self._subdivide(self._start(which := rough[first : first + step]))
            # A singularity that is not integrable keeps the plain rule.
            converged = np.isfinite(self._sizes) & (self._unresolved <= _DIVERGENT * self._sizes)
            which, sums = which[converged], self._sums[converged]
            changes = np.nan_to_num(np.abs(sums - self.values[which]), nan=np.inf)
            self.values[which], sizes[which] = sums, self._sizes[converged]
            change = changes.max(initial=change)
        self.differ = comm.allreduce(change, op=MPI.MAX) > _SIGNIFICANT * self._size

    def _start(self, which: Indices) -> _Boxes:
        """Reset the sums for these patches, and return their whole cubes."""
        count, dim = len(which), self._patches.dim
        self._maps = self._patches.maps(which)
        self._sums = np.zeros((count, self.values.shape[1]))
        self._sizes, self._unresolved = np.zeros((2, count))
        return _Boxes(
            np.arange(count), np.zeros((count, dim)), np.ones((count, dim)), np.ones(count)
        )

    def _subdivide(self, boxes: _Boxes) -> None:
        """Integrate the boxes: halve the rough ones up to the limit, then cross them by lines."""
        dim, most = self._patches.dim, np.zeros(len(boxes.patch), int)
        halves, crossed = grid([np.array([0, 0.5])] * dim), []
        for _ in range(_DEEPEST):
            boxes, is_hidden, has_corner, _ = self._integrate_smooth(boxes, self._axes)
            most = np.maximum(most, np.bincount(boxes.patch, minlength=len(most)))
            allowed = np.where(is_hidden, self._search_limit, self._limit)
            allowed[has_corner] = max(_CORNER_FACTOR * self._limit, _LEAST_SEARCH)
            crossed.append(boxes.only(is_spent := most[boxes.patch] > allowed))
            boxes = boxes.only(~is_spent).parts(halves, np.full(dim, 0.5))
            if not len(boxes.patch):
                break
        if dim == 1:
            crossed.append(boxes)
        else:
            self._integrate(boxes, self._axes, is_resolved=False)
        boxes = _Boxes(*map(np.concatenate, zip(*crossed, strict=True)))
        if len(boxes.patch):
            best = self._crossing_axis(boxes)
            for axis in np.unique(best):
                self._along_lines(boxes.only(best == axis), int(axis))

    def _crossing_axis(self, boxes: _Boxes) -> Indices:
        """The axis along which the causes of the roughness change most."""
        whole, scores = self._enclose(boxes, self._axes)[0].causes, []
        for along in np.eye(self._patches.dim):
            middle = boxes.parts((1 - along[None]) / 2, along)
            line, score = self._enclose(middle, self._axes)[0].causes, np.zeros(len(boxes.patch))
            with np.errstate(all="ignore"):
                for (width, weight), (part, _) in zip(whole, line, strict=True):
                    score += weight * np.nan_to_num(part / width, posinf=0)
            scores.append(score)
        return np.argmax(scores, axis=0)

    def _along_lines(self, boxes: _Boxes, axis: int) -> None:
        """Integrate the boxes by a Gauss rule across `axis`, and by bisection along it."""
        along, effort = np.eye(self._patches.dim)[axis], self._effort
        rules = [(np.zeros(1), np.ones(1)) if a == axis else self._rule for a in self._axes]
        offsets, weights = map(grid, zip(*rules, strict=True))
        boxes = boxes._replace(weight=boxes.weight * np.delete(boxes.width, axis, 1).prod(axis=1))
        lines = boxes.parts(offsets, along, weights.prod(axis=1))
        most = _PARTS_A_LINE * np.bincount(lines.patch) + self._search_limit
        halves = np.outer([0, 0.5], along), along / 2
        enough = np.full(len(most), effort.jump_depth)
        for depth in range(_DEEPEST):
            lines, is_hidden, _, is_high = self._integrate_smooth(lines, [axis])
            enough[lines.patch[is_hidden]] = max(effort.jump_depth, depth + effort.edge_depth)
            is_done = (np.bincount(lines.patch, minlength=len(most)) > most)[lines.patch]
            is_done |= ~(is_hidden | is_high) & (depth >= enough[lines.patch])
            self._integrate(lines.only(is_done).parts(*halves), [axis])
            lines = lines.only(~is_done).parts(*halves)
            if not len(lines.patch):
                break
        self._integrate(lines, [axis], is_resolved=False)

    def _integrate_smooth(self, boxes: _Boxes, axes: list[int]) -> tuple[_Boxes, Mask, Mask, Mask]:
        """Integrate the smooth boxes. Return the others, and for each whether its feature is hidden
        from its corners, has several jumps, and may be singular."""
        if not len(boxes.patch):
            return boxes, (none := np.zeros(0, bool)), none, none
        enclosure, corners = self._enclose(boxes, axes)
        rough = self._is_rough(enclosure)
        self._integrate(boxes.only(~rough), axes)
        with np.errstate(invalid="ignore"):
            width = enclosure.bounds.width[rough]
            is_seen = 2 * np.ptp(self._sample(corners[:, rough]), axis=1) >= width
        jumps = enclosure.jumps[rough]
        return boxes.only(rough), ~is_seen, jumps > 1, (jumps == 0) & (width > _HIGH * self._size)

    def _enclose(self, boxes: _Boxes, axes: list[int]) -> tuple[Enclosure, Array]:
        ends = self._parameters(boxes, axes, np.array([0.0, 1.0]))
        corners = self._patches.place(self._maps[boxes.patch], ends)
        return Enclosure(self._function, *bounding_boxes(corners)), corners

    def _is_rough(self, enclosure: Enclosure) -> Mask:
        with np.errstate(invalid="ignore"):
            return enclosure.bounds.rough & (enclosure.bounds.width > _NEGLIGIBLE * self._size)

    def _parameters(self, boxes: _Boxes, axes: list[int], shares: Array) -> list[Array]:
        return [
            boxes.low[:, a, None] + boxes.width[:, a, None] * (shares if a in axes else 0)
            for a in self._axes
        ]

    def _sample(self, x: Array) -> Array:
        return np.broadcast_to(self._evaluate(*x)[0], x.shape[1:])

    def _integrate(self, boxes: _Boxes, axes: list[int], is_resolved: bool = True) -> None:
        """Add the moments of the boxes to those of their patches."""
        if not len(boxes.patch):
            return
        parameters = self._parameters(boxes, axes, self._rule[0])
        values = self._sample(self._patches.place(self._maps[boxes.patch], parameters))
        tests = []
        for axis, s in enumerate(parameters):
            weights = boxes.width[:, axis, None] * self._rule[1] if axis in axes else 1.0
            weights = weights * (1 - s) ** (axis * self._patches.is_simplex)
            tests.append(legendre(s, self._degree).swapaxes(1, 2) * weights[:, None])
        with np.errstate(invalid="ignore"):
            moments = boxes.weight[:, None] * contract(values, tests)
            sizes = boxes.weight * contract(np.abs(values), [t[:, :1] for t in tests])[:, 0]
            for column, own in zip(self._sums.T, moments.T, strict=True):
                column += np.bincount(boxes.patch, own, len(column))
        self._sizes += (sizes := np.bincount(boxes.patch, sizes, len(self._sizes)))
        if not is_resolved:
            self._unresolved += sizes
