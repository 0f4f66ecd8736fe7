"""Verified bounds, held against references and closed forms, and the problems that they are for."""

import json
from fractions import Fraction

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import references as known
from launch import computed
from measures import mesh_of
from references import PI2
from scipy.optimize import brentq

import rtpost
import rtpost_checker
from rtpost import Problem, shapes
from rtpost._cli import main
from rtpost._mesh.refinement.bisection import uniformly_refined
from rtpost._scalar.proof import witnesses
from rtpost._scalar.spectrum.search import lowest_eigenpairs

pytestmark = pytest.mark.usefixtures("no_views")


def proved(problem, exact, digit=1e-13, **options):
    result = rtpost.solve(problem, certify=True, **({"count": len(exact)} | options))
    assert result.bounds == "verified", result.notes
    rounding = digit * np.maximum(1, np.abs(exact))
    assert np.all((result.lower - rounding <= exact) & (exact <= result.upper + rounding))
    assert np.all((result.lower <= result.eigenvalues) & (result.eigenvalues <= result.upper))
    assert result.converged or not options.get("adapt", True)
    return result


def regions_of(result):
    return json.loads(result.certificate.files["certificate.json"])["problem"]["regions"]


def corners_of(result):
    faces = [face for region in regions_of(result) for face in region["faces"]]
    return {tuple(map(Fraction, point)) for face in faces for point in face["corners"]}


@pytest.mark.complex_build
def test_the_l_shape_to_ten_digits():
    result = proved(Problem("l-shape"), known.L_SHAPE[:1], 1e-15, tol=1e-10)
    assert corners_of(result) == {(-1, -1), (0, -1), (0, 0), (1, 0), (1, 1), (-1, 1)}
    assert f"{result.modes[0].lower!r} <= lambda_1 <=" in result.certificate.statement
    assert "verified bounds" in str(result)


@pytest.mark.parametrize("drum", ["drum-1", "drum-2"])
def test_ten_modes_of_each_drum(drum):
    proved(Problem(drum), known.DRUMS, 1e-11, tol=1e-8)


def test_a_cluster_of_the_cube():
    result = proved(Problem("cube"), PI2 * np.array([3, 6, 6, 6]), tol=1e-4)
    assert [len(face["corners"]) for face in regions_of(result)[0]["faces"]] == [4] * 6


def test_a_zero_eigenvalue_and_a_count_that_ends_within_a_cluster():
    proved(Problem("l-shape", boundary="neumann"), known.L_SHAPE_NEUMANN[:4], 1e-11, tol=1e-6)


def test_a_slit_has_a_face_on_each_side():
    result = proved(Problem("slit"), known.SLIT[:2], 1e-11, tol=1e-6)
    faces = [face["corners"] for face in regions_of(result)[0]["faces"]]
    assert [[0, 0], [1, 0]] in faces
    assert [[1, 0], [0, 0]] in faces


def test_robin_conditions():
    problem = Problem(shapes.rectangle([1.5, 1]), boundary={"robin": 2.5})
    proved(problem, known.box(3, 1.5, 1, alpha=2.5))
    # cosh k(x − ½) has the slope α times its value at the ends.
    pulled = Problem(shapes.interval(1), boundary={"robin": -3 * np.tanh(1.5)})
    proved(pulled, [-9.0])


def test_a_slanted_anisotropy_with_a_negative_c():
    # A = FFᵀ maps the square on this parallelogram.
    domain = shapes.polygon([[0, 0], [2, 0], [3, 1], [1, 1]])
    problem = Problem(domain, A=[[5, 1], [1, 1]], c=-30, rho=4)
    proved(problem, (PI2 * np.array([2, 5, 5]) - 30) / 4)


def test_a_region_without_mass():
    # p is linear on the left half, and so sin k(1 − x) has the slope 2p where that ends.
    k = brentq(lambda k: k * np.cos(k / 2) + 2 * np.sin(k / 2), np.pi, 2 * np.pi, xtol=1e-14)
    domain = shapes.interval(1, regions={"light": {"interval": [0, 0.5]}})
    proved(Problem(domain, rho={"light": 0, "default": 1}), [k * k])


