"""`mesh.tolerance`: chooses a problem file's mesh, and keeps it with the results."""

import json
import shutil
import sys
import tempfile
import weakref
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fracfem.base.parallel import together
from fracfem.meshes import Domain, read_domain, write_domain
from fracfem.model.problem import Problem
from fracfem.results.inputs import FILES
from fracfem.results.output import Output
from fracfem.schemes.settings import Settings
from fracfem.stepping.accuracy.adaptation import Adapted, Until, adapt
from fracfem.stepping.accuracy.check import Meshes

_MESH, _COARSE, _ESTIMATES = "adapted-mesh.npz", "adapted-coarse-mesh.npz", "adapted-mesh.json"


class ChosenMesh:
    """The `adapted` mesh, and temporary `files` of it for a result folder to copy. Collective."""

    def __init__(self, adapted: Adapted, tolerance: float) -> None:
        self.adapted, self._tolerance, comm = adapted, tolerance, adapted.domain.mesh.comm
        folder = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
        if comm.rank == 0:  # a run may outlive its model, but not its mesh
            weakref.finalize(adapted.domain.mesh, shutil.rmtree, folder, ignore_errors=True)
        self.files = {name: folder / name for name in (_MESH, _ESTIMATES)}
        write_domain(adapted.domain, self.files[_MESH])
        if adapted.coarse:
            self.files[_COARSE] = folder / _COARSE
            write_domain(adapted.coarse, self.files[_COARSE])
        estimates = adapted.error.tolist(), adapted.shortfall, adapted.times, bool(adapted.coarse)
        with together(comm):
            if comm.rank == 0:
                self.files[_ESTIMATES].write_text(json.dumps(estimates))

    def with_estimates(self, meshes: Meshes) -> Meshes:
        """`meshes`, with the errors that were estimated while this mesh was chosen."""
        _, error, shortfall, times, _ = self.adapted
        return replace(
            meshes, error=error, times=times, shortfall=shortfall, tolerance=self._tolerance
        )


def choose_mesh(
    build: Callable[[Domain], Problem],
    until: Until,
    domain: Domain,
    settings: Settings,
    tolerance: float,
    output: Output,
    is_two_grid: bool,
) -> ChosenMesh:
    """The mesh of the run that `output` resumes, or else a refinement of `domain`. Collective."""
    comm = domain.mesh.comm
    if output.resume and (saved := _read_saved(comm, Path(output.directory or "", FILES))):
        return ChosenMesh(saved, tolerance)

    def report(line: str) -> None:
        if output.progress and comm.rank == 0:
            print(line, file=sys.stderr, flush=True)

    adapted = adapt(build, domain, settings, tolerance, report, until)
    return ChosenMesh(adapted if is_two_grid else adapted._replace(coarse=None), tolerance)


def _read_saved(comm: MPI.Comm, folder: Path) -> Adapted | None:
    with together(comm):
        exists = comm.rank == 0 and (folder / _ESTIMATES).exists()
        estimates = json.loads((folder / _ESTIMATES).read_text()) if exists else None
    if not (estimates := comm.bcast(estimates)):
        return None
    error, shortfall, times, has_coarse = estimates
    fine = read_domain(comm, folder / _MESH)
    coarse = read_domain(comm, folder / _COARSE) if has_coarse else None
    return Adapted(fine, np.array(error), shortfall, times, coarse)
