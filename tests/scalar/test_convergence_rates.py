"""Convergence rates against theory."""

import numpy as np
import pytest
import references
import ufl
from builds import COMPLEX_BUILD

import rtpost
from rtpost import shapes

MIXED_SIDES = {"top": "neumann", "left": {"robin": 2.0}}
VARYING = {"A": [["2 + x^2", "x*y/2"], ["x*y/2", "1 + y"]], "c": "x - 3", "rho": "1 + x*y"}


def rates(problems, exact, **options):
    """The last observed orders of λₕ and λ̂ₕ, on meshes that halve."""
    errors = []
    for problem in problems:
        mode = rtpost.solve(problem, adapt=False, bounds=False, **options).modes[-1]
        errors.append([abs(mode.raw - exact), abs(mode.eigenvalue - exact)])
    return np.log2(np.divide(*errors[-2:]))


@pytest.mark.parametrize("order", [0, 1])
def test_variable_matrix_with_reaction_and_density(order):
    # −Δ + 5 in coordinates that warp the square onto itself, so the eigenfunctions stay smooth.
    def jacobian(x):
        bulge = ufl.as_vector([x[0] * (1 - x[0]) * (1 + x[1]), x[1] * (1 - x[1]) * x[0]])
        return ufl.grad(x + 0.3 * bulge)

    coefficients = {
        "A": lambda x: ufl.det(jacobian(x)) * ufl.inv(jacobian(x).T * jacobian(x)),
        "c": lambda x: 5 * ufl.det(jacobian(x)),
        "rho": lambda x: ufl.det(jacobian(x)),
    }
    problems = [
        rtpost.Problem(shapes.square(n, diagonal="right"), **coefficients) for n in (12, 24)
    ]
    found = rates(problems, 2 * np.pi**2 + 5, order=order)
    assert found == pytest.approx([2 * order + 2, 2 * order + 4], abs=0.15)


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize(
    ("boundary", "left", "bottom", "top"),
    [
        ("dirichlet", np.inf, np.inf, np.inf),
        ("neumann", 0, 0, 0),
        ({"robin": 3}, 3, 3, 3),
        (MIXED_SIDES, 2, np.inf, 0),
    ],
)
def test_each_boundary_condition(order, boundary, left, bottom, top):
    exact = references.sums(
        2, references.interval(1, 2, left, bottom), references.interval(1, 2, bottom, top)
    )[1]
    problems = [rtpost.Problem(shapes.square(n), boundary=boundary) for n in (8, 16)]
    found = rates(problems, exact, order=order, count=2)
    assert found == pytest.approx([2 * order + 2, 2 * order + 4], abs=0.15)


@pytest.mark.parametrize(("order", "sizes"), [(0, (5, 10)), (1, (4, 8)), (2, (3, 6))])
def test_cube(order, sizes):
    found = rates([rtpost.Problem(shapes.cube(n)) for n in sizes], 3 * np.pi**2, order=order)
    assert found == pytest.approx([2 * order + 2, 2 * order + 4], abs=0.35)


@pytest.mark.parametrize("order", range(2, 7))
def test_high_orders(order):
    # A high mode, so that the errors stay above rounding.
    problems = [rtpost.Problem(shapes.square(n, diagonal="right")) for n in (4, 8)]
    count = (4, 11, 11, 33, 33)[order - 2]
    _, improved = rates(problems, references.box(count, 1, 1)[-1], order=order, count=count)
    assert improved == pytest.approx(2 * order + 4, rel=0.12)


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", {"robin": 3}])
def test_estimate_of_the_raw_error_is_asymptotically_exact(boundary):
    alpha = {"dirichlet": np.inf, "neumann": 0}.get(str(boundary), 3)
    problem = rtpost.Problem(shapes.square(24), A=2, c=5, rho=3, boundary=boundary)
    exact = (2 * references.box(2, 1, 1, alpha=alpha / 2)[1] + 5) / 3
    improved = rtpost.postprocess(rtpost.eigenpairs(problem, count=2, order=0))
    estimate = rtpost.estimate(improved).raw_errors[1]
    assert estimate / (exact - improved.pairs.eigenvalues[1]) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", {"robin": 1e-3}])
