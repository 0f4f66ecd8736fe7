"""The mixed method, hybridised: a broken flux, and a trace p̂ on the facets that joins it up.

On each cell, with x = (p, p̂), the flux equation is M u + (D − W) x = 0. M is the flux's mass
matrix, D x = (p, div v) − ⟨p̂, v·n⟩ is the same for every cell, and W x = (A⁻¹b p, v). Eliminating
u leaves Dᵀ M⁻¹ (D − W) + (c p, q) + ⟨α p̂, q̂⟩, which is condensed like a stiffness matrix.
"""

from collections.abc import Callable, Iterator

import numpy as np

from rtpost._batched.condensed import CondensedSystem
from rtpost._batched.dense import apply
from rtpost._batched.lifting import coupling_matrix, lifting
from rtpost._batched.numbering import balanced, cell_layout, free_traces
from rtpost._batched.source_solver import SourceSolver, symmetry_of
from rtpost._batched.tables import cell_matrices, value_table
from rtpost._cells.pullback import Pullback, pullbacks
from rtpost._elements.element import Element
from rtpost._parallel import total
from rtpost._problem.statement import Statement


class HybridSolver(SourceSolver):
    """The mixed source problem. A solution holds p and p̂; `alter` may change the coefficients."""

    def __init__(
        self,
        problem: Statement,
        element: Element,
        shift: complex,
        *,
        solves: int | None,
        inside: bool = False,
        prefix: str = "rtpost_mixed_",
        alter: Callable[[Pullback], None] | None = None,
    ) -> None:
        super().__init__(problem, shift)
        self._element = element
        flux, scalars = element.flux, element.scalar.size
        size = scalars + flux.on_facets
        self._p, self._traces = slice(scalars), slice(scalars, size)
        free = free_traces(problem, flux.trace)
        self.traces = free.dofs
        iterated = None if inside else solves
        layout = cell_layout(problem, free, self._p, self._traces, flux.trace_nodes, iterated)
        self.dimension = scalars * problem.domain.cells
        self._liftings: list[tuple[slice | np.ndarray, Callable, np.ndarray | None]] = []
        self._lower_order: list[tuple[slice | np.ndarray, slice, np.ndarray]] = []
        self.system = self.own(
            CondensedSystem(
                balanced(problem, layout, flux.trace_nodes),
                self._cell_matrices(alter),
                symmetry_of(problem, solves, inside=inside),
                prefix=prefix,
                dtype=problem.dtype,
            )
        )

    def flux(self, solutions: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """u = A∇p + b p, or A∇p for the transposed problem."""
        shape = *solutions.shape[:2], self._element.flux.size
        flux = np.empty(shape, np.result_type(solutions, self.problem.dtype))
        for cells, lifted, drift in self._liftings:
            flux[:, cells] = lifted(solutions[:, cells])
            if drift is not None and not transposed:
                flux[:, cells] += apply(drift, solutions[:, cells, self._p])
        return flux

    def energies(self, tests: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """From the fluxes, so that the digits which condensation loses are not missed."""
        coupling = coupling_matrix(self._element)
        energies = -np.sum((tests @ coupling.T) * self.flux(trials), axis=(1, 2))
        for cells, dofs, blocks in self._lower_order:
            images = apply(blocks, trials[:, cells, dofs])
            energies = energies + np.sum(tests[:, cells, dofs] * images, axis=(1, 2))
        return total(self.comm, energies)

    def _cell_matrices(
        self, alter: Callable[[Pullback], None] | None
    ) -> Iterator[tuple[slice | np.ndarray, np.ndarray]]:
        problem, element, p = self.problem, self._element, self._p
        for batch in pullbacks(problem, element.product_degree, element.flux.size):
            if alter:
                alter(batch)
            cells, scalars = batch.cells, value_table(element.scalar, batch.rule)
            blocks, lifted, drift = lifting(batch, element)
            self._liftings.append((cells, lifted, drift))
            blocks = blocks.astype(problem.dtype, copy=False)
            if drift is not None:
                blocks[:, :, p] -= coupling_matrix(element).T @ drift
            if self.shift:
                blocks[:, p, p] += cell_matrices(self.shift * batch.density, scalars, scalars)
            for rows, dofs, terms in self._lower_order_terms(batch):
                blocks[rows, dofs, dofs] += terms
                self._lower_order.append((batch.site.subset(rows).cells, dofs, terms))
            yield cells, blocks

    def _lower_order_terms(
        self, batch: Pullback
    ) -> Iterator[tuple[slice | np.ndarray, slice, np.ndarray]]:
        flux = self._element.flux
        if batch.reaction.any():
            scalars = value_table(self._element.scalar, batch.rule)
            yield slice(None), self._p, cell_matrices(batch.reaction, scalars, scalars)
        for side in batch.robin_sides(2 * flux.trace.degree):
            traces = value_table(flux.trace, side.own_rule)
            first = self._traces.start + flux.facet_dofs(side.facet).start
            dofs = slice(first, first + flux.trace.size)
            yield side.rows, dofs, cell_matrices(side.alpha, traces, traces)
