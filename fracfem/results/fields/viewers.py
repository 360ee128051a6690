"""The files that ParaView opens, written by DOLFINx."""

import shutil
from contextlib import suppress
from pathlib import Path

import basix.ufl
from dolfinx import fem, io
from dolfinx.mesh import Mesh

from fracfem.base.errors import InputError
from fracfem.results.fields.view import View, shaped
from fracfem.results.storage.files import write_failure, writing
from fracfem.results.storage.reference import Element

NAMES = ("fields.bp", "fields.xdmf", "fields.h5")
_VTX_OWN_NAMES = ("step", "geometry", "connectivity", "types")
# As written, and as it should be. They have one length, so the file is mended in place.
_XINCLUDE = b'"https://www.w3.org/2001/XInclude"', b'"http://www.w3.org/2001/XInclude" '
_HEAD_BYTES = 512  # they hold the root element
_SPARE_BYTES = 1 << 18  # for the formats' own headers and indices


def check_format(kind: str, mesh: Mesh) -> None:
    if kind == "vtx" and not hasattr(io, "VTXWriter"):
        raise InputError('this DOLFINx has no ADIOS2, which VTX needs: use fields = "xdmf"')
    if kind == "xdmf" and (degree := mesh.geometry.cmaps[0].degree) > 2:
        raise InputError(f'XDMF cannot hold curved cells of degree {degree}: use fields = "vtx"')


class ViewerFile:
    """Writes a view as VTX, in full, or as XDMF, which holds values at the mesh's nodes.

    In XDMF a discontinuous field has its value at each cell's midpoint. Collective.
    """

    def __init__(self, kind: str, view: View, folder: Path) -> None:
        self._view, self._folder, self._mesh = view, folder, view.V.mesh
        self._samples: list[fem.Function] = []
        self._file: io.VTXWriter | io.XDMFFile
        self._require_space()
        if kind == "vtx":
            for function in view.functions:
                function.name += "_" * (function.name in _VTX_OWN_NAMES)
            path, once = folder / "fields.bp", io.VTXMeshPolicy.reuse
            self._file = io.VTXWriter(self._mesh.comm, path, view.functions, mesh_policy=once)
            return
        for (name, shape), continuous in zip(view.shapes.items(), view.continuous, strict=True):
            V = fem.functionspace(self._mesh, self._sample_element(continuous))
            self._samples.append(fem.Function(shaped(V, shape), name=name))
        self._file = io.XDMFFile(self._mesh.comm, folder / "fields.xdmf", "w")
        self._file.write_mesh(self._mesh)

    def write(self, time: float) -> None:
        self._require_space()
        try:
            if not isinstance(self._file, io.XDMFFile):
                self._file.write(time)
                return
            for sample, function in zip(self._samples, self._view.functions, strict=True):
                sample.interpolate(function)
                sample.x.scatter_forward()
                self._file.write_function(sample, time)
            self._file.flush()
            with writing(self._mesh.comm, self._folder):
                self._correct_namespace()
        except RuntimeError as error:
            raise write_failure(self._folder, " ".join(str(error).split())) from error

    def close(self) -> None:
        self._file.close()
        with suppress(OSError):
            self._correct_namespace()

    def _correct_namespace(self) -> None:
        """DOLFINx misspells XInclude's namespace, on which VTK's older XDMF reader crashes."""
        if isinstance(self._file, io.XDMFFile) and self._mesh.comm.rank == 0:
            with (self._folder / "fields.xdmf").open("r+b") as file:
                head = file.read(_HEAD_BYTES)
                file.seek(0)
                file.write(head.replace(*_XINCLUDE))

    def _sample_element(self, continuous: bool) -> Element:
        if not continuous:
            return basix.ufl.element("DG", self._mesh.basix_cell(), 0)
        return self._view.V.ufl_domain().ufl_coordinate_element().sub_elements[0]

    def _require_space(self) -> None:
        """Check the free space first: ADIOS2 and HDF5 cannot be closed after a failed write."""
        V, comm = self._view.V, self._mesh.comm
        cells = self._mesh.topology.index_map(self._mesh.topology.dim).size_global
        columns = 6 + 9 * len(self._view.functions)  # the nodes, and at most a matrix a field
        numbers = V.dofmap.index_map.size_global * columns + cells * (V.element.space_dimension + 1)
        with writing(comm, self._folder):
            if comm.rank == 0 and shutil.disk_usage(self._folder).free < 8 * numbers + _SPARE_BYTES:
                raise OSError("No space left on device")
