"""The folder of a fit."""

import csv
import io
import json
from copy import deepcopy

from fracfem.base.errors import InputError, SolveError
from fracfem.base.parallel import together
from fracfem.fitting.report.curves import Columns
from fracfem.fitting.report.result import Fit
from fracfem.reader.document.contents import dump
from fracfem.results.storage.files import write_text
from fracfem.results.storage.folder import Folder
from fracfem.results.summary import strict, versions

SUMMARY, PICTURE, PROBLEM, RESIDUALS = "fit.json", "fit.png", "fitted.toml", "residuals.csv"
CURVES, COPIES = "curves.csv", "fitted.files"
NAMES = (SUMMARY, PICTURE, PROBLEM, RESIDUALS, CURVES, COPIES)


def write(fit: Fit, folder: Folder) -> None:
    """Replace the results in the folder. Collective."""
    figure, contents = fit.plot(), {}
    with together(folder.comm):
        if figure is not None:  # on rank 0
            from fracfem.fitting.report.picture import png

            contents = _copies(fit) | {PICTURE: png(figure)}
    folder.clear()  # only now, since the copies may come from it
    with together(folder.comm):
        if not contents:
            return
        try:
            for name, data in contents.items():
                (folder.path / name).parent.mkdir(parents=True, exist_ok=True)
                (folder.path / name).write_bytes(data)
            write_text(folder.path / RESIDUALS, _csv(fit.residuals))
            if fit.curves:
                write_text(folder.path / CURVES, _csv(fit.curves))
            write_text(folder.path / PROBLEM, _problem(fit))
            summary = strict({"format": 1, **fit.summary, "versions": versions()})
            write_text(folder.path / SUMMARY, json.dumps(summary, indent=2) + "\n")
        except OSError as error:
            raise SolveError(
                f"cannot write to {folder.label} ({error.strerror}). The fit was:\n{fit}"
            ) from None


def _copies(fit: Fit) -> dict[str, bytes]:
    """The mesh and data files that the problem names, by their paths in the folder."""
    if outside := [name for name in fit.model.files if name.startswith("..")]:
        raise InputError(f"{outside[0]} must be in the mesh file's folder, or below it")
    return {f"{COPIES}/{name}": path.read_bytes() for name, path in fit.model.files.items()}


def _problem(fit: Fit) -> str:
    document = deepcopy(fit.model.document)
    for table in document.get("mesh", {}), *document.get("data", {}).values():
        for key in {"file", "facets", "result"} & table.keys():
            table[key] = f"{COPIES}/{table[key]}"
    return f"# With fitted parameters. {SUMMARY} gives their standard errors.\n{dump(document)}"


def _csv(columns: Columns) -> str:
    text = io.StringIO()
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    csv.writer(text, lineterminator="\n").writerows([columns, *rows])
    return text.getvalue()
