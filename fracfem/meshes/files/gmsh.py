"""Gmsh files. meshio reads the nodes and elements.

The groups are read here: meshio keeps only one for each entity and each name, and fails on a file
in which some entities have none.
"""

import io
import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fracfem.base.errors import InputError
from fracfem.base.text import decode
from fracfem.meshes.files.contents import Block, Contents
from fracfem.meshes.files.gmsh_links import read_links
from fracfem.meshes.files.meshio_formats import block_of, read_meshio, silenced
from fracfem.meshes.node_order import DIMENSIONS

if TYPE_CHECKING:
    import meshio

_ENTITY_NAMES = ("Point", "Curve", "Surface", "Volume")
_PARAMETRIC = "it has parametric nodes: save it with Mesh.SaveParametric = 0"
_BINARY = re.compile(rb"\$MeshFormat\s+\S+[ \t]+1[ \t]")

type Entities = dict[tuple[int, int], list[int]]


def read_gmsh(path: Path, with_links: bool = True) -> Contents:
    data = path.read_bytes()
    if data.lstrip().startswith(b"("):  # Ansys uses this extension too
        return read_meshio(path)
    binary = _BINARY.search(data) is not None
    if not binary:
        lines = (line.strip() for line in decode(data, path.name).splitlines())
        data = "\n".join(filter(None, lines)).encode()
    if b"$MeshFormat" not in data:
        raise InputError("it has no $MeshFormat, so Gmsh did not save it as version 2.2 or 4.1")
    version, _, size = _section(data, "MeshFormat").split()[:3]
    if is_4_0 := version in (b"4", b"4.0"):  # meshio takes Gmsh's "4" for 4.1
        data = re.sub(rb"(\$MeshFormat\s+)\S+", rb"\g<1>4.0", data, count=1)
    elif not version.startswith(b"2") and version != b"4.1":
        raise InputError(f"its format is version {version.decode()}: save it as 4.1 or 2.2")
    if b"$ParametricNodes" in data:
        raise InputError(_PARAMETRIC)
    if b"$PartitionedEntities" in data:
        raise InputError("it is partitioned: save it whole, and it will be split among the ranks")

    entities = None
    if version.startswith(b"4"):
        section = _section(data, "Entities", required=False)
        entities = _entities(section, binary, int(size), points_have_boxes=is_4_0)
    mesh = _through_meshio(data)
    if not binary:
        _check_counts(data, mesh, totals=0 if entities is None else 2 if is_4_0 else 4)
    blocks = []
    for index, cells in enumerate(mesh.cells):
        if not len(cells.data):
            continue
        shape = block_of(cells).shape
        if entities is not None:
            entity = int(mesh.cell_data["gmsh:geometrical"][index][0])
            groups = entities.get((DIMENSIONS[shape], entity)) or [0]
            members = dict.fromkeys(groups, cells.data)
        elif "gmsh:physical" in mesh.cell_data:
            tags = abs(mesh.cell_data["gmsh:physical"][index])
            members = {group: cells.data[tags == group] for group in np.unique(tags)}
        else:
            members = {0: cells.data}
        blocks += [Block(shape, nodes, str(g) if g else None) for g, nodes in members.items()]
    _require_interior(blocks, entities or {})
    contents = Contents(mesh.points, blocks, _names(data, path.name))
    if not (with_links and (periodic := _section(data, "Periodic", required=False))):
        return contents
    if is_4_0:
        raise InputError("the periodic links of version 4.0 cannot be read: save it as 4.1 or 2.2")
    index_size = None if entities is None else int(size)
    links = read_links(periodic, _section(data, "Nodes"), mesh.points, binary, index_size)
    return replace(contents, links=links)


def _section(data: bytes, name: str, required: bool = True) -> bytes:
    """The bytes between $name and $Endname; none if an optional section is absent."""
    start = re.search(rb"\$%b\r?\n" % name.encode(), data)
    if start is None and not required and b"$End" + name.encode() not in data:
        return b""
    if start is None:
        raise InputError(f"it has no ${name} section. Was it cut short, or saved before meshing?")
    if (end := data.find(b"$End" + name.encode(), start.end())) < 0:
        raise InputError(f"it is cut short: its ${name} section has no end")
    return data[start.end() : end]


