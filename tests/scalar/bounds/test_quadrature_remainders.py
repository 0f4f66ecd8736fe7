"""Guaranteed bounds for formulas: remainders against samples, and intervals against theory."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import scipy.special
from checks import says
from measures import scalar_problem
from problems import random_formula
from references import PI2

import rtpost
from rtpost import Problem, shapes
from rtpost._coefficients.sites import SamplePoints
from rtpost._mesh.domain import num_owned_cells
from rtpost._mesh.elements import cell_rule, nodal_basis, orthonormal_basis
from rtpost._mesh.functions.fields import Fields
from rtpost._scalar import batched
from rtpost._scalar.bounds.lehmann import lehmann_bounds
from rtpost._scalar.bounds.separators import LOWER, UPPER, EigenvalueCounter, Separator
from rtpost._scalar.cells.remainders import reciprocal_remainder
from rtpost._scalar.problem.problem import scalar_problem_of

SMOOTH = [
    *["exp(3*x - y)", "sin(9*x)*cos(4*y)", "sinh(2*x) + cosh(3*y)", "tanh(6*x - 3)", "tan(x*y)"],
    *["erf(5*x - 2)", "log(1.2 + x) - log10(1 + y)", "sqrt(0.3 + x)", "atan(4*x - y)"],
    *["sech(2*x - 1)", "csch(0.3 + x)", "coth(0.3 + y)", "acsch(0.3 + x) + acoth(1.3 + y)"],
    *["atanh(0.8*x)", "asinh(5*y)", "asin(0.8*x) + acos(0.7*y)", "acosh(1.3 + x)", "1/(0.3 + x^2)"],
    *["(1 + x)^(2*y)", "(0.4 + x)^-2.5", "hypot(x + 0.5, y)", "atan2(y + 0.3, x - 0.4)"],
    *["exp(-(hypot(x, y)/0.7)^2)", "1/cosh(2*sqrt(x^2 + y^2))", "cos(3*hypot(x - 0.5, y - 0.5))"],
    *["abs(x - 0.5)*exp(y)", "max(x, 0.5)^3", "if(x < 0.5, exp(x), sin(y))"],
]


def distances(problem, degree):
    """The root mean square of c less its projection, which no polynomial's distance is below."""
    dim, cells = problem.domain.dim, slice(0, num_owned_cells(problem.domain))
    rule = cell_rule(dim, 30)
    values = problem.coefficients["c"].at(SamplePoints(problem.domain, rule.points, cells))
    values = np.broadcast_to(values, (len(rule.weights), cells.stop))
    basis = orthonormal_basis(dim, degree).element.tabulate(0, rule.points)[0, :, :, 0]
    rest = values - basis @ (basis.T * rule.weights) @ values
    return np.sqrt(rule.weights @ rest**2 / rule.weights.sum()) - 1e-13 * abs(values).max()


@pytest.mark.parametrize("formula", SMOOTH)
def test_remainders_are_true_and_fall_fast(formula):
    problem = scalar_problem(shapes.square(n=8), c=formula)
    c = problem.expansions["c"]
    for degree in (0, 1, 3, 6):
        assert np.all(c.remainders(degree) >= distances(problem, degree))
    assert np.median(c.remainders(20)) < 1e-8
    assert c.remainders(40).max() < 1e-4


@pytest.mark.parametrize("seed", range(30))
def test_remainders_of_random_formulas_are_true(seed):
    formula = random_formula(np.random.default_rng(seed), 2 + seed % 2, ["x", "y"])
    problem = scalar_problem(shapes.square(n=3), c=formula)
    for degree in (0, 2, 5):
        assert np.all(problem.expansions["c"].remainders(degree) >= distances(problem, degree))


def test_a_polynomial_has_no_remainder_from_its_degree_on():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 3)))
    function.interpolate(lambda x: np.sin(4 * x[0] + x[1]))
    for problem in (scalar_problem(mesh, c="(x - 2*y)^3 + x*y"), scalar_problem(mesh, c=function)):
        assert problem.expansions["c"].remainders(3).max() < 1e-15
        assert np.all(problem.expansions["c"].remainders(2) >= distances(problem, 2))
        assert distances(problem, 2).max() > 1e-5


