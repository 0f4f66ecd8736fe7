"""Problems in one dimension, against closed forms."""

from mpi4py import MPI

import dolfinx
import launch
import numpy as np
import pytest
from builds import needs_complex
from checks import assert_holds
from measures import mesh_of
from scipy.optimize import brentq
from scipy.special import erf
from soak.transfer import line_spectrum

import rtpost
from rtpost import InputError, Problem, plot, solve
from rtpost._mesh.domain import cell_entities, cell_vertices, corners, layout_of
from rtpost._mesh.elements import facet_rule, nodal_basis
from rtpost.shapes import interval

PI2 = np.pi**2
STRING = PI2 * np.arange(1, 200) ** 2


def assert_met(result, exact, kind="guaranteed"):
    assert (result.bounds, result.converged) == (kind, True), result
    assert_holds(result, exact)


def well_levels(half_width, inside, outside, depth):
    """The bound states of −(A p′)′ + c p, where c is 0 in the well and `depth` beyond."""

    def mismatch(share, turns):
        k, decay = np.sqrt(share * depth / inside), np.sqrt((1 - share) * depth / outside)
        return k * half_width - np.arctan2(outside * decay, inside * k) - turns * np.pi / 2

    count = int(2 * half_width * np.sqrt(depth / inside) / np.pi) + 1
    return depth * np.array([brentq(mismatch, 0, 1, (n,), xtol=1e-16) for n in range(count)])


def test_a_facet_is_opposite_its_vertex():
    domain = interval(3, n=1)
    assert np.array_equal(cell_entities(domain, 0), cell_vertices(domain)[:, ::-1])
    places, labels = corners(domain)[:, ::-1, 0], layout_of(domain).facet_labels
    assert [places[labels == label].tolist() for label in (0, 1)] == [[0], [3]]
    assert domain.boundaries == ("left", "right")
    assert [facet_rule(1, 4, f).points.tolist() for f in (0, 1)] == [[[1]], [[0]]]
    trace, rule = nodal_basis(0, 3), facet_rule(1, 4, 0)
    assert (trace.size, trace.dim, rule.weights.tolist()) == (1, 0, [1])


@pytest.mark.parametrize("element", ["rt", "bdm", "lagrange"])
def test_a_string(element):
    result = solve(Problem(interval([2])), count=3, element=element)
    assert_met(result, STRING[:3] / 4)
    assert result.settings["tol"] == 1e-8


@pytest.mark.parametrize("order", [0, 1])
def test_rates_of_convergence(order):
    results = [solve(Problem(interval(1, n=n)), order=order, adapt=False) for n in (6, 12)]
    errors = [
        [abs(one.modes[0].raw - PI2), one.upper[0] - PI2, PI2 - one.lower[0]] for one in results
    ]
    rates = np.log2(np.divide(*errors))
    assert np.all(rates > 2 * order + np.array([2, 4, 4]) - 0.2), rates


@pytest.mark.parametrize("ends", [(0, 0), (2.5, np.inf), (-6, 0), (1, -3)])
def test_layers_between_any_ends(ends):
    words = {0: "neumann", np.inf: "dirichlet"}
    left, right = (words.get(alpha, {"robin": alpha}) for alpha in ends)
    problem = Problem(
        interval(2, regions={"film": {"interval": [0.5, 0.625]}}),
        A={"film": [[0.125]], "background": 1},
        c={"film": -30, "background": 2},
        rho={"film": 4, "background": 1},
        boundary={"left": left, "right": right},
    )
    layers = [(0.5, 1, 2, 1), (0.125, 0.125, -30, 4), (1.375, 1, 2, 1)]
    assert_met(solve(problem, count=4), line_spectrum(4, layers, *ends))


def test_a_stiff_film_is_not_split():
    layers = [(0.125, 1, -1800, 1), (2.0**-23, 13296, 0, 1), (0.875, 1, 1100, 1)]
    regions = {"well": {"interval": [0, 0.125]}, "film": {"interval": [0.125, 0.125 + 2.0**-23]}}
    problem = Problem(
        interval(1 + 2.0**-23, regions=regions),
        A={"film": 13296, "default": 1},
        c={"well": -1800, "film": 0, "background": 1100},
        boundary={"left": "neumann", "right": {"robin": -0.25}},
    )
    result, exact = solve(problem, count=5, tol=1e-12), line_spectrum(5, layers, 0, -0.25)
    assert_holds(result, exact)
    assert np.ptp(corners(result.domain), axis=1).min() == 2.0**-23


@pytest.mark.parametrize(
    "window", [{"first": 100, "count": 2}, {"near": 1e5, "count": 2}, {"between": [9.8e4, 1.01e5]}]
)
def test_windows(window):
    result = solve(Problem(interval(1)), **window)
    assert_met(result, STRING[99:101])
    assert result.complete