def _through_meshio(data: bytes) -> "meshio.Mesh":
    """Read the nodes and elements with meshio, from a copy that has no other section."""
    import meshio

    with tempfile.TemporaryDirectory() as folder:
        bare = Path(folder, "bare.msh")
        with bare.open("wb") as file:
            for name in ("MeshFormat", "Nodes", "Elements"):
                file.write(
                    b"$%b\n%b$End%b\n" % (name.encode(), _section(data, name), name.encode())
                )
        with silenced():
            try:
                return meshio.gmsh.read(bare)
            except KeyError as error:
                raise InputError(
                    f"it has elements of Gmsh's type {error.args[0]}, which cannot be read. "
                    "Above order 2, set Mesh.SecondOrderIncomplete = 0"
                ) from None
            except meshio.ReadError as error:
                if "parametric" in str(error):
                    raise InputError(_PARAMETRIC) from None
                raise


def _check_counts(data: bytes, mesh: "meshio.Mesh", totals: int) -> None:
    """Check a text file's counts, which meshio trusts even if a line is lost or repeated.

    `totals` is how many numbers head a section in version 4, and 0 in version 2.
    """
    nodes, elements = _section(data, "Nodes").split(), _section(data, "Elements")
    widths = np.repeat([c.data.shape[1] for c in mesh.cells], [len(c.data) for c in mesh.cells])
    if totals:
        heading = totals + 4 * int(nodes[0])
        words = elements.split()
        whole = len(words) == totals + 4 * len(mesh.cells) + (1 + widths).sum()
        whole &= int(words[1]) == len(widths)
    else:
        heading, lines = 1, map(bytes.split, elements.splitlines()[1:])
        whole = [len(words) - 3 - int(words[2]) for words in lines] == widths.tolist()
    if not whole or len(nodes) != heading + 4 * len(mesh.points):
        raise ValueError("its nodes or elements are not as many as it says")


def _entities(section: bytes, binary: bool, size: int, points_have_boxes: bool) -> Entities:
    """The physical groups of each (dimension, entity)."""
    stream = io.BytesIO(section)
    words: list[bytes] = []

    def take(kind: str, count: int) -> list[int]:
        if binary:
            return np.frombuffer(stream.read(count * int(kind[1:])), kind, count).tolist()
        taken = [words.pop(0) for _ in range(count)]
        return [] if kind == "f8" else list(map(int, taken))  # the bounding boxes are not needed

    def take_list() -> list[int]:
        return take("i4", *take(f"u{size}", 1))

    def next_line() -> None:
        if words:
            raise ValueError("its entities are not as it says")
        words.extend(() if binary else stream.readline().split())

    entities = {}
    next_line()
    for dim, count in enumerate(take(f"u{size}", 4) if section else ()):
        for _ in range(count):
            next_line()
            (entity,) = take("i4", 1)
            take("f8", 6 if dim or points_have_boxes else 3)
            entities[dim, entity] = [abs(group) for group in take_list()]  # signs are orientations
            if dim:
                take_list()
    next_line()
    next_line()  # nothing may be left
    return entities


def _names(data: bytes, file_name: str) -> dict[tuple[int, str], str]:
    """The name of each (dimension, physical group)."""
    names = {}
    section = _section(data, "PhysicalNames", required=False)
    count, *lines = decode(section, file_name).splitlines() if section else ["0"]
    if int(count) != len(lines) or any(line.count('"') == 1 for line in lines):
        raise ValueError("its physical names are not whole")
    for line in lines:
        dim, group, name = line.split(maxsplit=2)
        if name := name.strip().strip('"').strip():
            names[int(dim), str(abs(int(group)))] = name
    return names


def _require_interior(blocks: list[Block], entities: Entities) -> None:
    """Refuse a file with only boundary elements: Gmsh saves only what is in a physical group."""
    saved = max((block.dim for block in blocks), default=0)
    drawn = max((dim for dim, _ in entities), default=0)
    if drawn > saved and any(entities.values()):
        kind = _ENTITY_NAMES[drawn]
        raise InputError(
            f"its geometry is {drawn}D, but it has no {drawn}D cells. Add a Physical {kind} or set "
            f"Mesh.SaveAll = 1, and mesh in {drawn}D. To solve on what is there, delete each "
            f"{kind.lower()} from the geometry"
        )
