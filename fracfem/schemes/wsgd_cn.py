"""WSGD with Crank-Nicolson (Hou, Wen, Liu and Li 2023, equation 3.5).

With W^a the WSGD formula, the equation is taken halfway through the step:

    u' ≈ (u^n - u^(n-1)) / τ,        D^a u ≈ (W^a u(t_n) + W^a u(t_(n-1))) / 2

The order is 2 for solutions that start like t².
"""

from fracfem.memory.weights import Wsgd
from fracfem.schemes.multistep import Multistep

SCHEME = Multistep("wsgd-cn", Wsgd, centred=True)
