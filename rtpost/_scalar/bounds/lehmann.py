"""Lehmann and Goerisch's bounds, in a form without cancellation.

Shift the Ritz values and the separator s so that the problem is positive definite. Let Λ hold the
Ritz values below s, and let R be the matrix of their defects. The lower bounds μ are given by

    1/μ = eig(Λ⁻¹ + s |s − Λ|^−½ Λ⁻¹ R Λ⁻¹ |s − Λ|^−½),

and the last of them bounds the eigenvalue N, if at most N lie below s
(docs/bounds.md#lower-bounds). Upper bounds come from the Ritz values above s, with −R in place of
R. The first of those bounds the eigenvalue N + 1, if at least N lie below s
(docs/bounds.md#inside-the-spectrum).
"""

import numpy as np

from rtpost._scalar.batched import Defects
from rtpost._scalar.bounds.separators import LOWER, Separator


def lehmann_bounds(
    values: np.ndarray,
    defects: Defects,
    separator: Separator,
    skipped: int,
    rounding: np.ndarray | float = 0.0,
    remainders: np.ndarray | None = None,
) -> np.ndarray:
    """Bounds on the len(values) eigenvalues after the first `skipped`; ∓∞ where there are none.

    Args:
        values: The Ritz values of orthonormal functions.
        defects: The defects of those functions, and the shift.
        separator: Its `side` decides whether these are lower or upper bounds.
        skipped: The number of eigenvalues below the first one to bound.
        rounding: A value this near to s is left out, as on the wrong side of s it would shift the
            indices of all bounds.
        remainders: The diagonals D_K and D_M of docs/bounds.md#formulas, as (2, modes), which
            dominate the errors of quadrature in the energy and mass matrices.
    """
    side, s = separator.side, separator.value + defects.shift
    used = side * (separator.value - values) > rounding
    bounds = np.empty(0)
    if s > 0 and used.any():
        # s is the unit, or cubes of eigenvalues might underflow.
        shifted, gaps = (values + defects.shift) / s, abs(separator.value - values) / s
        on_energy, on_mass = np.zeros((2, len(values))) if remainders is None else remainders
        remainder = (on_energy + abs(separator.value) * on_mass) / s
        typical = np.sqrt(gaps[used].min() * gaps[used].max())
        # The pencil of docs/bounds.md#formulas: `right` x = (1/μ) diag(`left`) x.
        left = shifted**2 * gaps - remainder * (1 + side * (gaps**2 * (1 + 1 / typical) + typical))
        diagonal = shifted * gaps - remainder + side * gaps**2 * on_mass
        right = side * defects.matrix / s + np.diag(diagonal)
        used &= left > 0
        scales = left[used] ** -0.5
        inverses = np.linalg.eigvalsh(np.outer(scales, scales) * right[np.ix_(used, used)])[::-1]
        # A value very near s makes the matrix large, and its small eigenvalues inaccurate.
        inverses += side * 4 * np.finfo(float).eps * abs(inverses).max(initial=0)
        bounds = np.divide(s, inverses, out=np.full(len(inverses), np.inf), where=inverses > 0)
        bounds -= defects.shift
    # Beyond the theorem's bounds, one side has the separator itself, and the other has none.
    indices = skipped + np.arange(len(values)) - separator.below
    if side == LOWER:
        padded, indices = [-np.inf, *bounds, separator.value], indices + len(bounds)
    else:
        padded = [separator.value, *bounds, np.inf]
    return np.take(padded, indices + 1, mode="clip")
