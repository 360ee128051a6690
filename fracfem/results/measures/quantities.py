"""The user's quantities, and the condition that ends a run: formulas of measures."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import cast

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as C
from ufl.core.expr import Expr

from fracfem.base.errors import InputError
from fracfem.base.messages import located
from fracfem.base.parallel import Array
from fracfem.model.coordinates import RADIAL_POWER
from fracfem.model.measures import Condition, Measure, OperatorOfMeasures, Quantity
from fracfem.model.symbolic.expressions import SCALAR, depends, nodes
from fracfem.model.symbolic.scalars import evaluator
from fracfem.model.symbolic.symbols import Clock
from fracfem.model.unknown import Placeholder, StoredValue, Unknown
from fracfem.results.measures.history import MeasureHistory
from fracfem.results.measures.inflow import Inflow
from fracfem.results.measures.pointwise import Extreme, point_value
from fracfem.results.measures.regions import Evaluate, integrator, region_of, summed
from fracfem.results.measures.until import Until, margins_of
from fracfem.stepping.simulation import Simulation

type Symbol = Measure | OperatorOfMeasures
# The symbols to set, inner ones first, and the function that then gives the formula's value.
type Compiled = tuple[list[Symbol], Evaluate]


class Quantities:
    """Evaluates quantities on a simulation. Collective, and equal on all ranks.

    Make it before the first step and before a restore, since time operators need the whole past.
    """

    def __init__(
        self, sim: Simulation, quantities: Mapping[str, Quantity], until: Condition | None = None
    ) -> None:
        self._sim, self._level, self._space = sim, sim.fine, sim.space
        self._t = Clock(sim.space.mesh)
        self._u = Unknown(sim.space, self._t)
        self._used: dict[Placeholder, None] = {}
        self._evaluators: dict[Symbol, Evaluate] = {}
        self._integrals: dict[Measure, ufl.Form] = {}
        self._operands: dict[OperatorOfMeasures, Compiled] = {}
        self._histories: dict[OperatorOfMeasures, MeasureHistory] = {}
        self._formulas = {}
        for name, function in quantities.items():
            with located(f"the quantity {name}"):
                self._formulas[name] = self._compile(function(self._u, self._t))
        self.until: Until | None = None
        if until is not None:
            with located("until"):
                condition = until(self._u, self._t)
                self._comparisons = [self._compile(margin) for margin in margins_of(condition)]
                self.until = Until(condition, self._margins)
        self._u.seal()
        self._operators = self._level.follow(list(self._used)) if self._used else None
        for symbol, operand in self._operands.items():
            take = partial(self._at_stage, operand)
            history = MeasureHistory(
                symbol.operator, take, self._level.value, sim.settings, self._level.jumps
            )
            self._histories[symbol] = history
            self._level.followers.append(history)

    def at(self, time: float | None = None) -> dict[str, float]:
        """Each quantity by name, now or at a time within the last step."""
        time = self._sim.time if time is None else time
        return self.of(self._sim.at(time), time)

    def of(self, u: fem.Function, time: float) -> dict[str, float]:
        """Each quantity of any function of the space. Time operators stay the simulation's."""
        if not self._formulas:
            return {}
        self._load(time, u)
        done: set[Symbol] = set()
        return {name: self._value(formula, done) for name, formula in self._formulas.items()}

    def _margins(self, time: float, u: fem.Function) -> Array:
        self._load(time, u)
        done: set[Symbol] = set()
        return np.array([self._value(formula, done) for formula in self._comparisons])

    def _at_stage(self, formula: Compiled, time: float, values: Array) -> float:
        self._space.assign(self._u, values)
        self._load(time, self._u)
        return self._value(formula, set())

    def _load(self, time: float, u: fem.Function) -> None:
        """Set the time, the unknown and its time operators that the formulas read."""
        self._u.x.array[:] = u.x.array
        self._t.set(time)
        if self._operators is not None:
            for placeholder, values in zip(self._used, self._operators.at(time), strict=True):
                self._space.assign(placeholder, values)

    def _value(self, formula: Compiled, done: set[Symbol]) -> float:
        needed, evaluate = formula
        for measure in needed:
            if measure not in done:
                measure.value[...] = self._evaluators[measure]()
                done.add(measure)
        return evaluate()

    def _compile(self, formula: Expr | ufl.Form | float) -> Compiled:
        if isinstance(formula, ufl.Form) and not formula.arguments():
            self._integrals[whole := Measure("integral", 1, ufl.dx(self._space.mesh))] = formula
            formula = whole
        if not isinstance(formula, Expr | int | float) or isinstance(formula, C.Condition):
            raise InputError("it must return a UFL expression of measures, or a form like u*dx")
        formula = cast(Expr, ufl.as_ufl(formula))
        if formula.ufl_shape or depends(formula) & ~SCALAR:
            raise InputError(
                "it must be one number. Whatever varies in space belongs inside integral, mean, "
                "maximum, minimum or at"
            )
        needed = list(dict.fromkeys(self._measures_in(formula)))
        for measure in needed:
            if measure not in self._evaluators:
                self._evaluators[measure] = self._evaluator(measure)
        combine = evaluator([formula])
        return needed, lambda: float(combine()[0])

    def _measures_in(self, source: Expr | ufl.Form) -> Iterator[Symbol]:
        """The measures and their time operators in a formula, inner ones first."""
        for node in nodes(source):
            if isinstance(node, StoredValue):
                raise InputError(
                    "a time operator of something nonlinear belongs outside the measure, as in "
                    "caputo(integral(u**2), a)"
                )
            if isinstance(node, OperatorOfMeasures):
                yield node
            elif isinstance(node, Placeholder):
                self._used[node] = None
            elif isinstance(node, Measure):
                yield from self._measures_in(self._integrals.get(node, node.operand))
                yield node

    def _evaluator(self, measure: Symbol) -> Evaluate:
        if isinstance(measure, OperatorOfMeasures):
            self._operands[measure] = self._compile(measure.operand)
            return lambda: float(self._histories[measure].values.at(float(self._t.value))[0, 0])
        f, space, problem = measure.operand, self._space, self._sim.problem
        if measure.ufl_domain() != space.mesh.ufl_domain():
            raise InputError(f"the operand of {measure.kind} belongs to another mesh")
        if measure.kind == "at":
            return point_value(f, measure.point, space)
        if measure.kind == "inflow":
            return self._inflow(measure)
        region, factor = region_of(measure.where, space), problem.volume_factor
        if measure.kind in ("maximum", "minimum"):
            return Extreme(f, 1 if measure.kind == "maximum" else -1, region, space)
        # Two degrees above the equation's default, for the x² of a moment or the u⁴ of an energy.
        degree = problem.quadrature_degree or 2 * space.degree + 4
        degree += RADIAL_POWER[problem.coordinates]
        if measure in self._integrals:
            integrals = self._integrals[measure].integrals()
            return summed([_weighted(integral, factor, degree) for integral in integrals], space)
        if measure.kind == "integral":
            return integrator(factor * f, region, space, degree)
        if not (size := integrator(factor, region, space, degree)()):  # the axis has no area
            factor = ufl.as_ufl(1)
            size = integrator(factor, region, space, degree)()
        integrate = integrator(factor * f, region, space, degree)
        return lambda: integrate() / size

    def _inflow(self, measure: Measure) -> Evaluate:
        weak, where = self._level.weak, measure.where
        part = region_of(ufl.ds(self._space.mesh) if where is None else where, self._space)
        if not part.of_facets:
            raise InputError("inflow is through a part of the boundary, and this is a region")
        symbols: dict[Expr, Expr] = {weak.u: self._u}
        for theirs in weak.placeholders:
            symbols[theirs] = ours = self._u.placeholder(theirs.key, theirs.operator)
            self._used[ours] = None
        problem, boundary = self._sim.problem, self._level.boundary
        inflow = Inflow(measure.operand, part.entities, problem, weak, boundary, symbols)

        def evaluate() -> float:
            # Data that jump at this very time count with the value that the last step saw.
            weak.t.set(time := float(np.nextafter(self._t.value, 0)))
            stored = sum(term.values.at(float(self._t.value))[0] for term in self._level.storage)
            return inflow(time == 0, stored)

        return evaluate


def _weighted(integral: ufl.Integral, factor: Expr, degree: int) -> ufl.Form:
    metadata = {"quadrature_degree": degree, **integral.metadata()}
    return ufl.Form([integral.reconstruct(factor * integral.integrand(), metadata=metadata)])
