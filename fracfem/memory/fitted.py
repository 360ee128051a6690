"""The memory of a general kernel, on the modes of its Prony series.

    K * u' = Re Σ amplitude·z + instant·u',    z' = -rate·z + u'

Over a step, each scheme makes z a combination of its old value and some inputs, which are the
slopes or the increments of u. Only the factors of that combination differ between the schemes.
"""

from dataclasses import replace

import numpy as np

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array
from fracfem.base.snapshot import Snapshot
from fracfem.memory import prony
from fracfem.memory.general import GeneralKernel
from fracfem.memory.kernels import OperatorTerm
from fracfem.memory.modes import advance, stage_response
from fracfem.memory.prony import Complex, PronySeries

EARLIEST = 1e-4  # of the run: every fit has its full accuracy from this time on
_SERIES_BELOW = 1e-2  # rate·step under which the closed forms of the gains lose digits


class FittedModes:
    """The modes z of one kernel, fitted for times from `first` to `end`. Collective."""

    def __init__(
        self, kernel: GeneralKernel, size: int, first: float, end: float, allowed: float
    ) -> None:
        self.kernel, self._size, self._times, self._allowed = kernel, size, (first, end), allowed
        try:
            self._use(prony.fit(kernel, first, end, allowed))
        except InputError:
            if first >= EARLIEST * end:
                raise
            # A formula such as (1 - exp(-lag))/lag has too few digits at very short lags.
            self._times = EARLIEST * end, end
            self._use(prony.fit(kernel, *self._times, allowed))

    def _use(self, series: PronySeries) -> None:
        """Start the modes of this series at zero. The real ones are kept in real arithmetic."""
        self.series, self._real_count = series, int((series.rates.imag == 0).sum())
        self._real_modes = np.zeros((self._real_count, self._size))
        self._complex_modes = np.zeros((len(series.rates) - self._real_count, self._size), complex)

    def past(self, decay: Complex) -> Array:
        """Re Σ amplitude·decay·z, over the last axis of `decay`."""
        factors = decay * self.series.amplitudes
        total = np.ascontiguousarray(factors[..., : self._real_count].real) @ self._real_modes
        if len(self._complex_modes):
            total += (factors[..., self._real_count :] @ self._complex_modes).real
        return total

    def weights(self, gains: Complex) -> Array:
        """Re Σ amplitude·gain, over the last axis of `gains`."""
        return (gains @ self.series.amplitudes).real

    def advance(self, decay: Complex, gains: Complex, inputs: Array) -> None:
        """z = decay·z + Σ gain·input, with a row of `gains` for each of the `inputs`."""
        count = self._real_count
        advance(self._real_modes, decay[:count].real, gains[:, :count].real.T.copy(), inputs)
        if len(self._complex_modes):
            advance(self._complex_modes, decay[count:], gains[:, count:].T.copy(), inputs)

    def save(self, state: Snapshot) -> None:
        series = self.series
        state.numbers["rates"] = series.rates.view(float).tolist()
        state.numbers["amplitudes"] = series.amplitudes.view(float).tolist()
        state.numbers["instant"] = series.instant
        if self._real_count:
            state.arrays["decays"] = self._real_modes
        if len(self._complex_modes):
            state.arrays["waves"] = np.concatenate(
                [self._complex_modes.real, self._complex_modes.imag]
            )

    def load(self, state: Snapshot) -> None:
        """The saved modes belong to the saved series, which must be accurate up to the new end."""
        rates, amplitudes = (
            np.array(state.numbers[name], float).view(complex) for name in ("rates", "amplitudes")
        )
        series = PronySeries(rates, amplitudes, state.numbers["instant"])
        error = prony.error_of(series, self.kernel, *self._times)
        if not error <= self._allowed:
            raise InputError(
                f"the saved fit of {self.kernel.name} does not hold up to t = {self._times[1]:g}, "
                f"where it is off by {error:.0e}: start a new run with that end"
            )
        self._use(replace(series, error=error))
        if self._real_count:
            self._real_modes[:] = state.arrays["decays"]
        if len(self._complex_modes):
            self._complex_modes.real, self._complex_modes.imag = np.split(state.arrays["waves"], 2)


