"""The main promise: the true error is within `tol`, and the true eigenvalue within its interval."""

import numpy as np
import pytest
import references as known
import scipy.optimize
import scipy.special
from checks import assert_holds
from problems import REFERENCE_CASES
from soak.transfer import line_spectrum

import rtpost
from rtpost import shapes


def sizes(exact):
    return np.where(exact == 0, exact[exact != 0][0], abs(exact))


@pytest.mark.parametrize("tol", [1e-4, 1e-7, 1e-10])
@pytest.mark.parametrize("name", REFERENCE_CASES)
def test_references_are_enclosed_to_the_tolerance(name, tol):
    problem, exact, digit = REFERENCE_CASES[name]
    result = rtpost.solve(problem(), count=len(exact), tol=tol)
    assert result.converged
    assert result.bounds == "guaranteed"
    assert_holds(result, exact, digit)
    assert np.all(result.upper - result.lower <= tol * sizes(exact) * (1 + tol))


@pytest.mark.parametrize("tol", [1e-4, 1e-7, 1e-10])
@pytest.mark.parametrize("name", ["l-shape", "neumann", "slit", "variable"])
def test_estimates_alone_meet_the_tolerance(name, tol):
    problem, exact, digit = REFERENCE_CASES[name]
    exact, digit = exact[:3], np.broadcast_to(digit, exact.shape)[:3]
    result = rtpost.solve(problem(), count=3, tol=tol, bounds=False)
    assert result.converged
    assert result.lower is None
    assert np.all(abs(result.eigenvalues - exact) <= result.errors + digit)
    assert np.all(result.errors <= tol * sizes(exact) * (1 + tol))


@pytest.mark.parametrize("order", [0, 1, 3])
@pytest.mark.parametrize("name", REFERENCE_CASES)
def test_references_are_enclosed_on_the_coarsest_mesh(name, order):
    problem, exact, digit = REFERENCE_CASES[name]
    result = rtpost.solve(problem(), count=len(exact), order=order, adapt=False)
    assert_holds(result, exact, digit)


def test_twelve_digits_on_the_l_shape():
    result = rtpost.solve(rtpost.Problem(shapes.l_shape()), tol=1e-12)
    assert result.converged
    assert_holds(result, known.L_SHAPE[:1])


def test_disk_matches_the_bessel_zeros():
    zeros = [scipy.special.jn_zeros(n, 2) for n in range(3)]
    exact = np.array([zeros[0][0], *[zeros[1][0]] * 2, *[zeros[2][0]] * 2, zeros[0][1]]) ** 2
    result = rtpost.solve(rtpost.Problem(shapes.disk()), count=6)
    assert result.converged
    assert result.bounds == "numerical"
    assert_holds(result, exact)
    np.testing.assert_allclose(result.eigenvalues, exact, rtol=1e-8)


def test_harmonic_oscillator():
    problem = rtpost.Problem(shapes.square(scale=16), c="(x - 8)^2 + (y - 8)^2")
    assert_holds(rtpost.solve(problem, count=6), np.array([2, 4, 4, 6, 6, 6]))


@pytest.mark.parametrize("alpha", [-3, -50])
def test_negative_robin_coefficient(alpha):
    mu = scipy.optimize.brentq(lambda mu: mu * np.tanh(mu / 2) + alpha, 1, 99, xtol=1e-15)
    result = rtpost.solve(rtpost.Problem(shapes.square(), boundary={"robin": alpha}))
    assert result.eigenvalues[0] == pytest.approx(-2 * mu**2, rel=1e-8)
    assert result.bounds == "guaranteed"
    assert_holds(result, np.array([-2 * mu**2]))


def test_an_eigenvalue_that_happens_to_be_zero():
    result = rtpost.solve(rtpost.Problem(shapes.square(), c="-2*pi^2"), count=2, tol=1e-5)
    assert result.converged
    assert_holds(result, np.array([0, 3 * np.pi**2]), 1e-14)


@pytest.mark.parametrize("bounds", [True, False])
@pytest.mark.parametrize(
    ("coefficients", "layers"),
    [
        ({"c": "100*sign(x - 0.3)"}, [(0.3, 1, np.pi**2 - 100, 1), (0.7, 1, np.pi**2 + 100, 1)]),
        ({"A": "2 + sign(x - 0.3)"}, [(0.3, 1, np.pi**2, 1), (0.7, 3, 3 * np.pi**2, 1)]),
    ],
)
@pytest.mark.usefixtures("unfollowed_jumps")
def test_a_jump_that_the_mesh_does_not_follow_shows_in_the_error(coefficients, layers, bounds):
    problem = rtpost.Problem(shapes.square(), **coefficients)
    result = rtpost.solve(problem, tol=1e-6, max_unknowns=30_000, bounds=bounds)
    assert not result.converged
    assert (
        abs(result.eigenvalues[0] - line_spectrum(1, layers, np.inf, np.inf)[0]) <= result.errors[0]
    )


@pytest.mark.long
def test_a_pole_in_the_potential_shows_in_the_error():
    hydrogen = rtpost.Problem(shapes.square(scale=16), c="-2/hypot(x - 8, y - 8)")
    result = rtpost.solve(hydrogen, tol=1e-3, order=1, bounds=False)
    assert result.converged
    assert abs(result.eigenvalues[0] + 4) <= result.errors[0]


def test_size_limit_keeps_the_best_result_and_says_so():
    result = rtpost.solve(rtpost.Problem(shapes.l_shape()), max_unknowns=5000)
    assert not result.converged
    assert result.unknowns <= 5000
    assert "max_unknowns" in result.notes[-1]
    assert_holds(result, known.L_SHAPE[:1])
    assert result.errors[0] == min(step.error for step in result.history) < 1e-4


def test_tolerance_below_rounding_is_not_claimed():
    result = rtpost.solve(rtpost.Problem(shapes.square()), tol=1e-16)
    assert not result.converged
    assert "rounding" in result.notes[0]
    assert_holds(result, 2 * np.pi**2)


@pytest.mark.parametrize("marking", ["dorfler", "maximum"])
def test_classical_loop(marking):
    result = rtpost.solve(rtpost.Problem(shapes.l_shape()), tol=1e-5, order=1, marking=marking)
    assert result.converged
    assert len(result.history) > 8
    assert_holds(result, known.L_SHAPE[:1])
