"""Dominant invariant subspaces of an operator, from SLEPc."""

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

_PREFIX = "rtpost_"


@dataclass(frozen=True)
class Operator:
    """A linear map of distributed vectors. `apply` maps the rows, `owned` long, of an array."""

    comm: MPI.Comm
    owned: int
    apply: Callable[[np.ndarray], np.ndarray]
    symmetric: bool
    real: bool

    @property
    def size(self) -> int:
        """The dimension. Collective."""
        return global_sum(self.comm, self.owned)

    def mult(self, shell: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The product, as a PETSc shell matrix calls it."""
        y.array[:] = self.apply(x.array_r[None])[0]


@dataclass(frozen=True)
class Effort:
    """The accuracy to reach, within so many `restarts` of a basis of at least `width` vectors."""

    tol: float
    restarts: int
    width: int = 0

    def basis_size(self, count: int) -> int:
        """How many Krylov vectors serve for `count` eigenvalues."""
        return max(min(2 * count + 4, 3 * count // 2 + 24), 10, self.width)

    def fills(self, size: int, count: int, known: np.ndarray | None) -> bool:
        """Whether the basis would take so much of a space of this `size` that all of it serves."""
        return size <= 2 * (self.basis_size(count) + (0 if known is None else len(known)))


def dominant_subspace(
    operator: Operator, count: int, start: np.ndarray, known: np.ndarray | None, effort: Effort
) -> np.ndarray:
    """Orthonormal rows that span the eigenvectors of the `count` largest eigenvalues."""
    if effort.fills(size := operator.size, count, known):
        return _whole_space(operator, size, known)
    with Resources(operator.comm) as work:
        sizes = ((operator.owned, size),) * 2
        shell = work.own(PETSc.Mat().createPython(sizes, operator, comm=operator.comm))
        shell.setUp()
        eps, kinds = work.own(SLEPc.EPS().create(operator.comm)), SLEPc.EPS.ProblemType
        eps.setOperators(shell)
        eps.setProblemType(kinds.HEP if operator.symmetric else kinds.NHEP)
        configure(eps, count, effort, {"eps_largest_magnitude": True})
        basis = invariant_subspace(work, eps, shell, start, known)
    return _real_span(operator.comm, basis) if COMPLEX_BUILD and operator.real else basis


def configure(eps: SLEPc.EPS, count: int, effort: Effort, options: dict[str, Any]) -> None:
    """Set the solver's sizes and `options`, unless the user has given others."""
    eps.setOptionsPrefix(_PREFIX)
    eps.setDimensions(count, effort.basis_size(count))
    eps.setTolerances(effort.tol, effort.restarts)
    with temporary_options(_PREFIX, options):
        eps.setFromOptions()


def invariant_subspace(
    work: Resources, eps: SLEPc.EPS, matrix: PETSc.Mat, start: np.ndarray, known: np.ndarray | None
) -> np.ndarray:
    """Rows that span what `eps` finds from `start`, with the rows of `known` deflated."""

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


def _whole_space(operator: Operator, size: int, known: np.ndarray | None) -> np.ndarray:
    basis = np.eye(size)
    if known is not None and len(known):
        basis = scipy.linalg.null_space(np.hstack(operator.comm.allgather(known)).conj()).T
    first = global_offset(operator.comm, operator.owned)
    return operator.comm.bcast(basis)[:, first : first + operator.owned]


def _real_span(comm: MPI.Comm, basis: np.ndarray) -> np.ndarray:
    parts = np.concatenate([basis.real, basis.imag])
    squares, directions = comm.bcast(np.linalg.eigh(global_sum(comm, parts @ parts.T)))
    keep = squares > 1e-6
    return (directions[:, keep] / np.sqrt(squares[keep])).T @ parts
