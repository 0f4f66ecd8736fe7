"""What rtpost chooses by itself: the order, the first mesh, and how sharply to estimate."""

import numpy as np
import pytest
import references as known
from checks import assert_holds
from problems import REFERENCE_CASES
from references import EQUILATERAL, equilateral_spectrum

import rtpost
from rtpost import shapes
from rtpost._scalar.cells.a_priori import WeylLaw
from rtpost._scalar.problem.problem import scalar_problem_of


@pytest.mark.parametrize(
    ("domain", "exact", "tol"),
    [
        (lambda: shapes.polygon(EQUILATERAL), equilateral_spectrum(45), 1e-7),
        (lambda: shapes.rectangle((3, 1)), known.box(70, 3, 1), 1e-5),
        (shapes.drum_2, known.DRUMS, 1e-9),
        (shapes.l_shape, known.L_SHAPE[:1], 1e-10),
        (lambda: shapes.box((2, 1.3, 1)), known.box(12, 2, 1.3, 1), 1e-4),
    ],
)
def test_the_first_mesh_suits_the_waves_and_the_corners(domain, exact, tol):
    result = rtpost.solve(rtpost.Problem(domain()), count=len(exact), tol=tol)
    assert result.converged
    assert_holds(result, exact, 1e-10)
    assert len(result.history) == 1


def test_the_order_falls_as_the_given_mesh_gets_finer():
    results = [rtpost.solve(rtpost.Problem(shapes.l_shape(n)), tol=1e-6) for n in (2, 8, 24)]
    coarse, middle, fine = (result.settings["order"] for result in results)
    assert coarse > middle >= fine
    assert fine <= 1
    for result in results:
        assert result.converged
        assert_holds(result, known.L_SHAPE[0], 1e-14)


def test_a_loose_tolerance_keeps_the_order_that_tells_close_modes_apart():
    result = rtpost.solve(rtpost.Problem(shapes.rectangle([100, 1])), tol=1e-2, bounds=False)
    assert result.converged
    assert result.unknowns < 10_000


@pytest.mark.parametrize(("name", "value"), [("A", 0.003), ("rho", 300)])
def test_a_thin_layer_is_not_meshed_for_waves_that_it_cannot_hold(name, value):
    domain = shapes.rectangle((1, 1), regions={"layer": {"rectangle": [0, 0, 0.003, 1]}})
    result = rtpost.solve(rtpost.Problem(domain, **{name: {"layer": value, "background": 1}}))
    assert result.converged
    assert result.unknowns < 2000


def test_a_soft_film_on_a_free_wall_does_not_crowd_a_window():
    # The film adds next to no mass and, on a Neumann wall, holds nothing back.
    domain = shapes.rectangle((1, 1), regions={"film": {"rectangle": [0, 0, 1e-6, 1]}})
    problem = rtpost.Problem(domain, A={"film": 1e-6, "background": 1}, boundary="neumann")
    assert WeylLaw(scalar_problem_of(problem)).below(25) < 20
    mode = rtpost.solve(
        problem, between=[15, 25], tol=1e-4, adapt=False, max_unknowns=20_000
    ).modes[0]
    assert mode.index == 4
    assert mode.eigenvalue == pytest.approx(2 * known.PI2, rel=1e-4)


def test_modes_that_fill_less_than_their_room_still_meet_the_tolerance():
    # Weyl's law sees a large domain, and the mode lives in a small well.
    well = {"well": {"rectangle": [9, 9, 10, 11]}}
    problem = rtpost.Problem(
        shapes.rectangle((20, 20), regions=well), c={"well": 0, "background": 400}
    )
    result = rtpost.solve(problem, tol=1e-5)
    assert result.converged
    assert result.unknowns < 150_000


@pytest.mark.parametrize(
    "name",
    [
        "l-shape",
        "neumann",
        pytest.param("drum-1", marks=pytest.mark.long),
        pytest.param("variable", marks=pytest.mark.long),
        "robin",
    ],
)
def test_without_bounds_the_reported_value_is_estimated_and_takes_no_more_unknowns(name):
    make, exact, _ = REFERENCE_CASES[name]
    exact, tol = exact[:3], 1e-7
    bare, enclosed = (
        rtpost.solve(make(), count=3, tol=tol, order=3, bounds=bounds) for bounds in (False, True)
    )
    assert bare.converged
    assert bare.unknowns <= enclosed.unknowns
    errors, true = np.array([mode.error for mode in bare.modes]), abs(bare.eigenvalues - exact)
    assert np.all(true <= errors + 1e-11)
    assert errors.max() < 10 * true.max()


@pytest.mark.long
def test_the_highest_order_in_space_encloses_the_cube():
    problem = rtpost.Problem(shapes.cube(1))
    lower, result = (rtpost.solve(problem, order=k, count=4, adapt=False) for k in (5, 7))
    assert_holds(result, known.box(4, 1, 1, 1))
    assert result.modes[0].error < lower.modes[0].error / 100
