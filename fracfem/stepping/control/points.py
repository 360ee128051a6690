"""A few hundred points of a mesh at which data are sampled, the same on any number of ranks."""

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, compute_midpoints
from numpy.typing import NDArray

from fracfem.base.parallel import Array
from fracfem.model.spaces.geometry import map_basis
from fracfem.model.symbolic.domains import Entities

_MOST_POINTS = 256


class Points:
    """`x` has a column for each point. `weights` are irregular numbers from 0 to 1. Collective."""

    def __init__(self, mesh: Mesh, x: Array, cells: Entities) -> None:
        self._comm = comm = mesh.comm
        keys = _hashes(x)
        own = np.argsort(keys)[:_MOST_POINTS]
        self._own = x[own], cells[own]
        self._chosen = np.argsort(np.concatenate(comm.allgather(keys[own])))[:_MOST_POINTS]
        self.x = np.concatenate(comm.allgather(x[own]))[self._chosen].T.copy()
        self.weights = np.arange(1, len(self._chosen) + 1) * np.sqrt(2) % 1

    @classmethod
    def inside(cls, mesh: Mesh) -> "Points":
        """Points in the cells: several in each, if there are few cells."""
        cells = mesh.topology.index_map(mesh.topology.dim)
        corners = basix.geometry(mesh.basix_cell())
        count = -(-_MOST_POINTS // cells.size_global)
        shares = np.random.default_rng(0).dirichlet(np.ones(len(corners)), count)
        basis = map_basis(mesh, shares @ corners)[0]
        if count == 1:  # the order of a cell's vertices depends on the partition
            basis = map_basis(mesh, corners.mean(axis=0, keepdims=True))[0]
        x = basis @ mesh.geometry.x[mesh.geometry.dofmaps[0][: cells.size_local]]
        return cls(mesh, x.reshape(-1, 3), np.arange(cells.size_local, dtype="i4").repeat(count))

    @classmethod
    def on(cls, mesh: Mesh, facets: Entities) -> "Points":
        """The midpoints of some facets."""
        dim = mesh.topology.dim
        facets = facets[facets < mesh.topology.index_map(dim - 1).size_local]
        beside = mesh.topology.connectivity(dim - 1, dim)
        x = compute_midpoints(mesh, dim - 1, facets)
        return cls(mesh, x, beside.array[beside.offsets[facets]])

    def values_of(self, function: fem.Function) -> Array:
        """The function at the points: a row for each, with the function's shape. Collective."""
        x, cells = self._own
        own = np.reshape(function.eval(x, cells), (len(x), *function.ufl_shape))
        return np.concatenate(self._comm.allgather(own))[self._chosen]


def _hashes(x: Array) -> NDArray[np.uint64]:
    """A hash of each point, which rounding errors in its coordinates seldom change."""
    key = np.zeros(len(x), np.uint64)
    for bits in x.astype(np.float32).view(np.uint32).T:
        key = (key ^ bits) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(29)
    return key
