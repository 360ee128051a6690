"""The tuned path against DOLFINx's own assembly."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.fem.petsc import assemble_matrix
from engine_support import cube, interval, run, square
from ufl import div, dot, ds, dx, grad

import fracfem as ff
from fracfem.assembly.assembler import Assembler
from fracfem.assembly.kernels.batches import all_cells
from fracfem.assembly.split import split
from fracfem.assembly.stencil import Product
from fracfem.meshes import box_domain
from fracfem.model.spaces.space import Space
from fracfem.model.symbolic.compile import compile_form, lifted_form
from fracfem.model.weak_form import WeakForm

MESHES = {
    "interval": lambda: meshes.create_unit_interval(MPI.COMM_SELF, 11),
    "triangle": lambda: square(3, "triangle"),
    "quadrilateral": lambda: square(3),
    "tetrahedron": lambda: cube(2, "tetrahedron"),
    "hexahedron": lambda: cube(2),
}


def distorted(mesh):
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    x += 0.05 * np.sin(7 * x[:, ::-1] + 3 * x.prod(axis=1, keepdims=True))
    return mesh


def random_function(V):
    function = fem.Function(V)
    function.x.array[:] = np.random.default_rng(0).uniform(0.5, 1.5, len(function.x.array))
    return function


def assert_kernel_agrees(form, space):
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("FRACFEM_CFLAGS", raising=False)  # as optimised as a user's
        assembler = Assembler(form, space)
    assert assembler.kernels
    expected = fem.assemble_vector(fem.form(form)).array
    assert assembler() == pytest.approx(expected, abs=1e-12 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("shape", "degree", "bend"),
    [
        ("interval", 3, True),
        ("triangle", 3, True),
        ("quadrilateral", 1, False),
        ("quadrilateral", 3, True),
        ("tetrahedron", 2, True),
        ("hexahedron", 2, True),
    ],
)
def test_kernels_equal_dolfinx(shape, degree, bend):
    mesh = distorted(MESHES[shape]()) if bend else MESHES[shape]()
    space = Space(mesh, ("Lagrange", degree))
    u, v, x = random_function(space.V), ufl.TestFunction(space.V), ufl.SpatialCoordinate(mesh)
    region, c = random_function(fem.functionspace(mesh, ("DG", 0))), fem.Constant(mesh, [0.3, 2.0])
    reaction = ufl.sin(u * x[0]) * ufl.cos(u * x[0]) + abs(u) ** c[0] / region - 1 / ufl.sqrt(u**2)
    reaction += ufl.conditional(
        ufl.And(u > 1, ufl.Not(x[0] < 0.4)), ufl.exp(-u), ufl.max_value(u, c[1])
    )
    flux = (1 + ufl.tanh(u) ** 2) * grad(u) / c[1]
    assert_kernel_agrees((reaction * v + dot(flux, grad(v))) * dx(degree=2 * degree + 2), space)


@pytest.mark.parametrize(
    ("shape", "cells"),
    [
        ("interval", (37,)),
        ("triangle", (43, 5)),
        ("quadrilateral", (43, 5)),
        ("tetrahedron", (35, 7, 8)),
        ("hexahedron", (35, 4, 5)),
    ],
)
def test_kernels_equal_dolfinx_along_the_lines_of_a_box(shape, cells):
    mesh = box_domain(MPI.COMM_SELF, [[1, 2], [0, 0.3], [-1, 1]][: len(cells)], cells, shape).mesh
    space = Space(mesh, ("Lagrange", 1))
    batches = all_cells(space)
    for lines in batches.first_dofs, batches.shape_nodes:
        assert 0.2 < (lines[:, 0] >= 0).mean() < 1
    u, v, x = random_function(space.V), ufl.TestFunction(space.V), ufl.SpatialCoordinate(mesh)
    other = random_function(fem.functionspace(mesh, ("Lagrange", 2)))
    integrand = ufl.sin(u * x[0]) * other * v + u * dot(grad(u) + x, grad(v))
    assert_kernel_agrees(integrand * dx(degree=4), space)


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
def test_kernels_on_mixed_and_vector_spaces(shape):
    mesh = distorted(MESHES[shape]())
    parts = [("Lagrange", 2, None), ("RT", 2, None), ("Lagrange", 1, (2,))]
    elements = [basix.ufl.element(f, shape, degree, shape=size) for f, degree, size in parts]
    space = Space(mesh, basix.ufl.mixed_element(elements))
    (u, q, w), (v, r, z) = ufl.split(random_function(space.V)), ufl.TestFunctions(space.V)
    form = u**3 * div(r) + dot(q, w) * v + dot(dot(grad(w), q), z) + div(q) * dot(w, r)
    assert_kernel_agrees(form * dx(degree=5), space)


def test_what_the_kernels_lack_falls_back_to_dolfinx():
    space = Space(square(3, "triangle"), ("Lagrange", 1))
    u, v = random_function(space.V), ufl.TestFunction(space.V)
    form = ufl.bessel_J(1, u) * v * dx(degree=3) + u**4 * v * ds(degree=3)
    assembler = Assembler(form, space)
    assert not assembler.kernels
    assert assembler() == pytest.approx(fem.assemble_vector(fem.form(form)).array, abs=1e-14)


def cable(u, v, t, scale=0.7):
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    mode, memory = ufl.sin(3.1 * x[0]) * ufl.sin(scale * x[1]), ff.riemann_liouville(u, 0.5)
    source = t**1.5 * mode + ((t + scale) * mode) ** 3 + ufl.conditional(t < 0.3, mode, 0) / 3
    return ((ff.dt(u) + memory + u**3 - u - source) * v + dot(grad(memory), grad(v))) * dx


def weak_form(residual, mesh):
    return WeakForm(ff.Problem(mesh, ("Lagrange", 1), residual), Space(mesh, ("Lagrange", 1)))


def test_the_cable_equation_needs_two_matrices_and_two_vectors():
    parts = split(weak_form(cable, square(2)).form, [])
    assert sorted(len(matrix.uses) for matrix in parts.matrices) == [1, 3]
    assert len(parts.sources) == 2
    assert parts.forcing is None
    assert not parts.is_linear


def test_forms_that_differ_in_numbers_share_a_signature():
    forms = [weak_form(lambda u, v, t, s=s: cable(u, v, t, s), square(4)).form for s in (0.7, 9.2)]
    assert lifted_form(forms[0]).signature() == lifted_form(forms[1]).signature()


def awkward(u, v, t):
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    memory = ff.caputo(u, 0.6)
    diffusivity = ufl.conditional(x[0] < 0.5, 1 + t, 2) / (1 + x[1]) / (2 + t)
    inside = (
        (1 + u**2) * memory + ff.dt(u) + ufl.sin(x[0] * t) * (u - 1) + (t + x[0]) ** 2 * u.dx(1)
    )
    return (inside * v + diffusivity * dot(grad(u), grad(v))) * dx + (u**4 + t * u - t) * v * ds


@pytest.mark.filterwarnings("ignore::fracfem.AccuracyWarning")
@pytest.mark.parametrize("two_grid", [False, True])
@pytest.mark.parametrize(("scheme", "centering"), [("l1-cn", "trapezoid"), ("auto", "midpoint")])
def test_the_tuned_path_equals_plain_assembly(scheme, centering, two_grid):
    problem = ff.Problem(square(6, "triangle"), ("Lagrange", 1), awkward, initial=0.5)
    coarse = square(3, "triangle") if two_grid else None
    tuned, plain = (
        run(problem, 1.0, 6, scheme, centering=centering, coarse=coarse, tuned=tuned).u.x.array
        for tuned in (True, False)
    )
    assert tuned == pytest.approx(plain, abs=1e-10)


def test_a_coefficient_changed_between_steps_takes_effect():
    mesh = interval(2)
    supply, rate = fem.Function(fem.functionspace(mesh, ("DG", 0))), fem.Constant(mesh, 0.0)
    problem = ff.Problem(mesh, ("Lagrange", 1), lambda u, v, t: (ff.dt(u) - supply - rate) * v * dx)
    for state in ff.steps(problem, 1.0, steps=4, scheme="l1"):
        supply.x.array[:], rate.value = state.step, 10 * (state.step == 3)
    assert state.u.x.array == pytest.approx((0 + 1 + 2 + 3 + 10) / 4)


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
def test_the_stencil_product_equals_the_sparse_one(shape, monkeypatch):
    mesh = box_domain(MPI.COMM_SELF, [[0, 1], [0, 0.7]], (130, 101), shape).mesh
    V, x = fem.functionspace(mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(mesh)
    u, v, inclusion = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.conditional(x[1] < 0.1, 5, 1)
    matrix = assemble_matrix(fem.form((inclusion * dot(grad(u), grad(v)) + u.dx(0) * v) * dx))
    matrix.assemble()
    given, result = matrix.createVecRight(), np.ones(matrix.local_size[0])
    given.array[:] = np.random.default_rng(0).normal(size=given.size)
    monkeypatch.delenv("FRACFEM_CFLAGS", raising=False)
    product = Product(matrix, Space(mesh, V))
    product.add(-3.0, given.array, result)
    assert product.has_stencil
    assert result == pytest.approx(1 - 3 * (matrix @ given).array, abs=1e-11)


@pytest.mark.slow
def test_a_kernel_may_need_more_room_than_the_stack_has(monkeypatch):
    """Ten unknowns with two time operators, at 1000 points in each of eight cells."""
    monkeypatch.setenv("FRACFEM_CFLAGS", "-O0")
    mesh = distorted(cube(1))
    space = Space(mesh, ("Lagrange", 1, (10,)))
    u, v = random_function(space.V), ufl.TestFunction(space.V)
    w = sum((random_function(space.V) for _ in range(2)), u)
    integrand = dot(w, v) + ufl.inner(grad(w), grad(v))
    assembler = Assembler(integrand * dx(degree=18), space)
    assert assembler.kernels
    expected = fem.assemble_vector(compile_form(integrand * dx(degree=18))).array
    assert assembler() == pytest.approx(expected, abs=1e-12)
