"""Shapes with sizes, and regions on shapes and polygons, in Python and in problem files."""

import json
from math import pi, sqrt

import numpy as np
import pytest
import references as known
import shapely
from launch import computed
from measures import boundary_measure, boundary_points, is_curved, measure
from scipy.optimize import brentq
from scipy.special import ellipe, j0, j1, k0, k1
from soak.transfer import line_spectrum

import rtpost
from rtpost import InputError, Problem, shapes
from rtpost._cli import main
from rtpost._mesh.domain import corners, region_numbers
from rtpost._mesh.functions.points import PointLocator

SIDES = ["left", "right", "bottom", "top", "front", "back"]
FIBRE = """
[parameters]
k = "2*pi/0.85"
[domain]
shape = "disk"
size = 62.5
[regions]
core = { disk = [0, 0, 4.1] }
[coefficients]
c = { core = "-(1.4504*k)^2", background = "-(1.4447*k)^2" }
[solve]
quantity = "effective-index"
wavelength = 0.85
"""
FIBRE_SCRIPT = """SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 4.1}; Disk(2) = {0, 0, 0, 62.5};
BooleanFragments{Surface{1, 2}; Delete;}{}
Physical Surface("core") = {1}; Physical Surface("background") = {2};
"""


def close(value, rel=1e-9):
    return pytest.approx(value, rel=rel, abs=0)


def read(tmp_path, text):
    (path := tmp_path / "problem.toml").write_text(text)
    return rtpost.read_problem(path)


@pytest.mark.parametrize(
    ("shape", "size", "whole", "sides"),
    [
        (shapes.rectangle, [3, 1], 3, dict(zip(SIDES, [1, 1, 3, 3], strict=False))),
        (shapes.box, [3, 2, 1], 6, dict(zip(SIDES, [2, 2, 6, 6, 3, 3], strict=True))),
        (shapes.ellipse, [1, 2], 2 * pi, {"outer": 8 * ellipe(0.75)}),
        (shapes.annulus, [1, 2], 3 * pi, {"inner": 2 * pi, "outer": 4 * pi}),
        (shapes.ball, 2, 32 * pi / 3, {"outer": 16 * pi}),
        (shapes.cylinder, [1, 3], 3 * pi, {"side": 6 * pi, "bottom": pi, "top": pi}),
    ],
)
def test_shapes_have_their_size_and_names(shape, size, whole, sides):
    domain = shape(size, scale=1e-9)
    assert domain.boundaries == tuple(sides)
    assert measure(domain) == close(whole * 1e-9**domain.dim, 1e-8)
    lengths = [boundary_measure(domain, name) / 1e-9 ** (domain.dim - 1) for name in sides]
    assert lengths == close(list(sides.values()), 1e-8)
    assert domain.cells <= 400
    if "top" in sides:
        assert boundary_points(domain, "top")[:, -1] == close(1e-9 * size[-1])


def test_a_later_region_covers_an_earlier_one():
    regions = {
        "core": {"disk": [2, 0.5, 0.2]},
        "slab": {"rectangle": [2.5, 1, 2, 0]},
        "wedge": {"polygon": [[0, 0], [0.5, 0], [0, 0.5]]},
        "frames": shapely.box(1, 0.2, 1.5, 0.7) - shapely.box(1.1, 0.3, 1.4, 0.6),
        "corners": [{"disk": [3, 0, 0.1]}, {"disk": [3, 1, 0.1]}],
    }
    domain = shapes.rectangle([3, 1], regions=regions)
    areas = [0.02 * pi, 0.5, 0.125, 0.16, 0.005 * pi]
    assert domain.regions == (*regions, "background")
    assert [measure(domain, name) for name in domain.regions] == close([*areas, 3 - sum(areas)])
    for axis, name, at in [(0, "left", 0), (0, "right", 3), (1, "bottom", 0), (1, "top", 1)]:
        assert boundary_points(domain, name)[:, axis] == pytest.approx(at, abs=1e-13)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_last_of_many_regions_holds_each_cell(dim):
    rng = np.random.default_rng(dim)
    lengths = {1: [60], 2: [8, 8], 3: [4, 4, 4]}[dim]
    # Each box keeps its lowest unit cube, and later ones cover much of the rest.
    lows = np.array(list(np.ndindex(*lengths)))
    highs = lows + rng.integers(1, 4, lows.shape)
    kind = ["interval", "rectangle", "box"][dim - 1]
    regions = {f"r{k}": {kind: row} for k, row in enumerate(np.hstack([lows, highs]))}
    domain = getattr(shapes, kind)(lengths, regions=regions)
    centres = corners(domain).mean(1)[:, None]
    inside = ((lows < centres) & (centres < highs)).all(2)
    assert np.array_equal(region_numbers(domain), len(lows) - inside[:, ::-1].argmax(1))


