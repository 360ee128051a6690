"""Gives each integral its quadrature, and replaces data that this would miss by their projections.

For a function g(x) and a polynomial w of degree k on a cell, ∫ g·w = ∫ Πg·w, where Π projects on
that degree. So once Πg has been found by subdivision, plain Gauss points integrate sources and
matrices exactly, and nonlinear terms as well as any smooth term. A step costs no more for it.
"""

from collections import defaultdict
from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as C
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from fracfem.model.quadrature.factoring import Factoring
from fracfem.model.quadrature.patches import Indices, Patches
from fracfem.model.quadrature.subdivision import Moments, is_rough
from fracfem.model.quadrature.unresolved import missed_of_moving_data
from fracfem.model.spaces.geometry import is_simplex
from fracfem.model.spaces.space import Space
from fracfem.model.symbolic.domains import Domains
from fracfem.model.symbolic.expressions import Depends, depends, nodes, scalar_of


class Quadrature:
    """`form` is the given form, with `degree` in each integral that has no rule of its own.

    If `subdivides`, the rough data in those integrals are projected. Collective.
    """

    def __init__(self, form: ufl.Form, space: Space, degree: int, subdivides: bool = True) -> None:
        self._space, self._degree = space, degree
        self._projections: list[_Projection] = []
        self._subdivided: list[ufl.Integral] = []
        integrals = []
        for integral in expand_derivatives(form).integrals():
            own = integral.metadata()
            integral = integral.reconstruct(metadata={"quadrature_degree": degree, **own})
            if subdivides and not own and _can_subdivide(integral, space):
                self._subdivided += (parts := self._with_projections(integral))
                integrals += parts
            else:
                integrals.append(integral)
        self.form = ufl.Form(integrals)

    def refresh(self) -> None:
        """Project again if the user has changed a constant in the data."""
        for projection in self._projections:
            projection.refresh()

    def missed_share(self, end: float) -> float:
        """The largest share that it misses of any data that move, up to this time. Collective."""
        shares = (missed_of_moving_data(i, self._space, end) for i in self._subdivided)
        return max(shares, default=0.0)

    def _with_projections(self, integral: ufl.Integral) -> list[ufl.Integral]:
        """Integrals with the same sum, in which the rough data are replaced by projections."""
        space, patches = self._space, Patches(integral, self._space)
        factoring = Factoring(partial(is_rough, patches))
        if not factoring.has_rough_data(integrand := scalar_of(integral.integrand())):
            return [integral]
        data_of: dict[Expr, Expr] = defaultdict(ufl.zero)
        for data, other in factoring.terms(integrand):
            data_of[other] += data
        # The volume element of a cell that is not affine raises the degree.
        curvature = 0 if space.is_affine else max(patches.dim - 1, 1)
        known: dict[tuple[Expr, int], _Projection] = {}
        plain, projected = ufl.zero(), []
        for other, data in data_of.items():
            factors = 2 if depends(other) & (Depends.STATE | Depends.SPACE) else 1
            key = data, factors * space.degree + curvature
            degree = max(self._degree, 2 * key[1])
            if key not in known and factoring.has_rough_data(data):
                known[key] = _Projection(*key, patches, degree // 2 + 1)
            if key in known and known[key].is_needed:
                rule = {"quadrature_degree": degree}
                projected += known[key].integrals(integral.reconstruct(other, metadata=rule))
            else:
                plain += data * other
        self._projections += [projection for projection in known.values() if projection.is_needed]
        if not projected:
            return [integral]
        return projected + [integral.reconstruct(plain)] * (not isinstance(plain, C.Zero))


class _Projection:
    """The projection of `data` on each patch, in discontinuous functions of that `degree`.

    Two boundary facets of one cell need a function each. So layer k has the k-th patch of each
    cell, with its own function and integration domain.
    """

    def __init__(self, data: Expr, degree: int, patches: Patches, points: int) -> None:
        self._patches, mesh = patches, patches.space.mesh
        self._moments = partial(Moments, data, patches, degree, points)
        self._constants = [node for node in nodes(data) if isinstance(node, fem.Constant)]
        moments = self._moments()
        self.is_needed = moments.differ or bool(self._constants)
        if self.is_needed:
            self._layer = _occurrence(patches.cells)
            layers = 1 + mesh.comm.allreduce(int(self._layer.max(initial=0)), op=MPI.MAX)
            V = fem.functionspace(mesh, ("DG", degree))
            self._functions = [fem.Function(V) for _ in range(layers)]
            pairs = np.stack([patches.cells, patches.local], axis=1).astype(np.int32)
            self._domains = Domains((k, pairs[self._layer == k].ravel()) for k in range(layers))
            self._assign(moments)

    def integrals(self, integral: ufl.Integral) -> list[ufl.Integral]:
        """The integral with the data as a further factor."""
        parts = [integral.reconstruct(f * integral.integrand()) for f in self._functions]
        if len(parts) == 1:
            return parts
        return [
            part.reconstruct(subdomain_id=layer, subdomain_data=self._domains)
            for layer, part in enumerate(parts)
        ]

    def refresh(self) -> None:
        if self._constants and self._patches.space.comm.allreduce(self._inputs() != self._seen):
            self._assign(self._moments())

    def _inputs(self) -> list[bytes]:
        return [constant.value.tobytes() for constant in self._constants]

    def _assign(self, moments: Moments) -> None:
        self._seen, patches, V = self._inputs(), self._patches, self._functions[0].function_space
        for local, matrix in enumerate(patches.projection(V.element.basix_element)):
            for layer, function in enumerate(self._functions):
                own = (patches.local == local) & (self._layer == layer)
                function.x.array[V.dofmap.list[patches.cells[own]]] = moments.values[own] @ matrix.T
        for function in self._functions:
            function.x.scatter_forward()


def _can_subdivide(integral: ufl.Integral, space: Space) -> bool:
    """Projection needs test functions that are polynomials on a simplex or a cube."""
    mesh, kind = space.mesh, integral.integral_type()
    is_cube = mesh.ufl_cell().num_vertices == 2**mesh.topology.dim
    found = list(nodes(integral.integrand()))
    elements = [node.ufl_element() for node in found if isinstance(node, C.FormArgument)]
    return (
        (kind == "cell" or (kind == "exterior_facet" and mesh.topology.dim > 1))
        and any(isinstance(node, C.SpatialCoordinate) for node in found)
        and (is_cube or is_simplex(mesh))
        and not any(e.is_quadrature or e.polyset_type.name != "standard" for e in elements)
    )


def _occurrence(cells: Indices) -> Indices:
    """How often each entry has occurred before."""
    order, counts = np.argsort(cells, kind="stable"), np.empty(len(cells), int)
    counts[order] = np.arange(len(cells)) - np.searchsorted(cells[order], cells[order])
    return counts
