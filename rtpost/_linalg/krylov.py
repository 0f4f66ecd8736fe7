"""Dominant invariant subspaces of an operator, from SLEPc."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np
import scipy.linalg

from rtpost._linalg.petsc import COMPLEX_BUILD, Resources, temporary_options
from rtpost._parallel import offset, total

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
        return total(self.comm, self.owned)

    def mult(self, shell: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The product, as a PETSc shell matrix calls it."""
        y.array[:] = self.apply(x.array_r[None])[0]


def dominant_subspace(
    operator: Operator,
    count: int,
    start: np.ndarray,
    *,
    tol: float,
    restarts: int,
    width: int = 0,
    known: np.ndarray | None = None,
) -> np.ndarray:
    """Orthonormal rows that span the eigenvectors of the `count` largest eigenvalues.

    The rows of `known` are deflated, and the Krylov basis has at least `width` vectors. There are
    fewer rows if `restarts` do not suffice, and there may be more.
    A real operator gets real rows.
    """
    size, deflated = operator.size, 0 if known is None else len(known)
    width = max(2 * count + 4, 10, width)
    if size <= 2 * (width + deflated):
        return _whole_space(operator, size, known)
    with Resources(operator.comm) as work:
        sizes = ((operator.owned, size),) * 2
        shell = work.own(PETSc.Mat().createPython(sizes, operator, comm=operator.comm))
        shell.setUp()

        def vector(values: np.ndarray) -> PETSc.Vec:
            result = work.own(shell.createVecRight())
            result.array[:] = values
            return result

        eps = work.own(SLEPc.EPS().create(operator.comm))
        eps.setOptionsPrefix(_PREFIX)
        eps.setOperators(shell)
        kinds = SLEPc.EPS.ProblemType
        eps.setProblemType(kinds.HEP if operator.symmetric else kinds.NHEP)
        eps.setDimensions(count, width)
        eps.setTolerances(tol, restarts)
        eps.setInitialSpace(vector(start))
        if known is not None and deflated:
            eps.setDeflationSpace([vector(row) for row in known])
        with temporary_options(_PREFIX, {"eps_largest_magnitude": True}):
            eps.setFromOptions()
        try:
            eps.solve()
        except (PETSc.Error, SystemError) as error:
            eps.incRef()  # SLEPc cannot destroy a solver that was left in the middle of a step
            if isinstance(wrapped := error.__cause__, PETSc.Error):  # as slepc4py reports it
                raise wrapped from wrapped.__cause__
            raise
        found = [work.own(v).array_r for v in eps.getInvariantSubspace()]
        basis = np.array(found).reshape(len(found), operator.owned)
        del found
    return _real_span(operator.comm, basis) if COMPLEX_BUILD and operator.real else basis


def _whole_space(operator: Operator, size: int, known: np.ndarray | None) -> np.ndarray:
    basis = np.eye(size)
    if known is not None and len(known):
        basis = scipy.linalg.null_space(np.hstack(operator.comm.allgather(known)).conj()).T
    first = offset(operator.comm, operator.owned)
    return operator.comm.bcast(basis)[:, first : first + operator.owned]


def _real_span(comm: MPI.Comm, basis: np.ndarray) -> np.ndarray:
    parts = np.concatenate([basis.real, basis.imag])
    squares, directions = comm.bcast(np.linalg.eigh(total(comm, parts @ parts.T)))
    keep = squares > 1e-6
    return (directions[:, keep] / np.sqrt(squares[keep])).T @ parts
