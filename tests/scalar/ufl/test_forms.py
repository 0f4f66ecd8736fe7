"""`rtpost.forms` as a user meets it: ordinary UFL, assembled by DOLFINx."""

from dataclasses import replace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from launch import ROOT

import rtpost
from rtpost import Problem, forms, shapes
from rtpost._coefficients.formula import COMPARISONS, FUNCTIONS, Formula

pytestmark = pytest.mark.complex_build
SIDES = {"top": "neumann", "left": {"robin": 2}, "bottom": {"robin": 0.5}}


def integral(form):
    return fem.assemble_scalar(fem.form(form))


def by_cell(*functionals):
    return (
        fem.assemble_vector(fem.form(forms.by_cell(*functionals)))
        .array.reshape(-1, len(functionals))
        .T
    )


def test_every_operation_of_a_formula_means_the_same_in_ufl():
    calls = {1: "{}(x/2 + 0.1)", 2: "{}(x + 0.2, y)", 3: "{}(x < y, x, -y)"}
    texts = [calls[operation.arity].format(name) for name, operation in FUNCTIONS.items()]
    texts = [text.replace("acosh(", "acosh(1 + ").replace("acoth(", "acoth(1 + ") for text in texts]
    texts += [f"x*(x {symbol} y)" for symbol in COMPARISONS]
    texts += ["(x - 2)^3/y", "asinh(-1e9*x)", "sign(x - y)", "0.2 < x <= y", "-x + pi"]
    domain = shapes.square(2)
    rule = ufl.dx(domain.mesh, degree=1)
    found = by_cell(*(forms.coefficients(Problem(domain, c=text)).c * rule for text in texts))
    centres = dolfinx.mesh.compute_midpoints(domain.mesh, 2, np.arange(16, dtype=np.int32)).T
    apart = abs(centres[0] - centres[1]) > 1e-9
    for text, values in zip(texts, found, strict=True):
        np.testing.assert_allclose(
            16 * values[apart], Formula(text)(centres)[apart], 1e-13, 0, text
        )


def test_the_forms_give_what_the_default_solver_reports():
    A = [["2 + x^2", "x*y/2"], ["x*y/2", "1 + y^2"]]
    problem = Problem(shapes.square(4), A=A, c=lambda x: x[0] * x[1], rho=1.5, boundary=SIDES)
    pairs = rtpost.eigenpairs(problem, order=0)
    improved = rtpost.postprocess(pairs)
    estimates, k = rtpost.estimate(improved), forms.coefficients(problem, quadrature_degree=12)
    (u,), (p,), (psi,), (value,) = (
        pairs.fluxes(),
        pairs.eigenfunctions(),
        improved.psi(),
        pairs.eigenvalues,
    )
    energy, mass, norm, eta_u, eta_p, error, residual = by_cell(
        forms.primal(k, psi, psi),
        forms.mass(k, psi, psi),
        forms.mass(k, p, p),
        forms.eta_u_squared(k, u, psi),
        forms.eta_p_squared(k, p, psi),
        forms.raw_error(k, value, u, p, psi),
        forms.mixed(k, (u, p), (u, p)) - value * forms.mass(k, p, p),
    )
    assert energy.sum() / mass.sum() == pytest.approx(improved.quotients[0], rel=1e-12)
    assert norm.sum() == pytest.approx(1, rel=1e-12)
    np.testing.assert_allclose(eta_u, estimates.eta_u_by_cell[0], rtol=1e-9)
    np.testing.assert_allclose(eta_p, estimates.eta_p_by_cell[0], rtol=1e-9)
    assert error.sum() == pytest.approx(estimates.raw_errors[0], rel=1e-7)
    assert abs(residual.sum()) < 1e-7 * value


def test_the_residual_indicator_is_the_papers_sum_over_edges():
    """In serial, (5.34) can be written with `dS`. It also adds to forms with other `ds` terms."""
    problem = Problem(shapes.square(3), b=[3, -1], c=2, boundary={"left": {"robin": 2}})
    pairs = rtpost.eigenpairs(problem, order=0)
    (u,), (p,), (average,) = pairs.fluxes(), pairs.eigenfunctions(), rtpost.vertex_averages(pairs)
    mesh = problem.domain.mesh
    w, t = u - ufl.as_vector([3, -1]) * p, ufl.perp(ufl.FacetNormal(mesh))
    h_E, walls = (
        ufl.FacetArea(mesh),
        ufl.conditional(ufl.real(ufl.SpatialCoordinate(mesh)[0]) > 1e-9, 1, 0),
    )
    paper = integral(
        (ufl.CellDiameter(mesh) ** 2 * ufl.curl(w) ** 2 + (average - p) ** 2) * ufl.dx
        + 2 * h_E("+") * ufl.jump(w, t) ** 2 * ufl.dS
        + walls * h_E * ufl.dot(w, t) ** 2 * ufl.ds
    )
    ours, other = forms.residual_indicator(problem, u, p), forms.primal(problem, average, average)
    assert integral(ours) == pytest.approx(paper, rel=1e-11)
    twice = ours + other + forms.residual_indicator(problem, u, p)
    assert integral(twice) == pytest.approx(2 * paper + integral(other), rel=1e-11)


