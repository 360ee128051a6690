"""Solves a stage by Galerkin's method in a basis, which grows until the error is small enough.

With constant matrices and data of the form Σ a(t)·b(x), the solution stays near a small rational
Krylov space. Each new vector is the residual, solved for with the Jacobian at some weights: the
pole. An iterative solver takes each stage's own weights, and a set of factors is kept for many.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fracfem.base.errors import StageError
from fracfem.base.parallel import Array, total
from fracfem.schemes.stage import OperatorTerm, Stage, TimePoint
from fracfem.solvers.drift import drift, excess
from fracfem.solvers.linear import LinearSolver
from fracfem.solvers.preconditioners.assembled import FACTORS, PIVOTED
from fracfem.solvers.reduction.basis import Basis
from fracfem.solvers.reduction.estimator import PROBES_PER_FIELD, Estimator
from fracfem.solvers.reduction.growth import GrowthSearch
from fracfem.solvers.reduction.projection import Projection

_FORCING = 1e-4  # of an iterative solve for a vector; later vectors make up for the rest
_ROUNDING = 1e-14  # of a field: the estimate of the error resolves no less
_FARTHEST = 30.0  # factors are kept while no weight differs by more
_LEAD = 10.0  # new factors are made for weights this much further on
_VECTOR_COST = 2.0  # in solves, with its projections
_ROOM = 6  # for the vectors that the stages of a step need at most, when each is solved in full
# The basis is given up once the full solves exceed this count and this share of the stages.
_FIRST_SOLVES, _MOST_SHARE = 100, 1 / 2
_SPACING = 0.8 * math.pi**2  # a little closer than the estimate for real weights asks
_SIMILAR = 1.5  # coefficients within this factor have much the same growing modes
_LOWEST_ORDER = 0.2  # for the spacing of the steps that are looked at ahead


class Allowance(NamedTuple):
    """The error that a stage may leave in each field: shares of two norms, and a norm."""

    of_increment: float
    of_value: float
    absolute: Array


class ReducedSolver:
    """Stages, values and increments are in the coordinates of `basis`. Collective."""

    def __init__(self, linear: LinearSolver) -> None:
        self._linear, self._system = linear, linear.system
        self.basis = Basis(self._system.space, self._system.boundary.dofs)
        probes = PROBES_PER_FIELD * len(self._system.space.names)
        self._projection = Projection(self._system, self.basis, probes)
        self._estimator = Estimator(linear, self._projection)
        self._pole = np.zeros(0)
        self._searched: list[Array] = []  # the weights, without time operators, of each search
        self._has_growth = False
        self._uses_left = 1.0  # before the factors have cost as much as new ones
        self.stages = self.full_solves = 0

    def is_useful(self) -> bool:
        """Whether it can safely take another step, and still saves work."""
        pays = self.full_solves <= _FIRST_SOLVES + _MOST_SHARE * self.stages
        return pays and not self._has_growth and self.basis.has_room_for(_ROOM)

    def look_ahead(
        self,
        start: float,
        stop: float,
        end: float,
        old: Array,
        allowance: Callable[[float], Allowance],
    ) -> None:
        """Solve single steps from `start` to times from `end` down to `stop`, for their vectors.

        Later stages then interpolate between poles, which takes half as many as extrapolating.
        Poles that differ by the factor r leave an error of about exp(-π²/ln r).
        """
        operators = self._system.weak.operators
        order = max(_LOWEST_ORDER, *(op.highest_order for op in operators))
        share = sum(allowance(end)[:2])
        spacing = _SPACING / math.log(1 / min(share, 0.1)) / order
        search: GrowthSearch | None = None
        for length in np.exp(np.arange(math.log(end - start), math.log(stop - start), -spacing)):
            time = min(start + float(length), end)
            terms: list[OperatorTerm] = [(op.weight_over(length), 0.0) for op in operators]
            stage = Stage(time, (TimePoint(1.0, time, 1.0),), terms, 0 * old)
            with suppress(StageError):  # the run will meet it in its time, if at all
                if self.basis.has_room_for(2 * _ROOM):
                    self.solve(stage, old, allowance(time))
                    if search := search or self._new_search():
                        search.extend(length, order, partial(self._response, old=old))
        self._has_growth |= bool(search and search.has_found_growth())

    def _response(self, operands: Array, old: Array) -> Array:
        self._move_pole()
        self._linear.forcing = _FORCING
        return self._full_solve(operands, np.zeros(len(self._system.sources)), old)

    def _new_search(self) -> GrowthSearch | None:
        """None if one has been made for the same equations, as when only a source has switched."""
        steady = self._system.weights_for([1.0] + [0.0] * len(self._system.weak.operators))
        if any(drift(steady, known) <= _SIMILAR for known in self._searched):
            return None
        self._searched.append(steady)
        return GrowthSearch(self._system, self.basis, self._projection)

    def solve(self, stage: Stage, old: Array, allowance: Allowance) -> Array:
        """The increment of a stage from u = `old`."""
        basis, system = self.basis, self._system
        self.stages += 1
        start = basis.include_boundary(system.boundary.at(stage.time))
        start[basis.fixed] -= old[basis.fixed]
        operands, amounts = system.linear_terms(
            Stage(stage.time, stage.points, stage.terms, start), old
        )
        if not math.isfinite(operands.sum() + amounts.sum() + system.weights.sum()):
            raise StageError("the equation or a boundary value gave NaN or infinity")
        solved_in_full = None  # Galerkin's answer is preferred, as it conserves the fields' totals
        while True:
            self._projection.update()
            change = self._projection.solve(operands, amounts)
            increment, solved = start + change, operands + system.weights[:, None] * change
            errors = self._estimator.errors(solved, amounts, len(basis))
            allowed = allowance.absolute + allowance.of_increment * basis.norms(increment)
            allowed += (allowance.of_value + _ROUNDING) * basis.norms(old + increment)
            if not total(system.space.comm, np.where(errors <= allowed, 0.0, 1.0)).any():
                return increment
            if solved_in_full is not None:
                return solved_in_full
            if self._move_pole():
                continue
            is_own = np.array_equal(self._pole, system.weights)
            shortfall = np.min(allowed / errors, where=errors > allowed, initial=1) if is_own else 1
            self._linear.forcing = min(_FORCING, float(shortfall))
            correction = basis.include(self._full_solve(solved, amounts, old))
            self._estimator.learn(basis.norms(correction))
            solved_in_full = increment + correction if is_own else None

    def _move_pole(self) -> bool:
        """Move it unless its factors serve on, and say whether the estimate has changed."""
        weights, pole, linear = self._system.weights, self._pole, self._linear
        has_factors = linear.preconditioning.current.name in (FACTORS, PIVOTED)
        if np.array_equal(pole, weights):
            return False
        if has_factors and self._uses_left > 0 and self.basis.has_room_for(_ROOM + 1):
            if len(pole) and drift(pole, weights) <= _FARTHEST:
                return False
            falls = len(pole) and excess(pole, weights) > excess(weights, pole)
            ahead = weights + ((1 / _LEAD if falls else _LEAD) - 1) * self._system.time_weights
            weights = ahead if drift(ahead, weights) <= _FARTHEST else weights
        self._pole = weights
        try:
            with self._at_pole():
                linear.update(renew=has_factors)
                self._uses_left = linear.preconditioning.current.renewal_cost / _VECTOR_COST
                return self._estimator.prepare()
        except StageError:
            self._pole, self._uses_left = np.zeros(0), 0
            raise

    @contextmanager
    def _at_pole(self) -> Iterator[None]:
        own, self._system.weights = self._system.weights, self._pole
        try:
            yield
        finally:
            self._system.weights = own

    def _full_solve(self, operands: Array, amounts: Array, old: Array) -> Array:
        """The correction that a residual calls for at the pole, in dofs."""
        linear, space = self._linear, self._system.space
        self.full_solves, self._uses_left = self.full_solves + 1, self._uses_left - 1
        self._system.combine(self.basis.expand(operands), amounts, linear.b.array)
        sizes = self.basis.norms(old) / np.sqrt(space.counts)
        linear.target.set(sizes[space.field_of], np.zeros(space.owned))
        with self._at_pole():
            return linear.solve()

    def expanded(self, stage: Stage) -> Stage:
        """The same stage in dofs."""
        expand = self.basis.expand
        terms = [(w, expand(h) if isinstance(h, np.ndarray) else h) for w, h in stage.terms]
        return replace(stage, terms=terms, guess=expand(stage.guess))
