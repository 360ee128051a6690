"""The `u` that a residual receives. It remembers the time operators applied to it."""

from collections.abc import Callable, Hashable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array
from fracfem.memory.kernels import Kernel
from fracfem.model.data import Interpolant
from fracfem.model.spaces.space import Space
from fracfem.model.symbolic.expressions import (
    Depends,
    depends,
    is_leaf,
    leaf_parts,
    nodes,
    scalar_of,
)
from fracfem.model.symbolic.scalars import evaluator
from fracfem.model.symbolic.separation import ONE, Separation
from fracfem.model.symbolic.symbols import Clock, StateFunction, TimeNumber
from fracfem.schemes.stage import TimeOperator


class Placeholder(StateFunction):
    """Stands for the value of a time operator."""

    key: Hashable
    operator: TimeOperator
    unknown: "Unknown | None"

    @property
    def is_pointwise(self) -> bool:
        """Whether its order, and so its weight, varies in space."""
        return _varies_in_space(self.key)


class StoredValue(Placeholder):
    """Stands for a time operator of a scalar `operand` that is not linear in u, or holds t."""

    operand: Expr


class Unknown(StateFunction):
    """The solution in a form, with a placeholder for each time operator applied to it."""

    def __init__(self, space: Space, clock: Clock) -> None:
        super().__init__(space.V, name="u")
        self.space, self.clock = space, clock
        self.placeholders: dict[Hashable, Placeholder] = {}
        self.stored: dict[tuple[Hashable, Expr], StoredValue] = {}
        self.fixed_inputs: list[Expr] = []  # what the user must not change during a run
        self.step_weights: dict[int, TimeNumber] = {}

    def apply(self, operand: Expr, key: Hashable, operator: TimeOperator) -> Expr:
        """The operator of an operand. In a linear one, u is replaced by its placeholder."""
        placeholder = self.placeholder(key, operator)
        if operand is self:
            return placeholder
        indices = tuple(map(ufl.Index, operand.ufl_free_indices))
        expanded = expand_derivatives(ufl.as_tensor(operand, indices) if indices else operand)
        scalars = [scalar_of(expanded, part) for part in np.ndindex(expanded.ufl_shape)]
        if all(_is_linear(scalar, placeholder) for scalar in scalars):
            return ufl.replace(operand, {self: placeholder})
        values = np.empty(len(scalars), dtype=object)
        for place, scalar in enumerate(scalars):
            values[place] = self.store(scalar, key, operator)
        result = ufl.as_tensor(values.reshape(expanded.ufl_shape).tolist())
        return result[indices] if indices else result

    def store(self, operand: Expr, key: Hashable, operator: TimeOperator) -> Expr:
        """The operator of any scalar expression, whose history is then kept beside that of u."""
        if isinstance(operand, ufl.classes.Zero):
            return operand
        if _varies_in_space(key):
            raise InputError(
                "an order that varies in space needs an operand that is linear in the unknown: add "
                "an unknown w with the equation w = f(u), and apply caputo to w"
            )
        if (key, operand) not in self.stored:
            new = StoredValue(fem.functionspace(self.space.mesh, ("Lagrange", 1)))
            new.key, new.operator, new.unknown = key, self.placeholder(key, operator).operator, self
            new.operand, self.stored[key, operand] = operand, new
        return self.stored[key, operand]

    def placeholder(self, key: Hashable, operator: TimeOperator) -> Placeholder:
        if key not in self.placeholders:
            new = Placeholder(self.space.V, name=operator.name)
            new.key, new.operator, new.unknown = key, operator, self
            self.placeholders[key] = new
        return self.placeholders[key]

    def weight_of(self, slot: StateFunction) -> TimeNumber:
        """The constant that each stage sets to the weight of u, or of one of its operators."""
        return self.step_weights.setdefault(
            slot.count(), TimeNumber(self.space.mesh, np.float64(1))
        )

    def seal(self) -> None:
        """Drop the links back to u once the form is built, so that no cycle keeps the mesh."""
        for placeholder in (*self.placeholders.values(), *self.stored.values()):
            placeholder.unknown = None

    def variable_order(self, order: Expr) -> TimeOperator:
        """The Caputo derivative whose order is taken at each dof and at the current time."""
        if order in self.placeholders:
            return self.placeholders[order].operator
        if order.ufl_shape or depends(order) & (Depends.STATE | Depends.TEST):
            raise InputError("the order of caputo may depend on x and t, but not on the unknown")
        space, clock = self.space, self.clock
        in_space = _varies_in_space(order)
        if in_space and not all(map(space.is_lagrange, range(len(space.names)))):
            raise InputError(
                "an order that varies in space needs Lagrange elements: use the form galerkin"
            )
        values = _dof_values(order, space, clock) if in_space else _time_values(order, clock)

        def kernel(time: float) -> Kernel:
            orders = values(time)
            outside = orders[~((orders >= 0) & (orders <= 1))][:1].tolist()
            if outside := space.comm.allreduce(outside, op=MPI.SUM):
                raise InputError(
                    "an order that varies must stay within (0, 1), and that of caputo "
                    f"reaches {outside[0]:.6g} at t = {time:.6g}"
                )
            return Kernel.power(orders)

        if steady := not depends(order) & Depends.TIME:
            self.fixed_inputs.append(order)
        return TimeOperator("caputo(u, a(x, t))", below=kernel(0.0) if steady else kernel)


def _is_linear(operand: Expr, placeholder: Placeholder) -> bool:
    """Whether a scalar is linear in the unknown, with coefficients that do not depend on t."""
    for factors, scalar in Separation()(operand).items():
        if factors.state is ONE or not is_leaf(factors.state):
            return False
        if factors.mixed is not ONE or depends(scalar) & Depends.TIME:
            return False
        if placeholder.is_pointwise and leaf_parts(factors.state)[2]:
            raise InputError(
                "an order that varies in space does not commute with a derivative in "
                "space: apply caputo to the unknown itself"
            )
    return True


def find_unknown(operand: Expr, name: str, nested: bool = False) -> Unknown:
    """Return the unknown that an operand holds. With `nested`, it may hold time operators too."""
    found = list(nodes(operand)) if isinstance(operand, Expr) else []
    for node in found:
        if isinstance(node, Placeholder) and node.unknown is not None:
            if nested:
                return node.unknown
            raise InputError(
                f"{name} cannot act on {node.operator.name}: use one operator of the combined "
                "order, or add an unknown for the inner one"
            )
    for node in found:
        if isinstance(node, Unknown):
            return node
    raise InputError(f"{name} must act on the unknown u that the residual function receives")


def _varies_in_space(key: Hashable) -> bool:
    return isinstance(key, Expr) and bool(depends(key) & Depends.SPACE)


def _time_values(order: Expr, clock: Clock) -> Callable[[float], Array]:
    evaluate = evaluator([order])

    def values(time: float) -> Array:
        clock.set(time)
        return np.array(evaluate(), dtype=float)

    return values


def _dof_values(order: Expr, space: Space, clock: Clock) -> Callable[[float], Array]:
    fields = range(len(space.names))
    shapes = [space.part(space.scratch, field).ufl_shape for field in fields]
    spread = [
        order * ufl.as_tensor(np.ones(shape).tolist()) if shape else order for shape in shapes
    ]
    interpolants = [Interpolant(spread[field], space, field, clock) for field in fields]

    def values(time: float) -> Array:
        for interpolant in interpolants:  # each fills its own field of one array
            orders = interpolant(time)
        return orders.copy()

    return values
