"""By how much bounds are widened for rounding, and why."""

import numpy as np

from rtpost import _batched
from rtpost._elements.fields import Fields
from rtpost._mesh.domain import bounding_box
from rtpost._post.postprocess import Improvement
from rtpost._problem.statement import Statement

_FAR = 10  # times the domain's own size


def rounding_allowance(
    problem: Statement, psi: Fields, values: np.ndarray, spectrum: float
) -> np.ndarray:
    """For each normalised ψ, a multiple of ε times the size of all that its bounds are made of.

    `spectrum` is the largest shifted value in the dense algebra. Collective.
    """
    parts = _batched.rounding_parts(problem, psi, values)
    # Within a cluster, the mode that feels a cell most may take any other's place.
    local = (parts.thin + parts.displaced - abs(values[:, None] - values)).max(1)
    return parts.plain + parts.cancelled + _batched.sum_rounding(problem) * spectrum + local


def rounding_cause(improved: Improvement, mode: int, allowance: float) -> str | None:
    """Why a mode's `allowance` is large, as a clause; None unless the mesh is why. Collective."""
    problem = improved.pairs.problem
    psi = improved.ritz_functions([mode])
    plain, cancelled, thin, displaced = np.ravel(
        _batched.rounding_parts(problem, psi, improved.eigenvalues[[mode]])
    )
    if cancelled + thin + displaced < max(allowance / 2, 30 * plain):
        return None
    if displaced < cancelled + thin:
        isotropic = thin > cancelled or not problem.coefficients["A"].shape
        return "some cells are very thin" + ("" if isotropic else ", or A is very anisotropic")
    if problem.film:
        return f"{problem.film.cause}. Give them the same coordinates if they are meant to touch"
    low, high = bounding_box(problem.domain)
    if np.max(np.abs([low, high])) > _FAR * np.max(high - low):
        return "the domain is far from the origin"
    return "a part of the domain is tiny beside its coordinates, or a formula jumps very far"
