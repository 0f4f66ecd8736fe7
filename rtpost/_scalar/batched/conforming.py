"""`forms.primal` and `forms.mass` on continuous functions: their values, and the source problem.

`gram_matrices` and `cell_terms` evaluate the energy a(·, ·) and the mass (ρ·, ·) of given
functions, without conjugates. `ConformingSolver` solves the source problem in Lagrange elements.
It serves the element "lagrange" and the postprocess (docs/methods.md#the-postprocess), and its cell
matrices serve the conforming count. With a magnetic potential m, ∇ − im takes the place of ∇.
"""

import numpy as np

from rtpost._mesh import tensors
from rtpost._mesh.domain import num_owned_cells
from rtpost._mesh.elements import Basis
from rtpost._mesh.functions.fields import Eigenfields, Fields
from rtpost._runtime.parallel import global_sum
from rtpost._scalar.batched import tables
from rtpost._scalar.batched.condensation import CellLayout
from rtpost._scalar.batched.fluxes import normal_components
from rtpost._scalar.batched.source_solver import SourceSolver, Workload, cell_layout
from rtpost._scalar.cells.dofs import free_nodal_dofs
from rtpost._scalar.cells.pullback import Pullback, pullbacks
from rtpost._scalar.engine import CellTerms
from rtpost._scalar.problem.scalar_problem import ScalarProblem


def gram_matrices(problem: ScalarProblem, test: Fields, trial: Fields) -> np.ndarray:
    """The matrices a(trialⱼ, testᵢ) and (ρ trialⱼ, testᵢ), as (2, i, j). Collective."""
    degree = 2 * trial.basis.degree
    dtype = np.result_type(problem.dtype, test.coefficients, trial.coefficients)
    energy, mass = both = np.zeros((2, len(test), len(trial)), dtype)
    for batch in pullbacks(problem, degree, problem.domain.dim * len(trial)):
        rule, slopes = batch.rule, batch.for_gradients(degree)
        (q, p), (grad_q, grad_p) = _values(batch, test, trial), _gradients(slopes, test, trial)
        energy += tables.gram(grad_q, slopes.flux(p, grad_p), slopes.rule.weights)
        mass += tables.gram(q, batch.density * p, rule.weights)
        if batch.reaction.any():
            energy += tables.gram(q, batch.reaction * p, rule.weights)
        for side in batch.robin_sides(degree):
            q, p = (tables.values_at(fields, side.rule, side.cells) for fields in (test, trial))
            energy += tables.gram(q, side.alpha * p, side.rule.weights)
            mass += tables.gram(q, side.mass * p, side.rule.weights)
    return global_sum(problem.domain.comm, both)


def cell_terms(problem: ScalarProblem, test: Fields, trial: Fields, finer: int = 0) -> CellTerms:
    """The terms of a(trialᵢ, testᵢ) and the mass by cell, with a rule of `finer` degree."""
    degree = 2 * trial.basis.degree + finer
    dtype = np.result_type(problem.dtype, test.coefficients, trial.coefficients)
    terms = CellTerms(*np.zeros((5, len(trial), num_owned_cells(problem.domain)), dtype))
    for batch in pullbacks(problem, degree, problem.domain.dim * len(trial)):
        cells, weights = batch.cells, batch.rule.weights
        slopes = batch.for_gradients(2 * trial.basis.degree)
        (q, p), (grad_q, grad_p) = _values(batch, test, trial), _gradients(slopes, test, trial)
        flux, product = tensors.times(slopes.stiffness, grad_p), (p * q)[0]
        terms.diffusion[:, cells] = slopes.rule.weights @ (flux * grad_q).sum(0)
        if problem.summary.convective:
            terms.drift[:, cells] = weights @ (tensors.times(batch.drift, p) * grad_q).sum(0)
        terms.reaction[:, cells] = weights @ (batch.reaction * product)
        terms.mass[:, cells] = weights @ (batch.density * product)
        for side in batch.robin_sides(degree):
            q, p = (tables.values_at(fields, side.rule, side.cells)[0] for fields in (test, trial))
            terms.robin[:, side.cells] += side.rule.weights @ (side.alpha * p * q)
            terms.mass[:, side.cells] += side.rule.weights @ (side.mass * p * q)
    return terms