def test_a_well_by_a_formula_is_meshed_along_its_jumps():
    result = solve(Problem(interval(10), c="if(abs(x - 5) < 1, 0, 50)"), count=3)
    assert_met(result, well_levels(1, 1, 1, 50)[:3])


def test_a_well_in_si_units_with_a_mass_that_jumps():
    unit, depth = 1.054571817e-34**2 / (2 * 9.1093837e-31), 0.3 * 1.602176634e-19
    problem = Problem(
        interval(200, regions={"well": {"interval": [95, 105]}}, scale=1e-9),
        A={"well": unit / 0.067, "background": unit / 0.092},
        c={"well": 0, "background": depth},
    )
    exact = well_levels(5e-9, unit / 0.067, unit / 0.092, depth)
    assert_met(solve(problem, between=[0, 0.99 * depth]), exact)


def test_a_slab_waveguide():
    k2 = (2 * np.pi / 1.55) ** 2
    problem = Problem(
        interval(10, regions={"core": {"interval": [4.89, 5.11]}}),
        c={"core": -k2 * 3.48**2, "background": -k2 * 1.44**2},
    )
    (mode,) = solve(problem, quantity="effective-index", wavelength=1.55).modes
    level = well_levels((5.11 - 4.89) / 2, 1, 1, k2 * (3.48**2 - 1.44**2))[0]
    assert mode.value_lower <= np.sqrt(3.48**2 - level / k2) <= mode.value_upper


def test_an_oscillator_on_a_users_mesh():
    mesh = dolfinx.mesh.create_interval(MPI.COMM_WORLD, 5, [-10, 0])
    result = solve(Problem(mesh, c="x^2", boundary={"right": "neumann"}), count=3)
    assert_met(result, [1, 5, 9])


def test_cells_may_point_either_way():
    mesh = mesh_of([[0], [0.25], [0.5], [1]], [[1, 0], [1, 2], [3, 2]])
    (mode,) = solve(Problem(mesh, A=2, boundary={"left": "neumann"})).modes
    x = np.array([0.1, 0.3, 0.9])
    assert np.allclose(mode(x), 2**0.5 * np.cos(np.pi * x / 2), atol=1e-6)
    flux = rtpost.evaluate(mode.flux, x[:, None])
    assert np.allclose(flux[:, 0], -(2**0.5) * np.pi * np.sin(np.pi * x / 2), atol=1e-5)
    assert np.isnan(mode(1.5))


@pytest.mark.parametrize(
    ("c", "momentum"),
    [("-2/x", 0), ("2/x^2 - 2/x", 1), ("6/(200 - x)^2 - 2/(200 - x)", 2)],
)
def test_hydrogen_has_bounds(c, momentum):
    result = solve(Problem(interval(200), c=c), count=2)
    assert_met(result, -1 / (momentum + np.array([1, 2])) ** 2, "numerical")


@pytest.mark.parametrize(("c", "exact"), [("-2/x", -1), ("2/x^2 - 2/x", -1 / 4)])
def test_the_bounds_at_a_pole_hold_on_a_coarse_mesh(c, exact):
    result = solve(Problem(interval(64, n=2), c=c), order=2, adapt=False)
    assert result.lower[0] < exact < result.upper[0] < exact / 2


def test_a_radial_weight_has_estimates():
    result = solve(Problem(interval(1), A="x^2", rho="x^2"), count=2)
    assert (result.bounds, result.converged) == ("none", True)
    assert "A vanishes" in " ".join(result.notes)
    assert np.allclose(result.eigenvalues, STRING[:2], rtol=1e-8, atol=0)


@pytest.mark.parametrize(
    "given",
    [
        {"c": "1 + 1e-15/abs(x - 0.5)"},
        {"c": "1e-6/x", "boundary": {"left": "neumann"}},
        {"c": "2/x^2 - 1e-25/x^3"},
        {"A": "tanh(abs(x - 0.375)/1e-9)"},
    ],
)
def test_a_faint_singularity_that_changes_the_spectrum_is_not_passed_over(given):
    result = solve(Problem(interval(1, n=32), **given), tol=1e-2, adapt=False)
    assert (result.bounds, result.converged) == ("none", False)
    assert "not integrable" in " ".join(result.notes)


@pytest.mark.parametrize("b", [3, "3", [3], 60])
def test_convection(b):
    result = solve(Problem(interval(1), b=b), count=2)
    assert result.converged
    assert np.allclose(result.eigenvalues, STRING[:2] + float(np.ravel(b)[0]) ** 2 / 4, 1e-8, 0)


@pytest.mark.long
def test_a_slowly_converging_search_with_assembled_matrices():
    """It takes so many Lanczos steps that an uncontrolled flux would overflow."""
    problem = Problem(interval(4000, origin=[-2000]), c="-6*sech(x)^2")
    assert_met(solve(problem, solver="ufl", tol=1e-3), -4)


