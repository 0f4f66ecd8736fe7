"""The primal problem in continuous Lagrange elements."""

import numpy as np

from rtpost._mesh.functions.fields import Eigenfields, Fields
from rtpost._mesh.primitives import tensors
from rtpost._mesh.primitives.bases import Basis
from rtpost._scalar.batched.condensation import CellLayout, CondensedSystem
from rtpost._scalar.batched.estimators import normal_components
from rtpost._scalar.batched.integrals import gram_matrices
from rtpost._scalar.batched.source_solver import SourceSolver, balanced, cell_layout, symmetry_of
from rtpost._scalar.batched.tables import cell_matrices, derivative_table, value_table, values_at
from rtpost._scalar.cells.dofs import free_nodal_dofs
from rtpost._scalar.cells.pullback import Pullback, pullbacks
from rtpost._scalar.problem.scalar_problem import ScalarProblem


class ConformingSolver(SourceSolver):
    """a(p, q) + shift (ρp, q) = (f, q), with a(p, q) = (A∇p + b p, ∇q) + (c p, q) + ⟨αp, q⟩."""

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
        self.dimension = dimension_of(problem, layout)
        blocks = (
            (batch.cells, stiffness_matrices(batch, basis, shift))
            for batch in pullbacks(problem, 2 * basis.degree, basis.size)
        )
        symmetry = symmetry_of(problem, solves, inside=inside)
        self.system = self.own(
            CondensedSystem(layout, blocks, symmetry, prefix="rtpost_primal_", dtype=problem.dtype)
        )

    def energies(self, tests: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """From the gradients, which do not cancel as the matrix's entries do."""
        test, trial = Fields(self._basis, tests), Fields(self._basis, trials)
        return np.diag(gram_matrices(self.problem, test, trial)[0])


def conforming_layout(problem: ScalarProblem, basis: Basis, solves: int | None) -> CellLayout:
    """The nodes on the cells' boundaries are shared. `solves` is as in `cell_layout`."""
    shared = slice(basis.size - len(basis.element.entity_dofs[-1][0]))
    free, nodes = free_nodal_dofs(problem, basis, shared), basis.element.points[shared]
    layout = cell_layout(problem, free, slice(shared.stop, basis.size), shared, nodes, solves)
    return balanced(problem, layout, nodes)


def dimension_of(problem: ScalarProblem, layout: CellLayout) -> int:
    """That of the conforming space with this `layout`."""
    return layout.free.size + (layout.size - layout.shared.stop) * problem.domain.cells


def stiffness_matrices(batch: Pullback, basis: Basis, shift: complex) -> np.ndarray:
    """a(φⱼ, φᵢ) + shift (ρφⱼ, φᵢ) on each cell."""
    values, gradients = value_table(basis, batch.rule), derivative_table(basis, batch.rule)
    blocks = cell_matrices(batch.stiffness, gradients, gradients)
    blocks = blocks.astype(batch.problem.dtype, copy=False)
    net = batch.reaction + shift * batch.density
    if batch.problem.summary.convective or batch.problem.magnetic:
        drift = batch.drift
        if batch.problem.magnetic:
            swirl = tensors.times(batch.stiffness, batch.magnetic_coupling)
            blocks += cell_matrices(swirl, gradients, values).mT
            drift = drift - swirl
            net = net + (batch.magnetic_coupling * drift).sum((0, 1))
        blocks += cell_matrices(drift, gradients, values)
    if net.any():
        blocks += cell_matrices(net, values, values)
    for side in batch.robin_sides(2 * basis.degree):
        traces = value_table(basis, side.rule)
        blocks[side.rows] += cell_matrices(side.alpha + shift * side.mass, traces, traces)
    return blocks


def solve_source_problems(
    problem: ScalarProblem,
    basis: Basis,
    shift: float,
    fields: Eigenfields,
    adjoint: Eigenfields | None,
) -> tuple[Fields, Fields | None]:
    """The solutions for the loads ρp, and the transposed ones, from one factorisation."""
    with ConformingSolver(problem, basis, shift, solves=len(fields.p)) as solver:

        def solved(f: Eigenfields, *, transposed: bool) -> Fields:
            loads = _density_moments(problem, f, basis)
            return Fields(basis, solver.solve(loads, transposed=transposed))

        psi = solved(fields, transposed=False)
        return psi, solved(adjoint, transposed=True) if adjoint else None


def _density_moments(problem: ScalarProblem, given: Eigenfields, basis: Basis) -> np.ndarray:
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
