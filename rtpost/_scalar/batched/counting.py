"""Counts of the true eigenvalues below a value, from above and from below, as inertias.

docs/bounds.md gives the theorems. Each matrix is lowered by what rounding may have added to it, so
that it has no fewer negative eigenvalues than the exact one.
"""

from collections.abc import Iterable
from functools import cache

import numpy as np

from rtpost._linalg import inertia
from rtpost._linalg.dofs import FreeDofs
from rtpost._linalg.petsc import Resources
from rtpost._mesh.primitives import tensors
from rtpost._mesh.primitives.bases import nodal_basis
from rtpost._mesh.primitives.quadrature import cell_rule
from rtpost._runtime.errors import SolverError
from rtpost._runtime.parallel import global_sum, shared_errors
from rtpost._scalar.batched.conforming import conforming_layout, dimension_of, stiffness_matrices
from rtpost._scalar.batched.dense import solve_lower
from rtpost._scalar.batched.fluxes import add_axis_penalty, free_traces
from rtpost._scalar.batched.hybrid import trace_unknowns
from rtpost._scalar.batched.lifting import coupling_matrix, split_fluxes, turn_matrices
from rtpost._scalar.batched.tables import Table, cell_matrices, derivative_table, value_table
from rtpost._scalar.cells.poincare import harmonic_mean_ratio
from rtpost._scalar.cells.pullback import Pullback, pullbacks
from rtpost._scalar.cells.remainders import (
    diffusion_remainder,
    inverse_diffusion_remainder,
    shifted_reaction_expansion,
)
from rtpost._scalar.cells.weakened_form import ReactionSplit, WeakenedTerms
from rtpost._scalar.element import Element
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_EPS = np.finfo(float).eps
_TENSOR_ROUNDING = 30 * _EPS  # of a stiffness or a compliance, relative to its trace
_ENTRY_ROUNDING = 4 * _EPS  # of a cell matrix, relative to its diagonal


def weakened_count(problem: ScalarProblem, order: int, value: float) -> int:
    """At most so many eigenvalues lie below `value`, by the weakened RT_order form. Collective."""
    element = Element("rt", order, problem.domain.dim)
    blocks = (
        (batch.cells, _weakened_matrices(batch, element, value))
        for batch in pullbacks(problem, element.product_degree, element.flux.size)
    )
    free, scalars = free_traces(problem, element.flux), element.scalar.size
    return _negative_eigenvalues(problem, free, blocks, slice(scalars), slice(scalars, None))


def conforming_count(problem: ScalarProblem, degree: int, value: float) -> int:
    """At least so many eigenvalues lie below `value`, by the form in P_degree. Collective."""
    basis = nodal_basis(problem.domain.dim, degree)
    layout = conforming_layout(problem, basis, None)

    def negated(batch: Pullback) -> np.ndarray:
        if spare := problem.spare_degree:
            with np.errstate(all="ignore"):
                doubt = shifted_reaction_expansion(problem, batch.cells, value).remainder(spare)
            A = batch.coefficient("A") + 2 * diffusion_remainder(problem, batch.cells, spare + 2)
            batch.stiffness = tensors.congruent(batch.piola, A / batch.volume)
            batch.reaction = batch.reaction + 2 * doubt * batch.volume
        batch.stiffness = _raised(batch.stiffness)
        blocks = -stiffness_matrices(batch, basis, -value)
        net = abs(batch.reaction - value * batch.density).max(0)
        if problem.magnetic:
            net = net + (
                np.trace(batch.stiffness) * (abs(batch.magnetic_coupling) ** 2).sum((0, 1))
            ).max(0)
        masses = np.outer(net, _squares(value_table(basis, batch.rule)))
        for side in batch.robin_sides(2 * degree):
            net = (abs(side.alpha) + abs(value) * side.mass).max(0)
            masses[side.rows] += np.outer(net, _squares(value_table(basis, side.rule)))
        return _lowered(blocks, abs(_diagonals(blocks)) + 2 * masses)

    blocks = ((one.cells, negated(one)) for one in pullbacks(problem, 2 * degree, basis.size))
    return dimension_of(problem, layout) - _negative_eigenvalues(
        problem, layout.free, blocks, layout.interior, layout.shared
    )


def _weakened_matrices(batch: Pullback, element: Element, value: float) -> np.ndarray:
    """The weakened energy, and ((c − sρ)Πv, Πv) + ⟨(α − sσ)Πv, Πv⟩, in terms of (p, p̂)."""
    flux, p = element.flux, slice(element.scalar.size)
    weakening = WeakenedTerms(batch, value, element.order)
    if not (weakening.effective_loss < 1).all():
        raise SolverError(f"the mesh is too coarse to count the eigenvalues below {value:.6g}")
    if batch.problem.magnetic:
        factors = _factors(*_flux_masses(batch, element, _raised(batch.compliance)))
        blocks = magnetic_energies(batch, element, weakening, factors)
    else:
        blocks = _weakened_energies(batch, element, weakening.theta)
    blocks = _lowered(blocks, abs(_diagonals(blocks)))
    blocks[:, p, p] += _split_matrices(weakening.cell, value_table(element.scalar, batch.rule))
    for side, split in weakening.sides:
        dofs, traces = trace_unknowns(element, side.facet), value_table(flux.trace, side.trace_rule)
        blocks[side.rows, dofs, dofs] += _split_matrices(split, traces)
    return blocks


