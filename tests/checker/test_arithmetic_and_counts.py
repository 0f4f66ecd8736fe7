"""The checker's arithmetic and counts, held against exact rationals and known spectra."""

from contextlib import nullcontext
from fractions import Fraction
from itertools import permutations, product

import numpy as np
import pytest
import references as known
import scipy.linalg
import scipy.optimize
from flint import fmpq

from rtpost._scalar.proof.prover import problem_entry
from rtpost_checker import NotProvedError
from rtpost_checker.balls import Ball
from rtpost_checker.counts import Form, at_least, at_most, losses
from rtpost_checker.inertia import assembled_nonpositive, nonpositive
from rtpost_checker.mesh import Mesh, Tiling
from rtpost_checker.overlaps import require_apart
from rtpost_checker.problem import Problem

exactly = np.vectorize(Fraction, otypes=[object])


def holds(ball, exact):
    return np.all(abs(exactly(ball.middle) - exact) <= exactly(ball.radius))


@pytest.mark.parametrize("seed", range(12))
def test_balls_hold_the_exact_results(seed):
    random = np.random.default_rng(seed)
    middles = random.normal(size=(2, 7, 7)) * 10.0 ** random.choice([0, 8, -170], (2, 1, 1))
    radii = abs(middles) * random.choice([0, 1e-17, 0.3])
    a, b = map(Ball, middles, radii)
    x, y = exactly(middles) + exactly(radii) * random.choice([-1, 1], middles.shape)
    assert holds(a + b, x + y)
    assert holds(a - b, x - y)
    assert holds(a * b, x * y)
    assert holds(a @ b, x @ y)
    assert holds(a.sum(), x.sum(0))
    assert holds(a.reshape(-1).added_at(np.arange(49) % 7, 7, 7), x.sum(0))
    assert holds(Ball.around(x / 3), x / 3)
    sizes = Ball(abs(b.middle), b.radius)
    assert holds(a / sizes, x / abs(y))
    roots = sizes.sqrt()
    assert np.all(exactly(roots.lower.clip(0)) ** 2 <= abs(y))
    assert np.all(exactly(roots.upper) ** 2 >= abs(y))


def test_an_overflow_gives_nothing():
    with np.errstate(all="ignore"):
        product = Ball.of([[1e155] * 3]) @ np.array([[2e153], [-1.5e153], [-1.5e153]])
        total = Ball.of([1e308, 1e308, -1.5e308, -1.5e308]).added_at(np.zeros(4, int), 1, 4)
        assert not (product.lower > 0).any()
        assert not (total.lower > 0).any()


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_simplices_are_apart_just_if_no_point_is_inside_both(dim):
    random, outcomes = np.random.default_rng(dim), set()
    for points in random.integers(0, 4, (60, 2, dim + 1, dim)):
        sides = np.concatenate([np.ones((2, dim + 1, 1)), points], 2)
        if abs(np.linalg.det(sides)).min() < 0.5:
            continue
        # The largest t for which some point has all barycentric coordinates above t in both.
        rows = np.concatenate(np.linalg.inv(sides).mT)
        depth = -scipy.optimize.linprog(
            -np.eye(dim + 1)[0],
            np.column_stack([np.ones(len(rows)), -rows[:, 1:]]),
            rows[:, 0],
            bounds=(None, None),
        ).fun
        nodes = np.vectorize(lambda x: fmpq(int(x), 3), otypes=[object])(points.reshape(-1, dim))
        with pytest.raises(NotProvedError) if depth > 1e-9 else nullcontext():
            require_apart(nodes, np.arange(len(nodes)).reshape(2, -1), np.array([False, True]))
        outcomes.add(depth > 1e-9)
    assert len(outcomes) == 2


def test_a_divisor_that_may_be_zero_gives_nothing():
    assert not (Ball.of(1.0) / Ball(np.array(1.0), np.array(2.0))).lower > -np.inf


