"""The estimates of the error in time and in space, on the run's own mesh or on coarser ones."""

import math
from collections.abc import Sequence

import numpy as np

from fracfem.base.parallel import Array
from fracfem.model.problem import Problem
from fracfem.model.spaces.transfer import Transfer
from fracfem.stepping.accuracy import companions
from fracfem.stepping.accuracy.companions import Answer, Interrupt
from fracfem.stepping.accuracy.comparison import Comparison, Sample
from fracfem.stepping.simulation import Simulation

# Richardson's factor 1/(1 - 2^-order) from the change on halving the steps to the error. A
# singular solution lowers any scheme's order, to 1 on equal steps.
_RICHARDSON_ADAPTIVE, _RICHARDSON_GIVEN = 1.15, 1.6
_LOWEST_ORDER = 0.5  # in space: that of a jump
_TIME_SHARE = 0.1  # of the least distance that a coarser mesh can have, for its error in time
_ASSUMED_ORDER = 2.0  # in space, where one coarser mesh cannot show it


class Estimates:
    """Relative errors of a finished run, for each judged field. Collective.

    `samples` are the run's solution at some of its times, the last one at its end. The
    `waypoints` are further ones, which only the estimate in time looks at.
    """

    def __init__(
        self,
        run: Simulation,
        samples: Sequence[Sample],
        interrupt: Interrupt,
        waypoints: Sequence[Sample],
    ) -> None:
        self._run, self._samples, self._interrupt = run, samples, interrupt
        self._all = [*samples, *waypoints]
        self._times = [sample.time for sample in self._all]
        self._coarse: dict[int, tuple[Answer, Array]] = {}
        self._own: Comparison | None = None

    def in_time(self, coarser: Problem | None = None) -> Array:
        """A row for each sample and waypoint, by halving the steps; on a coarser mesh if given."""
        run, settings = self._run, companions.halved_steps(self._run)
        if coarser is None:
            asked = settings, self._times, self._interrupt
            halved = (
                companions.replayed(run, *asked)
                if run.fine.reduced
                else companions.solved(run.problem, *asked, run.coarse)
            )
            compare, samples = self._on_own_mesh(), self._all
        else:
            halved = companions.solved(coarser, settings, self._times, self._interrupt)
            whole = self._on_coarser_mesh(coarser)[0]
            compare = Comparison(coarser, whole.space, halved.space)
            pairs = zip(self._all, whole.values, strict=True)
            samples = [sample._replace(values=values) for sample, values in pairs]
        factor = _RICHARDSON_GIVEN if run.settings.steps else _RICHARDSON_ADAPTIVE
        return factor * np.array(list(map(compare, samples, halved.values)))

    def by_higher_degree(self, loosening: float = 1.0) -> Array:
        """A row for each sample: the distance from the solution of one degree more, whose
        tolerance may be larger by `loosening`."""
        run = self._run
        richer = companions.with_higher_degree(run.problem, run.space)
        settings = companions.looser_steps(run, loosening)
        answer = companions.solved(richer, settings, self._times, self._interrupt)
        compare = Comparison(run.problem, run.space, answer.space)
        return np.array(list(map(compare, self._samples, answer.values)))

    def by_coarser_meshes(self, problems: Sequence[Problem], in_time: Array | None) -> Array:
        """One row, for the end: by Richardson, with the order that two coarser meshes show.

        The coarsest bounds the other's distance from below, and so says how rough its steps may be.
        """
        space, found = self._run.space, [self._on_coarser_mesh(problems[-1])]
        for problem in problems[:-1]:
            least = found[0][1].min() / 2 ** (space.degree + 1)
            found.insert(0, self._on_coarser_mesh(problem, _TIME_SHARE * least, in_time))
        answers, distances = zip(*found, strict=True)
        ratios = [(space.size / a.space.size) ** (1 / space.mesh.topology.dim) for a in answers]
        order = np.array(_ASSUMED_ORDER)
        if len(problems) > 1:
            orders = np.linspace(_LOWEST_ORDER, space.degree + 1, 100)
            growth = (ratios[1] ** orders - 1) / (ratios[0] ** orders - 1)
            order = np.interp(distances[1] / (distances[0] + 1e-300), growth, orders)
        return (distances[0] / (ratios[0] ** order - 1))[None]

    def distance_from(self, coarser: Problem) -> Array:
        """How far the solution on a coarser mesh is from the run's, at the end."""
        return self._on_coarser_mesh(coarser)[1]

    def _on_coarser_mesh(
        self, problem: Problem, allowed: float = 0.0, in_time: Array | None = None
    ) -> tuple[Answer, Array]:
        """With the run's steps, unless the error in time that is `allowed` is far larger."""
        if id(problem) not in self._coarse:
            run, last = self._run, self._samples[-1]
            error = math.inf if in_time is None else max(in_time.max(), run.settings.tolerance)
            settings = companions.looser_steps(run, allowed / error)
            answer = companions.solved(problem, settings, self._times, self._interrupt)
            transfer = Transfer(answer.space, run.space)
            values = transfer(answer.values[len(self._samples) - 1], last.values)
            transfer.close()
            self._coarse[id(problem)] = answer, self._on_own_mesh()(last, values)
        return self._coarse[id(problem)]

    def _on_own_mesh(self) -> Comparison:
        self._own = self._own or Comparison(self._run.problem, self._run.space, self._run.space)
        return self._own
