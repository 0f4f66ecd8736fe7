"""Convection and complex coefficients: vertex averaging, the residual indicator, and adapting."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from builds import COMPLEX_BUILD, COMPLEX_ONLY, needs_real
from launch import computed
from papers import demo_output
from references import CONVECTION, CONVECTION_L_SHAPE, CONVECTION_SLIT, L_SHAPE, PI2, SLIT, box
from scipy.special import jn_zeros

import rtpost
from rtpost import shapes

COMPLEX = {"b": [1 + 2j, 1 + 2j], "c": 1j}

# The domain, the coefficients, the first eigenvalue, and the error of its last digit.
CASES = [
    pytest.param(shapes.l_shape, {}, L_SHAPE[0], 1e-14, id="l-shape"),
    pytest.param(shapes.l_shape, {"b": [3, 0]}, L_SHAPE[0] + 2.25, 1e-14, id="l-shape-constant"),
    pytest.param(shapes.l_shape, CONVECTION, CONVECTION_L_SHAPE[0], 1e-11, id="l-shape-variable"),
    pytest.param(
        shapes.l_shape, COMPLEX, L_SHAPE[0] - 1.5 + 3j, 1e-14, id="l-shape-i", marks=COMPLEX_ONLY
    ),
    pytest.param(shapes.slit, {}, SLIT[0], 1e-10, id="slit"),
    pytest.param(shapes.slit, {"b": [3, 0]}, SLIT[0] + 2.25, 1e-10, id="slit-constant"),
    pytest.param(
        shapes.slit, CONVECTION, CONVECTION_SLIT, 5e-7, id="slit-variable", marks=pytest.mark.long
    ),
    pytest.param(shapes.slit, COMPLEX, SLIT[0] - 1.5 + 3j, 1e-10, id="slit-i", marks=COMPLEX_ONLY),
]


def residual_history(problem, unknowns):
    """The paper's loop: N, λₕ and η² for each solve."""
    history = []
    while not history or history[-1][0] < unknowns:
        pairs = rtpost.eigenpairs(problem, order=0)
        squares = rtpost.estimate(rtpost.postprocess(pairs), estimator="residual").indicators
        eta_squared = problem.domain.comm.allreduce(squares.sum())
        history.append([pairs.unknowns, pairs.eigenvalues[0], eta_squared])
        problem = rtpost.refine(problem, rtpost.mark(problem, squares, theta=0.4))
    return history


@pytest.mark.parametrize(("shape", "coefficients", "exact", "digit"), CASES)
def test_residual_estimator_converges_like_one_over_n(shape, coefficients, exact, digit):
    problem = rtpost.Problem(shape(4, diagonal="right"), **coefficients)
    table = rtpost.ConvergenceTable("N")
    for unknowns, value, eta_squared in residual_history(problem, 20_000):
        table.add(unknowns, {"error": value - exact, "estimate": eta_squared})
    assert table.fitted_rate("estimate") == pytest.approx(1, abs=0.1)
    # Parts of λₕ's error cancel, so it falls unevenly: test that N times it does not grow.
    # Under uniform refinement that product grows like N^⅓ on the L-shape and N^½ on the slit.
    products = table["N"] * table["error"]
    assert products[-3:].max() < 1.25 * products[:3].max() < 300
    assert (table["error"] < table["estimate"]).all()


@pytest.mark.parametrize(("shape", "coefficients", "exact", "digit"), CASES)
def test_defaults_reach_nine_digits(shape, coefficients, exact, digit):
    result = rtpost.solve(rtpost.Problem(shape(), **coefficients), tol=1e-9)
    assert result.converged
    assert result.errors[0] <= 1e-9 * abs(result.eigenvalues[0])
    assert abs(result.eigenvalues[0] - exact) <= result.errors[0] + digit


@pytest.mark.complex_build
@pytest.mark.parametrize("tol", [1e-4, 1e-7, 1e-10])
def test_strong_convection(tol):
    result = rtpost.solve(rtpost.Problem(shapes.square(), b=[20, 0]), tol=tol)
    assert result.converged
    assert result.eigenvalues[0] == pytest.approx(2 * PI2 + 100, rel=tol)


def test_solve_takes_the_residual_estimator():
    problem = rtpost.Problem(shapes.l_shape(4, diagonal="right"), b=[3, 0])
    result = rtpost.solve(problem, order=0, estimator="residual", theta=0.4, max_unknowns=3_000)
    by_hand = np.array(residual_history(problem, result.unknowns))
    assert len(by_hand) > 3
    steps = [[step.unknowns, step.raw[0]] for step in result.history]
    np.testing.assert_allclose(steps, by_hand[:, :2], rtol=1e-10)


