"""`MatrixEigenproblem` against the closed-form spectra of bilinear elements on uniform grids."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse
from launch import run

from rtpost import InputError
from rtpost._linalg.matrices import MatrixEigenproblem
from rtpost._linalg.petsc import COMPLEX_BUILD, distributed_matrix, matrix_times

COMM = MPI.COMM_WORLD


def clamped_square(cells, *, phases=False, lowered=0.0):
    """K − lowered·M and M for the Laplacian on the unit square, and their eigenvalues.

    Most eigenvalues are double. `phases` makes the matrices complex by a unitary change of basis.
    """
    h, inner = 1 / cells, scipy.sparse.diags_array(np.r_[0.0, np.ones(cells - 1), 0.0])
    k, m = (
        inner @ scipy.sparse.diags_array(row, offsets=[-1, 0, 1], shape=inner.shape) @ inner
        for row in ([-1 / h, 2 / h, -1 / h], [h / 6, 2 * h / 3, h / 6])
    )
    M = scipy.sparse.kron(m, m)
    K = scipy.sparse.kron(k, m) + scipy.sparse.kron(m, k) - lowered * M
    K += scipy.sparse.diags_array(1.0 * (M.diagonal() == 0))
    if phases:
        unitary = scipy.sparse.diags_array(np.exp(1j * np.arange(K.shape[0]) ** 2))
        K, M = (unitary.conj() @ matrix @ unitary for matrix in (K, M))
    # On three ranks or more, the last owns no row.
    rows = [*np.array_split(np.arange(K.shape[0]), min(COMM.size, 2)), *[[]] * COMM.size][COMM.rank]
    K, M = (
        distributed_matrix(COMM, scipy.sparse.csr_array(matrix)[rows], len(rows), upper=False)
        for matrix in (K, M)
    )
    cosines = np.cos(np.pi * h * np.arange(1, cells))
    line = 6 / h**2 * (1 - cosines) / (2 + cosines)
    return K, M, np.sort(np.add.outer(line, line).ravel()) - lowered


def check_eigenpairs(cells, places, *, phases=False, lowered=0.0, scale=20.0):
    K, M, exact = clamped_square(cells, phases=phases, lowered=lowered)
    problem = MatrixEigenproblem(COMM, K, M, dim=2, scale=scale, floor=-lowered)
    values, vectors = problem.eigenpairs(places)
    np.testing.assert_allclose(values, exact[places], rtol=1e-10)
    assert np.iscomplexobj(vectors) == phases
    forces, masses = (matrix_times(matrix, vectors, real=not phases) for matrix in (K, M))
    gram = COMM.allreduce(vectors.conj() @ masses.T)
    np.testing.assert_allclose(gram, np.eye(len(places)), atol=1e-9)
    np.testing.assert_allclose(forces, values[:, None] * masses, atol=1e-7 * abs(values).max())
    for matrix in (K, M):
        matrix.destroy()


@pytest.mark.complex_build
def test_counts_and_places_that_hold_nothing():
    K, M, exact = clamped_square(12)
    problem = MatrixEigenproblem(COMM, K, M, dim=2, scale=20.0)
    for value in (-1.0, 10.0, 60.0, 1000.0, 1e6, math.inf):
        assert problem.count_below(value) == np.sum(exact < value)
    assert problem.eigenpairs(range(5, 5))[1].shape == (0, K.getLocalSize()[0])
    with pytest.raises(InputError, match="only 121"):
        problem.eigenpairs(range(120, 122))
    for matrix in (K, M):
        matrix.destroy()


@pytest.mark.complex_build
@pytest.mark.parametrize(
    ("cells", "places"),
    [(20, range(1)), (20, range(12)), (20, range(2, 9)), (20, range(355, 361)), (4, range(9))],
)
def test_eigenpairs_at_any_places(cells, places):
    check_eigenpairs(cells, places)
    if COMPLEX_BUILD:
        check_eigenpairs(cells, places, phases=True)


@pytest.mark.parametrize("places", [range(6), range(3, 8)])
@pytest.mark.parametrize("given", [{"lowered": 70.0}, {"scale": 1e-2}, {"scale": 1e5}])
def test_negative_eigenvalues_and_a_poor_scale(places, given):
    check_eigenpairs(20, places, **given)


@pytest.mark.complex_build
def test_three_ranks_of_which_one_owns_nothing():
    finished = run("-m", "mpi4py", __file__, ranks=3)
    assert finished.returncode == 0, finished.stderr


if __name__ == "__main__":
    check_eigenpairs(8, range(3))
    check_eigenpairs(8, range(2, 4), phases=COMPLEX_BUILD)
    check_eigenpairs(4, range(9), phases=COMPLEX_BUILD)
