"""Vectors and matrices of expressions: their algebra and their derivatives.

In cylindrical and spherical coordinates a matrix has one row and one column more than the mesh has
axes. They are zero but for the hoop component on the diagonal, which a sphere has twice.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracfem.reader.formulas.calculus import expand_divergences, gradient, linear_parts
from fracfem.reader.formulas.expression import AXES, ONE, UNKNOWN, ZERO, Expr, add, variable
from fracfem.reader.formulas.leaves import divergence, fields

# An Expr, or a vector or matrix of them as a NumPy array.
type Value = Any

# For each function: the ranks that its arguments may have, and those in words.
SIGNATURES: dict[str, tuple[set[tuple[int, ...]], str]] = {
    "grad": ({(0,), (1,)}, "a scalar or a vector"),
    "laplace": ({(0,), (1,)}, "a scalar or a vector"),
    "div": ({(1,), (2,)}, "vectors"),
    "curl": ({(0,), (1,)}, "a vector, or in 2D a scalar"),
    "dot": ({(1, 1), (1, 2), (2, 1), (2, 2)}, "vectors"),
    "inner": ({(0, 0), (1, 1), (2, 2)}, "two of a kind"),
    **{name: ({(2,)}, "a matrix") for name in ("sym", "transpose", "trace")},
}
_RADIUS = variable(AXES[0])


def each(function: Callable[..., Expr], *values: Value) -> Value:
    """Apply `function` to the values, component by component."""
    if all(isinstance(value, Expr) for value in values):
        return function(*values)
    return np.frompyfunc(function, len(values), 1)(*values)


def shape_name(value: Value) -> str:
    return ("a scalar", "a vector", "a matrix")[np.ndim(value)]


def along(axis: int, value: Expr, dimension: int) -> Expr:
    """The derivative of `value` along an axis, as a divergence to be integrated by parts."""
    return divergence(value if k == axis else ZERO for k in range(dimension))


@dataclass(frozen=True)
class Tensors:
    """The functions of `SIGNATURES` on one mesh. `components` names those of vector unknowns."""

    dimension: int
    radial_power: int = 0
    components: Collection[str] = ()

    @property
    def are_scalars(self) -> bool:
        """Whether vectors and matrices are plain scalars: in 1D, with no hoop component to keep."""
        return self.dimension == 1 and not (self.radial_power and self.components)

    def of(self, items: list[Value]) -> Value:
        """The vector with these entries, or the matrix with these rows."""
        if self.are_scalars:
            return items[0]
        array = np.array(items, dtype=object)
        return self._with_hoop(array, ZERO) if array.ndim == 2 else array

    def as_vector(self, value: Value) -> Value:
        """Zero, and in 1D any scalar, as a vector. Other values stay as they are."""
        serves = isinstance(value, Expr) and (value is ZERO or self.dimension == 1)
        return np.full(self.dimension, value, dtype=object) if serves else value

    def identity(self) -> Value:
        if self.are_scalars:
            return ONE
        matrix = np.full((self.dimension,) * 2, ZERO, dtype=object)
        np.fill_diagonal(matrix, ONE)
        return self._with_hoop(matrix, ONE)

    def _with_hoop(self, matrix: Value, hoop: Expr) -> Value:
        """In radial coordinates, add the row and column of the hoop component."""
        if not self.radial_power:
            return matrix
        whole = np.full((self.dimension + 1,) * 2, ZERO, dtype=object)
        whole[:-1, :-1], whole[-1, -1] = matrix, hoop
        return whole

    def _in_plane(self, value: Value) -> Value:
        return value[(slice(self.dimension),) * value.ndim]

    def dot(self, a: Value, b: Value) -> Value:
        if self.are_scalars:
            return a * b
        return np.dot(a, b) if a.ndim == b.ndim else np.dot(self._in_plane(a), self._in_plane(b))

    def transpose(self, matrix: Value) -> Value:
        return matrix if self.are_scalars else matrix.T

    def sym(self, matrix: Value) -> Value:
        return each(lambda a, b: a if a is b else 0.5 * (a + b), matrix, self.transpose(matrix))

    def trace(self, matrix: Value) -> Expr:
        if self.are_scalars:
            return matrix
        return add(*np.diagonal(self._in_plane(matrix)), self.radial_power * matrix[-1, -1])

    def inner(self, a: Value, b: Value) -> Expr:
        if np.ndim(a) == 2:
            return self.trace(np.dot(a.T, b))
        return np.dot(a, b) if np.ndim(a) else a * b

    def grad(self, value: Value) -> Value:
        """Of a vector, the entry [i][j] is the derivative of component i along axis j."""
        if np.ndim(value):
            rows = np.array([gradient(entry, self.dimension) for entry in value], dtype=object)
            return self._with_hoop(rows, value[0] / _RADIUS)
        if any(f.axes and f.name in self.components for f in fields(value)):  # as in grad(div(u))
            return self.of([along(axis, value, self.dimension) for axis in range(self.dimension)])
        return self.of(gradient(value, self.dimension))

    def div(self, value: Value) -> Value:
        """That of a vector unknown is a strain and no flux, so it is not integrated by parts."""
        if np.ndim(value) == 2:
            rows = [divergence(row, self.radial_power) for row in self._in_plane(value)]
            rows[0] -= self.radial_power * value[-1, -1] / _RADIUS
            return self.of(rows)
        entries = [value] if self.are_scalars else list(value)
        whole = divergence(entries, self.radial_power)
        return expand_divergences(whole) if all(map(self._is_of_vectors, entries)) else whole

    def _is_of_vectors(self, entry: Expr) -> bool:
        """Whether it is a combination of the components of vector unknowns."""
        parts = linear_parts(entry, lambda expr: expr.kind == "field") or {}
        plain = all(f.name in self.components and not f.axes for f in fields(entry))
        return plain and bool(parts) and (entry is ZERO or UNKNOWN in entry.marks)

    def laplace(self, value: Value) -> Value:
        if np.ndim(value):
            return self.div(self.grad(value))
        return divergence(gradient(value, self.dimension), self.radial_power)

    def curl(self, value: Value) -> Value:
        """In 2D, a scalar stands for the component across the plane."""
        if not np.ndim(value):
            first, second = gradient(value, 2)
            if self.radial_power:
                return self.of([-second, first + value / _RADIUS])
            return self.of([second, -first])
        slopes = self.grad(value)
        if self.dimension == 2:  # r, θ, z is right-handed, so θ points the other way than z does
            return (slopes[1, 0] - slopes[0, 1]) * (-1 if self.radial_power else 1)
        return self.of([slopes[j, i] - slopes[i, j] for i, j in ((1, 2), (2, 0), (0, 1))])
