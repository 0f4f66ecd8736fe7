"""From one solve to intervals that contain the true eigenvalues.

An `Encloser` first gathers separators, from a coarser mesh or by new counts, and then combines them
with the trial functions (docs/bounds.md#outline-and-notation). A separator is put in a gap beyond
the wanted modes, or else right beside each mode (docs/bounds.md#where-separators-are-put).
"""

from functools import cache
from itertools import islice

import numpy as np

from rtpost._adapt.equation import Enclosure
from rtpost._mesh.domain import layout_of
from rtpost._runtime.parallel import global_any, global_sum
from rtpost._scalar import batched
from rtpost._scalar.bounds.comparison_solves import Comparison
from rtpost._scalar.bounds.lehmann import Evidence, TrialFunctions
from rtpost._scalar.bounds.separators import LOWER, UPPER, EigenvalueCounter, Separator
from rtpost._scalar.cells.dofs import spectrum_size
from rtpost._scalar.postprocess import Improvement
from rtpost._scalar.problem.comparison import nonsmooth_magnetic_cells

_GAP_SHARE = 0.75  # the share of a gap that lies between the wanted modes and its separator
_NARROW_GAP = 1e-3  # a separator at this relative distance costs Lehmann's bounds three digits
_ROUGH_GAP_MERIT = 0.1  # the factor on the merit of a gap that lies beyond a rough spare mode
_RETRY_FACTOR = 3  # by which a separator whose count failed moves away from its mode
_TRIES = 3  # the number of distances at which a separator beside a mode is tried
_TRIES_AT_ANY_WIDTH = 40  # that number, if any bound is better than none
# The factors by which the error of quadrature is kept below a mode's own error.
_QUADRATURE_GOAL = 100  # the factor to aim for, relative to the estimated error or the target
_FIXED_MESH_LIMIT = 3  # the least factor on a fixed mesh, relative to the estimated error
_ADAPTIVE_LIMIT = 10  # the least factor, relative to the target of refinement
_FAR_FROM_TARGET = 1e4  # an estimated error of so many targets takes the place of the target


