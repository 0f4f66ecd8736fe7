"""The primal problem in continuous Lagrange elements."""

import numpy as np

from rtpost._linalg.condensed import CondensedSystem
from rtpost._linalg.dofs import FreeDofs, SharedDofs
from rtpost._mesh.domain import owned_cells
from rtpost._methods.balance import balanced
from rtpost._methods.bases import Basis, Fields
from rtpost._methods.source import SourceSolver, symmetry_of
from rtpost._methods.spaces import cell_layout, function_space, on_dirichlet
from rtpost._methods.tables import cell_matrices, gram
from rtpost._parallel import total
from rtpost._problem.problem import Problem
from rtpost._problem.pullback import Pullback, pullbacks


class ConformingSolver(SourceSolver):
    """a(p, q) + shift (ρp, q) = (f, q), with a(p, q) = (A∇p + b p, ∇q) + (c p, q) + ⟨αp, q⟩."""

    def __init__(self, problem: Problem, basis: Basis, shift: float, *, solves: int | None) -> None:
        super().__init__(problem, shift)
        self._basis = basis
        inside = len(basis.element.entity_dofs[-1][0])
        shared, interior = slice(basis.size - inside), slice(basis.size - inside, basis.size)
        free = nodal_dofs(problem, basis, shared)
        layout = cell_layout(problem, free, interior, shared, basis.element.points[shared], solves)
        layout = balanced(problem, layout, basis.element.points[shared])
        self.dimension = free.size + inside * problem.domain.cells
        blocks = (
            (batch.cells, stiffness_matrices(batch, basis, shift))
            for batch in pullbacks(problem, 2 * basis.degree, basis.size)
        )
        symmetry = symmetry_of(problem, solves)
        self._system = self.own(
            CondensedSystem(layout, blocks, symmetry, prefix="rtpost_primal_", dtype=problem._dtype)
        )

    @property
    def factored(self) -> bool:
        """Whether the condensed system is factored."""
        return self._system.factored

    def solve(self, load: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """The nodal values of p."""
        return self._system.solve(load, transposed=transposed)

    def energies(self, tests: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """From the gradients, which do not cancel as the matrix's entries do."""
        test, trial = Fields(self._basis, tests), Fields(self._basis, trials)
        return np.diag(local_grams(self.problem, test, trial)[0])

    def negative_eigenvalues(self) -> int:
        """How many discrete eigenvalues lie below −shift."""
        return self._system.negative_eigenvalues()

    def definite(self) -> bool | None:
        """Whether no eigenvalue lies below −shift, or None if only a count can tell."""
        return self._system.definite()


def nodal_dofs(problem: Problem, basis: Basis, nodes: slice = slice(None)) -> FreeDofs:
    """The continuous space's dofs at some of each cell's `nodes`, without the Dirichlet ones."""
    dofmap = function_space(problem.domain, basis).dofmap
    dofs = SharedDofs(dofmap.index_map, 1, dofmap.list[: owned_cells(problem.domain), nodes])
    return FreeDofs(dofs, on_dirichlet(problem, basis.element.points[nodes]))


def stiffness_matrices(batch: Pullback, basis: Basis, shift: float) -> np.ndarray:
    """a(φⱼ, φᵢ) + shift (ρφⱼ, φᵢ) on each cell."""
    values, gradients = basis.values(batch.rule), basis.derivatives(batch.rule)
    blocks = cell_matrices(batch.stiffness, gradients, gradients)
    blocks = blocks.astype(batch.problem._dtype, copy=False)
    if batch.problem._survey.convective:
        blocks += cell_matrices(batch.drift, gradients, values)
    if shift or batch.reaction.any():
        blocks += cell_matrices(batch.reaction + shift * batch.density, values, values)
    for side in batch.robin_sides(2 * basis.degree):
        traces = basis.values(side.rule)
        blocks[side.rows] += cell_matrices(side.alpha, traces, traces)
    return blocks


def local_grams(problem: Problem, test: Fields, trial: Fields) -> np.ndarray:
    """This rank's parts of a(trialⱼ, testᵢ) and (ρ trialⱼ, testᵢ), stacked. No conjugates."""
    degree = 2 * trial.basis.degree
    dtype = np.result_type(problem._dtype, test.coefficients, trial.coefficients)
    energy, mass = grams = np.zeros((2, len(test), len(trial)), dtype)
    for batch in pullbacks(problem, degree, problem.domain.dim * len(trial)):
        rule, cells = batch.rule, batch.cells
        p, slope = trial.values(rule, cells), trial.gradient(rule, cells)
        q, test_slope = p, slope
        if test is not trial:
            q, test_slope = test.values(rule, cells), test.gradient(rule, cells)
        energy += gram(test_slope, batch.flux(p, slope), rule.weights)
        mass += gram(q, batch.density * p, rule.weights)
        if batch.reaction.any():
            energy += gram(q, batch.reaction * p, rule.weights)
        for side in batch.robin_sides(degree):
            q, p = (fields.values(side.rule, side.cells) for fields in (test, trial))
            energy += gram(q, side.alpha * p, side.rule.weights)
    return grams


def grams(problem: Problem, test: Fields, trial: Fields) -> np.ndarray:
    """`local_grams`, summed over the ranks."""
    return total(problem.domain.comm, local_grams(problem, test, trial))
