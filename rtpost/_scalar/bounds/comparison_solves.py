"""The eigenpairs of the two comparison problems, for coefficients that are not smooth in a cell.

Quadrature may miss a part of such a coefficient. The true eigenvalues lie between those of a
problem below and a problem above, which `_scalar.problem.comparison` states. So a well that no
sample has found shows as a wide interval, and draws refinement to itself. All is collective. See
docs/coefficients.md#the-comparison-problems.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rtpost._linalg.eigensolver import EIGENVECTOR_ACCURACY
from rtpost._mesh.domain import diameters, num_owned_cells
from rtpost._runtime.errors import SolverError
from rtpost._runtime.parallel import global_any, global_sum
from rtpost._scalar.cells.pullback import mean_diffusion_and_density
from rtpost._scalar.cells.singularities import nonintegrable_pole_errors
from rtpost._scalar.estimates import Estimates, estimate_errors
from rtpost._scalar.postprocess import Improvement, postprocess_pairs, reuse_trial_functions
from rtpost._scalar.problem.auxiliary import laplacian_problem
from rtpost._scalar.problem.comparison import comparison_problems, nonsmooth_cells
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.spectrum import search
from rtpost._scalar.spectrum.pairs import DiscreteEigenpairs

_WALL = 30  # times A/h²; a higher c is a potential wall, which forces ψ down within one cell


@dataclass(frozen=True, eq=False)
class Comparison:
    """The postprocessed eigenpairs of the problems below and above the sampled one.

    Attributes:
        below: The ψ's and Ritz values of the problem below.
        above: The ψ's and Ritz values of the problem above.
        solved_below: Whether the problem below has had an eigensolve of its own. If not, it may
            have a further mode, so a separator must confirm their number.
        shares: Each cell's share of the distance between the two, as (modes, cells).
        limit: The value under which the problem below says nothing of the true one.
    """

    below: Improvement
    above: Improvement
    solved_below: bool
    shares: np.ndarray
    limit: float


@dataclass(frozen=True, eq=False)
class ComparisonProblems:
    """The problems `below` and `above` a sampled one, for eigenvalues above `limit`."""

    below: ScalarProblem
    above: ScalarProblem
    limit: float
    pairs_below: DiscreteEigenpairs | None = None

    @classmethod
    def of(cls, problem: ScalarProblem, lowest: complex) -> Self | None:
        """The two problems for modes from about `lowest` on; None if all cells are smooth."""
        summary, comm = problem.summary, problem.domain.comm
        if not global_any(comm, nonsmooth_cells(problem)):
            return None
        floor = -np.inf if problem.floor_is_unknown else summary.floor
        depth = max(0, min(-floor, 4 * abs(lowest) + summary.scale))
        rho = summary.ranges.get("rho")
        limited = depth < -floor and rho is not None and global_any(comm, rho.oscillation)
        return cls(*comparison_problems(problem, depth), -depth if limited else -np.inf)

    def solved(self, sampled: DiscreteEigenpairs, count: int, accuracy: float) -> Self:
        """A copy in which the problem below is solved, at the places of the `sampled` eigenpairs.

        The first `count` are wanted. Their eigenvectors get this relative `accuracy`.
        """
        given, modes = (sampled.engine, self.below, sampled.element), len(sampled.eigenvalues)
        shift = sampled.shift_hint
        if sampled.near is not None:
            pairs = search.eigenpairs_near(*given, sampled.near, modes, 0)
        elif first := sampled.skipped:
            counts = search.InertiaCounts(*given, sampled.known_counts, shift)
            pairs = search.eigenpairs_at(counts, range(first, first + modes), accuracy)
        else:
            pairs = search.lowest_eigenpairs(
                *given, count, spare=modes - count, shift=shift, accuracy=accuracy
            )
        return replace(self, pairs_below=pairs)

    def postprocess(self, sampled: Improvement, count: int) -> Comparison:
        """Ritz values of both problems for the first `count` modes, from the `sampled` ψ's."""
        pairs, problem = sampled.pairs, sampled.pairs.problem
        summary, comm, values = problem.summary, problem.domain.comm, sampled.eigenvalues[:count]
        # ψ hardly feels c and ρ in a few cells, unless c is a wall; but its slope depends on A.
        A_oscillates = "A" in summary.ranges and global_any(comm, summary.ranges["A"].oscillation)

        def from_sampled_pairs(other: ScalarProblem, *, new_psi: bool) -> Improvement:
            if new_psi:
                return postprocess_pairs(replace(pairs, problem=other))
            return reuse_trial_functions(sampled, other)

        above = from_sampled_pairs(self.above, new_psi=A_oscillates or summary.c_contrast > _WALL)
        if self.pairs_below:
            below = postprocess_pairs(self.pairs_below)
        else:
            below = from_sampled_pairs(self.below, new_psi=A_oscillates)
        if min(len(below.eigenvalues), len(above.eigenvalues)) < count:
            raise SolverError("the mesh is too coarse for the coefficients; raise refine or order")
        shares = _first_order_shares(sampled, count)
        shares += nonintegrable_pole_errors(problem, sampled.ritz_functions(slice(count)))
        cells = nonsmooth_cells(problem)
        for side in (below, above):
            psi = side.ritz_functions(slice(count))
            most = pairs.engine.cell_terms(self.above, psi.conjugate(), psi)
            least = pairs.engine.cell_terms(self.below, psi.conjugate(), psi)
            kinetic, _, potential, robin, mass = np.subtract(most, least).real
            changes = abs(kinetic) + abs(robin) + abs(potential - values.real[:, None] * mass)
            changes = cells * changes
            sums = global_sum(comm, changes.sum(1)) + 1e-300
            shares += changes / sums[:, None] * abs(side.eigenvalues[:count] - values)[:, None]
        return Comparison(below, above, bool(self.pairs_below), shares, self.limit)


