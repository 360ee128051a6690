"""Reads Abaqus input files. meshio puts a set that is named on *ELEMENT on the wrong elements."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fracfem.base.errors import InputError
from fracfem.base.text import decode
from fracfem.meshes.domain import Indices
from fracfem.meshes.files.contents import Block, Contents, referred_file

type Keyword = tuple[str, dict[str, str], str]  # its name, its options and its lines of data

# By the start of an element's type, its shape for each number of nodes.
_SHAPES = {
    r"[A-Z]*C3D": {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron"}
    | {5: "pyramid", 6: "prism", 15: "prism"},
    r"T[23]D|B[23]|DC1D|R2D": {2: "interval", 3: "interval"},
    r"CP|CAX|DC2D|DCAX|AC2D|D?S\d|STRI|M3D|R3D": {3: "triangle", 6: "triangle"}
    | dict.fromkeys((4, 8, 9), "quadrilateral"),
}

# Keywords that make or move nodes and elements. To pass over one would give another mesh.
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")


def read_abaqus(path: Path) -> Contents:
    nodes: list[list[str]] = []
    elements: list[tuple[str, Indices]] = []
    sets: dict[str, dict[str, list[int]]] = {"NSET": {}, "ELSET": {}}
    name = ""
    for name, options, data in _keywords(path):
        _require_supported(name, options, data)
        if name not in ("NODE", "ELEMENT", *sets):
            continue
        if name == "ELEMENT":  # a line that ends in a comma is continued
            data = re.sub(r",[ \t]*\n", ",", data)
        elif name == "NODE":  # a blank coordinate is 0
            data = re.sub(r",(?=[ \t]*,)", ",0", data)
        rows = [row for line in data.splitlines() if (row := line.replace(",", " ").split())]
        kind = {"NODE": "NSET", "ELEMENT": "ELSET"}.get(name, name)
        if name == "NODE":
            nodes += [[*row, "0", "0"][:4] for row in rows]
        elif name == "ELEMENT" and rows:
            elements.append((options["TYPE"].upper(), np.array(rows, dtype=np.int64)))
        if kind in options:
            listed = rows if name == kind else [row[:1] for row in rows]
            members = _members(listed, "GENERATE" in options, sets[kind])
            known = (old for old in sets[kind] if old.upper() == options[kind].upper())
            sets[kind].setdefault(next(known, options[kind]), []).extend(members)
    if not nodes:
        raise InputError("it has no *NODE section")

    table = np.array(nodes, dtype=float)
    numbers, first = np.unique(table[:, 0].astype(np.int64), return_index=True)
    if len(numbers) < len(table):
        raise InputError("it numbers several parts alike: write it without parts and assemblies")

    def places(wanted: Indices | list[int]) -> Indices:
        return np.where(np.isin(wanted, numbers), np.searchsorted(numbers, wanted), -1)

    blocks = []
    for kind, listing in elements:
        blocks.append(block := _block(kind, places(listing[:, 1:])))
        for group, members in sets["ELSET"].items():
            blocks.append(Block(block.shape, block.nodes[np.isin(listing[:, 0], members)], group))
    node_sets = {group: places(members) for group, members in sets["NSET"].items()}
    open_ended = name in ("ELEMENT", "INCLUDE")  # any other last keyword shows the elements' end
    return Contents(table[first, 1:], blocks, node_sets=node_sets, open_ended=open_ended)


def included_files(path: Path) -> list[Path]:
    """The files that *INCLUDE brings in, at any depth."""
    return [Path(options["INPUT"]) for name, options, _ in _keywords(path) if name == "INCLUDE"]


def _keywords(path: Path) -> Iterator[Keyword]:
    """The keywords in order, with included files put in place; then an INCLUDE for each."""
    included: list[Path] = []

    def text_of(file: Path) -> str:
        text = "\n".join(decode(file.read_bytes(), file.name).splitlines())
        text = re.sub(r"^\s*\*\*.*\n?", "", text, flags=re.M)
        return re.sub(r"^\s*\*INCLUDE\s*,\s*INPUT\s*=(.*)", include, text, flags=re.M | re.I)

    def include(match: re.Match[str]) -> str:
        included.append(referred_file(path, match[1].strip().strip('"')))
        return text_of(included[-1])

    for section in re.split(r"^[ \t]*\*", text_of(path), flags=re.M)[1:]:
        heading, _, data = section.partition("\n")
        name, *pairs = (word.partition("=") for word in heading.split(","))
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        yield name[0].strip().upper(), options, data
    for file in included:
        yield "INCLUDE", {"INPUT": str(file)}, ""


def _require_supported(name: str, options: dict[str, str], data: str) -> None:
    if name == "INSTANCE" and data.strip():
        raise InputError("it moves its parts into place: write it without parts and assemblies")
    if name in _GENERATORS or (name == "SYSTEM" and data.strip()):
        raise InputError(f"it uses *{name}, which cannot be read: list every node and element")
    if name in ("NODE", "ELEMENT") and "INPUT" in options:
        raise InputError(f"its *{name} has the option INPUT, which cannot be read: use *INCLUDE")
    if name == "NODE" and options.get("SYSTEM", "R").upper() != "R":
        raise InputError("its nodes are in cylindrical or spherical coordinates: give x, y and z")


def _members(rows: list[list[str]], are_ranges: bool, sets: dict[str, list[int]]) -> list[int]:
    """Expand the lines of a set: numbers, ranges with an optional step, or earlier sets."""
    members: list[int] = []
    known = {name.upper(): found for name, found in sets.items()}
    for row in rows:
        if are_ranges:
            start, end, step = map(int, [*row, "1"][:3])
            members += range(start, end + 1, step)
            continue
        for word in (word.rpartition(".")[2] for word in row):  # without the name of an instance
            members += [int(word)] if word.isdecimal() else known[word.upper()]
    return members


def _block(kind: str, nodes: Indices) -> Block:
    for start, shapes in _SHAPES.items():
        if re.match(start, kind) and (shape := shapes.get(nodes.shape[1])):
            has_midpoint = shape == "interval" and nodes.shape[1] == 3  # Abaqus lists it second
            return Block(shape, nodes[:, [0, 2, 1]] if has_midpoint else nodes)
    raise InputError(f"it has elements of the type {kind}, which cannot be read")
