"""Waves, pooled rows, profiles and the classical rival, on models in closed form."""

import numpy as np
import pytest
from scipy import optimize, signal, stats

from fracfem.fitting.data.dataset import Dataset
from fracfem.fitting.data.measurements import read_measurements
from fracfem.fitting.data.roles import Observables
from fracfem.fitting.data.series import Series, split_into_series
from fracfem.fitting.data.sites import locate
from fracfem.fitting.search.descent import minimise, refit
from fracfem.fitting.search.misfit import FreeParameter, Misfit
from fracfem.fitting.statistics.classical import Classical
from fracfem.fitting.statistics.correlation import find_wave
from fracfem.fitting.statistics.pooling import about_pooling
from fracfem.fitting.statistics.profile import Profile
from fracfem.fitting.statistics.uncertainty import resolved, uncertainty

TRUTH = {"alpha": 0.7, "rate": 0.5}


def stretched(t, alpha, rate):
    return np.exp(-rate * t**alpha)


def fitted(model, times, values, free, kind="absolute", sigma=None, search=minimise):
    def predict(parameters, grid, loose):
        with np.errstate(all="ignore"):
            return model(times, **parameters), ((1.0,),)

    misfit = Misfit(predict, values, sigma, free, kind)
    return misfit, search(misfit)


def spread_of(best, times, is_assumed=False):
    series = [Series(0, "u", "t", {}, np.arange(len(times)), times)]
    wave = find_wave(series, best.residuals, resolved(best.jacobian)[0], is_assumed)
    return uncertainty(best.jacobian, best.residuals, best.scales, None, wave)


def autoregressive(rng, count, rho):
    """A stationary AR(1) series of variance 1."""
    shocks = rng.normal(size=count) * np.append(1, np.full(count - 1, np.sqrt(1 - rho**2)))
    return signal.lfilter([1], [1, -rho], shocks)


NOISES = {
    "independent": lambda rng, n: rng.normal(size=n),
    "AR(1) 0.5": lambda rng, n: autoregressive(rng, n, 0.5),
    "AR(1) 0.8": lambda rng, n: autoregressive(rng, n, 0.8),
    "AR(1) 0.95": lambda rng, n: autoregressive(rng, n, 0.95),
    "slow and white": lambda rng, n: autoregressive(rng, n, 0.95) + rng.normal(size=n),
    "cumulative": lambda rng, n: np.cumsum(rng.normal(size=n)) / np.sqrt(n),
}


def coverage(noise, count, repetitions, is_assumed=False):
    """The shares of fits: that cover, that would unwidened, with the note, with either."""
    rng, times = np.random.default_rng(0), np.linspace(0.1, 8, count)
    free = FreeParameter("alpha", 0.7, 0, 2, is_order=True), FreeParameter("rate", 0.5)
    outcomes = []
    for _ in range(repetitions):
        values = stretched(times, **TRUTH) + 0.01 * NOISES[noise](rng, count)
        best = fitted(stretched, times, values, free, search=refit)[1]
        spread = spread_of(best, times, is_assumed)
        miss = abs(best.point - [*TRUTH.values()]) / (spread.quantile * spread.errors)
        noted = np.full(2, bool(spread.wave and spread.wave.is_significant))
        outcomes.append([miss <= 1, miss * spread.widening <= 1, noted, noted | (miss <= 1)])
    return np.mean(outcomes, axis=0).min(axis=1)


def test_a_wave_widens_the_intervals_until_they_cover():
    covered, unwidened, noted, _ = coverage("AR(1) 0.8", 60, 40)
    assert unwidened < 0.7 < 0.85 <= covered and noted > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("count", [20, 100])
@pytest.mark.parametrize("noise", NOISES)
def test_the_intervals_cover_the_truth_or_the_note_is_given(noise, count, request):
    if (noise, count) == ("slow and white", 20):
        request.applymarker(pytest.mark.xfail(reason="no test tells this drift from white noise"))
    covered, unwidened, noted, either = coverage(noise, count, 200)
    print(f"\n{noise}, {count} rows: {covered=:.0%} {unwidened=:.0%} {noted=:.0%} {either=:.0%}")
    assert either >= 0.85
    if noise.startswith("AR") and count == 100:
        assert covered >= 0.85
    if noise == "independent":
        low, high = np.array(stats.binom.interval(0.999, 200, 0.05)) / 200
        assert low <= noted <= high and low <= 1 - covered <= high


@pytest.mark.slow
@pytest.mark.parametrize("count", [20, 100])
@pytest.mark.parametrize("noise", NOISES)
def test_noise_that_is_stated_to_be_correlated_needs_no_test(noise, count):
    covered, _, _, either = coverage(noise, count, 200, is_assumed=True)
    print(f"\n{noise}, {count} rows, stated: {covered=:.0%} {either=:.0%}")
    assert (either if noise in ("AR(1) 0.95", "cumulative") else covered) >= 0.85


def test_a_long_series_is_widened_by_the_factor_of_its_mean():
    """The variance of the mean of an AR(1) series is (1 + rho)/(1 - rho) times larger."""
    times = np.random.default_rng(1).permutation(8000)  # the table's order plays no part
    values = 5 + autoregressive(np.random.default_rng(2), 8000, 0.8)[times]
    best = fitted(lambda t, a: a + 0.0 * t, times, values, [FreeParameter("a", 4)])[1]
    spread = spread_of(best, times)
    assert spread.wave.autocorrelation == pytest.approx(0.8, abs=0.02)
    assert spread.widening[0] == pytest.approx(3, rel=0.15)


