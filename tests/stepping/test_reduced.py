"""Linear problems in a small basis, against fresh factors for every stage."""

import json
from dataclasses import replace

import numpy as np
import pytest
from engine_support import DIRECT
from problem_cases import LAYERS, SQUARE, model
from pymittagleffler import mittag_leffler

import fracfem as ff
from fracfem.solvers.reduction import solver
from fracfem.stepping import reduced
from fracfem.stepping.accuracy.companions import same_steps
from fracfem.stepping.simulation import Simulation

AUTO = {"time.scheme": "auto", "time.steps": None, "time.end": 10}
BOX = SQUARE | {"mesh.cells": 24, "mesh.shape": "triangle"}
JUMP = {"initial": 1, "boundary": {"left": {"value": 0}}}
SWITCHED = {
    "equation": "caputo(u, 0.7) + div([0.5, 0]*u) = div(kappa*grad(u))",
    "boundary": {"inlet": {"flux": "where(t < 3, 5, 0)*(1 - u)"}, "outlet": {"value": 0}},
}
REGIONS = LAYERS | {"mesh.refine": 1, "parameters.kappa": {"sand": 1, "clay": 0.05}}
TINY_FIELD = {
    "unknowns.w": {"equation": "tempered(w, 0.4, 1) = 0.1*laplace(w) + 1e-9*u - w"},
    "data.g.points": [[0, 0], [2, 1], [5, -1], [10, 0]],
}
CASES = {
    "jump": (AUTO | BOX, JUMP),
    "regions, advection and a switched Robin side": (AUTO | REGIONS, SWITCHED),
    "system in unlike units, with a table": (
        AUTO | BOX | TINY_FIELD,
        {
            "equation": "dt(u) + riemann_liouville(u, 0.3) = laplace(u) + 1e8*w + x*sin(t)",
            "boundary": {"left": {"value": "g(t)*y"}, "top": {"value": "g(t)*cos(x*t/10)"}},
        },
    ),
    "order above 1": (
        AUTO | BOX | {"time.end": 1},
        {"equation": "caputo(u, 1.3) = laplace(u)", "initial": "x^2", "initial_rate": "y"},
    ),
    "l1": (BOX | {"time.steps": 150, "time.grading": 2}, JUMP),
    "centred, with a flux": (
        BOX | {"time.steps": 150, "time.scheme": "l1-cn", "method.form": "h1-mixed"},
        {
            "equation": "dt(u) + caputo(u, 0.5) = laplace(u) + t*x",
            "boundary": {"all": {"value": 0}},
        },
    ),
}
QUICK = ("jump", "regions, advection and a switched Robin side", "l1")


@pytest.fixture(autouse=True)
def on_small_meshes(monkeypatch):
    monkeypatch.setattr(reduced, "FEWEST_DOFS", 0)


def finished(problem, settings):
    with Simulation(problem, settings) as run:
        while not run.finished:
            run.advance()
    return run


def distance_from_full_solves(problem, run):
    """The largest relative distance of a field from the same steps with no basis."""
    full = finished(problem, replace(same_steps(run), petsc_options=DIRECT))
    assert full.fine.reduced is None
    return (
        run.space.sizes(run.fine.value - full.fine.value) / run.space.sizes(full.fine.value)
    ).max()


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CASES]
)
def test_a_few_dozen_solves_give_the_answer_of_all(name):
    keys, unknown = CASES[name]
    case = model(keys, **unknown)
    run = finished(case.problem, case.settings)
    assert run.report()["full_solves"] <= min(100, run.solves / 2)
    assert distance_from_full_solves(case.problem, run) < (1e-8 if run.settings.steps else 3e-6)


def test_a_sealed_domain_keeps_its_total():
    solution = model(AUTO | BOX, {"method.verify": False}, initial="x^4*y").solve()
    assert solution.summary["basis_size"]
    assert solution.series["integrals.u"] == pytest.approx(0.1, rel=1e-10)


def test_a_weak_late_source_is_not_missed():
    source = "where(t > 5, 1e-3*exp(-50*((x - 0.8)^2 + y^2)), 0)"
    case = model(AUTO | BOX, **JUMP, equation=f"caputo(u, 0.5) = laplace(u) + {source}")
    assert distance_from_full_solves(case.problem, finished(case.problem, case.settings)) < 3e-6


GROWING = {
    "scalar": ("caputo(u, 0.9) = laplace(u) + 20*u", {}),
    "under the memory": ("dt(u) = riemann_liouville(laplace(u) + 20*u, 0.1)", {}),
    "through a second field": (
        "caputo(u, 0.9) = laplace(u) + 2e7*w",
        {"unknowns.w": {"equation": "w = 1e-6*u"}},
    ),
}


@pytest.mark.parametrize("name", GROWING)
def test_a_growing_mode_of_which_the_data_have_a_trace(name):
    equation, keys = GROWING[name]
    keys = keys | {"mesh.cells": 64, "method.degree": 2, "time.end": 1.3, "method.verify": False}
    initial, walls = "sin(2*pi*x) + 1e-9*sin(pi*x)", {"all": {"value": 0}}
    summary = model(AUTO | keys, equation=equation, initial=initial, boundary=walls).solve().summary
    growth = mittag_leffler((20 - np.pi**2) * 1.3**0.9, 0.9, 1).real
    assert summary["integrals"]["u"] == pytest.approx(2e-9 / np.pi * growth, rel=0.02)
    assert "basis_size" not in summary


