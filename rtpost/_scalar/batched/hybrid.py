"""The mixed method, hybridised: a broken flux, and a multiplier p̂ on facets that makes it conform.

On each cell, with x = (p, p̂), the flux equation is M u + (D − W) x = 0. M is the flux's mass
matrix, D x = (p, div v) − ⟨p̂, v·n⟩ is the same for every cell, and W x = (A⁻¹b p, v). Eliminating
u leaves the cell matrix

    Dᵀ M⁻¹ (D − W) + (c p, q) + ⟨α p̂, q̂⟩,

which is condensed like a stiffness matrix. A magnetic potential adds T x = (im p, v) to the right
D, and takes it from the left one. The solutions are those of `forms.mixed`; see
docs/methods.md#the-discrete-eigenpair.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from rtpost._mesh.primitives.quadrature import cell_rule
from rtpost._runtime.parallel import global_sum
from rtpost._scalar.batched.condensation import CondensedSystem
from rtpost._scalar.batched.dense import apply
from rtpost._scalar.batched.fluxes import free_traces
from rtpost._scalar.batched.lifting import Lifting, coupling_matrix, lifting
from rtpost._scalar.batched.source_solver import (
    SourceSolver,
    cell_layout,
    symmetry_of,
    with_drift_weights,
)
from rtpost._scalar.batched.tables import Table, cell_matrices, value_table
from rtpost._scalar.cells.dofs import mixed_spectrum_size
from rtpost._scalar.cells.pullback import Pullback, RobinSide, pullbacks
from rtpost._scalar.element import Element
from rtpost._scalar.problem.scalar_problem import ScalarProblem


class NormWeights(Protocol):
    """The weights of a `CoerciveNorm`, which replace c and α when fluxes are equilibrated."""

    def weight(self, batch: Pullback) -> np.ndarray:
        """The weight of v² in the cells, pulled back, as (points, cells)."""

    def side_weight(self, side: RobinSide) -> np.ndarray:
        """The weight of v² on some Robin or Steklov facets, as (points, facets)."""


class HybridSolver(SourceSolver):
    """A solver for the mixed source problem. A solution holds p, and then p̂ facet by facet.

    Its PETSc options start with `prefix`. With `weights`, the fluxes are to serve in bounds: the
    weights take the place of c and α, and the fluxes vanish on an axis.
    """

    def __init__(
        self,
        problem: ScalarProblem,
        element: Element,
        shift: complex,
        *,
        solves: int | None,
        inside: bool = False,
        prefix: str = "rtpost_mixed_",
        weights: NormWeights | None = None,
    ) -> None:
        super().__init__(problem, shift)
        self._element, self._weights = element, weights
        flux, scalars = element.flux, element.scalar.size
        size = scalars + flux.on_facets
        self._p, self._traces = slice(scalars), slice(scalars, size)
        free = free_traces(problem, flux)
        self.traces = free.dofs
        multigrid_solves = None if inside else solves
        layout = cell_layout(
            problem, free, self._p, self._traces, flux.trace_nodes, multigrid_solves
        )
        self.dimension = mixed_spectrum_size(problem, element)
        self._liftings: list[tuple[slice | np.ndarray, Lifting]] = []
        self._reaction_blocks: list[tuple[slice | np.ndarray, slice, np.ndarray]] = []
        layout = with_drift_weights(problem, layout, flux.trace_nodes)
        blocks, symmetry = self._cell_matrices(), symmetry_of(problem, solves, inside=inside)
        self.system = self.own(
            CondensedSystem(layout, blocks, symmetry, prefix=prefix, dtype=problem.dtype)
        )

    def flux(self, solutions: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """The coefficients of u = A∇p + b p, or of A∇p for the transposed problem."""
        shape = *solutions.shape[:2], self._element.flux.size
        flux = np.empty(shape, np.result_type(solutions, self.problem.dtype))
        for cells, lift in self._liftings:
            flux[:, cells] = lift.flux(solutions[:, cells])
            if (extra := lift.magnetic_flux if transposed else lift.lower_order_flux) is not None:
                flux[:, cells] += apply(extra, solutions[:, cells, self._p])
        return flux

    def trace(self, solutions: np.ndarray) -> np.ndarray | None:
        """p̂ as `Eigenfields.trace` holds it: fluxes whose reference normal components are p̂."""
        if not self.problem.boundary.has_trace_unknowns:
            return None
        flux, shape = self._element.flux, solutions.shape[:2]
        table = value_table(flux.trace, cell_rule(flux.dim - 1, 2 * flux.trace.degree))
        nodal = solutions[..., self._traces].reshape(*shape, flux.dim + 1, flux.trace.size)
        moments = nodal @ table.mass * self.problem.facets.trace_unknown[..., None]
        moments = moments.reshape(*shape, flux.on_facets)
        return np.pad(moments, [(0, 0), (0, 0), (0, flux.size - flux.on_facets)])

    def energies(self, tests: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """a(trialᵢ, testᵢ) from the fluxes, which keep the digits that condensation loses."""
        coupled = tests @ coupling_matrix(self._element).T
        for cells, lift in self._liftings:
            if lift.magnetic_coupling is not None:
                coupled[:, cells] -= apply(lift.magnetic_coupling, tests[:, cells, self._p])
        energies = -np.sum(coupled * self.flux(trials), axis=(1, 2))
        for cells, dofs, blocks in self._reaction_blocks:
            images = apply(blocks, trials[:, cells, dofs])
            energies = energies + np.sum(tests[:, cells, dofs] * images, axis=(1, 2))
        return global_sum(self.comm, energies)

    def _cell_matrices(self) -> Iterator[tuple[slice | np.ndarray, np.ndarray]]:
        """The shifted matrices in (p, p̂), by batch. Stores what `flux` and `energies` need."""
        problem, element, p = self.problem, self._element, self._p
        coupling = coupling_matrix(element)
        for batch in pullbacks(problem, element.product_degree, element.flux.size):
            lift = lifting(batch, element, regular=self._weights is not None)
            blocks: np.ndarray = lift.energies.astype(problem.dtype, copy=False)
            # The energies are not kept, since they take much memory.
            self._liftings.append((batch.cells, replace(lift, energies=np.empty(0))))
            if lift.lower_order_flux is not None:
                blocks[:, :, p] -= coupling.T @ lift.lower_order_flux
                if lift.magnetic_coupling is not None and lift.magnetic_flux is not None:
                    blocks[:, p] -= lift.magnetic_flux.mT @ coupling
                    blocks[:, p, p] += lift.magnetic_coupling.mT @ lift.lower_order_flux
            for rows, dofs, table, weight, mass in self._reaction_terms(batch):
                if self.shift and mass.any():
                    blocks[rows, dofs, dofs] += cell_matrices(self.shift * mass, table, table)
                if weight.any():
                    terms = cell_matrices(weight, table, table)
                    blocks[rows, dofs, dofs] += terms
                    self._reaction_blocks.append((batch.site.subset(rows).cells, dofs, terms))
            yield batch.cells, blocks

    def _reaction_terms(
        self, batch: Pullback
    ) -> Iterator[tuple[slice | np.ndarray, slice, Table, np.ndarray, np.ndarray]]:
        """The terms without derivatives, in the cells and then on Robin and Steklov facets.

        Each is (rows of the batch, their unknowns, the unknowns' basis, c or α, ρ or σ).
        """
        element, weights = self._element, self._weights
        reaction = weights.weight(batch) if weights else batch.reaction
        yield slice(None), self._p, value_table(element.scalar, batch.rule), reaction, batch.density
        for side in batch.robin_sides(element.product_degree):
            traces = value_table(element.flux.trace, side.trace_rule)
            alpha = weights.side_weight(side) if weights else side.alpha
            yield side.rows, trace_unknowns(element, side.facet), traces, alpha, side.mass


def trace_unknowns(element: Element, facet: int) -> slice:
    """The positions of p̂ on one local facet, among a cell's unknowns (p, p̂)."""
    dofs, first = element.flux.facet_dofs(facet), element.scalar.size
    return slice(first + dofs.start, first + dofs.stop)
