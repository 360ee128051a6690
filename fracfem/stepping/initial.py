"""Brings the initial value and rate into the space."""

from collections.abc import Sequence
from contextlib import closing

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from fracfem.assembly.assembler import Assembler, assembler_for_one_use
from fracfem.assembly.matrices import Matrices
from fracfem.assembly.split import Bilinear
from fracfem.base.errors import InputError, SolveError
from fracfem.base.parallel import Array
from fracfem.model.boundary import Boundary
from fracfem.model.data import Interpolant, per_field, resolve, trace
from fracfem.model.functions.points import PointMass
from fracfem.model.problem import Data, Problem
from fracfem.model.quadrature.rough import Quadrature
from fracfem.model.quadrature.unresolved import missed_of_function
from fracfem.model.spaces.space import Space
from fracfem.model.symbolic.expressions import Depends, depends, nodes
from fracfem.model.symbolic.symbols import Clock
from fracfem.schemes.composition import Start

# A smaller relative gap is rounding, or the distance of a mesh's chords from a curved boundary.
_LEAST_JUMP = 1e-4


def starting_values(problem: Problem, space: Space, boundary: Boundary, needs_rate: bool) -> Start:
    """The dofs of u(0) and of u'(0). Collective."""
    value = _project(problem.initial, "the initial value", problem, space, boundary, True)
    rate = _project(problem.initial_rate, "the initial rate", problem, space, boundary, False)
    moving = bool(space.norms([rate])[0])
    if moving and not needs_rate:
        raise InputError("initial_rate is for equations with an order above 1, and this has none")
    return Start(value, rate, moving)


def jumps_at_start(value: Array, space: Space, boundary: Boundary) -> bool:
    """Whether a boundary value at t = 0 differs from the initial value. Collective."""
    gap = np.zeros(space.owned)
    with np.errstate(invalid="ignore"):
        gap[boundary.dofs] = boundary.at(0.0) - value[boundary.dofs]
        return bool((space.sizes(gap) > _LEAST_JUMP * space.sizes(value)).any())


def missed_at_start(problem: Problem, space: Space) -> float:
    """The largest share that the mesh misses of an initial NumPy function. Collective."""
    data = (
        per_field(d, space, "the initial data") for d in (problem.initial, problem.initial_rate)
    )
    traced = (trace(entry, Clock(space.mesh)) for entries in data for entry in entries)
    functions = [value for value in traced if not isinstance(value, Expr)]
    return max((missed_of_function(function, space) for function in functions), default=0.0)


def _project(
    data: Data | Sequence[Data],
    what: str,
    problem: Problem,
    space: Space,
    boundary: Boundary,
    is_value: bool,
) -> Array:
    """The dofs of the initial value, or else of the rate, by the problem's `projection`.

    On the Dirichlet boundary, the value keeps the data's own values. Where the condition differs
    from them, u jumps in the first step, and that jump enters the history.
    """
    clock, values = Clock(space.mesh), np.zeros(space.owned)
    projected: dict[int, Expr] = {}
    for field, entry in enumerate(per_field(data, space, what)):
        value = resolve(entry, space, field, clock, what)
        dofs = space.field_dofs[field]
        values[dofs] = Interpolant(value, space, field, clock)(0.0)[dofs]
        if isinstance(value, Expr) and space.is_lagrange(field):
            projected[field] = value
            if problem.projection != "l2" and any(isinstance(e, PointMass) for e in nodes(value)):
                raise InputError(f'{what} holds a delta, which needs the projection "l2"')
    ritz, fixed = problem.projection == "ritz", boundary.dofs
    # A Lagrange space holds a uniform value, so that is its own projection.
    is_uniform = not any(depends(value) & Depends.SPACE for value in projected.values())
    is_exact = is_uniform and np.isfinite(space.norms([values])[0])
    if problem.projection != "interpolate" and not is_exact:
        if not ritz:
            singular = ~np.isfinite(values)  # a removable singularity at a node is no obstacle
            values[singular] = 0
            fixed = (
                fixed[np.isin(space.field_of[fixed], list(projected))] if is_value else fixed[:0]
            )
            if is_value:
                given = boundary.at(0.0)[np.searchsorted(boundary.dofs, fixed)]
                values[fixed] = np.where(singular[fixed], given, values[fixed])
        if projected:
            values += _correction(values, projected, fixed, problem, space)
    if not np.isfinite(space.norms([values])[0]):
        raise InputError(f"{what}, or a boundary value at t = 0, is not finite everywhere")
    return values


