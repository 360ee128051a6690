"""The unknowns of a problem file as a `Problem`, in the form that `method` names."""

from collections.abc import Iterator, Sequence
from itertools import chain

import basix.ufl
import ufl
from dolfinx import fem

from fracfem.base.errors import InputError
from fracfem.forms import adi_split, galerkin, h1_mixed
from fracfem.forms.equation import Balance, OperatorProduct
from fracfem.forms.supg import supg
from fracfem.meshes import Domain
from fracfem.model.coordinates import off_axis
from fracfem.model.problem import Data, Dirichlet, Problem
from fracfem.model.symbolic.symbols import Clock
from fracfem.reader.document.contents import Document
from fracfem.reader.equations import radial, structure
from fracfem.reader.equations.advection import Transport, transport, warn_of_walls
from fracfem.reader.equations.mixed import MixedFlux
from fracfem.reader.equations.pairing import pair
from fracfem.reader.equations.unknowns import Unknown
from fracfem.reader.formulas.expression import UNKNOWN, ZERO, Expr
from fracfem.reader.formulas.time_operators import by_chain_rule
from fracfem.reader.formulas.to_ufl import EXTRA_DEGREES, Translator
from fracfem.reader.samples import Samples


class Discretisation:
    """Checks that the chosen form can take the equations, and builds their `Problem` on a mesh.

    `degrees` has that of each unknown, by the file's names, and `degree` is the highest. `tested`
    is as `pair` gives it, and `axis` holds the tags at r = 0. `transports` and `fluxes` are by
    unknown, for SUPG and for h1-mixed. `names` are those of the problem's fields.
    """

    def __init__(
        self,
        unknowns: list[Unknown],
        degrees: dict[str, int],
        options: Document,
        domain: Domain,
        samples: Samples,
    ) -> None:
        self.unknowns, self.method, self.time = unknowns, options["method"], options["time"]
        self.degrees, self.degree, form = degrees, max(degrees.values()), self.method.get("form")
        self._fields = [[u for u in unknowns if name == (u.vector or u.name)] for name in degrees]
        self.coordinates = options["mesh"].get("coordinates", "cartesian")
        self.axis = radial.axis_tags(domain, self.coordinates)
        for unknown in unknowns:
            radial.leave_out_axis(unknown, self.axis)
        self.tested = pair(unknowns)
        self.transports = self._stabilised(domain.mesh.geometry.dim)
        self.fluxes: dict[str, MixedFlux] = {}
        if form in ("h1-mixed", "adi-split"):
            self._require_plain(form)
            for unknown in unknowns:  # these forms need the coefficient of dt(u) itself
                unknown.equation = unknown.equation.map(by_chain_rule)
        self.split = self._splittable(domain) if form == "adi-split" else None
        if form == "h1-mixed":
            self.fluxes = {
                u.name: MixedFlux(u, domain, samples) for u in unknowns if u.equation.flux
            }
            if not self.fluxes:
                raise structure.unsupported(form, "a problem with no div or laplace")
        self.names = [*degrees, *(flux.name for flux in self.fluxes.values())]
        warn_of_walls(unknowns, self.tested, domain, self.coordinates, self.time["end"])

    def _stabilised(self, dimension: int) -> dict[str, Transport]:
        """The transport of each unknown that SUPG acts on."""
        if self.method.get("stabilisation", self.method.get("stabilization")) != "supg":
            return {}
        found = {u.name: transport(u, dimension) for u in self.unknowns}
        carried = {n: one for n, one in found.items() if any(b is not ZERO for b in one.velocity)}
        if not carried:
            raise InputError(
                "method.stabilisation would be ignored: no equation carries its unknown u with a "
                "velocity b, as dot(b, grad(u)) and div(b*u) do"
            )
        return carried

    def _require_plain(self, form: str) -> None:
        """Refuse what only the form galerkin takes."""
        if self.coordinates != "cartesian":
            raise structure.unsupported(form, f"{self.coordinates} coordinates")
        if any(unknown.vector for unknown in self.unknowns):
            raise structure.unsupported(form, "a vector unknown")
        if len(set(self.degrees.values())) > 1:
            raise structure.unsupported(form, "unknowns of different degrees")
        if self.transports:
            raise structure.unsupported(form, "method.stabilisation")
        if any(name != other for name, other in self.tested.items()):
            raise structure.unsupported(
                form, "a boundary value on an unknown with no div or laplace"
            )

    def _splittable(self, domain: Domain) -> structure.Structure:
        """The terms of the equation, if adi-split can take it."""
        shape = domain.mesh.topology.cell_name()
        if domain.box is None or shape not in ("quadrilateral", "hexahedron"):
            mesh = f"{shape} cells" if domain.box else "a mesh file"
            raise structure.unsupported(
                "adi-split", f"{mesh}: it needs a box of quadrilaterals or hexahedra"
            )
        if len(self.unknowns) > 1:
            raise structure.unsupported("adi-split", "several unknowns")
        if self.time.get("scheme", "auto") == "auto":
            raise InputError(
                "method.form: adi-split cannot take the scheme auto. Use l1, l1-cn, wsgd-bdf2 or "
                'wsgd-cn with time.steps, or form = "galerkin"'
            )
        found = structure.read_structure(
            self.unknowns[0].equation, self.unknowns[0].name, "adi-split"
        )
        structure.require_constant_diagonal(found)
        return found

    def problem(self, domain: Domain) -> Problem:
        """The problem on this domain, which may be finer or coarser than the first."""
        mesh = domain.mesh
        shapes = [(len(own),) if own[0].vector else None for own in self._fields]
        elements = [
            basix.ufl.element("Lagrange", mesh.basix_cell(), degree, shape=shape)
            for degree, shape in zip(self.degrees.values(), shapes, strict=True)
        ]
        elements += [h1_mixed.flux_element(mesh, self.degree) for _ in self.fluxes]
        has_exact = any(u.exact is not None for u in self.unknowns)
        return Problem(
            mesh,
            basix.ufl.mixed_element(elements) if len(elements) > 1 else elements[0],
            lambda u, v, t: self._residual(domain, u, v, t),
            initial=self._per_field(domain, "initial"),
            initial_rate=self._per_field(domain, "initial_rate"),
            dirichlet=list(self._dirichlet(domain)),
            exact=self._per_field(domain, "exact") if has_exact else None,
            names=self.names,
            projection=self.method.get("initial", "l2"),
            quadrature_degree=self.method.get("quadrature_degree"),
            coarser_meshes=domain.coarser_meshes,
            coordinates=self.coordinates,
        )

    def translator(self, domain: Domain, u: fem.Function, t: Clock) -> Translator:
        """What turns formulas of the unknowns into UFL of the solution `u`."""
        intervals = self.time.get("order_intervals")
        return Translator(domain, t, self.degree + EXTRA_DEGREES, self._parts(u), intervals)

    def _parts(self, w: fem.Function | ufl.Argument) -> dict[str, ufl.core.expr.Expr]:
        """The fields of a function, and the components of its vectors, by name."""
        parts = dict(zip(self.names, ufl.split(w) if len(self.names) > 1 else [w], strict=True))
        for own in self._fields:
            parts |= {u.name: parts[u.vector][axis] for axis, u in enumerate(own) if u.vector}
        return parts

    def _dirichlet(self, domain: Domain) -> Iterator[Dirichlet]:
        for field, own in enumerate(self._fields):
            for axis, unknown in enumerate(own):
                for part, (tags, value) in unknown.values.items():
                    facets = domain.facets(tags)
                    if part == "all":  # the facets that are in no group may include the axis
                        facets = off_axis(facets, domain.mesh, self.coordinates)
                    component = axis if unknown.vector else None
                    yield Dirichlet(self._data(domain, value), facets, field, component)
            on_axis = radial.axis_facets(domain, self.coordinates) if own[0].vector else None
            if on_axis is not None:  # the radial component vanishes there
                yield Dirichlet(0.0, on_axis, field, 0)
        for field, flux in enumerate(self.fluxes.values(), len(self._fields)):
            for tags, vector in flux.boundary:
                yield Dirichlet(self._data(domain, _plain(vector)), domain.facets(tags), field)

    def _per_field(self, domain: Domain, name: str) -> Data | list[Data]:
        """The attribute `name` of the unknowns, as data for each field."""
        formulas = []
        for own in self._fields:
            entries = [getattr(unknown, name) for unknown in own]
            formulas.append(entries if own[0].vector and any(entries) else entries[0])
        formulas += [
            (u := getattr(f.unknown, name)) and _plain(f.of(u)) for f in self.fluxes.values()
        ]
        data = [formula and self._data(domain, formula) for formula in formulas]
        return data if len(data) > 1 else data[0]

    def _data(self, domain: Domain, formula: Expr | Sequence[Expr]) -> Data:
        if isinstance(formula, Expr) and formula.constant:
            return formula.value
        return lambda x, t: Translator(domain, t, self.degree + EXTRA_DEGREES)(formula)

    def _residual(self, domain: Domain, u: fem.Function, v: ufl.Argument, t: Clock) -> ufl.Form:
        to_ufl, test, forms = self.translator(domain, u, t), self._parts(v), []
        for unknown in self.unknowns:
            name = unknown.name
            if name in self.fluxes:
                forms.append(self.fluxes[name].residual(to_ufl, test))
            else:
                forms.append(galerkin.residual(_balance(unknown, to_ufl), test[self.tested[name]]))
            if name in self.transports:
                forms.append(_supg(unknown, self.transports[name], to_ufl, test[self.tested[name]]))
        if self.split:
            forms.append(adi_split.splitting(*_split_terms(self.split, to_ufl), u, v))
        return sum(forms[1:], forms[0])