def rotating(speed):
    """The disk in rigid rotation, whose eigenvalues are j²ₘₙ ± i·m·speed."""
    first, second = jn_zeros(0, 1)[0] ** 2, jn_zeros(1, 1)[0] ** 2
    exact = np.array([first, second - speed * 1j, second + speed * 1j])
    return {"b": lambda x: [-speed * x[1], speed * x[0]]}, exact


@pytest.mark.complex_build
def test_complex_pairs_of_a_real_problem():
    coefficients, exact = rotating(5)
    result = rtpost.solve(rtpost.Problem(shapes.disk(), **coefficients), count=3, tol=1e-7)
    assert result.converged
    assert result.eigenvalues == pytest.approx(exact, rel=1e-7)
    assert result.eigenvalues[0].imag == 0
    # The modes are J₁(jr) e^{±iθ}, so a quarter turn multiplies them by ±i.
    for mode, turn in zip(result.modes[1:], (1j, -1j), strict=True):
        here, turned = rtpost.evaluate(mode.eigenfunction, [[0.5, 0], [0, 0.5]])
        assert turned / here == pytest.approx(turn, abs=1e-3)


@pytest.mark.parametrize(("element", "order"), [("rt", 0), ("rt", 2), ("bdm", 1)])
@pytest.mark.parametrize(
    ("shape", "coefficients", "exact"),
    [
        (shapes.square, {"b": [8, -6]}, box(3, 1, 1) + 25),
        (shapes.square, {"b": [3, 0], "boundary": "neumann"}, [0, PI2, PI2 + 2.25]),
        (shapes.l_shape, {"b": [3, 0]}, L_SHAPE[:3] + 2.25),
        (shapes.slit, {"b": [0.1, 0]}, SLIT[:3] + 0.0025),
        (shapes.disk, *rotating(5)),
        (shapes.cube, {"b": [3, 0, 1]}, box(1, 1, 1, 1) + 2.5),
        pytest.param(shapes.l_shape, COMPLEX, L_SHAPE[:3] - 1.5 + 3j, marks=COMPLEX_ONLY),
        pytest.param(shapes.slit, {"c": 50j}, SLIT[:3] + 50j, marks=COMPLEX_ONLY),
    ],
)
def test_the_estimate_is_on_the_safe_side(shape, coefficients, exact, element, order):
    for n in 2, 4:
        problem = rtpost.Problem(shape(n=n), **coefficients)
        result = rtpost.solve(problem, count=len(exact), element=element, order=order, adapt=False)
        assert result.bounds == "none"
        assert (abs(result.eigenvalues - exact) <= result.errors).all()


@pytest.mark.parametrize("order", [0, 1])
def test_the_two_sided_quotient_gains_two_orders(order):
    table, exact = rtpost.ConvergenceTable(), 2 * PI2 + 1.25 / 4
    for n in 8, 16:
        pairs = rtpost.eigenpairs(rtpost.Problem(shapes.square(n), b=[1, 0.5]), order=order)
        improved = rtpost.postprocess(pairs).eigenvalues[0]
        table.add(1 / n, {"raw": pairs.eigenvalues[0] - exact, "improved": improved - exact})
    assert table.fitted_rate("raw") == pytest.approx(2 * order + 2, abs=0.15)
    assert table.fitted_rate("improved") == pytest.approx(2 * order + 4, abs=0.15)


def assembled(form):
    return dolfinx.fem.assemble_vector(dolfinx.fem.form(form)).array


def averaged_in_ufl(p):
    """(5.29). A cell's mean of each of its hat functions is ⅓, so only Qₕp needs forming."""
    mesh = p.function_space.mesh
    means, average = (
        dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
        for element in (("DG", 0), ("Lagrange", 1))
    )
    for target, source in (means, p), (average, means):
        test = ufl.conj(ufl.TestFunction(target.function_space))
        target.x.array[:] = assembled(source * test * ufl.dx) / assembled(test * ufl.dx)
    return average


def indicator_in_ufl(p, u, b, c):
    """(5.34), with Qₕ the projection onto the space of pₕ."""
    mesh = p.function_space.mesh
    cell = ufl.conj(ufl.TestFunction(dolfinx.fem.functionspace(mesh, ("DG", 0))))
    projected = dolfinx.fem.Function(p.function_space)
    trial, test = ufl.TrialFunction(p.function_space), ufl.TestFunction(p.function_space)
    mass = dolfinx.fem.assemble_matrix(dolfinx.fem.form(ufl.inner(trial, test) * ufl.dx))
    projected.x.array[:] = np.linalg.solve(mass.to_dense(), assembled(ufl.inner(c, test) * ufl.dx))
    w, tangent, length = u - b * p, ufl.perp(ufl.FacetNormal(mesh)), ufl.FacetArea(mesh)

    def square(value):
        return ufl.inner(value, value)

    inside = square(ufl.CellDiameter(mesh) * ufl.rot(w)) + square(averaged_in_ufl(p) - p)
    return assembled(
        (inside + square(c - projected)) * cell * ufl.dx
        + length("+") * square(ufl.jump(w, tangent)) * 2 * ufl.avg(cell) * ufl.dS
        + length * square(ufl.dot(w, tangent)) * cell * ufl.ds
    ).real


