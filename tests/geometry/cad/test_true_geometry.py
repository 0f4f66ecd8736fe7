"""Geometry files and curved shapes: the intervals hold the eigenvalues of the true domain."""

import json
from math import pi

import numpy as np
import pytest
from checks import says
from launch import DATA, computed
from measures import boundary_measure, measure, notes
from mesh_writers import OCC, save_with_gmsh, write_geo
from scipy.optimize import brentq
from scipy.special import jn_zeros, jv, jvp, lpmv
from soak.rounds import ring_values

import rtpost
from rtpost import InputError, Problem, shapes
from rtpost._cli import main
from rtpost._geometry.worker.runner import Worker
from rtpost._mesh.distortion import misfits
from rtpost._mesh.domain import physical_points
from rtpost._mesh.elements import facet_rule

FILES = DATA / "geometry"
DISK, ANNULUS = jn_zeros(0, 1)[0] ** 2, ring_values(1, 0.5, [0])[0]
# Its curvature jumps at each point, so no polynomial follows it closely across one.
SPLINE = """
    Point(1) = {1, 0, 0}; Point(2) = {0, 0.8, 0}; Point(3) = {-0.7, 0.1, 0};
    Point(4) = {0, -0.6, 0}; Spline(1) = {1:4, 1}; Curve Loop(1) = {1}; Plane Surface(1) = {1};
    Mesh.MeshSizeMin = 0.3;
"""


def assert_met(result, exact):
    assert result.converged
    assert result.lower[0] <= exact <= result.upper[0]


@pytest.mark.parametrize(
    ("name", "exact"),
    [
        pytest.param("coarse-disk", DISK, marks=pytest.mark.long),
        ("half-disk", jn_zeros(1, 1)[0] ** 2),
        ("annulus", ANNULUS),
        pytest.param("sector", ring_values(1, 0, [2 / 3])[0], marks=pytest.mark.long),
        ("matched-sides", 2 * pi**2),
    ],
)
def test_plane_scripts_to_ten_digits(name, exact):
    result = rtpost.solve(Problem(FILES / f"{name}.geo"), tol=1e-10)
    assert_met(result, exact)
    assert says(result, "periodic links" if name == "matched-sides" else "true geometry")


def test_the_built_in_annulus_to_ten_digits():
    assert_met(rtpost.solve(Problem(shapes.annulus([0.5, 1])), tol=1e-10), ANNULUS)


def test_a_script_with_a_named_surface_alone_is_a_ball_and_says_so():
    result = rtpost.solve(Problem(FILES / "sphere-surface.geo"), order=2, adapt=False)
    assert result.lower[0] <= pi**2 <= result.upper[0] < result.lower[0] + 0.01
    assert says(result, "not to a shell")


@pytest.mark.long
def test_the_cylinder_to_six_digits():
    assert_met(rtpost.solve(Problem(shapes.cylinder([1, 1])), tol=1e-6), DISK + pi**2)


@pytest.mark.long
@pytest.mark.parametrize("ball", ["ball", FILES / "sphere-surface.geo"], ids=["shape", "script"])
def test_the_ball_to_six_digits(ball):
    assert_met(rtpost.solve(Problem(ball), tol=1e-6), pi**2)


@pytest.mark.long
def test_the_cylinder_from_a_script_to_six_digits(tmp_path):
    path = write_geo(tmp_path, OCC + "Cylinder(1) = {0, 0, 0, 0, 0, 1, 1};\n")
    assert_met(rtpost.solve(Problem(path), tol=1e-6), DISK + pi**2)


@pytest.mark.long
def test_a_cone_lies_between_two_spherical_sectors():
    cone = shapes.read(FILES / "cone.geo")
    assert [measure(cone), boundary_measure(cone)] == pytest.approx(
        [2.5 * pi / 3, pi + pi * np.hypot(1, 2.5)], rel=1e-6
    )
    slant = np.hypot(1, 2.5)
    degree = brentq(lambda n: lpmv(0, n, 2.5 / slant), 4, 8)
    root = brentq(lambda k: jv(degree + 0.5, k), 8, 12)
    result = rtpost.solve(Problem(cone), order=0, adapt=False, bounds=False)
    assert (root / slant) ** 2 < result.eigenvalues[0] < (root / 2.5) ** 2


@pytest.mark.parametrize("name", ["model.step", "model.brep"])
def test_cad_files_under_robin_conditions(tmp_path, name):
    path = save_with_gmsh(tmp_path, OCC + "Disk(1) = {3, 1, 0, 2};", name)
    exact = brentq(lambda k: k * jvp(0, 2 * k) + 3 * jv(0, 2 * k), 0.1, 1.2, xtol=1e-15) ** 2
    assert_met(rtpost.solve(Problem(path, boundary={"robin": 3}), tol=1e-10), exact)


