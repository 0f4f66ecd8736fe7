"""Steps, narrow wells and poles: the right value, or an honest stop."""

import numpy as np
import pytest
import scipy.special
import ufl
from checks import says
from launch import DATA, computed
from measures import scalar_problem
from problems import solve_file
from soak.transfer import line_spectrum

import rtpost
from rtpost import shapes
from rtpost._scalar.bounds.separators import proves_energy_bound
from rtpost._scalar.problem.comparison import comparison_problems
from rtpost._scalar.problem.problem import scalar_problem_of

pytestmark = pytest.mark.usefixtures("unfollowed_jumps")
FILES = DATA / "coefficients"
STEP_DENSITY = line_spectrum(1, [(0.3, 1, np.pi**2, 1), (0.7, 1, np.pi**2, 10)], np.inf, np.inf)[0]


def solved(name, **options):
    return solve_file(FILES / f"{name}.toml", **options)


@pytest.mark.parametrize("bounds", [True, False])
@pytest.mark.parametrize(
    ("name", "exact", "width"),
    [
        ("hidden-step", 36.819583246502, 0.03),
        pytest.param("hidden-disc-well", -1691716.38, 0.1, marks=pytest.mark.long),
        ("coating", 13.98606728719, 0.7),
        pytest.param("skin-layer", 19.7346652513, 0.4, marks=pytest.mark.long),
        ("step-barrier", 87.81413, 0.05),
        pytest.param("step-well-si", 9.345716e-21, 0.1, marks=pytest.mark.long),
        ("step-density", STEP_DENSITY, 0.01),
    ],
)
def test_what_the_mesh_cannot_resolve_stays_within_the_error(name, exact, width, bounds):
    result = solved(name, max_unknowns=25_000, bounds=bounds)
    assert not result.converged
    assert abs(result.eigenvalues[0] - exact) <= result.errors[0] < width * abs(exact)
    assert not bounds or result.lower[0] <= exact <= result.upper[0]
    assert says(result, "mesh that follows the jump") == (name != "skin-layer")


@pytest.mark.parametrize(
    ("name", "exact"),
    [
        pytest.param("hidden-ball-well", -46241.94086, marks=pytest.mark.long),
        ("ball-well", -11560.485),
    ],
)
def test_a_small_ball_is_found(name, exact):
    result = solved(name, max_unknowns=25_000)
    assert not result.converged
    assert result.lower[0] <= exact <= result.upper[0] < 0


def test_a_hidden_well_shows_on_a_mesh_that_is_not_adapted():
    result = solved("hidden-disc-well", adapt=False, refine=2, order=1)
    assert not result.converged
    assert result.lower[0] <= -1691716.38
    pairs = rtpost.eigenpairs(rtpost.read_problem(FILES / "hidden-disc-well.toml").problem, count=3)
    improved = rtpost.postprocess(pairs)
    assert rtpost.bound(improved, count=1).lower[0] <= -1691716.38
    assert rtpost.estimate(improved).errors[0] >= 1691716.38


@pytest.mark.parametrize(
    ("name", "exact", "digit"),
    [("narrow-well", -47156.2078, 1e-4), ("dot-in-large-box", -25.86058, 1e-5)],
)
def test_smooth_wells_meet_the_tolerance(name, exact, digit):
    result = solved(name, tol=1e-6)
    assert result.converged
    assert result.lower[0] - digit <= exact <= result.upper[0] + digit


def test_a_drift_between_the_samples_is_noticed():
    assert not rtpost.read_problem(FILES / "local-drift.toml").problem.self_adjoint
    result = solved("local-drift", tol=1e-3)
    assert result.converged
    assert result.bounds == "none"
    # The similar self-adjoint problem, with c = b²/4 − b'/2, on a mesh that follows the kinks.
    c = "(3*max(0, 0.03 - abs(x - 0.3)))^2/4 + 1.5*sign(x - 0.3)*(abs(x - 0.3) < 0.03)"
    similar = rtpost.solve(
        rtpost.Problem(shapes.square(100, diagonal="right"), c=c),
        order=0,
        adapt=False,
        bounds=False,
    )
    assert result.eigenvalues[0] == pytest.approx(similar.eigenvalues[0], abs=1e-4)


@pytest.mark.long
def test_hydrogen_in_the_plane():
    result = solved("hydrogen-2d", tol=1e-5)
    exact = np.array([-2, *[-2 / 9] * 3])
    assert result.converged
    assert np.all((result.lower - 1e-8 <= exact) & (exact <= result.upper))  # the box adds 4e-9


@pytest.mark.long
def test_hydrogen_in_space():
    result = solved("hydrogen-3d", tol=3e-2)
    assert result.converged
    assert result.lower[0] <= -0.5 <= result.upper[0]


@pytest.mark.long
@pytest.mark.parametrize("bounds", [True, False])
def test_two_poles_beside_mesh_lines_get_vertices(bounds):
    # So far apart, each state only feels the other pole's mean potential, and a quadrupole's.
    c = "-2/hypot(x - 2.000001, y - 4.01) - 2/hypot(x - 6, y - 4.01)"
    problem = rtpost.Problem(shapes.square(scale=8), A=1 / 8, c=c)
    result = rtpost.solve(problem, count=2, tol=1e-4, bounds=bounds)
    assert result.converged
    np.testing.assert_allclose(result.eigenvalues, -32.5, atol=result.errors.max() + 1e-4)