def exponential_moments(
    problem: ScalarProblem, fields: Fields, origin: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """∫ f·exp(slope·(x − origin)) for each function f, as (functions, slopes). Collective."""
    sums = np.zeros((len(fields), len(slopes)), fields.coefficients.dtype)
    width = len(fields) + len(slopes)
    for batch in pullbacks(problem, fields.basis.degree + 1, width, at_points=True):
        exponentials = np.exp(np.tensordot(slopes, batch.site.x - origin[:, None, None], 1))
        values = tables.values_at(fields, batch.rule, batch.cells)
        sums += tables.gram(values, batch.volume * exponentials[None], batch.rule.weights)
    return global_sum(problem.domain.comm, sums)


def covariant_gradients(batch: Pullback, fields: Fields, *, transposed: bool = False) -> np.ndarray:
    """(∇ − im)f on the reference cell, as (dim, modes, points, cells).

    Test functions take no conjugate, so they and the `transposed` problem have −m in place of m.
    """
    gradients = tables.gradients_at(fields, batch.rule, batch.cells)
    if not batch.problem.magnetic:
        return gradients
    magnetic = batch.magnetic_coupling * tables.values_at(fields, batch.rule, batch.cells)
    return gradients + magnetic if transposed else gradients - magnetic


def _values(batch: Pullback, test: Fields, trial: Fields) -> tuple[np.ndarray, np.ndarray]:
    """The values of the test functions and of the trial functions."""
    p = tables.values_at(trial, batch.rule, batch.cells)
    return p if test is trial else tables.values_at(test, batch.rule, batch.cells), p


def _gradients(batch: Pullback, test: Fields, trial: Fields) -> tuple[np.ndarray, np.ndarray]:
    """The covariant gradients of the test functions and of the trial functions."""
    grad_p = covariant_gradients(batch, trial)
    if test is trial and not batch.problem.magnetic:
        return grad_p, grad_p
    return covariant_gradients(batch, test, transposed=True), grad_p


class ConformingSolver(SourceSolver):
    """A solver for a(p, q) + shift (ρp, q) = (f, q), whose solutions hold p alone.

    Here a(p, q) = (A∇p + b p, ∇q) + (c p, q) + ⟨αp, q⟩.
    """

    def __init__(
        self, problem: ScalarProblem, basis: Basis, shift: complex, workload: Workload
    ) -> None:
        self._problem, self._basis = problem, basis
        layout = conforming_layout(problem, basis, workload)
        self.dimension = conforming_dimension(problem, layout)
        blocks = (
            (batch.cells, stiffness_matrices(batch, basis, shift, batch.stiffness, batch.reaction))
            for batch in pullbacks(problem, 2 * basis.degree, basis.size)
        )
        symmetry = workload.symmetry(problem)
        super().__init__(layout, blocks, symmetry, "rtpost_primal_", problem.dtype)

    def fields(self, solutions: np.ndarray, *, transposed: bool) -> Eigenfields:
        return Eigenfields(Fields(self._basis, solutions), None)

    def energies(self, tests: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """a(trialᵢ, testᵢ) from the gradients, which do not cancel as the matrix's entries do."""
        test, trial = Fields(self._basis, tests), Fields(self._basis, trials)
        return np.diag(gram_matrices(self._problem, test, trial)[0])


def solve_source_problems(
    problem: ScalarProblem,
    basis: Basis,
    shift: float,
    right: Eigenfields,
    left: Eigenfields | None,
    accuracy: float,
) -> tuple[Fields, Fields | None]:
    """ψ with a(ψ, φ) + shift·(ρψ, φ) = (ρp, φ) for the `right` eigenfunctions p. Collective.

    The second result solves the transposed problem for the `left` ones, with the same factors.
    The solutions may have the relative error `accuracy`.
    """
    with ConformingSolver(
        problem, basis, shift, Workload(len(right.p), accuracy=accuracy)
    ) as solver:
        psi = Fields(basis, solver.solve(_mass_loads(problem, right, basis)))
        if left is None:
            return psi, None
        return psi, Fields(basis, solver.solve(_mass_loads(problem, left, basis), transposed=True))


def stiffness_matrices(
    batch: Pullback, basis: Basis, shift: complex, stiffness: np.ndarray, reaction: np.ndarray
) -> np.ndarray:
    """a(φⱼ, φᵢ) + shift (ρφⱼ, φᵢ) on each cell, as (cells, i, j).

    `stiffness` and `reaction` are the batch's pulled-back A and c, or bounds on them.
    """
    values = tables.value_table(basis, batch.rule)
    gradients = tables.derivative_table(basis, batch.rule)
    blocks = tables.cell_matrices(stiffness, gradients, gradients)
    blocks = blocks.astype(batch.problem.dtype, copy=False)
    shifted = reaction + shift * batch.density
    if batch.problem.summary.convective or batch.problem.magnetic:
        drift = batch.drift
        if batch.problem.magnetic:  # expand (A(∇ − im)p + b p, (∇ + im)q)
            magnetic_drift = tensors.times(stiffness, batch.magnetic_coupling)
            blocks += tables.cell_matrices(magnetic_drift, gradients, values).mT
            drift = drift - magnetic_drift
            shifted = shifted + (batch.magnetic_coupling * drift).sum((0, 1))
        blocks += tables.cell_matrices(drift, gradients, values)
    if shifted.any():
        blocks += tables.cell_matrices(shifted, values, values)
    for side in batch.robin_sides(2 * basis.degree):
        traces = tables.value_table(basis, side.rule)
        blocks[side.rows] += tables.cell_matrices(side.alpha + shift * side.mass, traces, traces)
    return blocks


def conforming_layout(problem: ScalarProblem, basis: Basis, workload: Workload) -> CellLayout:
    """The layout that shares the nodes on cells' boundaries. Collective."""
    # Basix numbers the cell's interior nodes last.
    shared = slice(basis.size - len(basis.element.entity_dofs[-1][0]))
    free, nodes = free_nodal_dofs(problem, basis, shared), basis.element.points[shared]
    return cell_layout(problem, free, slice(shared.stop, basis.size), shared, nodes, workload)


def conforming_dimension(problem: ScalarProblem, layout: CellLayout) -> int:
    """The number of free dofs, shared and interior, of the conforming space with this `layout`."""
    return layout.free.size + (layout.size - layout.shared.stop) * problem.domain.cells


def _mass_loads(problem: ScalarProblem, given: Eigenfields, basis: Basis) -> np.ndarray:
    """The loads (ρp, φᵢ) + ⟨σp̂, φᵢ⟩ against `basis`, as (modes, cells, functions)."""
    fields = given.p
    loads = np.empty((*fields.coefficients.shape[:2], basis.size), fields.coefficients.dtype)
    degrees = fields.basis.degree, basis.degree
    # Where ρ varies, the loads need the very rule that the shifted operator has.
    degree = sum(degrees) if problem.quadrature_is_exact else 2 * max(degrees)
    for batch in pullbacks(problem, degree, len(fields)):
        values = batch.density * tables.values_at(fields, batch.rule, batch.cells)
        loads[:, batch.cells] = tables.value_table(basis, batch.rule).moments(values)
        for side in batch.robin_sides(2 * basis.degree) if given.trace else ():
            assert given.trace
            values = side.mass * normal_components(given.trace, side)
            loads[:, side.cells] += tables.value_table(basis, side.rule).moments(values)
    return loads
