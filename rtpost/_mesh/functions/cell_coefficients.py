"""Between DOLFINx functions and their coefficients in the reference basis of each cell.

DOLFINx orients the dofs on shared edges and faces by the global numbers of their vertices. Cell
coefficients are free of that, so they stay valid when a mesh is stored or partitioned anew.
"""

from collections.abc import Iterable

import dolfinx
import numpy as np


def from_cell_coefficients(
    space: dolfinx.fem.FunctionSpace, coefficients: Iterable[np.ndarray], dtype: np.dtype, name: str
) -> list[dolfinx.fem.Function]:
    """A function for each (owned cells, dofs) array of `coefficients`. Collective.

    The functions are called `name`_1, `name`_2, and so on.
    """
    # Copies share one set of communicators, of which MPI has few.
    blank = dolfinx.fem.Function(space, dtype=np.result_type(dtype, dolfinx.default_scalar_type))
    functions = []
    for index, values in enumerate(coefficients):
        function = blank.copy()
        function.name = f"{name}_{index + 1}"
        oriented = apply_dof_transformation(space, values, "Tt_inv_apply")
        function.x.array[_cell_dofs(space)] = oriented
        function.x.scatter_forward()
        functions.append(function)
    return functions


def sum_cell_coefficients(
    space: dolfinx.fem.FunctionSpace, values: np.ndarray, dtype: np.dtype, *, orient: bool = True
) -> dolfinx.fem.Function:
    """The function whose dofs are the sums of their cells' `values`. Collective.

    For weights of the dofs, `orient` must be False, since those must not change sign with
    orientation.
    """
    function = dolfinx.fem.Function(space, dtype=dtype)
    values = np.broadcast_to(values, _cell_dofs(space).shape)
    values = apply_dof_transformation(space, values, "Tt_inv_apply") if orient else values
    np.add.at(function.x.array, _cell_dofs(space), values)
    function.x.scatter_reverse(dolfinx.la.InsertMode.add)
    function.x.scatter_forward()
    return function


def to_cell_coefficients(function: dolfinx.fem.Function) -> np.ndarray:
    """The coefficients (owned cells, dofs) of a function in the reference basis.

    In a blocked space, the components at each node follow each other.
    """
    space = function.function_space
    return apply_dof_transformation(space, function.x.array[_cell_dofs(space)], "Tt_apply")


def apply_dof_transformation(
    space: dolfinx.fem.FunctionSpace, values: np.ndarray, transform: str
) -> np.ndarray:
    """Cellwise `values` after the element's dof transformation named `transform`."""
    if not space.element.needs_dof_transformations:
        return values
    space.mesh.topology.create_entity_permutations()
    orientation = space.mesh.topology.get_cell_permutation_info()[: len(values)]
    result = np.array(values, order="C")
    if len(result):
        getattr(space.element, transform)(result.reshape(-1), orientation, 1)
    return result


def _cell_dofs(space: dolfinx.fem.FunctionSpace) -> np.ndarray:
    """The local indices (owned cells, dofs) of each cell's entries in a function's array."""
    topology, block = space.mesh.topology, space.dofmap.bs
    dofs = space.dofmap.list[: topology.index_map(topology.dim).size_local]
    if block == 1:
        return dofs
    return (block * dofs[:, :, None] + np.arange(block)).reshape(len(dofs), dofs.shape[1] * block)
