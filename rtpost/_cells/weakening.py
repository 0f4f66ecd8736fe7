"""What the separator's proof makes of the terms without derivatives; see docs/bounds.md."""

from dataclasses import dataclass, replace

import numpy as np

from rtpost._cells.poincare import legendre_constant, poincare_constants, trace_constants
from rtpost._cells.pullback import Pullback, RobinSide, pullbacks
from rtpost._cells.remainders import inverse_remainder, net_ends, net_expansion
from rtpost._mesh import tensors
from rtpost._mesh.domain import owned_cells
from rtpost._problem.derived import local_model
from rtpost._problem.statement import Statement


@dataclass(frozen=True)
class Split:
    """(nv, v) ≥ (net·Πv, Πv) − price·‖(1 − Π)(net·Πv)‖² − loss·(the energy that P_m misses).

    It is on a cell or on a facet. Where it is `useless`, the price takes most of a positive n.
    In the `axial` cells, `net` is a multiple of their `profile`, and Πv the mean under that.
    """

    net: np.ndarray
    price: np.ndarray
    loss: np.ndarray
    useless: np.ndarray
    wall: np.ndarray  # where the least n has taken the place of n
    profile: np.ndarray | None = None
    axial: np.ndarray | None = None


class Weakening:
    """The splits of c − sρ and of α − sσ on a batch, and θ_K, the sum of their losses.

    A magnetic potential loses μ = δ·max|m|_A, which is its `turning`, at the price δ²/μ. If the
    problem is `enclosing`, the cell's net is lowered by the `doubt` that quadrature leaves.
    """

    def __init__(self, batch: Pullback, value: float, order: int) -> None:
        net, constants = batch.reaction - value * batch.density, poincare_constants(batch, order)
        least = _least_net(batch, value) if len(net) > 1 else net
        self.cell = _split(net, least, batch.rule.weights, constants)
        if batch.axial.any():
            profile = batch.profile()
            least = np.where(np.isfinite(least), least, (net / profile).min(0))
            self.cell = _by_means(self.cell, batch.axial, profile, least, constants)
        self.doubt: np.ndarray | float = 0.0
        if batch.problem.spare_degree and len(net) > 1:
            self.doubt = _doubt(batch, value, self.cell)
            self.cell = replace(self.cell, net=self.cell.net - self.doubt)
        self.theta = self.cell.loss[0].copy()
        self.sides: list[tuple[RobinSide, Split]] = []
        for side in batch.robin_sides(2 * order):
            traces, net = (
                trace_constants(batch, order)[:, side.rows],
                side.alpha - value * side.mass,
            )
            split = _split(net, net.min(0), side.rule.weights, traces)
            if (axial := batch.axial[side.rows]).any():
                profile = batch.profile(side.rule.points)[:, side.rows]
                split = _by_means(split, axial, profile, (net / profile).min(0), traces)
            self.sides.append((side, split))
            self.theta[side.rows] += split.loss[0]
        if batch.problem.magnetic:
            squares = -(batch.turn * tensors.times(batch.stiffness, batch.turn)).real.sum((0, 1))
            self.turning = np.sqrt(constants[0] * squares.max(0))
            self.turning_price = constants[0] / np.where(self.turning, self.turning, np.inf)
            self.theta += self.turning
        self.demand = self.theta * (3 if batch.problem.magnetic else 1)  # which must stay below 1


def losses(
    problem: Statement, value: float, order: int = 0, doubt: float = 1.0, allowed: float = 0.0
) -> np.ndarray:
    """θ_K at `value`, for this rank's cells.

    It is above the `allowed` θ_K in a cell that is useless anyway, or whose remainders would cost a
    mode more than the relative `doubt`.
    """
    found = np.empty(owned_cells(problem.domain))
    degree = 0 if problem.piecewise_constant else 2 * order + 2
    for batch in pullbacks(problem, degree, problem.domain.dim**2):
        weakening = Weakening(batch, value, order)
        excess = 4.0 * weakening.cell.useless[0]
        if problem.spare_degree:  # halving a cell quarters θ, and does more to a remainder
            vague = _vagueness(batch, value, weakening.doubt) / doubt
            excess = np.maximum(excess, np.minimum(vague ** (2 / (problem.spare_degree + 1)), 4))
        found[batch.cells] = np.maximum(weakening.demand, allowed * excess)
    return found


def vagueness(problem: Statement, value: float, order: int) -> np.ndarray:
    """About what a mode loses, relatively, if all cells have the remainders of each one."""
    found = np.empty(owned_cells(problem.domain))
    for batch in pullbacks(problem, 2 * order + 2, problem.domain.dim**2):
        found[batch.cells] = _vagueness(batch, value, Weakening(batch, value, order).doubt)
    return found


