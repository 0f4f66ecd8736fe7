"""STL and OBJ surfaces are read as the solid inside them, or refused with the place."""

import re
from itertools import product
from math import pi

import meshio
import numpy as np
import pytest
from checks import close
from measures import all_corners, boundary_measure, measure, notes
from mesh_writers import save_with_gmsh
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

import rtpost
from rtpost import InputError, shapes
from rtpost._geometry.readers import closed_surfaces
from rtpost._mesh.layout import DISTORTION

CORNERS = np.array(list(product((0.0, 1.0), repeat=3)))
CUBE = CORNERS[ConvexHull(CORNERS).simplices]  # its triangles face either way


def write_stl(folder, **solids):
    lines = []
    for name, triangles in solids.items():
        lines.append(f"solid {name}")
        for corners in np.concatenate(triangles).tolist():
            vertices = ["  vertex {} {} {}".format(*corner) for corner in corners]
            lines += ["facet normal 0 0 0", " outer loop", *vertices, " endloop", "endfacet"]
        lines.append(f"endsolid {name}")
    (path := folder / "a.stl").write_text("\r\n".join(lines))
    return path


def test_cube_is_solved(tmp_path):
    # The faces need not agree on the last digits of their corners.
    domain = shapes.read(write_stl(tmp_path, lid=[CUBE[:2] + 1e-16], rest=[CUBE[2:]]))
    assert [boundary_measure(domain, key) for key in domain.boundaries] == close([1, 5])
    assert "polyhedron" in notes(domain)
    assert DISTORTION in domain._layout.fields
    result = rtpost.solve(rtpost.Problem(domain), count=1, tol=1e-2)
    assert result.lower[0] <= 3 * pi**2 <= result.upper[0]


def test_cavities_islands_and_separate_parts(tmp_path):
    turn = Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()
    shells = {"hole": 3 * CUBE + 1, "outer": 5 * CUBE, "island": CUBE + 2, "apart": CUBE + 7}
    path = write_stl(tmp_path, **{name: [1e-6 * (s @ turn + 100)] for name, s in shells.items()})
    domain = shapes.read(path, scale=1e6)
    assert measure(domain) == close(125 - 27 + 1 + 1)
    assert [boundary_measure(domain, name) for name in shells] == close([54, 150, 6, 6])
    assert "3 separate parts" in notes(domain)


def test_a_cavity_under_the_same_name_as_the_outer_shell(tmp_path):
    domain = shapes.read(write_stl(tmp_path, part=[5 * CUBE, 3 * CUBE + 1, CUBE + 2]))
    assert [measure(domain), boundary_measure(domain, "part")] == close([125 - 27 + 1, 210])


def test_tilted_faces_in_single_precision_get_no_flat_cells(tmp_path):
    angles = np.arange(32) * pi / 16
    points = np.array([(np.cos(t), np.sin(t), z) for z in (0, 2) for t in angles])
    tilted = (points @ Rotation.random(random_state=0).as_matrix()).astype("f4")
    corners = all_corners(
        shapes.read(write_stl(tmp_path, rod=[tilted[ConvexHull(points).simplices]]))
    )
    edges = corners[:, 1:] - corners[:, :1]
    assert (abs(np.linalg.det(edges)) / abs(edges).max(axis=(1, 2)) ** 3).min() > 1e-5


def test_hxt_fills_a_plate_with_holes_where_the_first_algorithm_fails(tmp_path, monkeypatch):
    script = """SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 8, 12, 1}; Mesh.MeshSizeMin = 9;
        Cylinder(2) = {2, 2, 0, 0, 0, 1, 0.5}; Cylinder(3) = {6, 9, 0, 0, 0, 1, 0.5};
        BooleanDifference{Volume{1}; Delete;}{Volume{2, 3}; Delete;}"""
    path = save_with_gmsh(tmp_path, script, "a.stl")
    volume = measure(shapes.read(path))
    assert 96 - pi / 2 < volume < 96 - pi / 4
    monkeypatch.setattr(
        closed_surfaces, "_FILLINGS", [{"No.SuchOption": 1}, closed_surfaces._FILLINGS[1]]
    )
    assert measure(shapes.read(path)) == close(volume)


def test_binary_torus_whose_header_says_solid(tmp_path):
    script = 'SetFactory("OpenCASCADE"); Torus(1) = {0, 0, 0, 2, 1}; Mesh.MeshSizeMin = 1;'
    path = save_with_gmsh(tmp_path, script, "a.stl", Binary=1)
    surface = meshio.read(path)
    path.write_bytes(b"solid" + path.read_bytes()[5:])
    volume = np.linalg.det(surface.points[surface.cells[0].data].astype(float)).sum() / 6
    assert measure(shapes.read(path)) == close(volume)
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(InputError, match="truncated"):
        shapes.read(path)


def test_obj_polygons_groups_and_negative_indices(tmp_path):
    outline = [(2, 1), (1, 1), (1, 2), (0, 2), (0, 0), (1, 0), (2, 0)]  # an L
    lines = ["mtllib a.mtl", "o prism", *(f"v {z} {x} {y} 1" for z in (0, 3) for x, y in outline)]
    lines += ["vt 0 0", "g front ends", "f 1/1 2/1 3/1 4/1 \\", "5/1 6/1 7/1 # seven corners"]
    lines += ["g ends", "f " + " ".join(f"-{n}//1" for n in range(1, 8)), "g", "s off"]
    lines += [f"f {n + 1} {(n + 1) % 7 + 1} {(n + 1) % 7 + 8} {n + 8}" for n in range(7)]
    (path := tmp_path / "a.obj").write_text("\n".join(lines))
    domain = shapes.read(path)
    assert measure(domain) == close(9)
    assert [boundary_measure(domain, key) for key in ("prism", "front", "ends")] == close(
        [30, 3, 6]
    )
    assert "not flat" not in notes(domain)
    path.write_text(path.read_text().replace("v 3 2 1", "v 3 2.5 1.5"))
    assert "not flat" in notes(shapes.read(path))


DENTED = np.where((CUBE == 1).all(axis=2, keepdims=True), (0.3, 0.4, -1), CUBE)


@pytest.mark.parametrize(
    ("triangles", "cause", "lowest", "highest"),
    [
        ([CUBE[1:] + 4], "open", 4, 5),
        ([CUBE, CUBE + np.array([1, 1, 0])], "more than two faces", (1, 1, 0), 1),
        ([CUBE, CUBE + 1], "pinched", 1, 1),
        ([CUBE, CUBE + 0.9], "crosses", 0.9, 1),
        ([CUBE, CUBE / 4 + (1, 0.1, 0.2)], "touches", (1, 0.1, 0.2), (1, 0.35, 0.45)),
        ([DENTED], "crosses", 0, 1),
    ],
    ids=["open", "hinge", "pinched", "overlapping", "touching", "dented"],
)
def test_faulty_surfaces_are_refused_with_the_place(tmp_path, triangles, cause, lowest, highest):
    with pytest.raises(InputError, match=cause) as refusal:
        shapes.read(write_stl(tmp_path, body=triangles))
    point = np.array(re.search(r"\((.*?)\)", str(refusal.value))[1].split(","), float)
    assert ((point >= np.subtract(lowest, 1e-9)) & (point <= np.add(highest, 1e-9))).all()
