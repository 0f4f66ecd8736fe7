"""Whatever changes the geometry on its way to the mesh is in the interval, named, or refused."""

from math import pi

import numpy as np
import pytest
from checks import assert_holds, says
from launch import DATA, computed
from measures import measure
from mesh_writers import OCC, save_with_gmsh, write_geo
from scipy.optimize import brentq
from scipy.special import j0, jn_zeros, y0
from soak.details import notch_bracket, notch_script

import rtpost
from rtpost import InputError, Problem, shapes
from rtpost._mesh.distortion import misfits
from rtpost._scalar.postprocess import postprocess_pairs

FILES = DATA / "geometry"
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


def test_a_notch_between_the_samples_of_a_straight_spline():
    result = rtpost.solve(Problem(FILES / "notch.geo"), tol=1e-5)
    bracket = notch_bracket(1, 0.4, 1e-4, 0.3)
    assert (result.converged, result.bounds) == (True, "numerical")
    assert 23.9438 < bracket.low[0] < result.lower[0] < result.upper[0] < bracket.high[0]
    with pytest.raises(InputError, match="curved cells"):
        rtpost.solve(Problem(FILES / "notch.geo"), certify=True)


@pytest.mark.parametrize("kernel", ["OpenCASCADE", "Built-in"])
def test_a_notch_takes_its_area(tmp_path, kernel):
    width, depth = 2.0**-12, 0.03
    domain = shapes.read(write_geo(tmp_path, notch_script(0.375, width, depth, kernel)))
    assert 1 - measure(domain) == pytest.approx(width * depth / 0.75, rel=1e-3)


@pytest.mark.long
def test_a_dent_that_is_too_gentle_for_small_cells_is_in_the_misfit(tmp_path):
    """It moves λ by its area times ∫(∂p/∂n)² at its place, by Hadamard's formula."""
    width, depth = 2.0**-10, 1e-6
    path = write_geo(tmp_path, notch_script(0.375, width, depth))
    shift = width * depth / 0.75 * (2 * pi * np.sin(0.375 * pi)) ** 2
    answer = computed(
        f"""
        result = rtpost.solve(rtpost.Problem({str(path)!r}), adapt=False, order=5)
        answer = result.lower[0], result.upper[0]
        result = rtpost.solve(rtpost.Problem({str(path)!r}), tol=1e-10)
        answer += result.converged, result.eigenvalues[0]
        """,
        ranks=2,
    )
    assert answer[0] < 2 * pi**2 + shift < answer[1]
    assert answer[2]
    assert answer[3] - 2 * pi**2 == pytest.approx(shift, rel=0.06)


@pytest.mark.long
def test_a_groove_in_a_face_is_refused():
    with pytest.raises(InputError, match=r"detail near \(0\.[45].*too narrow"):
        shapes.read(FILES / "groove.step")


@pytest.mark.long
def test_a_large_constant_height_hides_no_dent(tmp_path):
    width, depth = 2.0**-6, 1e-9
    script = notch_script(0.375, width, depth) + "Translate{0, 0, 1e6}{Surface{1};}\n"
    result = rtpost.solve(Problem(write_geo(tmp_path, script)), tol=1e-11)
    shift = width * depth / 0.75 * (2 * pi * np.sin(0.375 * pi)) ** 2
    assert result.eigenvalues[0] - 2 * pi**2 == pytest.approx(shift, rel=0.1)


def test_a_straight_spline_is_flat(tmp_path):
    script = notch_script(0.375, 0.01, 0.0) + "Extrude{0, 0, 1}{Surface{1};} Mesh.MeshSizeMin = 1;"
    result = rtpost.solve(Problem(write_geo(tmp_path, script + "\n")), tol=1e-2)
    assert result.bounds == "guaranteed"
    assert_holds(result, 3 * pi**2)


