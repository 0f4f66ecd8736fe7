"""Where to put separators: in a gap beyond the wanted modes, or else right beside each."""

from itertools import islice

import numpy as np

from rtpost._runtime.parallel import global_sum
from rtpost._scalar import batched
from rtpost._scalar.bounds.separators import LOWER, EigenvalueCounter, Separator
from rtpost._scalar.bounds.trial import Trial
from rtpost._scalar.postprocess import Improvement

_ROOM = 0.75  # the share of a gap that lies between the wanted modes and its separator
_NARROW = 1e-3  # relative distance of a separator, at which Lehmann's bounds cost three digits
_STRIDE = 3  # by which a separator that failed moves away from its mode


def in_best_gap(
    counter: EigenvalueCounter,
    improved: Improvement,
    heights: np.ndarray,
    errors: np.ndarray,
    wanted: slice,
    *,
    thorough: bool,
) -> Separator | None:
    """A separator in the best gap above the `wanted` Ritz values, or below them for upper bounds.

    None if no gap stands out from the `errors`, or its proof fails. Unless `thorough`, a narrow
    gap and a dear proof are left for a finer mesh.
    """
    side, values = counter.side, improved.eigenvalues
    # The `errors` may be those of a similar problem, which had fewer or more Ritz values.
    errors = np.append(errors, np.full(len(values), np.inf))[: len(values)]
    outward = (
        np.arange(wanted.stop - 1, len(values))
        if side == LOWER
        else np.arange(wanted.start, -1, -1)
    )
    inner, outer = outward[:-1], outward[1:]
    # The estimates are generous, and a wrong guess costs only a failed proof.
    gaps = abs(values[outer] - values[inner]) - errors[outer] / 4
    heights = np.maximum(heights[outer], gaps)
    gaps = np.where(errors[outer] > heights, 0, gaps.clip(0))  # such a value says nothing
    places = values[inner] + side * _ROOM * gaps
    distances = abs(places - values[outward[0]]) / heights
    # A wide gap is cheap to prove and a far one sharp, but later meshes need each mode before it.
    modes = wanted.stop - wanted.start + np.arange(len(gaps))
    merits = np.sqrt(gaps / heights * distances / modes) / (heights / heights.max(initial=0))
    merits *= thorough | (distances > _NARROW)
    # Spare modes are rough, so a copy of a multiple one may be missing, and the gaps past it false.
    for _ in range(2):
        if not merits.any():
            return None
        best = int(np.argmax(merits))
        below = improved.pairs.skipped + int(max(inner[best], outer[best]))
        loss = (1 - _ROOM) / 2 * gaps[best] / heights[best]
        for found in islice(counter.counts(places[best], loss), None if thorough else 2):
            if side * (found.below - below) <= 0:
                return found if found.below == below else None
        merits = merits[:best]
    return None


def beside_modes(
    counter: EigenvalueCounter,
    trial: Trial,
    separators: list[Separator],
    wanted: slice,
    aims: np.ndarray,
    *,
    at_any_width: bool,
) -> list[Separator] | None:
    """`separators`, and more that bound each wanted mode whose bound they leave blunt.

    The new ones lie as far from their modes as the defects say, or the `aims` if those are more.
    None if a mode is left without a bound of about that width, or `at_any_width` without any.
    """
    side, values, separators = counter.side, trial.values, list(separators)
    in_gap = any(one.side == side for one in separators)
    defects = trial.defects.diagonal + trial.doubts[0] + abs(values) * trial.doubts[1]
    tolerated = defects * (1 / _NARROW if in_gap and not at_any_width else _STRIDE)
    heights, order = values - trial.floor + trial.problem.summary.scale, 0

    def place(mode: int, distance: float) -> float:
        if side == LOWER:  # a distant separator stays above the floor
            room = max(values[mode] - trial.floor, 0)
            distance *= room / (room + distance)
        return values[mode] - side * distance

    bounds = trial.bounds(separators, side)
    for mode in range(wanted.start, wanted.stop)[::-side]:
        below = trial.skipped + mode + (side != LOWER)
        distance = max(defects[mode], aims[mode], trial.allowance[mode])
        enough = place(mode, max(tolerated[mode], 1.5 * distance))
        for _ in range(40 if at_any_width else 3):
            value, found = place(mode, distance), None
            if side * (bounds[mode] - enough) >= 0 or side * (bounds[mode] - value) >= 0:
                break
            for found in counter.counts(value, distance / heights[mode] / 2, order):
                separators.append(found)
                if side * (found.below - below) <= 0:
                    break
            order = found.order if found else 0
            bounds, distance = trial.bounds(separators, side), _STRIDE * distance
            if distance > _STRIDE**3 * heights[mode]:
                break
        else:
            if side * (bounds[mode] - value) < 0:
                return separators if in_gap else None
    return separators


def kinetic_heights(improved: Improvement) -> np.ndarray:
    """The most energy that A gives to each mode or to a higher one, of which a count loses some."""
    problem, psi = improved.pairs.problem, improved.ritz_functions()
    terms = batched.cell_terms(problem, psi.conjugate(), psi)
    kinetic = global_sum(problem.domain.comm, terms.diffusion.real.sum(1))
    return np.maximum.accumulate(kinetic[::-1])[::-1] + problem.summary.scale
