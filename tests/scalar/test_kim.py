"""Kim, "Postprocessing for the Raviart–Thomas mixed finite element approximation ..."."""

import numpy as np
import pytest
import ufl
from launch import computed
from papers import assert_printed, demo_output
from references import L_SHAPE, PI2

import rtpost

DIVISIONS = {0: (4, 8, 16, 32, 64), 1: (2, 4, 8, 16, 32)}
# ‖u−uₕ‖, I_u, ‖p−pₕ‖, I_p, |λ−λₕ| from Tables 1 and 3; |p−ψ|₁, ‖p−ψ‖, λ̂ₕ−λ from Tables 2 and 4.
ENTRIES = {
    0: """
        1.001e+0  0.9844  1.845e-1  0.9862  3.407e-1  1.819e-1  3.420e-2  1.071e-2
        5.028e-1  0.9962  9.248e-2  0.9967  8.470e-2  4.531e-2  8.560e-3  6.167e-4
        2.517e-1  0.9990  4.627e-2  0.9992  2.115e-2  1.131e-2  2.141e-3  3.766e-5
        1.259e-1  0.9998  2.314e-2  0.9998  5.285e-3  2.828e-3  5.354e-4  2.339e-6
        6.296e-2  0.9999  1.157e-2  1.0000  1.321e-3  7.069e-4  1.339e-4  1.460e-7
    """,
    1: """
        3.023e-1  0.9714  7.028e-2  0.9445  6.145e-3  7.690e-2  5.365e-3  5.369e-3
        7.499e-2  0.9927  1.773e-2  0.9856  5.803e-4  9.892e-3  3.268e-4  9.577e-5
        1.874e-2  0.9982  4.447e-3  0.9963  3.897e-5  1.254e-3  2.051e-5  1.563e-6
        4.686e-3  0.9995  1.113e-3  0.9991  2.477e-6  1.573e-4  1.283e-6  2.471e-8
        1.172e-3  0.9999  2.782e-4  0.9998  1.554e-7  1.968e-5  8.024e-8  3.913e-10
    """,
}
# We find 0.9999498, 2.4704e-8 and 3.871e-10; the last two are tested on their own below.
EXCEPTIONS = {"1.0000": 5.03e-5, "2.471e-8": 6e-12, "3.913e-10": 5e-12}


def first_mode(x):
    return ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])


def on_square(n, order):
    return rtpost.postprocess(
        rtpost.eigenpairs(rtpost.Problem(rtpost.shapes.square(n)), order=order)
    )


def table_row(n, order):
    improved = on_square(n, order)
    estimates, errors = rtpost.estimate(improved), rtpost.measure_errors(improved, first_mode)
    return [
        *(errors.u, estimates.eta_u[0] / errors.u, errors.p, estimates.eta_p[0] / errors.p),
        abs(improved.pairs.eigenvalues[0] - 2 * PI2),
        *(errors.grad_psi, errors.psi, improved.quotients[0] - 2 * PI2),
    ]


def tables():
    return [[table_row(n, order) for n in DIVISIONS[order]] for order in (0, 1)]


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.long)])
def test_tables_match_to_the_printed_digits(ranks):
    measured = computed("import test_kim; answer = test_kim.tables()", ranks=ranks)
    for order in 0, 1:
        assert_printed(measured[order], ENTRIES[order], EXCEPTIONS)


def test_last_rows_of_table_4_follow_the_expansion_in_h():
    # (λ̂ₕ − λ)/h⁶ = a + b h² + c h⁴ + ...; the paper's 3.913e-10 is 4e-12 away from it.
    n = np.array([4, 8, 16, 32])
    errors = np.array([on_square(one, 1).quotients[0] - 2 * PI2 for one in n])
    expansion = np.polyfit(1 / n[:3] ** 2, (errors * n**6)[:3], 2)
    assert errors[3] == pytest.approx(np.polyval(expansion, 1 / 32**2) / 32**6, abs=1e-13)


def adaptive_history(order, unknowns):
    """The paper's loop on the L-shape, with its indicator and its marking."""
    problem = rtpost.Problem(rtpost.shapes.l_shape(2, diagonal="right"))
    table = rtpost.ConvergenceTable("N")
    while not len(table) or table["N"][-1] < unknowns:
        pairs = rtpost.eigenpairs(problem, order=order)
        improved = rtpost.postprocess(pairs)
        estimates = rtpost.estimate(improved)
        error = L_SHAPE[0] - pairs.eigenvalues[0]
        estimate = estimates.eta_u[0] ** 2 - pairs.eigenvalues[0] * estimates.eta_p[0] ** 2
        table.add(
            pairs.unknowns,
            {"raw": error, "improved": improved.quotients[0] - L_SHAPE[0]},
            {"effectivity": estimate / error, "general form": estimates.raw_errors[0] / error},
        )
        indicators = estimates.eta_u_by_cell + estimates.eta_p_by_cell
        problem = rtpost.refine(problem, rtpost.mark(problem, indicators, marking="maximum"))
    return table


@pytest.mark.parametrize("order", [0, 1])
def test_adaptive_l_shape(order):
    table = adaptive_history(order, 45_000)
    assert table.fitted_rate("raw") == pytest.approx(order + 1, abs=0.2)
    assert table.fitted_rate("improved") == pytest.approx(order + 2, abs=0.2)
    assert table["effectivity"][-1] == pytest.approx(1, abs=0.05)
    assert table["general form"] == pytest.approx(table["effectivity"], rel=1e-9)


def adaptive_numbers():
    table = adaptive_history(1, 3_000)
    return [table["N"], table["raw"], table["improved"]]


@pytest.mark.long
def test_adaptive_meshes_and_numbers_are_the_same_on_three_ranks():
    parallel = computed("import test_kim; answer = test_kim.adaptive_numbers()", ranks=3)
    np.testing.assert_allclose(parallel, adaptive_numbers(), rtol=0, atol=1e-10)


@pytest.mark.long
def test_tables_demo_prints_once_on_two_ranks(tmp_path):
    output = demo_output("kim_tables", tmp_path, ranks=2)
    assert [output.count(f"Table {number}") for number in (1, 2, 3, 4)] == [1] * 4
    assert "9.577e-05" in output


@pytest.mark.long
def test_adaptive_demo(tmp_path):
    assert demo_output("kim_adaptive", tmp_path).count("I_λ") == 2