def test_the_bank_weiser_residual_is_the_papers():
    """(11), tested with a function that vanishes on the boundary."""
    problem = Problem(shapes.square(3))
    pairs = rtpost.eigenpairs(problem, element="lagrange", order=2)
    (p,), (value,) = pairs.eigenfunctions(), pairs.eigenvalues
    left, right = forms.bank_weiser(problem, value, p)
    v = fem.Function(right.arguments()[0].ufl_function_space())
    v.interpolate(lambda x: x[0] * (1 - x[0]) * x[1] * (1 - x[1]))
    cells = v.x.array.reshape(problem.domain.cells, -1)
    cells *= np.arange(len(cells))[:, None]  # so that it jumps
    jump = ufl.jump(ufl.grad(p), ufl.FacetNormal(problem.domain.mesh))
    paper = (ufl.div(ufl.grad(p)) + value * p) * v * ufl.dx - jump * ufl.avg(v) * ufl.dS
    assert integral(ufl.action(right, v)) == pytest.approx(integral(paper), rel=1e-11)
    assert len(left.arguments()) == 2


def test_regions_and_copied_functions_survive_refinement():
    cavity = shapes.read(ROOT / "meshes" / "cavity.msh")
    f = fem.Function(fem.functionspace(cavity.mesh, ("Lagrange", 2)))
    f.interpolate(lambda x: 1 + x[0] ** 2)
    coarse = Problem(
        cavity, A={"air": 2, "foam": [[3, 1], [1, "2 + x"]]}, rho={"air": f, "foam": 5}
    )
    fine = rtpost.refine(coarse)
    improved = rtpost.postprocess(rtpost.eigenpairs(fine, order=0))
    (psi,) = improved.psi()
    energy, mass = by_cell(forms.primal(fine, psi, psi), forms.mass(fine, psi, psi)).sum(1)
    assert energy / mass == pytest.approx(improved.quotients[0], rel=1e-12)


def test_a_users_own_function_stays_in_the_form():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
    rho, one = (fem.Function(fem.functionspace(mesh, ("DG", 0))) for _ in range(2))
    rho.x.array[:], one.x.array[:] = 2, 1
    problem = Problem(mesh, rho=rho)
    assert integral(ufl.derivative(forms.mass(problem, one, one), rho, one)) == pytest.approx(1)
    altered = replace(forms.coefficients(problem), rho=3 * rho)
    assert integral(forms.mass(altered, one, one)) == pytest.approx(6)


def test_a_users_own_variable_can_be_differentiated_for():
    domain = shapes.square(2)
    t = ufl.variable(fem.Constant(domain.mesh, dolfinx.default_scalar_type(3)))
    problem = Problem(domain, rho=t * t)
    plain = rtpost.eigenpairs(Problem(domain, rho=9)).eigenvalues
    assert rtpost.eigenpairs(problem).eigenvalues == pytest.approx(plain, rel=1e-11)
    assert integral(ufl.diff(forms.mass(problem, 1, 1), t)) == pytest.approx(6)


def test_an_altered_alpha_acts_on_the_robin_facets_alone():
    domain = shapes.square(2)
    weak, strong = (
        Problem(domain, boundary={"top": "neumann", "left": {"robin": alpha}}) for alpha in (1, 2)
    )
    k = forms.coefficients(weak)
    altered, w = replace(k, alpha=k.alpha + 1), fem.Function(forms.mixed_space(k, 0))
    w.x.array[:] = np.random.default_rng(0).random(w.x.array.size)
    ours, stated = (
        by_cell(forms.mixed(one, w, w), forms.primal(one, w[2], w[2])) for one in (altered, strong)
    )
    np.testing.assert_allclose(ours, stated, rtol=1e-13, atol=1e-13)
    with pytest.raises(rtpost.InputError, match="divides by alpha"):
        forms.mixed(replace(k, alpha=0), w, w)


def test_a_flux_space_by_itself_gets_the_neumann_condition():
    problem = Problem(shapes.square(4), boundary={"top": "neumann"})
    (condition,) = forms.boundary_conditions(problem, space(problem, "RT", 1))
    assert len(condition.dof_indices()[0]) == 4


@pytest.mark.parametrize("shape", ["l-shape", "disk"])
def test_a_results_functions_need_the_problem_on_its_domain(shape):
    problem = Problem(shape, rho=2)
    result = rtpost.solve(problem, tol=1e-6, order=1)
    p = result.modes[0].eigenfunction
    with pytest.raises(rtpost.InputError, match="state the Problem again"):
        forms.mass(problem, p, p)
    assert integral(forms.mass(Problem(result.domain, rho=2), p, p)) == pytest.approx(1, rel=1e-9)


def space(problem, *element):
    return fem.functionspace(problem.domain.mesh, element)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda on, V: forms.bank_weiser(on, 20, ufl.TrialFunction(V)), "not Argument"),
        (lambda on, V: forms.residual_indicator(on, ufl.grad(fem.Function(V)), 1), "not Grad"),
        (lambda on, V: forms.bank_weiser(on, None, fem.Function(V)), "needs a number"),
        (lambda on, V: forms.bank_weiser(Problem(on.domain, b=[1, 0]), 20, V), "b = 0 only"),
        (lambda on, V: forms.boundary_conditions(rtpost.refine(on), V), "problem's mesh"),
        (lambda on, V: forms.boundary_conditions(on, space(on, "DG", 1)), "not in L2"),
        (lambda on, V: forms.coefficients(on, quadrature_degree=-1), "whole number from 0"),
    ],
)
def test_unsuitable_functions_and_spaces_are_named(call, message):
    problem = Problem(shapes.square(2))
    with pytest.raises(rtpost.InputError, match=message):
        call(problem, forms.primal_space(problem, 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: forms.mass(shapes.square(), 1, 1), "needs an rtpost.Problem"),
        (lambda: forms.mixed_space(Problem("square"), 1, "lagrange"), "rt, bdm"),
        (lambda: forms.mixed_space(Problem("square"), 0, "bdm"), "order must be from 1"),
        (lambda: forms.primal_space(Problem("square"), 0), "whole number from 1"),
        (lambda: forms.residual_indicator(Problem("cube"), None, None), "2D only"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(rtpost.InputError, match=message):
        call()
