"""Solids in problem files and in Python, against closed forms and Laplace inversion."""

import math
import re

from mpi4py import MPI

import mpmath as mp
import numpy as np
import pytest
import ufl
from dolfinx.mesh import create_unit_square
from materials import ROLLERS, SOLID, TWO_STEPS, changed

import fracfem as ff
from fracfem.reader.document.contents import loads
from fracfem.reader.model import from_document

slow = pytest.mark.slow
PULLED = ROLLERS | {"right": {"flux": "[1, 0]"}}
CUBE = {"mesh.box": [[0, 1]] * 3}


def inverse(transform, t=1):
    with mp.workdps(25):
        return float(mp.invertlaplace(transform, t))


# The share of its final strain that SOLID has at t = 1, under a constant load. Its λ is 2, its μ 1.
CREEP = inverse(lambda s: 1 / (s * (1 + 0.5 * s**0.6)))


def probes(base, points, *changes, **unknown):
    summary = changed(base, {"output.probes": points}, *changes, **unknown).solve().summary
    return {name: np.array(values) for name, values in summary["probes"].items()}


def test_a_pulled_block_with_its_quantities_files_and_picture(tmp_path):
    quantities = {"force": "inflow(u, left)[0]", "swell": "integral(dot(u, normal), all)"}
    keys = {"output.probes": [[1, 1], [0.5, 0]], "output.quantities": quantities}
    model = changed(SOLID, keys, boundary=PULLED)
    solution = model.solve(tmp_path)
    strains = CREEP * np.array([1 / 3, -1 / 6])
    expected = np.array([strains, strains * [0.5, 0]])
    assert np.array(solution.summary["probes"]["u"]) == pytest.approx(expected, abs=5e-6)
    assert solution.series["probes.u.0.1"][-1] == pytest.approx(strains[1], abs=5e-6)
    assert solution.summary["quantities"] == pytest.approx({"force": -1, "swell": CREEP / 6}, 2e-5)
    assert "dot(q, n) = 1, the traction" in model.explain()


@slow
def test_a_pulled_cube():
    boundary = ROLLERS | {"back": {"value_z": 0}, "right": {"flux": "normal"}}
    found = probes(SOLID, [[1, 1, 1]], CUBE, boundary=boundary)["u"][0]
    assert found == pytest.approx(CREEP * np.array([3 / 8, -1 / 8, -1 / 8]), abs=5e-6)


@slow
@pytest.mark.parametrize(
    ("mesh", "point", "lame"),
    [
        ({"coordinates": "spherical", "box": [[1, 2]]}, [1], (1 / 8 + 8 / 4) / 7),
        ({"coordinates": "cylindrical", "box": [[1, 2]]}, [1], (1 / 6 + 4 / 2) / 3),
        ({"coordinates": "cylindrical", "box": [[1, 2], [0, 1]]}, [1, 0.5], (1 / 6 + 4 / 2) / 3),
    ],
)
def test_a_thick_shell_under_pressure(mesh, point, lame):
    ends = {side: {"value_z": 0} for side in ("bottom", "top") if len(point) == 2}
    keys = {f"mesh.{key}": value for key, value in mesh.items()} | {"mesh.cells": 4}
    found = probes(SOLID, [point], keys, degree=4, boundary={"left": {"flux": "-normal"}} | ends)
    assert found["u"][0] == pytest.approx([CREEP * lame, 0][: len(point)], abs=1e-5)


@slow
def test_a_solid_cylinder_stays_on_its_axis():
    boundary = {"bottom": {"value_z": 0}, "top": {"flux": "[0, 1]"}}
    found = probes(SOLID, [[1, 1], [0, 1]], {"mesh.coordinates": "cylindrical"}, boundary=boundary)
    assert found["u"] == pytest.approx(CREEP * np.array([[-1, 3], [0, 3]]) / 8, abs=5e-6)


@slow
def test_a_maxwell_solid_jumps_and_then_flows():
    equation = "div(memory(stress, mittag_leffler(0.5, -lag^0.5))) = 0"
    found = probes(SOLID, [[1, 1]], equation=equation, boundary=PULLED)["u"][0, 0]
    assert found == pytest.approx((1 + 1 / math.gamma(1.5)) / 3, rel=2e-5)


@slow
@pytest.mark.parametrize("balance", ["div(S) = 0", "0 = div(S)"])
def test_a_zener_solid_whose_stresses_are_unknowns(balance):
    entries = {"a": "[0][0]", "b": "[0][1]", "c": "[1][1]"}
    law = "{0} + 0.2*caputo({0}, 0.6) = (stress + 0.5*caputo(stress, 0.6)){1}"
    keys = {
        f"unknowns.{n}": {"equation": law.format(n, i), "degree": 2} for n, i in entries.items()
    }
    keys["parameters.S"] = "[[a, b], [b, c]]"
    found = probes(SOLID, [[1, 1]], keys, equation=balance, boundary=PULLED)["u"][0, 0]
    creep = inverse(lambda s: (1 + 0.2 * s**0.6) / (s * (1 + 0.5 * s**0.6)))
    assert found == pytest.approx(creep / 3, abs=5e-6)