def _weakened_energies(batch: Pullback, element: Element, losses: np.ndarray) -> np.ndarray:
    """(1 − θ)‖Gv‖² + θ‖∇Rv‖², for θ the `losses`. The `axial` cells do without R."""
    theta, compliance = (
        losses / harmonic_mean_ratio(batch) * ~batch.axial,
        _raised(batch.compliance),
    )
    if compliance.shape[2] == 1:
        even = batch.stiffness
        blocks = _constant_flux_energies(element, compliance / (1 - theta))
    else:
        even = tensors.inverse(batch.mean(compliance))
        weaker = tensors.inverse(compliance) * (1 - losses * batch.axial) - theta * even
        softer = tensors.inverse(weaker)
        if batch.problem.spare_degree:
            less = theta * tensors.inverse(batch.mean(tensors.inverse(batch.coefficient("A"))))
            softer += 2 * batch.pull_back_compliance(
                inverse_diffusion_remainder(batch.problem, batch.cells, less)
            )
        masses = _flux_masses(batch, element, softer)
        blocks = _dual_energies(*masses, coupling_matrix(element))
    if element.order:
        stiffness, loads = (
            np.tensordot(even[:, :, 0], t, ((0, 1), (0, 1))) for t in _slopes(element)
        )
        gross = np.outer(np.trace(even), np.einsum("aaii->i", _slopes(element)[0]))
        blocks += theta[:, None, None] * _dual_energies(stiffness, gross, loads)
    return blocks


