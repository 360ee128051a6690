"""Text files as editors and spreadsheets save them."""

import codecs
import re
import unicodedata

from fracfem.base.errors import InputError

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# By the places in each four bytes at which mostly-ASCII text has its zeros.
_WIDE: dict[tuple[int, ...], str] = {
    (1, 3): "utf-16-le",
    (0, 2): "utf-16-be",
    (1, 2, 3): "utf-32-le",
    (0, 1, 2): "utf-32-be",
}


def decode(data: bytes, name: object) -> str:
    """The text of the file `name`, in composed characters and with plain line ends.

    Bytes that are not Unicode are read as Windows-1252. Digits and ASCII letters are the same
    in every such code page, so a wrong guess can garble a title but not a number.
    """
    encoding = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    encoding = encoding or _unmarked_wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{name} is not valid {encoding.upper()} at byte {error.start}: "
                "save it again as UTF-8"
            ) from None
        text = re.sub("[\udc80-\udcff]", _as_windows, data.decode(errors="surrogateescape"))
    text = text.rstrip("\x1a\0")  # the end-of-file mark of DOS, and padding
    if "\0" in text:
        raise InputError(f"{name} is not a text file")
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n")
    return unicodedata.normalize("NFC", text.replace("\r", "\n"))


def is_text(data: bytes) -> bool:
    """Whether the data start with a byte-order mark, or have no zero byte."""
    return data.startswith(tuple(_MARKS)) or b"\0" not in data


def is_legacy(data: bytes) -> bool:
    """Whether `decode` has to guess the code page of some bytes."""
    wide = data.startswith(tuple(_MARKS)) or _unmarked_wide_encoding(data)
    return not wide and data.decode(errors="ignore").encode() != data


def _as_windows(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def _unmarked_wide_encoding(data: bytes) -> str | None:
    """The encoding of text in UTF-16 or UTF-32 that has no byte-order mark."""
    head = data[:4096]
    return _WIDE.get(tuple(k for k in range(4) if head[k::4].count(0) > len(head) / 8))
