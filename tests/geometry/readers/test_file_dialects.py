"""The ways in which programs differ when they write one format, and files that are cut off."""

import zlib
from math import pi

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from launch import DATA
from measures import all_corners, boundary_measure, boundary_points, is_curved, measure, notes
from mesh_writers import CAVITY, save_with_gmsh

import rtpost
from rtpost import InputError, shapes

SAMPLES = DATA / "meshes"


def close(value, rel=1e-12):
    return pytest.approx(value, rel=rel, abs=1e-15)


@pytest.fixture
def read(tmp_path):
    """Read a file with this suffix and content."""

    def read(suffix, content):
        path = tmp_path / f"a.{suffix}"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return shapes.read(path)

    return read


def sample(name):
    return (SAMPLES / name).read_text()


def regions(domain):
    return {int(key) if key.isdigit() else key: measure(domain, key) for key in domain.regions}


def centre(domain, boundary):
    """The middle of the box around a boundary."""
    points = boundary_points(domain, boundary)
    return ((points.min(axis=0) + points.max(axis=0)) / 2).tolist()


@pytest.mark.parametrize(
    ("name", "whole", "parts"),
    [
        ("abbreviated_generate.inp", 3, {"Eall": 2, "both": 2, "three": 3}),
        ("node_input.inp", 2, {"Eall": 2}),
        ("version_2_2.vtu", 2, {}),
        ("two_celldata.vtu", 2, {1: 1, 2: 1}),
        ("float_markers.vtu", 2, {1: 1, 2: 1}),
        ("no_end.mesh", 1 / 6, {7: 1 / 6}),
        ("creep_card.bdf", 1 / 6, {1: 1 / 6}),
        ("comma_continuation.bdf", 1 / 6, {1: 1 / 6}),
        ("suffix.dat", 1 / 6, {1: 1 / 6}),
    ],
)
def test_samples(name, whole, parts):
    domain = shapes.read(SAMPLES / name)
    assert measure(domain) == close(whole)
    assert regions(domain) == close(parts)
    assert notes(domain).endswith("not 'g'.") if name == "two_celldata.vtu" else not notes(domain)


def test_calculix_numbers_the_edges_of_shells_from_3():
    domain = shapes.read(SAMPLES / "calculix_shell_faces.inp")
    assert "side" not in domain.boundaries
    places = [centre(domain, name) for name in ("bottom", "right", "top", "left")]
    assert np.array(places) == close(np.array([(1, 0), (2, 0.5), (1, 1), (0, 0.5)]))


RECTANGLE = "*NODE\n1, 0, 0\n2, 2, 0\n3, 2, 1\n4, 0, 1\n"


@pytest.mark.parametrize(
    ("kind", "labels", "expected"),
    [
        ("CPS4", ["S3"], (1, 1)),
        ("CAX4", ["S2"], (2, 0.5)),
        ("S4R", ["E3"], (1, 1)),
        ("M3D4", ["S3"], (1, 0)),
        ("CPE4", ["S1", "S3"], (1, 0.5)),
        ("S4", ["EDGE"], (1, 0.5)),
        ("S4", ["", "SPOS", "SNEG", "S1", "S2"], None),
        ("CPS4", ["SP", "SN", "S5", "S6"], None),
    ],
    ids=str,
)
def test_faces_of_plane_elements_and_of_shells(read, kind, labels, expected):
    surfaces = "".join(f"*SURFACE, NAME=side\n1, {label}\n" for label in labels)
    domain = read("inp", f"{RECTANGLE}*ELEMENT, TYPE={kind}\n1, 1, 2, 3, 4\n{surfaces}")
    assert centre(domain, "side") == close(expected) if expected else not domain.boundaries


def test_only_the_faces_of_a_shell_name_the_boundary_of_a_solid(read):
    text = "*NODE\n1,0,0,0\n2,1,0,0\n3,0,1,0\n4,0,0,1\n*ELEMENT,TYPE=C3D4\n1,1,2,3,4\n"
    text += "*ELEMENT,TYPE=S3\n2,1,2,3\n*ELEMENT,TYPE=U1\n3,1,2\n*ELEMENT,TYPE=MAX2\n4,1,2,3\n"
    text += "".join(f"*SURFACE,NAME={label}\n2,{label}\n" for label in ("SPOS", "E1", "S3"))
    assert (domain := read("inp", text)).boundaries == ("SPOS",)
    assert [boundary_measure(domain, "SPOS"), centre(domain, "SPOS")[2]] == close([0.5, 0])


