"""A script or a CAD file is solved as it stands, or the difference is named, or it is refused."""

from math import pi

import gmsh
import pytest
from checks import assert_holds, says
from measures import measure
from mesh_writers import OCC, save_with_gmsh, write_geo
from scipy.special import jn_zeros

import rtpost
from rtpost import InputError, Problem, shapes
from rtpost._geometry.worker.gmsh_comparison import mismatch
from rtpost._geometry.worker.gmsh_jobs import open_script

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
NOTCHED = [(0, 0), (1, 0), (1, 1), (0.6, 1), (0.42, 0.7), (0.3, 1), (0, 1)]
POINTS = "".join(f"Point({n}) = {{{x}, {y}, 0}};" for n, (x, y) in enumerate(NOTCHED, 1))
LINES = "".join(f"Line({n}) = {{{n}, {n % 7 + 1}}};" for n in range(1, 8))
SURFACE = "Curve Loop(1) = {1:7}; Plane Surface(1) = {1};"


@pytest.fixture(scope="module")
def notched():
    return rtpost.solve(Problem(shapes.polygon(NOTCHED)), tol=1e-9).eigenvalues[0]


def test_a_line_through_several_points_keeps_its_corners(tmp_path, notched):
    script = POINTS + "Line(1) = {1:7}; Line(2) = {7, 1}; Curve Loop(1) = {1, 2};"
    path = write_geo(tmp_path, script + "Plane Surface(1) = {1};\n")
    assert_holds(rtpost.solve(Problem(path), tol=1e-3), notched)


def test_a_compound_in_the_plane_keeps_its_corners(tmp_path, notched):
    path = write_geo(tmp_path, POINTS + LINES + SURFACE + "Compound Curve{3:6};\n")
    result = rtpost.solve(Problem(path), tol=1e-6)
    assert (result.bounds, result.notes) == ("guaranteed", ())
    assert_holds(result, notched)


def test_sides_that_are_meshed_anew_lower_the_label(tmp_path):
    anew = "Mesh 2; CreateTopology; ClassifySurfaces{Pi, 1, 1, Pi}; CreateGeometry; Delete Meshes;"
    problem = Problem(write_geo(tmp_path, POINTS + LINES + SURFACE + anew + "\n"))
    result = rtpost.solve(problem, tol=1e-3, certify=True)
    assert result.bounds == "numerical"
    assert says(result, "refer to its new facets")
    assert says(result, "not verified")


def test_cells_that_do_not_fill_their_surface_are_noticed(tmp_path):
    try:
        open_script(str(write_geo(tmp_path, POINTS + LINES + SURFACE + "Mesh 2;\n")))
        assert mismatch(2, scripted=True) is None
        gmsh.model.mesh.removeElements(2, 1, gmsh.model.mesh.getElements(2, 1)[1][0][:1])
        assert "do not end at its sides" in mismatch(2, scripted=True)
    finally:
        gmsh.finalize()


def points(*places, first=1):
    return "".join(f"Point({n}) = {{{x}, {y}, 0}};" for n, (x, y) in enumerate(places, first))


def lines(*ends, first=1):
    return "".join(f"Line({n}) = {{{str(one)[1:-1]}}};" for n, one in enumerate(ends, first))


OUTLINE = points(*SQUARE) + lines((1, 2), (2, 3), (3, 4), (4, 1)) + "Curve Loop(1) = {1:4};"
PLATE = OUTLINE + "Plane Surface(1) = {1};"


def coarsely(domain):
    return rtpost.solve(Problem(domain), adapt=False, bounds=False, order=0)


def first_bounds(domain):
    result = rtpost.solve(Problem(domain), tol=1e-3)
    return result.lower[0], result.upper[0]


def test_a_hole_whose_two_sides_are_shorter_than_a_cell(tmp_path):
    script = OUTLINE + points((0.45, 0.5), (0.55, 0.5), (0.5, 0.2), first=5)
    script += "Circle(5) = {5, 7, 6}; Line(6) = {6, 5}; Curve Loop(2) = {5, 6};"
    lower, upper = first_bounds(write_geo(tmp_path, script + "Plane Surface(1) = {1, 2};\n"))
    inner = shapes.polygon(SQUARE, holes=[[(0.45, 0.5), (0.55, 0.5), (0.5, 0.504)]])
    outer = shapes.polygon(SQUARE, holes=[[(0.45, 0.5), (0.55, 0.5), (0.5, 0.509)]])
    assert first_bounds(inner)[0] < upper
    assert lower < first_bounds(outer)[1]


