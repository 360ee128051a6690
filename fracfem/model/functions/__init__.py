"""The functions of problem files that UFL lacks, for forms and data written in Python.

Those of a scalar take UFL expressions, numbers or NumPy arrays. Start here; `tabulated.py` has
tables, `points.py` Dirac's delta and `noise.py` random fields.
"""

from collections.abc import Callable, Sequence

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from fracfem.base.mittag_leffler import check_parameters
from fracfem.model.coordinates import vector_gradient
from fracfem.model.functions.computed import Arguments, mesh_of
from fracfem.model.functions.noise import checked_seed, random_field
from fracfem.model.functions.points import point_mass
from fracfem.model.symbolic import identities
from fracfem.model.symbolic.identities import Apply, Scalar
from fracfem.model.symbolic.nodes import apply_ufl, is_compiled_bessel
from fracfem.model.symbolic.operations import apply_numpy

__all__ = [
    *("acosh", "asinh", "atanh", "bessel_i", "bessel_j", "bessel_k", "bessel_y", "delta", "erfc"),
    *("erfcx", "floor", "gamma", "heaviside", "mittag_leffler", "mod", "random"),
    "vector_gradient",
]


def _backend(*operands: Scalar) -> Apply:
    """UFL if any operand is symbolic, and otherwise NumPy."""
    return apply_ufl if any(isinstance(operand, Expr) for operand in operands) else apply_numpy


def _unary(name: str, *parameters: int) -> Callable[[Scalar], Scalar]:
    def function(a: Scalar) -> Scalar:
        return _backend(a)(name, *parameters, a)

    function.__name__ = function.__qualname__ = name
    return function


def _computed(name: str, parameters: tuple[float, ...], a: Scalar) -> Scalar:
    """A function that cannot be compiled. NumPy computes it, so it takes x and t but not u."""
    if not isinstance(a, Expr):
        return apply_numpy(name, *parameters, a)
    return Arguments([a], name).through(lambda value: apply_numpy(name, *parameters, value))


def _bessel(name: str) -> Callable[[float, Scalar], Scalar]:
    def function(order: float, a: Scalar) -> Scalar:
        if is_compiled_bessel(name, order):
            return _backend(a)(name, order, a)
        return _computed(name, (order,), a)

    function.__name__ = function.__qualname__ = name
    return function


acosh, asinh, atanh, erfc = map(_unary, ("acosh", "asinh", "atanh", "erfc"))
floor, gamma, erfcx = _unary("floor"), _unary("gamma"), _unary("erfcx", 0)
bessel_j, bessel_y, bessel_i, bessel_k = (_bessel(f"bessel_{kind}") for kind in "jyik")


def heaviside(a: Scalar) -> Scalar:
    """0 below zero, 1 above it, and 1/2 at zero."""
    return identities.heaviside(_backend(a), a)


def mod(a: Scalar, period: Scalar) -> Scalar:
    """The remainder of a/period, with the sign of `period`."""
    return identities.mod(_backend(a, period), a, period)


def mittag_leffler(a: float, b_or_z: Scalar, z: Scalar = None) -> Scalar:
    """E_a(z) with two arguments, and E_(a,b)(z) with three."""
    b, z = (1.0, b_or_z) if z is None else (float(b_or_z), z)
    check_parameters(a, b)
    return _computed("mittag_leffler", (a, b), z)


def random(x: Mesh | Expr, seed: int, degree: int = 1) -> fem.Function:
    """A value in [0, 1) at each node of the Lagrange space of that degree on the mesh of `x`.

    The values do not depend on the number of ranks. Collective.
    """
    return random_field(mesh_of(x), checked_seed(seed), degree)


def delta(x: Mesh | Expr, point: float | Sequence[float], degree: int = 1) -> fem.Function:
    """A unit point mass on the mesh of `x`, exact for elements up to that degree. Collective."""
    return point_mass(mesh_of(x), np.atleast_1d(point).tolist(), degree + 1)
