"""Trial functions for the theorems, and the bounds that separators make of them."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from rtpost._linalg.ritz import rayleigh_ritz
from rtpost._mesh.domain import bounding_box, owned_cells
from rtpost._mesh.functions.fields import Fields
from rtpost._mesh.primitives.tensors import largest_by_cell
from rtpost._runtime.parallel import global_any, global_sum
from rtpost._scalar import batched
from rtpost._scalar.bounds.lehmann import lehmann_bounds
from rtpost._scalar.bounds.separators import LOWER, Separator, proves_energy_bound
from rtpost._scalar.cells.remainders import can_bound_quadrature
from rtpost._scalar.estimates import quadrature_errors
from rtpost._scalar.postprocess import Improvement
from rtpost._scalar.problem.scalar_problem import ScalarProblem


def ritz_pairs(problem: ScalarProblem, psi: Fields) -> tuple[np.ndarray, Fields]:
    """The Ritz values and functions in the span of `psi`, integrated anew. Collective."""
    values, weights = rayleigh_ritz(
        problem.domain.comm, *batched.gram_matrices(problem, psi.conjugate(), psi)
    )
    return values, psi.combined(weights)


@dataclass(frozen=True, eq=False)
class Evidence:
    """What some bounds rest on: the first `modes` of a solve, their defects' norm, and counts."""

    improved: Improvement
    modes: int
    norm: batched.CoerciveNorm
    separators: list[Separator]


class Trial:
    """The first `modes` Ritz functions of a solve, for separators up to `reach`. Collective.

    Nothing is taken on trust from the postprocess, save that the functions are conforming.
    The `accuracy` holds each mode's goal and limit for `with_exact_rules`.
    """

    def __init__(
        self,
        improved: Improvement,
        modes: int,
        max_unknowns: float,
        accuracy: np.ndarray,
        reach: float = -np.inf,
    ) -> None:
        self._max_unknowns = max_unknowns
        problem, self.skipped = improved.pairs.problem, improved.pairs.skipped
        psi, values = improved.ritz_functions(slice(modes)), improved.eigenvalues[:modes]
        self._sampled = problem
        if can_bound_quadrature(problem):
            missed = batched.QuadratureRemainders(problem, psi)
            problem = with_exact_rules(problem, missed, values, accuracy[:, : len(values)])
        self.problem, (self.values, self._psi) = problem, ritz_pairs(problem, psi)
        self._reach = max([reach, *self.values])

    @cached_property
    def defects(self) -> batched.Defects:
        """The bound on their residuals."""
        holds = partial(
            proves_energy_bound,
            self._sampled,
            self._max_unknowns,
            surely=bool(self.problem.spare_degree),
        )
        return batched.defects(
            self.problem, self._psi, self.values, self._reach, holds, self._missed
        )

    @cached_property
    def _missed(self) -> batched.QuadratureRemainders | None:
        return (
            batched.QuadratureRemainders(self.problem, self._psi)
            if self.problem.spare_degree
            else None
        )

    @cached_property
    def _in_grams(self) -> np.ndarray:
        if not self._missed:
            return np.zeros((2, len(self.values), 0))
        return self._missed.in_gram_matrices(self.problem)

    @cached_property
    def doubts(self) -> np.ndarray:
        """What the `bounds` allow for the errors of the energy's and the mass's matrices."""
        return global_sum(self.problem.domain.comm, self._in_grams.sum(2))

    @cached_property
    def sampling(self) -> np.ndarray:
        """The errors of quadrature, as (modes, cells)."""
        if self.problem.spare_degree:
            return self._in_grams[0] + abs(self.values)[:, None] * self._in_grams[1]
        return quadrature_errors(
            batched, self.problem, self._psi.conjugate(), self._psi, self.values
        )

    @cached_property
    def allowance(self) -> np.ndarray:
        """By how much rounding may have moved each bound so far made."""
        spectrum = float(abs(self.values).max())
        if "defects" in vars(self):
            spectrum = self._reach + self.defects.shift + abs(self.defects.shift)
        return rounding_allowance(self._sampled, self._psi, self.values, spectrum)

    @property
    def floor(self) -> float:
        """No eigenvalue is smaller."""
        known = self.problem.piecewise_constant and not self.problem.floor_is_unknown
        return self.problem.summary.floor if known else -self.defects.shift

    def bounds(self, separators: list[Separator], side: int) -> np.ndarray:
        """The best bounds on that `side`, before they are `widened`."""
        if side != LOWER and not self.skipped:  # Rayleigh–Ritz
            energy, mass = self.doubts
            more = (energy + abs(self.values) * mass) / np.maximum(1 - mass, 1e-100)
            return np.maximum.accumulate(self.values + more)
        found = [np.full(len(self.values), self.floor if side == LOWER else np.inf)]
        found += [
            lehmann_bounds(
                self.values, self.defects, one, self.skipped, 2 * self.allowance, self.doubts
            )
            for one in separators
            if one.side == side
        ]
        return self.problem.domain.comm.bcast(side * np.max(side * np.array(found), axis=0))

    def widened(self, bounds: np.ndarray, side: int) -> np.ndarray:
        """`bounds` with the allowance for rounding, and any estimate of quadrature's error."""
        estimated = not self.problem.spare_degree
        quadrature = global_sum(self.problem.domain.comm, self.sampling.sum(1)) * estimated
        return bounds - side * (self.allowance + quadrature)


