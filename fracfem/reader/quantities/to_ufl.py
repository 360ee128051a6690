"""A formula of measures as UFL."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr as Ufl

from fracfem.meshes import Domain
from fracfem.model.measures import Measure, Where
from fracfem.model.symbolic.nodes import stabilised
from fracfem.model.symbolic.symbols import Clock
from fracfem.reader.equations.discretisation import Discretisation
from fracfem.reader.formulas.expression import Expr
from fracfem.reader.formulas.leaves import fields
from fracfem.reader.formulas.to_ufl import Translator
from fracfem.reader.quantities.measures import Functional, Measures


def translate(
    root: Expr, measures: Measures, form: Discretisation, domain: Domain, u: fem.Function, t: Clock
) -> Ufl:
    """`root`, with a UFL measure of `u` in place of each of its `measures`."""
    to_ufl = form.translator(domain, u, t)

    def define_measures(expr: Expr) -> None:
        for name in (f.name for f in fields(expr)):
            if name not in to_ufl.unknowns:
                functional, operand = measures.by_name[name]
                define_measures(operand)
                to_ufl.unknowns[name] = _measure(functional, operand, form, to_ufl)

    define_measures(root)
    return stabilised(to_ufl(root))


def _measure(
    functional: Functional, operand: Expr, form: Discretisation, to_ufl: Translator
) -> Measure:
    domain = to_ufl.domain
    where: Where = None
    if functional.facets or functional.kind == "inflow":  # a periodic mesh has no facets
        where = domain.facets(functional.facets)
    elif functional.cells:
        where = ufl.Measure("dx", domain.mesh, functional.cells, None, domain.cell_tags)
    if functional.kind == "inflow":
        name = operand.data.name
        if flux := form.fluxes.get(name):
            return Measure("integral", flux.normal_component(to_ufl), where)
        return Measure("inflow", to_ufl.unknowns[form.tested[name]], where)
    is_number = operand.kind == "number"  # then only a Constant tells UFL the mesh
    f = fem.Constant(domain.mesh, np.float64(operand.value)) if is_number else to_ufl(operand)
    return Measure(functional.kind, f, where, functional.point)
