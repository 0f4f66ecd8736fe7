"""Intervals that contain the true eigenvalues."""

from functools import cache

import numpy as np

from rtpost._adapt.equation import Enclosure
from rtpost._mesh.domain import layout_of
from rtpost._runtime.parallel import global_any, global_sum
from rtpost._scalar.bounds.comparison import Comparison
from rtpost._scalar.bounds.placement import beside_modes, in_best_gap, kinetic_heights
from rtpost._scalar.bounds.separators import LOWER, UPPER, EigenvalueCounter, Separator
from rtpost._scalar.bounds.trial import Evidence, Trial
from rtpost._scalar.cells.dofs import spectrum_size
from rtpost._scalar.postprocess import Improvement
from rtpost._scalar.problem.comparison import nonsmooth_magnetic_cells


def _accuracy(
    values: np.ndarray, wanted: slice, errors: np.ndarray, targets: np.ndarray | None
) -> np.ndarray:
    """For each mode, what quadrature should err by at most, and what it must to be bounded."""
    goals, limits = accuracy = np.full((2, len(values) + wanted.stop), np.inf)
    goals[: len(errors)] = errors / 100
    limits[wanted] = errors[wanted] / 3 if targets is None else targets[wanted] / 10
    goals[wanted] = np.minimum(goals, limits / 10)[wanted]
    return accuracy + 100 * np.finfo(float).eps * abs(values).max()


class Encloser:
    """Bounds the `wanted` modes of one solve. Its methods are collective.

    With a `squeeze`, lower bounds come from its problem below, and upper ones from that above.
    `separators` holds those in gaps, which serve for later meshes too. `evidence` is that of the
    last enclosure.

    The estimated `errors`, and any `targets` of refinement, decide the rules for formulas.
    """

    evidence: Evidence

    def __init__(
        self,
        improved: Improvement,
        squeeze: Comparison | None,
        wanted: slice,
        max_unknowns: float,
        errors: np.ndarray,
        targets: np.ndarray | None = None,
    ) -> None:
        self._improved, self._squeeze, self._wanted = improved, squeeze, wanted
        self._max_unknowns = max_unknowns
        self._accuracy = _accuracy(improved.eigenvalues, wanted, errors, targets)
        if squeeze:  # the slack is a remainder that no rule lessens
            comm = improved.pairs.problem.domain.comm
            self._accuracy[:, : wanted.stop] += global_sum(comm, squeeze.shares.sum(1))
        self._solves = {
            LOWER: squeeze.below if squeeze else improved,
            UPPER: squeeze.above if squeeze else improved,
        }
        # From the bottom of the spectrum, Ritz values are upper bounds by themselves.
        self._counters = {
            side: EigenvalueCounter(one.pairs.problem, side, one.psi.basis.degree, max_unknowns)
            for side, one in self._solves.items()
            if side == LOWER or improved.pairs.skipped
        }
        self.separators: dict[int, Separator] = {}
        problem = improved.pairs.problem
        self._unresolved = global_any(problem.domain.comm, nonsmooth_magnetic_cells(problem))

    @property
    def has_separators(self) -> bool:
        """Whether each side that needs a separator has one."""
        return len(self.separators) == len(self._counters)

    def reuse_separators(self, separators: dict[int, Separator]) -> None:
        """Take those `separators` of a coarser mesh that agree with the Ritz values here."""
        skipped = self._improved.pairs.skipped
        for side in sorted(separators.keys() & self._counters.keys()):
            one = separators[side]
            stale = self._squeeze or (one.sampled and self._counters[side].with_quadrature_bounds)
            found = self._counters[side].renewed(one) if stale else one
            seen = int(np.sum(self._solves[side].eigenvalues < one.value))
            outside = seen >= self._wanted.stop if side == LOWER else seen <= self._wanted.start
            if found and outside and found.below == skipped + seen:
                self.separators[side] = found

    def find_separators(self, errors: np.ndarray, *, thorough: bool) -> None:
        """Look for the separators that are lacking, in gaps that stand out from the `errors`."""
        if self._unresolved:
            return
        heights, pairs = cache(kinetic_heights), self._improved.pairs
        if pairs.skipped + len(values := self._improved.eigenvalues) == spectrum_size(
            pairs.problem
        ):
            beyond = values[-1] + abs(values[-1]) + pairs.problem.summary.scale
            self.separators[LOWER] = Separator(beyond, pairs.skipped + len(values))
        for side, counter in self._counters.items():
            one = self._solves[side]
            found = self.separators.get(side) or in_best_gap(
                counter, one, heights(one), errors, self._wanted, thorough=thorough
            )
            if found:
                self.separators[side] = found
            elif not thorough:
                return

    def enclosure(self, aims: np.ndarray | None, *, at_any_width: bool = False) -> Enclosure | None:
        """The bounds, or None if there are none, or the facts contradict each other.

        With `aims`, bounds that are needlessly wider than those get separators of their own.
        Only the wanted modes' intervals are true. The others serve to steer refinement.
        """
        if self._unresolved:
            return None
        wanted, squeeze, separators = self._wanted, self._squeeze, list(self.separators.values())
        skipped, top = self._improved.pairs.skipped, self.separators.get(LOWER)
        modes = top.below - skipped if top else wanted.stop
        limits = self._max_unknowns, self._accuracy
        low = Trial(self._solves[LOWER], modes, *limits, top.value if top else -np.inf)
        high = Trial(self._solves[UPPER], wanted.stop, *limits) if squeeze else low
        if len(low.values) < modes or len(high.values) < wanted.stop:
            return None
        trials = {LOWER: low, UPPER: high}
        for side, counter in self._counters.items():
            if not np.isfinite(trials[side].defects.matrix).all():
                return None
            if aims is not None:
                more = beside_modes(
                    counter, trials[side], separators, wanted, aims / 4, at_any_width=at_any_width
                )
                if more is None:
                    return None
                separators = more
        lower, upper = (one.bounds(separators, side) for side, one in trials.items())
        # The spare modes on each side matter as much as that side's separator needs them.
        bottom = (
            self.separators[UPPER].below - skipped if UPPER in self.separators else wanted.start
        )
        widths, inner = (low.values - lower).clip(0), slice(bottom, wanted.stop)
        widths[: wanted.start] = 0
        widths[inner] += np.minimum(
            (upper - high.values).clip(0), np.ptp([*low.values, low.floor])
        )[inner]
        shares = low.defects.by_cell * (widths / np.maximum(low.defects.diagonal, 1e-300))[:, None]
        shares += 2 * low.sampling
        lower = np.maximum.accumulate(low.widened(lower, LOWER))[wanted]
        upper = high.widened(upper, UPPER)[wanted]
        if not (np.all(lower <= upper) and np.isfinite(upper).all()):
            return None  # as when coefficients are sampled too sparsely
        if squeeze:
            shares[: wanted.stop] += squeeze.shares
            if lower[0] < squeeze.limit:
                return None
        ends = np.array([low.widened(low.values - widths, LOWER), low.widened(low.values, UPPER)])
        ends[:, wanted] = lower, upper
        sampled = [not one.problem.quadrature_is_bounded for one in (low, high)] + [
            s.sampled for s in separators
        ]
        altered = layout_of(low.problem.domain).alterations
        kind = "numerical" if any(sampled) or altered else "guaranteed"
        lower, upper = low.problem.domain.comm.bcast(ends)
        self.evidence = Evidence(self._solves[LOWER], modes, low.defects.norm, separators)
        return Enclosure(lower, upper, kind, low.allowance, shares)
