"""Checks the answer of a run without trusting its step controller or its mesh."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from itertools import islice, pairwise

import numpy as np

from fracfem.base.errors import InputError, SolveError
from fracfem.base.parallel import Array
from fracfem.model.problem import Problem
from fracfem.schemes.grids import TimeGrid
from fracfem.schemes.settings import Settings
from fracfem.stepping.accuracy import advice
from fracfem.stepping.accuracy.companions import Interrupt, InterruptError, on_coarser_meshes
from fracfem.stepping.accuracy.comparison import Sample
from fracfem.stepping.accuracy.costs import Costs
from fracfem.stepping.accuracy.estimates import Estimates
from fracfem.stepping.accuracy.regrowth import Regrowth
from fracfem.stepping.control.schedule import Schedule
from fracfem.stepping.diagnostics import SINGULAR_START
from fracfem.stepping.failure import StepError
from fracfem.stepping.simulation import Simulation

LARGE_ERROR = 1e-2  # above this, an error that no tolerance covers draws a warning
_MOST_SAMPLES = 8
_TIME_SHARE = 1e-2  # of the limit on the error in space, for a companion's error in time
_MOST_FORECAST_STEPS = 5000
_MISSED = 1.0  # as a tolerance of the forecast, this finds steps that miss a tenth of the data
_UNLIKE = 0.2  # a companion that is this far off says nothing about the steps
_AIM = 0.3  # of the tolerance, when solving again
_MOST_TIGHTENING, _TIGHTEST = 1e-3, 1e-13  # in one go, and in all
_SAME_TIME = 1e-2  # relative; a run and its pilot meet `until` at slightly different times
_AS_IF_DECAY = 1e-4  # following a decay costs about as much as this tightening


@dataclass(frozen=True)
class Meshes:
    """What is known of a problem's mesh beyond the `Problem`.

    `coarser` yields the problem on meshes with cells 2, 4, 8... times as large. `error` is each
    judged field's error in space at the last of the `times` for which the mesh was chosen, and
    `shortfall` says why that exceeds the `tolerance`. Ordinary differential equations have no
    mesh that `matters`.
    """

    coarser: Callable[[], Iterator[Problem]] | None = None
    error: Array | None = None
    times: Sequence[float] = ()
    shortfall: str = ""
    tolerance: float = LARGE_ERROR
    matters: bool = True


@dataclass
class Verdict:
    """Each judged field's relative error at the end, where it was estimated.

    `boost` is the last `Sample`'s. `again` has the settings of a run to replace this one, whose
    `warnings` then do not count.
    """

    time: Array | None = None
    space: Array | None = None
    boost: Sequence[float] = ()
    warnings: list[str] = field(default_factory=list)
    again: Settings | None = None


def wants_check(run: Simulation) -> bool:
    """By default, all runs do but those whose errors are measured against exact solutions."""
    if run.settings.verify != "auto":
        return bool(run.settings.verify)
    exact = run.problem.exact
    if isinstance(exact, list | tuple) and run.space.is_mixed:
        return any(exact[index] is None for index in run.fine.judged_fields)
    return exact is None


class Check:
    """Call `observe` after each step, and `verdict` at the end. Collective."""

    def __init__(self, run: Simulation, meshes: Meshes, interrupt: Interrupt) -> None:
        self._run, self._meshes, self._interrupt = run, meshes, interrupt
        stops = [time for time in run.settings.stops if time > 0 and not run.settings.steps]
        self._wanted = set(stops[:: len(stops) // _MOST_SAMPLES + 1])
        self._samples: list[Sample] = []
        self._regrowth = Regrowth(run)
        run.diagnostics.is_checked = wants_check(run)

    def observe(self) -> None:
        self._regrowth.observe()
        if self._run.time in self._wanted and not self._run.finished:
            self._samples.append(Sample.of(self._run))

    def verdict(self, may_repeat: bool) -> Verdict:
        run, meshes = self._run, self._meshes
        verdict = Verdict(warnings=[meshes.shortfall] * bool(meshes.shortfall))
        sees_data = not run.diagnostics.misses_data
        if sees_data and self._is_as_chosen() and len(run.spaces) == 1:  # chosen without two-grid
            verdict.space = meshes.error
        knows_steps = run.settings.steps or len(run.times) > run.steps
        if not (run.steps and knows_steps and wants_check(run)):
            return verdict
        self._samples.append(Sample.of(run))
        verdict.boost = self._samples[-1].boost.tolist()
        self._estimates = Estimates(run, self._samples, self._interrupt, self._regrowth.samples)
        self._costs = Costs(run)
        with ExitStack() as cleanup, suppress(InterruptError):
            self._coarser: list[Problem] = []
            self._more = meshes.coarser() if meshes.coarser else on_coarser_meshes(run, cleanup)
            self._check_time(verdict)
            verdict.again = verdict.again if may_repeat else None
            if verdict.again is None and verdict.space is None and meshes.matters and sees_data:
                self._check_space(verdict)
        is_accurate = verdict.time is not None and verdict.time.max() <= run.settings.tolerance
        if run.diagnostics.has_singular_start and not is_accurate:
            verdict.warnings.insert(0, SINGULAR_START)
        return verdict

    def _is_as_chosen(self) -> bool:
        """Whether the mesh was chosen for this run's times, which a resume may have changed."""
        run, times = self._run, self._meshes.times
        stops = {time for time in run.settings.stops if 0 < time < run.time * (1 - _SAME_TIME)}
        ends_alike = bool(times) and math.isclose(run.time, times[-1], rel_tol=_SAME_TIME)
        return ends_alike and stops <= set(times)

    def _check_time(self, verdict: Verdict) -> None:
        run, settings = self._run, self._run.settings
        if (missed := _first_unresolved_step(run)) is not None:
            verdict.warnings.append(advice.of_hidden_data(missed))
        try:
            if (found := self._errors_in_time()) is None:
                return
        except SolveError:
            verdict.warnings.append(advice.of_time(run, self._samples, None))
            verdict.again = self._tightened(1.0)
            return
        errors, on_return = np.split(found, [len(self._samples)])
        verdict.time = errors[-1]
        if on_return.max(initial=0) > _UNLIKE:
            verdict.time = np.maximum(verdict.time, on_return.max(axis=0))
            verdict.warnings.append(advice.of_regrowth(run, self._regrowth.samples, on_return))
            if self._regrowth.is_lost:
                return
            verdict.again = self._mended(on_return.max(), has_regrown=True)
        elif errors.max() > (LARGE_ERROR if settings.steps else settings.tolerance):
            verdict.warnings.append(advice.of_time(run, self._samples, errors))
            verdict.again = self._mended(errors.max(), has_regrown=bool(on_return.size))

    def _mended(self, error: float, has_regrown: bool) -> Settings | None:
        """After regrowth it is atol that failed, and dropping it is far cheaper than tightening."""
        settings = self._run.settings
        if not has_regrown or settings.follows_decay:
            return self._tightened(error)
        can_repeat = self._costs.can_repeat(_AS_IF_DECAY)
        return replace(settings, follows_decay=True) if can_repeat else None

    def _tightened(self, error: float) -> Settings | None:
        """Settings that should bring this error within the tolerance, if they are affordable."""
        settings = self._run.settings
        factor = max(_AIM * settings.tolerance / error, _MOST_TIGHTENING)
        factor = max(factor, _TIGHTEST / (settings.tolerance * settings.tightening))
        if settings.steps or factor > _AIM or not self._costs.can_repeat(factor):
            return None
        return replace(settings, tightening=float(settings.tightening * factor))

    def _errors_in_time(self) -> Array | None:
        """On the cheapest mesh that will do. The rows for regrowth follow the samples' own."""
        costs, estimates = self._costs, self._estimates
        if not (self._run.fine.reduced or costs.is_free(costs.of_halved_steps)):
            for halvings, problem in reversed(self._cheap_meshes()):
                work = 3 * costs.of_coarser_mesh(halvings)
                with suppress(InputError, SolveError):
                    if costs.is_cheap(work) and estimates.distance_from(problem).max() < _UNLIKE:
                        return estimates.in_time(problem)
        # A run that replaces a wrong one is checked at any cost.
        is_repeated = self._run.settings.tightening < 1 or self._run.settings.follows_decay
        return estimates.in_time() if is_repeated or self._affords(costs.of_halved_steps) else None

    def _check_space(self, verdict: Verdict) -> None:
        try:
            if (errors := self._errors_in_space(verdict.time)) is None:
                return
            verdict.space = errors[-1]
        except InputError:  # a companion cannot be made of this element, or does not fit
            return
        except SolveError:
            errors = None
        meshes = self._meshes
        if not meshes.shortfall and (errors is None or errors.max() > meshes.tolerance):
            is_outdated = bool(meshes.times) and not self._is_as_chosen()
            verdict.warnings.append(advice.of_space(self._run, self._samples, errors, is_outdated))

    def _errors_in_space(self, in_time: Array | None) -> Array | None:
        costs, errors = self._costs, None
        is_asked = self._run.settings.verify is True
        if not (is_asked or costs.is_free(costs.of_higher_degree)):
            errors = self._errors_by_coarser_meshes(in_time)
        is_doubtful = errors is None or errors.max() > LARGE_ERROR
        if is_doubtful and self._affords(costs.of_higher_degree):
            if errors is None or in_time is None:
                return self._estimates.by_higher_degree()
            # It only has to settle a doubt about the limit, for which rougher steps may do.
            allowed = _TIME_SHARE * self._meshes.tolerance
            return self._estimates.by_higher_degree(allowed / (in_time.max() + 1e-300))
        return errors

    def _errors_by_coarser_meshes(self, in_time: Array | None) -> Array | None:
        """By the two coarsest; but they may miss what this mesh resolves, so then by the next."""
        levels, errors = self._cheap_meshes(), None
        pairs = [levels[first : first + 2] for first in range(max(len(levels) - 1, bool(levels)))]
        for pair in reversed(pairs):
            work = sum(self._costs.of_coarser_mesh(halvings) for halvings, _ in pair)
            if errors is None and pair is pairs[-1] and not self._costs.is_cheap(work):
                return None
            with suppress(InputError, SolveError):
                problems = [problem for _, problem in pair]
                errors = self._estimates.by_coarser_meshes(problems, in_time)
                if errors.max() <= LARGE_ERROR:
                    break
        return errors

    def _cheap_meshes(self) -> list[tuple[int, Problem]]:
        """The problem on coarser meshes, each with its number of halvings."""
        with suppress(InputError):
            self._coarser += islice(self._more, self._costs.most_halvings - len(self._coarser))
        return list(enumerate(self._coarser, start=1))

    def _affords(self, work: float) -> bool:
        costs = self._costs
        return self._run.settings.verify is True or costs.is_free(work) or costs.is_cheap(work)

    def explained(self, error: StepError) -> SolveError:
        """The error of a failed step, naming the mesh if that was inadequate halfway there."""
        run = self._run
        if not (error.may_be_mesh and self._meshes.matters and wants_check(run) and run.time):
            return error
        settings = replace(run.settings, end=run.time / 2, stops=(), tolerance=LARGE_ERROR / 100)
        if steps := run.settings.steps:
            share = math.ceil(run.steps / 2) / steps
            end = run.settings.end * share**settings.grading
            settings = replace(settings, end=min(end, run.time), steps=math.ceil(run.steps / 2))
        with suppress(InputError, SolveError), warnings.catch_warnings(action="ignore"):
            with Simulation(run.problem, settings, run.coarse) as half:
                while not (half.finished or self._interrupt()):
                    half.advance()
                verdict = Check(half, self._meshes, self._interrupt).verdict(may_repeat=False)
            if verdict.space is not None and verdict.space.max() > LARGE_ERROR:
                return SolveError(advice.of_failure(half, verdict.space, error))
        return error


def _first_unresolved_step(run: Simulation) -> float | None:
    """The start of the first of some given steps that misses much of what the data do."""
    settings = run.settings
    if not settings.steps or settings.steps > _MOST_FORECAST_STEPS:
        return None
    schedule = Schedule(run.problem, settings, run.fine)
    times = TimeGrid(settings.end, settings.steps, settings.grading)(np.arange(settings.steps + 1))
    if settings.scheme == "auto":
        times = np.union1d(times, [*settings.stops, *schedule.forecast.switches])
    steps = pairwise(times[times <= run.time].tolist())
    return next((a for a, b in steps if not schedule.forecast.resolves(a, b, _MISSED)), None)