class FittedStages:
    """For a Runge-Kutta scheme, which steps the modes as it steps u. See `staged.py`."""

    def __init__(self, modes: FittedModes) -> None:
        self.modes = modes

    def begin(self, tableau: Array, step: float) -> None:
        modes = self.modes
        decay, gains = stage_response(tableau, step, modes.series.rates)
        self._last = decay[-1], gains[-1]
        self._weights = modes.weights(gains) + modes.series.instant * np.eye(len(tableau))
        self._past = modes.past(decay[1:])

    def term(self, stage: int, slopes: Array) -> OperatorTerm:
        """The convolution as w·k + h, in the slope k of this stage."""
        row = self._weights[stage]
        return float(row[stage]), row[:stage] @ slopes[:stage] + self._past[stage - 1]

    def accept(self, slopes: Array) -> None:
        self.modes.advance(*self._last, slopes)


class FittedSteps:
    """For a multistep scheme. The modes are integrated exactly for a u that is linear on each step.

    That is the L1 rule, of order 2 for a bounded kernel and 2 - a for one like lag^(-a). To reach
    order 2 there too, a `quadratic` u also passes through the level before, on equal steps.
    """

    def __init__(self, modes: FittedModes, size: int, quadratic: bool) -> None:
        self.modes = modes
        self._quadratic = quadratic and not modes.kernel.is_bounded
        self._increments = np.zeros((1 + self._quadratic, size))  # the new one, then the last

    def term(self, step: float, is_first: bool, after_jump: float | None) -> OperatorTerm:
        """The convolution as w·d + h, in the increment d of the coming step.

        If u may jump within the step, `after_jump` is the share of the step that follows.
        """
        modes = self.modes
        x = modes.series.rates * step
        gain, bend = _gains(x)
        slope = np.array([1.0, 0.0])
        if after_jump is not None and modes.kernel.is_bounded:
            # The increment is then mostly the jump, so a slow mode gains 1 - after_jump·x to first
            # order. A mode that the step does not resolve keeps the gain 1/x of a steady slope.
            before = (1 - after_jump) * x
            gain = (1 + before) / (1 + x + before * x)
        if self._quadratic and not is_first:
            slope = np.array([1.5, -0.5])
        else:
            bend = 0 * bend
        count = len(self._increments)
        self._factors = np.exp(-x), np.array([gain + bend, -bend])[:count]
        weights = modes.weights(self._factors[1]) + modes.series.instant * slope[:count] / step
        past = modes.past(self._factors[0])
        if self._quadratic:
            past += weights[1] * self._increments[1]
        return float(weights[0]), past

    def append(self, increment: Array) -> None:
        self._increments[0] = increment
        self.modes.advance(*self._factors, self._increments)
        self._increments[1:] = increment

    def save(self, state: Snapshot) -> None:
        self.modes.save(state)
        if self._quadratic:
            state.arrays["increment"] = self._increments[1:]

    def load(self, state: Snapshot) -> None:
        self.modes.load(state)
        if self._quadratic:
            self._increments[1:] = state.arrays["increment"]


def _gains(x: Complex) -> tuple[Complex, Complex]:
    """The integrals of exp(-x·r) and of exp(-x·r)·(1/2 - r), over r from 0 to 1."""
    is_small = np.abs(x) < _SERIES_BELOW
    small, large = np.where(is_small, x, 0), np.where(is_small, 1, x)
    gain = -np.expm1(-large) / large
    bend = gain / 2 - (gain - np.exp(-large)) / large
    middle, square = np.exp(-small / 2), small**2
    return (
        np.where(is_small, middle * (1 + square / 24 + square**2 / 1920), gain),
        np.where(is_small, middle * small * (1 / 12 + square / 480 + square**2 / 53760), bend),
    )
