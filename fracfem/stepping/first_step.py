"""The first step of a multistep scheme, if the initial value does not satisfy the equation.

A jump J makes a derivative of order a < 1 singular, like J·t^(-a), and the first step holds an
impulse of the size τ^(1 - a). It must count exactly once, or the scheme's order falls to 1 - a.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fracfem.assembly.arrays import Mask
from fracfem.base.parallel import Array
from fracfem.schemes.multistep import Multistep
from fracfem.schemes.stage import Stage, TimeOperator, TimePoint
from fracfem.solvers.system import StageSystem
from fracfem.stepping.initial import jumps_at_start


def has_jump(system: StageSystem, value: Array, is_centred: bool) -> bool:
    """Whether u jumps from this initial value, in an equation of order 1 or more. Collective."""
    if not any(op.first or op.above for op in system.weak.operators):
        return False
    constraints = system.weak.constraints() if is_centred else []
    if constraints and _is_unbalanced(system, value, np.isin(system.space.field_of, constraints)):
        return True
    return jumps_at_start(value, system.space, system.boundary)


def would_ring(system: StageSystem, value: Array) -> bool:
    """Whether a centred scheme must take its first step at the end. Collective.

    The discrete derivatives of order below 1 are zero at t = 0. With no higher one in its equation,
    what is left of the residual there would change sign at each step for ever. So would the error
    of a pressure, which is not given at t = 0.
    """
    if system.weak.multipliers:
        return True
    operators = system.weak.operators
    is_low = [not (op.first or op.above or op.is_increment) for op in operators]
    splits = [op.is_increment for op in operators]
    if not (any(is_low) if system.space.is_mixed else all(np.logical_or(is_low, splits))):
        return False
    return _is_unbalanced(system, value, slice(None))


def _is_unbalanced(system: StageSystem, value: Array, rows: Mask | slice) -> bool:
    """Whether the initial value leaves a residual in these rows, with no time terms."""
    left, data = (system.steady_residual(0.0, u)[rows] for u in (value, 0 * value))
    with np.errstate(invalid="ignore"):
        sizes = system.space.norms([left, data, left - data])
    return not sizes[0] <= 0.1 * (sizes[1] + sizes[2])


def over_jump(stage: Stage, operators: Sequence[TimeOperator], scheme: Multistep) -> Stage:
    """Take u at the end of the step, since halfway through a jump it has no meaning.

    A two-step difference carries the first increment on, to 3/2 of it in all for BDF2. So the
    lower orders enter with the inverse of that factor.
    """
    carried = scheme.difference(2)[0]
    terms = [
        (w if op.first or op.above or op.is_increment else w / carried, h)
        for op, (w, h) in zip(operators, stage.terms, strict=True)
    ]
    return replace(stage, points=(TimePoint(1.0, stage.time, 1.0),), terms=terms)
