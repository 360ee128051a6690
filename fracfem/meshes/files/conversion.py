"""Turns the contents of a mesh file into cells with tags, joining periodic sides on the way."""

from collections.abc import Sequence

import numpy as np

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array
from fracfem.meshes.cells import Cells, first_occurrence, sub_entities
from fracfem.meshes.domain import Groups, Indices
from fracfem.meshes.files import checks
from fracfem.meshes.files.contents import Block, Contents, place
from fracfem.meshes.files.groups import tag_groups
from fracfem.meshes.files.periodic import chosen_links, joined, with_distinct_edges
from fracfem.meshes.files.splitting import with_one_shape
from fracfem.meshes.node_order import corner_count, from_file

# An axis is flat if the mesh's extent along it is below this share of its largest: rounding.
_FLAT_AXIS = 1e-12


def to_cells(contents: Contents, periodic: bool | Sequence[str] = False) -> tuple[Cells, Groups]:
    """The tagged cells, and the names of their groups.

    The elements of the highest dimension are the cells. Those one dimension lower put facets into
    groups.
    """
    if (dim := contents.dim) == 0:
        raise InputError("it has no cells")
    checks.warn_if_cut_short(contents)
    contents = with_one_shape(contents)
    shape, listed = _listed_cells(contents)
    links = []
    if periodic:
        gdim = _without_flat_axes(contents.points[listed], dim).shape[2]
        links = chosen_links(contents, periodic, listed, dim, gdim)
        contents = with_distinct_edges(contents, links, shape)
        shape, listed = _listed_cells(contents)
    cell_blocks = [block for block in contents.blocks if block.dim == dim]
    kept, cell_of = np.unique(
        first_occurrence(listed[:, : corner_count(shape)]), return_inverse=True
    )

    degree, to_element = from_file(shape, listed.shape[1])
    nodes = to_element @ _without_flat_axes(contents.points[listed[kept]], dim)
    vertices = listed[kept][:, to_element[: corner_count(shape)].argmax(axis=1)]
    checks.check_jacobians(shape, degree, nodes)

    def names(of: int) -> dict[str, str]:
        return {group: name for (d, group), name in contents.names.items() if d == of}

    none_inner = np.zeros(len(kept), dtype=bool)
    tags, regions = tag_groups(_members(cell_blocks, cell_of), names(dim), none_inner)

    corners = sub_entities(shape)[dim - 1]
    facets = vertices[:, corners].reshape(-1, len(corners[0]))
    centres = nodes[:, corners].mean(axis=2).reshape(len(facets), -1)
    facet_blocks = contents.facet_groups(dim)
    facet_of, listed_facets = _match_facets(facets, facet_blocks, contents)
    neighbours = np.bincount(facet_of)[facet_of]
    if neighbours.max() > 2 and nodes.shape[2] == dim:
        raise InputError(f"its cells overlap at {place(centres[neighbours.argmax()])}")
    checks.warn_if_unjoined(centres[neighbours == 1])
    members = _members(facet_blocks, listed_facets)
    for name, covered in contents.node_sets.items():
        outer = np.flatnonzero(neighbours == 1)
        members.append((name, outer[np.isin(facets[outer], covered).all(axis=1)]))

    is_joined = np.zeros(len(facets), dtype=bool)
    if links:
        vertices = joined(shape, vertices, contents.points, links)
        joined_facet = first_occurrence(vertices[:, corners].reshape(facets.shape))
        before, neighbours = neighbours, np.bincount(joined_facet)[joined_facet]
        is_joined = neighbours > before
        if not is_joined.any() or (neighbours.max() > 2 and nodes.shape[2] == dim):
            raise InputError("its periodic links do not pair two sides of its boundary")
    joined_groups = [group for group, found in members if is_joined[found].any()]
    members = [(group, found[~is_joined[found]]) for group, found in members]
    facet_tags, parts = tag_groups(members, names(dim - 1), neighbours > 1)
    joined_groups += [names(dim - 1).get(group, group) for group in joined_groups]
    exterior = tuple(np.unique(facet_tags[neighbours == 1]).tolist())
    if not facet_blocks and regions and not exterior and not links:
        checks.warn_of_closed_surface()

    facet_tags = facet_tags[facet_of].reshape(len(kept), -1)
    groups = Groups(
        regions,
        parts,
        exterior,
        ungrouped_cells=bool(regions) and not tags.all(),
        periodic_parts=tuple(sorted(set(joined_groups) - set(parts))),
        periodic_by_rotation=not all(link.is_translation for link in links),
    )
    return Cells(shape, degree, vertices, nodes, tags, facet_tags, bool(links)), groups


def _listed_cells(contents: Contents) -> tuple[str, Indices]:
    """The cells' shape, and their nodes. A cell is listed once for each of its groups."""
    dim = contents.dim
    blocks = [block for block in contents.blocks if block.dim == dim]
    if len({block.nodes.shape[1] for block in blocks}) > 1:
        raise InputError("it mixes cells of different orders: mesh it with one order")
    return blocks[0].shape, np.vstack([block.nodes for block in blocks])


def _without_flat_axes(nodes: Array, dim: int) -> Array:
    """Drop constant coordinates: files give a plane mesh a z column, and a line y too."""
    extent = np.ptp(nodes, axis=(0, 1))
    while len(extent) > dim and extent[-1] <= _FLAT_AXIS * extent.max():
        extent = extent[:-1]
    return nodes[:, :, : len(extent)]


def _match_facets(
    facets: Indices, facet_blocks: list[Block], contents: Contents
) -> tuple[Indices, Indices]:
    """Number the cells' facets, and find the elements of `facet_blocks` among them.

    Returns, for each row of `facets` and for each of those elements, the first row of `facets` with
    the same corners.
    """
    rows = [facets]
    for block in facet_blocks:
        fits = corner_count(block.shape) == facets.shape[1]
        rows.append(block.nodes[:, : facets.shape[1]] if fits else -np.ones_like(facets[:1]))
    first = first_occurrence(np.vstack(rows))
    ends = np.cumsum([len(block) for block in rows])
    for block, found in zip(facet_blocks, np.split(first, ends)[1:], strict=False):
        if (stray := found >= len(facets)).any():
            group = contents.names.get((block.dim, str(block.group)), block.group)
            centre = place(contents.points[block.nodes[stray.argmax()]].mean(axis=0))
            raise InputError(
                f"the group {group} has an element at {centre} that is no side of any cell. "
                "In Gmsh, embed it in the domain, and put the whole domain in a physical group"
            )
    return first[: len(facets)], first[len(facets) :]


def _members(blocks: list[Block], entities: Indices) -> list[tuple[str, Indices]]:
    """Each block's group with its share of `entities`, which has an entry for each element."""
    pieces = np.split(entities, np.cumsum([len(block.nodes) for block in blocks], dtype=int))
    return [
        (b.group, found) for b, found in zip(blocks, pieces, strict=False) if b.group is not None
    ]
