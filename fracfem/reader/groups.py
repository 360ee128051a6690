"""Names of regions and boundary parts in a problem file, as tags of the mesh."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from fracfem.base.errors import InputError
from fracfem.base.messages import located, shown, suggestion
from fracfem.base.parallel import Array
from fracfem.meshes import Domain
from fracfem.reader.document.contents import Document
from fracfem.reader.formulas.scope import Formula

type Tags = tuple[int, ...]


def with_region_tags(parameters: Document, domain: Domain) -> Document:
    """The parameters, with each table keyed by cell tag. Every cell must get a value."""
    result = dict(parameters)
    for name, table in parameters.items():
        if isinstance(table, dict):
            with located(f"parameters.{name}"):
                result[name] = _by_tag(table, domain)
    return result


def _by_tag(table: Document, domain: Domain) -> dict[int, Formula]:
    if not domain.regions:
        raise InputError("a table needs a mesh file with regions; here, use where(x < 0.5, a, b)")
    owners = _owners(table, domain.regions, "region")
    missing = [name for name, tags in domain.regions.items() if not owners.keys() >= set(tags)]
    if missing:
        named = [name for name in missing if not name.isdigit()] or missing
        raise InputError(f"there is no value for the region {', '.join(named)}")
    if domain.ungrouped_cells:
        raise InputError("some cells of the mesh are in no region: give every cell a group")
    return {tag: table[owners[tag]] for tag in sorted(owners)}


def boundary_tags(boundary: Document, domain: Domain) -> dict[str, Tags]:
    """The tags of each part that has a condition. `all` comes first, so that the others win."""
    named = {part: condition for part, condition in boundary.items() if part != "all"}
    for part in named:
        if part in domain.periodic_parts:
            raise InputError(
                f"{part} is periodic, so it takes no condition. Remove it, or list the other axes "
                'alone, as in mesh.periodic = ["y"]'
            )
    owners = _owners(named, domain.parts, "boundary part", "all")
    tags = {part: tuple(tag for tag in owners if owners[tag] == part) for part in named}
    others = tuple(tag for tag in domain.exterior if tag not in owners)
    return ({"all": others} if "all" in boundary else {}) | tags


def _owners(table: Document, groups: Mapping[str, Tags], noun: str, *more: str) -> dict[int, str]:
    """For each tag, the key of `table` that names its group. `more` are other names to suggest."""
    owners: dict[int, str] = {}
    for name, entry in table.items():
        if name not in groups:
            advice = suggestion(name, [*groups, *more])
            raise InputError(f"the mesh has no {noun} {shown(name)}. {advice}")
        for tag in groups[name]:
            if table[other := owners.setdefault(tag, name)] != entry:
                raise InputError(f"{other} and {name} overlap, and are given different data")
    return owners


def cell_regions(domain: Domain) -> Array:
    """The tag of each of this rank's cells, ghosts included."""
    cell_map = domain.mesh.topology.index_map(domain.mesh.topology.dim)
    regions = np.zeros(cell_map.size_local + cell_map.num_ghosts)
    if domain.cell_tags is not None:
        regions[domain.cell_tags.indices] = domain.cell_tags.values
    return regions


def facet_cells(domain: Domain, facets: NDArray[np.int32]) -> NDArray[np.int32]:
    """A cell beside each facet."""
    topology = domain.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    neighbours = topology.connectivity(topology.dim - 1, topology.dim)
    return neighbours.array[neighbours.offsets[facets]]
