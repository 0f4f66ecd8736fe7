"""What cells that may hide something from samples add to the error of a solve.

The problems of `bracket` are solved too. The true eigenvalues lie between theirs, so a well that
no sample has found shows as a wide interval, and draws refinement to itself.
"""

from dataclasses import dataclass, replace

import numpy as np

from rtpost._cells.pinning import pinning_errors
from rtpost._cells.pullback import cell_means
from rtpost._errors import SolverError
from rtpost._mesh.domain import diameters, owned_cells
from rtpost._parallel import anywhere, total
from rtpost._post.estimates import Estimates, estimate_errors
from rtpost._post.postprocess import Improvement, carried_over, improve
from rtpost._problem.bracket import bracket, rough_cells
from rtpost._problem.derived import unweighted
from rtpost._problem.statement import Statement
from rtpost._spectrum.census import Census
from rtpost._spectrum.interior import pairs_at, pairs_near
from rtpost._spectrum.lowest import find_eigenpairs
from rtpost._spectrum.pairs import Pairs

_WALL = 30  # times A/h², from which on c forces ψ down within one cell


@dataclass(frozen=True, eq=False)
class Squeeze:
    """The solves below and above a `sampled` one, for its first len(`shares`) modes.

    `shares` (modes, cells) divide the uncertainty of those among the cells that cause it. Values
    under `limit` say nothing of the true problem.
    """

    sampled: Improvement
    below: Improvement
    above: Improvement
    below_estimates: Estimates | None  # unless `below` comes from the sampled pairs
    shares: np.ndarray
    limit: float

    def estimates(self, sampled: Estimates) -> Estimates:
        """The `sampled` solve's estimates, with errors that cover what it may have missed."""
        errors, indicators = sampled.errors.copy(), sampled.indicators.copy()
        shared, count = min(len(errors), len(self.below.eigenvalues)), len(self.shares)
        if self.below_estimates:
            errors[:shared] = self.below_estimates.errors[:shared]
            indicators[:shared] = self.below_estimates.indicators[:shared]
        errors[:count] += total(self.sampled.pairs.problem.domain.comm, self.shares.sum(1))
        indicators[:count] += self.shares
        return replace(sampled, errors=errors, indicators=indicators)


def squeezed(
    sampled: Improvement,
    count: int,
    estimator: str,
    *,
    carried: bool = False,
    rough: float | None = None,
    sharp: slice | None = None,
) -> Squeeze | None:
    """The squeeze of the first `count` modes, or None if no cell can hide anything. Collective.

    If `carried`, the problem below starts from the sampled pairs too. That may miss one of
    its modes, so a separator must then confirm their number. Its eigenvectors need only the
    accuracy `rough`, if that is given. `sharp` is as in `estimate_errors`.
    """
    pairs, problem = sampled.pairs, sampled.pairs.problem
    survey, comm, cells = problem.survey, problem.domain.comm, rough_cells(problem)
    if not count or not anywhere(comm, cells):
        return None
    values = sampled.eigenvalues[:count]
    floor = -np.inf if problem.floorless else survey.floor
    depth = max(0, min(-floor, 4 * abs(values[0]) + survey.scale))
    low, high = bracket(problem, depth)
    # ψ hardly feels c and ρ in a few cells, unless c is a wall; but its slope there depends on A.
    stiffened = "A" in survey.spreads and anywhere(comm, survey.spreads["A"].slack)

    def nearby(other: Statement, *, anew: bool) -> Improvement:
        return improve(replace(pairs, problem=other)) if anew else carried_over(sampled, other)

    above, estimates = nearby(high, anew=stiffened or survey.wall > _WALL), None
    if not carried:
        below = improve(_corresponding_pairs(pairs, low, count, rough))
        estimates = estimate_errors(below, estimator, sharp)
    else:
        below = nearby(low, anew=stiffened)
    if min(len(below.eigenvalues), len(above.eigenvalues)) < count:
        raise SolverError("the mesh is too coarse for the coefficients; raise refine or order")
    shares = _skew_shares(sampled, count) + pinning_errors(
        problem, sampled.ritz_functions(slice(count))
    )
    for side in (below, above):
        psi = side.ritz_functions(slice(count))
        most, least = (pairs.engine.cell_terms(end, psi.conjugate(), psi) for end in (high, low))
        kinetic, _, potential, robin, mass = np.subtract(most, least).real
        pulls = cells * (abs(kinetic) + abs(robin) + abs(potential - values.real[:, None] * mass))
        sums = total(comm, pulls.sum(1)) + 1e-300
        shares += pulls / sums[:, None] * abs(side.eigenvalues[:count] - values)[:, None]
    rho = survey.spreads.get("rho")
    limited = depth < -floor and rho is not None and anywhere(comm, rho.slack)
    return Squeeze(sampled, below, above, estimates, shares, -depth if limited else -np.inf)


def _corresponding_pairs(
    pairs: Pairs, problem: Statement, count: int, rough: float | None
) -> Pairs:
    """A similar problem's pairs in the places of `pairs`, of which the first `count` are wanted."""
    engine, element, modes = pairs.engine, pairs.element, len(pairs.eigenvalues)
    if pairs.near is not None:
        return pairs_near(engine, problem, element, pairs.near, modes, 0)
    if pairs.skipped:
        census = Census(engine, problem, element, pairs.marks, pairs.moved_shift)
        return pairs_at(census, range(pairs.skipped, pairs.skipped + modes), rough)
    return find_eigenpairs(
        engine, problem, element, count, spare=modes - count, shift=pairs.moved_shift, rough=rough
    )


def _skew_shares(sampled: Improvement, count: int) -> np.ndarray:
    """To first order, the effect of the slack in what no min–max orders: b, m and complex parts."""
    problem, engine = sampled.pairs.problem, sampled.pairs.engine
    shares, spreads = np.zeros((count, owned_cells(problem.domain))), problem.survey.spreads
    if sampled.adjoint_psi is None and not problem.magnetic:
        return shares
    tests = psi = sampled.ritz_functions(slice(count))
    if sampled.adjoint_psi:
        tests = sampled.adjoint_psi.combined(sampled.adjoint_weights[:, :count]).conjugate()
    right, left = (engine.cell_terms(unweighted(problem), f.conjugate(), f) for f in (psi, tests))
    masses, energies = (
        np.sqrt(abs(right.mass * left.mass)),
        np.sqrt(abs(right.diffusion * left.diffusion)),
    )
    if A := spreads.get("complex A"):
        shares += (A.slack + A.imaginary_slack).sum(tuple(range(A.slack.ndim - 1))) * energies
    if rho := spreads.get("complex rho"):
        shares += (
            (rho.slack + rho.imaginary_slack) * abs(sampled.eigenvalues[:count, None]) * masses
        )
    if m := spreads.get("magnetic"):
        slack = np.linalg.norm(m.slack, axis=0)
        shares += cell_means(problem)[0] * slack * (2 * np.sqrt(masses * energies) + slack * masses)
    if c := spreads.get("c"):
        shares += c.imaginary_slack * masses
    if b := spreads.get("b"):
        speeds = np.linalg.norm(b.slack + b.imaginary_slack, axis=0)
        shares += speeds * np.sqrt(abs(right.mass * left.diffusion))
        # A drift that outruns diffusion may trap a mode of its own, wherever ψ lives.
        a, density = cell_means(problem)
        shares += (speeds**2 / a - _WALL * a / diameters(problem.domain) ** 2).clip(0) / density
    return shares
