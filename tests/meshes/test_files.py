from contextlib import suppress

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx.io import XDMFFile
from mesh_measures import MESHES, boundary_is_tagged, check_plate, facet_corners, length, volume

from fracfem import AccuracyWarning, InputError
from fracfem.meshes import box_domain, file_cell_count, file_domains, mesh_files

PLATE = MESHES / "plate-4.1-text.msh"
SQUARE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
HALVES = [[0, 1, 2], [0, 2, 3]]


def read(path, refine=0):
    return file_domains(MPI.COMM_SELF, path, refine)[0]


def written(folder, points, cells, name="mesh.xdmf", **data):
    mesh = meshio.Mesh(np.array(points, dtype=float), cells, cell_data=data)
    mesh.write(folder / name)
    return folder / name


@pytest.mark.parametrize("refine", [0, 2])
@pytest.mark.parametrize("kind", ["2.2-text", "2.2-binary", "4.1-text", "4.1-binary", "4.0-text"])
def test_groups_may_overlap_lie_inside_or_have_no_name(kind, refine):
    check_plate(read(MESHES / f"plate-{kind}.msh", refine))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_text_saved_on_windows(tmp_path, version, encoding):
    text = (MESHES / f"plate-{version}-text.msh").read_text("utf-8").replace("\n", " \r\n\r\n")
    (tmp_path / "PLATE.MSH").write_bytes(text.encode(encoding))
    check_plate(read(tmp_path / "PLATE.MSH"))


def test_no_groups():
    domain = read(MESHES / "plate-no-groups.msh")
    assert (domain.regions, domain.parts, domain.cell_tags) == ({}, {}, None)
    assert length(domain, domain.exterior) == pytest.approx(6)


def test_partly_tagged():
    domain = read(MESHES / "plate-partly-tagged.msh")
    assert domain.ungrouped_cells
    assert domain.regions == {"Löss sand": (1,), "1": (1,)}
    assert volume(domain.mesh, domain.cells([0])) == pytest.approx(1)
    assert length(domain, domain.parts["inlet"]) == pytest.approx(1)


@pytest.mark.parametrize("encoding", [XDMFFile.Encoding.HDF5, XDMFFile.Encoding.ASCII])
@pytest.mark.parametrize("shape", ["interval", "quadrilateral", "tetrahedron", "hexahedron"])
def test_xdmf_from_dolfinx(tmp_path, shape, encoding):
    dim = {"interval": 1, "quadrilateral": 2}.get(shape, 3)
    box = box_domain(MPI.COMM_SELF, [(0, 2)] * dim, (2,) * dim, shape)
    with XDMFFile(MPI.COMM_SELF, tmp_path / "box.xdmf", "w", encoding) as file:
        file.write_mesh(box.mesh)
        file.write_meshtags(box.facet_tags, box.mesh.geometry)
    domain = read(tmp_path / "box.xdmf", refine=1)
    assert domain.mesh.geometry.dim == dim
    assert volume(domain.mesh) == pytest.approx(2**dim)
    assert (facet_corners(domain, domain.parts["2"])[:, :, 0] == 2).all()
    assert domain.exterior == box.exterior
    assert boundary_is_tagged(domain)


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_curved_xdmf_from_dolfinx(tmp_path, shape):
    source = read(MESHES / f"bent-{shape}-2.msh")
    with XDMFFile(MPI.COMM_SELF, tmp_path / "bent.xdmf", "w") as file:
        file.write_mesh(source.mesh)
        file.write_meshtags(source.cell_tags, source.mesh.geometry)
    domain = read(tmp_path / "bent.xdmf")
    assert volume(domain.mesh, domain.cells(domain.regions["1"])) == pytest.approx(
        volume(source.mesh), rel=1e-13
    )


def test_xdmf_from_meshio(tmp_path):
    cells = [("line", [[0, 3]]), ("triangle", HALVES)]
    path = written(tmp_path, [*SQUARE, [9, 9, 9]], cells, tags=[[7], [0, 5]])
    domain = read(path)
    assert mesh_files(path) == [path, path.with_suffix(".h5")]
    assert file_cell_count(MPI.COMM_SELF, path) == (2, 2)
    assert volume(domain.mesh, domain.cells(domain.regions["0"])) == pytest.approx(0.5)
    assert (facet_corners(domain, domain.parts["7"])[:, :, 0] == 0).all()
    path.with_suffix(".h5").unlink()
    with pytest.raises(InputError, match=r"mesh\.h5, which is missing"):
        read(path)


