"""The saved fields as plain arrays. Plots read them, and a resumed run rewrites VTX from them."""

import math
import os
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array
from fracfem.meshes.domain import Indices
from fracfem.results.fields.view import View
from fracfem.results.storage import bundles
from fracfem.results.storage.bundles import Bundle
from fracfem.results.storage.files import DamageError, writing
from fracfem.results.storage.layout import global_dofs, layout_arrays

KIND = "frames"


@dataclass(frozen=True)
class Frames:
    """Fields at `points` (n, dimension) and `times` (k,), as `values[name]` (k, n, ...).

    `cells` are straight simplices, a row of point numbers each. If a field is discontinuous, each
    cell of the mesh has points of its own.
    """

    points: Array
    cells: Indices
    times: Array
    values: dict[str, Array]


def read_frames(directory: str | os.PathLike[str]) -> Frames:
    """All the fields that a run has saved, whole, in this process."""
    bundle, times, stored = open_frames(directory)
    values, start = {}, 0
    for name, shape in bundle.content["fields"].items():
        rows = slice(start, start := start + math.prod(shape))
        joined = np.concatenate([piece[:, rows] for piece in stored], axis=2)
        values[name] = joined.transpose(0, 2, 1).reshape(len(times), -1, *shape)
    cells = np.vstack([global_dofs(piece, "", piece["cell_dofs"]) for piece in bundle.pieces])
    simplices = np.array(bundle.content["simplices"])
    points = np.vstack([piece["points"] for piece in bundle.pieces])
    return Frames(points, cells[:, simplices].reshape(-1, simplices.shape[1]), times, values)


def open_frames(directory: str | os.PathLike[str]) -> tuple[Bundle, Array, list[Array]]:
    """A folder's newest frames, with their `stored_frames`. Raises InputError if it has none."""
    if not Path(directory).is_dir():
        raise InputError(f"there is no result folder {directory}")
    if not (found := bundles.find(Path(directory), KIND)):
        raise InputError(
            f'{directory} holds no saved fields: a run saves them unless output.fields is "none"'
        )
    try:
        bundle = bundles.read(MPI.COMM_SELF, found[0])
    except DamageError as error:
        raise InputError(f"the saved fields in {found[0]} are damaged: {error}") from None
    times, stored = stored_frames(bundle)
    if len(times) == 0:
        raise InputError(f"the run in {directory} has not saved any field yet")
    return bundle, times, stored


def stored_frames(bundle: Bundle) -> tuple[Array, list[Array]]:
    """The times of the frames that every rank wrote whole, and (frame, row, node) for each rank."""
    rows = sum(math.prod(shape) for shape in bundle.content["fields"].values())
    files = [(piece.path.with_suffix(".values"), len(piece["points"])) for piece in bundle.pieces]
    sizes = (path.stat().st_size // (8 + 8 * rows * n) if path.exists() else 0 for path, n in files)
    if (count := min(sizes)) == 0:
        return np.empty(0), []
    records = [np.memmap(path, "<f8", "r", shape=(count, 1 + rows * n)) for path, n in files]
    stored = [np.asarray(r[:, 1:]).reshape(count, rows, (r.shape[1] - 1) // rows) for r in records]
    return np.array(records[0][:, 0]), stored


class FrameWriter:
    """Appends to a new set of frames, which replaces the folder's at `publish`. Collective."""

    def __init__(self, view: View, folder: Path) -> None:
        self._view, self._folder, self._comm = view, folder, view.V.mesh.comm
        content = {"fields": view.shapes, "simplices": view.simplices()}
        arrays = {**layout_arrays(view.V, ""), "points": view.points()}
        self._path = bundles.write(self._comm, folder, KIND, content, arrays)

    def append(self, time: float) -> None:
        with writing(self._comm, self._folder), self._values().open("ab") as file:
            file.write(np.append(time, self._view.rows()).astype("<f8", copy=False).data)

    def sync(self) -> None:
        with writing(self._comm, self._folder), self._values().open("ab") as file:
            os.fsync(file.fileno())

    def publish(self) -> None:
        self.sync()
        self._path = bundles.publish(self._comm, self._path)

    def _values(self) -> Path:
        return self._path / f"rank-{self._comm.rank}.values"
