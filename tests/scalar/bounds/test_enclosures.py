"""The enclosures: random problems with closed forms, clusters, and lost eigenpairs."""

import dataclasses
from decimal import Decimal
from functools import partial

import numpy as np
import pytest
import references
from checks import assert_holds
from measures import mesh_of, scalar_problem
from soak import layered
from soak.transfer import line_spectrum

import rtpost
from rtpost import shapes
from rtpost._linalg.eigensolver import Eigensolver
from rtpost._scalar.bounds.separators import LOWER, UPPER, EigenvalueCounter
from rtpost._scalar.engine import ScalarPencil
from rtpost._scalar.spectrum.search import lowest_eigenpairs


@pytest.mark.parametrize("seed", [*range(40), 170, 204])
def test_random_layered_rectangles(seed):
    case = layered.random_case(seed)
    result = rtpost.solve(case.problem, **case.options)
    assert result.bounds == "guaranteed", case.about
    assert not layered.misses(case, result), case.about


def test_the_closed_form_for_layers_reduces_to_the_interval():
    found = line_spectrum(4, [(0.25, 1, 0, 1), (0.75, 1, 0, 1)], 2.0, np.inf)
    np.testing.assert_allclose(found.astype(float), references.interval(1, 4, 2.0), rtol=1e-13)


@pytest.mark.complex_build
@pytest.mark.parametrize("count", [2, 5, 7])
def test_count_that_ends_inside_a_cluster(count):
    result = rtpost.solve(rtpost.Problem(shapes.square()), count=count)
    exact = references.box(count, 1, 1)
    assert result.converged
    assert_holds(result, exact)


@pytest.mark.long
def test_dumbbell_with_a_nearly_double_eigenvalue():
    half = [[0, 0], [1, 0], [1, 0.45], [1.5, 0.45], [1.5, 0], [2.5, 0]]
    outline = half + [[x, 1 - y] for x, y in reversed(half)]
    both = rtpost.solve(rtpost.Problem(shapes.polygon(outline)), count=2, tol=1e-10)
    assert both.converged
    assert both.upper[0] < both.lower[1] < both.upper[1] < both.lower[0] * (1 + 1e-6)
    # An independent route: the two modes are even and odd about the middle of the neck.
    bell = [[0, 0], [1, 0], [1, 0.45], [1.25, 0.45], [1.25, 0.55], [1, 0.55], [1, 1], [0, 1]]
    for index, condition in enumerate(["neumann", "dirichlet"]):
        problem = rtpost.Problem(shapes.polygon(bell), boundary={4: condition})
        one = rtpost.solve(problem, tol=1e-11)
        assert max(one.lower[0], both.lower[index]) <= min(one.upper[0], both.upper[index])


@pytest.mark.parametrize(("boundary", "alpha"), [("dirichlet", np.inf), ("neumann", 0)])
def test_disconnected_domain(boundary, alpha):
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    points = np.concatenate([square, square + 2, square * [2, 1] + 4])
    cells = [[4 * part + i for i in cell] for part in range(3) for cell in ([0, 1, 2], [0, 2, 3])]
    result = rtpost.solve(rtpost.Problem(mesh_of(points, cells), boundary=boundary), count=7)
    exact = np.sort([references.box(7, width, 1, alpha=alpha) for width in (1, 1, 2)], axis=None)[
        :7
    ]
    assert result.converged
    assert_holds(result, exact)
    assert np.sum(result.lower <= 0) == (3 if boundary == "neumann" else 0)


def test_two_cells_give_a_wide_but_true_interval():
    result = rtpost.solve(rtpost.Problem(shapes.square(1, diagonal="right")), order=0, adapt=False)
    assert 10 < result.lower[0] <= 2 * np.pi**2 <= result.upper[0]


@pytest.mark.parametrize(("element", "order"), [("rt", 0), ("rt", 1), ("bdm", 1), ("lagrange", 1)])
def test_width_keeps_the_order_of_the_postprocess(element, order):
    results = [
        rtpost.solve(
            rtpost.Problem(shapes.square(n, diagonal="right")),
            element=element,
            order=order,
            adapt=False,
        )
        for n in (8, 16)
    ]
    errors = [result.eigenvalues[0] - 2 * np.pi**2 for result in results]
    widths = [result.errors[0] for result in results]
    assert np.log2(widths[0] / widths[1]) == pytest.approx(np.log2(errors[0] / errors[1]), abs=0.3)


def test_width_stays_near_the_error_on_graded_meshes():
    result = rtpost.solve(rtpost.Problem(shapes.l_shape()), tol=1e-7, order=1, theta=0.7)
    for step in result.history:
        assert 1 <= step.error / (step.eigenvalues[0] - references.L_SHAPE[0]) < 30


@pytest.fixture
def losing_solver(monkeypatch):
    """Makes each first Krylov solve drop the third eigenvector, a copy of the second."""
    losses = []

    def lose_in(kind):
        honest = kind.dominant

        def losing(pencil, count, start, known, effort):
            if known is not None or count < 3:
                return honest(pencil, count, start, known, effort)
            basis = honest(pencil, count + 3, start, known, effort)
            images = pencil.duals(pencil.vectors(pencil.solve(basis)))
            losses.append(count)
            return np.delete(np.linalg.eigh(basis @ images.T)[1][:, ::-1], 2, axis=1).T @ basis

        monkeypatch.setattr(kind, "dominant", losing)

    rtpost.eigenpairs(rtpost.Problem(shapes.square(2)), order=2, solver="ufl")  # loads that engine
    for kind in ScalarPencil.__subclasses__():
        lose_in(kind)
    return losses


