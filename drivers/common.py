"""Arguments and printing that the commands share."""

import os
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

from fracfem.base.failures import printable
from fracfem.results.storage.folder import Folder

if TYPE_CHECKING:
    from fracfem.reader.model import Model


def add_problem(parser: ArgumentParser) -> None:
    """Add PROBLEM and --set, for `load_model`."""
    parser.add_argument("problem", metavar="PROBLEM", help="a problem file, or a shipped name")
    add_set(parser)


def add_set(parser: ArgumentParser) -> None:
    """Add --set, for `overrides`."""
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a key of the problem file, as in time.end=2; may be repeated",
    )


def add_out(parser: ArgumentParser, default: str = "results/NAME") -> None:
    """Add --out and --overwrite. `default` is for the help only: without --out, `out` is None."""
    parser.add_argument("--out", type=Path, metavar="DIR", help=f"the folder (default: {default})")
    parser.add_argument("--overwrite", action="store_true", help="replace results in that folder")


def overrides(arguments: Namespace) -> dict[str, object]:
    """The keys and values given with --set."""
    from fracfem.reader.document.contents import parse_override

    return dict(map(parse_override, arguments.set))


def load_model(arguments: Namespace) -> "Model":
    """The problem that PROBLEM and --set name. Collective."""
    from fracfem.reader.model import load

    return load(arguments.problem, overrides(arguments))


def out_folder(arguments: Namespace, suffix: str = "") -> Path:
    """--out, or else results/NAME with the suffix, where NAME is that of PROBLEM."""
    return arguments.out or Path("results", Path(arguments.problem).stem + suffix)


def claim(path: Path, names: Sequence[str], overwrite: bool) -> Folder:
    """A context that locks the folder. Without `overwrite`, files matching `names` are an error.

    Call its `clear()` to remove those files, once the input has been checked. Collective.
    """
    return Folder(MPI.COMM_WORLD, path, names, overwrite)


def say(text: object = "", *, error: bool = False) -> None:
    """Print on rank 0, as plain text."""
    if MPI.COMM_WORLD.rank != 0:
        return
    stream = sys.stderr if error else sys.stdout
    try:
        print(printable(str(text)), file=stream, flush=True)
    except BrokenPipeError:  # the reader has gone, as `head` does; the work goes on
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
