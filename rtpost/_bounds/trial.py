"""Trial functions for the theorems, and the bounds that separators make of them."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from rtpost import _batched
from rtpost._bounds.allowance import rounding_allowance
from rtpost._bounds.lehmann import lehmann_bounds
from rtpost._bounds.separator import LOWER, Separator, energy_exceeds
from rtpost._elements.fields import Fields
from rtpost._parallel import total
from rtpost._post.postprocess import Improvement
from rtpost._post.quadrature_errors import quadrature_errors
from rtpost._post.ritz import ritz


def ritz_pairs(improved: Improvement, modes: int) -> tuple[np.ndarray, Fields]:
    """The Ritz values and functions of the first `modes`, integrated anew. Collective."""
    problem, psi = improved.pairs.problem, improved.ritz_functions(slice(modes))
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
    """

    def __init__(
        self, improved: Improvement, modes: int, max_unknowns: float, reach: float = -np.inf
    ) -> None:
        self._max_unknowns = max_unknowns
        self.problem, self.skipped = improved.pairs.problem, improved.pairs.skipped
        self.values, self._psi = ritz_pairs(improved, modes)
        self._reach = max([reach, *self.values])

    @cached_property
    def defects(self) -> _batched.Defects:
        """The bound on their residuals."""
        holds = partial(energy_exceeds, self.problem, self._max_unknowns)
        return _batched.defects(self.problem, self._psi, self.values, self._reach, holds)

    @cached_property
    def sampling(self) -> np.ndarray:
        """The errors of quadrature, as (modes, cells)."""
        return quadrature_errors(
            _batched, self.problem, self._psi.conjugate(), self._psi, self.values
        )

    @cached_property
    def allowance(self) -> np.ndarray:
        """By how much rounding may have moved each bound so far made."""
        spectrum = float(abs(self.values).max())
        if "defects" in vars(self):
            spectrum = self._reach + self.defects.shift + abs(self.defects.shift)
        return rounding_allowance(self.problem, self._psi, self.values, spectrum)

    @property
    def floor(self) -> float:
        """No eigenvalue is smaller."""
        known = self.problem.piecewise_constant and not self.problem.floorless
        return self.problem.survey.floor if known else -self.defects.shift

    def bounds(self, separators: list[Separator], side: int) -> np.ndarray:
        """The best bounds on that `side`, before they are `widened`."""
        if side != LOWER and not self.skipped:
            return self.values  # Rayleigh–Ritz
        found = [np.full(len(self.values), self.floor if side == LOWER else np.inf)]
        found += [
            lehmann_bounds(self.values, self.defects, one, self.skipped, 2 * self.allowance)
            for one in separators
            if one.side == side
        ]
        return self.problem.domain.comm.bcast(side * np.max(side * np.array(found), axis=0))

    def widened(self, bounds: np.ndarray, side: int) -> np.ndarray:
        """`bounds` with the allowances for rounding and for quadrature."""
        quadrature = total(self.problem.domain.comm, self.sampling.sum(1))
        return bounds - side * (self.allowance + quadrature)
