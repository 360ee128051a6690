"""Readers of the values in a problem file. A number may be given as a constant formula."""

import copy
import math
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from fracfem.base.errors import InputError
from fracfem.base.messages import located, nearest, shown
from fracfem.reader.document.contents import MAYBE_THOUSANDS, Document
from fracfem.reader.formulas.scope import Formula, Scope
from fracfem.reader.formulas.syntax import parse
from fracfem.reader.formulas.tokens import canonical, tokenize

type Reader = Callable[[object, Scope], Any]  # its result depends on the key


def scalar_formula(value: object) -> Formula:
    """Return the value if it is text or a finite number, and refuse it otherwise."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"a number or a formula is needed, not {shown(value)}")
    if not -1e308 <= value <= 1e308:
        raise InputError("a finite number is needed")
    return value


def formula(value: object, rank: int = 2) -> Formula:
    """As `scalar_formula`, but a list becomes the text of a vector, or at `rank` 2 of a matrix."""
    if not (isinstance(value, list) and value and rank):
        return scalar_formula(value)
    entries = [str(formula(entry, rank - 1)) for entry in value]
    for entry in entries:
        parse(entry)  # so that the one entry "1,5" cannot become two
    return f"[{', '.join(entries)}]"


def number(value: object, scope: Scope) -> float:
    return scope.number(scalar_formula(value))


def whole(least: int, most: float = 1e18, advice: str = "") -> Reader:
    """A reader of a whole number within these limits."""

    def read(value: object, scope: Scope) -> int:
        found = number(value, scope)
        if isinstance(value, str) and MAYBE_THOUSANDS.fullmatch(value.strip()):
            raise InputError(f"{shown(value)} may mean {found:g} or {1000 * found:g}: write which")
        if not math.isclose(found, round(found), rel_tol=1e-13) or found < least:
            raise InputError(
                f"a whole number of {least} or more is needed, not {found:g}. {advice}".strip()
            )
        if found > most:
            raise InputError(f"{found:g} passes the limit of {most:g}")
        return round(found)

    return read


def text(value: object, scope: Scope) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise InputError(f"text in quotes is needed, not {shown(value)}")
    return value.strip()


def path(value: object, scope: Scope) -> str:
    """A path with forward slashes, so that a file written on Windows works here."""
    return text(value, scope).replace("\\", "/")


def boolean(value: object, scope: Scope) -> bool:
    words = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
    if (word := str(value).strip().lower()) not in words:
        raise InputError(f"true or false is needed, not {shown(value)}")
    return words[word]


def boolean_or_auto(value: object, scope: Scope) -> bool | str:
    if str(value).strip().lower() == "auto":
        return "auto"
    try:
        return boolean(value, scope)
    except InputError:
        raise InputError(f"auto, true or false is needed, not {shown(value)}") from None


def choice(*choices: str) -> Reader:
    """A reader of one of these words, in any case and with any dash."""

    def read(value: object, scope: Scope) -> str:
        word = re.sub(r"[_ ‐‑–—−]", "-", canonical(str(value)).strip().lower())
        if word not in choices:
            advice = f" Did you mean {match}?" if (match := nearest(word, choices)) else ""
            raise InputError(f"{shown(value)} is not one of {', '.join(choices)}.{advice}")
        return word

    return read


def list_of(item: Reader, example: str, length: int | None = None) -> Reader:
    def read(value: object, scope: Scope) -> list[object]:
        if not isinstance(value, list) or length not in (None, len(value)):
            raise InputError(f"a list like {example} is needed, not {shown(value)}")
        return [item(entry, scope) for entry in value]

    return read


def one_or_list(one: Reader, item: Reader) -> Reader:
    def read(value: object, scope: Scope) -> object:
        return [item(v, scope) for v in value] if isinstance(value, list) else one(value, scope)

    return read


def formulas(value: object, scope: Scope) -> dict[str, Formula]:
    if not isinstance(value, dict):
        raise InputError(f'a table like {{ total = "integral(u)" }} is needed, not {shown(value)}')
    for name, entry in value.items():
        with located(name):
            scalar_formula(entry)
    return dict(value)


def boolean_or_list(item: Reader) -> Reader:
    """A reader of true, false, a list, or one item that stands for a list."""

    def read(value: object, scope: Scope) -> bool | list[object]:
        if not isinstance(value, list):
            with suppress(InputError):
                return boolean(value, scope)
        return [item(entry, scope) for entry in (value if isinstance(value, list) else [value])]

    return read


def flat_table(value: object, scope: Scope) -> dict[str, str | float]:
    if not isinstance(value, dict) or not all(
        isinstance(entry, str | int | float) for entry in value.values()
    ):
        raise InputError(f'a table like {{ ksp_type = "cg" }} is needed, not {shown(value)}')
    return dict(value)


def with_constants_evaluated(document: Document, options: dict[str, Document]) -> Document:
    """A copy in which the parameters and `options` are plain values, where they can be.

    A formula that refers to a parameter stays a formula, so that it follows an override.
    """
    names = {canonical(name) for name in (*document.get("parameters", {}), *document["unknowns"])}
    data = {canonical(name) for name in document.get("data", {})}

    def refers(value: object, to: set[str]) -> bool:
        if isinstance(value, list):
            return any(refers(entry, to) for entry in value)
        return isinstance(value, str) and not to.isdisjoint(_words(value))

    def evaluated(value: object) -> object:
        if isinstance(value, dict):
            return {name: evaluated(entry) for name, entry in value.items()}
        if isinstance(value, str) and not refers(value, names | data):
            with suppress(InputError):
                return Scope({}).number(value)
        return value

    result = copy.deepcopy(document)
    if "parameters" in result:
        result["parameters"] = evaluated(result["parameters"])
    if "title" in result:
        result["title"] = str(result["title"])
    for section, table in options.items():
        for key, value in table.items():
            if isinstance(value, str | bool) or not refers(result[section][key], names):
                result[section][key] = copy.deepcopy(value)
    return result


def _words(text: str) -> list[str]:
    try:
        return [token.text for token in tokenize(text)]
    except InputError:
        return []
