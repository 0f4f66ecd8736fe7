"""A norm below the shifted energy, in whose dual the defects measure residuals cell by cell.

docs/bounds.md#deep-wells-and-small-cells gives the arguments.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rtpost._mesh.connectivity import sums_by_component
from rtpost._mesh.domain import owned_cells
from rtpost._mesh.functions.fields import Fields
from rtpost._runtime.parallel import global_any, global_min, global_sum
from rtpost._scalar.batched.integrals import cell_terms
from rtpost._scalar.cells.poincare import poincare_constants
from rtpost._scalar.cells.pullback import Pullback, RobinSide, pullbacks
from rtpost._scalar.cells.remainders import shifted_reaction_range
from rtpost._scalar.problem.scalar_problem import ScalarProblem

LEAST_FRACTION = 0.05  # of its margin, to which the defects may reduce a norm's
TINY_CELL_SHARE = 0.01  # of the norm, which is spent on the means of v in tiny cells
_SHARES = (0.5, 0.1, 0.01)  # the values of a norm's `share` that are tried, in order
_DEEP_FLOOR = 8  # times the spectrum's own height, beyond which a floor is worth raising
# Trial floors lie below the lowest value by a distance, in units of that height, that grows.
_FIRST_DISTANCE, _DISTANCE_GROWTH, _TRIAL_FLOORS = 1.5, 4, 8


@dataclass(frozen=True)
class CoerciveNorm:
    """The right side of an inequality that holds for all v, with the shift γ = margin − floor.

        a(v, v) + γ(ρv, v) ≥ share·((A∇v, ∇v) + ⟨|α|v, v⟩) + (weight·v, v).

    The mass and the `weight` include Steklov facets.

    Attributes:
        floor: A number below the spectrum. With a `share` of 1, it is the least c/ρ.
        margin: How far −γ lies below the `floor`.
        share: The part of the gradient and Robin terms that is kept. The rest offsets a pole or a
            narrow well of c, or a negative α.
        least_mass: The weight that tiny cells are given, or 0. A further `TINY_CELL_SHARE` of the
            right side covers it times the sum of the squares of v's weighted mean on each cell,
            and of v's mean on each facet whose α is a formula.
    """

    floor: float
    margin: float
    share: float = 1.0
    least_mass: float = 0.0

    def weight(self, batch: Pullback) -> np.ndarray:
        """The weight of v² in the cells, pulled back, as (points, cells). Positive where ρ is."""
        if (problem := batch.problem).spare_degree:  # a constant lower bound on each cell
            least = self.margin * problem.expansions["rho"].low[batch.cells]
            if self.share == 1:
                shifted = shifted_reaction_range(problem, batch.cells, self.floor - self.margin)
                least = np.maximum(least, shifted[0])
            return least * batch.volume
        if self.share < 1:
            return self.margin * batch.density + self.share * batch.centrifugal * batch.volume
        return batch.reaction + (self.margin - self.floor) * batch.density

    def side_weight(self, side: RobinSide) -> np.ndarray:
        """The weight of v² on some Robin or Steklov facets, as (points, facets), with |α| in it."""
        return abs(side.alpha) + (self.margin - self.floor * (self.share == 1)) * side.mass

    def relative_weight(self, batch: Pullback) -> np.ndarray:
        """The `weight` over its mean on each cell, or the batch's radial weight where that is 0."""
        mean = batch.mean(weight := self.weight(batch))
        return np.where(mean > 0, weight / np.where(mean > 0, mean, 1), batch.radial_weight())


