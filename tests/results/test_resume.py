"""A run that was stopped, killed or damaged goes on to the unbroken run's answer."""

import json
import random
import shutil
import zlib
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.io import XDMFFile
from dolfinx.mesh import create_unit_square
from result_cases import (
    SCRIPT,
    SQUARE,
    TWO_GRID,
    assert_same_results,
    command,
    contents,
    sets,
    square,
)

import fracfem as ff
from fracfem.results.frames import read_frames
from fracfem.results.series import read_series
from fracfem.results.summary import read_summary

SCHEMES = ("l1", "l1-cn", "wsgd-bdf2", "wsgd-cn", "auto")
FORMS = ("galerkin", "h1-mixed", "adi-split")
EVERY_STEP = {"output.checkpoint_seconds": 0}


def case(folder, scheme, form, memory="auto", two_grid=True):
    text = SQUARE.replace("steps = 12", "tolerance = 1e-6") if scheme == "auto" else SQUARE
    changes = {"time.scheme": scheme, "method.form": form, "method.memory": memory}
    if memory == "fast" and scheme != "auto":
        changes["time.steps"] = 80  # enough for the past to have moved into the modes
    return [square(folder, text), *sets(changes | (TWO_GRID if two_grid else {}))]


def kill_and_resume(mpirun, folder, problem, mishap, ranks, seed):
    """The first of `ranks` are killed, and each of the others resumes a copy of what is left."""
    assert command("run", *problem, "--out", folder / "unbroken") == 0
    steps, chance = read_summary(folder / "unbroken")["steps"], random.Random(seed)
    if mishap == "kill-writing":  # rank 0 opens or renames at least five files a checkpoint
        count, victim = chance.randrange(10, 5 * steps), 0
    else:
        count, victim = chance.randrange(2, steps), chance.randrange(ranks[0])
    words = "run", *problem, *sets(EVERY_STEP), "--out", folder / "out"
    killed = mpirun(ranks[0], SCRIPT, mishap, count, victim, *words)
    assert killed.returncode not in (0, 1, 2, 3), killed.stderr
    assert read_summary(folder / "out")["status"] == "running"
    problem[0].unlink()
    for readers in ranks[1:]:
        moved = shutil.copytree(folder / "out", folder / f"on-{readers}")
        words = "resume", moved, "--set", "output.checkpoint_seconds=300"
        if readers == 1:
            assert command(*words) == 0
        else:
            resumed = mpirun(readers, "-m", "fracfem", *words)
            assert resumed.returncode == 0, resumed.stderr
        assert read_summary(moved)["warnings"] == read_summary(folder / "unbroken")["warnings"]
        assert_same_results(moved, folder / "unbroken")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "form", "memory", "mishap", "ranks"),
    [
        ("auto", "galerkin", "auto", "kill-writing", (1, 2)),
        ("auto", "h1-mixed", "auto", "kill", (2, 1)),
        ("l1", "h1-mixed", "fast", "kill", (1, 3)),
        ("wsgd-cn", "adi-split", "exact", "kill-writing", (2, 1)),
    ],
)
def test_killed(mpirun, tmp_path, scheme, form, memory, mishap, ranks):
    kill_and_resume(mpirun, tmp_path, case(tmp_path, scheme, form, memory), mishap, ranks, seed=1)


@pytest.mark.long
@pytest.mark.parametrize("mishap", ["kill", "kill-writing"])
@pytest.mark.parametrize(
    ("scheme", "form"), [(s, f) for s in SCHEMES for f in FORMS if (s, f) != ("auto", "adi-split")]
)
def test_killed_with_every_scheme_and_form(mpirun, tmp_path, scheme, form, mishap):
    seed = zlib.crc32(f"{scheme} {form} {mishap}".encode())
    chance = random.Random(-seed - 1)
    problem = case(tmp_path, scheme, form, chance.choice(["auto", "fast"]), chance.random() < 0.6)
    kill_and_resume(mpirun, tmp_path, problem, mishap, (chance.randint(1, 3), 1, 2, 3), seed)


