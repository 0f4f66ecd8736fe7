"""Mesh and geometry files: an ordinary one is read like a clean one, and the rest are refused."""

import re
import sys
from math import pi
from pathlib import Path
from types import ModuleType

from mpi4py import MPI

import dolfinx
import meshio
import pytest
import ufl
from checks import assert_file_refused, close
from dolfinx.io.gmsh import read_from_msh
from launch import ROOT, SHARED
from measures import (
    boundary_measure,
    boundary_points,
    domain_of,
    is_curved,
    measure,
    notes,
    refined,
    vertex_count,
)
from mesh_writers import CAVITY, OCC, save_with_gmsh, write_geo, write_msh

from rtpost import shapes

SAMPLES = ROOT / "meshes"
OUTSIDE = SHARED / "meshes"

UNNAMED_CAVITY = CAVITY.partition("Physical")[0]
DISK = OCC + "Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.4;\n"
BOX = OCC + "Box(1) = {0, 0, 0, 1, 1, 1}; MeshSize{PointsOf{Volume{1};}} = 1;\n"
TWO_SQUARES = OCC + "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1};\n"
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
HALVES = [(0, 1, 2), (0, 2, 3)]


def check_cavity(domain, scale=1.0, keys=("air", "foam", "left", "floor")):
    assert not is_curved(domain)
    assert [measure(domain, key) / scale**2 for key in keys[:2]] == close([0.45, 0.15])
    lengths = [boundary_measure(domain, key) / scale for key in (*keys[2:], None)]
    assert lengths == close([0.6, 1, 3.2])


@pytest.mark.parametrize(
    "options",
    [
        {"MshFileVersion": 2.2},
        {"MshFileVersion": 2.2, "Binary": 1},
        {"MshFileVersion": 4.1, "Binary": 1},
        {"SaveAll": 1, "SaveParametric": 1},
        {"partitions": 3, "PartitionCreateGhostCells": 1},
        {"partitions": 3, "MshFileVersion": 2.2},
        {"ElementOrder": 3},
        {"RecombineAll": 1},
        {"RecombineAll": 1, "ElementOrder": 2},
    ],
    ids=str,
)
def test_ways_of_saving_one_mesh(tmp_path, options):
    domain = domain_of(save_with_gmsh(tmp_path, CAVITY, **options))
    check_cavity(domain)
    assert notes(domain) == ""


@pytest.mark.parametrize("suffix", [".geo", ".msh"])
def test_samples(suffix):
    cavity, ring, room = (domain_of(f"{SAMPLES / n}{suffix}") for n in ("cavity", "ring", "room"))
    check_cavity(cavity)
    assert [measure(ring), boundary_measure(ring, "inner")] == close([0.75 * pi, pi], 1e-7)
    assert [measure(room, "air"), boundary_measure(room, "walls")] == close([60, 54])
    assert boundary_points(room, "ceiling")[:, 2] == close(3)
    assert not is_curved(room)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_from_windows_editors(tmp_path, encoding):
    text = (SAMPLES / "cavity.msh").read_text().replace("foam", "mousse légère")
    path = tmp_path / "my cavité.MSH"
    path.write_text(text, encoding=encoding, newline="\r\n")
    check_cavity(shapes.read(path), keys=("air", "mousse légère", "left", "floor"))


@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_extreme_lengths(tmp_path, scale):
    path = save_with_gmsh(tmp_path, CAVITY, ScalingFactor=scale, ElementOrder=2)
    check_cavity(shapes.read(path), scale)
    check_cavity(shapes.read(path, scale=1 / scale))


def test_no_physical_groups(tmp_path):
    domain = shapes.read(save_with_gmsh(tmp_path, UNNAMED_CAVITY, MshFileVersion=2.2))
    assert (domain.regions, domain.boundaries) == ((), ())
    assert [measure(domain), boundary_measure(domain)] == close([0.6, 3.2])


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_overlapping_interior_and_missing_groups(tmp_path, version):
    groups = """
        Physical Surface("all") = {1, 2}; Physical Surface("foam") = {2};
        Physical Curve("corner") = {6, 1}; Physical Curve("floor") = {-1, 2};
        Physical Curve("interface") = {7}; Physical Curve("tee") = {7, 4};
        Physical Point("p") = {2};
    """
    domain = shapes.read(save_with_gmsh(tmp_path, UNNAMED_CAVITY + groups, MshFileVersion=version))
    assert [measure(domain, key) for key in (None, "all", "foam")] == close([0.6, 0.6, 0.15])
    assert domain.boundaries == ("corner", "floor", "tee")
    lengths = [boundary_measure(domain, key) for key in (*domain.boundaries, "interface", None)]
    assert lengths == close([1.35, 1, 0.25, 0, 3.2])
    assert re.findall(r"'(\w+)' lies partly inside", notes(domain)) == ["tee"]


