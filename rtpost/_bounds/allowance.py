"""By how much bounds are widened for rounding, and why."""

from typing import NamedTuple

import numpy as np

from rtpost._bounds.formula_rounding import coefficient_errors
from rtpost._geometry import tensors
from rtpost._geometry.displacement import distortions, graininess
from rtpost._geometry.domain import bounding_box, is_curved
from rtpost._methods.bases import Fields
from rtpost._methods.tables import cell_squares
from rtpost._parallel import total
from rtpost._post.estimates import ROUNDING
from rtpost._post.postprocess import Improved
from rtpost._problem.problem import Problem
from rtpost._problem.pullback import Pullback, pullbacks

_EPS = np.finfo(float).eps
_CURVED_ROUNDING = 8  # how much more a curved cell's Jacobian is rounded than a straight one's
_FAR = 10  # times the domain's own size


class _Parts(NamedTuple):
    """The terms of the allowance, each with an entry for every mode."""

    plain: np.ndarray  # rounding in the sums that make up the energy
    cancelled: np.ndarray  # what cancellation within those sums adds to that
    thin: np.ndarray  # cancellation in det J and its adjugate
    displaced: np.ndarray  # nodes that are off the sides, and formulas at rounded points


def rounding_allowance(
    problem: Problem, psi: Fields, values: np.ndarray, spectrum: float
) -> np.ndarray:
    """For each normalised ψ, a multiple of ε times the size of all that its bounds are made of.

    `spectrum` is the largest shifted value in the dense algebra. Collective.
    """
    parts = _parts(problem, psi, values)
    # Within a cluster, the mode that feels a cell most may take any other's place.
    local = (parts.thin + parts.displaced - abs(values[:, None] - values)).max(1)
    return parts.plain + parts.cancelled + _sum_rounding(problem) * spectrum + local


def rounding_cause(improved: Improved, mode: int, allowance: float) -> str | None:
    """Why a mode's `allowance` is large, as a clause; None unless the mesh is why. Collective."""
    problem = improved.pairs.problem
    psi = improved._psi.combined(improved._weights[:, [mode]])
    plain, cancelled, thin, displaced = np.ravel(_parts(problem, psi, improved.eigenvalues[[mode]]))
    if cancelled + thin + displaced < max(allowance / 2, 30 * plain):
        return None
    if displaced < cancelled + thin:
        isotropic = thin > cancelled or not problem._coefficients["A"].shape
        return "some cells are very thin" + ("" if isotropic else ", or A is very anisotropic")
    low, high = bounding_box(problem.domain)
    if np.max(np.abs([low, high])) > _FAR * np.max(high - low):
        return "the domain is far from the origin"
    return "a part of the domain is very thin or small beside its coordinates"


def _sum_rounding(problem: Problem) -> float:
    return ROUNDING * max(1, problem.domain.cells / 1e4) ** 0.25  # longer sums round more


def _parts(problem: Problem, psi: Fields, values: np.ndarray) -> _Parts:
    errors = np.array([coefficient_errors(problem, name) for name in ("A", "c", "rho")])
    sums = np.zeros((4, len(psi)))
    for batch in pullbacks(problem, 2 * psi.basis.degree, problem.domain.dim * len(psi)):
        sums += np.sum(_cell_parts(batch, psi, values, errors[:, batch.cells]), axis=2)
    return _Parts(*total(problem.domain.comm, sums))


def _cell_parts(batch: Pullback, psi: Fields, values: np.ndarray, errors: np.ndarray) -> _Parts:
    problem, rule, cells = batch.problem, batch.rule, batch.cells
    domain, degree = problem.domain, 2 * psi.basis.degree
    slope, value = psi.gradient(rule, cells), psi.values(rule, cells)
    gradient = tensors.times(batch.piola.swapaxes(0, 1), slope)  # times |det J|
    flux = tensors.times(batch.coefficient("A") / batch.volume, gradient)

    def mass(weight: np.ndarray) -> np.ndarray:
        return cell_squares(value, weight * value, rule.weights)

    energy = cell_squares(gradient, flux, rule.weights)
    gross = cell_squares(
        slope, np.einsum("aaqc->aqc", batch.stiffness)[:, None] * slope, rule.weights
    )
    robin = np.zeros_like(energy)
    for side in batch.robin_sides(degree):
        trace = psi.values(side.rule, side.cells)
        robin[:, side.rows] += cell_squares(trace, side.alpha * trace, side.rule.weights)
    # What a relative change of a cell's volume, and one of its shape, do to the Rayleigh quotient.
    swelling = energy + robin + mass(abs(batch.reaction - values[:, None, None] * batch.density))
    squares = cell_squares(gradient, gradient, rule.weights)
    shearing = 2 * np.sqrt(squares) * np.sqrt(cell_squares(flux, flux, rule.weights))

    sizes = abs(batch.jacobian)
    cofactors = tensors.gross_adjugate(sizes)
    noise = tensors.times(cofactors.swapaxes(0, 1), abs(slope))
    thin = swelling * (tensors.determinant(sizes, cofactors) / batch.volume).max(0)
    thin += cell_squares(noise, abs(flux), rule.weights)
    thin *= 2 * domain.dim * _EPS * (_CURVED_ROUNDING if is_curved(domain) else 1)

    # The remainders are rounded too, which shows in cells that are thinner than a last digit.
    moved = distortions(domain, cells) + 4 * _EPS * graininess(domain, cells)
    displaced = moved * (swelling + shearing)
    if errors.any():
        A, c, rho = errors
        displaced += cell_squares(gradient, A / batch.volume * gradient, rule.weights)
        displaced += (c + abs(values)[:, None] * rho) * mass(batch.volume)
    plain = _sum_rounding(problem) * (energy + robin + mass(abs(batch.reaction)))
    return _Parts(plain, _sum_rounding(problem) * (gross - energy), thin, displaced)
