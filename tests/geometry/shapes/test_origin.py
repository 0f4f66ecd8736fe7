"""`origin` moves any domain, and the bounds and proofs are for the moved one."""

import json
from fractions import Fraction

import numpy as np
import pytest
from checks import assert_encloses
from launch import ROOT, computed
from measures import all_corners, boundary_measure, measure
from problems import SHAPES
from scipy.optimize import brentq
from scipy.special import jn_zeros, jv, yv

import rtpost
from rtpost import InputError, Problem, shapes, solve
from rtpost._cli import main

PI2 = np.pi**2
SIZES = {"interval": 2, "rectangle": [2, 1], "box": [2, 1, 1], "ellipse": [2, 1]}
SIZES |= {"annulus": [1, 2], "cylinder": [1, 2]}
CENTRED = """
[domain]
shape = "interval"
{}
[coefficients]
c = "1 - 6*sech(x)^2"
[solve]
count = 12
"""


def bounds_of(domain):
    points = all_corners(domain).reshape(-1, domain.dim)
    return np.array([points.min(0), points.max(0)])


@pytest.mark.parametrize("name", SHAPES)
def test_every_shape_moves_before_it_is_scaled(name):
    size = {"size": SIZES[name]} if name in SIZES else {}
    plain = SHAPES[name](**size)
    origin = np.array([-3.1, 7, 0.2])[: plain.dim]
    moved = SHAPES[name](**size, origin=origin, scale=0.5)
    assert bounds_of(moved) == pytest.approx(0.5 * (bounds_of(plain) + origin))
    assert measure(moved) == pytest.approx(measure(plain) / 2**plain.dim)
    assert moved.boundaries == plain.boundaries


def test_a_centred_interval(tmp_path, capsys):
    file = tmp_path / "well.toml"
    file.write_text(CENTRED.format("size = [-20, 20]"))
    assert main(["solve", str(file)]) == 2
    assert "origin = [-20]" in capsys.readouterr().err
    file.write_text(CENTRED.format("size = 40\norigin = [-20]"))
    for flags in ([], ["--origin", "-2.1e1"]):
        assert main(["solve", str(file), "--json", *flags]) == 0
        modes = json.loads(capsys.readouterr().out)["modes"]
        for mode, exact in zip(modes, [-3, 0], strict=False):
            assert mode["lower"] < exact < mode["upper"]


def test_a_small_shape_far_away_keeps_its_digits():
    strip = shapes.rectangle([2e-3, 1e-3], origin=[1e5 + 0.1, 1e5 + 0.1])
    boundary = {"left": "neumann", "right": "neumann", "default": "dirichlet"}
    assert_encloses(solve(Problem(strip, boundary=boundary), tol=1e-9), [PI2 / 1e-3**2])


def test_an_outline_that_moving_rounds_is_allowed_for():
    # 1e6 + 0.1 + 0.01 is rounded by 1e-9 of the length.
    half = {"half": {"interval": [0, 1e6 + 0.105]}}
    result = solve(Problem(shapes.interval(0.01, origin=1e6 + 0.1, regions=half)), tol=1e-5)
    assert_encloses(result, [PI2 / 0.01**2])
    assert result.errors[0] > 1e-8 * result.eigenvalues[0]


@pytest.mark.parametrize("by_formula", [False, True])
def test_regions_and_jumps_lie_in_the_moved_coordinates(by_formula):
    k = brentq(lambda k: k * np.tan(k) - np.sqrt(9 - k * k), 0, 1.5, xtol=1e-15)
    regions = None if by_formula else {"well": {"interval": [-1, 1]}}
    c = "9*(abs(x) > 2)/4" if by_formula else {"well": 0, "background": 9 / 4}
    result = solve(Problem(shapes.interval(40.1, origin=-20.3, regions=regions, scale=2), c=c))
    assert_encloses(result, [k * k / 4])
    assert result.bounds == "guaranteed"


@pytest.mark.parametrize(
    "make",
    [
        lambda **given: shapes.slit(**given),
        lambda **given: shapes.disk(**given),
        lambda **given: shapes.polygon(
            [(-1, -1), (1, -1), (0, 2)], holes=[[(0, 1), (0.1, 1), (0, 1.1)]], **given
        ),
    ],
)
def test_a_round_region_in_a_moved_shape(make):
    plain = make(regions={"core": {"disk": [0.1, 0, 0.3]}})
    moved = make(regions={"core": {"disk": [5.2, -7, 0.3]}}, origin=[5.1, -7])
    assert measure(moved, "core") == pytest.approx(0.09 * np.pi)
    for name in plain.boundaries:
        assert boundary_measure(moved, name) == pytest.approx(boundary_measure(plain, name))