def test_groups_that_differ_within_one_entity(tmp_path):
    elements = [*HALVES, (0, 1), (1, 2), (0, 2)]
    domain = shapes.read(write_msh(tmp_path, SQUARE, elements, groups=[5, 0, 1, 2, 0]))
    assert [measure(domain), measure(domain, 5)] == close([1, 0.5])
    assert [boundary_measure(domain, key) for key in (1, 2, None)] == close([1, 1, 4])


def test_unused_nodes_clockwise_cells_and_a_raised_plane(tmp_path):
    points = [(x, y, 5) for x, y in SQUARE] + [(9, 9, 9)]
    domain = shapes.read(write_msh(tmp_path, points, [(0, 1, 2), (0, 3, 2)]))
    assert (domain.mesh.geometry.dim, vertex_count(domain)) == (2, 4)
    assert [measure(domain), boundary_measure(domain)] == close([1, 4])


def test_slit_with_doubled_nodes(tmp_path):
    points = [(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1), (1, 0)]
    elements = [(0, 1, 2), (0, 2, 3), (0, 3, 4), (0, 4, 5), (0, 5)]
    domain = shapes.read(write_msh(tmp_path, points, elements, groups=[0, 0, 0, 0, 1]))
    assert [boundary_measure(domain, key) for key in (None, 1)] == close([2 + 4 * 2**0.5, 1])
    assert "slit" in notes(domain)
    assert "separate parts" not in notes(domain)


def test_unmerged_interface_is_noted(tmp_path):
    domain = shapes.read(write_geo(tmp_path, TWO_SQUARES))
    assert boundary_measure(domain) == close(8)
    assert "merge their nodes" in notes(domain)
    assert "2 separate parts" in notes(domain)


def test_cells_that_only_touch_become_independent(tmp_path):
    bow_tie = write_msh(tmp_path, [*SQUARE, (2, 1), (2, 2)], [(0, 1, 2), (2, 4, 5)])
    assert vertex_count(shapes.read(bow_tie)) == 6
    points = [(0, 0, 0), (0, 0, 1), (1, 0, 0), (0, 1, 0), (-1, 0, 0), (0, -1, 0)]
    hinge = write_msh(tmp_path, points, [(0, 1, 2, 3), (0, 1, 4, 5)], msh_type=4)
    assert vertex_count(shapes.read(hinge)) == 8


def test_non_convex_quadrilateral(tmp_path):
    dart = write_msh(tmp_path, [(1, 0), (0.9, 0.1), (1, 0.2), (0, 0.1)], [range(4)], msh_type=3)
    assert measure(shapes.read(dart)) == close(0.09)


@pytest.mark.parametrize(("order", "error"), [(2, 1e-4), (3, 2e-5)])
def test_curved_cells_survive_refinement(tmp_path, order, error):
    domain = shapes.read(save_with_gmsh(tmp_path, DISK, ElementOrder=order))
    assert measure(domain) == close(pi, error)
    assert f"curved cells of degree {order}" in notes(domain)
    finer = refined(domain)
    area = dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * ufl.dx(finer.mesh, degree=4)))
    assert finer.comm.allreduce(area) == close(measure(domain))


def test_a_script_cannot_straighten_its_curves(tmp_path):
    (path := tmp_path / "disk.geo").write_text(DISK + "Mesh.SecondOrderLinear = 1;")
    assert measure(shapes.read(path)) == close(pi, 1e-6)


def test_curved_script_in_space(tmp_path):
    ball = shapes.read(write_geo(tmp_path, OCC + "Sphere(1) = {0, 0, 0, 1}; Mesh.MeshSizeMin=0.5;"))
    assert [measure(ball), boundary_measure(ball)] == close([4 * pi / 3, 4 * pi], 1e-5)


def test_flat_extrusion_is_straight(tmp_path):
    script = UNNAMED_CAVITY + "Extrude{0, 0, 1}{Surface{1, 2};} Mesh.ScalingFactor = 10;\n"
    domain = shapes.read(write_geo(tmp_path, script))
    assert not is_curved(domain)
    assert measure(domain) == close(600)


@pytest.mark.parametrize("cells", ["", "Recombine Surface{1, 2};"], ids=["prisms", "hexahedra"])
def test_a_scripts_other_solids_are_split(tmp_path, cells):
    script = UNNAMED_CAVITY + cells + "Extrude{0, 0, 1}{Surface{1, 2}; Layers{2}; Recombine;}\n"
    domain = shapes.read(write_geo(tmp_path, script))
    assert [measure(domain), boundary_measure(domain)] == close([0.6, 4.4])


