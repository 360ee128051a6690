"""solve, steps and what they return, on D^½ u = -u, whose solution is exp(t)·erfc(√t)."""

import gc
import json
import os
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from scipy.special import erfcx

import fracfem as ff
from fracfem.results.frames import read_frames
from fracfem.results.series import Series, read_series
from fracfem.results.summary import read_summary, strict


def decay(cells=4, comm=MPI.COMM_WORLD, **options):
    def residual(u, v, t):
        return (ff.caputo(u, 0.5) + u) * v * ufl.dx

    line = mesh.create_interval(comm, cells, [0, 2])
    return ff.Problem(line, ("P", 1), residual, initial=1.0, **options)


def test_solution_and_folder_agree_with_the_exact_answer(tmp_path):
    name = '=u,"1"'
    output = ff.Output(tmp_path, probes=[[0.3], [2]], times=[0.25, 0.5])
    solution = ff.solve(decay(names=[name]), 1.0, tolerance=1e-7, output=output)
    assert (solution.status, solution.time, solution.errors) == ("finished", 1.0, {})
    np.testing.assert_allclose(solution.fields[name].x.array, erfcx(1), rtol=1e-6)
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary == solution.summary
    assert summary["probes"][name] == pytest.approx([erfcx(1)] * 2, rel=1e-6)
    assert summary["integrals"][name] == pytest.approx(2 * erfcx(1), rel=1e-6)
    assert (summary["format"], summary["dofs"], summary["ranks"]) == (1, 5, 1)
    series = read_series(tmp_path)
    assert list(series) == ["t", f"probes.{name}.0", f"probes.{name}.1", f"integrals.{name}"]
    assert len(series["t"]) == summary["steps"] + 1
    assert all(np.array_equal(series[column], solution.series[column]) for column in series)
    frames = read_frames(tmp_path)
    assert frames.times.tolist() == [0.25, 0.5, 1]
    np.testing.assert_allclose(frames.values[name][:, 0], erfcx(frames.times**0.5), rtol=1e-6)


def test_saving_by_default_does_not_change_the_steps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plain = ff.solve(decay(), 1.0)
    assert not any(tmp_path.iterdir())
    saved = ff.solve(decay(), 1.0, output=ff.Output("out"))
    assert np.array_equal(plain.series["t"], saved.series["t"])
    times = plain.series["t"]
    wanted = np.unique(times[np.searchsorted(times, np.linspace(0, 1, 21))])
    assert np.array_equal(read_frames("out").times, wanted)


def test_leaving_the_steps_saves_the_run_and_it_extends_accurately(tmp_path):
    options = {"tolerance": 1e-7, "output": ff.Output(tmp_path, resume=True)}
    for number, state in enumerate(ff.steps(decay(), 1.0, **options)):
        assert state.step == number
        if state.time > 0.5:
            break
    assert read_summary(tmp_path)["status"] == "stopped"
    assert next(ff.steps(decay(), 1.0, **options)).time == state.time
    for end in 1.0, 1000.0:
        solution = ff.solve(decay(), end, **options)
        np.testing.assert_allclose(solution.u.x.array, erfcx(end**0.5), atol=1e-6)
    assert (np.diff(solution.series["t"]) > 0).all() and solution.series["t"][0] == 0
    with pytest.raises(ff.InputError, match=r"resume=True"):
        ff.resume(tmp_path)
    with pytest.raises(ff.InputError, match="has cells 5, and the checkpoint has 4"):
        ff.solve(decay(5), 1000.0, **options)


def test_warnings_reach_both_the_user_and_the_summary():
    def solve():
        return ff.solve(decay(), 1.0, steps=50, scheme="wsgd-bdf2").summary["warnings"]

    with pytest.warns(ff.AccuracyWarning) as caught:
        noted = solve()
    assert noted == [
        str(warning.message) for warning in caught if warning.category is ff.AccuracyWarning
    ]
    with warnings.catch_warnings(action="ignore"):
        assert solve() == noted


@pytest.mark.parametrize("count", [1, 8, 9, 16, 17, 100])
def test_a_long_series_is_thinned_evenly_and_keeps_its_end(count):
    series = Series(["t", "y"], most_rows=8)
    for step in range(count):
        series.append([step, -step])
    stride = next(2**k for k in range(9) if count <= 8 * 2**k)
    wanted = sorted({*range(0, count, stride), count - 1})
    assert series.arrays()["t"].tolist() == (-series.arrays()["y"]).tolist() == wanted


def test_strict_json():
    given = {"a": (np.float64("nan"), np.array([np.inf, 1.5]), np.int32(2), np.True_)}
    assert json.dumps(strict(given)) == '{"a": [null, [null, 1.5], 2, true]}'


@pytest.mark.parametrize(
    "options",
    [
        {"fields": "vtk"},
        {"times": 0},
        {"times": 0.5},
        {"times": [float("nan")]},
        {"probes": [0.5, 0.5]},
        {"probes": [[0.5], [0.5, 1]]},
        {"max_seconds": float("nan")},
        {"checkpoint_seconds": -1},
        {"resume": True},
        {"directory": 3},
    ],
)
def test_bad_output_options_are_named(options):
    with pytest.raises(ff.InputError, match=next(iter(options))):
        ff.Output(**options)


def free_communicators():
    held = []
    try:
        while len(held) < 5000:  # MPICH has about 2,000
            held.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in held:
        comm.Free()
    return len(held)


def resources():
    gc.collect()
    communicators = free_communicators()  # first, since Open MPI keeps the memory that this takes
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return {
        "communicators": communicators,
        "files": len(os.listdir("/proc/self/fd")),
        "resident": pages * os.sysconf("SC_PAGE_SIZE"),
    }


def solve_many(folder, rounds):
    """Four solves a round: Newton, two-grid with files, one that is left and one that fails."""
    line, coarse = (mesh.create_unit_interval(MPI.COMM_WORLD, cells) for cells in (8, 4))

    def problem(initial):
        def residual(u, v, t):
            return (ff.caputo(u, 0.5) - u**2) * v * ufl.dx

        return ff.Problem(line, ("P", 1), residual, initial=initial)

    short = {"end": 0.1, "steps": 2, "scheme": "l1"}
    for number in range(rounds):
        fields = ["vtx", "xdmf"][number % 2]
        output = ff.Output(folder, probes=[[0.5]], fields=fields, overwrite=True)
        ff.solve(problem(0.1), 0.1, steps=2)
        ff.solve(problem(0.1), coarse_mesh=coarse, output=output, **short)
        next(ff.steps(problem(0.1), **short))
        with pytest.raises(ff.SolveError):
            ff.solve(problem(50.0), **short)


@pytest.mark.slow
@pytest.mark.parametrize(
    "rounds", [2, pytest.param(600, marks=[pytest.mark.long, pytest.mark.timeout(1500)])]
)
def test_many_solves_leak_nothing(mpirun, tmp_path, rounds):
    done = mpirun(2, __file__, tmp_path, rounds, seconds=120 + 2 * rounds)
    assert done.returncode == 0, done.stderr
    before, after = json.loads(done.stdout)
    assert after["communicators"] == before["communicators"]
    assert after["files"] == before["files"]
    assert after["resident"] - before["resident"] < 10e6


if __name__ == "__main__":
    counts = []
    for rounds in min(int(sys.argv[2]), 100), int(sys.argv[2]):  # the first fill the caches
        solve_many(sys.argv[1], rounds)
        counts.append(resources())
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(counts))
