"""Convergence rates against theory."""

import numpy as np
import pytest
import references
import ufl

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
