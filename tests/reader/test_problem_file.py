"""Reading a problem file: as people save it, with overrides, and when it is wrong."""

import json
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problem_cases import CUBE, DATA, LAYERS, SQUARE, model

import fracfem as ff
from fracfem.reader.document.contents import dump, loads, parse_override
from fracfem.reader.geometry import coarse_count
from fracfem.reader.model import from_document

CLEAN = """\
title = "Débit à 20 °C"
[parameters]
alpha = 0.5
kappa = { sand = 1, clay = 0.25 }
shift = -2
[unknowns.u]
equation = "caputo(u, alpha) = div(kappa*grad(u)) + shift*u - pi"
boundary.inlet.value = 1
[mesh]
file = "layers.msh"
[time]
end = 0.5
steps = 10
scheme = "l1-cn"
[method]
two_grid = false
[output]
probes = [[0.5, 0.1]]
"""


def load(tmp_path, text, overrides=None):
    (tmp_path / "layers.msh").write_bytes((DATA / "layers.msh").read_bytes())
    (path := tmp_path / "p.toml").write_bytes(text.encode() if isinstance(text, str) else text)
    return ff.load(path, overrides)


def meaning(loaded):
    """Equal expressions are the same object, so this compares the mathematics."""
    [u] = loaded._formulation.unknowns
    return loaded.title, loaded.settings, loaded.output, loaded.options, u.equation, u.values


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings(tmp_path, encoding, newline):
    saved = CLEAN.replace("\n", newline).encode(encoding)
    assert meaning(load(tmp_path, saved)) == meaning(load(tmp_path, CLEAN))


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("0.5\n", '"0.5"\n'),
        ("0.5\n", '" 1/2 "\n'),
        ("0.5\n", "1/2  # a half\n"),
        ("0.5\n", ".5\n"),
        ("0.25 }", "1/4 }"),
        ("[[0.5, 0.1]]", "[\n  [1/2, '0.1'],\n]"),
        ("-2", "−2"),
        ("value = 1", "value = 1.000"),
        ("- pi", "− π"),
        ("10", "1e1"),
        ("10", '"10"'),
        ("false", "False"),
        ('"l1-cn"', "L1-CN"),
        ('"l1-cn"', "“l1–cn”"),
        (" = ", "\u00a0=\u00a0"),
        ("title", "```toml\ntitle"),
        ("sand", "1"),
        ("inlet", "3"),
    ],
)
def test_spellings(tmp_path, clean, typed):
    found, expected = (meaning(load(tmp_path, t)) for t in (CLEAN.replace(clean, typed), CLEAN))
    assert found[:5] == expected[:5]
    assert list(found[5].values()) == list(expected[5].values())


@pytest.mark.parametrize("saved", [CLEAN.encode("cp1252"), CLEAN.encode() + b"# caf\xe9"])
def test_a_guessed_code_page_is_pointed_out(tmp_path, saved):
    with pytest.warns(UnicodeWarning, match="Windows-1252"):
        assert meaning(load(tmp_path, saved)) == meaning(load(tmp_path, CLEAN))


def test_greek_keys_need_no_quotes(tmp_path):
    loaded = load(tmp_path, CLEAN.replace("alpha", "α"), {"parameters.α": 0.25})
    assert loaded.document["parameters"]["α"] == 0.25


