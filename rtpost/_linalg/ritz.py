"""The best eigenvalues that a set of conforming functions gives."""

from mpi4py import MPI

import numpy as np
import scipy.linalg

from rtpost._scalar.spectrum.pairs import by_real_part

_DEPENDENT = 1e-9  # the least eigenvalue of a normalised Gram matrix that counts


def quadratic_forms(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """xᴴ · matrix · x for each of the `columns`."""
    return np.sum(columns.conj() * (matrix @ columns), axis=0)


def rayleigh_ritz(
    comm: MPI.Comm, energy: np.ndarray, mass: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Ritz values, and mass-orthonormal columns of weights, for Hermitian Gram matrices.

    On a very coarse mesh the functions may be dependent, and then there are fewer values.
    """
    sizes = np.sqrt(np.diag(mass).real)
    scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > _DEPENDENT)
    squares, directions = np.linalg.eigh(scales[:, None] * mass * scales)
    keep = squares > _DEPENDENT
    basis = scales[:, None] * directions[:, keep] / np.sqrt(squares[keep])
    if keep.all():
        # This stays near the functions, so small values keep their digits.
        basis = basis @ directions.conj().T
    weights = basis @ np.linalg.eigh(basis.conj().T @ energy @ basis)[1]
    values = quadratic_forms(energy, weights).real / quadratic_forms(mass, weights).real
    order = np.argsort(values)
    return comm.bcast((values[order], weights[:, order]))


def two_sided_rayleigh_ritz(
    comm: MPI.Comm, energy: np.ndarray, mass: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Petrov–Galerkin values, with right and left weights such that leftᵀ · mass · right = I.

    If the functions are dependent there are no values.
    """
    if np.linalg.svd(mass, compute_uv=False)[-1] < _DEPENDENT:
        return np.empty(0), mass[:, :0], mass[:, :0]
    values, right = np.linalg.eig(scipy.linalg.solve(mass, energy))
    order = by_real_part(values)
    right = right[:, order]
    return comm.bcast((values[order], right, np.linalg.inv(mass @ right).T))
