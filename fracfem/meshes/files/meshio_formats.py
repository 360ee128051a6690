"""Reads the other formats through meshio. Each has its own way to store groups."""

import io
import re
import tempfile
import warnings
from collections.abc import Buffer, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fracfem.base.errors import InputError
from fracfem.base.text import decode, is_text
from fracfem.meshes.domain import Indices
from fracfem.meshes.files.contents import Block, Contents, is_tag, tagged_blocks
from fracfem.meshes.node_order import DIMENSIONS, from_file

if TYPE_CHECKING:
    import meshio

_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "wedge": "prism",
}
_POLYGONS = {3: "triangle", 4: "quadrilateral"}
# These readers never return from a file that ends early. Each opens it in the mode given.
_ENDLESS = {"off": "r", "nastran": "r", "tecplot": "r", "ply": "rb", "ansys": "rb", "mdpa": "rb"}
_READS_AT_THE_END = 100  # a reader that has made so many is in such a loop
# These formats count their elements, but meshio does not check that all of them are there.
_COUNTS = {"vtk": rb"CELL_TYPES\s+(\d+)", "su2": rb"^\s*(?:NELEM|MARKER_ELEMS)=\s*(\d+)"}
# These text formats do not count their cells. Their last line matches a pattern instead.
_LAST_LINES = {"stl": r"(?i)^endsolid", "permas": r"(?i)^\$FIN", "wkt": r"(^|\)\s*\))\s*\)$"}
_OPEN_ENDED = ("obj", "flac3d")  # these have neither a count nor an end mark


class _FileThatEnds(io.FileIO):
    """A file that raises EOFError when a reader keeps reading at its end."""

    _empty_reads = 0

    def readinto(self, buffer: Buffer, /) -> int:
        count = super().readinto(buffer)
        self._empty_reads += not count
        if self._empty_reads > _READS_AT_THE_END:
            raise EOFError("it ends early")
        return count


def meshio_format(path: Path) -> str | None:
    """meshio's name for the format that the file's extension stands for."""
    import meshio

    for extension, formats in meshio.extension_to_filetypes.items():
        if path.name.lower().endswith(extension) and formats != ["svg"]:  # it only writes that
            return str(formats[0])
    return None


def read_meshio(path: Path) -> Contents:
    kind = str(meshio_format(path))
    mesh = _read(path, kind)
    blocks = list(map(block_of, mesh.cells))
    counts = re.findall(_COUNTS[kind], path.read_bytes(), re.M) if kind in _COUNTS else []
    if sum(len(block.nodes) for block in blocks) < sum(map(int, counts)):
        raise InputError("it is cut short: it has fewer elements than it says")
    tagged = [
        (block, name, np.ravel(values).astype(np.int64))
        for name, arrays in mesh.cell_data.items()
        if blocks and is_tag(name, np.concatenate(arrays))
        for block, values in zip(blocks, arrays, strict=True)
    ]
    groups = [
        *tagged_blocks(tagged),
        *_set_blocks(mesh, blocks, kind),
        *_family_blocks(mesh, blocks),
    ]
    node_sets = {name: np.asarray(nodes) for name, nodes in mesh.point_sets.items()}
    names, open_ended = _names(mesh, path, kind), kind in _OPEN_ENDED
    contents = Contents(mesh.points, blocks + groups, names, [], node_sets, open_ended)
    if kind == "ansys" and contents.dim < np.count_nonzero(np.ptp(mesh.points, axis=0)):
        raise InputError("it lists only the faces of its cells, as Fluent does: export the cells")
    return contents


def companion_files(path: Path) -> list[Path]:
    """The files that meshio reads along with this one."""
    match meshio_format(path):
        case "tetgen":
            return [path.with_suffix(".node" if path.suffix.lower() == ".ele" else ".ele")]
        case "dolfin-xml":  # facet regions are numbered in a way that only DOLFIN knows
            beside = sorted(path.parent.glob("*_*.xml"))
            return [file for file in beside if file.name == f"{path.stem}_physical_region.xml"]
    return []


