"""Decides when to renew a preconditioner, and when to fall back to a more robust one."""

import math
from typing import Protocol

from fracfem.base.parallel import Array
from fracfem.solvers.options import PetscOptions
from fracfem.solvers.preconditioners.assembled import CUSTOM, FACTORS, Assembled
from fracfem.solvers.preconditioners.boxes.separable import Diagonalisation
from fracfem.solvers.preconditioners.boxes.tensor import MIXED, OnBox
from fracfem.solvers.preconditioners.choice import ExpectedSolves, assembled_kinds, on_box
from fracfem.solvers.preconditioners.multigrid import GEOMETRIC, Multigrid
from fracfem.solvers.preconditioners.saddle import SADDLE, SaddlePoint
from fracfem.solvers.preconditioners.stiffness import StiffnessCheck
from fracfem.solvers.system import StageSystem

_TRIAL_ITERATIONS = 40  # enough to average the rate over several solves
# The solver falls back below so many digits an iteration: to a cheap successor, to a costly one.
_LEAST_DIGITS = {Diagonalisation.name: (0.8, 0.2), MIXED: (0.5, 0.5), GEOMETRIC: (0.5, 0.15)}
_LEAST_DIGITS_OF_SYSTEMS = 0.25  # on a box: factors cost the square of the number of fields


class Preconditioner(Protocol):
    name: str
    follows_weights: bool
    renewal_cost: float  # in iterations
    is_unreliable: bool  # it misses some errors, so its residual cannot say when to stop

    @property
    def is_exact(self) -> bool: ...

    def renew(self) -> None:
        """Build it for the present Jacobian."""

    def follow(self) -> bool:
        """Adapt to new weights if that is cheap, and say whether it is still of use."""

    def apply(self, residual: Array, out: Array) -> None: ...

    def close(self) -> None: ...


class Preconditioning:
    """Renews once the iterations lost to a stale preconditioner have cost as much as a new one.

    Only counts decide, never the clock, so every rank and every run decides alike.
    """

    def __init__(self, system: StageSystem, custom: PetscOptions, expected: ExpectedSolves) -> None:
        self._system, self._custom, self.renewals = system, custom, 0
        self._choose(expected)

    def restart(self, expected: ExpectedSolves) -> None:
        """Go back to the first choice, for other solves than those so far."""
        self.current.close()
        self._choose(expected)

    def _choose(self, expected: ExpectedSolves) -> None:
        system, custom, self._expected = self._system, self._custom, expected
        self._fallbacks = [CUSTOM] if custom else assembled_kinds(system, expected)
        self.current: Preconditioner = (None if custom else on_box(system)) or self._next()
        self._iterations = self._solves = 0
        self._digits = self._lost = 0.0
        self._fresh_rate: float | None = None
        self._revision = -1

    def update(self, renew: bool = False) -> None:
        """Call when the Jacobian has changed."""
        if self._fallbacks and self._is_slow():
            self.fall_back()
        is_too_stiff = False
        due = renew or self._lost > self.current.renewal_cost
        if due or self._revision != self._system.revision or not self.current.follow():
            self._revision = -1
            self.current.renew()
            self._revision, self._lost, self._fresh_rate = self._system.revision, 0.0, None
            self.renewals, self._solves = self.renewals + 1, 0
            averages = isinstance(self.current, OnBox)
            self._stiffness = StiffnessCheck(self._system, averages)
            is_too_stiff = averages and self._stiffness.fails()
        if (is_too_stiff or self.current.is_unreliable) and self.fall_back():
            self.update()

    def hides_errors(self) -> bool:
        """Whether it is too stiff for the present Jacobian. The next `update` then renews it."""
        if hides := self._stiffness.fails():
            self.expire()
        return hides

    def expire(self) -> None:
        """Have the next `update` renew it."""
        self._revision = -1

    def observe(self, iterations: int, digits: float) -> None:
        """Note that a solve gained so many digits."""
        if not iterations or not digits > 0:
            return
        self._iterations += iterations
        self._digits += digits
        # Only the first solve meets the very Jacobian that it was built for. If that depends on
        # u or t, the second shows what a renewal can gain.
        self._solves += 1
        if self._fresh_rate is None or (self._solves == 2 and self._system.remainders):
            self._fresh_rate = digits / iterations
        self._lost += max(0, iterations - math.ceil(digits / self._fresh_rate - 1e-9))

    def fall_back(self) -> bool:
        """Switch to the next preconditioner, and say whether there was one."""
        if not self._fallbacks:
            return False
        self.current.close()
        self.current = self._next()
        self._revision, self._iterations, self._digits = -1, 0, 0.0
        return True

    @property
    def has_cheap_successor(self) -> bool:
        return bool(self._fallbacks) and self._fallbacks[0] in (GEOMETRIC, FACTORS)

    def _is_slow(self) -> bool:
        """Whether it gains too few digits an iteration, for what the next one would cost."""
        if self.current.name not in _LEAST_DIGITS or self._iterations < _TRIAL_ITERATIONS:
            return False
        rate, self._iterations, self._digits = self._digits / self._iterations, 0, 0.0
        least = _LEAST_DIGITS[self.current.name][not self.has_cheap_successor]
        if self.current.name == Diagonalisation.name and self._system.space.is_mixed:
            least = min(least, _LEAST_DIGITS_OF_SYSTEMS)
        return rate < least

    def _next(self) -> Preconditioner:
        if (name := self._fallbacks.pop(0)) == GEOMETRIC:
            return Multigrid(self._system, self._expected.coarser_meshes, self._expected.start_cold)
        if name == SADDLE:
            return SaddlePoint(self._system, self._expected.coarser_meshes)
        return Assembled(self._system, name, self._custom)
