"""What is known on one mesh, judged against the tolerance."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rtpost._bounds.enclosure import Enclosure, enclose
from rtpost._bounds.separator import Separator
from rtpost._bounds.squeeze import Squeeze
from rtpost._cells.blind_spots import Lookout
from rtpost._mesh.domain import Domain
from rtpost._parallel import largest
from rtpost._post.estimates import Estimates, floors_of
from rtpost._post.postprocess import Improvement


@dataclass(frozen=True)
class Assessment:
    """All that is known on one mesh. There may be more modes than the `count` asked for."""

    improved: Improvement
    estimates: Estimates
    enclosure: Enclosure | None
    count: int
    tol: float
    squeeze: Squeeze | None
    possibly_zero: np.ndarray
    separator: Separator | None = None  # of the `smooth` problem

    @property
    def domain(self) -> Domain:
        """The mesh."""
        return self.improved.pairs.problem.domain

    @property
    def smooth(self) -> Improvement:
        """The solve on which lower bounds rest, whose coefficients are smooth on each cell."""
        return self.squeeze.below if self.squeeze else self.improved

    def enclosed_by(self, separators: list[Separator], modes: int) -> "Assessment":
        """With the bounds that separators of the `smooth` problem give, if they give any."""
        enclosure = enclose(self.smooth, separators, modes)
        enclosure = self.squeeze.enclosure(enclosure) if self.squeeze else enclosure
        return replace(self, enclosure=enclosure or self.enclosure)

    def contradicts(self, other: "Assessment") -> bool:
        """Whether the two cannot both be right."""
        if other.enclosure and not self.improved.pairs.problem.self_adjoint:
            return True
        modes = slice(self.count)
        distances = abs(self.improved.eigenvalues[modes] - other.improved.eigenvalues[modes])
        if self.enclosure and other.enclosure:
            lower = np.maximum(self.enclosure.lower[modes], other.enclosure.lower[modes])
            upper = np.minimum(self.enclosure.upper[modes], other.enclosure.upper[modes])
            return bool(np.any(lower > upper))
        return bool(np.any(distances > self.errors[modes] + other.errors[modes]))

    @property
    def errors(self) -> np.ndarray:
        """The intervals' widths, or else the estimates."""
        if self.enclosure:
            return self.enclosure.upper - self.enclosure.lower
        return self.estimates.errors

    @property
    def ordered_errors(self) -> np.ndarray:
        """The wanted eigenvalues' errors, given that a higher mode may turn out to lie below."""
        if self.enclosure:
            return self.errors[: self.count]
        values = self.improved.eigenvalues.real
        return np.maximum(self.errors, values - np.sort(values - self.errors))[: self.count]

    @property
    def floors(self) -> np.ndarray:
        """The part of `errors` that stands for rounding."""
        return 2 * self.enclosure.allowance if self.enclosure else floors_of(self.estimates)

    @property
    def sizes(self) -> np.ndarray:
        """|λ|, with the first eigenvalue that is not zero standing in for those that are."""
        sizes = abs(self.improved.eigenvalues)
        errors = self.estimates.errors.copy()
        errors[: len(self.errors)] = self.errors
        distinct = sizes[sizes > errors]
        reference = distinct[0] if len(distinct) else self.improved.pairs.problem.survey.scale
        zero = self.possibly_zero & (sizes <= errors)
        return np.where(zero, reference, sizes)[: len(self.errors)]

    @property
    def relative_error(self) -> float:
        """The worst of the wanted modes' errors, as `tol` measures them."""
        return float(np.max(self.ordered_errors / self.sizes[: self.count]))

    @property
    def targets(self) -> np.ndarray:
        """The error to aim for in each mode.

        Spare modes need only be resolved so well that they cannot disturb the wanted ones, or turn
        out to be among them. No target lies below what rounding allows.
        """
        values = self.improved.eigenvalues.real[: len(self.errors)]
        beyond = 0.05 * (values - values[self.count - 1])
        wanted = self.tol * self.sizes
        return np.maximum(np.where(wanted > 1.1 * self.floors, wanted, 2 * self.floors), beyond)

    @property
    def settled(self) -> bool:
        """Whether there is nothing left for refinement to do."""
        modes = slice(self.count if self.enclosure else None)
        return bool(np.all((self.errors <= self.targets)[modes]))

    @property
    def lookout(self) -> Lookout:
        """What it takes for a mode below the last wanted one to be among those computed."""
        pairs, last = self.smooth.pairs, self.count - 1
        level = self.improved.eigenvalues[last].real
        slight = 10 * max(self.tol, self.relative_error)
        margin = max(pairs.eigenvalues[-1].real - level, slight * self.sizes[last])
        # With no spare mode, any error at all could put a mode out of sight.
        share = slight if len(pairs.eigenvalues) > self.count else max(slight, 0.01)
        return Lookout(pairs.element, level, margin, share)

    @cached_property
    def missed_depth(self) -> float:
        """About how far below the last wanted mode a missed one may lie; or 0. Collective."""
        if self.enclosure:
            return 0.0
        depths = self.lookout.depths(self.improved.pairs.problem)
        return largest(self.domain.comm, [0, *depths[depths > 0]])
