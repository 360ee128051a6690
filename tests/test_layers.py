"""Imports point down: drivers, problems, forms, the engine."""

import grimp
import pytest

LAYERS = ("fracfem.drivers", "fracfem.problems", "fracfem.forms")


@pytest.fixture(scope="module")
def graph():
    return grimp.build_graph("fracfem", include_external_packages=True, cache_dir=None)


def depth(module):
    if module == "fracfem.__main__":
        return 0
    inside = (f"{module}.".startswith(f"{layer}.") for layer in LAYERS)
    return [*inside, True].index(True)


def own_modules(graph):
    return sorted(graph.find_descendants("fracfem"))


def test_every_layer_is_seen(graph):
    assert {depth(module) for module in own_modules(graph)} == {0, 1, 2, 3}


def test_imports_point_down(graph):
    upward = [
        f"{module} -> {imported}"
        for module in own_modules(graph)
        for imported in graph.find_modules_directly_imported_by(module)
        if depth(imported) < depth(module)
    ]
    assert upward == []


def test_the_layers_are_imported_only_as_parts_of_fracfem(graph):
    assert not graph.modules & {"drivers", "problems", "forms"}


def test_the_memory_knows_no_finite_elements(graph):
    for module in graph.find_descendants("fracfem.memory"):
        assert not graph.find_modules_directly_imported_by(module) & {"ufl", "dolfinx"}, module
