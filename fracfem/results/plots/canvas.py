"""Figures without pyplot, and labels that show the user's text as it is."""

import io
import os
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from fracfem.base.errors import InputError
from fracfem.base.failures import printable

DPI = 110


def new_figure(width: float, height: float) -> Figure:
    """A figure of this size in inches."""
    figure = Figure(figsize=(width, height), dpi=DPI, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def plain(text: object) -> str:
    """Escape text for a label, in which a pair of dollar signs would start mathematics."""
    return printable(str(text)).replace("$", r"\$")


def set_title(figure: Figure, text: str) -> None:
    lines = textwrap.wrap(text, int(10 * figure.get_figwidth()), max_lines=3, placeholder=" …")
    figure.suptitle(plain("\n".join(lines)), usetex=False)


def png(figure: Figure) -> bytes:
    """The figure as the bytes of a PNG file."""
    with io.BytesIO() as stream, drawing():
        figure.savefig(stream, format="png", bbox_inches="tight")
        return stream.getvalue()


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Save a figure in the format of the path's suffix."""
    with drawing(Path(path)):
        figure.savefig(path, bbox_inches="tight")


@contextmanager
def drawing(path: Path | None = None) -> Iterator[None]:
    """Hide warnings about missing glyphs, and raise a failed write as InputError."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # the picture shows that itself
        try:
            yield
        except OSError as error:
            raise InputError(f"cannot write {path} ({error.strerror or error})") from error
