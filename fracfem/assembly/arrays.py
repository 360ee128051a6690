"""Types of the index arrays that assembly and the solvers pass around, and a test vector."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from fracfem.base.parallel import Array

type Indices = NDArray[np.integer]
type Mask = NDArray[np.bool_]


@lru_cache(maxsize=2)
def irregular_vector(size: int, seed: int = 0) -> Array:
    """A fixed vector that has a share of every mode, smooth or rough, with entries of about 1."""
    vector = np.sin(np.arange(seed * size, (seed + 1) * size) ** 2.0) + 0.5
    vector.flags.writeable = False
    return vector
