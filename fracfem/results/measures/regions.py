"""The cells or facets that a measure is taken over, and integrals on them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import mesh as meshes
from numpy.typing import NDArray
from ufl.core.expr import Expr

from fracfem.assembly.assembler import Assembler
from fracfem.base.errors import InputError
from fracfem.model.boundary import facets_of
from fracfem.model.measures import Where
from fracfem.model.spaces.space import Space

type Entities = NDArray[np.int32]
type Evaluate = Callable[[], float]  # collective, and equal on all ranks


class Region(NamedTuple):
    """This rank's owned cells, or its owned facets."""

    entities: Entities
    of_facets: bool


def region_of(where: Where, space: Space) -> Region:
    """The cells or facets that `where` names; for None, all cells. Collective."""
    if where is None:
        return Region(space.owned_cells, False)
    if isinstance(where, ufl.Measure):
        region = tagged(where, space.mesh)
    else:
        region = Region(owned_facets(facets_of(where, space.mesh), space.mesh), True)
    if not space.comm.allreduce(len(region.entities)):
        raise InputError("the region or boundary part of a measure holds no cell or facet")
    return region


def tagged(measure: ufl.Measure | ufl.Integral, mesh: meshes.Mesh) -> Region:
    """The cells or facets that a UFL measure integrates over."""
    kind, topology = measure.integral_type(), mesh.topology
    if kind not in ("cell", "exterior_facet", "interior_facet"):
        raise InputError("a measure is taken over dx, ds or dS")
    dim = topology.dim - (kind != "cell")
    outer = owned_facets(facets_of(None, mesh), mesh) if kind != "cell" else np.empty(0, np.int32)
    entities = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
    entities = outer if kind == "exterior_facet" else np.setdiff1d(entities, outer)
    if measure.subdomain_id() != "everywhere":
        if not isinstance(tags := measure.subdomain_data(), meshes.MeshTags):
            raise InputError("a numbered dx, ds or dS needs MeshTags as its subdomain_data")
        chosen = tags.indices[np.isin(tags.values, measure.subdomain_id())]
        entities = np.intersect1d(entities, chosen)
    return Region(entities, kind != "cell")


def owned_facets(facets: Entities, mesh: meshes.Mesh) -> Entities:
    return np.unique(facets[facets < mesh.topology.index_map(mesh.topology.dim - 1).size_local])


def cells_of(facets: Entities, mesh: meshes.Mesh) -> tuple[Entities, Entities]:
    """For each facet, a cell that has it and its number within that cell."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    up, down = topology.connectivity(dim - 1, dim), topology.connectivity(dim, dim - 1)
    cells = up.array[up.offsets[facets]]
    sides = down.array.reshape(-1, mesh.ufl_cell().num_facets)[cells]
    return cells, (sides == facets[:, None]).argmax(axis=1).astype(np.int32)


def integrator(integrand: Expr, region: Region, space: Space, degree: int) -> Evaluate:
    """A function that integrates over a region; on interior facets, the two sides' average."""
    mesh, comm, dim = space.mesh, space.comm, space.mesh.topology.dim

    def over(kind: str, entities: Entities, f: Expr) -> ufl.Form:
        tags = meshes.meshtags(
            mesh, dim - region.of_facets, entities, np.ones(len(entities), np.int32)
        )
        return f * ufl.Measure(kind, mesh, 1, {"quadrature_degree": degree}, tags)

    if isinstance(integrand, ufl.classes.Zero):
        return lambda: 0.0
    if region.of_facets:
        is_outer = np.isin(region.entities, facets_of(None, mesh))
        outer, inner = region.entities[is_outer], region.entities[~is_outer]
        forms = [over("ds", outer, integrand)] if comm.allreduce(len(outer)) else []
        if comm.allreduce(len(inner)):
            forms.append(over("dS", inner, _on_interior_facets(integrand, inner, space)))
    elif comm.allreduce(len(space.owned_cells) - len(region.entities)):
        forms = [over("dx", region.entities, integrand)]
    else:
        forms = [integrand * ufl.dx(mesh, degree=degree)]
    return summed(forms, space)


def summed(forms: list[ufl.Form], space: Space) -> Evaluate:
    """A function that assembles some functionals, and sums them over all ranks."""
    assemblers = [Assembler(form, space) for form in forms if not form.empty()]
    return lambda: space.comm.allreduce(sum(float(assemble()[0]) for assemble in assemblers))


def _on_interior_facets(integrand: Expr, facets: Entities, space: Space) -> Expr:
    topology = space.mesh.topology
    neighbours = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)[facets]
    if space.comm.allreduce(int((neighbours < 2).sum())):
        raise InputError(
            "an integral over facets inside the mesh needs the cells on both sides, and some lie "
            "between two ranks: give the mesh ghost cells, or run on one rank"
        )
    return ufl.avg(integrand)
