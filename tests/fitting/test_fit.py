"""Fits with the solver, to data from series solutions."""

import csv
import json
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pymittagleffler import mittag_leffler
from scipy.optimize import curve_fit

import fracfem as ff
from fracfem.drivers.main import main
from fracfem.fitting.data.sites import Sites
from fracfem.fitting.experiments import Experiment
from fracfem.fitting.forward import ForwardModel
from fracfem.fitting.search.misfit import FreeParameter, Misfit
from fracfem.fitting.search.polish import polish
from fracfem.fitting.statistics.uncertainty import uncertainty
from fracfem.stepping.simulation import Simulation

ROOT = Path(__file__).parents[2]
MAKER = ROOT / "scripts/make_release_data.py"
remaining = runpy.run_path(str(MAKER))["remaining"]
TRUTH = {"alpha": 0.7, "kappa": 0.05}
HOURS = np.array([0.5, 2, 6, 16, 48, 96])
EXAMPLE = ["fit", "release", "release-synthetic.csv", "--free", "alpha", "--free", "kappa"]


def release(**parameters):
    return ff.load("release", {"parameters": TRUTH | parameters})


def means(model, times):
    count = len(times)
    sites = Sites(np.full(count, "u"), times, np.full((count, 1), np.nan), np.zeros(count, int))
    return ForwardModel([Experiment(model)], sites)


def assert_recovered(fit, truth):
    for name, value in truth.items():
        assert abs(fit.values[name] - value) < 3 * fit.standard_errors[name] < 0.3 * value


def series_jacobian(times, alpha, kappa, step=1e-5):
    def slope(a, k):
        return remaining(times, alpha + a, kappa + k) - remaining(times, alpha - a, kappa - k)

    return np.column_stack([slope(step, 0), slope(0, step * kappa) / kappa]) / (2 * step)


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    out = tmp_path_factory.mktemp("example")
    assert main([*EXAMPLE, "--out", str(out)]) == 0
    return out, json.loads((out / "fit.json").read_text())


def test_the_shipped_data_are_what_their_script_makes():
    made = subprocess.run([sys.executable, MAKER], capture_output=True, text=True).stdout
    assert made == (ROOT / "problems/release-synthetic.csv").read_text()
    assert "SYNTHETIC" in made


def test_the_example_equals_a_fit_of_the_series(example):
    path = ROOT / "problems/release-synthetic.csv"
    times, values, sigma = np.loadtxt(path, delimiter=",", skiprows=2, unpack=True)
    best, covariance = curve_fit(remaining, times, values, [0.7, 0.05], sigma, absolute_sigma=True)
    errors, summary = np.sqrt(np.diag(covariance)), example[1]
    for name, value, error in zip(TRUTH, best, errors, strict=True):
        found = summary["parameters"][name]
        assert found["value"] == pytest.approx(value, abs=0.05 * error)
        assert found["standard_error"] == pytest.approx(error, rel=0.01)
        assert abs(found["value"] - TRUTH[name]) < 3 * error
    correlation = covariance[0, 1] / errors.prod()
    assert summary["correlations"]["alpha"]["kappa"] == pytest.approx(correlation, abs=1e-3)
    chi_square = np.sum(((remaining(times, *best) - values) / sigma) ** 2)
    assert summary["residual"]["chi_square"] == pytest.approx(chi_square, rel=0.01)

    (kappa,), _ = curve_fit(lambda t, k: remaining(t, 1.0, k), times, values, [0.05])
    classical = summary["classical"]
    assert classical["fixed"] == {"alpha": 1} and classical["p_value"] < 1e-9
    assert classical["parameters"]["kappa"]["value"] == pytest.approx(kappa, rel=2e-3)
    assert summary["notes"] == []