def test_the_whole_discrete_spectrum_has_no_spurious_value(boundary):
    problem = rtpost.Problem(shapes.square(2), boundary=boundary)
    values = rtpost.eigenpairs(problem, count=16, order=0).eigenvalues
    alpha = {"dirichlet": np.inf, "neumann": 0}.get(str(boundary), 1e-3)
    # Mixed eigenvalues may lie below the true ones, but by no more than a bounded factor.
    assert np.all(values >= 0.5 * references.box(16, 1, 1, alpha=alpha) - 1e-10)
    assert np.sum(abs(values) < 1e-9) == (boundary == "neumann")


def test_estimate_of_the_raw_error_keeps_the_sign_of_a_robin_coefficient():
    # cosh(κx) with κ tanh κ = −α, in a square that is closed on its other sides.
    boundary = {"right": {"robin": -2 * np.tanh(2)}, "default": "neumann"}
    problem = rtpost.Problem(shapes.square(24), boundary=boundary)
    improved = rtpost.postprocess(rtpost.eigenpairs(problem, count=2, order=0))
    errors = np.array([-4, np.pi**2 - 4]) - improved.pairs.eigenvalues
    np.testing.assert_allclose(rtpost.estimate(improved).raw_errors, errors, rtol=0.02)


def other_kinds(n):
    """Problems on a square of n × n cells, each with the index and the value of an eigenvalue."""
    square, lid = shapes.square(n), {"top": {"steklov": 1}, "default": "neumann"}
    signs = {"left": "y - 0.5", "right": "0.5 - y", "bottom": "x - 0.5", "top": "0.5 - x"}
    robin = {side: {"robin": alpha} for side, alpha in signs.items()}
    real = {
        "periodic": ({"boundary": "periodic", "bloch": [np.pi, 0]}, 2, np.pi**2),
        "steklov": ({"rho": 0, "boundary": lid}, 2, np.pi * np.tanh(np.pi)),
        "order 0": ({"azimuthal": 0}, 1, 15.652790364036),
        "order 1": ({"azimuthal": 1}, 1, 24.551575043213),
        "robin": ({"c": "3 + (x - 0.5)^2 + (y - 0.5)^2", "boundary": robin}, 1, 3),
    }
    phased = {
        "bloch": ({"boundary": "periodic", "bloch": [2, 1]}, 2, (2 * np.pi - 2) ** 2 + 1),
        "magnetic": ({"magnetic": ["3*y", "3*x"]}, 1, 2 * np.pi**2),
        "lossy": ({"A": 1 - 0.2j, "rho": 1 + 0.1j}, 1, 2 * np.pi**2 * (1 - 0.2j) / (1 + 0.1j)),
    }
    return {
        name: (rtpost.Problem(square, **given), count, value)
        for name, (given, count, value) in (phased if COMPLEX_BUILD else real).items()
    }


@pytest.mark.complex_build
@pytest.mark.parametrize("order", [0, 1])
def test_the_other_kinds_of_problem(order):
    n = 12 // (1 + order)
    coarse, fine = other_kinds(n), other_kinds(2 * n)
    logarithm = np.log2(np.log(2 * n) / np.log(n))  # from the weight 1/r of the flux
    # The trace's projection converges only by half an order more in the dual norm on a side.
    losses = {"steklov": [0, 1], "order 0": logarithm, "order 1": logarithm}
    for name, (problem, count, value) in coarse.items():
        found = rates([problem, fine[name][0]], value, order=order, count=count)
        lost = np.array([2 * order + 2, 2 * order + 4]) - found
        assert np.all((lost > -0.2) & (lost < 0.2 + np.array(losses.get(name, 0)))), (name, found)
