"""Counts of the true eigenvalues below a value s, from above and from below, as inertias.

The *weakened form* is a lower bound on a(v, v) − s(ρv, v) that has finitely many unknowns. So it
has at least as many negative eigenvalues as the problem has eigenvalues below s. It is

    Σ_K [(1 − θ_K)‖Gv‖²_{A⁻¹} + θ_K‖∇Rv‖²_A + ((c − sρ)Πv, Πv)] + ⟨αΠv, Πv⟩.

On each cell K, Π is the L² projection on P_m, Gv the projection of A∇v on RT_m, and R the
projection on P_m in the energy norm. θ_K = δ_K² max(sρ − c, 0) < 1, for the Poincaré constant δ_K.
The proof is in docs/bounds.md#the-separator. The matrices M and D are those of `hybrid`.

Each matrix is lowered by what rounding may have added to it, so that it has no fewer negative
eigenvalues than the exact one (docs/bounds.md#the-count). The rounding of a sum is measured by its
*gross* size: the sum of the sizes of its terms, in which nothing cancels. A matrix that is
formed as a *sum of squares* HᵀH stays semidefinite under rounding; the code calls H its `halves`.
"""

from functools import cache

import numpy as np

from rtpost._linalg import inertia
from rtpost._linalg.petsc import Resources
from rtpost._mesh import tensors
from rtpost._mesh.elements import Basis, cell_rule, nodal_basis
from rtpost._runtime.errors import SolverError
from rtpost._runtime.parallel import global_sum, shared_errors
from rtpost._scalar.batched import conforming, hybrid
from rtpost._scalar.batched.condensation import CellBlocks, CellLayout
from rtpost._scalar.batched.dense import solve_lower
from rtpost._scalar.batched.fluxes import add_axis_penalty
from rtpost._scalar.batched.source_solver import COUNT_ONLY
from rtpost._scalar.batched.tables import Table, cell_matrices, derivative_table, value_table
from rtpost._scalar.cells import remainders
from rtpost._scalar.cells.poincare import harmonic_mean_ratio
from rtpost._scalar.cells.pullback import Pullback, pullbacks
from rtpost._scalar.cells.weakened_form import ReactionSplit, WeakenedTerms
from rtpost._scalar.element import Element
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_EPS = np.finfo(float).eps
_TENSOR_ROUNDING = 30 * _EPS  # of a stiffness or a compliance, relative to its trace
_ENTRY_ROUNDING = 4 * _EPS  # of a cell matrix, relative to its diagonal


def weakened_count(problem: ScalarProblem, order: int, value: float) -> int:
    """An upper bound on the number of eigenvalues below `value`. Collective.

    It is the number of negative eigenvalues of the weakened form in RT_order. A `SolverError` says
    that the mesh is too coarse for the theorem.
    """
    element = Element("rt", order, problem.domain.dim)
    blocks = (
        (batch.cells, _weakened_matrices(batch, element, value))
        for batch in pullbacks(problem, element.product_degree, element.flux.size)
    )
    return _negative_eigenvalues(
        problem, hybrid.hybrid_layout(problem, element, COUNT_ONLY), blocks
    )


def conforming_count(problem: ScalarProblem, degree: int, value: float) -> int:
    """A lower bound on the number of eigenvalues below `value`. Collective.

    It counts the positive eigenvalues of value·(ρv, v) − a(v, v) on continuous P_degree; see
    docs/bounds.md#inside-the-spectrum.
    """
    basis = nodal_basis(problem.domain.dim, degree)
    layout = conforming.conforming_layout(problem, basis, COUNT_ONLY)
    blocks = (
        (batch.cells, _negated_conforming_matrices(batch, basis, value))
        for batch in pullbacks(problem, 2 * degree, basis.size)
    )
    return conforming.conforming_dimension(problem, layout) - _negative_eigenvalues(
        problem, layout, blocks
    )


