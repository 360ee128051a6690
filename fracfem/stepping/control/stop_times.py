"""The times on which steps must land: output times, the end, and switches of the data."""

from bisect import bisect_right
from collections.abc import Iterable
from typing import NamedTuple

CLOSE = 1e-13  # times this near, relative to their size, are one


class StopTime(NamedTuple):
    """A step that lands on `time` takes its data no later than `last`, before they switch."""

    time: float
    last: float
    is_switch: bool


class StopTimes:
    """The stop times in order. An output time and a switch that are `CLOSE` become one."""

    def __init__(self, end: float, outputs: Iterable[float], switches: Iterable[float]) -> None:
        self._stops: list[StopTime] = []
        entries = [(time, False) for time in (*outputs, end)] + [(time, True) for time in switches]
        for time, is_switch in sorted(entry for entry in entries if 0 < entry[0] <= end):
            stop = StopTime(time, time, is_switch)
            if self._stops and time <= self._stops[-1].time * (1 + CLOSE):
                old = self._stops.pop()
                stop = StopTime(
                    old.time if is_switch else time, old.last, is_switch or old.is_switch
                )
            self._stops.append(stop)
        self._times = [stop.time for stop in self._stops]

    def after(self, time: float) -> StopTime:
        """The first stop after this time, or else the last."""
        return self._stops[min(self._count_up_to(time), len(self._stops) - 1)]

    def switch_at(self, time: float) -> bool:
        """Whether the data switch at this time."""
        count = self._count_up_to(time)
        latest = self._stops[count - 1]
        return bool(count) and latest.is_switch and latest.time >= time * (1 - CLOSE)

    def _count_up_to(self, time: float) -> int:
        return bisect_right(self._times, time * (1 + CLOSE))
