"""Where to put separators: in a gap beyond the wanted modes, or else right beside each mode.

See docs/bounds.md#where-separators-are-put. All functions are collective.
"""

from itertools import islice

import numpy as np

from rtpost._runtime.parallel import global_sum
from rtpost._scalar import batched
from rtpost._scalar.bounds.separators import LOWER, EigenvalueCounter, Separator
from rtpost._scalar.bounds.trial import TrialFunctions
from rtpost._scalar.postprocess import Improvement

_GAP_SHARE = 0.75  # the share of a gap that lies between the wanted modes and its separator
_NARROW_GAP = 1e-3  # a separator at this relative distance costs Lehmann's bounds three digits
_RETRY_FACTOR = 3  # by which a separator whose count failed moves away from its mode
_TRIES = 3  # distances at which a separator beside a mode is tried
_TRIES_AT_ANY_WIDTH = 40  # the same, if any bound is better than none


def separator_in_gap(
    counter: EigenvalueCounter,
    improved: Improvement,
    energies: np.ndarray,
    errors: np.ndarray,
    wanted: slice,
    *,
    thorough: bool,
) -> Separator | None:
    """A separator in the best gap above the `wanted` Ritz values, or below them for upper bounds.

    Gaps are measured relative to the modes' kinetic `energies`. The result is None if no gap stands
    out from the estimated `errors`, or if its count fails. Unless `thorough`, a narrow gap and an
    expensive count are left for a finer mesh.
    """
    side, values = counter.side, improved.eigenvalues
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
    # A wide gap is cheap to prove and a far one sharp, but later meshes need each mode before it.
    modes = wanted.stop - wanted.start + np.arange(len(gaps))
    merits = np.sqrt(gaps / energies * distances / modes) / (energies / energies.max(initial=0))
    merits *= thorough | (distances > _NARROW_GAP)
    # Spare modes are inexact, so a copy of a multiple one may be missing, and later gaps false.
    for _ in range(2):
        if not merits.any():
            return None
        best = int(np.argmax(merits))
        below = improved.pairs.skipped + int(max(inner[best], outer[best]))
        loss = (1 - _GAP_SHARE) / 2 * gaps[best] / energies[best]
        for found in islice(counter.counts(candidates[best], loss), None if thorough else 2):
            if side * (found.below - below) <= 0:
                return found if found.below == below else None
        merits = merits[:best]
    return None


def separators_beside_modes(
    counter: EigenvalueCounter,
    trial: TrialFunctions,
    separators: list[Separator],
    wanted: slice,
    aims: np.ndarray,
    *,
    at_any_width: bool,
) -> list[Separator] | None:
    """`separators`, and further ones beside each wanted mode whose bound is needlessly wide.

    A new separator lies as far from its mode as the mode's defect, or as its entry of `aims` if
    that is more. The result is None if a mode is left without a bound of about that width; or, if
    `at_any_width`, without any bound.
    """
    side, values, separators = counter.side, trial.values, list(separators)
    in_gap = any(one.side == side for one in separators)
    defects = trial.defects.diagonal + trial.remainders[0] + abs(values) * trial.remainders[1]
    tolerated = defects * (1 / _NARROW_GAP if in_gap and not at_any_width else _RETRY_FACTOR)
    heights, order = values - trial.floor + trial.problem.summary.scale, 0

    def separator_value(mode: int, distance: float) -> float:
        if side == LOWER:  # a distant separator stays above the floor
            room = max(values[mode] - trial.floor, 0)
            distance *= room / (room + distance)
        return values[mode] - side * distance

    bounds = trial.bounds(separators, side)
    for mode in range(wanted.start, wanted.stop)[::-side]:
        below = trial.skipped + mode + (side != LOWER)
        distance = max(defects[mode], aims[mode], trial.allowance[mode])
        enough = separator_value(mode, max(tolerated[mode], 1.5 * distance))
        for _ in range(_TRIES_AT_ANY_WIDTH if at_any_width else _TRIES):
            value, found = separator_value(mode, distance), None
            if side * (bounds[mode] - enough) >= 0 or side * (bounds[mode] - value) >= 0:
                break
            for found in counter.counts(value, distance / heights[mode] / 2, order):
                separators.append(found)
                if side * (found.below - below) <= 0:
                    break
            order = found.order if found else 0
            bounds, distance = trial.bounds(separators, side), _RETRY_FACTOR * distance
            if distance > _RETRY_FACTOR**3 * heights[mode]:
                break
        else:
            if side * (bounds[mode] - value) < 0:
                return separators if in_gap else None
    return separators


def kinetic_energies(improved: Improvement) -> np.ndarray:
    """For each mode, the largest (A∇ψ, ∇ψ) of it or a higher mode, plus the problem's scale.

    The error of a count is a share of this energy.
    """
    problem, psi = improved.pairs.problem, improved.ritz_functions()
    terms = batched.cell_terms(problem, psi.conjugate(), psi)
    kinetic = global_sum(problem.domain.comm, terms.diffusion.real.sum(1))
    return np.maximum.accumulate(kinetic[::-1])[::-1] + problem.summary.scale
