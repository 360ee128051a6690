"""Each failure ends all ranks with one message, keeps what was computed and sets the status."""

import os
import signal
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import pytest
from result_cases import SCRIPT, SQUARE, assert_same_results, command, contents, sets, square

import fracfem as ff
from fracfem.results.frames import read_frames
from fracfem.results.series import read_series
from fracfem.results.summary import read_summary

MPIRUN = Path(sys.executable).with_name("mpirun")
LINE = """
[unknowns.u]
equation = "caputo(u, 0.5) = {}"
initial = 1
[mesh]
box = [[0, 1]]
cells = 8
[time]
end = 1
steps = 100
scheme = "l1"
"""


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    ff.load(square(folder)).solve(folder / "out")
    return folder / "out"


def one_message(done, status, folder):
    assert done.returncode == status, done.stderr
    (line,) = (line for line in done.stderr.splitlines() if not line.startswith("warning: "))
    summary = read_summary(folder)
    assert (summary["status"], line) == ("failed", f"error: {summary['message']}")
    return line


@pytest.mark.parametrize("right", ["u^2", "sqrt(0.105 - t) - u"], ids=["no root", "NaN"])
def test_a_step_that_fails(mpirun, tmp_path, right):
    path, out = square(tmp_path, LINE.format(right)), tmp_path / "out"
    assert "t = " in one_message(mpirun(2, "-m", "fracfem", "run", path, "--out", out), 1, out)
    summary = read_summary(out)
    assert summary["steps"] == 10 if "sqrt" in right else 5 < summary["steps"] < 19
    assert summary["time"] == read_series(out)["t"][-1] == read_frames(out).times[-1]
    assert len(list(out.glob("checkpoint-*"))) == 1


@pytest.mark.parametrize(("ranks", "victim", "speaker"), [(2, 1, "on rank 1: "), (2, "all", "")])
def test_an_unexpected_error(mpirun, tmp_path, unbroken, ranks, victim, speaker):
    out = tmp_path / "out"
    words = "run", square(tmp_path), "--set", "output.checkpoint_seconds=0", "--out", out
    line = one_message(mpirun(ranks, SCRIPT, "error", 5, victim, *words), 1, out)
    assert line.startswith(f"error: {speaker}unexpected ZeroDivisionError: on purpose")
    assert read_summary(out)["steps"] == 5
    ff.resume(out)
    assert_same_results(out, unbroken)


@pytest.mark.parametrize("victim", [0, 1])
def test_a_write_that_fails_on_one_rank(mpirun, tmp_path, victim):
    path, out = square(tmp_path), tmp_path / "out"
    changes = {"output.checkpoint_seconds": 0, "output.fields": "none", "mesh.cells": 16}
    done = mpirun(2, SCRIPT, "full", 5, victim, "run", path, *sets(changes), "--out", out)
    assert "File too large). Make room" in one_message(done, 1, out)
    assert not list(out.glob("*.partial"))
    wanted = ff.load(path, changes).solve().series["probes.u.0"]
    assert ff.resume(out).series["probes.u.0"] == pytest.approx(wanted, abs=1e-8)


def test_a_full_disk_under_the_series(tmp_path):
    out = tmp_path / "out"
    run = ff.load(square(tmp_path)).steps(out)
    next(run), next(run)
    descriptors = Path("/proc/self/fd").iterdir()
    (series,) = (int(fd.name) for fd in descriptors if fd.resolve() == out / "series.csv")
    with open("/dev/full", "wb") as full:
        os.dup2(full.fileno(), series)
    with pytest.raises(ff.SolveError, match="No space left on device"):
        next(run)
    assert read_summary(out)["status"] == "failed"
    assert len(read_series(out)["t"]) == 2


def test_an_unwritable_folder(mpirun, tmp_path):
    path = square(tmp_path)
    done = mpirun(2, "-m", "fracfem", "run", path, "--out", path / "out")
    assert done.returncode == 2
    (line,) = done.stderr.splitlines()
    assert "cannot write to the folder" in line