@slow
def test_a_fit_measures_a_vector_through_a_quantity(tmp_path):
    times = [0.1, 0.3, 0.6, 1]
    creep = [inverse(lambda s: 1 / (3 * s * (1 + 0.5 * s**0.6)), t) for t in times]
    rows = "".join(f"{t},{value}\n" for t, value in zip(times, creep, strict=True))
    (tmp_path / "tip.csv").write_text(f"t,tip\n{rows}")
    keys = {"parameters.eta": 0.8, "output.quantities.tip": "at(u[0], 1, 1)"}
    equation = "div(stress + eta*caputo(stress, 0.6)) = 0"
    model = changed(SOLID, keys, equation=equation, boundary=PULLED)
    found = ff.fit(model, tmp_path / "tip.csv", ["eta"])
    assert found.values["eta"] == pytest.approx(0.5, abs=1e-3)


@slow
def test_a_shear_wave_on_a_periodic_strip():
    keys = {"mesh.periodic": True, "mesh.cells": [6, 3], "time.end": 0.3}
    wave = {"equation": "caputo(u, 2) = laplace(u) + 3*grad(div(u))", "degree": 5}
    found = probes(SOLID, [[0.25, 0]], keys, **wave, initial="[1, 2]*sin(2*pi*x)")["u"][0]
    assert found == pytest.approx([math.cos(1.2 * math.pi), 2 * math.cos(0.6 * math.pi)], abs=1e-4)


@slow
def test_consolidation_of_a_porous_column():
    """Terzaghi's problem. The load goes to the water at once, and to the solid as that drains."""
    water = {"equation": "caputo(div(u), 0.8) = laplace(p)", "boundary": {"top": {"value": 0}}}
    keys = {"unknowns.p": water | {"degree": 3}, "mesh.cells": [1, 6], "time.end": 0.1}
    boundary = ROLLERS | {"right": {"value_x": 0}, "top": {"flux": "[0, -1]"}}
    found = probes(
        SOLID, [[0, 0], [0, 1]], keys, equation="div(stress) = grad(p)", degree=4, boundary=boundary
    )
    pressure = inverse(lambda s: (1 - mp.sech(s**0.4 / 2)) / s, 0.1)
    settlement = inverse(lambda s: mp.tanh(s**0.4 / 2) / (2 * s**1.4), 0.1)
    assert [found["p"][0], -found["u"][1, 1]] == pytest.approx([pressure, settlement], abs=2e-5)


@slow
def test_a_vector_with_no_conditions_is_a_flux():
    heat = {"equation": "dt(c) + div(u) = 0", "initial": "cos(pi*x)"}
    keys = {"unknowns.c": heat, "method.degree": 4, "mesh.cells": [4, 1], "time.end": 0.1}
    found = probes(SOLID, [[0, 0]], keys, equation="u = -grad(c)")["c"]
    assert found == pytest.approx([math.exp(-0.1 * math.pi**2)], abs=1e-4)


@pytest.mark.parametrize(
    ("degree", "coordinates"), [(1, "cartesian"), pytest.param(2, "cylindrical", marks=slow)]
)
def test_orders_in_space(degree, coordinates):
    boundary = {"right": {"flux": 0}, "bottom": {"value_y": 0}}
    solid = {"manufactured": "t*[sin(x)*exp(y), cos(x)*sin(2*y)]", "degree": degree}
    model = changed(SOLID, TWO_STEPS, {"mesh.coordinates": coordinates}, **solid, boundary=boundary)
    coarse, fine = (model.replace({"mesh.cells": n}).solve().errors["u"] for n in (8, 16))
    orders = [math.log2(coarse[norm] / fine[norm]) for norm in ("l2", "h1")]
    assert orders == pytest.approx([degree + 1, degree], abs=0.1)
    assert fine["l2"] < (3e-3, 1e-4)[degree - 1]


@slow
def test_a_mesh_from_a_tolerance():
    solid = {"manufactured": "t*[sin(x)*exp(y), cos(x)*sin(2*y)]", "degree": 2}
    solution = changed(SOLID, TWO_STEPS, {"mesh.tolerance": 1e-4}, **solid).solve()
    assert 5e-6 < solution.errors["u"]["l2"] < 1.2e-4  # the solution's own norm is 1.17


