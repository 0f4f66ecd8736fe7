"""Forms compiled, and assembled into PETSc matrices, vectors, and arrays by cell.

Compilation survives concurrent jobs and killed compilers. Nothing here depends on the equation.
"""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from cffi import VerificationError
from dolfinx.fem import DirichletBC, Function, FunctionSpace, functionspace
from ufl import inner

from rtpost._mesh.domain import Domain, num_owned_cells
from rtpost._mesh.functions.cell_coefficients import to_cell_coefficients
from rtpost._runtime.errors import SolverError
from rtpost._runtime.parallel import shared_errors

# By default FFCx takes a basis function's value for 1 if it is within 1e-6 of it.
_EXACT_TABLES = {"table_rtol": 1e-14, "table_atol": 1e-14}


@dataclass(frozen=True)
class Assembler:
    """Compiles and assembles forms on a `domain`. Every method is collective.

    All functions and constants in the forms must have the scalar type `dtype`.
    """

    domain: Domain
    dtype: np.dtype

    def matrix(self, form: ufl.Form, conditions: list[DirichletBC], diagonal: float) -> PETSc.Mat:
        """The matrix of `form`, with only `diagonal` in the rows and columns of `conditions`."""
        kernel = self._compiled(form)
        result = dolfinx.fem.petsc.create_matrix(kernel)
        result.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)  # most of a mixed mass matrix
        dolfinx.fem.petsc.assemble_matrix(result, kernel, conditions, diag=diagonal)
        result.assemble()
        return result

    def vector(self, form: ufl.Form) -> Function:
        """The vector of `form`, summed over the ranks, held as a function of its test space."""
        result = Function(_test_space(form), dtype=self.dtype)
        dolfinx.fem.assemble_vector(result.x.array, self._compiled(form))
        result.x.scatter_reverse(dolfinx.la.InsertMode.add)
        result.x.scatter_forward()
        return result

    def cell_matrices(self, form: ufl.Form) -> np.ndarray:
        """The matrices (cells, n, n) of a bilinear form on a broken scalar space."""
        dofs = _test_space(form).dofmap.list[: num_owned_cells(self.domain)]
        entries = dolfinx.fem.assemble_matrix(self._compiled(form)).data
        # Each row holds its cell's n columns, in the order of their numbers.
        rows = entries[: dofs.size * dofs.shape[1]].reshape(dofs.size, dofs.shape[1])
        return rows[dofs[:, :, None], dofs.argsort().argsort()[:, None]]

    def cell_integrals(self, *forms: ufl.Form) -> np.ndarray:
        """The values of some functionals on each cell, as (forms, cells)."""
        return to_cell_coefficients(self.vector(by_cell(*forms))).T

    def _compiled(self, form: ufl.Form) -> dolfinx.fem.Form:
        """`dolfinx.fem.form`, in a folder of the form cache that one job at a time may write."""
        folder = dolfinx.jit.get_options()["cache_dir"] / "rtpost"
        options = {"form_compiler_options": _EXACT_TABLES, "jit_options": {"cache_dir": folder}}
        with _cache_lock(self.domain.comm, folder), _compiler_errors():
            return dolfinx.fem.form(form, dtype=self.dtype, **options)


def by_cell(*forms: ufl.Form) -> ufl.Form:
    """A linear form on DG₀ whose entries are each cell's share of a functional.

    For several functionals, the space has a component for each.
    """
    domain = forms[0].ufl_domain()
    mesh = dolfinx.mesh.Mesh(domain.ufl_cargo(), domain)
    test = ufl.TestFunction(functionspace(mesh, ("DG", 0, (len(forms),))))
    integrals = [
        integral.reconstruct(integrand=inner(integral.integrand(), test[index]))
        for index, form in enumerate(forms)
        for integral in form.integrals()
    ]
    return ufl.Form(integrals)


def owned_entries(function: Function) -> np.ndarray:
    """The entries of `function` that this rank owns, as a view."""
    return function.x.array[: function.function_space.dofmap.index_map.size_local]


def cell_values(space: FunctionSpace, rows: np.ndarray, part: int | None = None) -> np.ndarray:
    """The coefficients (functions, cells, n) of the functions whose owned entries are the `rows`.

    In a mixed space, `part` selects one of the subspaces. Collective.
    """
    function, values = Function(space, dtype=rows.dtype), []
    view = function if part is None else function.sub(part)
    for row in rows:
        owned_entries(function)[:] = row
        function.x.scatter_forward()
        values.append(to_cell_coefficients(view))
    return np.array(values)


def real_unless_complex(values: np.ndarray, *sources: Any) -> np.ndarray:
    """`values` as real numbers, unless one of their `sources`, arrays or types, is complex.

    The complex build of DOLFINx gives complex arrays even for a real problem.
    """
    return values if np.result_type(*sources).kind == "c" else values.real


def _test_space(form: ufl.Form) -> FunctionSpace:
    """The space of a form's test function."""
    return form.arguments()[0].ufl_function_space()


@contextmanager
def _cache_lock(comm: MPI.Comm, folder: Path) -> Iterator[None]:
    """Hold the lock of a cache `folder` on rank 0, and clear away unfinished compilations."""
    lock = None
    with shared_errors(comm):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = (folder / "lock").open("w") if comm.rank == 0 else None
        except OSError as error:
            raise SolverError(f"cannot write the form cache: {error}; set XDG_CACHE_HOME") from None
    if lock is None:
        yield
        return
    with lock:
        with suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
            # A lock dies with its job, so these are left by a killed one. FFCx would wait for them.
            names = set(os.listdir(folder))
            for name in names:
                if name.endswith(".c") and f"{name}.cached" not in names:
                    (folder / name).unlink()
        yield


@contextmanager
def _compiler_errors() -> Iterator[None]:
    """Turn a failure of the C compiler into a `SolverError` that says what is needed."""
    try:
        yield
    except (VerificationError, RuntimeError) as error:
        # On several ranks, DOLFINx raises one error on all in place of the compiler's.
        if not isinstance(error, VerificationError) and "JIT" not in str(error):
            raise
        raise SolverError(
            "cannot compile a UFL form, which needs a C compiler and Python's headers; the "
            f"default solver needs neither ({' '.join(str(error).split())})"
        ) from error
