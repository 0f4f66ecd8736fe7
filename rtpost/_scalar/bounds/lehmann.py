"""Lehmann and Goerisch's bounds, in a form without cancellation.

Shift the Ritz values and the separator s so that the problem is positive definite. Let Λ hold the
Ritz values below s, and let R be the matrix of their defects. The lower bounds μ are given by

    1/μ = eig(Λ⁻¹ + s |s − Λ|^−½ Λ⁻¹ R Λ⁻¹ |s − Λ|^−½),

and the last of them bounds the eigenvalue N, if at most N lie below s
(docs/bounds.md#lower-bounds). Upper bounds come from the Ritz values above s, with −R in place of
R. The first of those bounds the eigenvalue N + 1, if at least N lie below s
(docs/bounds.md#inside-the-spectrum).

`lehmann_bounds` is that theorem, as dense linear algebra. `TrialFunctions` supplies it with Ritz
pairs and defects that are integrated anew. For formulas it first chooses quadrature rules whose
errors are bounded and small (docs/bounds.md#formulas). Its bounds are finally widened by the
allowance for rounding (docs/bounds.md#the-allowance-for-rounding).
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from rtpost._linalg.ritz import rayleigh_ritz
from rtpost._mesh.domain import bounding_box, num_owned_cells
from rtpost._mesh.functions.fields import Fields
from rtpost._mesh.tensors import largest_by_cell
from rtpost._runtime.parallel import global_any, global_sum
from rtpost._scalar import batched
from rtpost._scalar.bounds.separators import LOWER, Separator, proves_energy_bound
from rtpost._scalar.cells.remainders import can_bound_quadrature
from rtpost._scalar.estimates import quadrature_errors
from rtpost._scalar.postprocess import Improvement
from rtpost._scalar.problem.scalar_problem import ScalarProblem

# By dimension, quadrature rules of rising cost. Each is the degree that it spares for the
# coefficients, and the number of times that it halves its cell.
_CELL_RULES = {
    1: [(6, 0), (12, 0), (24, 0), (24, 2), (24, 4), (24, 8)],
    2: [(4, 0), (8, 0), (14, 0), (22, 0), (14, 1), (14, 2), (14, 3), (14, 4), (14, 5)],
    3: [(2, 0), (4, 0), (7, 0), (12, 0), (18, 0), (10, 1), (10, 2)],
}
_MAX_PIECES_PER_CELL = 8  # the most pieces into which quadrature may divide a cell, on average
_FREE_PIECES = 10_000  # so many more pieces are allowed on any mesh
_DEFECT_REMAINDER_FACTOR = 200  # about the factor with which squared remainders enter a defect
_NEGLIGIBLE_SHARE = 1e-6  # of the goal for quadrature: an imbalance that widens no interval
_FAR_FROM_ORIGIN = 10  # a domain is far from the origin beyond this multiple of its size


def lehmann_bounds(
    values: np.ndarray,
    defects: batched.Defects,
    separator: Separator,
    skipped: int,
    rounding: np.ndarray | float = 0.0,
    remainders: np.ndarray | None = None,
) -> np.ndarray:
    """Bounds on the len(values) eigenvalues after the first `skipped`; ∓∞ where there are none.

    Args:
        values: The Ritz values of orthonormal functions.
        defects: The defects of those functions, and the shift.
        separator: Its `side` decides whether these are lower or upper bounds.
        skipped: The number of eigenvalues below the first one to bound.
        rounding: A value this near to s is left out, as on the wrong side of s it would shift the
            indices of all bounds.
        remainders: The diagonals D_K and D_M of docs/bounds.md#formulas, as (2, modes), which
            dominate the errors of quadrature in the energy and mass matrices.
    """
    side, s = separator.side, separator.value + defects.shift
    used = side * (separator.value - values) > rounding
    bounds = np.empty(0)
    if s > 0 and used.any():
        # s is the unit, or cubes of eigenvalues might underflow.
        shifted, gaps = (values + defects.shift) / s, abs(separator.value - values) / s
        on_energy, on_mass = np.zeros((2, len(values))) if remainders is None else remainders
        remainder = (on_energy + abs(separator.value) * on_mass) / s
        typical = np.sqrt(gaps[used].min() * gaps[used].max())
        # The pencil of docs/bounds.md#formulas: `right` x = (1/μ) diag(`left`) x.
        left = shifted**2 * gaps - remainder * (1 + side * (gaps**2 * (1 + 1 / typical) + typical))
        diagonal = shifted * gaps - remainder + side * gaps**2 * on_mass
        right = side * defects.matrix / s + np.diag(diagonal)
        used &= left > 0
        scales = left[used] ** -0.5
        inverses = np.linalg.eigvalsh(np.outer(scales, scales) * right[np.ix_(used, used)])[::-1]
        # A value very near s makes the matrix large, and its small eigenvalues inaccurate.
        inverses += side * 4 * np.finfo(float).eps * abs(inverses).max(initial=0)
        bounds = np.divide(s, inverses, out=np.full(len(inverses), np.inf), where=inverses > 0)
        bounds -= defects.shift
    # Beyond the theorem's bounds, one side has the separator itself, and the other has none.
    indices = skipped + np.arange(len(values)) - separator.below
    if side == LOWER:
        padded, indices = [-np.inf, *bounds, separator.value], indices + len(bounds)
    else:
        padded = [separator.value, *bounds, np.inf]
    return np.take(padded, indices + 1, mode="clip")


@dataclass(frozen=True, eq=False)
class Evidence:
    """What an enclosure rests on, from which a certificate can be written.

    Attributes:
        improved: The solve that gave the lower bounds.
        modes: How many of its Ritz functions were used.
        norm: The norm in which their defects were measured.
        separators: All separators that were used.
    """

    improved: Improvement
    modes: int
    norm: batched.CoerciveNorm
    separators: list[Separator]


class TrialFunctions:
    """The first `modes` Ritz functions of a solve, as the theorems need them. Collective.

    Nothing is taken on trust from the postprocess, except that the functions are conforming.

    Args:
        improved: The solve.
        modes: How many Ritz functions to take. `values` has fewer if they are dependent.
        max_unknowns: The limit on a count that the defects may need.
        tolerances: Each mode's goal and limit for the error of quadrature, as (2, modes).
        reach: The largest separator that will be used.
        lehmann: Whether any bound will come from Lehmann's theorem. If none does, the `allowance`
            need not cover the shift, and the defects need not be computed.

    Attributes:
        problem: The solve's problem, with the rules that were chosen for formulas.
        values: The Ritz values under those rules.
        skipped: The number of eigenvalues below the first of them.
        remainders: The diagonals D_K and D_M above quadrature's errors in the energy and mass
            matrices, as (2, modes); 0 if those errors are not bounded.
    """

    def __init__(
        self,
        improved: Improvement,
        modes: int,
        max_unknowns: float,
        tolerances: np.ndarray,
        reach: float = -np.inf,
        *,
        lehmann: bool = True,
    ) -> None:
        self._max_unknowns, self._lehmann = max_unknowns, lehmann
        self._negligible = _NEGLIGIBLE_SHARE * tolerances[0].min()
        problem, self.skipped = improved.pairs.problem, improved.pairs.skipped
        psi, values = improved.ritz_functions(slice(modes)), improved.eigenvalues[:modes]
        self._given_problem = problem
        if can_bound_quadrature(problem):
            problem = _with_cell_rules(
                problem, psi, values, tolerances[:, : len(values)], lehmann=lehmann
            )
        self.problem, (self.values, self._psi) = problem, ritz_pairs(problem, psi)
        self._reach = max([reach, *self.values])
        self._quadrature, self._remainders_by_cell = None, np.zeros((2, len(self.values), 0))
        if problem.coefficient_degree:  # so the errors of quadrature are bounded
            self._quadrature = batched.QuadratureRemainders(problem, self._psi)
            self._remainders_by_cell = self._quadrature.in_gram_matrices(problem)
        self.remainders = global_sum(problem.domain.comm, self._remainders_by_cell.sum(2))

    @cached_property
    def defects(self) -> batched.Defects:
        """The defects, which bound the Ritz pairs' residuals (docs/bounds.md#lower-bounds)."""
        problem, psi, given = self.problem, self._psi, self._given_problem
        rigorous = bool(problem.coefficient_degree)
        holds = partial(proves_energy_bound, given, self._max_unknowns, rigorous=rigorous)
        return batched.defects(
            problem, psi, self.values, self._reach, holds, self._quadrature, self._negligible
        )

    @cached_property
    def quadrature_indicators(self) -> np.ndarray:
        """The error of quadrature in each Ritz value, bounded or estimated, as (modes, cells)."""
        if self.problem.coefficient_degree:
            energy, mass = self._remainders_by_cell
            return energy + abs(self.values)[:, None] * mass
        tests = self._psi.conjugate()
        return quadrature_errors(batched, self.problem, tests, self._psi, self.values)

    @cached_property
    def allowance(self) -> np.ndarray:
        """By how much rounding may have moved each mode's bounds."""
        # `spectrum` is the largest shifted value in the dense eigenproblems.
        values, spectrum = self.values, float(abs(self.values).max())
        if self._lehmann:
            spectrum = self._reach + self.defects.shift + abs(self.defects.shift)
        parts = batched.rounding_parts(self._given_problem, self._psi, values)
        # Within a cluster, the mode that feels a cell most may take any other's place.
        local = (parts.thin + parts.displaced - abs(values[:, None] - values)).max(1)
        dense = batched.summation_rounding(self._given_problem) * spectrum
        return parts.summation + parts.cancellation + dense + local

    @property
    def floor(self) -> float:
        """A number that no eigenvalue lies below."""
        known = self.problem.quadrature_is_exact and not self.problem.floor_is_unknown
        return self.problem.summary.floor if known else -self.defects.shift

    def bounds(self, separators: list[Separator], side: int) -> np.ndarray:
        """The best bounds on one `side` that the `separators` give, before they are `widened`."""
        if side != LOWER and not self.skipped:  # docs/bounds.md#upper-bounds
            energy, mass = self.remainders
            increase = (energy + abs(self.values) * mass) / np.maximum(1 - mass, 1e-100)
            return np.maximum.accumulate(self.values + increase)
        candidates = [np.full(len(self.values), self.floor if side == LOWER else np.inf)]
        for one in [one for one in separators if one.side == side]:
            errors = 2 * self.allowance, self.remainders
            candidates.append(lehmann_bounds(self.values, self.defects, one, self.skipped, *errors))
        return self.problem.domain.comm.bcast(side * np.max(side * np.array(candidates), axis=0))

    def widened(self, bounds: np.ndarray, side: int) -> np.ndarray:
        """`bounds`, moved outwards by the `allowance` and any estimated error of quadrature."""
        estimated = (
            not self.problem.coefficient_degree
        )  # a bounded error is in the `bounds` already
        quadrature = global_sum(self.problem.domain.comm, self.quadrature_indicators.sum(1))
        return bounds - side * (self.allowance + quadrature * estimated)


