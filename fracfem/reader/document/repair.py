"""Repairs common slips in typed or pasted TOML, where the meaning is beyond doubt."""

import json
import re
import tomllib

_STRING = "|".join(
    [r'"{3}(?s:\\.|[^\\])*?"{3}', r"'{3}(?s:.*?)'{3}", r'"(?:\\.|[^"\\\n])*"', r"'[^'\n]*'"]
)
_PIECE = re.compile(
    rf"(?P<kept>{_STRING}|\#[^\n]*)|(?P<curly>[“”„][^“”„\n]*[“”]|[‘’][^‘’\n]*[‘’])"
    r"|(?P<blank>[^\S\n]|[\u200b\u2060])|(?P<sign>[\n=,\[\]{}])"
)
_KEY = re.compile(r"[^\s\u200b\u2060=,.\[\]{}#\"']+")


def repaired(text: str) -> str:
    """Straighten quotes and odd spaces, and quote bare keys like α and bare values like 1/2."""
    text = re.sub(r"(?m)^```\w* *$", "", text)  # copied from a manual with its fence
    pieces: list[str] = []
    brackets: list[str] = []
    in_value, position = False, 0
    while position < len(text):
        if match := _PIECE.match(text, position):
            piece = match.group()
            position = match.end()
            if match.lastgroup == "curly":
                piece = _quoted(piece[1:-1])
            elif match.lastgroup == "blank":
                piece = " "
            elif match.lastgroup == "sign":
                in_value = _after(piece, in_value, brackets)
        elif text[position] in "\"'":  # an unclosed string is not to be guessed at
            piece, position = text[position:], len(text)
        elif in_value:
            end = _end_of_value(text, position, nested=bool(brackets))
            piece, position = _value(text[position:end].strip()), end
        elif match := _KEY.match(text, position):
            piece, position = _quoted(match.group()), match.end()
        else:
            piece, position = text[position], position + 1
        pieces.append(piece)
    return "".join(pieces)


def _after(sign: str, in_value: bool, brackets: list[str]) -> bool:
    """Whether a value, and not a key, comes after this sign."""
    if sign in "[{" and in_value:
        brackets.append(sign)
        return sign == "["
    if sign in "]}" and brackets:
        brackets.pop()
        return True
    if sign in ",\n":
        return brackets[-1:] == ["["]
    return in_value or sign == "="


def _end_of_value(text: str, start: int, nested: bool) -> int:
    depth = 0
    for position in range(start + 1, len(text)):
        depth += (text[position - 1] in "([") - (text[position - 1] in ")]")
        if text[position] in "#\n" or (nested and depth <= 0 and text[position] in ",]}"):
            return position
    return len(text)


def _value(bare: str) -> str:
    """An unquoted value as TOML: in quotes, unless it is valid as it is."""
    if '"' in bare or "'" in bare:
        return bare
    try:
        tomllib.loads(f"value = {bare}")
    except ValueError:
        return _quoted(bare)
    return bare


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
