"""The search and its statistics, on models in closed form whose answers are known."""

import numpy as np
import pytest
from pymittagleffler import mittag_leffler
from scipy import stats

from fracfem import SolveError
from fracfem.fitting.search.descent import minimise
from fracfem.fitting.search.misfit import NOISE, FreeParameter, Misfit
from fracfem.fitting.search.steps import secant_steps
from fracfem.fitting.statistics import notes
from fracfem.fitting.statistics.uncertainty import nested_p_value, uncertainty

T = np.linspace(0.1, 4, 30)
ERRORS = np.random.default_rng(0).normal(0, 0.01, len(T))


def search(model, values, *free, sigma=None):
    """Like the solver, the model is a little noisy, and its own steps make it jump."""

    def predict(parameters, grid, loose):
        rng = np.random.default_rng(np.array([*parameters.values()]).view(np.uint64))
        grid = grid or ((1e-4 if loose else 1e-6) * rng.normal(),)
        with np.errstate(all="ignore"):
            return model(**parameters) * (1 + grid[0] + NOISE * rng.normal(size=len(T))), grid

    misfit = Misfit(predict, values, sigma, free)
    best = minimise(misfit)
    spread = uncertainty(
        best.jacobian, best.residuals, best.scales, None if sigma is None else 1 / misfit.size
    )
    return best, spread, "\n".join(notes.about_parameters(free, best, spread))


def relaxation(alpha, rate):
    return mittag_leffler(-rate * T**alpha, alpha, 1.0).real


def line(a, b):
    return a + b * T


@pytest.mark.parametrize("start", [(1, 1), (0, 0), (-50, 1e-9), (1e6, -1e-3)])
@pytest.mark.parametrize("unit", [1, 1e-13, 1e9])
def test_a_line_gets_the_values_and_errors_of_linear_regression(start, unit):
    values = 2 - 0.3 * T + ERRORS
    expected = stats.linregress(T, values)
    best, spread, said = search(
        line,
        unit * values,
        FreeParameter("a", unit * start[0]),
        FreeParameter("b", unit * start[1]),
    )
    errors = np.array([expected.intercept_stderr, expected.stderr])
    assert (abs(best.point / unit - [expected.intercept, expected.slope]) < 0.01 * errors).all()
    assert spread.errors / unit == pytest.approx(errors, rel=1e-3)
    assert spread.correlations[0, 1] == pytest.approx(-T.mean() / np.sqrt(np.mean(T**2)), rel=1e-4)
    assert spread.quantile == pytest.approx(stats.t(28).ppf(0.975))
    assert said == ""


def test_a_given_sigma_weighs_the_values_and_sets_the_errors():
    sigma = 0.01 * (1 + T)
    best, spread, _ = search(lambda a: a + 0 * T, 1 + ERRORS, FreeParameter("a", 3), sigma=sigma)
    assert best.point[0] == pytest.approx(np.average(1 + ERRORS, weights=sigma**-2), abs=1e-5)
    assert spread.errors[0] == pytest.approx(np.sum(sigma**-2) ** -0.5, rel=1e-4)


@pytest.mark.parametrize("alpha", [0.05, 0.5, 1, 1.6])
@pytest.mark.parametrize("rate", [1e-11, 1e-3, 1e2, 1e9])
def test_a_start_far_from_the_truth(alpha, rate):
    free = FreeParameter("alpha", alpha, 0.01, 2, is_order=True), FreeParameter("rate", rate)
    best, spread, said = search(relaxation, relaxation(0.7, 2) + ERRORS, *free)
    assert (abs(best.point - [0.7, 2]) < 3 * spread.errors).all() and said == ""


@pytest.mark.parametrize("rate", [1e-5, 1e5])
def test_a_wave_is_found_from_a_start_in_sub_diffusion(rate):
    free = FreeParameter("alpha", 0.3, 0.01, 2, is_order=True), FreeParameter("rate", rate)
    best, spread, _ = search(relaxation, relaxation(1.7, 2) + ERRORS, *free)
    assert (abs(best.point - [1.7, 2]) < 3 * spread.errors).all()


