"""Coefficients with their own values in each of many regions."""

from itertools import product

import numpy as np
import pytest
from launch import computed

import rtpost
from rtpost import Problem, shapes
from rtpost._coefficients.cell_ranges import find_cell_ranges
from rtpost._coefficients.coefficient import Coefficient
from rtpost._coefficients.sites import SamplePoints
from rtpost._mesh.domain import corners

pytestmark = pytest.mark.complex_build

SIDE = 8  # tiles along each side of the square
TILES = SIDE**2


def tiled_square():
    """The square [0, SIDE]², whose unit tile at (i, j) is the region number 1 + i·SIDE + j."""
    places = product(range(SIDE), repeat=2)
    tiles = {f"tile {i} {j}": {"rectangle": [i, j, i + 1, j + 1]} for i, j in places}
    return shapes.rectangle([SIDE, SIDE], regions=tiles)


def centres_and_tiles(domain):
    site = SamplePoints(domain, np.full((1, 2), 1 / 3), slice(0, domain.cells))
    return site, corners(domain).mean(1).astype(int) @ (SIDE, 1)


def test_each_cell_has_the_value_of_its_region():
    domain = tiled_square()
    site, tiles = centres_and_tiles(domain)
    kinds = [(k, 0, k + 2j, f"{k} + x", [[k, 1], [1, 2]], [[k, 0], [0, 3]]) for k in range(TILES)]
    given = {k + 1: kinds[k][k % 6] for k in range(TILES)}
    coefficient = Coefficient("A", given, domain, ((), (2, 2)))
    values = coefficient.at(site)
    for cell, (k, x) in enumerate(zip(tiles, site.x[0, 0], strict=True)):
        own = k + x if isinstance(given[k + 1], str) else given[k + 1]
        assert values[:, :, 0, cell] == pytest.approx(np.dot(own, np.eye(2)))
    for rows in (np.arange(domain.cells)[::-7], np.flatnonzero(tiles == 6), slice(0)):
        assert np.array_equal(coefficient.at(site.subset(rows)), values[..., rows])
    # The numbers are evaluated together, in one piece of each kind.
    numbers = [one for _, one in coefficient.pieces(domain) if not callable(one.flat[0])]
    assert len(numbers) == 5


def test_ranges_and_expansions_are_the_numbers_of_the_regions():
    domain = tiled_square()
    site, tiles = centres_and_tiles(domain)
    scalar = Coefficient("c", {k + 1: k - 5 for k in range(TILES)}, domain, ((),))
    assert np.array_equal(scalar.value_range(site, 1e-9), [tiles - 5] * 2)
    expansions = scalar.expansions(domain, 1e-9, np.arange(domain.cells) % 3)
    assert np.array_equal([expansions.low, expansions.high], [tiles - 5] * 2)
    assert not expansions.remainders(0).any()
    every = np.concatenate([one.ravel() for one in scalar.in_each_region(site.subset(slice(1)))])
    assert sorted(every) == list(range(-5, TILES - 5))

    given = {k + 1: [[k + 2, 1], [1, k + 2]] for k in range(TILES)}
    ranges = find_cell_ranges(Coefficient("A", given, domain, ((2, 2),)), domain, positive=True)
    assert np.array_equal([ranges.low[0, 0], ranges.high[1, 1]], [tiles + 2] * 2)
    assert ranges.least == pytest.approx((tiles + 1) * (tiles + 3) / (2 * tiles + 4))


def tiled_eigenvalue(solver="hybrid"):
    """The result for c = 3ρ, where the constant mode has the eigenvalue 3 only if both agree."""
    rho = {k + 1: 1 + k % 7 for k in range(TILES)} | {1: 0, 2: "1 + x"}
    c = {key: f"3*({value})" for key, value in rho.items()}
    A = {k + 1: [[1 + k % 3, 0], [0, 2 + k]] for k in range(TILES)}
    problem = Problem(tiled_square(), A=A, c=c, rho=rho, boundary="neumann")
    return rtpost.solve(problem, count=1, tol=1e-3, order=1, solver=solver).eigenvalues[0]


@pytest.mark.parametrize("solver", ["hybrid", pytest.param("ufl", marks=pytest.mark.long)])
def test_a_solve_sees_the_numbers_of_the_regions(solver):
    assert tiled_eigenvalue(solver) == pytest.approx(3, rel=1e-9)


@pytest.mark.long
def test_many_regions_on_three_ranks():
    source = "from test_many_regions import tiled_eigenvalue; answer = tiled_eigenvalue()"
    assert computed(source, ranks=3) == pytest.approx(3, rel=1e-9)