@pytest.fixture
def stopped(tmp_path):
    """A folder with checkpoints after steps 3 and 4, beside the unbroken run."""
    model = ff.load(square(tmp_path))
    model.solve(tmp_path / "unbroken")
    for _ in range(4):
        assert model.solve(tmp_path / "out", max_seconds=0, resume=True).status == "stopped"
    assert read_summary(tmp_path / "out")["steps"] == 4
    return tmp_path / "out"


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def cut(path):
    path.write_bytes(path.read_bytes()[:-9])


@pytest.mark.parametrize("name", ["rank-0.bin", "manifest.json"])
@pytest.mark.parametrize("damage", [flip, cut, Path.unlink])
def test_damaged_checkpoint(stopped, name, damage):
    older, newer = sorted(stopped.glob("checkpoint-*"))
    damage(newer / name)
    both = shutil.copytree(stopped, stopped.with_name("both"))
    with pytest.warns(UserWarning, match=f"damaged.*{name}.*t = 0.25"):
        ff.resume(stopped)
    assert_same_results(stopped, stopped.with_name("unbroken"))

    damage(both / older.name / name)
    before = contents(both)
    with pytest.raises(ff.InputError, match=r"every checkpoint .* is damaged"):
        ff.resume(both)
    assert contents(both) == before


def test_a_newer_format_is_refused(stopped):
    for path in stopped.glob("checkpoint-*/manifest.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 3}))
    with pytest.raises(ff.InputError, match="format 3, which needs a newer fracfem"):
        ff.resume(stopped)


def test_an_edited_copy_of_the_problem_is_refused(stopped):
    path = stopped / "problem.json"
    path.write_text(path.read_text().replace("0.6)", "0.7)"))
    with pytest.raises(ff.InputError, match=r"problem\.json was altered"):
        ff.resume(stopped)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"mesh.cells": 8}, "cannot change mesh.cells"),
        ({"time.order_intervals": 8}, "cannot change time.order_intervals"),
        ({"method.memory": "fast"}, "cannot change method.memory"),
        ({"time.scheme": "l1-cn"}, "must keep its scheme"),
        ({"time.steps": 24}, "needs steps = 12"),
        ({"time.end": 2, "time.steps": 12}, "needs steps = 24"),
        ({"time.end": 1.01}, "next end on it is 1.08333"),
        ({"time.end": 0.5}, "cannot be extended"),
        ({"output.probes": [[0.5, 0.5]]}, "must keep its probes"),
    ],
)
def test_changes_that_would_spoil_the_memory_are_refused(stopped, changes, words):
    before = contents(stopped)
    with pytest.raises(ff.InputError, match=words):
        ff.resume(stopped, changes)
    assert contents(stopped) == before


def test_another_problem_does_not_continue_the_folder(stopped):
    other = ff.load(square(stopped.parent, SQUARE.replace("0.6)", "0.7)")))
    with pytest.raises(ff.InputError, match=r"cannot change unknowns\.u\.equation"):
        other.solve(stopped, resume=True)


def test_altered_series_and_frames_are_set_aside(stopped):
    flip(stopped / "series.csv")
    altered = (stopped / "series.csv").read_bytes()
    shutil.rmtree(next(stopped.glob("frames-*")))
    with pytest.warns(UserWarning, match="start again at t = 0.333") as caught:
        ff.resume(stopped)
    assert sum("start again" in str(warning.message) for warning in caught) == 2
    assert next(stopped.glob("set-aside-*/series.csv")).read_bytes() == altered
    assert next(stopped.glob("set-aside-*/fields.bp")).is_dir()
    np.testing.assert_allclose(read_series(stopped)["t"], np.arange(4, 13) / 12)
    assert read_frames(stopped).times.tolist() == [0.5, 0.75, 1]


def test_killed_before_the_first_checkpoint(mpirun, tmp_path):
    path = square(tmp_path)
    ff.load(path).solve(tmp_path / "unbroken")
    mpirun(1, SCRIPT, "kill", 7, 0, "run", path, "--out", tmp_path / "out")
    assert len(read_series(tmp_path / "out")["t"]) == 8
    with pytest.warns(UserWarning, match="starting from t = 0"):
        ff.resume(tmp_path / "out")
    assert_same_results(tmp_path / "out", tmp_path / "unbroken")


def test_results_whose_checkpoints_were_removed_are_not_replaced(stopped):
    for path in stopped.glob("checkpoint-*"):
        shutil.rmtree(path)
    with pytest.raises(ff.InputError, match="were removed"):
        ff.resume(stopped)


