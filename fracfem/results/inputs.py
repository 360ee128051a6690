"""The copy of a problem file and its mesh that makes a result folder enough to resume from."""

import json
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import fields
from pathlib import Path

from fracfem.base.errors import InputError
from fracfem.results.storage.files import (
    PARTIAL,
    DamageError,
    JsonTable,
    checksum,
    read_checksummed,
    to_json,
    write_checksummed,
)
from fracfem.results.storage.folder import remove
from fracfem.schemes.settings import Settings

type Source = tuple[JsonTable, Mapping[str, Path]]  # a document, and its files by name

DOCUMENT, FILES = "problem.json", "problem.files"
# The equation does not depend on these. The time grid and the series are checked on their own.
_CHANGEABLE = (
    "title",
    "output",
    "method.petsc_options",
    "method.verify",
    "time.until",
    *(f"time.{f.name}" for f in fields(Settings)),
)


def stage(folder: Path, source: Source) -> None:
    """Copy the files before earlier results are cleared, for they may be among those."""
    remove(draft := folder / (FILES + PARTIAL))
    for name, path in _files(source).items():
        (draft / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, draft / name)


def keep(folder: Path, source: Source, staged: bool) -> None:
    """Write the document, and put the files in their place if they were just staged."""
    if staged and source[1]:
        remove(folder / FILES)
        (folder / (FILES + PARTIAL)).rename(folder / FILES)
    files = {name: checksum(folder / FILES / name) for name in _files(source)}
    write_checksummed(folder / DOCUMENT, {"document": source[0], "files": files})


def read(folder: Path) -> JsonTable:
    """Read the saved problem, and verify its checksum and those of its files."""
    try:
        kept = read_checksummed(folder / DOCUMENT)
        for name, expected in kept["files"].items():
            if not (path := folder / FILES / name).is_file() or checksum(path) != expected:
                raise DamageError(f"{FILES}/{name} is missing or was altered")
    except DamageError as error:
        raise InputError(
            f"the copy of the problem in {folder} is damaged: {error}. Restore it, or run the "
            "problem again"
        ) from None
    return dict(kept["document"])


def check_same(folder: Path, source: Source) -> None:
    """Raise InputError if the problem differs from the one saved in the folder."""
    if not (folder / DOCUMENT).exists():
        return
    refuse_changes(read(folder), source[0])
    for name, path in _files(source).items():
        if checksum(path) != checksum(folder / FILES / name):
            raise InputError(f"{name} has changed since the run in {folder} began: start a new run")


def refuse_changes(saved: JsonTable, wanted: JsonTable) -> None:
    """Raise InputError if two documents differ in a key that a resumed run must keep."""
    was, now = dict(_leaves(saved)), dict(_leaves(json.loads(json.dumps(wanted, default=to_json))))
    for key in was | now:
        if was.get(key) != now.get(key):
            refuse_fixed(key)


def refuse_fixed(key: str) -> None:
    """Raise InputError if a resumed run must keep this key."""
    if f"{key}.".startswith("output.quantities."):
        raise InputError(
            f"a resumed run cannot change {key}: the quantities are columns of its series, and "
            "the earlier states are gone. Start a new run instead"
        )
    if not any(f"{key}.".startswith(f"{free}.") for free in _CHANGEABLE):
        raise InputError(
            f"a resumed run cannot change {key}: its memory holds the past of the problem as it "
            "was. Start a new run instead"
        )


def _leaves(table: JsonTable, prefix: str = "") -> Iterator[tuple[str, object]]:
    """Each value of a nested table, with its dotted key."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _files(source: Source) -> dict[str, Path]:
    """The files by their names in the copy. One from outside the mesh's folder goes beside it."""
    return {
        Path(name).name if Path(name).is_absolute() or ".." in Path(name).parts else name: path
        for name, path in source[1].items()
    }
