"""From a UFL residual to vectors and matrices, assembling each part as rarely as it allows."""
