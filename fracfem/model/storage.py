"""Time operators of a nonlinear operand, in conservative form.

A time operator D is linear and commutes with the integral over space, so that

    ∫ a(t)·c(x)·D[f(u, x, t)]·v dx = a(t)·D[b],    with    b = ∫ c(x)·f(u, x, t)·v dx.

The scheme is applied to the vector b, as it is to u. No chain rule is used, so whatever a step
takes from b is exactly what its fluxes and sources carry away, however steep f is.
"""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from fracfem.base.errors import InputError
from fracfem.model.symbolic.expressions import (
    Depends,
    depends,
    is_leaf,
    leaf_parts,
    nodes,
    rebuilt,
    scalar_of,
)
from fracfem.model.symbolic.nodes import apply_ufl
from fracfem.model.symbolic.separation import ONE, Factors, Separation
from fracfem.model.symbolic.symbols import TimeNumber
from fracfem.model.unknown import StoredValue, Unknown
from fracfem.schemes.stage import TimeOperator

# Below this size a fractional power is linear. It is far under any unknown, whatever its units.
_LINEAR_BELOW = 1e-30


@dataclass(frozen=True, eq=False)
class StorageTerm:
    """factor(t)·operator[content]. In a stage it is weight·content plus a history vector."""

    factor: Expr
    operator: TimeOperator
    content: ufl.Form
    weight: TimeNumber

    @property
    def discrete(self) -> ufl.Form:
        integrals = self.content.integrals()
        return ufl.Form([i.reconstruct(self.weight * i.integrand()) for i in integrals])


def extract_storage(form: ufl.Form, u: Unknown) -> tuple[ufl.Form, list[StorageTerm]]:
    """Return the form without its storage terms, and those terms."""
    if not u.stored:
        return form, []
    separate = Separation()
    groups: dict[tuple[Hashable, Expr], list[ufl.Integral]] = defaultdict(list)
    for integral in form.integrals():
        for factors, scalar in separate(scalar_of(integral.integrand())).items():
            if (stored := _stored_in(factors)) is not None:
                u.fixed_inputs.append(factors.coefficient)
                operand = ufl.replace(factors.state, {stored: _with_signed_powers(stored.operand)})
                content = expand_derivatives(factors.coefficient * operand * factors.test)
                if not isinstance(content, ufl.classes.Zero):
                    groups[stored.key, scalar].append(integral.reconstruct(content))
    terms = [
        StorageTerm(
            factor,
            u.placeholders[key].operator,
            ufl.Form(integrals),
            TimeNumber(u.space.mesh, np.float64(0)),
        )
        for (key, factor), integrals in groups.items()
    ]
    others = expand_derivatives(ufl.replace(form, dict.fromkeys(u.stored.values(), ufl.zero())))
    return others, terms


def _with_signed_powers(operand: Expr) -> Expr:
    """Continue each fractional power of the unknown as an odd function, with a finite slope at 0.

    An isotherm like c^0.7 starts from c = 0, and the elements undershoot zero ahead of its front.
    """
    new: dict[Expr, Expr] = {}
    for node in unique_post_traversal(operand):
        parts = [new[part] for part in node.ufl_operands]
        new[node] = rebuilt(node, parts) if parts else node
        if isinstance(node, ufl.classes.Power | ufl.classes.Sqrt):
            base, exponent = (*parts, ufl.as_ufl(0.5))[:2]
            if depends(base) & Depends.STATE and not depends(exponent) & Depends.STATE:
                new[node] = _signed_power(base, exponent, new[node])
    return new[operand]


def _signed_power(base: Expr, exponent: Expr, plain: Expr) -> Expr:
    signed = base * (base**2 + _LINEAR_BELOW**2) ** ((exponent - 1) / 2)
    if isinstance(exponent, ufl.classes.RealValue):
        return signed if float(exponent) > 0 and float(exponent) % 1 else plain
    is_fractional = ufl.And(exponent > 0, exponent > apply_ufl("floor", exponent))
    return ufl.conditional(is_fractional, signed, plain)


def _stored_in(factors: Factors) -> StoredValue | None:
    """The `StoredValue` in a product, if there is one. The product must be linear in it."""
    found = [node for node in nodes(factors.state) if isinstance(node, StoredValue)]
    if not found:
        return None
    if not is_leaf(factors.state) or factors.mixed is not ONE:
        raise InputError(
            f"{found[0].operator.name} has an operand that is not linear in the unknown, so its "
            "term can have only factors of x and factors of t. Divide the equation by the other "
            "factor; or add an unknown w with the equation w = f(u), and apply the operator to w"
        )
    return leaf_parts(factors.state)[0]
