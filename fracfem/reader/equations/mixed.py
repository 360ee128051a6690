"""An unknown's flux as a field of its own, for the form h1-mixed."""

import ufl
from ufl.core.expr import Expr as Ufl

from fracfem.base.errors import InputError
from fracfem.forms import h1_mixed
from fracfem.forms.equation import Diffusion, OperatorProduct
from fracfem.meshes import Domain
from fracfem.reader.equations import structure
from fracfem.reader.equations.unknowns import Unknown
from fracfem.reader.formulas.calculus import partial
from fracfem.reader.formulas.expression import (
    JUMP,
    SPACE,
    UNKNOWN,
    ZERO,
    Expr,
    T,
    add,
    substitute,
)
from fracfem.reader.formulas.to_ufl import Translator
from fracfem.reader.groups import Tags
from fracfem.reader.samples import Samples, side

type Vector = list[Expr]


class MixedFlux:
    """The flux σ = K grad u of one unknown. Refuses an equation that h1-mixed cannot take."""

    def __init__(self, unknown: Unknown, domain: Domain, samples: Samples) -> None:
        self.unknown, self.axes = unknown, range(len(unknown.equation.flux))
        if domain.mesh.topology.dim < domain.mesh.geometry.dim:
            raise _unsupported("a mesh of lines in a plane, or of surfaces in space")
        self._structure = structure.read_structure(unknown.equation, unknown.name, "h1-mixed")
        if "manufactured" in unknown.given and self._structure.other_flux:
            raise _unsupported(
                "a manufactured solution whose flux is piecewise, or not all diffusion"
            )
        self.diffusivity, self.flux_terms = structure.common_diffusivity(self._structure)
        self.capacity, self.time_terms = structure.common_capacity(self._structure)
        self._require_smooth_start(samples)
        self.name, self.boundary = f"{unknown.name}.flux", self._boundary(domain)

    def of(self, function: Expr) -> Vector:
        """K grad of a known function."""
        slopes = [partial(function, axis) for axis in self.axes]
        return [add(*(k * s for k, s in zip(row, slopes, strict=True))) for row in self.diffusivity]

    def _require_smooth_start(self, samples: Samples) -> None:
        """Refuse initial data with a jump: the form evolves the gradient, which would miss it."""
        unknown = self.unknown
        if JUMP in unknown.initial.marks | unknown.initial_rate.marks:
            raise _unsupported("piecewise initial data (min, max and abs are fine)")
        for part, (tags, value) in unknown.values.items():
            start = substitute(value, {T: ZERO})
            if samples.difference(start, unknown.initial, samples.on(tags), 0) > samples.tolerance:
                raise _unsupported(
                    f"an initial value that differs from the boundary value on {part}"
                )

    def _boundary(self, domain: Domain) -> list[tuple[Tags, Vector]]:
        """Return the essential conditions on the flux, which hold wherever u has no value."""
        unknown = self.unknown
        given = unknown.value_tags | unknown.flux_tags
        if not given <= set(domain.exterior):
            raise _unsupported("a value given inside the mesh")
        sealed = tuple(sorted(set(domain.exterior) - given))
        conditions = [(sealed, [ZERO for _ in self.axes])] if sealed else []
        for part, (tags, inflow) in unknown.inflows.items():
            if UNKNOWN in inflow.marks:
                raise _unsupported(f"the flux on {part}, which depends on an unknown")
            if "manufactured" in unknown.given:
                conditions.append((tags, self.of(unknown.given["manufactured"])))
            elif inflow.value == 0:
                conditions.append((tags, [ZERO for _ in self.axes]))
            elif domain.box is None or list(self.flux_terms) != [None]:
                raise _unsupported(
                    f"the flux on {part}: it needs a box, and no time operator under div"
                )
            else:
                conditions += [((tag,), self._across(domain, tag, inflow)) for tag in tags]
        return conditions

    def _across(self, domain: Domain, tag: int, inflow: Expr) -> Vector:
        """The flux on a side of a box that gives this inflow."""
        assert domain.box
        normal, position = side(domain, tag)
        outward = 1 if position == domain.box[normal][1] else -1
        return [outward * inflow if axis == normal else ZERO for axis in self.axes]

    def normal_component(self, to_ufl: Translator) -> Ufl:
        """q·n on the boundary."""
        sigma, n = to_ufl.unknowns[self.name], ufl.FacetNormal(to_ufl.domain.mesh)
        q = sum(to_ufl(b) * to_ufl.operator(R)(sigma) for R, b in self.flux_terms.items())
        return ufl.dot(q, n) if sigma.ufl_shape else q * n[0]

    def residual(self, to_ufl: Translator, test: dict[str, Ufl]) -> ufl.Form:
        """The weak form of the unknown and its flux. `test` has the test functions by name."""
        u, sigma = to_ufl.unknowns[self.unknown.name], to_ufl.unknowns[self.name]
        w, tau = test[self.unknown.name], test[self.name]
        if len(self.axes) == 1:
            sigma, tau = ufl.as_vector([sigma]), ufl.as_vector([tau])
        K = self._diffusivity(to_ufl)
        to_ufl = to_ufl.with_gradient(self.unknown.name, h1_mixed.gradient(K, sigma))
        time_terms = []
        for operator, c in self.time_terms.items():
            slope = to_ufl([partial(c, axis) for axis in self.axes]) if c.marks & SPACE else None
            time_terms.append(OperatorProduct(to_ufl(c), to_ufl.operator(operator), slope))
        flux_terms = [
            OperatorProduct(to_ufl(b), to_ufl.operator(R)) for R, b in self.flux_terms.items()
        ]
        source = to_ufl(self._structure.source)
        equation = Diffusion(to_ufl(self.capacity), time_terms, flux_terms, K, source)
        nonzero = [value is not ZERO for _, value in self.unknown.values.values()]
        normal = ufl.FacetNormal(to_ufl.domain.mesh)
        return h1_mixed.residual(
            equation, (u, sigma), (w, tau), normal, bool(nonzero), any(nonzero)
        )

    def _diffusivity(self, to_ufl: Translator) -> Ufl:
        """The diffusivity in UFL: a scalar if it is isotropic."""
        K = self.diffusivity
        if all(K[i][j] is (K[0][0] if i == j else ZERO) for i in self.axes for j in self.axes):
            return to_ufl(K[0][0])
        return ufl.as_matrix([[to_ufl(k) for k in row] for row in K])


def _unsupported(what: str) -> InputError:
    return structure.unsupported("h1-mixed", what)
