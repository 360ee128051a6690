"""The deformed shape of a body: its points moved by a displacement, magnified until it shows."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.tri import Triangulation

from fracfem.base.errors import InputError
from fracfem.results.frames import Frames
from fracfem.results.plots.sections import Section

_VISIBLE = 0.1  # of the body's size, for the largest displacement
_OUTLINE_RESOLUTION = 300  # points along a side, about the pixels of a panel


class Deformation:
    """The vector field `name` of the frames, with one magnification for all their times."""

    def __init__(self, frames: Frames, name: str) -> None:
        dim = frames.points.shape[1]
        vectors = [n for n, values in frames.values.items() if values.shape[2:] == (dim,)]
        if dim == 1 or name not in vectors:
            choice = (
                f"Here that is {' or '.join(vectors)}" if vectors and dim > 1 else "None is here"
            )
            raise InputError(f"a deformed shape needs a vector in 2D or 3D, not {name}. {choice}")
        self._frames, self._name = frames, name
        self._moves = np.nan_to_num(frames.values[name])
        wanted, largest = _VISIBLE * np.ptp(frames.points, axis=0).max(), abs(self._moves).max()
        self._scale = max(float(f"{wanted / largest:.0e}"), 1.0) if largest else 1.0

    @property
    def caption(self) -> str:
        return f"moved by {f'{self._scale:g}·' * (self._scale != 1)}{self._name}"

    def frames_at(self, index: int) -> Frames:
        """The frames, on the shape that the body has in one of them."""
        return replace(self._frames, points=self._frames.points + self._scale * self._moves[index])

    def draw_undeformed(self, panels: Iterable[Axes]) -> None:
        """Put the undeformed body behind each flat panel, and fix limits that suit all times."""
        points, cells = self._frames.points, self._frames.cells
        if points.shape[1] != 2 or cells.shape[1] != 3:
            return
        body = Section.of(points, cells).thinned(_OUTLINE_RESOLUTION)
        triangles = Triangulation(body.points[:, 0], body.points[:, 1], body.cells)
        shapes = np.concatenate([points[None], points + self._scale * self._moves])
        low, high = shapes.min(axis=(0, 1)), shapes.max(axis=(0, 1))
        for axes in panels:
            axes.tricontourf(triangles, 0 * triangles.x, [-1, 1], colors="0.85", zorder=0)
            axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
