"""Degrees of freedom (dofs) that neighbouring cells share: sums over them, and assembly.

A *cell array* (cells, n) has an entry for each of the n dofs of each cell on this rank. An *owned
array* has one for each dof that the rank owns. Whatever turns one into the other is collective.
"""

import copy
from functools import cached_property

from petsc4py import PETSc

import dolfinx
import numpy as np
import scipy.sparse

from rtpost._linalg.petsc import distributed_matrix
from rtpost._runtime.parallel import persistent_comm


class SharedDofs:
    """The map between cell arrays and owned arrays. `cell_dofs` holds each entry's local dof.

    If there are `phases` (cells, n), which have the modulus 1, an entry is its dof's value times
    its phase. That is how Bloch conditions join periodic sides.
    """

    def __init__(
        self,
        index_map: dolfinx.common.IndexMap,
        block_size: int,
        cell_dofs: np.ndarray,
        phases: np.ndarray | None = None,
    ) -> None:
        self.phases = phases
        self.index_map = index_map
        self.comm = persistent_comm(index_map.comm)
        self.block_size = block_size
        self.cell_dofs = np.ascontiguousarray(cell_dofs, np.intp)
        self.owned = index_map.size_local * block_size
        self._vectors: dict[np.dtype, dolfinx.la.Vector] = {}

    def sum_from_cells(self, values: np.ndarray) -> np.ndarray:
        """For each owned dof, the sum of its entries in all cells, each divided by its phase."""
        if self.phases is not None:
            values = values * self.phases.conj()
        vector = self._vector(values.dtype)
        vector.array[:] = 0
        np.add.at(vector.array, self.cell_dofs.ravel(), values.ravel())
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return vector.array[: self.owned].copy()

    def scatter_to_cells(self, owned: np.ndarray) -> np.ndarray:
        """The cell array whose dofs have the values in the owned array `owned`."""
        values = self.with_ghosts(owned)[self.cell_dofs]
        return values if self.phases is None else values * self.phases

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """The owned dofs' values, followed by the ghosts'. Valid until the next call."""
        vector = self._vector(owned.dtype)
        vector.array[: self.owned] = owned
        vector.scatter_forward()
        return vector.array

    def summed(self, values: np.ndarray) -> np.ndarray:
        """The cell array `values`, with each entry replaced by the sum over those of its dof."""
        return self.scatter_to_cells(self.sum_from_cells(values))

    def global_numbers(self) -> np.ndarray:
        """The cell array of the dofs' global numbers."""
        blocks, within = np.divmod(self.cell_dofs, self.block_size)
        numbers = self.index_map.local_to_global(blocks.ravel().astype(np.int32))
        return numbers.reshape(blocks.shape) * self.block_size + within

    def with_phases(self, phases: np.ndarray | None) -> "SharedDofs":
        """A copy of these dofs that has other `phases`."""
        other = copy.copy(self)
        other.phases = phases
        return other

    def _vector(self, dtype: np.dtype) -> dolfinx.la.Vector:
        """A ghosted work vector of this type, made once."""
        if dtype not in self._vectors:
            self._vectors[dtype] = dolfinx.la.vector(self.index_map, self.block_size, dtype)
        return self._vectors[dtype]


