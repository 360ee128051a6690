"""Makes the synthetic data of the shipped problem `release`, without the solver.

    python scripts/make_release_data.py > problems/release-synthetic.csv

For D^α u = κ u_xx on (0, L), with u = 1 at first, no flux at 0 and u = 0 at L, the mean of u is

    Σ 2 / (k_n L)² · E_α(-κ k_n² t^α),    k_n = (n + 1/2) π / L,    n = 0, 1, ...
"""

import numpy as np
from pymittagleffler import mittag_leffler

ALPHA, KAPPA, NOISE = 0.7, 0.05, 0.01
HOURS = np.repeat([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 16, 24, 36, 48, 72, 96], 3)


def remaining(times, alpha, kappa, length=1.0):
    """The series above. Its terms fall as n⁻⁴, so 400 leave about 1e-9 / (κ t^α / L²)."""
    times = np.asarray(times, dtype=float)
    k = (np.arange(400) + 0.5) * np.pi / length
    modes = np.array([mittag_leffler(-kappa * k**2 * t**alpha, alpha, 1.0).real for t in times])
    return np.where(times == 0, 1.0, modes @ (2 / (k * length) ** 2))


if __name__ == "__main__":
    values = np.random.default_rng(1).normal(remaining(HOURS, ALPHA, KAPPA), NOISE)
    print(f"# SYNTHETIC DATA: a Mittag-Leffler series (alpha {ALPHA}; kappa {KAPPA}) plus noise")
    print("t,u,sigma")
    for time, value in zip(HOURS, values, strict=True):
        print(f"{time:g},{value:.4f},{NOISE}")