@pytest.mark.parametrize("base", [0, pytest.param(-1, marks=pytest.mark.long)])
def test_a_thin_barrier_between_neumann_ends(base):
    c = f"{base} + 1e5*(erf(1e6*(x - 0.3)) - erf(1e6*(x - 0.3001)))"
    result = solve(Problem(interval(1), c=c, boundary="neumann"), count=2)
    assert (result.bounds, result.converged) == ("guaranteed", True)
    # Each flank is cut into 600 layers, with their mean values of c.
    flank = np.linspace(-6e-6, 6e-6, 601)
    x = np.concatenate([[0], 0.3 + flank, 0.3001 + flank, [1]])
    t = 1e6 * (x - [[0.3], [0.3001]])
    integral = 0.1 * np.subtract(*(t * erf(t) + np.exp(-(t**2)) / np.sqrt(np.pi)))
    layers = [
        (h, 1, base + part / h, 1) for h, part in zip(np.diff(x), np.diff(integral), strict=True)
    ]
    np.testing.assert_allclose(
        result.eigenvalues, line_spectrum(2, layers, 0, 0).astype(float), 1e-8
    )


@pytest.mark.complex_build
@pytest.mark.parametrize(("b", "near"), [(100, 1e4 - 1e4j), (100, 4e4 - 2e4j), (300, 1e4 - 3e4j)])
def test_a_drift_around_a_ring(b, near):
    result = solve(Problem(interval(1), b=b, boundary="periodic"), near=near, count=2, tol=1e-6)
    k = 2 * np.pi * np.arange(100)
    exact = sorted(k**2 - 1j * b * k, key=lambda value: abs(value - near))[:2]
    assert result.converged
    np.testing.assert_allclose(np.sort(result.eigenvalues), np.sort(exact), 1e-6)


@pytest.mark.complex_build
@needs_complex
def test_a_complex_oscillator():
    result = solve(Problem(interval(20), c="(1 + 1j)*(x - 10)^2"), count=2)
    assert np.allclose(result.eigenvalues, (1 + 1j) ** 0.5 * np.array([1, 3]), 1e-8, 0)


def test_the_engines_agree():
    mesh = mesh_of([[0], [0.25], [0.5], [1]], [[1, 0], [1, 2], [3, 2]])
    ends = {"left": {"robin": -1}, "right": {"robin": 3}}
    problem = Problem(mesh, A="1 + x", c="5*x", boundary=ends)
    batched, plain = (
        solve(problem, count=2, order=1, refine=1, adapt=False, solver=solver)
        for solver in ("hybrid", "ufl")
    )
    for one, other in zip(batched.modes, plain.modes, strict=True):
        for name in ("raw", "eigenvalue", "lower", "upper", "eta_u", "eta_p"):
            assert getattr(one, name) == pytest.approx(getattr(other, name), rel=1e-8)
        fluxes = [rtpost.evaluate(mode.flux, [0.1, 0.4, 0.8]) for mode in (one, other)]
        assert np.allclose(*fluxes)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Problem(interval(1), c="x + y"), "uses y, but the domain is one-dimensional"),
        (lambda: Problem(interval(1), b=[1, 2]), "in 1D"),
        (lambda: interval([1, 2]), "must be the length"),
        (lambda: interval(1, regions={"a": {"disk": [0, 0, 1]}}), "interval"),
        (lambda: interval(1, regions={"a": {"interval": [0.5, 0.5]}}), "ends must differ"),
        (lambda: solve(Problem(interval(1)), estimator="residual"), "2D only"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_problem_file_is_solved_stored_and_drawn(tmp_path):
    (tmp_path / "well.toml").write_text(
        '[domain]\nshape = "interval"\nsize = 10\n[regions]\nwell = { interval = [4, 6] }\n'
        "[coefficients]\nc = { well = 0, background = 50 }\n"
    )
    result = solve(rtpost.read_problem(tmp_path / "well.toml").problem, count=2)
    rtpost.save(result, tmp_path / "out")
    loaded, x = rtpost.load(tmp_path / "out"), [3.9, 4.5]
    assert np.array_equal(*(rtpost.evaluate(one.modes[1].flux, x) for one in (result, loaded)))
    x, p = plot.mode(loaded, 2).axes[0].lines[1].get_data()
    assert np.allclose(p, result.modes[1](x))


def test_two_ranks_of_which_one_starts_without_cells():
    lower, upper, owned = launch.computed(
        """
        problem = rtpost.Problem(rtpost.shapes.interval(1))
        result = rtpost.solve(problem, count=2, order=1, marking="maximum")
        cells = result.domain.mesh.topology.index_map(1).size_local
        answer = result.lower, result.upper, MPI.COMM_WORLD.allgather(cells)
        """,
        ranks=2,
    )
    assert np.all((lower <= STRING[:2]) & (STRING[:2] <= upper))
    assert np.allclose(lower, upper, rtol=1e-8, atol=0)
    assert min(owned) > 0