@pytest.mark.complex_build
@pytest.mark.parametrize("order", [0, 1])
def test_averaging_and_indicator_against_ufl(order):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 3)
    mesh.geometry.x[:, :2] += np.random.default_rng(0).uniform(-0.07, 0.07, (20, 2))
    x, twist = ufl.SpatialCoordinate(mesh), 1 + 0.5j if COMPLEX_BUILD else 1
    b = twist * ufl.as_vector([1 + (x[0] - 0.5) ** 2, (x[0] - 0.5) * (x[1] - 0.5)])
    c = twist * 9 * x[0] * x[1]
    pairs = rtpost.eigenpairs(rtpost.Problem(mesh, b=b, c=c), order=order)
    (p,), (u,), (average,) = pairs.eigenfunctions(), pairs.fluxes(), rtpost.vertex_averages(pairs)
    np.testing.assert_allclose(average.x.array, averaged_in_ufl(p).x.array, rtol=1e-12)
    estimates = rtpost.estimate(rtpost.postprocess(pairs), estimator="residual")
    np.testing.assert_allclose(estimates.indicators[0], indicator_in_ufl(p, u, b, c), rtol=1e-10)


def averaging_errors():
    """‖p − Λₕpₕ‖, and the same away from the boundary, where the patches are symmetric."""
    table = rtpost.ConvergenceTable()
    for n in 32, 64:
        domain = shapes.square(n, diagonal="right")
        (average,) = rtpost.vertex_averages(rtpost.eigenpairs(rtpost.Problem(domain), order=0))
        x = ufl.SpatialCoordinate(domain.mesh)
        square = (average - 2 * ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])) ** 2
        inner = ufl.conditional(ufl.max_value(abs(x[0] - 0.5), abs(x[1] - 0.5)) < 0.25, 1, 0)
        forms = {"whole": square * ufl.dx, "inner": inner * square * ufl.dx}
        norms = {
            k: dolfinx.fem.assemble_scalar(dolfinx.fem.form(f)) ** 0.5 for k, f in forms.items()
        }
        table.add(1 / n, norms)
    return table


def test_averaging_loses_half_an_order_at_the_boundary():
    table = averaging_errors()
    assert table.fitted_rate("inner") == pytest.approx(2, abs=0.05)
    assert table.fitted_rate("whole") == pytest.approx(1.5, abs=0.05)


def convection_numbers():
    problem = rtpost.Problem(shapes.slit(4), **(COMPLEX if COMPLEX_BUILD else CONVECTION))
    numbers = [*np.ravel(residual_history(problem, 2_000))]
    for one in problem, rtpost.Problem(shapes.disk(n=4), **rotating(5)[0]):
        for mode in rtpost.solve(one, count=3, order=1, adapt=False).modes:
            numbers += [mode.raw, mode.eigenvalue, mode.eta_u, mode.eta_p]
    return np.array(numbers, complex).view(float)


@pytest.mark.long
@pytest.mark.complex_build
def test_the_same_on_three_ranks():
    source = "import test_convection; answer = test_convection.convection_numbers()"
    parallel = np.array(computed(source, ranks=3)).view(complex)
    np.testing.assert_allclose(parallel, convection_numbers().view(complex), rtol=1e-8)


@needs_real
@pytest.mark.parametrize(
    "coefficients",
    [{"b": [1j, 0]}, {"c": "1 + 2j"}, {"c": lambda x: 1j * x[0]}, {"boundary": {"robin": 1j}}],
)
def test_the_real_build_names_the_command_for_the_complex_one(coefficients):
    with pytest.raises(rtpost.InputError, match=r'pip install "\.\[complex\]"'):
        rtpost.Problem(shapes.square(), **coefficients)


def test_refused_combinations():
    with pytest.raises(rtpost.InputError, match="2D only"):
        rtpost.solve(rtpost.Problem(shapes.cube()), estimator="residual")
    improved = rtpost.postprocess(rtpost.eigenpairs(rtpost.Problem(shapes.square(), b=[1, 0])))
    with pytest.raises(rtpost.InputError, match="not self-adjoint"):
        rtpost.bound(improved)


@pytest.mark.long
@pytest.mark.complex_build
@pytest.mark.parametrize(
    "fits",
    # The complex build runs all of the real build's cases, and the complex ones.
    [8 if COMPLEX_BUILD else 6],
)
def test_demo(tmp_path, fits):
    output = demo_output("convection", tmp_path)
    assert output.count("\nfit") + output.count(" fit") == fits
