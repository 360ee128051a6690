"""The grid lines of a box: equally spaced, graded or refined, and periodic or not."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array

type Bounds = tuple[tuple[float, float], ...]

AXES = "xyz"
SHAPES = {1: ("interval",), 2: ("quadrilateral", "triangle"), 3: ("hexahedron", "tetrahedron")}
# A cell narrower than this, relative to its coordinates, has too few digits for its shape.
NARROWEST_CELL = 1e-12
# DOLFINx knows an edge by its vertices, and across a shorter period two edges have the same ones.
FEWEST_PERIODIC_CELLS = 3


@dataclass(frozen=True, eq=False)
class BoxGrid:
    """A tensor grid: for each axis, its grid lines and whether its two ends are joined."""

    lines: tuple[Array, ...]
    shape: str
    periodic: tuple[bool, ...]

    def __post_init__(self) -> None:
        for axis, x, periodic in zip(AXES, self.lines, self.periodic, strict=False):
            if not (np.diff(x) > NARROWEST_CELL * np.maximum(abs(x[1:]), abs(x[:-1]))).all():
                raise InputError(
                    f"the cells are too small in {axis} for floating point so far from the origin: "
                    "move the box nearer to 0, or use fewer cells or less grading"
                )
            if periodic and len(x) <= FEWEST_PERIODIC_CELLS:
                raise InputError(
                    f"a periodic axis needs {FEWEST_PERIODIC_CELLS} or more cells, and {axis} has "
                    f"{len(x) - 1}"
                )

    @property
    def cells(self) -> tuple[int, ...]:
        return tuple(len(x) - 1 for x in self.lines)

    @property
    def bounds(self) -> Bounds:
        return tuple((float(x[0]), float(x[-1])) for x in self.lines)

    def with_cells(self, cells: Sequence[int]) -> Self:
        """A grid with the same grading. It is nested in this one if `cells` divide its own."""
        lines = (
            np.interp(np.linspace(0, len(x) - 1, count + 1), np.arange(len(x)), x)
            for x, count in zip(self.lines, cells, strict=True)
        )
        return replace(self, lines=tuple(lines))


def box_grid(
    bounds: Sequence[Sequence[float]],
    cells: Sequence[int],
    shape: str,
    grading: float | Sequence[float] = 1,
    periodic: bool | Sequence[str] = False,
) -> BoxGrid:
    """Check the arguments of `box_domain`, and place the lines."""
    if (dim := len(bounds)) not in SHAPES:
        raise InputError(f"a box has 1 to 3 dimensions, not {dim}")
    if shape not in SHAPES[dim]:
        allowed = " or ".join(SHAPES[dim])
        raise InputError(f"a cell of a {dim}D box has the shape {allowed}, not {shape}")
    if len(cells) != dim or min(cells) < 1:
        raise InputError(f"a {dim}D box needs 1 or more cells on each axis, not {list(cells)}")
    if np.shape(grading) not in ((), (dim,)):
        raise InputError(f"the grading of a {dim}D box is one number, or one for each axis")
    lines = map(_lines, AXES, bounds, cells, np.broadcast_to(grading, dim))
    return BoxGrid(tuple(lines), shape, periodic_axes(periodic, dim))


def periodic_axes(periodic: bool | Sequence[str], dim: int) -> tuple[bool, ...]:
    """For each axis, whether `periodic` is true or names it."""
    if isinstance(periodic, bool):
        return (periodic,) * dim
    for name in periodic:
        if name not in (names := tuple(AXES[:dim])):
            raise InputError(
                f"a periodic axis of a {dim}D mesh is {' or '.join(names)}, not {name}"
            )
    return tuple(axis in periodic for axis in AXES[:dim])


def _lines(axis: str, ends: Sequence[float], count: int, grading: float) -> Array:
    low, high = map(float, ends)
    if not 0 < high - low < math.inf:
        raise InputError(f"the box must go from low to high in {axis}, not {low:g} to {high:g}")
    if not 0 < grading < math.inf:
        raise InputError(
            f"the grading is the last cell's size over the first's, so above 0, not {grading:g}"
        )
    if grading == 1:
        return np.linspace(low, high, count + 1)
    widths = np.geomspace(1, grading, count) / max(grading, 1)
    widths *= (high - low) / widths.sum()
    # Summed from the end with the small cells, which would otherwise be lost in rounding.
    inner = low + np.cumsum(widths[:-1]) if grading > 1 else high - np.cumsum(widths[:0:-1])[::-1]
    return np.concatenate([[low], inner, [high]])
