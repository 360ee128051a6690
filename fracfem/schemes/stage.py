"""The contract of a scheme: it takes `TimeOperator`s, and gives a `Stage` for each solve."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from fracfem.base.parallel import Array
from fracfem.base.snapshot import Snapshot
from fracfem.memory.general import GeneralKernel
from fracfem.memory.kernels import AnyKernel, Kernel, OperatorTerm

# The Euclidean norms, over all ranks, of some dof vectors.
type Norms = Callable[[Sequence[Array]], Array]
# What a scheme adds to the summary of a run.
type Report = dict[str, str | float]


@dataclass(frozen=True, eq=False)
class TimeOperator:
    """first·u' + below * u' + d/dt (above * (u' - u'(0))) + start(t)·u(0)

    A star is a convolution. The kernel `below` has the orders up to 1, and `above` the higher
    ones, each less 1. `start` is `below` for the Riemann-Liouville operators, and otherwise None.
    Two operators have no such parts: general * u' for a `general` kernel, and the change of u in a
    step if `is_increment`.
    """

    name: str
    first: float = 0.0
    below: AnyKernel | None = None
    above: Kernel | None = None
    start: Kernel | None = None
    is_increment: bool = False
    general: GeneralKernel | None = None

    @property
    def highest_order(self) -> float:
        if self.general is not None:
            return self.general.order
        if self.above is not None:
            return 1 + float(self.above.orders.max())
        if isinstance(self.below, Kernel) and not self.first:
            return float(self.below.orders.max())
        return 1.0

    @property
    def allows_jumps(self) -> bool:
        """Whether its kernel is bounded, so that it stays finite when u jumps."""
        return self.general is not None and self.general.is_bounded

    def fading_rate(self, end: float) -> float:
        """The rate at which its memory fades faster than a power, within a run to `end`."""
        if self.general is not None:
            return self.general.fading_rate(end)
        return self.below.rate if isinstance(self.below, Kernel) else 0.0

    def weight_over(self, duration: float) -> float:
        """Estimate the weight w that a single step of this length would give the operator."""
        lag, width = np.zeros(()), np.asarray(duration)
        weight = self.first / duration + self.is_increment
        if isinstance(self.below, Kernel) and self.below.orders.shape[1] == 1:
            weight += self.below.mean(lag, width)[0]
        elif self.below is not None:
            weight += duration**-0.5
        if self.general is not None:
            weight += self.general.mean(duration)
        if self.above is not None:
            weight += self.above.mean(lag, width)[0] / duration
        return float(weight)


class TimePoint(NamedTuple):
    """The residual counts `weight` times at this time, with u = old value + share·d."""

    weight: float
    time: float
    share: float


@dataclass(frozen=True)
class Stage:
    """One implicit solve for d = u(time) - old value. `terms` has (w, h) for each operator."""

    time: float
    points: tuple[TimePoint, ...]
    terms: list[OperatorTerm]
    guess: Array

    def values(self, increment: Array) -> list[Array]:
        """The value of each operator for this increment."""
        return [w * increment + h if np.ndim(h) else w * increment for w, h in self.terms]


class Stepper(Protocol):
    """A scheme with its memory on one mesh. Nothing lasting changes before `accept`."""

    stages: int

    def begin(self, start: float, stop: float, fresh: bool) -> None:
        """Prepare a step; it is `fresh` if the data may have jumped at its start."""

    def stage(self, index: int) -> Stage:
        """Describe a solve of the step. The earlier ones have been recorded."""

    def record(self, index: int, increment: Array) -> None:
        """Take the solution of a stage."""

    def accept(self) -> None:
        """Make the step part of the history."""

    def report(self) -> Report: ...

    def save(self, state: Snapshot) -> None: ...

    def load(self, state: Snapshot) -> None: ...