@pytest.mark.parametrize(
    "make", [shapes.disk, lambda **given: shapes.ellipse([1, 1], **given)], ids=["disk", "gmsh"]
)
def test_curved_cells_follow_the_moved_curve(make):
    result = solve(Problem(make(origin=[10.1, -3])), tol=1e-10)
    assert_encloses(result, jn_zeros(0, 1) ** 2)
    assert result.modes[0]([10.1, -3]) == pytest.approx(1 / (np.pi**0.5 * jv(1, 2.4048256)), 1e-4)


@pytest.mark.parametrize("name", ["ring.msh", "ring.geo"])
def test_files_move_too(name):
    plain, moved = (shapes.read(ROOT / "meshes" / name, origin=o) for o in (None, [30, 0.1]))
    assert bounds_of(moved) == pytest.approx(bounds_of(plain) + np.array([30, 0.1]))
    first, second = (solve(Problem(one), tol=1e-6) for one in (plain, moved))
    assert second.converged
    assert second.lower[0] < first.upper[0]
    assert first.lower[0] < second.upper[0]


def test_periodic_sides():
    cell = shapes.rectangle([1, 0.5], origin=[-0.3, 0.1])
    assert_encloses(solve(Problem(cell, boundary="periodic"), count=3), [0, 4 * PI2, 4 * PI2])


def test_the_axis_stays_at_zero():
    k = brentq(lambda k: jv(0, k) * yv(0, 2 * k) - jv(0, 2 * k) * yv(0, k), 2, 4, xtol=1e-15)
    assert_encloses(solve(Problem(shapes.interval(1, origin=1), azimuthal=0)), [k * k])
    with pytest.raises(InputError, match="must not cross the axis"):
        Problem(shapes.square(origin=[-0.5, 0]), azimuthal=0)


@pytest.mark.parametrize("regions", [None, {"half": {"rectangle": [0, -1, 0.6, 9]}}])
def test_a_certificate_has_the_exact_sums(regions):
    result = solve(
        Problem(shapes.square(origin=[0.1, 0.3], regions=regions, scale=3)), tol=1e-4, certify=True
    )
    assert_encloses(result, [2 * PI2 / 9])
    assert result.bounds == "verified"
    assert "read exactly" in result.notes[-1]
    stated = json.loads(result.certificate.files["certificate.json"])["problem"]
    corners = [corner for one in stated["regions"] for f in one["faces"] for corner in f["corners"]]
    assert {Fraction(x) for x, _ in corners} == {3 * Fraction(0.1), 3 * (Fraction(0.1) + 1)}


@pytest.mark.parametrize(
    "shape", ["l-shape", "disk", pytest.param("ellipse", marks=pytest.mark.long)]
)
def test_resuming_needs_the_same_origin(shape, tmp_path, capsys, no_views):
    words = ["solve", shape, "--out", str(tmp_path), "--resume", "--quiet", "--tol", "1e-2"]
    words += ["--size", "2", "1"] * (shape == "ellipse")
    for _ in range(2):
        assert main([*words, "--origin", "0.1", "-4"]) == 0
    assert len(rtpost.load(tmp_path).history) > 1
    assert main(words) == 2
    assert "another domain" in capsys.readouterr().err


@pytest.mark.long
def test_on_two_ranks():
    source = """
    domains = rtpost.shapes.ellipse([1, 1], origin=[3, 4]), rtpost.shapes.square(8, origin=[3, 4])
    answer = [rtpost.solve(rtpost.Problem(one)).eigenvalues[0] for one in domains]
    """
    assert computed(source, ranks=2) == pytest.approx([jn_zeros(0, 1)[0] ** 2, 2 * PI2], rel=1e-8)


@pytest.mark.parametrize(
    ("origin", "message"),
    [([1], r"origin must be \[x, y\]"), ([0, np.nan], "finite"), ([1e20, 0], "within 1e")],
)
def test_bad_origins(origin, message):
    with pytest.raises(InputError, match=message):
        shapes.square(origin=origin)


def test_a_detail_that_moving_would_round_away_is_refused():
    notched = [(0, 0), (1, 0), (1, 0.5), (0.9, 0.5), (0.9, 0.5 + 1e-9), (1, 0.5 + 1e-9), (1, 1)]
    with pytest.raises(InputError, match="origin is too large"):
        shapes.polygon(notched, origin=[0, 1e8], regions={"all": {"disk": [0, 1e8, 0.3]}})


def test_an_l_shape_with_a_region_moves_by_an_origin_that_rounds():
    def lowest(x):
        domain = shapes.l_shape(
            origin=[x, 0], regions={"a": {"rectangle": [x - 0.5, -0.5, x, 0.25]}}
        )
        return solve(Problem(domain, rho={"a": 2, "default": 1}), tol=1e-6).eigenvalues

    assert lowest(0.01) == pytest.approx(lowest(0), rel=1e-6)
