"""What the loop chooses from its own solves: the order, the layers, and the eigensolver's poles."""

from collections import Counter
from math import pi
from pathlib import Path

import numpy as np
import pytest
import references as known
from checks import assert_holds
from launch import computed

import rtpost
from rtpost import Problem, shapes
from rtpost._scalar import batched
from rtpost._scalar.cells.a_priori import WeylLaw
from rtpost._scalar.problem.problem import scalar_problem_of


def l_shape():
    """A problem whose first mesh is not predicted, since it has a formula."""
    return Problem(shapes.l_shape(), c="1e-30*x")


def hydrogen(domain=None):
    domain = domain or shapes.rectangle([80, 80], origin=[-40, -40])
    return Problem(domain, A=0.5, c="-1/hypot(x, y)")


def solved_with_orders(problem, **options):
    """The result, and the order of each solve."""
    steps = []
    result = rtpost.solve(problem, on_step=steps.append, **options)
    return result, [one.settings["order"] for one in (*steps, result)]


def solved_benchmark(name):
    job = rtpost.read_problem(Path(__file__).parents[3] / f"benchmarks/problems/{name}.toml")
    return solved_with_orders(job.problem, **job.options)


def recorded(patch, function, entry):
    """A list that gets `entry(*arguments)` for each call of `function`."""
    calls = []

    def stand_in(*arguments, **keywords):
        calls.append(entry(*arguments))
        return function(*arguments, **keywords)

    patch(function, stand_in)
    return calls


def test_the_second_solve_has_layers_and_the_order_that_needs_fewer_unknowns():
    result, orders = solved_with_orders(l_shape(), tol=1e-9)
    fixed, given = solved_with_orders(l_shape(), tol=1e-9, order=orders[0])
    for one in (result, fixed):
        assert one.converged
        assert_holds(one, known.L_SHAPE[0], 1e-14)
    assert len(orders) == 2
    assert orders[1] > orders[0]
    assert set(given) == {orders[0]}
    assert result.unknowns < fixed.unknowns


@pytest.mark.parametrize("options", [{"marking": "dorfler"}, {"element": "lagrange"}])
def test_the_classical_loop_and_lagrange_elements_keep_their_order(options):
    _, orders = solved_with_orders(l_shape(), tol=1e-4, **options)
    assert len(orders) > 1
    assert len(set(orders)) == 1


def test_a_tolerance_out_of_reach_does_not_end_refinement_below_the_limit():
    result = rtpost.solve(l_shape(), tol=1e-12, max_unknowns=25_000)
    assert not result.converged
    assert result.history[-1].error < result.history[0].error / 10
    assert_holds(result, known.L_SHAPE[0], 1e-14)


def test_three_ranks_raise_the_order_too():
    source = """
        from test_measured_choices import l_shape, solved_with_orders
        result, orders = solved_with_orders(l_shape(), tol=1e-9)
        answer = [result.converged, orders, result.lower[0], result.upper[0]]
    """
    converged, orders, lower, upper = computed(source, ranks=3)
    assert converged
    assert orders[-1] > orders[0]
    assert lower <= known.L_SHAPE[0] <= upper


@pytest.mark.long
def test_a_missed_copy_is_sought_without_a_second_factorisation(patch):
    pencils = recorded(patch, batched.pencil, lambda p, element, *_: (p.domain.cells, element))
    problem = Problem(shapes.box([10] * 3, origin=[-5] * 3), c="x^2 + y^2 + z^2")
    result = rtpost.solve(problem, count=10, tol=0.05)
    assert result.converged
    assert_holds(result, [3] + [5] * 3 + [7] * 6, 1e-6)
    assert len(result.history) > 1
    assert set(Counter(pencils).values()) == {1}


def test_the_floor_bounds_a_zero_eigenvalue_without_a_count(patch):
    counts = recorded(patch, batched.weakened_count, lambda problem, order, value: value)
    result = rtpost.solve(Problem(shapes.l_shape(), boundary="neumann"), count=3, tol=1e-6)
    assert result.converged
    assert min(counts) > result.upper[-1]


def test_the_crowd_above_a_well_gets_a_pole_of_its_own(patch):
    poles = recorded(patch, batched.pencil, lambda problem, element, shift, *_: -shift)
    result = rtpost.solve(hydrogen(), count=4, tol=1e-3)
    assert result.converged
    assert_holds(result, [-2] + [-2 / 9] * 3, 1e-12)
    assert max(poles) > -1


