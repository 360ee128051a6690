"""Derivatives written as subscripts: u_t, u_x, u_xx, u_xyt and their like."""

from collections.abc import Sequence
from functools import reduce

from fracfem.reader.formulas import time_operators
from fracfem.reader.formulas.calculus import partial
from fracfem.reader.formulas.expression import ZERO, Expr
from fracfem.reader.formulas.leaves import Operator, divergence
from fracfem.reader.formulas.numeric import Point

LETTERS = frozenset("txyzr")


def differentiated(
    unknown: Expr, times: int, axes: Sequence[int], dimension: int, extent: tuple[float, Point]
) -> Expr:
    """Differentiate the unknown `times` times by t, and once along each of `axes`.

    A second derivative is a divergence, so that u_xx + u_yy has the flux of laplace(u). A mixed one
    is shared equally between its two axes, which keeps the diffusivity symmetric.
    """
    for _ in range(times):
        unknown = time_operators.applied(Operator("dt"), unknown, *extent)
    if len(axes) < 2:
        return reduce(partial, axes, unknown)
    *inner, first, second = axes
    unknown, flux = reduce(partial, inner, unknown), [ZERO] * dimension
    share = 1 if first == second else 0.5
    flux[first], flux[second] = share * partial(unknown, second), share * partial(unknown, first)
    return divergence(flux)
