"""Atomic writes of text and checksummed JSON, and binary files of arrays, one for each rank."""

import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64

from fracfem.base.errors import InputError, SolveError
from fracfem.base.parallel import together

type JsonTable = dict[str, Any]  # a JSON object
type Numbers = NDArray[Any]  # floats or integers, as the file's table of contents says

FORMAT = 1  # of summaries, frames and saved problems
CHECKPOINT_FORMAT = 2  # each class that saves its state also reads its names of format 1
PARTIAL = ".partial"
_BLOCK_BYTES = 1 << 20  # small enough to be still in the cache when it is written after hashing


class DamageError(InputError):
    """A file is missing, truncated or fails its checksum."""


@contextmanager
def writing(comm: MPI.Comm, folder: Path) -> Iterator[None]:
    """Raise a failed write on any rank as a SolveError on all ranks. Collective."""
    try:
        with together(comm):
            yield
    except OSError as error:
        raise write_failure(folder, error.strerror or str(error)) from error


def write_failure(folder: Path, cause: str) -> SolveError:
    return SolveError(
        f"cannot write to {folder} ({cause}). Make room there, or move the folder to a place "
        "that can be written, then resume the run or start it again"
    )


def write_text(path: Path, text: str) -> None:
    """Replace a file atomically."""
    partial = path.with_name(path.name + PARTIAL)
    try:
        with partial.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_checksummed(path: Path, content: JsonTable, version: int = FORMAT) -> None:
    """Write JSON with the format version and a checksum."""
    wrapped = {"format": version, "checksum": _json_checksum(content), "content": content}
    write_text(path, json.dumps(wrapped, indent=1, default=to_json) + "\n")


def read_checksummed(path: Path) -> JsonTable:
    """Read what `write_checksummed` wrote. Raises DamageError if the checksum does not match."""
    try:
        wrapped = json.loads(path.read_bytes())
        whole = wrapped["checksum"] == _json_checksum(wrapped["content"])
        version = int(wrapped["format"])
    except OSError as error:
        raise DamageError(f"{path.name} cannot be read ({error.strerror})") from None
    except (ValueError, LookupError, TypeError):
        raise DamageError(f"{path.name} is cut short or was altered") from None
    if not FORMAT <= version <= CHECKPOINT_FORMAT:
        raise DamageError(f"{path.name} has format {version}, which needs a newer fracfem")
    if not whole:
        raise DamageError(f"{path.name} was altered")
    return wrapped["content"]


def to_json(value: object) -> object:
    """Convert what the json module cannot write: NumPy values to lists and numbers, else text."""
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _json_checksum(content: JsonTable) -> str:
    return xxh3_64(json.dumps(content, default=to_json).encode()).hexdigest()


def checksum(path: Path) -> str:
    digest = xxh3_64()
    with path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            digest.update(block)
    return digest.hexdigest()


def row_blocks(array: Numbers) -> Iterator[slice]:
    """Slices that cut an array's first axis into blocks of about a megabyte."""
    rows = max(1, _BLOCK_BYTES // max(1, array.itemsize * math.prod(array.shape[1:])))
    return (slice(start, start + rows) for start in range(0, len(array), rows))


def write_arrays(path: Path, arrays: Mapping[str, Numbers], sync: bool) -> JsonTable:
    """Write arrays end to end, with no copy of any, and return the table of contents."""
    digest, places = xxh3_64(), {}
    with path.open("wb") as file:
        for name, array in arrays.items():
            places[name] = {"offset": file.tell(), "type": array.dtype.str, "shape": array.shape}
            for rows in row_blocks(array):
                block = np.ascontiguousarray(array[rows]).reshape(-1).data
                digest.update(block)
                file.write(block)
            padding = bytes(-file.tell() % 8)
            digest.update(padding)
            file.write(padding)
        if sync:
            file.flush()
            os.fsync(file.fileno())
    return {"file": path.name, "checksum": digest.hexdigest(), "arrays": places}


class Piece:
    """The arrays that one rank wrote. They are mapped, so only the parts in use are read."""

    def __init__(self, folder: Path, contents: JsonTable) -> None:
        self.path, self._contents = folder / Path(contents["file"]).name, contents

    def __contains__(self, name: str) -> bool:
        return name in self._contents["arrays"]

    def __getitem__(self, name: str) -> Numbers:
        place = self._contents["arrays"][name]
        dtype, shape = np.dtype(place["type"]), tuple(place["shape"])
        if dtype.kind not in "fiu":
            raise DamageError(f"{self.path.name} holds something other than numbers")
        if 0 in shape:
            return np.empty(shape, dtype)
        return np.asarray(np.memmap(self.path, dtype, "r", place["offset"], shape))

    def verify(self) -> None:
        try:
            if checksum(self.path) != self._contents["checksum"]:
                raise DamageError(f"{self.path.name} is cut short or was altered")
        except OSError as error:
            raise DamageError(f"{self.path.name} cannot be read ({error.strerror})") from None
