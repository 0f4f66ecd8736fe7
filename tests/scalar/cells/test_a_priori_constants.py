"""What is known before a solve: the Poincaré and trace constants of a cell, and Weyl's law."""

import numpy as np
import pytest
import references as known
import scipy.linalg
from measures import mesh_of, scalar_problem

import rtpost
from rtpost import shapes
from rtpost._mesh.elements import facet_rule, orthonormal_basis
from rtpost._scalar.batched.tables import cell_matrices, derivative_table, value_table
from rtpost._scalar.cells.a_priori import WeylLaw
from rtpost._scalar.cells.poincare import poincare_constants, trace_constants
from rtpost._scalar.cells.pullback import pullbacks
from rtpost._scalar.problem.problem import scalar_problem_of


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("seed", range(4))
def test_poincare_constant_of_a_cell_is_an_upper_bound(dim, seed):
    kuhn = np.tril(np.ones((dim + 1, dim)), -1)
    points = kuhn + 0.2 * seed * np.random.default_rng(seed).standard_normal(kuhn.shape)
    problem = rtpost.Problem(mesh_of(points, [range(dim + 1)]), boundary="neumann")
    (batch,) = pullbacks(scalar_problem_of(problem), 0, 1)
    bound = (poincare_constants(batch) * batch.volume).item()
    first = rtpost.eigenpairs(rtpost.refine(problem), count=2, order=4).eigenvalues[1]
    assert 1 / first <= bound * (1 + 1e-6)
    assert seed or bound == pytest.approx(1 / first, rel=1e-6)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_the_constants_of_a_cell_hold_for_polynomials_of_high_degree(dim, seed):
    points = np.random.default_rng(seed).standard_normal((dim + 1, dim))
    basis = orthonormal_basis(dim, 12 - 2 * dim)
    (batch,) = pullbacks(scalar_problem(mesh_of(points, [range(dim + 1)])), 2 * basis.degree, 1)
    slopes = derivative_table(basis, batch.rule)
    energy = cell_matrices(batch.stiffness, slopes, slopes)[0, 1:, 1:]

    def largest(matrix):
        return scipy.linalg.eigvalsh(matrix, energy)[-1]

    for order in range(5):
        missed = np.arange(1, basis.size) >= orthonormal_basis(dim, order).size
        bound = poincare_constants(batch, order).item()
        assert bound / 6 < largest(np.diag(missed * 1.0)) <= bound
        for facet in range(dim + 1):
            traces = value_table(basis, facet_rule(dim, 2 * basis.degree, facet))
            mass = (traces.weighted[0].T @ traces.values[0])[1:, 1:] * np.outer(missed, missed)
            assert largest(mass) <= trace_constants(batch, order)


@pytest.mark.parametrize(("boundary", "alpha"), [("dirichlet", np.inf), ("neumann", 0)])
@pytest.mark.parametrize("size", [(1.7, 1), (1.7, 1, 1.3)])
def test_weyls_law_counts_the_walls(size, boundary, alpha):
    shape, stretch = (shapes.rectangle, shapes.box)[len(size) - 2], np.arange(1, len(size) + 1)
    problem = scalar_problem(shape(size * stretch), A=np.diag(stretch**2.0), boundary=boundary)
    exact, weyl = known.box(150, *size, alpha=alpha), WeylLaw(problem)
    # Without the walls, the counts would be off by a tenth in the plane and a third in space.
    counts = np.array([weyl.below(value) for value in exact[100:]])
    assert np.mean(counts / np.arange(100.5, 150)) == pytest.approx(1, abs=0.06)
