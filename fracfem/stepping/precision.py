"""How exactly the algebraic system of a stage is solved."""

import numpy as np

from fracfem.model.spaces.space import Space
from fracfem.schemes.settings import Settings

# Of the tolerance, for the errors that the solver leaves in all steps together.
# They have one sign and grow like any others: a tenth used up the whole tolerance of a pattern.
_SOLVER_SHARE = 0.01


def solver_precision(settings: Settings, space: Space, order: float) -> float:
    """The solver's error, as a share of the solution: a hundredth of the discretisation's, and
    never so large that another partition or a restart would show.

    `order` is the equation's highest in time.
    """
    width = space.degree / space.size ** (1 / space.mesh.topology.dim)
    shares = [1e-10 if space.size < 20_000 else 1e-8, _SOLVER_SHARE * width ** (space.degree + 1)]
    if settings.scheme == "auto":
        shares.append(_SOLVER_SHARE * settings.tolerance * settings.tightening)
    # Above order 1 an error in the increment is one in the velocity, which stays.
    growth = (settings.steps or 100) ** max(order - 1, 0) ** 0.5
    return float(np.clip(min(shares) / growth, 1e-13, None))


def anderson_precision(settings: Settings, order: float) -> float:
    """A looser one, for an iteration that is the same on any partition; 0 if there is none.

    A grid of given steps has no tolerance to go by, and the scheme's order must show.
    """
    has_tolerance = order <= 1 and (settings.steps or 1) == 1
    return _SOLVER_SHARE * settings.tolerance * settings.tightening if has_tolerance else 0.0
