"""VTK, Medit, Abaqus, Nastran and DOLFIN meshes, and the formats that are only recognised."""

from math import pi

import meshio
import numpy as np
import pytest
from checks import assert_file_refused, close
from launch import ROOT, computed
from measures import all_corners, boundary_measure, boundary_points, measure, notes
from mesh_writers import CAVITY, OCC, save_with_gmsh

import rtpost
from rtpost import shapes
from rtpost._mesh.layout import DISTORTION

DISK = OCC + "Disk(1) = {0, 0, 0, 1}; Physical Surface(1) = {1}; Physical Curve(2) = {1};"
ROD = (
    OCC + "Cylinder(1) = {0, 0, 0, 0, 0, 1, 1}; Physical Volume(1) = {1}; Physical Surface(2)={1};"
)
PHYSICAL = {"SaveElementTagType": 2}  # or gmsh would write its entities' numbers


def written(folder, name, text):
    (path := folder / name).write_text(text)
    return path


def check_cavity(domain, keys=(1, 2, 1, 3)):
    assert [measure(domain, key) for key in keys[:2]] == close([0.45, 0.15])
    assert [boundary_measure(domain, key) for key in (*keys[2:], None)] == close([0.6, 1, 3.2])
    assert notes(domain) == ""
    assert DISTORTION not in domain._layout.fields


def cavity_for_meshio(tags):
    source = meshio.read(ROOT / "meshes" / "cavity.msh", "gmsh")
    values = source.cell_data["gmsh:physical"]
    sets = {name: source.cell_sets[name] for name in ("air", "foam", "left", "floor")}
    return meshio.Mesh(source.points, source.cells, cell_data={tags: values}, cell_sets=sets)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.vtk", {"Binary": 1}),
        ("a.mesh", {}),
        ("a.bdf", {"BdfFieldFormat": 0}),
        ("a.bdf", {"BdfFieldFormat": 1, "RecombineAll": 1}),
        ("a.bdf", {"BdfFieldFormat": 2}),
    ],
    ids=str,
)
def test_numbered_groups_from_gmsh(tmp_path, name, options):
    check_cavity(shapes.read(save_with_gmsh(tmp_path, CAVITY, name, **PHYSICAL, **options)))


def test_named_groups_from_gmsh(tmp_path):
    domain = shapes.read(save_with_gmsh(tmp_path, CAVITY, "a.inp", SaveGroupsOfNodes=1))
    check_cavity(domain, ("air", "foam", "left", "floor"))
    assert "air" not in domain.boundaries


@pytest.mark.parametrize(
    ("name", "tags"),
    [("a.vtk", "id"), ("a.vtu", "id"), ("a.mesh", "medit:ref"), ("a.nas", "nastran:ref")],
)
def test_numbered_groups_from_meshio(tmp_path, name, tags):
    mesh = cavity_for_meshio(tags)
    mesh.cell_sets = {}
    mesh.write(tmp_path / name)
    check_cavity(shapes.read(tmp_path / name))


def test_named_groups_from_meshio(tmp_path):
    cavity_for_meshio("id").write(tmp_path / "a.inp")
    check_cavity(shapes.read(tmp_path / "a.inp"), ("air", "foam", "left", "floor"))


@pytest.mark.parametrize("script", [DISK, ROD], ids=["disk", "rod"])
def test_curved_cells_have_their_nodes_in_order(tmp_path, script):
    options = {"ElementOrder": 2, "MeshSizeMin": 0.6, "MeshSizeMax": 0.6, **PHYSICAL}
    source = save_with_gmsh(tmp_path, script, **options)
    expected = [measure(domain := shapes.read(source), 1), boundary_measure(domain, 2)]
    assert expected == close([pi, 2 * pi], 1e-3)
    mesh = meshio.read(source, "gmsh")
    mesh = meshio.Mesh(mesh.points + 2, mesh.cells[-1:])  # its Nastran fields lack room for signs
    for suffix in ("vtk", "mesh", "inp", "bdf"):
        path = save_with_gmsh(tmp_path, script, f"a.{suffix}", BdfFieldFormat=2, **options)
        domain = shapes.read(path)
        wall = domain.boundaries[-1]
        assert [measure(domain), boundary_measure(domain, wall)] == close(expected, 1e-7)
    for suffix in ("vtu", "inp", "bdf"):
        mesh.write(path := tmp_path / f"b.{suffix}")
        assert measure(shapes.read(path)) == close(expected[0], 1e-10)