@pytest.mark.parametrize(
    ("clean", "typed", "words"),
    [
        ("alpha = 0.5", "alpha = 0,5", r"parameters.alpha.*write 0\.5"),
        ("0.25", "0,25", r"line 4.*write 0\.25"),
        ("steps = 10", 'steps = "1,000"', "time.steps.*1000"),
        ("steps = 10", "steps = 1.000", "time.steps.*1000"),
        ("end = 0.5", "end = 0.5\nend = 1", "line 13.*twice"),
        ("end = 0.5", "end = 5 s", "time.end.*operator"),
        ("end = 0.5", "end = nan", "time.end.*finite"),
        ("end = 0.5", "end = " + "9" * 5000, "limit"),
        ("end = 0.5", "end = 2020-01-01", "time.end.*number"),
        ("end = 0.5", "end = " + "[" * 5000, "nested"),
        ("end = 0.5", "a." * 5000 + "b = 1", "nested"),
        ("end = 0.5", "#" * 1_000_001, "limit"),
        ("end = 0.5", "\0", "not a text file"),
        ('pi"', "pi", "line 7.*quote"),
        ('"layers.msh"', '"meshes\\layers.msh"', "Write /"),
        ("value = 1", "value = [1, 0]*t", "line 8.*in quotes"),
        ("value = 1", "value = (1, 0)", "inlet.value.*square brackets"),
        ("[mesh]", "[mseh]", "Did you mean mesh"),
        ("[time]\n", "", "Did you mean time.end"),
        ("[unknowns.u]", "[unknowns]", r"\[unknowns.u\]"),
        ("inlet", "inlte", "Did you mean inlet"),
        ("inlet.value", "inlet", "boundary.inlet.value"),
        ("clay", "caly", "Did you mean clay"),
        (", clay = 0.25", "", "no value for the region clay"),
        ("clay = 0.25", "clay = 0.25, 2 = 7", "overlap"),
        ("title", "format = 2\ntitle", "format 1"),
        ("shift = -2", 'shift = -2\nunused = "1 + typo"', "parameters.unused"),
        ("shift = -2", "shift = -2\nt = 1", "time"),
        ("shift = -2", "shift = -2\nu = 1", "in use"),
    ],
    ids=lambda text: text[:24],
)
def test_refused_text(tmp_path, clean, typed, words):
    with pytest.raises(ff.InputError, match=words):
        load(tmp_path, CLEAN.replace(clean, typed))


