"""Lehmann and Goerisch's bounds, in a form without cancellation."""

import numpy as np

from rtpost._scalar.batched import Defects
from rtpost._scalar.bounds.separators import LOWER, Separator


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
    The `doubts` (2, modes) are diagonals above the errors of the energy's and the mass's matrices,
    which change both sides of that pencil as docs/bounds.md shows.
    """
    side, s = separator.side, separator.value + defects.shift
    used = side * (separator.value - values) > rounding
    bounds = np.empty(0)
    if s > 0 and used.any():
        # s is the unit, or cubes of eigenvalues might underflow.
        shifted, gaps = (values + defects.shift) / s, abs(separator.value - values) / s
        on_energy, on_mass = np.zeros((2, len(values))) if doubts is None else doubts
        doubt = (on_energy + abs(separator.value) * on_mass) / s
        typical = np.sqrt(gaps[used].min() * gaps[used].max())
        left = shifted**2 * gaps - doubt * (1 + side * (gaps**2 * (1 + 1 / typical) + typical))
        right = side * defects.matrix / s + np.diag(
            shifted * gaps - doubt + side * gaps**2 * on_mass
        )
        used &= left > 0
        scales = left[used] ** -0.5
        inverses = np.linalg.eigvalsh(np.outer(scales, scales) * right[np.ix_(used, used)])[::-1]
        # A value very near s makes the matrix large, and its small eigenvalues inaccurate.
        inverses += side * 4 * np.finfo(float).eps * abs(inverses).max(initial=0)
        bounds = np.divide(s, inverses, out=np.full(len(inverses), np.inf), where=inverses > 0)
        bounds -= defects.shift
    places = skipped + np.arange(len(values)) - separator.below
    if side == LOWER:
        padded, places = [-np.inf, *bounds, separator.value], places + len(bounds)
    else:
        padded = [separator.value, *bounds, np.inf]
    return np.take(padded, places + 1, mode="clip")
