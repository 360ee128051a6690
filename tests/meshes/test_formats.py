from importlib.util import find_spec

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx.io import XDMFFile
from mesh_measures import MESHES, boundary_is_tagged, facet_corners, length, volume

from fracfem import AccuracyWarning, InputError
from fracfem.meshes import box_domain, file_domains, mesh_files

STRIP = np.array([[x, y, 0.0] for y in (0, 1) for x in (0, 1, 3)])
TRIANGLES = [[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]]
CORNERS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, -2.0]])
TETRAHEDRA = [[0, 1, 2, 3], [0, 2, 1, 4]]


def read(path, **options):
    return file_domains(MPI.COMM_SELF, path, **options)[0]


def area(domain, region):
    return volume(domain.mesh, domain.cells(domain.regions[region]))


def tagged_strip():
    cells = [("line", [[0, 3]]), ("triangle", TRIANGLES)]
    return meshio.Mesh(STRIP, cells, cell_data={"tags": [[7], [1, 1, 2, 2]]})


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "mesh", "meshb", "vol", "vol.gz", "avs", "med"])
def test_numbered_groups(tmp_path, suffix):
    mesh = tagged_strip()
    if suffix == "med":
        mesh.cell_data = {"cell_tags": mesh.cell_data["tags"]}
    mesh.write(tmp_path / f"strip.{suffix}")
    domain = read(tmp_path / f"strip.{suffix}")
    assert (area(domain, "1"), area(domain, "2")) == pytest.approx((1, 2))
    assert (facet_corners(domain, domain.parts["7"])[:, :, 0] == 0).all()


@pytest.mark.parametrize(
    "suffix", ["ply", "stl", "obj", "off", "bdf", "dat", "xml", "post", "mdpa"]
)
def test_surfaces_without_groups(tmp_path, suffix):
    meshio.Mesh(STRIP, [("triangle", TRIANGLES)]).write(tmp_path / f"strip.{suffix}")
    domain = read(tmp_path / f"strip.{suffix}")
    assert (volume(domain.mesh), length(domain, domain.exterior)) == pytest.approx((3, 8))


@pytest.mark.parametrize("suffix", ["node", "f3grid", "cgns", "b8.ugrid", "msh", "h5m"])
def test_volumes(tmp_path, suffix):
    path = tmp_path / f"two.{suffix}"
    meshio.Mesh(CORNERS, [("tetra", TETRAHEDRA)]).write(path, "ansys" if suffix == "msh" else None)
    assert volume(read(path).mesh) == pytest.approx(0.5)
    assert sorted(mesh_files(path)) == sorted(tmp_path.iterdir())


def test_abaqus_sets_of_elements_and_of_nodes(tmp_path):
    nodes = "".join(f"{10 + i}, {x}, {y}\n" for i, (x, y, _) in enumerate(STRIP))
    (tmp_path / "strip.inp").write_text(
        f"*Node\n{nodes}*Element, type=CPS3\n1, 10, 11, 14\n2, 10, 14, 13\n"
        "*Element, type=CPS4R\n3, 11, 12, 15, 14\n"
        "*Elset, elset=sand\n1, 2\n*Elset, elset=clay\n3\n*Nset, nset=base\n10, 11, 12\n"
    )
    domain = read(tmp_path / "strip.inp")
    assert (area(domain, "sand"), area(domain, "clay")) == pytest.approx((1, 2))
    assert length(domain, domain.parts["base"]) == pytest.approx(3)


def test_abaqus_sets_named_with_their_elements(tmp_path):
    nodes = "".join(f"{1 + i}, {x}, {y}\n" for i, (x, y, _) in enumerate(STRIP))
    (tmp_path / "strip.inp").write_text(
        f"*NODE\n{nodes}*ELEMENT, TYPE=CPS3\n1, 1, 2, 5\n2, 1, 5, 4\n"
        "*ELEMENT, TYPE=CPS4R, ELSET=clay\n3, 2, 3, 6, 5\n*ELSET, ELSET=soil\nclay\n"
    )
    domain = read(tmp_path / "strip.inp")
    assert (area(domain, "clay"), area(domain, "soil")) == pytest.approx((2, 2))