def test_tiny_cells_at_a_strong_singularity():
    quarters = {"stiff": [{"rectangle": [0, 0, 0.5, 0.5]}, {"rectangle": [0.5, 0.5, 1, 1]}]}
    problem = Problem(shapes.square(regions=quarters), A={"stiff": 30, "default": 1})
    ordinary = rtpost.solve(problem, count=2, tol=1e-5)
    proved(problem, ordinary.eigenvalues, 1e-5, tol=1e-5)


def test_the_vertices_are_the_given_ones_times_the_scale():
    vertices, scale = [[0, 0], [1.1, 0.1], [0.7, 0.9], [-0.1, 0.8]], 0.3
    band = {"band": {"rectangle": [-1, 0.3, 2, 0.5]}}
    problem = Problem(
        shapes.polygon(vertices, scale=scale, regions=band), c={"band": 9, "default": 0}
    )
    result = rtpost.solve(problem, tol=1e-4, certify=True)
    given = [tuple(Fraction(x) * Fraction(scale) for x in vertex) for vertex in vertices]
    crossings = set()
    for (x0, y0), (x1, y1) in [given[1:3], (given[3], given[0])]:
        for y in (Fraction(level) * Fraction(scale) for level in (0.3, 0.5)):
            crossings.add((x0 + (y - y0) * (x1 - x0) / (y1 - y0), y))
    assert corners_of(result) == {*given} | crossings
    assert "the given vertices, read exactly" in result.notes[-1]


def test_sides_that_meet_only_within_rounding_are_said_to():
    wedge = {"wedge": {"polygon": [[0.3, 0.03], [0.7, 0.07], [0.5, 0.5]]}}
    domain = shapes.polygon([[0, 0], [1, 0.1], [1, 1], [0, 1]], regions=wedge)
    result = rtpost.solve(Problem(domain, c={"wedge": 3, "default": 0}), tol=1e-3, certify=True)
    assert result.bounds == "verified"
    assert "meet only to within rounding" in result.notes[-1]


@pytest.mark.parametrize("scale", [1e-40, 1e40])
def test_any_units(scale):
    proved(Problem(shapes.square(scale=scale)), np.array([2 * PI2]) / scale**2, 0, tol=1e-5)


def test_a_users_mesh_with_a_function_that_is_constant_on_cells():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
    density = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    density.x.array[:] = 2
    result = proved(Problem(mesh, rho=density), [PI2], adapt=False, element="lagrange", order=1)
    assert corners_of(result) == {(0, 0), (1, 0), (1, 1), (0, 1)}


def test_a_face_with_a_hole():
    domain = shapes.cube(regions={"post": {"box": [0.25, 0.25, 0, 0.75, 0.75, 0.5]}})
    problem = Problem(domain, c={"post": 1e-9, "default": 0})
    result = proved(problem, [3 * PI2], 1e-9, adapt=False, order=0)
    assert result.certificate.statement.count("Hole") == 1


def test_a_mesh_that_overlaps_itself_is_not_verified():
    points = [[0, 0], [2, 0], [0, 2], [0.5, 0.5], [3, 0.5], [0.5, 3]]
    result = rtpost.solve(Problem(mesh_of(points, [[0, 1, 2], [3, 4, 5]])), tol=1e-2, certify=True)
    assert result.bounds != "verified"
    assert "two cells overlap" in result.notes[-1]


def test_windows():
    square = Problem("square")
    result = proved(square, PI2 * np.array([17, 17, 18]), count=None, between=[160, 180], tol=1e-5)
    assert [mode.index for mode in result.modes] == [9, 10, 11]
    assert "No other eigenvalue lies between 160.0 and 180.0" in result.certificate.statement
    empty = rtpost.solve(square, between=[21, 40], tol=1e-3, certify=True)
    assert (empty.bounds, empty.modes, empty.complete) == ("verified", (), True)
    near = proved(square, [8 * PI2], near=1.4, quantity="frequency", tol=1e-5)
    assert near.modes[0].value_lower <= 2**0.5 <= near.modes[0].value_upper


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (lambda: Problem("square", c="x"), "coefficient c"),
        (lambda: Problem("square", b=[1, 0]), "drift"),
        (lambda: Problem("disk"), "curved"),
        (lambda: Problem("square", boundary="periodic"), "periodic"),
        (lambda: Problem("square", boundary={"steklov": 1}), "Steklov"),
        (lambda: Problem("square", boundary={"robin": "1 + x"}), "Robin"),
        (lambda: Problem("square", azimuthal=0), "azimuthal"),
    ],
)
def test_other_problems_are_refused_before_the_solve(problem, cause, patch):
    for step in (uniformly_refined, lowest_eigenpairs):
        patch(step, lambda *_, **__: pytest.fail("the work has begun"))
    with pytest.raises(rtpost.InputError, match=f"certify does not cover .*{cause}"):
        rtpost.solve(problem(), certify=True, refine=1)


