"""Coupled fields on boxes, and the iteration that stops at what the tolerance needs."""

import json
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from engine_support import DIRECT, assert_same_solution, run, square
from phase_fields import cahn_hilliard
from ufl import dot, dx, grad

import fracfem as ff
from fracfem.assembly import action
from fracfem.assembly.matrices import Matrices
from fracfem.meshes import box_domain
from fracfem.schemes.settings import Settings
from fracfem.stepping.simulation import Simulation

ON_BOX = "fast diagonalisation"


def on_the_steps_of(chosen):
    """The same steps, with tight solves by sparse factors."""
    grid = {"steps": 1, "stops": tuple(chosen.times), "petsc_options": {"pc_type": "lu"}}
    return run(chosen.problem, chosen.time, **grid, tolerance=1e-9).u.x.array


def distance(values, expected):
    return np.abs(values - expected).max() / np.abs(expected).max()


@pytest.mark.parametrize(
    ("cells", "degree", "periodic"),
    [
        ((12, 9), 1, False),
        ((12, 9), 1, True),
        ((6, 5), 2, ["x"]),
        pytest.param((5, 4, 6), 1, False, marks=pytest.mark.slow),
    ],
)
def test_three_coupled_fields_are_inverted_in_one_iteration(cells, degree, periodic):
    def residual(w, z, t):
        reactions = ufl.as_matrix([[40, -90, 0], [70, 1, -30], [0, 20, 5]])
        diffusion = ufl.as_matrix([[1, 3, 0], [-2, 1, 0], [0.5, 0, 0.1]])
        x = ufl.SpatialCoordinate(mesh)
        balance = dot(ff.caputo(w, 0.5) + reactions * w, z) - t * ufl.exp(x[0] * x[1]) * z[0]
        return (balance + ufl.inner(diffusion * grad(w), grad(z))) * dx

    shape, bounds = ("quadrilateral", "hexahedron")[len(cells) - 2], [(0, 2), (0, 1), (0, 1)]
    mesh = box_domain(MPI.COMM_SELF, bounds[: len(cells)], cells, shape, periodic=periodic).mesh
    element = basix.ufl.mixed_element([basix.ufl.element("Lagrange", shape, degree)] * 3)
    problem = ff.Problem(mesh, element, residual, dirichlet=None if periodic is True else 0.0)
    report = assert_same_solution(problem, 1.0, 5, "l1", 2).report()
    assert (report["preconditioner"], report["linear_iterations"]) == (ON_BOX, 5)


def test_newton_needs_no_factors_for_cahn_hilliard():
    chosen = assert_same_solution(cahn_hilliard(), 1.0, 20, "l1", 2)
    assert chosen.report()["preconditioner"] == ON_BOX


@pytest.mark.parametrize(
    ("periodic", "tightening"), [(False, 1), pytest.param(True, 1e-3, marks=pytest.mark.slow)]
)
def test_the_iteration_leaves_a_small_share_of_the_tolerance(periodic, tightening):
    chosen = run(cahn_hilliard(periodic=periodic), 1.0, tolerance=1e-3, tightening=tightening)
    report = chosen.report()
    assert report["preconditioner"] == ON_BOX
    assert 2 * chosen.solves < report["anderson_iterations"] < 6 * chosen.solves
    assert distance(chosen.u.x.array, on_the_steps_of(chosen)) < 0.05e-3 * tightening


def test_given_steps_are_solved_tightly():
    assert assert_same_solution(cahn_hilliard(), 1.0, 6).report()["anderson_iterations"]


def test_a_resumed_run_takes_the_same_iterates():
    problem, settings = cahn_hilliard(), Settings(1.0, tolerance=1e-3)
    with Simulation(problem, settings) as whole, Simulation(problem, settings) as resumed:
        while whole.time < 0.1:
            whole.advance()
        resumed.restore(*whole.snapshot())
        for simulation in whole, resumed:
            while not simulation.finished:
                simulation.advance()
        assert distance(resumed.u.x.array, whole.u.x.array) < 1e-11


@pytest.mark.slow
def test_one_two_and_three_ranks_take_the_same_iterates(mpirun):
    script = Path(__file__).parents[1] / "support/phase_fields.py"
    done = [mpirun(ranks, "-m", "mpi4py", script, seconds=200) for ranks in (1, 2, 3)]
    assert [process.returncode for process in done] == [0, 0, 0], [p.stderr for p in done]
    serial, *parallel = (json.loads(process.stdout) for process in done)
    assert parallel == [pytest.approx(serial, abs=1e-8)] * 2


def half(x, value):
    return ufl.conditional(x[0] > 0.5, value, 0)


HIDING = {
    "a sink": lambda u, v, x: half(x, 3e3) * u * (1 + u**2) * v,
    "a conductor": lambda u, v, x: half(x, 30) * (1 + u**2) * dot(grad(u), grad(v)),
    "a linear conductor": lambda u, v, x: half(x, 30) * dot(grad(u), grad(v)),
}


@pytest.mark.parametrize("term", HIDING)
def test_a_stiff_half_hides_no_error_in_the_other(term):
    def residual(u, v, t):
        x = ufl.SpatialCoordinate(mesh)
        source = 1 + ufl.cos(16 * ufl.pi * x[0]) * ufl.cos(16 * ufl.pi * x[1])
        return ((ff.dt(u) + u**3 - source) * v + HIDING[term](u, v, x)) * dx

    mesh = square(16)
    chosen = run(ff.Problem(mesh, ("Lagrange", 1), residual), 1.0, tolerance=1e-3)
    assert distance(chosen.u.x.array, on_the_steps_of(chosen)) < 0.05e-3


def test_products_by_kernels_equal_those_by_matrices(monkeypatch):
    expected = run(cahn_hilliard(), 0.2, 4, "l1", 2, petsc_options=DIRECT).u.x.array
    calls, add = [], action.Action.add
    monkeypatch.setattr(action, "_FEWEST_ENTRIES", 0)
    monkeypatch.setattr(action.Action, "add", lambda *given: calls.append(add(*given)))
    found = run(cahn_hilliard(), 0.2, 4, "l1", 2, petsc_options=DIRECT).u.x.array
    assert calls
    assert distance(found, expected) < 1e-11


def test_a_box_assembles_no_matrix_that_a_kernel_applies(monkeypatch):
    monkeypatch.setattr(action, "_FEWEST_ENTRIES", 0)
    with Simulation(cahn_hilliard(), Settings(0.01, tolerance=1e-3)) as simulation:
        matrices = simulation.fine.system.matrices
        with monkeypatch.context() as patched:
            patched.setattr(Matrices, "__getitem__", lambda *_: pytest.fail("it was assembled"))
            while not simulation.finished:
                simulation.advance()
            diagonals = matrices.diagonals
        for diagonal, matrix in zip(diagonals, matrices, strict=True):
            assert diagonal == pytest.approx(abs(matrix.getDiagonal().array), abs=1e-14)
