"""The remedies that warnings name."""

import warnings

import pytest
from engine_support import ode
from problem_cases import SQUARE, model
from scipy.special import erfcx

import fracfem as ff
from fracfem.schemes.settings import Settings
from fracfem.stepping.accuracy import advice
from fracfem.stepping.simulation import Simulation

FLOW = {"unknowns.u.vector": True, "unknowns.u.degree": 2, "unknowns.u.boundary.all.value": 0}
FLOW |= {"unknowns.p.equation": "div(u) = 0", "unknowns.p.degree": 1}
CYLINDER = {"mesh.coordinates": "cylindrical"}
SECOND = {"unknowns.c.equation": "dt(c) = laplace(c) + u"}


@pytest.mark.parametrize(
    ("equation", "keys", "has_advection"),
    [
        ("dt(u) + grad(p) = laplace(u)", FLOW, False),
        ("dt(u) + grad(p) = laplace(u)", FLOW | CYLINDER, False),
        ("dt(u) + grad(u)*u + grad(p) = laplace(u)", FLOW, True),
        ("dt(u) = div((1 + u^2)*grad(u)) + c_x", SECOND, False),
        ("dt(u) = div(grad(u) - u*grad(c))", SECOND, True),
        ("dt(u) + u*u_x = laplace(u)", {}, True),
    ],
    ids=["Stokes", "pipe", "Navier-Stokes", "coupled", "chemotaxis", "Burgers"],
)
def test_supg_is_advised_only_for_advection(equation, keys, has_advection):
    problem = model(SQUARE, keys, equation=equation).problem
    with Simulation(problem, Settings(1.0, 1, "l1"), tuned=False) as run:
        assert ("supg" in advice.of_space(run, [], None, False)) == has_advection


@pytest.mark.parametrize(("scheme", "matters"), [("l1", True), ("auto", False)])
@pytest.mark.parametrize("verify", ["auto", False])
def test_a_singular_start_is_named_unless_the_check_finds_it_harmless(scheme, matters, verify):
    problem = ode(lambda u, t: ff.caputo(u, 0.5) + u, 1.0)
    with warnings.catch_warnings(record=True, action="always") as said:
        solution = ff.solve(problem, 1.0, steps=100, scheme=scheme, verify=verify)
    assert (abs(solution.u.x.array[0] / erfcx(1) - 1) > 1e-5) == matters
    assert sum("singular" in str(note.message) for note in said) == (matters or not verify)
