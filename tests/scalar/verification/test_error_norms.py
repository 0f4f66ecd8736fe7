"""Error measures and convergence tables."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from launch import computed
from scipy.optimize import brentq
from scipy.special import jn_zeros

import rtpost
from rtpost import shapes


def sines(m, n, factor=1):
    return lambda x: factor * ufl.sin(m * ufl.pi * x[0]) * ufl.sin(n * ufl.pi * x[1])


def solved(problem, **options):
    return rtpost.postprocess(rtpost.eigenpairs(problem, **options))


def norms(improved, exact, **options):
    return vars(rtpost.measure_errors(improved, exact, **options))


def test_norms_against_ufl():
    """A∇p = (2 ∂ₓp, 3 ∂ᵧp), and p is exp(−x/2) times sines."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 5, 4)
    A, b = np.diag([2.0, 3.0]), [2.0, 0.0]
    improved = solved(rtpost.Problem(mesh, A=A, b=b, c=1, rho=4), order=0)
    (p_h,), (u_h,), (psi,) = (
        improved.pairs.eigenfunctions(),
        improved.pairs.fluxes(),
        improved.psi(),
    )
    dx = ufl.dx(degree=16)

    def shape(x):
        return ufl.exp(-x[0] / 2) * sines(1, 1)(x)

    def norm(field):
        return dolfinx.fem.assemble_scalar(dolfinx.fem.form(ufl.inner(field, field) * dx)) ** 0.5

    p = shape(ufl.SpatialCoordinate(mesh))
    p = p / dolfinx.fem.Constant(mesh, 2 * norm(p))
    u = ufl.as_matrix(A) * ufl.grad(p) + ufl.as_vector(b) * p
    test = ufl.TestFunction(p_h.function_space)
    means = dolfinx.fem.Function(p_h.function_space)
    means.x.array[:] = 40 * dolfinx.fem.assemble_vector(dolfinx.fem.form(p * test * dx)).array
    expected = {
        "p": norm(p - p_h),
        "u": norm(u - u_h),
        "div_u": norm(ufl.div(u - u_h)),
        "projection": norm(means - p_h),
        "psi": norm(p - psi),
        "grad_psi": norm(ufl.grad(p - psi)),
    }
    expected["h_div"] = np.hypot(expected["u"], expected["div_u"])
    assert norms(improved, shape) == pytest.approx(expected, rel=1e-9)


@pytest.mark.complex_build
@pytest.mark.parametrize("factor", [-3, 2 - 1j])
def test_sign_phase_and_size_do_not_matter(factor):
    improved = solved(rtpost.Problem(shapes.square(4)))
    assert norms(improved, sines(1, 1, factor)) == pytest.approx(norms(improved, sines(1, 1)))


def test_flux_normalisation_keeps_the_given_size():
    improved = solved(rtpost.Problem(shapes.square(4)), order=0)
    small, large = (norms(improved, sines(1, 1, f), normalisation="flux") for f in (1, -3))
    assert large == pytest.approx({name: 3 * error for name, error in small.items()})


@pytest.mark.parametrize("index", [2, 3])
def test_the_basis_of_an_eigenspace_does_not_matter(index):
    improved = solved(rtpost.Problem(shapes.square(8)), count=3, order=2)
    skewed = [sines(2, 1, 5), lambda x: sines(1, 2)(x) - sines(2, 1)(x)]
    errors = norms(improved, [sines(1, 2), sines(2, 1)], index=index)
    assert errors["p"] < 1e-3
    assert norms(improved, skewed, index=index) == pytest.approx(errors)


def robin_square(n):
    boundary = {"default": "neumann", "left": {"robin": 2}, "right": {"robin": 2}}
    root = brentq(lambda mu: mu * np.tan(mu / 2) - 2, 0, 3, xtol=1e-15)
    return rtpost.Problem(shapes.square(n), boundary=boundary), lambda x: ufl.cos(
        root * (x[0] - 0.5)
    )


def curved_disk(n):
    root = jn_zeros(0, 1)[0]
    disk = shapes.disk(n=n)
    return rtpost.Problem(disk), lambda x: ufl.bessel_J(0, root * ufl.sqrt(ufl.dot(x, x)))


@pytest.mark.parametrize("case", [robin_square, curved_disk])
@pytest.mark.parametrize(
    ("element", "order", "rates"),
    [
        ("rt", 1, {"p": 2, "u": 2, "div_u": 2, "grad_psi": 3}),
        ("bdm", 1, {"p": 1, "u": 2, "div_u": 1, "projection": 2, "psi": 2}),
        ("lagrange", 2, {"p": 3, "u": 2}),
    ],
)
def test_rates_for_every_element(case, element, order, rates):
    coarse, fine = (
        norms(solved(problem, element=element, order=order), exact)
        for problem, exact in map(case, (8, 16))
    )
    assert {name: np.log2(coarse[name] / fine[name]) for name in rates} == pytest.approx(
        rates, abs=0.15
    )
    assert (fine["projection"] is None) == (element == "lagrange")


def test_a_constant_eigenfunction_has_no_error():
    improved = solved(rtpost.Problem(shapes.square(), boundary="neumann"))
    assert max(norms(improved, lambda x: 1).values()) < 1e-7
    with pytest.raises(rtpost.InputError, match="flux is not zero"):
        norms(improved, lambda x: 1, normalisation="flux")


@pytest.mark.complex_build
def test_a_complex_mode_of_a_real_problem():
    root = jn_zeros(1, 1)[0]

    def wave(x):
        radius = ufl.sqrt(ufl.dot(x, x))
        return ufl.bessel_J(1, root * radius) * (x[0] + 1j * x[1]) / radius

    improved = solved(rtpost.Problem(shapes.disk(n=4), b=["-5*y", "5*x"]), count=3, order=3)
    assert norms(improved, wave, index=2)["h_div"] < 5e-3
    with pytest.raises(rtpost.InputError, match="nearly orthogonal"):
        norms(improved, wave, index=3)