VTU = '<VTKFile type="UnstructuredGrid"><UnstructuredGrid>{}</UnstructuredGrid></VTKFile>'
PIECE = """<Piece NumberOfPoints="4" NumberOfCells="2">
<Points><DataArray type="Float64" NumberOfComponents="3">0 0 0 1 0 0 1 1 0 0 1 0</DataArray>
</Points>
<Cells><DataArray type="Int32" Name="connectivity">0 1 2 0 2 3</DataArray>
<DataArray type="Int32" Name="offsets">3 6</DataArray>
<DataArray type="Int8" Name="types">69 69</DataArray></Cells>
<CellData><DataArray type="UInt8" Name="vtkGhostType">0 0</DataArray>
<DataArray type="Float64" Name="pressure">1 2</DataArray>
<DataArray type="Int32" Name="material">4 5</DataArray>
<DataArray type="Int32" Name="colour">1 1</DataArray></CellData></Piece>"""
VTK = """# vtk DataFile Version 2.0\nsquare\nASCII\nDATASET UNSTRUCTURED_GRID
POINTS 4 double\n0 0 0 1 0 0 1 1 0 0 1 0\nCELLS 2 8\n3 0 1 2\n3 0 2 3\nCELL_TYPES 2\n5\n5\n"""


def test_lagrange_cells_and_the_choice_of_tags(tmp_path):
    domain = shapes.read(written(tmp_path, "a.vtu", VTU.format(PIECE)))
    assert [measure(domain, key) for key in (4, 5)] == close([0.5, 0.5])
    assert notes(domain).endswith("not 'colour', 'pressure'.")


MEDIT = """MeshVersionFormatted 1\n# 5 Triangles\nDimension 2\nIdentifier\n"G=End;1, Date: 1"
Vertices 4\n0 0 1  0.1 0 1  0.1 1.D0 1  0 1e0 1\nCorners 1 1\nHexahedra 0
Edges 1\n1 2 7\nTriangles\n2\n1 2 3 0\n1 3 4 5\nSubDomainFromMesh 1 3 1 1 0\nEnd\n"""


def test_medit_keeps_all_digits_of_version_1(tmp_path):
    domain = shapes.read(written(tmp_path, "a.mesh", MEDIT))
    assert all_corners(domain)[..., 0].max() == 0.1
    assert [measure(domain, 5), boundary_measure(domain, 7)] == close([0.05, 0.1])


ABAQUS = """*Heading\n** Job name: plate\n*Part, name=Plate\n*Node
 1, 0., 0.\n 2, 2., 0.\n** a comment among the data\n 3, 2., 1.\n*node\n 40, 0., 1.
*Element, type=DC2D3\n1, 1, 2,\n 3\n*element,\n type=ac2d3, elset="Upper, left"\n2, 1, 3, 40
*Nset, nset=Set-1\n1, 2, 3, 40\n*Elset, elset=Set-1, generate\n1, 2, 1
*End Part\n*Part, name=Unused\n*Node\n1, 9., 9.\n*End Part
*Assembly, name=Assembly\n*Instance, name=Plate-1, part=PLATE\n*End Instance\n{}
*Nset, nset=Fixed, instance=Plate-1\n1, 40\n*Elset, elset=Fixed, instance=Plate-1\n2,
*Elset, elset=_Load_S2, internal, instance=Plate-1\n1,
*Surface, type=ELEMENT, name=Load\n_Load_S2, S2\nPlate-1.2, S2
*Surface, name=Skin\nplate-1.set-1,\n*End Assembly\n*Step\n*Node Output\nU,\n*End Step\n"""
SECOND = (
    "*Instance, name=Plate-2, part=Plate\n5., 0., 0.\n5., 0., 0., 5., 0., 1., 90.\n*End Instance"
)


