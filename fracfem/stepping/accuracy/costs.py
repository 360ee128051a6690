"""Which companion runs are cheap. Counts decide, never a clock, so every run decides alike.

Work is counted in solves times dofs; a million is about a third of a second.
"""

from fracfem.model.functions.noise import has_random_field
from fracfem.stepping.reduced import FEWEST_DOFS_OF_CHECK
from fracfem.stepping.simulation import Simulation

_OVERHEAD = 2000  # what a solve costs with no dofs at all, in dofs
# In solves, for a run in a basis: its set-up, each of its vectors, and each stage.
_SETUP, _PER_VECTOR, _IN_BASIS = 50, 3, 0.02
_FREE = 4e6  # nobody waits for this much,
_BEARABLE = 2e7  # and this much is still better than no check.
_BEARABLE_IF_TINY = 1.2e8  # with fewer dofs than the overhead, where no cheaper way exists
_SHARE = 1 / 3  # of a large run
# In overheads a solve: the check in time on the coarsest mesh. A run of middling size and many
# steps has no cheaper one, and may take as long again for it.
_ON_COARSEST = 6
_MOST_REPEATED = 1e9  # for solving again with a tighter tolerance


class Costs:
    """The work of companions of a finished run."""

    def __init__(self, run: Simulation) -> None:
        self._dofs, self._solves, self._degree = run.space.size, run.solves, run.space.degree
        self._dim, self._reduced = run.space.mesh.topology.dim, run.fine.reduced
        self._is_random = has_random_field(run.space.mesh)

    def of(self, dofs: float = 1.0, solves: float = 1.0) -> float:
        """For these multiples of the run's dofs and solves."""
        dofs, solves = dofs * self._dofs, solves * self._solves
        # A higher degree is counted in full, since its basis may well be given up.
        if self._reduced and FEWEST_DOFS_OF_CHECK <= dofs <= self._dofs:
            full_solves = _SETUP + _PER_VECTOR * self._reduced.full_solves + _IN_BASIS * solves
            return full_solves * dofs + solves * _OVERHEAD
        return solves * (dofs + _OVERHEAD)

    @property
    def of_halved_steps(self) -> float:
        if self._reduced:  # they are taken in the run's own basis
            return 2 * self._solves * (_IN_BASIS * self._dofs + _OVERHEAD)
        return self.of(solves=2)

    @property
    def of_higher_degree(self) -> float:
        return self.of(dofs=(1 + 1 / self._degree) ** self._dim)

    def of_coarser_mesh(self, halvings: int) -> float:
        return self.of(dofs=2.0 ** (-halvings * self._dim))

    @property
    def most_halvings(self) -> int:
        """How many coarser meshes are worth a companion: none if they would draw other random
        data, and a third only in 1D and 2D, where the second has more dofs than the overhead."""
        if self._is_random:
            return 0
        return 2 + (self._dim < 3 and self._dofs / 4**self._dim > _OVERHEAD)

    def is_free(self, work: float) -> bool:
        return work <= (_BEARABLE_IF_TINY if self._dofs <= _OVERHEAD else _FREE)

    def is_cheap(self, work: float) -> bool:
        at_most = max(self.of(), _BEARABLE_IF_TINY)
        on_coarsest = min(_ON_COARSEST * _OVERHEAD * self._solves, at_most)
        return work <= max(_BEARABLE, _SHARE * self.of(), on_coarsest)

    def can_repeat(self, tightening: float) -> bool:
        """Whether to solve again with a tolerance that is smaller by this factor."""
        longer = tightening ** (-1 / 4)
        return longer <= 2 or self.of(solves=longer) <= _MOST_REPEATED
