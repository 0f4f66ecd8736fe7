"""Rayleigh–Ritz for small Gram matrices, and the order and the clusters of eigenvalues.

For trial functions ψⱼ and test functions φᵢ, `energy` holds a(ψⱼ, φᵢ) and `mass` holds m(ψⱼ, φᵢ).
Results are broadcast, since LAPACK may answer differently on different processors.
"""

from itertools import pairwise

from mpi4py import MPI

import numpy as np
import scipy.linalg

_DEPENDENT = 1e-9  # the least eigenvalue of a normalised Gram matrix that counts
_SAME_REAL_PART = 1e-8  # the relative difference within which real parts count as equal


def rayleigh_ritz(
    comm: MPI.Comm, energy: np.ndarray, mass: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Ascending Ritz values, and mass-orthonormal columns of weights, for Hermitian matrices.

    On a very coarse mesh the functions may be dependent, and then there are fewer values.
    """
    sizes = np.sqrt(np.diag(mass).real)
    scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > _DEPENDENT)
    squares, directions = np.linalg.eigh(scales[:, None] * mass * scales)
    keep = squares > _DEPENDENT
    basis = scales[:, None] * directions[:, keep] / np.sqrt(squares[keep])
    if keep.all():
        # Löwdin's basis stays near the functions, so small values keep their digits.
        basis = basis @ directions.conj().T
    weights = basis @ np.linalg.eigh(basis.conj().T @ energy @ basis)[1]
    values = quadratic_forms(energy, weights).real / quadratic_forms(mass, weights).real
    order = np.argsort(values)
    return comm.bcast((values[order], weights[:, order]))


def two_sided_rayleigh_ritz(
    comm: MPI.Comm, energy: np.ndarray, mass: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Petrov–Galerkin values, with right and left weights such that leftᵀ · mass · right = I.

    The values come by increasing real part. If the functions are dependent there are none.
    """
    if np.linalg.svd(mass, compute_uv=False)[-1] < _DEPENDENT:
        return np.empty(0), mass[:, :0], mass[:, :0]
    values, right = np.linalg.eig(scipy.linalg.solve(mass, energy))
    order = by_real_part(values)
    right = right[:, order]
    return comm.bcast((values[order], right, np.linalg.inv(mass @ right).T))


def quadratic_forms(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """xᴴ · matrix · x for each x among the `columns`."""
    return np.sum(columns.conj() * (matrix @ columns), axis=0)


def clusters(values: np.ndarray, width: float | np.ndarray) -> list[slice]:
    """The runs of consecutive `values` in which neighbours are no further apart than `width`."""
    breaks = [0, *(np.flatnonzero(abs(np.diff(values)) > width) + 1), len(values)]
    return [slice(start, stop) for start, stop in pairwise(breaks)]


def by_real_part(values: np.ndarray) -> np.ndarray:
    """The indices that sort `values` by real part, and in case of a tie by imaginary part."""
    order = np.argsort(values.real, kind="stable")
    if np.iscomplexobj(values):
        for run in clusters(values.real[order], _SAME_REAL_PART * abs(values[order][1:])):
            order[run] = order[run][np.argsort(values.imag[order[run]], kind="stable")]
    return order