def _negated_conforming_matrices(batch: Pullback, basis: Basis, value: float) -> np.ndarray:
    """Cell matrices below those of value·(ρv, v) − a(v, v), whatever rounding and quadrature do."""
    problem, stiffness, reaction = batch.problem, batch.stiffness, batch.reaction
    if exact_degree := problem.coefficient_degree:
        with np.errstate(all="ignore"):
            remainder = remainders.shifted_reaction_expansion(
                problem, batch.cells, value
            ).remainder(exact_degree)
        A = batch.coefficient("A") + 2 * remainders.diffusion_remainder(
            problem, batch.cells, exact_degree + 2
        )
        stiffness = tensors.congruent(batch.piola, A / batch.volume)
        reaction = reaction + 2 * remainder * batch.volume
    stiffness = _raised_tensor(stiffness)
    blocks = -conforming.stiffness_matrices(batch, basis, -value, stiffness, reaction)
    # The terms without derivatives may cancel the stiffness, so their gross size is added.
    size = abs(reaction - value * batch.density).max(0)
    if problem.magnetic:
        potential_squared = (abs(batch.magnetic_coupling) ** 2).sum((0, 1))
        size = size + (np.trace(stiffness) * potential_squared).max(0)
    gross = np.outer(size, _squared_norms(value_table(basis, batch.rule)))
    for side in batch.robin_sides(2 * basis.degree):
        size = (abs(side.alpha) + abs(value) * side.mass).max(0)
        gross[side.rows] += np.outer(size, _squared_norms(value_table(basis, side.rule)))
    return _lower_diagonals(blocks, abs(_diagonals(blocks)) + 2 * gross)


def _weakened_matrices(batch: Pullback, element: Element, value: float) -> np.ndarray:
    """The cell matrices of the weakened form at s = `value`, in the unknowns (p, p̂).

    They hold the weakened energy, and ((c − sρ)Πv, Πv) + ⟨(α − sσ)Πv, Πv⟩.
    """
    flux, p = element.flux, slice(element.scalar.size)
    terms = WeakenedTerms(batch, value, element.order)
    if not (terms.effective_loss < 1).all():
        raise SolverError(f"the mesh is too coarse to count the eigenvalues below {value:.6g}")
    if batch.problem.magnetic:
        factors = _raised_cholesky(*_flux_masses(batch, element, _raised_tensor(batch.compliance)))
        blocks = _magnetic_energies(batch, element, terms, factors)
    else:
        blocks = _weakened_energies(batch, element, terms.theta)
    blocks = _lower_diagonals(blocks, abs(_diagonals(blocks)))
    blocks[:, p, p] += _reaction_matrices(terms.cell, value_table(element.scalar, batch.rule))
    for side, split in terms.sides:
        dofs, traces = (
            hybrid.trace_unknowns(element, side.facet),
            value_table(flux.trace, side.trace_rule),
        )
        blocks[side.rows, dofs, dofs] += _reaction_matrices(split, traces)
    return blocks


def _weakened_energies(batch: Pullback, element: Element, losses: np.ndarray) -> np.ndarray:
    """The cell matrices of (1 − θ)‖Gv‖² + θ‖∇Rv‖², for θ the `losses`.

    docs/bounds.md#variable-coefficients-and-curved-cells has the form for an A that varies. The
    `axial` cells omit the term in R; see docs/bounds.md#the-axis.
    """
    theta = losses / harmonic_mean_ratio(batch) * ~batch.axial
    compliance = _raised_tensor(batch.compliance)
    if compliance.shape[2] == 1:  # A is constant on each cell
        harmonic_mean = batch.stiffness
        blocks = _constant_flux_energies(element, compliance / (1 - theta))
    else:
        harmonic_mean = tensors.inverse(batch.mean(compliance))
        weakened = tensors.inverse(compliance) * (1 - losses * batch.axial) - theta * harmonic_mean
        compliance = tensors.inverse(weakened)
        if batch.problem.coefficient_degree:
            reduction = theta * tensors.inverse(batch.mean(tensors.inverse(batch.coefficient("A"))))
            remainder = remainders.inverse_diffusion_remainder(
                batch.problem, batch.cells, reduction
            )
            compliance += 2 * batch.pull_back_compliance(remainder)
        blocks = _dual_energies(
            *_flux_masses(batch, element, compliance), hybrid.coupling_matrix(element)
        )
    if element.order:  # otherwise Rv is constant
        mean, products = harmonic_mean[:, :, 0], _gradient_products(element)
        stiffness, loads = (np.tensordot(mean, one, ((0, 1), (0, 1))) for one in products)
        gross = np.outer(np.trace(harmonic_mean), np.einsum("aaii->i", products[0]))
        blocks += theta[:, None, None] * _dual_energies(stiffness, gross, loads)
    return blocks


