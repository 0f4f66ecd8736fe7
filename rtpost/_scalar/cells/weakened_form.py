"""The terms without derivatives in the separator's weakened form, and the loss θ_K of each cell.

The weakened form replaces v by its projection Πv in ((c − sρ)v, v) and ⟨(α − sσ)v, v⟩, and gives up
the share θ_K of the gradient term in return (docs/bounds.md#the-separator). The batched engine adds
the gradient term and counts. Throughout, `value` is the separator s, `order` is the degree m on
which Π projects, and n stands for c − sρ on a cell or α − sσ on a facet.
"""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from rtpost._mesh import tensors
from rtpost._mesh.domain import num_owned_cells
from rtpost._scalar.cells import remainders
from rtpost._scalar.cells.poincare import legendre_constant, poincare_constants, trace_constants
from rtpost._scalar.cells.pullback import Pullback, RobinSide, pullbacks
from rtpost._scalar.problem.auxiliary import positive_model_problem
from rtpost._scalar.problem.scalar_problem import ScalarProblem

MAX_THETA = 0.4  # the largest θ_K that a count's mesh may have


@dataclass(frozen=True)
class ReactionSplit:
    """A lower bound on (nv, v), on cells or on facets, in terms of the projection Πv.

    By Young's inequality (docs/bounds.md#variable-coefficients-and-curved-cells),

        (nv, v) ≥ (reaction·Πv, Πv) − penalty·‖(1 − Π)(reaction·Πv)‖² − loss·‖∇(v − Rv)‖²_A.

    Attributes:
        reaction: The pulled-back samples of n, or of a function below it, as (points, cells).
        penalty: The weight 1/t of Young's inequality. It is 0 where n is constant.
        loss: This term's part of θ_K.
        too_coarse: Flags for the cells where the penalty cancels most of a positive n.
        uses_minimum: Flags for the cells where the least value of n has replaced n.
        radial_weight: The weight ℓ, if some cells are `axial`.
        axial: Flags for the cells where `reaction` is a multiple of ℓ, and Πv is the mean under ℓ.
    """

    reaction: np.ndarray
    penalty: np.ndarray
    loss: np.ndarray
    too_coarse: np.ndarray
    uses_minimum: np.ndarray
    radial_weight: np.ndarray | None = None
    axial: np.ndarray | None = None

    def on_axis(
        self, axial: np.ndarray, weight: np.ndarray, least: np.ndarray, constant: np.ndarray
    ) -> "ReactionSplit":
        """This split, with n replaced by `least`·ℓ in the `axial` cells (docs/bounds.md#the-axis).

        `weight` holds ℓ, and `constant` is that of the Poincaré or the trace inequality.
        """
        loss = np.where(axial, constant * np.maximum(-least, 0), self.loss)
        reaction = np.where(axial, least * weight, self.reaction)
        penalty, coarse = self.penalty * ~axial, self.too_coarse & ~axial
        return ReactionSplit(reaction, penalty, loss, coarse, self.uses_minimum, weight, axial)


