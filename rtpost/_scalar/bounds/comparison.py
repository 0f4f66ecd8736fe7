"""What cells that may hide something from samples add to the error of a solve.

The problems of `comparison_problems` are solved too. The true eigenvalues lie between theirs, so a well that
no sample has found shows as a wide interval, and draws refinement to itself.
"""

from dataclasses import dataclass, replace

import numpy as np

from rtpost._mesh.domain import diameters, owned_cells
from rtpost._runtime.errors import SolverError
from rtpost._runtime.parallel import global_any, global_sum
from rtpost._scalar.cells.pole_errors import nonintegrable_pole_errors
from rtpost._scalar.cells.pullback import mean_diffusion_and_density
from rtpost._scalar.estimates import Estimates, estimate_errors
from rtpost._scalar.postprocess import Improvement, postprocess_pairs, reuse_trial_functions
from rtpost._scalar.problem.auxiliary import laplacian_problem
from rtpost._scalar.problem.comparison import comparison_problems, nonsmooth_cells
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.spectrum.interior import InertiaCounts, eigenpairs_at, eigenpairs_near
from rtpost._scalar.spectrum.lowest import lowest_eigenpairs
from rtpost._scalar.spectrum.pairs import DiscreteEigenpairs

_WALL = 30  # times A/h², from which on c forces ψ down within one cell


@dataclass(frozen=True, eq=False)
class Comparison:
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
        errors[:count] += global_sum(self.sampled.pairs.problem.domain.comm, self.shares.sum(1))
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
) -> Comparison | None:
    """The squeeze of the first `count` modes, or None if no cell can hide anything. Collective.

    If `carried`, the problem below starts from the sampled pairs too. That may miss one of
    its modes, so a separator must then confirm their number. Its eigenvectors need only the
    accuracy `rough`, if that is given. `sharp` is as in `estimate_errors`.
    """
    pairs, problem = sampled.pairs, sampled.pairs.problem
    summary, comm, cells = problem.summary, problem.domain.comm, nonsmooth_cells(problem)
    if not count or not global_any(comm, cells):
        return None
    values = sampled.eigenvalues[:count]
    floor = -np.inf if problem.floor_is_unknown else summary.floor
    depth = max(0, min(-floor, 4 * abs(values[0]) + summary.scale))
    low, high = comparison_problems(problem, depth)
    # ψ hardly feels c and ρ in a few cells, unless c is a wall; but its slope there depends on A.
    stiffened = "A" in summary.ranges and global_any(comm, summary.ranges["A"].oscillation)

    def nearby(other: ScalarProblem, *, anew: bool) -> Improvement:
        return (
            postprocess_pairs(replace(pairs, problem=other))
            if anew
            else reuse_trial_functions(sampled, other)
        )

    above, estimates = nearby(high, anew=stiffened or summary.c_contrast > _WALL), None
    if not carried:
        below = postprocess_pairs(_corresponding_pairs(pairs, low, count, rough))
        estimates = estimate_errors(below, estimator, sharp)
    else:
        below = nearby(low, anew=stiffened)
    if min(len(below.eigenvalues), len(above.eigenvalues)) < count:
        raise SolverError("the mesh is too coarse for the coefficients; raise refine or order")
    shares = _skew_shares(sampled, count) + nonintegrable_pole_errors(
        problem, sampled.ritz_functions(slice(count))
    )
    for side in (below, above):
        psi = side.ritz_functions(slice(count))
        most, least = (pairs.engine.cell_terms(end, psi.conjugate(), psi) for end in (high, low))
        kinetic, _, potential, robin, mass = np.subtract(most, least).real
        pulls = cells * (abs(kinetic) + abs(robin) + abs(potential - values.real[:, None] * mass))
        sums = global_sum(comm, pulls.sum(1)) + 1e-300
        shares += pulls / sums[:, None] * abs(side.eigenvalues[:count] - values)[:, None]
    rho = summary.ranges.get("rho")
    limited = depth < -floor and rho is not None and global_any(comm, rho.oscillation)
    return Comparison(sampled, below, above, estimates, shares, -depth if limited else -np.inf)


def _corresponding_pairs(
    pairs: DiscreteEigenpairs, problem: ScalarProblem, count: int, rough: float | None
) -> DiscreteEigenpairs:
    """A similar problem's pairs in the places of `pairs`, of which the first `count` are wanted."""
    engine, element, modes = pairs.engine, pairs.element, len(pairs.eigenvalues)
    if pairs.near is not None:
        return eigenpairs_near(engine, problem, element, pairs.near, modes, 0)
    if pairs.skipped:
        census = InertiaCounts(engine, problem, element, pairs.known_counts, pairs.shift_hint)
        return eigenpairs_at(census, range(pairs.skipped, pairs.skipped + modes), rough)
    return lowest_eigenpairs(
        engine, problem, element, count, spare=modes - count, shift=pairs.shift_hint, rough=rough
    )


def _skew_shares(sampled: Improvement, count: int) -> np.ndarray:
    """To first order, the effect of the slack in what no min–max orders: b, m and complex parts."""
    problem, engine = sampled.pairs.problem, sampled.pairs.engine
    shares, ranges = np.zeros((count, owned_cells(problem.domain))), problem.summary.ranges
    if sampled.adjoint_psi is None and not problem.magnetic:
        return shares
    tests = psi = sampled.ritz_functions(slice(count))
    if sampled.adjoint_psi:
        tests = sampled.adjoint_psi.combined(sampled.adjoint_weights[:, :count]).conjugate()
    right, left = (
        engine.cell_terms(laplacian_problem(problem), f.conjugate(), f) for f in (psi, tests)
    )
    masses, energies = (
        np.sqrt(abs(right.mass * left.mass)),
        np.sqrt(abs(right.diffusion * left.diffusion)),
    )
    if A := ranges.get("complex A"):
        shares += (A.oscillation + A.imaginary_oscillation).sum(
            tuple(range(A.oscillation.ndim - 1))
        ) * energies
    if rho := ranges.get("complex rho"):
        shares += (
            (rho.oscillation + rho.imaginary_oscillation)
            * abs(sampled.eigenvalues[:count, None])
            * masses
        )
    if m := ranges.get("magnetic"):
        oscillation = np.linalg.norm(m.oscillation, axis=0)
        shares += (
            mean_diffusion_and_density(problem)[0]
            * oscillation
            * (2 * np.sqrt(masses * energies) + oscillation * masses)
        )
    if c := ranges.get("c"):
        shares += c.imaginary_oscillation * masses
    if b := ranges.get("b"):
        speeds = np.linalg.norm(b.oscillation + b.imaginary_oscillation, axis=0)
        shares += speeds * np.sqrt(abs(right.mass * left.diffusion))
        # A drift that outruns diffusion may trap a mode of its own, wherever ψ lives.
        a, density = mean_diffusion_and_density(problem)
        shares += (speeds**2 / a - _WALL * a / diameters(problem.domain) ** 2).clip(0) / density
    return shares
