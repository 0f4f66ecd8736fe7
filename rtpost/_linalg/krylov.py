"""The calls to SLEPc's Krylov–Schur method, which give dominant invariant subspaces."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np
import scipy.linalg

from rtpost._linalg.petsc import COMPLEX_BUILD, Resources, temporary_options
from rtpost._runtime.parallel import global_offset, global_sum

_PREFIX = "rtpost_"  # of the options of SLEPc's solver
_DEPENDENT = 1e-6  # the least Gram eigenvalue that counts, among real and imaginary parts


@dataclass(frozen=True)
class Operator:
    """A linear map of distributed vectors, of which this rank has `owned` entries.

    `apply` maps each row of an array (vectors, owned).
    """

    comm: MPI.Comm
    owned: int
    apply: Callable[[np.ndarray], np.ndarray]
    hermitian: bool
    real: bool

    def mult(self, shell: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The product, as a PETSc shell matrix calls it."""
        y.array[:] = self.apply(x.array_r[None])[0]


@dataclass(frozen=True)
class KrylovSettings:
    """Reach the tolerance `tol` within so many `restarts`, with at least `min_basis` vectors."""

    tol: float
    restarts: int
    min_basis: int = 0

    def basis_size(self, count: int) -> int:
        """How many Krylov vectors serve for `count` eigenvalues."""
        return max(min(2 * count + 4, 3 * count // 2 + 24), 10, self.min_basis)

    def fills_space(self, size: int, count: int, known: np.ndarray | None) -> bool:
        """Whether the Krylov and the `known` vectors would fill half of a space of this `size`.

        Rayleigh–Ritz on the whole space then replaces the iteration.
        """
        return size <= 2 * (self.basis_size(count) + (0 if known is None else len(known)))


def dominant_subspace(
    operator: Operator,
    count: int,
    start: np.ndarray,
    known: np.ndarray | None,
    settings: KrylovSettings,
) -> np.ndarray:
    """Orthonormal rows that span the eigenvectors of the `count` eigenvalues of largest modulus.

    The arguments and the number of rows are as in `Pencil.dominant`.
    """
    size = global_sum(operator.comm, operator.owned)
    if settings.fills_space(size, count, known):
        return _whole_space(operator, size, known)
    with Resources(operator.comm) as work:
        sizes = ((operator.owned, size),) * 2
        shell = work.own(PETSc.Mat().createPython(sizes, operator, comm=operator.comm))
        shell.setUp()
        eps, kinds = work.own(SLEPc.EPS().create(operator.comm)), SLEPc.EPS.ProblemType
        eps.setOperators(shell)
        eps.setProblemType(kinds.HEP if operator.hermitian else kinds.NHEP)
        configure(eps, count, settings, {"eps_largest_magnitude": True})
        basis = invariant_subspace(work, eps, shell, start, known)
    if COMPLEX_BUILD and operator.real:
        parts = np.concatenate([basis.real, basis.imag])
        gram = global_sum(operator.comm, parts @ parts.T)
        return orthonormal_span(operator.comm, parts, gram, _DEPENDENT)
    return basis


def configure(
    eps: SLEPc.EPS, count: int, settings: KrylovSettings, options: dict[str, Any]
) -> None:
    """Prepare `eps` for `count` eigenvalues. The user's options override those given here."""
    eps.setOptionsPrefix(_PREFIX)
    eps.setDimensions(count, settings.basis_size(count))
    eps.setTolerances(settings.tol, settings.restarts)
    with temporary_options(_PREFIX, options):
        eps.setFromOptions()


def invariant_subspace(
    work: Resources, eps: SLEPc.EPS, matrix: PETSc.Mat, start: np.ndarray, known: np.ndarray | None
) -> np.ndarray:
    """Run `eps` from `start`, with the rows of `known` deflated, for rows that span what it finds.

    Vectors are laid out as for `matrix`, and `work` takes over the PETSc objects that are made.
    """

    def vector(values: np.ndarray) -> PETSc.Vec:
        result = work.own(matrix.createVecRight())
        result.array[:] = values
        return result

    eps.setInitialSpace(vector(start.ravel()))
    if known is not None and len(known):
        eps.setDeflationSpace([vector(row) for row in known])
    try:
        eps.solve()
    except (PETSc.Error, SystemError):
        eps.incRef()  # SLEPc cannot destroy a solver that was left in the middle of a step
        raise
    # These are Schur vectors, unless SLEPc has had to turn them into eigenvectors.
    columns, column = work.own(eps.getBV()), work.own(matrix.createVecRight())
    found = np.empty((eps.getConverged(), start.size), PETSc.ScalarType)
    for index, row in enumerate(found):
        columns.copyVec(index, column)
        row[:] = column.array_r
    return found


def orthonormal_span(
    comm: MPI.Comm, rows: np.ndarray, gram: np.ndarray, threshold: float
) -> np.ndarray:
    """An orthonormal basis for `rows`, less the directions where `gram` is below `threshold`."""
    squares, directions = comm.bcast(np.linalg.eigh(gram))
    keep = squares > threshold
    return (directions[:, keep] / np.sqrt(squares[keep])).T @ rows


def _whole_space(operator: Operator, size: int, known: np.ndarray | None) -> np.ndarray:
    """Orthonormal rows that span the complement of the `known` ones."""
    basis = np.eye(size)
    if known is not None and len(known):
        basis = scipy.linalg.null_space(np.hstack(operator.comm.allgather(known)).conj()).T
    first = global_offset(operator.comm, operator.owned)
    return operator.comm.bcast(basis)[:, first : first + operator.owned]
