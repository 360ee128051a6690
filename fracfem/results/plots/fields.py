"""All the fields of a solution in one figure."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import FigureBase
from matplotlib.gridspec import SubplotSpec

from fracfem.base.parallel import Array
from fracfem.results.frames import Frames
from fracfem.results.plots import panels
from fracfem.results.plots.canvas import plain
from fracfem.results.plots.sections import Section, middle_slice, surface

type TitledSection = tuple[Section, str, str]  # with its title and the letters of its axes

_MOST_CELLS_FOR_A_SURFACE = 2_000_000  # finding the surface sorts all faces


class FieldPicture:
    """Draws fields that share a mesh. Colours and axes span all of the `frames`' times."""

    def __init__(self, frames: Sequence[Frames], radial: bool = False) -> None:
        self._radial = radial
        self._fields = [(*field, part) for part in frames for field in _drawable(part)]
        self._shows: list[tuple[panels.Show, Array]] = []
        self.panels: list[Axes] = []  # those of surfaces, once drawn
        points, cells = frames[0].points, frames[0].cells
        self.is_curve, self._is_volume = points.shape[1] == 1, cells.shape[1] == 4
        width, height = 5.4, 3.6
        if self._is_volume:
            width, height = 13.0, 3.3
        elif points.shape[1] == 2:
            shape = np.ptp(points[:, 1]) / max(np.ptp(points[:, 0]), 1e-300)
            width, height = (8.0, max(6.4 * shape, 0.9) + 1.1) if shape < 0.45 else (5.4, 4.0)
        self._columns = 1 if width > 6 else min(len(self._fields), 2 + (len(self._fields) > 4))
        self._rows = -(-len(self._fields) // self._columns)
        self.size = width * self._columns, height * self._rows

    def draw(self, figure: FigureBase, history: Sequence[int] = ()) -> None:
        """Make the axes, for `show` to fill. On an interval, draw the frames in `history`."""
        grid = figure.add_gridspec(self._rows, self._columns)
        sections = cache(lambda index: _volume_sections(self._fields[index][2]))
        for index, (name, values, frames) in enumerate(self._fields):
            low, high = _limits(values)
            label = plain(name if values.ndim == 2 else f"|{name}|")
            if self.is_curve:
                axes = figure.add_subplot(grid[index], ylim=_padded(low, high))
                axes.set_ylabel(label, usetex=False)
                self._curves(axes, frames, values, history)
                axes.set_xlabel("r" if self._radial else "x")
                continue
            colours = _colours(low, high)
            if self._is_volume:
                first = next(i for i, field in enumerate(self._fields) if field[2] is frames)
                row = self._volume(figure, grid[index], sections(first), values, colours)
            else:
                in_space = frames.points.shape[1] == 3
                axes = figure.add_subplot(grid[index], projection="3d" if in_space else None)
                self._section(axes, Section.of(frames.points, frames.cells), values, colours, "xy")
                row = [axes]
                self.panels.append(axes)
                if self._radial:
                    axes.set(xlabel="r", ylabel="z")
            if self._is_volume or frames.points.shape[1] == 3:
                bar = figure.colorbar(colours, ax=row, shrink=0.8)
            else:  # an inset is as high as the picture, whatever the domain's shape
                bar = figure.colorbar(colours, cax=axes.inset_axes((1.03, 0, 0.035, 1)))
            bar.set_label(label, usetex=False)

    def show(self, frame: int) -> None:
        for show, values in self._shows:
            show(values[frame])

    def _curves(self, axes: Axes, frames: Frames, values: Array, history: Sequence[int]) -> None:
        section = Section.of(frames.points, frames.cells)
        shades = colormaps["viridis"](np.linspace(0.85, 0, len(history)))
        for frame, shade in zip(history, shades, strict=True):
            label = f"t = {frames.times[frame]:.4g}"
            panels.curve(axes, section, shade, label)(values[frame])
        if len(history) > 1:
            axes.legend(fontsize="small")
        else:
            self._shows.append((panels.curve(axes, section, "C0"), values))
        axes.grid(alpha=0.3)

    def _volume(
        self,
        figure: FigureBase,
        slot: SubplotSpec,
        sections: list[TitledSection],
        values: Array,
        colours: ScalarMappable,
    ) -> list[Axes]:
        row, all_axes = slot.subgridspec(1, len(sections)), []
        for column, (section, title, labels) in enumerate(sections):
            axes = figure.add_subplot(row[column], projection=None if len(labels) == 2 else "3d")
            axes.set_title(title, fontsize="medium")
            self._section(axes, section, values, colours, labels)
            all_axes.append(axes)
        return all_axes

    def _section(
        self, axes: Axes, section: Section, values: Array, colours: ScalarMappable, labels: str
    ) -> None:
        if section.points.shape[1] == 3:
            self._shows.append((panels.solid(axes, section, colours), values))
            return
        self._shows.append((panels.flat(axes, section, colours, labels), values))
        if values.ndim == 3:
            components = ["xyz".index(label) for label in labels]
            longest = colours.get_clim()[1]
            self._shows.append((panels.arrows(axes, section, components, longest), values))


def _drawable(frames: Frames) -> Iterator[tuple[str, Array]]:
    """The fields to draw: scalars and vectors in space whole, any other by its components."""
    for name, values in frames.values.items():
        shape, dim = values.shape[2:], frames.points.shape[1]
        if not shape or (shape == (dim,) and dim > 1):
            yield name, values
        else:
            for index in np.ndindex(shape):
                yield f"{name}{list(index) if shape != (1,) else ''}", values[:, :, *index]


def _volume_sections(frames: Frames) -> list[TitledSection]:
    sections = []
    if len(frames.cells) <= _MOST_CELLS_FOR_A_SURFACE:
        sections.append((surface(frames.points, frames.cells), "surface", "xyz"))
    for axis, name in enumerate("xyz"):
        section, level = middle_slice(frames.points, frames.cells, axis)
        level *= abs(level) > 1e-6 * np.ptp(frames.points[:, axis])
        sections.append((section, f"{name} = {level + 0:.4g}", "xyz".replace(name, "")))
    return sections


def _limits(values: Array) -> tuple[float, float]:
    low, high = np.inf, -np.inf
    for frame in map(panels.magnitude, values):
        finite = frame[np.isfinite(frame)]
        low, high = finite.min(initial=low), finite.max(initial=high)
    if low > high:
        return 0.0, 1.0
    if high - low <= 1e-12 * max(abs(low), abs(high)):  # a constant, and its rounding errors
        margin = 0.1 * abs(high) or 1.0
        return low - margin, high + margin
    return float(low), float(high)


def _padded(low: float, high: float) -> tuple[float, float]:
    return low - 0.05 * (high - low), high + 0.05 * (high - low)


def _colours(low: float, high: float) -> ScalarMappable:
    """The colour scale. That of a field with both signs is white at zero."""
    largest = max(-low, high)
    if min(-low, high) > 0.3 * largest:
        return ScalarMappable(Normalize(-largest, largest), "RdBu_r")
    return ScalarMappable(Normalize(low, high), "viridis")