def ritz_pairs(problem: ScalarProblem, psi: Fields) -> tuple[np.ndarray, Fields]:
    """The Ritz values and functions in the span of `psi`, integrated anew. Collective."""
    energy, mass = batched.gram_matrices(problem, psi.conjugate(), psi)
    values, weights = rayleigh_ritz(problem.domain.comm, energy, mass)
    return values, psi.combined(weights)


def rounding_cause(improved: Improvement, mode: int, allowance: float) -> str | None:
    """Why a mode's `allowance` is large, as a clause; None unless the mesh is why. Collective."""
    problem, psi = improved.pairs.problem, improved.ritz_functions([mode])
    parts = batched.rounding_parts(problem, psi, improved.eigenvalues[[mode]])
    summation, cancellation, thin, displaced = np.ravel(parts)
    if cancellation + thin + displaced < max(allowance / 2, 30 * summation):
        return None
    if displaced < cancellation + thin:
        isotropic = thin > cancellation or not problem.coefficients["A"].shape
        return "some cells are very thin" + ("" if isotropic else ", or A is very anisotropic")
    if problem.film:
        return f"{problem.film.cause}. Give them the same coordinates if they are meant to touch"
    low, high = bounding_box(problem.domain)
    if np.max(np.abs([low, high])) > _FAR_FROM_ORIGIN * np.max(high - low):
        return "the domain is far from the origin"
    return "a part of the domain is tiny beside its coordinates, or a formula jumps very far"


