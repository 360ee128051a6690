"""Data that are narrower than a cell and cannot be projected: the run is right, or it warns."""

import math
import warnings

import numpy as np
import pytest
import ufl
from engine_support import cube, interval, run, square
from problem_cases import SQUARE, model
from ufl import And, conditional, dot, ds, dx, grad

import fracfem as ff

MOVES, AT_START = "mesh is too coarse for a source", "mesh is too coarse for the initial data"


def squared_distance(x, t):
    """From a point that moves along the first axis."""
    return (x[0] - 0.2 - 0.6 * t) ** 2 + sum((own - 0.47) ** 2 for own in list(x)[1:])


def distance(x, t):
    return ufl.sqrt(squared_distance(x, t))


def spot(x, t, width):
    """Its integral is 1."""
    return ufl.exp(-squared_distance(x, t) / width**2) / (math.sqrt(math.pi) * width) ** len(x)


def heated(mesh, supply=lambda x, t, u, v: v * dx, **options):
    def residual(u, v, t):
        x = ufl.SpatialCoordinate(mesh)
        return (ff.dt(u) * v + dot(grad(u), grad(v))) * dx - supply(x, t, u, v)

    return ff.Problem(mesh, ("Lagrange", 1), residual, **options)


def warned(problem):
    """What a run says about its mesh, with no companion run."""
    with warnings.catch_warnings(record=True, action="always") as said:
        run(problem, 1.0, 2, "l1")
    return " ".join(str(note.message) for note in said if "mesh" in str(note.message))


NARROW = {
    "on a background": lambda x, t, u, v: (1 + spot(x, t, 3e-4)) * v * dx,
    "top hat": lambda x, t, u, v: (1 - ufl.tanh(1e4 * (distance(x, t) - 1e-3))) * v * dx,
    "nonlinear": lambda x, t, u, v: ufl.exp(-u) * spot(x, t, 1e-3) * (2 - u) * v * dx,
    "short pulse": lambda x, t, u, v: (
        conditional(And(abs(t - 0.5) < 1e-3, distance(x, t) < 1e-3), 1e6, 0) * v * dx
    ),
    "flux": lambda x, t, u, v: conditional(abs(x[0] - 0.2 - 0.6 * t) < 1e-4, 5e3, 0) * v * ds,
}


@pytest.mark.parametrize("supply", NARROW.values(), ids=NARROW)
def test_a_moving_feature_between_the_quadrature_points_warns(supply):
    assert MOVES in warned(heated(square(8, "triangle"), supply))


WIDE = {
    "front": lambda x, t, u, v: conditional(x[0] + x[1] / 3 < t, 1, 0) * v * dx,
    "logistic front": lambda x, t, u, v: v / (1 + ufl.exp(1e4 * (x[0] - t))) * dx,
    "disc": lambda x, t, u, v: conditional(distance(x, t) < 0.2, 1, 0) * v * dx,
    "wave": lambda x, t, u, v: ufl.sin(16 * math.pi * (x[0] - t)) * v * dx,
    "switched heater": lambda x, t, u, v: (
        conditional(And(t < 0.6, distance(x, 0.2) < 1e-3), 1e6, 0) * v * dx
    ),
    "steady spot": lambda x, t, u, v: ufl.sin(t) * spot(x, 0.2, 1e-4) * v * dx,
}


@pytest.mark.parametrize("supply", WIDE.values(), ids=WIDE)
def test_data_that_are_integrated_well_draw_no_warning(supply):
    assert not warned(heated(square(8, "triangle"), supply))


@pytest.mark.parametrize("width", [1e-4, 1e-2, 3e-2, 6e-2])
def test_a_laser_spot_delivers_its_heat_or_the_run_warns(width):
    """The spot adds 1 to the total of the background, which companion runs see alone."""
    source = f"exp(-((x - 0.2 - 0.6*t)^2 + (y - 0.47)^2)/{width}^2)/(pi*{width}^2)"
    keys = {"mesh.cells": 8, "time.steps": 20, "method.verify": False}
    with warnings.catch_warnings(record=True, action="always"):
        summary = model(SQUARE, keys, equation=f"dt(u) = laplace(u) + 1 + {source}").solve().summary
    has_warned = any(MOVES in message for message in summary["warnings"])
    assert has_warned != (summary["integrals"]["u"] == pytest.approx(2, abs=0.05))


def peak(width):
    return lambda x: 1 + np.exp(-((x[0] - 0.33) ** 2) / width**2)


@pytest.mark.parametrize(
    "mesh", [lambda: interval(4), lambda: square(4, "triangle"), lambda: cube(2, "tetrahedron")]
)
def test_a_numpy_function_that_peaks_between_the_nodes_warns(mesh):
    mesh = mesh()
    assert AT_START in warned(heated(mesh, initial=peak(5e-3)))
    assert not warned(heated(mesh, initial=peak(0.3)))


@pytest.mark.parametrize(
    "initial",
    [
        lambda x: np.where(x[0] < 0.43, 1.0, 0.0),
        lambda x: np.full(x.shape[1], 0.1),
        lambda x: np.random.default_rng(0).normal(size=x.shape[1]),
        lambda x: np.linspace(0, 1, 16) + 0 * np.sin(x[0]),
    ],
    ids=["jump", "uniform", "random", "array"],
)
def test_other_numpy_functions_draw_no_warning(initial):
    assert not warned(heated(interval(8), initial=initial))


SCRIPT = """
import numpy as np, ufl, fracfem as ff
from dolfinx.mesh import create_unit_square
from mpi4py import MPI
mesh = create_unit_square(MPI.COMM_WORLD, 4, 4)
x = ufl.SpatialCoordinate(mesh)
def residual(u, v, t):
    spot = ufl.exp(-1e7 * ((x[0] - 0.1 * t) ** 2 + (x[1] - 0.07) ** 2))
    return (ff.dt(u) - spot) * v * ufl.dx
initial = lambda x: np.exp(-1e5 * ((x[0] - 0.9) ** 2 + (x[1] - 0.93) ** 2))
problem = ff.Problem(mesh, ("Lagrange", 1), residual, initial=initial)
said = ff.solve(problem, 1.0, steps=2, scheme="l1", verify=False).summary["warnings"]
assert sum("mesh is too coarse for" in message for message in said) == 2, said
"""


@pytest.mark.slow
def test_all_ranks_warn_of_a_feature_that_one_holds(mpirun):
    done = mpirun(2, "-c", SCRIPT)
    assert done.returncode == 0, done.stderr


def test_a_run_that_misses_its_source_states_no_error_in_space():
    with pytest.warns(ff.AccuracyWarning, match=MOVES):
        summary = ff.solve(heated(square(8, "triangle"), NARROW["on a background"]), 1.0).summary
    assert summary["accuracy"]["u"]["space"] is None