def squared_phases(problem: Statement, value: float) -> np.ndarray:
    """(κh)² for this rank's cells, where κ is the wavenumber at `value` and h the diameter."""
    return losses(local_model(problem), value, 1) / legendre_constant(problem.domain.dim, 1)


def axial_losses(problem: Statement, value: float) -> np.ndarray:
    """About what a mode loses, relatively, if all `axial` cells are as large as each one.

    They hold a share of about (κh)² of its energy. For the azimuthal order 1, the separator
    loses much of that, and otherwise about another (κh)² of it.
    """
    loss = np.zeros(owned_cells(problem.domain))
    for batch in pullbacks(problem, 0, problem.domain.dim**2):
        net = value * batch.density + batch.centrifugal * batch.volume - batch.reaction
        phases = poincare_constants(batch)[0] * (net / batch.profile()).max(0).clip(0)
        for side in batch.robin_sides(0):
            pull = (value * side.mass - side.alpha).mean(0).clip(0)
            phases[side.rows] += (trace_constants(batch, 0)[0, side.rows] * pull) ** 2
        loss[batch.cells] = batch.axial * phases ** (1 if abs(problem.azimuthal or 0) == 1 else 2)
    return loss


def _split(net: np.ndarray, least: np.ndarray, weights: np.ndarray, constant: np.ndarray) -> Split:
    """For samples `net` of an n ≥ `least`, where ‖v − Πv‖² ≤ constant·(the energy missed)."""
    if len(net) == 1:
        return Split(net, 0 * net, constant * np.maximum(-net, 0), *np.zeros((2, *net.shape), bool))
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
    return Split(np.where(wall, least, net), ~wall * price, loss, crude & ~wall, wall)


def _doubt(batch: Pullback, value: float, split: Split) -> np.ndarray:
    """By how much the rule may overrate the terms in Πv, as a constant to take from the net."""
    problem, degree, volume = batch.problem, batch.problem.spare_degree + 2, batch.volume[0]
    net, mean = net_expansion(problem, batch.cells, value), split.net.mean(0) / volume
    low, high = net_ends(problem, batch.cells, value)
    with np.errstate(all="ignore"):
        swing = np.maximum(high - mean, mean - low)
        # Without a price nothing offsets n's variation, so the net must fall to its least value.
        linear = np.minimum(
            np.where(split.price[0], net.remainder(degree), np.inf), (high - low) / 2
        )
        square = np.minimum((net - mean).power(2).remainder(degree), swing**2 / 2)
    doubt = 2 * linear + split.price[0] * volume * (2 * square + 4 * swing * linear)
    # A wall has its least value for a net, which is exact.
    return doubt * volume * ~split.wall


def _vagueness(batch: Pullback, value: float, doubt: np.ndarray | float) -> np.ndarray:
    """The remainders, relative to the coefficients."""
    problem = batch.problem
    height = problem.survey.height(value)
    net = np.maximum(abs(batch.reaction - value * batch.density), height * batch.density)
    vagueness = (doubt / (net.max(0) + 1e-300)).ravel()
    if batch.compliance.shape[2] == 1:
        return vagueness
    A = batch.mean(batch.coefficient("A"))
    relative = tensors.times(A, inverse_remainder(problem, batch.cells, 0.4 * batch.weakest))
    return vagueness + 2 * (relative if A.ndim == 2 else np.trace(relative))[0]


def _by_means(
    split: Split, axial: np.ndarray, profile: np.ndarray, least: np.ndarray, constant: np.ndarray
) -> Split:
    """`split`, but in the `axial` cells n gives way to `least` times the `profile`."""
    loss = np.where(axial, constant * np.maximum(-least, 0), split.loss)
    net = np.where(axial, least * profile, split.net)
    return Split(
        net, split.price * ~axial, loss, split.useless & ~axial, split.wall, profile, axial
    )


def _least_net(batch: Pullback, value: float) -> np.ndarray:
    """A lower bound on the net over the `profile`, from ranges, as samples may miss a dip."""
    problem = batch.problem
    if problem.spare_degree:
        return net_ends(problem, batch.cells, value)[0] * batch.volume
    with np.errstate(invalid="ignore"):
        c, rho = (
            problem.coefficients[name].ends(batch.site, -problem.survey.rounding)
            for name in ("c", "rho")
        )
        least = c[0] - (value * rho).max(0)
        if problem.azimuthal:
            farthest = np.maximum(batch.vertex_radii.max(1), batch.radius.max(0))
            least = least + (batch.centrifugal * batch.radius).min(0) / farthest**2
        return (least * (batch.volume * batch.radius / batch.profile())).min(0, keepdims=True)
