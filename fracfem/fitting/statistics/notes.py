"""What a reader must know before trusting the fitted numbers."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from fracfem.base.parallel import Array
from fracfem.fitting.data.measurements import Measurements
from fracfem.fitting.data.sites import observables
from fracfem.fitting.search.misfit import LEAST_RATIO, FreeParameter
from fracfem.fitting.search.polish import Minimum
from fracfem.fitting.statistics.uncertainty import Uncertainty
from fracfem.reader.model import Model

# Two parameters are named if they correlate this much, and both margins exceed this share of them.
_COLLINEAR, _WIDE = 0.99, 0.1
_WORSE_THAN_CONSTANT = 1.5  # times the spread of the data; pure noise would reach 1
_LEVEL = 1e-3  # on each side of the chi-square test, since a stated sigma is seldom exact
_LEAST_SHIFT = 1e-4  # of a parameter's scale: less matters to nobody, even with exact data


def about_parameters(
    free: Sequence[FreeParameter], best: Minimum, spread: Uncertainty
) -> Iterator[str]:
    names = [parameter.name for parameter in free]
    if not best.converged:
        yield (
            "the fit did not converge, so the values are only the best that were found: give "
            "other starting values or bounds, or free fewer parameters"
        )
    for name, value, side in zip(names, best.point, best.on_bound, strict=True):
        if side:
            yield (
                f"{name} ended on its {side} bound, {value:.6g}: the best fit may lie beyond it, "
                "and the standard errors take no account of the bound"
            )
    for index in spread.without_effect:
        yield f"the data cannot determine {names[index]}: near this value it has no effect on them"
    for group in spread.confounded:
        yield (
            f"the data cannot tell {' and '.join(names[i] for i in group)} apart, only a "
            "combination of them: fix one, or measure something else"
        )
    sizes = np.where([parameter.is_order for parameter in free], 1.0, np.abs(best.point))
    relative = spread.quantile * spread.errors / np.maximum(sizes, 1e-200)
    finite = np.flatnonzero(np.isfinite(spread.errors)).tolist()
    explained = set()
    for i, j in combinations(finite, 2):
        if abs(rho := spread.correlations[i, j]) > _COLLINEAR and min(relative[[i, j]]) > _WIDE:
            explained |= {i, j}
            yield (
                f"the data can hardly tell {names[i]} and {names[j]} apart (correlation "
                f"{rho:.4f}): fix one, or measure over a longer time or at other places"
            )
    for i in finite:
        if relative[i] > (0.5 if free[i].is_order else 1) and i not in explained:
            vague = "is wider than 1" if free[i].is_order else "includes 0"
            yield (
                f"{names[i]} is poorly determined: its 95% interval {vague}. Such an interval is "
                'rough, and intervals = "profile" gives a better one'
            )


def about_data(model: Model, data: Measurements, kind: str) -> Iterator[str]:
    if data.sigma is None and kind == "absolute" and len(names := np.unique(data.names)) > 1:
        yield f"without sigma, {' and '.join(names)} are taken to have the same noise"
    known = observables(model)
    for curve in data.curves if model.options["output"].get("probes") else ():
        if known.is_averaged(curve.name, curve.coordinates):
            yield (
                f"{curve.source} is compared with the mean of {curve.name}, and not with "
                f"output.probes: for a point, give at = {{ {known.axes[0]} = ... }} or --at"
            )


def about_quality(data: Measurements, fitted: Array, kind: str) -> Iterator[str]:
    for name in np.unique(data.names):
        values = data.values[chosen := data.names == name]
        error = np.sqrt(np.mean((values - fitted[chosen]) ** 2))
        if kind != "absolute":  # which may well miss the largest values by more than their spread
            error = np.median(np.abs(values - fitted[chosen]))
        if 0 < _WORSE_THAN_CONSTANT * values.std() < error:
            yield (
                f"the fit of {name} is worse than a constant would be: check the units, the "
                "initial and boundary values, and the starting values"
            )
    if kind == "log" and (lost := fitted / data.values < LEAST_RATIO).any():
        yield (
            f"{data.where(int(lost.argmax()))}: the model is below {LEAST_RATIO:g} of the value, "
            f"or of the other sign, in {lost.sum()} such rows, and they dominate log residuals. "
            "Leave out values below the limit of detection with rows"
        )


def about_wave(spread: Uncertainty) -> Iterator[str]:
    if spread.wave and spread.wave.is_significant:
        low, high = (f"{factor:.1f}" for factor in (spread.widening.min(), spread.widening.max()))
        factor = low if low == high else f"{low} to {high}"
        yield (
            f"the residuals form a wave (neighbours are correlated by "
            f"{spread.wave.autocorrelation:.2f}): the errors are not independent, or the model "
            f"misses something. Errors and intervals are widened by a factor of {factor}"
        )


def about_sigma(chi_square: float, freedom: int) -> Iterator[str]:
    """Standard errors rest on the stated sigma, so say when the residuals contradict it."""
    from scipy.special import chdtrc

    if freedom and not _LEVEL < chdtrc(freedom, chi_square) < 1 - _LEVEL:
        ratio = np.sqrt(chi_square / freedom)
        cause = "the model does not fit, or sigma is too small" if ratio > 1 else "it is too large"
        yield (
            f"the residuals are {ratio:.3g} times the size that sigma states: {cause}. The "
            "standard errors rest on sigma; without that column they come from the residuals"
        )


def about_discretisation(
    free: Sequence[FreeParameter], change: Array, best: Minimum, spread: Uncertainty
) -> Iterator[str]:
    """`change` is that of the residuals on a finer mesh and time grid."""
    shift, errors = spread.inverse @ change, spread.errors
    names = [parameter.name for parameter in free]
    for name, move, scale, error in zip(names, np.abs(shift), best.scales, errors, strict=True):
        if move > 0.5 * error and move > _LEAST_SHIFT * scale:
            yield (
                f"a finer mesh and time grid would move {name} by about {move:.2g}, and its "
                f"standard error is {error:.2g}: fit again with more cells, or a lower "
                "time.tolerance (or more time.steps)"
            )
