"""The forms a(·, ·) and (ρ·, ·) of given functions, without conjugates."""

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
    """a(trialⱼ, testᵢ) and (ρ trialⱼ, testᵢ), stacked."""
    degree = 2 * trial.basis.degree
    dtype = np.result_type(problem.dtype, test.coefficients, trial.coefficients)
    energy, mass = both = np.zeros((2, len(test), len(trial)), dtype)
    for batch in pullbacks(problem, degree, problem.domain.dim * len(trial)):
        rule = batch.rule
        q, test_slope, p, slope = _sampled(batch, test, trial)
        energy += gram(test_slope, batch.flux(p, slope), rule.weights)
        mass += gram(q, batch.density * p, rule.weights)
        if batch.reaction.any():
            energy += gram(q, batch.reaction * p, rule.weights)
        for side in batch.robin_sides(degree):
            q, p = (values_at(fields, side.rule, side.cells) for fields in (test, trial))
            energy += gram(q, side.alpha * p, side.rule.weights)
            mass += gram(q, side.mass * p, side.rule.weights)
    return global_sum(problem.domain.comm, both)


def cell_terms(problem: ScalarProblem, test: Fields, trial: Fields, finer: int = 0) -> CellTerms:
    """The parts of those matrices' diagonals, by cell."""
    degree = 2 * trial.basis.degree + finer
    dtype = np.result_type(problem.dtype, test.coefficients, trial.coefficients)
    terms = CellTerms(*np.zeros((5, len(trial), owned_cells(problem.domain)), dtype))
    for batch in pullbacks(problem, degree, problem.domain.dim * len(trial)):
        cells, weights = batch.cells, batch.rule.weights
        q, test_slope, p, slope = _sampled(batch, test, trial)
        flux, product = tensors.times(batch.stiffness, slope), (p * q)[0]
        terms.diffusion[:, cells] = weights @ (flux * test_slope).sum(0)
        if problem.summary.convective:
            terms.drift[:, cells] = weights @ (tensors.times(batch.drift, p) * test_slope).sum(0)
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
    """The integrals of each function times each exp(slope·(x − origin))."""
    sums = np.zeros((len(fields), len(slopes)), fields.coefficients.dtype)
    for batch in pullbacks(
        problem, fields.basis.degree + 1, len(fields) + len(slopes), at_points=True
    ):
        probes = np.exp(np.tensordot(slopes, batch.site.x - origin[:, None, None], 1))
        values = values_at(fields, batch.rule, batch.cells)
        sums += gram(values, batch.volume * probes[None], batch.rule.weights)
    return global_sum(problem.domain.comm, sums)


def _sampled(batch: Pullback, test: Fields, trial: Fields) -> tuple[np.ndarray, ...]:
    """The values and the slopes of the tests, and then of the trials."""
    own = values_at(trial, batch.rule, batch.cells), slopes_of(batch, trial)
    if test is trial and not batch.problem.magnetic:
        return own + own
    return values_at(test, batch.rule, batch.cells), slopes_of(batch, test, transposed=True), *own


"""Gradients and divergences with ∇ − im in place of ∇, where there is a magnetic potential m."""


def slopes_of(batch: Pullback, fields: Fields, *, transposed: bool = False) -> np.ndarray:
    """(∇ − im)f. Tests take no conjugate, so they and the transposed problem have −m."""
    slopes = gradients_at(fields, batch.rule, batch.cells)
    if not batch.problem.magnetic:
        return slopes
    turn = batch.magnetic_coupling * values_at(fields, batch.rule, batch.cells)
    return slopes + turn if transposed else slopes - turn


def divergences_of(batch: Pullback, fluxes: Fields) -> np.ndarray:
    """(∇ − im)·u."""
    divergences = divergences_at(fluxes, batch.rule, batch.cells)
    if not batch.problem.magnetic:
        return divergences
    return divergences - (batch.magnetic_coupling * values_at(fluxes, batch.rule, batch.cells)).sum(
        0
    )