@pytest.mark.parametrize("rule", [(2, 0), (6, 0), (2, 1)])
def test_what_a_rule_misses_lies_below_its_bound(rule):
    A = [["2 + sin(5*x)", "cos(3*y)/2"], ["cos(3*y)/2", "exp(x*y)"]]
    problem = scalar_problem(shapes.square(n=3), A=A, c="20*cos(9*x*y)", rho="exp(3*y)")
    cells, basis = num_owned_cells(problem.domain), nodal_basis(2, 3)
    psi = Fields(basis, np.random.default_rng(0).normal(size=(4, cells, basis.size)))
    coarse, fine = (
        problem.with_quadrature_bounds(1, np.tile(one, (cells, 1))) for one in (rule, (24, 0))
    )
    errors = batched.gram_matrices(coarse, psi, psi) - batched.gram_matrices(fine, psi, psi)
    for error, bound in zip(
        errors, batched.QuadratureRemainders(problem, psi).in_gram_matrices(coarse), strict=True
    ):
        assert abs(error).max() > 1e-13
        assert abs(np.linalg.eigvalsh(error / np.sqrt(np.outer(*[bound.sum(1)] * 2)))).max() <= 1


@pytest.mark.parametrize("seed", range(40))
def test_lehmanns_bounds_allow_for_errors_in_the_gram_matrices(seed):
    random, size = np.random.default_rng(seed), 10.0 ** -(1 + seed % 4)
    exact = np.arange(1.0, 13) + random.uniform(0, 0.5, 12)
    trial = np.eye(12)[:, 3:7] + size**2 * random.normal(size=(12, 4))
    # The values and the unit matrix pass for the true Gram matrices, and the remainders cover that.
    trial, values = (
        trial * (1 + size * random.uniform(-0.1, 0.1, 4)),
        exact[3:7] + size * random.normal(size=4),
    )
    errors = trial.T * exact @ trial - np.diag(values), trial.T @ trial - np.eye(4)
    residuals = exact[:, None] * trial - trial * values
    defects = batched.Defects(residuals.T / exact @ residuals, None, 0.0)
    remainders = abs(np.array(errors)).sum(2)
    lower, upper = (
        lehmann_bounds(values, defects, one, 3, 0.0, remainders)
        for one in (Separator(exact[7], 7, LOWER), Separator(exact[2] + 1e-9, 3, UPPER))
    )
    assert np.all((lower <= exact[3:7]) & (exact[3:7] <= upper))
    assert size > 1e-3 or np.all(upper - lower < 300 * size)


def mathieu(q, count):
    """The Dirichlet eigenvalues of −p'' + 2q cos(2x) p on (0, π)."""
    return scipy.special.mathieu_b(np.arange(1, count + 1), q)


EULER = 0.25 + PI2 * np.arange(1, 5) ** 2 / np.log(4) ** 2  # for A = (1 + x)² on (0, 3)
CASES = {
    "polynomial A": (lambda: Problem(shapes.interval(3), A="(1 + x)^2"), EULER),
    "rational rho": (lambda: Problem(shapes.interval(3), rho="1/(1 + x)^2"), EULER),
    "cosine": (lambda: Problem(shapes.interval(np.pi), c="20*cos(2*x)"), mathieu(10, 4)),
    "cosines": (
        lambda: Problem(shapes.square(scale=np.pi), c="6*cos(2*x) + 2*cos(2*y)"),
        np.sort(np.add.outer(mathieu(3, 4), mathieu(1, 4)).ravel())[:4],
    ),
    "matrix": (
        lambda: Problem(shapes.rectangle([3, 1]), A=[["(1 + x)^2", 0], [0, 1]]),
        np.sort(np.add.outer(EULER, PI2 * np.array([1, 4])).ravel())[:4],
    ),
}


def assert_guaranteed(result, exact):
    assert result.bounds == "guaranteed"
    assert np.all((result.lower - 1e-12 <= exact) & (exact <= result.upper + 1e-12))
    assert not says(result, "quadrature")


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("first", [1, 3])
def test_smooth_formulas_are_guaranteed_to_the_tolerance(name, first):
    problem, exact = CASES[name]
    result = rtpost.solve(problem(), first=first, count=2, tol=1e-9)
    assert result.converged
    assert_guaranteed(result, exact[first - 1 :][:2])


