"""The magnetic operator, and complex A and ρ."""

import numpy as np
import pytest
from builds import needs_complex, needs_real
from checks import assert_encloses, assert_rounds_to, says
from scipy.optimize import newton
from scipy.special import h1vp, hankel1, jv, jvp
from soak.galerkin import smooth_bracket

from rtpost import InputError, Problem, shapes, solve
from rtpost._scalar.batched import weakened_count
from rtpost._scalar.problem.problem import scalar_problem_of

PI = np.pi
pytestmark = pytest.mark.complex_build


@needs_real
@pytest.mark.parametrize("given", [{"magnetic": ["-y", "x"]}, {"A": 1 + 1j}, {"rho": "1 + 1i*x"}])
def test_the_real_build_says_what_is_needed(given):
    with pytest.raises(InputError, match="the complex build"):
        Problem("square", **given)
    assert Problem("square", magnetic=[0, 0]).self_adjoint


@needs_complex
def test_dauges_square():
    square = shapes.polygon([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    problem = Problem(square, A=0.01, magnetic=["-5*y", "5*x"], boundary="neumann")
    result = solve(problem, count=2, tol=3e-10)
    assert problem.self_adjoint
    assert result.eigenvalues.dtype == float
    # The published values are off by up to 2e-9 of themselves.
    assert np.all(abs(result.eigenvalues / [0.0477629673, 0.0482313383] - 1) < 2e-9)
    assert (result.converged, result.bounds) == (True, "numerical")


@pytest.mark.long
@needs_complex
def test_fock_and_darwins_levels():
    problem = Problem(shapes.disk(size=5.5), magnetic=["-y", "x"], c="x^2 + y^2")
    assert_encloses(solve(problem, count=3, tol=1e-6), np.sqrt(8) * np.arange(1, 4) - [0, 2, 4])


@needs_complex
def test_a_gradient_changes_only_the_phase():
    problem = Problem("square", magnetic=["3*y", "3*x"], boundary={"top": "neumann"})
    result = solve(problem, first=2, count=2)
    assert_encloses(result, PI**2 * np.array([3.25, 4.25]))
    one, other = result.modes[0](points := np.array([[0.3, 0.2], [0.6, 0.5]]))
    assert np.angle(other / one) == pytest.approx(3 * np.diff(points.prod(1))[0], abs=1e-4)


@needs_complex
@pytest.mark.parametrize(("order", "share"), [(1, 0.8), (3, 0.999)])
def test_no_magnetic_count_falls_short(order, share):
    sides = {"top": {"periodic": "bottom"}, "default": "neumann"}
    problem = Problem(shapes.square(5), magnetic=[0, "6*x"], boundary=sides)
    families = [
        smooth_bracket(2, [0, 0.5, 1], lambda x, k=k: (x**0, (k - 6 * x) ** 2, x**0), 0, 0).high
        for k in 2 * PI * np.arange(-1, 3)
    ]
    for index, value in enumerate(np.sort(families, None)[:3], 1):
        assert weakened_count(scalar_problem_of(problem), order, value * (1 + 1e-9)) >= index
        assert weakened_count(scalar_problem_of(problem), order, value * share) < index


@pytest.mark.long
@needs_complex
def test_a_flux_line_gets_estimates():
    potential = ["-0.3*y/(x^2 + y^2)", "0.3*x/(x^2 + y^2)"]
    result = solve(Problem("disk", magnetic=potential), tol=1e-2, max_unknowns=20_000)
    assert says(result, "magnetic potential is not smooth")
    assert abs(result.eigenvalues[0] - newton(lambda k: jv(0.3, k), 2.9) ** 2) <= result.errors[0]


@needs_complex
@pytest.mark.parametrize("adapt", [True, False])
def test_a_narrow_potential_cannot_hide_its_flux(adapt):
    potential = "exp(-((x - 0.3137)/1e-5)^2)/(1e-5*sqrt(pi))"
    ring = Problem(shapes.interval(1), magnetic=potential, boundary="periodic")
    result = solve(ring, tol=1e-6, adapt=adapt)
    if adapt:
        assert_encloses(result, [1])
    else:
        assert (result.converged, result.bounds) == (False, "none")


@needs_complex
def test_a_net_flux_through_a_periodic_cell_is_refused():
    with pytest.raises(InputError, match="must repeat along periodic sides"):
        Problem("square", magnetic=[0, "2*pi*x"], boundary="periodic")


@needs_complex
@pytest.mark.long
def test_a_potential_that_the_first_mesh_cannot_resolve():
    assert_encloses(solve(Problem("square", magnetic=[60, 0]), tol=1e-2), [2 * PI**2])


@needs_complex
def test_lossy_media():
    result = solve(Problem("square", A=1 - 0.2j, rho=1 + 0.1j), count=3)
    exact = np.array([2, 5, 5]) * PI**2 * (1 - 0.2j) / (1 + 0.1j)
    assert (result.converged, result.bounds) == (True, "none")
    assert np.all(abs(result.eigenvalues - exact) <= result.errors)


@needs_complex
def test_far_from_real_coefficients_need_a_target():
    problem = Problem("square", A=-1 + 1j)
    with pytest.raises(InputError, match="give near"):
        solve(problem)
    result = solve(problem, near=-20 + 20j)
    assert abs(result.eigenvalues[0] - 2 * PI**2 * (-1 + 1j)) <= result.errors[0]


@needs_complex
def test_a_whispering_gallery_through_an_absorbing_layer():
    """Beyond the radius 2, r becomes 2 + (1 + 3i)(r − 2). The order 10 is that of a revolution."""
    stretch, ratio = "(1 + 3i)", "(1 + 3i*(x - 2)/x)"
    regions = {"air": {"interval": [0, 2]}, "glass": {"interval": [0, 1]}}
    problem = Problem(
        shapes.interval(4, regions=regions),
        A={"background": f"x*{ratio}/{stretch}", "default": "x"},
        c={"background": f"100*{stretch}/(x*{ratio})", "default": "100/x"},
        rho={"background": f"x*{ratio}*{stretch}", "air": "x", "glass": "4*x"},
    )
    result = solve(problem, near=6.54, quantity="wavenumber", tol=1e-11)
    root = newton(
        lambda k: 2 * jvp(10, 2 * k) * hankel1(10, k) - jv(10, 2 * k) * h1vp(10, k), 6.54 - 0.003j
    )
    assert abs(result.eigenvalues[0] - root**2) <= result.errors[0]
    parts = result.modes[0].value.real, result.modes[0].value.imag
    assert_rounds_to(np.transpose([parts] * 2), ["6.5423635074", "-0.0034692725"])
