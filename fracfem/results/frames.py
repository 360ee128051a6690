"""The saved fields as plain arrays. Plots read them, and a resumed run rewrites VTX from them."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fracfem.errors import InputError
from fracfem.parallel import Array
from fracfem.results import bundles
from fracfem.results.bundles import Bundle
from fracfem.results.layout import describe, global_dofs
from fracfem.results.storage import DamageError, writing
from fracfem.results.view import View

KIND = "frames"


@dataclass(frozen=True)
class Frames:
    """Fields at `points` (n, dimension) and `times` (k,), as `values[name]` (k, n, ...).

    `cells` are straight simplices, a row of point numbers each. If a field is discontinuous, each
    cell of the mesh has points of its own.
    """

    points: Array
    cells: NDArray[np.int64]
    times: Array
    values: dict[str, Array]


def read_frames(directory: str | os.PathLike[str]) -> Frames:
    """All the fields that a run has saved, whole, in this process."""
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
    parts = [
        (piece["points"], global_dofs(piece, "", piece["cell_dofs"]), rows)
        for piece, rows in zip(bundle.pieces, stored, strict=True)
    ]
    return _join(parts, times, bundle.content["fields"], np.array(bundle.content["simplices"]))


def gather_frame(view: View, time: float) -> Frames | None:
    """A view as one frame, on rank 0. Collective."""
    arrays = describe(view.V, "")
    cells = global_dofs(arrays, "", arrays["cell_dofs"])
    parts = view.V.mesh.comm.gather((view.points(), cells, view.rows()[None]))
    return None if parts is None else _join(parts, np.array([time]), view.shapes, view.simplices())


def _join(
    parts: Sequence[tuple[Array, NDArray[np.int64], Array]],
    times: Array,
    shapes: Mapping[str, Sequence[int]],
    simplices: NDArray[np.int64],
) -> Frames:
    """From each rank's points, cells and (frame, row, node) values."""
    points, cells, stored = zip(*parts, strict=True)
    values, start = {}, 0
    for name, shape in shapes.items():
        rows = slice(start, start := start + math.prod(shape))
        joined = np.concatenate([piece[:, rows] for piece in stored], axis=2)
        values[name] = joined.transpose(0, 2, 1).reshape(len(times), -1, *shape)
    divided = np.vstack(cells)[:, simplices].reshape(-1, simplices.shape[1])
    return Frames(np.vstack(points), divided, times, values)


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
        arrays = {**describe(view.V, ""), "points": view.points()}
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
