"""The $Periodic section of a Gmsh file. meshio would misread it if the node tags have gaps."""

import io

import numpy as np
from numpy.typing import NDArray

from fracfem.base.parallel import Array
from fracfem.meshes.domain import Indices
from fracfem.meshes.files.contents import Link


class _Numbers:
    """Reads the numbers of a section in order, from text or binary."""

    def __init__(self, section: bytes, binary: bool) -> None:
        self._bytes = io.BytesIO(section) if binary else None
        self._words, self._read = np.array([] if binary else section.split(), dtype=float), 0

    def take(self, kind: str, count: int) -> NDArray:
        if self._bytes:
            values = np.frombuffer(self._bytes.read(count * int(kind[1:])), kind, count)
        else:
            values = self._words[self._read : self._read + count].reshape(count)
            self._read += count
        return values if kind == "f8" else values.astype(np.int64)


def read_links(
    periodic: bytes, nodes: bytes, points: Array, binary: bool, size: int | None
) -> list[Link]:
    """Read the links from the $Periodic and $Nodes sections.

    `size` is the bytes of an index in version 4.1, and None in version 2.
    """
    if size is None:
        tags = np.arange(len(points)) + 1 if binary else np.array(nodes.split()[1::4], dtype=int)
        # This section is always text. With a count added, it reads as in version 4.1.
        periodic, binary = _with_affine_counts(periodic), False
    else:
        tags = _node_tags(_Numbers(nodes, binary), f"u{size}")
    numbers, index, order, links = _Numbers(periodic, binary), f"u{size}", np.argsort(tags), []
    for _ in range(numbers.take(index, 1)[0]):
        dim = int(numbers.take("i4", 3)[0])
        affine = numbers.take("f8", numbers.take(index, 1)[0]).reshape(-1, 4)
        named = numbers.take(index, 2 * numbers.take(index, 1)[0]).reshape(-1, 2)
        pairs = order.take(np.searchsorted(tags, named, sorter=order), mode="clip")
        pairs = pairs[(tags[pairs] == named).all(axis=1)]  # nodes outside the groups are not saved
        if len(pairs) and len(affine):
            links.append(Link(dim, pairs, affine[:3, :3], affine[:3, 3]))
        elif len(pairs):
            links.append(Link(dim, pairs, np.eye(3), points[pairs[0, 0]] - points[pairs[0, 1]]))
    return links


def _node_tags(numbers: _Numbers, index: str) -> Indices:
    tags = []
    for _ in range(numbers.take(index, 4)[0]):
        numbers.take("i4", 3)
        tags.append(numbers.take(index, numbers.take(index, 1)[0]))
        numbers.take("f8", 3 * len(tags[-1]))
    return np.concatenate(tags)


def _with_affine_counts(section: bytes) -> bytes:
    """Rewrite version 2's links as in 4.1, with the count of their affine entries: 16 or 0."""
    lines = section.splitlines()
    for number, line in enumerate(lines[:-1]):
        if len(line.split()) == 3 and not lines[number + 1].startswith(b"Affine"):
            lines[number] += b" 0"
    return b"\n".join(lines).replace(b"Affine", b"16")
