"""A run's estimates of its own error, against the true errors."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import ufl
from engine_support import l2_norm, ode, square
from problem_cases import CUBE, SQUARE, model
from scipy.special import erfcx

import fracfem as ff
from fracfem.drivers.main import main
from fracfem.stepping.accuracy import costs

AUTO = {"time.steps": None, "time.scheme": None}
SINE = {"initial": "sin(pi*x)", "boundary": {"all": {"value": 0}}}
CORNER = {"mesh.file": "corner.msh", "mesh.box": None, "mesh.cells": None}
ANGLE = "(atan2(-x - y, y - x) + 3*pi/4)"
# Times 1 + t, which l1 takes exactly. `a` and `b` are drawn from 0 to 1.
SHAPES = {
    "smooth": "sin((2 + 4*a)*x + b)",
    "layer": "exp(-(5 + 60*a)*x) + b/10",
    "front": "tanh((5 + 30*a)*(x - 0.3 - 0.4*b))",
}


def wave(level):
    return ode(lambda u, t: ff.caputo(u, 2) + 400 * (u - level), level, 0.2)


def solved(problem):
    with warnings.catch_warnings(record=True, action="always"):
        return problem.solve()


def test_a_run_that_misses_its_tolerance_is_solved_again(tmp_path):
    exact = 1 + 0.01 * np.sin(100)
    assert abs(ff.solve(wave(1.0), 5.0, verify=False).u.x.array[0] - exact) > 5e-5
    solution = ff.solve(wave(1.0), 5.0, output=ff.Output(tmp_path))
    error, summary = abs(solution.u.x.array[0] - exact), solution.summary
    assert error < 1e-5 and summary["warnings"] == []
    assert summary["accuracy"]["u"]["time"] == pytest.approx(error, rel=0.3)
    assert json.loads((tmp_path / "summary.json").read_text()) == summary
    assert summary["settings"]["tolerance"] == 1e-5
    assert summary["attempts"] == 2 and summary["decayed"] == {}


def test_the_report_says_when_errors_are_not_relative_to_what_is_left(tmp_path, capsys):
    path = tmp_path / "p.toml"
    path.write_text(
        'unknowns.c = { equation = "dt(c) = -c", initial = 1 }\n'
        'unknowns.d = { equation = "dt(d) = c" }\n'
        "time.end = 14\n"
    )
    assert main(["run", str(path), "--out", str(tmp_path / "out")]) == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["decayed"] == {"c": pytest.approx(1e-4 * np.exp(14), rel=0.02)}
    assert "multiply these by 1e+02\n  accuracy of d" in capsys.readouterr().out


def test_a_resumed_run_that_misses_its_tolerance_warns_with_the_figure(tmp_path):
    for state in ff.steps(wave(1.0), 5.0, output=ff.Output(tmp_path)):
        if state.time > 4:
            break
    with pytest.warns(ff.AccuracyWarning, match=r"error in time of u is about \de-04.*tolerance"):
        solution = ff.solve(wave(1.0), 5.0, output=ff.Output(tmp_path, resume=True))
    error = abs(solution.u.x.array[0] - 1 - 0.01 * np.sin(100))
    assert solution.summary["accuracy"]["u"]["time"] == pytest.approx(error, rel=0.3)


@pytest.mark.parametrize("scheme", ["l1", "wsgd-bdf2", "auto"])
def test_given_steps_are_checked_too(scheme):
    problem = ode(lambda u, t: ff.caputo(u, 0.5) + u, 1.0)
    with warnings.catch_warnings(record=True):
        solution = ff.solve(problem, 1.0, steps=40, scheme=scheme)
    error = abs(solution.u.x.array[0] / erfcx(1) - 1)
    assert 1 / 3 < solution.summary["accuracy"]["u"]["time"] / error < 3


def test_given_steps_that_miss_a_pulse_draw_a_warning():
    problem = ode(lambda u, t: ff.dt(u) - ufl.exp(-(((t - 0.377) / 1e-4) ** 2)))
    with pytest.warns(ff.AccuracyWarning, match=r"changes too fast near t = 0.35"):
        ff.solve(problem, 1.0, steps=20, scheme="l1")


def test_which_runs_are_checked():
    def accuracy(*changes, **unknown):
        return solved(model(AUTO, *changes, **SINE, **unknown)).summary["accuracy"]["u"]

    exact, none = "mittag_leffler(0.5, -pi^2*t^0.5)*sin(pi*x)", {"time": None, "space": None}
    assert None not in accuracy().values()
    assert accuracy({"method.verify": False}) == accuracy(exact=exact) == none
    assert accuracy({"method.verify": True}, exact=exact) == pytest.approx(accuracy())
    with pytest.raises(ff.InputError, match=r"method\.verify"):
        model({"method.verify": "sometimes"})


def test_a_field_of_rounding_errors_neither_sets_the_step_nor_warns():
    twin = {"equation": "caputo(w, 0.5) = laplace(w) + 0.1*w + 0.2*w - 0.3*w"} | SINE
    gap = {"equation": "dt(d) = u - w"}
    summary = model(AUTO, {"mesh.cells": 32, "unknowns.w": twin, "unknowns.d": gap}, **SINE)
    summary = summary.solve().summary
    assert summary["steps"] < 100 and summary["warnings"] == []


def true_and_estimated(problem):
    """For each unknown: the true relative error and the estimate; and whether the run warned."""
    solution = solved(problem)
    pairs = [
        (errors["l2"] / l2_norm(field, field.function_space.mesh), estimate["space"])
        for name, errors in solution.errors.items()
        for field, estimate in [(solution.fields[name], solution.summary["accuracy"][name])]
    ]
    return pairs, any("mesh" in warning for warning in solution.summary["warnings"])


def drawn(seed):
    rng = np.random.default_rng(seed)
    kind = [*SHAPES, "system", "corner"][seed % 5]
    dim = 2 if kind == "corner" else [1, 2, 1, 3][seed // 5 % 4]
    degree = int(rng.integers(1, {1: 5, 2: 5, 3: 3}[dim]))
    cells = int(rng.integers(2, {1: 40, 2: 12, 3: 5}[dim]))
    keys = {"method.degree": degree, "method.verify": True, "mesh.cells": cells}
    keys |= {"parameters": {"a": rng.uniform(), "b": rng.uniform()}} | [{}, SQUARE, CUBE][dim - 1]
    across = ["", "*cos(2*y)", "*cos(2*y)*(1 + z^2)"][dim - 1]
    shape = f"(1 + t)*({SHAPES.get(kind, SHAPES['front'])}){across}"
    if kind == "corner":
        shape = f"(x^2 + y^2)^(1/3)*sin(2*{ANGLE}/3)"
        unknown = {"equation": f"caputo(u, 0.5) = laplace(u) + t^0.5/gamma(1.5)*{shape}"}
        unknown |= {"exact": f"t*{shape}", "boundary": {"all": {"value": f"t*{shape}"}}}
        return model(keys, CORNER, {"mesh.refine": int(rng.integers(2))}, **unknown)
    if kind == "system":
        other = {"equation": "dt(w) = 0.1*laplace(w) + u - w^3"}
        keys["unknowns.w"] = other | {"manufactured": f"(1 + t)*{SHAPES['smooth']}{across}"}
        return model(keys, equation="caputo(u, 0.5) = laplace(u) - u*w^2", manufactured=shape)
    return model(keys, manufactured=shape)


@pytest.mark.parametrize("seeds", [range(2), pytest.param(range(120), marks=pytest.mark.long)])
@pytest.mark.timeout(1800)
def test_the_estimate_in_space_is_within_a_factor_of_three(seeds):
    ratios = []
    for seed in seeds:
        pairs, has_warned = true_and_estimated(drawn(seed))
        ratios += [estimate / error for error, estimate in pairs]
        assert has_warned or max(error for error, _ in pairs) <= 0.03, seed
    is_close = np.abs(np.log(ratios)) < np.log(3)
    print(f"within a factor of 3: {is_close.sum()} of {len(ratios)}")
    assert is_close.mean() >= 0.95


@pytest.mark.parametrize("form", ["galerkin", "h1-mixed", "adi-split"])
def test_each_form_is_checked(form):
    keys = {"method.form": form, "method.verify": True, "mesh.cells": 6, "time.steps": 200}
    problem = model(SQUARE, keys, equation="dt(u) = laplace(u)", manufactured="t*sin(3*x)*sin(2*y)")
    [(error, estimate)], has_warned = true_and_estimated(problem)
    assert estimate == pytest.approx(error, rel=0.3) and has_warned


@pytest.fixture
def large(monkeypatch):
    """Makes a run of a thousand dofs count as a large one."""
    for name in "_FREE", "_BEARABLE", "_BEARABLE_IF_TINY", "_OVERHEAD":
        monkeypatch.setattr(costs, name, 0)


def half_order(mesh):
    def residual(u, v, t):
        return (ff.caputo(u, 0.5) * v + ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx

    def hump(x):
        return ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])

    solution = ff.solve(ff.Problem(mesh, ("Lagrange", 1), residual, initial=hump, dirichlet=0), 0.2)
    exact = erfcx(2 * np.pi**2 * 0.2**0.5) * hump(ufl.SpatialCoordinate(mesh))
    error = l2_norm(solution.u - exact, mesh) / l2_norm(exact, mesh)
    return error, solution.summary["accuracy"]["u"]


def test_a_large_run_is_checked_on_coarser_meshes(large):
    error, accuracy = half_order(square(48))
    assert accuracy["space"] == pytest.approx(error, rel=0.3) and accuracy["time"] < 1e-5
    keys = {"mesh.cells": 48, "time.end": 0.2}
    hump = SINE | {"initial": "sin(pi*x)*sin(pi*y)"}
    from_file = model(AUTO, SQUARE, keys, **hump).solve().summary["accuracy"]["u"]
    assert from_file["space"] == pytest.approx(error, rel=0.3)


def test_a_large_run_with_no_coarser_mesh_is_not_checked(large):
    summary = model(AUTO, CORNER, initial="x").solve().summary
    assert summary["accuracy"]["u"] == {"time": None, "space": None}


def test_a_run_of_middling_size_and_many_steps_is_checked(large, monkeypatch):
    monkeypatch.setattr(costs, "_OVERHEAD", 400)  # the check then costs 0.6 of the run
    assert half_order(square(48))[1]["time"] < 1e-5


def test_a_run_that_replaces_a_wrong_one_is_checked_at_any_cost(large, monkeypatch):
    first = iter([True])
    monkeypatch.setattr(costs.Costs, "is_cheap", lambda *_: next(first, False))
    monkeypatch.setattr(costs.Costs, "most_halvings", 0)
    solution = ff.solve(wave(1.0), 5.0)
    error, summary = abs(solution.u.x.array[0] - 1 - 0.01 * np.sin(100)), solution.summary
    assert summary["attempts"] == 2
    assert summary["accuracy"]["u"]["time"] == pytest.approx(error, rel=0.3)


def test_the_estimates_on_two_ranks(mpirun):
    done = mpirun(2, "-m", "mpi4py", Path(__file__))
    for error, accuracy in json.loads(done.stdout or done.stderr):
        assert accuracy["space"] == pytest.approx(error, rel=0.3) and accuracy["time"] < 1e-5


if __name__ == "__main__":
    from mpi4py import MPI

    found = [half_order(square(16, comm=MPI.COMM_WORLD))]
    costs._FREE = costs._BEARABLE = costs._BEARABLE_IF_TINY = costs._OVERHEAD = 0
    found.append(half_order(square(48, comm=MPI.COMM_WORLD)))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))


@pytest.mark.parametrize("room", [pytest.param(0, marks=pytest.mark.slow), 1])
def test_a_population_that_dies_away_and_grows_again(room):
    """With saturation, a run and its companion that both regrow too early agree on 1."""
    problem = ode(lambda u, t: ff.dt(u) + 25 * ufl.sin(t) * u * (1 - room * u), 0.5)
    solution = ff.solve(problem, 2 * np.pi, tolerance=1e-2)
    assert solution.u.x.array[0] == pytest.approx(0.5, rel=1e-2)


def test_regrowth_that_cannot_be_solved_again_warns(tmp_path):
    problem = ode(lambda u, t: ff.dt(u) + 200 * ufl.sin(t) * u * (1 - u), 0.5)
    ff.solve(problem, 3.0, tolerance=1e-2, verify=False, output=ff.Output(tmp_path))
    with pytest.warns(ff.AccuracyWarning, match="grown again"):
        ff.solve(problem, 2 * np.pi, tolerance=1e-2, output=ff.Output(tmp_path, resume=True))


@pytest.mark.parametrize("stabilisation", ["none", "supg"])
def test_stabilisation_is_advised_only_where_it_is_missing(stabilisation):
    layer = {"equation": "dt(u) + u_x = 1e-4*u_xx + 1", "boundary": {"all": {"value": 0}}}
    warned = solved(model({"method.stabilisation": stabilisation}, **layer)).summary["warnings"]
    (advice,) = (message for message in warned if "too coarse" in message)
    assert ("supg" in advice) == (stabilisation == "none")


def test_a_field_that_rises_from_zero_and_fades_is_held_to_its_peak():
    solution = ff.solve(ode(lambda u, t: ff.dt(u) + u - ufl.exp(-t) * ufl.cos(3 * t)), 10.0)
    error = abs(solution.u.x.array[0] - np.exp(-10) * np.sin(30) / 3)
    least_size = 1e-4 * solution.series["integrals.u"].max()
    assert error < 1e-5 * least_size


@pytest.mark.slow
def test_regrowth_from_beyond_floating_point_warns():
    problem = ode(lambda u, t: ff.dt(u) + 200 * ufl.sin(t) * u * (1 - u), 0.5)
    with pytest.warns(ff.AccuracyWarning, match="grown again"):
        ff.solve(problem, 2 * np.pi, tolerance=1e-2)
