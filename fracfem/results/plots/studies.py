"""Pictures for verification: errors on logarithmic axes, and solutions as surfaces."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d import Axes3D

from fracfem.results.frames import Frames
from fracfem.results.plots.canvas import new_figure, plain, set_title

type Curve = tuple[Sequence[float], Sequence[float]]


def convergence_figure(
    panels: Mapping[str, Mapping[str, Curve]],
    across: str,
    title: str,
    marks: Mapping[str, Mapping[str, Curve]] | None = None,
) -> Figure:
    """A log-log panel of curves for each heading. `marks` are printed values, drawn as crosses."""
    figure = new_figure(5.2 * len(panels), 4.4)
    for axes, heading in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True
    ):
        axes.set(xscale="log", xlabel=across, ylabel="error")
        axes.set_title(plain(heading), fontsize="medium", usetex=False)
        lines, labels = [], []
        for index, (name, (sizes, errors)) in enumerate(panels[heading].items()):
            lines += axes.plot(sizes, errors, marker="osD^v"[index % 5], mfc="none", c=f"C{index}")
            labels.append(plain(name) + _slope(sizes, errors))
        for index, curve in enumerate((marks or {}).get(heading, {}).values()):
            lines += axes.plot(*curve, "x:", c=f"C{index}")[: int(index == 0)]
            labels += ["as printed"][: int(index == 0)]
        if any(error > 0 for _, errors in panels[heading].values() for error in errors):
            axes.set_yscale("log", nonpositive="mask")
        ticks = sorted({size for sizes, _ in panels[heading].values() for size in sizes})
        axes.set_xticks(ticks, [f"{tick:.4g}" for tick in ticks])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.grid(alpha=0.3, which="both")
        axes.legend(lines, labels, fontsize="small")
    set_title(figure, title)
    return figure


def surfaces_figure(rows: Sequence[Sequence[Frames | None]], title: str) -> Figure:
    """A grid of surface plots. Each shows the first field of its frames, titled by its name."""
    figure = new_figure(3.9 * len(rows[0]), 3.4 * len(rows) + 0.3)
    grid = figure.add_gridspec(len(rows), len(rows[0]))
    for index, frames in enumerate(frames for row in rows for frames in row):
        if frames is None:
            continue
        name, values = next(iter(frames.values.items()))
        axes: Axes3D = figure.add_subplot(grid[index], projection="3d", xlabel="x", ylabel="y")
        triangles = Triangulation(frames.points[:, 0], frames.points[:, 1], frames.cells)
        axes.plot_trisurf(triangles, values[-1], cmap="viridis", lw=0, antialiased=False)
        axes.set_title(plain(name), fontsize="medium")
        axes.set_box_aspect(None, zoom=0.85)
        axes.locator_params(nbins=4)
        axes.zaxis.set_major_formatter("{x:.3g}")
        axes.tick_params(axis="z", pad=6)
    set_title(figure, title)
    return figure


def _slope(sizes: Sequence[float], errors: Sequence[float]) -> str:
    if len(errors) < 2 or not (errors[-1] > 0 and errors[-2] > 0) or sizes[-1] == sizes[-2]:
        return ""
    return f", last slope {np.log(errors[-1] / errors[-2]) / np.log(sizes[-1] / sizes[-2]):.2f}"
