"""Poles like 1/r in curved cells, and poles like −1/r² at the end of an interval."""

import numpy as np
import pytest
from checks import assert_encloses
from launch import computed
from measures import measure, scalar_problem
from scipy.optimize import brentq

from rtpost import InputError, Problem, shapes, solve
from rtpost._coefficients.sites import Subsimplices
from rtpost._mesh.domain import physical_points
from rtpost._mesh.reference_cell import lagrange_element
from rtpost._mesh.vertices import move_nearest_vertex
from rtpost._scalar.adaptive.start import _with_poles_at_vertices
from rtpost._scalar.cells.singularities import vertices_at_poles
from rtpost._scalar.problem.comparison import form_bounded_pole_heights
from rtpost._scalar.problem.support import obstacle_to_bounds


def in_unit_ball(dim, charge=1.0):
    """The first eigenvalue of −Δ − charge/r, whose mode is Kummer's function times e^(−ikr)."""

    def at_surface(value):
        k = np.sqrt(value)
        return (np.exp(-1j * k) * kummer((dim - 1) / 2 + 0.5j * charge / k, dim - 1, 2j * k)).real

    return brentq(at_surface, 1, 3 * dim + 1, xtol=1e-14)


def kummer(a, b, z):
    """Kummer's series, since SciPy's function takes only real parameters."""
    n = np.arange(80)
    return 1 + np.cumprod((a + n) * z / ((b + n) * (n + 1))).sum()


def radial_hydrogen(strength, **options):
    """A result with 4P/A = `strength`, and the exact levels."""
    problem = Problem(shapes.interval(200), A=0.5, c=f"-1/x - {strength}/(8*x^2)")
    power = (1 + np.sqrt(max(1 - strength, 0))) / 2
    return solve(problem, count=2, **options), -0.5 / (power + np.arange(2)) ** 2


@pytest.mark.parametrize(
    ("charge", "x"), [pytest.param(1, 0, marks=pytest.mark.long), (1e-6, 0), (1, 1e-9)]
)
def test_a_pole_at_or_beside_the_centre_of_a_disk(charge, x):
    result = solve(Problem(shapes.disk(), c=f"-{charge}/hypot(x - {x}, y)"), tol=1e-3)
    assert_encloses(result, [in_unit_ball(2, charge)])
    assert result.domain.cells < 1000


def test_the_bounds_hold_on_a_coarse_curved_mesh():
    result = solve(Problem(shapes.disk(), c="-1/hypot(x, y)"), adapt=False)
    assert result.lower[0] < in_unit_ball(2) < result.upper[0]


@pytest.mark.long
def test_poles_at_equal_distances_from_the_centre_give_equal_eigenvalues():
    first, second = (
        solve(Problem(shapes.disk(), c=f"-1/hypot(x - {x}, y - {y})"), tol=1e-3)
        for x, y in [(0.75, 0), (0.45, 0.6)]
    )
    assert_encloses(first, second.eigenvalues)
    assert_encloses(second, first.eigenvalues)


@pytest.mark.long
def test_a_pole_in_a_ball():
    result = solve(Problem(shapes.ball(1), c="-1/sqrt(x^2+y^2+z^2)"), tol=1e-2)
    assert in_unit_ball(3) == pytest.approx(7.373985, abs=1e-6)
    assert_encloses(result, [in_unit_ball(3)])


@pytest.mark.long
def test_a_pole_in_a_cylinder():
    result = solve(Problem(shapes.cylinder([1, 2]), c="-1/sqrt(x^2+y^2+(z-1)^2)"), tol=1e-2)
    section = Problem(shapes.rectangle([1, 2]), c="-1/hypot(x, y - 1)", azimuthal=0)
    assert_encloses(result, solve(section, tol=1e-5).eigenvalues)


