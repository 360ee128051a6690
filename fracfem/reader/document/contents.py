"""A problem file as a plain dict: read, changed by overrides, and written."""

import copy
import os
import re
import tomllib
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fracfem.base.errors import InputError
from fracfem.base.messages import shown
from fracfem.base.text import decode, is_legacy
from fracfem.reader.document.repair import repaired
from fracfem.reader.formulas.syntax import comma_advice
from fracfem.reader.formulas.tokens import canonical

# Far beyond any problem file; they keep a wrong file from stalling the reader.
MAX_BYTES = 1_000_000
MAX_DOTS = 2000
MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.000")

type Document = dict[str, Any]  # a TOML table, whose values `schema.py` checks
type Overrides = Mapping[str, object]  # new values by dotted key
type Key = tuple[str, ...]


def read(path: Path) -> Document:
    """Read a TOML file in any common encoding."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} passes the limit of {MAX_BYTES} bytes for a problem file")
    document = loads(decode(data, path), path)
    if is_legacy(data) and not repr(document).isascii():
        message = f"{path} is not UTF-8, and was read as Windows-1252: check its title and names"
        warnings.warn(message, UnicodeWarning, stacklevel=1)
    return document


def loads(text: str, name: object) -> Document:
    """Parse TOML, repaired if need be. `name` is the file's, for messages."""
    # The TOML reader takes a time that grows as the square of a key's depth.
    keys = (key for line in text.split("\n") for key in line.split("=")[:-1] or [line])
    if any(key.count(".") > MAX_DOTS for key in keys):
        raise InputError(f"{name} has a key nested too deeply, or a line too long to read")
    try:
        try:
            return tomllib.loads(text, parse_float=_float)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(repaired(text), parse_float=_float)
    except RecursionError:
        raise InputError(f"{name} has brackets nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{name} is not valid TOML: {_explained(str(error), text)}") from None


def _float(text: str) -> str | float:
    """Parse a float, but keep 1.000 as text: as a count it could mean 1 or 1000."""
    return text if MAYBE_THOUSANDS.fullmatch(text) else float(text)


def _explained(error: str, text: str) -> str:
    fault, _, place = error.partition(" (at ")
    lines = text.rstrip("\n").split("\n")
    found = re.match(r"line (\d+)", place)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip()
    advice = comma_advice(line)
    if "\\" in line:
        advice = "Write / in paths, and no backslash in formulas."
    elif "overwrite" in fault or "twice" in fault:
        advice = "A key or a table is given twice."
    elif line.count('"') % 2:
        advice = "A closing quote may be missing."
    elif re.search(r"\]\s*[-+*/]", line):
        advice = 'Put a formula that starts with a vector in quotes, as in "[1, 0]*t".'
    return f"{fault[:200]} at line {number}, {shown(line)}. {advice}".strip()


def dump(document: Document) -> str:
    import tomli_w

    return tomli_w.dumps(document)


def parse_override(text: str) -> tuple[str, object]:
    """KEY=VALUE, where the value is TOML or else plain text. No value removes the key."""
    key, sign, value = (part.strip() for part in text.partition("="))
    if not sign or not key:
        raise InputError(f"--set takes KEY=VALUE, as in time.steps=200, not {shown(text)}")
    if not value:
        return key, None
    if "\n" in value or ("#" in value and value[0] not in "\"'"):
        return key, value
    try:
        return key, loads(f"value = {value}", key)["value"]
    except InputError:
        return key, value


def overridden(document: Document, overrides: Overrides) -> tuple[Document, set[Key]]:
    """A changed copy, and the keys that were set. The value None removes a key."""
    document, changed = copy.deepcopy(document), set()
    for key, value in _flattened((), overrides):
        table, path = document, []
        for name in key[:-1]:
            path.append(name := _as_written(name, table))
            if not isinstance(table := table.setdefault(name, {}), dict):
                raise InputError(f"cannot set {'.'.join(key)}: {'.'.join(path)} is not a table")
        name = _as_written(key[-1], table)
        changed.add((*path, name))
        table[name] = _plain(value)
    return document, changed


def _flattened(prefix: Key, overrides: Overrides) -> Iterator[tuple[Key, object]]:
    """Each key with its value. A section is merged with the file's; other tables replace theirs."""
    for dotted, value in overrides.items():
        names = re.findall(r"""\s*(?:"([^"]*)"|'([^']*)'|([^.]+))""", str(dotted))
        key = (*prefix, *("".join(groups).strip() for groups in names))
        if not 0 < len(key) < 10:
            raise InputError(f"{shown(dotted)} is not a key of a problem file")
        if isinstance(value, Mapping) and len(key) <= 1 + (key[0] == "unknowns"):
            yield from _flattened(key, value)
        else:
            yield key, value


def _as_written(name: str, table: Document) -> str:
    """The table's own spelling of a name, such as µ for μ."""
    return next((other for other in table if canonical(other) == canonical(name)), name)


def _plain(value: object) -> object:
    """A value from Python, in the types that TOML has."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def without_removed(table: Document, depth: int = 6) -> Document:
    """Return a copy without the keys whose value is None."""
    return {
        name: without_removed(value, depth - 1) if isinstance(value, dict) and depth else value
        for name, value in table.items()
        if value is not None
    }