@pytest.mark.parametrize("kernel", ["", OCC])
def test_a_short_crack_between_two_surfaces(tmp_path, kernel):
    script = kernel + points(*SQUARE, (0, 0.5), (0.45, 0.5), (0.55, 0.5), (1, 0.5))
    script += lines((1, 2), (2, 8), (8, 7), (7, 6), (6, 5), (5, 1), (8, 3), (3, 4), (4, 5), (7, 6))
    script += "Curve Loop(1) = {1:6}; Curve Loop(2) = {7, 8, 9, -5, -10, -3};"
    script += "Plane Surface(1) = {1}; Plane Surface(2) = {2};"
    half = [(0, 0), (1, 0), (1, 0.5), (0.55, 0.5), (0.45, 0.5), (0, 0.5)]
    even = Problem(shapes.polygon(half), boundary={3: "neumann", 5: "neumann"})
    lower, upper = first_bounds(write_geo(tmp_path, script + "\n"))
    assert lower < rtpost.solve(even, tol=1e-7).eigenvalues[0] < upper
    with pytest.raises(InputError, match="curves 4 and 10 got the same cell; remove the script"):
        shapes.read(write_geo(tmp_path, script + "Mesh 2;\n"))


@pytest.mark.parametrize(
    ("script", "fault"),
    [
        (PLATE + "Compound Curve{1, 2}; Compound Surface{1}; Mesh 2;", "1 has no cells"),
        (OCC + "Rectangle(1) = {0, 0, 0, 1, 1}; Mesh 2; Disk(2) = {3, 0, 0, 1};", "2 got no cells"),
        (PLATE + "Mesh 2; Dilate{{0, 0, 0}, 2}{Surface{1};}", "point 2 has moved"),
    ],
)
def test_a_script_whose_own_mesh_is_not_of_its_model(tmp_path, script, fault):
    with pytest.raises(InputError, match=f"{fault}.*remove the script's Mesh command"):
        shapes.read(write_geo(tmp_path, script + "\n"))


@pytest.mark.parametrize("last", ["", "PartitionMesh 3;", "RefineMesh;", "SetOrder 2;"])
def test_a_script_may_make_its_own_mesh(tmp_path, last):
    result = rtpost.solve(Problem(write_geo(tmp_path, PLATE + f"Mesh 2; {last}\n")), tol=1e-3)
    assert (result.bounds, result.notes) == ("guaranteed", ())
    assert_holds(result, 2 * pi**2)


def test_a_crack_that_a_script_opens_in_its_mesh_stays(tmp_path):
    script = OCC + "Disk(1) = {0, 0, 0, 3, 0.4};" + points((-0.4, 0), (0.4, 0), first=20)
    script += """Line(9) = {20, 21}; Curve{9} In Surface{1}; Mesh.MeshSizeMax = 0.3;
        Physical Surface(1) = {1}; Physical Curve(2) = {9}; Mesh 2; Plugin(Crack).Dimension = 1;
        Plugin(Crack).PhysicalGroup = 2; Plugin(Crack).Run;\n"""
    slot = OCC + "Disk(1) = {0, 0, 0, 3, 0.4}; Rectangle(2) = {-0.4, -1e-4, 0, 0.8, 2e-4};"
    slot += "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}\n"
    lower, upper = first_bounds(write_geo(tmp_path, slot))
    result = rtpost.solve(Problem(write_geo(tmp_path, script)), tol=1e-2)
    assert result.lower[0] < upper
    assert result.upper[0] > 0.999 * lower


def test_an_option_does_not_drop_short_sides(tmp_path):
    hole = [(0.5, 0.5), (0.51, 0.5), (0.5, 0.51)]
    script = OUTLINE + points(*hole, first=5) + lines((5, 6), (6, 7), (7, 5), first=5)
    script += "Curve Loop(2) = {5:7}; Plane Surface(1) = {1, 2}; Mesh.ToleranceEdgeLength = 0.02;"
    expected = first_bounds(shapes.polygon(SQUARE, holes=[hole]))
    assert first_bounds(write_geo(tmp_path, script + "\n")) == pytest.approx(expected, rel=1e-3)


def test_a_straight_curve_that_turns_back_is_not_shortened(tmp_path):
    script = points((0, 0), (1, 0), (1, 0.5), (0.5, 0.5), (0.5, 1), (0, 1), (0.42, 0.5))
    script += lines((1, 2), (2, 3), (3, 7, 4), (4, 5), (5, 6), (6, 1))
    with pytest.raises(InputError, match="touches itself"):
        shapes.read(
            write_geo(tmp_path, script + "Curve Loop(1) = {1:6}; Plane Surface(1) = {1};\n")
        )


