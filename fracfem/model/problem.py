"""An initial-boundary value problem, as the user states it."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray
from ufl.core.expr import Expr

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array
from fracfem.model.coordinates import Coordinates, check_coordinates, volume_factor
from fracfem.model.spaces.space import ElementLike

# A number, a UFL expression or fem.Function, or a function of (x) or (x, t) in UFL or NumPy.
type Data = float | Expr | Callable[..., Expr | ArrayLike]
# A marker of coordinates, an array of facets, or None for the whole boundary.
type BoundaryPart = Callable[[Array], NDArray[np.bool_]] | NDArray[np.int32] | Sequence[int] | None
type Residual = Callable[[fem.Function, ufl.Argument, fem.Constant], ufl.Form]


@dataclass(frozen=True)
class Dirichlet:
    """Prescribes `value` for one field on a part of the boundary.

    `where` is a marker of coordinates, as for `locate_entities_boundary`, or an array of facets;
    by default the whole boundary. Where two conditions meet, the later one holds. With a
    `component`, the value is a scalar and holds for that component of a vector field alone.
    """

    value: Data
    where: BoundaryPart = None
    field: int = 0
    component: int | None = None


@dataclass(frozen=True)
class Problem:
    """Find u with `residual(u, v, t) = 0` for all v. The residual holds the time operators.

    The parts of a mixed `element` are the fields; any other element is one field. With several
    fields, `initial`, `initial_rate` and `exact` hold one entry each (in `exact`, None if unknown).
    `dirichlet` is a value for every field on the whole boundary, or a list of `Dirichlet`.
    `projection` is how initial data enter a Lagrange space; other spaces interpolate them.
    `quadrature_degree` serves integrals that set none, and is 2·degree + 2 by default.
    `coarser_meshes` are those that `mesh` was refined from, the finest first, for multigrid.
    With cylindrical or spherical `coordinates`, x[0] is the radius, and `dx`, `ds` and `div` in the
    residual take their physical meaning.
    """

    mesh: Mesh
    element: ElementLike
    residual: Residual
    _: KW_ONLY
    initial: Data | Sequence[Data] = 0.0
    initial_rate: Data | Sequence[Data] = 0.0
    dirichlet: Data | Dirichlet | Sequence[Dirichlet] | None = None
    exact: Data | Sequence[Data | None] | None = None
    names: Sequence[str] | None = None
    projection: Literal["l2", "ritz", "interpolate"] = "l2"
    quadrature_degree: int | None = None
    coarser_meshes: Sequence[Mesh] = ()
    coordinates: Coordinates = "cartesian"

    @property
    def volume_factor(self) -> Expr:
        """1, 2πr or 4πr²: the factor by which dx and ds become the physical volume and area."""
        return volume_factor(self.mesh, self.coordinates)

    def __post_init__(self) -> None:
        if not isinstance(self.mesh, Mesh):
            raise InputError(f"mesh must be a DOLFINx mesh, not {type(self.mesh).__name__}")
        check_coordinates(self.mesh, self.coordinates)
        if not callable(self.residual) or isinstance(self.residual, ufl.Form):
            raise InputError("residual must be a function of (u, v, t) that returns a UFL form")
        if self.projection not in ("l2", "ritz", "interpolate"):
            raise InputError(f"projection must be l2, ritz or interpolate, not {self.projection!r}")
        if not isinstance(self.coarser_meshes, Sequence) or not all(
            map(_is_coarser, self.coarser_meshes, (self.mesh, *self.coarser_meshes))
        ):
            raise InputError(
                "coarser_meshes must list DOLFINx meshes with the cell type and the ranks of mesh, "
                "each with fewer cells than the one before"
            )


def _is_coarser(coarse: object, fine: Mesh) -> bool:
    if not isinstance(coarse, Mesh):
        return False
    kinds = [(mesh.basix_cell(), mesh.geometry.dim, mesh.comm.size) for mesh in (coarse, fine)]
    cells = [mesh.topology.index_map(mesh.topology.dim).size_global for mesh in (coarse, fine)]
    return kinds[0] == kinds[1] and cells[0] < cells[1]
