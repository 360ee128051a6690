"""Assembles a vector or a number many times: by our kernels where they apply, else by DOLFINx."""

import ctypes
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from ufl import classes as C
from ufl.algorithms import compute_form_data
from ufl.core.expr import Expr

from fracfem.assembly.codegen import Source, UnsupportedError
from fracfem.assembly.compile import compile_form, lifted_form
from fracfem.assembly.expressions import leaf_parts, scalar_of
from fracfem.assembly.library import load_kernel
from fracfem.parallel import Array
from fracfem.space import Space, unrolled_dofs

_MOST_POINTS = 1000


class Assembler:
    """Call it for the owned entries of a linear form, valid until the next call on this space,
    or for this rank's share of a functional. Collective."""

    def __init__(self, form: ufl.Form, space: Space, kernels: bool = True) -> None:
        self._vector = space.scratch.x if form.arguments() else None
        self._result = np.zeros(1) if self._vector is None else self._vector.array
        self._owned = space.owned
        self._parallel = space.comm.size > 1
        self.kernels: list[_Kernel] = []
        others = []
        for integral in lifted_form(form).integrals() if kernels else form.integrals():
            kernel = _try_kernel(integral, space, self._result) if kernels else None
            if kernel is None:
                others.append(integral)
            else:
                self.kernels.append(kernel)
        self._form = compile_form(ufl.Form(others)) if others else None

    def __call__(self) -> Array:
        self._result.fill(0)
        for kernel in self.kernels:
            kernel()
        if self._vector is None:
            return self._result + (fem.assemble_scalar(self._form) if self._form else 0)
        if self._form:
            fem.assemble_vector(self._result, self._form)
        if self._parallel:
            self._vector.scatter_reverse(la.InsertMode.add)
        return self._result[: self._owned]


def _try_kernel(integral: ufl.Integral, space: Space, result: Array) -> "_Kernel | None":
    if integral.integral_type() != "cell" or set(integral.metadata()) != {"quadrature_degree"}:
        return None
    if space.has_orientation:
        space.mesh.topology.create_entity_permutations()
    affine = space.is_affine
    try:
        kernel = _Kernel(integral, space, affine, result)
    except UnsupportedError:
        kernel = None
    return kernel if space.comm.allreduce(kernel is not None, op=MPI.LAND) else None


class _Kernel:
    def __init__(self, integral: ufl.Integral, space: Space, affine: bool, result: Array) -> None:
        mesh, form = space.mesh, ufl.Form([integral])
        points, weights = basix.make_quadrature(
            mesh.basix_cell(), integral.metadata()["quadrature_degree"]
        )
        if len(weights) > _MOST_POINTS:
            raise UnsupportedError
        source = Source(np.asarray(points), np.asarray(weights), affine)
        test = form.arguments()[0] if form.arguments() else None
        self._function = load_kernel(source.text(_on_reference_cell(form, affine), test))
        if self._function is None or not source.fields:
            raise UnsupportedError
        self._constants, self._values = source.constants, np.zeros(len(source.constants))
        self._arrays = [self._values]
        for terminal in source.fields:
            self._arrays += _arrays_of(terminal, space, result)
        self._pointers = (ctypes.c_void_p * len(self._arrays))(
            *[a.ctypes.data for a in self._arrays]
        )
        self._cells = _cells_of(integral, space)
        self._arguments = len(self._cells), self._cells.ctypes.data, self._pointers

    def __call__(self) -> None:
        self._values[:] = [array[component] for array, component in self._constants]
        self._function(*self._arguments)


def _on_reference_cell(form: ufl.Form, affine: bool) -> Expr:
    def drop_curvature(leaf: Expr) -> Expr:
        terminal, _, axes = leaf_parts(leaf)
        flat = affine and isinstance(terminal, C.SpatialCoordinate) and len(axes) > 1
        return C.Zero() if flat else leaf

    data = compute_form_data(
        form,
        do_apply_function_pullbacks=True,
        do_apply_integral_scaling=True,
        do_apply_geometry_lowering=True,
        do_append_everywhere_integrals=False,
        do_estimate_degrees=False,
    )
    if not data.integral_data:
        raise UnsupportedError
    return scalar_of(data.integral_data[0].integrals[0].integrand(), on_leaf=drop_curvature)


def _cells_of(integral: ufl.Integral, space: Space) -> Any:
    if integral.subdomain_id() == "everywhere":
        return space.owned_cells
    tags = integral.subdomain_data()
    if not hasattr(tags, "values"):
        raise UnsupportedError
    cells = tags.indices[np.isin(tags.values, integral.subdomain_id())]
    return cells[cells < len(space.owned_cells)].astype(np.int32)


def _arrays_of(terminal: Any, space: Space, result: Array) -> list[Any]:
    """Values, dofs and signs."""
    unused, mesh = np.zeros(0), space.mesh
    if terminal is None:
        return [result, unused, unused]
    if isinstance(terminal, C.SpatialCoordinate):
        return [mesh.geometry.x, mesh.geometry.dofmaps[0], unused]
    V = terminal.ufl_function_space()
    values = result if isinstance(terminal, C.Argument) else terminal.x.array
    if V.mesh is not mesh or values.dtype != np.float64 or V.ufl_element().is_symmetric:
        raise UnsupportedError
    dofs = space.cell_dofs if V is space.V else unrolled_dofs(V)
    if not V.element.needs_dof_transformations:
        return [values, dofs, unused]
    if V is not space.V:
        raise UnsupportedError
    return [values, dofs, _signs(space)]


def _signs(space: Space) -> Array:
    """The kernels know only orientations that flip signs, as those of low degree do."""
    signs = []
    for field, part in enumerate(space.elements):
        element = (space.V.sub(field) if space.is_mixed else space.V).element
        labels = np.tile(np.pi + np.arange(part.dim), (len(space.cell_dofs), 1))
        turned = labels.copy()
        if element.needs_dof_transformations:
            if part.sub_elements:
                raise UnsupportedError
            orientations = space.mesh.topology.get_cell_permutation_info()
            element.T_apply(turned.reshape(-1), orientations, 1)
        if not np.allclose(np.abs(turned), labels):
            raise UnsupportedError
        signs.append(np.sign(turned))
    return np.hstack(signs)
