"""Quantities, probes, integrals and errors against time."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from fracfem.base.messages import coordinates
from fracfem.base.parallel import Array
from fracfem.results.plots.canvas import plain

type Curves = dict[str, dict[str, Array]]

_MOST_LABELS = 12
_DECADES = 2.0  # a curve that spans more is a flat line for much of a linear axis
_UNSEEN = 0.01  # of the run: what comes earlier is squeezed against a linear axis


def group_curves(
    series: Mapping[str, Array], probes: Sequence[Sequence[float]] | None, kinds: Sequence[str]
) -> Curves:
    """Sort the columns of these `kinds` into panels: {axis label: {curve label: values}}.

    Each unknown has its own panel, since units may differ. `probes` is None without a mesh.
    """
    groups: Curves = {}
    for column, values in series.items():
        kind, _, rest = column.partition(".")
        name, _, last = rest.rpartition(".")
        if kind not in kinds or (probes is None and kind == "integrals"):
            continue
        if kind == "probes" and probes is None:  # there is no mesh
            groups.setdefault(name, {})[""] = values
        elif kind == "probes" and probes is not None:
            vector, _, number = name.rpartition(".")
            if number.isdecimal():  # the last index is that of a component
                name, last = f"{vector}[{last}]", number
            known = last.isdecimal() and int(last) < len(probes)
            label = f"at {coordinates(probes[int(last)])}" if known else f"probe {last}"
            groups.setdefault(name, {})[label] = values
        elif kind == "integrals":
            groups[f"integral of {rest}"] = {"": values}
        elif kind == "quantities":
            groups.setdefault(rest, {})[""] = values
        else:
            groups.setdefault(f"error of {name}", {})[last] = values
    return groups


def draw_curves(figure: FigureBase, times: Array, groups: Curves, columns: int) -> None:
    grid = figure.add_gridspec(-(-len(groups) // columns), columns)
    for index, (label, curves) in enumerate(groups.items()):
        axes = figure.add_subplot(grid[index], xlabel="t")
        axes.set_ylabel(plain(label), usetex=False)
        for name, values in curves.items():
            axes.plot(times, values, label=name, marker="." if len(times) < 25 else "")
        table = np.array(list(curves.values()))
        if label.startswith("error of ") and (table > 0).any():
            axes.set_yscale("log", nonpositive="mask")
        else:
            _choose_scales(axes, times, table)
        if any(curves) and len(curves) <= _MOST_LABELS:
            axes.legend(fontsize="small", loc="best" if len(times) < 20_000 else "upper right")
        axes.grid(alpha=0.3)


def _choose_scales(axes: Axes, times: Array, table: Array) -> None:
    """Make an axis logarithmic where the curves, the rows of `table`, span decades along it.

    The time axis is logarithmic if most of the change comes early, or if the curves are nearer to
    power laws than to exponentials. The first steps, far below the times of interest, are ignored.
    """
    shown = (times > times[-1] * _UNSEEN**3) & np.isfinite(table).all(axis=0)
    if shown.sum() < 4:
        return
    t, y = times[shown], table[:, shown]
    late = t >= _UNSEEN * t[-1]
    early_change = np.ptp(y, axis=1) > 2 * np.ptp(y[:, late], axis=1) + 1e-9 * abs(y).max(axis=1)
    log_time = t[-1] / t[0] > 10**_DECADES and bool(early_change.any())
    seen = y if log_time else y[:, t >= _UNSEEN**2 * t[-1]]
    has_one_sign = bool((y > 0).all() or (y < 0).all())
    if has_one_sign and abs(seen).max() > 10**_DECADES * abs(seen).min():
        straightness = [
            abs(np.corrcoef(x, np.log(abs(y).max(axis=0)))[0, 1]) for x in (t, np.log(t))
        ]
        log_time |= straightness[1] > straightness[0]
        if y[0, 0] > 0:
            axes.set_yscale("log", nonpositive="mask")
        else:
            axes.set_yscale("symlog", linthresh=abs(y).min())
        # An early rise from nothing must not stretch the axis.
        least = max(abs(y).min(), abs(y[:, late]).min() * (_UNSEEN**3 if log_time else 1))
        ends = (least, y.max()) if y[0, 0] > 0 else (y.min(), -least)
        axes.set_ylim(min(ends[0] / 1.5, ends[0] * 1.5), max(ends[1] / 1.5, ends[1] * 1.5))
    if log_time:
        axes.set_xscale("log", nonpositive="mask")
        axes.set_xlim(t[0] / 1.5, t[-1] * 1.5)
