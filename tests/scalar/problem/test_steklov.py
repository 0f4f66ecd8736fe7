"""Steklov conditions, regions without mass, and Robin coefficients that vary."""

import numpy as np
import pytest
import scipy.optimize
import ufl
from checks import assert_encloses, assert_rounds_to
from soak.transfer import line_spectrum

import rtpost
from rtpost import InputError, Problem, shapes, solve

PI = np.pi
LID = {"top": {"steklov": 1}, "default": "neumann"}


def sloshing(*waves):
    return np.array([k * np.tanh(k) for k in waves])


@pytest.mark.complex_build
def test_steklov_on_a_square():
    square = shapes.polygon([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    result = solve(Problem(square, rho=0, boundary={"steklov": 1}), count=6, tol=1e-11)
    assert result.bounds == "guaranteed"
    slow = scipy.optimize.brentq(lambda k: np.tan(k) * np.tanh(k) - 1, 0.5, 1.5, xtol=1e-15)
    fast = scipy.optimize.brentq(lambda k: np.tan(k) + np.tanh(k), 2, 3, xtol=1e-15)
    exact = [0, *sloshing(slow, slow), 1, *sloshing(fast, fast)]
    assert_encloses(result, exact)
    assert_rounds_to(np.transpose([exact] * 2)[[1, 4]], ["0.68825274233627", "2.32363775343172"])


@pytest.mark.parametrize("first", [1, pytest.param(21, marks=pytest.mark.long)])
def test_sloshing(first):
    result = solve(Problem(shapes.rectangle([2, 1]), rho=0, boundary=LID), first=first, count=2)
    assert_encloses(result, sloshing((first - 1) * PI / 2, first * PI / 2))
    assert abs(result.modes[1]([0, 1])) == pytest.approx(1, rel=1e-3)  # ⟨σp, p⟩ = 1


@pytest.mark.long
def test_steklov_on_a_disk_and_in_a_box():
    assert_encloses(
        solve(Problem("disk", rho=0, boundary={"steklov": 2}), count=4), [0, 0.5, 0.5, 1]
    )
    tank = Problem(shapes.box([2, 1.5, 1]), rho=0, boundary=LID)
    assert_encloses(solve(tank, count=3), sloshing(0, PI / 2, PI / 1.5))


def test_a_negative_c_without_mass():
    for k in (1, 1.5):  # the energy is positive up to π/2
        problem = Problem(shapes.rectangle([2, 1]), rho=0, c=-k * k, boundary=LID)
        exact = [-k * np.tan(k), *sloshing(np.sqrt(PI**2 / 4 - k * k))]
        assert_encloses(solve(problem, count=2), exact)
    with pytest.raises(InputError, match="where rho is 0, a negative c"):
        solve(Problem(shapes.rectangle([2, 1]), rho=0, c=-5, boundary=LID))


def test_a_tiny_density_is_like_none():
    assert_encloses(solve(Problem("square", rho=1e-14, boundary=LID), count=2), sloshing(0, PI))


def test_an_interval_without_mass_has_one_eigenvalue_for_each_end():
    problem = Problem(shapes.interval(2), rho=0, boundary={"steklov": 1})
    for window, exact in (
        ({"near": 0.9}, [1]),
        ({"between": [0.5, 9]}, [1]),
        ({"between": [5, 9]}, []),
    ):
        result = solve(problem, **window)
        assert_encloses(result, exact)
        assert (result.complete, len(result.modes)) == (True, len(exact))
    with pytest.raises(InputError, match="the eigenvalues number only 2"):
        solve(problem, count=3)
    assert_encloses(
        solve(Problem(problem.domain, rho=0, azimuthal=1, boundary={"steklov": 1})), [0.5]
    )


def test_a_hidden_density_under_a_negative_eigenvalue(unfollowed_jumps):
    rho, ends = "if(abs(x - 0.025) < 0.005, 1.002, 1)", {"left": {"robin": -3}}
    problem = Problem(shapes.interval(1, n=4), rho=rho, boundary=ends)
    result = solve(problem, adapt=False, order=2, count=6)
    layers = [(0.02, 1, 0, 1), (0.01, 1, 0, 1.002), (0.97, 1, 0, 1)]
    assert result.lower[0] <= line_spectrum(1, layers, -3, np.inf)[0] <= result.upper[0]


def test_a_formula_leaves_a_region_without_mass():
    problem = Problem("square", rho="x < 0.3", boundary={"left": "dirichlet", "default": "neumann"})
    assert_encloses(solve(problem), [(PI / 0.6) ** 2])


@pytest.mark.parametrize("solver", ["hybrid", "ufl"])
def test_there_are_as_many_eigenvalues_as_unknowns_with_mass(solver):
    problem, options = Problem(shapes.square(2), rho=0, boundary=LID), {"solver": solver}
    values = rtpost.eigenpairs(problem, count=4, order=1, **options).eigenvalues
    assert np.all(values < 100)
    with pytest.raises(InputError, match="only 4 eigenvalues"):
        rtpost.eigenpairs(problem, count=5, order=1, **options)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"rho": 0}, "has no mass"),
        ({"rho": 0, "boundary": {"steklov": 0}}, "has no mass"),
        ({"boundary": {"steklov": -1}}, "real and not negative"),
        ({"boundary": {"steklov": "1 + x"}}, "must be a number"),
        ({"rho": "sin(7*x*y) > 0.1"}, "or 0 on whole regions"),
        ({"boundary": {"bottom": {"robin": "1/(x - 0.3)"}}}, "must be finite"),
        ({"boundary": {"bottom": {"robin": "1 +* x"}}}, "Robin coefficient of boundary 'bottom'"),
    ],
)
def test_bad_input(given, message):
    with pytest.raises(InputError, match=message):
        Problem("square", **given)


@pytest.mark.parametrize("as_formula", [True, False])
def test_a_robin_coefficient_that_changes_its_sign(as_formula):
    """exp((x − ½)(y − ½)) is positive, and so the first mode of the problem that it solves."""
    signs = {"left": (1, 1), "right": (1, -1), "bottom": (0, 1), "top": (0, -1)}
    boundary = {
        side: {
            "robin": f"{sign}*({'xy'[axis]} - 0.5)"
            if as_formula
            else lambda x, axis=axis, sign=sign: sign * (x[axis] - 0.5) * ufl.as_ufl(1)
        }
        for side, (axis, sign) in signs.items()
    }
    problem = Problem("square", c="3 + (x - 0.5)^2 + (y - 0.5)^2", boundary=boundary)
    assert_encloses(solve(problem), [3])


def test_a_robin_formula_that_is_constant_on_its_side():
    problem = Problem("square", boundary={"left": {"robin": "2 + 7*x"}, "default": "neumann"})
    assert_encloses(solve(problem), line_spectrum(1, [(1, 1, 0, 1)], 2, 0))


def test_a_narrow_bump_of_a_robin_formula_is_found():
    """Its area gives the eigenvalue to first order, and the second order lowers that a little."""
    bump = {"robin": "100*exp(-((x - 0.3137)/1e-5)^2)"}
    result = solve(Problem("square", boundary={"bottom": bump, "default": "neumann"}), tol=1e-3)
    area = 1e-3 * np.sqrt(PI)
    assert result.converged
    assert 0.98 * area < result.lower[0] <= result.upper[0] < area