def test_abaqus_abbreviations_and_data_in_other_files(tmp_path, read):
    for name, text in {"cells": "1, 1, 2, 3\n3, 1, 3, 4", "ends": "1, 4", "more": "*END"}.items():
        (tmp_path / name).write_text(text)
    text = f"""*PART, NA=p\n{RECTANGLE}*ELEM, TY=CPS3, ELS=interior, INP=cells
        *ELS, EL=both,\nGENER\n1, 3, 2\n*ELSET, ELSET=copy,\ninterior\n*NSE, NS=ends, INPUT=ends
        *NSET, NSET=left\n2, 3\n*SURF, NA=left, TY=NO\nends\n*END PA
        *INST, N=one, P=p\n1, 0, 0\n* End Inst\n*INCL, I=more\n*AMPLITUDE, INPUT=absent"""
    domain = read("inp", text)
    assert regions(domain) == close({"interior": 2, "both": 2, "copy": 2})
    assert centre(domain, "left") == close([1, 0.5])


def test_rounded_middle_nodes_leave_a_rectangle_straight():
    result = rtpost.solve(rtpost.Problem(SAMPLES / "rounded_quad8.inp"), count=1)
    assert result.bounds == "guaranteed"
    assert result.lower[0] <= pi**2 * (1 + 0.333333**-2) <= result.upper[0]


@pytest.mark.parametrize("bulge", [0.3, 1e-7])
def test_a_quadrilateral_keeps_its_curved_side(read, bulge):
    text = f"{RECTANGLE}5, 1, {-bulge}\n6, 2, 0.5\n7, 1, 1\n8, 0, 0.5\n"
    domain = read("inp", text + "*ELEMENT, TYPE=CPS8\n1, 1, 2, 3, 4, 5, 6, 7, 8")
    assert measure(domain) == close(2 + 4 / 3 * bulge)
    assert "curved cells" in notes(domain)


@pytest.mark.parametrize(("order", "incomplete"), [(2, 0), (2, 1), (3, 0), (3, 1)])
def test_curved_quadrilaterals_cover_what_triangles_do(tmp_path, order, incomplete):
    script = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Transfinite Curve{1} = 13;'
    triangles = shapes.read(save_with_gmsh(tmp_path, script, ElementOrder=order))
    options = {"RecombineAll": 1, "SecondOrderIncomplete": incomplete}
    domain = shapes.read(save_with_gmsh(tmp_path, script, ElementOrder=order, **options))
    assert is_curved(domain)
    assert measure(domain) == close(measure(triangles))


def test_a_triangle_may_be_written_as_a_quadrilateral(read):
    domain = read("inp", RECTANGLE + "*ELEMENT, TYPE=CPS4\n1, 1, 2, 3, 3\n2, 1, 3, 4, 1")
    assert measure(domain) == close(2)


TETRAHEDRON = sample("suffix.dat").removesuffix("ENDDATA\n")


@pytest.mark.parametrize(
    "cards",
    [
        "CNEW,7,1,2.5,ON",
        "CYJOIN,1,C,1,2,3,4",
        "CBEND,2,9,1,2,3",
        "DEQATN  1       F(A,B) = A*B\n        +A",
        "SPC1,1,123,1\n=,=,=,*1\n=2",
        "GRID,9,5,1.,1.,1.",
    ],
)
def test_nastran_cards_that_are_no_cells(read, cards):
    assert measure(read("bdf", f"{TETRAHEDRON}{cards}\nENDDATA")) == close(1 / 6)


def test_nastran_nodes_may_go_on_after_a_comma(read):
    text = TETRAHEDRON.replace("1,2,3,4", "1,2,\n 3,4").replace("0.,0.,1.", "0.,\n0.,3.")
    assert measure(read("bdf", text + "PSOLID,1,1")) == close(1 / 2)


def test_nastran_coordinate_systems(read):
    text = """CORD2R,1,,5.,0.,0.,5.,0.,1.\n,5.,1.,0.\nCORD2C,2,1,0.,0.,0.,0.,0.,1.\n,1.,0.,0.
CORD2S,3,2,0.,0.,0.,0.,0.,1.\n,1.,90.,0.\nGRDSET,,1\nGRID,1,0,5.,0.,0.\nGRID,2,,1.,0.,0.
GRID,3,2,2.,90.,0.\nGRID,4,3,2.,60.,90.\nCTETRA,1,1,1,2,3,4\nENDDATA"""
    corners = sorted(all_corners(read("bdf", text))[0].tolist())
    assert np.array(corners) == close(
        np.array([(3, 0, 0), (5, -(3**0.5), 1), (5, 0, 0), (5, 1, 0)])
    )