def compare(sampled: Improvement, count: int) -> Comparison | None:
    """State, solve and postprocess the comparison problems for the first `count` modes, if any."""
    problem, values = sampled.pairs.problem, sampled.eigenvalues
    if count and (problems := ComparisonProblems.of(problem, values[0])):
        solved = problems.solved(sampled.pairs, count, EIGENVECTOR_ACCURACY)
        return solved.postprocess(sampled, count)
    return None


def estimate_with_comparison(
    sampled: Improvement, comparison: Comparison | None, estimator: str, sharp: slice | None = None
) -> tuple[Estimates, np.ndarray]:
    """Estimates that cover what the samples may have missed, and the errors that judge the gaps.

    The latter are those of the problem below, if it was solved. `sharp` is as in `estimate_errors`.
    """
    if not comparison:
        found = estimate_errors(sampled, estimator, sharp)
        return found, found.errors
    found, count = estimate_errors(sampled, estimator), len(comparison.shares)
    errors = gap_errors = found.errors.copy()
    indicators = found.indicators.copy()
    if comparison.solved_below:
        below = estimate_errors(comparison.below, estimator, sharp)
        shared, gap_errors = min(len(errors), len(below.errors)), below.errors
        errors[:shared], indicators[:shared] = below.errors[:shared], below.indicators[:shared]
    errors[:count] += global_sum(sampled.pairs.problem.domain.comm, comparison.shares.sum(1))
    indicators[:count] += comparison.shares
    return replace(found, errors=errors, indicators=indicators), gap_errors


def _first_order_shares(sampled: Improvement, count: int) -> np.ndarray:
    """The effect (modes, cells) of the oscillation of b, m and complex parts, to first order.

    The min–max principle does not order problems that differ in those.
    """
    problem, engine = sampled.pairs.problem, sampled.pairs.engine
    shares, ranges = np.zeros((count, num_owned_cells(problem.domain))), problem.summary.ranges
    if sampled.adjoint_psi is None and not problem.magnetic:
        return shares
    tests = psi = sampled.ritz_functions(slice(count))
    if sampled.adjoint_psi:
        tests = sampled.adjoint_psi.combined(sampled.adjoint_weights[:, :count]).conjugate()
    laplacian = laplacian_problem(problem)
    right, left = (engine.cell_terms(laplacian, one.conjugate(), one) for one in (psi, tests))
    masses = np.sqrt(abs(right.mass * left.mass))
    energies = np.sqrt(abs(right.diffusion * left.diffusion))
    if A := ranges.get("complex A"):
        entries = tuple(range(A.oscillation.ndim - 1))
        shares += (A.oscillation + A.imaginary_oscillation).sum(entries) * energies
    if rho := ranges.get("complex rho"):
        moduli = abs(sampled.eigenvalues[:count, None])
        shares += (rho.oscillation + rho.imaginary_oscillation) * moduli * masses
    if m := ranges.get("magnetic"):
        a, change = mean_diffusion_and_density(problem)[0], np.linalg.norm(m.oscillation, axis=0)
        shares += a * change * (2 * np.sqrt(masses * energies) + change * masses)
    if c := ranges.get("c"):
        shares += c.imaginary_oscillation * masses
    if b := ranges.get("b"):
        speeds = np.linalg.norm(b.oscillation + b.imaginary_oscillation, axis=0)
        shares += speeds * np.sqrt(abs(right.mass * left.diffusion))
        # A drift that outruns diffusion may trap a mode of its own, wherever ψ lives.
        a, density = mean_diffusion_and_density(problem)
        shares += (speeds**2 / a - _WALL * a / diameters(problem.domain) ** 2).clip(0) / density
    return shares