def test_the_curves_and_their_band_are_those_of_the_series(example):
    out, summary = example
    curves = np.genfromtxt(out / "curves.csv", delimiter=",", names=True)
    values, errors = np.array(
        [[p["value"], p["standard_error"]] for p in summary["parameters"].values()]
    ).T
    rho = summary["correlations"]["alpha"]["kappa"]
    slopes = series_jacobian(curves["t"], *values) * errors
    margin = 1.96 * np.sqrt(np.sum(slopes @ [[1, rho], [rho, 1]] * slopes, axis=1))
    assert curves["fitted"] == pytest.approx(remaining(curves["t"], *values), abs=5e-5)
    assert curves["upper"] - curves["fitted"] == pytest.approx(margin, rel=0.02)


def test_the_folder_holds_a_picture_the_residuals_and_a_problem_that_gives_them(example):
    out, _ = example
    assert (out / "fit.png").read_bytes().startswith(b"\x89PNG")
    rows = list(csv.DictReader((out / "residuals.csv").read_text().splitlines()))
    assert [int(row["row"]) for row in rows] == list(range(3, 48))
    mean = (
        ff.load(out / "fitted.toml")
        .replace({"method.verify": False})
        .solve()
        .summary["integrals"]["u"]
    )
    assert mean == pytest.approx(float(rows[-1]["fitted"]), abs=1e-4)
    assert main([*EXAMPLE, "--out", str(out)]) == 2  # not without --overwrite


@pytest.mark.slow
def test_a_profile_is_fitted_on_two_ranks(mpirun, tmp_path):
    times, places = (a.ravel() for a in np.meshgrid([0, 3], [0.1, 0.4, 0.9]))
    decay = mittag_leffler(-0.05 * np.pi**2 / 4 * times**0.4, 0.4, 1.0).real
    table = np.column_stack([times, places, decay * np.cos(np.pi * places / 2)])
    np.savetxt(tmp_path / "data.txt", table, header="t x u")
    changes = "--set", "unknowns.u.initial=cos(pi*x/2)", "--set", "parameters.kappa=0.1"
    command = ROOT / "drivers/fit.py", "release", "data.txt", "--free", "kappa", *changes
    done = mpirun(2, *command, cwd=tmp_path, seconds=280)
    assert done.returncode == 0, done.stderr
    summary = json.loads((tmp_path / "results/release-fit/fit.json").read_text())
    assert summary["parameters"]["kappa"]["value"] == pytest.approx(0.05, rel=1e-3)


@pytest.mark.slow
def test_the_example_on_two_ranks_agrees_with_one(example, mpirun, tmp_path):
    done = mpirun(2, ROOT / "drivers/fit.py", *EXAMPLE[1:], "--out", tmp_path, seconds=280)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("standard error") == 1
    found = json.loads((tmp_path / "fit.json").read_text())["parameters"]
    for name, entry in example[1]["parameters"].items():
        error = entry["standard_error"]
        assert found[name]["value"] == pytest.approx(entry["value"], abs=0.05 * error)
        assert found[name]["standard_error"] == pytest.approx(error, rel=1e-3)


def test_a_bad_table_is_one_message_on_two_ranks(mpirun, tmp_path):
    (tmp_path / "data.csv").write_text("t,x,u\n1,0.5,1\n2,0.5,1\n3,7,1\n")
    command = ROOT / "drivers/fit.py", "release", "data.csv", "--free", "kappa"
    done = mpirun(2, *command, cwd=tmp_path)
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert done.stderr.count("row 4: the point [7.0] is outside") == 1


def test_sensitivities_are_those_of_the_series_even_at_a_loose_tolerance():
    model = release().replace({"time.tolerance": 1e-3})
    forward = means(model, HOURS)
    misfit = Misfit(
        forward, np.ones(len(HOURS)), None, [FreeParameter(*item) for item in TRUTH.items()]
    )
    scales = np.array([1, 0.05])
    found = misfit.size * misfit.jacobian(misfit.start, misfit.solve(misfit.start)[1], scales)
    assert found == pytest.approx(series_jacobian(HOURS, **TRUTH) * scales, abs=2e-3)


