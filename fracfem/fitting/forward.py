"""The forward model: the problem's values where and when the data were measured."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fracfem.base.errors import InputError, SolveError
from fracfem.base.parallel import Array
from fracfem.fitting.data.measurements import Indices
from fracfem.fitting.data.sites import Sites, stop_times
from fracfem.fitting.experiments import Experiment
from fracfem.fitting.search.misfit import StepTimes
from fracfem.fitting.sensors import Sensors, read_step
from fracfem.reader.model import Model
from fracfem.schemes.settings import Settings
from fracfem.stepping.simulation import Simulation

LOOSE_TOLERANCE = 1e-3  # enough to find the valley, and for sensitivities
# A geometric grid's ratio, and its times before the first measurement. On diffusion of any order
# from a jump, they give an error of about the loose tolerance.
_STEP_RATIO, _LEAD_IN = 2.2, (0.01, 0.1, 0.4)
# A wild trial must not take hours: it fails beyond this many times the first solve's steps,
# and this many more.
_STEP_FACTOR, _SPARE_STEPS = 30, 2000


def halved(grid: StepTimes) -> StepTimes:
    """The time grid with each step cut in two."""
    return tuple(
        tuple(sorted({*times, *((a + b) / 2 for a, b in pairwise((0.0, *times)))}))
        for times in grid
    )


class ForwardModel:
    """A `misfit.Predictor` for several experiments. Collective, and equal on all ranks.

    Each solve also reads the `extra` sites, which have no say in its steps, for `recall`.
    """

    def __init__(
        self, experiments: Sequence[Experiment], sites: Sites, extra: Sites | None = None
    ) -> None:
        self._count, self._sites = len(sites.times), sites.joined(extra) if extra else sites
        self._runs = []
        for experiment in experiments:
            if len(entries := experiment.entries(self._sites)):
                stops = stop_times(sites.times[experiment.entries(sites)])
                self._runs.append((entries, _Run(experiment, self._sites.only(entries), stops)))
        self._extra: dict[Hashable, tuple[Array, StepTimes]] = {}

    def __call__(
        self, parameters: Mapping[str, float], grid: StepTimes | None = None, loose: bool = False
    ) -> tuple[Array, StepTimes]:
        values, taken = np.empty(len(self._sites.times)), []
        for index, (entries, run) in enumerate(self._runs):
            values[entries], times = run(parameters, grid[index] if grid else (), loose)
            taken.append(times)
        if len(extra := values[self._count :]):
            self._extra[*parameters.items(), grid, loose] = extra.copy(), tuple(taken)
        return values[: self._count], tuple(taken)

    def recall(
        self, parameters: Mapping[str, float], grid: StepTimes | None, loose: bool
    ) -> tuple[Array, StepTimes] | None:
        """The values at the `extra` sites, if this solve has been made."""
        return self._extra.get((*parameters.items(), grid, loose))

    def geometric_grid(self) -> StepTimes:
        """About the fewest steps that can follow a solution like a power of t through the data."""
        return tuple(run.geometric_grid() for _, run in self._runs)


class _Run:
    """Solves one experiment. Adaptive steps land on the `stops`."""

    def __init__(self, experiment: Experiment, sites: Sites, stops: tuple[float, ...]) -> None:
        self._experiment, self._sites, self._stops = experiment, sites, stops
        self._sensors = Sensors(experiment.model, sites)
        self._order = np.argsort(sites.times, kind="stable")
        self._step_limit = np.inf

    def __call__(
        self, parameters: Mapping[str, float], grid: tuple[float, ...], loose: bool
    ) -> tuple[Array, tuple[float, ...]]:
        model, sites, order = self._experiment.at(parameters), self._sites, self._order
        settings = self._settings(model.settings, grid, loose)
        values, taken = np.empty(len(order)), tuple[float, ...]()
        # At t = 0 a point has the initial value itself: a projection would overshoot at a jump.
        is_initial = (sites.has_point & (sites.times == 0))[order]
        if len(initial := order[is_initial]):
            with Simulation(replace(model.problem, projection="interpolate"), settings) as start:
                values[initial] = self._observe(model, start, initial)
        if len(later := order[~is_initial]):
            with Simulation(model.problem, settings, model.coarse) as simulation:
                values[later] = self._observe(model, simulation, later)
                if not settings.steps:
                    taken = tuple(simulation.times)
                    limit = _SPARE_STEPS + _STEP_FACTOR * len(taken)
                    self._step_limit = min(self._step_limit, limit)
        values = model.comm.bcast(values)  # to the last bit, so that all ranks decide alike
        if (undefined := ~np.isfinite(values) & (sites.times == 0)).any():
            raise InputError(
                f"{sites.names[undefined][0]} has no value at t = 0: leave those rows out, as by "
                "rows = { t = { min = 1e-30 } }"
            )
        return values, taken

    def geometric_grid(self) -> tuple[float, ...]:
        if not (stops := self._stops):
            return ()
        count = 1 + int(np.ceil(np.log(stops[-1] / stops[0]) / np.log(_STEP_RATIO)))
        times = np.geomspace(stops[0], stops[-1], count).tolist()
        return (*(share * stops[0] for share in _LEAD_IN), *times)

    def _settings(self, given: Settings, grid: tuple[float, ...], loose: bool) -> Settings:
        if not (stops := self._stops):
            return given
        if given.steps:  # the user's own grid, which no parameter changes
            return replace(given, stops=tuple(min(stop, given.end) for stop in stops))
        if grid:
            return replace(given, end=stops[-1], steps=1, stops=grid)
        tolerance = max(given.tolerance, LOOSE_TOLERANCE) if loose else given.tolerance
        decay = self._experiment.follows_decay
        return replace(given, end=stops[-1], stops=stops, tolerance=tolerance, follows_decay=decay)

    def _observe(self, model: Model, simulation: Simulation, entries: Indices) -> Array:
        """The values at these sites, which are sorted by time."""
        times = np.minimum(self._sites.times[entries], simulation.settings.end)
        channels, values, done = self._sensors.channel[entries], np.empty(len(entries)), 0
        with self._sensors.attached(model, simulation) as read:
            while True:
                reached = np.inf if simulation.finished else simulation.time * (1 + 1e-12)
                if (last := int(np.searchsorted(times, reached, side="right"))) > done:
                    now = slice(done, done := last)
                    values[now] = read_step(read, times[now], channels[now], simulation)
                if done == len(times):
                    return values
                if simulation.steps > self._step_limit:
                    raise SolveError(
                        f"the solve takes over {_STEP_FACTOR} times the steps of the first"
                    )
                simulation.advance()