@pytest.mark.parametrize("name", CASES)
def test_the_bounds_hold_with_the_crudest_rule(name, monkeypatch):
    monkeypatch.setattr("rtpost._scalar.bounds.lehmann._CELL_RULES", {1: [(1, 0)], 2: [(1, 0)]})
    monkeypatch.setattr(
        "rtpost._scalar.bounds.enclosure._quadrature_tolerances",
        lambda *_: np.full((2, 99), np.inf),
    )
    problem, exact = CASES[name]
    assert_guaranteed(rtpost.solve(problem(), count=2, order=2, adapt=False, refine=1), exact[:2])


@pytest.mark.parametrize("name", CASES)
def test_counts_allow_for_the_remainders(name):
    problem, exact = CASES[name]
    problem = scalar_problem_of(problem())
    for side in (LOWER, UPPER):
        found = EigenvalueCounter(problem, side, 4, 10**5).count(exact[1] + side * 1e-7, 0.3)
        assert not found.up_to_quadrature
        assert found.below >= 2 if side == LOWER else found.below <= 1


def test_a_narrow_well_that_needs_the_problems_below_and_above():
    problem = Problem(shapes.interval(40), c="-6e4/cosh(100*(x - 17.3))^2")
    assert_guaranteed(rtpost.solve(problem, count=2), [-4e4, -1e4])


@pytest.mark.long
def test_pieces_whose_ranges_leave_A_indefinite_are_not_trusted():
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, 0.1]], [1, 1])
    A = [["1 + 4*x", "0.74*(2*x - 1)"], ["0.74*(2*x - 1)", "1 + 4*x*(1 - x)*x"]]
    problem = Problem(mesh, A=A, c="1/(x + y + 0.2)")
    coarse, fine = (
        rtpost.solve(problem, adapt=False, order=6, count=3),
        rtpost.solve(problem, tol=1e-4),
    )
    assert coarse.lower[0] <= fine.lower[0] <= fine.upper[0] <= coarse.upper[0]


def test_three_dimensions():
    problem = Problem(shapes.cube(scale=np.pi), c="2*cos(2*z)")
    assert_guaranteed(rtpost.solve(problem, tol=1e-2), mathieu(1, 1) + 2)


@pytest.mark.parametrize(
    "keywords",
    [{"c": "if(x^3 + y^3 < 0.3, 9, 0)"}, {"c": "-1/hypot(x, y)"}, {"boundary": {"robin": "1 + x"}}],
)
def test_what_remainders_do_not_cover_is_numerical(keywords):
    result = rtpost.solve(Problem("square", **keywords), adapt=False, order=1)
    assert result.bounds == "numerical"
    assert says(result, "up to quadrature")


@pytest.mark.parametrize("formula", ["exp(x)*(1 + y/4)", "1 + 9*x", "2 + sin(5*x*y)", "1/(1 + x)"])
def test_the_remainder_of_a_reciprocal_is_true(formula):
    problem = scalar_problem(shapes.square(n=2), c=formula)
    reciprocal, c = scalar_problem(problem.domain, c=f"1/({formula})"), problem.expansions["c"]
    for degree in (0, 1, 2, 4, 6, 12):
        with np.errstate(all="ignore"):
            bound = reciprocal_remainder(c.entry(), c.low, c.high, degree)
        assert np.all(bound >= distances(reciprocal, degree))


def test_the_remainder_of_a_linear_functions_reciprocal_is_chebyshevs():
    problem = scalar_problem(shapes.interval(1, n=1), c="1 + 9*x")
    c, t = problem.expansions["c"], np.linspace(1, 10, 2001)
    with np.errstate(all="ignore"):
        (bound,) = reciprocal_remainder(c.entry(), c.low, c.high, 6)
    # The interpolant in Chebyshev's points is within a factor of four of the best polynomial.
    interpolant = np.polynomial.Chebyshev.interpolate(np.reciprocal, 6, [1, 10])
    assert bound <= abs(interpolant(t) - 1 / t).max() <= 4 * bound