def test_an_amplitude_is_found_with_its_rate_from_scattered_starts():
    def uptake(alpha, rate, amplitude):
        return amplitude * (1 - np.exp(-rate * T**alpha))

    rng, truth = np.random.default_rng(0), np.array([0.6, 0.5, 3])
    for _ in range(30):
        rate, amplitude = truth[1:] * 10 ** rng.uniform(-1.5, 1.5, 2)
        alpha = FreeParameter("alpha", rng.uniform(0.2, 1.4), 0.01, 2, is_order=True)
        free = alpha, FreeParameter("rate", rate), FreeParameter("amplitude", amplitude)
        best, spread, _ = search(uptake, uptake(*truth) + ERRORS, *free)
        assert np.isfinite(spread.errors).all() and best.point == pytest.approx(truth, rel=0.15)


def test_failing_trials_are_stepped_back_from():
    failed = []

    def fragile(rate):
        if not 0.4 < rate < 2.2:
            failed.append(rate)
            raise SolveError("blow-up")
        return np.exp(-rate * T)

    best, _, said = search(fragile, np.exp(-2.15 * T), FreeParameter("rate", 0.5))
    assert best.point[0] == pytest.approx(2.15, rel=1e-4) and failed and said == ""
    assert "did not converge" in search(fragile, np.exp(-3 * T), FreeParameter("rate", 0.5))[2]
    with pytest.raises(SolveError, match="at rate = 5: blow-up"):
        search(fragile, np.exp(-T), FreeParameter("rate", 5))


@pytest.mark.parametrize(("low", "high", "side"), [(0, 5, "lower"), (-9, -0.5, "upper")])
def test_a_bound_holds_and_is_reported(low, high, side):
    values = 2 - 0.3 * T + ERRORS
    best, _, said = search(
        line, values, FreeParameter("a", 1), FreeParameter("b", (low + high) / 2, low, high)
    )
    bound = low if side == "lower" else high
    assert best.point == pytest.approx([np.mean(values - bound * T), bound], abs=1e-3)
    assert best.on_bound == [None, side] and best.converged
    assert f"b ended on its {side} bound" in said


def test_parameters_that_act_only_together_are_named():
    def decay(a, b, c, idle):
        return c * np.exp(-a * b * T)

    values = np.exp(-T) + ERRORS
    free = (
        FreeParameter("a", 3),
        FreeParameter("b", 2),
        FreeParameter("c", 2),
        FreeParameter("idle", 1),
    )
    best, spread, said = search(decay, values, *free)
    alone, reduced, _ = search(lambda a, c: decay(a, 1, c, 0), values, free[0], free[2])
    assert best.point[0] * best.point[1] == pytest.approx(alone.point[0], rel=1e-3)
    assert spread.errors == pytest.approx([np.inf, np.inf, reduced.errors[1], np.inf], rel=1e-3)
    assert spread.correlations[0, 1] == pytest.approx(-1)
    assert "cannot tell a and b apart" in said and "cannot determine idle" in said


def test_parameters_that_act_almost_alike_are_named():
    def twins(a, b):
        return a * np.exp(-T) + b * np.exp(-1.05 * T)

    said = search(twins, twins(1, 1) + ERRORS, FreeParameter("a", 2), FreeParameter("b", 2))[2]
    assert "hardly tell a and b apart" in said


def test_a_descent_without_setbacks_takes_differences_only_at_its_ends():
    taken = []

    def jacobian(x):
        taken.append(x)
        return np.column_stack([np.exp(x[0] - x[1] * T), -T * np.exp(x[0] - x[1] * T)])

    def residuals(x):
        return np.exp(x[0] - x[1] * T) - np.exp(0.2 - 0.1 * T)

    x = secant_steps(residuals, jacobian, np.full(2, -np.inf), np.full(2, np.inf), 1e-5)
    assert x == pytest.approx([0.2, 0.1], abs=1e-5) and len(taken) == 2


def test_one_extra_parameter_has_the_chance_of_a_t_or_z_test():
    assert nested_p_value(14, 10, 1, 10, known=False) == pytest.approx(2 * stats.t(10).sf(2))
    assert nested_p_value(14, 10, 1, 10, known=True) == pytest.approx(2 * stats.norm.sf(2))


def test_a_sigma_that_the_residuals_contradict_is_reported():
    assert list(notes.about_sigma(33, 30)) == []
    assert "3 times" in next(notes.about_sigma(270, 30))
    assert "too large" in next(notes.about_sigma(3, 30))


def test_a_combination_without_effect_does_not_run_away():
    def retarded(capacity, rate):
        return np.exp(-rate / (1 + capacity) * T)

    free = FreeParameter("capacity", 0.3), FreeParameter("rate", 2)
    best, _, said = search(retarded, 1 / (1 + T) ** 2, *free)
    assert 0.1 < best.point[0] < 1 and "cannot tell capacity and rate apart" in said