def test_a_reaction_that_diffusion_outweighs_keeps_its_basis():
    walls = {"all": {"value": 0}}
    case = model(AUTO | BOX, equation="dt(u) = laplace(u) + 19*u + 1", boundary=walls)
    assert finished(case.problem, case.settings).report()["full_solves"] < 60


@pytest.mark.parametrize("keys", [AUTO, {"time.steps": 150, "time.grading": 2}], ids=["auto", "l1"])
def test_a_basis_that_does_not_pay_is_given_up_with_its_memory_kept(keys, monkeypatch):
    monkeypatch.setattr(solver.ReducedSolver, "is_useful", lambda self: self.stages < 100)
    case = model(keys | BOX, **JUMP)
    run = finished(case.problem, case.settings)
    assert "basis_size" not in run.report()
    assert distance_from_full_solves(case.problem, run) < (1e-8 if run.settings.steps else 3e-6)


@pytest.mark.slow
def test_a_wave_outgrows_the_basis():
    line = {"mesh.cells": 600, "time.end": 1.5}
    case = model(
        AUTO | line, equation="caputo(u, 2) = laplace(u)", initial="exp(-4000*(x - 0.3)^2)"
    )
    run = finished(case.problem, replace(case.settings, tolerance=1e-3))
    assert run.fine.reduced is None
    assert distance_from_full_solves(case.problem, run) < 3e-4


PROBLEM = """
[unknowns.u]
equation = "caputo(u, 0.6) = 0.1*laplace(u)"
initial = 1
boundary.left.value = 0
[mesh]
box = [[0, 1], [0, 1]]
cells = [100, 50]
[time]
end = 10
[output]
probes = [[0.1, 0.5]]
quantities.loss = "inflow(u, left)"
quantities.rate = "integral(caputo(u, 0.6))"
fields = "none"
"""


def exact(x, time):
    """The solution of PROBLEM by its sine series."""
    k = np.pi * (np.arange(2000) + 0.5)
    return float(2 / k * np.sin(k * x) @ mittag_leffler(-0.1 * k**2 * time**0.6, 0.6, 1).real)


@pytest.fixture
def problem_file(tmp_path):
    (path := tmp_path / "slab.toml").write_text(PROBLEM)
    return path


def test_a_state_with_no_basis_goes_on_in_full():
    case = model(AUTO | BOX, **JUMP)
    with Simulation(case.problem, case.settings) as first:
        while first.time < 0.1:
            first.advance()
        numbers, [arrays] = first.snapshot()
    del arrays["basis"]
    with Simulation(case.problem, case.settings) as run:
        run.restore(numbers, [arrays])
        run.recall_times(first.times)
        while not run.finished:
            run.advance()
    assert run.fine.reduced is None
    assert distance_from_full_solves(case.problem, run) < 3e-6


def test_a_resumed_run_keeps_its_basis_its_quantities_and_its_check(problem_file, tmp_path):
    folder = tmp_path / "results"
    first = ff.load(problem_file, {"time.end": 1}).solve(folder)
    summary = ff.resume(folder, {"time.end": 10}).summary
    assert summary["basis_size"] >= first.summary["basis_size"]
    assert summary["probes"]["u"][0] == pytest.approx(exact(0.1, 10), rel=1e-4)
    assert summary["quantities"]["loss"] == pytest.approx(summary["quantities"]["rate"], rel=1e-4)
    assert 1e-9 < summary["accuracy"]["u"]["time"] < 1e-5


@pytest.mark.slow
def test_two_ranks_continue_the_basis_of_one(problem_file, tmp_path, mpirun):
    folder = tmp_path / "results"
    ff.load(problem_file, {"time.end": 0.01}).solve(folder)
    done = mpirun(2, "-m", "fracfem", "resume", folder, "--set", "time.end=10")
    assert done.returncode == 0, done.stderr
    summary = json.loads((folder / "summary.json").read_text())
    assert 0 < summary["full_solves"] < 50
    assert summary["probes"]["u"][0] == pytest.approx(exact(0.1, 10), rel=1e-4)


@pytest.mark.slow
def test_two_ranks_find_a_growing_mode(problem_file, tmp_path, mpirun):
    changes = {
        "unknowns.u.equation": "dt(u) = laplace(u) + 20*u",
        "unknowns.u.initial": "sin(2*pi*x) + 1e-9*sin(pi*x)",
        "unknowns.u.boundary.right.value": 0,
        "time.end": 1.7,
        "method.verify": "false",
    }
    sets = [f"--set={key}={value}" for key, value in changes.items()]
    done = mpirun(2, "-m", "fracfem", "run", problem_file, "--out", tmp_path / "out", *sets)
    assert done.returncode == 0, done.stderr
    integral = json.loads((tmp_path / "out/summary.json").read_text())["integrals"]["u"]
    assert integral == pytest.approx(2e-9 / np.pi * np.exp(1.7 * (20 - np.pi**2)), rel=0.03)
