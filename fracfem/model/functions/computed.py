"""NumPy functions of UFL expressions of x and t, as coefficients of a form."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl import classes as C
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array, together
from fracfem.model.symbolic.expressions import Depends, depends, nodes, plain_scalar
from fracfem.model.symbolic.scalars import evaluator
from fracfem.model.symbolic.symbols import Clock, TimeField, of_space, of_time

_DEGREE = 3  # the least of interpolants: two above linear elements, as in a problem file
_ANY_TIME = np.geomspace(1e-20, 1e20, 4001)  # covers a run in any unit of time


def mesh_of(where: Mesh | Expr) -> Mesh:
    """The mesh itself, or that of an expression such as `x`."""
    if isinstance(where, Mesh):
        return where
    if not isinstance(where, Expr) or not (domains := extract_domains(where)):
        raise InputError(f"a mesh or its UFL coordinate x is needed, not {type(where).__name__}")
    return Mesh(domains[0].ufl_cargo(), domains[0])


class Arguments:
    """UFL expressions of x and t. Called with points and a time, it gives their values."""

    def __init__(self, expressions: Sequence[Expr | float], function_name: str) -> None:
        scalars = [plain_scalar(e) for e in expressions]
        found = dict.fromkeys(e for s in scalars for e in nodes(s) if e._ufl_is_terminal_)
        self._timed = [e for e in found if isinstance(e, Clock) or getattr(e, "function", None)]
        others = (e for e in found.keys() - self._timed if depends(e) & ~Depends.CONSTANT)
        if not all(isinstance(e, C.SpatialCoordinate) for e in others):
            raise InputError(f"{function_name} takes x and t, and no unknown, measure or Function")
        self.in_space = any(depends(e) & Depends.SPACE for e in found)
        self.in_time = bool(self._timed)
        if not (self.in_space or self.in_time):
            raise InputError(f"{function_name} takes x, t or a number, and no fem.Constant alone")
        if self._timed:
            self.clock = next(e if isinstance(e, Clock) else e.clock() for e in self._timed)
        else:
            self.clock = Clock(mesh_of(ufl.as_vector(scalars)))
        x = ufl.SpatialCoordinate(self.clock.mesh)
        self._dimension = len(x)
        self._evaluate = evaluator(scalars, [*x, *self._timed])

    def __call__(self, x: Array | None, time: Array | float) -> list[Array]:
        def value(e: Expr) -> Array | float:
            if isinstance(e, TimeField):
                return e.function(np.asarray(x), float(time))
            return time if e.function is None else e.function(time)

        axes = [0.0] * self._dimension if x is None else x[: self._dimension]
        return self._evaluate(*axes, *map(value, self._timed))

    def at_times(self, times: Array) -> Array:
        """The values of the first argument, which must not vary in space, at these times."""
        return self(None, times)[0]

    def check(self, refuse: Callable[..., None]) -> None:
        """Pass the values at the mesh's nodes to `refuse`: now, or whenever the time changes."""
        mesh = self.clock.mesh

        def at(time: float) -> None:
            with together(mesh.comm):
                refuse(*self(mesh.geometry.x.T, time))

        if self.in_time:
            self.clock.on_change(at)
        else:
            at(0.0)

    def through(self, function: Callable[..., Array], jumps: bool = False, degree: int = 0) -> Expr:
        """`function` of the arguments in UFL: an interpolant, or a constant that follows t."""
        if not self.in_space:
            return of_time(self.clock, lambda time: function(*self(None, time)) + 0 * time)
        return of_space(
            self.clock,
            lambda x, time: function(*self(x, time)),
            max(degree, _DEGREE),
            not self.in_time,
            jumps,
        )


def linear_in_time(value: Callable[[Array], Array]) -> tuple[float, float] | None:
    """The start and the rate of a function of time, if it is linear and not constant."""
    times = np.array([0.0, 1.0, 1e-6, np.pi, 1e6])
    values = value(times) + 0 * times
    start, rate = values[0], (values[-1] - values[0]) / times[-1]
    is_linear = rate and np.allclose(values, start + rate * times, 1e-12, 1e-12 * abs(rate))
    return (float(start), float(rate)) if is_linear else None


def times_of(levels: Array, value: Callable[[Array], Array]) -> Array | None:
    """When a function of time reaches these levels, by bisection; None unless it is monotone."""
    values = value(_ANY_TIME) + 0 * _ANY_TIME
    times, values = _ANY_TIME[np.isfinite(values)], values[np.isfinite(values)]
    sign = np.sign(values[-1] - values[0]) if len(values) else 0
    if not sign or (sign * np.diff(values) < 0).any():
        return None
    levels = levels[(levels > values.min()) & (levels < values.max())]
    above = np.searchsorted(sign * values, sign * levels)
    low, high = times[above - 1], times[above]
    for _ in range(np.finfo(float).nmant):
        reached = sign * value(middle := (low + high) / 2) >= sign * levels
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return np.unique(high)
