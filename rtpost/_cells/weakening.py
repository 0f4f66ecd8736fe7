"""What the separator's proof makes of the terms without derivatives; see docs/bounds.md."""

from dataclasses import dataclass

import numpy as np

from rtpost._cells.poincare import legendre_constant, poincare_constants, trace_constants
from rtpost._cells.pullback import Pullback, RobinSide, pullbacks
from rtpost._mesh.domain import owned_cells
from rtpost._problem.statement import Statement


@dataclass(frozen=True)
class Split:
    """(nv, v) ≥ (net·Πv, Πv) − price·‖(1 − Π)(net·Πv)‖² − loss·(the energy that P_m misses).

    It is on a cell or on a facet. Where it is `useless`, the price takes most of a positive n.
    """

    net: np.ndarray
    price: np.ndarray
    loss: np.ndarray
    useless: np.ndarray


class Weakening:
    """The splits of c − sρ and of α on a batch, and θ_K, the sum of their losses."""

    def __init__(self, batch: Pullback, value: float, order: int) -> None:
        net = batch.reaction - value * batch.density
        least = _least_net(batch, value) if len(net) > 1 else net
        self.cell = _split(net, least, batch.rule.weights, poincare_constants(batch, order))
        self.theta = self.cell.loss[0].copy()
        self.sides: list[tuple[RobinSide, Split]] = []
        for side in batch.robin_sides(2 * order):
            constants, least = trace_constants(batch, order)[:, side.rows], side.alpha.min(0)
            self.sides.append(
                (side, split := _split(side.alpha, least, side.rule.weights, constants))
            )
            self.theta[side.rows] += split.loss[0]


def losses(problem: Statement, value: float, order: int = 0, crude: float = 0.0) -> np.ndarray:
    """θ_K at `value`, for this rank's cells; at least `crude` where a cell is useless anyway."""
    loss = np.empty(owned_cells(problem.domain))
    degree = 0 if problem.piecewise_constant else 2 * order + 2
    for batch in pullbacks(problem, degree, problem.domain.dim**2):
        weakening = Weakening(batch, value, order)
        loss[batch.cells] = np.maximum(weakening.theta, crude * weakening.cell.useless[0])
    return loss


def squared_phases(problem: Statement, value: float) -> np.ndarray:
    """(κh)² for this rank's cells, where κ is the wavenumber at `value` and h the diameter."""
    return losses(problem, value, 1) / legendre_constant(problem.domain.dim, 1)


def _split(net: np.ndarray, least: np.ndarray, weights: np.ndarray, constant: np.ndarray) -> Split:
    """For samples `net` of an n ≥ `least`, where ‖v − Πv‖² ≤ constant·(the energy missed)."""
    if len(net) == 1:
        return Split(net, 0 * net, constant * np.maximum(-net, 0), np.zeros(net.shape, bool))
    shares = weights[None] / weights.sum()
    mean = shares @ net
    deviation = np.sqrt(shares @ (net - mean) ** 2)
    lowest = np.minimum(net.min(0), np.where(np.isfinite(least), least, np.inf))
    # Young's inequality, with this weight, splits the cost of n's variation evenly.
    pace = np.sqrt(constant * (abs(mean) + deviation)) + 1e-150
    weight = np.maximum(deviation / pace, lowest)
    price = np.divide(1, weight, out=np.zeros_like(weight), where=weight > 1e-300)
    # On a large cell in a high wall, that cost is most of the wall.
    crude = (pace > 1) & (deviation * price * deviation > mean / 2)
    wall = crude & (least > 0)
    loss = ~wall * constant * (weight - lowest)
    return Split(np.where(wall, least, net), ~wall * price, loss, crude & ~wall)


def _least_net(batch: Pullback, value: float) -> np.ndarray:
    """A lower bound on (c − sρ)|det J| in each cell, from ranges, as samples may miss a dip."""
    problem = batch.problem
    with np.errstate(invalid="ignore"):
        c, rho = (
            problem.coefficients[name].ends(batch.site, -problem.survey.rounding)
            for name in ("c", "rho")
        )
        return ((c[0] - (value * rho).max(0)) * batch.volume).min(0, keepdims=True)
