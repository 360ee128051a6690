"""What a run gives back."""

from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

from dolfinx import fem

from fracfem.parallel import Array
from fracfem.results.frames import Frames, gather_frame
from fracfem.results.view import View

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class State:
    """The solution at one time level. The next step overwrites `u`."""

    time: float
    step: int
    u: fem.Function = field(repr=False)
    _space: Any = field(repr=False)

    @cached_property
    def fields(self) -> dict[str, fem.Function]:
        """A copy of each field of `u`, by name. Its first use is collective."""
        return dict(self._space.split(self.u))


@dataclass(frozen=True, eq=False)
class Solution(State):
    """The last state of a run, its `summary` (as in summary.json) and its `series` by column."""

    summary: dict[str, Any] = field(repr=False)
    series: dict[str, Array] = field(repr=False)

    @property
    def status(self) -> str:
        """Either "finished", or "stopped" before the end."""
        return str(self.summary["status"])

    @property
    def errors(self) -> dict[str, dict[str, float]]:
        """The norms of the error of each field that has an exact solution."""
        return dict(self.summary["errors"])

    def frames(self) -> Frames | None:
        """The fields as plain arrays, whole, on rank 0; None on the others. Collective."""
        view = View(self._space.V, self._space.names)
        view.update(self.u)
        return gather_frame(view, self.time)

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure | None":
        """A picture of the fields and the probes, on rank 0, saved if there is a path. Collective."""
        from fracfem.results.plots import plot_solution

        return plot_solution(self, path)

    def _repr_png_(self) -> bytes | None:
        from fracfem.results.plots import png

        return None if (figure := self.plot()) is None else png(figure)


class Stopped(SystemExit):
    """SIGTERM or Ctrl-C stopped a run, which was saved. Uncaught, Python exits with status 3."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(3)
        self.solution = solution
