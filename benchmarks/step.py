"""The time of a two-grid step, beside the least that it could take: one solve with kept factors,
one evaluation of the reaction term, and one pass over the memory."""

import time
from collections.abc import Callable
from pathlib import Path

import fracfem as ff  # isort: skip (it limits the threads before NumPy loads)
import numpy as np

from fracfem.solvers.preconditioners.assembled import FACTORS, Assembled
from fracfem.stepping.simulation import Simulation


def milliseconds(work: Callable[[], object], repeats: int = 64) -> float:
    work()
    start = time.perf_counter()
    for _ in range(repeats):
        work()
    return 1e3 * (time.perf_counter() - start) / repeats


def profile(name: str) -> None:
    model = ff.load(Path(__file__).with_name(f"{name}.toml"), {"time.steps": 200})
    with Simulation(model.problem, model.settings, model.coarse) as simulation:
        for _ in range(100):
            simulation.advance()
        step = milliseconds(simulation.advance)
        level = simulation.fine
        own, factors = level.linear.preconditioning.current, Assembled(level.system, FACTORS, {})
        factors.renew()
        vector, out = level.increment, np.empty_like(level.increment)
        modes = np.ones((level.stepper.rows(fast=True), len(vector)))
        limit = {
            "kept factors": milliseconds(lambda: factors.apply(vector, out)),
            "reaction": milliseconds(level.system.remainders[0].remainder.value),
            "memory": milliseconds(lambda: np.ones(len(modes)) @ modes),
        }
        parts = ", ".join(f"{key} {value:.2f}" for key, value in limit.items())
        print(f"  {name}: a step {step:.2f} ms, the limit {sum(limit.values()):.2f} ms ({parts})")
        print(f"    {own.name} {milliseconds(lambda: own.apply(vector, out)):.2f} ms")
        factors.close()


for problem in ("cable", "subdiffusion", "disk"):
    profile(problem)
