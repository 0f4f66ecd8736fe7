"""Trial functions for the theorems, and the bounds that separators make of them."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from rtpost import _batched
from rtpost._bounds.allowance import rounding_allowance
from rtpost._bounds.exact_rules import with_exact_rules
from rtpost._bounds.lehmann import lehmann_bounds
from rtpost._bounds.separator import LOWER, Separator, energy_exceeds
from rtpost._cells.remainders import can_enclose
from rtpost._elements.fields import Fields
from rtpost._parallel import total
from rtpost._post.postprocess import Improvement
from rtpost._post.quadrature_errors import quadrature_errors
from rtpost._post.ritz import ritz
from rtpost._problem.statement import Statement


def ritz_pairs(problem: Statement, psi: Fields) -> tuple[np.ndarray, Fields]:
    """The Ritz values and functions in the span of `psi`, integrated anew. Collective."""
    values, weights = ritz(problem.domain.comm, *_batched.grams(problem, psi.conjugate(), psi))
    return values, psi.combined(weights)


@dataclass(frozen=True, eq=False)
class Evidence:
    """What some bounds rest on: the first `modes` of a solve, their defects' norm, and counts."""

    improved: Improvement
    modes: int
    norm: _batched.Norm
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
        if can_enclose(problem):
            missed = _batched.Missed(problem, psi)
            problem = with_exact_rules(problem, missed, values, accuracy[:, : len(values)])
        self.problem, (self.values, self._psi) = problem, ritz_pairs(problem, psi)
        self._reach = max([reach, *self.values])

    @cached_property
    def defects(self) -> _batched.Defects:
        """The bound on their residuals."""
        holds = partial(
            energy_exceeds,
            self._sampled,
            self._max_unknowns,
            surely=bool(self.problem.spare_degree),
        )
        return _batched.defects(
            self.problem, self._psi, self.values, self._reach, holds, self._missed
        )

    @cached_property
    def _missed(self) -> _batched.Missed | None:
        return _batched.Missed(self.problem, self._psi) if self.problem.spare_degree else None

    @cached_property
    def _in_grams(self) -> np.ndarray:
        if not self._missed:
            return np.zeros((2, len(self.values), 0))
        return self._missed.in_grams(self.problem)

    @cached_property
    def doubts(self) -> np.ndarray:
        """What the `bounds` allow for the errors of the energy's and the mass's matrices."""
        return total(self.problem.domain.comm, self._in_grams.sum(2))

    @cached_property
    def sampling(self) -> np.ndarray:
        """The errors of quadrature, as (modes, cells)."""
        if self.problem.spare_degree:
            return self._in_grams[0] + abs(self.values)[:, None] * self._in_grams[1]
        return quadrature_errors(
            _batched, self.problem, self._psi.conjugate(), self._psi, self.values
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
        known = self.problem.piecewise_constant and not self.problem.floorless
        return self.problem.survey.floor if known else -self.defects.shift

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
        quadrature = total(self.problem.domain.comm, self.sampling.sum(1)) * estimated
        return bounds - side * (self.allowance + quadrature)
