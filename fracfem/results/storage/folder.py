"""Locks a result folder for one job, and protects the results that it already holds."""

import errno
import os
import shutil
import tempfile
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

from mpi4py import MPI

from fracfem.base.errors import InputError, SolveError
from fracfem.base.parallel import together
from fracfem.results.storage import lock
from fracfem.results.storage.files import writing

_TRASH = ".fracfem-trash-"


class Folder:
    """A context that locks the folder `path`. Entering and `clear` are collective; leaving is not.

    `names` are glob patterns of what the job writes there. Nothing else is ever removed. If some of
    them exist (`occupied`), the folder is refused unless `reuse` allows it.
    """

    def __init__(
        self, comm: MPI.Comm, path: str | os.PathLike[str], names: Sequence[str], reuse: bool
    ) -> None:
        self.comm, self.label, self.path = comm, os.fspath(path), Path(path).absolute()
        self.occupied = False
        self._names, self._reuse = names, reuse
        self._lock: lock.Lock | None = None
        self._created: list[Path] = []

    def __enter__(self) -> Self:
        try:
            with together(self.comm):
                if self.comm.rank == 0:
                    self._claim()
        except BaseException:
            self.__exit__()
            raise
        self.occupied = self.comm.bcast(self.occupied)
        return self

    def __exit__(self, *_: object) -> None:
        if self._lock is not None:
            for trash in self.path.glob(_TRASH + "*"):
                shutil.rmtree(trash, ignore_errors=True)
            self._lock.release()
            self._lock = None
        for folder in self._created:  # refused input leaves no empty folder behind
            with suppress(OSError):
                folder.rmdir()

    @property
    def lost(self) -> bool:
        """Whether another run has taken the folder, as far as this rank has noticed."""
        return self._lock is not None and self._lock.lost

    def require_held(self) -> None:
        """Raise SolveError if another run has taken the folder. Collective."""
        with together(self.comm):
            if self._lock is not None:
                self._lock.refresh()
            if self.lost:
                raise SolveError(
                    f"another run has taken over the folder {self.label}, so this one stops"
                )

    def clear(self) -> None:
        """Remove the earlier results. Call it once the input is known to be good."""
        with together(self.comm):
            if self.comm.rank == 0:
                for path in self._results():
                    remove(path)

    def _results(self) -> list[Path]:
        return [path for name in self._names for path in sorted(self.path.glob(name))]

    def _claim(self) -> None:
        try:
            self._created = [p for p in (self.path, *self.path.parents) if not p.exists()]
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = lock.Lock(self.path)
        except lock.HeldError as held:
            if held.host:
                raise InputError(
                    f"the folder {self.label} is in use by another run, on {held.host}. If that "
                    f"run was killed, wait {lock.STALE_SECONDS / 60:g} minutes or remove "
                    f"{Path(self.label, lock.NAME)}"
                ) from None
            raise InputError(
                f"the folder {self.label} is in use by another run: wait for it to end, or "
                "choose another folder"
            ) from None
        except OSError as error:
            cause = "it is a file" if self.path.is_file() else error.strerror
            raise InputError(
                f"cannot write to the folder {self.label} ({cause}): choose another folder"
            ) from None
        found = self._results()
        self.occupied = bool(found)
        if found and not self._reuse:
            raise InputError(
                f"the folder {self.label} already holds results ({found[0].name}): choose another "
                "folder, or replace them with --overwrite (in Python, overwrite=True)"
            )


def remove(path: Path) -> None:
    """Remove a file, a link or a whole folder, if it exists.

    NFS keeps a file that some process has open. Its folder is then moved aside, to go later.
    """
    if not path.is_dir() or path.is_symlink():
        path.unlink(missing_ok=True)
        return
    try:
        shutil.rmtree(path)
    except OSError as error:
        if error.errno not in (errno.ENOTEMPTY, errno.EBUSY):
            raise
        path.rename(Path(tempfile.mkdtemp(prefix=_TRASH, dir=path.parent), path.name))


def set_aside(comm: MPI.Comm, folder: Path, names: Sequence[str], what: str, t: float) -> None:
    """Move files that a resumed run cannot continue out of its way, and say so. Collective."""
    where = ""
    with writing(comm, folder):
        if comm.rank == 0 and (left := [name for name in names if (folder / name).exists()]):
            aside = Path(tempfile.mkdtemp(prefix="set-aside-", dir=folder))
            for name in left:
                (folder / name).rename(aside / name)
            where = f"; what was left is in {aside.name}"
    warnings.warn(
        f"{what} had been removed or altered, and will start again at t = {t:g}"
        + comm.bcast(where),
        stacklevel=1,
    )
