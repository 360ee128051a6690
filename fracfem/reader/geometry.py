"""The `mesh` keys as a fine and a coarse domain, once it is known that they fit in memory."""

import math
import os
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from fracfem.base.errors import InputError
from fracfem.base.machine import require_memory
from fracfem.base.messages import located
from fracfem.base.parallel import together
from fracfem.meshes import Domain, file_cell_count, file_domains, mesh_files
from fracfem.meshes.box import grid_domain
from fracfem.meshes.grid import FEWEST_PERIODIC_CELLS, box_grid, periodic_axes
from fracfem.reader.document.contents import Document

# Each of these is by dimension.
_SHAPES = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}
_BYTES_PER_DOF = {1: 500, 2: 1000, 3: 2500}
_MAX_DEGREE = {1: 20, 2: 10, 3: 6}
# Up to this many cells every rank solves the whole coarse problem, which is faster than messages.
_SMALL_COARSE_MESH = 4096


type Periodic = bool | tuple[str, ...]


@dataclass(frozen=True)
class Box:
    """The keys of a box mesh. `coarse_cells` is None without two-grid."""

    bounds: tuple[tuple[float, float], ...]
    cells: tuple[int, ...]
    shape: str
    coarse_cells: tuple[int, ...] | None
    grading: tuple[float, ...]
    periodic: Periodic

    def size(self, comm: MPI.Comm, degree: int) -> tuple[float, int]:
        """The dofs of one scalar field, and the dimension."""
        return math.prod(count * degree + 1.0 for count in self.cells), len(self.cells)

    def domains(self, comm: MPI.Comm) -> tuple[Domain, Domain | None]:
        """Build the fine mesh, and the coarse one of two-grid. Collective."""
        with located("mesh"):
            grid = box_grid(self.bounds, self.cells, self.shape, self.grading, self.periodic)
        fine = grid_domain(comm, grid)
        if self.coarse_cells is None:
            return fine, None
        owner = MPI.COMM_SELF if math.prod(self.coarse_cells) <= _SMALL_COARSE_MESH else comm
        with located("mesh.coarse_cells"):
            coarse = grid.with_cells(self.coarse_cells)
        return fine, grid_domain(owner, coarse)


@dataclass(frozen=True)
class MeshFile:
    """The keys of a mesh file. It has the methods of `Box`."""

    path: Path
    refine: int
    two_grid: bool
    facets: Path | None
    periodic: Periodic

    def size(self, comm: MPI.Comm, degree: int) -> tuple[float, int]:
        cells, dimension = file_cell_count(
            comm, self.path, facets=self.facets, periodic=self.periodic
        )
        per_edge = 2.0 ** min(self.refine, 100) * degree
        return cells * per_edge**dimension / math.factorial(dimension), dimension

    def domains(self, comm: MPI.Comm) -> tuple[Domain, Domain | None]:
        return file_domains(
            comm, self.path, self.refine, self.two_grid, facets=self.facets, periodic=self.periodic
        )

    def copies(self) -> tuple[dict[str, str], dict[str, Path]]:
        """For a result folder: the keys that name the copies, and each file by its copy's name."""
        keys, files = dict[str, str](), dict[str, Path]()
        for key, path in ("file", self.path), ("facets", self.facets):
            if path is not None:
                folder = "" if path.parent == self.path.parent else f"{key}/"
                keys[key] = folder + path.name
                files |= {folder + os.path.relpath(f, path.parent): f for f in mesh_files(path)}
        return keys, files