INCLUDING = {
    "inp": (
        "*Node\n*Include, input=../shared.inp\n*Element, type=CPS4\n1, 1, 2, 3, 4\n",
        "1, 0, 0\n2, 1, 0\n3, 1, 1\n4, 0, 1\n",
    ),
    "geo": (
        'SetFactory("OpenCASCADE"); Include "../shared.geo"; Rectangle(1) = {0, 0, 0, 1, 1};',
        "Mesh.MeshSizeMin = 1;",
    ),
}


@pytest.mark.parametrize("kind", INCLUDING)
def test_a_mesh_that_includes_a_file_from_another_folder_resumes(tmp_path, kind):
    if kind == "geo":
        pytest.importorskip("gmsh")
    (meshes := tmp_path / "given/meshes").mkdir(parents=True)
    for name, text in zip(("m", "../shared"), INCLUDING[kind], strict=True):
        (meshes / f"{name}.{kind}").write_text(text)
    box = "box = [[0, 1], [0, 1]]\ncells = 6"
    model = ff.load(square(meshes, SQUARE.replace(box, f'file = "m.{kind}"\nrefine = 2')))
    model.solve(tmp_path / "unbroken")
    model.solve(tmp_path / "out", max_seconds=0)
    shutil.rmtree(meshes.parent)
    ff.resume(tmp_path / "out")
    assert_same_results(tmp_path / "out", tmp_path / "unbroken")


def test_resuming_a_finished_run_changes_nothing(stopped):
    first, again = ff.resume(stopped), ff.resume(stopped)
    assert np.array_equal(first.u.x.array, again.u.x.array)
    assert np.array_equal(first.series["probes.u.0"], again.series["probes.u.0"])
    assert_same_results(stopped, stopped.with_name("unbroken"))


@pytest.mark.slow
@pytest.mark.parametrize("memory", ["exact", "fast"])
@pytest.mark.parametrize(
    ("scheme", "grading", "steps"),
    [("l1", 2, 80), ("l1-cn", 1, 160), ("wsgd-bdf2", 1, 160), ("wsgd-cn", 1, 160)],
)
def test_extending_equals_the_longer_run(tmp_path, scheme, grading, steps, memory):
    changes = {"time.scheme": scheme, "time.grading": grading, "method.memory": memory}
    model = ff.load(square(tmp_path), changes | {"output.times": [0.25, 1]})
    model.replace({"time.steps": 40}).solve(tmp_path / "out")
    model.replace({"time.steps": steps, "time.end": 4}).solve(tmp_path / "unbroken")
    assert command("resume", tmp_path / "out", "--set", "time.end=4") == 0
    assert_same_results(tmp_path / "out", tmp_path / "unbroken")
    assert read_summary(tmp_path / "out")["problem"]["time"]["end"] == 4


@pytest.mark.slow
def test_a_mesh_file_is_kept_with_the_results(mpirun, tmp_path):
    """Its data lie outside its folder, it is refined, and then everything but the results goes."""
    given = tmp_path / "given"
    (given / "meshes").mkdir(parents=True)
    with XDMFFile(MPI.COMM_SELF, given / "m.xdmf", "w") as file:
        file.write_mesh(create_unit_square(MPI.COMM_SELF, 2, 3))
    text = (given / "m.xdmf").read_text()
    (given / "meshes" / "m.xdmf").write_text(text.replace("m.h5", "../m.h5"))
    box = "box = [[0, 1], [0, 1]]\ncells = 6"
    path = square(given, SQUARE.replace(box, 'file = "meshes/m.xdmf"\nrefine = 1'))
    model = ff.load(path, {"method.two_grid": True, "method.degree": 3})
    model.solve(tmp_path / "unbroken")
    model.solve(tmp_path / "out", max_seconds=0)
    shutil.rmtree(given)
    resumed = mpirun(3, "-m", "fracfem", "resume", tmp_path / "out")
    assert resumed.returncode == 0, resumed.stderr
    assert_same_results(tmp_path / "out", tmp_path / "unbroken")
    flip(tmp_path / "out" / "problem.files" / "m.h5")
    with pytest.raises(ff.InputError, match=r"m\.h5 is missing or was altered"):
        ff.resume(tmp_path / "out")