def test_no_form_is_compiled_after_the_first_evaluation(monkeypatch):
    from fracfem.model.symbolic import cache

    forward = means(release(), np.array([0, 1.0, 2]))
    forward(TRUTH)
    # Every kernel that is not in memory is looked for on disk under its name, and then compiled.
    names = []
    look_up = cache.cached_file
    monkeypatch.setattr(cache, "cached_file", lambda n, *a: names.append(n) or look_up(n, *a))
    forward(TRUTH)
    first = set(names)
    for alpha, kappa in [(0.31, 1.0), (0.5, 2.0), (0.93, 1e-7), (1.0, 0.3), (1.2, 0.05)]:
        forward({"alpha": alpha, "kappa": kappa})
    assert set(names) == first


@pytest.mark.slow
def test_si_units_and_a_start_six_decades_off():
    length, truth = 2e-4, {"alpha": 0.8, "kappa": 3e-13}
    times = np.repeat([3e6, 1e4, 0, 1e5, 1e3, 1e6, 1e7], 3)
    values = np.random.default_rng(2).normal(remaining(times, **truth, length=length), 0.005)
    model = release(alpha=0.3, kappa=3e-7).replace({"mesh.box": [[0, length]]})
    fit = ff.fit(model, {"t": times, "u": values}, ["alpha", "kappa"])
    assert_recovered(fit, truth)
    assert fit.model.settings.end == 1e7 and "time.end is raised" in fit.notes[0]


def test_the_row_at_time_zero_is_the_initial_value_itself():
    times = np.array([0, *HOURS])
    model = release().replace({"method.degree": 1, "mesh.cells": 4})
    fit = ff.fit(model, {"t": times, "u": remaining(times, **TRUTH)}, "kappa")
    assert fit.residuals["fitted"][0] == pytest.approx(1, abs=1e-10)


def test_a_mesh_too_coarse_for_the_precision_of_the_data_is_reported():
    model = release().replace({"method.degree": 1, "mesh.cells": 4})
    data = {"t": HOURS, "u": remaining(HOURS, **TRUTH), "sigma": [1e-3] * len(HOURS)}
    with pytest.warns(ff.AccuracyWarning, match="finer mesh and time grid would move kappa"):
        ff.fit(model, data, "kappa")


@pytest.fixture
def decay(tmp_path):
    (path := tmp_path / "decay.toml").write_text(
        'parameters.k = 1\ntime.end = 30\nunknowns.u = { equation = "dt(u) = -k*u", initial = 1 }'
    )
    return path


def decaying(first):
    times = np.linspace(first, 30, 15)
    return {"t": times, "u": np.exp(-0.7 * times + 0.01 * (-1) ** np.arange(15))}


@pytest.mark.parametrize("kind", ["log", "absolute"])
def test_a_decay_over_nine_decades_is_followed_to_its_end(decay, kind):
    times, values = (data := decaying(1)).values()
    expected = -(times @ np.log(values)) / (times @ times)
    if kind == "absolute":
        data["sigma"] = 0.01 * values
        (expected,), _ = curve_fit(lambda t, k: np.exp(-k * t), times, values, 0.7, data["sigma"])
    fit = ff.fit(decay, data, "k", residuals=kind)
    assert abs(fit.values["k"] - expected) < 0.2 * fit.standard_errors["k"] and not fit.notes


def test_steps_too_long_for_the_tail_of_a_decay_are_reported(decay):
    """The data do not show how far the solution has fallen before them."""
    with pytest.warns(ff.AccuracyWarning, match="would move k by .* lower time.tolerance"):
        ff.fit(ff.load(decay, {"time.tolerance": 1e-4}), decaying(20), "k", residuals="log")


def test_a_later_end_is_noted_without_a_warning(recwarn):
    model = release().replace({"time.end": 1})
    values = remaining(HOURS, **TRUTH) + np.resize([0.01, -0.01], len(HOURS))
    fit = ff.fit(model, {"t": HOURS, "u": values}, "kappa")
    assert fit.notes == ["time.end is raised from 1 to 96, the last measurement"]
    assert not [w for w in recwarn if w.category is ff.AccuracyWarning]


