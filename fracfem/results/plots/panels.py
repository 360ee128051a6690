"""Draws one field on one pair of axes. Each function returns another that sets the values."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.tri import Triangulation
from matplotlib.typing import ColorType
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from fracfem.base.parallel import Array
from fracfem.results.plots.sections import Section, one_in_each_box

type Show = Callable[[Array], object]

_MOST_STRETCH = 12  # a longer and thinner domain than this is not drawn to scale
# Points along a side that are kept of a fine mesh: about the pixels of a flat panel, and what
# Matplotlib draws in a second in 3D.
_FLAT_RESOLUTION, _SOLID_RESOLUTION = 300, 60
_SHADED_TRIANGLES = 20_000  # a coarser mesh is divided into about so many, to shade smoothly
_ARROWS = 11  # along a side


def magnitude(values: Array) -> Array:
    """The length of each vector. Scalars are returned as they are."""
    return values if values.ndim == 1 else np.linalg.norm(values, axis=1)


def curve(axes: Axes, section: Section, colour: ColorType, label: str = "") -> Show:
    """Draw a field on an interval. Jumps are drawn, and gaps in the domain are left open."""
    x = section.points[:, 0]
    cells = np.take_along_axis(section.cells, np.argsort(x[section.cells], axis=1), axis=1)
    path = cells[np.argsort(x[cells[:, 0]])].ravel()
    gaps = 2 + 2 * np.flatnonzero(x[path[2::2]] - x[path[1:-1:2]] > 1e-9 * np.ptp(x))
    along = np.insert(x[path], gaps, np.nan)
    (line,) = axes.plot(along, np.zeros(len(along)), color=colour, label=label)
    axes.set_xlabel("x")
    return lambda values: line.set_ydata(np.insert(section.sample(values)[path], gaps, np.nan))


def flat(axes: Axes, section: Section, colours: ScalarMappable, labels: str = "xy") -> Show:
    """Draw a field on triangles or lines in a plane."""
    section = section.thinned(_FLAT_RESOLUTION)
    cmap, norm = colours.cmap, Normalize(*colours.get_clim())
    width, height = np.ptp(section.points, axis=0)
    to_scale = max(width, height) <= _MOST_STRETCH * min(width, height)
    axes.set(xlabel=labels[0], ylabel=labels[1], aspect="equal" if to_scale else "auto")
    axes.locator_params(nbins=5)
    if section.cells.shape[1] == 2:
        axes.set_facecolor("0.8")
        segments = list(section.points[section.cells])
        lines = axes.add_collection(LineCollection(segments, lw=3, cmap=cmap, norm=norm))
        axes.autoscale_view()
        return lambda values: lines.set_array(_cell_means(section, values))
    axes.margins(0)
    triangles = Triangulation(section.points[:, 0], section.points[:, 1], section.cells)
    # Gouraud shading blends colours, not values, so a large triangle is divided first.
    weights = _division(int(np.clip(np.sqrt(_SHADED_TRIANGLES / len(section.cells)), 1, 24)))
    if len(weights) > 1:
        corners = (weights @ section.points[section.cells][:, None]).reshape(-1, 2)
        x, y = corners.T
        triangles = Triangulation(x, y, np.arange(len(x)).reshape(-1, 3))
    image = axes.tripcolor(
        triangles, 0 * triangles.x, shading="gouraud", rasterized=True, cmap=cmap, norm=norm
    )

    def show(values: Array) -> None:
        sampled = magnitude(section.sample(values))
        if len(weights) > 1:
            sampled = (sampled[section.cells] @ weights.reshape(-1, 3).T).ravel()
        image.set_array(sampled)

    return show


def arrows(axes: Axes, section: Section, components: list[int], longest: float) -> Show:
    """Draw the part of a vector field that lies in the plane."""
    centres = section.points[section.cells].mean(axis=1)
    chosen, _ = one_in_each_box(centres, _ARROWS)
    x, y = centres[chosen].T
    corners = section.cells[chosen]
    scale = 14 * longest or 1.0
    quiver = axes.quiver(x, y, 0 * x, 0 * y, color="white", pivot="middle", scale=scale)
    return lambda values: quiver.set_UVC(*section.sample(values)[corners].mean(1).T[components])


def solid(axes: Axes3D, section: Section, colours: ScalarMappable) -> Show:
    """Draw a field on triangles or lines in space."""
    section = section.thinned(_SOLID_RESOLUTION)
    corners = section.points[section.cells]
    low, high = section.points.min(axis=0), section.points.max(axis=0)
    extent = np.maximum(high - low, (high - low).max() / _MOST_STRETCH)
    limits = np.column_stack([low + high - extent, low + high + extent]) / 2
    if section.cells.shape[1] == 2:
        shapes, light = Line3DCollection(corners, lw=3), np.ones(len(corners))
    else:
        shapes = Poly3DCollection(corners, lw=0, antialiased=False, rasterized=True)
        normals = np.cross(*((corners[:, 1:] - corners[:, :1]) / extent.max()).swapaxes(0, 1))
        lengths = np.linalg.norm(normals, axis=1).clip(1e-300)
        light = 0.65 + 0.35 * abs(normals @ [0.27, -0.53, 0.8]) / lengths
    axes.add_collection3d(shapes)
    axes.set(xlim=limits[0], ylim=limits[1], zlim=limits[2], xlabel="x", ylabel="y", zlabel="z")
    axes.set_box_aspect(extent / extent.max(), zoom=0.85)
    axes.locator_params(nbins=3)
    return lambda values: shapes.set_color(
        colours.to_rgba(_cell_means(section, values))[:, :3] * light[:, None].clip(0, 1)
    )


def _cell_means(section: Section, values: Array) -> Array:
    return magnitude(section.sample(values))[section.cells].mean(axis=1)


def _division(parts: int) -> Array:
    """The barycentric coordinates of the corners of parts² equal triangles."""
    pairs = [(i, j) for i in range(parts) for j in range(parts - i)]
    up = [[(i, j), (i + 1, j), (i, j + 1)] for i, j in pairs]
    down = [[(i + 1, j + 1), (i + 1, j), (i, j + 1)] for i, j in pairs if i + j < parts - 1]
    corners = np.array(up + down) / parts
    return np.concatenate([1 - corners.sum(axis=2, keepdims=True), corners], axis=2)