def test_medit_sections_that_are_no_cells_and_references_as_floats(read):
    text = sample("no_end.mesh").replace("4 7", "4 7.0") + "RequiredTetrahedra 1 1\n"
    assert regions(read("mesh", text)) == close({7: 1 / 6})
    assert "Check that it is whole" in notes(
        read("mesh", text.replace("1 0\nT", "1 0 2 2 2 0\nT").replace("\n4\n", "\n5\n"))
    )


def test_msh_sections_that_are_no_cells(tmp_path, read):
    text = save_with_gmsh(tmp_path, CAVITY).read_text()
    text = f"$Info\nfirst\n$EndInfo\n{text}$NodeData\nnp.float64(1)\n$EndNodeData\nlast words\n"
    assert regions(read("msh", text)) == close({"air": 0.45, "foam": 0.15})


POINTS = [0, 0, 0, 0.1, 0, 0, 0.1, 1, 0, 0, 1, 0, 0.3, 0, 0, 0.3, 1, 0]
CELLS = [(2, [0, 1]), (5, [0, 1, 2]), (69, [0, 2, 3]), (8, [1, 4, 2, 5])]
TYPES, NODES = [kind for kind, _ in CELLS], [node for _, nodes in CELLS for node in nodes]
OFFSETS, TAGS = np.cumsum([len(nodes) for _, nodes in CELLS]).tolist(), [0, 10, 13, 10]


@pytest.mark.parametrize("recent", [False, True])
@pytest.mark.parametrize("storage", ["ASCII", "BINARY"])
def test_legacy_vtk_with_other_sections_and_no_last_newline(read, storage, recent):
    cells = [("CELLS 4 16", "i4", [n for _, nodes in CELLS for n in (len(nodes), *nodes)])]
    if recent:
        cells = [("CELLS 5 12\nOFFSETS vtktypeint64", "i8", [0, *OFFSETS])]
        cells += [("CONNECTIVITY vtktypeint64", "i8", NODES)]
    sections = [
        ("POINTS 6 float", "f4", POINTS)
        if storage == "ASCII"
        else ("POINTS 6 double", "f8", POINTS),
        ("METADATA\nINFORMATION 0", "i4", []),
        *cells,
        ("CELL_TYPES 4", "i4", TYPES),
        ("POINT_DATA 6\nSCALARS number int\nLOOKUP_TABLE default", "i4", range(6)),
        ("CELL_DATA 4\nNORMALS normal float", "f4", range(12)),
        ("SCALARS pressure float 1\nLOOKUP_TABLE colours", "f4", [0.5] * 4),
        ("LOOKUP_TABLE colours 1", "u1", [1] * 4),
        ("FIELD data 2\nnames 1 4 string\na\nb\nc\nd\ntag 1 4 int", "i4", TAGS),
    ]
    lines = [f"# vtk DataFile Version 3.0\n\n{storage}\nDATASET UNSTRUCTURED_GRID".encode()]
    for heading, kind, values in sections:
        text = " ".join(map(str, values)).encode()
        lines += [
            heading.encode(),
            text if storage == "ASCII" else np.array(values, ">" + kind).tobytes(),
        ]
    content = b"\n".join(lines)
    assert regions(read("vtk", content)) == close({10: 0.25, 13: 0.05})
    if storage == "BINARY":
        assert regions(read("vtk", content.replace(b"\nCELL_", b"CELL_"))) == close(
            {10: 0.25, 13: 0.05}
        )


@pytest.mark.parametrize("compressed", [False, True])
def test_vtu_with_raw_data_and_other_arrays(read, compressed):
    data = b""

    def array(name, kind, values, width=1):
        nonlocal data
        raw = np.array(values, kind.lower().replace("string", "u1")).tobytes()
        sizes = [1, len(raw), len(raw), len(zlib.compress(raw))] if compressed else [len(raw)]
        offset = len(data)
        data += np.array(sizes, "<u4").tobytes() + (zlib.compress(raw) if compressed else raw)
        return f"""<DataArray Name="{name}" type="{kind}" NumberOfComponents="{width}"
            format="appended" offset="{offset}  "/>"""

    head = f"""<VTKFile type="UnstructuredGrid" version="2.3" byte_order="LittleEndian"
        {'compressor="vtkZLibDataCompressor"' * compressed}><UnstructuredGrid>
        <FieldData>{array("title", "String", [65, 0])}</FieldData>
        <Piece NumberOfPoints="6" NumberOfCells="4">
        <CellData>{array("names", "String", [65, 0] * 4)}{array("tag", "Float32", TAGS)}</CellData>
        <Points>{array("points", "Float64", POINTS, 3)}</Points>
        <Cells>{array("connectivity", "Int32", NODES)}{array("offsets", "UInt64", OFFSETS)}
        {array("types", "UInt8", TYPES)}</Cells></Piece></UnstructuredGrid>"""
    content = head.encode() + b'<AppendedData encoding="raw">_' + data
    domain = read("vtu", content + b"</AppendedData></VTKFile>")
    assert regions(domain) == close({10: 0.25, 13: 0.05})
    with pytest.raises(InputError, match="truncated"):
        read("vtu", content[:-5])


