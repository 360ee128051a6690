import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest

import fracfem  # noqa: F401  (sets the BLAS threads before NumPy loads)

# Some tests have more ranks than there are cores: MPICH must then sleep, not spin, as it waits.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")  # Open MPI 5

# The tests' meshes are small, so optimising their forms would cost more than it saves.
os.environ.setdefault("FRACFEM_CFLAGS", "-O0")

# Test files that run as scripts under mpirun import the shared helpers too.
SUPPORT = str(Path(__file__).with_name("support"))
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), SUPPORT]))

BIN = Path(sys.executable).parent
BANNER = re.compile(r"^-{70,}\n.*?^-{70,}\n\0?", re.MULTILINE | re.DOTALL)  # Open MPI's own words


@pytest.fixture
def mpirun():
    """Runs `python ARGUMENTS` on some ranks, under a time limit, and returns the process."""

    def run(ranks, *arguments, seconds=120, **options):
        launcher = BIN / "mpirun" if (BIN / "mpirun").exists() else "mpirun"
        command = ["timeout", "-k", "5", seconds, launcher, "-n", ranks, sys.executable, *arguments]
        start = time.monotonic()
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
        assert time.monotonic() - start < seconds, f"no answer in {seconds} s\n{done.stderr}"
        done.stderr = BANNER.sub("", done.stderr)
        return done

    return run