"""Rules for the trial functions of a problem with formulas, whose errors are bounded and small."""


# By dimension, ever dearer rules: the degree that each spares, and how often it halves its cell.
_LADDERS = {
    1: [(6, 0), (12, 0), (24, 0), (24, 2), (24, 4), (24, 8)],
    2: [(4, 0), (8, 0), (14, 0), (22, 0), (14, 1), (14, 2), (14, 3), (14, 4), (14, 5)],
    3: [(2, 0), (4, 0), (7, 0), (12, 0), (18, 0), (10, 1), (10, 2)],
}
_MOST_PIECES = 8  # for each cell, on average
_ALWAYS_AFFORDABLE = 10_000  # pieces
_IN_DEFECTS = 200  # about the factor on the squared remainders there


def with_exact_rules(
    problem: ScalarProblem,
    missed: batched.QuadratureRemainders,
    values: np.ndarray,
    accuracy: np.ndarray,
) -> ScalarProblem:
    """The problem `with_quadrature_bounds`, with a rule for each cell that suits the `values`. Collective.

    `accuracy` holds a goal for each value, and then a limit. Cells are halved only for the limits.
    If those are out of reach, the problem is returned as it was given.
    """
    (goals, limits), domain = accuracy, problem.domain
    ladder, steps = np.array(_LADDERS[domain.dim]), np.zeros(owned_cells(domain), int)
    whole, most = np.sum(ladder[:, 1] == 0), _MOST_PIECES * domain.cells + _ALWAYS_AFFORDABLE
    found = problem
    while True:
        found = found.with_quadrature_bounds(ladder[0, 0], ladder[steps])
        errors = _errors(found, missed, values)
        sums = global_sum(domain.comm, errors.sum(1))
        for_goals, for_limits = (
            (errors > aims[:, None] / domain.cells)[sums > aims].any(0) for aims in (goals, limits)
        )
        rising = for_goals & (steps + 1 < whole) | for_limits & (steps + 1 < len(ladder))
        steps = steps + rising
        pieces = global_sum(domain.comm, np.sum(2 ** (domain.dim * ladder[steps, 1])))
        if pieces > most or not global_any(domain.comm, rising):
            # The pieces have ranges of their own, which need not keep A and ρ positive.
            return found if np.all(sums <= limits) and can_bound_quadrature(found) else problem


def _errors(
    problem: ScalarProblem, missed: batched.QuadratureRemainders, values: np.ndarray
) -> np.ndarray:
    """About how much each cell's remainders widen each mode's interval."""
    (energy, mass), (net, flux) = (
        missed.in_gram_matrices(problem),
        missed.in_residuals(problem, values),
    )
    A, rho = problem.expanded["A"].high, problem.expanded["rho"].high
    defects = net / ((np.ptp(values) + problem.summary.diffusion_energy(values[0])) * rho + 1e-300)
    defects += flux / largest_by_cell(A)
    return energy + abs(values)[:, None] * mass + _IN_DEFECTS * len(values) * defects


"""By how much bounds are widened for rounding, and why."""


_FAR = 10  # times the domain's own size


def rounding_allowance(
    problem: ScalarProblem, psi: Fields, values: np.ndarray, spectrum: float
) -> np.ndarray:
    """For each normalised ψ, a multiple of ε times the size of all that its bounds are made of.

    `spectrum` is the largest shifted value in the dense algebra. Collective.
    """
    parts = batched.rounding_parts(problem, psi, values)
    # Within a cluster, the mode that feels a cell most may take any other's place.
    local = (parts.thin + parts.displaced - abs(values[:, None] - values)).max(1)
    return (
        parts.summation
        + parts.cancellation
        + batched.summation_rounding(problem) * spectrum
        + local
    )


def rounding_cause(improved: Improvement, mode: int, allowance: float) -> str | None:
    """Why a mode's `allowance` is large, as a clause; None unless the mesh is why. Collective."""
    problem = improved.pairs.problem
    psi = improved.ritz_functions([mode])
    summation, cancellation, thin, displaced = np.ravel(
        batched.rounding_parts(problem, psi, improved.eigenvalues[[mode]])
    )
    if cancellation + thin + displaced < max(allowance / 2, 30 * summation):
        return None
    if displaced < cancellation + thin:
        isotropic = thin > cancellation or not problem.coefficients["A"].shape
        return "some cells are very thin" + ("" if isotropic else ", or A is very anisotropic")
    if problem.film:
        return f"{problem.film.cause}. Give them the same coordinates if they are meant to touch"
    low, high = bounding_box(problem.domain)
    if np.max(np.abs([low, high])) > _FAR * np.max(high - low):
        return "the domain is far from the origin"
    return "a part of the domain is tiny beside its coordinates, or a formula jumps very far"
