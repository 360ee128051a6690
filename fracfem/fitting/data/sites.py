"""Where and when the data were measured, checked against the problem."""

from bisect import bisect_left
from dataclasses import astuple, dataclass

import numpy as np
from numpy.typing import NDArray

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array
from fracfem.fitting.data.measurements import Indices, Measurements
from fracfem.fitting.data.roles import CARTESIAN, Observables
from fracfem.model.spaces.space import Space
from fracfem.reader.model import Model
from fracfem.results.measures.probes import Probes

# The tolerance holds at the stop times, so there is one in each such factor of the data's times.
_STOP_RATIO = 10


@dataclass(frozen=True)
class Sites:
    """For each value its name, time, point and data set.

    A point of NaNs stands for the mean over the domain, or for a quantity.
    """

    names: NDArray[np.str_]
    times: Array
    points: Array
    datasets: Indices

    def only(self, kept: NDArray[np.bool_] | Indices) -> "Sites":
        return Sites(self.names[kept], self.times[kept], self.points[kept], self.datasets[kept])

    def joined(self, other: "Sites") -> "Sites":
        return Sites(*map(np.concatenate, zip(astuple(self), astuple(other), strict=True)))

    @property
    def has_point(self) -> NDArray[np.bool_]:
        return np.isfinite(self.points).any(axis=1)


def stop_times(times: Array) -> tuple[float, ...]:
    """The first and last time after 0, and some between them, at even steps of the logarithm."""
    if not len(later := np.unique(times[times > 0])):
        return ()
    count = 1 + int(np.ceil(np.log(later[-1] / later[0]) / np.log(_STOP_RATIO)))
    wanted = np.geomspace(later[0], later[-1], count)[:-1]
    return tuple(np.unique([*later[np.searchsorted(later, wanted)], later[-1]]).tolist())


def observables(model: Model) -> Observables:
    """What a table may hold of this problem."""
    axes = CARTESIAN if model.problem.coordinates == "cartesian" else ("r", "z")
    dimension = model.problem.mesh.geometry.dim if model.has_mesh else 0
    quantities = model.document.get("output", {}).get("quantities", {})
    # A component of a vector is measured through a quantity.
    scalars = tuple(name for name in model.document["unknowns"] if name not in model.vectors)
    return Observables(scalars, tuple(quantities), axes[:dimension])


def locate(data: Measurements, axes: tuple[str, ...]) -> Sites:
    """The sites of the data, whose points must have the coordinates `axes`."""
    points = np.full((len(data.values), len(axes)), np.nan)
    for number, curve in enumerate(data.curves):
        if not (given := dict(curve.coordinates)):
            continue
        own = data.curve_index == number
        for position, axis in enumerate(axes):
            # On a radial mesh r and z may also go by their Cartesian names.
            if (name := axis if axis in given else CARTESIAN[position]) not in given:
                raise InputError(
                    f"{curve.source} needs a column {axis}, or at = {{ {axis} = ... }}: the mesh "
                    f"is {len(axes)}D"
                )
            points[own, position] = given.pop(name)
        for axis, values in given.items():
            if values.any():
                raise InputError(
                    f"{curve.source}, row {curve.rows[values != 0][0]}: {axis} is not 0, and the "
                    f"mesh has only {' and '.join(axes)}. Remove the column, or solve in more "
                    "dimensions"
                )
    return Sites(data.names, data.times, points, data.datasets)


def check_sites(model: Model, data: Measurements, sites: Sites, entries: Indices) -> None:
    """Refuse the first of these entries that lies outside the problem. Collective."""
    late = entries[sites.times[entries] > model.settings.end * (1 + 1e-12)]
    if len(late):
        raise InputError(
            f"{data.where(late[0])}: the time {sites.times[late[0]]:g} is after time.end = "
            f"{model.settings.end:g}. Check the units, or raise time.end and time.steps"
        )
    if not len(entries := entries[sites.has_point[entries]]):
        return
    space = Space(model.problem.mesh, model.problem.element)
    if (index := _first_outside(space, sites.points[entries])) is not None:
        raise InputError(
            f"{data.where(entries[index])}: the point {sites.points[entries[index]].tolist()} is "
            "outside the mesh. Check the units"
        )


def _first_outside(space: Space, points: Array) -> int | None:
    def holds_outsider(count: int) -> bool:
        try:
            Probes(space, np.unique(points[:count], axis=0)).close()
        except InputError:
            return True
        return False

    if not holds_outsider(len(points)):
        return None
    return bisect_left(range(1, len(points) + 1), True, key=holds_outsider)
