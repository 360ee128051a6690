"""WSGD with the two-step backward difference (Liu, Du, Li and Wang 2016, equations 21 and 22).

    u'(t_n) ≈ (3·(u^n - u^(n-1)) - (u^(n-1) - u^(n-2))) / (2τ),    backward Euler for n = 1
    D^a u(t_n) ≈ τ^(-a) Σ_j p_a(j) u^(n-j)

The order is 2 for solutions that start like t².
"""

from fracfem.memory.weights import Wsgd
from fracfem.schemes.multistep import Multistep


def bdf2(n: int) -> tuple[float, float]:
    return (1.0, 0.0) if n == 1 else (1.5, -0.5)


SCHEME = Multistep("wsgd-bdf2", Wsgd, bdf2)