class WeakenedTerms:
    """The terms without derivatives of the weakened form at s = `value`, on a batch of cells.

    Attributes:
        cell: The split of c − sρ, lowered by `remainder`.
        sides: Each group of Robin or Steklov facets, with its split of α − sσ.
        remainder: The most that quadrature may add to c − sρ, or 0 if that is not bounded.
        magnetic_loss: μ = δ·max|m|_A of docs/bounds.md#magnetic-fields, or 0 without a potential.
        magnetic_penalty: δ²/μ, or 0 where μ = 0.
        theta: The sum θ_K of all losses of each cell, with μ.
        effective_loss: `theta`, tripled if there is a potential. A count needs it to be below 1.
    """

    def __init__(self, batch: Pullback, value: float, order: int) -> None:
        self._batch, self._value = batch, value
        reaction = batch.reaction - value * batch.density
        constants = poincare_constants(batch, order)
        least = _reaction_lower_bound(batch, value) if len(reaction) > 1 else reaction
        self.cell = _split_reaction(reaction, least, batch.rule.weights, constants)
        if batch.axial.any():
            radial_weight = batch.radial_weight()
            least = np.where(np.isfinite(least), least, (reaction / radial_weight).min(0))
            self.cell = self.cell.on_axis(batch.axial, radial_weight, least, constants)
        self.remainder: np.ndarray | float = 0.0
        if batch.problem.coefficient_degree and len(reaction) > 1:
            self.remainder = _quadrature_remainder(batch, value, self.cell)
            self.cell = replace(self.cell, reaction=self.cell.reaction - self.remainder)
        self.theta = self.cell.loss[0].copy()
        self.sides: list[tuple[RobinSide, ReactionSplit]] = []
        trace_constant = cache(partial(trace_constants, batch, order))
        for side in batch.robin_sides(2 * order):
            reaction = side.alpha - value * side.mass
            traces = trace_constant()[:, side.rows]
            split = _split_reaction(reaction, reaction.min(0), side.rule.weights, traces)
            if (axial := batch.axial[side.rows]).any():
                radial_weight = batch.radial_weight(side.rule.points)[:, side.rows]
                least = (reaction / radial_weight).min(0)
                split = split.on_axis(axial, radial_weight, least, traces)
            self.sides.append((side, split))
            self.theta[side.rows] += split.loss[0]
        self.magnetic_loss: np.ndarray | float = 0.0
        self.magnetic_penalty: np.ndarray | float = 0.0
        if batch.problem.magnetic:
            coupling = batch.magnetic_coupling
            squares = -(coupling * tensors.times(batch.stiffness, coupling)).real.sum((0, 1))
            self.magnetic_loss = mu = np.sqrt(constants[0] * squares.max(0))
            self.magnetic_penalty = constants[0] / np.where(mu, mu, np.inf)
            self.theta += mu
        self.effective_loss = self.theta * (3 if batch.problem.magnetic else 1)

    def relative_remainders(self) -> np.ndarray:
        """The `remainder` of c − sρ plus the remainder of A⁻¹, each relative to its coefficient."""
        batch, value, problem = self._batch, self._value, self._batch.problem
        energy = problem.summary.diffusion_energy(value)
        reaction = np.maximum(abs(batch.reaction - value * batch.density), energy * batch.density)
        of_reaction = (self.remainder / (reaction.max(0) + 1e-300)).ravel()
        if batch.compliance.shape[2] == 1:
            return of_reaction
        A, offset = batch.mean(batch.coefficient("A")), MAX_THETA * batch.diffusion_lower_bound
        of_inverse = remainders.inverse_diffusion_remainder(problem, batch.cells, offset)
        of_diffusion = tensors.times(A, of_inverse)
        return of_reaction + 2 * (of_diffusion if A.ndim == 2 else np.trace(of_diffusion))[0]


def cell_losses(
    problem: ScalarProblem,
    value: float,
    order: int = 0,
    max_remainder: float = 1.0,
    max_theta: float = 0.0,
    only: np.ndarray | None = None,
    facet_weight: float = 1.0,
) -> np.ndarray:
    """The loss θ_K at `value` for each of this rank's cells; 0 for any that `only` does not flag.

    A cell that must be refined for another reason gets a loss above `max_theta`. Such a cell is
    `too_coarse`, or its `relative_remainders` exceed `max_remainder`. The losses on facets count
    with the `facet_weight`.
    """
    losses = np.zeros(num_owned_cells(problem.domain))
    degree = 0 if problem.quadrature_is_exact else 2 * order + 2
    for batch in pullbacks(problem, degree, problem.domain.dim**2, only=only):
        terms = WeakenedTerms(batch, value, order)
        excess = 4.0 * terms.cell.too_coarse[0]
        if problem.coefficient_degree:  # halving a cell quarters θ, and does more to a remainder
            ratios = terms.relative_remainders() / max_remainder
            excess = np.maximum(
                excess, np.minimum(ratios ** (2 / (problem.coefficient_degree + 1)), 4)
            )
        loss = terms.effective_loss
        for side, split in terms.sides:
            loss[side.rows] -= (1 - facet_weight) * split.loss[0]
        losses[batch.cells] = np.maximum(loss, max_theta * excess)
    return losses


def relative_remainders(problem: ScalarProblem, value: float, order: int) -> np.ndarray:
    """For each cell, about the relative error of a count if all cells had its remainders."""
    ratios = np.empty(num_owned_cells(problem.domain))
    for batch in pullbacks(problem, 2 * order + 2, problem.domain.dim**2):
        ratios[batch.cells] = WeakenedTerms(batch, value, order).relative_remainders()
    return ratios


def squared_phases(problem: ScalarProblem, value: float) -> np.ndarray:
    """(κh)² for this rank's cells, where κ is the wavenumber at `value` and h the diameter."""
    losses = cell_losses(positive_model_problem(problem), value, 1)
    return losses / legendre_constant(problem.domain.dim, 1)


