"""The error that quadrature makes where coefficients vary within cells, or cells are curved."""

import numpy as np

from rtpost._mesh.domain import owned_cells
from rtpost._mesh.quadrature import cell_rule
from rtpost._methods.bases import Fields
from rtpost._problem.problem import Problem
from rtpost._problem.pullback import Pullback, pullbacks, quadrature_degree

FINER_BY = 3  # degrees
SAFETY = 8  # at a jump or a pole the finer rule errs nearly as much, and in the same direction


def quadrature_errors(
    problem: Problem, test: Fields, trial: Fields, values: np.ndarray
) -> np.ndarray:
    """By how much a(trial, test) − λ(ρ trial, test) may be off, as (modes, cells).

    It is a multiple of the change under a finer rule. Without it a coefficient that the mesh does
    not resolve would go unnoticed, since the flux and ψ both see only the samples.
    """
    errors = np.zeros((len(trial), owned_cells(problem.domain)))
    if problem._piecewise_constant:
        return errors
    degree, dim = 2 * trial.basis.degree, problem.domain.dim
    finer = cell_rule(dim, quadrature_degree(problem, degree + FINER_BY))
    for batch in pullbacks(problem, degree, dim * len(trial)):
        first = _integrals(batch, test, trial, values, degree)
        again = Pullback(problem, finer, batch.cells)
        second = _integrals(again, test, trial, values, degree + FINER_BY)
        # What is left of an exact zero is rounding, which has its own allowance.
        noise = 16 * np.finfo(float).eps * abs(first).sum(0)
        errors[:, batch.cells] = SAFETY * np.maximum(abs((first - second).sum(0)) - noise, 0)
    return errors


def _integrals(
    batch: Pullback, test: Fields, trial: Fields, values: np.ndarray, degree: int
) -> np.ndarray:
    rule, cells = batch.rule, batch.cells
    p, slope = trial.values(rule, cells), trial.gradient(rule, cells)
    q, test_slope = (
        (p, slope) if test is trial else (test.values(rule, cells), test.gradient(rule, cells))
    )
    net = batch.reaction - values[:, None, None] * batch.density
    inside = rule.weights @ np.array([(test_slope * batch.flux(p, slope)).sum(0), (net * p * q)[0]])
    robin = np.zeros(inside.shape[1:], np.result_type(inside, batch.problem._dtype))
    for side in batch.robin_sides(degree):
        traces = trial.values(side.rule, side.cells) * test.values(side.rule, side.cells)
        robin[:, side.rows] += side.rule.weights @ (side.alpha * traces[0])
    return np.array([*inside, robin])
