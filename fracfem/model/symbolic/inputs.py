"""Notices when the user has changed a constant or a function between two steps."""

from collections.abc import Iterable

from mpi4py import MPI

from ufl.core.expr import Expr

from fracfem.model.symbolic.expressions import Depends, depends
from fracfem.model.symbolic.symbols import held_values


class Inputs:
    """Watches those of the `terminals` that hold values, and that neither t nor u sets."""

    def __init__(self, terminals: Iterable[Expr], comm: MPI.Comm) -> None:
        self._comm = comm
        self._arrays = [
            values
            for terminal in dict.fromkeys(terminals)
            if (values := held_values(terminal)) is not None
            and not depends(terminal) & (Depends.TIME | Depends.STATE)
        ]
        self._seen = [array.tobytes() for array in self._arrays]

    def changed(self) -> bool:
        """Whether any has changed since the last call. Collective."""
        if not self._arrays:
            return False
        before, self._seen = self._seen, [array.tobytes() for array in self._arrays]
        return bool(self._comm.allreduce(before != self._seen))
