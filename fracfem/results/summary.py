"""`summary.json`: strict JSON, replaced in one step, and written even when the disk is full."""

import json
import math
import os
import platform
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mpi4py
import petsc4py

import basix
import dolfinx
import numpy as np
import scipy
import ufl

import fracfem
from fracfem.base.errors import InputError
from fracfem.results.storage.files import JsonTable, to_json, write_text

NAME, RESERVE = "summary.json", ".fracfem-reserve"
_SPARE_BYTES = 16384  # for the messages and warnings that the last summary may add


def versions() -> dict[str, str]:
    modules = fracfem, dolfinx, basix, ufl, petsc4py, mpi4py, np, scipy
    return {"python": platform.python_version(), **{m.__name__: m.__version__ for m in modules}}


def strict(value: object) -> Any:
    """Convert to plain lists, dicts and numbers, with None for NaN and infinity."""
    if isinstance(value, Mapping):
        return {str(key): strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else strict(to_json(value))


def has_mesh(summary: JsonTable) -> bool:
    """False for a run of ordinary differential equations, whose one probe is the solution."""
    return not summary.get("problem") or bool(summary["problem"].get("mesh"))


def is_radial(summary: JsonTable) -> bool:
    """Whether a problem file's first coordinate is a radius."""
    mesh = (summary.get("problem") or {}).get("mesh") or {}
    return bool(mesh.get("coordinates", "cartesian") != "cartesian")


def write_summary(folder: Path, summary: JsonTable) -> None:
    """Write the summary. A running job also reserves disk space for its final summary."""
    text = json.dumps(summary, indent=2, allow_nan=False) + "\n"
    running, reserve = summary["status"] == "running", folder / RESERVE
    if not running:
        reserve.unlink(missing_ok=True)
    write_text(folder / NAME, text)
    if running and not reserve.exists():
        reserve.write_bytes(os.urandom(2 * len(text) + _SPARE_BYTES))  # zeros might be compressed


def read_summary(directory: str | os.PathLike[str]) -> JsonTable:
    path = Path(directory, NAME)
    try:
        summary = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(
            f"{directory} is not the folder of a run ({NAME}: {error.strerror})"
        ) from None
    except ValueError:
        summary = None
    if not isinstance(summary, dict) or "status" not in summary:
        raise InputError(f"{path} is not the summary of a run")
    return summary