def block(coordinates="cartesian", gradient=ufl.grad, held=2):
    def residual(u, v, t):
        strain = ufl.sym(gradient(u))
        stress = 2 * strain + 2 * ufl.tr(strain) * ufl.Identity(strain.ufl_shape[0])
        inside = ufl.inner(stress + 0.5 * ff.caputo(stress, 0.6), gradient(v))
        return inside * ufl.dx - ufl.dot(ufl.FacetNormal(mesh), v) * ufl.ds

    mesh = create_unit_square(MPI.COMM_WORLD, 2, 2)
    rollers = [
        ff.Dirichlet(lambda x: np.zeros(x.shape[1]), lambda x, k=k: x[k] < 1e-9, component=k)
        for k in range(held)
    ]
    element = ("Lagrange", 1, (2,))
    problem = ff.Problem(mesh, element, residual, dirichlet=rollers, coordinates=coordinates)
    return ff.solve(problem, 1, output=ff.Output(probes=[[1, 1]]), verify=False).summary["probes"]


@slow
def test_a_block_in_python():
    assert block()["u"][0] == pytest.approx([CREEP / 6] * 2, abs=5e-6)
    found = block("cylindrical", lambda u: ff.functions.vector_gradient(u, "cylindrical"))
    assert found["u"][0] == pytest.approx([CREEP / 8] * 2, abs=5e-6)
    with pytest.raises(ff.InputError, match="lacks its hoop component"):
        block("cylindrical")
    with pytest.raises(ff.InputError, match=r"free to move.*shift along y"):
        block(held=1)


LISTS = """
parameters = { K = [[2, 0], [0, 1/2]], b = [1, -1e-5] }
mesh = { box = [[0, 1], [0, 1]], cells = 2 }
time.end = 1
[unknowns.u]
equation = "dt(dt(u)) = div(K*grad(u)) + b"
vector = true
initial = [-y, max(x, 0.5)]
initial_rate = [0, 1]
exact = [t, 0]
boundary.left.value = [1, 0]
boundary.right.flux = [sin(pi*y), -u[1]]
"""


def test_a_vector_needs_no_quotes():
    quoted = re.sub(
        r"(K =|b =|initial\w* =|exact =|value =|flux =) (\[.*?\])(?=, b| }|\n)", r'\1 "\2"', LISTS
    )
    assert quoted.count('"[') == 7
    bare, expected = (from_document(loads(text, "file"), ".") for text in (LISTS, quoted))
    assert bare.explain() == expected.explain()
    assert bare.document["unknowns"] == expected.document["unknowns"]


@pytest.mark.parametrize(
    ("boundary", "motion"),
    [
        ({"left": {"value_x": 0}}, "shift along y"),
        ({"left": {"value_y": 0}, "bottom": {"value_x": 0}}, "rotate"),
    ],
)
def test_a_free_body_is_named(boundary, motion):
    with pytest.raises(ff.InputError, match=f"free to move.*would {motion}"):
        changed(SOLID, boundary=boundary | {"right": {"flux": "[1, 0]"}}).solve()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"unknowns.u.initial": "x"}, "initial: a vector is needed"),
        ({"unknowns.u.initial": [1, 0, 0]}, "initial: .*does not fit a 2D mesh"),
        ({"unknowns.u.initial": ["1,5"]}, r"initial: .*write 1\.5"),
        ({"unknowns.u.initial": [True, 0]}, "initial: a number or a formula"),
        ({"unknowns.u.boundary.top.value_x": [1, 0]}, "value_x: a scalar is needed"),
        ({"unknowns.u.equation": "dt(u[0]) = 1"}, "a vector is needed, and the sides are a scalar"),
        ({"unknowns.u.vector": "maybe"}, "vector: true or false"),
        ({"unknowns.u.degree": 0}, "degree: a whole number"),
        ({"unknowns.u.boundary.top.value_z": 0}, "components on this mesh are value_x, value_y"),
        ({"unknowns.u.boundary.top": {"value": 0, "value_x": 0}}, "both given"),
        ({"unknowns.u.boundary.top": {"flux": "[1, 1]", "value_x": 0}}, "component 0 must be 0"),
        ({"method.form": "h1-mixed"}, "cannot take a vector unknown"),
        (
            {"mesh.coordinates": "spherical", "mesh.box": [[1, 2]], "unknowns.u.boundary": None}
            | {"output.quantities.hoop": "mean(stress[2][2])"},
            r"The hoop component is \[1\]\[1\]",
        ),
        ({"unknowns.c": {"equation": "dt(u) = u"}}, "add vector = true"),
        ({"unknowns.c": {"equation": "c = 1", "boundary": {"top": {"value_x": 0}}}}, "is a scalar"),
    ],
)
def test_refusals(keys, words):
    with pytest.raises(ff.InputError, match=words):
        changed(SOLID, keys)
