"""The `unknowns` tables: each equation with its initial and boundary data."""

import warnings
from dataclasses import dataclass, field

import numpy as np

from fracfem.base.errors import AccuracyWarning, InputError
from fracfem.base.messages import located
from fracfem.meshes import Domain
from fracfem.reader.document.contents import Document
from fracfem.reader.equations import vectors
from fracfem.reader.equations.arrangement import (
    Equation,
    arrange,
    has_flux,
    require_first_derivatives,
)
from fracfem.reader.equations.conservation import conservative
from fracfem.reader.formulas.calculus import derivative
from fracfem.reader.formulas.expression import AXES, UNKNOWN, ZERO, Expr
from fracfem.reader.formulas.known.fractional import at_start
from fracfem.reader.formulas.leaves import Field, fields
from fracfem.reader.formulas.numeric import evaluate
from fracfem.reader.formulas.scope import Formula, Scope
from fracfem.reader.formulas.time_operators import linearised
from fracfem.reader.groups import Tags, boundary_tags

# A coefficient that vanishes at the start is tried just after it, and then well away from it.
# Each pair is a shift of the unknowns, and a share of the end time.
_SIGN_TRIALS = ((0.0, 0.0), (1e-3, 1e-3), (0.5, 1.0))


@dataclass
class Unknown:
    """One unknown with its equation and data. `given` holds the file's formulas by key.

    `values` and `inflows` map a boundary part to its tags and its formula. An inflow is flux·n.
    A vector unknown is one of these for each component, which has the name of its `vector`.
    """

    name: str
    given: dict[str, Expr]
    equation: Equation
    initial: Expr = ZERO
    initial_rate: Expr = ZERO
    values: dict[str, tuple[Tags, Expr]] = field(default_factory=dict)
    inflows: dict[str, tuple[Tags, Expr]] = field(default_factory=dict)
    vector: str = ""

    @property
    def key(self) -> str:
        return f"unknowns.{self.vector or self.name}"

    @property
    def exact(self) -> Expr | None:
        return self.given.get("manufactured", self.given.get("exact"))

    @property
    def value_tags(self) -> set[int]:
        """The tags of the facets on which it has a value."""
        return {tag for tags, _ in self.values.values() for tag in tags}

    @property
    def flux_tags(self) -> set[int]:
        """The tags of the facets on which it has an inflow."""
        return {tag for tags, _ in self.inflows.values() for tag in tags}

    @property
    def fields(self) -> list[Field]:
        return self.equation.fields + fields(*(g for _, g in self.inflows.values()))


def read_unknowns(tables: Document, scope: Scope, domain: Domain) -> list[Unknown]:
    """The unknowns as the file gives them, before anything is derived."""
    if scope.components and domain.periodic_by_rotation:
        raise InputError(
            f"unknowns.{next(iter(scope.components))} is a vector, which cannot be periodic by a "
            "rotation: mesh the whole body"
        )
    given, starts = {}, {}
    for name, table in tables.items():
        for part, formulas in _formulas(name, table, scope).items():
            given[part], starts[part] = formulas, _start(name, formulas, scope)
    unknowns = []
    for name, residuals in _residuals(tables, scope).items():
        own, vector = [], name * (name in scope.components)
        for part, residual in zip(scope.components.get(name, [name]), residuals, strict=True):
            with located(f"unknowns.{name}.equation"):
                equation = arrange(
                    residual,
                    part,
                    lambda c: _sign(c, starts, scope),
                    scope.radial_power,
                    bool(vector),
                ).map(conservative)
            own.append(Unknown(part, given[part], equation, starts[part], vector=vector))
        _read_boundary(own, tables[name].get("boundary", {}), scope, domain)
        unknowns += own
    present = {f.name for unknown in unknowns for f in unknown.equation.fields}
    for unknown in unknowns:
        if unknown.name not in present:
            raise InputError(f"{unknown.key}: {unknown.name} occurs in no equation")
    if len(unknowns) == 1 and _diffuses_backwards(unknowns[0].equation, starts, scope):
        message = "the diffusivity is negative, which makes the problem ill-posed: check its sign"
        warnings.warn(f"{unknowns[0].key}.equation: {message}", AccuracyWarning, stacklevel=1)
    return unknowns


def is_pressure(unknown: Unknown, unknowns: list[Unknown]) -> bool:
    """Whether its equation only constrains the derivatives of a vector, as div(u) = 0 does."""
    components, own = {other.name for other in unknowns if other.vector}, unknown.equation.fields
    sloped = {f.name for f in own if f.axes}
    return not (unknown.vector or unknown.equation.flux) and bool(sloped) and sloped <= components


def _residuals(tables: Document, scope: Scope) -> dict[str, list[Expr]]:
    """Each unknown's equation as left side minus right, by component."""
    residuals, scalars = {}, [name for name in tables if name not in scope.components]
    for name, table in tables.items():
        with located(f"unknowns.{name}.equation"):
            residuals[name] = scope.equation(table["equation"], name in scope.components)
    for name, components in scope.components.items():
        residuals[name] = vectors.with_pressures_in_flux(residuals[name], scalars)
        if not (has_flux(*residuals[name]) or tables[name].get("boundary")):
            for other in scalars:
                residuals[other] = [vectors.with_vector_as_flux(residuals[other][0], components)]
    return residuals