def test_the_misfit_bounds_the_distance_and_falls_with_refinement(tmp_path):
    script = OCC + "Disk(1) = {0, 0, 0, 1, 0.3}; Mesh.MeshSizeMin = 0.3;"
    problem, gaps = Problem(write_geo(tmp_path, script)), []
    for _ in range(2):
        domain, gap = problem.domain, 0
        for facet in range(3):
            cells = np.flatnonzero(domain._layout.facet_labels[:, facet] >= 0)
            x, y = physical_points(domain, facet_rule(2, 60, facet).points, cells).T
            own = (0.3 * abs(np.hypot(x, y / 0.3) - 1)).max(0)
            assert np.all(own <= 0.1 * misfits(domain)[cells] + 1e-14)
            gap = own.max(initial=gap)
        gaps.append(gap)
        problem = rtpost.refine(problem)
    assert gaps[1] < gaps[0] / 20


def run(*words):
    return main([*map(str, words), "--quiet"])


@pytest.mark.long
@pytest.mark.usefixtures("no_views")
def test_a_spline_is_followed_across_a_resume_and_on_two_ranks(tmp_path, capsys):
    path = write_geo(tmp_path, SPLINE)
    words = "solve", path, "--out", tmp_path / "out", "--json"
    run(*words, "--no-adapt", "--order", 5)
    first = json.loads(capsys.readouterr().out)
    assert not first["converged"]
    assert any("too far from the true geometry" in note for note in first["notes"])
    assert run(*words, "--resume", "--tol", 1e-9) == 0
    second = json.loads(capsys.readouterr().out)
    assert second["history"][1]["cells"] == first["cells"]

    other = tmp_path / "other.geo"
    other.write_text(SPLINE.replace("0.3;", "0.2;"))
    value = computed(
        f"""
        result = rtpost.solve(rtpost.Problem({str(other)!r}), tol=1e-10)
        assert result.converged
        answer = result.eigenvalues[0]
        """,
        ranks=2,
    )
    for record in (first, second):
        assert record["modes"][0]["lower"] <= value <= record["modes"][0]["upper"] + 1e-10 * value


def test_geometry_that_has_changed_since_it_was_read_is_not_followed(tmp_path):
    (tmp_path / "part.geo").write_text(SPLINE)
    problem = Problem(write_geo(tmp_path, 'Include "part.geo";\n'))
    (tmp_path / "part.geo").write_text(SPLINE.replace("0.8", "0.8001"))
    result = rtpost.solve(problem, tol=1e-9)
    assert not result.converged
    assert says(result, "too far from the true geometry")


@pytest.mark.usefixtures("no_views")
def test_a_result_without_cad_entities_is_resumed_from_the_start(tmp_path, capsys):
    path = FILES / "annulus.geo"
    frozen = save_with_gmsh(tmp_path, path.read_text(), ElementOrder=4)
    rtpost.save(rtpost.solve(Problem(frozen), tol=1e-3), tmp_path / "out")
    assert run("solve", path, "--out", tmp_path / "out", "--json", "--resume", "--tol", 1e-10) == 0
    (mode,) = json.loads(capsys.readouterr().out)["modes"]
    assert mode["lower"] <= ANNULUS <= mode["upper"]


def test_cells_that_would_fold_are_meshed_again(tmp_path):
    script = """Disk(1) = {0, 0, 0, 1}; Disk(2) = {0.01, 0.015, 0, 0.97}; Mesh.MeshSizeMin = 0.5;
        BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;} Transfinite Curve{:} = 30;\n"""
    ring = shapes.read(write_geo(tmp_path, OCC + script))
    assert measure(ring) == pytest.approx(pi * (1 - 0.97**2), rel=1e-10)
    assert misfits(ring).max() < 1e-6


def test_a_twisted_solid_keeps_its_volume(tmp_path):
    script = """Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {0, 1, 0};
        Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 1}; Curve Loop(1) = {1:3};
        Plane Surface(1) = {1}; Mesh.MeshSizeMin = 0.5;
        Extrude{{0, 0, 2}, {0, 0, 1}, {0.3, 0.3, 0}, Pi/3}{Surface{1}; Layers{3}; Recombine;}\n"""
    solid = shapes.read(write_geo(tmp_path, script))
    assert measure(solid) == pytest.approx(1, rel=1e-8)
    assert "true geometry" in notes(solid)


def test_gmsh_is_stopped_when_it_takes_too_long(tmp_path):
    path = write_geo(tmp_path, "Sleep 100;\n")
    with Worker("gmsh") as worker, pytest.raises(InputError, match="did not finish within 1 s"):
        worker.call("open_script", str(path), seconds=1)
