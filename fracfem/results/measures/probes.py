"""Values of the solution at chosen points."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from fracfem.base.errors import InputError
from fracfem.base.messages import coordinates
from fracfem.base.parallel import Array
from fracfem.model.spaces.geometry import map_element
from fracfem.model.spaces.sampling import Sampler
from fracfem.model.spaces.space import Space

type Points = Sequence[Sequence[float]] | Array

# How far outside the mesh a probe may lie, in cell sizes.
# A point on a curved wall lies just outside the cells that approximate it.
_NEAR_BOX, _NEAR_STRAIGHT, _NEAR_CURVED = 1e-6, 0.1, 0.01


class Probes:
    """Call it with a function for the values of its Lagrange fields, a row a point. Collective."""

    def __init__(self, space: Space, points: Points) -> None:
        self._space = space
        places = padded(points, space.mesh.geometry.dim, "probe")
        shapes = [tuple(element.reference_value_shape) for element in space.elements]
        components = [part for part in space.components if len(shapes[part.field]) < 2]
        self._shapes = {part.field: (len(places), *shapes[part.field]) for part in components}
        self._samplers = [(c.field, Sampler(space, c, places)) for c in components if len(places)]
        try:
            for _, sampler in self._samplers:
                require_inside(space, places, sampler.distance, "probe")
        except InputError:
            self.close()
            raise

    def __call__(self, function: fem.Function) -> dict[str, Array]:
        owned = function.x.array[: self._space.owned]
        return {
            self._space.names[field]: np.array(
                [sampler(owned) for own, sampler in self._samplers if own == field]
            ).T.reshape(shape)
            for field, shape in self._shapes.items()
        }

    def close(self) -> None:
        while self._samplers:
            self._samplers.pop()[1].close()


def require_inside(space: Space, points: Array, distances: Array, noun: str) -> None:
    """Refuse a point whose distance from the mesh, in cell sizes, is too large. Collective."""
    near = _NEAR_CURVED if map_element(space.mesh).degree > 1 else _NEAR_STRAIGHT
    near = _NEAR_BOX if space.uniform_grid else near
    if len(outside := np.flatnonzero(distances > near)):
        place = coordinates(points[outside[0], : space.mesh.geometry.dim])
        raise InputError(f"the {noun} at {place} lies outside the mesh")


def padded(points: Points, dim: int, noun: str) -> Array:
    """The points with three coordinates each, if they suit a mesh of this dimension."""
    rows = np.zeros((len(points), 3))
    for row, point in zip(rows, points, strict=True):
        try:
            given = np.atleast_1d(np.asarray(point, dtype=float))
            fits = dim <= len(given) <= 3 and np.isfinite(given).all() and not given[dim:].any()
            row[: len(given)] = given
        except (TypeError, ValueError):
            fits = False
        if not fits:
            raise InputError(f"the {noun} {point!r} must have {dim} coordinate{'s' * (dim > 1)}")
    return rows
