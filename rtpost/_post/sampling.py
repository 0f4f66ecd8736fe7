"""The error that quadrature makes where coefficients vary within cells, or cells are curved."""

import numpy as np

from rtpost._geometry.domain import owned_cells
from rtpost._geometry.quadrature import cell_rule
from rtpost._methods.bases import Fields
from rtpost._problem.problem import Problem
from rtpost._problem.pullback import Pullback, pullbacks, quadrature_degree

_FINER_BY = 3  # degrees
_SAFETY = 8  # at a jump or a pole the finer rule errs nearly as much, and in the same direction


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
    finer = cell_rule(dim, quadrature_degree(problem, degree) + _FINER_BY)
    for batch in pullbacks(problem, degree, dim * len(trial)):
        first, second = (
            _integrals(one, test, trial, values)
            for one in (batch, Pullback(problem, finer, batch.cells))
        )
        # What is left of an exact zero is rounding, which has its own allowance.
        noise = 16 * np.finfo(float).eps * abs(first).sum(0)
        errors[:, batch.cells] = _SAFETY * np.maximum(abs((first - second).sum(0)) - noise, 0)
    return errors


def _integrals(batch: Pullback, test: Fields, trial: Fields, values: np.ndarray) -> np.ndarray:
    rule, cells = batch.rule, batch.cells
    p, slope = trial.values(rule, cells), trial.gradient(rule, cells)
    q, test_slope = (
        (p, slope) if test is trial else (test.values(rule, cells), test.gradient(rule, cells))
    )
    net = batch.reaction - values[:, None, None] * batch.density
    return rule.weights @ np.array([(test_slope * batch.flux(p, slope)).sum(0), (net * p * q)[0]])