def test_abaqus_sets_and_surfaces(tmp_path):
    domain = shapes.read(written(tmp_path, "a.inp", ABAQUS.format("")))
    assert domain.regions == ("Upper, left", "Set-1", "Fixed")
    assert [measure(domain, key) for key in domain.regions] == close([1, 2, 1])
    assert [boundary_measure(domain, key) for key in ("Fixed", "Load", "Skin")] == close([1, 3, 6])
    assert boundary_points(domain, "Fixed")[:, 0].max() == 0
    assert DISTORTION not in domain._layout.fields


def test_abaqus_instances_are_moved_on_every_rank(tmp_path):
    path = written(tmp_path, "a.inp", ABAQUS.format(SECOND))
    source = f"""
        from measures import boundary_points, measure
        domain = rtpost.shapes.read({str(path)!r})
        edge = boundary_points(domain, "Plate-2.Set-1")
        marked = domain.comm.allgather(list(domain._layout.fields))
        answer = [measure(domain), *edge.min(0), *edge.max(0)], marked
    """
    sizes, marked = computed(source, ranks=2)
    assert sizes == pytest.approx([4, 4, 0, 5, 2], abs=1e-14)
    assert marked == [[DISTORTION]] * 2


def test_abaqus_faces_of_a_tetrahedron_and_included_files(tmp_path):
    written(tmp_path, "nodes.txt", "1, 0, 0, 0\n2, 1, 0, 0\n3, 0, 2, 0\n4, 0, 0, 3D0")
    text = "*NODE\n*INCLUDE, INPUT=nodes.txt\n*ELEMENT, TYPE=C3D4H\n7, 1, 2, 3, 4\n"
    text += "".join(f"*SURFACE, NAME=face{n}\nlater, S{n}\n" for n in (1, 2, 3, 4))
    text += "*ELSET, ELSET=LATER\n7"
    domain = shapes.read(written(tmp_path, "a.inp", text))
    assert [boundary_measure(domain, f"face{n}") for n in (1, 2, 3, 4)] == close([1, 1.5, 3.5, 3])


NASTRAN = """SOL 103\nCEND\nTITLE = GRID, PLATE\nbegin bulk\n$ a comment
grid,1,,0.,0.,0.
GRID           2           2.5-1      0.      0.
GRID*                  3                          .025+1           1.D+0*G3
*G3                   0.
GRID\t40\t\t\t1.
ctria3,1,7,1,2,3 $ another
CTRIA3*                2               8               1               3
*                     40
CBAR           3       9       1       2      0.      0.      1.
CONM2,4,1,,1.\nCORD2R,5,,0.,0.,0.,0.,0.,1.,+C\n+C,1.,0.,0.\nPSHELL,7,1,.1\nENDDATA\n"""


def test_nastran_fields(tmp_path):
    domain = shapes.read(written(tmp_path, "a.fem", NASTRAN))
    assert [measure(domain, 7), measure(domain, 8)] == close([0.125, 0.125])
    assert boundary_measure(domain, 9) == close(0.25)


