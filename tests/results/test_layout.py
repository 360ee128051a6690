"""Vectors written by one partition of a mesh are read by another, however it is numbered."""

import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from fracfem import InputError
from fracfem.results.fields.view import View
from fracfem.results.storage import bundles
from fracfem.results.storage.layout import Relocation, layout_arrays

ELEMENTS = {
    "interval": [("P", 3), ("DG", 1)],
    "triangle": [("P", 4), ("RT", 1), ("RT", 3), ("N1curl", 2), ("P", 2, (2,))],
    "quadrilateral": [("P", 3), ("RT", 1), ("RT", 2), ("DG", 2)],
    "tetrahedron": [("P", 4), ("RT", 2), ("RT", 3)],
    "hexahedron": [("P", 3), ("RT", 2)],
}


def make_mesh(comm, cell, x, cells):
    if comm.rank != 0:
        x, cells = x[:0], cells[:0]
    domain = ufl.Mesh(basix.ufl.element("P", cell, 1, shape=(x.shape[1],)))
    return mesh.create_mesh(comm, cells.astype(np.int64), domain, x)


def scrambled(comm, cell, seed):
    """One sheared box, with its nodes, its cells and each cell's vertices in a random order."""
    random, kind = np.random.default_rng(seed), mesh.CellType[cell]
    dimension = mesh.cell_dim(kind)
    box = {
        1: lambda: mesh.create_unit_interval(MPI.COMM_SELF, 2),
        2: lambda: mesh.create_unit_square(MPI.COMM_SELF, 3, 2, kind),
        3: lambda: mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 1, kind),
    }[dimension]()
    x = box.geometry.x[:, :dimension] @ (np.eye(dimension) + 0.3 * np.tri(dimension))
    cells = random.permutation(box.geometry.dofmaps[0])
    for row in cells:
        if len(row) == dimension + 1:
            random.shuffle(row)
        else:
            cube = row.reshape((2,) * dimension).transpose(random.permutation(dimension))
            row[:] = np.flip(cube, tuple(np.flatnonzero(random.random(dimension) < 0.5))).flatten()
    order = random.permutation(len(x))
    return make_mesh(comm, cell, x[order], np.argsort(order)[cells])


def spaces(domain, cell):
    parts = [basix.ufl.element(e[0], cell, e[1], shape=(*e, None)[2]) for e in ELEMENTS[cell]]
    return [fem.functionspace(domain, e) for e in (*parts, basix.ufl.mixed_element(parts))]


def polynomial(V):
    """Of each part's full degree: its interpolant does not depend on the numbering."""
    u, element = fem.Function(V), V.ufl_element()
    for part in [u.sub(i) for i in range(element.num_sub_elements)] if element.is_mixed else [u]:
        degree = part.function_space.ufl_element().degree
        scales = np.arange(1, 1 + np.prod(part.function_space.value_shape, dtype=int))[:, None]
        part.interpolate(lambda x, s=scales, p=degree: (1 + s * x[0] - x[1] + x[2] / s) ** p)
    return u.x.array[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs]


def write(V, values, folder):
    folder.mkdir(exist_ok=True)
    arrays = {**layout_arrays(V, ""), "rows": np.array([values, -2 * values])}
    bundles.publish(V.mesh.comm, bundles.write(V.mesh.comm, folder, "test", {}, arrays, False))


def read(V, folder):
    pieces = bundles.read(V.mesh.comm, bundles.find(folder, "test")[0]).pieces
    return Relocation(V, pieces, "")([piece["rows"] for piece in pieces])


def carry(cell, writers, readers, folder):
    for number, V in enumerate(spaces(scrambled(writers, cell, 1), cell) if writers else []):
        write(V, polynomial(V), folder / f"{cell}{number}")
    readers.Barrier()
    for number, V in enumerate(spaces(scrambled(readers, cell, 2), cell)):
        got, wanted = read(V, folder / f"{cell}{number}"), polynomial(V)
        np.testing.assert_allclose(got, [wanted, -2 * wanted], rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("cell", ELEMENTS)
def test_renumbered_mesh(cell, tmp_path):
    carry(cell, MPI.COMM_SELF, MPI.COMM_SELF, tmp_path)


@pytest.mark.slow
def test_from_two_ranks_to_three(mpirun, tmp_path):
    done = mpirun(3, "-m", "mpi4py", __file__, tmp_path)
    assert done.returncode == 0, done.stderr


def test_same_mesh_keeps_every_bit(tmp_path):
    V = spaces(scrambled(MPI.COMM_SELF, "tetrahedron", 1), "tetrahedron")[-1]
    values = np.random.default_rng(0).normal(size=V.dofmap.index_map.size_local)
    write(V, values, tmp_path)
    assert np.array_equal(read(V, tmp_path)[0], values)


def test_the_sides_of_a_slit_stay_apart(tmp_path):
    x = np.array([[0, 0], [1, 0], [0, 1], [1, 0], [0, -1.0]])  # nodes 1 and 3 coincide
    spaces = [
        fem.functionspace(make_mesh(MPI.COMM_SELF, "triangle", x, np.array(cells)), ("P", 1))
        for cells in ([[0, 1, 2], [0, 3, 4]], [[4, 1, 0], [3, 2, 0]])
    ]

    def side(V):
        values, height = np.zeros(5), V.tabulate_dof_coordinates()[:, 1]
        for dofs in V.dofmap.list:
            values[dofs] += height[dofs].sum()
        return values

    write(spaces[0], side(spaces[0]), tmp_path)
    np.testing.assert_allclose(read(spaces[1], tmp_path)[0], side(spaces[1]), atol=1e-14)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e6])
def test_a_moved_node_is_refused_and_rounding_is_not(scale, tmp_path):
    def space(shift):
        square = mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
        square.geometry.x[7, 0] += shift
        square.geometry.x[:] *= scale
        return fem.functionspace(square, ("P", 1))

    write(space(0), np.arange(25.0), tmp_path)
    assert np.array_equal(read(space(1e-14), tmp_path)[0], np.arange(25.0))
    with pytest.raises(InputError, match="mesh is not the one"):
        read(space(1e-4), tmp_path)


@pytest.mark.parametrize("cell", ELEMENTS)
def test_plotting_simplices_fill_the_mesh(cell):
    view = View(spaces(scrambled(MPI.COMM_SELF, cell, 3), cell)[0], ["u"])
    corners = view.points()[view.V.dofmap.list[:, view.simplices()]]
    dimension = corners.shape[-1]
    volumes = abs(np.linalg.det(corners[:, :, 1:] - corners[:, :, :1])) / [1, 2, 6][dimension - 1]
    assert volumes.sum() == pytest.approx(1.3**dimension)
    assert volumes.min() == pytest.approx(volumes.max())


if __name__ == "__main__":
    world = MPI.COMM_WORLD
    two = world.Split(0 if world.rank < 2 else MPI.UNDEFINED)
    for cell in ELEMENTS:
        carry(cell, two, world, Path(sys.argv[1]))
