"""Compilation by FFCx, with a cache that serves when only the numbers change."""

import itertools

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes as C
from ufl.algorithms import expand_derivatives
from ufl.algorithms.renumbering import renumber_indices
from ufl.core.expr import Expr

from fracfem.base.parallel import Array
from fracfem.model.symbolic.domains import with_shared_tags
from fracfem.model.symbolic.expressions import rebuilt
from fracfem.model.symbolic.jit import own_cache

# UFL sorts constants by the text of their counts, so these all have as many digits.
_counts = itertools.count(10**15)


def constant_on(domain: ufl.Mesh, value: float | fem.Constant) -> fem.Constant:
    """A new constant, which shares its value with `value` if that is one."""
    source = value if isinstance(value, fem.Constant) else fem.Constant(domain, np.float64(value))
    constant = fem.Constant.__new__(fem.Constant)
    ufl.Constant.__init__(constant, domain, source.ufl_shape, next(_counts))
    constant._cpp_object = source._cpp_object
    return constant


def lift_numbers(expression: Expr, domain: ufl.Mesh) -> Expr:
    """Make each number a constant, numbered in an order that does not depend on the values."""
    shapes: dict[Expr, tuple[str, int]] = {}
    lifted: dict[Expr, Expr] = {}

    def shape(e: Expr) -> tuple[str, int]:
        if e not in shapes:
            if isinstance(e, C.ScalarValue | C.Constant):
                shapes[e] = "", 0
            elif isinstance(e, C.MultiIndex):
                fixed = (int(i) if isinstance(i, C.FixedIndex) else -2 for i in e)
                shapes[e] = "index", hash(tuple(fixed))
            else:
                below = [shape(operand)[1] for operand in e.ufl_operands]
                key = sorted(below) if isinstance(e, C.Sum | C.Product) else below
                shapes[e] = type(e).__name__, hash((e._ufl_typecode_, *key))
        return shapes[e]

    def lift(e: Expr) -> Expr:
        if isinstance(e, C.ScalarValue):
            return constant_on(domain, float(e))
        if e not in lifted:
            operands = list(e.ufl_operands)
            for k in sorted(range(len(operands)), key=lambda k: shape(operands[k])):
                if not _shapes_the_code(e, k):
                    operands[k] = lift(operands[k])
            lifted[e] = (
                constant_on(domain, e) if isinstance(e, C.Constant) else rebuilt(e, operands)
            )
        return lifted[e]

    return lift(expression)


def _shapes_the_code(e: Expr, position: int) -> bool:
    operand = e.ufl_operands[position]
    if isinstance(e, C.Power):
        return position == 1 and isinstance(operand, C.ScalarValue) and 2 * float(operand) % 1 == 0
    return isinstance(e, C.BesselFunction) and position == 0


def lifted_form(form: ufl.Form) -> ufl.Form:
    integrals = renumber_indices(expand_derivatives(form)).integrals()
    return ufl.Form([i.reconstruct(lift_numbers(i.integrand(), i.ufl_domain())) for i in integrals])


def compile_form(form: ufl.Form, form_compiler_options: dict[str, str] | None = None) -> fem.Form:
    """Like `fem.form`. Collective."""
    with own_cache():
        lifted = lifted_form(with_shared_tags(form))
        return fem.form(lifted, form_compiler_options=form_compiler_options)


def compile_expression(expression: Expr, points: Array, mesh: Mesh) -> fem.Expression:
    """Like `fem.Expression`. Collective."""
    expression = lift_numbers(expand_derivatives(expression), mesh.ufl_domain())
    with own_cache():
        return fem.Expression(expression, points, comm=mesh.comm)