@pytest.mark.parametrize("name", ["model.geo", "model.step"])
def test_an_extruded_ellipse_is_curved(tmp_path, name):
    script = OCC + "Disk(1) = {0, 0, 0, 1, 0.6}; Extrude{0, 0, 1}{Surface{1};}\n"
    path = save_with_gmsh(tmp_path, script, name) if "step" in name else write_geo(tmp_path, script)
    assert measure(shapes.read(path)) == pytest.approx(0.6 * pi, rel=1e-5)


def test_a_hole_in_a_ruled_surface_keeps_its_spline(tmp_path):
    script = """Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1, 1, 0};
        Point(4) = {0, 1, 0}; Point(5) = {0.3, 0.3, 0}; Point(6) = {0.5, 0.9, 0};
        Point(7) = {0.7, 0.3, 0}; Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4};
        Line(4) = {4, 1}; Bezier(5) = {5:7}; Line(6) = {7, 5}; Curve Loop(1) = {1:4};
        Curve Loop(2) = {5, 6}; Surface(1) = {1, 2};\n"""
    assert measure(shapes.read(write_geo(tmp_path, script))) == pytest.approx(1 - 0.4 * 0.3 * 2 / 3)


def test_a_ruled_triangle_is_probed_only_where_it_is(tmp_path):
    script = """Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {0, 1, 0};
        Point(4) = {0, 0, 1}; Circle(1) = {2, 1, 3}; Circle(2) = {3, 1, 4}; Circle(3) = {4, 1, 2};
        Line(4) = {1, 2}; Line(5) = {1, 3}; Line(6) = {1, 4}; Curve Loop(1) = {1:3};
        Curve Loop(2) = {4, 1, -5}; Curve Loop(3) = {5, 2, -6}; Curve Loop(4) = {6, 3, -4};
        Surface(1) = {1}; Plane Surface(2) = {2}; Plane Surface(3) = {3}; Plane Surface(4) = {4};
        Surface Loop(1) = {1:4}; Volume(1) = {1};\n"""
    octant = shapes.read(write_geo(tmp_path, script))
    assert measure(octant) == pytest.approx(pi / 6, rel=1e-12)
    assert misfits(octant).max() < 1e-9


def test_the_tips_of_a_thin_ellipse_are_in_the_interval(tmp_path):
    script = """Rectangle(1) = {0, 0, 0, 1, 1}; Disk(2) = {0.5, 0.5, 0, 0.3, 0.001};
        BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;} Mesh.MeshSizeMin = 0.14;\n"""
    rhombus = [(0.2, 0.5), (0.5, 0.499), (0.8, 0.5), (0.5, 0.501)]
    larger = rtpost.solve(Problem(shapes.polygon(SQUARE, holes=[rhombus])), tol=1e-4)
    result = rtpost.solve(Problem(write_geo(tmp_path, OCC + script)), tol=1e-2)
    assert larger.lower[0] < result.upper[0] < 1.02 * larger.lower[0]


def test_a_cavity_that_is_cut_off_may_hold_a_mode():
    """With Neumann sides it is a Helmholtz resonator, whose eigenvalue 2 is the second."""
    domain = shapes.read(FILES / "resonator.geo")
    for boundary in ("dirichlet", "neumann"):
        result = rtpost.solve(Problem(domain, boundary=boundary), count=2, tol=0.1)
        assert says(result, "cuts off a sharp detail")
        assert result.converged == (boundary == "dirichlet")


def test_a_tiny_spike_may_hold_a_steklov_mode(tmp_path):
    """A spike of the height L and the width w has a Steklov mode near w/L², however small it is."""
    domain = shapes.read(write_geo(tmp_path, notch_script(0.375, 2.0**-27, -2e-7)))
    result = rtpost.solve(Problem(domain, rho=0, boundary={"steklov": 1}), count=2, tol=0.1)
    assert (result.converged, says(result, "A spike there")) == (False, True)
    assert rtpost.solve(Problem(domain), tol=0.1).converged


