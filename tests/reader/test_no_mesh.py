"""Without a mesh, the equations are ordinary differential equations."""

import re

import pytest
from engine_support import inverse_laplace
from problem_cases import model

import fracfem as ff
from fracfem.drivers.main import main
from fracfem.studies.convergence import Study

ORDINARY = {"mesh": None, "time.scheme": "auto", "time.steps": None}
SPIRAL = {
    "unknowns.u": None,
    "unknowns.x": {"equation": "caputo(x, 0.9) = -y", "initial": 1},
    "unknowns.y": {"equation": "caputo(y, 0.9) = x"},
}


def x_at(time):
    return inverse_laplace(lambda s: s**0.8 / (s**1.8 + 1), time)


def test_coordinates_are_free_names_and_the_run_resumes(tmp_path):
    solution = model(ORDINARY, SPIRAL).solve(tmp_path)
    assert solution.series["probes.x.0"][-1] == pytest.approx(x_at(1), abs=2e-5)
    resumed = ff.resume(tmp_path, {"time.end": 2})
    assert resumed.summary["probes"]["x"] == pytest.approx([x_at(2)], abs=2e-5)


def test_an_empty_mesh_section_reports_no_error_in_space(tmp_path, capsys):
    path = tmp_path / "p.toml"
    path.write_text('unknowns.u.equation = "caputo(u, 0.5) = 1 - u"\ntime.end = 1\n[mesh]\n')
    assert main(["run", str(path), "--out", str(tmp_path / "out")]) == 0
    assert re.search(r"accuracy of u: \S+ in time\n", capsys.readouterr().out)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"unknowns.u.equation": "dt(u) = laplace(u)"}, "laplace needs a mesh"),
        ({"unknowns.u.equation": "dt(u) = x"}, "no mesh"),
        ({"unknowns.u.boundary.left.value": 1}, r"boundary needs a \[mesh\]"),
        ({"output.probes": [[0.5]]}, r"probes needs a \[mesh\]"),
    ],
)
def test_what_needs_a_mesh_is_refused(keys, words):
    with pytest.raises(ff.InputError, match=words):
        model(ORDINARY, {"unknowns.u.equation": "dt(u) = -u"}, keys)


@pytest.mark.slow
def test_on_more_ranks_than_cells(mpirun):
    done = mpirun(3, __file__)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    assert abs(model(ORDINARY, SPIRAL).solve().summary["probes"]["x"][0] - x_at(1)) < 2e-5


def test_a_convergence_study_varies_only_the_steps():
    problem = model(
        {"mesh": None, "time.steps": 64}, equation="caputo(u, 0.5) = -u", manufactured="t^2"
    )
    coarse, fine = (level.errors["u"]["l2"] for level in Study(problem, "both", 2, False).run())
    assert coarse / fine == pytest.approx(2**1.5, rel=0.05)
    with pytest.raises(ff.InputError, match="no error in space"):
        Study(problem, "space", 2, False)
