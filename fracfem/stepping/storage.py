"""The history of a form's storage terms: each has a stepper of its own, beside that of u."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl

from fracfem.assembly.remainder import Remainder
from fracfem.base.parallel import Array
from fracfem.base.snapshot import Snapshot
from fracfem.model.storage import StorageTerm
from fracfem.model.symbolic.expressions import Depends, depends
from fracfem.model.symbolic.scalars import evaluator
from fracfem.model.symbolic.symbols import StateFunction
from fracfem.model.weak_form import WeakForm
from fracfem.schemes.composition import Start
from fracfem.schemes.stage import Stage, Stepper, TimeOperator
from fracfem.stepping.operator_values import OperatorValues

type StepperFactory = Callable[[Sequence[TimeOperator], Start], Stepper]

# The step, as a share of the run, of a second-order difference in t: the cube root of rounding.
_TIME_DIFFERENCE = 6e-6


class Storage:
    """One storage term. Collective.

    `content` is its assembled vector at the last step, and `values` its part of the residual.
    """

    def __init__(
        self,
        term: StorageTerm,
        weak: WeakForm,
        start: Start,
        end: float,
        new_stepper: StepperFactory,
        tuned: bool,
    ) -> None:
        self.term, self._clock, self._end = term, weak.t, end
        own = StateFunction(weak.space.V)
        self._form = Remainder(ufl.replace(term.content, {weak.u: own}), [own], weak.space, tuned)
        self._factor = evaluator([term.factor])
        self.content = self._assemble(0.0, start.value)
        rate = np.zeros_like(self.content)
        if term.operator.highest_order > 1:
            rate = self._rate(0.0, start.value, start.rate)
        moving = bool(weak.space.norms([rate])[0])
        self.stepper = new_stepper([term.operator], Start(self.content.copy(), rate, moving))
        self._pending = self.content
        self.values = OperatorValues([0], None, np.full((1, len(rate)), np.nan))
        self._released: Snapshot | None = None

    def begin(self, start: float, stop: float, fresh: bool) -> None:
        if self._released is not None:
            self._continue_chain_rule(self._released, start, stop - start)
        self.stepper.begin(start, stop, fresh)
        self.values.begin(start, stop, fresh)

    def prepare(self, stage: Stage) -> Array:
        """Set the term's weight for a stage, and return what the past adds to the residual."""
        self._stage, factor = stage, 0.0
        for point in stage.points:
            self._clock.set(point.time)
            factor += point.weight * float(self._factor()[0])
        [(weight, history)] = stage.terms
        self.term.weight.value[...], self._mean_factor = factor * weight, factor
        return factor * (history - weight * self.content)

    def record(self, index: int, value: Array, about: Array | None) -> None:
        """Note a stage's solution. If its equations were linearised `about` a value, so is this."""
        if about is None or not self._form.slots:
            self._pending = self._assemble(self._stage.time, value)
        else:
            self._load(self._stage.time, about)
            self._pending = np.array(self._form.tangent([value - about], with_value=True))
        change = self._pending - self.content
        self.values.end(self._stage, [self._mean_factor * self._stage.values(change)[0]])
        self.stepper.record(index, change)

    def accept(self) -> None:
        self.stepper.accept()
        self.values.accept()
        self.content = self._pending

    def _load(self, time: float, value: Array) -> None:
        self._clock.set(time)
        self._form.load([value] * len(self._form.slots))

    def _assemble(self, time: float, value: Array) -> Array:
        self._load(time, value)
        return self._form.value().copy()

    def _rate(self, time: float, value: Array, rate: Array) -> Array:
        """d/dt of the content, if u has this value and rate."""
        self._load(time, value)
        result = np.zeros_like(value) + self._form.tangent([rate] * len(self._form.slots))
        if any(depends(i.integrand()) & Depends.TIME for i in self.term.content.integrals()):
            step = _TIME_DIFFERENCE * self._end * (-1 if time else 1)
            now, near, far = (self._assemble(time + k * step, value) for k in range(3))
            result += (4 * near - 3 * now - far) / (2 * step)
        return result

    def save(self, state: Snapshot) -> None:
        if self._released is None:
            state.arrays["content"] = self.content[None]
            self.stepper.save(state.part("scheme"))
            self.values.save(state.part("values"))

    def load(self, state: Snapshot, of_level: Snapshot) -> None:
        """Version 0.1 took dt by the chain rule: the content then follows from the state of u."""
        if "content" not in state.arrays and self.term.operator.first:
            self._released = of_level
            return
        self.content = state.arrays["content"][0].copy()
        self.stepper.load(state.part("scheme"))
        self.values.load(state.part("values"))

    def _continue_chain_rule(self, of_level: Snapshot, time: float, step: float) -> None:
        """Derive the content, and its last slope or change, from those of u."""
        value, of_u, state = of_level.arrays["u"][0], of_level.part("scheme"), Snapshot({}, {})
        self.stepper.save(state)
        self.content, self._released = self._assemble(time, value), None
        if "slope" in of_u.arrays:
            state.arrays["slope"] = self._rate(time, value, of_u.arrays["slope"][0])[None]
        elif "slope.change" in of_u.arrays:
            before = self._assemble(max(time - step, 0.0), value - of_u.arrays["slope.change"][0])
            del state.numbers["slope.change"]
            state.numbers["n"] = of_u.numbers["n"]
            state.arrays["slope.change"] = (self.content - before)[None]
        self.stepper.load(state)
