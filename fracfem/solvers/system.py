"""The algebraic system of one stage, in the correction δ to the guessed increment."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from petsc4py import PETSc

import numpy as np

from fracfem.assembly.equations import Equations
from fracfem.assembly.matrices import Matrices
from fracfem.assembly.remainder import Remainder
from fracfem.assembly.split import is_homogeneous
from fracfem.base.parallel import Array
from fracfem.model.boundary import Boundary
from fracfem.model.symbolic.expressions import nodes
from fracfem.model.symbolic.inputs import Inputs
from fracfem.model.weak_form import WeakForm
from fracfem.schemes.stage import OperatorTerm, Stage, TimePoint
from fracfem.solvers.gauge import Gauge


@dataclass
class RemainderAtPoint:
    """The remainder at one time: its slots hold `guessed + weights·δ`, linearised `about`."""

    remainder: Remainder
    point: TimePoint
    weights: list[float | Array]
    guessed: list[Array]
    about: list[Array] = field(default_factory=list)

    def values(self, delta: Array) -> list[Array]:
        return [z + _scaled(w, delta) for z, w in zip(self.guessed, self.weights, strict=True)]


class StageSystem:
    """F(δ) = known + Σ weight·A·δ + remainder(δ), with δ and F zero on the Dirichlet dofs.

    Arrays hold owned dofs. All methods are collective.
    """

    def __init__(self, weak: WeakForm, boundary: Boundary, centred: bool, tuned: bool) -> None:
        self.weak, self.space, self.boundary = weak, weak.space, boundary
        # An equation with no time operator would oscillate if it held only halfway through a step.
        forms = weak.split_constraints() if centred else (weak.form, None)
        self._equations = [Equations(form, weak, tuned) for form in forms if form is not None]
        self.is_linear = all(equations.is_linear for equations in self._equations)
        parts = [matrix for equations in self._equations for matrix in equations.matrices]
        self.matrices = Matrices(parts, self.space)
        self.sources = [source for equations in self._equations for source in equations.sources]
        # Whether the constant matrices and sources are all of it.
        self.is_separable = not any(each.remainder or each.forcing for each in self._equations)
        self.has_constant_coefficients = all(is_homogeneous(part.form) for part in parts)
        self.gauge, self.revision = Gauge(weak), 0
        self.remainders: list[RemainderAtPoint] = []
        self.guess, self._known = np.zeros(self.space.owned), np.zeros(self.space.owned)
        self._factors = np.zeros((len(self.matrices), len(weak.slots)))
        self._loaded: list[Array] | None = None
        constant = [form for equations in self._equations for form in equations.constant_forms]
        self._inputs = Inputs((node for form in constant for node in nodes(form)), self.space.comm)

    def refresh(self) -> None:
        """Assemble again if the user has changed a constant or a function."""
        self.weak.require_unchanged()
        self.weak.quadrature.refresh()
        if self._inputs.changed():
            self.revision += 1
            self.matrices.refresh()
            for equations in self._equations:
                equations.assemble_sources()

    def prepare(self, stage: Stage, old: Array, history: Array | float = 0.0) -> None:
        """Assemble the part of F that does not depend on δ. `old` is u at the step's start, and
        `history` what the past adds to the storage terms."""
        self.guess = guess = stage.guess
        guess[self.boundary.dofs] = self.boundary.at(stage.time) - old[self.boundary.dofs]
        values = [old, *stage.values(guess)]
        self._set_slot_weights(stage)
        self.remainders, self._loaded = [], None
        self._known[:] = history
        for equations, point, factors, amounts in self._points_of(stage):
            values[0] = old + _scaled(point.share, guess)
            self.matrices.add_each(factors, values, self._known)
            if len(amounts):
                self._known += amounts @ equations.sources
            self._add_unsplit_terms(equations, point, values)

    def linear_terms(self, stage: Stage, old: Array) -> tuple[Array, Array]:
        """For a separable system, F(0) = Σ matrix·operand + Σ amount·source: those operands and
        amounts. It sets the weights as `prepare` does, but the vectors may be in any basis."""
        slots = np.array([old, *stage.values(stage.guess)])
        self._set_slot_weights(stage)
        operands = np.zeros((len(self.matrices), len(old)))
        amounts = {equations: np.zeros(len(equations.sources)) for equations in self._equations}
        for equations, point, factors, own in self._points_of(stage):
            slots[0] = old + point.share * stage.guess
            operands += factors @ slots
            amounts[equations] += own
        return operands, np.concatenate(list(amounts.values()))

    def combine(self, operands: Array, amounts: Array, out: Array) -> None:
        """F from its `linear_terms`, given in dofs."""
        out.fill(0)
        for amount, source in zip(amounts.tolist(), self.sources, strict=True):
            out += amount * source
        self.matrices.add_each(np.eye(len(operands)), list(operands), out)
        out[self.boundary.dofs] = 0

    def _points_of(self, stage: Stage) -> Iterator[tuple[Equations, TimePoint, Array, Array]]:
        """Set the clock to each time at which a set of equations holds: the constraints only at
        the end. Yields the factor of each matrix on each slot, and the amounts of that set's
        sources. When it is exhausted, `weights` are those of the stage."""
        self._factors, row = np.zeros(self._factors.shape), 0
        times = stage.points, (TimePoint(1.0, stage.time, 1.0),)
        for equations, points in zip(self._equations, times, strict=False):
            rows = slice(row, row := row + len(equations.matrices))
            for point in points:
                self.weak.t.set(point.time)
                factors, (own, amounts) = np.zeros(self._factors.shape), equations.scalars()
                factors[rows] = point.weight * own
                yield equations, point, factors, point.weight * amounts
                factors[:, 0] *= point.share
                self._factors += factors
        self.weights = self.weights_for(self._slot_weights)

    def weights_for(self, slot_weights: Sequence[float | Array]) -> Array:
        """The factor of each matrix in the Jacobian, if δ entered the slots with these weights."""
        return self._factors @ [0.0 if isinstance(w, np.ndarray) else w for w in slot_weights]

    @property
    def time_weights(self) -> Array:
        """The share of `weights` that comes from the time operators."""
        return self.weights_for([0.0, *self._slot_weights[1:]])

    def _set_slot_weights(self, stage: Stage) -> None:
        self._slot_weights = [1.0, *(w for w, _ in stage.terms)]
        if symbols := self.weak.u.step_weights:
            weights = [sum(p.weight * p.share for p in stage.points), *self._slot_weights[1:]]
            for slot, weight in zip(self.weak.slots, weights, strict=True):
                if slot.count() in symbols:
                    symbols[slot.count()].value = weight

    def _add_unsplit_terms(
        self, equations: Equations, point: TimePoint, values: list[Array]
    ) -> None:
        """Add the forcing, and the remainder if δ does not enter it; else list that for later."""
        if equations.forcing:
            self._known += point.weight * equations.forcing()
        if remainder := equations.remainder:
            weights = [
                self._slot_weights[slot] if slot else point.share for slot in remainder.slots
            ]
            values = [values[slot] for slot in remainder.slots]
            if remainder.slots == [0] and not point.share:
                remainder.load(values)
                self._known += point.weight * remainder.value()
            else:
                self.remainders.append(RemainderAtPoint(remainder, point, weights, values))

    def residual(self, delta: Array | None, out: Array) -> None:
        """F(δ), with None for δ = 0. The Jacobian is then the one at δ."""
        out[:] = self._known
        if delta is not None:
            self.add_linear(delta, out)
        for part in self.remainders:
            part.about = part.guessed if delta is None else part.values(delta)
            out += _scaled(part.point.weight, self._load(part).value())
        out[self.boundary.dofs] = 0

    def steady_residual(self, time: float, value: Array) -> Array:
        """The residual at u = `value`, with all time operators at zero."""
        terms: list[OperatorTerm] = [(0.0, 0.0)] * len(self.weak.operators)
        for term in self.weak.storage:
            term.weight.value[...] = 0
        residual = np.empty_like(value)
        with np.errstate(all="ignore"):
            self.prepare(Stage(time, (TimePoint(1.0, time, 1.0),), terms, 0 * value), value)
            self.residual(None, residual)
        return residual

    def linearised_residual(self, about: list[list[Array]], out: Array) -> None:
        """F(0), with each of `remainders` linearised about given values of its slots."""
        out[:] = self._known
        for part, values in zip(self.remainders, about, strict=True):
            part.about = values
            offsets = [z - base for z, base in zip(part.guessed, values, strict=True)]
            out += _scaled(part.point.weight, self._load(part).tangent(offsets, with_value=True))
        out[self.boundary.dofs] = 0

    def apply(self, delta: Array, out: Array) -> None:
        """The Jacobian times δ, with no matrix assembled."""
        out[:] = self._tangent(self.remainders[0], delta) if self.remainders else 0
        self.add_linear(delta, out)
        for part in self.remainders[1:]:
            out += self._tangent(part, delta)
        out[self.boundary.dofs] = 0

    def energies(
        self, delta: Array, of_matrices: bool = True, test: Array | None = None
    ) -> tuple[Array, Array]:
        """test·A·δ within each field, for each matrix (or for none) and for the remainder.

        The test vector is δ itself by default.
        """
        test = delta if test is None else test
        linear = []
        for weights in np.eye(len(self.matrices)) if of_matrices else ():
            self.matrices.add(weights, delta, product := np.zeros(self.space.owned))
            linear.append(self.space.products(test, product))
        remainder = self.space.products(test, self.remainder_product(delta))
        return np.reshape(linear, (len(linear), len(remainder))), remainder

    def remainder_product(self, delta: Array) -> Array:
        """The remainder's part of the Jacobian times δ."""
        product = np.zeros(self.space.owned)
        for part in self.remainders:
            product += self._tangent(part, delta)
        return product

    def _tangent(self, part: RemainderAtPoint, delta: Array) -> Array | float:
        return self._load(part).tangent(
            [_scaled(w * part.point.weight, delta) for w in part.weights]
        )

    def remainder_matrices(self) -> list[tuple[float, PETSc.Mat]]:
        """Their weighted sum is what the Jacobian has beside `matrices`."""
        terms = []
        for part in self.remainders:
            if (matrix := self._load(part).matrix(part.weights)) is not None:
                terms.append((part.point.weight, matrix))
        return terms

    def _load(self, part: RemainderAtPoint) -> Remainder:
        if self._loaded is not part.about:
            self.weak.t.set(part.point.time)
            part.remainder.load(part.about)
            self._loaded = part.about
        return part.remainder

    def add_linear(self, delta: Array, out: Array) -> None:
        """Add the constant matrices' part of the Jacobian times δ."""
        self.matrices.add(self.weights, delta, out)

    def close(self) -> None:
        self.matrices.close()
        for equations in self._equations:
            equations.close()


def _scaled(factor: float | Array, values: Array | float) -> Array:
    return values if isinstance(factor, float) and factor == 1 else factor * values  # type: ignore[return-value]