def test_vtu_from_dolfinx(tmp_path):
    mesh = dolfinx.mesh.create_box(MPI.COMM_SELF, [(0, 0, 0), (1, 2, 3)], (2, 1, 1))
    with dolfinx.io.VTKFile(MPI.COMM_SELF, tmp_path / "a.pvd", "w") as file:
        file.write_mesh(mesh)
    domain = shapes.read(next(tmp_path.glob("*.vtu")))
    assert [measure(domain), boundary_measure(domain)] == close([6, 22])


@pytest.mark.parametrize("suffix", ["vtk", "vtu", "xdmf", "xml"])
def test_whole_floats_are_markers_and_other_floats_are_not(tmp_path, suffix):
    points, cells = [(0.0, 0), (2, 0), (2, 1), (0, 2)], [("triangle", [(0, 1, 2), (0, 2, 3)])]
    for values, expected in [([3.0, 5.0], {3: 1, 5: 2}), ([3.0, 5.5], {})]:
        mesh = meshio.Mesh(points, cells, cell_data={"physical_region": [values]})
        mesh.write(tmp_path / f"a.{suffix}")
        assert regions(shapes.read(tmp_path / f"a.{suffix}")) == close(expected)


@pytest.mark.parametrize(
    ("suffix", "text", "cause"),
    [
        ("bdf", TETRAHEDRON + "CNEW,2,1,1,2,3,4\nENDDATA", "CNEW cells"),
        ("bdf", TETRAHEDRON + "CTETRA 2,1,1,2,3,4\nENDDATA", "not a card"),
        ("bdf", TETRAHEDRON + "GRID,5,,1.,1.,1.\nPSOLID,1,1", "lacks the last line"),
        ("dat", "0.1 0.2\n", "not a Nastran mesh"),
        ("inp", sample("rounded_quad8.inp") + "*ELEMENT,TYPE=U2\n2,1,\n2,3\n", "U2 cells"),
        ("inp", sample("rounded_quad8.inp") + "*SURFACE,NAME=a\n1,X1", "unknown face X1"),
        ("inp", RECTANGLE + "*NSET,NSET=a,IN=b\n1", "IN may stand for"),
        ("inp", RECTANGLE + "*ELEMENT,TYPE=T2D2\n1,1,2", "no triangles"),
        ("inp", RECTANGLE + "*ELEMENT,TYPE=CPS3\n1,1,2,9", "nodes that it does not have"),
        ("mesh", sample("no_end.mesh") + "Pentahedra 1 1 2 3 4 1 2 0", "Pentahedra cells"),
        ("mesh", sample("no_end.mesh").replace("\n4\n", "\n5\n"), "the 5 vertices"),
        ("vtu", sample("version_2_2.vtu").replace("</Cells>", "</Cell>"), "mismatched tag"),
        ("vtu", sample("version_2_2.vtu").replace("69 69", "69 42"), "type 42"),
        ("msh", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n", "no elements"),
        ("stl", "a text", "not an STL file"),
    ],
    ids=lambda value: value if "\n" not in value else "",
)
def test_whole_files_are_refused_for_their_own_fault(read, suffix, text, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read(suffix, text)
    assert "truncated" not in str(refusal.value).partition(": ")[2]


@pytest.mark.parametrize(("suffix", "binary"), [("vtk", 0), ("vtk", 1), ("mesh", 0), ("stl", 0)])
def test_files_that_are_cut_off(tmp_path, read, suffix, binary):
    content = save_with_gmsh(tmp_path, CAVITY, f"b.{suffix}", Binary=binary).read_bytes()
    for share in (0.2, 0.7, 0.98):
        with pytest.raises(InputError, match="it is truncated"):
            read(suffix, content[: int(share * len(content))])
