"""How far apart two computed solutions are."""

from dolfinx import fem

from fracfem.base.parallel import Array
from fracfem.model.problem import Problem
from fracfem.model.spaces.space import Space
from fracfem.results.measures.norms import FieldNorms, Norms


def space_of(problem: Problem) -> Space:
    """A space whose dofs are numbered as in any run of the problem. Collective."""
    return Space(problem.mesh, problem.element, problem.names)


class Distance:
    """The norms of a difference, the same as those of the errors in a summary. Collective."""

    def __init__(
        self, space: Space, with_flux: bool = True, coordinates: str = "cartesian"
    ) -> None:
        self._space, self._difference = space, fem.Function(space.V)
        self._norms = [
            FieldNorms(space.part(self._difference, field), space, field, coordinates)
            for field in range(len(space.names))
            if with_flux or space.is_lagrange(field)
        ]

    def __call__(self, first: Array, second: Array) -> Norms:
        """The norms of `first - second`, which are values at the owned dofs."""
        self._space.assign(self._difference, first - second)
        distances: Norms = {}
        for norms in self._norms:
            distances.setdefault(norms.name, {}).update(norms())
        return distances
