"""The error that quadrature makes where coefficients vary within cells, or cells are curved."""

import numpy as np

from rtpost._elements.fields import Fields
from rtpost._engine.interface import Engine
from rtpost._mesh.domain import owned_cells
from rtpost._mesh.quadrature import FINER_BY, SAFETY
from rtpost._problem.statement import Statement


def quadrature_errors(
    engine: Engine, problem: Statement, test: Fields, trial: Fields, values: np.ndarray
) -> np.ndarray:
    """By how much a(trial, test) − λ(ρ trial, test) may be off, as (modes, cells).

    It is a multiple of the change under a finer rule. Without it a coefficient that the mesh does
    not resolve would go unnoticed, since the flux and ψ both see only the samples.
    """
    if problem.piecewise_constant:
        return np.zeros((len(trial), owned_cells(problem.domain)))

    def terms(finer: int) -> np.ndarray:
        *energy, mass = engine.cell_terms(problem, test, trial, finer)
        return np.array([*energy, -values[:, None] * mass])

    first = terms(0)
    # What is left of an exact zero is rounding, which has its own allowance.
    noise = 16 * np.finfo(float).eps * abs(first).sum(0)
    return SAFETY * np.maximum(abs((first - terms(FINER_BY)).sum(0)) - noise, 0)
