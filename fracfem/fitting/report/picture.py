"""The picture of a fit: for each thing measured, data and curves above and residuals below."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogFormatter
from matplotlib.typing import ColorType

from fracfem.base.parallel import Array
from fracfem.fitting.data.measurements import Indices, Measurements
from fracfem.fitting.data.roles import Observables
from fracfem.fitting.data.series import Series
from fracfem.fitting.report.curves import MOST_CURVES, SAMPLES, Columns, is_logarithmic
from fracfem.fitting.search.misfit import listed
from fracfem.results.plots.canvas import DPI, drawing, plain, set_title
from fracfem.results.storage.files import JsonTable

_STYLES: dict[str, dict[str, Any]] = {
    "fitted": {"linestyle": "-"},
    "classical": {"linestyle": "--", "linewidth": 1},
}
_BAND: dict[str, Any] = {"alpha": 0.25, "linewidth": 0}
_POINTS: dict[str, Any] = {"marker": "o", "markersize": 3.5, "linestyle": ""}
# In inches. The layout is fixed, since an automatic one takes as long as the drawing.
_PANEL, _HEIGHT, _LEFT, _RIGHT, _BELOW, _ABOVE, _TITLE_LINE = 5.5, 5.7, 1.0, 0.25, 0.55, 0.22, 0.2


def fit_figure(
    summary: JsonTable,
    data: Measurements,
    series: Sequence[Series],
    known: Observables,
    fit: Columns,
    curves: Columns,
) -> Figure:
    """`fit` and `curves` are the columns of residuals.csv and curves.csv."""
    panels: dict[tuple[str, str], dict[int, Series]] = {}
    for number, one in enumerate(series):
        label = _label(one.name, data.units)
        curve = data.curves[data.curve_index[one.entries[0]]]
        is_mean = known.is_averaged(one.name, curve.coordinates)
        panels.setdefault(("mean of " * is_mean + label, one.along), {})[number] = one
    title = ",   ".join(_estimate(*item) for item in summary["parameters"].items())
    figure = _new_figure(len(panels), title)
    axes = figure.subplots(2, len(panels), sharex="col", squeeze=False, height_ratios=[3, 1])
    kind = summary["residual"]["kind"]
    residuals, residual_label = _residuals(fit, kind)
    for ((label, along), members), (above, below) in zip(panels.items(), axes.T, strict=True):
        entries = np.concatenate([one.entries for one in members.values()])
        if len(members) <= MOST_CURVES:
            _draw_series(above, below, data, members, fit, residuals, curves)
            below.set_xlabel(_label(along, data.units))
            _scale(below, np.concatenate([one.positions for one in members.values()]))
        else:  # scattered sites lie on no curves
            _draw_data(above, below, fit["fitted"][entries], entries, data, residuals, "C0")
            above.axline((fit["fitted"][entries[0]],) * 2, slope=1, color="black", linewidth=1)
            below.set_xlabel(f"fitted {label}")
        if kind != "absolute" and (values := data.values[entries]).min() > 0:
            above.set_ylim(values.min() / 2, values.max() * 2)
            above.set_yscale("log")
            _label_in_decimals(above.yaxis)
        above.set_ylabel(label)
        below.set_ylabel(residual_label)
        below.axhline(0, color="grey", linewidth=0.8)
    return figure


def png(figure: Figure) -> bytes:
    with io.BytesIO() as stream, drawing():
        figure.savefig(stream, format="png", dpi=DPI)
        return stream.getvalue()


def _new_figure(panels: int, title: str) -> Figure:
    width = panels * (_LEFT + _PANEL) + _RIGHT
    figure = Figure(figsize=(width, _HEIGHT), dpi=DPI)
    FigureCanvasAgg(figure)
    set_title(figure, title)
    above = _ABOVE + _TITLE_LINE * len(figure.get_suptitle().splitlines())
    figure.subplots_adjust(
        left=_LEFT / width,
        right=1 - _RIGHT / width,
        bottom=_BELOW / _HEIGHT,
        top=1 - above / _HEIGHT,
        wspace=_LEFT / _PANEL,
        hspace=0.08,
    )
    return figure


def _residuals(fit: Columns, kind: str) -> tuple[Array, str]:
    if "sigma" in fit:
        return fit["residual"] / fit["sigma"], "residual / sigma"
    if kind == "absolute":
        return fit["residual"], "residual"
    return fit["residual"] / np.abs(fit["measured"]), "residual / value"


def _draw_series(
    above: Axes,
    below: Axes,
    data: Measurements,
    members: Mapping[int, Series],
    fit: Columns,
    residuals: Array,
    curves: Columns,
) -> None:
    several, handles = len(members) > 1, list[Line2D | Patch]()
    colours = colormaps["viridis"](np.linspace(0 if several else 0.25, 0.75, len(members)))
    places = [listed(one.place) for one in members.values()]
    for (number, one), colour, place in zip(members.items(), colours, places, strict=True):
        _draw_data(above, below, one.positions, one.entries, data, residuals, colour)
        label = place or "measured"
        if places.count(place) > 1:
            source = data.curves[data.curve_index[one.entries[0]]].source
            label = f"{one.dataset + 1}: {source} {place}"
        handles.append(Line2D([], [], label=plain(label), color=colour, **_POINTS))
        # Without curves, the model's values at the data are joined.
        own: slice | Indices = one.entries[np.argsort(one.positions)]
        positions, lines = np.sort(one.positions), curves or fit
        if curves:
            own = slice(number * SAMPLES, (number + 1) * SAMPLES)
            positions = curves[one.along][own]
            band = curves["lower"][own], curves["upper"][own]
            above.fill_between(positions, *band, color=colour, **_BAND)
        for key in (key for key in _STYLES if key in lines):
            above.plot(positions, lines[key][own], c=colour if several else "k", **_STYLES[key])
    handles += [Line2D([], [], label=key, c="k", **_STYLES[key]) for key in _STYLES if key in fit]
    handles += [Patch(label="95% band", color="grey", **_BAND)] * bool(curves)
    above.legend(handles=handles, fontsize="small", ncols=1 + len(handles) // 8)


def _draw_data(
    above: Axes,
    below: Axes,
    positions: Array,
    entries: Indices,
    data: Measurements,
    residuals: Array,
    colour: ColorType,
) -> None:
    sigma = None if data.sigma is None else data.sigma[entries]
    above.errorbar(positions, data.values[entries], sigma, elinewidth=0.6, color=colour, **_POINTS)
    below.plot(positions, residuals[entries], color=colour, **_POINTS)


def _scale(axes: Axes, positions: Array) -> None:
    if not is_logarithmic(positions):
        return
    if (least := positions[positions > 0].min()) == positions.min():
        axes.set_xscale("log")
    else:
        axes.set_xscale("symlog", linthresh=least, linscale=0.3)
        axes.set_xlim(-0.3 * least, 1.3 * positions.max())
    _label_in_decimals(axes.xaxis)


def _label_in_decimals(axis: Axis) -> None:
    """For a logarithmic axis, whose powers of ten are slow to typeset."""
    axis.set_major_formatter("{x:g}")
    if axis.get_scale() == "log":
        axis.set_minor_formatter(LogFormatter())


def _label(name: str, units: Mapping[str, str]) -> str:
    return plain(f"{name} ({units[name]})" if name in units else name)


def _estimate(name: str, entry: JsonTable) -> str:
    error = entry["standard_error"]
    return f"{name} = {entry['value']:.4g} " + (
        f"± {error:.2g}" if error < np.inf else "(undetermined)"
    )
