"""Meshes from files. The first rank reads; every rank gets the mesh, or the same error."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, lru_cache, partial
from pathlib import Path

from mpi4py import MPI

from dolfinx.mesh import Mesh

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array, together
from fracfem.meshes.cells import Cells
from fracfem.meshes.distribution import distribute, refined_mesh
from fracfem.meshes.domain import Domain, Groups
from fracfem.meshes.files.abaqus import included_files, read_abaqus
from fracfem.meshes.files.contents import Contents
from fracfem.meshes.files.conversion import to_cells
from fracfem.meshes.files.geo import geo_files, read_geo
from fracfem.meshes.files.gmsh import read_gmsh
from fracfem.meshes.files.meshio_formats import companion_files, meshio_format, read_meshio
from fracfem.meshes.files.xdmf import data_files, read_xdmf

# By extension: the reader, and the function that lists the other files that it needs.
_FORMATS: dict[str, tuple[Callable[[Path], Contents], Callable[[Path], list[Path]]]] = {
    **dict.fromkeys((".msh", ".msh2", ".msh4"), (read_gmsh, lambda _: [])),
    **dict.fromkeys((".xdmf", ".xmf"), (read_xdmf, data_files)),
    **dict.fromkeys((".geo", ".geo_unrolled"), (read_geo, geo_files)),
    ".inp": (read_abaqus, included_files),
}
# Up to this size every rank solves the whole coarse problem, which is faster than messages.
_SMALL_COARSE_MESH = 4000
# In cells. Multigrid is not chosen for a smaller mesh, so its levels are not built.
_FEWEST_FOR_MULTIGRID = 4000


def file_domains(
    comm: MPI.Comm,
    path: Path | str,
    refine: int = 0,
    with_coarse: bool = False,
    *,
    facets: Path | str | None = None,
    periodic: bool | Sequence[str] = False,
    ghost_cells: bool = False,
) -> tuple[Domain, Domain | None]:
    """Read a mesh, and return it refined `refine` times and, if `with_coarse`, unrefined.

    `facets` is a second file, with groups of facets. `periodic` is true to follow the links of a
    Gmsh file, or names the axes whose ends are joined. Integrals over `dS` need `ghost_cells`.
    Collective.
    """
    cells, groups, count, dim = _read_on_first_rank(comm, path, facets, periodic)

    @cache
    def level(refine: int) -> Mesh:
        return refined_mesh(comm, cells, refine)[0]

    def build(refine: int) -> Domain:
        domain, levels = distribute(comm, cells, groups, refine, ghost_cells), []
        if dim > 1 and count * 2 ** (dim * refine) >= _FEWEST_FOR_MULTIGRID:
            levels = list(map(level, reversed(range(refine))))
        coarser = partial(build, refine - 1) if refine else None
        return replace(domain, coarser_meshes=tuple(levels), build_coarser=coarser)

    fine = build(refine)
    if not with_coarse:
        return fine, None
    if count <= _SMALL_COARSE_MESH:
        return fine, distribute(MPI.COMM_SELF, comm.bcast(cells), groups, 0)
    return fine, build(0)


def file_cell_count(
    comm: MPI.Comm,
    path: Path | str,
    *,
    facets: Path | str | None = None,
    periodic: bool | Sequence[str] = False,
) -> tuple[int, int]:
    """The number of cells before refinement, and their dimension. Collective."""
    return _read_on_first_rank(comm, path, facets, periodic)[2:]


def mesh_files(path: Path | str) -> list[Path]:
    """The file, and those that it refers to."""
    path = Path(path)
    with errors_naming(path):
        if not path.is_file():
            raise InputError("there is no such file")
        if path.suffix.lower() not in _FORMATS and meshio_format(path) is None:
            raise InputError(
                "its extension is that of no mesh format. Give a Gmsh .msh or .geo file, an .xdmf "
                "file, or another that meshio reads, such as .vtu, .inp, .med or .mesh"
            )
        _, find = _FORMATS.get(path.suffix.lower(), (read_meshio, companion_files))
        for other in (others := find(path)):
            if not other.is_file():
                raise InputError(f"it needs {other.name}, which is missing")
        return [path, *others]


def _read_on_first_rank(
    comm: MPI.Comm, path: Path | str, facets: Path | str | None, periodic: bool | Sequence[str]
) -> tuple[Cells | None, Groups, int, int]:
    """The cells on the first rank; and on all, the groups, the cell count and the dimension."""
    cells, facts = None, None
    with together(comm):
        if comm.rank == 0:
            files = mesh_files(path) + (mesh_files(facets) if facets else [])
            with errors_naming(Path(path)):
                digests = tuple(map(_digest, files))
            axes = periodic if isinstance(periodic, bool) else tuple(periodic)
            cells, groups = _read(Path(path), Path(facets) if facets else None, axes, digests)
            facts = (groups, len(cells), cells.dim)
    groups, count, dim = comm.bcast(facts)
    return cells, groups, count, dim


@lru_cache(maxsize=1)
def _read(
    path: Path, facets: Path | None, periodic: bool | tuple[str, ...], digests: tuple[bytes, ...]
) -> tuple[Cells, Groups]:
    """Read and check a file. Cached, because its cells are counted before its mesh is built."""
    with errors_naming(path):
        contents = _contents(path, with_links=bool(periodic)).checked()
    if facets:
        with errors_naming(facets):
            contents = contents.with_facets(_contents(facets, contents.points).checked())
    with errors_naming(path):
        return to_cells(contents, periodic)


def _contents(path: Path, points: Array | None = None, with_links: bool = False) -> Contents:
    read, _ = _FORMATS.get(path.suffix.lower(), (read_meshio, companion_files))
    if read is read_gmsh:
        return read_gmsh(path, with_links)
    return read_xdmf(path, points) if read is read_xdmf else read(path)


def _digest(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha1").digest()


@contextmanager
def errors_naming(path: Path) -> Iterator[None]:
    """Turn any failure of a reader into an `InputError` that names the file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"cannot use the mesh {path}: {error}") from None
    except Warning:
        raise
    except OSError as error:
        raise InputError(f"cannot read the mesh {path}: {error.strerror or error}") from error
    except Exception as error:  # the parsers raise all kinds on a damaged file
        detail = str(error).partition("\n")[0][:200] or type(error).__name__
        raise InputError(
            f"cannot read the mesh {path}: it is damaged ({detail}). Save it again"
        ) from error
