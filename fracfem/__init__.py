"""Nonlinear time-fractional PDEs on FEniCSx."""

from fracfem import _startup

with _startup.no_garbage_collection():
    _startup.use_one_blas_thread()
    _startup.require_dolfinx()

    from fracfem.base.errors import AccuracyWarning, FracfemError, InputError, SolveError
    from fracfem.fitting.data.dataset import Dataset
    from fracfem.fitting.fit import fit
    from fracfem.forms.supg import supg
    from fracfem.model import functions
    from fracfem.model.measures import at, inflow, integral, maximum, mean, minimum
    from fracfem.model.operators import (
        atangana_baleanu,
        caputo,
        caputo_fabrizio,
        convolution,
        distributed,
        dt,
        fractional_integral,
        riemann_liouville,
        tempered,
    )
    from fracfem.model.problem import Dirichlet, Problem
    from fracfem.reader.data.sources import saved_field, table
    from fracfem.reader.model import Model, load
    from fracfem.reader.resume import resume
    from fracfem.results.output import Output
    from fracfem.results.run import solve, steps
    from fracfem.results.solution import Solution, Stopped
    from fracfem.stepping.accuracy.adaptation import adapt_mesh

__version__ = "0.2.0"
__all__ = [
    "AccuracyWarning",
    "Dataset",
    "Dirichlet",
    "FracfemError",
    "InputError",
    "Model",
    "Output",
    "Problem",
    "Solution",
    "SolveError",
    "Stopped",
    "adapt_mesh",
    "at",
    "atangana_baleanu",
    "caputo",
    "caputo_fabrizio",
    "convolution",
    "distributed",
    "dt",
    "fit",
    "fractional_integral",
    "functions",
    "inflow",
    "integral",
    "load",
    "maximum",
    "mean",
    "minimum",
    "resume",
    "riemann_liouville",
    "saved_field",
    "solve",
    "steps",
    "supg",
    "table",
    "tempered",
]
