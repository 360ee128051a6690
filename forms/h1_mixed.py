"""The H¹-Galerkin mixed form of  D u = div σ + f,  σ = K∇u,  for a time operator D.

Pan and Tang (2023), equations (2.1) and (2.2), where K = 1 and u = 0 on the boundary:

    (D K⁻¹σ, τ) + (div σ + f, div τ) - <D u, τ·n> = 0,
    (K∇u - σ, ∇w) = 0.

The first is the equation tested with -div τ, its time term integrated by parts.
"""

import basix.ufl
from dolfinx.mesh import Mesh
from ufl import AbstractFiniteElement, FacetNormal, Form, div, dot, ds, dx, grad, inv
from ufl.core.expr import Expr

from fracfem.forms.equation import Diffusion


def flux_element(mesh: Mesh, degree: int) -> AbstractFiniteElement:
    """Raviart-Thomas, whose lowest degree is 1. In 1D it is the Lagrange element."""
    family = "RT" if mesh.topology.dim > 1 else "Lagrange"
    return basix.ufl.element(family, mesh.basix_cell(), degree)


def gradient(diffusivity: Expr, sigma: Expr) -> Expr:
    """Return ∇u = K⁻¹σ."""
    return inv(diffusivity) * sigma


def residual(
    equation: Diffusion,
    trial: tuple[Expr, Expr],
    test: tuple[Expr, Expr],
    n: FacetNormal,
    has_values: bool,
    has_nonzero_values: bool,
) -> Form:
    """The flags say whether u has a value on some boundary part, and one that is not 0."""
    (u, sigma), (w, tau), K = trial, test, equation.diffusivity
    rate = sum(D(u) for D in equation.time_terms)
    product_rule = [D.slope * D.operator(u) for D in equation.time_terms if D.slope is not None]
    rate_gradient = sum([D(gradient(K, sigma)) for D in equation.time_terms] + product_rule)
    supply = (sum(R(div(sigma)) for R in equation.flux_terms) + equation.source) / equation.capacity

    F = (dot(rate_gradient, tau) + supply * div(tau) + dot(K * grad(u) - sigma, grad(w))) * dx
    if has_nonzero_values:
        F -= rate * dot(tau, n) * ds
    if not has_values:  # then only the equation itself fixes the level of u
        F += equation.capacity * (rate - supply) * w * dx
    return F
