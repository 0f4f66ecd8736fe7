"""What the separator's proof makes of the terms without derivatives; see docs/bounds.md."""

from dataclasses import dataclass, replace

import numpy as np

from rtpost._mesh.domain import owned_cells
from rtpost._mesh.primitives import tensors
from rtpost._scalar.cells.poincare import legendre_constant, poincare_constants, trace_constants
from rtpost._scalar.cells.pullback import Pullback, RobinSide, pullbacks
from rtpost._scalar.cells.remainders import (
    inverse_diffusion_remainder,
    shifted_reaction_expansion,
    shifted_reaction_range,
)
from rtpost._scalar.problem.auxiliary import positive_model_problem
from rtpost._scalar.problem.scalar_problem import ScalarProblem


@dataclass(frozen=True)
class ReactionSplit:
    """(nv, v) ≥ (net·Πv, Πv) − price·‖(1 − Π)(net·Πv)‖² − loss·(the energy that P_m misses).

    It is on a cell or on a facet. Where it is `useless`, the price takes most of a positive n.
    In the `axial` cells, `reaction` is a multiple of their `radial_weight`, and Πv the mean under that.
    """

    reaction: np.ndarray
    penalty: np.ndarray
    loss: np.ndarray
    useless: np.ndarray
    wall: np.ndarray  # where the least n has taken the place of n
    radial_weight: np.ndarray | None = None
    axial: np.ndarray | None = None


class WeakenedTerms:
    """The splits of c − sρ and of α − sσ on a batch, and θ_K, the sum of their losses.

    A magnetic potential loses μ = δ·max|m|_A, which is its `magnetic_loss`, at the price δ²/μ. If the
    problem is `enclosing`, the cell's net is lowered by the `doubt` that quadrature leaves.
    """

    def __init__(self, batch: Pullback, value: float, order: int) -> None:
        net, constants = batch.reaction - value * batch.density, poincare_constants(batch, order)
        least = _least_net(batch, value) if len(net) > 1 else net
        self.cell = _split(net, least, batch.rule.weights, constants)
        if batch.axial.any():
            profile = batch.radial_weight()
            least = np.where(np.isfinite(least), least, (net / profile).min(0))
            self.cell = _by_means(self.cell, batch.axial, profile, least, constants)
        self.doubt: np.ndarray | float = 0.0
        if batch.problem.spare_degree and len(net) > 1:
            self.doubt = _doubt(batch, value, self.cell)
            self.cell = replace(self.cell, reaction=self.cell.reaction - self.doubt)
        self.theta = self.cell.loss[0].copy()
        self.sides: list[tuple[RobinSide, ReactionSplit]] = []
        for side in batch.robin_sides(2 * order):
            traces, net = (
                trace_constants(batch, order)[:, side.rows],
                side.alpha - value * side.mass,
            )
            split = _split(net, net.min(0), side.rule.weights, traces)
            if (axial := batch.axial[side.rows]).any():
                profile = batch.radial_weight(side.rule.points)[:, side.rows]
                split = _by_means(split, axial, profile, (net / profile).min(0), traces)
            self.sides.append((side, split))
            self.theta[side.rows] += split.loss[0]
        if batch.problem.magnetic:
            squares = -(
                batch.magnetic_coupling * tensors.times(batch.stiffness, batch.magnetic_coupling)
            ).real.sum((0, 1))
            self.magnetic_loss = np.sqrt(constants[0] * squares.max(0))
            self.magnetic_penalty = constants[0] / np.where(
                self.magnetic_loss, self.magnetic_loss, np.inf
            )
            self.theta += self.magnetic_loss
        self.effective_loss = self.theta * (
            3 if batch.problem.magnetic else 1
        )  # which must stay below 1


def cell_losses(
    problem: ScalarProblem, value: float, order: int = 0, doubt: float = 1.0, allowed: float = 0.0
) -> np.ndarray:
    """θ_K at `value`, for this rank's cells.

    It is above the `allowed` θ_K in a cell that is useless anyway, or whose remainders would cost a
    mode more than the relative `doubt`.
    """
    found = np.empty(owned_cells(problem.domain))
    degree = 0 if problem.piecewise_constant else 2 * order + 2
    for batch in pullbacks(problem, degree, problem.domain.dim**2):
        weakening = WeakenedTerms(batch, value, order)
        excess = 4.0 * weakening.cell.useless[0]
        if problem.spare_degree:  # halving a cell quarters θ, and does more to a remainder
            vague = _vagueness(batch, value, weakening.doubt) / doubt
            excess = np.maximum(excess, np.minimum(vague ** (2 / (problem.spare_degree + 1)), 4))
        found[batch.cells] = np.maximum(weakening.effective_loss, allowed * excess)
    return found


def vagueness(problem: ScalarProblem, value: float, order: int) -> np.ndarray:
    """About what a mode loses, relatively, if all cells have the remainders of each one."""
    found = np.empty(owned_cells(problem.domain))
    for batch in pullbacks(problem, 2 * order + 2, problem.domain.dim**2):
        found[batch.cells] = _vagueness(batch, value, WeakenedTerms(batch, value, order).doubt)
    return found