def quadratic_pair(folder, bulge):
    """Two triangles of the unit square, each with its own node on the diagonal."""
    middles = [(0.5, 0), (1, 0.5), (0.5 + bulge, 0.5), (0.5, 0.5), (0.5, 1), (0, 0.5)]
    nodes = "".join(f"{n}, {x}, {y}\n" for n, (x, y) in enumerate(SQUARE + middles, 1))
    cells = "1, 1, 2, 3, 5, 6, 7\n2, 1, 3, 4, 8, 9, 10\n"
    (path := folder / "pair.inp").write_text(f"*NODE\n{nodes}*ELEMENT, TYPE=CPS6\n{cells}")
    return shapes.read(path)


def test_cells_that_share_only_the_ends_of_a_side(tmp_path):
    with pytest.raises(InputError, match="share the vertices of a side, but not the nodes"):
        quadratic_pair(tmp_path, 0.05)
    result = rtpost.solve(Problem(quadratic_pair(tmp_path, 0)), tol=1e-3)
    assert (result.bounds, says(result, "one cell long is closed")) == ("numerical", True)


def plates(gap, route="polygon", **coefficients):
    regions = {"l": {"rectangle": [0, 0, 0.5, 1]}, "r": {"rectangle": [0.5 + gap, 0, 1, 1]}}
    if route == "polygon":
        domain = shapes.polygon(SQUARE, sides=["bottom", "right", "top", "left"], regions=regions)
    else:
        domain = shapes.square(regions=regions)
    given = {name: {"l": 1, "r": 1, "background": film} for name, film in coefficients.items()}
    return Problem(domain, boundary={"bottom": "neumann", "top": "neumann"}, **given)


@pytest.mark.parametrize(("route", "gap"), [("polygon", 2**-35), ("square", 2**-50)])
def test_a_lost_film_that_matters_is_refused(route, gap):
    for film in ({"A": gap}, {"A": 1 / gap}, {"rho": 1 / gap}, {"c": 1 / gap}):
        with pytest.raises(InputError, match=r"near \(0\.5, .* apart, which is too close to mesh"):
            plates(gap, route, **film)


@pytest.mark.parametrize(("route", "gap"), [("polygon", 2**-30), ("square", 2**-35)])
def test_a_resistive_film_that_can_be_meshed(route, gap):
    root = brentq(lambda t: np.tan(t) + t, 2, 3)
    result = rtpost.solve(plates(gap, route, A=gap), count=2, tol=1e-4, bounds=False)
    assert result.converged
    assert result.eigenvalues == pytest.approx([pi**2, 4 * root**2], rel=1e-4)


def test_a_slight_film_is_in_the_interval_and_is_not_proved(tmp_path, no_views):
    gap = 2**-35
    result = rtpost.solve(plates(gap, rho=10), certify=True)
    assert_holds(result, pi**2 * (1 - 18 * gap))
    assert (result.converged, result.bounds) == (True, "numerical")
    assert says(result, "only 2.9e-11 apart")
    assert says(result, "not verified")
    rtpost.save(result, tmp_path / "out")
    again = Problem(rtpost.load(tmp_path / "out").domain, rho={"background": 10, "default": 1})
    assert rtpost.solve(again, tol=1e-3).bounds == "numerical"


@pytest.mark.parametrize("route", ["polygon", "square"])
def test_sides_that_differ_by_rounding_stay_guaranteed(route):
    gap, film = 2**-50, 1e8
    result = rtpost.solve(plates(gap, route, rho=film), tol=1e-3, certify=True)
    assert result.bounds == "verified"
    assert says(result, "meet only to within rounding")
    assert_holds(result, pi**2 * (1 - 2 * (film - 1) * gap))
    assert rtpost.solve(plates(gap, route, rho=10), tol=1e-9).converged