def _flux_masses(
    batch: Pullback, element: Element, compliance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """M for this `compliance`, and its diagonal without cancellation."""
    basis = value_table(element.flux, batch.rule)
    masses = cell_matrices(compliance, basis, basis)
    add_axis_penalty(masses, batch, element.flux)
    gross = np.outer(np.trace(batch.mean(compliance)), _squares(basis))
    return masses, np.where(batch.axial[:, None], gross + _diagonals(masses), gross)


def _constant_flux_energies(element: Element, compliance: np.ndarray) -> np.ndarray:
    """DᵀM⁻¹D as a square, where M is the flux's mass matrix for `compliance`."""
    split, metric = split_fluxes(element), _raised(compliance)[:, :, 0].transpose(2, 0, 1)
    gradients, others = split.gradients.values, split.others
    halves = np.linalg.inv(np.linalg.cholesky(metric)) @ gradients.reshape(element.dim, -1)
    halves = halves.reshape(len(metric), -1, gradients.shape[2])
    masses = cell_matrices(compliance, others, others)
    gross = np.outer(np.trace(compliance), _squares(others))
    return halves.mT @ halves + _dual_energies(masses, gross, split.other_gradients)


def _dual_energies(matrices: np.ndarray, gross: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """loadsᵀ · matrices⁻¹ · loads, as a square. The diagonals are `gross` without cancellation."""
    halves = solve_lower(_factors(matrices, gross), loads)
    return halves.mT @ halves


def _factors(matrices: np.ndarray, gross: np.ndarray) -> np.ndarray:
    """Cholesky's, of the `matrices` raised by their rounding."""
    raised = matrices + _TENSOR_ROUNDING * gross[:, None] * np.eye(matrices.shape[1])
    return np.linalg.cholesky(raised)


@cache
def _slopes(element: Element) -> tuple[np.ndarray, np.ndarray]:
    """(∂ₐqᵢ, ∂ᵦqⱼ), and (∂ₐqᵢ, ∂ᵦv) in terms of v's (p, p̂), for the q's that are not constant."""
    scalar, rule = element.scalar, cell_rule(element.dim, 2 * element.order)
    derivatives = derivative_table(scalar, rule).weighted.mT @ value_table(scalar, rule).values[0]
    slopes = derivatives[:, None, 1:]
    return slopes @ derivatives[:, 1:].mT, slopes @ split_fluxes(element).gradients.values


def _split_matrices(split: ReactionSplit, basis: Table) -> np.ndarray:
    """The terms of `split` that are made of Πv."""
    blocks = cell_matrices(split.reaction - _TENSOR_ROUNDING * abs(split.reaction), basis, basis)
    if split.axial is not None and split.radial_weight is not None:
        moments = (split.radial_weight.T @ basis.weighted[0])[split.axial]
        volumes = basis.weights @ split.radial_weight[:, split.axial]
        least = basis.weights @ split.reaction[:, split.axial] / volumes
        factors = (least - _TENSOR_ROUNDING * abs(least)) / volumes
        blocks[split.axial] = factors[:, None, None] * moments[:, :, None] * moments[:, None]
    if split.penalty.any():
        change = np.sqrt(split.penalty) * (split.reaction - split.reaction.mean(0))
        inverse = np.linalg.inv(basis.mass)
        products = cell_matrices(change, basis, basis)
        blocks -= cell_matrices(change**2, basis, basis) - products @ inverse @ products
    return blocks


def _negative_eigenvalues(
    problem: ScalarProblem,
    free: FreeDofs,
    blocks: Iterable[tuple[slice | np.ndarray, np.ndarray]],
    interior: slice,
    shared: slice,
) -> int:
    """Those of the cells' interiors, and of what is left without them (Haynsworth's formula)."""
    comm, count = problem.domain.comm, 0
    cells, size = free.dofs.cell_dofs.shape
    schur: np.ndarray = np.empty((cells, size, size), problem.dtype)
    with shared_errors(comm):
        for batch, block in blocks:
            signs, halves = _eliminated(block[:, interior, interior], block[:, interior, shared])
            rest = block[:, shared, shared] - halves.mT.conj() @ (signs[..., None] * halves)
            schur[batch] = _lowered(rest, (abs(halves) ** 2).sum(1))
            count += int(np.sum(signs < 0))
    count = global_sum(comm, count)
    if not free.size:
        return count
    with Resources(comm) as work:
        matrix = work.own(free.assemble(schur, upper=inertia.READS_UPPER_TRIANGLE))
        del schur  # before the factorisation, which sets the peak of memory
        return count + inertia.negative_eigenvalues(
            comm, matrix, problem.domain.dim, free.dofs.block_size, real=problem.dtype is float
        )


def _eliminated(own: np.ndarray, coupling: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The signs S of the eigenvalues of `own`, and H with HᴴSH = couplingᴴ · own⁻¹ · coupling."""
    try:
        return np.ones(own.shape[:2]), solve_lower(np.linalg.cholesky(own), coupling)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(own)
    rounding = _ENTRY_ROUNDING * abs(values).max(1, keepdims=True)
    values = np.where(values == rounding, -rounding, values - rounding)
    return np.sign(values), vectors.mT.conj() @ coupling / np.sqrt(abs(values))[..., None]


def _raised(tensor: np.ndarray) -> np.ndarray:
    return tensor + _TENSOR_ROUNDING * np.multiply.outer(np.eye(len(tensor)), np.trace(tensor))


def _lowered(blocks: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    _diagonals(blocks)[:] -= _ENTRY_ROUNDING * sizes
    return blocks


def _diagonals(blocks: np.ndarray) -> np.ndarray:
    return np.einsum("cii->ci", blocks)


def _squares(basis: Table) -> np.ndarray:
    return (basis.weighted * basis.values).sum((0, 1))


"""The separator's weakened energy where there is a magnetic potential; see docs/bounds.md."""


def magnetic_energies(
    batch: Pullback, element: Element, weakening: WeakenedTerms, factors: np.ndarray
) -> np.ndarray:
    """‖τ‖² − θ/(1 − θ)·η² − (δ²/μ)‖(1 − Π)(m·τ)‖², in terms of (p, p̂).

    τ is the discrete flux, whose mass matrices have Cholesky's `factors`, and η the distance of
    A⁻¹τ + imp from the gradients of P_m.
    """
    rule, scalar = batch.rule, element.scalar
    scalars, gradients = value_table(scalar, rule), derivative_table(scalar, rule)
    turns = turn_matrices(batch, element)
    coupling = coupling_matrix(element) + np.pad(
        turns, [(0, 0), (0, 0), (0, element.flux.on_facets)]
    )
    halves = solve_lower(factors, coupling)
    tau = value_table(element.flux, rule).evaluate(
        -np.linalg.solve(factors.mT, halves).transpose(2, 0, 1)
    )

    slopes = tensors.times(batch.compliance, tau)
    slopes[:, : scalar.size] += batch.magnetic_coupling * scalars.values.mT[..., None]
    if element.order:
        stiffness = cell_matrices(batch.stiffness, gradients, gradients)[:, 1:, 1:]
        loads = gradients.moments(tensors.times(batch.stiffness, slopes))[..., 1:]
        nearest = np.linalg.solve(stiffness, loads.transpose(1, 2, 0)).transpose(2, 0, 1)
        slopes -= gradients.evaluate(np.pad(nearest, [(0, 0), (0, 0), (1, 0)]))
    along = (batch.magnetic_coupling * tau).sum(0, keepdims=True)
    along = along - scalars.evaluate(scalars.moments(along))

    def squares(field: np.ndarray, image: np.ndarray) -> np.ndarray:
        shape = field.shape[3], field.shape[1], -1
        left = (field.conj() * rule.weights[:, None]).transpose(3, 1, 0, 2).reshape(shape)
        return left @ image.transpose(3, 1, 0, 2).reshape(shape).mT

    theta = weakening.theta / (1 - weakening.magnetic_loss) ** 2
    return (
        halves.mT.conj() @ halves
        - squares(slopes, theta / (1 - theta) * tensors.times(batch.stiffness, slopes))
        - squares(along, weakening.magnetic_penalty * along)
    )
