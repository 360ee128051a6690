"""The cells and facets that each integral of a form covers.

DOLFINx wants one set of tags for all integrals of a type. Here each integral may have its own, and
keeps its meaning when the form is split.
"""

import warnings

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from fracfem.base.errors import AccuracyWarning, InputError

type Entities = NDArray[np.int32]

# The name of each measure, and the dimension of its entities below that of the cells.
_MEASURES = {
    "cell": ("dx", 0),
    "exterior_facet": ("ds", 1),
    "interior_facet": ("dS", 1),
    "ridge": ("dr", 2),
}


class Domains(list[tuple[int, Entities]]):
    """Subdomain data as DOLFINx lists them: for each id, cells or (cell, local entity) pairs."""

    def ufl_id(self) -> int:
        return id(self)


def is_tagged(integral: ufl.Integral) -> bool:
    return integral.subdomain_id() != "everywhere"


def entities_of(integral: ufl.Integral) -> Entities:
    """The owned entities of a tagged integral, flat, as `Domains` holds them."""
    kind, number = fem.IntegralType[integral.integral_type()], integral.subdomain_id()
    found = dict(get_integration_domains(kind, integral.subdomain_data(), [number]))
    return np.asarray(found.get(number, []), np.int32).ravel()


def with_own_tags(form: ufl.Form, mesh: Mesh) -> ufl.Form:
    """Check the measures, and give a bare one such as ds(2) the tags of the others. Collective."""
    if form.integrals_by_type("interior_facet"):
        _require_ghost_cells(mesh)
    integrals = []
    for integral in form.integrals():
        if is_tagged(integral):
            integral = integral.reconstruct(subdomain_data=_tags_for(integral, form, mesh))
        integrals.append(integral)
    return ufl.Form(integrals)


def with_shared_tags(form: ufl.Form) -> ufl.Form:
    """The form with one set of tags for each type of integral, as DOLFINx takes it.

    The ids are numbered from 0, so that other ids need no new compilation.
    """
    shared: dict[str, Domains] = {}
    numbers: dict[tuple[str, int, int], int] = {}
    integrals = []
    for integral in form.integrals():
        kind, number = integral.integral_type(), integral.subdomain_id()
        domains = shared.setdefault(kind, Domains())
        if is_tagged(integral):
            if (key := (kind, id(integral.subdomain_data()), number)) not in numbers:
                numbers[key] = len(domains)
                domains.append((numbers[key], entities_of(integral)))
            number = numbers[key]
        integrals.append(integral.reconstruct(subdomain_id=number, subdomain_data=domains))
    return ufl.Form(integrals)


def _tags_for(integral: ufl.Integral, form: ufl.Form, mesh: Mesh) -> MeshTags | Domains:
    kind, dim = integral.integral_type(), mesh.topology.dim
    symbol, codimension = _MEASURES.get(kind, ("dP", dim))
    name = f"{symbol}({integral.subdomain_id()})"
    if (tags := integral.subdomain_data()) is None:
        others = [other.subdomain_data() for other in form.integrals_by_type(kind)]
        distinct = list({id(data): data for data in others if data is not None}.values())
        remedy = f"write ufl.Measure({symbol!r}, mesh, subdomain_data=tags)"
        if len(distinct) > 1:
            raise InputError(f"{name} has no tags, and the form has several sets of them: {remedy}")
        if not distinct:
            message = f"{name} has no tags, so its term is zero: {remedy}"
            warnings.warn(message, AccuracyWarning, stacklevel=2)
            return Domains()
        (tags,) = distinct
    if isinstance(tags, MeshTags) and tags.dim != dim - codimension:
        raise InputError(f"{name} needs tags of dimension {dim - codimension}, not {tags.dim}")
    return tags


def _require_ghost_cells(mesh: Mesh) -> None:
    topology, comm = mesh.topology, mesh.comm
    topology.create_connectivity(topology.dim - 1, topology.dim)
    is_cut = comm.allreduce(len(topology.interprocess_facets()))
    if is_cut and not comm.allreduce(topology.index_map(topology.dim).num_ghosts):
        raise InputError(
            "dS on several ranks needs a mesh with ghost cells: create it with "
            "ghost_mode=GhostMode.shared_facet, or with ghost_cells=True in fracfem's "
            "box_domain and file_domains"
        )
