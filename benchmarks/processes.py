"""Runs and measures whole processes."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).parent
BIN = Path(sys.executable).parent


class Measured(NamedTuple):
    seconds: float
    gigabytes: float
    error: float
    summary: dict[str, Any]

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.gigabytes:.2f} GB, error {self.error:.3e}"


def _measure(command: list[Any], cores: int) -> tuple[float, float, str]:
    """Wall time, peak memory of the largest process, and what was printed."""
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryFile("w+") as printed:
        start = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, command)),
            stdout=printed,
            stderr=subprocess.STDOUT,
            env=environment,
            preexec_fn=lambda: os.sched_setaffinity(0, allowed),
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        printed.seek(0)
        said = printed.read()
    if status:
        raise SystemExit(f"{' '.join(map(str, command))} failed:\n{said}")
    return seconds, usage.ru_maxrss * 1024 / 1e9, said


def plain(script: str, *arguments: Any) -> Measured:
    seconds, gigabytes, said = _measure([sys.executable, HERE / script, *arguments], 1)
    return Measured(seconds, gigabytes, json.loads(said.splitlines()[-1])["l2"], {})


def start_up() -> Measured:
    """What any DOLFINx script pays before its first line of work."""
    imports = "from mpi4py import MPI; import dolfinx.fem.petsc"
    return Measured(*_measure([sys.executable, "-c", imports], 1)[:2], 0.0, {})


def fracfem(problem: str, *overrides: str, ranks: int = 1) -> Measured:
    """`problem` is a file of this folder, or a shipped name."""
    launcher = BIN / "mpirun" if (BIN / "mpirun").exists() else "mpirun"
    with tempfile.TemporaryDirectory() as folder:
        command = [launcher, "-n", ranks] * (ranks > 1) + [sys.executable, "-m", "fracfem", "run"]
        command += [HERE / problem if problem.endswith(".toml") else problem, "--out", folder]
        command += [word for override in overrides for word in ("--set", override)]
        seconds, gigabytes, _ = _measure(command, ranks)
        summary = json.loads(Path(folder, "summary.json").read_text())
    return Measured(seconds, gigabytes, summary["errors"]["u"]["l2"], summary)