def test_abaqus_includes_ranges_and_continued_lines(tmp_path):
    nodes = "".join(f"{1 + i}, {x}, {y}\n" for i, (x, y, _) in enumerate(STRIP))
    (tmp_path / "nodes.txt").write_text(nodes)
    (path := tmp_path / "strip.inp").write_text(
        "** a comment\n*Node\n*Include, input=nodes.txt\n*Element, type=DC2D4\n"
        "1, 1, 2,\n 5, 4\n2, 2, 3, 6, 5\n*Nset, nset=left, generate\n1, 4, 3\n"
    )
    domain = read(path)
    assert (volume(domain.mesh), length(domain, domain.parts["left"])) == pytest.approx((3, 1))
    assert mesh_files(path) == [path, tmp_path / "nodes.txt"]


ABAQUS = "*Node\n1, 0, 0\n2, 1,\n3, , 2\n4, 1, 2\n*Element, type=CPS3\n1, 1, 2, 3\n2, 2, 4, 3\n"


@pytest.mark.filterwarnings("error::fracfem.AccuracyWarning")
def test_abaqus_blank_coordinates_reference_nodes_and_names_in_any_case(tmp_path):
    sets = "*Node\n9, 5, 5\n*Elset, elset=Sand\n1\n*Elset, elset=SAND\n2\n"
    (tmp_path / "two.inp").write_text(ABAQUS + sets)
    assert area(read(tmp_path / "two.inp"), "Sand") == pytest.approx(2)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("*Elgen\n1, 2, 1, 1", "ELGEN"),
        ("*System\n1, 0, 0", "SYSTEM"),
        ("*Element, type=CPS3, input=more.txt", "INPUT"),
        ("*Node, system=C\n5, 1, 90", "cylindrical"),
    ],
)
def test_abaqus_keywords_that_change_the_mesh_are_not_passed_over(tmp_path, lines, message):
    (tmp_path / "two.inp").write_text(ABAQUS + lines)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "two.inp")


def test_the_names_of_med_families_and_su2_markers(tmp_path):
    mesh = tagged_strip()
    mesh.cell_data = {"cell_tags": [-np.array(tags) for tags in mesh.cell_data["tags"]]}
    mesh.cell_tags = {-1: ["sand", "soil"], -2: ["soil"], -7: ["inlet"]}
    mesh.write(tmp_path / "strip.med")
    domain = read(tmp_path / "strip.med")
    assert (area(domain, "sand"), area(domain, "soil")) == pytest.approx((1, 3))
    assert length(domain, domain.parts["inlet"]) == pytest.approx(1)
    (tmp_path / "one.su2").write_text(
        "NDIME= 2\nNELEM= 1\n5 0 1 2 0\nNPOIN= 3\n0 0 0\n3 0 1\n0 4 2\nNMARK= 2\n"
        "MARKER_TAG= wall\nMARKER_ELEMS= 1\n3 0 1\nMARKER_TAG= außen\nMARKER_ELEMS= 1\n3 1 2\n"
    )
    domain = read(tmp_path / "one.su2")
    assert [length(domain, domain.parts[name]) for name in ("wall", "außen")] == [3, 5]


@pytest.mark.parametrize(
    "suffix", ["vtu", "vtk", "mesh", "inp", "med", "xml", "node", "off", "vol"]
)
def test_a_damaged_file_gets_a_message_and_no_other_output(tmp_path, suffix, capfd):
    for name in (f"bad.{suffix}", "bad.ele"):
        (tmp_path / name).write_text("no mesh\n")
    with pytest.raises(InputError, match=rf"bad\.{suffix}"):
        read(tmp_path / f"bad.{suffix}")
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "suffix", ["off", "bdf", "dat", "ply", "mdpa", "avs", "vol", "mesh", "stl", "post", "wkt"]
)
def test_a_file_that_is_cut_short_is_refused_or_still_whole(tmp_path, suffix):
    meshio.Mesh(STRIP, [("triangle", TRIANGLES)]).write(path := tmp_path / f"strip.{suffix}")
    data, refused = path.read_bytes(), 0
    for size in range(0, len(data), len(data) // 40):
        path.write_bytes(data[:size])
        try:
            assert volume(read(path).mesh) == pytest.approx(3)
        except InputError:
            refused += 1
    assert refused > 30


@pytest.mark.parametrize("binary", [False, True])
def test_legacy_vtk_that_is_cut_within_its_cell_types(tmp_path, binary):
    path = tmp_path / "strip.vtk"
    meshio.Mesh(STRIP, [("triangle", TRIANGLES)]).write(path, "vtk42", binary=binary)
    path.write_bytes(path.read_bytes()[: -5 if binary else -2])
    with pytest.raises(InputError, match=r"strip\.vtk"):
        read(path)


def test_su2_that_is_cut_within_a_marker(tmp_path):
    (tmp_path / "one.su2").write_text(
        "NDIME= 2\nNELEM= 1\n5 0 1 2\nNPOIN= 3\n0 0\n3 0\n0 4\n"
        "NMARK= 1\nMARKER_TAG= wall\nMARKER_ELEMS= 2\n3 0 1\n"
    )
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path / "one.su2")


