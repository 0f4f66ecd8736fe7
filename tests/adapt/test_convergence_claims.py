"""A tolerance is not met while a mode may be missing, and what is printed is what is known."""

from dataclasses import replace

import numpy as np
import pytest
from builds import needs_complex
from checks import says
from patching import preceded
from scipy.optimize import newton

import rtpost
from rtpost import Problem, shapes
from rtpost._scalar.batched import weakened_count
from rtpost._scalar.postprocess import postprocess_pairs
from rtpost._scalar.problem.support import obstacle_to_bounds


def may_be_missing(result):
    return says(result, "may be missing")


def test_a_count_that_fails_leaves_the_tolerance_unmet(patch):
    """A mode too many is counted below every value, as if the solve had missed one."""
    patch(weakened_count, lambda *given: weakened_count(*given) + 1)
    result = rtpost.solve(Problem(shapes.interval(1)), tol=1e-6)
    assert (result.bounds, result.converged) == ("none", False)
    assert may_be_missing(result)
    assert rtpost.solve(Problem(shapes.interval(1)), tol=1e-6, bounds=False).converged


@pytest.mark.complex_build
@needs_complex
@pytest.mark.parametrize("bounds", [True, False])
def test_a_pure_gauge_hides_no_well(bounds):
    domain = shapes.interval(
        3, regions={"wall": {"interval": [1, 2]}, "deep": {"interval": [2, 3]}}
    )
    c, magnetic = {"wall": 400, "deep": -2, "background": 0}, {"deep": [100], "default": [0]}
    problem = Problem(domain, c=c, magnetic=magnetic)
    result = rtpost.solve(problem, bounds=bounds)
    assert result.converged
    assert result.eigenvalues[0] == pytest.approx(6.9509576242, rel=1e-8)
    fixed = rtpost.solve(problem, bounds=bounds, adapt=False, tol=1e-2)
    assert not fixed.converged
    assert fixed.lower[0] < 6.9509576242 if bounds else may_be_missing(fixed)


@pytest.mark.complex_build
@needs_complex
@pytest.mark.parametrize("count", [1, 9])
def test_a_surface_mode_far_from_the_real_axis(count):
    alpha = -300 + 299.9j
    problem = Problem(shapes.interval(1), boundary={"right": {"robin": alpha}})
    result = rtpost.solve(problem, count=count, tol=1e-6)
    found = result.eigenvalues[0] == pytest.approx(-(alpha**2), rel=1e-6)
    assert found or (may_be_missing(result) and not result.converged)
    near = rtpost.solve(problem, near=180000j, tol=1e-6)
    assert near.converged
    assert near.eigenvalues[0] == pytest.approx(-(alpha**2), rel=1e-6)


@pytest.mark.complex_build
@needs_complex
@pytest.mark.parametrize("alpha", [0.3j, 2 - 3j, -1 + 1j])
def test_other_modes_of_an_impedance_wall_are_ruled_out(alpha):
    result = rtpost.solve(Problem("square", boundary={"robin": alpha}), tol=1e-7)
    k = newton(lambda k: k * np.tan(k / 2) - alpha, np.sqrt(2 * alpha / (1 + alpha / 6)))
    assert result.converged
    assert not may_be_missing(result)
    assert result.eigenvalues[0] == pytest.approx(2 * k**2, rel=1e-7)


def test_a_table_keeps_a_value_that_is_far_below_its_error():
    result = rtpost.solve(Problem("square"), adapt=False, bounds=False, order=0)
    (mode,) = result.modes
    vague = replace(result, modes=(replace(mode, error=1.2e4),))
    assert float(str(vague).splitlines()[1].split()[1]) == pytest.approx(mode.eigenvalue, rel=1e-3)


def test_a_pole_that_a_finer_mesh_shows_rules_out_bounds_even_if_that_solve_fails(patch):
    steps = []

    def fail_once_refined():
        if steps:
            raise rtpost.SolverError("it is made to")

    patch(obstacle_to_bounds, lambda problem: "there is a pole" if steps else None)
    patch(postprocess_pairs, preceded(postprocess_pairs, fail_once_refined))
    options = {"first": 60, "order": 0, "marking": "dorfler", "on_step": steps.append}
    result = rtpost.solve(Problem("l-shape"), **options)
    assert [step.bounds for step in steps] == ["none"]
    assert (result.bounds, result.complete, result.converged) == ("none", False, False)
    assert says(result, "no bounds, since there is a pole")