def read_geometry(mesh: Document, two_grid: bool, folder: Path) -> Box | MeshFile:
    """Read the section `mesh`. With `two_grid`, it describes a coarse mesh too."""
    with located("mesh.periodic"):
        periodic = _periodic(mesh)
    if "file" in mesh:
        facets = folder / mesh["facets"] if "facets" in mesh else None
        return MeshFile(folder / mesh["file"], mesh.get("refine", 0), two_grid, facets, periodic)
    if "box" not in mesh or "cells" not in mesh:
        raise InputError(
            f"mesh.{'cells' if 'box' in mesh else 'box'} is missing: [mesh] needs a box and its "
            'cells, as in box = [[0, 1]] and cells = 32, or a file = "NAME.msh". Ordinary '
            "differential equations take no key of [mesh], not even a tolerance"
        )
    if (dimension := len(mesh["box"])) not in _SHAPES:
        raise InputError(f"mesh.box: a box has 1 to 3 dimensions, not {dimension}")
    cells = _per_axis(mesh, "cells", dimension)
    with located("mesh.periodic"):
        joined = periodic_axes(periodic, dimension)
    fewest = [FEWEST_PERIODIC_CELLS if is_joined else 1 for is_joined in joined]
    coarse = tuple(map(coarse_count, cells, fewest)) if two_grid else None
    if two_grid and "coarse_cells" in mesh:
        coarse = _per_axis(mesh, "coarse_cells", dimension)
        if any(few > many for few, many in zip(coarse, cells, strict=True)):
            raise InputError(f"mesh.coarse_cells: {list(coarse)} is finer than {list(cells)}")
    bounds = tuple((low, high) for low, high in mesh["box"])
    grading = _per_axis({"grading": 1} | mesh, "grading", dimension)
    return Box(bounds, cells, mesh.get("shape", _SHAPES[dimension]), coarse, grading, periodic)


def _periodic(mesh: Document) -> Periodic:
    """The key `periodic`, with the axes named as in Cartesian coordinates."""
    periodic = mesh.get("periodic", False)
    if not periodic or mesh.get("coordinates", "cartesian") == "cartesian":
        return periodic if isinstance(periodic, bool) else tuple(periodic)
    if periodic is True and "file" in mesh:
        return True
    if periodic is True or {"r", "x"} & set(periodic):
        raise InputError('the radius cannot be periodic; along a cylinder, periodic = ["z"] is')
    return ("y",)


def _per_axis(mesh: Document, key: str, dimension: int) -> tuple[int, ...]:
    counts = mesh[key] if isinstance(mesh[key], list) else [mesh[key]] * dimension
    if len(counts) != dimension:
        raise InputError(f"mesh.{key}: a {dimension}D box takes one number or {dimension}")
    return tuple(counts)


def coarse_count(cells: int, fewest: int = 1) -> int:
    """The least divisor of `cells` from its square root to twice that; else the root rounded up."""
    root = max(math.sqrt(cells), fewest)
    candidates = range(math.ceil(root), min(math.floor(2 * root), 10**5) + 1)
    return next((count for count in candidates if cells % count == 0), math.ceil(root))


def check_size(
    comm: MPI.Comm,
    shape: Box | MeshFile,
    degrees: dict[str, int],
    vectors: list[str],
    with_flux: bool,
) -> None:
    """Refuse too high a degree, or a run that cannot fit in memory. Collective.

    `degrees` are by unknown. `with_flux` is for a mixed form, which adds a vector to each.
    """
    sizes = {degree: shape.size(comm, degree) for degree in sorted(set(degrees.values()))}
    degree, dimension = max(sizes), sizes[max(sizes)][1]
    if degree > _MAX_DEGREE[dimension]:
        raise InputError(
            f"method.degree: the limit in {dimension}D is {_MAX_DEGREE[dimension]}, not {degree}"
        )
    dofs = sum(sizes[own][0] * dimension ** (name in vectors) for name, own in degrees.items())
    dofs *= 1 + dimension * with_flux
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks = machine.size
    machine.Free()  # type: ignore[union-attr]
    with together(comm):
        require_memory(
            ranks / comm.size * dofs * _BYTES_PER_DOF[dimension] * (1 + degree) / 2,
            f"mesh: a problem of {dofs:.3g} unknowns",
            "Use fewer cells or refinements, a lower degree, or ranks on more machines.",
            ranks,
        )
