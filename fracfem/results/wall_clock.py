"""Decides when to save and when to stop: by wall time, signals and a stop file."""

import math
import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from time import monotonic
from types import FrameType
from typing import Self

from mpi4py import MPI

import numpy as np

from fracfem.results.output import Output

type Handler = Callable[[int, FrameType | None], object] | int | None

STOP_FILE = "fracfem.stop"
_LOOK_SECONDS = 1.0  # between two looks for the stop file, which spares a file server
_SECOND_PRESS = 1.0  # seconds; sooner than this it is one Ctrl-C that arrived by two routes


class WallClock:
    """While entered, a run that has a folder turns SIGTERM and Ctrl-C into a stop request."""

    def __init__(self, comm: MPI.Comm, output: Output) -> None:
        self._comm, self._saves = comm, output.directory is not None
        self._started = monotonic()
        self._limit = math.inf if output.max_seconds is None else output.max_seconds
        self._interval = output.checkpoint_seconds if self._saves else math.inf
        self._shared = comm.size > 1 and (self._saves or self._limit < math.inf)
        self._handlers: dict[int, Handler] = {}
        self.received, self._received_at = 0, 0.0  # the signal that reached this rank
        self.signal = 0  # the one that all ranks know of
        self.out_of_time = self.found_stop_file = False
        self._stop_file: Path | None = None
        if output.directory is not None and comm.rank == 0:
            self._stop_file = Path(output.directory, STOP_FILE).absolute()
        self._next_look = 0.0
        self.saved()

    def __enter__(self) -> Self:
        if self._saves and threading.current_thread() is threading.main_thread():
            for number in signal.SIGTERM, signal.SIGINT:
                self._handlers[number] = signal.signal(number, self._on_signal)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    @property
    def seconds(self) -> float:
        return monotonic() - self._started

    @property
    def reason(self) -> str:
        """Why the run is to stop; empty if it is to go on."""
        if self.signal:
            return f"received {signal.Signals(self.signal).name}"
        if self.found_stop_file:
            return f"found the file {STOP_FILE}"
        return f"reached the limit of {self._limit:g} s" if self.out_of_time else ""

    def poll(self, save: bool) -> bool:
        """Whether any rank wants a checkpoint. Updates `reason`. Collective: one small message."""
        now = monotonic()
        late, due = now - self._started >= self._limit, save or now >= self._due
        stop = self.found_stop_file or self._take_stop_file(now)
        requests = np.array([self.received, late, stop, due], dtype=np.int32)
        if self._shared:
            self._comm.Allreduce(MPI.IN_PLACE, requests, MPI.MAX)
        self.signal = int(requests[0])
        self.out_of_time, self.found_stop_file, due = map(bool, requests[1:])
        return due

    def _take_stop_file(self, now: float) -> bool:
        """Whether the stop file is there. It is removed, so that a resumed run goes on."""
        if self._stop_file is not None and now >= self._next_look:
            self._next_look = now + _LOOK_SECONDS
            with suppress(OSError):
                self._stop_file.unlink()
                return True
        return False

    def saved(self) -> None:
        """Restart the interval to the next checkpoint."""
        self._due = monotonic() + self._interval

    def _on_signal(self, number: int, _: object) -> None:
        if not self.received:
            self.received, self._received_at = number, monotonic()
        elif (
            number == self.received == signal.SIGINT
            and monotonic() > self._received_at + _SECOND_PRESS
        ):
            raise KeyboardInterrupt
