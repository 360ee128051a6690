"""Runs before anything numerical is imported."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_FROZEN_BY_PYTHON = gc.get_freeze_count()


def use_one_blas_thread() -> None:
    """Ranks are the parallelism: a thread per core in each would make them fight."""
    if any(name in os.environ for name in _THREAD_VARIABLES):
        return
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    if "numpy" in sys.modules:
        from threadpoolctl import threadpool_limits

        threadpool_limits(1, user_api="blas")


def require_dolfinx() -> None:
    """Import DOLFINx, after the MPI library that its wheel does not find alone."""
    try:
        from mpi4py import MPI  # noqa: F401

        import dolfinx
    except ImportError as error:
        raise ImportError(
            f"fracfem needs DOLFINx 0.11 ({error}). On Linux x86-64, run "
            "`pip install '.[dolfinx]'` in the fracfem folder; elsewhere, "
            "`conda install -c conda-forge fenics-dolfinx=0.11`."
        ) from None
    if tuple(int(part) for part in dolfinx.__version__.split(".")[:2]) < (0, 11):
        raise ImportError(f"fracfem needs DOLFINx 0.11 or newer, and found {dolfinx.__version__}")
    if (scalar := dolfinx.default_scalar_type.__name__) != "float64":
        raise ImportError(
            f"fracfem needs a PETSc with real double-precision scalars, and this one has {scalar}. "
            "With pip, install dolfinx-solver-real in place of dolfinx-solver; with conda, "
            "`conda install -c conda-forge 'petsc=*=real*'`; on a cluster, load a real build."
        )


@contextmanager
def no_garbage_collection() -> Iterator[None]:
    """For large imports, of whose time collections would take a quarter."""
    collects, stays_frozen = gc.isenabled(), gc.get_freeze_count() > _FROZEN_BY_PYTHON
    gc.disable()
    try:
        yield
    finally:
        if collects:
            gc.freeze()  # with `unfreeze`, this makes the new objects old without a scan
            if not stays_frozen:
                gc.unfreeze()
            gc.enable()
