"""Dirichlet values on owned dofs."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from numpy.typing import NDArray
from ufl.core.expr import Expr

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array
from fracfem.model.coordinates import off_axis
from fracfem.model.data import Interpolant, Sampled, resolve
from fracfem.model.problem import BoundaryPart, Dirichlet, Problem
from fracfem.model.spaces.space import Space
from fracfem.model.symbolic.expressions import SCALAR, depends
from fracfem.model.symbolic.scalars import evaluator
from fracfem.model.symbolic.symbols import Clock


def conditions_of(problem: Problem, space: Space) -> list[Dirichlet]:
    """Return `problem.dirichlet` as a list of conditions, in whichever way it was given."""
    given = problem.dirichlet
    if isinstance(given, Dirichlet):
        return [given]
    if isinstance(given, Sequence) and all(isinstance(entry, Dirichlet) for entry in given):
        return list(given)
    listed = given if isinstance(given, Sequence) else [given]
    if any(isinstance(entry, fem.DirichletBC | Dirichlet) for entry in listed):
        raise InputError("dirichlet takes one value, or a list of fracfem.Dirichlet(value, where)")
    fields = [] if given is None else filter(space.is_lagrange, range(len(space.names)))
    return [Dirichlet(given, field=field) for field in fields]


class Boundary:
    """The Dirichlet conditions of a problem. `dofs` are the owned dofs that they fix."""

    def __init__(self, problem: Problem, space: Space, clock: Clock) -> None:
        self.values: list[Expr | Sampled] = []
        parts = []
        fixed = np.zeros(space.owned, bool)
        for condition in conditions_of(problem, space):
            if condition.field not in range(len(space.names)):
                raise InputError(f"a Dirichlet condition names field {condition.field!r}")
            dofs = _locate(condition, space, problem.coordinates)
            fixed[dofs] = True
            field, is_part = condition.field, condition.component is not None
            value = resolve(condition.value, space, field, clock, "a Dirichlet value", is_part)
            parts.append((dofs, _values_on(dofs, value, space, field, clock)))
            self.values.append(value)
        self.dofs = np.flatnonzero(fixed)
        self._parts = [(np.searchsorted(self.dofs, dofs), values) for dofs, values in parts]

    def at(self, time: float, earlier_holds: bool = False) -> Array:
        """Return the prescribed value of each of `dofs` at a time. Collective.

        Where two conditions meet, the later one holds, unless `earlier_holds`.
        """
        values = np.empty(len(self.dofs))
        for places, values_at in self._parts[:: -1 if earlier_holds else 1]:
            values[places] = values_at(time)
        return values


def _values_on(
    dofs: NDArray[np.int32], value: Expr | Sampled, space: Space, field: int, clock: Clock
) -> Callable[[float], Array | float]:
    """Return the values of some dofs as a function of time."""
    if isinstance(value, ufl.classes.Zero | ufl.classes.ScalarValue):
        number = 0.0 if value.ufl_shape else float(value)
        return lambda time: number
    is_scalar = isinstance(value, Expr) and not value.ufl_shape and space.is_lagrange(field)
    if is_scalar and not depends(value) & ~SCALAR:  # NumPy then saves compiling and interpolating
        evaluate = evaluator([value])

        def uniform(time: float) -> float:
            clock.set(time)
            return float(evaluate()[0])

        return uniform
    if len(shape := space.part(space.scratch, field).ufl_shape) == 1:
        value = _in_each_component(value, shape[0])
    interpolant = Interpolant(value, space, field, clock, _cells_at(dofs, space))
    return lambda time: interpolant(time)[dofs]


def _in_each_component(value: Expr | Sampled, count: int) -> Expr | Sampled:
    """A scalar as a vector, so that it can be interpolated. A vector stays as it is."""
    if isinstance(value, Expr):
        return value if value.ufl_shape else ufl.as_vector([value] * count)
    return lambda x, t: np.broadcast_to(value(x, t), (count, x.shape[1])).copy()


def facets_of(where: BoundaryPart, mesh: meshes.Mesh) -> NDArray[np.int32]:
    """Return this rank's facets in a part of the boundary."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    if where is None:
        return meshes.exterior_facet_indices(mesh.topology)
    if callable(where):
        return meshes.locate_entities_boundary(mesh, dim - 1, where)
    return np.asarray(where, dtype=np.int32)


def _locate(condition: Dirichlet, space: Space, coordinates: str) -> NDArray[np.int32]:
    """The owned dofs that a condition fixes. Collective."""
    facets = facets_of(condition.where, space.mesh)
    if condition.where is None:
        facets = off_axis(facets, space.mesh, coordinates)
    V = space.V.sub(condition.field) if space.is_mixed else space.V
    block = 1 if space.is_mixed else V.dofmap.bs
    if (component := condition.component) is not None:
        is_vector = space.is_lagrange(condition.field) and len(V.value_shape) == 1
        if not is_vector or component not in range(V.value_shape[0]):
            raise InputError(
                f"a Dirichlet condition names component {component!r}, which "
                f"{space.names[condition.field]} does not have"
            )
        V, block = (V.sub(component), 1) if V.value_shape[0] > 1 else (V, block)
    dofs = fem.locate_dofs_topological(V, space.mesh.topology.dim - 1, facets)
    dofs = (dofs[:, None] * block + np.arange(block, dtype=np.int32)).ravel()
    if not space.comm.allreduce(len(dofs)):
        raise InputError(
            f"a Dirichlet condition on {space.names[condition.field]} fixes nothing: it selects "
            "no boundary facet, or the element has no dofs there"
        )
    return dofs[dofs < space.owned]


def _cells_at(dofs: NDArray[np.int32], space: Space) -> NDArray[np.int32]:
    """The cells that have any of these dofs."""
    marked = np.zeros(len(space.scratch.x.array), bool)
    marked[dofs] = True
    touches = np.flatnonzero(marked[space.cell_dofs.ravel()]) // space.cell_dofs.shape[1]
    return np.unique(touches).astype(np.int32)
