"""Gathers the cells of a DOLFINx mesh on the first rank: the inverse of `distribute`."""

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices, meshtags
from numpy.typing import NDArray

from fracfem.base.errors import InputError
from fracfem.meshes.cells import NO_TAG, Cells, sub_entities
from fracfem.meshes.domain import Domain, Indices
from fracfem.meshes.node_order import corner_count, lattice, without_rounding
from fracfem.model.spaces.geometry import is_periodic, map_basis, map_element


def mesh_domain(
    mesh: Mesh, cell_tags: MeshTags | None = None, facet_tags: MeshTags | None = None
) -> Domain:
    """Any DOLFINx mesh as a `Domain`, in which each tag's number is its name. Collective."""
    dim, comm = mesh.topology.dim, mesh.comm
    if mesh.topology.cell_name() in ("point", "prism", "pyramid"):
        raise InputError(f"a mesh of {mesh.topology.cell_name()} cells cannot be a Domain")
    for name, tags, wanted in ("cell_tags", cell_tags, dim), ("facet_tags", facet_tags, dim - 1):
        if tags is not None and (tags.dim != wanted or tags.values.dtype.kind != "i"):
            raise InputError(f"{name} must hold integers, on entities of dimension {wanted}")
    mesh.topology.create_connectivity(dim - 1, dim)
    if facet_tags is None:
        facet_tags = meshtags(mesh, dim - 1, np.empty(0, np.int32), np.empty(0, np.int32))

    def distinct(values: Indices) -> tuple[int, ...]:
        found = np.unique(np.concatenate(comm.allgather(np.unique(values))))
        return tuple(found[found != NO_TAG].tolist())

    of_cells = _by_entity(mesh, dim, cell_tags)
    of_facets = _by_entity(mesh, dim - 1, facet_tags)
    regions: dict[str, tuple[int, ...]] = {str(tag): (tag,) for tag in distinct(of_cells)}
    parts: dict[str, tuple[int, ...]] = {str(tag): (tag,) for tag in distinct(of_facets)}
    exterior = distinct(of_facets[exterior_facet_indices(mesh.topology)])
    ungrouped = bool(regions) and any(comm.allgather(bool((of_cells == NO_TAG).any())))
    return Domain(mesh, regions, cell_tags, parts, facet_tags, exterior, ungrouped)


def gather(domain: Domain, values: NDArray | None = None) -> tuple[Cells, NDArray] | None:
    """On the first rank, all cells and the entry of `values` for each. Collective.

    Cells and vertices are numbered by position, so the result is the same on any number of ranks.
    """
    mesh, topology = domain.mesh, domain.mesh.topology
    dim, shape, degree = topology.dim, topology.cell_name(), map_element(mesh).degree
    owned, periodic = topology.index_map(dim).size_local, is_periodic(mesh)
    local = topology.connectivity(dim, 0).array
    vertices = topology.index_map(0).local_to_global(local).reshape(-1, corner_count(shape))
    to_equispaced = without_rounding(map_basis(mesh, lattice(shape, degree) / degree)[0])
    nodes = to_equispaced @ mesh.geometry.x[:, : mesh.geometry.dim][mesh.geometry.dofmaps[0]]
    facets = topology.connectivity(dim, dim - 1).array.reshape(
        -1, len(sub_entities(shape)[dim - 1])
    )
    arrays = (
        vertices,
        nodes,
        _by_entity(mesh, dim, domain.cell_tags),
        _by_entity(mesh, dim - 1, domain.facet_tags)[facets],
        np.zeros(owned, np.int8) if values is None else values,
    )
    if (shares := mesh.comm.gather([array[:owned] for array in arrays])) is None:
        return None
    vertices, nodes, tags, facet_tags, values = map(np.concatenate, zip(*shares, strict=True))
    order = np.lexsort(nodes.mean(axis=1).T)
    _, first, number = np.unique(vertices[order], return_index=True, return_inverse=True)
    vertices = np.argsort(np.argsort(first))[number]
    cells = Cells(shape, degree, vertices, nodes[order], tags[order], facet_tags[order], periodic)
    return cells, values[order]


def _by_entity(mesh: Mesh, dim: int, tags: MeshTags | None) -> NDArray[np.int32]:
    """The tag of each local entity, whichever of the ranks that share it has given it."""
    index_map = mesh.topology.index_map(dim)
    values = np.full(index_map.size_local + index_map.num_ghosts, NO_TAG, np.int32)
    if tags is None:
        return values
    values[tags.indices] = tags.values
    shared = la.vector(index_map, 2)
    sums = shared.array.reshape(-1, 2)
    sums[tags.indices] = np.column_stack([tags.values, np.ones(len(tags.values))])
    shared.scatter_reverse(la.InsertMode.add)
    shared.scatter_forward()
    missing = (values == NO_TAG) & (sums[:, 1] > 0)
    values[missing] = sums[missing, 0] / sums[missing, 1]
    return values
