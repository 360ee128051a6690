"""Helpers for error messages: the key at fault, a quoted value, and the nearest known name."""

import difflib
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from fracfem.base.errors import InputError

_MOST_LISTED = 100  # enough for every function of the formulas


@contextmanager
def located(key: object) -> Iterator[None]:
    """Put `key` in front of the message of any InputError that the body raises."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def shown(value: object, limit: int = 80) -> str:
    """Quote a user's value for a message: shortened, with control characters escaped."""
    text = repr(value)
    return text if len(text) <= limit else f"{text[: limit - 3]}..."


def coordinates(point: Iterable[float]) -> str:
    """A point as "(x, y)", to six digits."""
    return f"({', '.join(f'{x:g}' for x in point)})"


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The known name most like `word`, whatever the case, and with α as good as alpha."""
    names = {_spelt_out(name): name for name in known}
    matches = difflib.get_close_matches(_spelt_out(word[:100]), names, n=1)
    return names[matches[0]] if matches else None


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest name, or else all of them."""
    names = list(known)
    if match := nearest(word, names):
        return f"Did you mean {match}?"
    return listed(names)


def listed(names: Sequence[str]) -> str:
    """A sentence that lists the known names, and says how many it leaves out."""
    more = f", and {len(names) - _MOST_LISTED} more" * (len(names) > _MOST_LISTED)
    return f"Known: {', '.join(names[:_MOST_LISTED])}{more}." if names else "There are none."


def _spelt_out(name: str) -> str:
    def spell(letter: str) -> str:
        words = unicodedata.name(letter, "").split()
        return words[-1].replace("LAMDA", "LAMBDA") if "GREEK" in words else letter

    return "".join(map(spell, name)).casefold()
