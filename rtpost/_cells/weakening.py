"""The fraction θ_K of its energy that a cell loses in the separator's proof; see docs/bounds.md."""

import numpy as np

from rtpost._cells.poincare import poincare_constants
from rtpost._cells.pullback import Pullback, pullbacks
from rtpost._mesh.domain import owned_cells
from rtpost._problem.statement import Statement

COUNT_MARGIN = 1e-14  # relative; counts are taken so far above s, to clear the rounding of c − sρ
_ASSEMBLY_ROUNDING = 30 * np.finfo(float).eps


def losses(problem: Statement, value: float, crude: float = 0.0) -> np.ndarray:
    """θ_K at `value`, for this rank's cells; at least `crude` where a cell is useless anyway."""
    loss = np.empty(owned_cells(problem.domain))
    for batch in pullbacks(problem, 2, problem.domain.dim**2):
        theta, _, useless = _weakening(batch, value)
        loss[batch.cells] = np.maximum(theta, crude * useless)[0]
    return loss


def weaken(batch: Pullback, value: float) -> None:
    """Give `batch` the coefficients whose negative eigenvalues the separator counts."""
    loss, reaction, _ = _weakening(batch, value)
    # Rounding in the cell matrices acts like a compliance and a reaction of either sign, so the
    # worst of each is put in. That in the factors is tested where the pivots are counted.
    slack = np.multiply.outer(np.eye(len(batch.compliance)), np.trace(batch.compliance))
    batch.compliance = (batch.compliance + _ASSEMBLY_ROUNDING * slack) / (1 - loss)
    batch.reaction = (
        reaction
        - COUNT_MARGIN * abs(reaction)
        - _ASSEMBLY_ROUNDING * batch.mean(np.trace(batch.stiffness))
    )


def _weakening(batch: Pullback, value: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """θ_K, the cellwise constant that takes the place of c − sρ, and whether that is useless."""
    constant = poincare_constants(batch)
    net = batch.reaction - value * batch.density
    mean = batch.mean(net)
    if len(net) == 1:
        return constant * np.maximum(-net, 0), mean, np.zeros_like(mean, bool)
    # Young's inequality, with this weight, splits the cost of net's variation evenly.
    deviation = np.sqrt(batch.mean((net - mean) ** 2))
    pace = np.sqrt(constant * (abs(mean) + deviation)) + 1e-150
    least = _least_net(batch, value)
    lowest = np.minimum(net.min(0), np.where(np.isfinite(least), least, np.inf))
    loss, reaction = constant * np.maximum(deviation / pace - lowest, 0), mean - deviation * pace
    # On a large cell in a high wall, that cost is most of the wall.
    crude = (pace > 1) & (reaction < mean / 2)
    wall = crude & (least > 0)
    return np.where(wall, 0, loss), np.where(wall, least, reaction), crude & ~wall


def _least_net(batch: Pullback, value: float) -> np.ndarray:
    """A lower bound on (c − sρ)|det J| in each cell, from ranges, as samples may miss a dip."""
    problem = batch.problem
    with np.errstate(invalid="ignore"):
        c, rho = (
            problem.coefficients[name].ends(batch.site, -problem.survey.rounding)
            for name in ("c", "rho")
        )
        return (c[0] - (value * rho).max(0)) / batch.mean(1 / batch.volume)