def test_curved_interface_in_a_straight_outline(tmp_path):
    script = (
        DISK
        + """Rectangle(2) = {-2, -2, 0, 4, 4}; BooleanFragments{Surface{1, 2}; Delete;}{}
        Recombine Surface{:}; Physical Surface("core") = {1}; Physical Surface("cladding") = {2};"""
    )
    assert measure(shapes.read(write_geo(tmp_path, script)), "core") == close(pi, 1e-8)


def test_last_line_of_a_script_needs_no_line_break(tmp_path):
    script = OCC + 'Rectangle(1) = {0, 0, 0, 1, 1}; Physical Curve("floor") = {1};'
    assert shapes.read(write_geo(tmp_path, script)).boundaries == ("floor",)


def test_script_includes_files_and_keeps_only_physical_cells(tmp_path):
    (tmp_path / "parts.geo").write_text(UNNAMED_CAVITY)
    domain = shapes.read(write_geo(tmp_path, 'Include "parts.geo"; Physical Surface(1) = {1};'))
    assert measure(domain) == close(0.45)
    assert "left out" in notes(domain)


@pytest.mark.parametrize("name", ["model.step", "model.brep"])
def test_cad_files(tmp_path, name):
    squares = shapes.read(save_with_gmsh(tmp_path, TWO_SQUARES, name))
    assert not is_curved(squares)
    assert [measure(squares, 2), boundary_measure(squares)] == close([1, 6])
    assert measure(shapes.read(save_with_gmsh(tmp_path, DISK, name))) == close(pi, 1e-8)


def save_with_dolfinx(folder, script, encoding="HDF5", **options):
    source = save_with_gmsh(folder, script, **options)
    data = read_from_msh(source, MPI.COMM_SELF, gdim=3 if "Volume" in script else 2)
    path, encoding = folder / "model.xdmf", dolfinx.io.XDMFFile.Encoding[encoding]
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, path, "w", encoding) as file:
        file.write_mesh(data.mesh)
        for tags in (data.facet_tags, data.cell_tags):
            file.write_meshtags(tags, data.mesh.geometry)
    return path


def test_mesh_data_from_dolfinx_reader():
    check_cavity(domain_of(read_from_msh(SAMPLES / "cavity.msh", MPI.COMM_WORLD)))


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_xdmf_from_dolfinx(tmp_path, encoding):
    check_cavity(shapes.read(save_with_dolfinx(tmp_path, CAVITY, encoding)), keys=(1, 2, 1, 3))


def test_curved_xdmf(tmp_path):
    groups = "Physical Volume(1) = {1}; Physical Surface(2) = {1}; Mesh.MeshSizeMin = 0.5;"
    script = OCC + "Cylinder(1) = {0, 0, 0, 0, 0, 1, 1};" + groups
    domain = shapes.read(save_with_dolfinx(tmp_path, script, ElementOrder=2))
    assert [measure(domain, 1), boundary_measure(domain, 2)] == close([pi, 2 * pi], 1e-3)


@pytest.mark.parametrize("storage", ["XML", "Binary", "HDF"])
def test_xdmf_from_meshio(tmp_path, monkeypatch, storage):
    if storage == "HDF":
        pytest.importorskip("h5py")
    else:  # meshio imports h5py even where it has no use for it
        monkeypatch.setitem(sys.modules, "h5py", ModuleType("h5py"))
    source = meshio.read(SAMPLES / "cavity.msh", "gmsh")
    mesh = meshio.Mesh(source.points, source.cells, cell_data=source.cell_data)
    meshio.xdmf.write(tmp_path / "mixed.xdmf", mesh, data_format=storage)
    check_cavity(shapes.read(tmp_path / "mixed.xdmf"), keys=(1, 2, 1, 3))


def test_damaged_xdmf(tmp_path):
    path = save_with_dolfinx(tmp_path, CAVITY)
    data = path.with_suffix(".h5")
    data.write_bytes(data.read_bytes()[:3000])
    assert_file_refused(path, "truncated")
    data.unlink()
    assert_file_refused(path, r"model\.h5, which is missing")
    path.write_text(path.read_text()[:300])
    assert_file_refused(path, "truncated")


