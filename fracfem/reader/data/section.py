"""The section `data` of a problem file."""

from pathlib import Path

from mpi4py import MPI

import numpy as np

from fracfem.base.errors import InputError
from fracfem.base.messages import located, shown
from fracfem.base.parallel import Array, together
from fracfem.model.functions import tabulated
from fracfem.model.functions.tabulated import Tabulated
from fracfem.reader.data.sources import file_rows
from fracfem.reader.document import values
from fracfem.reader.document.contents import Document, Key
from fracfem.reader.formulas.scope import Scope
from fracfem.results.fields.saved import SavedField

# The keys that go with each source.
_SOURCES = {
    "file": ("between", "outside", "columns", "sheet"),
    "points": ("between", "outside"),
    "result": ("unknown", "outside"),
}


class DataSection:
    """The `tables` and the saved `fields`, by name. Collective.

    `files` are those to copy into a result folder, by their paths there, and `document` is the
    section with those paths. Files are not read again if the `previous` section has them.
    """

    def __init__(
        self,
        section: Document,
        folder: Path,
        constants: Scope,
        comm: MPI.Comm,
        previous: "DataSection | None" = None,
    ) -> None:
        self._folder, self._constants, self._comm = folder, constants, comm
        self._read: dict[str, tuple[Document, Tabulated | SavedField]] = {}
        self.tables: dict[str, Tabulated] = {}
        self.fields: dict[str, list[SavedField]] = {}
        self.files: dict[str, Path] = {}
        self.document: Document = {}
        for name, keys in section.items():
            _check_source(name, keys)
            before, entry = previous._read.get(name, (None, None)) if previous else (None, None)
            if entry is None or keys != before or "points" in keys:  # points may hold parameters
                entry = self._entry(name, keys)
            self._read[name] = keys, entry
            self._add(name, dict(keys), entry)

    def _entry(self, name: str, keys: Document) -> Tabulated | SavedField:
        readers: dict[str, values.Reader] = {
            "file": values.path,
            "result": values.path,
            "unknown": values.text,
            "between": values.choice(*tabulated.BETWEEN),
            "outside": values.choice(*tabulated.OUTSIDE),
            "columns": values.list_of(_label_or_number, '["time", "head"] or [1, 3]'),
            "sheet": _label_or_number,
            "points": _points,
        }
        given: Document = {"between": "linear", "outside": "refuse"}
        for key, value in keys.items():
            with located(f"data.{name}.{key}"):
                given[key] = readers[key](value, self._constants)
        with located(f"data.{name}"):
            if "result" in given:
                with together(self._comm):
                    folder = self._folder / given["result"]
                    return SavedField(name, folder, given.get("unknown"), given["outside"])
            if (rows := given.get("points")) is None:
                path = self._folder / given["file"]
                rows = file_rows(path, given.get("columns"), given.get("sheet"), self._comm)
            return Tabulated(name, rows, given["between"], given["outside"])

    def _add(self, name: str, keys: Document, entry: Tabulated | SavedField) -> None:
        self.document[name] = keys
        if isinstance(entry, SavedField):
            self.fields[name], keys["result"] = entry.components(), f"data/{name}"
            self.files |= {f"data/{name}/{part}": path for part, path in entry.files.items()}
            return
        self.tables[name] = entry
        if "file" in keys:
            path = self._folder / values.path(keys["file"], self._constants)
            keys["file"] = f"data/{name}/{path.name}"
            self.files[keys["file"]] = path


def remove_replaced_sources(section: Document, overridden: set[Key]) -> None:
    """If an override gives a source, remove the file's source and the keys that only it takes."""
    for name, keys in section.items():
        for source, others in _SOURCES.items():
            if source in keys and ("data", name, source) in overridden:
                for key in [key for key in keys if key not in (source, *others)]:
                    if ("data", name, key) not in overridden:
                        del keys[key]


def _check_source(name: str, keys: Document) -> None:
    sources = [key for key in _SOURCES if key in keys]
    if len(sources) != 1:
        fault = f"has both {' and '.join(sources[:2])}" if sources else "has no source"
        raise InputError(f"data.{name} {fault}: give one of file, points and result")
    if others := [key for key in keys if key not in (*sources, *_SOURCES[sources[0]])]:
        raise InputError(f"data.{name}.{others[0]} has no effect with {sources[0]}: remove it")


def _label_or_number(value: object, scope: Scope) -> str | int:
    return value if type(value) is int else values.text(value, scope)


def _points(value: object, scope: Scope) -> Array:
    if not isinstance(value, list) or not value or not all(isinstance(r, list) for r in value):
        raise InputError(f"rows like [[0, 1], [2, 1.5]] are needed, not {shown(value)}")
    for number, row in enumerate(value, 1):
        if len(row) != len(value[0]):
            raise InputError(
                f"row {number} has {len(row)} numbers and the first row {len(value[0])}. A decimal "
                "mark is a point"
            )
    return np.array([[values.number(entry, scope) for entry in row] for row in value])
