"""A formula's text as numbers, names and signs, however they were typed or pasted."""

import re
import unicodedata
from typing import NamedTuple

from fracfem.base.errors import InputError
from fracfem.base.messages import shown

MAX_LENGTH = 20_000

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_LOOKALIKES = str.maketrans(
    dict.fromkeys("−–—‐‑‒", "-")
    | dict.fromkeys("×·⋅∙∗", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("\u200b\u200c\u200d\u200e\u200f\u2060", " ")
    | {"ˆ": "^"}
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # full-width ASCII
)
_SIGNS = {"**": "^", "≤": "<=", "≥": ">=", "≠": "!="}
_TOKEN = re.compile(
    rf"""\s+
    | (?P<number> (?:[0-9]+\.?[0-9]*|\.[0-9]+) (?:[eE][-+]?[0-9]+)? )
    | (?P<raised> [⁻⁺]?[{_SUPERSCRIPTS}]+ )
    | (?P<fraction> [¼-¾⅐-⅞] )
    | (?P<name> [^\W\d][^\W{_SUPERSCRIPTS}]* )
    | (?P<sign> \*\* | [<>=!]= | [-+*/^(),<>=≤≥≠\[\]] )""",
    re.VERBOSE,
)
_ADVICE = {
    "'": "A formula is mathematics, without text or primes; a time derivative is dt(u).",
    "|": "Write abs(...) for a modulus, and `or` between conditions.",
    "&": "Write `and` between conditions.",
    "{": "Group with round brackets.",
    "\\": "Write names without LaTeX's backslash.",
    "√": "Write sqrt(...).",
    "∇": "Write grad(...), div(...) or laplace(...).",
    "∂": "Write u_t, u_x, u_xx, caputo(u, order) or grad(u).",
    "%": "Write a percentage as a fraction, such as 0.05.",
}


class Token(NamedTuple):
    kind: str  # number, raised (a superscript), name, sign or end
    text: str
    start: int


def canonical(name: str) -> str:
    """One spelling for names that look alike: the micro sign and μ, α₁ and α1."""
    return unicodedata.normalize("NFKC", name)


def checked_name(table: str, name: str) -> str:
    """The canonical spelling of a key of `table`, if a formula can use it as a name."""
    if not ((match := _TOKEN.fullmatch(name)) and match.lastgroup == "name"):
        raise InputError(
            f"{table}: {shown(name)} cannot be a name in a formula. Use letters, digits and _, "
            "starting with a letter"
        )
    return canonical(name)


def refusal(text: str, start: int, fault: str, advice: str = "") -> InputError:
    """An error that shows the place in the formula."""
    first = max(0, start - 30) if len(text) > 70 else 0
    excerpt = "..." * bool(first) + text[first:]
    return InputError(f"{fault} at character {start + 1} of {shown(excerpt)}. {advice}".strip())


def tokenize(text: str) -> list[Token]:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula has {len(text)} characters; the limit is {MAX_LENGTH}")
    plain, tokens, start = text.translate(_LOOKALIKES), [], 0
    while start < len(plain):
        if not (match := _TOKEN.match(plain, start)):
            letter = plain[start]
            is_remainder = re.match(r"%\s*[\w(.]", plain[start:])
            advice = "Write mod(a, b) for a remainder." if is_remainder else _ADVICE.get(letter, "")
            raise refusal(text, start, f"unexpected {shown(letter)}", advice)
        kind, word = match.lastgroup, match.group()
        if kind == "fraction":
            above, below = canonical(word).split("⁄")
            tokens.append(Token("number", repr(int(above) / int(below)), start))
        elif kind:
            tokens.append(Token(kind, _SIGNS.get(word) or canonical(word).replace("−", "-"), start))
        start = match.end()
    return [*tokens, Token("end", "", len(text))]