def dolfin_files(folder, order):
    """The cavity as dolfin-convert leaves it, by a DOLFIN that numbers facets in this `order`."""
    mesh = cavity_for_meshio("id")
    cells, ids = mesh.cells_dict, mesh.cell_data_dict["id"]
    data = {"physical_region": [ids["triangle"]]}
    plane = meshio.Mesh(mesh.points[:, :2], [("triangle", cells["triangle"])], cell_data=data)
    plane.write(folder / "a.xml")
    tags = dict(zip(map(tuple, np.sort(cells["line"])), ids["line"], strict=True))
    met = [f for a, b, c in np.sort(cells["triangle"]) for f in ((b, c), (a, c), (a, b))]
    values = [tags.get(facet, 0) for facet in order(dict.fromkeys(met))]
    rows = "".join(f'<entity index="{i}" value="{value}"/>' for i, value in enumerate(values))
    function = f'<mesh_function type="uint" dim="1" size="{len(values)}">{rows}</mesh_function>'
    written(folder, "a_facet_region.xml", f"<dolfin>{function}</dolfin>")
    return folder / "a.xml"


@pytest.mark.parametrize("order", [sorted, list])
def test_dolfin_companions(tmp_path, order):
    check_cavity(shapes.read(dolfin_files(tmp_path, order)))


def test_dolfin_companions_that_do_not_fit(tmp_path):
    assert_file_refused(dolfin_files(tmp_path, lambda facets: list(facets)[::-1]), "do not fit")
    assert_file_refused(
        dolfin_files(tmp_path, lambda f: list(f)[1:]), "a_facet_region.xml: it marks"
    )


DOLFIN = """<dolfin><mesh celltype="triangle" dim="2"><vertices size="3">
<vertex index="1" x="3" y="0"/><vertex index="0" x="0" y="0"/><vertex index="2" x="0" y="4"/>
</vertices><cells size="1"><triangle index="0" v0="2" v1="0" v2="1"/></cells><domains>
<mesh_value_collection type="uint" dim="1" size="3">
<value cell_index="0" local_entity="0" value="1"/>
<value cell_index="0" local_entity="1" value="18446744073709551615"/>
<value cell_index="0" local_entity="2" value="2"/></mesh_value_collection>
<mesh_value_collection type="uint" dim="2" size="1">
<value cell_index="0" local_entity="0" value="9"/>
</mesh_value_collection></domains></mesh></dolfin>"""


def test_dolfin_value_collections(tmp_path):
    domain = shapes.read(written(tmp_path, "a.xml", DOLFIN))
    assert [boundary_measure(domain, key) for key in domain.boundaries] == close([5, 3])
    assert measure(domain, 9) == close(6)


