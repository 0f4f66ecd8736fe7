"""The energy a(·, ·) and the mass (ρ·, ·) of given functions, without conjugates.

With a magnetic potential m, derivatives are covariant: ∇ − im takes the place of ∇.
"""

import numpy as np

from rtpost._mesh.domain import owned_cells
from rtpost._mesh.functions.fields import Fields
from rtpost._mesh.primitives import tensors
from rtpost._runtime.parallel import global_sum
from rtpost._scalar.batched.tables import divergences_at, gradients_at, gram, values_at
from rtpost._scalar.cells.pullback import Pullback, pullbacks
from rtpost._scalar.engine import CellTerms
from rtpost._scalar.problem.scalar_problem import ScalarProblem


def gram_matrices(problem: ScalarProblem, test: Fields, trial: Fields) -> np.ndarray:
    """The matrices a(trialⱼ, testᵢ) and (ρ trialⱼ, testᵢ), as (2, i, j). Collective."""
    degree = 2 * trial.basis.degree
    dtype = np.result_type(problem.dtype, test.coefficients, trial.coefficients)
    energy, mass = both = np.zeros((2, len(test), len(trial)), dtype)
    for batch in pullbacks(problem, degree, problem.domain.dim * len(trial)):
        rule = batch.rule
        q, grad_q, p, grad_p = _values_and_gradients(batch, test, trial)
        energy += gram(grad_q, batch.flux(p, grad_p), rule.weights)
        mass += gram(q, batch.density * p, rule.weights)
        if batch.reaction.any():
            energy += gram(q, batch.reaction * p, rule.weights)
        for side in batch.robin_sides(degree):
            q, p = (values_at(fields, side.rule, side.cells) for fields in (test, trial))
            energy += gram(q, side.alpha * p, side.rule.weights)
            mass += gram(q, side.mass * p, side.rule.weights)
    return global_sum(problem.domain.comm, both)


def cell_terms(problem: ScalarProblem, test: Fields, trial: Fields, finer: int = 0) -> CellTerms:
    """The terms of a(trialᵢ, testᵢ) and the mass by cell, with a rule of `finer` degree."""
    degree = 2 * trial.basis.degree + finer
    dtype = np.result_type(problem.dtype, test.coefficients, trial.coefficients)
    terms = CellTerms(*np.zeros((5, len(trial), owned_cells(problem.domain)), dtype))
    for batch in pullbacks(problem, degree, problem.domain.dim * len(trial)):
        cells, weights = batch.cells, batch.rule.weights
        q, grad_q, p, grad_p = _values_and_gradients(batch, test, trial)
        flux, product = tensors.times(batch.stiffness, grad_p), (p * q)[0]
        terms.diffusion[:, cells] = weights @ (flux * grad_q).sum(0)
        if problem.summary.convective:
            terms.drift[:, cells] = weights @ (tensors.times(batch.drift, p) * grad_q).sum(0)
        terms.reaction[:, cells] = weights @ (batch.reaction * product)
        terms.mass[:, cells] = weights @ (batch.density * product)
        for side in batch.robin_sides(degree):
            q, p = (values_at(fields, side.rule, side.cells)[0] for fields in (test, trial))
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
        values = values_at(fields, batch.rule, batch.cells)
        sums += gram(values, batch.volume * exponentials[None], batch.rule.weights)
    return global_sum(problem.domain.comm, sums)


def covariant_gradients(batch: Pullback, fields: Fields, *, transposed: bool = False) -> np.ndarray:
    """(∇ − im)f on the reference cell, as (dim, modes, points, cells).

    Test functions take no conjugate, so they and the `transposed` problem have −m in place of m.
    """
    gradients = gradients_at(fields, batch.rule, batch.cells)
    if not batch.problem.magnetic:
        return gradients
    magnetic = batch.magnetic_coupling * values_at(fields, batch.rule, batch.cells)
    return gradients + magnetic if transposed else gradients - magnetic


def covariant_divergences(batch: Pullback, fluxes: Fields) -> np.ndarray:
    """(∇ − im)·u on the reference cell, as (1, modes, points, cells)."""
    divergences = divergences_at(fluxes, batch.rule, batch.cells)
    if not batch.problem.magnetic:
        return divergences
    magnetic = batch.magnetic_coupling * values_at(fluxes, batch.rule, batch.cells)
    return divergences - magnetic.sum(0)


def _values_and_gradients(batch: Pullback, test: Fields, trial: Fields) -> tuple[np.ndarray, ...]:
    """The values and the covariant gradients of the test functions, and then of the trial ones."""
    p, grad_p = values_at(trial, batch.rule, batch.cells), covariant_gradients(batch, trial)
    if test is trial and not batch.problem.magnetic:
        return p, grad_p, p, grad_p
    q = values_at(test, batch.rule, batch.cells)
    return q, covariant_gradients(batch, test, transposed=True), p, grad_p
