"""A residual, split into constant matrices, source vectors and what must be assembled anew."""

import numpy as np
import ufl

from fracfem.assembly.assembler import Assembler, assembler_for_one_use
from fracfem.assembly.remainder import Remainder
from fracfem.assembly.split import Split, split
from fracfem.base.parallel import Array
from fracfem.model.symbolic.scalars import evaluator
from fracfem.model.weak_form import WeakForm


class Equations:
    """The parts of a `Split`, assembled or ready to be. `constant_forms` are those of the
    `matrices` and `sources`.

    With `tuned` false nothing is split off, and DOLFINx assembles the whole form each time.
    """

    def __init__(self, form: ufl.Form, weak: WeakForm, tuned: bool) -> None:
        space = weak.space
        # A quadrature element sets the rule of its whole integral, which must then stay whole.
        tuned = tuned and not any(f.ufl_element().is_quadrature for f in form.coefficients())
        pointwise = [slot for slot in weak.placeholders if slot.is_pointwise]
        parts = split(form, pointwise) if tuned else Split(remainder=form)
        self.is_linear, self.matrices = parts.is_linear, parts.matrices
        self.forcing = Assembler(parts.forcing, space) if parts.forcing else None
        self.remainder = (
            Remainder(parts.remainder, weak.slots, space, tuned) if parts.remainder else None
        )
        self.constant_forms = [part[0] for part in (*parts.matrices, *parts.sources)]
        self.sources = np.zeros((len(parts.sources), space.owned))
        self._linear = [assembler_for_one_use(form, space) for form, _ in parts.sources]
        uses = [(m, use) for m, matrix in enumerate(parts.matrices) for use in matrix.uses]
        self._places = [(m, weak.slots.index(slot)) for m, (slot, _) in uses]
        self._shape = len(parts.matrices), len(weak.slots)
        self._scalars = evaluator([s for _, (_, s) in uses] + [s for _, s in parts.sources])
        self.assemble_sources()

    def scalars(self) -> tuple[Array, Array]:
        """At the clock's time, the factor of each matrix on each slot, and of each source."""
        values = self._scalars()
        factors = np.zeros(self._shape)
        for place, value in zip(self._places, values, strict=False):
            factors[place] += value
        return factors, np.array(values[len(self._places) :], dtype=float)

    def assemble_sources(self) -> None:
        """Collective."""
        for row, assembler in zip(self.sources, self._linear, strict=True):
            row[:] = assembler()

    def close(self) -> None:
        if self.remainder:
            self.remainder.close()
