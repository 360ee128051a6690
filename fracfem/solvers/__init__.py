"""Solvers for one implicit stage. They get a residual and know no scheme."""