def _correction(
    values: Array,
    projected: dict[int, Expr],
    fixed: NDArray[np.int_],
    problem: Problem,
    space: Space,
) -> Array:
    """What to add to `values` so that their error is orthogonal to the space."""
    ritz = problem.projection == "ritz"
    trial, test = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
    dx, degree = ufl.dx(space.mesh), 2 * space.degree + 4
    present = fem.Function(space.V)
    space.assign(present, values)
    anchored = np.bincount(space.field_of[fixed], minlength=len(space.names))
    anchored = space.comm.allreduce(anchored)
    volume = space.comm.allreduce(Assembler(1 * dx(degree=degree), space)()[0]) if ritz else 0.0

    def product(field: int, function: Expr) -> ufl.Form:
        v = space.part(test, field)
        mass = problem.volume_factor * ufl.inner(function, v) * dx
        if not ritz:
            return mass
        stiffness = problem.volume_factor * ufl.inner(ufl.grad(function), ufl.grad(v)) * dx
        # With no Dirichlet dof, a little mass fixes the mean and changes nothing else visibly.
        scale = 1e-3 / volume ** (2 / space.mesh.topology.dim)
        return stiffness if anchored[field] else stiffness + scale * mass

    defect = sum(product(f, value - space.part(present, f)) for f, value in projected.items())
    right = assembler_for_one_use(Quadrature(defect, space, degree).form, space)().copy()
    held = np.union1d(fixed, np.flatnonzero(~np.isin(space.field_of, list(projected))))
    right[held] = 0
    size = space.norms([right])[0]
    if not size or not np.isfinite(size):
        return right
    gram = sum(product(f, space.part(trial, f)) for f in projected)
    gram = Quadrature(gram, space, degree).form
    with closing(Matrices([Bilinear(gram, [], gram)], space)) as matrices:
        return _solve(matrices, right, held, space, ritz)


class _HeldMatrix:
    """For PETSc: the first of some matrices, with the identity in the `held` rows."""

    def __init__(self, matrices: Matrices, held: NDArray[np.int_]) -> None:
        self._matrices, self._held = matrices, held

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        self._matrices.add(np.ones(1), x.array_r, y.array)
        y.array[self._held] = x.array_r[self._held]

    def getDiagonal(self, _: object, diagonal: PETSc.Vec) -> None:
        diagonal.array[:] = self._matrices.diagonals[0]
        diagonal.array[self._held] = 1


def _solve(
    matrices: Matrices, right: Array, held: NDArray[np.int_], space: Space, is_stiff: bool
) -> Array:
    """By conjugate gradients, with the `held` dofs at zero. A mass matrix need not be assembled."""
    sizes = space.owned, space.size
    if is_stiff:
        matrix = matrices[0].copy()
        rows = (held + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)
        largest = space.comm.allreduce(matrices.diagonals.max(initial=0), MPI.MAX)
        matrix.zeroRowsColumns(rows, largest)
    else:
        matrix = PETSc.Mat().createPython((sizes, sizes), _HeldMatrix(matrices, held), space.comm)
        matrix.setUp()
    x, b = matrix.createVecs()
    b.array[:] = right
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.getPC().setType("gamg" if is_stiff else "jacobi")
    ksp.setTolerances(rtol=1e-12, atol=0, max_it=5000)
    ksp.solve(b, x)
    reason, solution = ksp.getConvergedReason(), x.array.copy()
    for petsc_object in (ksp, x, b, matrix):
        petsc_object.destroy()
    if reason < 0:
        raise SolveError('the projection of the initial data failed: use "interpolate"')
    return solution
