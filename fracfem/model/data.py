"""Initial, boundary and exact values, in whichever way the user gives them."""

import inspect
import math
import re
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Complex, Real
from typing import cast

import basix
import numpy as np
import ufl
from numpy.typing import ArrayLike, NDArray
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from fracfem.base.errors import FracfemError, InputError
from fracfem.base.parallel import Array, together
from fracfem.model.problem import Data
from fracfem.model.spaces.moments import moment_projection
from fracfem.model.spaces.space import Space
from fracfem.model.symbolic.compile import compile_expression
from fracfem.model.symbolic.expressions import nodes
from fracfem.model.symbolic.nodes import stabilised
from fracfem.model.symbolic.symbols import Clock

# A function of an array of points and a time, which UFL could not trace.
type Sampled = Callable[[Array, float], ArrayLike]

# What NumPy, Python and UFL say when a symbol is used as a number.
_MISUSED_SYMBOL = re.compile(
    r"loop of ufunc|ufunc .* not supported|cannot be evaluated as bool|is a UFL symbol|"
    r"must be real number|__float__ returned non-float|array element with a sequence"
)
_MIXED_LIBRARIES = (
    "a function of x mixes UFL with NumPy or math: write all of it with ufl.sin, ufl.conditional "
    "and so on, or all of it with NumPy"
)


def per_field[T](data: T | Sequence[T], space: Space, what: str) -> list[T]:
    """Return one entry for each field, repeating a single one. `what` names the data in errors."""
    count = len(space.names)
    if not isinstance(data, Sequence) or (count == 1 and len(data) > 1):
        return [cast(T, data)] * count
    if len(data) != count:
        raise InputError(f"{what} has {len(data)} entries, for {count} fields")
    return list(data)


def trace(data: Data, clock: Clock) -> Expr | Sampled:
    """Return the data as a UFL expression if possible, and else as a NumPy function of (x, t)."""
    if isinstance(data, Expr) or not callable(data):
        return _as_expression(data)
    function = _with_time(data)
    try:
        with warnings.catch_warnings(action="ignore"):
            return _as_expression(function(ufl.SpatialCoordinate(clock.mesh), clock))
    except _NotUflError:
        return function
    except FracfemError:
        raise
    except Exception:
        return function  # written for NumPy; if it is wrong, calling it with arrays will say so


def resolve(
    data: Data, space: Space, field: int, clock: Clock, what: str, of_component: bool = False
) -> Expr | Sampled:
    """Like `trace`, but check the mesh and the shape: the field's, or a scalar `of_component`."""
    value = trace(data, clock)
    _refuse_function_of_time(data, value, what)
    if not isinstance(value, Expr):
        return value
    require_real(value, what)
    shape = () if of_component else space.part(space.scratch, field).ufl_shape
    if isinstance(value, ufl.classes.Zero):
        return ufl.zero(*shape)
    if value.ufl_shape != shape:
        raise InputError(f"{what} has the shape {value.ufl_shape}, and the field {shape}")
    if any(domain != space.mesh.ufl_domain() for domain in extract_domains(value)):
        raise InputError(f"{what} belongs to another mesh: give it as a function of x")
    return value


def require_real(source: Expr | ufl.Form, what: str) -> None:
    """Refuse complex numbers, constants and functions."""
    for node in nodes(source):
        is_complex = np.dtype(getattr(node, "dtype", float)).kind == "c"
        if is_complex or isinstance(node, ufl.classes.ComplexValue):
            raise _complex(what)


class SymbolError(InputError, TypeError):
    """A UFL symbol was used as a number."""


@contextmanager
def symbols_only(what: str) -> Iterator[None]:
    """Explain the errors that NumPy, `math` and `if` raise when they meet a UFL symbol."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if isinstance(error, FracfemError) or not _MISUSED_SYMBOL.search(str(error)):
            raise
        frames = traceback.extract_tb(error.__traceback__)
        line = [f for f in frames if "/ufl/" not in f.filename and f.name != "__float__"]
        raise SymbolError(
            f"{what} hands a UFL symbol to NumPy, math or `if`, at line {line[-1].lineno} of "
            f"{line[-1].filename}: use ufl.sin, ufl.exp, ufl.max_value, ufl.conditional and so on"
        ) from error


def _complex(what: str) -> InputError:
    return InputError(
        f"{what} is complex, and fracfem computes in real numbers: make the real and the "
        "imaginary part two fields"
    )


def _refuse_function_of_time(data: Data, value: Expr | Sampled, what: str) -> None:
    """Refuse `lambda t: ...`, whose one argument would receive the points and not the time."""
    if isinstance(data, Expr) or not callable(data) or _arguments(data) not in (["t"], ["time"]):
        return
    if isinstance(value, Expr):
        takes_points = not value.ufl_shape
    else:
        try:
            takes_points = np.shape(value(np.ones((3, 2)), 0.0)) in ((), (2,))
        except (TypeError, ValueError):
            takes_points = False
    if not takes_points:
        raise InputError(f"{what} takes only t, where x comes first: write lambda x, t: ...")


class _NotUflError(InputError):
    """A value cannot be made a UFL expression."""


def _as_expression(value: object) -> Expr:
    if isinstance(value, Expr):
        return stabilised(value)
    if isinstance(value, Real):
        return ufl.as_ufl(float(value))
    if isinstance(value, Complex):
        return ufl.as_ufl(complex(value))
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1):
        return ufl.as_tensor([_as_expression(entry) for entry in value])
    raise _NotUflError(
        f"expected a number, a UFL expression or a function of x, not {type(value).__name__}"
    )


def _arguments(function: Callable[..., ArrayLike]) -> list[str]:
    """The names of the first two arguments; the second only if it is required, or named t."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return [
        p.name
        for place, p in enumerate(positional[:2])
        if not place or p.default is p.empty or p.name == "t"
    ]


