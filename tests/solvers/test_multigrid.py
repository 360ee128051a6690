"""Geometric multigrid, against sparse factors."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh as meshes
from engine_support import DIRECT, assert_same_solution, cube, run, square
from ufl import dot, ds, dx, grad

import fracfem as ff
from fracfem.meshes import box_domain
from fracfem.model.spaces.space import Space
from fracfem.schemes.settings import Settings
from fracfem.solvers.preconditioners import choice
from fracfem.solvers.preconditioners.assembled import PIVOTED, Assembled
from fracfem.solvers.preconditioners.boxes.tensor import OnBox
from fracfem.solvers.preconditioners.hierarchy import interpolations
from fracfem.solvers.preconditioners.multigrid import GEOMETRIC
from fracfem.stepping.simulation import Simulation


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(choice, "_SMALLEST_MULTIGRID", {2: 0, 3: 0})


def refinements(mesh, times):
    """From the finest to the coarsest, which is bent so that it is no box."""
    mesh.geometry.x[:, 0] += 0.1 * mesh.geometry.x[:, 1] ** 2
    levels = [mesh]
    for _ in range(times):
        levels[0].topology.create_entities(1)
        levels.insert(0, meshes.refine(levels[0])[0])
    return levels


def diffusion(diffusivity=1.0, velocity=0.0):
    def residual(u, v, t):
        inside = (ff.caputo(u, 0.5) + u**2 + velocity * u.dx(0) - 30 * t) * v
        return (inside + dot(diffusivity * grad(u), grad(v))) * dx + u * v * ds

    return residual


def on_levels(levels, degree=1, residual=None):
    wall = ff.Dirichlet(lambda x, t: t * x[0], lambda x: np.isclose(x[1], 0))
    element, residual = ("Lagrange", degree), residual or diffusion()
    return ff.Problem(levels[0], element, residual, dirichlet=wall, coarser_meshes=levels[1:])


@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_iterations_do_not_grow_with_refinement(degree):
    counts = []
    for times in (2, 4):
        levels = refinements(square(10 // degree, "triangle"), times)
        report = assert_same_solution(on_levels(levels, degree), 1.0, 4, "l1", 3).report()
        assert report["preconditioner"] == GEOMETRIC
        counts.append(report["linear_iterations"])
    assert counts[1] <= 1.3 * counts[0]


@pytest.mark.parametrize(
    ("cells", "shape", "degree"), [((23, 17), "triangle", 2), ((7, 5, 6), "tetrahedron", 2)]
)
def test_a_box_needs_no_coarser_meshes(cells, shape, degree):
    mesh = box_domain(MPI.COMM_SELF, [[0, 1]] * len(cells), cells, shape).mesh
    chosen = assert_same_solution(on_levels([mesh], degree), 1.0, 4, "l1")
    assert chosen.report()["preconditioner"] == GEOMETRIC


@pytest.mark.slow
def test_a_higher_degree_needs_no_coarser_meshes():
    chosen = assert_same_solution(on_levels(refinements(cube(5), 0), 3), 1.0, 2, "l1")
    assert chosen.report()["preconditioner"] == GEOMETRIC


@pytest.mark.parametrize("is_box", [False, True])
def test_interpolation_keeps_the_constants_of_each_field(is_box):
    levels = [square(41, "triangle")] if is_box else refinements(square(10, "triangle"), 2)
    parts = [basix.ufl.element("Lagrange", "triangle", degree) for degree in (2, 1)]
    space = Space(levels[0], basix.ufl.mixed_element(parts))
    matrices = interpolations(space, np.zeros(0, int), levels[1:])
    assert len(matrices) >= 2
    values = matrices[-1].createVecRight()
    values.array[::2], values.array[1::2] = 3, 7
    for matrix in reversed(matrices):
        values = matrix @ values
    assert values.array == pytest.approx(np.array([3, 7])[space.field_of], abs=1e-12)


@pytest.mark.parametrize(
    "residual", [diffusion(1e-3, 20.0), diffusion(ufl.as_matrix([[1e3, 0], [0, 1e-3]]))]
)
def test_it_falls_back_where_its_smoother_fails(residual):
    levels = refinements(square(10, "triangle"), 2)
    chosen = assert_same_solution(on_levels(levels, 1, residual), 1.0, 4, "l1")
    assert chosen.report()["preconditioner"] == "kept factors"


def test_meshes_that_are_not_nested_do_no_harm():
    levels = [refinements(square(cells, "triangle"), 0)[0] for cells in (41, 13)]
    chosen = assert_same_solution(on_levels(levels), 1.0, 4, "l1")
    assert chosen.report()["preconditioner"] == "kept factors"


def test_many_equal_steps_of_a_linear_problem_keep_factors():
    def heat(u, v, t):
        return (ff.caputo(u, 0.5) * v + dot(grad(u), grad(v))) * dx

    problem = on_levels(refinements(square(10, "triangle"), 2), 1, heat)
    assert run(problem, 1.0, 100, "l1").report()["preconditioner"] == "kept factors"


@pytest.mark.parametrize(
    "coarser", [lambda: square(2), lambda: [square(2, "triangle")], lambda: [square(2), square(3)]]
)
def test_wrong_coarser_meshes_are_refused(coarser):
    with pytest.raises(ff.InputError, match="coarser_meshes must list"):
        ff.Problem(square(8), ("Lagrange", 1), diffusion(), coarser_meshes=coarser())


@pytest.mark.parametrize("power", [1, 3])
def test_every_kind_is_tried_before_a_solve_fails(monkeypatch, power):
    """All but the last are made useless, in a way that only the Krylov method can notice."""

    def spoilt(apply):
        def apply_or_fail(self, residual, out):
            apply(self, residual, out)
            out *= 1 if self.name == PIVOTED else np.nan

        return apply_or_fail

    def residual(u, v, t):
        return ((ff.caputo(u, 0.5) + u**power - t) * v + dot(grad(u), grad(v))) * dx

    problem = on_levels([square(40)], 1, residual)
    expected = run(problem, 1.0, 2, "l1").u.x.array
    for kind in OnBox, Assembled:
        monkeypatch.setattr(kind, "apply", spoilt(kind.apply))
    last_resort = run(problem, 1.0, 2, "l1")
    assert last_resort.report()["preconditioner"] == PIVOTED
    assert last_resort.u.x.array == pytest.approx(expected, abs=1e-9)


def test_islands_that_the_coarse_grids_miss_do_not_hide_an_error():
    """The level of a well-conducting island is a mode that a cycle hardly touches."""

    def residual(u, v, t):
        x = ufl.SpatialCoordinate(u.function_space.mesh)
        kappa = ufl.conditional(ufl.sin(9 * x[0]) * ufl.sin(7 * x[1]) > 0.3, 1e6, 1e-2)
        return (ff.caputo(u, 0.5) * v + kappa * dot(grad(u), grad(v))) * dx

    def initial(x):
        return ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]) + x[0]

    mesh = box_domain(MPI.COMM_SELF, [[0, 1]] * 2, (140, 140), "quadrilateral").mesh
    problem = ff.Problem(mesh, ("Lagrange", 1), residual, initial=initial, dirichlet=0.0)
    chosen, direct = (run(problem, 1.0, 10, "l1", 2, petsc_options=o) for o in ({}, DIRECT))
    assert chosen.report()["preconditioner"] == "kept factors"
    # At this contrast, rounding alone is about 1e-8.
    assert chosen.u.x.array == pytest.approx(direct.u.x.array, abs=1e-7 * direct.u.x.array.max())


@pytest.mark.parametrize("steps", [(1, 2), (1, 1e-6, 1e-14), (1, 1e-14, 1)])
def test_levels_that_follow_the_step_equal_new_ones(steps):
    def residual(w, z, t):
        (a, b), (p, q) = ufl.split(w), ufl.split(z)
        first = (ff.dt(a) + a - 1e-6 * b) * p + dot(grad(a), grad(p))
        return (first + 1e3 * (ff.caputo(b, 0.5) - a) * q + dot(grad(b), grad(q))) * dx

    fine, *coarser = refinements(square(8, "triangle"), 2)
    element = basix.ufl.mixed_element([basix.ufl.element("Lagrange", "triangle", 1)] * 2)
    wall = ff.Dirichlet(1.0, lambda x: np.isclose(x[1], 0), field=1)
    problem = ff.Problem(fine, element, residual, dirichlet=wall, coarser_meshes=coarser)
    with Simulation(problem, Settings(2.0, 10)) as simulation:
        level = simulation.fine
        for step in steps:
            level.begin(0.0, step, fresh=True)
            level.prepare(0)
            level.linear.update()
        cycle = level.linear.preconditioning.current
        assert cycle.name == GEOMETRIC
        given = np.random.default_rng(0).normal(size=level.space.owned)
        given[level.boundary.dofs] = 0
        followed, renewed = np.empty((2, len(given)))
        cycle.apply(given, followed)
        cycle.renew()
        cycle.apply(given, renewed)
    assert (level.space.sizes(followed - renewed) < 1e-10 * level.space.sizes(renewed)).all()
