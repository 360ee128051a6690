"""Small problems for the engine's tests."""

from functools import cache

from mpi4py import MPI

import mpmath
import numpy as np
import ufl
from dolfinx import fem, graph, has_ptscotch
from dolfinx import mesh as meshes

import fracfem as ff
from fracfem.schemes.settings import Settings
from fracfem.stepping.simulation import Simulation

DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}


@cache
def interval(cells=1):
    return meshes.create_unit_interval(MPI.COMM_SELF, cells)


def square(cells, shape="quadrilateral", comm=MPI.COMM_SELF):
    split = {}
    if cells < comm.size and has_ptscotch:  # ParMETIS, where it is the default, fails on these
        scotch = graph.partitioner_scotch()
        split["partitioner"] = meshes.create_cell_partitioner(
            scotch, meshes.GhostMode.shared_facet, 2
        )
    return meshes.create_unit_square(comm, cells, cells, meshes.CellType[shape], **split)


def cube(cells, shape="hexahedron", comm=MPI.COMM_SELF):
    return meshes.create_unit_cube(comm, cells, cells, cells, meshes.CellType[shape])


def ode(equation, initial=0.0, rate=0.0):
    """`equation(u, t) = 0` for a u that is constant in space."""
    return ff.Problem(
        interval(),
        ("Lagrange", 1),
        lambda u, v, t: equation(u, t) * v * ufl.dx,
        initial=initial,
        initial_rate=rate,
        projection="interpolate",
    )


def run(problem, *settings, coarse=None, tuned=True, **named):
    with Simulation(problem, Settings(*settings, **named), coarse, tuned) as simulation:
        while not simulation.finished:
            simulation.advance()
        return simulation


def final(problem, *settings, **named):
    return run(problem, *settings, **named).u.x.array[0]


def inverse_laplace(transform, time):
    with mpmath.workdps(30):
        return float(mpmath.invertlaplace(transform, time, method="talbot"))


def rates(errors):
    return np.log2(np.abs(np.divide(errors[:-1], errors[1:])))


def l2_norm(expression, mesh):
    form = fem.form(ufl.inner(expression, expression) * ufl.dx(mesh, degree=6))
    return np.sqrt(mesh.comm.allreduce(fem.assemble_scalar(form)))


def assert_same_solution(problem, *settings):
    """Holds the chosen solver to fresh factors for each solve, and returns its run."""
    chosen, direct = run(problem, *settings), run(problem, *settings, petsc_options=DIRECT)
    expected = direct.u.x.array
    assert np.abs(chosen.u.x.array - expected).max() <= 1e-8 * np.abs(expected).max()
    return chosen
