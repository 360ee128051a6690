"""Nonlinear time-fractional PDEs on FEniCSx."""

from fracfem import _startup

with _startup.importing():
    from fracfem.errors import AccuracyWarning, FracfemError, InputError, SolveError
    from fracfem.operators import (
        caputo,
        distributed,
        dt,
        fractional_integral,
        riemann_liouville,
        tempered,
    )
    from fracfem.problem import Dirichlet, Problem
    from fracfem.problems.fitting.fit import fit
    from fracfem.problems.model import Model, load
    from fracfem.problems.resume import resume
    from fracfem.results.output import Output
    from fracfem.results.solution import Solution, Stopped
    from fracfem.run import solve, steps

__version__ = "0.1.0"
__all__ = [
    "AccuracyWarning",
    "Dirichlet",
    "FracfemError",
    "InputError",
    "Model",
    "Output",
    "Problem",
    "Solution",
    "SolveError",
    "Stopped",
    "caputo",
    "distributed",
    "dt",
    "fit",
    "fractional_integral",
    "load",
    "resume",
    "riemann_liouville",
    "solve",
    "steps",
    "tempered",
]
