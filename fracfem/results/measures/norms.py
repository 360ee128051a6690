"""Integrals of the solution, and its errors against an exact one."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fracfem.assembly.assembler import Assembler
from fracfem.base.errors import InputError
from fracfem.base.parallel import total
from fracfem.model.coordinates import RADIAL_POWER, volume_factor
from fracfem.model.data import Interpolant, per_field, resolve
from fracfem.model.spaces.space import Space
from fracfem.model.symbolic.symbols import Clock, of_space
from fracfem.stepping.simulation import Simulation

type Norms = dict[str, dict[str, float]]  # by unknown, then by kind of norm


class Integrals:
    """Call it with a function for the integral of each scalar field. Collective."""

    def __init__(self, space: Space, coordinates: str = "cartesian") -> None:
        self._space, self._factor = space, volume_factor(space.mesh, coordinates)
        fields = range(len(space.names))
        self._fields = [f for f in fields if not space.part(space.scratch, f).ufl_shape]
        v = ufl.TestFunction(space.V)
        degree = space.degree + RADIAL_POWER[coordinates] + (0 if space.is_affine else 4)
        dx = ufl.dx(space.mesh, degree=degree)
        self._weights = np.zeros(space.owned)
        if self._fields:
            parts = sum(space.part(v, f) for f in self._fields)
            self._weights[:] = Assembler(self._factor * parts * dx, space)()
        self._dx = dx

    @property
    def volume(self) -> float:
        return float(total(self._space.comm, Assembler(self._factor * self._dx, self._space)())[0])

    def __call__(self, function: fem.Function) -> dict[str, float]:
        sums = self._space.products(self._weights, function.x.array[: self._space.owned])
        return {self._space.names[field]: float(sums[field]) for field in self._fields}


class Errors:
    """The norms of the error against the exact solution.

    They are those of `FieldNorms`, and on uniform Cartesian boxes `nodal`, which is
    sqrt(cell volume·Σ e²) over the vertices.
    """

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self._space = space = simulation.space
        self._clock, coordinates = Clock(space.mesh), simulation.problem.coordinates
        self._norms: list[FieldNorms] = []
        self._at_vertices: dict[str, Interpolant] = {}
        self._shifts: dict[int, tuple[fem.Constant, list[Assembler]]] = {}
        for field, data in enumerate(per_field(simulation.problem.exact, space, "exact")):
            if data is None:
                continue
            exact = resolve(data, space, field, self._clock, "the exact solution")
            computed = space.part(simulation.u, field)
            if not isinstance(exact, Expr) and computed.ufl_shape:
                raise InputError("give the exact solution of a vector field in UFL")
            if not isinstance(exact, Expr):
                exact = of_space(self._clock, exact, space.degree + 2)  # type: ignore[arg-type]
            error = computed - exact
            if field in simulation.fine.weak.unanchored:
                error = self._less_constant(error, field)
            self._norms.append(norms := FieldNorms(error, space, field, coordinates))
            on_grid = space.uniform_grid and coordinates == "cartesian"
            if on_grid and "h1" in norms.kinds and not error.ufl_shape:
                linear = space.V.ufl_element() == basix.ufl.element("P", space.mesh.basix_cell(), 1)
                vertices = space if linear else Space(space.mesh, ("Lagrange", 1))
                self._at_vertices[norms.name] = Interpolant(error, vertices, 0, self._clock)

    def _less_constant(self, error: Expr, field: int) -> Expr:
        """Subtract the error's mean, for a field that is fixed only up to a constant."""
        space, factor = self._space, self._simulation.problem.volume_factor
        shift = fem.Constant(space.mesh, np.float64(0))
        dx = ufl.dx(space.mesh, degree=_degree(space))
        integrals = [Assembler(factor * f * dx, space) for f in (error, 1)]
        self._shifts[field] = shift, integrals
        return error - shift

    def measure(self) -> Norms:
        """The errors at the simulation's time. Collective."""
        errors: Norms = {}
        space, time = self._space, self._simulation.time
        if self._norms:
            self._clock.set(time)
        for field, (shift, integrals) in self._shifts.items():
            if field in self._simulation.fine.system.gauge.fields:
                amount, volume = total(space.comm, np.concatenate([f() for f in integrals]))
                shift.value = amount / volume
        for norms in self._norms:
            found = errors.setdefault(norms.name, {})
            found |= norms()
            if "h1" in norms.kinds and norms.name in self._at_vertices and space.uniform_grid:
                values = self._at_vertices[norms.name](time)
                square = np.prod(space.uniform_grid.spacing) * space.comm.allreduce(values @ values)
                found["nodal"] = float(np.sqrt(square))
        return errors


def _degree(space: Space) -> int:
    """The quadrature degree, high enough that its error is far below the solution's."""
    return 2 * space.degree + 5


class FieldNorms:
    """Call it for the norms of an expression with the shape of one field. Collective.

    They are `l2` and `h1`, the full H¹ norm. A flux has `flux_l2`, under its unknown's `name`.
    """

    def __init__(self, e: Expr, space: Space, field: int, coordinates: str) -> None:
        self._comm, self.name = space.comm, space.names[field].removesuffix(".flux")
        is_flux, radial = self.name != space.names[field], RADIAL_POWER[coordinates]
        squares = {"flux_l2" if is_flux else "l2": ufl.inner(e, e)}
        if not is_flux and space.is_lagrange(field):
            squares["h1"] = ufl.inner(ufl.grad(e), ufl.grad(e))
            if radial and e.ufl_shape == (space.mesh.geometry.dim,):
                hoop = e[0] / ufl.SpatialCoordinate(space.mesh)[0]
                squares["h1"] += radial * hoop**2
        dx = ufl.dx(space.mesh, degree=_degree(space) + radial)
        factor = volume_factor(space.mesh, coordinates)
        self.kinds = tuple(squares)
        self._squares = {key: Assembler(factor * f * dx, space) for key, f in squares.items()}

    def __call__(self) -> dict[str, float]:
        squares = {key: assemble()[0] for key, assemble in self._squares.items()}
        if "h1" in squares:
            squares["h1"] += squares["l2"]
        sums = total(self._comm, np.array(list(squares.values())))
        return dict(zip(squares, np.sqrt(sums).tolist(), strict=True))