def axial_losses(problem: ScalarProblem, value: float) -> np.ndarray:
    """For each cell, about the relative error of a count if all `axial` cells were of its size.

    The axial cells hold a share of about (κh)² of a mode's energy. For the azimuthal order 1, the
    weakened form loses much of that share, and otherwise about another (κh)² of it. Cells off the
    axis get 0.
    """
    loss = np.zeros(num_owned_cells(problem.domain))
    for batch in pullbacks(problem, 0, problem.domain.dim**2):
        kinetic = value * batch.density + batch.centrifugal * batch.volume - batch.reaction
        phases = poincare_constants(batch)[0] * (kinetic / batch.radial_weight()).max(0).clip(0)
        for side in batch.robin_sides(0):
            attraction = (value * side.mass - side.alpha).mean(0).clip(0)
            phases[side.rows] += (trace_constants(batch, 0)[0, side.rows] * attraction) ** 2
        loss[batch.cells] = batch.axial * phases ** (1 if abs(problem.azimuthal or 0) == 1 else 2)
    return loss


def _split_reaction(
    reaction: np.ndarray, least: np.ndarray, weights: np.ndarray, constant: np.ndarray
) -> ReactionSplit:
    """The split of an n ≥ `least`, whose samples are `reaction`, for a rule with these `weights`.

    `constant` is that of the Poincaré inequality on cells, or of the trace inequality on facets.
    """
    if len(reaction) == 1:
        loss, nowhere = constant * np.maximum(-reaction, 0), np.zeros(reaction.shape, bool)
        return ReactionSplit(reaction, 0 * reaction, loss, nowhere, nowhere)
    shares = weights[None] / weights.sum()
    mean = shares @ reaction
    deviation = np.sqrt(shares @ (reaction - mean) ** 2)
    lowest = np.minimum(reaction.min(0), np.where(np.isfinite(least), least, np.inf))
    # This t in Young's inequality shares the cost of n's variation evenly between penalty and loss.
    phase = np.sqrt(constant * (abs(mean) + deviation)) + 1e-150
    t = np.maximum(deviation / phase, lowest)
    penalty = np.divide(1, t, out=np.zeros_like(t), where=t > 1e-300)
    # On a large cell where c is high and steep, that cost would cancel most of n.
    costly = (phase > 1) & (deviation * penalty * deviation > mean / 2)
    uses_minimum = costly & (least > 0)
    loss = ~uses_minimum * constant * (t - lowest)
    reaction, penalty = np.where(uses_minimum, least, reaction), ~uses_minimum * penalty
    return ReactionSplit(reaction, penalty, loss, costly & ~uses_minimum, uses_minimum)


def _quadrature_remainder(batch: Pullback, value: float, split: ReactionSplit) -> np.ndarray:
    """The most that the rule may add to the terms in Πv, as a constant to subtract from n.

    See "The count" in docs/bounds.md#formulas.
    """
    problem, degree, volume = batch.problem, batch.problem.coefficient_degree + 2, batch.volume[0]
    reaction = remainders.shifted_reaction_expansion(problem, batch.cells, value)
    mean = split.reaction.mean(0) / volume
    low, high = remainders.shifted_reaction_range(problem, batch.cells, value)
    with np.errstate(all="ignore"):
        deviation = np.maximum(high - mean, mean - low)
        # Without a penalty nothing offsets n's variation, so n must fall to its least value.
        expanded = np.where(split.penalty[0], reaction.remainder(degree), np.inf)
        linear = np.minimum(expanded, (high - low) / 2)
        square = np.minimum((reaction - mean).power(2).remainder(degree), deviation**2 / 2)
    remainder = 2 * linear + split.penalty[0] * volume * (2 * square + 4 * deviation * linear)
    # Where a constant has replaced n, quadrature is exact.
    return remainder * volume * ~split.uses_minimum


def _reaction_lower_bound(batch: Pullback, value: float) -> np.ndarray:
    """A lower bound on the pulled-back (c − sρ)/ℓ, from ranges, since samples may miss a dip."""
    problem = batch.problem
    if problem.coefficient_degree:
        return remainders.shifted_reaction_range(problem, batch.cells, value)[0] * batch.volume
    with np.errstate(invalid="ignore"):
        c = problem.coefficients["c"].value_range(batch.site, -problem.summary.rounding)
        rho = problem.coefficients["rho"].value_range(batch.site, -problem.summary.rounding)
        least = c[0] - (value * rho).max(0)
        if problem.azimuthal:
            farthest = np.maximum(batch.vertex_radii.max(1), batch.radius.max(0))
            least = least + (batch.centrifugal * batch.radius).min(0) / farthest**2
        return (least * (batch.volume * batch.radius / batch.radial_weight())).min(0, keepdims=True)
