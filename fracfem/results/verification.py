"""Checks each attempt at a run, and says whether to make another with a tighter tolerance."""

import warnings
from dataclasses import replace

from fracfem.base.errors import AccuracyWarning
from fracfem.results.output import Output
from fracfem.results.recorder import Recorder
from fracfem.results.wall_clock import WallClock
from fracfem.schemes.settings import Settings
from fracfem.stepping.accuracy.check import Check, Meshes
from fracfem.stepping.simulation import Simulation

_MOST_ATTEMPTS = 4


class Verification:
    """Call `begin` on each attempt, and `conclude` if it finishes. Collective."""

    def __init__(self, meshes: Meshes) -> None:
        self._meshes, self._attempts, self._seconds = meshes, 0, 0.0
        self._again: Settings | None = None

    def begin(self, sim: Simulation, recorder: Recorder, clock: WallClock) -> Check:
        def is_interrupted() -> bool:
            clock.poll(save=False)
            return bool(clock.reason)

        self._attempts += 1
        self._recorder, self._clock, self._again = recorder, clock, None
        self._is_resumed = sim.steps > 0  # such a run may have been long, and is not to be lost
        recorder.earlier_seconds += self._seconds
        recorder.attempts = self._attempts
        self._check = Check(sim, self._meshes, is_interrupted)
        return self._check

    def conclude(self) -> None:
        """Put the estimates and their warnings into the summary."""
        may_repeat = self._attempts < _MOST_ATTEMPTS and not self._is_resumed
        verdict, notes = self._check.verdict(may_repeat), self._recorder.notes
        self._recorder.verdict = verdict
        self._again = None if self._clock.reason else verdict.again
        if self._again:  # the warnings stand only until the next attempt replaces the folder
            notes.messages += verdict.warnings
            return
        with notes:
            for message in verdict.warnings:
                warnings.warn(message, AccuracyWarning, stacklevel=1)

    def next_attempt(self, output: Output) -> tuple[Settings, Output] | None:
        """What to solve with, if the attempt that has just ended has missed its tolerance."""
        if self._again is None:
            return None
        seconds = self._clock.seconds
        self._seconds += seconds
        left = output.max_seconds and max(output.max_seconds - seconds, 0)
        output = replace(output, overwrite=True, resume=False, max_seconds=left)
        return self._again, output