@pytest.mark.parametrize(("gap", "blamed"), [(2**-40, True), (2**-10, False)])
def test_a_failure_is_blamed_on_very_thin_cells(patch, gap, blamed):
    def failing(*_):
        raise rtpost.SolverError("it failed")

    patch(postprocess_pairs, failing)
    with pytest.raises(rtpost.SolverError, match="it failed") as caught:
        rtpost.solve(plates(gap, "square", A=1))
    assert ("too thin for rounding" in str(caught.value)) == blamed


def test_a_later_solve_that_fails_loses_no_result(patch):
    def failing(*_):
        raise rtpost.SolverError("it failed")

    def sabotage(result):
        patch(postprocess_pairs, failing)

    result = rtpost.solve(Problem("l-shape"), marking="dorfler", on_step=sabotage)
    assert (result.converged, says(result, "the next solve failed: it failed")) == (False, True)
    assert_holds(result, 9.6397238440219)


def test_a_corner_that_nearly_touches_a_wall():
    """Linear conforming elements on a mesh that keeps the gap give the upper bound 37.21661."""
    tip = {"tip": {"polygon": [(0.5, 2e-11), (0.75, 0.5), (0.25, 0.5)]}}
    problem = Problem(shapes.square(regions=tip), A={"tip": 100, "background": 1})
    result = rtpost.solve(problem, tol=5e-4, max_unknowns=250_000)
    assert result.lower[0] < 37.2166
    assert not result.converged
    assert says(result, "are taken to touch")


def test_a_tiny_triangle_between_three_parts_is_not_lost():
    leg = 3e-12
    parts = [{"rectangle": [0, 0, 0.5, 1]}, {"rectangle": [0, 0, 1, 0.5]}]
    parts.append({"polygon": [(1, leg), (1, 1), (leg, 1)]})
    with pytest.raises(InputError, match="too close to mesh"):
        Problem(shapes.square(regions={"most": parts}), rho={"most": 1, "background": 1e22})


def test_a_film_between_two_jumps_of_a_formula():
    gap, film = 2**-49, 1e7
    rho = f"1 + if(x > 0.5, {film}, 0)*if(x < 0.5 + {gap!r}, 1, 0)"
    result = rtpost.solve(Problem(shapes.interval(1), rho=rho), tol=1e-12)
    assert_holds(result, pi**2 * (1 - 2 * film * gap))


@pytest.mark.long
def test_a_lost_film_on_three_ranks():
    answer = computed(
        """
        regions = {"l": {"box": [0, 0, 0, 0.5, 1, 1]}, "r": {"box": [0.5 + 2**-50, 0, 0, 1, 1, 1]}}
        rho = {"background": 1e11, "default": 1}
        result = rtpost.solve(rtpost.Problem(rtpost.shapes.cube(regions=regions), rho=rho))
        answer = result.lower[0], result.upper[0], result.notes
        """,
        ranks=3,
    )
    assert answer[0] < 3 * pi**2 * (1 - 2e11 * 2**-50) < answer[1]
    assert any("only 8.9e-16 apart" in note for note in answer[2])


def wire(radius):
    outline = [(radius, 0), (1, 0), (1, 1), (radius, 1)]
    return Problem(shapes.polygon(outline), azimuthal=0, boundary={1: "neumann", 3: "neumann"})


def test_a_thin_wire_is_not_the_axis():
    root = brentq(lambda k: j0(k) * y0(5e-11 * k) - y0(k) * j0(5e-11 * k), 2.41, 3)
    assert root**2 == pytest.approx(6.1109630034)
    result = rtpost.solve(wire(5e-11), max_unknowns=20_000)
    assert_holds(result, root**2)
    assert not result.converged


@pytest.mark.parametrize("radius", [0, 1e-16])
def test_a_wire_within_rounding_of_the_axis_is_named(radius):
    result = rtpost.solve(wire(radius))
    assert_holds(result, jn_zeros(0, 1)[0] ** 2)
    assert says(result, "within 1e-16 of the axis") == (radius > 0)
