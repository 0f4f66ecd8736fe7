"""Polygons: exact vertices, coarse meshes with good angles, and clear refusals."""

import signal

import gmsh
import numpy as np
import pytest
from measures import all_corners, boundary_measure, boundary_points, measure

import rtpost
from rtpost import InputError, shapes
from rtpost._geometry.worker.runner import run_job

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


def regular(count, radius=1.0, centre=(0, 0)):
    angles = 2 * np.pi * np.arange(count) / count
    return centre + radius * np.column_stack([np.cos(angles), np.sin(angles)])


def dumbbell(neck):
    lower = [(0, -0.5), (1, -0.5), (1, -neck / 2), (2, -neck / 2), (2, -0.5), (3, -0.5)]
    return lower + [(x, -y) for x, y in reversed(lower)]


def edges(domain):
    vertices = all_corners(domain)
    return np.roll(vertices, -1, axis=1) - vertices


def smallest_angle(domain):
    directions = edges(domain) / np.linalg.norm(edges(domain), axis=2, keepdims=True)
    return np.degrees(np.arccos(-(directions * np.roll(directions, 1, axis=1)).sum(axis=2))).min()


def test_sides_and_holes_go_by_name_and_number():
    holes = [[(0.2, 0.2), (0.6, 0.2), (0.2, 0.5)], [(2, 1), (2, 2), (3, 2), (3, 1)]]
    vertices = [(0, 0), (0, 3), (4, 3), (5, 0), (0, 0)]
    domain = shapes.polygon(vertices, sides=["wall", "roof", "wall", "floor"], holes=holes, scale=2)
    assert domain.boundaries == ("wall", "roof", "floor", "hole-1", "hole-2")
    assert measure(domain) == pytest.approx(4 * (13.5 - 0.06 - 1), rel=1e-14)
    lengths = {"wall": 3 + 10**0.5, "roof": 4, 1: 3, 4: 5, "hole-1": 1.2, "hole-2": 4}
    for name, length in lengths.items():
        assert boundary_measure(domain, name) == pytest.approx(2 * length, rel=1e-14)


@pytest.mark.parametrize(("size", "offset"), [(1e-9, 0), (1e6, 0), (1, 1e6)])
def test_vertices_are_exact_and_nodes_lie_on_the_sides(size, offset):
    vertices = offset + size * np.array([(0.1, 0.2), (1.3, -0.1), (0.7, 0.6), (0.4, 1.7)])
    domain = shapes.polygon(vertices)
    assert set(map(tuple, vertices)) <= set(map(tuple, all_corners(domain).reshape(-1, 2)))
    for side, (start, end) in enumerate(zip(vertices, np.roll(vertices, -1, 0), strict=True), 1):
        normal = (end - start)[::-1] * (1, -1) / np.linalg.norm(end - start)
        heights = (boundary_points(domain, side) - start) @ normal
        assert np.abs(heights).max() <= 4 * np.spacing(vertices.max())


@pytest.mark.parametrize(
    ("vertices", "holes", "fewest", "most"),
    [
        (regular(6), [], 10, 40),
        (dumbbell(0.02), [], 50, 400),
        ([(0, 0), (100, 0), (100, 1), (0, 1)], [], 100, 400),
        pytest.param(regular(8000), [], 8000, 60_000, marks=pytest.mark.long),
        (SQUARE, [regular(4, 1e-4, (0.3, 0.4))], 20, 400),
        (SQUARE, [regular(4, 0.2, (0.21, 0.4))], 20, 200),
    ],
    ids=["hexagon", "dumbbell", "strip", "many-sides", "tiny-hole", "hole-near-side"],
)
def test_meshes_are_coarse_with_good_angles(vertices, holes, fewest, most):
    domain = shapes.polygon(vertices, holes=holes)
    assert fewest <= domain.cells <= most
    assert smallest_angle(domain) > 18


def test_n_sets_the_cell_size():
    lengths = np.linalg.norm(edges(shapes.polygon(regular(5, 2), n=5)), axis=2)
    assert np.median(lengths) == pytest.approx(0.2, rel=0.15)
    assert lengths.max() < 0.3


def test_users_gmsh_session_and_signals_are_left_alone(capfd):
    handler = signal.getsignal(signal.SIGINT)
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.ElementOrder", 2)
        assert measure(shapes.polygon(SQUARE)) == pytest.approx(1)
        assert (gmsh.model.getCurrent(), gmsh.model.getEntities()) == ("mine", [])
        assert gmsh.option.getNumber("Mesh.ElementOrder") == 2
    finally:
        gmsh.finalize()
    assert signal.getsignal(signal.SIGINT) is handler
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("vertices", "options", "message"),
    [
        ([(0, 0), (1, 1), (1, 0), (0, 1)], {}, "crosses or touches itself"),
        ([(0, 0), (2, 0), (2, 2), (1, 0), (0, 2)], {}, "crosses or touches itself"),
        ([(0, 0), (1, 0), (2, 0)], {}, "crosses or touches itself"),
        ([(0, 0), (1, 0), (1, 0), (0, 1)], {}, r"repeats the vertex \(1, 0\)"),
        ([(0, 0), (1, 0), (0, 0)], {}, "at least 3"),
        ([(0, 0), (1, 0), (0, np.nan)], {}, "not finite"),
        ([(0, 0), (1, 0), (0,)], {}, "pair of real numbers"),
        ([(0, 0, 0), (1, 0, 0), (0, 1, 0)], {}, "pair of real numbers"),
        (regular(20_001), {}, "limit is 20,000"),
        (SQUARE, {"n": 10**5}, "limit"),
        (SQUARE, {"sides": ["a", "b"]}, "4 sides, but sides has 2"),
        (SQUARE, {"sides": "abcd"}, "list of names"),
        (SQUARE, {"holes": regular(3, 0.1, 0.5)}, "hole 1 must be a list"),
        (SQUARE, {"holes": [regular(3, 0.1, 5)]}, "hole 1 lies outside the polygon"),
        (SQUARE, {"holes": [regular(4, 5)]}, "hole 1 lies outside the polygon"),
        (SQUARE, {"holes": [regular(4, 0.2, (0.2, 0.5))]}, "hole 1 crosses or touches the polygon"),
        (SQUARE, {"holes": [regular(4, 0.2, 0.5), regular(4, 0.2, 0.6)]}, "touches hole 1"),
        (SQUARE, {"holes": [regular(4, 0.1, 0.5), regular(4, 0.3, 0.5)]}, "1 lies inside hole 2"),
    ],
)
def test_refusals(vertices, options, message):
    with pytest.raises(InputError, match=message):
        shapes.polygon(vertices, **options)


def test_a_hole_near_the_last_digit_of_the_mesher():
    # The reference is from the square's Green function and the hole's logarithmic capacity.
    hole = [(0.25, 0.5), (0.25 + 1e-9, 0.5), (0.25, 0.5 + 1e-9)]
    domain = shapes.polygon([(0, 0), (1, 0), (1, 1), (0, 1)], holes=[hole])
    result = rtpost.solve(rtpost.Problem(domain), tol=1e-5)
    assert result.lower[0] - 1e-7 <= 20.3532571 <= result.upper[0] + 1e-7


def test_a_folded_mesh_is_refused(patch):
    def folding(*arguments):
        mesh = run_job(*arguments)
        mesh["points"][-1] = mesh["points"][0] + 1e-3
        return mesh

    patch(run_job, folding)
    with pytest.raises(rtpost.InputError, match="could not be meshed"):
        shapes.polygon([(0, 0), (1, 0), (1, 1), (0, 1)], n=6)