class FreeDofs:
    """The unknowns of a linear system: those of `dofs` that are not fixed to zero.

    `fixed` is a cell array of flags, and one cell's flag suffices. The free dofs are numbered from
    0, rank by rank. There are `size` in all, of which this rank has `owned`.
    """

    def __init__(self, dofs: SharedDofs, fixed: np.ndarray) -> None:
        self.dofs = dofs
        count = dofs.with_phases(None).sum_from_cells
        used = count(np.ones(fixed.shape)) > 0
        self._free = np.flatnonzero(used & (count(fixed.astype(float)) == 0))
        self.owned = len(self._free)
        self._starts = np.cumsum([0, *dofs.comm.allgather(self.owned)])
        self.size = int(self._starts[-1])

    def sum_from_cells(self, values: np.ndarray) -> np.ndarray:
        """For each owned free dof, the sum of its entries in all cells."""
        return self.dofs.sum_from_cells(values)[self._free]

    def scatter_to_cells(self, free: np.ndarray) -> np.ndarray:
        """The cell array whose owned free dofs have the values `free`, with zeros at fixed dofs."""
        return self.dofs.scatter_to_cells(self._padded(free, 0))

    def with_phases(self, phases: np.ndarray | None) -> "FreeDofs":
        """A copy of these dofs that has other `phases`."""
        other = copy.copy(self)
        other.dofs = self.dofs.with_phases(phases)
        return other

    def conjugate(self) -> "FreeDofs":
        """The dofs of the transposed problem, whose phases are conjugate."""
        return self if self.dofs.phases is None else self.with_phases(self.dofs.phases.conj())

    def assemble(
        self, blocks: np.ndarray, columns: "FreeDofs | None" = None, *, upper: bool = False
    ) -> PETSc.Mat:
        """The sum of cell matrices (cells, n, n'), whose columns belong to `columns` or to self.

        `blocks` is overwritten. With `upper`, only the upper triangle of a symmetric sum is stored.
        """
        columns = columns or self
        if self.dofs.phases is not None and columns.dofs.phases is not None:
            blocks = blocks * (self.dofs.phases.conj()[:, :, None] * columns.dofs.phases[:, None])
        row_numbers, rows = self._local_numbering
        column_numbers, cell_columns = columns._local_numbering
        _, height, width = blocks.shape
        # SciPy's product drops zeros, so zeroing an entry is the quickest way to leave it out.
        global_rows = np.append(row_numbers, -1)[rows]
        global_columns = np.append(column_numbers, -1)[cell_columns]
        blocks *= global_columns[:, None, :] >= (global_rows[:, :, None] if upper else 0)
        # `stacked` has the cell matrices' rows one below the other, and `adder` sums them by dof.
        index = np.int32 if blocks.size < 2**31 else np.int64
        indices = np.repeat(cell_columns.clip(0).astype(index), height, axis=0).ravel()
        starts = np.arange(rows.size + 1, dtype=index) * width
        shape = rows.size, max(len(column_numbers), 1)
        stacked = scipy.sparse.csr_array((blocks.ravel(), indices, starts), shape)
        free = rows.ravel() >= 0
        starts = np.concatenate([[0], np.cumsum(free)]).astype(index)
        indices, shape = rows.ravel()[free].astype(index), (len(row_numbers), rows.size)
        adder = scipy.sparse.csc_array((np.ones(starts[-1]), indices, starts), shape)
        local = adder.tocsr() @ stacked
        del adder, stacked, indices
        comm = self.dofs.comm
        if comm.size > 1:
            numbers = column_numbers.astype(PETSc.IntType)[local.indices]
            local = self._summed_on_owners(local.data, numbers, local.indptr, columns.size)
        return distributed_matrix(comm, local, columns.owned, upper=upper)

    def _padded(self, free: np.ndarray, filler: int) -> np.ndarray:
        """The owned array with the values `free` at the free dofs, and `filler` at the others."""
        owned = np.full(self.dofs.owned, filler, free.dtype)
        owned[self._free] = free
        return owned

    @cached_property
    def _local_numbering(self) -> tuple[np.ndarray, np.ndarray]:
        """This rank's free dofs: their global numbers, and a cell array of indices into those.

        The owned dofs come before the ghosts, and a fixed dof has the index −1.
        """
        first = self._starts[self.dofs.comm.rank]
        numbers = self.dofs.with_ghosts(self._padded(first + np.arange(self.owned), -1))
        free = numbers >= 0
        compact = np.where(free, np.cumsum(free) - 1, -1).astype(np.int32)
        return numbers[free], compact[self.dofs.cell_dofs]

    def _summed_on_owners(
        self, data: np.ndarray, columns: np.ndarray, starts: np.ndarray, width: int
    ) -> scipy.sparse.csr_array:
        """The owned rows of a CSR matrix, plus the rows that other ranks hold as ghosts."""
        comm, split = self.dofs.comm, starts[self.owned]
        owned_rows = data[:split], columns[:split], starts[: self.owned + 1]
        owned = scipy.sparse.csr_array(owned_rows, shape=(self.owned, width))
        rows = np.repeat(self._local_numbering[0][self.owned :], np.diff(starts[self.owned :]))
        owners = np.searchsorted(self._starts, rows, side="right") - 1
        outgoing = []
        for rank in range(comm.size):
            sent = owners == rank
            local_rows = rows[sent] - self._starts[rank]
            outgoing.append((local_rows, columns[split:][sent], data[split:][sent]))
        i, j, values = map(np.concatenate, zip(*comm.alltoall(outgoing), strict=True))
        return owned + scipy.sparse.csr_array((values, (i.astype(j.dtype), j)), shape=owned.shape)
