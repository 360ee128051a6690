"""Error messages and exit statuses, and the abort of a job in which only some ranks have failed."""

import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Self

from mpi4py import MPI

from fracfem.base.errors import FracfemError, InputError

_WAIT = 3.0  # seconds that a failed rank waits for the others to fail too
_LONG_WAIT = 15.0  # the same, for errors that are raised on all ranks by design
_MESSAGE_TIME = 0.5  # seconds for a message to reach another rank, or the terminal


def exit_status(error: BaseException) -> int:
    """The status that a command ends with after this error."""
    if isinstance(error, KeyboardInterrupt):
        return 130
    return 2 if isinstance(error, InputError) else 1


def describe(error: BaseException) -> str:
    """One message with the cause and a remedy."""
    if isinstance(error, FracfemError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    if isinstance(error, GeneratorExit):
        return "the loop over the steps was left, by break or by an error, but not on every rank"
    if isinstance(error, MemoryError):
        return "out of memory: use a coarser mesh, the fast memory, or ranks on more machines"
    if isinstance(error, OSError) and error.strerror:
        place = f"{error.filename}: " if error.filename else ""
        return f"{place}{error.strerror}. Check the path, its permissions and the free space"
    while error.__cause__ is not None:  # PETSc wraps what its callbacks raise
        error = error.__cause__
    return f"unexpected {type(error).__name__}: {error}. FRACFEM_DEBUG=1 shows where it arose"


def report(error: BaseException, message: str) -> None:
    """Print the error on this rank."""
    if os.environ.get("FRACFEM_DEBUG"):
        import traceback

        traceback.print_exception(error)
    print(f"error: {printable(message)}", file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """The text, with the control characters that would drive a terminal spelt out."""
    return "".join(c if c.isprintable() or c in "\n\t" else ascii(c)[1:-1] for c in text)


class Watch:
    """Finds out whether all ranks have failed, or whether some still wait in a collective call.

    It has its own communicator, which no pending call uses.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm.Dup() if comm.size > 1 else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._comm is not None:
            self._comm.Free()

    def abort_unless_shared(
        self, error: BaseException, record: Callable[[str], None] | None = None
    ) -> None:
        """Return if every rank calls this. If not, `record` and print the message, and abort."""
        if (comm := self._comm) is None:
            return
        expected = isinstance(error, FracfemError | GeneratorExit)
        if _within(_LONG_WAIT if expected else _WAIT, comm.Ibarrier().Test):
            return
        # Of several failed ranks the lowest reports. The others wait for its abort.
        notices = [comm.isend(None, rank) for rank in range(comm.rank + 1, comm.size)]
        if _within(_MESSAGE_TIME, lambda: MPI.Request.Testall(notices) & comm.iprobe()):
            time.sleep(_LONG_WAIT)
        try:
            message = f"on rank {comm.rank}: {describe(error)}"
            report(error, message)
            if record is not None:
                with suppress(OSError):
                    record(message)
            time.sleep(_MESSAGE_TIME)  # the launcher drops output that it has not passed on yet
            os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add a message of its own
        finally:
            MPI.COMM_WORLD.Abort(exit_status(error))


def _within(seconds: float, happened: Callable[[], bool]) -> bool:
    """Whether `happened` becomes true within the time."""
    deadline = time.monotonic() + seconds
    while not happened():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True
