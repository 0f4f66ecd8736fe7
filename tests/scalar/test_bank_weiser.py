"""Kim, "Enhancing eigenvalue approximation with Bank–Weiser error estimators"."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from launch import computed
from papers import assert_printed, demo_output
from references import L_SHAPE, VARIABLE, VARIABLE_SQUARE, box, interval, sums
from scipy.optimize import brentq

import rtpost

# |λ−λₕ| and |λ−λ̂ₕ| from Tables 1, 2 and 3, at 1/h = 4 to 128.
ENTRIES = {
    1: """
        9.342e-01  1.151e-01  1.750e+00  7.946e-02  3.080e+00  1.892e-01
        2.768e-01  4.509e-02  4.360e-01  6.134e-03  7.631e-01  1.107e-02
        8.865e-02  1.813e-02  1.093e-01  6.014e-04  1.904e-01  6.653e-04
        3.009e-02  7.234e-03  2.742e-02  7.426e-05  4.757e-02  4.114e-05
        1.069e-02  2.876e-03  6.873e-03  1.049e-05  1.189e-02  2.565e-06
        3.933e-03  1.142e-03  1.721e-03  1.580e-06  2.973e-03  1.602e-07
    """,
    2: """
        6.327e-02  3.330e-02  3.714e-02  2.012e-03  6.564e-02  2.447e-03
        2.388e-02  1.336e-02  2.972e-03  2.220e-04  4.435e-03  4.353e-05
        9.427e-03  5.319e-03  2.765e-04  3.338e-05  2.831e-04  7.114e-07
        3.741e-03  2.112e-03  3.144e-05  5.235e-06  1.779e-05  1.131e-08
        1.485e-03  8.385e-04  4.195e-06  8.241e-07  1.114e-06  1.783e-10
        5.893e-04  3.328e-04  6.136e-07  1.298e-07  6.964e-08  2.206e-12
    """,
}
# These differ by under 5e-13 of λ, which is rounding on such meshes.
EXCEPTIONS = {"6.964e-08": 1e-11, "1.783e-10": 3e-13, "2.206e-12": 1e-12}


def enhanced(problem, order, count=1):
    pairs = rtpost.eigenpairs(problem, count=count, element="lagrange", order=order)
    return rtpost.postprocess(pairs)


def on_l_shape(n, order):
    return enhanced(rtpost.Problem(rtpost.shapes.l_shape(n, diagonal="right")), order, count=3)


@pytest.mark.parametrize("order", [1, pytest.param(2, marks=pytest.mark.long)])
def test_tables_match_to_the_printed_digits(order):
    rows = []
    for n in 4, 8, 16, 32, 64, 128:
        improved = on_l_shape(n, order)
        errors = np.array([improved.pairs.eigenvalues, improved.quotients]) - L_SHAPE[:3]
        rows.append(errors.T.ravel())
    assert_printed(rows, ENTRIES[order], EXCEPTIONS)


@pytest.mark.parametrize("order", [1, pytest.param(2, marks=pytest.mark.long)])
def test_effectivity_tends_to_one(order):
    table = rtpost.ConvergenceTable()
    for n in 4, 8, 16, 32:
        improved = on_l_shape(n, order)
        estimates = rtpost.estimate(improved)
        errors = rtpost.measure_errors(
            improved, lambda x: ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]), index=3
        )
        eigenvalue_error = L_SHAPE[2] - improved.pairs.eigenvalues[2]
        table.add(
            1 / n,
            {
                "gradient": estimates.eta_u[2] / errors.u - 1,
                "eigenvalue": estimates.raw_errors[2] / eigenvalue_error - 1,
            },
        )
    for name in "gradient", "eigenvalue":
        assert table[name][-1] < 0.005
        assert table.fitted_rate(name) > 0.9


def variable_coefficients(n):
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [n, n])
    return rtpost.Problem(mesh, **VARIABLE)


def mixed_conditions(n):
    boundary = {"left": {"robin": 2}, "right": "neumann", "top": {"robin": 0.5}}
    return rtpost.Problem(rtpost.shapes.square(n, diagonal="right"), c=-3, boundary=boundary)


def layers(n):
    """A = 1 left of x = ½ and 100 right of it; the first mode depends on x alone."""
    domain = rtpost.shapes.square(n, diagonal="right")
    A = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("DG", 0)))
    A.interpolate(lambda x: np.where(x[0] < 0.5, 1, 100))
    return rtpost.Problem(domain, A=A, boundary={"top": "neumann", "bottom": "neumann"})


def cube(n):
    return rtpost.Problem(rtpost.shapes.cube(n // 2))


SMOOTH = {
    variable_coefficients: VARIABLE_SQUARE[0],
    mixed_conditions: sums(1, interval(1, 1, 2, 0), interval(1, 1, np.inf, 0.5))[0] - 3,
    layers: brentq(lambda k: 1 / np.tan(k / 2) + 10 / np.tan(k / 20), 4, 6.28, xtol=1e-15) ** 2,
}


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("problem", SMOOTH)
def test_enhancement_beyond_the_paper(problem, order):
    table = rtpost.ConvergenceTable()
    for n in 8, 16:
        improved = enhanced(problem(n), order)
        raw, better = improved.pairs.eigenvalues[0], improved.eigenvalues[0]
        table.add(1 / n, {"raw": raw - SMOOTH[problem], "enhanced": better - SMOOTH[problem]})
        assert 0 < better - SMOOTH[problem] <= rtpost.estimate(improved).errors[0]
    assert table.fitted_rate("raw") == pytest.approx(2 * order, abs=0.25)
    assert table.fitted_rate("enhanced") > 2 * order + 0.9
    assert table["enhanced"][-1] < table["raw"][-1] / 5


@pytest.mark.parametrize("order", [1, 2])
def test_on_tetrahedra_the_error_falls_by_a_factor(order):
    improved, exact = enhanced(cube(16), order), box(1, 1, 1, 1)[0]
    error = improved.eigenvalues[0] - exact
    assert 0 < error < (improved.pairs.eigenvalues[0] - exact) / 4
    assert error <= rtpost.estimate(improved).errors[0]


@pytest.mark.parametrize("order", [1, 2])
def test_a_correction_that_overshoots_does_no_harm(order):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 8, 8)
    mesh.geometry.x[:, :2] += np.random.default_rng(0).uniform(-0.03, 0.03, (81, 2))
    improved = enhanced(rtpost.Problem(mesh, A=[[1, 0], [0, 100]]), order, count=3)
    assert (improved.quotients < improved.pairs.eigenvalues).all()


@pytest.mark.parametrize(
    ("order", "tol"), [pytest.param(1, 3e-4, marks=pytest.mark.long), (2, 1e-6)]
)
@pytest.mark.parametrize("bounds", [True, False])
def test_adapting_meets_the_tolerance(order, tol, bounds):
    result = rtpost.solve(
        rtpost.Problem(rtpost.shapes.l_shape()),
        element="lagrange",
        order=order,
        estimator="bank-weiser",
        tol=tol,
        bounds=bounds,
    )
    assert result.converged
    assert 0 < result.eigenvalues[0] - L_SHAPE[0] <= result.errors[0] <= tol * L_SHAPE[0] * 1.001
    table = rtpost.ConvergenceTable("N")
    for step in result.history:
        table.add(step.unknowns, {"raw": step.raw[0] - L_SHAPE[0]})
    assert table.fitted_rate("raw") == pytest.approx(order, abs=0.2)


def enhanced_numbers():
    numbers = []
    for problem, order in (variable_coefficients, 1), (mixed_conditions, 2), (layers, 2), (cube, 1):
        improved = enhanced(problem(8), order)
        estimates = rtpost.estimate(improved)
        numbers.append([improved.pairs.eigenvalues, improved.quotients, estimates.eta_u])
    return numbers


@pytest.mark.long
def test_the_same_on_three_ranks():
    source = "import test_bank_weiser; answer = test_bank_weiser.enhanced_numbers()"
    np.testing.assert_allclose(computed(source, ranks=3), enhanced_numbers(), rtol=1e-9)


@pytest.mark.parametrize(
    ("coefficients", "options", "message"),
    [
        ({}, {"element": "lagrange", "order": 3}, "order must be from 1 to 2"),
        ({}, {"element": "lagrange", "order": 0}, "order must be from 1 to 2"),
        ({}, {"element": "lagrange", "estimator": "residual"}, "use 'bank-weiser'"),
        ({}, {"element": "lagrange", "estimator": "postprocess"}, "use 'bank-weiser'"),
        ({}, {"element": "bdm", "estimator": "bank-weiser"}, "does not go with element 'bdm'"),
        ({"b": [1, 0]}, {"element": "lagrange"}, "needs a self-adjoint problem"),
    ],
)
def test_refused_combinations(coefficients, options, message):
    with pytest.raises(rtpost.InputError, match=message):
        rtpost.solve(rtpost.Problem(rtpost.shapes.square(), **coefficients), **options)


@pytest.mark.long
def test_demo(tmp_path):
    output = demo_output("bank_weiser", tmp_path)
    assert all(entry in output for entry in ("4.509e-02", "6.014e-04", "7.114e-07"))
