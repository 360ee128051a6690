"""Runs that differ from a given one in one respect: their steps, their degree or their mesh."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import basix.ufl
import numpy as np
from dolfinx.mesh import Mesh

from fracfem.base.errors import FracfemError, InputError, SolveError, StageError
from fracfem.base.parallel import Array
from fracfem.meshes import box_domain
from fracfem.model.problem import Problem
from fracfem.model.spaces.geometry import is_periodic
from fracfem.model.spaces.space import Element, Space
from fracfem.schemes.settings import Settings
from fracfem.stepping.coarsening import Coarsening
from fracfem.stepping.control.choice import step_controller
from fracfem.stepping.control.stop_times import CLOSE
from fracfem.stepping.simulation import Simulation

# Whether the run has been asked to stop. Collective.
type Interrupt = Callable[[], bool]

_LOOSEST = 1e-3  # beyond this tolerance, the error no longer follows it
_LEAST_LOOSENING = 10.0  # less saves few steps, and with the same steps the errors in time cancel


class InterruptError(FracfemError):
    """A companion was given up, because the run was asked to stop."""


class Answer(NamedTuple):
    """A companion's space, and its owned values at each time that was asked for."""

    space: Space
    values: list[Array]


def solved(
    problem: Problem,
    settings: Settings,
    times: Sequence[float],
    interrupt: Interrupt,
    coarse: Problem | Mesh | None = None,
) -> Answer:
    """Run up to the latest of the times. Its warnings are dropped."""
    values = {}
    with warnings.catch_warnings(action="ignore"), Simulation(problem, settings, coarse) as run:
        run.diagnostics.is_silent = True
        for time in sorted(times):
            while run.time < time * (1 - 10 * CLOSE) and not interrupt():
                run.advance()
            values[time] = run.at(time).x.array[: run.space.owned].copy()
    if interrupt():
        raise InterruptError
    return Answer(run.space, [values[time] for time in times])


def replayed(
    run: Simulation, settings: Settings, times: Sequence[float], interrupt: Interrupt
) -> Answer:
    """Like `solved` for the run's own problem, but with its matrices and in its basis."""
    level, now, values = run.fine.replay(settings), 0.0, {}
    control = step_controller(run.problem, settings, [level])
    for time in sorted(set(times)):
        while now < time * (1 - 10 * CLOSE):
            if interrupt():
                raise InterruptError
            step = control.propose(now)
            try:
                with np.errstate(all="ignore"):
                    level.try_step(now, step.last, step.fresh)
            except StageError as error:
                raise SolveError(str(error)) from None
            level.accept()
            control.accept(now, step)
            before, now = now, step.time
        values[time] = level.at((time - before) / (now - before))
    return Answer(run.space, [values[time] for time in times])


def same_steps(run: Simulation) -> Settings:
    """Settings that take the steps of a run, with no step control."""
    if run.settings.steps:
        return run.settings
    return replace(run.settings, end=run.time, steps=1, stops=tuple(run.times))


def looser_steps(run: Simulation, factor: float) -> Settings:
    """Settings that choose their own steps, for a tolerance up to `factor` times a run's."""
    settings = run.settings
    factor = min(factor, _LOOSEST / settings.tolerance)
    if settings.steps or factor < _LEAST_LOOSENING:
        return same_steps(run)
    stops = tuple(time for time in settings.stops if time <= run.time)
    return replace(settings, end=run.time, stops=stops, tolerance=factor * settings.tolerance)


def halved_steps(run: Simulation) -> Settings:
    """Settings that take about two steps for each of a run's."""
    if steps := run.settings.steps:
        # With an odd count, no periodic source is in step with both grids.
        return replace(run.settings, steps=2 * steps + 1)
    middles = ((start + stop) / 2 for start, stop in pairwise(run.times))
    return replace(same_steps(run), stops=(*run.times, *middles))


def with_higher_degree(problem: Problem, space: Space) -> Problem:
    """The same problem with each element one degree higher."""
    quadrature = problem.quadrature_degree and problem.quadrature_degree + 2
    return replace(problem, element=_raised(space.V.ufl_element()), quadrature_degree=quadrature)


def _raised(element: Element) -> Element:
    if element.is_mixed:
        return basix.ufl.mixed_element([_raised(part) for part in element.sub_elements])
    if element.sub_elements:
        shape, symmetry = element.reference_value_shape, element.is_symmetric or None
        return basix.ufl.blocked_element(_raised(element.sub_elements[0]), shape, symmetry)
    if element.element_family in (None, basix.ElementFamily.custom):
        raise InputError("the element has no higher degree")
    family, cell, degree = element.element_family, element.cell_type, element.degree + 1
    try:
        return basix.ufl.element(family, cell, degree, discontinuous=element.discontinuous)
    except RuntimeError as error:
        raise InputError(f"the element has no higher degree: {error}") from None


def on_coarser_meshes(run: Simulation, cleanup: ExitStack) -> Iterator[Problem]:
    """A problem that was written in Python, on ever coarser meshes, as far as there are any."""
    for mesh in run.problem.coarser_meshes or _halved_boxes(run.space):
        yield Coarsening(run.problem, run.fine.weak, mesh, cleanup).problem


def _halved_boxes(space: Space) -> Iterator[Mesh]:
    if (box := space.box) is None or is_periodic(space.mesh):
        return
    bounds = list(zip(box.low, box.low + box.spacing * box.cells, strict=True))
    cells = box.cells
    while min(cells) > 1:
        cells = tuple((count + 1) // 2 for count in cells)
        yield box_domain(space.comm, bounds, cells, space.mesh.topology.cell_name()).mesh