def coercive_norm(
    problem: ScalarProblem,
    psi: Fields,
    values: np.ndarray,
    reach: float,
    holds: Callable[[float, float], bool],
) -> CoerciveNorm | None:
    """The norm for the pairs (`values`, `psi`), where `reach` is the highest value of interest.

    `holds(share, floor)` tells whether a(v, v) ≥ share·((A∇v, ∇v) + ⟨|α|v, v⟩) + floor·(ρv, v). It
    serves to raise a floor that lies far below the spectrum. The result is None if the problem has
    no floor that is known in advance, and no trial floor holds. Collective.
    """
    summary = problem.summary
    batches = list(pullbacks(problem, 2 * psi.basis.degree, 1))
    # Where ranges are unknown, the weight must at least be positive where it divides.
    least_samples = [
        np.min(batch.reaction[:, with_mass] / batch.density[:, with_mass], initial=np.inf)
        for batch in batches
        for with_mass in [~problem.massless[batch.cells]]
    ]
    floor, share = min(summary.floor, global_min(problem.domain.comm, least_samples)), 1.0
    height = max(reach - values[0], summary.scale)
    floor = -np.inf if problem.floor_is_unknown else floor
    if values[0] - floor > _DEEP_FLOOR * height:
        terms = cell_terms(problem, psi[:1].conjugate(), psi[:1])
        gradient_energy = np.sum(terms.diffusion.real - 2 * terms.robin.real.clip(max=0))
        height = max(height, global_sum(problem.domain.comm, gradient_energy))
        distances = (height * _FIRST_DISTANCE * _DISTANCE_GROWTH**n for n in range(_TRIAL_FLOORS))
        trials = [values[0] - distance for distance in distances]
        nearer = [one for one in trials if values[0] - floor > _DEEP_FLOOR * (values[0] - one)]
        # Smaller shares are tried only where no floor makes up for the energy that is taken: where
        # there is no mass, or at a pole like −1/r², which has bounds only in 1D.
        strong_pole = problem.domain.dim == 1 and len(summary.poles)
        for tried in _SHARES[: 1 if problem.full_mass and not strong_pole else None]:
            if (found := _highest_floor(nearer, partial(holds, tried))) is not None:
                floor, share = found, tried
                break
    if floor == -np.inf and problem.floor_is_unknown:
        return None
    norm = CoerciveNorm(floor, max(reach - floor, summary.scale) / 2, share)
    return replace(norm, least_mass=least_mass(problem, norm, batches))


def _highest_floor(floors: list[float], holds: Callable[[float], bool]) -> float | None:
    """The first of some falling `floors` that holds, or None. If the last does not, none will."""
    if not floors or holds(floors[0]):
        return floors[0] if floors else None
    if len(floors) == 1 or not holds(floors[-1]):
        return None
    return next(filter(holds, floors[1:-1]), floors[-1])


def least_mass(problem: ScalarProblem, norm: CoerciveNorm, batches: list[Pullback]) -> float:
    """The weight that `norm` can give to each cell's mean of v; 0 if none needs it. Collective.

    Without it, the rounding in a tiny cell's imbalance would be divided by the cell's volume. A
    cell's mean differs from that of its connected part of the domain by steps from facet to facet,
    and one cell's energy bounds each step. So the square of the mean is at most S times the norm,
    where S is the sum of the steps' constants.
    """
    domain, comm = problem.domain, problem.domain.comm
    masses, on_facets, steps = np.zeros((3, owned_cells(domain)))
    for batch in batches:
        volume = batch.rule.weights.sum()
        masses[batch.cells] = volume * batch.mean(norm.weight(batch))[0]
        for side in batch.robin_sides(0):
            least = norm.margin * side.mass.min(0)
            on_facets[side.cells] += side.rule.weights.sum() * least
        variance = batch.mean((norm.relative_weight(batch) - 1) ** 2) / volume
        step = 4 * batch.mean(np.trace(batch.compliance_upper_bound))
        if variance.any():
            step = step + 2 * poincare_constants(batch) * variance
        steps[batch.cells] = step[0]
    S = global_sum(comm, steps.sum()) / norm.share
    formula_facets = global_sum(comm, int(np.sum(problem.facets.formula >= 0)))
    if not (formula_facets or global_any(comm, masses < TINY_CELL_SHARE / (domain.cells * S))):
        return 0.0
    lightest = sums_by_component(domain, masses + on_facets).min()
    S += 1 / (LEAST_FRACTION * lightest)
    return TINY_CELL_SHARE / ((domain.cells + formula_facets) * S)
