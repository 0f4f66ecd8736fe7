"""Cells of an interval that are so short or so stiff that splitting them only adds rounding."""

import numpy as np

from rtpost._cells.pullback import pullbacks
from rtpost._mesh.domain import owned_cells
from rtpost._problem.statement import Statement

_RIGID = 1e-11  # (κh)², below which a mode is linear to rounding


def rigid_cells(problem: Statement, values: np.ndarray) -> np.ndarray:
    """Flags for this rank's cells, for modes with these eigenvalues."""
    flags = np.zeros(owned_cells(problem.domain), bool)
    if problem.domain.dim == 1 and problem.constant_on_cells and problem.self_adjoint:
        level = abs(values).max() + problem.survey.scale
        for batch in pullbacks(problem, 0, 1):
            net = abs(batch.reaction) + level * batch.density
            flags[batch.cells] = (net < _RIGID * batch.stiffness[0, 0])[0]
    return flags
