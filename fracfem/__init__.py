"""Nonlinear time-fractional PDEs on FEniCSx."""

from fracfem import _startup  # noqa: F401
from fracfem.errors import AccuracyWarning, FracfemError, InputError, SolveError
from fracfem.problem import Dirichlet, Problem
from fracfem.problems.model import Model, load

__version__ = "0.1.0"
__all__ = [
    "AccuracyWarning",
    "Dirichlet",
    "FracfemError",
    "InputError",
    "Model",
    "Problem",
    "SolveError",
    "load",
]