def _plain(flux: Sequence[Expr]) -> Expr | Sequence[Expr]:
    """In 1D the flux of h1-mixed is a scalar."""
    return flux[0] if len(flux) == 1 else flux


def _balance(unknown: Unknown, to_ufl: Translator) -> Balance:
    equation, domain = unknown.equation, to_ufl.domain
    ds = ufl.Measure("ds", domain=domain.mesh, subdomain_data=domain.facet_tags)
    inflows = [(to_ufl(g), ds(tags)) for tags, g in unknown.inflows.values() if g is not ZERO]
    return Balance(
        to_ufl(equation.terms), to_ufl(equation.flux) if equation.flux else None, inflows
    )


def _supg(unknown: Unknown, flow: Transport, to_ufl: Translator, v: ufl.Argument) -> ufl.Form:
    equation, coefficients = unknown.equation, [*flow.velocity, *chain(*flow.diffusivity)]
    if any(c.marks & {"t", UNKNOWN} for c in coefficients):  # then τ·b is no steady weight
        equation = equation.map(by_chain_rule)
    residual = to_ufl(equation.terms) - (ufl.div(to_ufl(equation.flux)) if equation.flux else 0)
    diffusivity = ufl.as_matrix([[to_ufl(k) for k in row] for row in flow.diffusivity])
    return supg(residual, v, to_ufl(flow.velocity), diffusivity)


def _split_terms(
    found: structure.Structure, to_ufl: Translator
) -> tuple[list[OperatorProduct], list[OperatorProduct]]:
    time_terms = [
        OperatorProduct(to_ufl(c), to_ufl.operator(D)) for D, c in found.time_terms.items()
    ]
    diffusion = [
        OperatorProduct(to_ufl([row[i] for i, row in enumerate(K)]), to_ufl.operator(R))
        for R, K in found.diffusion.items()
    ]
    return time_terms, diffusion
