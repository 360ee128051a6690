"""Solve nonlinear time-fractional PDEs with finite elements."""

import argparse
import gc
import importlib
import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import NoReturn

import fracfem  # isort: skip  (says how to get DOLFINx, before MPI is found missing)

from mpi4py import MPI

from fracfem.base.errors import InputError
from fracfem.base.failures import Watch, describe, exit_status, report
from fracfem.drivers.common import say

COMMANDS = ("run", "list", "new", "explain", "resume", "plot", "converge", "reproduce", "fit")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. Collective."""
    comm = MPI.COMM_WORLD
    if argv is None:  # the process is ours: spare the garbage collector the imported modules
        gc.freeze()
    # PETSc has taken these two, and would report each as a crash.
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):  # a Greek name must not fail in an ASCII locale
            stream.reconfigure(errors="backslashreplace")
    with Watch(comm) as watch, warnings.catch_warnings():
        _show_warnings_once()
        try:
            arguments = _parse(list(sys.argv[1:] if argv is None else argv))
            return int(arguments.driver(arguments))
        except SystemExit as request:  # after --help, or a signal
            return int(request.code or 0)
        except (Exception, KeyboardInterrupt) as error:
            watch.abort_unless_shared(error)
            if comm.rank == 0:
                report(error, describe(error))
            comm.Barrier()  # a launcher may end the job as soon as one rank has left
            return exit_status(error)


def _parse(words: list[str]) -> argparse.Namespace:
    parser = _Parser(prog="fracfem", description=__doc__)
    parser.add_argument("--version", action="version", version=f"fracfem {fracfem.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    words = words or ["--help"]
    for name in COMMANDS:
        if words[0] not in (name, "-h", "--help"):  # importing a driver takes time
            commands.add_parser(name)
            continue
        driver = importlib.import_module(f"fracfem.drivers.{name}")
        purpose = (driver.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        driver.add_arguments(command)
        command.set_defaults(driver=driver.run)
    with redirect_stdout(sys.stdout if MPI.COMM_WORLD.rank == 0 else io.StringIO()):
        return parser.parse_args(words)


def _show_warnings_once() -> None:
    shown: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        # NumPy's overflows and the libraries' deprecations are nothing that a user can act on.
        is_for_users = issubclass(category, UserWarning | UnicodeWarning)
        if (is_for_users or os.environ.get("FRACFEM_DEBUG")) and str(message) not in shown:
            shown.add(str(message))
            say(f"warning: {message}", error=True)

    warnings.showwarning = show


if __name__ == "__main__":
    sys.exit(main())
