"""Forms assembled into PETSc matrices, vectors, and arrays by cell."""

from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx.fem import Function, FunctionSpace

from rtpost._mesh.domain import owned_cells
from rtpost._mesh.functions.cell_coefficients import to_cell_coefficients
from rtpost._scalar.ufl.coefficients import Coefficients
from rtpost._scalar.ufl.jit import compiled
from rtpost._scalar.ufl.spaces import boundary_conditions


def matrix(k: Coefficients, form: ufl.Form, diagonal: float) -> PETSc.Mat:
    """The matrix of `form`, with only `diagonal` left where an essential condition holds."""
    conditions, kernel = boundary_conditions(k, _test_space(form)), compiled(k, form)
    result = dolfinx.fem.petsc.create_matrix(kernel)
    result.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)  # most of a mixed mass matrix
    dolfinx.fem.petsc.assemble_matrix(result, kernel, conditions, diag=diagonal)
    result.assemble()
    return result


def vector(k: Coefficients, form: ufl.Form) -> Function:
    """The vector of `form`, summed over the ranks, held as a function of its test space."""
    result = Function(_test_space(form), dtype=k._dtype)
    dolfinx.fem.assemble_vector(result.x.array, compiled(k, form))
    result.x.scatter_reverse(dolfinx.la.InsertMode.add)
    result.x.scatter_forward()
    return result


def cell_blocks(k: Coefficients, form: ufl.Form) -> np.ndarray:
    """The matrices (cells, n, n) of a bilinear form on a broken scalar space."""
    dofs = _test_space(form).dofmap.list[: owned_cells(k._problem.domain)]
    entries = dolfinx.fem.assemble_matrix(compiled(k, form)).data
    # Each row holds its cell's n columns, in the order of their numbers.
    rows = entries[: dofs.size * dofs.shape[1]].reshape(dofs.size, dofs.shape[1])
    return rows[dofs[:, :, None], dofs.argsort().argsort()[:, None]]


def owned_entries(function: Function) -> np.ndarray:
    """The entries of `function` that this rank owns, as a view."""
    return function.x.array[: function.function_space.dofmap.index_map.size_local]


def cell_values(space: FunctionSpace, rows: np.ndarray, part: int | None = None) -> np.ndarray:
    """`to_cell_coefficients` of each function, or of a `part` of it, whose owned entries are in `rows`."""
    function, values = Function(space, dtype=rows.dtype), []
    view = function if part is None else function.sub(part)
    for row in rows:
        owned_entries(function)[:] = row
        function.x.scatter_forward()
        values.append(to_cell_coefficients(view))
    return np.array(values)


def _test_space(form: ufl.Form) -> FunctionSpace:
    return form.arguments()[0].ufl_function_space()


def real_unless(values: np.ndarray, *sources: Any) -> np.ndarray:
    """`values` as real numbers, unless one of their `sources`, arrays or types, is complex."""
    return values if np.result_type(*sources).kind == "c" else values.real
