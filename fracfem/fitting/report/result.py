"""What a fit gives back."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from fracfem._startup import no_garbage_collection
from fracfem.base.parallel import Array
from fracfem.fitting.data.measurements import Measurements
from fracfem.fitting.data.series import Series
from fracfem.fitting.data.sites import observables
from fracfem.fitting.report.curves import Columns, Curves
from fracfem.fitting.report.summary import report
from fracfem.reader.model import Model
from fracfem.results.storage.files import JsonTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """`summary` is as in fit.json, and `model` is the problem with the fitted values."""

    summary: JsonTable
    model: Model
    _data: Measurements
    _series: Sequence[Series]
    _fitted: Array
    _classical: Array | None
    _curves: Curves

    @property
    def values(self) -> dict[str, float]:
        return {name: entry["value"] for name, entry in self.summary["parameters"].items()}

    @property
    def standard_errors(self) -> dict[str, float]:
        """Infinite for a parameter that the data cannot determine."""
        return {name: entry["standard_error"] for name, entry in self.summary["parameters"].items()}

    @property
    def notes(self) -> list[str]:
        return list(self.summary["notes"])

    @property
    def residuals(self) -> Columns:
        """The columns of residuals.csv, with an entry for each measured value."""
        data = self._data
        columns: Columns = {"data": data.datasets + 1} if data.datasets.any() else {}
        columns |= {"row": data.rows, "t": data.times, **data.coordinates, "unknown": data.names}
        columns |= {"measured": data.values, "fitted": self._fitted}
        columns["residual"] = data.values - self._fitted
        optional = {"sigma": data.sigma, "classical": self._classical}
        return columns | {name: values for name, values in optional.items() if values is not None}

    @cached_property
    def curves(self) -> Columns:
        """The columns of curves.csv: the fit between the data, and its 95% band. Collective.

        Empty for scattered data, which lie on no curves.
        """
        return self._curves.columns()

    def plot(self) -> "Figure | None":
        """A picture of the data, the fit and the residuals, on rank 0. Collective."""
        curves = self.curves
        if self.model.comm.rank:
            return None
        with no_garbage_collection():
            from fracfem.fitting.report.picture import fit_figure

        known = observables(self.model)
        return fit_figure(self.summary, self._data, self._series, known, self.residuals, curves)

    def _repr_png_(self) -> bytes | None:
        if (figure := self.plot()) is None:
            return None
        from fracfem.fitting.report.picture import png

        return png(figure)

    def __repr__(self) -> str:
        return "\n".join([*self.summary["compared"], "", *report(self.summary)])