def _magnetic_energies(
    batch: Pullback, element: Element, terms: WeakenedTerms, factors: np.ndarray
) -> np.ndarray:
    """The cell matrices of ‖τ‖² − θ/(1 − θ)·η² − (δ²/μ)‖(1 − Π)(m·τ)‖², in the unknowns (p, p̂).

    This is the weakened energy of docs/bounds.md#magnetic-fields. τ is the discrete flux, whose
    mass matrices have the Cholesky `factors`. η is the distance of A⁻¹τ + imp from the gradients of
    the polynomials on which Π projects.
    """
    rule, scalar = batch.rule, element.scalar
    scalars, gradients = value_table(scalar, rule), derivative_table(scalar, rule)
    T = hybrid.magnetic_coupling_matrices(batch, element)
    coupling = hybrid.coupling_matrix(element) + np.pad(
        T, [(0, 0), (0, 0), (0, element.flux.on_facets)]
    )
    halves = solve_lower(factors, coupling)
    # Each of a cell's unknowns has its own τ, and takes the place of a mode in these fields.
    fluxes = -np.linalg.solve(factors.mT, halves).transpose(2, 0, 1)
    tau = value_table(element.flux, rule).evaluate(fluxes)

    eta_field = tensors.times(batch.compliance, tau)
    eta_field[:, : scalar.size] += batch.magnetic_coupling * scalars.values.mT[..., None]
    if element.order:
        stiffness = cell_matrices(batch.stiffness, gradients, gradients)[:, 1:, 1:]
        loads = gradients.moments(tensors.times(batch.stiffness, eta_field))[..., 1:]
        nearest = np.linalg.solve(stiffness, loads.transpose(1, 2, 0)).transpose(2, 0, 1)
        eta_field -= gradients.evaluate(np.pad(nearest, [(0, 0), (0, 0), (1, 0)]))
    m_tau = (batch.magnetic_coupling * tau).sum(0, keepdims=True)
    m_tau = m_tau - scalars.evaluate(scalars.moments(m_tau))

    def cell_grams(field: np.ndarray, image: np.ndarray) -> np.ndarray:
        shape = field.shape[3], field.shape[1], -1
        left = (field.conj() * rule.weights[:, None]).transpose(3, 1, 0, 2).reshape(shape)
        return left @ image.transpose(3, 1, 0, 2).reshape(shape).mT

    theta = terms.theta / (1 - terms.magnetic_loss) ** 2
    return (
        halves.mT.conj() @ halves
        - cell_grams(eta_field, theta / (1 - theta) * tensors.times(batch.stiffness, eta_field))
        - cell_grams(m_tau, terms.magnetic_penalty * m_tau)
    )


def _reaction_matrices(split: ReactionSplit, basis: Table) -> np.ndarray:
    """The matrices of (nΠv, Πv) − penalty·‖(1 − Π)(nΠv)‖², lowered for rounding.

    `split` holds the penalty and n, which stands for c − sρ in cells and for α − sσ on facets. In
    `axial` cells, Πv is the mean of v under the radial weight; see docs/bounds.md#the-axis.
    """
    blocks = cell_matrices(split.reaction - _TENSOR_ROUNDING * abs(split.reaction), basis, basis)
    if split.axial is not None and split.radial_weight is not None:
        moments = (split.radial_weight.T @ basis.weighted[0])[split.axial]
        volumes = basis.weights @ split.radial_weight[:, split.axial]
        least = basis.weights @ split.reaction[:, split.axial] / volumes
        factors = (least - _TENSOR_ROUNDING * abs(least)) / volumes
        blocks[split.axial] = factors[:, None, None] * moments[:, :, None] * moments[:, None]
    if split.penalty.any():
        variation = np.sqrt(split.penalty) * (split.reaction - split.reaction.mean(0))
        inverse = np.linalg.inv(basis.mass)
        products = cell_matrices(variation, basis, basis)
        blocks -= cell_matrices(variation**2, basis, basis) - products @ inverse @ products
    return blocks


def _constant_flux_energies(element: Element, compliance: np.ndarray) -> np.ndarray:
    """DᵀM⁻¹D as a sum of squares, for a `compliance` that is constant on each cell."""
    split, metric = (
        hybrid.split_fluxes(element),
        _raised_tensor(compliance)[:, :, 0].transpose(2, 0, 1),
    )
    gradients, others = split.gradients.values, split.others
    halves = np.linalg.inv(np.linalg.cholesky(metric)) @ gradients.reshape(element.dim, -1)
    halves = halves.reshape(len(metric), -1, gradients.shape[2])
    masses = cell_matrices(compliance, others, others)
    gross = np.outer(np.trace(compliance), _squared_norms(others))
    return halves.mT @ halves + _dual_energies(masses, gross, split.other_gradients)


