"""Sorts the terms of a residual by how often they must be assembled."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import ufl
from ufl import classes as C
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from fracfem.model.symbolic.domains import is_tagged
from fracfem.model.symbolic.expressions import (
    Depends,
    depends,
    is_leaf,
    leaf_parts,
    nodes,
    scalar_of,
)
from fracfem.model.symbolic.separation import ONE, Factors, Separation
from fracfem.model.symbolic.symbols import StateFunction

# Beyond these counts, one pass over the cells costs less than applying each stored part.
_MOST_MATRICES = 8
_MOST_SOURCES = 16


class _Summand(NamedTuple):
    scalar: Expr
    factors: Factors
    integral: ufl.Integral

    def over(self, integrand: Expr) -> ufl.Integral:
        return self.integral.reconstruct(integrand)

    def whole(self) -> ufl.Integral:
        f = self.factors
        return self.over(self.scalar * f.coefficient * f.mixed * f.state * f.test)


class Bilinear(NamedTuple):
    """The form of a constant matrix, the slots that it multiplies with their scalars, and its terms
    that couple each component with itself."""

    form: ufl.Form
    uses: list[tuple[StateFunction, Expr]]
    diagonal_blocks: ufl.Form | None


@dataclass
class Split:
    """residual = Σ scalar(t)·A·slot + Σ scalar(t)·b + forcing(t) + remainder(slots, t)

    A slot is u or the value of a time operator. Each A and b is assembled once.
    """

    matrices: list[Bilinear] = field(default_factory=list)
    sources: list[tuple[ufl.Form, Expr]] = field(default_factory=list)
    forcing: ufl.Form | None = None
    remainder: ufl.Form | None = None
    is_linear: bool = False


def split(form: ufl.Form, pointwise: list[StateFunction]) -> Split:
    """Sort the terms of a residual. The `pointwise` slots, whose weights vary by dof, stay in the
    remainder."""
    separate = Separation()
    linear, sources = [], []
    forcing, remainder = list[ufl.Integral](), list[ufl.Integral]()
    is_linear = True
    for integral in expand_derivatives(form).integrals():
        if integral.integral_type() not in ("cell", "exterior_facet"):
            has_state = bool(depends(integral.integrand()) & Depends.STATE)
            (remainder if has_state else forcing).append(integral)
            is_linear &= not has_state
            continue
        for factors, scalar in separate(scalar_of(integral.integrand())).items():
            term = _Summand(scalar, factors, integral)
            if not depends(factors.state) & Depends.STATE:
                if factors.mixed is ONE and factors.state is ONE:
                    sources.append(term)
                else:
                    forcing.append(term.whole())
            elif not is_leaf(factors.state):
                remainder.append(term.whole())
                is_linear = False
            elif factors.mixed is ONE and leaf_parts(factors.state)[0] not in pointwise:
                linear.append(term)
            else:
                remainder.append(term.whole())
    matrices, vectors = _matrices(linear, form.arguments()[0]), _sources(sources)
    if len(matrices) > _MOST_MATRICES:
        matrices, remainder = [], remainder + [term.whole() for term in linear]
    if len(vectors) > _MOST_SOURCES:
        vectors, forcing = [], forcing + [term.whole() for term in sources]
    return Split(matrices, vectors, merged(forcing), merged(remainder), is_linear)


def _matrices(terms: list[_Summand], test: ufl.Argument) -> list[Bilinear]:
    """Terms that differ only by a scalar share a matrix: every mass term uses the same."""
    trial = ufl.TrialFunction(test.ufl_function_space())
    groups = defaultdict(list)
    for term in terms:
        slot, _, axes = leaf_parts(term.factors.state)
        varying = term.scalar if depends(term.scalar) & Depends.TIME else ONE
        groups[slot, varying, bool(axes or leaf_parts(term.factors.test)[2])].append(term)
    matrices: dict[frozenset, Bilinear] = {}
    for (slot, *_), group in groups.items():
        shared = all(term.scalar == group[0].scalar for term in group)
        parts, on_diagonal = [], []
        for term in group:
            f = term.factors
            factor = f.coefficient if shared else term.scalar * f.coefficient
            parts.append(term.over(factor * ufl.replace(f.state, {slot: trial}) * f.test))
            if leaf_parts(f.state)[1] == leaf_parts(f.test)[1]:
                on_diagonal.append(parts[-1])
        key = frozenset(Counter((part.integrand(), _measure(part)) for part in parts).items())
        matrix = matrices.setdefault(key, Bilinear(merged(parts), [], merged(on_diagonal)))
        matrix.uses.append((slot, group[0].scalar if shared else ONE))
    return list(matrices.values())


def _sources(terms: list[_Summand]) -> list[tuple[ufl.Form, Expr]]:
    groups = defaultdict(list)
    for term in terms:
        shape = term.factors.coefficient * term.factors.test
        if depends(term.scalar) & Depends.TIME:
            groups[term.scalar].append(term.over(shape))
        else:
            groups[ONE].append(term.over(term.scalar * shape))
    return [(merged(parts), scalar) for scalar, parts in groups.items()]


def _measure(integral: ufl.Integral) -> tuple:
    tags = id(integral.subdomain_data()) if is_tagged(integral) else None
    rule = sorted((key, np.asarray(value).tobytes()) for key, value in integral.metadata().items())
    return integral.integral_type(), integral.subdomain_id(), tags, *rule


def varies_in_space(form: ufl.Form) -> bool:
    return any(isinstance(e, ufl.Coefficient | ufl.classes.GeometricQuantity) for e in nodes(form))


def is_homogeneous(form: ufl.Form) -> bool:
    """Whether it has the same coefficients in every cell, and no term on facets."""
    measures = {(i.integral_type(), i.subdomain_id()) for i in form.integrals()}
    return measures == {("cell", "everywhere")} and not varies_in_space(form)


def merged(integrals: list[ufl.Integral]) -> ufl.Form | None:
    """A form with one integral for each measure, or None."""
    sums: dict[tuple, ufl.Integral] = {}
    for integral in integrals:
        if (before := sums.get(_measure(integral))) is not None:
            integral = integral.reconstruct(before.integrand() + integral.integrand())
        sums[_measure(integral)] = integral
    kept = [one for one in sums.values() if not isinstance(one.integrand(), C.Zero)]
    return ufl.Form(kept) if kept else None
