import csv
import math

import pytest
from mesh_measures import MESHES

from fracfem.drivers.main import main
from fracfem.studies.table import Column, as_csv, as_latex, rates

PROBLEM = """
title = '50% of $x_1$ & \\input{α}'
[unknowns.u]
equation = "caputo(u, 0.5) = laplace(u)"
manufactured = "{solution}"
[mesh]
{mesh}
[time]
end = 1
{time}
"""
BOX, L1 = "box = [[0, 1]]\ncells = 8", 'scheme = "l1"\nsteps = 16'
LINEAR_IN_TIME = "t*sin(pi*x)"  # for which L1 is exact


def problem(folder, solution=LINEAR_IN_TIME, mesh=BOX, time=L1):
    text = PROBLEM.replace("{solution}", solution).replace("{mesh}", mesh).replace("{time}", time)
    (folder / "p.toml").write_text(text, encoding="utf-8")
    return ["converge", str(folder / "p.toml"), "--out", str(folder / "out")]


def last_row(folder):
    with (folder / "out" / "convergence.csv").open() as file:
        return {key: float(value) for key, value in list(csv.DictReader(file))[-1].items()}


def test_orders_in_space_and_the_files(tmp_path, capsys):
    assert main(command := problem(tmp_path)) == 0
    row = last_row(tmp_path)
    assert (row["h"], row["dofs"]) == (1 / 32, 33)
    assert (row["rates.u.l2"], row["rates.u.h1"]) == pytest.approx((2, 1), abs=0.05)
    assert r"50% of $x_1$ & \input{α}" in capsys.readouterr().out
    latex = (tmp_path / "out" / "convergence.tex").read_text()
    assert r"50\% of \$x\_1\$ \& \textbackslash{}input\{$\alpha$\}" in latex
    assert (tmp_path / "out" / "convergence.png").stat().st_size > 5000
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err


def test_the_distance_from_the_finer_run_is_the_right_size(tmp_path):
    """In energy, nested solutions are orthogonal to their errors, so d² = e² - (e/2)²."""
    assert main([*problem(tmp_path), "--finer-run"]) == 0
    error = math.pi**2 / math.sqrt(24) / 32
    assert last_row(tmp_path)["errors.u.h1"] == pytest.approx(error * math.sqrt(3) / 2, rel=0.01)


def test_the_h1_distance_is_the_full_norm_like_the_h1_error(tmp_path):
    """The solution is constant in space, so only its L2 part is not zero."""
    text = '[unknowns.u]\nequation = "dt(u) = laplace(u) - u"\ninitial = 1\n'
    (path := tmp_path / "p.toml").write_text(f"{text}[mesh]\n{BOX}\n[time]\nend = 1\n{L1}")
    assert main(["converge", str(path), "--vary", "time", "--out", str(tmp_path / "out")]) == 0
    row = last_row(tmp_path)
    assert row["errors.u.h1"] == pytest.approx(row["errors.u.l2"], rel=1e-6)
    assert row["errors.u.l2"] > 1e-6


def test_a_hidden_order_in_time_is_pointed_out_and_then_found(tmp_path, capsys):
    command = [*problem(tmp_path, "t^2*sin(pi*x)"), "--vary", "time", "--overwrite"]
    assert main(command) == 0
    assert "--finer-run" in capsys.readouterr().out
    assert main([*command, "--finer-run"]) == 0
    assert "note" not in capsys.readouterr().out
    assert last_row(tmp_path)["rates.u.l2"] == pytest.approx(1.5, abs=0.1)


def test_adaptive_steps_get_smaller_tolerances(tmp_path):
    command = problem(tmp_path, "t^0.5*sin(pi*x)", time="tolerance = 1e-3")
    assert main([*command, "--vary", "time", "--finer-run"]) == 0
    row = last_row(tmp_path)
    assert row["tolerance"] == 1e-5
    assert 0 < row["errors.u.l2"] < 1e-4


@pytest.mark.slow
def test_a_curved_mesh_file_on_two_ranks(tmp_path, mpirun):
    mesh = f"file = '{MESHES / 'bent-triangle-2.msh'}'\nrefine = 1"
    command = problem(tmp_path, "t*sin(x + y)", mesh, 'scheme = "l1"\nsteps = 2')
    done = mpirun(2, "-m", "fracfem", *command, "--finer-run", "--set", "method.degree=2")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("next finer run") == 1
    row = last_row(tmp_path)
    assert (row["rates.u.l2"], row["rates.u.h1"]) == pytest.approx((3, 2), abs=0.1)


def test_a_study_that_cannot_fit_is_refused_before_any_run(tmp_path, capsys):
    command = problem(tmp_path, mesh="box = [[0, 1], [0, 1], [0, 1]]\ncells = 4")
    assert main([*command, "--levels", "14"]) == 2
    assert "memory" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_rates_and_cells_that_look_like_formulas():
    assert rates([1, 3, 6, 12], [9.0, 1.0, 0.0, 0.0]) == [None, pytest.approx(2), None, None]
    assert as_csv([Column("=A1", [-1.5, "@x", None])]) == "'=A1\n-1.5\n'@x\n\"\"\n"
    assert r"$1.5 \times 10^{-3}$ \\" in as_latex([Column("e", [0.0015], ".1e")], "")