ONE_PLATE = ABAQUS.format("")
REFUSED = [
    ("a.vtu", VTU.format(PIECE * 2), "2 pieces"),
    ("a.vtu", VTU.format(PIECE.replace("69 69", "5 6")), "VTK's type 6"),
    ("a.vtu", VTU.format(PIECE)[:300], "truncated"),
    ("a.vtk", VTK[:-2], "truncated"),
    ("a.vtk", VTK.replace("UNSTRUCTURED_GRID", "POLYDATA"), "POLYDATA"),
    ("a.mesh", MEDIT[:-36], "truncated"),
    ("a.mesh", MEDIT.replace("1 3 4 5", ""), "the 2 triangles"),
    ("a.mesh", MEDIT.replace("1 3 4 5", "1 3 0 5"), "nodes that it does not have"),
    ("a.mesh", MEDIT.replace("Hexahedra 0", "TrianglesP3 1"), "TrianglesP3"),
    ("a.inp", ONE_PLATE[:150], "truncated"),
    ("a.inp", ONE_PLATE.replace("DC2D3", "C3D8R"), "C3D8R"),
    ("a.inp", ONE_PLATE.replace("3, 40\n*Nset", "3, 41\n*Nset"), "nodes that it does not have"),
    ("a.inp", ONE_PLATE.replace("*node", "*node, system=C"), "coordinate system"),
    ("a.inp", ONE_PLATE.replace("*node", "*Ngen"), "NGEN"),
    ("a.inp", ONE_PLATE.replace(" 40, 0.", " 3, 0."), "one number to several nodes"),
    ("a.inp", ABAQUS.format("*Tie, name=glue"), "TIE"),
    ("a.inp", "*Include, input=a.inp", "includes itself"),
    ("a.bdf", "INCLUDE 'grids.bdf'\nENDDATA", "grids.bdf, which is missing"),
    ("a.bdf", NASTRAN.partition("CONM2")[0], "cut off"),
    ("a.bdf", NASTRAN.replace("grid,1,,", "grid,1,6,"), "coordinate system 6"),
    ("a.bdf", NASTRAN.replace("$ a comment", "GRDSET,,6"), "coordinate system 6"),
    ("a.bdf", NASTRAN.replace("CONM2", "CHEXA"), "CHEXA"),
    ("a.bdf", NASTRAN.replace("ctria3,1,7,1,2,3", "ctria6,1,7,1,2,3,40"), "4 nodes"),
    ("a.bdf", NASTRAN.replace("\n+C,", "\n+D,"), "does not follow"),
    ("a.bdf", NASTRAN.replace("CONM2", "="), "repeats"),
    ("a.bdf", NASTRAN.replace("PSHELL", "BEGIN SUPER=1\n$"), "superelements"),
    ("a.xml", DOLFIN[:200], "truncated"),
    ("a.xml", DOLFIN.replace('cell_index="0"', 'cell_index="1"'), "does not have"),
    ("a.msh", "4 2 4\n0 0 1\n", "FreeFEM mesh.*savemesh"),
    ("a.msh", '(0 "Created by Fluent")\n', "Fluent mesh.*export"),
    ("a.mesh", "MFEM mesh v1.0\n", "MFEM mesh.*PrintVTK"),
    ("a.vol", "# Generated by NETGEN\n\nmesh3d\n", "Netgen mesh.*Gmsh2"),
    ("a.IGS", "", "IGES.*STEP"),
    ("a.unv", "", "UNV.*gmsh a.unv"),
    ("a.exo", "", "Exodus.*meshio convert"),
]


@pytest.mark.parametrize(("name", "text", "cause"), REFUSED, ids=[case[2] for case in REFUSED])
def test_refused_files(tmp_path, capfd, name, text, cause):
    assert_file_refused(written(tmp_path, name, text), cause)
    assert capfd.readouterr() == ("", "")


def test_no_format_is_run_as_a_script(tmp_path):
    script = f'Printf("ran") > "{tmp_path}/marker";\n{CAVITY}'
    for suffix in ("vtk", "vtu", "mesh", "inp", "bdf", "xml", "stl", "obj"):
        assert_file_refused(written(tmp_path, f"a.{suffix}", script), "not an? ")
    assert not (tmp_path / "marker").exists()


MIXED_ENDS = (
    b"$MeshFormat\r\n2.2 0 8\r\n$EndMeshFormat\r\n$Nodes\r\n4\r\n1 0 0 0\r\n2 1 0 0\r\n3 1 1 0\n"
    b"4 0 1 0\n$EndNodes\n$Elements\n2\n1 2 2 1 1 1 2 3\n2 2 2 1 1 1 3 4\n$EndElements\n"
)


def test_line_ends_of_a_text_msh(tmp_path):
    path = tmp_path / "a.msh"
    path.write_bytes(b"\r".join(MIXED_ENDS.splitlines()))
    assert measure(shapes.read(path)) == close(1)
    path.write_bytes(MIXED_ENDS)
    result = rtpost.solve(rtpost.Problem(path), count=1, tol=1e-6)
    assert result.eigenvalues[0] == close(2 * pi**2, 1e-6)


def test_a_binary_msh_keeps_bytes_that_look_like_line_ends(tmp_path):
    side = np.frombuffer(b"\r\n\r\r\n\r\xf0\x3f", "<f8")[0]
    square = meshio.Mesh([(0, 0, 0), (side, 0, 0), (0, 1, 0)], [("triangle", [(0, 1, 2)])])
    square.write(tmp_path / "a.msh", "gmsh22", binary=True)
    assert all_corners(shapes.read(tmp_path / "a.msh")).max() == side