def test_an_xdmf_collection_is_not_taken_for_its_first_piece(tmp_path):
    piece = (
        '<Grid><Topology Type="Triangle"><DataItem>0 1 2</DataItem></Topology>'
        '<Geometry Type="XY"><DataItem>0 0 {} 0 0 1</DataItem></Geometry></Grid>'
    )
    text = '<Xdmf><Domain><Grid GridType="Collection" CollectionType="{}">{}</Grid></Domain></Xdmf>'
    pieces, path = piece.format(1) + piece.format(-3), tmp_path / "pieces.xdmf"
    path.write_text(text.format("Temporal", pieces))
    assert volume(read(path).mesh) == pytest.approx(0.5)
    path.write_text(text.format("Spatial", pieces))
    with pytest.raises(InputError, match="holds 2 meshes"):
        read(path)


def test_several_tag_sets_keep_their_names(tmp_path):
    path = written(tmp_path, SQUARE, [("triangle", HALVES)], rock=[[1, 2]], zone=[[1, 1]])
    assert set(read(path).regions) == {"rock_1", "rock_2", "zone_1"}


def test_a_tilted_surface_and_branching_lines_stay_embedded(tmp_path):
    roof = read(written(tmp_path, [[x, y, x] for x, y, _ in SQUARE], [("triangle", HALVES)]), 1)
    assert volume(roof.mesh) == pytest.approx(2**0.5)
    fork = read(written(tmp_path, SQUARE, [("line", [[0, 1], [0, 2], [0, 3]])]), 2)
    assert volume(fork.mesh) == pytest.approx(2 + 2**0.5)
    assert len(fork.facets(fork.exterior)) == 3
    assert boundary_is_tagged(fork)


def test_pieces_that_share_no_nodes_are_pointed_out(tmp_path):
    with pytest.warns(AccuracyWarning, match=r"touch at \(0.5, 0.5\)"):
        read(written(tmp_path, SQUARE + SQUARE, [("triangle", [[0, 1, 2], [4, 6, 7]])]))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([("triangle", [*HALVES, [0, 1, 4]])], r"cell at \(1, 0\) is flat"),
        ([("quad", [[0, 1, 3, 2]])], "folded"),
        ([("triangle", [*HALVES, [0, 4, 2]])], "overlap"),
        ([("triangle", [[0, 1, 9]])], "node that is not in the file"),
        ([("line", [[1, 3]]), ("triangle", HALVES)], "no side of any cell"),
        ([("vertex", [[1]])], "no cells"),
        ([("pyramid", [[0, 1, 2, 3, 4]])], "flat"),
    ],
)
def test_unfit_cells_are_refused(tmp_path, cells, message):
    tags = [[1] * len(nodes) for _, nodes in cells]
    with pytest.raises(InputError, match=message):
        read(written(tmp_path, [*SQUARE, [2, 0, 0]], cells, tags=tags))


def test_a_file_with_only_its_boundary_is_refused():
    with pytest.raises(InputError, match="Physical Surface"):
        read(MESHES / "plate-boundary-only.msh")


@pytest.mark.parametrize("kind", ["2.2-text", "2.2-binary", "4.1-text", "4.1-binary"])
def test_a_file_that_is_cut_short_gets_a_message_and_no_other_output(tmp_path, kind, capfd):
    data = (MESHES / f"plate-{kind}.msh").read_bytes()
    for size in range(0, len(data) - 2, 53):
        (tmp_path / "cut.msh").write_bytes(data[:size])
        with pytest.raises(InputError, match=r"cut\.msh"):
            read(tmp_path / "cut.msh")
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_a_lost_repeated_or_shortened_line_is_never_misread(tmp_path, version):
    lines = (MESHES / f"plate-{version}-text.msh").read_bytes().splitlines()
    for at in range(0, len(lines), 3):
        for change in ([], [lines[at]] * 2, [b" ".join(lines[at].split()[:-1])]):
            (tmp_path / "m.msh").write_bytes(b"\n".join([*lines[:at], *change, *lines[at + 1 :]]))
            with suppress(InputError):
                check_plate(read(tmp_path / "m.msh"))


@pytest.mark.slow
def test_three_ranks_get_the_groups_or_the_error(mpirun):
    done = mpirun(3, "-m", "mpi4py", __file__)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    fine, coarse = file_domains(MPI.COMM_WORLD, PLATE, 2, with_coarse=True)
    check_plate(fine)
    check_plate(coarse)
    assert coarse.mesh.comm.size == 1
    with pytest.raises(InputError, match="Physical Surface"):
        file_domains(MPI.COMM_WORLD, MESHES / "plate-boundary-only.msh")
