"""The tolerance holds on every drawn problem, or the run says that it does not."""

import warnings

import numpy as np
import pytest
from time_draws import KINDS

from fracfem.results.run import execute
from fracfem.schemes.settings import Settings
from fracfem.stepping.accuracy.check import Meshes

BATCH = 100


def outcome(seed):
    """The largest error in tolerances, and whether the run warned."""
    rng = np.random.default_rng(seed)
    draw, tolerance = KINDS[seed % len(KINDS)](rng), 10 ** rng.uniform(-5.5, -2.5)
    settings = Settings(draw.end, tolerance=tolerance)
    with warnings.catch_warnings(record=True, action="always"):
        solution = execute(draw.problem, settings, meshes=Meshes(matters=False))
    curves = [curve for name, curve in solution.series.items() if name.startswith("integrals")]
    errors = [
        abs(curve[-1] - exact) / max(abs(exact), 1e-4 * np.abs(curve).max())
        for curve, exact in zip(curves, draw.integrals, strict=True)
    ]
    return max(errors) / tolerance, bool(solution.summary["warnings"])


@pytest.mark.parametrize(
    "seeds",
    [range(1, 7)]
    + [pytest.param(range(n, n + BATCH), marks=pytest.mark.long) for n in range(100, 1100, BATCH)],
    ids=lambda seeds: str(seeds[0]),
)
@pytest.mark.timeout(1200)
def test_no_answer_is_wrong_in_silence_and_few_warn_in_vain(seeds):
    outcomes = {seed: outcome(seed) for seed in seeds}
    errors, warned = zip(*outcomes.values(), strict=True)
    print(f"largest error: {max(errors):.2f} tolerances; warnings: {sum(warned)}")
    assert [seed for seed, (error, warned) in outcomes.items() if error > 10 and not warned] == []
    needless = [seed for seed, (error, warned) in outcomes.items() if error <= 1 and warned]
    assert len(needless) < 0.02 * len(seeds)
