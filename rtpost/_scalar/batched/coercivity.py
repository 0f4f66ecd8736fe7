"""A norm below the shifted energy, in which residuals can be measured cell by cell."""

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

LEAST_FRACTION = 0.05  # of its margin that a norm may be left with
LENT = 0.01  # the share of the norm that goes to weigh the means of tiny cells
_SHARES = (0.5, 0.1, 0.01)
_DEEP = 8  # times the spectrum's own height, beyond which a floor is worth raising


@dataclass(frozen=True)
class CoerciveNorm:
    """a(v, v) + (margin − floor)(ρv, v) ≥ share·((A∇v, ∇v) + ⟨|α|v, v⟩) + (weight·v, v).

    With a `share` of 1 the `floor` is the least c/ρ. Otherwise the rest of the energy has gone to
    offset a pole or a narrow well of c, or a negative α. Another `LENT` of the right side also
    covers the sum of `least_mass` times the square of each cell's weighted mean, and of
    the mean on each facet whose α is a formula. The mass and the `weight` include Steklov facets.
    """

    floor: float
    margin: float
    share: float = 1.0
    least_mass: float = 0.0

    def weight(self, batch: Pullback) -> np.ndarray:
        """The weight of v², pulled back. It is positive where ρ is."""
        if (problem := batch.problem).spare_degree:  # then it is the least value in each cell
            least = self.margin * problem.expanded["rho"].low[batch.cells]
            if self.share == 1:
                least = np.maximum(
                    least, shifted_reaction_range(problem, batch.cells, self.floor - self.margin)[0]
                )
            return least * batch.volume
        if self.share < 1:
            return self.margin * batch.density + self.share * batch.centrifugal * batch.volume
        return batch.reaction + (self.margin - self.floor) * batch.density

    def side_weight(self, side: RobinSide) -> np.ndarray:
        """The same on facets, where |α| stands for the rest."""
        return abs(side.alpha) + (self.margin - self.floor * (self.share == 1)) * side.mass

    def shape(self, batch: Pullback) -> np.ndarray:
        """The weight over its mean on each cell, or the `radial_weight` where it is 0."""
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

    `holds(share, floor)` tells whether a(v, v) ≥ share·((A∇v, ∇v) + ⟨|α|v, v⟩) + floor·(ρv, v).
    A `floor_is_unknown` problem has no other way, so the norm is None if that never holds.
    """
    summary = problem.summary
    batches = list(pullbacks(problem, 2 * psi.basis.degree, 1))
    # Where ranges are unknown, the weight must at least be positive where it divides.
    sampled = [
        np.min(batch.reaction[:, heavy] / batch.density[:, heavy], initial=np.inf)
        for batch in batches
        for heavy in [~problem.massless[batch.cells]]
    ]
    floor, share = min(summary.floor, global_min(problem.domain.comm, sampled)), 1.0
    height = max(reach - values[0], summary.scale)
    floor = -np.inf if problem.floor_is_unknown else floor
    if values[0] - floor > _DEEP * height:
        terms = cell_terms(problem, psi[:1].conjugate(), psi[:1])
        height = max(
            height,
            global_sum(
                problem.domain.comm, np.sum(terms.diffusion.real - 2 * terms.robin.real.clip(max=0))
            ),
        )
        trials = [values[0] - height * 1.5 * 4**step for step in range(8)]
        nearer = [one for one in trials if values[0] - floor > _DEEP * (values[0] - one)]
        # No floor makes up for what the share takes of the energy where there is no mass, or at a
        # pole like −1/r², which has bounds only in 1D.
        strong = problem.domain.dim == 1 and len(summary.poles)
        for tried in _SHARES[: 1 if problem.full_mass and not strong else None]:
            if (found := _highest(nearer, partial(holds, tried))) is not None:
                floor, share = found, tried
                break
    if floor == -np.inf and problem.floor_is_unknown:
        return None
    norm = CoerciveNorm(floor, max(reach - floor, summary.scale) / 2, share)
    return replace(norm, least_mass=least_mass(problem, norm, batches))


def _highest(floors: list[float], holds: Callable[[float], bool]) -> float | None:
    """The first of some falling `floors` that holds. If the last does not, none between will."""
    if not floors or holds(floors[0]):
        return floors[0] if floors else None
    if len(floors) == 1 or not holds(floors[-1]):
        return None
    return next(filter(holds, floors[1:-1]), floors[-1])


def least_mass(problem: ScalarProblem, norm: CoerciveNorm, batches: list[Pullback]) -> float:
    """Without it, a tiny cell's volume would divide the rounding in its balance. 0 if none is tiny.

    A cell's mean differs from that of its part of the domain by steps from facet to facet, and
    each step is bounded by one cell's energy. So its square is at most `resistance` times the norm.
    """
    domain, comm = problem.domain, problem.domain.comm
    masses, on_facets, steps = np.zeros((3, owned_cells(domain)))
    for batch in batches:
        volume = batch.rule.weights.sum()
        masses[batch.cells] = volume * batch.mean(norm.weight(batch))[0]
        for side in batch.robin_sides(0):
            least = norm.margin * side.mass.min(0)
            on_facets[side.cells] += side.rule.weights.sum() * least
        unevenness = batch.mean((norm.shape(batch) - 1) ** 2) / volume
        crossing = 4 * batch.mean(np.trace(batch.compliance_upper_bound))
        if unevenness.any():
            crossing = crossing + 2 * poincare_constants(batch) * unevenness
        steps[batch.cells] = crossing[0]
    resistance = global_sum(comm, steps.sum()) / norm.share
    formulas = global_sum(comm, int(np.sum(problem.facets.formula >= 0)))
    if not (formulas or global_any(comm, masses < LENT / (domain.cells * resistance))):
        return 0.0
    lightest = sums_by_component(domain, masses + on_facets).min()
    resistance += 1 / (LEAST_FRACTION * lightest)
    return LENT / ((domain.cells + formulas) * resistance)