def _with_time(function: Callable[..., ArrayLike]) -> Sampled:
    return function if len(_arguments(function)) > 1 else lambda x, t: function(x)


class Interpolant:
    """Interpolates a value into one field of a space, on all cells or on the given ones."""

    def __init__(
        self,
        value: Expr | Sampled,
        space: Space,
        field: int,
        clock: Clock,
        cells: NDArray[np.int32] | None = None,
    ) -> None:
        self._space, self._clock, self._cells, self._value = space, clock, cells, value
        self._target = space.scratch.sub(field) if space.is_mixed else space.scratch
        self._projection: Array | None = None
        parts = [] if space.elements[field].is_symmetric else space.components
        self._components = [part for part in parts if part.field == field]
        self.number = float(value) if isinstance(value, ufl.classes.ScalarValue) else None
        if isinstance(value, ufl.classes.Zero):
            self.number = 0.0
        elif isinstance(value, Expr) and self.number is None:
            points = self._target.function_space.element.interpolation_points
            if space.elements[field].element_family == basix.ElementFamily.RT:
                points, self._projection = moment_projection(space.elements[field].basix_element)
            self._expression = compile_expression(value, points, space.mesh)

    def __call__(self, time: float) -> Array:
        """Return the owned dofs at a time, in the space's scratch array. Collective."""
        values = self._space.scratch.x.array[: self._space.owned]
        if self.number is not None:
            values.fill(self.number)
        elif self._cells is None and self._components and self._space.is_periodic:
            self._fill_periodic(values, time)
        elif isinstance(self._value, Expr):
            self._clock.set(time)
            self._target.interpolate(
                self._expression if self._projection is None else self._projected, self._cells
            )
        else:
            with together(self._space.comm):
                self._target.interpolate(lambda x: self._sample(x, time), self._cells)
        return values

    def _fill_periodic(self, values: Array, time: float) -> None:
        """Take the values on the lower of two joined sides; DOLFINx's choice depends on ranks."""
        space = self._space
        if isinstance(self._value, Expr):
            self._clock.set(time)
            cells = np.arange(len(space.cell_dofs), dtype=np.int32)
            found = self._expression.eval(space.mesh, cells)
            found = found.reshape(*found.shape[:2], math.prod(self._value.ufl_shape))
        for index, component in enumerate(self._components):
            if isinstance(self._value, Expr):
                dofs, own = space.on_lower_side(component, found[..., index])
            else:
                dofs, x = space.nodes(component)
                with together(space.comm):
                    own = np.atleast_2d(self._sample(x.T, time))[index]
            values[dofs] = own

    def _projected(self, x: Array) -> Array:
        """Values at the points of a Raviart-Thomas element that give it accurate moments."""
        mesh = self._space.mesh
        all_cells = np.arange(len(self._space.cell_dofs), dtype=np.int32)
        values = self._expression.eval(mesh, all_cells if self._cells is None else self._cells)
        return (self._projection @ values).reshape(-1, mesh.geometry.dim).T.copy()

    def _sample(self, x: Array, time: float) -> Array:
        try:
            values = np.asarray(self._value(x, time))
        except (TypeError, ValueError) as error:
            if "UFL" in str(error) or _MISUSED_SYMBOL.search(str(error)):
                raise InputError(_MIXED_LIBRARIES) from error
            raise
        if values.dtype.kind == "c":
            raise _complex("the value of a function")
        if values.dtype == object and any(isinstance(entry, Expr) for entry in values.flat):
            raise InputError(_MIXED_LIBRARIES)
        values = values.astype(float, copy=False)
        return np.full(x.shape[1], values) if values.ndim == 0 else values
