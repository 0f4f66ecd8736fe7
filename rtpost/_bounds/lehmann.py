"""Lehmann and Goerisch's lower bounds, in a form without cancellation."""

import numpy as np

from rtpost._batched import Defects
from rtpost._bounds.separator import Separator


def lower_bounds(values: np.ndarray, defects: Defects, separator: Separator) -> np.ndarray:
    """Lower bounds on the first len(values) eigenvalues; −∞ where this separator gives none.

    `values` are the Ritz values of orthonormal functions with the given `defects`. With all of them
    shifted, Λ for the values below s, and R for their defects, the bounds μ have
    1/μ = eig(Λ⁻¹ + s (s − Λ)^−½ Λ⁻¹ R Λ⁻¹ (s − Λ)^−½), and the last bounds eigenvalue `below`.
    """
    bounds = np.full(max(len(values), separator.below), -np.inf)
    bounds[separator.below :] = separator.value
    used = int(np.sum(values < separator.value))
    s = separator.value + defects.shift  # the unit, or cubes of eigenvalues might underflow
    shifted, gaps = (values[:used] + defects.shift) / s, (separator.value - values[:used]) / s
    scales = 1 / (shifted * np.sqrt(gaps))
    matrix = np.diag(1 / shifted) + np.outer(scales, scales) * (defects.matrix[:used, :used] / s)
    inverses = np.linalg.eigvalsh(matrix)[::-1]
    # A value just below s makes the matrix large, and its small eigenvalues inaccurate.
    inverses += 4 * np.finfo(float).eps * inverses.max(initial=0)
    bounds[separator.below - used : separator.below] = s / inverses - defects.shift
    return bounds[: len(values)]
