"""How a cell's dof values change when its vertices are listed, or numbered, in another order.

With T the dof transformation of a cell, Tᵀc are the coefficients of the reference basis. If two
listings of a cell differ by the map X_old = A·X_new + b of the reference cell, and R interpolates
the old reference basis pulled back by that map, then c_new = T_new⁻ᵀ R T_oldᵀ c_old.
"""

import basix
import basix.ufl
import numpy as np

from fracfem.base.parallel import Array
from fracfem.meshes.domain import Indices

type Element = basix.ufl._ElementBase

_ROUNDING = 1e-12  # an entry this close to a whole number is one


def signature(element: Element) -> list[object]:
    """The cell, family, degree and variant of an element, in a form that JSON can hold."""
    if element.is_mixed:
        return [signature(part) for part in element.sub_elements]
    scalar = element.basix_element
    kind = scalar.cell_type.name, scalar.family.name, scalar.degree, scalar.lagrange_variant.name
    return [*kind, scalar.discontinuous, element.block_size]


def dof_change(element: Element, vertices: Indices, old: int, new: int) -> Array:
    """The matrix from old to new values. New vertex i was `vertices[i]`.

    `old` and `new` are the cell's orientations, as in `get_cell_permutation_info`.
    """
    if element.is_mixed:
        from scipy.linalg import block_diag

        return block_diag(*(dof_change(part, vertices, old, new) for part in element.sub_elements))
    scalar = element.basix_element
    relisted = _relisting(scalar, vertices) @ _transformation(scalar, old).T
    change = np.linalg.solve(_transformation(scalar, new).T, relisted)
    whole = np.round(change)  # mostly a signed permutation, which then keeps every bit
    change = np.where(abs(change - whole) < _ROUNDING, whole, change)
    return np.asarray(np.kron(change, np.eye(element.block_size)), dtype=float)


def _transformation(element: basix.finite_element.FiniteElement, orientation: int) -> Array:
    """The dof transformation T of a cell with this orientation."""
    matrix = np.eye(element.dim)
    if not element.dof_transformations_are_permutations:  # those are built into the dofmap
        element.T_apply(matrix.reshape(-1), element.dim, orientation)
    return matrix


def _relisting(element: basix.finite_element.FiniteElement, vertices: Indices) -> Array:
    """The matrix R for a cell whose new vertex i was `vertices[i]`."""
    if (vertices == np.arange(len(vertices))).all():
        return np.eye(element.dim)
    corners = np.asarray(basix.geometry(element.cell_type))
    affine = np.linalg.lstsq(np.c_[corners, np.ones(len(corners))], corners[vertices])[0].round()
    A, b = np.ascontiguousarray(affine[:-1].T), affine[-1]
    basis = np.asarray(element.tabulate(0, element.points @ A.T + b))[0]  # point, dof, component
    flat = basis.reshape(1, -1, basis.shape[2])
    pulled = element.pull_back(flat, A[None], np.linalg.det(A[None]), np.linalg.inv(A[None]))
    values = np.reshape(pulled, basis.shape).transpose(2, 0, 1).reshape(-1, element.dim)
    return np.asarray(element.interpolation_matrix @ values)
