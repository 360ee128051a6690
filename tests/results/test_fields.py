"""Written fields, read back by other readers, hold the computed values."""

import json
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import h5py
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import mesh

import fracfem as ff
from fracfem.results.frames import read_frames

# ADIOS2's wheel brings its own copy of the library that DOLFINx has loaded here.
READ_VTX = """
import json, sys, adios2
with adios2.FileReader(sys.argv[1]) as file:
    def blocks(name, step):
        count = len(file.all_blocks_info(name)[step])
        parts = (file.read(name, block_id=b, step_selection=[step, 1]) for b in range(count))
        return [row for part in parts for row in part.tolist()]
    times = file.read("step", step_selection=[0, file.num_steps()]).tolist()
    fields = {name: [blocks(name, k) for k in range(len(times))] for name in sys.argv[2:]}
    print(json.dumps({"times": times, "points": blocks("geometry", 0), **fields}))
"""
TIMES = [0.1, 0.5, 0.7, 1.0]  # 0.1 and 0.7 lie between steps


def scalar(x):
    return x[0] ** 3 - 2 * x[0] * x[1] + 1


def flux(x):
    return [1 + 3 * x[0], 3 * x[1] - 2]


def growing(comm):
    """P3 and Raviart-Thomas fields that grow as 1 + t, which backward Euler gets exactly."""
    domain = mesh.create_unit_square(comm, 3, 2)
    parts = [basix.ufl.element("P", "triangle", 3), basix.ufl.element("RT", "triangle", 1)]
    x = ufl.SpatialCoordinate(domain)
    shapes = [scalar(x), ufl.as_vector(flux(x))]

    def residual(u, v, t):
        terms = zip(ufl.split(u), shapes, ufl.split(v), strict=True)
        return sum(ufl.inner(ff.dt(part) - shape, test) for part, shape, test in terms) * ufl.dx

    element = basix.ufl.mixed_element(parts)
    return ff.Problem(domain, element, residual, initial=shapes, names=["φ", "q"])


def solve(comm, folder, **options):
    output = ff.Output(folder, times=TIMES[:-1], resume=True, **options)
    return ff.solve(growing(comm), 1.0, steps=4, scheme="l1", output=output)


@pytest.fixture
def written(mpirun, tmp_path):
    """Begun on one rank and finished on two, so the first frame has been carried over."""

    def write(fields):
        solve(MPI.COMM_SELF, tmp_path, fields=fields, max_seconds=0)
        done = mpirun(2, __file__, tmp_path, fields)
        assert done.returncode == 0, done.stderr
        return tmp_path

    return write


def assert_holds(values, shape, points):
    wanted = np.multiply.outer(np.add(1, TIMES), np.transpose(shape(np.transpose(points))))
    np.testing.assert_allclose(values, wanted, atol=1e-8)


@pytest.mark.slow
def test_xdmf_and_frames(written):
    folder = written("xdmf")
    root = ElementTree.parse(folder / "fields.xdmf").getroot()
    with h5py.File(folder / "fields.h5") as file:

        def data(node):
            name, place = node.find("DataItem").text.split(":")
            assert name == "fields.h5"
            return file[place][()]

        points, cells = data(root.find(".//Geometry")), data(root.find(".//Topology"))
        grids = {name: root.findall(f".//Grid[@Name='{name}']/Grid") for name in "φq"}
        values = {n: np.array([data(grid.find("Attribute")) for grid in grids[n]]) for n in grids}
    assert [float(grid.find("Time").get("Value")) for grid in grids["q"]] == TIMES
    assert_holds(values["φ"][..., 0], scalar, points)
    assert_holds(values["q"][..., :2], flux, points[cells].mean(axis=1))

    frames = read_frames(folder)
    assert frames.times.tolist() == TIMES
    assert frames.cells.shape == (12 * 9, 3)
    assert_holds(frames.values["φ"], scalar, frames.points)
    assert_holds(frames.values["q"], flux, frames.points)


def test_vtx(written):
    words = sys.executable, "-c", READ_VTX, written("vtx") / "fields.bp", "φ", "q"
    read = json.loads(subprocess.run(words, stdout=subprocess.PIPE, check=True, timeout=60).stdout)
    assert read["times"] == TIMES
    assert_holds(np.array(read["φ"])[..., 0], scalar, read["points"])
    assert_holds(np.array(read["q"])[..., :2], flux, read["points"])


def test_a_curved_mesh_stays_curved(tmp_path):
    nodes = np.array([[0, 0], [1, 0], [0, 1], [0.7, 0.7], [0, 0.5], [0.5, 0]])
    geometry = ufl.Mesh(basix.ufl.element("P", "triangle", 2, shape=(2,)))
    domain = mesh.create_mesh(MPI.COMM_SELF, np.arange(6)[None], geometry, nodes)
    problem = ff.Problem(domain, ("P", 1), lambda u, v, t: (ff.dt(u) - 1) * v * ufl.dx)
    output = ff.Output(tmp_path, times=2, fields="xdmf")
    ff.solve(problem, 1.0, steps=4, scheme="l1", output=output)
    frames = read_frames(tmp_path)
    assert sorted(frames.points.round(12).tolist()) == sorted(nodes.tolist())
    np.testing.assert_allclose(frames.values["u"][-1], 1)
    with meshio.xdmf.TimeSeriesReader(tmp_path / "fields.xdmf") as reader:
        points, (cells,) = reader.read_points_cells()
        assert cells.type == "triangle6"
        assert points[cells.data[0, 4]].tolist() == [0.7, 0.7]
        for number, wanted in enumerate([0, 0.5, 1]):
            time, values, _ = reader.read_data(number)
            np.testing.assert_allclose([time, *values["u"].ravel()], wanted, atol=1e-9)


if __name__ == "__main__":
    assert solve(MPI.COMM_WORLD, Path(sys.argv[1]), fields=sys.argv[2]).status == "finished"
