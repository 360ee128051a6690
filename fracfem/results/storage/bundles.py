"""Bundles: numbered folders with a manifest and a file of arrays for each rank.

Checkpoints and saved fields are bundles. One is written under a temporary name, and renamed when
it is complete.
"""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from fracfem.base.parallel import together
from fracfem.results.storage.files import (
    FORMAT,
    PARTIAL,
    JsonTable,
    Numbers,
    Piece,
    read_checksummed,
    write_arrays,
    write_checksummed,
    writing,
)
from fracfem.results.storage.folder import remove


@dataclass(frozen=True)
class Bundle:
    path: Path
    content: JsonTable
    pieces: list[Piece]


def patterns(kind: str) -> tuple[str, str]:
    """Globs of the complete bundles of a kind, and of one that is being written."""
    return f"{kind}-{'[0-9]' * 8}", kind + PARTIAL


def find(folder: Path, kind: str) -> list[Path]:
    """The complete bundles of a kind, newest first."""
    return sorted(folder.glob(patterns(kind)[0]), reverse=True)


def read(comm: MPI.Comm, path: Path) -> Bundle:
    """Open a bundle; the ranks share the work of checking it. Collective; raises DamageError."""
    with together(comm):
        manifest = read_checksummed(path / "manifest.json")
        pieces = [Piece(path, contents) for contents in manifest.pop("pieces")]
        for piece in pieces[comm.rank :: comm.size]:
            piece.verify()
    return Bundle(path, manifest, pieces)


def write(
    comm: MPI.Comm,
    folder: Path,
    kind: str,
    content: JsonTable,
    arrays: Mapping[str, Numbers],
    sync: bool = True,
    version: int = FORMAT,
) -> Path:
    """Write a draft of rank 0's content and each rank's arrays, for `publish`. Collective."""
    draft = folder / (kind + PARTIAL)
    with _discarding(comm, draft):
        with writing(comm, folder):
            if comm.rank == 0:
                remove(draft)
                draft.mkdir()
        with writing(comm, folder):
            contents = write_arrays(draft / f"rank-{comm.rank}.bin", arrays, sync)
        pieces = comm.gather(contents)
        with writing(comm, folder):
            if comm.rank == 0:
                write_checksummed(draft / "manifest.json", {**content, "pieces": pieces}, version)
    return draft


def publish(comm: MPI.Comm, draft: Path, keep: Path | None = None) -> Path:
    """Make a draft the newest bundle, then remove the older ones but `keep`. Collective."""
    folder, kind, path = draft.parent, draft.stem, draft
    with writing(comm, folder):
        if comm.rank == 0:
            older = find(folder, kind)
            number = int(older[0].name[-8:]) + 1 if older else 1
            _sync_directory(draft)
            path = draft.rename(folder / f"{kind}-{number:08d}")
            _sync_directory(folder)
            for old in older:
                if old != keep:
                    remove(old.rename(draft))  # a kill must not leave half of it under its name
    return comm.bcast(path)


@contextmanager
def _discarding(comm: MPI.Comm, draft: Path) -> Iterator[None]:
    """Remove the draft if writing it fails, so that a full disk gets its space back."""
    try:
        yield
    except Exception:
        if comm.rank == 0:
            with suppress(OSError):
                remove(draft)
        raise


def _sync_directory(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    with suppress(OSError):  # not every file system syncs folders
        os.fsync(descriptor)
    os.close(descriptor)