def test_a_two_grid_problem_is_fitted_by_two_grid(tmp_path, monkeypatch):
    """The source makes (1 + t) sin(pi x) the solution if, and only if, the rate is 2."""
    (path := tmp_path / "cubic.toml").write_text(
        """
        parameters = { rate = 1, w = "(1 + t)*sin(pi*x)" }
        mesh = { box = [[0, 1]], cells = 16, coarse_cells = 8 }
        method = { degree = 2, two_grid = true }
        time.end = 1
        [unknowns.u]
        equation = "dt(u) = laplace(u) - rate*u^3 + sin(pi*x) + pi^2*w + 2*w^3"
        initial = "sin(pi*x)"
        boundary.all.value = 0
        """
    )
    solvers, close = set(), Simulation.close
    monkeypatch.setattr(
        Simulation, "close", lambda s: solvers.add(s.report()["solver"]) or close(s)
    )
    times = np.linspace(0.2, 1, 5)
    fit = ff.fit(path, {"t": times, "x": [0.5] * 5, "u": 1 + times}, "rate")
    assert fit.values["rate"] == pytest.approx(2, rel=1e-3) and solvers == {"two-grid"}


@pytest.mark.slow
def test_a_mesh_tolerance_refines_the_mesh_of_a_fit():
    model = release().replace({"method.degree": 2, "mesh.cells": 2, "mesh.tolerance": 1e-3})
    fit = ff.fit(model, {"t": HOURS, "u": remaining(HOURS, **TRUTH)}, "kappa")
    assert fit.values["kappa"] == pytest.approx(0.05, rel=1e-4)


@pytest.mark.slow
def test_classical_data_put_a_bounded_order_on_its_bound():
    times = np.repeat(HOURS, 2)
    values = remaining(times, 1.03, 0.05) + np.resize([0.02, -0.02], len(times))
    fit = ff.fit(release(), {"t": times, "u": values}, {"alpha": (None, 1), "kappa": None})
    assert fit.values["alpha"] == 1 and "alpha ended on its upper bound" in fit.notes[0]
    assert fit.summary["classical"]["p_value"] > 0.9


@pytest.mark.slow
def test_a_region_of_a_mesh_file_from_points_and_a_folder_that_can_move(tmp_path, monkeypatch):
    import meshio

    x = np.linspace(0, 1, 13)
    (tmp_path / "in").mkdir()
    cells, tags = [("line", np.column_stack([range(12), range(1, 13)]))], [np.repeat([1, 2], 6)]
    groups = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    rod = meshio.Mesh(np.outer(x, [1, 0, 0]), cells, cell_data=groups)
    rod.write(tmp_path / "in/rod.msh", "gmsh22", binary=False)
    (tmp_path / "in/rod.toml").write_text(
        """
        parameters.kappa = { 1 = 0.1, 2 = 5 }
        mesh.file = "rod.msh"
        time.end = 2
        method.degree = 3
        [unknowns.u]
        equation = "caputo(u, 0.6) = div(kappa*grad(u))"
        initial = "sin(pi*x)"
        boundary.all.value = 0
        """
    )
    times, places = (a.ravel() for a in np.meshgrid([2, 0.3, 1], [0.2, 0.55, 0.8]))
    values = mittag_leffler(-0.1 * np.pi**2 * times**0.6, 0.6, 1.0).real * np.sin(np.pi * places)
    data = {"t": times, "x": places, "u": values}
    fit = ff.fit(tmp_path / "in/rod.toml", data, "kappa.2", out=tmp_path / "out")
    assert fit.values == pytest.approx({"kappa.2": 0.1}, rel=1e-3)
    assert fit.summary["classical"] is None

    shutil.rmtree(tmp_path / "in")
    monkeypatch.chdir((tmp_path / "out").rename(tmp_path / "moved"))
    probe = (
        ff.load("fitted.toml", {"method.verify": False})
        .solve(probes=[[0.2]])
        .summary["probes"]["u"][0]
    )
    assert probe == pytest.approx(values[0], rel=1e-3)