U, H1, ADI = "unknowns.u.", {"method.form": "h1-mixed"}, SQUARE | {"method.form": "adi-split"}
E = U + "equation"
MADE = {U + "manufactured": "(1 + t)*x"}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"time.end": None}, "time.end is missing"),
        ({"time.steps": 2.5}, "whole number"),
        ({"time.tolerance": 1e-6}, "for the scheme auto"),
        ({"time.tolerance": 1e-6, "time.scheme": "auto"}, "no effect"),
        ({"time.centering": "trapezoid"}, "l1-cn"),
        ({"time.order_intervals": 4}, "ignored"),
        ({"mesh.file": "layers.msh"}, "both"),
        ({"mesh.refine": 1}, "mesh file"),
        ({"mesh.coarse_cells": 2}, "two_grid"),
        ({"mesh.coarse_cells": 8, "method.two_grid": True}, "finer"),
        ({"mesh.cells": [2, 2]}, "1D"),
        ({"mesh.box": [0, 1]}, r"\[low, high\]"),
        (CUBE | {"mesh.cells": 10**15, "method.two_grid": True}, "memory"),
        (LAYERS | {"mesh.refine": 10**6}, "memory"),
        ({"method.degree": 1000}, "limit"),
        ({"method.form": "mixed"}, "h1-mixed"),
        ({"output.times": [2]}, "not within"),
        ({"parameters.k": {"sand": 1}}, "mesh file with regions"),
        ({U + "boundary.top.value": 0}, "no boundary part"),
        ({U + "boundary.left": {"value": 0, "flux": 1}}, "both"),
        ({U + "boundary.left.value": "u"}, "depends on an unknown"),
        ({U + "initial_rate": 1}, "ignored"),
        ({U + "exact": "1 + t"}, "initial is missing"),
        (MADE | {U + "exact": "x"}, "both"),
        (MADE | {U + "initial": 0}, "initial contradicts"),
        (MADE | {U + "boundary.right.value": 1}, "right.value contradicts"),
        (MADE | {E: "caputo(u, 1.5) = 0", U + "initial_rate": 0}, "initial_rate contradicts"),
        (MADE | {E: "dt(u) = w", "unknowns.w.equation": "dt(w) = u"}, "give w a manufactured"),
        ({E: "caputo(u, 0.5) - laplace(u)"}, "left = right"),
        ({E: "caputo(u, delta(x - 0.5)) = laplace(u)"}, "can vary only with"),
        ({U + "boundary.left.flux": "caputo(u, 0.5 + normal/4)"}, "can vary only with"),
        ({"output.quantities.q": "integral(lag*u)"}, "quantities.q: `lag` has a value only"),
        ({"output.quantities.q": "order"}, "quantities.q: `order` has a value only"),
        ({"time.until": "lag > 1"}, "until: `lag` has a value only"),
        ({"output.quantities.q": "integral(delta(x - 0.5)*u)"}, r"write at\(f"),
        ({"parameters.T": [1, 2], "time.end": "T"}, "parameters.T: a number is needed"),
        ({E: "dt(u) = -u", U + "boundary.left.flux": 1}, "no flux"),
        ({E: "dt(u) = -laplace(laplace(u))"}, "add an unknown"),
        ({E: "dt(u) = sin(laplace(u))"}, "add an unknown"),
        ({E: "dt(u) = abs(grad(u))*laplace(u)"}, "add an unknown"),
        ({E: "dt(u) = laplace(where(x < 0.5, 1, 2)*u)"}, r"div\(kappa\*grad"),
        ({E: "dt(u) = where(x < 0.5, 1, 2)*laplace(u) - div(u)"}, "only some"),
        ({E: "dt(u) = where(x < 0.5, 1, 0)*laplace(u)"}, "vanishes"),
        ({"unknowns.w.equation": "dt(u) = 1"}, "w occurs in no equation"),
        (H1 | {E: "dt(u) = div(u*grad(u))"}, "h1-mixed.*depends on an unknown.*galerkin"),
        (H1 | {E: "dt(u) = div(t*grad(u))"}, "h1-mixed.*changes with time"),
        (H1 | {E: "dt(u) = div(grad(u) - u)"}, "h1-mixed.*not diffusion"),
        (H1 | {E: "caputo(u, x) = laplace(u)"}, "h1-mixed.*varies in space"),
        (H1 | {U + "boundary.left.flux": "-u"}, "h1-mixed.*flux on left"),
        (H1 | {U + "boundary.left.value": 1}, "h1-mixed.*initial value"),
        (H1 | {U + "initial": "where(x < 0.5, 1, 0)"}, "h1-mixed.*piecewise"),
        ({"method.form": "adi-split"}, "adi-split.*interval"),
        (ADI | {"mesh.shape": "triangle"}, "adi-split.*triangle.*galerkin"),
        (ADI | LAYERS, "adi-split.*mesh file"),
        (ADI | {"time.scheme": "auto"}, "adi-split.*auto.*wsgd-cn"),
        (ADI | {E: "dt(u) = div([[2, 1], [1, 2]]*grad(u))"}, "adi-split.*diagonal"),
        (ADI | {E: "u*dt(u) = laplace(u)"}, "adi-split.*nonlinear"),
    ],
    ids=lambda item: item if isinstance(item, str) else "",
)
def test_refused_problem(keys, words):
    with pytest.raises(ff.InputError, match=words):
        model(keys)


@pytest.mark.parametrize("parameters", [{"w": "u", "g": "w_x"}, {"g": "w_x", "w": "u"}])
def test_a_subscript_on_a_parameter_that_names_an_unknown(parameters):
    found = model({"parameters": parameters}, equation="dt(u) + g = u_xx")
    assert found.explain() == model(equation="dt(u) + u_x = u_xx").explain()


def test_backward_diffusion_is_pointed_out():
    with pytest.warns(ff.AccuracyWarning, match="negative"):
        model(equation="dt(u) + laplace(u) = 0")


