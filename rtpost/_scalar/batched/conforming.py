"""The source problem in continuous Lagrange elements, which is `forms.primal`.

It serves the element "lagrange", the postprocess (docs/methods.md#the-postprocess), and the
conforming count.
"""

import numpy as np

from rtpost._mesh.functions.fields import Eigenfields, Fields
from rtpost._mesh.primitives import tensors
from rtpost._mesh.primitives.bases import Basis
from rtpost._scalar.batched.condensation import CellLayout, CondensedSystem
from rtpost._scalar.batched.fluxes import normal_components
from rtpost._scalar.batched.integrals import gram_matrices
from rtpost._scalar.batched.source_solver import (
    SourceSolver,
    cell_layout,
    symmetry_of,
    with_drift_weights,
)
from rtpost._scalar.batched.tables import cell_matrices, derivative_table, value_table, values_at
from rtpost._scalar.cells.dofs import free_nodal_dofs
from rtpost._scalar.cells.pullback import Pullback, pullbacks
from rtpost._scalar.problem.scalar_problem import ScalarProblem


class ConformingSolver(SourceSolver):
    """A solver for a(p, q) + shift (ρp, q) = (f, q), whose solutions hold p alone.

    Here a(p, q) = (A∇p + b p, ∇q) + (c p, q) + ⟨αp, q⟩.
    """

    def __init__(
        self,
        problem: ScalarProblem,
        basis: Basis,
        shift: complex,
        *,
        solves: int | None,
        inside: bool = False,
    ) -> None:
        super().__init__(problem, shift)
        self._basis = basis
        layout = conforming_layout(problem, basis, None if inside else solves)
        self.dimension = conforming_dimension(problem, layout)
        blocks = (
            (batch.cells, stiffness_matrices(batch, basis, shift, batch.stiffness, batch.reaction))
            for batch in pullbacks(problem, 2 * basis.degree, basis.size)
        )
        symmetry = symmetry_of(problem, solves, inside=inside)
        self.system = self.own(
            CondensedSystem(layout, blocks, symmetry, prefix="rtpost_primal_", dtype=problem.dtype)
        )

    def energies(self, tests: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """a(trialᵢ, testᵢ) from the gradients, which do not cancel as the matrix's entries do."""
        test, trial = Fields(self._basis, tests), Fields(self._basis, trials)
        return np.diag(gram_matrices(self.problem, test, trial)[0])


def solve_source_problems(
    problem: ScalarProblem,
    basis: Basis,
    shift: float,
    fields: Eigenfields,
    adjoint: Eigenfields | None,
) -> tuple[Fields, Fields | None]:
    """ψ with a(ψ, φ) + shift·(ρψ, φ) = (ρp, φ) for each p of `fields`. Collective.

    The second result solves the transposed problem for `adjoint`, with the same factors.
    """
    with ConformingSolver(problem, basis, shift, solves=len(fields.p)) as solver:

        def solved(f: Eigenfields, *, transposed: bool) -> Fields:
            loads = _mass_loads(problem, f, basis)
            return Fields(basis, solver.solve(loads, transposed=transposed))

        psi = solved(fields, transposed=False)
        return psi, solved(adjoint, transposed=True) if adjoint else None


def stiffness_matrices(
    batch: Pullback, basis: Basis, shift: complex, stiffness: np.ndarray, reaction: np.ndarray
) -> np.ndarray:
    """a(φⱼ, φᵢ) + shift (ρφⱼ, φᵢ) on each cell, as (cells, i, j).

    `stiffness` and `reaction` are the batch's own, or upper bounds on them for a count.
    """
    values, gradients = value_table(basis, batch.rule), derivative_table(basis, batch.rule)
    blocks = cell_matrices(stiffness, gradients, gradients)
    blocks = blocks.astype(batch.problem.dtype, copy=False)
    shifted = reaction + shift * batch.density
    if batch.problem.summary.convective or batch.problem.magnetic:
        drift = batch.drift
        if batch.problem.magnetic:  # expand (A(∇ − im)p + b p, (∇ + im)q)
            magnetic_drift = tensors.times(stiffness, batch.magnetic_coupling)
            blocks += cell_matrices(magnetic_drift, gradients, values).mT
            drift = drift - magnetic_drift
            shifted = shifted + (batch.magnetic_coupling * drift).sum((0, 1))
        blocks += cell_matrices(drift, gradients, values)
    if shifted.any():
        blocks += cell_matrices(shifted, values, values)
    for side in batch.robin_sides(2 * basis.degree):
        traces = value_table(basis, side.rule)
        blocks[side.rows] += cell_matrices(side.alpha + shift * side.mass, traces, traces)
    return blocks


def conforming_layout(problem: ScalarProblem, basis: Basis, solves: int | None) -> CellLayout:
    """The layout that shares the nodes on cells' boundaries. `solves` is as in `cell_layout`."""
    # Basix numbers the cell's interior nodes last.
    shared = slice(basis.size - len(basis.element.entity_dofs[-1][0]))
    free, nodes = free_nodal_dofs(problem, basis, shared), basis.element.points[shared]
    layout = cell_layout(problem, free, slice(shared.stop, basis.size), shared, nodes, solves)
    return with_drift_weights(problem, layout, nodes)


def conforming_dimension(problem: ScalarProblem, layout: CellLayout) -> int:
    """The number of free dofs, shared and interior, of the conforming space with this `layout`."""
    return layout.free.size + (layout.size - layout.shared.stop) * problem.domain.cells


def _mass_loads(problem: ScalarProblem, given: Eigenfields, basis: Basis) -> np.ndarray:
    """The loads (ρp, φᵢ) + ⟨σp̂, φᵢ⟩ against `basis`, as (modes, cells, functions)."""
    fields = given.p
    loads = np.empty((*fields.coefficients.shape[:2], basis.size), fields.coefficients.dtype)
    degrees = fields.basis.degree, basis.degree
    # Where ρ varies, the loads need the very rule that the shifted operator has.
    degree = sum(degrees) if problem.piecewise_constant else 2 * max(degrees)
    for batch in pullbacks(problem, degree, len(fields)):
        values = batch.density * values_at(fields, batch.rule, batch.cells)
        loads[:, batch.cells] = value_table(basis, batch.rule).moments(values)
        for side in batch.robin_sides(2 * basis.degree) if given.trace else ():
            assert given.trace
            values = side.mass * normal_components(given.trace, side)
            loads[:, side.cells] += value_table(basis, side.rule).moments(values)
    return loads