def test_replicates_of_one_wave_count_once():
    rng, times = np.random.default_rng(3), np.linspace(0.1, 8, 40)
    values = stretched(times, **TRUTH) + 0.01 * autoregressive(rng, 40, 0.7)
    free = FreeParameter("alpha", 0.7, 0, 2, is_order=True), FreeParameter("rate", 0.5)
    once, five = (
        spread_of(fitted(stretched, t, np.resize(values, len(t)), free)[1], t).errors
        for t in (times, np.tile(times, 5))
    )
    assert five == pytest.approx(once, rel=0.25)


def pooling_notes(rates, order=slice(None), **labels):
    times = np.tile(np.geomspace(0.1, 8, 10), len(rates))
    values = stretched(times, 0.7, np.repeat(rates, 10))
    values += np.random.default_rng(0).normal(0, 0.01, len(times))
    table = {key: np.array(v)[order] for key, v in {"t": times, "u": values, **labels}.items()}
    data = read_measurements([Dataset(table)], Observables(("u",)))
    free = FreeParameter("alpha", 0.7, 0, 2, is_order=True), FreeParameter("rate", 0.5)
    misfit, best = fitted(stretched, data.times, data.values, free)
    series, model = split_into_series(locate(data, ("x",)), ("x",)), best.residuals + misfit.signal
    return " ".join(about_pooling(data, series, best.residuals, model, best.jacobian))


def test_pooled_experiments_are_named_by_what_parts_them():
    shuffled, by_time = np.random.default_rng(1).permutation(20), np.arange(20).reshape(2, 10).T
    batches = np.repeat(["A", "B"], 10)
    assert "column 'Batch'" in pooling_notes([0.4, 0.6], shuffled, Batch=batches)
    assert "t starts again 1 time," in pooling_notes([0.4, 0.6])
    assert "repeats of each t" in pooling_notes([0.4, 0.6], by_time.ravel())


def test_true_replicates_are_not_called_pooled():
    assert pooling_notes([0.5, 0.5, 0.5], Batch=np.repeat(["A", "B", "C"], 10)) == ""


@pytest.mark.parametrize("kind", ["log", "relative"])
@pytest.mark.parametrize("sign", [1, -1])
def test_residuals_of_ratios_give_their_own_regression(kind, sign):
    times = np.linspace(0, 20, 25)
    values = 3 * np.exp(-0.5 * times + np.random.default_rng(0).normal(0, 0.1, 25))
    free = FreeParameter("c", sign), FreeParameter("k", 2)
    misfit, best = fitted(lambda t, c, k: c * np.exp(-k * t), times, sign * values, free, kind)
    line = stats.linregress(times, np.log(values))
    expected, error = [np.exp(line.intercept), -line.slope], line.stderr
    if kind == "relative":
        expected, covariance = optimize.curve_fit(
            lambda t, c, k: c * np.exp(-k * t), times, values, expected, sigma=values
        )
        error = np.sqrt(covariance[1, 1])
    assert best.point * [sign, 1] == pytest.approx(expected, rel=5e-4)
    spread = uncertainty(best.jacobian, best.residuals, best.scales, None)
    assert spread.errors[1] == pytest.approx(error, rel=0.02)
    model = best.point[0] * np.exp(-best.point[1] * times)
    assert misfit.predicted(best.residuals) == pytest.approx(model, rel=1e-3)


def test_a_profile_is_the_linear_interval_of_the_parameter_that_is_linear():
    """With b = exp(slope) the model is a line, so b's interval is the slope's, exponentiated."""
    times = np.linspace(0, 1, 12)
    values = 5 + times + np.random.default_rng(0).normal(0, 0.7, 12)
    free = FreeParameter("a", 1), FreeParameter("b", 1)
    misfit, best = fitted(lambda t, a, b: a + np.log(b) * t, times, values, free)
    spread = uncertainty(best.jacobian, best.residuals, best.scales, None)
    line = stats.linregress(times, values)
    ends = np.exp(stats.t(10, line.slope, line.stderr).interval(0.95))
    assert best.point[1] - spread.quantile * spread.errors[1] < 0  # which misleads
    assert Profile(misfit, best, spread, 1).interval() == pytest.approx(ends, rel=0.02)


def test_a_profile_is_open_where_the_data_set_no_limit():
    times = np.linspace(1, 5, 9)
    values, free = np.resize([0.02, -0.01, 0.01], 9), [FreeParameter("k", 3)]
    misfit, best = fitted(lambda t, k: np.exp(-k * t), times, values, free, sigma=np.full(9, 0.02))
    spread = uncertainty(best.jacobian, best.residuals, best.scales, 1 / misfit.size)

    def rise(k):
        squares = [np.sum((np.exp(-rate * times) - values) ** 2) for rate in (k, best.point[0])]
        return (squares[0] - squares[1]) / 0.02**2 - stats.chi2(1).ppf(0.95)

    expected = [optimize.brentq(rise, 1, best.point[0]), np.inf]
    assert Profile(misfit, best, spread, 0).interval() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(("low", "has_p_value"), [(-np.inf, False), (0, True), (-5, True)])
def test_a_classical_model_with_a_negative_capacity_gives_no_p_value(low, has_p_value):
    def two_stores(t, alpha, capacity):
        return t / 2 + capacity * t**alpha

    times = np.linspace(0.01, 0.3, 20)
    values = two_stores(times, 0.3, 0.2) * np.where(times > 0.15, -1, 1)
    free = FreeParameter("alpha", 0.3, 0.01, 1, is_order=True), FreeParameter("capacity", 0.2, low)
    misfit, best = fitted(two_stores, times, values, free)
    rival = Classical(misfit, best)
    chance = rival.p_value(misfit, best, spread_of(best, times))
    assert rival.values["capacity"] <= 0 and (chance is not None) == has_p_value
    assert any("capacity = -" in note for note in rival.objections()) != has_p_value
