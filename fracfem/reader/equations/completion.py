"""Derives the data that a problem file leaves out, and refuses given data that contradict them."""

from fracfem.base.errors import InputError
from fracfem.base.messages import located
from fracfem.meshes import Domain
from fracfem.reader.equations import manufactured
from fracfem.reader.equations.arrangement import summands
from fracfem.reader.equations.unknowns import Unknown, is_pressure
from fracfem.reader.formulas.calculus import derivative, gradient
from fracfem.reader.formulas.expression import ONE, ZERO, Expr, T, substitute
from fracfem.reader.formulas.known.fractional import at_start
from fracfem.reader.formulas.leaves import Field, Operator
from fracfem.reader.formulas.scope import Scope
from fracfem.reader.samples import Samples, side

# Two formulas are the same up to this relative difference, which allows for typed digits.
_AGREEMENT = 1e-6


def operators_on(name: str, unknowns: list[Unknown]) -> list[Operator]:
    """The time operators that act on this unknown, in any equation or flux."""
    return [f.operator for u in unknowns for f in u.fields if f.operator and f.name == name]


def complete(unknowns: list[Unknown], scope: Scope, samples: Samples, domain: Domain) -> None:
    """Fill in initial data, and for manufactured solutions the source and boundary values."""
    for unknown in unknowns:
        operators = operators_on(unknown.name, unknowns)
        _initial_value(unknown, unknowns, bool(operators), samples)
        _initial_rate(unknown, operators, samples)
    exact = {u.name: u.exact for u in unknowns if u.exact is not None}
    manufactured_unknowns = [unknown for unknown in unknowns if "manufactured" in unknown.given]
    solutions = manufactured.Solutions(exact if manufactured_unknowns else {}, scope)
    nonzero_start = [u.name for u in unknowns if u.exact and _differ(u.initial, ZERO, samples)]
    for unknown in manufactured_unknowns:
        _require_periodic(unknown, scope.end, samples, domain)
        if not is_pressure(unknown, unknowns):
            _boundary_values(unknown, scope.end, samples, domain)
        with located(f"{unknown.key}.manufactured"):
            equation = manufactured.without_singular_start(unknown.equation, nonzero_start)
            inflows = list(unknown.inflows.values())
            embedded = domain.mesh.topology.dim < domain.mesh.geometry.dim
            unknown.equation, inflows = manufactured.with_source(
                equation, inflows, solutions, embedded
            )
            unknown.inflows = dict(zip(unknown.inflows, inflows, strict=True))


def _differ(first: Expr, second: Expr, samples: Samples) -> bool:
    """Whether two formulas differ inside the domain at t = 0."""
    return samples.difference(first, second, samples.inside, 0) > _AGREEMENT


def _contradiction(key: str) -> InputError:
    return InputError(f"{key} contradicts the manufactured solution: leave it out, to be derived")


def _initial_value(
    unknown: Unknown, unknowns: list[Unknown], has_memory: bool, samples: Samples
) -> None:
    """Derive the initial value where the equation gives it, and refuse one missing or wrong."""
    given = unknown.given
    if "manufactured" in given:
        if "initial" in given and _differ(given["initial"], unknown.initial, samples):
            raise _contradiction(f"{unknown.key}.initial")
    elif "initial" in given:
        return
    elif not any(f.operator for f in unknown.equation.fields):
        if (start := _explicit_start(unknown, unknowns, samples)) is not None:
            unknown.initial = start
        elif has_memory and not unknown.vector:  # a solid starts undeformed
            raise InputError(
                f"{unknown.key}.initial is missing: a time operator acts on {unknown.name}, so "
                "give the value that its equation has at t = 0"
            )
    elif "exact" in given and _differ(substitute(given["exact"], {T: ZERO}), ZERO, samples):
        raise InputError(
            f"{unknown.key}.initial is missing, and `exact` does not start at the default of 0. "
            "Give it; or write `manufactured` to have it derived, with the source"
        )


def _explicit_start(unknown: Unknown, unknowns: list[Unknown], samples: Samples) -> Expr | None:
    """The initial value of w, if its equation is w = f(unknowns whose start is known)."""
    parts, itself = summands(unknown.equation.terms), Field(unknown.name).expr()
    if unknown.equation.flux or not (scale := parts.get(itself, ZERO)).constant or not scale.value:
        return None
    others = substitute(unknown.equation.terms, {itself: ZERO})
    known = {
        Field(u.name).expr(): u.initial
        for u in unknowns
        if u.given.keys() & {"initial", "manufactured"} or any(f.operator for f in u.fields)
    }
    needed = [f.expr() for f in unknown.equation.fields if f.name != unknown.name]
    linear = all(term in (itself, ONE) or derivative(term, itself) is ZERO for term in parts)
    if not linear or not known.keys() >= set(needed) or len(needed) + 1 < len(unknown.fields):
        return None
    with located(f"{unknown.key}.equation"):
        return at_start(substitute(-others / scale, known), samples.inside, "the right side")


def _initial_rate(unknown: Unknown, operators: list[Operator], samples: Samples) -> None:
    """Set the initial rate if an order above 1 needs it, and refuse one that is not needed."""
    given = unknown.given.get("initial_rate")
    if not any(operator.order.value > 1 for operator in operators):
        # A parameter that sweeps an order down to 1 leaves the file valid.
        swept = any(o.order.value == 1 and o.order.kind != "number" for o in operators)
        if given is not None and not swept and _differ(given, ZERO, samples):
            raise InputError(
                f"{unknown.key}.initial_rate would be ignored: no derivative of {unknown.name} "
                "has an order above 1"
            )
    elif "manufactured" in unknown.given:
        with located(f"{unknown.key}.manufactured"):
            slope = derivative(unknown.given["manufactured"], T)
            what = "with an order above 1 the initial rate is needed, and it"
            unknown.initial_rate = at_start(slope, samples.inside, what)
        if given is not None and _differ(given, unknown.initial_rate, samples):
            raise _contradiction(f"{unknown.key}.initial_rate")
    elif given is not None:
        unknown.initial_rate = given


def _require_periodic(unknown: Unknown, end: float, samples: Samples, domain: Domain) -> None:
    """Refuse a manufactured solution with a jump or a kink where two sides are joined."""
    if not samples.is_periodic:
        return
    solution = unknown.given["manufactured"]
    slopes = [] if domain.periodic_by_rotation else gradient(solution, domain.mesh.geometry.dim)
    steepness = sum((slope * slope for slope in slopes), ZERO) ** 0.5
    for expr, scale in (solution, solution), *((slope, steepness) for slope in slopes):
        if samples.jumps_across_period(expr, end, scale):
            raise InputError(
                f"{unknown.key}.manufactured is not periodic, as the mesh is: its value or its "
                "slope differs on two joined sides"
            )


def _boundary_values(unknown: Unknown, end: float, samples: Samples, domain: Domain) -> None:
    """Give the unknown the manufactured solution as its value, wherever it has no flux."""
    solution = unknown.given["manufactured"]
    for part, (tags, value) in unknown.values.items():
        if samples.difference(value, solution, samples.on(tags), end) > samples.tolerance:
            raise _contradiction(f"{unknown.key}.boundary.{part}.value")
    held = unknown.value_tags
    if any(f.axes for f in unknown.equation.fields) or unknown.equation.flux:
        held |= set(domain.exterior) - unknown.flux_tags
    zero = domain.box is not None and all(
        manufactured.vanishes(solution, *side(domain, tag), samples.inside) for tag in held
    )
    unknown.values = {"all": (tuple(sorted(held)), ZERO if zero else solution)} if held else {}
