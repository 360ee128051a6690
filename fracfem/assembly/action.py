"""Multiplies by constant matrices of a high degree or of a system without assembling them.

On quadrilaterals and hexahedra a cell's matrix is a sum of tensor products of 1D tables. A kernel
applies those an axis at a time, in p^(d+1) operations a cell where the entries number p^(2d).
"""

from collections.abc import Sequence

import ufl
from dolfinx import fem

from fracfem.assembly.assembler import Assembler
from fracfem.assembly.split import is_homogeneous, merged
from fracfem.base.parallel import Array
from fracfem.model.spaces.geometry import is_simplex
from fracfem.model.spaces.space import Space

# From this many entries in the cells' matrices, the products repay setting up a kernel.
_FEWEST_ENTRIES = 30_000


class Action:
    """Products with any weighted sum of some bilinear forms, in one pass. Collective."""

    def __init__(self, forms: Sequence[ufl.Form], space: Space) -> None:
        self._space, self._operand = space, fem.Function(space.V)
        weights = [fem.Constant(space.mesh, 0.0) for _ in forms]
        self._weights = [weight.value for weight in weights]
        terms = (weight * form for weight, form in zip(weights, forms, strict=True))
        whole = merged([integral for term in terms for integral in term.integrals()])
        assert whole is not None
        product = ufl.replace(whole, {whole.arguments()[1]: self._operand})
        self._assembler = Assembler(product, space)
        self.has_kernels = len(self._assembler.kernels) == len(whole.integrals())

    def add(self, weights: Sequence[float], x: Array, out: Array) -> None:
        """out += Σ weight·A·x, for arrays of owned dofs."""
        if any(weights):
            for constant, weight in zip(self._weights, weights, strict=True):
                constant[...] = weight
            self._space.assign(self._operand, x)
            out += self._assembler()


def suits_action(form: ufl.Form, space: Space) -> bool:
    """Whether a kernel is faster than a product with the form's matrix. Collective."""
    topology = space.mesh.topology
    entries = topology.index_map(topology.dim).size_global * space.cell_dofs.shape[1] ** 2
    is_tensor = topology.dim > 1 and not is_simplex(space.mesh)
    is_tensor &= all(map(space.is_lagrange, range(len(space.names))))
    has_no_stencil = space.degree > 1 or space.is_mixed
    # A kernel would compute coefficients and curved shapes anew for each product.
    is_uniform = space.is_affine and is_homogeneous(form)
    return is_tensor and is_uniform and has_no_stencil and entries >= _FEWEST_ENTRIES
