"""Says why a run cannot go on, from what the failed step and the steps before it show."""

from collections import deque
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from ufl import classes as C
from ufl.core.expr import Expr

from fracfem.base.errors import SolveError
from fracfem.model.symbolic.expressions import Depends, depends, nodes
from fracfem.schemes.settings import Settings
from fracfem.stepping.control.steps import Step
from fracfem.stepping.level import Level

_RECENT_STEPS = 200
# A blow-up: the solution has grown by this factor within this last share of the time.
_BLOW_UP_GROWTH, _BLOW_UP_SHARE = 3.0, 1e-4
_OF_DATA = "is not finite"  # in each message that blames the data
_OVERFLOW = 1e100  # squares of such values still fit in a float


class StepError(SolveError):
    """No step could be taken. `may_be_mesh` is false if the data are known to be the cause."""

    def __init__(self, message: str, may_be_mesh: bool = False) -> None:
        super().__init__(message)
        self.may_be_mesh = may_be_mesh


class Diagnosis:
    """Explains a failed step. It records the solution's size, to detect a blow-up. Collective."""

    def __init__(self, settings: Settings, level: Level, is_two_grid: bool) -> None:
        self._settings, self._level, self._is_two_grid = settings, level, is_two_grid
        self._recent: deque[tuple[float, float]] = deque(maxlen=_RECENT_STEPS)

    def note(self, time: float) -> None:
        if self._settings.scheme == "auto":
            self._recent.append((time, float(np.abs(self._level.value).max(initial=0))))

    def error(self, time: float, step: Step, symptom: str) -> StepError:
        """The error for a step that failed with this symptom, however it was shortened."""
        cause = self._cause(time, step, symptom)
        if self._is_two_grid:
            cause += ". Two-grid also fails if its coarse mesh is too coarse"
        return StepError(cause, may_be_mesh=_OF_DATA not in cause)

    def _cause(self, time: float, step: Step, symptom: str) -> str:
        level, is_multistep = self._level, self._settings.scheme != "auto"
        failed = f"no step from t = {time:.6g} succeeds, however short: {symptom}"
        if is_multistep:
            failed = f"the step from t = {time:.6g} to {step.time:.6g} failed: {symptom}"
        largest = self._largest(float(np.abs(level.value).max(initial=0)))
        if largest > _OVERFLOW:
            return (
                f"the solution has grown to {largest:.3g} by t = {time:.6g}, near the limit of "
                "floating point: it blows up or grows exponentially. End the run earlier"
            )
        if earlier := self._start_of_blow_up(time, largest):
            if self._forcing(time) > _BLOW_UP_GROWTH * self._forcing(earlier):
                return (
                    f"the solution blows up at t = {time:.6g}, because a source or coefficient is "
                    "not finite there: end the run earlier"
                )
            return (
                f"the solution blows up at t = {time:.6g}, where it has reached {largest:.3g}: "
                "check the signs in the equation, or end the run earlier"
            )
        if advice := self._advice(time, step, "NaN" in symptom):
            return f"{failed}. {advice}"
        if is_multistep:
            return (
                f"{failed}. If the solution does not blow up there, use more steps, or the "
                "scheme auto without steps"
            )
        if not time:
            return (
                f"{failed}. Check that the equations and boundary values determine every unknown, "
                "and can be met from the initial values"
            )
        return f"{failed}. The solution may cease to exist there, as where a coefficient vanishes"

    def _advice(self, time: float, step: Step, is_nan: bool) -> str:
        """The likely cause in the data or in a nonlinear term; empty if none is found."""
        level, comm = self._level, self._level.space.comm
        with np.errstate(all="ignore"):
            if comm.allreduce(not np.isfinite(level.boundary.at(step.last)).all(), MPI.LOR):
                return f"A boundary value is not finite at t = {step.last:.6g}"
            finite, was_finite = (
                np.isfinite(level.system.steady_residual(time, level.value)).all()
                for time in (step.last, self._recent_time)
            )
        if comm.allreduce(bool(was_finite), MPI.LAND) and comm.allreduce(not finite, MPI.LOR):
            return f"A source or coefficient is not finite at t = {step.last:.6g}"
        of_unknown = list(self._functions_of_unknown())
        if is_nan and any(map(_has_limited_domain, of_unknown)):
            return (
                "The unknown stands under a root, a power or a logarithm, or in a denominator, "
                "and may have left its domain. If it can undershoot zero, write max(u, 0)^0.5, say"
            )
        if is_nan:
            return "A source or coefficient is not finite somewhere in the domain"
        if not time and any(map(_is_root, of_unknown)):
            return (
                "A root or fractional power of the unknown has an infinite slope at 0. If it "
                "starts there, write the power inside the time operator, as in dt(u + u^0.7), or "
                "soften it, as in u*(u^2 + 1e-12)^-0.15"
            )
        if any(isinstance(node, C.Condition) for node in of_unknown):
            return (
                "A term jumps with the unknown, which may be caught at the jump: smooth that "
                "where() or sign(), with tanh, say"
            )
        return ""

    @property
    def _recent_time(self) -> float:
        return self._recent[-1][0] if self._recent else 0.0

    def _start_of_blow_up(self, time: float, largest: float) -> float | None:
        """A recent time since which the solution has grown fast enough for a blow-up, if any."""
        share = _BLOW_UP_SHARE if self._settings.steps is None else 0.1
        lately = [(then, size) for then, size in self._recent if then >= time * (1 - share)]
        has_grown = len(lately) > 2 and largest > _BLOW_UP_GROWTH * self._largest(lately[0][1])
        return lately[0][0] if has_grown else None

    def _forcing(self, time: float) -> float:
        """The size of the residual of the present solution, with the data of this time."""
        residual = self._level.system.steady_residual(time, self._level.value)
        return self._largest(float(np.abs(residual).max(initial=0)))

    def _largest(self, value: float) -> float:
        return self._level.space.comm.allreduce(value, MPI.MAX)

    def _functions_of_unknown(self) -> Iterator[Expr]:
        """The operations in the form whose argument, or denominator, contains the unknown."""
        known: dict[Expr, Depends] = {}
        for node in nodes(self._level.weak.form):
            operand = node.ufl_operands[isinstance(node, C.Division)] if node.ufl_operands else node
            if depends(node if isinstance(node, C.Condition) else operand, known) & Depends.STATE:
                yield node


def _has_limited_domain(node: Expr) -> bool:
    if isinstance(node, C.Power):
        exponent = node.ufl_operands[1]
        return not isinstance(exponent, C.ScalarValue) or float(exponent) not in range(1000)
    return isinstance(node, C.Sqrt | C.Ln | C.Asin | C.Acos | C.Division)


def _is_root(node: Expr) -> bool:
    if isinstance(node, C.Power):
        exponent = node.ufl_operands[1]
        return not isinstance(exponent, C.ScalarValue) or 0 < float(exponent) < 1
    return isinstance(node, C.Sqrt)
