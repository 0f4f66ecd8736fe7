"""Static condensation: cell interiors are eliminated in batches, and the rest goes to PETSc.

Split a cell's matrix K and its unknowns x into interior (i) and shared (s) parts. Then K x = f is

    (K_ss − K_si K_ii⁻¹ K_is) x_s = f_s − K_si K_ii⁻¹ f_i,    x_i = K_ii⁻¹ f_i − K_ii⁻¹ K_is x_s.

Only the Schur complements on the left are assembled. The code calls −K_ii⁻¹ K_is the *extension*,
and −K_si K_ii⁻¹ the *restriction*. Nothing here depends on the equation.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from rtpost._linalg import inertia
from rtpost._linalg.dofs import FreeDofs
from rtpost._linalg.linear_solver import LinearSolver, Symmetry, reads_upper_triangle
from rtpost._linalg.petsc import Resources
from rtpost._runtime.parallel import global_any, global_sum
from rtpost._scalar.batched.dense import apply, invert

# Cell matrices, batch by batch: the cells of each batch, and their matrices.
type CellBlocks = Iterable[tuple[slice | np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class CellLayout:
    """How a cell's dofs split into interior and shared ones, and how the shared ones are numbered.

    Attributes:
        size: The number of dofs on a cell.
        interior: The dofs that belong to the cell alone.
        shared: The dofs that neighbours may have too.
        free: The global numbering of the shared dofs that no essential condition fixes.
        dim: The dimension of the mesh.
        coarse: A coarse space for multigrid, or None to factor the system. It consists of its
            dofs, and the matrix from a cell's coarse dofs to its shared ones.
        weights: Factors (cells, shared) for the shared dofs and their equations, if any.
            Neighbours must agree on them.
        accuracy: The relative error at which multigrid may stop, or 0 for its usual tolerance.
    """

    size: int
    interior: slice
    shared: slice
    free: FreeDofs
    dim: int
    coarse: tuple[FreeDofs, np.ndarray] | None = None
    weights: np.ndarray | None = None
    accuracy: float = 0.0


class CondensedSystem(Resources):
    """The global system of the cell matrices that `blocks` yields.

    An `INDEFINITE` system is ready to have its eigenvalues counted, and any other to be solved.
    """

    def __init__(
        self, layout: CellLayout, blocks: CellBlocks, symmetry: Symmetry, prefix: str, dtype: type
    ) -> None:
        super().__init__(layout.free.dofs.comm)
        self._layout, self._real = layout, dtype is float
        self._negative_in_cells = 0
        schur = self._eliminate(blocks, symmetry, dtype)
        self._matrix = self._solver = None
        if not layout.free.size:
            return
        if layout.weights is not None:
            schur *= layout.weights[:, :, None] / layout.weights[:, None]
        counting = symmetry is Symmetry.INDEFINITE
        upper = inertia.READS_UPPER_TRIANGLE if counting else reads_upper_triangle(symmetry, prefix)
        self._matrix = self.own(layout.free.assemble(schur, upper=upper and not layout.coarse))
        del schur  # before the factorisation, which sets the peak of memory
        if counting:
            return
        with self.destroyed_on_failure():
            solver = LinearSolver(
                self.comm,
                self._matrix,
                symmetry,
                prefix=prefix,
                real=self._real,
                dim=layout.dim,
                block_size=layout.free.dofs.block_size,
                prolongation=self._prolongation(),
                accuracy=layout.accuracy,
            )
            self._solver = self.own(solver)

    @property
    def factored(self) -> bool:
        """Whether the solves are direct."""
        return not self._solver or self._solver.factored

    def solve(self, load: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """The solutions (modes, cells, size) for cell loads of the same shape. Collective.

        A load may be narrower, if only the interior is loaded and the interior comes first.
        """
        layout = self._layout
        inverse, extension, restriction = self._inverse, self._extension, self._restriction
        if transposed:
            inverse, extension, restriction = inverse.mT, restriction.mT, extension.mT
        interior_load = load[..., layout.interior]
        solution = np.zeros((*load.shape[:2], layout.size), np.result_type(load, inverse))
        if self._solver:
            shared_load = apply(restriction, interior_load)
            if load.shape[2] == layout.size:
                shared_load += load[..., layout.shared]
            weights = layout.weights
            if weights is not None:
                weights = 1 / weights if transposed else weights
                shared_load *= weights
            free = layout.free.conjugate() if transposed else layout.free
            rhs = np.array([free.sum_from_cells(cell_values) for cell_values in shared_load])
            del shared_load
            for mode, values in enumerate(self._solver.solve(rhs, transposed=transposed)):
                solution[mode, :, layout.shared] = free.scatter_to_cells(values)
            if weights is not None:
                solution[..., layout.shared] /= weights
        extended = apply(extension, solution[..., layout.shared])
        solution[..., layout.interior] = apply(inverse, interior_load) + extended
        return solution

    def negative_eigenvalues(self) -> int:
        """How many eigenvalues of an `INDEFINITE` system are negative. Collective.

        The counts of the interior blocks and of the Schur complement add up (Haynsworth's formula).
        """
        shared, layout = 0, self._layout
        if self._matrix:
            block_size = layout.free.dofs.block_size
            shared = inertia.negative_eigenvalues(
                self.comm, self._matrix, layout.dim, block_size, real=self._real
            )
        return shared + global_sum(self.comm, self._negative_in_cells)

    def definite(self) -> bool | None:
        """Whether an `INDEFINITE` system is positive definite; None if multigrid cannot tell."""
        if global_any(self.comm, self._negative_in_cells):
            return False
        if self._matrix and (prolongation := self._prolongation()):
            dim = self._layout.dim
            return inertia.definite_by_multigrid(self.comm, self._matrix, dim, prolongation)
        return not self.negative_eigenvalues()

    def _prolongation(self) -> PETSc.Mat | None:
        """The matrix from the coarse space to the free shared dofs, or None without multigrid."""
        layout = self._layout
        if layout.coarse is None or not layout.coarse[0].size:
            return None
        coarse, interpolation = layout.coarse
        dofs = layout.free.dofs
        # Assembly adds up the cells' entries, so each cell gives only its share.
        sharing = dofs.summed(np.ones(dofs.cell_dofs.shape))
        return self.own(layout.free.assemble(interpolation / sharing[:, :, None], coarse))

    def _eliminate(self, blocks: CellBlocks, symmetry: Symmetry, dtype: type) -> np.ndarray:
        """The Schur complements (cells, shared, shared). Stores the cell matrices for `solve`."""
        i, s = self._layout.interior, self._layout.shared
        cells, shared = self._layout.free.dofs.cell_dofs.shape
        interior = self._layout.size - shared
        schur: np.ndarray = np.empty((cells, shared, shared), dtype)
        self._inverse: np.ndarray = np.empty((cells, interior, interior), dtype)
        self._extension: np.ndarray = np.empty((cells, interior, shared), dtype)
        self._restriction = self._extension.mT
        if unsymmetric := symmetry is Symmetry.NONE or dtype is complex:
            self._restriction = np.empty((cells, shared, interior), dtype)
        for batch, K in blocks:
            if not interior:
                schur[batch] = K
                continue
            K_ii = K[:, i, i]
            inverse = invert(K_ii) if symmetry is Symmetry.DEFINITE else np.linalg.inv(K_ii)
            self._inverse[batch] = inverse
            self._extension[batch] = extension = -inverse @ K[:, i, s]
            schur[batch] = K[:, s, s] + K[:, s, i] @ extension
            if unsymmetric:
                self._restriction[batch] = K[:, s, i] @ -inverse
            if symmetry is Symmetry.INDEFINITE:
                self._negative_in_cells += _count_negative(K_ii)
        return schur


def _count_negative(blocks: np.ndarray) -> int:
    """How many eigenvalues of the Hermitian `blocks`, all together, are not positive."""
    try:
        np.linalg.cholesky(blocks)
    except np.linalg.LinAlgError:
        return int((np.linalg.eigvalsh(blocks) <= 0).sum())
    return 0
