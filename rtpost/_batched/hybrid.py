"""The mixed method, hybridised: a broken flux, and a trace p̂ on the facets that joins it up.

On each cell, with x = (p, p̂), the flux equation is M u + (D − W) x = 0. M is the flux's mass
matrix, D x = (p, div v) − ⟨p̂, v·n⟩ is the same for every cell, and W x = (A⁻¹b p, v). Eliminating
u leaves Dᵀ M⁻¹ (D − W) + (c p, q) + ⟨α p̂, q̂⟩, which is condensed like a stiffness matrix.
"""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from rtpost._batched.condensed import CondensedSystem
from rtpost._batched.dense import apply, invert
from rtpost._batched.numbering import balanced, cell_layout, free_traces
from rtpost._batched.source_solver import SourceSolver, symmetry_of
from rtpost._batched.tables import cell_matrices, derivative_table, value_table
from rtpost._batched.thin_cells import inverse_roots
from rtpost._cells.pullback import Pullback, pullbacks
from rtpost._elements.element import Element
from rtpost._mesh import tensors
from rtpost._mesh.domain import owned_cells
from rtpost._mesh.quadrature import cell_rule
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
        cells = owned_cells(problem.domain)
        self._lift = np.empty((cells, flux.size, size))
        self._drift = None
        if problem.survey.convective:
            self._drift = np.empty((cells, flux.size, scalars), problem.dtype)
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
        flux = apply(self._lift, solutions)
        if self._drift is None or transposed:
            return flux
        return flux + apply(self._drift, solutions[..., self._p])

    def energies(self, tests: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """From the fluxes, so that the digits which condensation loses are not missed."""
        coupling = coupling_matrix(self._element)
        energies = np.array(
            [
                -np.sum((x @ coupling.T) * self.flux(y[None])[0])
                for x, y in zip(tests, trials, strict=True)
            ]
        )
        for cells, dofs, blocks in self._lower_order:
            images = apply(blocks, trials[:, cells, dofs])
            energies = energies + np.sum(tests[:, cells, dofs] * images, axis=(1, 2))
        return total(self.comm, energies)

    def _cell_matrices(
        self, alter: Callable[[Pullback], None] | None
    ) -> Iterator[tuple[slice | np.ndarray, np.ndarray]]:
        problem, flux, p = self.problem, self._element.flux, self._p
        coupling = coupling_matrix(self._element)
        for batch in pullbacks(problem, self._element.product_degree, flux.size):
            if alter:
                alter(batch)
            cells = batch.cells
            vectors, scalars = (
                value_table(flux, batch.rule),
                value_table(self._element.scalar, batch.rule),
            )
            mass = cell_matrices(batch.compliance, vectors, vectors)
            thin, roots = inverse_roots(batch, vectors, mass)
            mass[thin] = np.eye(flux.size)
            inverse, lift = invert(mass), self._lift[cells]
            np.matmul(
                inverse.reshape(-1, flux.size), -coupling, out=lift.reshape(-1, lift.shape[2])
            )
            blocks = (-coupling.T @ lift).astype(problem.dtype, copy=False)
            halves = roots @ coupling
            inverse[thin], lift[thin] = roots.mT @ roots, -roots.mT @ halves
            blocks[thin] = halves.mT @ halves
            if self._drift is not None:
                pull = tensors.times(batch.compliance, batch.drift)
                self._drift[cells] = inverse @ cell_matrices(pull, vectors, scalars)
                blocks[:, :, p] -= coupling.T @ self._drift[cells]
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


@cache
def coupling_matrix(element: Element) -> np.ndarray:
    """D, whose rows belong to the fluxes and whose columns to (p, p̂)."""
    flux, rule = element.flux, cell_rule(element.dim, 2 * element.scalar.degree)
    divergence = (
        derivative_table(flux, rule).weighted[0].T @ value_table(element.scalar, rule).values[0]
    )
    return np.hstack([divergence, -np.eye(flux.size, flux.on_facets)])
