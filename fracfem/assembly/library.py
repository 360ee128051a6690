"""Compiles generated C into the form cache and loads it."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import subprocess
import sysconfig
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from fracfem.assembly.compile import cache_folder

# Defining __FAST_MATH__ only makes glibc declare its vector functions: NaN and rounding stay
# those of IEEE. The builtins would pair sin with cos into a call that does not vectorise.
_FLAGS = "-O3 -fPIC -shared -fopenmp-simd -fno-math-errno -fno-trapping-math"
_NATIVE = (
    "-march=native -mprefer-vector-width=512 -D__FAST_MATH__ -fno-builtin-sin -fno-builtin-cos"
)


@functools.lru_cache(maxsize=256)
def load_kernel(source: str) -> Any:
    """The function `kernel` of the source, or None if it cannot be compiled here."""
    digest = hashlib.sha256((_FLAGS + _NATIVE + _processor() + source).encode()).hexdigest()
    path = cache_folder() / f"fracfem_{digest[:32]}.so"
    try:
        if not path.exists():
            _compile(source, path)
        kernel = ctypes.CDLL(str(path)).kernel
    except OSError:
        return None
    kernel.argtypes, kernel.restype = [ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p], None
    return kernel


def _compile(source: str, path: Path) -> None:
    """The library appears by a rename, so neither a kill nor a second job can spoil it."""
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        built = Path(folder, path.name)
        for flags in (f"{_FLAGS} {_NATIVE}", _FLAGS):
            command = [*compiler, *flags.split(), "-x", "c", "-", "-o", str(built), "-lm"]
            if not subprocess.run(command, input=source.encode(), capture_output=True).returncode:
                built.replace(path)
                return


@functools.cache
def _processor() -> str:
    """Nodes of one cluster may share a cache but not an instruction set."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.machine() + platform.processor()
