"""The time loop: `solve` and `steps`, with recording, stopping and the handling of failures."""

from collections.abc import Generator
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from fracfem.base.errors import InputError, SolveError
from fracfem.base.failures import Watch, describe
from fracfem.model.measures import Condition
from fracfem.model.problem import Problem
from fracfem.results.archive import NAMES, checkpoint_to_resume
from fracfem.results.inputs import Source
from fracfem.results.output import Output
from fracfem.results.progress import Progress
from fracfem.results.recorder import Recorder
from fracfem.results.solution import Solution, State, Stopped
from fracfem.results.storage.folder import Folder
from fracfem.results.verification import Verification
from fracfem.results.wall_clock import WallClock
from fracfem.schemes.settings import Settings
from fracfem.solvers.options import PetscOptions
from fracfem.stepping.accuracy.check import Meshes
from fracfem.stepping.failure import StepError
from fracfem.stepping.simulation import Simulation

type States = Generator[State, None, Solution]


def solve(
    problem: Problem,
    end: float,
    *,
    steps: int | None = None,
    scheme: str = "auto",
    grading: float = 1.0,
    tolerance: float = 1e-5,
    centering: str = "midpoint",
    memory: str = "auto",
    coarse_mesh: Mesh | None = None,
    petsc_options: PetscOptions | None = None,
    output: Output | None = None,
    until: Condition | None = None,
    verify: bool | str = "auto",
) -> Solution:
    """Solve from t = 0 to `end`: by two-grid if there is a `coarse_mesh`, or else by Newton.

    The options are the `time` and `method` keys of a problem file. Collective. Raises InputError
    or SolveError on all ranks. A run with a folder is saved on SIGTERM or Ctrl-C, and raises
    `Stopped`.
    """
    options = dict(petsc_options or {})
    settings = Settings(
        end, steps, scheme, grading, tolerance, centering, memory, (), options, verify
    )
    return execute(problem, settings, coarse_mesh, output, until=until)


def steps(problem: Problem, end: float, **options: Any) -> States:
    """Yield the state at t = 0 and after each step. The options are those of `solve`.

    Collective: leave the loop on all ranks or on none. A run with a folder is then saved.
    """
    if unknown := options.keys() - (solve.__kwdefaults__ or {}).keys():
        raise TypeError(f"steps() got an unexpected keyword argument {min(unknown)!r}")
    coarse, output = options.pop("coarse_mesh", None), options.pop("output", None)
    options["petsc_options"] = dict(options.get("petsc_options") or {})
    until = options.pop("until", None)
    return states(problem, Settings(end, **options), coarse, output, until=until)


def execute(
    problem: Problem,
    settings: Settings,
    coarse: Problem | Mesh | None = None,
    output: Output | None = None,
    source: Source | None = None,
    until: Condition | None = None,
    meshes: Meshes | None = None,
) -> Solution:
    """Run `states` to the end, and repeat with a tighter tolerance if the error check fails."""
    verification, output = Verification(meshes or Meshes()), Output() if output is None else output
    while True:
        solution = _finish(states(problem, settings, coarse, output, source, until, verification))
        if (again := verification.next_attempt(output)) is None:
            return solution
        settings, output = again


def _finish(run: States) -> Solution:
    """Exhaust the generator, and return its solution."""
    try:
        while True:
            next(run)
    except StopIteration as end:
        return end.value
    except KeyboardInterrupt as error:  # it may have struck here, with the run left waiting
        return run.throw(error)  # type: ignore[return-value]


def states(
    problem: Problem,
    settings: Settings,
    coarse: Problem | Mesh | None = None,
    output: Output | None = None,
    source: Source | None = None,
    until: Condition | None = None,
    verification: Verification | None = None,
) -> States:
    """Yield the first state and each later one, and return the solution. Collective.

    `source` is the problem file's document and files, which the folder gets a copy of.
    """
    output = Output() if output is None else output
    _check_types(problem, output, until)
    comm = problem.mesh.comm
    settings = replace(
        settings, stops=tuple(sorted({*settings.stops, *output.stops(settings.end)}))
    )
    with ExitStack() as stack:
        watch = stack.enter_context(Watch(comm))
        clock = stack.enter_context(WallClock(comm, output))
        folder = checkpoint = None
        if output.directory is not None:
            reuse = output.overwrite or output.resume
            folder = stack.enter_context(Folder(comm, output.directory, NAMES, reuse))
        recorder = Recorder(output, source, folder, clock)
        check = None
        consistent = False  # whether the state is one that can be saved
        try:
            with recorder.notes:
                if folder is not None and folder.occupied and output.resume:
                    checkpoint = checkpoint_to_resume(folder, settings, source)
                sim = stack.enter_context(Simulation(problem, settings, coarse))
            recorder.begin(sim, until, checkpoint, stack)
            check = verification.begin(sim, recorder, clock) if verification else None
            progress = stack.enter_context(Progress(sim, output.progress))
            while True:
                recorder.check_until()
                consistent = True
                yield State(sim.time, sim.steps, sim.u, sim.space)
                if sim.finished or clock.reason:
                    break
                with recorder.notes:
                    sim.advance(recorder.until)
                    consistent = False
                    recorder.step()
                if check:
                    check.observe()
                progress.update()
            if verification and sim.finished:
                verification.conclude()
            consistent = False
            solution = _end(recorder, sim, clock.reason)
        except BaseException as error:
            # This comes before the stack unwinds, since closing a simulation is collective.
            watch.abort_unless_shared(error, recorder.mark_failed)
            if isinstance(error, GeneratorExit):
                _end(recorder, sim, "the loop over the steps was left")
            elif clock.received and not recorder.begun and isinstance(error, SolveError):
                raise KeyboardInterrupt from error  # the signal has also ended the form compiler
            elif check and isinstance(error, StepError):
                _fail(recorder, explained := check.explained(error), consistent, comm.rank)
                raise explained from None
            else:
                _fail(recorder, error, consistent, comm.rank)
            raise
    if (clock.signal or clock.found_stop_file) and not sim.finished:
        raise Stopped(solution)
    return solution


def _end(recorder: Recorder, sim: Simulation, reason: str) -> Solution:
    if not sim.finished:
        return recorder.end("stopped", reason)
    is_early = sim.time < sim.settings.end
    return recorder.end("finished", "the condition `until` holds" if is_early else "")


def _fail(recorder: Recorder, error: BaseException, consistent: bool, rank: int) -> None:
    """Save the last good state, or else the status. A failure here must not hide the first one."""
    if consistent and isinstance(error, SolveError):  # such a failure leaves the last good state
        with suppress(SolveError):
            recorder.end("failed", describe(error))
            return
    if rank == 0 and (recorder.begun or not isinstance(error, InputError | KeyboardInterrupt)):
        with suppress(OSError):
            recorder.mark_failed(describe(error))


def _check_types(problem: object, output: object, until: object) -> None:
    if until is not None and (not callable(until) or isinstance(until, Expr)):
        raise InputError("until must be a function of (u, t), like lambda u, t: mean(u) < 0.5")
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a fracfem.Problem, not {type(problem).__name__}")
    if not isinstance(output, Output):
        raise InputError(
            f'output must be a fracfem.Output, as in Output("results"), not {output!r}'
        )
