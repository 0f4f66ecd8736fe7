"""Forms assembled into PETSc matrices, vectors, and arrays by cell. It knows no equation."""

from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx.fem import DirichletBC, Function, FunctionSpace, functionspace
from ufl import inner

from rtpost._mesh.domain import Domain, owned_cells
from rtpost._mesh.functions.cell_coefficients import to_cell_coefficients
from rtpost._scalar.ufl.jit import compiled


@dataclass(frozen=True)
class Assembler:
    """Compiles and assembles forms on a `domain`. Every method is collective.

    All functions and constants in the forms must have the scalar type `dtype`.
    """

    domain: Domain
    dtype: np.dtype

    def matrix(self, form: ufl.Form, conditions: list[DirichletBC], diagonal: float) -> PETSc.Mat:
        """The matrix of `form`, with only `diagonal` in the rows and columns of `conditions`."""
        kernel = compiled(form, self.domain.comm, self.dtype)
        result = dolfinx.fem.petsc.create_matrix(kernel)
        result.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)  # most of a mixed mass matrix
        dolfinx.fem.petsc.assemble_matrix(result, kernel, conditions, diag=diagonal)
        result.assemble()
        return result

    def vector(self, form: ufl.Form) -> Function:
        """The vector of `form`, summed over the ranks, held as a function of its test space."""
        result = Function(_test_space(form), dtype=self.dtype)
        dolfinx.fem.assemble_vector(result.x.array, compiled(form, self.domain.comm, self.dtype))
        result.x.scatter_reverse(dolfinx.la.InsertMode.add)
        result.x.scatter_forward()
        return result

    def cell_matrices(self, form: ufl.Form) -> np.ndarray:
        """The matrices (cells, n, n) of a bilinear form on a broken scalar space."""
        dofs = _test_space(form).dofmap.list[: owned_cells(self.domain)]
        entries = dolfinx.fem.assemble_matrix(compiled(form, self.domain.comm, self.dtype)).data
        # Each row holds its cell's n columns, in the order of their numbers.
        rows = entries[: dofs.size * dofs.shape[1]].reshape(dofs.size, dofs.shape[1])
        return rows[dofs[:, :, None], dofs.argsort().argsort()[:, None]]

    def cell_integrals(self, *forms: ufl.Form) -> np.ndarray:
        """The values of some functionals on each cell, as (forms, cells)."""
        return to_cell_coefficients(self.vector(by_cell(*forms))).T


def by_cell(*forms: ufl.Form) -> ufl.Form:
    """A linear form on DG₀ whose entries are each cell's share of a functional.

    For several functionals, the space has a component for each.
    """
    domain = forms[0].ufl_domain()
    mesh = dolfinx.mesh.Mesh(domain.ufl_cargo(), domain)
    test = ufl.TestFunction(functionspace(mesh, ("DG", 0, (len(forms),))))
    return ufl.Form(
        [
            integral.reconstruct(integrand=inner(integral.integrand(), test[index]))
            for index, form in enumerate(forms)
            for integral in form.integrals()
        ]
    )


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
    return form.arguments()[0].ufl_function_space()
