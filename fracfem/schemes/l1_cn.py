"""L1 with Crank-Nicolson (Chen, Gu, Li and Huang 2022, equations 2.5a and 2.5b).

With L^a the L1 formula, the equation is taken halfway through the step:

    D^a u ≈ (L^a u(t_n) + L^a u(t_(n-1))) / 2                        for a < 1, order 2 - a
    D^a u ≈ (L^(a-1) p(t_n) - L^(a-1) p(t_(n-1))) / τ_n              for a > 1, order 3 - a

where p = u - t·u'(0). On equal steps the second line is the paper's sum, rearranged.
"""

from fracfem.memory.weights import L1
from fracfem.schemes.multistep import Multistep

SCHEME = Multistep("l1-cn", L1, centred=True)
