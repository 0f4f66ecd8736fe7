"""Any part of the spectrum: the right modes at the right places, and none missing."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import references
import scipy.special
from builds import needs_complex
from checks import says
from launch import DATA, computed
from patching import short_slices
from references import PI2

import rtpost
from rtpost import Problem, shapes

SQUARE = references.box(150, 1, 1)
DOT = DATA / "coefficients/dot-in-large-box.toml"


def assert_window(result, exact, indices):
    assert (result.converged, result.complete) == (True, True), result.notes
    assert [mode.index for mode in result.modes] == list(indices)
    assert all(mode.lower <= exact[mode.index - 1] <= mode.upper for mode in result.modes)


def stadium():
    problem = Problem(DATA / "geometry/stadium.geo")
    result = rtpost.solve(problem, first=500, count=21, tol=1e-6)
    assert (result.converged, result.complete, len(result.modes)) == (True, True, 21)
    # From NGSolve at degree 12, to five decimals.
    for index, value in {500: 3696.29093, 510: 3772.86923, 520: 3851.18248}.items():
        mode = result.modes[index - 500]
        assert mode.index == index
        assert mode.lower <= value <= mode.upper


def disk():
    zeros = [scipy.special.jn_zeros(abs(order), 20) for order in range(-50, 51)]
    result = rtpost.solve(Problem("disk"), first=500, tol=1e-6)
    assert_window(result, np.sort(zeros, axis=None) ** 2, [500])


def room():
    sides = [6.1, 4.3, 2.7]
    mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], sides], [6, 4, 3])
    problem = Problem(mesh, A=343**2, boundary="neumann")
    result = rtpost.solve(problem, between=[195, 205], quantity="frequency", tol=2e-3)
    exact = 343**2 * references.sums(200, *(references.interval(x, 10, 0, 0) for x in sides))
    hertz = np.sqrt(exact) / (2 * np.pi)
    assert_window(result, exact, np.flatnonzero((hertz > 195) & (hertz < 205)) + 1)
    assert all(m.value_lower <= hertz[m.index - 1] <= m.value_upper for m in result.modes)


@pytest.mark.parametrize(
    "case",
    [
        stadium,
        pytest.param(disk, marks=pytest.mark.long),
        pytest.param(room, marks=pytest.mark.long),
    ],
)
def test_high_modes(case):
    case()


@pytest.mark.long
def test_on_two_and_three_ranks():
    source = """
        import test_windows
        test_windows.{}()
        test_windows.test_between(400, 500, range(27, 34))
        test_windows.test_between(21, 49, [])
        answer = True
    """
    assert computed(source.format("stadium"), ranks=2)
    assert computed(source.format("test_near_a_drift"), ranks=3)


@pytest.mark.complex_build
@pytest.mark.parametrize(("first", "count"), [(2, 1), (3, 2), (32, 1), (60, 9)])
def test_first_even_inside_a_cluster(first, count):
    result = rtpost.solve(Problem("square"), first=first, count=count)
    assert_window(result, SQUARE, range(first, first + count))
    assert result.modes[0].eigenfunction.name == f"p_{first}"


@pytest.mark.parametrize(
    ("low", "high", "indices"),
    [(400, 500, range(27, 34)), (21, 49, []), (-1e9, 1, []), (-5, 50, [1, 2, 3]), (800, 800, [])],
)
def test_between(low, high, indices):
    result = rtpost.solve(Problem("square"), between=(low, high), tol=1e-7)
    assert_window(result, SQUARE, indices)
    assert not result.notes
    assert result.bounds == "guaranteed"


def test_an_end_on_a_multiple_eigenvalue_takes_all_its_copies_with_a_note():
    result = rtpost.solve(Problem("square"), between=[50 * PI2, 65 * PI2], tol=1e-7)
    assert_window(result, SQUARE, range(31, 46))
    assert "modes 31, 32, 33, 42, 43, 44, 45," in result.notes[0]


@pytest.mark.parametrize(
    ("near", "count", "indices", "tie"),
    [
        (-1e6, 1, [1], False),
        (50 * PI2, 3, [31, 32, 33], False),
        (80, 2, [4, 5], True),
        (50, 1, [3], True),
        (700, 30, None, None),
    ],
)
def test_near(near, count, indices, tie):
    result = rtpost.solve(Problem("square"), near=near, count=count, tol=1e-6)
    nearest = np.sort(SQUARE[np.argsort(abs(SQUARE - near))[:count]])
    assert_window(result, SQUARE, range(result.modes[0].index, result.modes[0].index + count))
    np.testing.assert_allclose(result.eigenvalues, nearest, rtol=1e-6)
    assert indices in (None, [mode.index for mode in result.modes])
    assert tie is None or tie == says(result, "left out")


@pytest.mark.parametrize(
    ("n", "near", "options"),
    [
        (6, 311, {"order": 0, "adapt": False}),
        (3, 375, {"order": 0, "adapt": False}),
        (2, 113.502, {"order": 1, "tol": 1e-3}),
    ],
)
def test_near_is_not_complete_while_a_neighbour_may_be_nearer(n, near, options):
    result = rtpost.solve(Problem(shapes.square(n)), near=near, **options)
    (mode,) = result.modes
    assert mode.lower <= SQUARE[mode.index - 1] <= mode.upper
    assert not result.complete
    assert says(result, "left out")


def test_near_is_measured_in_the_quantity():
    # 34 is nearer to 2π² than to 5π², but its root is nearer to the root of 5π².
    plain, rooted = (
        rtpost.solve(Problem("square"), tol=1e-4, **window).eigenvalues[0]
        for window in ({"near": 34}, {"near": 34**0.5, "quantity": "wavenumber"})
    )
    assert (plain, rooted) == pytest.approx((2 * PI2, 5 * PI2), rel=1e-4)


def test_effective_indices_fall_as_eigenvalues_rise():
    k = 2 * np.pi / 0.5
    problem = Problem("square", c=-((1.5 * k) ** 2))
    result = rtpost.solve(problem, between=[1.2, 1.45], quantity="effective-index", wavelength=0.5)
    exact = SQUARE - (1.5 * k) ** 2
    indices = np.sqrt(-exact[:10]) / k
    assert_window(result, exact, np.flatnonzero((indices > 1.2) & (indices < 1.45)) + 1)
    assert all(m.value_lower <= indices[m.index - 1] <= m.value_upper for m in result.modes)
    assert result.modes[0].value_upper - result.modes[0].value_lower < 1e-8


def test_zero_has_a_frequency_and_a_negative_eigenvalue_has_none():
    problem = Problem("square", c=-PI2, boundary="neumann")
    result = rtpost.solve(problem, count=4, quantity="frequency", tol=1e-6)
    assert [mode.value_lower for mode in result.modes[:3]] == [None, 0, 0]
    assert result.modes[3].value == pytest.approx(0.5)
    assert "no real frequency" in result.notes[0]
    assert str(result).splitlines()[1].split()[:5] == ["1", "-", "-", "-", "-"]


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": False},
        {"element": "bdm"},
        {"element": "lagrange", "tol": 1e-3},
        {"solver": "ufl", "order": 1, "tol": 1e-3},
        {"marking": "dorfler"},
    ],
    ids=str,
)
def test_other_methods(options):
    result = rtpost.solve(Problem("l-shape"), between=[40, 50], **{"tol": 1e-5} | options)
    assert result.converged
    assert result.complete == options.get("bounds", True)
    assert [mode.index for mode in result.modes] == [6, 7, 8, 9]
    assert np.all(abs(result.eigenvalues - references.L_SHAPE[5:9]) <= result.errors)


def test_a_coarse_mesh_gives_wide_but_true_intervals():
    result = rtpost.solve(Problem(shapes.square(3)), first=12, count=4, order=0, adapt=False)
    assert not result.converged
    assert np.all((result.lower <= SQUARE[11:15]) & (SQUARE[11:15] <= result.upper))


@pytest.mark.long
def test_a_hidden_well_below_the_window_counts_in_the_indices():
    well = "-4e5*exp(-((x - 0.503)^2 + (y - 0.31)^2)/0.003^2)"
    problem = Problem("square", c=well)
    lowest, window = (
        rtpost.solve(problem, tol=1e-4, **o) for o in ({"count": 8}, {"between": [90, 125]})
    )
    assert lowest.eigenvalues[0] < -1e4
    inside = np.flatnonzero((lowest.eigenvalues > 90) & (lowest.eigenvalues < 125))
    assert [mode.index - 1 for mode in window.modes] == list(inside) != []
    assert np.all((window.lower <= lowest.upper[inside]) & (lowest.lower[inside] <= window.upper))


@pytest.mark.long
def test_all_bound_states_of_a_well_in_a_large_box():
    result = rtpost.solve(rtpost.read_problem(DOT).problem, between=[-50, -1], tol=1e-4)
    assert (result.converged, result.complete, len(result.modes)) == (True, True, 3)
    assert result.lower[0] <= -25.86058 <= result.upper[0] + 1e-5


@pytest.mark.parametrize("bounds", [True, False])
def test_slices_join_up(bounds):
    with short_slices():
        result = rtpost.solve(Problem("square"), count=70, tol=1e-5, bounds=bounds)
    assert result.converged
    assert [mode.index for mode in result.modes] == list(range(1, 71))
    assert np.all(abs(result.eigenvalues - SQUARE[:70]) <= result.errors)
    points = (np.mgrid[:32, :32].reshape(2, -1).T + 0.5) / 32  # exact for these sines
    values = np.array([mode(points) for mode in result.modes])
    np.testing.assert_allclose(values @ values.T / len(points), np.eye(70), atol=5e-3)
    # The first slice has a lower order, and is embedded in the spaces of the last.
    first, last = result.modes[0], result.modes[-1]
    assert first.flux.function_space.ufl_element() == last.flux.function_space.ufl_element()
    x, y = np.pi * points.T
    gradient = 2 * np.pi * np.array([np.cos(x) * np.sin(y), np.sin(x) * np.cos(y)]).T
    np.testing.assert_allclose(rtpost.evaluate(first.flux, points), gradient, atol=1e-3)


@pytest.mark.complex_build
def test_near_a_drift():
    result = rtpost.solve(Problem("square", b=[3, 0]), near=50 * PI2 + 2.25, count=5, tol=1e-6)
    assert (result.converged, result.complete) == (True, False)
    assert {mode.index for mode in result.modes} == {None}
    np.testing.assert_allclose(result.eigenvalues, SQUARE[30:35] + 2.25, rtol=1e-6)


@pytest.mark.complex_build
def test_a_complex_target_for_a_real_problem():
    # A rigid rotation adds ±i·ω·m to the disk's eigenvalues.
    exact = scipy.special.jn_zeros(3, 2)[1] ** 2 - 15j
    result = rtpost.solve(Problem("disk", b=["-5*y", "5*x"]), near=exact + 1 - 2j, tol=1e-6)
    assert result.converged
    assert result.eigenvalues == pytest.approx([exact], rel=1e-6)
    assert complex(result.settings["near"].replace("i", "j")) == exact + 1 - 2j


@pytest.mark.complex_build
@needs_complex
def test_a_target_far_from_the_real_axis():
    result = rtpost.solve(Problem("square", c=1e4j), near="180 + 1e4i", tol=1e-9)
    assert result.eigenvalues == pytest.approx([18 * PI2 + 1e4j], rel=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"first": 3, "near": 9}, "not first and near"),
        ({"between": [1, 9], "count": 2}, "takes no count"),
        ({"between": [9, 1]}, "reversed"),
        ({"between": 9}, "two numbers"),
        ({"between": "19"}, "two numbers"),
        ({"between": [0, np.inf]}, "finite"),
        ({"between": [0, 1e8]}, "holds about 8e\\+06"),
        ({"between": [0, 1e250]}, "holds about"),
        ({"near": 1e12}, "check its units"),
        ({"near": 1e250, "adapt": False}, "this mesh and order give only"),
        ({"first": 10**7}, "max_unknowns"),
        ({"first": 50_000, "adapt": False}, "this mesh and order give only"),
        ({"first": 0}, "first must be"),
        ({"near": 3 + 1j}, "must be real"),
        ({"near": -3, "quantity": "frequency"}, "cannot be -3"),
        ({"quantity": "frequncy"}, "frequency"),
        ({"quantity": "effective-index"}, "needs a wavelength"),
        ({"wavelength": 1}, "only for"),
        ({"quantity": "effective index", "wavelength": 0}, "positive"),
    ],
    ids=str,
)
def test_bad_windows(options, message):
    with pytest.raises(rtpost.InputError, match=message):
        rtpost.solve(Problem("square"), **options)


@pytest.mark.parametrize("window", [{"first": 2}, {"between": [1, 99]}])
def test_only_near_serves_without_self_adjointness(window):
    with pytest.raises(rtpost.InputError, match="use near"):
        rtpost.solve(Problem("square", b=[1, 0]), **window)
