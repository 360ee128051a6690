"""The L² distance between two solutions, relative to their size."""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from fracfem.assembly.assembler import assembler_for_one_use
from fracfem.base.parallel import Array, total
from fracfem.model.problem import Problem
from fracfem.model.spaces.space import Space
from fracfem.stepping.control.error_norm import PEAK_SHARE
from fracfem.stepping.level import judged_fields
from fracfem.stepping.simulation import Simulation

_ONLY_NOISE = 1e3  # a field within this factor of its rounding errors has no digits to check


class Sample(NamedTuple):
    """A solution's owned `values` at a time.

    `boost` has, for each judged field, the factor by which its size counts as larger than it is:
    above 1 if it has decayed below its least size, and infinite if it is only rounding errors.
    """

    time: float
    values: Array
    boost: Array

    @classmethod
    def of(cls, run: Simulation) -> "Sample":
        """The present state of a run. Collective."""
        level, values = run.fine, run.u.x.array[: run.space.owned].copy()
        sizes, least = level.sizes(values), run.least_sizes
        if least is None:
            least = PEAK_SHARE * level.sizes(level.start.value)
        boost = np.maximum(least / np.maximum(sizes, 1e-300), 1)
        if run.space.is_mixed and level.linear.iterations:
            boost[np.maximum(sizes, least) < _ONLY_NOISE * level.noise()] = np.inf
        return cls(run.time, values, boost)


class Comparison:
    """Compares values in `first` with values in `second`, a space on the same mesh. Collective."""

    def __init__(self, problem: Problem, first: Space, second: Space) -> None:
        self._spaces, fields = (first, second), judged_fields(first)
        self.functions = u, w = fem.Function(first.V), fem.Function(second.V)
        self.differences = [first.part(u, f) - second.part(w, f) for f in fields]
        self.dx = ufl.dx(
            first.mesh, degree=2 * second.degree + (problem.coordinates != "cartesian")
        )
        squares = (problem.volume_factor * ufl.inner(e, e) * self.dx for e in self.differences)
        self._squares = [assembler_for_one_use(square, first) for square in squares]
        self.sizes = np.zeros(len(fields))

    def __call__(self, sample: Sample, values: Array) -> Array:
        """For each judged field, the distance over the sample's size. That goes into `sizes`."""
        self._spaces[0].assign(self.functions[0], sample.values)
        sizes, distances = map(self._distances_from, (np.zeros_like(values), values))
        with np.errstate(all="ignore"):
            self.sizes = np.where(np.isinf(sample.boost), np.inf, sizes * sample.boost)
            return np.where(distances == 0, 0, np.minimum(distances / self.sizes, 1))

    def _distances_from(self, values: Array) -> Array:
        self._spaces[1].assign(self.functions[1], values)
        squares = np.array([square()[0] for square in self._squares])
        return np.sqrt(total(self._spaces[0].comm, squares))