def test_a_signal_to_one_rank(mpirun, tmp_path, unbroken):
    out = tmp_path / "out"
    done = mpirun(2, SCRIPT, "term", 4, 1, "run", square(tmp_path), "--out", out)
    assert (done.returncode, done.stdout.count("fracfem resume")) == (3, 1)
    summary = read_summary(out)
    assert (summary["status"], summary["steps"]) == ("stopped", 5)
    assert read_frames(out).times[-1] == summary["time"]
    ff.resume(out)
    assert_same_results(out, unbroken)


@pytest.mark.slow
@pytest.mark.skipif(MPI.get_vendor()[0] == "Open MPI", reason="its mpirun kills the ranks")
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_to_mpirun_while_it_holds_the_folder(tmp_path, capsys, number):
    path, out = square(tmp_path), tmp_path / "out"
    launcher = MPIRUN if MPIRUN.exists() else "mpirun"
    words = launcher, "-n", 2, sys.executable, SCRIPT, "wait", 3, 0, "run", path, "--out", out
    with subprocess.Popen(list(map(str, words)), stdout=subprocess.PIPE, text=True) as job:
        try:
            assert job.stdout.readline().strip() == "waiting"
            assert command("run", path, "--out", out, "--overwrite") == 2
            assert command("resume", out) == 2
            assert capsys.readouterr().err.count("in use by another run") == 2
            job.send_signal(number)
            assert job.wait(60) == 3
        finally:
            job.kill()
    summary = read_summary(out)
    assert (summary["steps"], summary["message"]) == (4, f"received {number.name}")


def test_in_python_a_signal_saves_and_raises(tmp_path, unbroken):
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(ff.Stopped) as stop:
        for state in ff.load(square(tmp_path)).steps(tmp_path / "out"):
            if state.step == 2:
                signal.raise_signal(signal.SIGINT)
    assert (stop.value.code, stop.value.solution.status) == (3, "stopped")
    assert signal.getsignal(signal.SIGINT) is handler
    ff.resume(tmp_path / "out")
    assert_same_results(tmp_path / "out", unbroken)


def test_results_are_replaced_only_when_asked_and_by_good_input(tmp_path, capsys):
    path, out = square(tmp_path), tmp_path / "out"
    assert command("run", path, "--out", out, "--set", "output.fields=xdmf") == 0
    (out / "checkpoint-notes.txt").write_text("mine")
    before = contents(out)
    assert command("run", path, "--out", out) == 2
    assert "--overwrite" in capsys.readouterr().err
    for bad in "output.probes=[[2, 2]]", "time.steps=0", "output.times=[3]":
        assert command("run", path, "--out", out, "--overwrite", "--set", bad) == 2
        assert command("run", path, "--out", tmp_path / "new" / "deep", "--set", bad) == 2
    assert contents(out) == before
    assert not (tmp_path / "new").exists()
    assert command("run", path, "--out", out, "--overwrite", "--set", "output.fields=none") == 0
    assert sorted(path.name for path in out.iterdir()) == [
        "checkpoint-00000001",
        "checkpoint-notes.txt",
        "problem.json",
        "series.csv",
        "summary.json",
    ]


@pytest.mark.slow
def test_a_killed_compilation_and_a_rival_one_block_nothing(tmp_path):
    path, cache = square(tmp_path, SQUARE.replace("every-step", "final")), tmp_path / "cache"

    def start(name):
        words = sys.executable, "-m", "fracfem", "run", path, "--out", tmp_path / name
        environment = os.environ | {"XDG_CACHE_HOME": str(cache)}
        return subprocess.Popen(words, env=environment, start_new_session=True)

    with start("killed") as job:
        while job.poll() is None and not any(cache.rglob("*.c")):
            pass
        os.killpg(job.pid, signal.SIGKILL)
    with start("one") as one, start("two") as two:
        assert (one.wait(200), two.wait(200)) == (0, 0)
    assert_same_results(tmp_path / "one", tmp_path / "two")


@pytest.mark.slow
def test_one_rank_that_leaves_the_steps_ends_the_job(mpirun, tmp_path):
    script = """
import sys, fracfem as ff
model = ff.load(sys.argv[1])
for state in model.steps(sys.argv[2]):
    if state.step == 2 and model.comm.rank == 1:
        break
"""
    done = mpirun(2, "-c", script, square(tmp_path), tmp_path / "out")
    assert "not on every rank" in one_message(done, 1, tmp_path / "out")