def test_a_proof_needs_bounds():
    with pytest.raises(rtpost.InputError, match="bounds = false"):
        rtpost.solve(Problem("square"), certify=True, bounds=False)


def test_a_failed_proof_keeps_the_ordinary_result(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(witnesses, "_MAX_COEFFICIENTS", 10)
    ordinary = rtpost.solve(Problem("square"), tol=1e-4)
    assert main(["solve", "square", "--tol", "1e-4", "--certify", "--out", str(tmp_path)]) == 3
    assert "the proof failed" in capsys.readouterr().err
    kept = rtpost.load(tmp_path)
    assert (kept.bounds, kept.converged, kept.certificate) == ("guaranteed", True, None)
    assert (kept.lower, kept.upper) == (ordinary.lower, ordinary.upper)
    assert "not verified, since its functions would need" in kept.notes[-1]
    assert main(["verify", str(tmp_path)]) == 2


def test_nothing_is_verified_that_the_checker_has_not_accepted(monkeypatch):
    monkeypatch.setattr(
        "rtpost._scalar.proof.prover.Prover._bound", lambda self, j, value, *_: value
    )
    result = rtpost.solve(Problem("square"), tol=1e-4, certify=True)
    assert (result.bounds, result.certificate) == ("guaranteed", None)
    assert "lambda_1 does not follow" in result.notes[-1]


def test_a_certificate_is_stored_with_its_result_and_goes_with_it(tmp_path):
    (tmp_path / "a.toml").write_text(
        "[domain]\npolygon = [[0, 0], [1, 0.1], [0.3, 0.7]]\n[solve]\ntol = 1e-3\ncertify = true"
    )
    solve = ["solve", str(tmp_path / "a.toml"), "--out", str(first := tmp_path / "first")]
    assert main([*solve, "--no-certify"]) == 0
    assert main([*solve, "--resume"]) == 0
    loaded = rtpost.load(first)
    assert len(corners_of(loaded)) == 3
    rtpost.save(loaded, tmp_path / "second")
    assert rtpost_checker.verify(tmp_path / "second") == loaded.certificate.statement
    assert main([*solve, "--no-certify", "--overwrite"]) == 0
    assert not list(first.rglob("certificate.*"))


@pytest.mark.long
def test_on_three_ranks(tmp_path):
    source = f"""
        from pathlib import Path
        from rtpost._io.storage import save_data
        shape = rtpost.shapes.polygon([[0, 0], [2, 0], [3, 1], [1, 1]], n=4)
        small = rtpost.Problem(rtpost.shapes.interval(1), boundary={{"robin": -1}})
        smooth = rtpost.Problem("square", c="exp(x)*y", A="1 + x^2")
        result = rtpost.solve(rtpost.Problem(shape, A=[[5, 1], [1, 1]]), tol=1e-6, certify=True)
        save_data(result, Path({str(tmp_path)!r}))
        kinds = [rtpost.solve(small, certify=True).bounds, rtpost.solve(smooth, adapt=False).bounds]
        answer = [result.lower, result.upper, MPI.COMM_WORLD.allgather([result.bounds, *kinds])]
    """
    (lower,), (upper,), kinds = computed(source, ranks=3)
    assert kinds == [["verified", "verified", "guaranteed"]] * 3
    assert lower <= 2 * PI2 <= upper
    assert repr(lower) in rtpost_checker.verify(tmp_path)
