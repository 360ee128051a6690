"""The weak form and the conditions of a problem file, in words, as they were understood."""

from collections.abc import Iterator

from fracfem.meshes import Domain
from fracfem.model.coordinates import RADIAL_POWER
from fracfem.reader.equations.discretisation import Discretisation
from fracfem.reader.equations.printing import Printer, part_names
from fracfem.reader.equations.unknowns import Unknown
from fracfem.reader.formulas.expression import AXES, ONE, VOLUME_FACTORS, ZERO


def describe(form: Discretisation, domain: Domain | None) -> str:
    """The text of `fracfem explain`. Without a `domain`, the equations are ordinary ones."""
    show = Printer(AXES if form.coordinates == "cartesian" else "rz")
    lines, has_degrees = [], len(set(form.degrees.values())) > 1
    if power := RADIAL_POWER[form.coordinates]:
        lines += [f"{form.coordinates} coordinates: dx and ds hold {VOLUME_FACTORS[power]}", ""]
    for unknown in form.unknowns:
        rows = [*_equation(unknown, form, show, domain), ("initial", show(unknown.initial))]
        rows += [("initial rate", show(unknown.initial_rate))] * (unknown.initial_rate is not ZERO)
        rows += [("degree", str(form.degrees[unknown.vector or unknown.name]))] * has_degrees
        rows += _conditions(unknown, form, show, domain) if domain else []
        width = max(len(label) for label, _ in rows)
        lines += [unknown.name, *(f"  {label:{width}}  {text}" for label, text in rows), ""]
    return "\n".join(lines).rstrip()


def _equation(
    unknown: Unknown, form: Discretisation, show: Printer, domain: Domain | None
) -> Iterator[tuple[str, str]]:
    equation, tested = unknown.equation, form.tested[unknown.name]
    yield "equation", "terms = div(q)" if equation.flux else "terms = 0"
    yield "terms", show(equation.terms)
    if equation.flux:
        yield "q", show(equation.flux)
    if equation.divisor is not ONE:
        yield "divided by", f"{show(equation.divisor)}, as is each flux"
    if domain is None:
        return
    weak = "terms*v*dx" + " + dot(q, grad(v))*dx" * bool(equation.flux)
    for part, (_, inflow) in unknown.inflows.items():
        weak += f" - ({show(inflow)})*v*ds({part})" * (inflow is not ZERO)
    yield "weak form", f"{weak} = 0, for each test function v of {tested}"
    if unknown.name in form.transports:
        yield "supg", f"along the velocity {show(form.transports[unknown.name].velocity)}"
    if (method := form.method.get("form", "galerkin")) != "galerkin":
        yield "solved as", method


def _conditions(
    unknown: Unknown, form: Discretisation, show: Printer, domain: Domain
) -> Iterator[tuple[str, str]]:
    holder = next(other for other in form.unknowns if other.name == form.tested[unknown.name])
    for tags, value in unknown.values.values():
        yield part_names(tags, domain), f"{unknown.name} = {show(value)}"
    if not unknown.equation.flux:
        return
    left = set(domain.exterior) - holder.value_tags
    for tags, _ in holder.values.values() if holder is not unknown else ():
        yield part_names(tags, domain), f"dot(q, n) follows from the value of {holder.name}"
    noun = "traction" if unknown.vector else "inflow"
    for tags, inflow in unknown.inflows.values():
        if own := left.intersection(tags):
            yield part_names(own, domain), f"dot(q, n) = {show(inflow)}, the {noun}"
            left -= own
    if axis := left.intersection(form.axis):
        yield part_names(axis, domain), "r = 0, which is no boundary"
    meaning = "it is free of traction" if unknown.vector else "nothing crosses it"
    if sealed := left - axis:
        yield part_names(sealed, domain), f"dot(q, n) = 0: no condition, so {meaning}"
    if domain.periodic_parts:
        yield ", ".join(domain.periodic_parts), "periodic"