@pytest.mark.parametrize("seed", range(20))
def test_inertia_is_never_too_small_and_mostly_sharp(seed):
    random = np.random.default_rng(seed)
    # Short numbers keep the product exact, so Sylvester's law gives its inertia.
    factor = np.tril(random.integers(-2, 3, (9, 9)), -1) + np.eye(9)
    factor *= 2.0 ** random.integers(-40, 40, (9, 1))
    signs = random.choice([-1 - 2**-7, 1, 1], 9)
    assert nonpositive(Ball.of(factor * signs @ factor.T)) == np.sum(signs < 0)
    signs[-1] = 0
    assert nonpositive(Ball.of(factor * signs @ factor.T)) >= np.sum(signs <= 0)


def test_a_radius_counts_against_the_matrix():
    assert nonpositive(Ball(np.eye(2), np.full((2, 2), 0.4))) == 0
    assert nonpositive(Ball(np.eye(2), np.full((2, 2), 0.5))) >= 1


@pytest.mark.parametrize("value", [1e-3, 0.5, 2.001])
def test_an_assembled_chain_has_its_known_inertia(value):
    numbers = np.column_stack([np.arange(-1, 700), np.arange(701)])
    numbers[-1, 1] = -1
    block = np.array([[1, -1], [-1, 1]]) - value / 2 * np.eye(2)
    found = assembled_nonpositive(numbers, lambda cells: Ball.of(np.array([block] * 701)[cells]))
    assert found == np.sum(2 - 2 * np.cos(np.arange(1, 701) * np.pi / 701) < value)


def unit_box(dim, n, alpha, A):
    grid = list(product(range(n + 1), repeat=dim))
    paths = [np.cumsum([[0] * dim, *steps], 0) for steps in permutations(np.eye(dim, dtype=int))]
    cells = [
        [grid.index(tuple(point)) for point in corner + path]
        for corner in product(range(n), repeat=dim)
        for path in paths
    ]
    nodes, cells = [tuple(fmpq(x, n) for x in point) for point in grid], np.array(cells)
    tiling = Tiling(nodes, cells, np.zeros(len(cells), int), np.full(cells.shape, float(alpha)))
    return Mesh(Problem(problem_entry(tiling, np.array([[*np.ravel(A), 0, 1]]))), tiling)


def pulled(alpha):
    """The spectrum of the unit interval with a negative α, from a Legendre basis."""
    basis = [np.polynomial.Legendre.basis(k, [0, 1]) for k in range(30)]
    x, weights = np.polynomial.legendre.leggauss(32)
    values, slopes = (np.array([p.deriv(d)((x + 1) / 2) for p in basis]) for d in (0, 1))
    ends = np.array([p([0, 1]) for p in basis])
    energy = slopes * weights / 2 @ slopes.T + alpha * ends @ ends.T
    return scipy.linalg.eigvalsh(energy, values * weights / 2 @ values.T)[:8]


@pytest.mark.parametrize("alpha", [np.inf, 0, 2, -0.5])
@pytest.mark.parametrize(("dim", "n", "orders"), [(1, 3, 6), (2, 2, 6), (3, 1, 4)])
def test_counts_bracket_the_true_one_however_coarse_they_are(dim, n, orders, alpha):
    mesh = unit_box(dim, n, alpha, np.eye(dim))
    spectrum = known.sums(
        60, *[pulled(alpha) if alpha < 0 else known.interval(1, 8, *[alpha] * 2)] * dim
    )
    tried = 0
    for order, value in product(range(orders), spectrum[[0, 1, 4]]):
        # Just above an eigenvalue a count must include it, and just below one it must not.
        above, below = (Form.at(mesh, value + step) for step in (1e-7, -1e-7))
        assert at_least(mesh, below, order + 1) <= np.sum(spectrum < value - 1e-7)
        if losses(mesh, above, order).max() < 1:
            tried += 1
            assert at_most(mesh, above, order) >= np.sum(spectrum < value + 1e-7)
    assert tried


def test_counts_are_sharp_at_a_high_order():
    mesh, value = unit_box(2, 2, np.inf, [[4, 0], [0, 1]]), 8 * np.pi**2
    counts = [
        [count(mesh, Form.at(mesh, value * factor), 8) for factor in (1 - 1e-7, 1 + 1e-7)]
        for count in (at_most, at_least)
    ]
    assert counts == [[1, 2], [1, 2]]
