"""Gardini, "Mixed approximation of eigenvalue problems: a superconvergence result", and BDM."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import scipy.linalg
import ufl
from launch import computed
from papers import demo_output
from references import L_SHAPE, VARIABLE, VARIABLE_SQUARE, box

import rtpost

# ‖u−uₕ‖, ‖div(u−uₕ)‖ and ‖Pₕp−pₕ‖ at h₀/2 to h₀/16, from Tables 1 and 3.
TABLES = {
    ("rt", 0): [
        [0.504852, 0.902151, 0.041618],
        [0.251870, 0.450850, 0.010459],
        [0.125915, 0.225469, 0.002625],
        [0.062959, 0.112742, 0.000657],
    ],
    ("bdm", 1): [
        [0.134918, 0.921033, 0.006028],
        [0.032997, 0.453273, 0.002522],
        [0.008265, 0.225774, 0.000712],
        [0.002130, 0.112780, 0.000183],
    ],
}
# The last rows again, from a separate saddle-point program in plain DOLFINx.
INDEPENDENT = {
    ("rt", 0): [0.062963, 0.112773, 0.000657],
    ("bdm", 1): [0.002232, 0.112811, 0.000184],
}
LOWEST = list(TABLES)


def cosines(x):
    return ufl.cos(x[0]) * ufl.cos(x[1])


def structured():
    return rtpost.shapes.square(2, diagonal="union-jack", scale=np.pi).mesh


def unstructured():
    return rtpost.shapes.polygon([[0, 0], [0.37, 0], [1, 0], [1, 1], [0, 1]], scale=np.pi).mesh


def regular_refinements(mesh, levels):
    for level in range(levels):
        if level:
            mesh.topology.create_entities(1)
            mesh = dolfinx.mesh.uniform_refine(mesh)
        yield mesh


def error_table(meshes, element, order, exact=cosines, index=4):
    table = rtpost.ConvergenceTable()
    for level, mesh in enumerate(meshes):
        problem = rtpost.Problem(mesh, boundary="neumann")
        pairs = rtpost.eigenpairs(problem, count=index, element=element, order=order)
        improved = rtpost.postprocess(pairs)
        errors = rtpost.measure_errors(improved, exact, index=index, normalisation="flux")
        table.add(2.0**-level, vars(errors))
    return table


@pytest.mark.parametrize("method", LOWEST)
def test_structured_tables(method):
    table = error_table(regular_refinements(structured(), 5), *method)
    rows = np.transpose([table["u"], table["div_u"], table["projection"]])[1:]
    np.testing.assert_allclose(rows, TABLES[method], rtol=0.08)
    last_row = [1e-3] * 3 if method == ("rt", 0) else [0.05, 1e-3, 4e-3]
    assert (abs(rows[-1] / TABLES[method][-1] - 1) < last_row).all()
    np.testing.assert_allclose(rows[-1], INDEPENDENT[method], rtol=0, atol=5e-7)


@pytest.mark.parametrize(
    ("element", "order", "flux", "divergence", "projection"),
    [
        ("rt", 0, 1, 1, 2),
        ("bdm", 1, 2, 1, 2),
        ("rt", 1, 2, 2, 3),
        pytest.param("rt", 2, 3, 3, 4, marks=pytest.mark.long),
        pytest.param("bdm", 2, 3, 2, 4, marks=pytest.mark.long),
    ],
)
def test_rates_on_unstructured_meshes(element, order, flux, divergence, projection):
    table = error_table(regular_refinements(unstructured(), 4), element, order)
    rates = [table.rates(name)[-1] for name in ("u", "div_u", "p", "projection")]
    assert rates == pytest.approx([flux, divergence, divergence, projection], abs=0.06)


@pytest.fixture(scope="module")
def l_shape_mode():
    problem = rtpost.Problem(rtpost.shapes.l_shape(scale=np.pi / 2), boundary="neumann")
    return rtpost.solve(problem, count=2, tol=1e-8, bounds=False).modes[1]


@pytest.mark.parametrize("method", LOWEST)
def test_rates_on_the_l_shape(method, l_shape_mode):
    meshes = regular_refinements(rtpost.shapes.l_shape(1, scale=np.pi / 2).mesh, 5)
    table = error_table(meshes, *method, exact=l_shape_mode, index=2)
    rates = [table.rates(name)[-1] for name in ("projection", "u", "p")]
    assert rates == pytest.approx([4 / 3, 2 / 3, 1], abs=0.06)


@pytest.mark.long
@pytest.mark.parametrize("method", LOWEST)
def test_supercloseness_in_three_dimensions(method):
    eigenspace = [lambda x, axis=axis: ufl.cos(ufl.pi * x[axis]) for axis in range(3)]
    meshes = [rtpost.shapes.cube(n) for n in (6, 9)]
    table = error_table(meshes, *method, exact=eigenspace, index=2)
    rates = [
        np.log(table[name][0] / table[name][1]) / np.log(9 / 6) for name in ("p", "projection")
    ]
    assert rates == pytest.approx([1, 2], abs=0.15)


def enriched_crouzeix_raviart(mesh):
    """The finite eigenvalues of (3.3): (P_Σ∇ₕφ, ∇ₕψ) = λ(Pₕφ, ψ), with Σ broken RT₀."""
    element = basix.ufl.element
    enriched = basix.ufl.enriched_element(
        [element("CR", "triangle", 1), element("Bubble", "triangle", 3)]
    )
    phi = ufl.TrialFunction(dolfinx.fem.functionspace(mesh, enriched))

    def projected_gram(field, onto):
        space = dolfinx.fem.functionspace(mesh, onto)
        coupling, mass = (
            dolfinx.fem.assemble_matrix(
                dolfinx.fem.form(ufl.inner(trial, ufl.TestFunction(space)) * ufl.dx)
            ).to_dense()
            for trial in (field, ufl.TrialFunction(space))
        )
        return coupling.T @ np.linalg.solve(mass, coupling)

    stiffness = projected_gram(ufl.grad(phi), element("RT", "triangle", 1, discontinuous=True))
    mass = projected_gram(phi, element("DG", "triangle", 0))
    inverses = scipy.linalg.eigvalsh(mass, stiffness + mass)[::-1]
    return 1 / inverses[inverses > 1e-10] - 1


def test_rt0_has_the_eigenvalues_of_enriched_crouzeix_raviart():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 3)
    mesh.geometry.x[:, :2] += np.random.default_rng(0).uniform(-0.07, 0.07, (20, 2))
    expected = enriched_crouzeix_raviart(mesh)
    assert len(expected) == 24
    pairs = rtpost.eigenpairs(rtpost.Problem(mesh, boundary="neumann"), count=24, order=0)
    np.testing.assert_allclose(pairs.eigenvalues, expected, rtol=1e-10, atol=1e-10)


def test_bdm_estimates_p_exactly_but_not_u():
    problem = rtpost.Problem(rtpost.shapes.square(16, scale=np.pi), boundary="neumann")
    improved = rtpost.postprocess(rtpost.eigenpairs(problem, count=4, element="bdm", order=1))
    estimates, errors = rtpost.estimate(improved), rtpost.measure_errors(improved, cosines, index=4)
    assert estimates.eta_p[3] / errors.p == pytest.approx(1, abs=0.005)
    assert 0.2 < estimates.eta_u[3] / errors.u < 0.8


@pytest.mark.parametrize(("order", "tol"), [(1, 3e-2), (2, 2e-3)])
def test_bdm_bounds_in_three_dimensions(order, tol):
    problem = rtpost.Problem(rtpost.shapes.cube())
    result = rtpost.solve(problem, count=4, element="bdm", order=order, tol=tol)
    assert result.converged
    assert result.bounds == "guaranteed"
    assert (result.lower <= box(4, 1, 1, 1)).all()
    assert (box(4, 1, 1, 1) <= result.upper).all()


def test_bdm_bounds_on_the_l_shape():
    result = rtpost.solve(rtpost.Problem(rtpost.shapes.l_shape()), count=3, element="bdm", tol=1e-9)
    assert result.converged
    assert (result.lower <= L_SHAPE[:3]).all()
    assert (L_SHAPE[:3] <= result.upper).all()


def test_bdm_with_variable_coefficients():
    domain = rtpost.shapes.polygon([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    result = rtpost.solve(rtpost.Problem(domain, **VARIABLE), count=3, element="bdm", tol=1e-8)
    assert result.converged
    assert result.eigenvalues == pytest.approx(VARIABLE_SQUARE, rel=1e-8)


def bdm_numbers():
    numbers = []
    for domain in rtpost.shapes.l_shape(4), rtpost.shapes.fichera(2):
        problem = rtpost.Problem(domain, boundary={"reentrant": "neumann"})
        mode = rtpost.solve(problem, element="bdm", order=2, adapt=False, bounds=False).modes[0]
        numbers += [mode.raw, mode.eigenvalue, mode.eta_u, mode.eta_p]
    return numbers


@pytest.mark.long
def test_bdm_is_the_same_on_three_ranks():
    parallel = computed("import test_gardini; answer = test_gardini.bdm_numbers()", ranks=3)
    np.testing.assert_allclose(parallel, bdm_numbers(), rtol=1e-9)


def test_bdm_starts_at_order_one():
    with pytest.raises(rtpost.InputError, match="order must be from 1"):
        rtpost.solve(rtpost.Problem(rtpost.shapes.square()), element="bdm", order=0)


@pytest.mark.long
def test_demo(tmp_path):
    output = demo_output("gardini_supercloseness", tmp_path)
    assert all(f"{name}, unstructured" in output for name in ("RT0", "BDM1", "RT1", "RT2", "BDM2"))
