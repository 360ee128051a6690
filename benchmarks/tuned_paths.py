"""Each tuned path against the general one, on a problem that it suits.

A path is switched off by patching the limit or the test that selects it. The times are those of
`solve` with no error checks, the better of two runs that take turns.
"""

import math
import time
import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from unittest.mock import patch

import fracfem as ff

HERE = Path(__file__).parent
QUADRATIC = {"mesh.cells": 40, "method.degree": 2, "time.tolerance": 1e-5}
SHORT = {"time.steps": 100}
BOXES = "solvers.preconditioners.boxes"

# What is patched and with what; the problem, and changes to it.
PATHS: dict[str, tuple[str, object, str, Mapping[str, object]]] = {
    "a basis": ("stepping.reduced.FEWEST_DOFS", math.inf, "plate", {"mesh.refine": 3}),
    "Anderson's iteration": (
        "stepping.level.Level._anderson",
        lambda *_: None,
        "cahn-hilliard",
        QUADRATIC,
    ),
    "fields inverted together": (
        f"{BOXES}.tensor._alike",
        lambda _: [],
        "cahn-hilliard",
        QUADRATIC,
    ),
    "matrices by a kernel": ("assembly.action._FEWEST_ENTRIES", math.inf, "cahn-hilliard", {}),
    "the remainder by a kernel": ("assembly.assembler.kernel_for", lambda *_: None, "cable", SHORT),
    "cells in a line": (
        "assembly.kernels.batches._count_up",
        lambda numbers: numbers[:, 0, 0] < -math.inf,
        "subdiffusion",
        {"mesh.cells": 512, **SHORT},
    ),
    "stencils": ("assembly.stencil._FEWEST_ROWS", math.inf, "cube", {"mesh.cells": 50}),
    "fast diagonalisation": (
        "solvers.preconditioners.choice._SMALLEST_LATTICE",
        math.inf,
        "subdiffusion",
        SHORT,
    ),
    "transforms by FFT": (
        f"{BOXES}.lines._fft_pays",
        lambda *_: False,
        "subdiffusion",
        {"mesh.cells": 1024, "time.steps": 50},
    ),
    "one application as a solve": ("solvers.contraction._TRUSTED_SOLVES", 0, "cable", {}),
}


def seconds(name: str, changes: Mapping[str, object], context: AbstractContextManager) -> float:
    model = ff.load(HERE / f"{name}.toml", {**changes, "method.verify": False})
    with context:
        start = time.perf_counter()
        model.solve()
        return time.perf_counter() - start


warnings.simplefilter("ignore", ff.AccuracyWarning)
for path, (target, stand_in, *problem) in PATHS.items():
    contexts = nullcontext(), patch(f"fracfem.{target}", stand_in)
    rounds = [[seconds(*problem, context) for context in contexts] for _ in range(2)]
    tuned, general = map(min, zip(*rounds, strict=True))
    print(f"  {path}, {problem[0]}.toml: {tuned:.2f} s against {general:.2f} s", end="")
    print(f", {general / tuned:.2f} times faster", flush=True)
