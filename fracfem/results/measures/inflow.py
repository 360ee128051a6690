"""The inflow through a part of the boundary, taken from the residual so that totals balance.

Where the flux is given, the inflow is that term of the form. Where the value is given (on D), it
is the residual R of the fixed dofs: the consistent flux of Hughes, Engel, Mazzon and Larson. A dof
on the rim of the part P is shared with the rest of D, by a weight w between 0 and 1:

    inflow = R(w) + ∫_D (1_P - w) q·n.

The last term vanishes unless P meets another part with a given value. It corrects the share at
such a corner, and sums to zero over the parts.
"""

from collections.abc import Mapping

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.core.expr import Expr

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array
from fracfem.model.boundary import Boundary, conditions_of, facets_of
from fracfem.model.problem import Problem
from fracfem.model.spaces.space import Component, Space
from fracfem.model.symbolic.expressions import is_leaf, leaf_parts, plain_scalar, scalar_of
from fracfem.model.unknown import Unknown
from fracfem.model.weak_form import WeakForm
from fracfem.results.measures.regions import (
    Entities,
    Evaluate,
    Region,
    cells_of,
    integrator,
    owned_facets,
    summed,
    tagged,
)


class Inflow:
    """Call it for the inflow of one scalar component through some facets. Collective.

    `symbols` maps the slots of the weak form to functions that hold the values to use. The form's
    own clock gives the time. At t = 0 there is no residual yet, and the gradient serves.
    """

    def __init__(
        self,
        operand: Expr,
        part: Entities,
        problem: Problem,
        weak: WeakForm,
        boundary: Boundary,
        symbols: Mapping[Expr, Expr],
    ) -> None:
        self._weak, space = weak, weak.space
        self._space = space
        if any(term.content.integrals_by_type("exterior_facet") for term in weak.storage):
            raise InputError(
                "inflow cannot take a flux with a time operator of a nonlinear operand"
            )
        self._index, component = _component(operand, space)
        fixed = _fixed_facets(component, problem, boundary, space)
        self._weights = _shares(np.intersect1d(part, fixed), fixed, component, space)
        self._w = fem.Function(space.V)
        self._form = ufl.replace(weak.others, dict(symbols))
        self._residual: Evaluate | None = None
        self._terms: list[Evaluate] = []
        outer = owned_facets(facets_of(None, space.mesh), space.mesh)
        inner = np.setdiff1d(part, outer)
        self._is_inside = bool(space.comm.allreduce(len(inner)))
        if space.comm.allreduce(len(np.setdiff1d(inner, fixed))):
            raise InputError(
                "this part lies inside the mesh and has no given value, so nothing enters there. "
                "For the flow across it, integrate a component of the flux"
            )
        if space.comm.allreduce(len(np.intersect1d(part, fixed))):
            inside = [i for i in self._form.integrals() if i.integral_type() != "exterior_facet"]
            self._residual = summed(
                [ufl.replace(ufl.Form([i]), {weak.v: self._w}) for i in inside], space
            )
        rim = _touched(self._weights, outer, component, space)
        for integral in self._form.integrals():
            if integral.integral_type() == "exterior_facet":
                free = np.setdiff1d(tagged(integral, space.mesh).entities, fixed)
                self._add(-self._tested(integral, 1.0, None), np.intersect1d(free, part), integral)
                with_w = ufl.replace(integral.integrand(), {weak.v: self._w})
                self._add(with_w, np.intersect1d(free, rim), integral)
            elif integral.integral_type() == "cell":
                self._add_gradient_terms(
                    integral,
                    part,
                    np.intersect1d(fixed, np.union1d(rim, np.intersect1d(part, outer))),
                )

    def __call__(self, at_start: bool, stored: Array | float = 0.0) -> float:
        """The inflow. `stored` is the storage terms' part of the residual, on the owned dofs."""
        if at_start and self._is_inside:  # the gradient has two values there
            return np.nan
        self._w.x.array[:] = 0 if at_start else self._weights
        residual = self._residual() if self._residual and not at_start else 0.0
        if isinstance(stored, np.ndarray) and self._residual and not at_start:
            residual += self._space.products(self._weights[: self._space.owned], stored).sum()
        return residual + sum(term() for term in self._terms)

    def _add_gradient_terms(self, integral: ufl.Integral, part: Entities, fixed: Entities) -> None:
        """Add ∫ (1_P - w) q·n over the fixed facets of the cells that an integral covers."""
        mesh = self._space.mesh
        flux = self._tested(integral, 0.0, ufl.FacetNormal(mesh))
        if integral.subdomain_id() != "everywhere":
            tags = integral.subdomain_data()
            cells = tags.indices[np.isin(tags.values, integral.subdomain_id())]
            fixed = fixed[np.isin(cells_of(fixed, mesh)[0], cells)]
        w = self._w[self._index] if self._index else self._w
        self._add((1 - w) * flux, np.intersect1d(fixed, part), integral)
        self._add(-w * flux, np.setdiff1d(fixed, part), integral)

    def _tested(self, integral: ufl.Integral, value: float, gradient: Expr | None) -> Expr:
        """The integrand for a test function with this value and gradient in our component."""

        def on_leaf(leaf: Expr) -> Expr:
            terminal, index, axes = leaf_parts(leaf)
            if terminal != self._weak.v:
                return leaf
            if index == self._index and len(axes) == 1 and gradient is not None:
                return gradient[axes[0]]
            return ufl.as_ufl(value if index == self._index and not axes else 0)

        return scalar_of(integral.integrand(), on_leaf=on_leaf)

    def _add(self, integrand: Expr, facets: Entities, like: ufl.Integral) -> None:
        """Add an integral over some facets, with the quadrature degree of `like`."""
        if self._space.comm.allreduce(len(facets)):
            degree = like.metadata()["quadrature_degree"]
            self._terms.append(integrator(integrand, Region(facets, True), self._space, degree))


