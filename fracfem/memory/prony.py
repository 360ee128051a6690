"""Fits a kernel by a Prony series:  K(t) ≈ instant·δ(t) + Re Σ amplitude·exp(-rate·t).

The candidate rates are a real geometric lattice, which serves any mixture of decaying exponentials,
and those that the matrix pencil method (Hua and Sarkar, 1990) finds in windows of every length,
which serve single exponentials and oscillations. Orthogonal least squares picks among them.

The error at a lag is relative to the mean of |K| up to that lag, which bounds the relative error
of the convolution. It is checked on other, denser lags than those of the fit.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array
from fracfem.memory.general import GeneralKernel, Samples

type Complex = NDArray[np.complex128]

# Every fit aims at this error, whatever the tolerance, so that a solution is smooth in the kernel's
# parameters down to it.
_TARGET = 1e-10
_HORIZONS = (1e4, 30.0, 1.0)  # in lengths of the run, which can be extended that far
_SPACING = 0.3  # of the lattice; the trapezoid rule on it is off by exp(-π²/spacing)
_WINDOW_RATIO = 3.0
_WINDOW_SAMPLES = 64
_NOISE = 1e-14  # relative, of a kernel's values
_MOST_TERMS = 400
_DEPENDENT = 1e-11  # what is left of a unit column; less would need an amplitude that loses digits
_STALLED = 1e-5  # the least share of the squared residual that a new term must remove
_CHECKS = 2000  # lags in equal ratios, and as many in equal steps
_FAR = np.geomspace(1, 1e12, 97)  # in lengths of the run: where a kernel must have stopped growing
_CACHED = 16  # fits, since a companion run or a coarse mesh asks for the same again


@dataclass(frozen=True)
class PronySeries:
    """A complex rate stands for its conjugate too. The real rates come first."""

    rates: Complex
    amplitudes: Complex
    instant: float = 0.0
    error: float = math.inf

    def __call__(self, lags: Array) -> Array:
        real = self.rates.imag == 0
        waves = np.exp(-np.outer(lags, self.rates[~real])) @ self.amplitudes[~real]
        decays = _decays(lags, self.rates[real].real) @ self.amplitudes[real].real
        return decays + waves.real

    def integral(self, lag: float) -> float:
        """The integral of the exponentials from 0 to `lag`."""
        x = self.rates * lag
        means = np.divide(-np.expm1(-x), x, out=np.ones_like(x), where=x != 0)
        return lag * float((self.amplitudes @ means).real)


_fits: dict[tuple[bytes, float, float], PronySeries] = {}


def fit(kernel: GeneralKernel, first: float, end: float, allowed: float) -> PronySeries:
    """A series for times from `first` to `end`, and for longer ones if possible. Collective.

    Refuses a kernel that no series matches to the `allowed` error.
    """
    kernel.require_unchanged()
    _refuse_growth(kernel, end)
    key = kernel(_check_lags(first, end)).tobytes(), first, end
    if key not in _fits:
        if len(_fits) == _CACHED:
            del _fits[next(iter(_fits))]
        _fits[key] = _longest_fit(kernel, first, end)
    series = kernel.broadcast(_fits[key])
    assert isinstance(series, PronySeries)
    if not series.error <= allowed:
        raise InputError(
            f"{kernel.name} cannot be fitted by exponentials: the best sum is off by "
            f"{series.error:.0e}, and this run needs {allowed:.0e}. It may have a sharp feature, "
            "oscillate for long, or lose digits in its formula"
        )
    return series


def error_of(series: PronySeries, kernel: GeneralKernel, first: float, end: float) -> float:
    """The largest error of a series at the lags that matter to times from `first` to `end`."""
    lags = _check_lags(first, end)
    values = kernel(lags)
    scale = Samples(lags, np.diff(lags, prepend=0), values).scale * np.maximum(1, first / lags)
    return float((np.abs(series(lags) - values) / (scale + np.finfo(float).tiny)).max())


def _check_lags(first: float, end: float) -> Array:
    equal_steps = np.linspace(0, end, _CHECKS)[1:-1]
    return np.sort(np.append(np.geomspace(_TARGET * first, end, _CHECKS), equal_steps))


def _refuse_growth(kernel: GeneralKernel, end: float) -> None:
    sizes = np.abs(kernel(end * _FAR))
    half = len(sizes) // 2
    earlier, later = (np.fmax.reduce(part, initial=0) for part in (sizes[:half], sizes[half:]))
    if np.isinf(sizes[-1]) or (later > 2 * earlier and sizes[-1] > later / 2):
        raise InputError(
            f"{kernel.name} grows without bound, and must decay or level off. "
            "For a rising power of the lag, use fractional_integral"
        )


def _longest_fit(kernel: GeneralKernel, first: float, end: float) -> PronySeries:
    """The fit on the longest horizon that meets the target, or else the best one."""
    fits = []
    for horizon in _HORIZONS:
        try:
            series = _fit(kernel, first, horizon * end)
        except InputError:
            if horizon == 1:
                raise
            continue
        fits.append(replace(series, error=error_of(series, kernel, first, end)))
        if fits[-1].error <= 10 * _TARGET:
            break
    return min(fits, key=lambda series: series.error)


def _fit(kernel: GeneralKernel, first: float, horizon: float) -> PronySeries:
    """The series for times from `first` to `horizon`. Its error is not yet measured."""
    samples = kernel.sampled(_TARGET * first, first, horizon)
    lags, weights, values = samples
    if not values.any():
        return PronySeries(np.zeros(1, complex), np.zeros(1, complex))
    allowance = samples.scale * np.maximum(1, first / lags)
    lattice = np.exp(np.arange(-math.log(10 * horizon), -math.log(lags[0]), _SPACING))
    found = _pencil_rates(kernel, lags, allowance)
    decays = np.concatenate([[0], lattice, found[found.imag == 0].real])
    waves = found[found.imag > 0]
    of_waves = np.exp(-np.outer(lags, waves))
    columns = np.hstack([_decays(lags, decays), of_waves.real, -of_waves.imag]) / allowance[:, None]
    factors = _sparse_solution(columns, values / allowance, len(waves))
    real, cosines, sines = np.split(factors, [len(decays), len(decays) + len(waves)])
    amplitudes = np.append(real, cosines + 1j * sines)
    series = PronySeries(np.append(decays, waves)[amplitudes != 0], amplitudes[amplitudes != 0])

    # What the series lacks of the kernel's integral lies at lags too short to tell from 0.
    early, shortest = lags <= first, _TARGET * first
    instant = kernel.initial_integral(shortest) - series.integral(shortest)
    instant += float(weights[early] @ (values[early] - series(lags[early])))
    is_noise = abs(instant) <= 10 * _TARGET * (weights[early] @ np.abs(values[early]))
    return replace(series, instant=0.0 if is_noise else instant)


def _decays(lags: Array, rates: Array) -> Array:
    """exp(-lag·rate), cut off at 1e-100 since arithmetic on subnormal numbers is slow."""
    exponents = np.outer(lags, rates)
    return np.exp(-exponents, out=np.zeros_like(exponents), where=exponents < 230)


def _pencil_rates(kernel: GeneralKernel, lags: Array, allowance: Array) -> Complex:
    """The rates of the exponentials that make up K in each window of equally spaced lags."""
    count = math.ceil(math.log(lags[-1] / lags[0], _WINDOW_RATIO))
    steps = lags[-1] / _WINDOW_RATIO ** np.arange(count) / (_WINDOW_SAMPLES + 4)
    windows = kernel(np.outer(steps, 4 + np.arange(_WINDOW_SAMPLES)))
    floors = _NOISE * np.interp(4 * steps, lags, allowance) * _WINDOW_SAMPLES
    found = [np.zeros(0, complex)]
    for step, window, floor in zip(steps, windows, floors, strict=True):
        if not np.ptp(window) > floor:
            continue
        hankel = np.lib.stride_tricks.sliding_window_view(window, _WINDOW_SAMPLES // 2)
        left, sizes, _ = np.linalg.svd(hankel, full_matrices=False)
        basis = left[:, sizes > floor]
        roots = np.linalg.eigvals(np.linalg.lstsq(basis[:-1], basis[1:])[0]).astype(complex)
        rates = -np.log(roots[roots != 0]) / step
        rates = rates[(rates.real > -_TARGET / step) & (rates.real < 1 / lags[0])]
        found.append(np.maximum(rates.real, 0) + 1j * rates.imag)
    return np.concatenate(found)


def _sparse_solution(columns: Array, target: Array, pairs: int) -> Array:
    """Factors, most of them zero, with which the columns sum to the target within _TARGET.

    The last 2·`pairs` columns are cosines and then their sines, which are taken together.
    """
    norms = np.linalg.norm(columns, axis=0) + np.finfo(float).tiny
    unit, singles = columns / norms, columns.shape[1] - 2 * pairs
    remaining, residual = unit.T.copy(), target.copy()
    chosen: list[int] = []
    while np.abs(residual).max() > _TARGET / 4 and len(chosen) < _MOST_TERMS:
        lengths = np.einsum("ij,ij->i", remaining, remaining)
        gains = (remaining @ residual) ** 2 / (lengths + _DEPENDENT**2)
        gains[singles : singles + pairs] += gains[singles + pairs :]
        gains[singles:] /= 4  # a complex mode costs four times the work
        gains[chosen] = 0
        best = int(np.argmax(gains[: singles + pairs]))
        if not gains[best] > _STALLED * (residual @ residual):
            break
        if best < singles:  # gains cannot tell rates apart that agree to half their digits
            ties = np.flatnonzero(gains[:singles] >= (1 - _TARGET) * gains[best])
            fits = remaining[ties] * (remaining[ties] @ residual / lengths[ties])[:, None]
            best = int(ties[np.linalg.norm(residual - fits, axis=1).argmin()])
        for index in (best, best + pairs) if best >= singles else (best,):
            direction = remaining[index] / (np.linalg.norm(remaining[index]) + np.finfo(float).tiny)
            residual -= (direction @ residual) * direction
            remaining -= np.outer(remaining @ direction, direction)
            chosen.append(index)
    factors = np.zeros(len(norms))
    kept, values = _pruned(unit, target, chosen)
    factors[kept] = values
    return factors / norms


def _pruned(unit: Array, target: Array, chosen: list[int]) -> tuple[list[int], Array]:
    """The least-squares solution, without the columns that later choices have made needless."""
    triangle = np.linalg.qr(np.column_stack([unit[:, chosen], target]), mode="r")
    spent = 0.0
    while True:
        inverse = np.linalg.inv(triangle[:-1, :-1])
        factors = np.linalg.solve(triangle[:-1, :-1], triangle[:-1, -1])
        losses = factors**2 / (inverse**2).sum(axis=1)
        if len(chosen) == 1 or (spent := spent + losses.min()) > _TARGET**2:
            return chosen, factors
        worst = int(np.argmin(losses))
        chosen = chosen[:worst] + chosen[worst + 1 :]
        triangle = np.linalg.qr(np.delete(triangle, worst, axis=1), mode="r")
