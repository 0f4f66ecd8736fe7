"""Formulas whose ranges are infinite, huge or overestimated on the first mesh."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import ufl
from checks import says
from launch import computed
from measures import scalar_problem
from soak.galerkin import smooth_bracket

import rtpost
from rtpost import Problem, shapes
from rtpost._scalar.problem.problem import scalar_problem_of

pytestmark = pytest.mark.usefixtures("unfollowed_jumps")
R = "hypot(x - 0.3, y - 0.42)"
J01 = scipy.special.jn_zeros(0, 1)[0]
GAUSSIAN = -0.471562078  # λ₁/V of a plane Gaussian well with V·width² = 10
ENDS_ONLY = {"top": "neumann", "bottom": "neumann"}


def reaches_down_to(value, problem, **options):
    """Whether the error admits that λ₁ ≤ `value`, on a mesh with no sample in the feature."""
    result = rtpost.solve(problem, adapt=False, refine=1, order=1, **options)
    assert result.eigenvalues[0] > 10
    return result.eigenvalues[0] - result.errors[0] <= value


@pytest.mark.parametrize(
    "c",
    [
        f"max(-1e11, -1e-29/{R}^8)",
        "if(((x - 0.3)/1e-5)^8 + ((y - 0.42)/1e-5)^8 < 1, -1e11, 0)",
        f"-1e11*min(1, exp(1000 - 1000*({R}/1e-5)^2))",
        "1/x - 1e11*(hypot(x - 0.05, y - 0.4) < 1e-5)",
    ],
)
@pytest.mark.parametrize("bounds", [True, False])
def test_a_well_shows_however_it_is_written(c, bounds):
    assert reaches_down_to(J01**2 / 1e-10 - 1e11, Problem(shapes.square(), c=c), bounds=bounds)


def test_a_bump_that_cannot_be_bounded_is_found():
    c = f"if({R} < 1e-3, -1e8*exp(-1/(1 - ({R}/1e-3)^2)), 0)"
    result = rtpost.solve(Problem(shapes.square(), c=c), tol=1e-2, max_unknowns=20_000)
    assert result.eigenvalues[0] < 4 * J01**2 / 1e-6 - 1e8 * np.exp(-4 / 3)  # from the inner disk


def test_a_soft_spot_beside_an_axis():
    A = "x*if(hypot(x - 0.05, y - 0.4) < 1e-3, 1e-10, 1)"
    assert reaches_down_to(6e-4, Problem(shapes.square(), A=A, rho="x"))


def test_a_heavy_ring_around_a_zero_of_rho():
    rho = "hypot(x - 0.5, y - 0.5)^2*(1 + 1e36*exp(-((x - 0.5)^2 + (y - 0.5)^2)/1e-18))"
    # Its mass is π, and a logarithm from r = 1e-8 to 1/2 has the energy 2π/17.7.
    assert reaches_down_to(0.114, Problem(shapes.square(), rho=rho))


def test_a_steep_density_on_a_coarse_mesh():
    problem = Problem(shapes.square(), rho="exp(-200*((x - 0.3)^2 + (y - 0.4)^2))")
    coarse, fine = rtpost.solve(problem, adapt=False), rtpost.solve(problem, tol=1e-3)
    assert coarse.lower[0] <= fine.lower[0] <= fine.upper[0] <= coarse.upper[0]


def test_terms_that_cancel_do_not_hide_a_steep_one():
    step = "(x - 0.37)"
    for _ in range(22):
        step = f"(sin(pi/2*{step}) + 100*x - 100*x)"
    assert reaches_down_to(-73, Problem(shapes.square(), c=f"-204000*(1 - {step}^2)"))


def test_a_soft_spot_in_a_full_matrix():
    s = f"if({R} < 1e-3, 1e-7, 1)"
    A = [[s, f"{s}/2"], [f"{s}/2", s]]
    assert reaches_down_to(1.5e-7 * J01**2 / 1e-6, Problem(shapes.square(), A=A))


def test_a_full_matrix_with_a_jump_has_bounds():
    s = "if(x < 0.3, 10, 1)"
    A = [[s, f"{s}/2"], [f"{s}/2", s]]
    crossed = rtpost.solve(Problem(shapes.square(4), A=A), tol=0.1)
    followed = rtpost.solve(Problem(shapes.square(10), A=A), tol=1e-4)
    assert crossed.converged
    assert crossed.lower[0] <= followed.lower[0] <= followed.upper[0] <= crossed.upper[0]


@pytest.mark.parametrize("adapt", [True, False])
def test_an_overestimated_range_is_narrowed(adapt):
    c = "-1e5*exp(-((x - 0.3)*(x - 0.3) + (y - 0.42)*(y - 0.42))/1e-4)"
    result = rtpost.solve(Problem(shapes.square(), c=c), tol=1e-3, adapt=adapt)
    assert result.converged == adapt
    assert -1e7 < result.lower[0] <= 1e5 * GAUSSIAN <= result.upper[0]


@pytest.mark.parametrize(
    ("height", "width"), [pytest.param(1e10, 2, marks=pytest.mark.long), (1e30, np.inf)]
)
def test_a_wall_that_crosses_cells(height, width):
    problem = Problem(shapes.square(), c=f"{height}*(x > 0.55)")
    result = rtpost.solve(problem, tol=1e-2, max_unknowns=20_000)
    exact = np.pi**2 * (1 + (0.55 + height**-0.5) ** -2)
    assert result.lower[0] <= exact <= result.upper[0] < result.lower[0] + width
    assert result.eigenvalues[0] == pytest.approx(exact, rel=2e-2)


@pytest.mark.long
def test_lennard_jones_lies_between_its_neighbours():
    def lowest(c):
        problem = Problem(shapes.square(), c=c.format("(0.1/hypot(x - 0.5, y - 0.5))"))
        result = rtpost.solve(problem, tol=1e-4, max_unknowns=100_000)
        assert result.converged
        return result.eigenvalues[0]

    # s¹² − s⁶ ≥ s¹²/2 − 1/2
    assert lowest("2*{0}^12") - 2 < lowest("4*({0}^12 - {0}^6)") < lowest("4*{0}^12")


def test_an_infinite_exponent_in_a_branch_that_is_not_taken():
    problem = Problem(shapes.square(), c="if(k > 0, x^(1/k), 0)", parameters={"k": 0})
    assert rtpost.solve(problem).eigenvalues[0] == pytest.approx(2 * np.pi**2)


@pytest.mark.parametrize("m", [0.01, 0.3])
def test_slow_convergence_at_an_axis_is_in_the_error(m):
    problem = Problem(shapes.square(), A="x", rho="x", c=f"{m**2}/x", boundary=ENDS_ONLY)
    result = rtpost.solve(problem, tol=2e-2, max_unknowns=15_000)
    exact = scipy.optimize.brentq(lambda x: scipy.special.jv(m, x), 2, 4) ** 2
    assert abs(result.eigenvalues[0] - exact) <= result.errors[0]


@pytest.mark.parametrize(
    ("A", "lifted"),
    [
        *[(A, True) for A in ("x", "x*(2 - x)", "x^2", "x^1.5", [["x", 0], [0, "1 + (y < 0.3)"]])],
        *[(A, False) for A in ("x^0.9995", "x + 1e-14", "x + (abs(y - 0.4) < 1e-3)")],
        ("sqrt(x*(x + 1e-10))", False),
    ],
)
def test_a_condition_is_lifted_only_where_it_has_no_effect(A, lifted):
    assert scalar_problem(shapes.square(1), A=A).facets.ineffective.any() == lifted


def test_a_condition_is_lifted_on_a_circle_but_not_under_a_drift():
    assert scalar_problem(shapes.disk(), A="1 - x^2 - y^2").facets.ineffective.any()
    assert scalar_problem(shapes.square(), A="x", b=["x", 1]).facets.ineffective.any()
    assert not scalar_problem(shapes.square(), A="x", b=[0.3, 0]).facets.ineffective.any()


def test_different_comparisons_with_equal_ranges_are_different_cases():
    s = "(1 + 0.999999*sign(sin(100*x))*sign(sin(100*y)))"
    problem = Problem(shapes.square(), A=[[s, f"{s}/2"], [f"{s}/2", s]])
    assert rtpost.solve(problem, adapt=False).lower[0] <= 1.5e-6 * 2 * 100**2  # one soft square


@pytest.mark.parametrize("step", [2e-7, -2e-7])
def test_a_hidden_step_in_rho_under_a_negative_eigenvalue(step):
    def media(x):
        return 1, -1e5, 1 + 1e-3 * x + step * (x > 0.25) * (x < 0.251)

    exact = smooth_bracket(1, np.array([0, 0.25, 0.251, 0.5, 0.75, 1]), media, np.inf, np.inf)
    rho = f"1 + 1e-3*x + {step}*(0.25 < x < 0.251)"
    result = rtpost.solve(Problem(shapes.square(), c=-1e5, rho=rho, boundary=ENDS_ONLY))
    assert result.lower[0] <= exact.low[0] <= exact.high[0] <= result.upper[0]


def test_a_step_in_rho_beside_a_sampled_negative_c():
    def media(x):
        return 1, -200 * scipy.special.j0(x), np.where(x < 0.51, 0.05, 1)

    exact = smooth_bracket(1, np.array([0, 0.2, 0.4, 0.51, 0.6, 0.8, 1]), media, np.inf, np.inf)
    given = {"c": lambda x: -200 * ufl.bessel_J(0, x[0]), "rho": "if(x < 0.51, 0.05, 1)"}
    result = rtpost.solve(Problem(shapes.square(), **given, boundary=ENDS_ONLY), adapt=False)
    assert result.lower[0] <= exact.low[0] <= exact.high[0] <= result.upper[0]


def test_a_line_of_poles_is_said_to_be_sampled():
    result = rtpost.solve(Problem(shapes.square(), c="1/x"), tol=1e-3, bounds=False)
    assert says(result, "would go unseen")


@pytest.mark.parametrize(
    ("given", "exact"),
    [
        ({"c": "(1e-5/(x - 0.5))^12"}, 5),
        ({"c": "1 + (1e-5/(x - 0.37))^12"}, 1 + 0.63**-2),
        ({"c": "(1e-6/(hypot(x - 0.5, y - 0.5) - 0.45))^8"}, (J01 / 0.45 / np.pi) ** 2),
        ({"c": "1e-12/x^2", "boundary": {"left": "neumann"}}, 2),
        ({"A": "1 + (1e-5/(x - 0.5))^12"}, 5),
        ({"rho": "1 + 1e-60/x^8"}, 0),
        ({"c": "-1e-60/x^8"}, -100),  # or any lower value
    ],
)
def test_a_narrow_wall_of_poles_is_in_the_error(given, exact):
    result = rtpost.solve(Problem(shapes.square(), **given), tol=1e-3, adapt=False, refine=1)
    assert abs(result.eigenvalues[0] - exact * np.pi**2) <= result.errors[0]
    assert says(result, "not integrable")


def test_a_surface_of_poles_is_told_from_a_line():
    def pins(c):
        result = rtpost.solve(Problem(shapes.cube(3), c=c), adapt=False, tol=1e-2)
        return says(result, "not integrable")

    assert pins("(1e-5/(x - 0.37))^4")
    assert not pins("1e-3/hypot(x - 0.4, y - z)")


@pytest.mark.parametrize(
    ("given", "zero"),
    [({"c": "2/x^2"}, 4.493409457909064), ({"A": "1/x", "rho": "1/x"}, 3.831705970207512)],
)
def test_a_resolved_wall_of_poles_costs_nothing(given, zero):
    result = rtpost.solve(Problem(shapes.square(), **given), tol=1e-6)
    assert result.converged
    assert result.eigenvalues[0] == pytest.approx(zero**2 + np.pi**2, rel=1e-6)


def test_a_pole_of_rho_at_a_vertex_gets_no_bounds():
    problem = Problem("disk", rho="hypot(x, y)^-1.8")
    result = rtpost.solve(problem, tol=1e-2, max_unknowns=15_000)
    assert result.bounds == "none"
    exact = (0.1 * scipy.special.jn_zeros(0, 1)[0]) ** 2
    assert abs(result.eigenvalues[0] - exact) <= result.errors[0]


@pytest.mark.parametrize(
    ("c", "tol"), [("1e-12/r^2", 1e-8), pytest.param("-2e-6/r^1.999", 1e-3, marks=pytest.mark.long)]
)
def test_a_weak_pole_that_acts_below_every_scale_is_not_met(c, tol):
    # The first raises λ by 1.3e-6 of itself, and the second makes it negative.
    problem = Problem(shapes.square(2, scale=2), c=c.replace("r", "hypot(x - 1, y - 1)"))
    result = rtpost.solve(problem, tol=tol, order=1, max_unknowns=30_000)
    assert not result.converged
    assert says(result, "not integrable")


@pytest.mark.long
def test_a_matrix_whose_entries_are_undefined_at_a_point():
    A = [[f"{int(u == v)} + 0.1*{u}*{v}/(x^2 + y^2)" for u in "xy"] for v in "xy"]
    result = rtpost.solve(Problem("disk", A=A), tol=1e-2, max_unknowns=10_000)
    exact = 1.1 * scipy.special.jn_zeros(0, 1)[0] ** 2
    assert abs(result.eigenvalues[0] - exact) <= result.errors[0] < 0.1


def test_a_hidden_trap_of_the_drift_far_from_the_mode():
    room = shapes.polygon([(0, 0), (6, 0), (6, 0.2), (1, 0.2), (1, 1), (0, 1)])
    pull = "5e7*exp(-((x - 5.3)^2 + (y - 0.11)^2)/1e-6)"
    problem = Problem(room, b=[f"(x - 5.3)*{pull}", f"(y - 0.11)*{pull}"])
    assert reaches_down_to(2.1e-4, problem)  # by a test function for the symmetrised problem


@pytest.mark.long
def test_a_pole_in_a_curved_cell():
    def solved(x, y):
        problem = Problem(shapes.disk(), c=f"-1/hypot(x - {x}, y - {y})")
        return rtpost.solve(problem, tol=1e-2, max_unknowns=30_000)

    first, turned = solved(0.3, 0.4), solved(0.5, 0)
    assert first.converged
    assert max(first.lower[0], turned.lower[0]) <= min(first.upper[0], turned.upper[0])


def test_a_pole_is_found_though_halving_widens_some_ranges():
    c = "-62/sqrt((x - 0.72772820768)^2 + (y - 0.22902490574)^2 + (z - 0.42525419388)^2)"
    poles = scalar_problem(shapes.cube(4), c=c).summary.poles
    np.testing.assert_allclose(poles, [[0.72772820768, 0.22902490574, 0.42525419388]], atol=1e-13)


@pytest.mark.long
def test_on_three_ranks():
    answers = computed(
        f"""
        s = "if({R} < 1e-3, 1e-7, 1)"
        answer = []
        for given in (
            dict(c="-1e5*exp(-((x - 0.3)*(x - 0.3) + (y - 0.42)*(y - 0.42))/1e-4)"),
            dict(c="if({R} < 1e-3, -1e8*exp(-1/(1 - ({R}/1e-3)^2)), 0)"),
            dict(A=[[s, s + "/2"], [s + "/2", s]]),
        ):
            problem = rtpost.Problem(rtpost.shapes.square(1), **given)
            result = rtpost.solve(problem, adapt=False, refine=1, order=1, bounds=False)
            answer.append(result.eigenvalues[0] - result.errors[0])
        """,
        ranks=3,
    )
    assert np.all(np.array(answers) < [1e5 * GAUSSIAN, 0, 0.87])


@pytest.mark.parametrize(
    ("c", "powers"),
    [
        ("-1/{r} + 1e-12/{r}^2", [2, 0]),
        pytest.param("-1/{r} - 1e-20/{r}^2", [0, 2], marks=pytest.mark.long),
        pytest.param("(1 + x)*(5 + 1e-60/{r}^4)", [4, 0], marks=pytest.mark.long),
        ("5 + 1e-100/{r}^4", [4, 0]),
        pytest.param("if(x < 2, max(1/{r}, 1e-30/{r}^3), 0)", [3, 0], marks=pytest.mark.long),
    ],
)
@pytest.mark.parametrize("offset", [0, 1000])
def test_a_strong_pole_is_seen_behind_a_larger_term(c, powers, offset):
    square = shapes.polygon(np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) + np.array([0, offset]))
    problem = Problem(square, c=c.format(r=f"hypot(x, y - {offset})"))
    growth = scalar_problem_of(problem).summary.ranges["c"].growth.max(1)
    np.testing.assert_allclose(growth[np.argmax(powers)], max(powers), atol=0.1)
    result = rtpost.solve(problem, tol=1e-6, max_unknowns=8000)
    assert result.bounds == "none"
    assert says(result, "not integrable")


@pytest.mark.parametrize(
    "c",
    ["3 - 1/{r}", "-exp(-{r})/{r} - 2/{r}", "erf({r})/{r}", "1/{r} - exp(-{r})/{r}", "log({r})"],
)
def test_a_weak_pole_is_not_taken_for_a_strong_one(c):
    problem = scalar_problem(shapes.square(4), c=c.format(r="hypot(x - 0.3, y - 0.4)"))
    assert np.isfinite(problem.summary.ranges["c"].residues).all()


def test_the_problem_below_may_have_more_ritz_values_than_the_sampled_one():
    boundary = {"left": "dirichlet", "right": "dirichlet", "default": "neumann"}
    problem = Problem("square", A="1e-14 + tanh(x/1e-4)^2", boundary=boundary)
    result = rtpost.solve(problem, tol=1e-2, max_unknowns=20_000)
    # The soft skin lifts the condition on the left, which leaves a quarter of a wave.
    assert result.lower[0] < np.pi**2 / 4 < result.upper[0]
