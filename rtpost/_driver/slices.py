"""What is known on one mesh of a run of neighbouring modes, judged against the tolerance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtpost._bounds.enclosure import Encloser, Enclosure
from rtpost._bounds.squeeze import Squeeze
from rtpost._cells.blind_spots import Lookout
from rtpost._driver.window import Near, Window
from rtpost._mesh.shelf import Shelf
from rtpost._parallel import largest
from rtpost._post.estimates import Estimates, floors_of
from rtpost._post.postprocess import Improvement


@dataclass(frozen=True)
class Slice:
    """The modes of one eigensolve. Those that are not `wanted` are spare.

    Arrays have an entry for each mode, from the first up to the last wanted one at least.
    """

    improved: Improvement
    estimates: Estimates
    wanted: slice
    window: Window
    tol: float
    squeeze: Squeeze | None
    possibly_zero: np.ndarray
    encloser: Encloser | None = None
    enclosure: Enclosure | None = None
    sharp: bool = False  # whether the estimates fall as fast as the errors of λ̂ₕ do

    @property
    def places(self) -> range:
        """Those of the wanted modes in the spectrum, from 0."""
        skipped = self.improved.pairs.skipped
        return range(skipped + self.wanted.start, skipped + self.wanted.stop)

    @property
    def values(self) -> np.ndarray:
        """λ̂ₕ, moved into its interval if rounding or a coarser rule has left it outside."""
        values = self.improved.eigenvalues[: len(self.errors)].copy()
        if self.enclosure:
            values[self.wanted] = values.clip(self.enclosure.lower, self.enclosure.upper)[
                self.wanted
            ]
        return values

    @property
    def errors(self) -> np.ndarray:
        """The intervals' widths, or else the estimates."""
        if self.enclosure:
            return self.enclosure.upper - self.enclosure.lower
        return self.estimates.errors

    @property
    def ordered_errors(self) -> np.ndarray:
        """The `errors`, given that a mode may turn out to lie on the other side of another."""
        values, errors = self.values.real, self.errors
        if self.enclosure or self.improved.pairs.near is not None:
            return errors
        errors = np.maximum(errors, values - np.sort(values - self.errors))
        if self.improved.pairs.skipped:
            errors = np.maximum(errors, np.sort(values + self.errors) - values)
        return errors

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
    def allowed(self) -> np.ndarray:
        """The error that each mode may have. One outside the window must only be seen to be so."""
        outside = self.window.outside(self.values[self.wanted])
        padding = self.wanted.start, len(self.errors) - self.wanted.stop
        return np.maximum(self.tol * self.sizes, np.pad(outside, padding, "edge") / 2)

    @property
    def relative_error(self) -> float:
        """The worst of the wanted modes' errors, as `tol` measures them."""
        return self.tol * float(np.max((self.ordered_errors / self.allowed)[self.wanted]))

    @property
    def targets(self) -> np.ndarray:
        """The error to aim for in each mode.

        Spare modes need only be resolved so well that they cannot disturb the wanted ones, or turn
        out to be among them. No target lies below what rounding allows.
        """
        values, allowed = self.values.real, self.allowed
        beyond = 0.05 * abs(values - values.clip(*values[self.wanted][[0, -1]]))
        return np.maximum(np.where(allowed > 1.1 * self.floors, allowed, 2 * self.floors), beyond)

    @property
    def settled(self) -> bool:
        """Whether there is nothing left for refinement to do."""
        modes = self.wanted if self.enclosure else slice(None)
        return bool(np.all((self.errors <= self.targets)[modes]))

    @property
    def lookout(self) -> Lookout:
        """What it takes for a mode to stay on its side of the wanted ones, or to be among them."""
        pairs, last = (
            (self.squeeze.below if self.squeeze else self.improved).pairs,
            self.wanted.stop - 1,
        )
        values, raw = self.values.real, pairs.eigenvalues.real
        margin = raw[-1] - values[last]
        if pairs.skipped:
            margin = min(margin, values[self.wanted.start] - raw[0])
        if pairs.near is not None and isinstance(self.window, Near):
            distances = np.sort(abs(pairs.eigenvalues - pairs.near))
            margin = distances[-1] - distances[: self.window.count][-1]
        slight = 10 * max(self.tol, self.relative_error)
        # With no spare mode, any error at all could put a mode out of sight.
        share = slight if len(raw) > self.wanted.stop else max(slight, 0.01)
        return Lookout(pairs.element, values[last], max(margin, slight * self.sizes[last]), share)

    @property
    def uncounted(self) -> bool:
        """Whether a count was tried, and has left room for a mode that was not found."""
        return bool(self.encloser and not (self.enclosure or self.encloser.separated))

    @cached_property
    def missed_depth(self) -> float:
        """About how far below the last wanted mode a missed one may lie; or 0. Collective."""
        if self.enclosure:
            return 0.0
        problem = self.improved.pairs.problem
        depths = self.lookout.depths(problem)
        return largest(problem.domain.comm, [0, *depths[depths > 0]])

    def shelve(self, shelf: Shelf) -> None:
        """Move the functions out of memory."""
        others = (self.squeeze.below, self.squeeze.above) if self.squeeze else ()
        for improved in (self.improved, *others):
            improved.shelve(shelf)