@pytest.mark.parametrize(
    ("shape", "size", "place"),
    [
        pytest.param(shapes.cylinder, [1, 2], (0, 0, 1), marks=pytest.mark.long),
        pytest.param(shapes.cylinder, [1, 2], (0.3, 0.2, 1.7), marks=pytest.mark.long),
        (shapes.ball, 1, (0.19, -0.11, -0.36)),
    ],
)
def test_all_curved_tetrahedra_at_a_pole_give_a_relative_form_bound(shape, size, place):
    c = "-1/sqrt((x - {})^2 + (y - {})^2 + (z - {})^2)".format(*place)
    problem = _with_poles_at_vertices(scalar_problem(shape(size), c=c))
    assert obstacle_to_bounds(problem) is None
    assert np.array_equal(form_bounded_pole_heights(problem) > 0, vertices_at_poles(problem).any(1))
    assert 1 <= problem.summary.ranges["c"].residues.max() < 30


def test_small_pieces_of_curved_cells_stay_within_their_bulges():
    domain = shapes.disk()
    pieces = Subsimplices.of_cells(domain, np.arange(domain.cells), 0.0)
    for _ in range(30):
        pieces = pieces.halved().subset(slice(None, None, 3)).subset(slice(40))
        rows = zip(pieces.vertices.mean(1), pieces.cells, strict=True)
        true = np.array(
            [physical_points(domain, point[None], cell[None])[0, 0] for point, cell in rows]
        )
        assert np.all(abs(true - pieces.centres) <= pieces.bulge_bounds.T + 1e-14)


def test_moving_a_vertex_keeps_the_domain():
    point = np.array([0.02, 0.01])
    moved = move_nearest_vertex(shapes.disk(), point)
    assert abs(physical_points(moved, lagrange_element(2, 1).points) - point).max(2).min() < 1e-15
    assert measure(moved) == pytest.approx(np.pi, rel=1e-13)
    assert move_nearest_vertex(shapes.disk(), np.array([0.999, 0])) is None


def test_a_vertex_stays_on_a_jump():
    problem = Problem(shapes.square(4).mesh, c="10*(x > 0.5) - 1/hypot(x - 0.501, y - 0.502)")
    result = solve(problem, tol=1e-3)
    assert result.converged
    assert "not smooth" not in " ".join(result.notes)


@pytest.mark.long
@pytest.mark.complex_build
def test_a_pole_beside_a_vertex_of_a_disk_on_two_ranks():
    lower, upper = computed(
        """
        from rtpost import Problem, shapes, solve
        result = solve(Problem(shapes.disk(), c="-1/hypot(x - 1e-9, y)"), tol=1e-3)
        answer = [result.lower[0], result.upper[0]]
        """,
        ranks=2,
    )
    assert lower < in_unit_ball(2) < upper < 1.001 * lower


@pytest.mark.parametrize(
    ("strength", "tol"), [(0.1, 1e-6), pytest.param(0.6, 1e-2, marks=pytest.mark.long)]
)
def test_a_pole_well_below_the_critical_strength_has_bounds(strength, tol):
    assert_encloses(*radial_hydrogen(strength, tol=tol))


def test_such_poles_at_both_ends():
    # The modes grow like sin(x)^0.9, and the eigenvalues are (n + 0.9)².
    result = solve(Problem(shapes.interval(np.pi), c="-0.09/sin(x)^2"), count=2, tol=1e-4)
    assert_encloses(result, [0.81, 3.61])


@pytest.mark.parametrize(("strength", "met"), [(0.75, True), (0.9, True), (0.97, False)])
def test_a_nearly_critical_pole_has_estimates(strength, met):
    result, exact = radial_hydrogen(strength, tol=1e-2)
    assert (result.bounds, result.converged) == ("none", met)
    assert np.all(abs(result.eigenvalues - exact) <= result.errors)
    assert np.all(result.errors < 0.1 * abs(exact))


@pytest.mark.parametrize("strength", [1, 4])
def test_a_critical_pole_is_refused(strength):
    with pytest.raises(InputError, match="critical strength"):
        radial_hydrogen(strength)
