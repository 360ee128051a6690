"""The section `data`: tables in time, in space and of the unknown, and earlier results."""

import shutil

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx.mesh import create_unit_interval, create_unit_square
from problem_cases import LAYERS, SQUARE, errors, model

import fracfem as ff

AUTO = {"time.steps": None, "time.scheme": None}
RAMP = {"data.f.points": [[0, 0], [0.3, 3], [0.31, 0], [1, 0]]}
GRID = [[x, y, 1 + x + 2 * x * y] for x in (0, 0.4, 1) for y in (0, 1)]


def total(*changes, **unknown):
    return model(*changes, **unknown).solve().summary["integrals"]["u"]


@pytest.mark.parametrize(("between", "area"), [("linear", 0.465), ("steps", 0.03)])
def test_a_source_from_a_table(between, area):
    found = total(AUTO, RAMP, {"data.f.between": between}, equation="u_t = u_xx + f(t)")
    assert found == pytest.approx(area, rel=1e-4)


@pytest.mark.parametrize(
    ("outside", "argument", "area"),
    [
        ("periodic", "t - 3", 3),
        ("refuse", "mod(t, 1)", 3),
        ("hold", "abs(t - 2)", 2),
        ("hold", "t^2", 0.5 / 0.432101**0.5),
    ],
)
def test_a_narrow_spike_is_not_stepped_over(outside, argument, area):
    spike = [[0, 0], [0.4321, 0], [0.432101, 1e6], [0.432102, 0], [1, 0]]
    keys = {"data.f.points": spike, "data.f.outside": outside, "time.end": 3}
    assert total(AUTO, keys, equation=f"u_t = u_xx + f({argument})") == pytest.approx(
        area, rel=1e-4
    )


@pytest.mark.slow
def test_a_long_log_is_copied_and_the_run_resumes_without_it(tmp_path):
    times = np.linspace(0, 2, 100_001)
    np.savetxt(
        log := tmp_path / "log.txt", np.c_[0 * times, times, times**2], header="id time head"
    )
    keys = {"data.f.file": str(log), "data.f.columns": ["time", 3], "time.scheme": "l1-cn"}
    model(
        keys, {"time.centering": "trapezoid", "time.steps": 10}, equation="u_t = u_xx + f(t)"
    ).solve(tmp_path / "a")
    log.unlink()
    resumed = ff.resume(tmp_path / "a", {"time.end": 2})
    by_trapezoids = 8 / 3 + 2 * 0.1**2 / 6
    assert resumed.summary["integrals"]["u"] == pytest.approx(by_trapezoids, rel=1e-8)


@pytest.mark.slow
def test_tables_in_space_with_manufactured_solutions():
    keys = {"data.k.points": GRID, "data.g.points": [[0, 1], [0.5, 2], [1, 0]], "method.degree": 2}
    equation = "u_t = div(k(x, y)*grad(u)) - g(y)*u"
    assert errors(SQUARE, keys, equation=equation, manufactured="t*(x^2 + y)")["l2"] < 1e-9


def test_steps_on_a_grid_are_exact_on_a_mesh_that_follows_them():
    cells = [[x, y, 10.0 ** (4 * x - 2 * y)] for x in (0, 0.5, 1) for y in (0, 0.5, 1)]
    keys = {"data.k.points": cells, "data.k.between": "steps"}
    assert total(SQUARE, keys, equation="u_t = laplace(u) + k(x, y)") == pytest.approx(111.1 / 4)


@pytest.mark.slow
def test_a_table_of_the_unknown():
    keys = {
        "data.rate.points": [[0, 1], [1, 1], [9, 9]],
        "data.rate.outside": "hold",
        "time.end": 2,
    }
    assert total(AUTO, keys, equation="u_t = u_xx + rate(u)") == pytest.approx(np.e, rel=1e-4)


@pytest.mark.slow
def test_a_fractional_derivative_of_a_table():
    keys = {"data.f.points": [[0, 0], [1 / 3, 1], [1, 0]]}
    assert errors(keys, manufactured="f(t)*(1 + x)")["l2"] < 1e-9  # L1 is exact on such a function