def test_a_finer_eigenspace_stands_in_for_the_known_one():
    coefficients = {"A": 2, "b": [2, 0], "rho": 3}
    improved = solved(rtpost.Problem(shapes.square(4, diagonal="right"), **coefficients), count=3)
    other_mesh = rtpost.Problem(shapes.square(5), **coefficients)
    finer = rtpost.solve(other_mesh, count=3, order=6, adapt=False).modes[1:]
    known = [lambda x, m=m: ufl.exp(-x[0] / 2) * sines(m, 3 - m)(x) for m in (1, 2)]
    assert norms(improved, finer, index=2) == pytest.approx(norms(improved, known, index=2), 1e-5)


def known_and_finer():
    """On meshes so small that some ranks are empty, and large enough that none is."""
    problem, known = robin_square(5)
    finer = rtpost.solve(problem, order=4, adapt=False, bounds=False).modes[0]
    return [
        list(norms(improved, exact, normalisation="flux").values())
        for improved in (solved(robin_square(n)[0]) for n in (2, 8))
        for exact in (known, finer)
    ]


@pytest.mark.long
def test_the_same_on_three_ranks():
    source = "import test_error_norms; answer = test_error_norms.known_and_finer()"
    np.testing.assert_allclose(computed(source, ranks=3), known_and_finer(), rtol=1e-6)


@pytest.mark.parametrize(
    ("exact", "options", "message"),
    [
        (sines(1, 2), {}, "nearly orthogonal"),
        ([sines(1, 1), sines(1, 1, 2)], {}, "linearly independent"),
        ([], {}, "function of x"),
        (19.7, {}, "function of x"),
        (lambda x: 0, {}, "not zero"),
        (lambda x: ufl.sqrt(x[0] - 0.5), {}, "finite"),
        (lambda x: np.sin(x[0]), {}, "ufl.sin"),
        (lambda x: x, {}, "must be a scalar"),
        (sines(1, 1), {"index": 0}, "from 1 to 1"),
        (sines(1, 1), {"normalisation": "flix"}, "Did you mean 'flux'"),
    ],
)
def test_bad_input(exact, options, message):
    with pytest.raises(rtpost.InputError, match=message):
        norms(solved(rtpost.Problem(shapes.square())), exact, **options)


def test_a_finer_solution_must_cover_the_domain():
    elsewhere = rtpost.solve(rtpost.Problem(shapes.square(scale=0.5)), adapt=False, bounds=False)
    with pytest.raises(rtpost.InputError, match="does not cover"):
        norms(solved(rtpost.Problem(shapes.square())), elsewhere.modes[0])
    with pytest.raises(rtpost.InputError, match="`postprocess` returns, not Result"):
        norms(elsewhere, sines(1, 1))


def test_table_rates_and_text():
    table = rtpost.ConvergenceTable(title="a < b")
    for n, error in (2, 1), (4, -0.5), (8, 0.125j), (16, 0.03125):
        table.add(1 / n, {"<e>": error}, {"index": 1 + 1 / n})
    assert table.rates("<e>") == pytest.approx([1, 2, 2])
    assert table.fitted_rate("<e>") == pytest.approx(2)
    assert table.fitted_rate("<e>", last=4) == pytest.approx(1.7)
    assert str(table).splitlines() == [
        "a < b",
        "   h        <e>  rate    index",
        " 1/2  1.000e+00        1.50000",
        " 1/4  5.000e-01  1.00  1.25000",
        " 1/8  1.250e-01  2.00  1.12500",
        "1/16  3.125e-02  2.00  1.06250",
        " fit             2.00",
    ]
    html = table._repr_html_()
    assert "<caption>a &lt; b</caption>" in html
    assert "<th>&lt;e&gt;</th>" in html
    assert html.count("<tr>") == 6


def test_table_against_unknowns_with_a_zero_error():
    table = rtpost.ConvergenceTable("N")
    for unknowns, error in (100, 1e-2), (10_000, 1e-5), (20_000, 0):
        table.add(unknowns, {"e": error})
    assert table.rates("e") == pytest.approx([1.5, np.nan], nan_ok=True)
    assert np.isnan(table.fitted_rate("e"))
    assert "10,000" in str(table)
    assert "nan" not in str(table)


def test_table_refuses_bad_rows():
    table = rtpost.ConvergenceTable()
    table.add(1, {"e": 1})
    for row, message in [
        ((0.5, {"f": 1}), "first one's columns"),
        ((0, {"e": 1}), "must be positive"),
        ((0.5, {"e": 1}, {"e": 1}), "name of its own"),
    ]:
        with pytest.raises(rtpost.InputError, match=message):
            table.add(*row)
    assert len(table) == 1
    with pytest.raises(rtpost.InputError, match="unknown column"):
        table.rates("f")
    with pytest.raises(rtpost.InputError, match="Valid: h, N"):
        rtpost.ConvergenceTable("cells")


def test_the_chart_of_a_table():
    table = rtpost.ConvergenceTable()
    for n in 2, 4:
        table.add(1 / n, {"e": n**-3.0}, {"index": 1 + 1 / n})
    (errors,), (values,) = rtpost.plot.table(table).axes, rtpost.plot.table(table, "index").axes
    assert (errors.get_yscale(), values.get_yscale()) == ("log", "linear")
    assert [line.get_label() for line in errors.lines] == ["e, rate 3.00"]
    assert values.lines[0].get_xydata().tolist() == [[2, 1.5], [4, 1.25]]
