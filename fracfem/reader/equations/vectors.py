"""Decides which first derivatives in the equations of vector problems belong to a flux.

The gradient of a pressure is part of the traction, as div(p*identity) is. And the divergence of a
vector that has no boundary conditions of its own, such as Darcy's velocity, makes it a flux.
"""

from collections.abc import Sequence
from dataclasses import replace

from fracfem.reader.equations.arrangement import has_flux, summands
from fracfem.reader.formulas.expression import ZERO, Expr, add
from fracfem.reader.formulas.leaves import Field
from fracfem.reader.formulas.tensors import along


def with_pressures_in_flux(residuals: list[Expr], scalars: Sequence[str]) -> list[Expr]:
    """Write each term c*grad(p) of a vector equation as a divergence, for p among the `scalars`."""
    if not has_flux(*residuals):
        return residuals
    axes = range(len(residuals))
    for first in _x_derivatives(residuals[0], scalars):
        partials = [replace(first, axes=(axis,)) for axis in axes]
        if _share_coefficient(residuals, partials):
            residuals = [
                _by_parts(r, [partial], len(axes))
                for r, partial in zip(residuals, partials, strict=True)
            ]
    return residuals


def with_vector_as_flux(residual: Expr, components: Sequence[str]) -> Expr:
    """Write each term c*div(q) of a scalar equation as a divergence again, for this vector q."""
    for first in _x_derivatives(residual, components[:1]):
        partials = [replace(first, name=name, axes=(axis,)) for axis, name in enumerate(components)]
        if _share_coefficient([residual] * len(partials), partials):
            residual = _by_parts(residual, partials, len(partials))
    return residual


def _x_derivatives(residual: Expr, names: Sequence[str]) -> list[Field]:
    linear = (term.data for term in summands(residual) if term.kind == "field")
    return [field for field in linear if field.name in names and field.axes == (0,)]


def _share_coefficient(residuals: Sequence[Expr], partials: Sequence[Field]) -> bool:
    pairs = zip(residuals, partials, strict=True)
    return len({summands(residual).get(partial.expr(), ZERO) for residual, partial in pairs}) == 1


def _by_parts(residual: Expr, partials: Sequence[Field], dimension: int) -> Expr:
    moved = {f.expr(): along(f.axes[0], f.expr(axes=()), dimension) for f in partials}
    return add(*(c * moved.get(term, term) for term, c in summands(residual).items()))
