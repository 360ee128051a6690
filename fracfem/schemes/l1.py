"""The L1 scheme on a graded grid (Pan and Tang 2023, equation 2.11).

    D^a u(t_n) ≈ Σ_k (u^k - u^(k-1))/τ_k · [(t_n - t_(k-1))^(1-a) - (t_n - t_k)^(1-a)] / Γ(2 - a)

A first derivative is backward Euler. The order is 2 - a; for a solution like t^a that needs a
grading of (2 - a)/a.
"""

from fracfem.memory.weights import L1
from fracfem.schemes.multistep import Multistep

SCHEME = Multistep("l1", L1, highest_order=1.0)
