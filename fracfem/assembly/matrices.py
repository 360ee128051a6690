"""The constant matrices of a system: products with them, and their entries for those who ask."""

from collections.abc import Iterator, Sequence

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix, create_matrix

from fracfem.assembly.action import Action, suits_action
from fracfem.assembly.split import Bilinear, varies_in_space
from fracfem.assembly.stencil import Product
from fracfem.base.parallel import Array
from fracfem.model.spaces.space import Space
from fracfem.model.symbolic.compile import compile_form


class Matrices:
    """A sequence of PETSc matrices, each assembled when it is first needed. A product needs none
    of those that an `Action` applies. Arrays hold owned dofs. All methods are collective."""

    def __init__(self, parts: Sequence[Bilinear], space: Space) -> None:
        self._parts, self._space = parts, space
        self._forms = [_with_least_quadrature(part.form, space) for part in parts]
        self._assembled: dict[int, tuple[PETSc.Mat, fem.Form]] = {}
        self._products: dict[int, Product] = {}
        self._diagonals: Array | None = None
        self._applied = [k for k, form in enumerate(self._forms) if suits_action(form, space)]
        self._action: Action | None = None
        if self._applied:
            self._action = Action([self._forms[k] for k in self._applied], space)
            if not self._action.has_kernels:
                self._action, self._applied = None, []
        self._stored = [k for k in range(len(parts)) if k not in self._applied]

    def __len__(self) -> int:
        return len(self._forms)

    def __getitem__(self, index: int) -> PETSc.Mat:
        if index not in self._assembled:
            form = compile_form(self._forms[index])
            # Matrices that cover the whole mesh share one sparsity pattern.
            alike = [k for k in self._assembled if self._covers_mesh(k)]
            is_alike = alike and self._covers_mesh(index)
            matrix = self[alike[0]].duplicate() if is_alike else create_matrix(form)
            assemble_matrix(matrix, form).assemble()
            self._assembled[index] = matrix, form
        return self._assembled[index][0]

    def __iter__(self) -> Iterator[PETSc.Mat]:
        return (self[index] for index in range(len(self)))

    def add(self, weights: Array, x: Array, out: Array) -> None:
        """out += Σ weight·A·x."""
        factors = weights.tolist()
        if self._action:
            self._action.add([factors[k] for k in self._applied], x, out)
        for k in self._stored:
            if factors[k]:
                self._product(k).add(factors[k], x, out)

    def add_each(self, factors: Array, operands: Sequence[Array], out: Array) -> None:
        """out += Σ factors[k, j]·A_k·operands[j]."""
        if self._action:
            for column, operand in zip(factors[self._applied].T.tolist(), operands, strict=True):
                self._action.add(column, operand, out)
        for k in self._stored:
            terms = [term for term in zip(factors[k].tolist(), operands, strict=True) if term[0]]
            if len(terms) == 1:
                self._product(k).add(*terms[0], out)
            elif terms:
                combined = terms[0][0] * terms[0][1]
                for factor, operand in terms[1:]:
                    combined += factor * operand
                self._product(k).add(1.0, combined, out)

    @property
    def diagonals(self) -> Array:
        """A row for each matrix: the absolute values of its diagonal."""
        if self._diagonals is None:
            self._diagonals = np.zeros((len(self), self._space.owned))
            for index, row in enumerate(self._diagonals):
                row[:] = np.abs(self.diagonal(index))
        return self._diagonals

    def diagonal(self, index: int) -> Array | float:
        if index in self._stored:
            entries = self[index].getDiagonal()
            diagonal = entries.array.copy()
            entries.destroy()
            return diagonal
        if (blocks := self._parts[index].diagonal_blocks) is None:
            return 0.0
        form = compile_form(_with_least_quadrature(blocks, self._space), {"part": "diagonal"})
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: self._space.owned]

    def refresh(self) -> None:
        """Take up new values of the forms' constants and functions."""
        self._drop_products()
        self._diagonals = None
        for matrix, form in self._assembled.values():
            matrix.zeroEntries()
            assemble_matrix(matrix, form).assemble()

    def _product(self, index: int) -> Product:
        if index not in self._products:
            self._products[index] = Product(self[index], self._space)
        return self._products[index]

    def _covers_mesh(self, index: int) -> bool:
        integrals = self._forms[index].integrals_by_type("cell")
        return any(integral.subdomain_id() == "everywhere" for integral in integrals)

    def _drop_products(self) -> None:
        while self._products:
            self._products.popitem()[1].close()

    def close(self) -> None:
        self._drop_products()
        while self._assembled:
            self._assembled.popitem()[1][0].destroy()


def _with_least_quadrature(form: ufl.Form, space: Space) -> ufl.Form:
    """Lower the quadrature degree to 2p where that is exact: no coefficients, affine cells."""
    if varies_in_space(form) or not space.is_affine:
        return form
    exact = 2 * space.degree
    return ufl.Form(
        [
            i.reconstruct(metadata={"quadrature_degree": exact})
            if len(i.metadata()) == 1 and i.metadata()["quadrature_degree"] > exact
            else i
            for i in form.integrals()
        ]
    )
