"""Reads the data sets of a fit on one rank, and gives every rank the measurements."""

from collections.abc import Collection, Sequence

import numpy as np

from fracfem.base.errors import InputError
from fracfem.base.parallel import together
from fracfem.fitting.data.dataset import Dataset, Number
from fracfem.fitting.data.measurements import Curve, Measurements, read_measurements
from fracfem.fitting.data.sites import observables
from fracfem.reader.document.values import number
from fracfem.reader.formulas.scope import Scope
from fracfem.reader.formulas.tokens import canonical
from fracfem.reader.model import Model
from fracfem.reader.tables.layout import span


def read_data(
    model: Model, datasets: Sequence[Dataset], residuals: str, varied: Collection[str]
) -> Measurements:
    """The values that this kind of `residuals` can use. Collective.

    A formula in a data set may use the problem's parameters, but none of those that are `varied`.
    """

    def evaluate(value: Number) -> float:
        scope = Scope(model.document.get("parameters", {}))
        found = number(value.item() if isinstance(value, np.generic) else value, scope)
        if used := [name for name in varied if canonical(name) in scope.used]:
            raise InputError(f"it must be a constant, and {used[0]} is fitted or set")
        return found

    data, known = None, observables(model)
    with together(model.comm):
        if model.comm.rank == 0:
            data = read_measurements(datasets, known, evaluate)
            if residuals != "absolute":
                curves = [_with_ratios(curve, residuals, data.notes) for curve in data.curves]
                data = Measurements(curves, data.notes)
    return model.comm.bcast(data)


def _with_ratios(curve: Curve, residuals: str, notes: list[str]) -> Curve:
    """The curve without values of 0, and for log residuals without those of the rarer sign."""
    signs = np.sign(curve.values)
    kept = signs == (np.sign(signs.sum()) or 1) if residuals == "log" else signs != 0
    if not kept.any():
        raise InputError(f"{curve.source}: {residuals} residuals need values other than 0")
    if not kept.all():
        which = "0, or of the other sign" if signs[~kept].any() else "0"
        notes.append(
            f"{curve.source}: {curve.name} in {span(curve.rows[~kept].tolist())} is not used: it "
            f"is {which}, and so has no {residuals} residual"
        )
    return curve.only(kept)