ANY_VALUE = st.recursive(
    st.sampled_from([0, -1, 2, 0.5, 1e300, True, "", "x", "u", "1/0", "left", "[1]"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from("ax"), inner),
    max_leaves=3,
)
KEYS = """
format title parameters parameters.a unknowns unknowns.u unknowns.w unknowns.u.equation
unknowns.u.initial unknowns.u.manufactured unknowns.u.boundary unknowns.u.boundary.left
unknowns.u.boundary.all.flux mesh mesh.box mesh.cells mesh.shape time time.end time.steps
time.scheme time.grading method.degree method.two_grid method.petsc_options output.probes
output.times output.checkpoint_seconds
"""


@settings(derandomize=True, deadline=None, database=None, max_examples=400)
@given(st.dictionaries(st.sampled_from(KEYS.split()), ANY_VALUE, min_size=1, max_size=2))
def test_any_value_gives_a_model_or_a_refusal(keys):
    try:
        document = model(keys).document
    except ff.InputError as error:
        assert "\n" not in str(error)
    else:
        assert json.loads(json.dumps(document)) == tomllib.loads(dump(document))


@settings(derandomize=True, deadline=None, database=None, max_examples=500)
@given(st.text("a1α.,=[]{}()#'\"“”\\/ \n", max_size=20))
def test_any_text_is_toml_or_refused(text):
    try:
        assert isinstance(loads(text, "file"), dict)
    except ff.InputError as error:
        assert "line" in str(error)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("k=200", 200),
        ("k = l1-cn", "l1-cn"),
        ("k=1/2", "1/2"),
        ("k=true", True),
        ("k=[[0, 2*pi]]", [[0, "2*pi"]]),
        ("k=dt(u) = max(u, 0)", "dt(u) = max(u, 0)"),
        ("k=run #2", "run #2"),
        ("k=", None),
    ],
)
def test_parse_override(text, value):
    assert parse_override(text) == ("k", value)


def test_an_override_retires_the_keys_it_displaces():
    adaptive = model({"time.grading": 2}).replace({"time.scheme": "auto", "time.tolerance": 1e-3})
    assert adaptive.document["time"] == {"end": 1, "scheme": "auto", "tolerance": 1e-3}
    assert adaptive.replace({"time.steps": np.int64(7)}).settings.steps == 7
    assert adaptive.replace({"mesh.file": "layers.msh"}).document["mesh"] == {"file": "layers.msh"}
    with pytest.raises(ff.InputError, match="no effect"):
        adaptive.replace({"time.steps": 7, "time.tolerance": 1e-4})


def test_a_misspelt_override_is_refused():
    with pytest.raises(ff.InputError, match=r"alhpa\. Did you mean alpha"):
        ff.load("cable", {"parameters.alhpa": 0.3})
    with pytest.raises(ff.InputError, match=r"Did you mean parameters\.alpha"):
        ff.load("cable", {"alpha": 0.3})
    with pytest.raises(ff.InputError, match="Did you mean cable"):
        ff.load("cabel")


def test_replace_keeps_the_mesh_and_follows_parameters():
    first = ff.load("parabolic-1", {"mesh.cells": 4})
    second = first.replace({"parameters.alpha": 0.4})
    assert (first.settings.grading, second.settings.grading) == (3, 4)
    assert second.domain is first.domain
    assert first.replace({"mesh.cells": 5}).domain is not first.domain
    assert from_document(second.document, ".").settings == second.settings


@pytest.mark.parametrize(
    ("cells", "coarse"), [(1, 1), (49, 7), (32, 8), (50, 10), (320, 20), (97, 10), (1000, 40)]
)
def test_default_coarse_mesh(cells, coarse):
    assert coarse_count(cells) == coarse


def test_the_document_does_not_take_an_unknown_e_for_the_constant():
    keys = {"unknowns.e.equation": "dt(e) = -k", "parameters": {"k": "2*e", "half": "1/2"}}
    assert model(keys).document["parameters"] == {"k": "2*e", "half": 0.5}


def test_the_document_does_not_take_a_table_for_the_function_of_its_name():
    keys = {"data.gamma.points": [[0, 5], [3, 5]], "parameters.a": "gamma(2)"}
    saved = model(keys, initial="a").document
    assert from_document(saved, ".").problem.initial == 5


def test_order_ranges():
    keys = {"parameters": {"a": 0.5, "b": 0.5, "c": 0.2, "k": 1}, "time.scheme": "auto"}
    equation = "caputo(u, a) + caputo(u, 1 + c/4) = k*laplace(riemann_liouville(u, 1 - b))"
    ranges = {"a": (0, 2), "b": (0, 1), "c": (-4, 4)}
    assert model(keys, equation=equation).order_ranges() == ranges
    assert model(keys, equation=equation, initial_rate=1).order_ranges() == ranges | {"c": (0, 4)}
