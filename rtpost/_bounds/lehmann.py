"""Lehmann and Goerisch's bounds, in a form without cancellation."""

import numpy as np

from rtpost._batched import Defects
from rtpost._bounds.separator import LOWER, Separator


def lehmann_bounds(
    values: np.ndarray,
    defects: Defects,
    separator: Separator,
    skipped: int,
    rounding: np.ndarray | float = 0.0,
    doubts: np.ndarray | None = None,
) -> np.ndarray:
    """Bounds on the len(values) eigenvalues after the first `skipped`; ∓∞ where there are none.

    `values` are the Ritz values of orthonormal functions with the given `defects`. With all of them
    shifted, Λ for the values below s, and R for their defects, the lower bounds μ have
    1/μ = eig(Λ⁻¹ + s |s − Λ|^−½ Λ⁻¹ R Λ⁻¹ |s − Λ|^−½), and the last bounds eigenvalue `below`.
    Upper bounds come from the values above s with −R, and the first bounds the next eigenvalue.
    A value within its `rounding` of s is left out, as on the wrong side it would shift all places.
    The `doubts` (2, modes) are diagonals above the errors of the energy's and the mass's matrices.
    """
    side, s = separator.side, separator.value + defects.shift
    on_energy, on_mass = np.zeros((2, len(values))) if doubts is None else doubts
    on_energy = on_energy + abs(defects.shift) * on_mass
    drifts = on_energy + abs(s) * on_mass
    used = side * (separator.value - values) > rounding + drifts
    bounds = np.empty(0)
    if s > 0 and used.any():
        # s is the unit, or cubes of eigenvalues might underflow.
        shifted, gaps = (values[used] + defects.shift) / s, abs(separator.value - values[used]) / s
        sure_gaps = gaps - side * drifts[used] / s
        scales = 1 / (shifted * np.sqrt(sure_gaps))
        more = np.diag(on_energy[used] / s + (2 * shifted**2 + 1) * on_mass[used])
        spread = np.outer(scales, scales) * (defects.matrix[np.ix_(used, used)] / s + more)
        inverses = np.linalg.eigvalsh(np.diag(gaps / sure_gaps / shifted) + side * spread)[::-1]
        # A value very near s makes the matrix large, and its small eigenvalues inaccurate.
        inverses += side * 4 * np.finfo(float).eps * abs(inverses).max()
        bounds = np.divide(s, inverses, out=np.full(len(inverses), np.inf), where=inverses > 0)
        bounds -= defects.shift
    places = skipped + np.arange(len(values)) - separator.below
    if side == LOWER:
        padded, places = [-np.inf, *bounds, separator.value], places + len(bounds)
    else:
        padded = [separator.value, *bounds, np.inf]
    return np.take(padded, places + 1, mode="clip")
