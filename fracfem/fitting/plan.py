"""What is to be fitted: the section fit of a problem file, overridden by the caller's arguments."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from fracfem.base.errors import InputError
from fracfem.base.messages import located, shown, suggestion
from fracfem.fitting.data.dataset import Dataset, as_list
from fracfem.fitting.parameters import FreeChoice
from fracfem.problems import catalog
from fracfem.reader.document.values import choice
from fracfem.reader.formulas.scope import Scope
from fracfem.reader.model import Model
from fracfem.reader.tables.table import TableSource

CHOICES = {
    "residuals": ("absolute", "relative", "log"),
    "intervals": ("linear", "profile"),
    "noise": ("auto", "correlated"),
}
_KEYS = ("free", "data", *CHOICES)

type Data = TableSource | Dataset | Sequence[TableSource | Dataset]


@dataclass(frozen=True)
class Plan:
    datasets: list[Dataset]
    free: FreeChoice
    residuals: str
    intervals: str
    noise: str


def read_plan(model: Model, data: Data | None, **arguments: FreeChoice | None) -> Plan:
    """Check the section fit. `arguments` replace its keys, unless they are None."""
    if not isinstance(model.fit_keys, dict):
        raise InputError(f"fit must be a table of keys, [fit], and is {shown(model.fit_keys)}")
    for key in model.fit_keys:
        if key not in _KEYS:
            misplaced = key in Dataset.__dataclass_fields__
            advice = "It belongs under [[fit.data]]." if misplaced else suggestion(key, _KEYS)
            raise InputError(f"unknown key fit.{key[:60]}. {advice}")
    keys = model.fit_keys | {key: value for key, value in arguments.items() if value is not None}
    words = {}
    for key, choices in CHOICES.items():
        with located(f"fit.{key}"):
            words[key] = choice(*choices)(keys.get(key, choices[0]), Scope({}))
    if not (found := datasets(model, data)):
        raise InputError(
            "there are no data to fit: name a table, as in `fracfem fit PROBLEM data.csv`, or add "
            '[[fit.data]] with file = "data.csv" to the problem file'
        )
    return Plan(found, keys.get("free", []), **words)


def datasets(model: Model, data: Data | None) -> list[Dataset]:
    """The given data, or else the problem file's. A path that the file describes gets its keys."""
    described = []
    entries = model.fit_keys.get("data", []) if isinstance(model.fit_keys, dict) else []
    for number, keys in enumerate(as_list(entries), 1):
        with located(f"[[fit.data]] number {number}"):
            dataset = Dataset.from_keys(keys)
        described.append(replace(dataset, file=_resolved(model.folder, str(dataset.path))))
    if data is None:
        return described
    found = []
    for entry in data if isinstance(data, list | tuple) and _are_tables(data) else [data]:
        dataset = entry if isinstance(entry, Dataset) else Dataset(entry)  # type: ignore[arg-type]
        if dataset.path is not None:
            dataset = replace(dataset, file=_resolved(Path(), dataset.path))
        same = [other for other in described if _is_same_file(dataset, other)]
        found += same if same and not isinstance(entry, Dataset) else [dataset]
    return found


def _are_tables(entries: Sequence[object]) -> bool:
    """Whether each entry is a table. Pairs of a name and a column are together only one."""
    return all(
        isinstance(entry, Dataset | str | os.PathLike | Mapping) or hasattr(entry, "keys")
        for entry in entries
    )


def _is_same_file(one: Dataset, other: Dataset) -> bool:
    return bool(one.path and os.path.realpath(one.path) == os.path.realpath(str(other.path)))


def _resolved(folder: Path, name: str) -> Path:
    """The path of a table: in the folder, or else among the shipped ones."""
    if "\0" in name:
        raise InputError(f"{shown(name)} is not the name of a file")
    path, shipped = folder / os.path.expanduser(name), Path(catalog.__file__).parent / name
    is_shipped = shipped.name == name and shipped.suffix in (".csv", ".dat") and shipped.exists()
    return shipped if is_shipped and not os.path.exists(path) else path
