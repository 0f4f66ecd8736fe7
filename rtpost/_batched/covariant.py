"""Gradients and divergences with ∇ − im in place of ∇, where there is a magnetic potential m."""

import numpy as np

from rtpost._batched.tables import divergences_at, gradients_at, values_at
from rtpost._cells.pullback import Pullback
from rtpost._elements.fields import Fields


def slopes_of(batch: Pullback, fields: Fields, *, transposed: bool = False) -> np.ndarray:
    """(∇ − im)f. Tests take no conjugate, so they and the transposed problem have −m."""
    slopes = gradients_at(fields, batch.rule, batch.cells)
    if not batch.problem.magnetic:
        return slopes
    turn = batch.turn * values_at(fields, batch.rule, batch.cells)
    return slopes + turn if transposed else slopes - turn


def divergences_of(batch: Pullback, fluxes: Fields) -> np.ndarray:
    """(∇ − im)·u."""
    divergences = divergences_at(fluxes, batch.rule, batch.cells)
    if not batch.problem.magnetic:
        return divergences
    return divergences - (batch.turn * values_at(fluxes, batch.rule, batch.cells)).sum(0)