def test_a_slit_that_gmsh_closes_is_named(tmp_path):
    script = OUTLINE + points((0.5, 0.5), first=5) + "Line(5) = {1, 5};"
    script += "Curve Loop(2) = {5, -5, 1:4}; Plane Surface(1) = {2};\n"
    result = rtpost.solve(Problem(write_geo(tmp_path, script)), tol=1e-3)
    assert (result.bounds, says(result, "curve 5 bounds one surface")) == ("numerical", True)


CRACK = """Physical Surface(1) = {1}; Physical Curve(2) = {9}; Curve{9} In Surface{1}; Mesh 2;
    Plugin(Crack).Dimension = 1; Plugin(Crack).PhysicalGroup = 2; Plugin(Crack).Run;\n"""


def test_a_crack_elsewhere_does_not_hide_a_closed_hole(tmp_path):
    script = OUTLINE + points((0.4, 0.5), (0.6, 0.5), (0.5, 1.5), (0.1, 0.1), (0.3, 0.1), first=5)
    script += """Circle(5) = {5, 7, 6}; Line(6) = {6, 5}; Curve Loop(2) = {5, 6}; Line(9) = {8, 9};
        Plane Surface(1) = {1, 2}; Transfinite Curve{9} = 3; Mesh.MeshSizeMin = 0.5;"""
    with pytest.raises(InputError, match="curves 5 and 6 got the same cell"):
        shapes.read(write_geo(tmp_path, script + CRACK))


@pytest.mark.parametrize("last", ["", "RefineMesh;\n"])
def test_a_crack_with_one_curved_face_is_refused(tmp_path, last):
    script = PLATE + points((0.2, 0.5), (0.8, 0.5), (0.5, 0.3), first=5) + "Circle(9) = {5, 7, 6};"
    with pytest.raises(InputError, match="one face of the crack along curve 9 is curved"):
        shapes.read(write_geo(tmp_path, script + CRACK + last))


@pytest.mark.parametrize("quadrilaterals", ["", "Recombine Surface{1};"])
def test_a_crack_of_one_segment_would_stay_closed(tmp_path, quadrilaterals):
    script = PLATE + points((0.45, 0.5), (0.55, 0.5), first=5) + "Line(9) = {5, 6};"
    script += quadrilaterals + "Transfinite Curve{9} = "
    with pytest.raises(InputError, match="curve 9 stays closed"):
        shapes.read(write_geo(tmp_path, script + "2;" + CRACK))
    lower, upper = first_bounds(write_geo(tmp_path, script + "3;" + CRACK))
    half = [(0, 0), (1, 0), (1, 0.5), (0.55, 0.5), (0.45, 0.5), (0, 0.5)]
    even = Problem(shapes.polygon(half), boundary={3: "neumann", 5: "neumann"})
    assert lower < rtpost.solve(even, tol=1e-7).eigenvalues[0] < upper


def test_a_crack_in_a_solid_whose_corners_would_stay_closed(tmp_path):
    script = """Box(1) = {0, 0, 0, 1, 1, 1}; Rectangle(9) = {0.2, 0.2, 0.5, 0.6, 0.6};
        Surface{9} In Volume{1}; Physical Volume(1) = {1}; Physical Surface(2) = {9};
        Transfinite Curve{13:16} = 3; Mesh.MeshSizeMax = 0.3;"""
    opening = """Mesh 3;
        Plugin(Crack).Dimension = 2; Plugin(Crack).PhysicalGroup = 2; Plugin(Crack).Run;\n"""
    with pytest.raises(InputError, match="surface 9 stays closed"):
        shapes.read(write_geo(tmp_path, OCC + script + "Transfinite Surface{9};" + opening))
    assert says(coarsely(write_geo(tmp_path, OCC + script + opening)), "taken as a slit")


def test_a_crack_whose_lines_meet_head_on_would_tear_the_mesh(tmp_path):
    script = PLATE + points((0.3, 0.5), (0.5, 0.5), (0.7, 0.5), first=5)
    script += lines((5, 6), (7, 6), first=8) + "Mesh.MeshSizeMax = 0.1;"
    with pytest.raises(InputError, match="a slit that is no side"):
        shapes.read(write_geo(tmp_path, script + CRACK.replace("{9}", "{8, 9}")))


def test_a_loop_that_bounds_no_cells_is_refused(tmp_path):
    script = OUTLINE + points((2, 0), (4, 0), (4, 2), first=5)
    script += lines((5, 6), (6, 7), (7, 5), first=5)
    with pytest.raises(InputError, match="has no cells of surface 1 beside it"):
        shapes.read(
            write_geo(tmp_path, script + "Curve Loop(2) = {5:7}; Plane Surface(1) = {1, 2};")
        )