def test_half_the_energy_offsets_a_pole_as_theory_says():
    # Halving A doubles the binding energy, to 4.
    result = solved("hydrogen-2d", count=1, tol=1e-2)
    problem = scalar_problem(result.domain.mesh, A=0.5, c="-1/hypot(x, y)")
    below, _ = comparison_problems(
        problem, depth=0.0
    )  # the separator's theorem needs c bounded below
    assert proves_energy_bound(below, 0, 0.5, -6)
    assert not proves_energy_bound(below, 0, 0.5, -3.9)
    assert not proves_energy_bound(problem, 0, 0.5, -3.9)


@pytest.mark.parametrize(
    ("name", "order", "lifted"), [("pillbox-m1", 1, False), ("axis-dirichlet", 0, True)]
)
def test_an_axis_gets_estimates_at_once(name, order, lifted):
    result = solved(name, tol=1e-8)
    exact = scipy.special.jn_zeros(order, 1)[0] ** 2 + np.pi**2
    assert result.converged
    assert len(result.history) == 1
    assert abs(result.eigenvalues[0] - exact) <= result.errors[0]
    assert says(result, "no bounds, since A vanishes")
    assert says(result, "has no effect") == lifted


def test_a_condition_holds_where_a_vanishes_slowly():
    problem = rtpost.Problem(shapes.square(), A="sqrt(x)", rho="sqrt(x)")
    assert not scalar_problem_of(problem).facets.ineffective.any()


@pytest.mark.parametrize(
    ("c", "options", "reason"),
    [
        ("2/x^2", {}, "infinite along a line"),
        ("1/hypot(x - 0.5, y - 0.5)^1.5", {}, "stronger than 1/r"),
        ("-1/hypot(x - 0.3, y - 0.4)", {"adapt": False}, "where the mesh has no vertex"),
    ],
)
def test_poles_without_a_proof_say_so(c, options, reason):
    result = rtpost.solve(rtpost.Problem(shapes.square(4), c=c), tol=1e-2, **options)
    assert result.bounds == "none"
    assert says(result, reason)


def test_a_function_without_ranges_is_said_to_be_sampled():
    problem = rtpost.Problem(shapes.square(), c=lambda x: ufl.bessel_J(0, x[0]))
    assert says(rtpost.solve(problem, tol=1e-4), "c is sampled")


def test_a_finer_mesh_that_contradicts_a_coarser_one_wins():
    def well(x):  # Bessel's function keeps it from being bounded, and no early sample finds it
        inside = ufl.conditional(
            ufl.lt(ufl.sqrt((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2), 1e-5), 1, 0
        )
        return -1e11 * inside * ufl.bessel_J(0, x[0])

    corner = shapes.polygon([[0, 0], [1, 0], [1, 0.5], [0.5, 0.5], [0.5, 1], [0, 1]])
    result = rtpost.solve(rtpost.Problem(corner, c=well), tol=1e-9, order=2, max_unknowns=40_000)
    assert result.history[0].eigenvalues[0] > 0
    assert not result.converged
    assert result.eigenvalues[0] < 0


@pytest.mark.parametrize(
    ("name", "exact"),
    [
        ("hidden-step", 36.819583246502),
        pytest.param("hidden-disc-well", -1691716.38, marks=pytest.mark.long),
    ],
)
def test_a_tolerance_out_of_reach_is_recognised_early(name, exact):
    result = solved(name)
    assert not result.converged
    assert max(step.unknowns for step in result.history) <= 100_000
    assert says(result, "stopped early")
    assert result.lower[0] <= exact <= result.upper[0]


@pytest.mark.parametrize("bounds", [True, False])
@pytest.mark.parametrize("c", [1e-13, -1e-13, "1e-13*(1 + x)"])
def test_a_tiny_eigenvalue_is_not_taken_for_zero(c, bounds):
    result = rtpost.solve(rtpost.Problem(shapes.square(), c=c, boundary="neumann"), bounds=bounds)
    assert not result.converged
    assert says(result, "rounding")


@pytest.mark.long
@pytest.mark.complex_build
def test_poles_and_steps_on_two_ranks():
    pole, step, axis = computed(
        """
        from rtpost import Problem, shapes, solve
        def interval(problem, **options):
            result = solve(problem, **options)
            assert result.converged
            return [result.eigenvalues[0], result.errors[0]]
        answer = [
            interval(Problem(shapes.square(scale=12), c="-2/hypot(x - 6.1, y - 5.7)"), tol=1e-3),
            interval(Problem(shapes.square(), c="100*(x > 0.50005)"), tol=3e-2),
            interval(Problem(shapes.square(), A="x", rho="x"), tol=1e-5),
        ]
        """,
        ranks=2,
    )
    for (value, error), exact in [(pole, -4), (step, 36.819583246502), (axis, 15.652790364036)]:
        assert abs(value - exact) <= error


def test_a_mode_in_a_cell_without_nodes_is_not_lost():
    A = "if((0.25 < x)*(y < 0.5625)*(y - x > 0.25), 1e-6, 1)"
    problem = rtpost.Problem(shapes.square(16, diagonal="right"), A=A)
    result = rtpost.solve(problem, element="lagrange", order=1, tol=5e-2, bounds=False)
    assert result.eigenvalues[0] == pytest.approx(5 * np.pi**2 * 16**2 * 1e-6, rel=5e-2)


def test_an_energy_bound_is_proved_in_a_well_that_is_steep_for_the_cells():
    # With 2c, this is an oscillator, whose lowest eigenvalue is twice the best floor.
    stiffness = 4000
    c = f"{stiffness}*((x - 0.5)^2 + (y - 0.5)^2) - 2*sqrt({stiffness})"
    problem = scalar_problem(shapes.square(n=8), c=c)
    best = (2 * stiffness) ** 0.5 - 2 * stiffness**0.5
    assert proves_energy_bound(problem, 0, 0.5, 1.1 * best)
    assert not proves_energy_bound(problem, 0, 0.5, 0.99 * best)