def test_two_unknowns_on_a_fixed_grid(tmp_path):
    (tmp_path / "chain.toml").write_text(
        """
        parameters.rate = 0
        unknowns.a = { equation = "dt(a) = laplace(a) - rate*a", initial = 1 }
        unknowns.b = { equation = "dt(b) = laplace(b) + rate*a", initial = 0 }
        mesh = { box = [[0, 2]], cells = 2 }
        time = { end = 2, steps = 100, scheme = "wsgd-bdf2" }
        """
    )
    times = np.array([0.333, 1.007, 1.9])
    data = {"t": times, "a": np.exp(-0.8 * times), "b": [None, *(1 - np.exp(-0.8 * times[1:]))]}
    fit = ff.fit(tmp_path / "chain.toml", data, "rate")
    assert fit.values["rate"] == pytest.approx(0.8, rel=1e-3)
    assert len(fit.plot().axes) == 4
    with pytest.raises(ff.InputError, match=r"row 2: the time 3 is after time\.end"):
        ff.fit(tmp_path / "chain.toml", {"t": [1, 3], "a": [1, 1]}, "rate")


@pytest.mark.parametrize(
    ("free", "data", "message"),
    [
        ("kapa", {}, "Did you mean kappa"),
        ("kappa=2:1", {}, "the lower comes first"),
        ("kappa=0,1:2", {}, "must be two numbers"),
        ("alpha=3:4", {}, "no room within 0 to 2"),
        (["kappa", "kappa"], {}, "twice"),
        ([], {}, "at least one"),
        (["kappa", "alpha"], {}, "need at least 3"),
        ("kappa", {"t": [0, 0]}, "no measurement after t = 0"),
        ("kappa", {"y": [0, 0]}, "needs a column x"),
        ("kappa", {"x": [0, 0], "y": [0, 1]}, "row 2: y is not 0"),
    ],
)
def test_refusals(free, data, message):
    with pytest.raises(ff.InputError, match=message):
        ff.fit("release", {"t": [1, 2], "u": [0.9, 0.8]} | data, free)


def tabulated(forward):
    """The solver's answers near the truth, interpolated, so that thousands of fits are cheap."""
    from scipy.interpolate import BarycentricInterpolator

    nodes = np.cos(np.linspace(0, np.pi, 5))
    alphas, logarithms = 0.7 + 0.07 * nodes, np.log(0.05) + 0.25 * nodes
    table = [[forward({"alpha": a, "kappa": np.exp(k)})[0] for k in logarithms] for a in alphas]
    along_alpha = BarycentricInterpolator(alphas, table)
    along_kappa = BarycentricInterpolator(logarithms, np.eye(len(nodes)))

    def predict(values, grid=None, loose=False):
        return along_kappa(np.log(values["kappa"])) @ along_alpha(values["alpha"]), ()

    between = {"alpha": 0.72, "kappa": 0.046}
    assert predict(between)[0] == pytest.approx(forward(between)[0], abs=5e-5)
    return predict


@pytest.mark.long
@pytest.mark.timeout(1800)
@pytest.mark.parametrize(("model", "repetitions"), [("direct", 40), ("tabulated", 2000)])
def test_the_95_percent_intervals_cover_the_truth_that_often(model, repetitions):
    from scipy.stats import binom

    times, rng = np.repeat(HOURS, 3), np.random.default_rng(0)
    forward = means(release(), times)
    predict = forward if model == "direct" else tabulated(forward)
    free = FreeParameter("alpha", 0.68, 0, 2, is_order=True), FreeParameter("kappa", 0.053)
    exact, covered = remaining(times, **TRUTH), np.zeros(2, dtype=int)
    for _ in range(repetitions):
        misfit = Misfit(predict, rng.normal(exact, 0.01), None, free)
        best = polish(misfit, misfit.start)
        assert best.converged
        spread = uncertainty(best.jacobian, best.residuals, best.scales, None)
        covered += abs(best.point - [*TRUTH.values()]) <= spread.quantile * spread.errors
    print(f"covered: alpha {covered[0]}, kappa {covered[1]}, of {repetitions}")
    fewest, most = binom.interval(0.99, repetitions, 0.95)
    assert ((fewest <= covered) & (covered <= most)).all()
