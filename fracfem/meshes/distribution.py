"""Distributes the cells that the first rank holds, and refines them into a DOLFINx mesh."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

from mpi4py import MPI

import dolfinx.cpp as cpp
import numpy as np
from dolfinx.common import IndexMap
from dolfinx.mesh import GhostMode, Mesh, MeshTags, create_mesh, meshtags
from numpy.typing import NDArray

from fracfem.meshes.cells import NO_TAG, Cells
from fracfem.meshes.direct import from_global_numbers, with_geometry
from fracfem.meshes.domain import Domain, Groups, Indices
from fracfem.meshes.node_order import lagrange
from fracfem.meshes.refinement.subdivision import Subdivision, refined

# A mesh is refined up to this size before it is shared out, so that every rank gets a fair part.
_CELLS_TO_SHARE = 20_000


def distribute(
    comm: MPI.Comm, cells: Cells | None, groups: Groups, refine: int, ghost_cells: bool = False
) -> Domain:
    """Build a domain from `cells`, which only the first rank has, refined uniformly. Collective."""
    mesh, tags, by_cell = refined_mesh(comm, cells, refine, ghost_cells)
    tagged = np.flatnonzero(tags != NO_TAG).astype(np.int32)
    cell_tags = meshtags(mesh, mesh.topology.dim, tagged, tags[tagged]) if groups.regions else None
    return Domain(mesh, cell_tags=cell_tags, facet_tags=_facet_tags(mesh, by_cell), **vars(groups))


def refined_mesh(
    comm: MPI.Comm, cells: Cells | None, refine: int, ghost_cells: bool = False
) -> tuple[Mesh, Indices, Indices]:
    """The mesh, and for each local cell its tag and those of its facets."""
    shares = None
    if cells is not None:
        while refine and len(cells) * 2**cells.dim <= _CELLS_TO_SHARE:
            cells, refine = refined(cells, 2), refine - 1
        cells = cells.in_z_order()
        subdivision = Subdivision(cells.shape, cells.degree, 2**refine)
        starts, creates = subdivision.plan(cells)
        cuts = np.arange(comm.size + 1) * len(cells) // comm.size
        shares = [(subdivision, cells[a:b], starts[a:b], creates[a:b]) for a, b in pairwise(cuts)]
    subdivision, own, starts, creates = comm.scatter(shares)
    numbers, coordinates, tags, facet_tags = subdivision.cut(own, starts, creates)

    gdim, starts = own.nodes.shape[2], np.cumsum([0, *comm.allgather(len(numbers))])
    # Without ghost cells, DOLFINx 0.11 takes the cuts of a line for its boundary.
    ghost_cells = comm.size > 1 and (ghost_cells or own.dim == 1)
    if own.dim > 1 and own.degree == 1 and not ghost_cells:
        mesh = from_global_numbers(comm, own.shape, numbers, coordinates)
    else:
        links = 2 if own.dim == gdim else None  # lines in a plane or in space may branch
        partitioner = _stay(comm, len(numbers))
        if ghost_cells:
            stay = partial(_stay_with_ghosts, starts)
            partitioner = cpp.mesh.create_cell_partitioner(stay, GhostMode.shared_facet, links)
        element = lagrange(own.shape, own.degree, gdim)
        mesh = create_mesh(comm, numbers, element, coordinates, partitioner, links)

    rows = mesh.topology.original_cell_index

    def of_local_cells(array: NDArray) -> NDArray:
        return _fetch(comm, array, starts, rows) if ghost_cells else array[rows - starts[comm.rank]]

    if own.periodic:  # the topology is joined already; each cell now gets nodes of its own
        points = of_local_cells(subdivision.child_nodes(own)).reshape(-1, gdim)
        nodes = np.arange(len(points), dtype=np.int32).reshape(-1, numbers.shape[1])
        mesh = with_geometry(mesh, own.degree, IndexMap(comm, len(points)), nodes, points)
    return mesh, of_local_cells(tags), of_local_cells(facet_tags)


def _fetch(comm: MPI.Comm, share: NDArray, starts: Indices, rows: Indices) -> NDArray:
    """Fetch `rows` of a distributed array, whose `share` on rank r begins at row `starts[r]`."""
    order = np.argsort(rows)
    asked = comm.alltoall(np.split(rows[order], np.searchsorted(rows[order], starts[1:-1])))
    answers = comm.alltoall([share[wanted - starts[comm.rank]] for wanted in asked])
    return np.concatenate(answers)[np.argsort(order)]


def _stay(comm: MPI.Comm, count: int) -> Callable[..., cpp.graph.AdjacencyList_int32]:
    """A partitioner that leaves each cell where it is."""
    return lambda *_: cpp.graph.AdjacencyList_int32(np.full((count, 1), comm.rank, dtype=np.int32))


def _stay_with_ghosts(
    starts: Indices, comm: MPI.Comm, _ranks: int, graph: cpp.graph.AdjacencyList_int64, *_: bool
) -> cpp.graph.AdjacencyList_int32:
    """For each cell its own rank, and then the other ranks that have a neighbour of it.

    DOLFINx's default is ParMETIS where it has that, which fails if a rank has a single cell.
    """
    count = graph.num_nodes
    cells = np.repeat(np.arange(count), np.diff(graph.offsets))
    ranks = np.searchsorted(starts, graph.array, side="right") - 1
    ghosts = np.unique(np.column_stack([cells, ranks])[ranks != comm.rank], axis=0)
    every = np.insert(ghosts[:, 1], first := ghosts[:, 0].searchsorted(np.arange(count)), comm.rank)
    offsets = np.append(first + np.arange(count), len(every))
    return cpp.graph.AdjacencyList_int32(every.astype(np.int32), offsets.astype(np.int32))


def _facet_tags(mesh: Mesh, by_cell: Indices) -> MeshTags:
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    tagged = by_cell.ravel() != NO_TAG
    facets = mesh.topology.connectivity(dim, dim - 1).array[tagged]
    facets, first = np.unique(facets, return_index=True)
    return meshtags(mesh, dim - 1, facets, by_cell.ravel()[tagged][first])