def test_weyls_law_finds_a_value_far_above_a_pole():
    graded = rtpost.solve(hydrogen(), tol=1e-5, order=1, max_unknowns=20_000).domain
    law = WeylLaw(scalar_problem_of(hydrogen(graded)))
    assert law.value(9) == pytest.approx(-1 / 18, rel=0.2)  # N(λ) = 1/(2|λ|) in the whole plane


@pytest.mark.long
def test_a_spherical_dot_takes_two_solves():
    domain = shapes.box([10] * 3, regions={"dot": {"ball": [5, 5, 5, 1.5]}})
    result = rtpost.solve(Problem(domain, c={"dot": 0, "background": 10}), count=4, tol=1e-4)
    assert result.converged
    assert_holds(result, [2.9337055] + [5.8726538] * 3, 1e-6)
    assert len(result.history) == 2


@pytest.mark.long
def test_the_first_mesh_of_the_ball_is_close_enough_for_six_digits():
    problem = Problem(shapes.ball())
    result = rtpost.solve(problem, tol=1e-6)
    assert result.converged
    assert_holds(result, pi**2, 1e-15)
    assert [step.cells for step in result.history] == [problem.domain.cells]


@pytest.mark.long
def test_a_looser_tolerance_does_not_give_the_ball_a_larger_solve():
    loose, tight = (rtpost.solve(Problem(shapes.ball()), tol=tol) for tol in (1e-5, 1e-6))
    assert_holds(loose, pi**2, 1e-15)
    assert sum(step.unknowns for step in loose.history) <= tight.unknowns


def test_a_bound_state_below_a_crowd_of_spare_modes_needs_one_pole(patch):
    poles = recorded(patch, batched.pencil, lambda problem, *_: problem.domain.cells)
    result = rtpost.solve(Problem(shapes.disk(), c="-1e5*exp(-(x^2 + y^2)/0.01^2)"), tol=1e-6)
    assert result.converged
    assert_holds(result, -47156.2078, 1e-4)
    assert poles == [step.cells for step in result.history]


@pytest.mark.long
def test_many_corners_get_a_lower_order_and_few_cells_beside_their_layers():
    result, orders = solved_benchmark("snowflake")
    assert result.converged
    assert orders == [5, 4]
    assert result.unknowns < 350_000


@pytest.mark.long
def test_a_near_miss_at_blunt_edges_raises_the_order_on_the_same_mesh():
    result, orders = solved_benchmark("attic")
    assert result.converged
    assert orders == [3, 4]
    assert len({step.cells for step in result.history}) == 1


def test_an_iteration_that_stops_early_leaves_the_interval_as_narrow(monkeypatch):
    problem = Problem(shapes.fichera())
    factored = rtpost.solve(problem, tol=2e-3)
    monkeypatch.setattr("rtpost._scalar.batched.source_solver.FACTOR_PER_SOLVE", 0)
    iterated = rtpost.solve(problem, tol=2e-3)
    assert iterated.converged
    assert iterated.errors[0] == pytest.approx(factored.errors[0], rel=0.02)
    assert iterated.lower[0] <= factored.eigenvalues[0] + 1e-6
    assert factored.lower[0] <= iterated.upper[0]


def test_a_steklov_side_in_space_is_counted_at_the_first_try(patch):
    counts = recorded(patch, batched.weakened_count, lambda problem, *_: problem.domain.cells)
    boundary = {"default": "neumann", "top": {"steklov": 1}}
    result = rtpost.solve(
        Problem(shapes.box([2, 1, 1]), rho=0, boundary=boundary), count=4, tol=1e-3
    )
    waves = pi * np.array([0, 0.5, 1, 1])
    assert result.converged
    assert_holds(result, waves * np.tanh(waves), 1e-14)
    assert len(counts) == 1


def test_a_very_coarse_solve_is_no_reason_to_give_up():
    class EnoughError(Exception):
        pass

    def stop_at_the_second(result):
        if len(result.history) == 2:
            raise EnoughError(result.history)

    # Three quarters of the first mesh's cells touch an edge between the two materials.
    domain = shapes.box([36, 34, 32], regions={"dot": {"box": [12, 12, 12, 24, 22, 20]}})
    A, c = {"dot": 0.57, "background": 0.41}, {"dot": 0, "background": 0.23}
    with pytest.raises(EnoughError) as stopped:
        rtpost.solve(Problem(domain, A=A, c=c), count=4, tol=1e-4, on_step=stop_at_the_second)
    first, second = stopped.value.args[0]
    assert second.error < first.error / 10
    assert second.unknowns < 10 * first.unknowns
