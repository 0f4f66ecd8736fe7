"""Conforming eigenfunctions with Bank–Weiser corrections added.

After Kim, "Enhancing eigenvalue approximation with Bank–Weiser error estimators".
"""

import numpy as np

from rtpost._elements.fields import Fields
from rtpost._spectrum.pairs import Pairs

_LEAST_FULL_STEP = 2 / 3  # a full step then gains at least three quarters of what the best one does


def enhanced(pairs: Pairs, corrections: Fields) -> Fields:
    """pₕ + tε, with t = 1 as in the paper, unless that overshoots by far.

    It does on tetrahedra and on irregular meshes, where it can give a worse eigenvalue than λₕ.
    The quotient of pₕ + tε exceeds λₕ by (t² curvature − 2t descent) / ‖pₕ + tε‖².
    """
    p, richer = pairs.fields.p, corrections.basis
    embedded = p.embedded(richer)

    def form(trial: Fields) -> np.ndarray:
        energy, mass = pairs.engine.grams(pairs.problem, corrections.conjugate(), trial)
        return np.diag(energy).real - pairs.eigenvalues * np.diag(mass).real

    descent, curvature = np.maximum(-form(embedded), 0), form(corrections)
    overshoots = descent < _LEAST_FULL_STEP * curvature
    steps = np.divide(descent, curvature, out=np.ones(len(p)), where=overshoots)
    return Fields(richer, embedded.coefficients + steps[:, None, None] * corrections.coefficients)