@pytest.mark.parametrize(
    ("points", "elements", "cause"),
    [
        ([(0, 0, 0), (1, 0, 0), (0, 1, 1)], [(0, 1, 2)], "tilted"),
        ([*SQUARE, (2, 0)], [*HALVES, (0, 1, 4)], "degenerate"),
        ([(0, 0), (1, 0), (0, "nan")], [(0, 1, 2)], "not finite"),
        (SQUARE, [(0, 1)], "no triangles"),
        (SQUARE, [(0, 1, 2), (0, 1, 3)], "folded"),
        ([*SQUARE, (2, 0)], [*HALVES, (0, 2, 4)], "more than two cells"),
        ([*SQUARE, (0.5, 0.5)], [(0, 1, 2), (0, 4, 3), (4, 2, 3)], "hanging node"),
        ([*SQUARE, (0.5, 0.1), (0.9, 0.1), (0.9, 0.5)], [*HALVES, (4, 5, 6)], "cells overlap"),
        ([(0, 0), (1, 0), (0, 1), (0.5, 0.6), (0.5, 0.5), (0, 0.5)], [range(6)], "inverted"),
    ],
)
def test_refused_cells(tmp_path, points, elements, cause):
    assert_file_refused(write_msh(tmp_path, points, elements), cause)


BOW_TIE = CAVITY.replace("{0, 0.6, 0, h}", "{0.9, 0.33, 0, h}")
PERIODIC = CAVITY + "Periodic Curve{3} = {-6} Translate{1, 0, 0};"


@pytest.mark.parametrize("options", [{"MshFileVersion": 2.2}, {"Binary": 1}], ids=str)
def test_periodic_links_are_noted(tmp_path, options):
    domain = shapes.read(save_with_gmsh(tmp_path, PERIODIC, **options))
    check_cavity(domain)
    assert "periodic links are ignored" in notes(domain)


@pytest.mark.parametrize(
    ("script", "options", "cause"),
    [
        (BOX + "Physical Surface(1) = {1:6};", {}, "tilted or curved"),
        (BOX, {"SubdivisionAlgorithm": 2}, "hexahedron"),
        (DISK, {"ElementOrder": 5, "SecondOrderIncomplete": 1}, "incomplete"),
    ],
    ids=["shell", "hexahedra", "incomplete"],
)
def test_refused_meshes(tmp_path, script, options, cause):
    assert_file_refused(save_with_gmsh(tmp_path, script, **options), cause)


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("Point(1) = {0, 0;", "syntax error"),
        (CAVITY + "Exit;", "Exit"),
        (BOW_TIE, "crosses or touches itself"),
    ],
    ids=["syntax", "exit", "self-crossing"],
)
def test_refused_scripts(tmp_path, script, cause):
    assert_file_refused(write_geo(tmp_path, script), cause)


@pytest.mark.parametrize("name", ["model.msh", "model.step", "model.brep"])
def test_truncated_files(tmp_path, name):
    path = save_with_gmsh(tmp_path, TWO_SQUARES, name, Binary=1)
    content = path.read_bytes()
    for fraction in (0.1, 0.5, 0.98):
        path.write_bytes(content[: int(fraction * len(content))])
        assert_file_refused(path, "truncated")


@pytest.mark.parametrize(
    ("old", "new"), [("$Nodes\n4", "$Nodes\n2000000000"), (" 21 14", " 21 99")]
)
def test_corrupt_files(tmp_path, old, new):
    path = write_msh(tmp_path, SQUARE, HALVES)
    path.write_text(path.read_text().replace(old, new))
    assert_file_refused(path, "gmsh")


def test_missing_and_unknown_files(tmp_path):
    assert_file_refused(tmp_path / "absent.msh", "no such file")
    assert_file_refused(SAMPLES / "README.md", r"use one of \.msh")


def test_only_geo_files_are_run(tmp_path):
    marker = tmp_path / "marker"
    script = f'Printf("ran") > "{marker}";\n'
    for name in ("script.msh", "script.step", "script.brep", "script.xdmf", "script.txt"):
        (tmp_path / name).write_text(script + CAVITY)
        assert_file_refused(tmp_path / name, "(not a|unknown)")
    for path in (save_with_gmsh(tmp_path, CAVITY), tmp_path / "model.geo"):
        Path(f"{path}.opt").write_text(script)
        check_cavity(shapes.read(path))
    assert not marker.exists()
    shapes.read(write_geo(tmp_path, script + CAVITY), comm=MPI.COMM_SELF)
    assert marker.exists()


@pytest.mark.skipif(not OUTSIDE.is_dir(), reason="the meshes from outside are absent")
@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("square", 1),
        ("interface", 1),
        ("internal", 1),
        ("oriented_squares", 1),
        ("annulus", 0.7352671039),
        ("tagged_gmsh4", 0.55),
        ("cylinder_stokes", 48.45047094),
        ("quadratic_tri", 0.78538907),
        ("box", 1),
        ("cube_oriented_sub", 0.125),
        ("mixedtriquad", None),
    ],
)
def test_meshes_from_outside(name, size):
    domain = shapes.read(OUTSIDE / f"{name}.msh")
    # The mesh with quadrilaterals is inscribed in an ellipse.
    assert measure(domain) == (close(size, 1e-8) if size else close(pi / 8, 0.02))
    assert is_curved(domain) == (name == "quadratic_tri")