def test_a_lost_eigenpair_never_yields_a_false_interval(losing_solver, patch):
    problem = rtpost.Problem(shapes.square(4))
    patch(lowest_eigenpairs, partial(lowest_eigenpairs, ceiling=np.inf))  # so none is sought
    pairs = rtpost.eigenpairs(problem, count=6, order=3)
    exact = references.box(4, 1, 1)
    assert pairs.eigenvalues[2] == pytest.approx(exact[3], rel=1e-5)  # so the loss is real
    enclosure = rtpost.bound(rtpost.postprocess(pairs), count=4)
    assert np.all((enclosure.lower <= exact) & (exact <= enclosure.upper))


@pytest.mark.parametrize("bounds", [True, False])
@pytest.mark.parametrize("solver", ["hybrid", "ufl"])
def test_a_lost_eigenpair_is_found_again(losing_solver, bounds, solver):
    result = rtpost.solve(
        rtpost.Problem(shapes.square(3)), count=4, tol=1e-9, order=2, bounds=bounds, solver=solver
    )
    assert losing_solver
    assert result.converged
    np.testing.assert_allclose(result.eigenvalues, references.box(4, 1, 1), rtol=1e-9)


def test_a_lost_eigenpair_is_found_behind_a_far_one(losing_solver, monkeypatch):
    def with_a_far_one_first(solver, known, count, accuracy, start=None):
        span = beyond(solver, known, count + 1, accuracy, start)
        images = solver._pencil.vectors(solver._pencil.solve(span))
        return np.linalg.eigh(span @ solver._pencil.duals(images).T)[1].T @ span

    beyond = Eigensolver._beyond
    monkeypatch.setattr(Eigensolver, "_beyond", with_a_far_one_first)
    pairs = rtpost.eigenpairs(rtpost.Problem(shapes.square(4)), count=4, order=3, solver="ufl")
    assert losing_solver
    np.testing.assert_allclose(pairs.eigenvalues, references.box(4, 1, 1), rtol=1e-4)


@pytest.mark.complex_build
@pytest.mark.parametrize("value", [19.7, 19.8, 49.4, 79, 100])
def test_separator_never_undercounts_even_at_its_weakest(value):
    problem, exact = scalar_problem(shapes.square(1)), references.box(10, 1, 1)
    for side in (LOWER, UPPER):
        counter = EigenvalueCounter(problem, side, 0, 10**5)
        assert side * (counter.count(value, 0.9).below - np.sum(exact < value)) >= 0
        assert counter.count(value * 0.95, 0.003).below == np.sum(exact < value * 0.95)


def test_without_a_count_there_is_a_note_and_no_interval(monkeypatch):
    monkeypatch.setattr("rtpost._scalar.bounds.separators._refined_for_count", lambda *_: None)
    result = rtpost.solve(rtpost.Problem(shapes.square()), tol=1e-6)
    assert (result.bounds, result.lower, result.modes[0].upper) == ("none", None, None)
    assert "could not be counted" in result.notes[0]
    assert abs(result.eigenvalues[0] - 2 * np.pi**2) <= result.errors[0] <= 2e-5


def test_bound_refuses_where_the_theory_does_not_apply():
    pairs = rtpost.eigenpairs(rtpost.Problem(shapes.square(), b=[1, 0]))
    with pytest.raises(rtpost.InputError, match="not self-adjoint"):
        rtpost.bound(rtpost.postprocess(pairs))


def test_printed_bounds_round_outwards():
    result, random = (
        rtpost.solve(rtpost.Problem(shapes.square()), tol=1e-3),
        np.random.default_rng(0),
    )
    for _ in range(300):
        lower = float(random.choice([-1, 1]) * 10 ** random.uniform(-20, 20))
        upper = lower + abs(lower) * 10 ** random.uniform(-14, 2)
        mode = dataclasses.replace(
            result.modes[0], eigenvalue=upper, lower=lower, upper=upper, error=upper - lower
        )
        row = str(dataclasses.replace(result, modes=(mode,))).splitlines()[1].split()
        low, high, error = map(Decimal, row[2:])
        assert low <= Decimal(lower) < Decimal(upper) <= high
        assert Decimal(mode.error) <= error
        assert high - low <= error * Decimal("1.25")


@pytest.mark.parametrize("b", [None, [1, 1]])
def test_a_copy_that_the_krylov_method_really_misses(b):
    # 50π² is triple, and on this mesh one start vector finds it only twice.
    problem = rtpost.Problem(shapes.square(8, diagonal="right"), b=b)
    values = rtpost.eigenpairs(problem, count=33, order=6).eigenvalues
    np.testing.assert_allclose(values, references.box(33, 1, 1) + 0.5 * bool(b), rtol=1e-7)


@pytest.mark.parametrize("A", [1e-120, 1e120])
def test_extreme_units(A):
    result = rtpost.solve(rtpost.Problem("l-shape", A=A), tol=1e-6)
    assert result.converged
    assert result.lower[0] <= 9.6397238440219 * A <= result.upper[0]
