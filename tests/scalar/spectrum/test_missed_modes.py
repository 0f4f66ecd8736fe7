"""A mode that the first mesh cannot resolve is found, or said to be possibly missing."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from checks import assert_holds, says
from dolfinx.io.gmsh import MeshData
from launch import computed
from measures import mesh_of

import rtpost
from rtpost import shapes
from rtpost._scalar.bounds.separators import LOWER, EigenvalueCounter
from rtpost._scalar.problem.problem import scalar_problem_of

pytestmark = pytest.mark.usefixtures("unfollowed_jumps")
# The lowest mode is in the narrow well. Its value is from a separated solve in one dimension.
TROUGHS, LOWEST = "(x - 0.84)^2*(6.1e8*(x - 0.22)^4 + 25700)", 9488.2615164


@pytest.mark.parametrize(
    ("options", "drift"),
    [
        ({"bounds": False}, 0),
        ({"bounds": False, "element": "lagrange"}, 0),
        pytest.param({}, 1, marks=pytest.mark.long),
    ],
)
def test_the_lower_of_two_wells_is_found_without_bounds(options, drift):
    problem = rtpost.Problem(shapes.square(), b=[0, drift], c=TROUGHS)
    result = rtpost.solve(problem, tol=1e-3, **options)
    assert result.converged
    assert result.eigenvalues[0] == pytest.approx(LOWEST + drift**2 / 4, rel=1e-3)


def test_a_fixed_mesh_that_could_miss_a_mode_says_so():
    problem = rtpost.Problem(shapes.square(8), c=TROUGHS)
    result = rtpost.solve(problem, tol=1e-3, order=3, adapt=False, bounds=False)
    assert not result.converged
    assert says(result, "one may be missing")
    assert abs(result.eigenvalues[0] - LOWEST) <= result.errors[0]


def trap(drift):
    """exp(−drift·x) has no flux and lives where c = 12. The next mode is at 34.9."""
    return rtpost.Problem(
        shapes.square(8),
        b=[f"{drift}*(x < 0.125)", 0],
        c="12*(x < 0.125) + 1e3*(0.125 < x < 0.5)",
        boundary={"default": "neumann", "right": "dirichlet"},
    )


def test_a_mode_that_a_drift_holds_at_a_wall_is_found():
    result = rtpost.solve(trap(300), order=3, tol=1e-2)
    assert result.converged
    assert result.eigenvalues[0] == pytest.approx(12, rel=1e-4)


def test_a_mesh_too_coarse_for_that_mode_says_so():
    result = rtpost.solve(trap(1e4), order=5, tol=1e-3, adapt=False)
    assert not result.converged
    assert result.eigenvalues[0] - 1.001 * result.errors[0] <= 12


def test_conforming_elements_that_lock_do_not_claim_the_tolerance():
    """The left half is so stiff along y, which no edge follows, that its modes are lost."""
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [8, 4])
    x, y, _ = mesh.geometry.x.T
    x += 0.06 * np.sin(40 * x + 17 * y) * ((x > 0) & (x < 0.9) & (y > 0) & (y < 1))
    held = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: (x[1] > 0.99) & (x[0] < 0.26))
    tags = dolfinx.mesh.meshtags(mesh, 1, held, np.ones(len(held), np.int32))
    problem = rtpost.Problem(
        MeshData(mesh, None, tags, None, None, {}),
        A=[[1, 0], [0, "if(x < 1, 1e8, 1)"]],
        c="if(x < 1, 0, if(x < 1.25, 1e4, 25))",
        boundary={1: "dirichlet", "default": "neumann"},
    )
    result = rtpost.solve(problem, element="lagrange", bounds=False, tol=1e-3, max_unknowns=10_000)
    assert not result.converged
    # The Rayleigh quotient of half a sine on 0.25 < x < 1.
    assert result.eigenvalues[0] - result.errors[0] <= (np.pi / 0.75) ** 2


# A well in one corner, inside the wall of a broad well whose lowest level is 2000.
CORNER = "1e6*((1 - x)^2 + (1 - y)^2) - 1e7*(1 + 90*(x + y))^-12"


def test_a_steep_negative_power_does_not_hide_a_well():
    result = rtpost.solve(rtpost.Problem("square", c=CORNER, boundary="neumann"), tol=1e-4)

    # The Rayleigh quotient of exp(−1000 s) with s = x + y, where the wall is at most 2e6.
    s = np.linspace(0, 0.02, 20_001)
    bound = np.average(4e6 - 1e7 * (1 + 90 * s) ** -12, weights=s * np.exp(-2000 * s))
    assert result.converged
    assert result.upper[0] < bound < 0


def test_the_separator_counts_a_well_that_its_first_samples_miss():
    problem = rtpost.Problem(shapes.square(8), c=CORNER, boundary="neumann")
    assert (
        EigenvalueCounter(scalar_problem_of(problem), LOWER, 4, 10**6).count(1000.0, 0.1).below == 1
    )


@pytest.mark.parametrize("bounds", [pytest.param(True, marks=pytest.mark.long), False])
def test_a_peak_made_of_gentle_steps_is_seen(bounds):
    peak, n = "(1 - (x + y)/2)", 2**13
    for _ in range(13):
        peak = f"((1 - cos(1e-4*{peak}))/(1 - cos(1e-4)))"
    c = f"1 + {0.01 * (n + 1) * (n + 2) / 4}*{peak}"
    problem = rtpost.Problem("square", c=c, boundary="neumann")
    result = rtpost.solve(problem, tol=1e-3, bounds=bounds)

    # The peak's integral is 0.01. Green's function in the corner takes off about 5e-4.
    assert result.converged
    assert result.eigenvalues[0] == pytest.approx(1.0095, abs=1e-3)


def side_by_side(*domains):
    points, cells = [], []
    for place, domain in enumerate(domains):
        geometry = domain.mesh.geometry
        cells += list(geometry.dofmaps[0] + len(points))
        points += list(geometry.x[:, :2] + [4 * place, 0])
    return mesh_of(points, np.int64(cells))


@pytest.mark.parametrize(("element", "rivals"), [("rt", 1), ("bdm", 1), ("lagrange", 4)])
def test_a_singular_mode_just_below_smooth_ones(element, rivals):
    slit = rtpost.solve(rtpost.Problem("slit"), tol=1e-7).eigenvalues[0]
    square = shapes.square(8, scale=np.pi * np.sqrt(2 / (1.001 * slit)))
    problem = rtpost.Problem(side_by_side(shapes.slit(8), *[square] * rivals))
    result = rtpost.solve(problem, tol=1e-5, element=element, bounds=False)
    assert result.converged
    assert result.eigenvalues[0] == pytest.approx(slit, rel=1e-5)


def test_a_spare_mode_that_may_lie_lower_is_in_the_error():
    slit = rtpost.solve(rtpost.Problem("slit"), tol=1e-7).eigenvalues[0]
    square = shapes.square(4, scale=np.pi * np.sqrt(2 / (1.001 * slit)))
    problem = rtpost.Problem(side_by_side(shapes.slit(2), square))
    result = rtpost.solve(problem, tol=1e-5, order=3, bounds=False, max_unknowns=2000)
    assert not result.converged
    assert abs(result.eigenvalues[0] - slit) <= result.errors[0]


@pytest.mark.parametrize(
    "element",
    [
        pytest.param("rt", marks=pytest.mark.long),
        pytest.param("bdm", marks=pytest.mark.long),
        "lagrange",
    ],
)
def test_the_mode_of_a_spike_with_a_negative_robin_coefficient(element):
    t = 4 * np.tan(0.05)
    spike = shapes.polygon([(0, 0), (4, -t), (4, -1), (5, -1), (5, 1), (4, 1), (4, t)])
    boundary = {"default": "neumann", 1: {"robin": -1}, 7: {"robin": -1}, 4: {"robin": -15}}
    result = rtpost.solve(rtpost.Problem(spike, boundary=boundary), tol=1e-4, element=element)
    assert result.converged
    assert result.eigenvalues[0] == pytest.approx(-(np.sin(0.05) ** -2), rel=1e-4)


@pytest.mark.parametrize(
    "options", [pytest.param({"element": "lagrange"}, marks=pytest.mark.long), {"order": 0}]
)
def test_the_mode_of_a_robin_spike_just_below_a_broad_well(options):
    spike = shapes.polygon([(0, 0), (1, -np.tan(0.05)), (1, np.tan(0.05))])
    c, boundary = "-4850*(1 + tanh(40*(x - 0.6)))", {1: {"robin": -5}, 3: {"robin": -5}}
    result = rtpost.solve(rtpost.Problem(spike, c=c, boundary=boundary), tol=1e-3, **options)
    assert result.converged
    assert result.eigenvalues[0] == pytest.approx(-25 / np.sin(0.05) ** 2, rel=1e-3)


@pytest.mark.parametrize(
    ("soft", "options"),
    [
        pytest.param(1e-4, {"max_unknowns": 20_000}, marks=pytest.mark.long),
        (1, {"element": "lagrange"}),
    ],
)
def test_a_surface_mode_inside_a_wall_is_in_the_error(soft, options):
    boundary = {"left": {"robin": -105 * soft**0.5}, "right": "neumann"}
    A = [[soft, 0], [0, 1]]
    problem = rtpost.Problem(shapes.square(), A=A, c="1e4*(x < 0.5)", boundary=boundary)
    result = rtpost.solve(problem, tol=1e-2, **options)
    assert abs(result.eigenvalues[0] - (1e4 - 105**2 + np.pi**2)) <= result.errors[0]


@pytest.mark.long
def test_an_oscillator_in_a_large_box_has_bounds():
    problem = rtpost.Problem(shapes.square(scale=2000), c="(x - 1000)^2 + (y - 1000)^2")
    result = rtpost.solve(problem, count=3, tol=1e-6)
    assert result.converged
    exact = np.array([2, 4, 4])
    assert_holds(result, exact)


@pytest.mark.long
@pytest.mark.complex_build
def test_wells_on_two_ranks():
    found, (lower, upper) = computed(
        f"""
        from rtpost import Problem, shapes, solve
        wells = solve(Problem(shapes.square(), c="{TROUGHS}"), tol=1e-4, bounds=False)
        walls = solve(Problem(shapes.square(scale=120), c="(x - 60)^2 + (y - 60)^2"), tol=1e-4)
        answer = [wells.eigenvalues[0], [walls.lower[0], walls.upper[0]]]
        """,
        ranks=2,
    )
    assert found == pytest.approx(LOWEST, rel=1e-4)
    assert lower <= 2 <= upper
