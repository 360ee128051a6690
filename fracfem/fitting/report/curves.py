"""The fitted and the classical model between the data, and a confidence band around the first."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fracfem.base.errors import FracfemError
from fracfem.base.parallel import Array
from fracfem.fitting.data.series import Series
from fracfem.fitting.data.sites import Sites
from fracfem.fitting.experiments import Experiment
from fracfem.fitting.forward import ForwardModel
from fracfem.fitting.search.misfit import FreeParameter, Misfit, StepTimes
from fracfem.fitting.search.polish import Minimum
from fracfem.fitting.statistics.uncertainty import Uncertainty

MOST_CURVES = 12  # of one name: more cannot be told apart in a picture
SAMPLES = 100  # along a curve

type Columns = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Curves:
    """What it takes to compute the curves. Solves that `search` has not made wait until asked."""

    experiments: Sequence[Experiment]
    search: ForwardModel
    samples: Sites | None
    axes: tuple[str, ...]
    free: Sequence[FreeParameter]
    best: Minimum
    spread: Uncertainty
    classical: tuple[Mapping[str, float], StepTimes] | None  # its values and time grid

    def columns(self) -> Columns:
        """A row for each sample. Empty if a solve fails, as on a line across a hole."""
        if (sites := self.samples) is None:
            return {}
        columns: Columns = {"data": sites.datasets + 1} if sites.datasets.any() else {}
        columns["t"] = sites.times
        if sites.has_point.any():
            columns |= zip(self.axes, sites.points.T, strict=True)
        with suppress(FracfemError), warnings.catch_warnings(action="ignore"):
            return columns | {"unknown": sites.names} | self._values(sites)
        return {}

    def _values(self, sites: Sites) -> Columns:
        """The band is the linearised one: the covariance, taken through the sensitivities."""
        forward, best = ForwardModel(self.experiments, sites), self.best

        def predict(
            values: Mapping[str, float], grid: StepTimes | None = None, loose: bool = False
        ) -> tuple[Array, StepTimes]:
            return self.search.recall(values, grid, loose) or forward(values, grid, loose)

        model = Misfit(predict, np.zeros(len(sites.times)), None, self.free)  # model less 0
        slopes = model.jacobian(best.origin, best.grid, best.scales) / best.scales
        fitted = predict(model.parameters(best.origin))[0] + slopes @ (best.point - best.origin)
        margin = self.spread.quantile * np.linalg.norm(slopes @ self.spread.root, axis=1)
        columns = {"fitted": fitted, "lower": fitted - margin, "upper": fitted + margin}
        return columns | ({"classical": predict(*self.classical)[0]} if self.classical else {})


def sample_sites(sites: Sites, series: Sequence[Series], axes: tuple[str, ...]) -> Sites | None:
    """`SAMPLES` sites along each series. None for scattered data, which lie on no curves."""
    if max(np.unique([one.name for one in series], return_counts=True)[1]) > MOST_CURVES:
        return None
    samples = sites.only(np.repeat([one.entries[0] for one in series], SAMPLES))
    for number, one in enumerate(series):
        values = samples.times if one.along == "t" else samples.points[:, axes.index(one.along)]
        low, high = one.positions.min(), one.positions.max()
        steps = np.linspace(low, high, SAMPLES)
        if is_logarithmic(one.positions):
            steps = np.geomspace(one.positions[one.positions > 0].min(), high, SAMPLES)
        values[number * SAMPLES : (number + 1) * SAMPLES] = steps
    return samples


def is_logarithmic(positions: Array) -> bool:
    """Whether the positions span over two decades, and crowd at the low end."""
    later = np.unique(positions[positions > 0])
    if not len(later) or positions.min() < 0:
        return False
    return bool(later[-1] > 100 * later[0] and np.median(later) < 0.15 * later[-1])