@pytest.mark.parametrize("spans", [4, 10])
def test_an_extruded_spline_whose_point_is_moved(tmp_path, spans):
    """A uniform Catmull–Rom spline has the area of its polygon, if its ends are level."""
    script = points(*((n / spans, 0) for n in range(spans + 1)))
    x = (spans // 2) / spans
    script += f"""Spline(1) = {{1:{spans + 1}}}; Extrude{{0, 1, 0}}{{Curve{{1}};}}
        p[] = Point In BoundingBox{{{x - 0.01}, 0.9, -1, {x + 0.01}, 1.1, 1}};
        Translate{{0, 0.04, 0}}{{Point{{p[0]}};}}\n"""
    area = measure(shapes.read(write_geo(tmp_path, script)))
    assert area - 1 == pytest.approx(0.04 / spans, rel=0.02)


STRIP = OCC + points((0, 0), (1, 0)) + "Line(1) = {1, 2}; Extrude{0, 1, 0}{Curve{1}; LAYERS}"
SLAB = OCC + "Rectangle(1) = {0, 0, 0, 1, 1}; Extrude{0, 0, 1}{Surface{1}; LAYERS}"


@pytest.mark.parametrize("layers", ["Layers{4};", "Layers{4}; Recombine;"])
@pytest.mark.parametrize(
    ("whole", "part", "hole"),
    [
        (STRIP, "Surface", "Rectangle(9) = {0.25, 0.25, 0, 0.5, 0.5};"),
        (STRIP, "Surface", "Disk(9) = {0.5, 0.5, 0, 0.1};"),
        (SLAB, "Volume", "Box(9) = {0.25, 0.25, 0.25, 0.5, 0.5, 0.5};"),
    ],
    ids=["square", "disk", "cube"],
)
def test_layers_that_gmsh_lays_over_a_hole_are_refused(tmp_path, whole, part, hole, layers):
    script = whole.replace("LAYERS", layers) + hole
    script += f"BooleanDifference{{{part}{{1}}; Delete;}}{{{part}{{9}}; Delete;}}\n"
    with pytest.raises(InputError, match=r"has no cells of .* with Layers was changed"):
        shapes.read(write_geo(tmp_path, script))


def test_a_crack_elsewhere_does_not_hide_a_filled_hole(tmp_path):
    script = STRIP.replace("LAYERS", "Layers{4};") + "Disk(9) = {0.5, 0.5, 0, 0.1};"
    script += "BooleanDifference{Surface{1}; Delete;}{Surface{9}; Delete;}"
    script += "Rectangle(2) = {2, 0, 0, 1, 1};" + points((2.2, 0.5), (2.8, 0.5), first=50)
    script += "Line(50) = {50, 51};" + CRACK.replace("{9}", "{50}").replace("e{1}", "e{2}")
    with pytest.raises(InputError, match="has no cells of surface 1"):
        shapes.read(write_geo(tmp_path, script))


def test_a_crack_may_part_two_surfaces(tmp_path):
    script = """Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1};
        BooleanFragments{Surface{:}; Delete;}{} Physical Surface(1) = {1, 2};
        Physical Curve(2) = {2}; Physical Point(3) = {2, 3}; Mesh 2;
        Plugin(Crack).Dimension = 1; Plugin(Crack).PhysicalGroup = 2;
        Plugin(Crack).OpenBoundaryPhysicalGroup = 3; Plugin(Crack).Run;\n"""
    assert_holds(rtpost.solve(Problem(write_geo(tmp_path, OCC + script)), tol=1e-3), 2 * pi**2)


@pytest.mark.long
def test_hexahedra_may_collapse_on_the_axis_of_an_extrusion(tmp_path):
    script = """Recombine Surface{1};
        Extrude{{0, 1, 0}, {0, 0, 0}, Pi / 2}{Surface{1}; Layers{4}; Recombine;}\n"""
    result = rtpost.solve(Problem(write_geo(tmp_path, PLATE + script)), tol=0.1)
    assert_holds(result, jn_zeros(2, 1)[0] ** 2 + pi**2)


def test_a_model_in_metres_may_lose_its_coat(tmp_path):
    script = """Disk(1) = {0, 0, 0, 10 * um}; Disk(2) = {0, 0, 0, 10.28 * um};
        BooleanFragments{Surface{1, 2}; Delete;}{}\n"""
    assert says(coarsely(write_geo(tmp_path, OCC + "um = 1e-6;" + script)), "in a smaller unit")
    domain = shapes.read(write_geo(tmp_path, OCC + "um = 1;" + script), scale=1e-6)
    result = rtpost.solve(Problem(domain), tol=1e-3)
    assert not says(result, "in a smaller unit")
    assert_holds(result, (jn_zeros(0, 1)[0] / 10.28e-6) ** 2)


def cad_file(folder, script, name="model.step"):
    return save_with_gmsh(folder, OCC + script, name)


@pytest.mark.parametrize("x", [0, 1e6])
@pytest.mark.parametrize(("gap", "label"), [(0, "guaranteed"), (5e-8, "numerical")])
def test_parts_of_a_cad_file_that_are_joined_across_a_gap(tmp_path, x, gap, label):
    script = f"Rectangle(1) = {{{x}, 0, 0, 1, 1}}; Rectangle(2) = {{{x + 1 + gap}, 0, 0, 1, 1}};"
    result = rtpost.solve(Problem(cad_file(tmp_path, script, "plates.brep")), tol=1e-3)
    assert (result.bounds, says(result, "gmsh has joined them")) == (label, gap > 0)


def test_curved_parts_of_a_cad_file_that_are_joined(tmp_path):
    script = """Disk(1) = {0, 0, 0, 2}; Disk(2) = {0, 0, 0, 1 + 2e-7};
        BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;} Disk(3) = {0, 0, 0, 1};"""
    assert says(coarsely(cad_file(tmp_path, script)), "joined along curved sides")


@pytest.mark.parametrize("name", ["model.step", "model.brep"])
def test_a_curved_side_that_is_joined_to_a_flat_one(tmp_path, name):
    script = "Rectangle(1) = {0, 0, 0, 1, 1};"
    script += points((1, 0), (2, 0), (2, 1), (1, 1), (1 + 1e-7, 0.5), first=5)
    script += lines((5, 6), (6, 7), (7, 8), first=5) + "Bezier(8) = {8, 9, 5};"
    script += "Curve Loop(2) = {5:8}; Plane Surface(2) = {2};"
    result = rtpost.solve(Problem(cad_file(tmp_path, script, name)), tol=1e-3)
    assert (result.bounds, says(result, "joined along curved sides")) == ("numerical", True)


def test_curved_parts_that_meet_along_flat_sides_get_no_note(tmp_path):
    script = "Cylinder(1) = {0, 0, 0, 0, 0, 1, 1}; Cylinder(2) = {0, 0, 1, 0, 0, 1, 1};"
    assert not says(coarsely(cad_file(tmp_path, script)), "joined")


@pytest.mark.parametrize("name", ["model.step", pytest.param("model.brep", marks=pytest.mark.long)])
@pytest.mark.parametrize(
    ("loose", "label"),
    [
        ("Box(2) = {1, 0, 0, 2, 2, 2}; Delete{Volume{2};}", "numerical"),
        (points((2, 0), (3, 0), first=20) + lines((20, 21), first=20), "guaranteed"),
    ],
)
def test_a_body_that_is_no_solid_is_named(tmp_path, name, loose, label):
    """A curve in space has no capacity, so that leaving it out changes nothing."""
    problem = Problem(cad_file(tmp_path, "Box(1) = {0, 0, 0, 1, 1, 1};" + loose, name))
    result = rtpost.solve(problem, tol=0.1)
    assert (result.bounds, says(result, "bound no volume")) == (label, label == "numerical")
    assert len(problem.domain.boundaries) == 6
    assert_holds(result, 3 * pi**2)


def test_a_face_inside_a_solid_is_not_loose(tmp_path):
    script = """Box(1) = {0, 0, 0, 1, 1, 1}; Rectangle(9) = {0.2, 0.2, 0.5, 0.6, 0.6};
        BooleanFragments{Volume{1}; Delete;}{Surface{9}; Delete;}"""
    assert not says(coarsely(cad_file(tmp_path, script, "model.brep")), "bound no volume")


@pytest.mark.parametrize("angle", [0.3, 1, 2])
def test_a_turned_disk_whose_vertex_is_rounded_in_the_file(tmp_path, angle):
    script = (
        f"Disk(1) = {{0, 0, 0, 1}}; Rotate{{{{0, 0, 1}}, {{0, 0, 0}}, {angle}}}{{Surface{{1}};}}"
    )
    result = rtpost.solve(Problem(cad_file(tmp_path, script)), tol=1e-8)
    assert result.converged
    assert_holds(result, jn_zeros(0, 1)[0] ** 2)