@pytest.mark.parametrize(
    ("keys", "unknown", "words"),
    [
        ({"time.end": 2}, {"boundary": {"left": {"value": "f(t)"}}}, "left.value.*used at 2, "),
        ({}, {"initial": "f(2*x)"}, "initial: the table f is used at 2, outside"),
        ({}, {"equation": "u_t = f(x - t)"}, "used at -1"),
        ({"output.quantities": {"q": "mean(u)*f(2*t)"}}, {}, "quantities.*used at 2"),
        ({}, {"equation": "u_t = f(u)"}, "outside = "),
        ({}, {"initial": "f"}, r"f\(t\)"),
        ({}, {"initial": "f(x, t)"}, "2 columns"),
        ({"data.f.between": "steps"}, {"equation": "u_t = dt(f(t))"}, "jumps"),
        ({"data.f.between": "cubic"}, {}, "between.*linear, steps"),
        ({"data.f.unknown": "u"}, {}, "no effect with points"),
        ({"data.f.pionts": 1}, {}, "Did you mean data.f.points"),
        ({"data.g.file": "absent.csv"}, {}, "data.g.*absent.csv"),
        ({"data.g.result": "absent"}, {}, "no result folder"),
        ({"data.g.points": [[0, 1], [0, 5, 2]]}, {}, "row 2 has 3"),
        ({"parameters.f": 1}, {}, "in use already"),
    ],
)
def test_refusals(keys, unknown, words):
    with pytest.raises(ff.InputError, match=words):
        model(RAMP, keys, **unknown).solve()


def test_an_override_changes_the_source(tmp_path):
    (path := tmp_path / "f.csv").write_text("0,2\n1,2\n")
    changed = model(RAMP, equation="u_t = u_xx + f(t)").replace({"data.f.file": path})
    assert changed.solve().summary["integrals"]["u"] == pytest.approx(2)


def test_a_table_need_cover_only_where_and_when_it_is_used():
    sides = {"left": {"value": "where(t <= 1, f(t + x), 0)"}, "right": {"value": "f(2*x - 2)"}}
    assert total(RAMP, {"time.end": 4}, boundary=sides) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
@pytest.mark.slow
def test_an_earlier_result_on_another_mesh(tmp_path, shape):
    first = {"mesh.shape": shape, "method.degree": 3, "mesh.cells": 3}
    model(SQUARE, first, manufactured="t*(x^3 + x*y)").solve(tmp_path / "first")
    keys = {"data.p.result": str(tmp_path / "first"), "method.degree": 3, "time.steps": 10}
    exact = "x^3 + x*y + t*(3*x^2 + y)"
    second = model(LAYERS, keys, equation="u_t = grad(p)[0]", initial="p", exact=exact)
    assert second.solve(tmp_path / "second").errors["u"]["l2"] < 1e-8
    with pytest.raises(ff.InputError, match="outside the mesh of its result"):
        model(keys, {"mesh.box": [[0, 2], [0, 1]]}, initial="p")
    x = np.array([[0.2, 0.9], [0.7, 0.1]])
    assert ff.saved_field(tmp_path / "first")(x) == pytest.approx(x[0] ** 3 + x[0] * x[1])
    shutil.rmtree(tmp_path / "first")
    assert ff.resume(tmp_path / "second", {"time.end": 2}).errors["u"]["l2"] < 1e-8


@pytest.mark.slow
def test_tables_and_special_functions_in_python_with_two_grids():
    source, fn = ff.table(RAMP["data.f.points"]), ff.functions

    def residual(u, v, t):
        x = ufl.SpatialCoordinate(mesh)
        known = source(t) + ff.table(GRID)(*x) + fn.mittag_leffler(1, -t) + fn.delta(x, [0.3, 0.5])
        return ((ff.dt(u) - known) * v + (1 + u**2) * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx

    mesh, coarse = (create_unit_square(MPI.COMM_SELF, n, n) for n in (4, 2))
    solution = ff.solve(ff.Problem(mesh, ("Lagrange", 1), residual), 1.0, coarse_mesh=coarse)
    assert solution.summary["integrals"]["u"] == pytest.approx(4.465 - np.exp(-1), rel=1e-4)


@pytest.mark.slow
def test_a_saved_field_as_initial_value_in_python(tmp_path):
    model({"method.degree": 4}, manufactured="t*x^4").solve(tmp_path)
    mesh = create_unit_interval(MPI.COMM_SELF, 3)
    problem = ff.Problem(
        mesh,
        ("Lagrange", 4),
        lambda u, v, t: ff.dt(u) * v * ufl.dx,
        initial=ff.saved_field(tmp_path, "u"),
        exact=lambda x: x[0] ** 4,
    )
    assert ff.solve(problem, 1.0, steps=1).errors["u"]["l2"] < 1e-9


def test_a_path_may_have_backslashes(tmp_path):
    (tmp_path / "logs").mkdir()
    (tmp_path / "logs" / "k.csv").write_text("0,1\n1,3\n")
    loaded = model({"data.k.file": f"{tmp_path}\\logs\\k.csv"}, initial="k(0.5)")
    assert loaded.problem.initial == 2
    assert loaded.files == {"data/k/k.csv": tmp_path / "logs" / "k.csv"}
