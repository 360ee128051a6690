"""Keys that another key contradicts or leaves without effect.

In one file they are refused. But an override wins: the file's conflicting keys are removed,
so that `--set time.steps=100` works on a file with a tolerance.
"""

from collections.abc import Iterator
from functools import reduce

from fracfem.base.errors import InputError
from fracfem.reader.document.contents import Document, Key
from fracfem.reader.document.schema import COMPONENT_VALUES

# The key to remove, the keys that conflict with it, and why.
type Conflict = tuple[Key, list[Key], str]

_NEEDS_MESH = "needs a [mesh]: without one the equations are ordinary differential equations"
_SPATIAL_KEYS = (
    *("method.form", "method.degree", "method.quadrature_degree", "method.two_grid"),
    *("method.initial", "output.probes", "output.fields"),
)


def resolve(document: Document, options: dict[str, Document], overridden: set[Key]) -> None:
    """Remove from both the keys that conflict with an override, and refuse any other conflict."""
    merged = document | options
    while conflicts := list(_conflicts(merged)):
        for key, causes, _ in conflicts:
            if key not in overridden and overridden.intersection(causes):
                for table in (document, options):
                    _parent(table, key).pop(key[-1], None)
                break
        else:
            raise InputError(f"{'.'.join(conflicts[0][0])} {conflicts[0][2]}")


def _parent(document: Document, key: Key) -> Document:
    """The table that would hold the key."""
    return reduce(lambda table, name: table.get(name, {}), key[:-1], document)


def _conflicts(document: Document) -> Iterator[Conflict]:
    for key, causes, why in (*_of_mesh(document), *_of_time(document)):
        if key[-1] in _parent(document, key):
            yield key, causes, why
    yield from _either(("method",), document["method"], "stabilisation", "stabilization")
    for name, unknown in document["unknowns"].items():
        for own in ("boundary", "vector", "degree"):
            if unknown.get(own) and not document["mesh"]:
                yield ("unknowns", name, own), [("mesh",)], _NEEDS_MESH
        yield from _either(("unknowns", name), unknown, "exact", "manufactured")
        for part, condition in unknown.get("boundary", {}).items():
            prefix = "unknowns", name, "boundary", part
            for other in ("flux", *COMPONENT_VALUES):
                yield from _either(prefix, condition, "value", other)
            yield from _either(prefix, condition, "value_x", "value_r")
            if document["mesh"].get("coordinates") == "cylindrical":
                yield from _either(prefix, condition, "value_y", "value_z")


def _either(prefix: Key, table: Document, first: str, second: str) -> Iterator[Conflict]:
    if first in table and second in table:
        for one, other in ((first, second), (second, first)):
            yield (*prefix, one), [(*prefix, other)], f"and {other} are both given: keep one"


def _of_mesh(document: Document) -> Iterator[Conflict]:
    mesh, two_grid = document["mesh"], ("method", "two_grid")
    yield from _either(("mesh",), mesh, "box", "file")
    for key in () if mesh else _SPATIAL_KEYS:
        yield tuple(key.split(".")), [("mesh",)], _NEEDS_MESH
    if "file" in mesh and "box" not in mesh:
        for key in ("cells", "coarse_cells", "shape", "grading"):
            yield ("mesh", key), [("mesh", "file")], "is for a box; a mesh file takes mesh.refine"
    if "box" in mesh and "file" not in mesh:
        yield ("mesh", "facets"), [("mesh", "box")], "is for a mesh file; a box has named sides"
    if "box" in mesh and "file" not in mesh and mesh.get("refine"):
        yield ("mesh", "refine"), [("mesh", "box")], "is for a mesh file; a box takes mesh.cells"
    # A file that says two_grid = false has the switch on purpose, and may keep its coarse mesh.
    if "two_grid" not in document["method"]:
        yield ("mesh", "coarse_cells"), [two_grid], "needs method.two_grid = true"


def _of_time(document: Document) -> Iterator[Conflict]:
    time = document["time"]
    scheme, steps, tolerance = ("time", "scheme"), ("time", "steps"), ("time", "tolerance")
    name = time.get("scheme", "auto")
    if name != "auto":
        yield tolerance, [scheme, steps], f"is for the scheme auto; {name} takes time.steps"
    elif "steps" in time and "tolerance" in time:
        yield tolerance, [steps], "has no effect on a given grid: keep it or time.steps"
        yield steps, [tolerance], "and time.tolerance are both given: keep one"
    elif "steps" not in time and time.get("grading", 1) != 1:
        yield ("time", "grading"), [steps, tolerance], "needs time.steps"
    if not name.endswith("-cn") and time.get("centering", "midpoint") != "midpoint":
        yield ("time", "centering"), [scheme], f"is for the schemes l1-cn and wsgd-cn, not {name}"
