"""The error indicator of mesh refinement: which cells to cut, and across which axis."""

import numpy as np
import ufl
from dolfinx import fem

from fracfem.base.parallel import Array
from fracfem.model.problem import Problem
from fracfem.model.spaces.space import Space
from fracfem.model.symbolic.compile import compile_form
from fracfem.stepping.accuracy.comparison import Comparison
from fracfem.stepping.level import judged_fields


class InterpolationError:
    """Of the richer solution that `compare` holds, by cell and reference axis, squared.

    It is measured by the derivative along each reference axis, which is as large as the error
    itself, and says across which axis to cut.
    """

    def __init__(self, problem: Problem, compare: Comparison, space: Space, richer: Space) -> None:
        self._compare, self._spaces, self._fields = compare, (space, richer), judged_fields(space)
        edges, dim = ufl.Jacobian(space.mesh), space.mesh.topology.dim
        slopes = [
            ufl.dot(ufl.grad(e), edges[:, k]) for e in compare.differences for k in range(dim)
        ]
        squares = [problem.volume_factor * ufl.inner(slope, slope) for slope in slopes]
        V = fem.functionspace(space.mesh, ("DG", 0, (len(squares),)))
        self._form = compile_form(ufl.dot(ufl.as_vector(squares), ufl.TestFunction(V)) * compare.dx)
        self._rows = V.dofmap.list[space.owned_cells, 0]

    def __call__(self) -> Array:
        for field in self._fields:
            pairs = zip(self._compare.functions, self._spaces, strict=True)
            target, source = (_part(function, space, field) for function, space in pairs)
            target.interpolate(source)
        sizes, dim = self._compare.sizes, self._spaces[0].mesh.topology.dim
        squares = fem.assemble_vector(self._form).array.reshape(-1, len(sizes), dim)[self._rows]
        scales = np.divide(1, sizes**2, out=np.zeros_like(sizes), where=sizes > 0)
        return np.einsum("cfa,f->ca", squares, scales)


def _part(function: fem.Function, space: Space, field: int) -> fem.Function:
    return function.sub(field) if space.is_mixed else function
