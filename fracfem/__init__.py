"""Nonlinear time-fractional PDEs on FEniCSx."""

from fracfem import _startup  # noqa: F401
from fracfem.errors import AccuracyWarning, FracfemError, InputError, SolveError
from fracfem.problem import Dirichlet, Problem

__version__ = "0.1.0"
__all__ = ["AccuracyWarning", "Dirichlet", "FracfemError", "InputError", "Problem", "SolveError"]
