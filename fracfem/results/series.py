"""Probes, integrals and errors at every time level: in `series.csv`, and in bounded memory."""

import csv
import io
import os
from array import array
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from xxhash import xxh3_64

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array
from fracfem.results.storage.files import JsonTable

NAME = "series.csv"
MOST_ROWS = 100_000  # more than a plot can show, and under a megabyte a column
_BLOCK_BYTES = 1 << 20


class Series:
    """The rows of the series in memory.

    Beyond `most_rows` it keeps every second row, then every fourth, and so on, and always the last.
    """

    def __init__(self, columns: Sequence[str], most_rows: int = MOST_ROWS) -> None:
        self.columns, self.last = list(columns), [0.0] * len(columns)
        self._most_values = 2 * (most_rows // 2) * len(columns)
        self._values, self._count, self._stride = array("d"), 0, 1

    def append(self, row: list[float]) -> None:
        if self._count % self._stride == 0:
            if len(self._values) == self._most_values:
                self._values = array("d", self._table()[::2].tobytes())
                self._stride *= 2
            self._values.extend(row)
        self._count += 1
        self.last = row

    def arrays(self) -> dict[str, Array]:
        skipped = [self.last] if (self._count - 1) % self._stride else []
        return dict(zip(self.columns, np.vstack([self._table(), *skipped]).T, strict=True))

    def _table(self) -> Array:
        return np.frombuffer(self._values).reshape(-1, len(self.columns))


class SeriesFile:
    """Writes each row at once, so that a killed run has lost none. For one rank."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / NAME
        self.error: OSError | None = None
        self._file: io.FileIO | None = None
        self._digest, self._size = xxh3_64(), 0

    def start(self, columns: Sequence[str]) -> None:
        header = io.StringIO()  # each name begins with a word of ours, so none reads as a formula
        csv.writer(header, lineterminator="\n").writerow(columns)
        self._file, self._digest, self._size = io.FileIO(self.path, "w"), xxh3_64(), 0
        self._write(header.getvalue().encode())

    def reopen(self, mark: JsonTable, series: Series) -> bool:
        """Truncate the file to a mark and read it into `series`. False if the file was altered."""
        if not self.path.is_file():
            return False
        with self.path.open("rb") as file:
            while block := file.read(min(_BLOCK_BYTES, mark["bytes"] - self._size)):
                self._digest.update(block)
                self._size += len(block)
        if self._digest.hexdigest() != mark["checksum"]:
            return False
        os.truncate(self.path, self._size)
        with self.path.open(encoding="utf-8", newline="") as text:
            rows = csv.reader(text)
            next(rows)
            for row in rows:
                series.append(list(map(float, row)))
        self._file = io.FileIO(self.path, "a")
        return True

    def append(self, row: list[float]) -> None:
        """Write a row. A failure is kept in `error`, and `mark` raises it."""
        self._write((",".join(map(repr, row)) + "\n").encode())

    def mark(self) -> JsonTable:
        """Flush the file, and return its length and checksum for `reopen`."""
        if self.error is not None:
            raise self.error
        assert self._file is not None
        os.fsync(self._file.fileno())
        return {"bytes": self._size, "checksum": self._digest.hexdigest()}

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def _write(self, line: bytes) -> None:
        assert self._file is not None
        if self.error is not None:
            return
        try:
            written = 0
            while written < len(line):
                written += self._file.write(line[written:])
        except OSError as error:
            self.error = error
            with suppress(OSError):  # half a number would read as another number
                self._file.truncate(self._size)
            return
        self._digest.update(line)
        self._size += len(line)


def read_series(directory: str | os.PathLike[str]) -> dict[str, Array]:
    """The columns of a folder's `series.csv`, with all their rows."""
    path = Path(directory, NAME)
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            columns = next(csv.reader(file))
            whole = (line for line in file if line.endswith("\n"))  # the run may be writing
            table = np.loadtxt(whole, delimiter=",", ndmin=2).reshape(-1, len(columns))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, StopIteration):
        raise InputError(f"{path} is not the table of numbers that a run writes") from None
    return dict(zip(columns, table.T, strict=True))