def test_many_disks_have_their_areas():
    radii = np.linspace(0.2, 0.4, 20)
    regions = {f"r{k}": {"disk": [k % 5 + 0.5, k // 5 + 0.5, r]} for k, r in enumerate(radii)}
    domain = shapes.rectangle([5, 4], regions=regions)
    assert [measure(domain, name) for name in regions] == close(pi * radii**2)


def test_round_regions_in_space():
    domain = shapes.box([1, 2, 3], regions={"bead": {"ball": [0, 0, 0, 0.8]}})
    assert measure(domain, "bead") == close(pi * 0.8**3 / 6, 1e-7)
    points = np.random.default_rng(0).random((500, 3)) * [0.9, 0.9, 0.9]
    hits = PointLocator(domain.mesh).find(points)
    beads = np.linalg.norm(points, axis=1) < 0.8
    assert np.array_equal(region_numbers(domain)[hits.cells], beads)
    for name, axis, at in zip(SIDES, [0, 0, 2, 2, 1, 1], [0, 1, 0, 3, 0, 2], strict=True):
        assert boundary_points(domain, name)[:, axis] == pytest.approx(at, abs=1e-12)


@pytest.mark.parametrize(
    "region", [{"rectangle": [-0.3, -0.2, 0.7, 0.25]}, {"disk": [0.1, 0, 0.3]}], ids=str
)
@pytest.mark.parametrize(
    ("shape", "exact", "sides"),
    [(shapes.l_shape, known.L_SHAPE[0], [6, 2]), (shapes.slit, known.SLIT[0], [8, 2])],
)
def test_a_region_leaves_the_shape_as_it_is(shape, exact, sides, region):
    domain = shape(regions={"part": region})
    assert [boundary_measure(domain, name) for name in domain.boundaries] == close(sides)
    result = rtpost.solve(Problem(domain), tol=1e-4)
    assert result.lower[0] <= exact <= result.upper[0]
    assert result.bounds == ("numerical" if "disk" in region else "guaranteed")


def test_shapely_outlines_bring_their_holes():
    outline = shapely.Polygon([(0, 0), (4, 0), (0, 4)], [[(1, 1), (2, 1), (1, 2)]])
    assert measure(Problem(outline).domain) == close(7.5)
    strip = shapely.box(-1, -1, 1.5, 5)
    domain = shapes.polygon(outline, sides=["a", "b", "c"], regions={"strip": strip})
    assert not is_curved(domain)
    assert [measure(domain, name) for name in domain.regions] == close([4.5, 3])
    lengths = [boundary_measure(domain, name) for name in ("a", "b", "c", "hole-1")]
    assert lengths == close([4, 4 * sqrt(2), 4, 2 + sqrt(2)])


@pytest.mark.parametrize("from_script", [False, True])
def test_a_step_index_fibre_to_ten_digits(tmp_path, from_script):
    k = 2 * pi / 0.85

    def mismatch(value):
        u, w = 4.1 * sqrt(value + (1.4504 * k) ** 2), 4.1 * sqrt(-value - (1.4447 * k) ** 2)
        return u * j1(u) * k0(w) - w * k1(w) * j0(u)

    exact = brentq(mismatch, -((1.4503 * k) ** 2), -((1.4485 * k) ** 2), xtol=1e-14)
    (tmp_path / "fibre.geo").write_text(FIBRE_SCRIPT)
    shape = FIBRE[FIBRE.index("shape") : FIBRE.index("[coefficients]")]
    stated = read(tmp_path, FIBRE.replace(shape, 'file = "fibre.geo"\n') if from_script else FIBRE)
    result = rtpost.solve(stated.problem, **stated.options, tol=1e-10)
    assert result.converged
    assert result.lower[0] <= exact <= result.upper[0]
    assert result.modes[0].value == pytest.approx(1.449051186587, abs=1e-10)


@pytest.mark.long
def test_a_room_of_two_materials_on_three_ranks():
    lower, upper, kind = computed(
        """
        room = rtpost.shapes.box([5, 2, 2], regions={"foam": {"box": [-1, -1, -1, 0.3, 9, 9]}})
        given = {"A": {"foam": 0.25, "background": 1}, "rho": {"foam": 2, "background": 1}}
        result = rtpost.solve(rtpost.Problem(room, **given, boundary="neumann"), count=2)
        answer = result.lower[1], result.upper[1], result.bounds
        """,
        ranks=3,
    )
    assert lower <= line_spectrum(2, [(0.3, 0.25, 0, 2), (4.7, 1, 0, 1)], 0, 0)[1] <= upper
    assert kind == "guaranteed"


def test_size_is_a_flag(capsys):
    assert main(["solve", "rectangle", "--size", "2", "1/2", "--json", "--quiet"]) == 0
    (mode,) = json.loads(capsys.readouterr().out)["modes"]
    assert mode["lower"] <= 4.25 * pi**2 <= mode["upper"]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ('shape = "annulus"', "size must be .inner radius, outer radius., but none"),
        ('shape = "annulus"\nsize = [2, 1]', "inner radius first"),
        ('shape = "box"\nsize = [2, 1]', "size must be .width, depth, height"),
        ('shape = "ball"\nsize = -1', "must be positive"),
        ('shape = "square"\nsize = 2', "size does not apply"),
        ('shape = "square"\nfacets = "a.xdmf"', "facets does not apply"),
        ('file = "a.msh"\n[regions]\na = { disk = [0, 0, 1] }', "for shapes and polygons"),
        *[
            (f'shape = "square"\n[regions]\n{region}', cause)
            for region, cause in [
                ("a = { ball = [0, 0, 0, 1] }", "region 'a': unknown shape in 2D 'ball'"),
                ("a = { disk = [0, 0] }", "disk must be .x, y, radius"),
                ("a = { disk = [0, 0, 0] }", "radius must be positive"),
                ('a = { disk = [0, 0, "x"] }', "uses a coordinate"),
                ("a = { rectangle = [0, 0, 0, 1] }", "corners must differ"),
                ("a = { polygon = [[0, 0], [1, 1], [1, 0], [0, 1]] }", "crosses or touches"),
                ("a = { disk = [0, -1e6, 1000000.5] }", "region 'a' reaches too far"),
                ("a = [0, 0, 1]", "give one shape"),
                ("default = { disk = [0, 0, 1] }", "other than 'default'"),
                ("a = { rectangle = [2, 2, 3, 3] }", "nothing is left of region 'a'"),
                (
                    "a = { rectangle = [0, 0, 1, 1] }\nb = { rectangle = [0, 0, 1, 1] }",
                    "region 'a'",
                ),
            ]
        ],
    ],
)
def test_faults_are_named(tmp_path, lines, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, f"[domain]\n{lines}\n")


def test_lines_that_differ_by_rounding_are_one():
    regions = {"a": {"rectangle": [0, 0, 0.1 + 0.2, 1]}, "b": {"rectangle": [0.3, 0, 1, 1]}}
    result = rtpost.solve(Problem(shapes.square(regions=regions), c={"a": 1, "b": 1}))
    assert result.converged
    assert np.all(result.lower <= 2 * pi**2 + 1) & np.all(result.upper >= 2 * pi**2 + 1)
