"""The time in a form, and quantities that follow it but that UFL cannot express."""

import weakref
from collections.abc import Callable

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fracfem.base.parallel import Array, together


class TimeNumber(fem.Constant):
    """A constant that changes with the time. `function` gives it for an array of times."""

    function: Callable[[Array], Array] | None = None
    clock: Callable[[], "Clock | None"]  # a weak reference, since the clock refers to this number

    def __float__(self) -> float:
        # Otherwise math.sin(t) would silently stay at its value for t = 0.
        raise TypeError("t is a UFL symbol here: use ufl.sin(t), ufl.conditional and so on")


class DerivedField(fem.Function):
    """A function that can be built on another mesh: `remake(t)` does so on that of the clock t."""

    remake: Callable[["Clock"], fem.Function]


class TimeField(DerivedField):
    """A function that changes with the time. `function(x, t)` gives it at any points."""

    function: Callable[[Array, float], Array]
    clock: Callable[[], "Clock | None"]


class StateFunction(fem.Function):
    """The unknown, or the value of a time operator on it."""

    def evaluate(self, *_: object) -> float:
        # UFL's own attempt at a number for math.exp(u) recurses without end.
        raise TypeError("u is a UFL symbol here: use ufl.exp(u), ufl.conditional and so on")


class Clock(TimeNumber):
    """The `t` that residuals and data receive.

    `knots` holds the times at which tabulated data bend or jump, an array for each table.
    """

    def __init__(self, mesh: Mesh) -> None:
        super().__init__(mesh, np.float64(0))
        self.mesh = mesh
        self._callbacks: list[Callable[[float], None]] = []
        self.knots: list[Array] = []
        self._time: float | None = None

    def set(self, time: float) -> None:
        """Set the time, and update everything that depends on it. Collective."""
        if time != self._time:
            self._time = None
            self.value[...] = time
            for callback in self._callbacks:
                callback(time)
            self._time = time

    def on_change(self, callback: Callable[[float], None]) -> None:
        """Call this function with the time whenever that changes."""
        self._callbacks.append(callback)
        self._time = None


def of_time(t: Clock, function: Callable[[Array], Array]) -> fem.Constant:
    """A number that is always `function(t)`. The function takes a time or an array of them."""
    number = TimeNumber(t.mesh, np.float64(0))
    number.function, number.clock = function, weakref.ref(t)

    def update(time: float) -> None:
        with np.errstate(all="ignore"):
            number.value[...] = function(np.asarray(time))

    t.on_change(update)
    return number


def of_space(
    t: Clock,
    function: Callable[[Array, float], Array],
    degree: int,
    steady: bool = False,
    jumps: bool = False,
) -> fem.Function:
    """The Lagrange interpolant of `function(x, t)`; if `steady`, it is computed only once.

    For a function that `jumps`, it is discontinuous, with its nodes inside the cells.
    """
    variant = basix.LagrangeVariant.gl_centroid if jumps else basix.LagrangeVariant.unset
    element = basix.ufl.element("P", t.mesh.basix_cell(), degree, variant, discontinuous=jumps)
    V = fem.functionspace(t.mesh, element)
    field = DerivedField(V) if steady else TimeField(V)
    field.remake = lambda other: of_space(other, function, degree, steady, jumps)
    x = np.ascontiguousarray(V.tabulate_dof_coordinates().T)

    def update(time: float) -> None:
        with together(V.mesh.comm), np.errstate(all="ignore"):
            field.x.array[:] = function(x, time)

    if steady:
        update(0.0)
    else:
        field.function, field.clock = function, weakref.ref(t)
        t.on_change(update)
    return field


def held_values(node: object) -> Array | None:
    """The array behind a function or a constant, which a user may change; else None."""
    if isinstance(node, fem.Function):
        return node.x.array
    return node.value if isinstance(node, fem.Constant) else None
