"""What a mesh file holds, whatever its format."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fracfem.base.errors import InputError
from fracfem.base.messages import coordinates
from fracfem.base.parallel import Array
from fracfem.meshes.domain import Indices
from fracfem.meshes.node_order import DIMENSIONS

# Nodes coincide if they agree to this share of the mesh's extent: files may hold only 7 digits.
SAME_NODE = 1e-6
# An attribute that differs on each of more cells than this numbers them, and does not group them.
_MOST_GROUPS = 2000


@dataclass(frozen=True)
class Block:
    """Elements of one shape, a row of nodes each, in meshio's order.

    An element that is in several groups is in several blocks.
    """

    shape: str
    nodes: Indices
    group: str | None = None

    @property
    def dim(self) -> int:
        return DIMENSIONS[self.shape]


@dataclass(frozen=True)
class Link:
    """Two periodic sides of dimension `dim`.

    Each row of `pairs` holds a node and its original: x = matrix @ x_original + shift.
    """

    dim: int
    pairs: Indices
    matrix: Array
    shift: Array

    @property
    def is_translation(self) -> bool:
        return bool(np.allclose(self.matrix, np.eye(3)))

    def is_along(self, axis: int) -> bool:
        across = abs(np.delete(self.shift, axis)).max()
        return self.is_translation and bool(across < SAME_NODE * abs(self.shift[axis]))


@dataclass(frozen=True)
class Contents:
    """The nodes and elements of a file.

    `names` maps (dimension, group) to the name that the file gives the group. A set of nodes stands
    for the boundary facets that it covers. An `open_ended` file has no count or end mark to show
    that it is whole.
    """

    points: Array
    blocks: list[Block]
    names: dict[tuple[int, str], str] = field(default_factory=dict)
    links: list[Link] = field(default_factory=list)
    node_sets: dict[str, Indices] = field(default_factory=dict)
    open_ended: bool = False

    @property
    def dim(self) -> int:
        return max((block.dim for block in self.blocks if len(block.nodes)), default=0)

    def facet_groups(self, dim: int) -> list[Block]:
        """The blocks that put facets of `dim`-dimensional cells into a group."""
        return [b for b in self.blocks if b.dim == dim - 1 and b.group is not None]

    def checked(self) -> Self:
        """Check the node numbers and coordinates, drop empty blocks, and pad the points to 3D."""
        blocks = [block for block in self.blocks if len(block.nodes)]
        if any(b.nodes.min() < 0 or b.nodes.max() >= len(self.points) for b in blocks):
            raise InputError("an element refers to a node that is not in the file")
        if (count := self.points.shape[1]) < self.dim:
            raise InputError(f"it has {self.dim}D cells, but only {count} coordinates a node")
        is_finite = np.isfinite(self.points).all(axis=1)
        if not all(is_finite[block.nodes].all() for block in blocks):
            raise InputError("a node has a coordinate that is not a finite number")
        points = np.pad(self.points.astype(float), ((0, 0), (0, 3 - count)))
        return replace(self, points=points, blocks=blocks)

    def with_facets(self, other: "Contents") -> Self:
        """Add the groups of facets of another file, which may number the nodes differently."""
        facets = other.facet_groups(self.dim)
        if not facets:
            raise InputError(f"it has no tags on {self.dim - 1}D elements, so it marks no facets")
        if not np.array_equal(self.points, other.points):
            used = np.unique(np.concatenate([block.nodes.ravel() for block in self.blocks]))
            known = self.points[used]
            found = matching(other.points, known, SAME_NODE * np.ptp(known, axis=0).max())
            for nodes in (block.nodes.ravel() for block in facets):
                if found[nodes].min() < 0:
                    lost = place(other.points[nodes[found[nodes].argmin()]])
                    raise InputError(f"its node at {lost} is no node of the cells' file")
            facets = [replace(block, nodes=used[found[block.nodes]]) for block in facets]
        names = {key: name for key, name in other.names.items() if key[0] == self.dim - 1}
        return replace(self, blocks=self.blocks + facets, names=self.names | names)


def is_tag(name: str, values: NDArray) -> bool:
    """Whether an attribute of the cells holds their groups: one whole number each."""
    if name.startswith("gmsh:") and name != "gmsh:physical":
        return False
    if values.dtype.kind not in "iuf" or values.size != len(values):
        return False
    is_whole = np.isfinite(values).all() and (values == np.round(values)).all()
    return bool(is_whole) and not _MOST_GROUPS < len(values) == len(np.unique(values))


def tagged_blocks(tagged: Sequence[tuple[Block, str, Indices]]) -> Iterator[Block]:
    """Split each (block, attribute name, values) into a block for each value.

    If one dimension has several attributes, a group is named `attribute_value`.
    """
    for block, name, values in tagged:
        alone = all(other == name for rival, other, _ in tagged if rival.dim == block.dim)
        for value in np.unique(values[values != 0] if name == "gmsh:physical" else values):
            group = f"{value}" if alone else f"{name}_{value}"
            yield Block(block.shape, block.nodes[values == value], group)


def referred_file(path: Path, name: str) -> Path:
    """The file that `path` names; or else one of that name beside it, as in a result folder."""
    given = Path(name.replace("\\", "/"))
    for file in path.parent / given, path.parent / given.name:
        if file.is_file():
            return file
    raise InputError(f"it needs {name}, which is missing")


def matching(points: Array, known: Array, tolerance: float) -> Indices:
    """For each point, the row of `known` at the same place, or -1."""
    from scipy.spatial import KDTree

    distances, rows = KDTree(known).query(points)
    return np.where(distances <= tolerance, rows, -1)


def place(point: Array) -> str:
    """A point for a message, without a z of 0."""
    return coordinates(point[:2] if len(point) == 3 and point[2] == 0 else point)