def _with_cell_rules(
    problem: ScalarProblem,
    psi: Fields,
    values: np.ndarray,
    tolerances: np.ndarray,
    *,
    lehmann: bool,
) -> ScalarProblem:
    """The problem with a rule for each cell whose error is bounded and small. Collective.

    `tolerances` holds a goal for each of the Ritz pairs (`values`, `psi`), and then a limit. The
    degrees are raised to meet the goals, but cells are halved only to meet the limits. If the
    limits are out of reach, the problem is returned as it was given. Unless `lehmann`, no defects
    will be integrated.
    """
    (goals, limits), domain = tolerances, problem.domain
    rules, choices = np.array(_CELL_RULES[domain.dim]), np.zeros(num_owned_cells(domain), int)
    unhalved = np.sum(rules[:, 1] == 0)
    max_pieces = _MAX_PIECES_PER_CELL * domain.cells + _FREE_PIECES
    bounded, remainders = problem, batched.QuadratureRemainders(problem, psi)
    while True:
        bounded = bounded.with_quadrature_bounds(rules[0, 0], rules[choices])
        errors = _widths_from_remainders(bounded, remainders, values, lehmann=lehmann)
        sums = global_sum(domain.comm, errors.sum(1))
        for_goals, for_limits = (
            (errors > aims[:, None] / domain.cells)[sums > aims].any(0) for aims in (goals, limits)
        )
        rising = for_goals & (choices + 1 < unhalved) | for_limits & (choices + 1 < len(rules))
        choices = choices + rising
        pieces = global_sum(domain.comm, np.sum(2 ** (domain.dim * rules[choices, 1])))
        if pieces > max_pieces or not global_any(domain.comm, rising):
            # The pieces have ranges of their own, which need not keep A and ρ positive.
            return bounded if np.all(sums <= limits) and can_bound_quadrature(bounded) else problem


def _widths_from_remainders(
    problem: ScalarProblem,
    remainders: batched.QuadratureRemainders,
    values: np.ndarray,
    *,
    lehmann: bool,
) -> np.ndarray:
    """About how much each cell's remainders widen each mode's interval."""
    energy, mass = remainders.in_gram_matrices(problem)
    in_ritz_values = energy + abs(values)[:, None] * mass
    if not lehmann:
        return in_ritz_values
    reaction, flux = remainders.in_residuals(problem, values)
    A, rho = problem.expansions["A"].high, problem.expansions["rho"].high
    shifted = np.ptp(values) + problem.summary.diffusion_energy(values[0])
    defects = reaction / (shifted * rho + 1e-300) + flux / largest_by_cell(A)
    return in_ritz_values + _DEFECT_REMAINDER_FACTOR * len(values) * defects