def _flux_masses(
    batch: Pullback, element: Element, compliance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The flux's mass matrices M for this `compliance`, and their gross diagonals."""
    basis = value_table(element.flux, batch.rule)
    masses = cell_matrices(compliance, basis, basis)
    add_axis_penalty(masses, batch, element.flux)
    gross = np.outer(np.trace(batch.mean(compliance)), _squared_norms(basis))
    return masses, np.where(batch.axial[:, None], gross + _diagonals(masses), gross)


@cache
def _gradient_products(element: Element) -> tuple[np.ndarray, np.ndarray]:
    """The reference matrices that define Rv, for the basis functions q that are not constant.

    They are (∂ₐqᵢ, ∂ᵦqⱼ) as (a, b, i, j), and (∂ₐqᵢ, ∂ᵦv) with a column for each of v's (p, p̂).
    """
    scalar, rule = element.scalar, cell_rule(element.dim, 2 * element.order)
    derivatives = derivative_table(scalar, rule).weighted.mT @ value_table(scalar, rule).values[0]
    tests = derivatives[:, None, 1:]
    return tests @ derivatives[:, 1:].mT, tests @ hybrid.split_fluxes(element).gradients.values


def _dual_energies(matrices: np.ndarray, gross: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """loadsᵀ · matrices⁻¹ · loads as a sum of squares; `gross` has the gross diagonals."""
    halves = solve_lower(_raised_cholesky(matrices, gross), loads)
    return halves.mT @ halves


def _raised_cholesky(matrices: np.ndarray, gross: np.ndarray) -> np.ndarray:
    """The Cholesky factors of `matrices`, raised by the rounding of their `gross` diagonals."""
    raised = matrices + _TENSOR_ROUNDING * gross[:, None] * np.eye(matrices.shape[1])
    return np.linalg.cholesky(raised)


def _negative_eigenvalues(problem: ScalarProblem, layout: CellLayout, blocks: CellBlocks) -> int:
    """How many eigenvalues of the global matrix of the cell `blocks` are negative. Collective.

    By Haynsworth's formula, the counts of the interior blocks and of the Schur complement add up.
    Unlike `CondensedSystem`, this biases the rounding so that the count can only be too large.
    """
    comm, count = problem.domain.comm, 0
    free, interior, shared = layout.free, layout.interior, layout.shared
    cells, size = free.dofs.cell_dofs.shape
    schur: np.ndarray = np.empty((cells, size, size), problem.dtype)
    with shared_errors(comm):
        for batch, K in blocks:
            signs, halves = _signed_square_roots(K[:, interior, interior], K[:, interior, shared])
            complement = K[:, shared, shared] - halves.mT.conj() @ (signs[..., None] * halves)
            schur[batch] = _lower_diagonals(complement, (abs(halves) ** 2).sum(1))
            count += int(np.sum(signs < 0))
    count = global_sum(comm, count)
    if not free.size:
        return count
    with Resources(comm) as work:
        matrix = work.own(free.assemble(schur, upper=inertia.READS_UPPER_TRIANGLE))
        del schur  # before the factorisation, which sets the peak of memory
        block_size, real = free.dofs.block_size, problem.dtype is float
        return count + inertia.negative_eigenvalues(comm, matrix, layout.dim, block_size, real=real)


def _signed_square_roots(K: np.ndarray, coupling: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The signs S of the eigenvalues of K, and H with HᴴSH = couplingᴴ · K⁻¹ · coupling."""
    try:
        return np.ones(K.shape[:2]), solve_lower(np.linalg.cholesky(K), coupling)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(K)
    rounding = _ENTRY_ROUNDING * abs(values).max(1, keepdims=True)
    # Lower each eigenvalue by its rounding, and keep it off 0.
    values = np.where(values == rounding, -rounding, values - rounding)
    return np.sign(values), vectors.mT.conj() @ coupling / np.sqrt(abs(values))[..., None]


def _raised_tensor(tensor: np.ndarray) -> np.ndarray:
    """A tensor field (dim, dim, points, cells) plus a bound on its rounding."""
    return tensor + _TENSOR_ROUNDING * np.multiply.outer(np.eye(len(tensor)), np.trace(tensor))


def _lower_diagonals(blocks: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Lower the diagonals of `blocks`, in place, by the rounding of entries with these `sizes`."""
    _diagonals(blocks)[:] -= _ENTRY_ROUNDING * sizes
    return blocks


def _diagonals(blocks: np.ndarray) -> np.ndarray:
    """The diagonals (cells, n) of cell matrices, as a view that can be written to."""
    return np.einsum("cii->ci", blocks)


def _squared_norms(basis: Table) -> np.ndarray:
    """∫|φᵢ|² on the reference cell, for each basis function."""
    return (basis.weighted * basis.values).sum((0, 1))
