"""XDMF files. meshio reads only those with one grid, and DOLFINx writes a grid for each tag set."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array
from fracfem.base.text import decode
from fracfem.meshes.domain import Indices
from fracfem.meshes.files.contents import Block, Contents, is_tag, referred_file, tagged_blocks

# name, the code of the name in a mixed topology, shape, nodes
_TYPES = (
    ("polyvertex", 1, "point", 1),
    ("polyline", 2, "interval", 2),
    ("triangle", 4, "triangle", 3),
    ("quadrilateral", 5, "quadrilateral", 4),
    ("tetrahedron", 6, "tetrahedron", 4),
    ("pyramid", 7, "pyramid", 5),
    ("wedge", 8, "prism", 6),
    ("hexahedron", 9, "hexahedron", 8),
    ("edge_3", 34, "interval", 3),
    ("quadrilateral_9", 35, "quadrilateral", 9),
    ("triangle_6", 36, "triangle", 6),
    ("quadrilateral_8", 37, "quadrilateral", 8),
    ("tetrahedron_10", 38, "tetrahedron", 10),
    ("hexahedron_20", 48, "hexahedron", 20),
    ("hexahedron_27", 50, "hexahedron", 27),
)


def read_xdmf(path: Path, points: Array | None = None) -> Contents:
    """Read the points of the first grid, and the elements and tags of all grids that share them.

    A file of tags alone refers to the given `points`.
    """
    domain = _root(path).findall("Domain/Grid")
    grids = [grid for grid in domain if grid.find("Topology") is not None]
    grids = grids or [part for collection in domain[:1] for part in _first_state(collection)]
    geometries = [found for grid in grids if (found := grid.find("Geometry")) is not None]
    if not grids or (not geometries and points is None):
        raise InputError("it has no grid with a Topology and a Geometry")
    if len(geometries) > 1:
        raise InputError(f"it holds {len(geometries)} meshes: save one to a file of its own")
    if geometries or points is None:
        points = _points(geometries[0], path)

    blocks, tagged = [], []
    for grid in grids:
        tags = _tags(grid, path)
        start = 0
        for shape, nodes in _elements(grid.findall("Topology")[0], path):
            blocks.append(Block(shape, nodes))
            tagged += [
                (blocks[-1], name, v[start : start + len(nodes)]) for name, v in tags.items()
            ]
            start += len(nodes)
        if any(len(values) != start for values in tags.values()):
            raise InputError("its tags are not one for each cell")
    return Contents(points, [*blocks, *tagged_blocks(tagged)], _names(grids[0]))


def data_files(path: Path) -> list[Path]:
    """The HDF5 files that an XDMF file refers to."""
    items = _root(path).findall(".//DataItem[@Format='HDF']")
    return list(dict.fromkeys(_locate(item, path)[0] for item in items))


def _first_state(grid: Element) -> Iterator[Element]:
    """The grids with cells within a collection. Of a time series, only the first time counts."""
    if grid.find("Topology") is not None:
        yield grid
    is_series = grid.get("CollectionType", "").lower() == "temporal"
    for part in grid.findall("Grid")[: 1 if is_series else None]:
        yield from _first_state(part)


def _points(geometry: Element, path: Path) -> Array:
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout not in ("X", "XY", "XYZ"):
        raise InputError(f"its geometry has the type {layout}: save it as XY or XYZ")
    return _data(geometry, path).reshape(-1, len(layout)).astype(float)


def _root(path: Path) -> Element:
    try:
        return ElementTree.fromstring(decode(path.read_bytes(), path.name).lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"it is not well-formed XML ({error})") from None


def _locate(item: Element, path: Path) -> tuple[Path, str]:
    """The HDF5 file and the dataset that a DataItem names."""
    name, _, dataset = (item.text or "").strip().rpartition(":")
    return referred_file(path, name), dataset


def _data(parent: Element, path: Path) -> NDArray:
    item = parent.findall("DataItem")[0]
    storage = item.get("Format", "XML")
    if storage == "XML":
        values = np.array((item.text or "").split(), dtype=float)
        return values.reshape([int(size) for size in item.get("Dimensions", "-1").split()])
    if storage != "HDF":
        raise InputError(f"its data have the format {storage}: save them as HDF or XML")
    import h5py

    name, dataset = _locate(item, path)
    with h5py.File(name, "r") as file:
        return file[dataset][()]


def _elements(topology: Element, path: Path) -> Iterator[tuple[str, Indices]]:
    """The shape and the nodes of each run of elements of one type."""
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    data = _data(topology, path).astype(np.int64)
    if name != "mixed":
        stem, _, count = name.partition("_")  # Tri_6 is Triangle_6
        for known, _, shape, size in _TYPES:
            if known.startswith(stem) and len(stem) > 2 and known.partition("_")[2] == count:
                yield shape, data.reshape(-1, data.shape[1] if data.ndim == 2 else size)
                return
        raise InputError(f"it has cells of the type {name!r}, which cannot be read")
    types = {code: (shape, size) for _, code, shape, size in _TYPES}
    data = data.ravel()
    while len(data):
        shape, size = types[data[0]]
        width = size + (2 if data[0] <= 2 else 1)  # points and lines also state their size
        others = np.flatnonzero(data[::width] != data[0])
        end = others[0] * width if len(others) else len(data)
        yield shape, data[:end].reshape(-1, width)[:, -size:]
        data = data[end:]


def _tags(grid: Element, path: Path) -> dict[str, Indices]:
    """The cell attributes that are whole numbers."""
    tags: dict[str, Indices] = {}
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        name, values = attribute.get("Name", ""), _data(attribute, path)
        if is_tag(name, values):
            tags[name] = values.ravel().astype(np.int64)
    return tags


def _names(grid: Element) -> dict[tuple[int, str], str]:
    """The names of Gmsh's groups, where meshio kept them."""
    text = grid.findtext("Information") or ""
    entries = ElementTree.fromstring(text) if re.match(r"\s*<main", text) else Element("main")
    return {(int(e.attrib["dim"]), (e.text or "").strip()): e.attrib["key"] for e in entries}