def squared_phases(problem: ScalarProblem, value: float) -> np.ndarray:
    """(κh)² for this rank's cells, where κ is the wavenumber at `value` and h the diameter."""
    return cell_losses(positive_model_problem(problem), value, 1) / legendre_constant(
        problem.domain.dim, 1
    )


def axial_losses(problem: ScalarProblem, value: float) -> np.ndarray:
    """About what a mode loses, relatively, if all `axial` cells are as large as each one.

    They hold a share of about (κh)² of its energy. For the azimuthal order 1, the separator
    loses much of that, and otherwise about another (κh)² of it.
    """
    loss = np.zeros(owned_cells(problem.domain))
    for batch in pullbacks(problem, 0, problem.domain.dim**2):
        net = value * batch.density + batch.centrifugal * batch.volume - batch.reaction
        phases = poincare_constants(batch)[0] * (net / batch.radial_weight()).max(0).clip(0)
        for side in batch.robin_sides(0):
            pull = (value * side.mass - side.alpha).mean(0).clip(0)
            phases[side.rows] += (trace_constants(batch, 0)[0, side.rows] * pull) ** 2
        loss[batch.cells] = batch.axial * phases ** (1 if abs(problem.azimuthal or 0) == 1 else 2)
    return loss


def _split(
    net: np.ndarray, least: np.ndarray, weights: np.ndarray, constant: np.ndarray
) -> ReactionSplit:
    """For samples `reaction` of an n ≥ `least`, where ‖v − Πv‖² ≤ constant·(the energy missed)."""
    if len(net) == 1:
        return ReactionSplit(
            net, 0 * net, constant * np.maximum(-net, 0), *np.zeros((2, *net.shape), bool)
        )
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
    return ReactionSplit(np.where(wall, least, net), ~wall * price, loss, crude & ~wall, wall)


def _doubt(batch: Pullback, value: float, split: ReactionSplit) -> np.ndarray:
    """By how much the rule may overrate the terms in Πv, as a constant to take from the net."""
    problem, degree, volume = batch.problem, batch.problem.spare_degree + 2, batch.volume[0]
    net, mean = (
        shifted_reaction_expansion(problem, batch.cells, value),
        split.reaction.mean(0) / volume,
    )
    low, high = shifted_reaction_range(problem, batch.cells, value)
    with np.errstate(all="ignore"):
        swing = np.maximum(high - mean, mean - low)
        # Without a price nothing offsets n's variation, so the net must fall to its least value.
        linear = np.minimum(
            np.where(split.penalty[0], net.remainder(degree), np.inf), (high - low) / 2
        )
        square = np.minimum((net - mean).power(2).remainder(degree), swing**2 / 2)
    doubt = 2 * linear + split.penalty[0] * volume * (2 * square + 4 * swing * linear)
    # A wall has its least value for a net, which is exact.
    return doubt * volume * ~split.wall


def _vagueness(batch: Pullback, value: float, doubt: np.ndarray | float) -> np.ndarray:
    """The remainders, relative to the coefficients."""
    problem = batch.problem
    height = problem.summary.diffusion_energy(value)
    net = np.maximum(abs(batch.reaction - value * batch.density), height * batch.density)
    vagueness = (doubt / (net.max(0) + 1e-300)).ravel()
    if batch.compliance.shape[2] == 1:
        return vagueness
    A = batch.mean(batch.coefficient("A"))
    relative = tensors.times(
        A, inverse_diffusion_remainder(problem, batch.cells, 0.4 * batch.diffusion_lower_bound)
    )
    return vagueness + 2 * (relative if A.ndim == 2 else np.trace(relative))[0]


def _by_means(
    split: ReactionSplit,
    axial: np.ndarray,
    profile: np.ndarray,
    least: np.ndarray,
    constant: np.ndarray,
) -> ReactionSplit:
    """`split`, but in the `axial` cells n gives way to `least` times the `radial_weight`."""
    loss = np.where(axial, constant * np.maximum(-least, 0), split.loss)
    net = np.where(axial, least * profile, split.reaction)
    return ReactionSplit(
        net, split.penalty * ~axial, loss, split.useless & ~axial, split.wall, profile, axial
    )


def _least_net(batch: Pullback, value: float) -> np.ndarray:
    """A lower bound on the net over the `radial_weight`, from ranges, as samples may miss a dip."""
    problem = batch.problem
    if problem.spare_degree:
        return shifted_reaction_range(problem, batch.cells, value)[0] * batch.volume
    with np.errstate(invalid="ignore"):
        c, rho = (
            problem.coefficients[name].ends(batch.site, -problem.summary.rounding)
            for name in ("c", "rho")
        )
        least = c[0] - (value * rho).max(0)
        if problem.azimuthal:
            farthest = np.maximum(batch.vertex_radii.max(1), batch.radius.max(0))
            least = least + (batch.centrifugal * batch.radius).min(0) / farthest**2
        return (least * (batch.volume * batch.radius / batch.radial_weight())).min(0, keepdims=True)
