"""Whole pictures of a run: from the functions in memory, or from what it saved."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure, FigureBase

from fracfem.base.parallel import Array
from fracfem.results.fields.view import View
from fracfem.results.frames import Frames
from fracfem.results.plots.canvas import drawing, new_figure, set_title
from fracfem.results.plots.deformation import Deformation
from fracfem.results.plots.fields import FieldPicture
from fracfem.results.plots.series import draw_curves, group_curves

type Points = Sequence[Sequence[float]]

_MOST_FRAMES, _MOST_CURVES = 60, 6


def solution_figure(
    fields: Mapping[str, fem.Function],
    time: float,
    series: Mapping[str, Array] | None = None,
    probes: Points = (),
    radial: bool = False,
    deform: tuple[fem.Function, str] | None = None,
) -> Figure | None:
    """The fields, and beside or under them the curves. Collective; None but on rank 0.

    `deform` is the function that holds all the fields, and the name of the displacement.
    """
    if deform:
        gathered = [gather(list(fields), deform[0], time)]
    else:
        gathered = [gather(name, function, time) for name, function in fields.items()]
    if not (frames := [part for part in gathered if part is not None]):
        return None
    if shape := deform and Deformation(frames[0], deform[1]):
        frames = [shape.frames_at(0)]
    picture = FieldPicture(frames, radial)
    width, height = picture.size
    if not series or not (curves := group_curves(series, probes, ["probes", "quantities"])):
        figure = new_figure(width, height + 0.3)
        _draw(picture, figure, shape)
    else:
        columns = min(len(curves), 3)
        if width < 6 and len(curves) == 1:
            figure = new_figure(2 * width, height + 0.3)
            first, second = np.ravel(figure.subfigures(1, 2, squeeze=False))
        else:
            heights = [height, 3.0 * -(-len(curves) // columns)]
            figure = new_figure(max(width, 3.6 * columns), sum(heights) + 0.3)
            first, second = np.ravel(figure.subfigures(2, 1, False, height_ratios=heights))
        _draw(picture, first, shape)
        draw_curves(second, series["t"], curves, columns)
    picture.show(0)
    set_title(figure, f"t = {time:.6g}{_caption(shape)}")
    return figure


def gather(names: str | list[str], function: fem.Function, time: float) -> Frames | None:
    """A function as one frame on rank 0, with a name for each of its fields. Collective."""
    view = View(function.function_space, [names] if isinstance(names, str) else names)
    view.update(function)
    mesh, dofmap = view.V.mesh, view.V.dofmap
    nodes = dofmap.list[: mesh.topology.index_map(mesh.topology.dim).size_local]
    cells = dofmap.index_map.local_to_global(nodes.ravel()).reshape(nodes.shape)
    if (pieces := mesh.comm.gather((view.points(), cells, view.rows().T))) is None:
        return None
    points, cells, values = map(np.concatenate, zip(*pieces, strict=True))
    cells = cells[:, view.simplices()].reshape(-1, mesh.topology.dim + 1)
    parts = np.split(values, np.cumsum([math.prod(s) for s in view.shapes.values()])[:-1], axis=1)
    shaped = zip(view.shapes.items(), parts, strict=True)
    fields = {name: part.reshape(1, -1, *shape) for (name, shape), part in shaped}
    return Frames(points, cells, np.array([time]), fields)


def fields_figure(
    frames: Frames,
    index: int,
    title: str = "",
    radial: bool = False,
    shape: Deformation | None = None,
) -> Figure:
    """The fields of one frame. On an interval, some earlier frames are drawn with it."""
    frames = shape.frames_at(index) if shape else frames
    shown = _spread(index + 1, _MOST_CURVES) if frames.points.shape[1] == 1 else [index]
    picture = FieldPicture([_select(frames, shown)], radial)
    figure = new_figure(picture.size[0], picture.size[1] + 0.3)
    _draw(picture, figure, shape, range(len(shown)) if len(shown) > 1 else ())
    picture.show(-1)
    set_title(figure, _heading(title, frames.times[index]) + _caption(shape))
    return figure


def series_figure(
    series: Mapping[str, Array], probes: Points | None, title: str = ""
) -> Figure | None:
    """All the curves of a series, if it has any. `probes` is None for a run without a mesh."""
    if not (
        curves := group_curves(series, probes, ["probes", "integrals", "quantities", "errors"])
    ):
        return None
    columns = min(len(curves), 3 if len(curves) != 4 else 2)
    figure = new_figure(5 * columns, 3.6 * -(-len(curves) // columns) + 0.3)
    draw_curves(figure, series["t"], curves, columns)
    set_title(figure, title)
    return figure


def animate(
    frames: Frames, path: Path, title: str = "", radial: bool = False, deform: str | None = None
) -> None:
    """Write a GIF with one colour scale throughout."""
    from PIL import Image

    frames = _select(frames, _spread(len(frames.times), _MOST_FRAMES))
    picture, shape = FieldPicture([frames], radial), Deformation(frames, deform) if deform else None
    size = picture.size[0], picture.size[1] + 0.3
    images = []
    with drawing(path):
        for index, time in enumerate(frames.times):
            if shape or not index:  # a body that moves is drawn anew
                picture = FieldPicture([shape.frames_at(index)], radial) if shape else picture
                _draw(picture, figure := new_figure(*size), shape)
            picture.show(index)
            set_title(figure, _heading(title, time) + _caption(shape))
            pixels, extent = figure.canvas.print_to_buffer()  # type: ignore[attr-defined]
            image = Image.frombytes("RGBA", extent, pixels).convert("RGB")
            images.append(image.quantize(method=Image.Quantize.MAXCOVERAGE))
            figure.set_layout_engine("none")  # or the axes would shift from frame to frame
        pauses = [150] * (len(images) - 1) + [1200]
        images[0].save(path, save_all=True, append_images=images[1:], duration=pauses, loop=0)


def _draw(
    picture: FieldPicture,
    figure: FigureBase,
    shape: Deformation | None,
    history: Sequence[int] = (),
) -> None:
    picture.draw(figure, history)
    if shape:
        shape.draw_undeformed(picture.panels)


def _caption(shape: Deformation | None) -> str:
    return f", {shape.caption}" if shape else ""


def _spread(count: int, most: int) -> list[int]:
    """Up to `most` evenly spaced indices below `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def _select(frames: Frames, shown: list[int]) -> Frames:
    values = {name: history[shown] for name, history in frames.values.items()}
    return replace(frames, times=frames.times[shown], values=values)


def _heading(title: str, time: float) -> str:
    return f"{title[:200]}, t = {time:.4g}" if title else f"t = {time:.4g}"