def _formulas(name: str, table: Document, scope: Scope) -> dict[str, dict[str, Expr]]:
    """For a scalar, or for each component of a vector, the formulas by key."""
    formulas: dict[str, dict[str, Expr]] = {n: {} for n in scope.components.get(name, [name])}
    for key in ("initial", "initial_rate", "exact", "manufactured"):
        if key in table:
            with located(f"unknowns.{name}.{key}"):
                entries = _entries(table[key], name in scope.components, scope)
                if key.startswith("initial"):
                    entries = [at_start(entry, scope.extent()[1], "it") for entry in entries]
            for own, entry in zip(formulas.values(), entries, strict=True):
                own[key] = entry
    return formulas


def _entries(formula: Formula, is_vector: bool, scope: Scope, is_flux: bool = False) -> list[Expr]:
    return scope.vector(formula, is_flux) if is_vector else [scope.scalar(formula, is_flux)]


def _start(name: str, formulas: dict[str, Expr], scope: Scope) -> Expr:
    """The initial value, as given or from the manufactured solution."""
    if "manufactured" not in formulas:
        return formulas.get("initial", ZERO)
    with located(f"unknowns.{name}.manufactured"):
        return at_start(formulas["manufactured"], scope.extent()[1], "the solution")


def _read_boundary(own: list[Unknown], boundary: Document, scope: Scope, domain: Domain) -> None:
    """Give a scalar, or each component of a vector, its conditions."""
    boundary = {part: condition for part, condition in boundary.items() if condition}
    key, is_vector = own[0].key, bool(own[0].vector)
    with located(f"{key}.boundary"):
        parts = boundary_tags(boundary, domain)
    for part, tags in parts.items():
        held: set[int] = set()
        # The values of single components come first, and leave the others to the flux.
        for kind, formula in sorted(boundary[part].items(), reverse=True):
            with located(f"{key}.boundary.{part}.{kind}"):
                if kind in ("value", "flux"):
                    data = dict(enumerate(_entries(formula, is_vector, scope, kind == "flux")))
                else:
                    data = {_axis_of(kind, own, scope): scope.scalar(formula)}
                require_first_derivatives(*data.values())
                if kind == "flux" and not set(tags) <= set(domain.exterior):
                    raise InputError(
                        f"{part} lies inside the mesh, where only a value can be given"
                    )
                for axis, entry in data.items():
                    if kind != "flux":
                        held.add(axis)
                        own[axis].values |= {part: (tags, entry)} if tags else {}
                    elif axis not in held:
                        _add_inflow(own[axis], part, tags, entry)
                    elif entry.constant and entry.value:
                        raise InputError(f"its component {axis} must be 0, since that has a value")
        for axis, unknown in enumerate(own):
            if axis not in held and part not in unknown.inflows:
                _add_inflow(unknown, part, tuple(t for t in tags if t in domain.exterior), ZERO)


def _axis_of(kind: str, own: list[Unknown], scope: Scope) -> int:
    """The component that a key such as value_x names."""
    if not own[0].vector:
        raise InputError(f"{own[0].name} is a scalar: write `value`, or add vector = true")
    letters = AXES[: len(own)]
    names = dict(zip("rz"[: len(own) * bool(scope.radial_power)], letters, strict=False))
    if (letter := names.get(kind[-1], kind[-1])) not in letters:
        keys = ", ".join(f"value_{name}" for name in names or letters)
        raise InputError(f"the components on this mesh are {keys}")
    return letters.index(letter)


def _add_inflow(unknown: Unknown, part: str, tags: Tags, inflow: Expr) -> None:
    if not unknown.equation.flux and inflow is not ZERO:
        raise InputError("the equation has no div or laplace, so it has no flux to give")
    if tags:
        unknown.inflows[part] = (tags, conservative(inflow / unknown.equation.divisor))


def _sign(coefficient: Expr, starts: dict[str, Expr], scope: Scope) -> int:
    """1 or -1 if the coefficient has that sign wherever it is tried and is not zero; else 0.

    The unknowns are tried at their initial values, and if that tells nothing, a little above.
    """
    if coefficient.constant:
        return int(np.sign(coefficient.value))
    coefficient, (end, inside) = linearised(coefficient), scope.extent()
    for shift, share in _SIGN_TRIALS:
        point = {**inside, "t": share * end}
        for f in fields(coefficient):
            start = evaluate(starts[f.name], point) if f == Field(f.name) else 0
            point[f] = start + shift
        values = evaluate(coefficient, point)
        if (positive := bool(np.any(values > 0))) != bool(np.any(values < 0)):
            return 1 if positive else -1
    return 0


def _diffuses_backwards(equation: Equation, starts: dict[str, Expr], scope: Scope) -> bool:
    if any(f.operator for f in fields(*equation.flux)):
        return False
    [name] = starts
    along = [derivative(q, Field(name, None, (i,)).expr()) for i, q in enumerate(equation.flux)]
    return any(UNKNOWN not in k.marks and _sign(k, starts, scope) < 0 for k in along)
