"""Working with PETSc: its options, the lifetimes of its objects, and matrices from local rows."""

import ctypes
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, Self

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse

from rtpost._runtime.errors import RtpostError

COMPLEX_BUILD = np.issubdtype(PETSc.ScalarType, np.complexfloating)
# The packages that the default options ask for: PETSc's key for each, and its own name.
SOLVER_PACKAGES = {"mumps": "MUMPS", "superlu_dist": "SuperLU_DIST"}
_gil_released = ContextVar("gil_released", default=False)


@contextmanager
def releasing_the_gil() -> Iterator[None]:
    """Let other threads run during `set_up` within the block. They must not use PETSc."""
    token = _gil_released.set(True)
    try:
        yield
    finally:
        _gil_released.reset(token)


def set_up(ksp: PETSc.KSP) -> None:
    """Factor the matrix of `ksp`, or make its preconditioner.

    This calls the C library directly, since petsc4py would always hold the GIL meanwhile.
    """
    library = (ctypes.CDLL if _gil_released.get() else ctypes.PyDLL)(PETSc.__file__)
    for function in (library.KSPSetUp, library.KSPSetUpOnBlocks):
        if code := function(ctypes.c_void_p(ksp.handle)):
            raise PETSc.Error(code)


def has_package(key: str) -> bool:
    """Whether PETSc was built with this package."""
    return bool(PETSc.Sys.hasExternalPackage(key))


@contextmanager
def temporary_options(
    prefix: str, options: Mapping[str, Any], *, override: bool = False
) -> Iterator[None]:
    """Set options within the block, and leave none behind. The user's win, unless `override`."""
    database = PETSc.Options(prefix)
    present = {key: database.getString(key) for key in options if database.hasName(key)}
    changed = [key for key in options if override or key not in present]
    for key in changed:
        database[key] = options[key]
    try:
        yield
    finally:
        for key in changed:
            del database[key]
            if key in present:
                database[key] = present[key]


@contextmanager
def hidden_options(prefix: str, *, but: Collection[str]) -> Iterator[None]:
    """Remove the user's options under `prefix` within the block, except those named in `but`."""
    database = PETSc.Options()
    allowed = {prefix + name for name in but}
    given = {name: one for name, one in database.getAll().items() if name.lower() not in allowed}
    hidden = {name: value for name, value in given.items() if name.lower().startswith(prefix)}
    for name in hidden:
        del database[name]
    try:
        yield
    finally:
        for name, value in hidden.items():
            database[name] = value


class Resources:
    """Owns PETSc objects and other `Resources`, and destroys them at the end of a `with` block.

    Destruction is collective, so it cannot be left to Python's garbage collector.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self._owned: list[Any] = []

    def own[T](self, resource: T) -> T:
        """Take `resource` over, and return it."""
        self._owned.append(resource)
        return resource

    def destroy(self) -> None:
        """Destroy all that is owned, the latest first. Collective."""
        while self._owned:
            self._owned.pop().destroy()

    @contextmanager
    def destroyed_on_failure(self) -> Iterator[None]:
        """For constructors: destroy what is owned only if the block fails."""
        try:
            yield
        except RtpostError:
            self.destroy()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        # After an error on this rank alone, a collective call would hang.
        if error is None or isinstance(error, RtpostError) or self.comm.size == 1:
            self.destroy()


def distributed_matrix(
    comm: MPI.Comm, rows: scipy.sparse.csr_array, columns: int, *, upper: bool
) -> PETSc.Mat:
    """A matrix from this rank's `rows`, which hold only the upper triangle if `upper`.

    The rank owns `columns` of the columns, which are numbered globally.
    """
    rows.sort_indices()
    indices = (one.astype(PETSc.IntType, copy=False) for one in (rows.indptr, rows.indices))
    arrays = (*indices, rows.data.astype(PETSc.ScalarType, copy=False))
    size = ((rows.shape[0], None), (columns, rows.shape[1]))
    if upper:
        return PETSc.Mat().createSBAIJ(size, 1, csr=arrays, comm=comm)
    return PETSc.Mat().createAIJ(size, csr=arrays, comm=comm)


def matrix_times(matrix: PETSc.Mat, rows: np.ndarray, *, real: bool = True) -> np.ndarray:
    """The products of a square matrix and each of the vectors in `rows`. Collective.

    If the matrix is `real`, real vectors get real products, and complex ones work in any build.
    """
    if real and np.iscomplexobj(rows):
        return matrix_times(matrix, rows.real) + 1j * matrix_times(matrix, rows.imag)
    products, (x, y) = np.empty(rows.shape, float if real else complex), matrix.createVecs()
    for row, product in zip(rows, products, strict=True):
        x.array[:] = row
        matrix.mult(x, y)
        product[:] = y.array_r.real if real else y.array_r
    x.destroy()
    y.destroy()
    return products


@cache
def reserve_blas_buffers() -> None:
    """Have the BLAS of NumPy, SciPy and PETSc allocate their work arrays now, while there is room.

    OpenBLAS ends the process if it finds no memory for them. Once allocated, they are kept.
    """
    np.linalg.cholesky(np.eye(2))
    scipy.linalg.cholesky(np.eye(2))
    matrix = PETSc.Mat().createDense(2, array=np.eye(2, dtype=PETSc.ScalarType), comm=MPI.COMM_SELF)
    matrix.assemble()
    order = PETSc.IS().createStride(2, comm=MPI.COMM_SELF)
    matrix.factorLU(order, order)
    matrix.destroy()
    order.destroy()
