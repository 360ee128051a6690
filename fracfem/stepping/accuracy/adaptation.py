"""Chooses a mesh from a tolerance: solve, estimate over the whole run, refine, and solve again.

The error is the distance from the solution of one degree more. It is put down to the cells in which
that solution is farthest from its own interpolant, and they are cut so that all have equal shares.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fracfem.base.errors import AccuracyWarning, InputError, SolveError
from fracfem.base.machine import memory_bytes
from fracfem.base.parallel import Array, total
from fracfem.meshes import Domain, TooManyCellsError, refine_domain
from fracfem.model.problem import Problem
from fracfem.model.spaces.geometry import is_simplex
from fracfem.schemes.settings import Settings
from fracfem.stepping.accuracy import companions
from fracfem.stepping.accuracy.comparison import Comparison, Sample
from fracfem.stepping.accuracy.indicator import InterpolationError
from fracfem.stepping.events import Event
from fracfem.stepping.failure import StepError
from fracfem.stepping.simulation import Simulation

type Until = Callable[[Simulation], Event | None]

_AIM = 0.7  # of the tolerance, so that the last round is seldom a near miss
# In the error, in one round. Cells at a singularity gain less than foreseen, and must keep up.
_MOST_GAIN = 4.0
_MOST_REDUCTION = 8.0
_MOST_ROUNDS, _MOST_FAILURES = 40, 5
_MOST_SAMPLES = 128
_TIME_TOLERANCE = 1e-4  # both runs take the same steps, so their errors in time cancel
_TWO_GRID_FACTOR = 10.0  # two-grid's error is about this times the square of its coarse mesh's
_UNIFORM_COST = 1.5  # a uniform box has faster solvers, and is worth so many times the cells
# For the solution of the higher degree, with its factors, its memory and the samples.
_BYTES_PER_DOF = {1: 4000, 2: 8000, 3: 16_000}


class Adapted(NamedTuple):
    """The mesh that was chosen, each judged field's `error` at the last of the `times` that it
    was chosen for, and why, if so, that exceeds the tolerance. A `coarse` mesh suits two-grid."""

    domain: Domain
    error: Array
    shortfall: str
    times: list[float]
    coarse: Domain | None


def adapt_mesh(
    build: Callable[[Domain], Problem],
    domain: Domain,
    end: float,
    *,
    mesh_tolerance: float,
    times: Sequence[float] = (),
    steps: int | None = None,
    scheme: str = "auto",
    grading: float = 1.0,
) -> Domain:
    """A refinement of `domain` on which the problem `build(domain)` has an error in space below
    `mesh_tolerance`, at the `times` and the end. Other options are those of `solve`. Collective.
    """
    if not isinstance(domain, Domain):
        raise InputError("domain must be a Domain: fracfem.meshes.mesh_domain makes one of a mesh")
    settings = Settings(end, steps, scheme, grading, stops=tuple(times))
    adapted = adapt(build, domain, settings, checked_tolerance(mesh_tolerance), lambda line: None)
    if adapted.shortfall:
        warnings.warn(adapted.shortfall, AccuracyWarning, stacklevel=2)
    return adapted.domain


def checked_tolerance(tolerance: float) -> float:
    if not 1e-12 <= tolerance <= 0.1:
        raise InputError(f"a mesh's tolerance must lie between 1e-12 and 0.1, not {tolerance:g}")
    return tolerance


def adapt(
    build: Callable[[Domain], Problem],
    domain: Domain,
    settings: Settings,
    tolerance: float,
    report: Callable[[str], None],
    until: Until = lambda run: None,
) -> Adapted:
    """Refine `domain` until the problem's error in space is within the tolerance. Collective.

    `report` is told of each round. `until` gives the event, if any, that ends a run early.
    """
    settings = replace(settings, tolerance=max(settings.tolerance, _TIME_TOLERANCE))
    failures, obstacle = 0, f"{_MOST_ROUNDS} rounds of refinement did not reach it"
    given, coarse = domain, None
    for number in range(_MOST_ROUNDS):
        try:
            with warnings.catch_warnings(action="ignore"):
                found = _Round(build(domain), settings, until)
        except SolveError as error:  # an unresolved front may be the cause
            failures += 1
            if failures > _MOST_FAILURES or (
                isinstance(error, StepError) and not error.may_be_mesh
            ):
                raise
            report(f"mesh: {domain.cell_count:,} cells, on which the run fails")
            domain = refine_domain(domain, 2)
            continue
        report(f"mesh: {found.space.size:,} dofs, error in space {found.worst:.1e}")
        if coarse is None and _TWO_GRID_FACTOR * found.worst**2 <= tolerance:
            coarse = domain
        if found.worst <= tolerance:
            return Adapted(
                domain, found.at_end, "", found.times, None if domain is given else coarse
            )
        if number == _MOST_ROUNDS - 1:
            break
        try:
            reduction = found.reduction(domain, max(_AIM * tolerance / found.worst, 1 / _MOST_GAIN))
            finer = refine_domain(domain, reduction, found.most_cells(domain))
        except TooManyCellsError:
            obstacle = "a finer mesh would not fit in this machine's memory"
            break
        if finer.cell_count == domain.cell_count:
            obstacle = "its smallest cells are at the limit of floating point"
            break
        domain = finer
    return Adapted(
        domain,
        found.at_end,
        f"the error in space is about {found.worst:.0e}, and mesh.tolerance is {tolerance:g}: "
        f"{obstacle}. Raise the tolerance, or method.degree",
        found.times,
        coarse or domain,
    )


class _Round:
    """One solve on one mesh, with its companion.

    `worst` is the largest error at an output time or the end. `squares` has each owned cell's
    share of the squared error, averaged over the run, with a column for each reference axis.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        until: Until,
    ) -> None:
        with Simulation(problem, settings) as run:
            run.diagnostics.is_silent = True
            samples, is_wanted = _sampled(run, until(run))
        self.space = space = run.space
        self.times = [*(time for time in settings.stops if time < run.time), run.time]
        richer = companions.with_higher_degree(problem, space)
        times = [sample.time for sample in samples]
        answer = companions.solved(richer, companions.same_steps(run), times, lambda: False)
        self._richer_dofs = answer.space.size
        compare = Comparison(problem, space, answer.space)
        local = InterpolationError(problem, compare, space, answer.space)
        weights = np.diff([0, *times]) / run.time + is_wanted / is_wanted.sum()
        self.squares, self.worst = np.zeros((len(space.owned_cells), space.mesh.topology.dim)), 0.0
        for sample, values, weight, wanted in zip(
            samples, answer.values, weights, is_wanted, strict=True
        ):
            self.at_end = compare(sample, values)
            self.worst = max(self.worst, wanted * float(self.at_end.max()))
            self.squares += weight * local()

    def reduction(self, domain: Domain, gain: float) -> Array | float:
        """The factors on the cells' sizes that lower the error by `gain` with the fewest cells."""
        comm, dim, power = self.space.comm, self.squares.shape[1], 2 * self.space.degree + 2
        bisects = is_simplex(self.space.mesh) and dim > 1
        squares = self.squares.sum(axis=1, keepdims=True) if bisects else self.squares
        whole = float(total(comm, squares.sum(keepdims=True))[0, 0])
        even = max(2.0, math.ceil(gain ** (-2 / power)))
        if not 0 < whole < math.inf:
            return even
        shares = squares / whole
        top = comm.allreduce(float(shares.max(initial=0)), MPI.MAX)

        def factors(level: float) -> Array:
            ideal = np.clip((shares / level) ** (1 / (power + dim)), 1, _MOST_REDUCTION)
            return 2 ** (np.round(dim * np.log2(ideal)) / dim) if bisects else np.round(ideal)

        low, high = 1e-30 * top, top
        for _ in range(40):
            level = math.sqrt(low * high)
            left = total(comm, (shares / factors(level) ** power).sum(keepdims=True))
            low, high = (level, high) if left <= gain**2 else (low, level)
        chosen = factors(low)
        cells = comm.allreduce(float((chosen ** (dim if bisects else 1)).prod(axis=1).sum()))
        if self.space.box and even**dim * domain.cell_count <= _UNIFORM_COST * cells:
            return even
        return chosen[:, 0] if bisects else chosen

    def most_cells(self, domain: Domain) -> float:
        comm, dim = self.space.comm, self.squares.shape[1]
        machines = len(set(comm.allgather(MPI.Get_processor_name())))
        memory = machines * comm.allreduce(memory_bytes(), MPI.MIN)
        return domain.cell_count * memory / (_BYTES_PER_DOF[dim] * self._richer_dofs)


def _sampled(run: Simulation, until: Event | None) -> tuple[list[Sample], Array]:
    """The solution at steps spread over the run, and which of them are at an output or the end."""
    kept: list[tuple[Sample, bool]] = []
    stops = [time for time in run.settings.stops if time > 0]
    wanted, stride = set(stops[:: len(stops) // _MOST_SAMPLES + 1]), 1
    while not run.finished:
        run.advance(until)
        if (is_wanted := run.finished or run.time in wanted) or run.steps % stride == 0:
            kept.append((Sample.of(run), is_wanted))
        if len(kept) > _MOST_SAMPLES + len(wanted):
            kept, stride = [k for n, k in enumerate(kept) if n % 2 or k[1]], 2 * stride
    return [sample for sample, _ in kept], np.array([flag for _, flag in kept], dtype=float)
