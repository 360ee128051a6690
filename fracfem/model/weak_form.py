"""Builds the user's residual on a space, and checks it."""

from bisect import bisect_right
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from fracfem.base.errors import InputError
from fracfem.model.coordinates import with_radial_divergence
from fracfem.model.couplings import Coupling, couplings_of
from fracfem.model.data import require_real, symbols_only
from fracfem.model.measures import Measure, OperatorOfMeasures
from fracfem.model.problem import Problem
from fracfem.model.quadrature.rough import Quadrature
from fracfem.model.spaces.space import Space
from fracfem.model.storage import extract_storage
from fracfem.model.symbolic.domains import with_own_tags
from fracfem.model.symbolic.expressions import leaf_parts, leaves, nodes, scalar_of
from fracfem.model.symbolic.nodes import stabilised
from fracfem.model.symbolic.symbols import Clock, StateFunction, held_values
from fracfem.model.unknown import Placeholder, Unknown
from fracfem.schemes.stage import TimeOperator


class WeakForm:
    """The residual as a UFL `form`. Its `slots` are u, then each time operator's placeholder.

    `stated` is the form as the user wrote it. `form` has the volume factor of the coordinates too,
    and the rules of the `quadrature`. It is the sum of the `storage` terms, which are the time
    operators of nonlinear operands, and of all the `others`.
    """

    def __init__(self, problem: Problem, space: Space) -> None:
        self.problem, self.space, self.t = problem, space, Clock(space.mesh)
        self.u, self.v = Unknown(space, self.t), ufl.TestFunction(space.V)
        self.stated, self.volume_factor = self._checked_residual(problem), problem.volume_factor
        physical = ufl.Form(
            [i.reconstruct(problem.volume_factor * i.integrand()) for i in self.stated.integrals()]
        )
        given = problem.quadrature_degree
        self.quadrature = Quadrature(physical, space, given or 2 * space.degree + 2, not given)
        self.others, self.storage = extract_storage(self.quadrature.form, self.u)
        self.form = sum((term.discrete for term in self.storage), self.others)
        used = {node.key for node in nodes(self.stated) if isinstance(node, Placeholder)}
        self.placeholders = [p for key, p in self.u.placeholders.items() if key in used]
        self.slots: list[StateFunction] = [self.u, *self.placeholders]
        self.operators = [placeholder.operator for placeholder in self.placeholders]
        if not self.operators:
            raise InputError("the equation has no time operator, such as dt(u) or caputo(u, 0.5)")
        self._fixed = [
            (values, values.copy())
            for node in dict.fromkeys(n for source in self.u.fixed_inputs for n in nodes(source))
            if (values := held_values(node)) is not None
        ]

    def _checked_residual(self, problem: Problem) -> ufl.Form:
        mesh = self.space.mesh
        try:
            with symbols_only("the residual"):
                form = problem.residual(self.u, self.v, self.t)
        finally:
            self.u.seal()
        if not isinstance(form, ufl.Form) or form.arguments() != (self.v,):
            raise InputError("the residual must return a UFL form with the test function v in it")
        if form.ufl_domains() != (mesh.ufl_domain(),):
            raise InputError("the residual has parts that belong to another mesh")
        for source in (form, *(stored.operand for stored in self.u.stored.values())):
            require_real(source, "the residual")
            if any(isinstance(node, Measure | OperatorOfMeasures) for node in nodes(source)):
                raise InputError("a measure such as mean(u) is for quantities, not the residual")
        integrals = [
            i.reconstruct(
                with_radial_divergence(stabilised(i.integrand()), mesh, problem.coordinates)
            )
            for i in form.integrals()
        ]
        form = expand_derivatives(with_own_tags(ufl.Form(integrals), mesh))
        try:
            check_form_arity(remove_complex_nodes(form), (self.v,))
        except ArityMismatch as error:
            raise InputError(f"every term of the residual must be linear in v: {error}") from None
        return form

    def require_unchanged(self) -> None:
        """Refuse a change of an operator's order, rate or coefficient. Collective."""
        changed = not all(np.array_equal(*pair, equal_nan=True) for pair in self._fixed)
        if self._fixed and self.space.comm.allreduce(changed):
            raise InputError(
                "an order, a rate or a coefficient in space of a time operator was changed between "
                "steps, which its history cannot follow: write it as a function of t, as in "
                "caputo(u, conditional(t < 1, 0.5, 0.8)), or start a new run"
            )

    def operators_by_field(self) -> list[list[TimeOperator]]:
        """The time operators that act on each field."""
        if not self.space.is_mixed:
            return [self.operators]
        found: list[dict[TimeOperator, None]] = [{} for _ in self.space.names]
        sources: list[tuple[ufl.Form, TimeOperator | None]] = [(self.others, None)]
        for form, outer in sources + [(term.content, term.operator) for term in self.storage]:
            for leaf in (n for i in form.integrals() for n in leaves(scalar_of(i.integrand()))):
                terminal, component, _ = leaf_parts(leaf)
                if isinstance(terminal, Placeholder):
                    found[self.field_of(component)][terminal.operator] = None
                elif terminal is self.u and outer:
                    found[self.field_of(component)][outer] = None
        return [list(operators) for operators in found]

    def field_of(self, component: tuple[int, ...]) -> int:
        """The field that a component of u or v belongs to."""
        return bisect_right(self.first_components, component[0]) - 1 if self.space.is_mixed else 0

    @cached_property
    def first_components(self) -> list[int]:
        """The index within u at which each field starts, and then that of the end."""
        parts = (self.space.part(self.v, field) for field in range(len(self.space.names)))
        return np.cumsum([0, *(ufl.product(part.ufl_shape) for part in parts)]).tolist()

    @cached_property
    def couplings(self) -> set[Coupling]:
        return couplings_of(self.form)

    def holds(self, row: int, column: int, gradient: bool | None = None) -> bool:
        """Whether the field `column` appears in the equations of the field `row`.

        With `gradient` true only its gradient counts, and with false only its value.
        """
        rows, columns = (range(*self.first_components[f : f + 2]) for f in (row, column))
        return any(
            c.row in rows and c.column in columns and gradient in (None, c.is_gradient)
            for c in self.couplings
        )

    @cached_property
    def unanchored(self) -> list[int]:
        """The scalar fields of a system whose own equations contain at most their gradient."""
        return [
            field
            for field, element in enumerate(self.space.elements if self.space.is_mixed else ())
            if self.space.is_lagrange(field) and not element.reference_value_shape
            if not self.holds(field, field, gradient=False)
        ]

    @cached_property
    def multipliers(self) -> list[int]:
        """The scalars that only enforce a constraint on others, as a pressure does.

        They have no time operator and are absent from their own equations.
        """
        fields = range(len(self.space.names) if self.space.is_mixed else 0)
        absent = [field for field in fields if not self.holds(field, field)]
        return [
            field
            for field in absent
            if not self.space.elements[field].reference_value_shape
            if not any(self.holds(field, other) for other in absent)
            and not self.operators_by_field()[field]
        ]

    def constraints(self) -> list[int]:
        """The fields of a system whose equations have no time operator."""
        return [
            field
            for field in range(len(self.space.names) if self.space.is_mixed else 0)
            if not any(isinstance(n, Placeholder) for n in nodes(self._rows(self.stated, [field])))
        ]

    def split_constraints(self) -> tuple[ufl.Form, ufl.Form | None]:
        """Split the form into what a centred scheme takes halfway through a step, and at its end.

        The latter are the equations with no time operator, and the storage terms.
        """
        fields = range(len(self.space.names))
        constraints = self.constraints()
        halfway, at_end = self.others, [term.discrete for term in self.storage]
        if constraints:
            halfway = self._rows(self.others, [f for f in fields if f not in constraints])
            at_end.append(self._rows(self.others, constraints))
        if halfway.empty():  # callers need a first form, even if it is zero
            halfway = fem.Constant(self.space.mesh, np.float64(0)) * self.form
        return halfway, sum(at_end[1:], at_end[0]) if at_end else None

    def _rows(self, form: ufl.Form, fields: list[int]) -> ufl.Form:
        """The equations of some fields: the form with all other test functions at zero."""
        entries = [v if self.field_of((k,)) in fields else 0 for k, v in enumerate(self.v)]
        rows = expand_derivatives(ufl.replace(form, {self.v: ufl.as_vector(entries)}))
        scalars = [i.reconstruct(scalar_of(i.integrand())) for i in rows.integrals()]
        return ufl.Form([i for i in scalars if not isinstance(i.integrand(), ufl.classes.Zero)])
