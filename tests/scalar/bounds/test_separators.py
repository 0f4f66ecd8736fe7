"""The counts from above and from below, and Lehmann's bounds on both sides."""

import numpy as np
import pytest
import references
import scipy.linalg
import scipy.optimize
import scipy.special
from checks import assert_holds
from measures import mesh_of, scalar_problem
from soak.transfer import line_spectrum

import rtpost
from rtpost import shapes
from rtpost._scalar import batched
from rtpost._scalar.bounds.lehmann import lehmann_bounds
from rtpost._scalar.bounds.separators import LOWER, UPPER, Separator


def threshold(count, place, low, high):
    """Where `count` reaches `place`, to a thousandth of its distance from `high` or from `low`."""
    ends = low, high
    while high - low > 1e-3 * min(high - ends[0], ends[1] - low):
        middle = (low + high) / 2
        low, high = (middle, high) if count(middle) < place else (low, middle)
    return low


def shortfalls(problem, order, place, exact):
    """How far the two forms' eigenvalues lie below and above the `exact` one."""
    assert batched.weakened_count(problem, order, exact) >= place
    assert batched.conforming_count(problem, order + 1, exact) < place
    low = threshold(lambda s: batched.weakened_count(problem, order, s), place, exact - 9, exact)
    high = threshold(
        lambda s: batched.conforming_count(problem, order + 1, s), place, exact, exact + 9
    )
    return np.array([exact - low, high - exact])


@pytest.mark.parametrize("order", [0, 1, 2])
def test_both_counts_converge_at_the_full_rate_from_their_sides(order):
    coarse, fine = (
        shortfalls(scalar_problem(shapes.square(n, diagonal="right")), order, 1, 2 * np.pi**2)
        for n in (6, 12)
    )
    np.testing.assert_allclose(np.log2(coarse / fine), 2 * order + 2, atol=0.25)


def test_variable_coefficients_keep_the_full_rate():
    # With p = exp(−x − y)·q, this is −Δq + 5q = λq.
    weight = "exp(2*x + 2*y)"
    coefficients = {"A": weight, "c": f"3*{weight}", "rho": weight}
    coarse, fine = (
        shortfalls(scalar_problem(shapes.square(n), **coefficients), 2, 1, 2 * np.pi**2 + 5)
        for n in (4, 8)
    )
    np.testing.assert_allclose(np.log2(coarse / fine), 6, atol=0.25)


@pytest.mark.complex_build
@pytest.mark.parametrize("order", [4, 7, 10])
def test_rounding_stays_on_the_safe_side(order):
    for boundary, exact in ("dirichlet", 5 * np.pi**2), ("neumann", np.pi**2):
        problem = scalar_problem(shapes.square(8), boundary=boundary)
        assert batched.weakened_count(problem, order, exact) == 3
        assert batched.conforming_count(problem, order + 1, exact) == 1
        if order > 4:  # so it is rounding that was tried
            assert batched.weakened_count(problem, order, exact * (1 - 1e-10)) == 1
            assert batched.conforming_count(problem, order + 1, exact * (1 + 1e-9)) == 3


@pytest.mark.complex_build
def test_the_gap_after_mode_496_on_a_few_hundred_cells():
    exact, problem = references.box(497, 1, 1), scalar_problem(shapes.square(8))
    middle = exact[-2:].mean()
    assert batched.weakened_count(problem, 8, middle) == 496
    assert batched.conforming_count(problem, 9, middle) == 496


def test_lehmanns_bounds_on_random_matrices():
    random, shares = np.random.default_rng(0), []
    for _ in range(200):
        exact, skipped = np.sort(random.uniform(1, 9, 30)), int(random.integers(1, 20))
        trials = np.eye(30)[:, skipped : skipped + 5] + 10 ** random.uniform(
            -5, -1
        ) * random.standard_normal((30, 5))
        values, weights = scipy.linalg.eigh(trials.T * exact @ trials, trials.T @ trials)
        residuals = (exact[:, None] - values) * (trials @ weights)
        defects = batched.Defects(residuals.T / exact @ residuals, None, 0.0)
        high, low = (
            random.uniform(*exact[place - 1 : place + 1]) for place in (skipped + 5, skipped)
        )
        lower = lehmann_bounds(values, defects, Separator(high, skipped + 5, LOWER), skipped)
        upper = lehmann_bounds(values, defects, Separator(low, skipped, UPPER), skipped)
        wanted = exact[skipped : skipped + 5]
        assert np.all((lower <= wanted + 1e-12) & (wanted <= upper + 1e-12))
        # The separators alone would give intervals of width high − low.
        shares.append((upper - lower).max() / (high - low))
    assert np.median(shares) < 0.1


@pytest.mark.complex_build
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.long)])
def test_negative_robin_coefficients_get_bounds(dim):
    tol, shape = {2: (1e-9, "square"), 3: (1e-3, "cube")}[dim]
    boundary = {"left": {"robin": -4}, "right": {"robin": 1.5}, "default": "neumann"}
    result = rtpost.solve(rtpost.Problem(shape, boundary=boundary), count=3, tol=tol)
    along = line_spectrum(3, [(1, 1, 0, 1)], -4, 1.5).astype(float)
    exact = references.sums(3, along, *[references.interval(1, 3, 0, 0)] * (dim - 1))
    assert (result.converged, result.bounds) == (True, "guaranteed")
    assert_holds(result, exact)


def test_a_negative_robin_coefficient_on_a_circle():
    result = rtpost.solve(rtpost.Problem("disk", boundary={"robin": -2}), tol=1e-7)
    mu = scipy.optimize.brentq(lambda x: x * scipy.special.i1(x) - 2 * scipy.special.i0(x), 1, 9)
    assert result.converged
    assert result.lower[0] <= -(mu**2) <= result.upper[0]


@pytest.mark.long
def test_a_strip_with_no_gap_to_speak_of():
    strip = shapes.polygon([[0, 0], [1000, 0], [1000, 1], [0, 1]])
    result = rtpost.solve(rtpost.Problem(strip), tol=1e-7)
    assert (result.converged, result.bounds) == (True, "guaranteed")
    assert result.lower[0] <= np.pi**2 * (1 + 1e-6) <= result.upper[0]


def test_a_cluster_that_is_larger_than_the_spare_modes():
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    points = np.concatenate([square + 2 * part for part in range(9)])
    cells = [[4 * part + i for i in cell] for part in range(9) for cell in ([0, 1, 2], [0, 2, 3])]
    result = rtpost.solve(rtpost.Problem(mesh_of(points, cells)), count=2, tol=1e-10)
    assert result.converged
    assert np.all((result.lower <= 2 * np.pi**2) & (2 * np.pi**2 <= result.upper))
