"""Layers in which A is small or vanishes, and sums of comparisons that only seem to vanish."""

import numpy as np
import pytest
import scipy.optimize
from launch import computed

import rtpost
from rtpost import Problem, shapes

pytestmark = pytest.mark.usefixtures("unfollowed_jumps")
ENDS_ONLY = {"top": "neumann", "bottom": "neumann"}
# A skin of resistance 1 acts as the Robin condition u' = u.
SKIN = scipy.optimize.brentq(lambda k: np.tan(k) + k, 2, 3) ** 2
# A cut at x = 0.3 leaves a quarter of a wave on the longer side.
CUT = (np.pi / 2 / 0.7) ** 2
NARROW_ZERO = "tanh((x - 0.3)/1e-5)^2"


@pytest.mark.parametrize("name", ["A", "rho"])
@pytest.mark.parametrize("other", ["x >= 0.3", "x > 0.3", "0.3 <= x", "1 - (x < 0.3)"])
def test_opposite_comparisons_are_as_good_as_an_if(name, other):
    summed, chosen = (
        rtpost.solve(Problem(shapes.square(), **{name: formula}), adapt=False, refine=2, order=1)
        for formula in (f"4*(x < 0.3) + ({other})", "if(x < 0.3, 4, 1)")
    )
    assert summed.lower == pytest.approx(chosen.lower)
    assert summed.upper == pytest.approx(chosen.upper)


def test_strict_comparisons_are_not_opposite_where_the_sides_can_be_equal():
    level = "max(abs(x - 0.3), 1e-2)"
    with pytest.raises(rtpost.InputError, match="must be positive"):
        Problem(shapes.square(1), A=f"({level} < 1e-2) + ({level} > 1e-2)")


@pytest.mark.parametrize("element", ["rt", "lagrange"])
@pytest.mark.parametrize(
    ("A", "exact"),
    [
        ("1e-5*(x < 1e-5) + (x >= 1e-5)", SKIN),
        pytest.param("1e-5*(x < 1e-5) + (2*x >= 2e-5)", SKIN, marks=pytest.mark.long),
        (NARROW_ZERO, CUT),
        ("tanh(abs(x - 0.3)/1e-5)", CUT),
        pytest.param("tanh(abs(x - 0.3)/1e-9)", CUT, marks=pytest.mark.long),
        ([[NARROW_ZERO, 0], [0, 1]], CUT),
        pytest.param("tanh(x/1e-7)^2", (np.pi / 2) ** 2, marks=pytest.mark.long),
    ],
)
def test_a_layer_that_no_sample_finds_is_in_the_error(A, exact, element):
    problem = Problem(shapes.square(), A=A, boundary=ENDS_ONLY)
    result = rtpost.solve(problem, element=element, adapt=False, refine=2, order=1)
    assert abs(result.eigenvalues[0] - exact) <= result.errors[0]


def test_a_narrow_zero_of_little_resistance_does_no_harm():
    problem = Problem(shapes.square(), A="tanh(abs(x - 0.3)/1e-7)^0.5", boundary=ENDS_ONLY)
    result = rtpost.solve(problem, tol=1e-2)
    assert result.converged
    assert result.eigenvalues[0] == pytest.approx(np.pi**2, rel=1e-2)


@pytest.mark.long
def test_a_cut_is_found_on_three_ranks():
    converged, error = computed(
        f"""
        problem = rtpost.Problem(rtpost.shapes.square(), A={NARROW_ZERO!r}, boundary={ENDS_ONLY})
        result = rtpost.solve(problem, tol=1e-2, max_unknowns=5000)
        answer = [result.converged, float(result.errors[0])]
        """,
        ranks=3,
    )
    assert not converged
    assert error > np.pi**2 - CUT
