"""The settings of a result are keywords of `solve` that give that result again."""

import numpy as np
import pytest
from scipy.optimize import brentq

import rtpost
from rtpost import Problem, shapes, solve

THIN = 2**-12


def film(*, by_formula=False):
    boundary = {"right": {"periodic": "left"}}
    if by_formula:
        return Problem("square", rho=f"if(0.5 < x < 0.5 + {THIN}, {1 / THIN}, 1)")
    cell = shapes.rectangle([1, 1], regions={"film": {"rectangle": [0.5, 0, 0.5 + THIN, 1]}})
    return Problem(cell, rho={"film": 1 / THIN, "default": 1}, boundary=boundary)


def assert_repeats(problem, result, settings):
    again = solve(problem, **settings)
    assert again.settings == result.settings
    assert again.converged
    assert again.eigenvalues == pytest.approx(result.eigenvalues, rel=2 * settings["tol"])
    return again


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 1e-6},
        pytest.param({"first": 3, "count": 2, "element": "bdm"}, marks=pytest.mark.long),
        pytest.param({"near": 50, "count": 2, "refine": 1}, marks=pytest.mark.long),
        {"between": [0.4, 0.8], "quantity": "frequency"},
        pytest.param({"element": "lagrange"}, marks=pytest.mark.long),
        pytest.param({"estimator": "residual"}, marks=pytest.mark.long),
        {"theta": 0.7},
        {"certify": True},
    ],
    ids=str,
)
def test_settings_repeat_the_same_steps_also_after_loading(options, tmp_path, no_views):
    problem = Problem("l-shape")
    rtpost.save(result := solve(problem, **{"tol": 1e-3} | options), tmp_path)
    again = assert_repeats(problem, result, rtpost.load(tmp_path).settings)
    assert [step.cells for step in again.history] == [step.cells for step in result.history]


def test_a_complex_target():
    problem = Problem("square", b=[2, 0])
    result = solve(problem, near=20 - 1j, tol=1e-4)
    assert_repeats(problem, result, result.settings)


@pytest.mark.parametrize("by_formula", [False, pytest.param(True, marks=pytest.mark.long)])
def test_conforming_elements_that_stood_in(by_formula):
    result = solve(problem := film(by_formula=by_formula), count=2, tol=1e-5)
    assert result.settings["element"] == "lagrange"
    assert result.settings["order"] > 2
    assert_repeats(problem, result, result.settings)


def test_each_point_of_a_band_diagram_has_its_own_element():
    points = [[0, 0], [np.pi, 0], [0, 0]]
    bands = rtpost.bands(film(), points, count=2, tol=1e-3)
    assert bands.converged
    assert len({one.settings["order"] for one in bands}) == 1

    def with_point_mass(waves, ratio):
        """The eigenvalue of cosh(κx) or sinh(κx) times sin(waves·y), for a film of no width."""
        kappa = brentq(lambda k: 2 * k * ratio(k / 2) - (waves**2 - k * k), 0.1, waves)
        return waves**2 - kappa**2

    ratios = np.tanh, lambda x: 1 / np.tanh(x), np.tanh
    limits = [[with_point_mass(n * np.pi, ratio) for n in (1, 2)] for ratio in ratios]
    assert bands.eigenvalues == pytest.approx(np.array(limits), rel=2e-3)


@pytest.mark.parametrize(("progress", "shown"), [("false", False), (None, False), ("Yes", True)])
def test_progress_may_be_a_word(progress, shown, capsys):
    solve(Problem("square"), tol=1e-2, progress=progress)
    assert bool(capsys.readouterr().err) == shown