def _component(operand: Expr, space: Space) -> tuple[tuple[int, ...], Component]:
    """The index within u of the scalar that `operand` is, and its dofs."""
    leaf = plain_scalar(operand)
    terminal, index, axes = leaf_parts(leaf) if is_leaf(leaf) else (None, (), ())
    if not isinstance(terminal, Unknown) or axes or len(index) > 1:
        raise InputError("inflow takes an unknown itself, or one component of it")
    sizes = [ufl.product(space.part(terminal, f).ufl_shape) for f in range(len(space.names))]
    position = index[0] if index else 0
    field = int(np.searchsorted(np.cumsum(sizes), position, side="right"))
    name = space.names[field]
    if not space.is_lagrange(field) or f"{name}.flux" in space.names:
        raise InputError(
            f"inflow needs the Galerkin form of {name}: in a mixed form, integrate the flux field"
        )
    own = [component for component in space.components if component.field == field]
    return index, own[position - sum(sizes[:field])]


def _facet_dofs(facets: Entities, component: Component, space: Space) -> Entities:
    """For each facet, the component's dofs on it."""
    cells, sides = cells_of(facets, space.mesh)
    closures = component.element.basix_element.entity_closure_dofs[space.mesh.topology.dim - 1]
    return space.cell_dofs[cells[:, None], component.columns[np.array(closures, int)[sides]]]


def _fixed_facets(
    component: Component, problem: Problem, boundary: Boundary, space: Space
) -> Entities:
    """The owned facets on which the component's value is given."""
    conditions = [c for c in conditions_of(problem, space) if c.field == component.field]
    named = [facets_of(condition.where, space.mesh) for condition in conditions]
    facets = owned_facets(np.concatenate([np.empty(0, np.int32), *named]), space.mesh)
    marks, is_fixed = fem.Function(space.V), np.zeros(space.owned)
    is_fixed[boundary.dofs] = 1
    space.assign(marks, is_fixed)
    return facets[marks.x.array[_facet_dofs(facets, component, space)].all(axis=1)]


def _shares(some: Entities, facets: Entities, component: Component, space: Space) -> Array:
    """For each dof, ghosts too, the share of its `facets` that are among `some`."""
    counts = []
    for chosen in some, facets:
        count = fem.Function(space.V)
        np.add.at(count.x.array, _facet_dofs(chosen, component, space), 1)
        count.x.scatter_reverse(la.InsertMode.add)
        count.x.scatter_forward()
        counts.append(count.x.array.copy())
    return counts[0] / np.maximum(counts[1], 1)


def _touched(weights: Array, facets: Entities, component: Component, space: Space) -> Entities:
    """The facets on which the weights are not all zero."""
    return facets[weights[_facet_dofs(facets, component, space)].any(axis=1)]