@pytest.mark.parametrize("suffix", ["obj", "inp", "f3grid"])
@pytest.mark.filterwarnings("error::fracfem.AccuracyWarning")
def test_unused_nodes_show_a_cut_in_a_format_without_counts(tmp_path, suffix):
    mesh = meshio.Mesh(CORNERS[[0, 1, 2, 4]], [("triangle", [[0, 1, 2], [0, 2, 3]])])
    if suffix == "f3grid":
        mesh = meshio.Mesh(CORNERS, [("tetra", TETRAHEDRA)])
    mesh.write(path := tmp_path / f"two.{suffix}")
    assert read(path).cell_count == 2
    lines = [line for line in path.read_text().splitlines(True) if line[:2] != "* "]
    path.write_text("".join(lines[:-1]))
    with pytest.warns(AccuracyWarning, match=r"cut short: no element uses 1 .* \(0, 0, -2\)"):
        read(path)


def test_a_title_in_a_code_page_and_the_line_ends_of_old_macs(tmp_path):
    tagged_strip().write(path := tmp_path / "strip.vtk", binary=False)
    path.write_text(path.read_text().replace("written by", "créé par"), "cp1252", newline="\r")
    assert area(read(path), "2") == pytest.approx(2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_text_format_saved_on_windows(tmp_path, encoding):
    tagged_strip().write(path := tmp_path / "strip.mesh")
    path.write_text(path.read_text(), encoding, newline="\r\n")
    assert area(read(path), "2") == pytest.approx(2)


def test_parametric_nodes_are_named_in_version_2(tmp_path):
    text = (MESHES / "plate-2.2-text.msh").read_bytes().replace(b"Nodes", b"ParametricNodes")
    (tmp_path / "plate.msh").write_bytes(text)
    with pytest.raises(InputError, match="SaveParametric"):
        read(tmp_path / "plate.msh")


def test_facets_from_a_second_file_that_numbers_its_own_nodes(tmp_path):
    meshio.Mesh(STRIP, [("triangle", TRIANGLES)]).write(cells := tmp_path / "cells.xdmf")
    facets = meshio.Mesh(STRIP[[5, 2, 1], :2], [("line", [[0, 1], [1, 2]])], {}, {"f": [[4, 5]]})
    facets.write(path := tmp_path / "facets.xdmf")
    domain = read(cells, facets=path)
    assert [length(domain, domain.parts[name]) for name in "45"] == [1, 2]
    with pytest.raises(InputError, match="marks no facets"):
        read(cells, facets=cells)
    facets.points[0] += 0.5
    facets.write(path)
    with pytest.raises(InputError, match=r"facets\.xdmf: its node at \(3.5, 1.5\)"):
        read(cells, facets=path)


@pytest.mark.parametrize("with_mesh", [False, True])
def test_facets_from_a_second_file_of_dolfinx(tmp_path, with_mesh):
    box = box_domain(MPI.COMM_SELF, [(0, 2), (0, 1)], (2, 2), "triangle")
    with XDMFFile(MPI.COMM_SELF, tmp_path / "cells.xdmf", "w") as file:
        file.write_mesh(box.mesh)
    with XDMFFile(MPI.COMM_SELF, tmp_path / "facets.xdmf", "w") as file:
        if with_mesh:
            file.write_mesh(box.mesh)
        file.write_meshtags(box.facet_tags, box.mesh.geometry)
    domain = read(tmp_path / "cells.xdmf", facets=tmp_path / "facets.xdmf")
    assert [length(domain, domain.parts[name]) for name in "1234"] == [1, 1, 2, 2]


@pytest.mark.parametrize("turn", range(4))
def test_a_concave_quadrilateral_is_split_inside(tmp_path, turn):
    points = [[0, 0, 0], [1, -3, 0], [0.5, 0, 0], [1, 3, 0], [-1, 0, 0]]
    cells = [("quad", [np.roll(range(4), turn)]), ("triangle", [[0, 3, 4]])]
    meshio.Mesh(points, cells).write(tmp_path / "dart.vtu")
    assert volume(read(tmp_path / "dart.vtu").mesh) == pytest.approx(3)


@pytest.mark.parametrize("nodes", [8, 9])
def test_curved_quadrilaterals_keep_their_edges_when_split(tmp_path, nodes):
    square = [[0, 0], [2, 0], [2, 2], [0, 2], [1, -0.3], [2, 1], [1, 2], [0, 1], [1, 1]]
    points = np.pad([*square, [4, 0], [3, 0], [3, 1]], ((0, 0), (0, 1)))
    cells = [(f"quad{nodes}", [range(nodes)]), ("triangle6", [[1, 9, 2, 10, 11, 5]])]
    meshio.Mesh(points, cells).write(tmp_path / "bent.vtu")
    assert volume(read(tmp_path / "bent.vtu").mesh) == pytest.approx(6 + 2 / 3 * 2 * 0.3)


@pytest.mark.parametrize("seed", range(4))
def test_bricks_prisms_and_pyramids_become_conforming_tetrahedra(tmp_path, seed):
    cube = [[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
    points = np.array([*cube, [2, 0, 0], [2, 0, 1], [0.5, 0.5, 2]])
    new = np.random.default_rng(seed).permutation(len(points))
    cells = {"hexahedron": range(8), "wedge": [1, 8, 2, 5, 9, 6], "pyramid": [4, 5, 6, 7, 10]}
    blocks = [(kind, [new[list(nodes)]]) for kind, nodes in (cells | {"quad": range(4)}).items()]
    mesh = meshio.Mesh(points[np.argsort(new)], blocks, cell_data={"tags": [[1], [2], [3], [4]]})
    mesh.write(tmp_path / "house.vtu")
    domain = read(tmp_path / "house.vtu")
    assert [area(domain, name) for name in "123"] == pytest.approx([1, 1 / 2, 1 / 3])
    assert (len(domain.facets(domain.parts["4"])), len(domain.facets(domain.exterior))) == (2, 18)
    assert boundary_is_tagged(domain)


@pytest.mark.skipif(find_spec("gmsh") is None, reason="needs the gmsh extra")
def test_a_geo_file_is_meshed_with_its_includes(tmp_path):
    (tmp_path / "sizes.geo").write_text("Mesh.MeshSizeMax = 0.3; // no System call")
    (path := tmp_path / "plate.geo").write_text(
        'SetFactory("OpenCASCADE"); Include "sizes.geo"; Rectangle(1) = {0, 0, 0, 2, 1};\n'
        'Periodic Curve{2} = {4} Translate {2, 0, 0}; Physical Curve("Löss") = {1}; Save "a.msh";',
        "utf-8-sig",
    )
    domain = read(path, periodic=True)
    assert (volume(domain.mesh), length(domain, domain.exterior)) == pytest.approx((2, 4))
    assert length(domain, domain.parts["Löss"]) == pytest.approx(2)
    assert mesh_files(path) == sorted(tmp_path.iterdir())
    path.write_text("Point(1) = {0, 0")
    with pytest.raises(InputError, match=r"Gmsh could not mesh it: .*syntax error"):
        read(path)


def test_a_geo_file_may_not_run_programs(tmp_path):
    (tmp_path / "run.geo").write_text('SystemCall "true";')
    with pytest.raises(InputError, match="runs a program"):
        read(tmp_path / "run.geo")