class Encloser:
    """Bounds the `wanted` modes of one solve. Its methods are collective.

    Args:
        improved: The postprocessed solve.
        comparison: The solves of the problems below and above, if the coefficients need them.
            They then give the lower and the upper bounds.
        wanted: The modes to bound, among those of `improved`.
        max_unknowns: The user's limit, from which that on a count follows.
        errors: The estimated error of each mode, which decides the rules for formulas.
        targets: The errors that an adaptive solve aims at, which do so too.

    Attributes:
        separators: By side, the separators that lie in gaps. They serve on later meshes too.
        evidence: What the latest successful `enclosure` rests on, or None before there is one.
    """

    def __init__(
        self,
        improved: Improvement,
        comparison: Comparison | None,
        wanted: slice,
        max_unknowns: float,
        errors: np.ndarray,
        targets: np.ndarray | None = None,
    ) -> None:
        problem = improved.pairs.problem
        self._improved, self._comparison, self._wanted = improved, comparison, wanted
        self._max_unknowns, comm = max_unknowns, problem.domain.comm
        self._tolerances = _quadrature_tolerances(improved.eigenvalues, wanted, errors, targets)
        if comparison:  # the coefficients' oscillation is an error that no rule lessens
            self._tolerances[:, : wanted.stop] += global_sum(comm, comparison.shares.sum(1))
        below, above = (comparison.below, comparison.above) if comparison else (improved, improved)
        self._solves = {LOWER: below, UPPER: above}
        # From the bottom of the spectrum, Ritz values are upper bounds by themselves.
        self._counters = {
            side: EigenvalueCounter(one.pairs.problem, side, one.psi.basis.degree, max_unknowns)
            for side, one in self._solves.items()
            if side == LOWER or improved.pairs.skipped
        }
        # No comparison problem covers what the samples of a magnetic potential may miss.
        self._unresolved = global_any(comm, nonsmooth_magnetic_cells(problem))
        self.separators: dict[int, Separator] = {}
        self.evidence: Evidence | None = None

    @property
    def has_separators(self) -> bool:
        """Whether each side that needs a separator has one."""
        return len(self.separators) == len(self._counters)

    def reuse_separators(self, separators: dict[int, Separator]) -> None:
        """Take those `separators` of a coarser mesh that agree with the Ritz values here.

        A count is repeated if the comparison problems have changed with the mesh, or if its errors
        of quadrature can now be bounded.
        """
        skipped = self._improved.pairs.skipped
        for side in sorted(separators.keys() & self._counters.keys()):
            old, counter = separators[side], self._counters[side]
            stale = self._comparison or (old.up_to_quadrature and counter.bounds_quadrature)
            found = counter.recount(old) if stale else old
            seen = int(np.sum(self._solves[side].eigenvalues < old.value))
            outside = seen >= self._wanted.stop if side == LOWER else seen <= self._wanted.start
            if found and outside and found.below == skipped + seen:
                self.separators[side] = found

    def find_separators(self, errors: np.ndarray, *, thorough: bool) -> None:
        """Look for the separators that are lacking, in gaps that stand out from the `errors`.

        Unless `thorough`, narrow gaps and expensive counts are left for a finer mesh.
        """
        if self._unresolved:
            return
        pairs, values = self._improved.pairs, self._improved.eigenvalues
        if pairs.skipped + len(values) == spectrum_size(pairs.problem):  # so no count is needed
            beyond = values[-1] + abs(values[-1]) + pairs.problem.summary.scale
            self.separators[LOWER] = Separator(beyond, pairs.skipped + len(values))
        energies = cache(_kinetic_energies)  # both sides may have the same solve
        for side in [side for side in self._counters if side not in self.separators]:
            kinetic = energies(self._solves[side])
            if found := self._separator_in_gap(side, kinetic, errors, thorough=thorough):
                self.separators[side] = found
            elif not thorough:
                return

    def enclosure(self, aims: np.ndarray | None, *, at_any_width: bool = False) -> Enclosure | None:
        """The bounds; or None if there are none, or if they contradict each other.

        A mode whose interval is needlessly wider than its entry of `aims` gets a separator of its
        own, which may lie far away if `at_any_width`. Only the intervals of the wanted modes are
        true. The others serve to steer refinement.
        """
        if self._unresolved or not (trials := self._trial_functions()):
            return None
        wanted, comparison, low, high = self._wanted, self._comparison, trials[LOWER], trials[UPPER]
        separators = list(self.separators.values())
        for side in self._counters:
            if not np.isfinite(trials[side].defects.matrix).all():
                return None
            if aims is not None:
                further = self._separators_beside_modes(
                    side, trials[side], aims / 4, at_any_width=at_any_width
                )
                if further is None:
                    return None
                separators += further

        lower, upper = low.bounds(separators, LOWER), high.bounds(separators, UPPER)
        widths = self._widths(low, low.values - lower, upper - high.values)
        shares = low.defects.by_cell * (widths / np.maximum(low.defects.diagonal, 1e-300))[:, None]
        shares += 2 * low.quadrature_indicators
        lower = np.maximum.accumulate(low.widened(lower, LOWER))[wanted]
        upper = high.widened(upper, UPPER)[wanted]
        if not (np.all(lower <= upper) and np.isfinite(upper).all()):
            return None  # as when coefficients are sampled too sparsely
        if comparison:
            shares[: wanted.stop] += comparison.shares
            if lower[0] < comparison.limit:
                return None

        ends = np.array([low.widened(low.values - widths, LOWER), low.widened(low.values, UPPER)])
        ends[:, wanted] = lower, upper
        lower, upper = low.problem.domain.comm.bcast(ends)
        self.evidence = Evidence(self._solves[LOWER], len(low.values), low.defects.norm, separators)
        return Enclosure(lower, upper, _kind(low, high, separators), low.allowance, shares)

    def _separator_in_gap(
        self, side: int, energies: np.ndarray, errors: np.ndarray, *, thorough: bool
    ) -> Separator | None:
        """A separator in the best gap above the wanted Ritz values, or below them for `UPPER`.

        Gaps are measured relative to the modes' kinetic `energies`. The result is None if no gap
        stands out from the estimated `errors`, or if its count fails.
        """
        counter, values, wanted = self._counters[side], self._solves[side].eigenvalues, self._wanted
        # The `errors` may be those of a similar problem, which had fewer or more Ritz values.
        errors = np.append(errors, np.full(len(values), np.inf))[: len(values)]
        first, end = (wanted.stop - 1, len(values)) if side == LOWER else (wanted.start, -1)
        outward = np.arange(first, end, side)
        inner, outer = outward[:-1], outward[1:]
        # The estimates are generous, and a wrong guess costs only a failed proof.
        gaps = abs(values[outer] - values[inner]) - errors[outer] / 4
        energies = np.maximum(energies[outer], gaps)
        gaps = np.where(errors[outer] > energies, 0, gaps.clip(0))  # such a value says nothing
        candidates = values[inner] + side * _GAP_SHARE * gaps
        distances = abs(candidates - values[outward[0]]) / energies
        # A wide gap is cheap to prove, and a far one gives sharp bounds. But later meshes must
        # compute each mode before the gap.
        modes = wanted.stop - wanted.start + np.arange(len(gaps))
        merits = np.sqrt(gaps / energies * distances / modes) / (energies / energies.max(initial=0))
        merits *= thorough | (distances > _NARROW_GAP)
        # A multiple spare mode may lack a copy, above all a rough one; later gaps are then false.
        merits[inner >= len(values) - self._solves[side].pairs.rough] *= _ROUGH_GAP_MERIT
        for _ in range(2):
            if not merits.any():
                return None
            best = int(np.argmax(merits))
            below = self._solves[side].pairs.skipped + int(max(inner[best], outer[best]))
            loss = (1 - _GAP_SHARE) / 2 * gaps[best] / energies[best]
            for found in islice(counter.counts(candidates[best], loss), None if thorough else 2):
                if side * (found.below - below) <= 0:
                    return found if found.below == below else None
            merits = merits[:best]
        return None

    def _separators_beside_modes(
        self, side: int, trial: TrialFunctions, aims: np.ndarray, *, at_any_width: bool
    ) -> list[Separator] | None:
        """Further separators of one `side`, beside the wanted modes with needlessly wide bounds.

        A new separator lies as far from its mode as the mode's defect, or as its entry of `aims` if
        that is more. The result is None if a mode is left without a bound of about that width; or,
        if `at_any_width`, without any bound.
        """
        counter, values, wanted = self._counters[side], trial.values, self._wanted
        in_gap = [self.separators[side]] if side in self.separators else []
        defects = trial.defects.diagonal + trial.remainders[0] + abs(values) * trial.remainders[1]
        tolerated = defects * (1 / _NARROW_GAP if in_gap and not at_any_width else _RETRY_FACTOR)
        heights, order = values - trial.floor + trial.problem.summary.scale, 0

        def separator_value(mode: int, distance: float) -> float:
            if side == LOWER:  # a distant separator stays above the floor
                room = max(values[mode] - trial.floor, 0)
                distance *= room / (room + distance)
            return values[mode] - side * distance

        further: list[Separator] = []
        bounds = trial.bounds(in_gap, side)
        for mode in range(wanted.start, wanted.stop)[::-side]:
            below = trial.skipped + mode + (side != LOWER)
            distance = max(defects[mode], aims[mode], trial.allowance[mode])
            enough = separator_value(mode, max(tolerated[mode], 1.5 * distance))
            if side * (values[mode] - bounds[mode]) <= aims[mode]:  # as the floor is for 0
                continue
            for _ in range(_TRIES_AT_ANY_WIDTH if at_any_width else _TRIES):
                value, found = separator_value(mode, distance), None
                if side * (bounds[mode] - enough) >= 0 or side * (bounds[mode] - value) >= 0:
                    break
                for found in counter.counts(value, distance / heights[mode] / 2, order):
                    further.append(found)
                    if side * (found.below - below) <= 0:
                        break
                order = found.order if found else 0
                bounds, distance = trial.bounds(in_gap + further, side), _RETRY_FACTOR * distance
                if distance > _RETRY_FACTOR**3 * heights[mode]:
                    break
            else:
                if side * (bounds[mode] - value) < 0:
                    return further if in_gap else None
        return further

    def _trial_functions(self) -> dict[int, TrialFunctions] | None:
        """The trial functions for each side, or None if too few of them are independent."""
        top, solves, stop = self.separators.get(LOWER), self._solves, self._wanted.stop
        modes = top.below - self._improved.pairs.skipped if top else stop
        limits = self._max_unknowns, self._tolerances
        high = low = TrialFunctions(solves[LOWER], modes, *limits, top.value if top else -np.inf)
        if self._comparison:
            high = TrialFunctions(solves[UPPER], stop, *limits, lehmann=UPPER in self._counters)
        enough = len(low.values) >= modes and len(high.values) >= stop
        return {LOWER: low, UPPER: high} if enough else None

    def _widths(self, low: TrialFunctions, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        """Each mode's width for steering, from how far its bounds lie `below` and `above` it.

        A spare mode counts only on the side whose separator needs it.
        """
        wanted, bottom = self._wanted, self.separators.get(UPPER)
        start = bottom.below - self._improved.pairs.skipped if bottom else wanted.start
        widths, inner = below.clip(0), slice(start, wanted.stop)
        widths[: wanted.start] = 0
        widths[inner] += np.minimum(above.clip(0), np.ptp([*low.values, low.floor]))[inner]
        return widths


def _kind(low: TrialFunctions, high: TrialFunctions, separators: list[Separator]) -> str:
    """Which of docs/bounds.md#the-four-kinds-of-result the bounds are."""
    bounded = low.problem.quadrature_is_bounded and high.problem.quadrature_is_bounded
    sampled = not bounded or any(one.up_to_quadrature for one in separators)
    return "numerical" if sampled or layout_of(low.problem.domain).alterations else "guaranteed"


def _quadrature_tolerances(
    values: np.ndarray, wanted: slice, errors: np.ndarray, targets: np.ndarray | None
) -> np.ndarray:
    """A goal and a limit (2, modes) for the error of quadrature in each eigenvalue.

    The bounds are only "numerical" if no rule meets the limits (docs/bounds.md#formulas).
    """
    goals, limits = tolerances = np.full((2, len(values) + wanted.stop), np.inf)
    goals[: len(errors)] = errors / _QUADRATURE_GOAL
    if targets is None:
        limits[wanted] = errors[wanted] / _FIXED_MESH_LIMIT
    else:  # nothing is gained far below the target, or far below an error that will not stay
        errors, targets = errors[: len(targets)], targets[: len(errors)]
        sizes = np.where(errors > _FAR_FROM_TARGET * targets, errors, targets)
        goals[: len(sizes)] = sizes / _QUADRATURE_GOAL
        limits[wanted] = sizes[wanted] / _ADAPTIVE_LIMIT
    return tolerances + 100 * np.finfo(float).eps * abs(values).max()


def _kinetic_energies(improved: Improvement) -> np.ndarray:
    """For each mode, the largest (A∇ψ, ∇ψ) of it or a higher mode, plus the problem's scale.

    The error of a count is a share of this energy.
    """
    problem, psi = improved.pairs.problem, improved.ritz_functions()
    terms = batched.cell_terms(problem, psi.conjugate(), psi)
    kinetic = global_sum(problem.domain.comm, terms.diffusion.real.sum(1))
    return np.maximum.accumulate(kinetic[::-1])[::-1] + problem.summary.scale
