"""Fits that a problem file describes: several files, quantities, and experiments."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from pymittagleffler import mittag_leffler
from scipy import optimize, special, stats

import fracfem as ff
from fracfem.drivers.main import main
from fracfem.stepping.simulation import Simulation

ROOT = Path(__file__).parents[2]
DECAY = """
parameters = { k = 2, dose = 1, other = 2 }
unknowns.x = { equation = "dt(x) = -k*x", initial = "dose" }
time.end = 4
output.quantities.gone = "100*(1 - x/dose)"
"""
TIMES = np.array([0, 0.3, 0.7, 1.2, 2, 3, 4])


@pytest.fixture
def decay(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("decay.toml").write_text(DECAY)
    return ff.load("decay.toml")


@pytest.mark.slow
def test_experiments_share_a_parameter_and_keep_their_own(decay):
    def run(dose, rate, **own):
        table = {"t": TIMES, "x": dose * np.exp(-rate * TIMES)}
        return ff.Dataset(table, set={"dose": dose, **own})

    data = [run(1, 0.8), run(5, 0.8), run(3, 0.3, k="other")]
    fit = ff.fit(decay, data, ["k", "other"], residuals="log")
    assert fit.values == pytest.approx({"k": 0.8, "other": 0.3}, rel=1e-4) and fit.notes == []
    assert fit.residuals["data"].tolist() == np.repeat([1, 2, 3], len(TIMES)).tolist()
    assert "for dose = 3, k = other" in repr(fit).splitlines()[2]


def test_flags_read_a_quantity_and_the_band_is_that_of_regression(decay, capsys):
    gone = 100 * (1 - np.exp(-0.8 * TIMES)) + np.resize([1, -1], len(TIMES))
    rows = [f"{run},{60 * t},{v}" for run in "AB" for t, v in zip(TIMES, gone, strict=True)]
    Path("runs.csv").write_text("\n".join(["Run,Minutes,Lost (%)", *rows]))
    flags = "--column", "t=2", "--column", "gone=Lost (%)", "--scale", "t=1/60", "--rows", "Run=B"
    assert main(["fit", "decay.toml", "--free", "k", *flags, "runs.csv", "--out", "out"]) == 0
    assert capsys.readouterr().out.startswith(
        "runs.csv, Run = B, column 'Lost (%)' (7 values, t = 0 to 4) is compared with the quantity"
    )
    (k,), ((variance,),) = optimize.curve_fit(lambda t, k: 100 * (1 - np.exp(-k * t)), TIMES, gone)
    curves = np.genfromtxt("out/curves.csv", delimiter=",", names=True)
    t = curves["t"]
    margin = stats.t(6).ppf(0.975) * 100 * t * np.exp(-k * t) * np.sqrt(variance)
    assert curves["fitted"] == pytest.approx(100 * (1 - np.exp(-k * t)), abs=0.01)
    assert curves["upper"] - curves["fitted"] == pytest.approx(margin, abs=0.02 * margin.max())


def test_correlated_noise_widens_the_errors_with_no_wave_in_sight(decay):
    times = np.linspace(0.2, 4, 20)
    data = {"t": times, "x": np.exp(-0.8 * times) + np.resize([0.01, -0.01], 20)}
    plain, stated = (ff.fit(decay, data, "k", noise=noise) for noise in (None, "correlated"))
    widening = stated.summary["parameters"]["k"]["widening"]
    assert stated.standard_errors["k"] == pytest.approx(widening * plain.standard_errors["k"])
    assert widening > 1.1 and stated.values == plain.values and stated.notes == []


@pytest.mark.slow
def test_the_cost_does_not_grow_with_the_rows(decay, monkeypatch):
    calls = []
    for name in "advance", "at":
        method = getattr(Simulation, name)
        monkeypatch.setattr(Simulation, name, lambda *a, m=method: calls.append(m) or m(*a))
    costs = []
    for count in 200, 20_000:
        times = np.linspace(0.02, 4, count)
        fit = ff.fit(decay, {"t": times, "x": np.exp(-0.8 * times)}, "k")
        assert fit.values["k"] == pytest.approx(0.8, rel=1e-4)
        costs.append(len(calls))
        calls.clear()
    assert costs[1] < 2 * costs[0]


def test_the_fitted_problem_keeps_the_tables_of_its_formulas(decay):
    Path("feed.csv").write_text("0,0\n4,4\n")
    model = decay.replace(
        {"data.feed.file": "feed.csv", "unknowns.x.equation": "dt(x) = k*feed(t)"}
    )
    ff.fit(model, {"t": TIMES, "x": 1 + 0.4 * TIMES**2}, "k", out="out")
    Path("feed.csv").unlink()
    assert ff.load("out/fitted.toml").solve().summary["probes"]["x"][0] == pytest.approx(7.4, 1e-4)


def test_a_run_and_its_resume_ignore_the_section(decay):
    Path("decay.toml").write_text(DECAY + '[[fit.data]]\nfile = "absent.csv"\nnonsense = 1\n')
    ff.load("decay.toml").solve("out")
    assert ff.resume("out", {"time.end": 5}).summary["probes"]["x"][0] == pytest.approx(
        np.exp(-10), abs=1e-5
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('free = ["k"]', "no data to fit"),
        ('fre = ["k"]', "Did you mean free"),
        ('file = "a.csv"', r"belongs under \[\[fit.data"),
        ('residuals = "logs"', "Did you mean log"),
        ('data = [{ file = "a.csv" }]', "at least one free"),
        ('free = 3\ndata.file = "a.csv"', "list of names"),
        ('free = "k"\ndata = [{ file = "a.csv", colums = {} }]', "number 1.*Did you mean columns"),
        ('free = "k"\ndata = [{ file = "b.csv" }]', "cannot read the table"),
        ('free = "k"\ndata = [{ file = "a.csv", set.dos = 1 }]', "Did you mean dose"),
        ('free = "k"\ndata = [{ file = "a.csv", scale.t = "1/k" }]', "k is fitted"),
    ],
)
def test_refusals(decay, keys, message):
    Path("a.csv").write_text("t,x\n1,1\n2,1\n")
    Path("decay.toml").write_text(f"{DECAY}[fit]\n{keys}")
    with pytest.raises(ff.InputError, match=message):
        ff.fit("decay.toml")


@pytest.mark.slow
def test_a_sphere_on_two_ranks_from_a_quantity_and_a_profile(mpirun, tmp_path):
    modes, times = np.pi * np.arange(1, 2000), np.geomspace(0.05, 32, 10)
    decays = mittag_leffler(-0.05 * np.outer(times**0.7, modes**2).ravel(), 0.7, 1.0).real
    decays, radii = decays.reshape(len(times), -1), np.linspace(0.1, 0.9, 5)
    shapes = 2 * -np.cos(modes) * np.sinc(np.outer(radii, modes) / np.pi)
    np.savetxt(tmp_path / "release.txt", np.column_stack([times, 1 - decays @ (6 / modes**2)]))
    np.savetxt(tmp_path / "slices.txt", np.column_stack([radii, shapes @ decays[-1]]), header="r u")
    (tmp_path / "beads.toml").write_text(
        """
        parameters = { alpha = 0.5, D = 0.5 }
        unknowns.u = { equation = "caputo(u, alpha) = D*laplace(u)", initial = 1, boundary.right.value = 0 }
        mesh = { box = [[0, 1]], cells = 24, coordinates = "spherical" }
        time.end = 32
        method.degree = 3
        output.quantities.released = "1 - mean(u)"
        fit.free = ["alpha=:1", "D"]
        fit.data = [
            { file = "release.txt", columns = { t = 1, released = 2 } },
            { file = "slices.txt", at.t = 32 },
        ]
        """  # noqa: E501
    )
    done = mpirun(2, ROOT / "drivers/fit.py", tmp_path / "beads.toml", "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("is compared with u at r = 0.1 to 0.9") == 1
    found = json.loads((tmp_path / "out/fit.json").read_text())["parameters"]
    assert [found["alpha"]["value"], found["D"]["value"]] == pytest.approx([0.7, 0.05], rel=1e-3)


def drawdown(sites, alpha, transmissivity, storativity):
    """Of a line sink, by Talbot's inversion of its Laplace transform. With alpha = 1, Theis's."""
    times, radii = sites[:, :, None]
    angles = np.pi * (np.arange(12) + 0.5) / 12
    z = 24 * (0.5017 * angles / np.tan(0.6407 * angles) - 0.6122 + 0.2645j * angles)
    dz = 0.5017 / np.tan(0.6407 * angles) - 0.3214392 * angles / np.sin(0.6407 * angles) ** 2
    well = special.kv(0, radii * np.sqrt(storativity * (z / times) ** alpha / transmissivity))
    terms = np.exp(z) * well / z * (dz + 0.2645j)
    return 788 / (np.pi * transmissivity) * terms.imag.sum(axis=1)


@pytest.mark.slow
def test_the_pumping_test_equals_fits_of_the_laplace_solution(tmp_path):
    with pytest.warns(ff.AccuracyWarning) as notes:
        fit = ff.fit("pumping-test", out=tmp_path)
    assert any("form a wave" in str(note.message) for note in notes)
    rows = list(csv.DictReader((tmp_path / "residuals.csv").read_text().splitlines()))
    *sites, values = np.array([[float(row[key]) for row in rows] for key in ("t", "r", "measured")])
    best, _ = optimize.curve_fit(drawdown, sites, values, [0.8, 400, 5e-4])
    assert list(fit.values.values()) == pytest.approx(best, rel=3e-3)
    theis, _ = optimize.curve_fit(lambda x, *p: drawdown(x, 1, *p), sites, values, [400, 2e-4])
    classical = fit.summary["classical"]["parameters"]
    assert [classical[name]["value"] for name in "TS"] == pytest.approx(theis, rel=1e-3)