def block_of(cells: "meshio.CellBlock") -> Block:
    """Convert a block of meshio's cells."""
    nodes = np.asarray(cells.data, dtype=np.int64)
    kind = cells.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    if kind == "pixel":
        return Block("quadrilateral", nodes[:, [0, 1, 3, 2]])
    shape = _POLYGONS.get(nodes.shape[1], kind) if kind == "polygon" else _SHAPES.get(kind, kind)
    if shape not in DIMENSIONS or (
        cells.type.startswith("VTK") and from_file(shape, nodes.shape[1])[0] > 2
    ):
        raise InputError(
            f"it has {cells.type} cells of {nodes.shape[1]} nodes, which cannot be read"
        )
    return Block(shape, nodes)


@contextmanager
def silenced() -> Iterator[None]:
    """Hide the warnings that meshio prints."""
    with (
        redirect_stdout(io.StringIO()),
        redirect_stderr(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        yield


def _read(path: Path, kind: str) -> "meshio.Mesh":
    import meshio

    # `meshio.read` would end the process on a damaged file.
    read = getattr(meshio, kind.removesuffix("-xml")).read
    with tempfile.TemporaryDirectory() as folder, silenced():
        # In a folder of their own, since meshio takes in other files that have a similar name.
        path, *_ = [_plain_copy(file, folder, kind) for file in (path, *companion_files(path))]
        if kind in _ENDLESS:
            with io.BufferedReader(_FileThatEnds(path)) as raw:
                return read(raw if _ENDLESS[kind] == "rb" else io.TextIOWrapper(raw, "latin-1"))
        try:
            return read(str(path))
        except ModuleNotFoundError as error:
            raise InputError(
                f"the {kind} format needs a package: pip install {error.name}"
            ) from None


def _plain_copy(path: Path, folder: str, kind: str) -> Path:
    """Copy a file into the folder, text as UTF-8. Refuses text that lacks its end mark."""
    data = path.read_bytes()
    if kind not in ("vtu", "dolfin-xml") and is_text(data):  # XML declares its own encoding
        text = decode(data, path.name)
        lines = (line.strip() for line in reversed(text.splitlines()))
        last = next((line for line in lines if line and line[0] not in "#!"), "")
        if not re.search(_LAST_LINES.get(kind, ""), last):
            raise InputError("it is cut short: it lacks the mark that ends its format")
        data = text.encode()
    if kind == "tetgen" and not re.search(rb"^\s*\d", data, re.M):  # its reader would not return
        raise EOFError(f"{path.name} holds no numbers")
    (copy := Path(folder, path.name)).write_bytes(data)
    return copy


def _set_blocks(mesh: "meshio.Mesh", blocks: list[Block], kind: str) -> Iterator[Block]:
    """A block for each named set of cells."""
    for name, members in mesh.cell_sets.items():
        start = 0
        for block, rows in zip(blocks, members, strict=False):
            if rows is not None and len(rows) and kind == "flac3d":  # numbered through all blocks
                yield _subset(block, np.asarray(rows) - start, name.split(":")[1])
            elif rows is not None and len(rows):
                yield _subset(block, rows, name)
            start += len(block.nodes)


def _family_blocks(mesh: "meshio.Mesh", blocks: list[Block]) -> Iterator[Block]:
    """A block for each group of a MED file, where a cell's tag stands for a list of groups."""
    for block, tags in zip(blocks, mesh.cell_data.get("cell_tags", ()), strict=False):
        for family, names in getattr(mesh, "cell_tags", {}).items():
            yield from (_subset(block, np.flatnonzero(tags == family), name) for name in names)


def _subset(block: Block, rows: Indices, group: str) -> Block:
    return replace(block, nodes=block.nodes[np.asarray(rows, dtype=np.int64)], group=group)


def _names(mesh: "meshio.Mesh", path: Path, kind: str) -> dict[tuple[int, str], str]:
    """The name of each (dimension, group). meshio drops those of SU2, which are read here."""
    names = {
        (int(entry[1]), str(int(entry[0]))): name
        for name, entry in mesh.field_data.items()
        if np.shape(entry) == (2,) and np.asarray(entry).dtype.kind in "iu"
    }
    if kind == "su2":
        tag, text = 0, decode(path.read_bytes(), path.name)
        for marker in re.findall(r"^\s*MARKER_TAG\s*=\s*(\S+)", text, re.M):
            tag = int(marker) if marker.isdecimal() else tag + 1
            names[mesh.points.shape[1] - 1, str(tag)] = marker
    return names
