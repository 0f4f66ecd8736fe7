"""What rounding in the sums, the cells and the coordinates does to a Rayleigh quotient."""

from typing import NamedTuple

import numpy as np

from rtpost._mesh.distortion import barycentric_rounding, distortions, film_volume_fractions
from rtpost._mesh.domain import is_curved, layout_of, owned_cells
from rtpost._mesh.functions.fields import Fields
from rtpost._mesh.layout import FILM_THICKNESS
from rtpost._mesh.primitives import tensors
from rtpost._runtime.parallel import global_sum
from rtpost._scalar.batched.tables import cell_squares, gradients_at, values_at
from rtpost._scalar.cells.pullback import Pullback, pullbacks
from rtpost._scalar.cells.rounding import coefficient_rounding_errors, has_exact_data
from rtpost._scalar.engine import RITZ_ROUNDING
from rtpost._scalar.problem.auxiliary import modulus_problem
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_EPS = np.finfo(float).eps
_CURVED_ROUNDING = 8  # how much more a curved cell's Jacobian is rounded than a straight one's


class RoundingParts(NamedTuple):
    """Bounds on the error, each with an entry for every mode."""

    summation: np.ndarray  # rounding in the sums that make up the energy
    cancellation: np.ndarray  # what cancellation within those sums adds to that
    thin: np.ndarray  # cancellation in det J, its adjugate, and the product of that with A
    displaced: np.ndarray  # cells off the sides, films that were lost, formulas at rounded points


def summation_rounding(problem: ScalarProblem) -> float:
    """The relative error of an integral over the mesh. Longer sums round more."""
    return RITZ_ROUNDING * max(1, problem.domain.cells / 1e4) ** 0.25


def rounding_parts(problem: ScalarProblem, psi: Fields, values: np.ndarray) -> RoundingParts:
    """The parts for the normalised `psi` and their `values`. Collective."""
    errors = np.array([coefficient_rounding_errors(problem, name) for name in ("A", "c", "rho")])
    sums = np.zeros((4, len(psi)))
    for batch in pullbacks(
        modulus_problem(problem), 2 * psi.basis.degree, problem.domain.dim * len(psi)
    ):
        sums += np.sum(_cell_parts(batch, psi, values, errors[:, batch.cells])[0], axis=2)
    return RoundingParts(*global_sum(problem.domain.comm, sums))


def distortion_sensitivities(problem: ScalarProblem, psi: Fields, values: np.ndarray) -> np.ndarray:
    """By how much a distortion of 1 in each cell may move the `values`, as (modes, cells)."""
    found = np.zeros((len(psi), owned_cells(problem.domain)))
    for batch in pullbacks(
        modulus_problem(problem), 2 * psi.basis.degree, problem.domain.dim * len(psi)
    ):
        found[:, batch.cells] = _cell_parts(batch, psi, values, np.zeros(3))[1]
    return found


def geometric_rounding(problem: ScalarProblem, psi: Fields, values: np.ndarray) -> np.ndarray:
    """The parts `thin` and `displaced`, where they can matter."""
    if has_exact_data(problem):
        return np.zeros(len(psi))
    parts = rounding_parts(problem, psi, values)
    return parts.thin + parts.displaced


def _cell_parts(
    batch: Pullback, psi: Fields, values: np.ndarray, errors: np.ndarray
) -> tuple[RoundingParts, np.ndarray]:
    problem, rule, cells = batch.problem, batch.rule, batch.cells
    domain, degree = problem.domain, 2 * psi.basis.degree
    slope, value = gradients_at(psi, rule, cells), values_at(psi, rule, cells)
    gradient = tensors.times(batch.piola.swapaxes(0, 1), slope)  # times |det J|
    flux = tensors.times(batch.coefficient("A") / batch.volume, gradient)

    def mass(weight: np.ndarray) -> np.ndarray:
        return cell_squares(value, weight * value, rule.weights)

    energy = cell_squares(gradient, flux, rule.weights)
    gross = cell_squares(
        slope, np.einsum("aaqc->aqc", batch.stiffness)[:, None] * slope, rule.weights
    )
    others = np.zeros_like(energy)
    for side in batch.robin_sides(degree):
        trace = values_at(psi, side.rule, side.cells)
        size = abs(side.alpha) + abs(values)[:, None, None] * side.mass
        others[:, side.rows] += cell_squares(trace, size * trace, side.rule.weights)
    if problem.magnetic:  # whose terms cancel much of the energy
        others += mass(
            abs(
                batch.magnetic_coupling * tensors.times(batch.stiffness, batch.magnetic_coupling)
            ).sum((0, 1))
        )
    # What a relative change of a cell's volume, and one of its shape, do to the Rayleigh quotient.
    swelling = energy + others + mass(abs(batch.reaction - values[:, None, None] * batch.density))
    squares = cell_squares(gradient, gradient, rule.weights)
    shearing = 2 * np.sqrt(squares) * np.sqrt(cell_squares(flux, flux, rule.weights))

    sizes = abs(batch.jacobian)
    cofactors = tensors.absolute_adjugate(sizes)
    noise = tensors.times(cofactors.swapaxes(0, 1), abs(slope))
    thin = swelling * (tensors.determinant(sizes, cofactors) / batch.volume).max(0)
    thin += cell_squares(noise, abs(flux), rule.weights)
    if (A := batch.coefficient("A")).ndim > 2:
        # A slanted anisotropy cancels within the stiffness, on cells stretched the same way.
        unsigned = tensors.times(abs(batch.piola).swapaxes(0, 1), abs(slope))
        thin += cell_squares(unsigned, tensors.times(abs(A) / batch.volume, unsigned), rule.weights)
    thin *= 2 * domain.dim * _EPS * (_CURVED_ROUNDING if is_curved(domain) else 1)

    # The remainders are rounded too, which shows in cells that are thinner than a last digit.
    moved = distortions(domain, cells) + 4 * _EPS * barycentric_rounding(domain, cells)
    displaced = moved * (swelling + shearing)
    if errors.any():
        A, c, rho = errors
        displaced += cell_squares(
            gradient, A * batch.radius / batch.volume * gradient, rule.weights
        )
        displaced += (c + abs(values)[:, None] * rho) * mass(batch.volume * batch.radius)
    if (film := problem.film) and FILM_THICKNESS in layout_of(domain).fields:
        # Across a film the flux is continuous, and along it the gradient.
        inside = film.stiffest * cell_squares(
            gradient, batch.radius / batch.volume * gradient, rule.weights
        )
        inside += (
            cell_squares(flux, batch.volume / batch.radius * flux, rule.weights) / film.softest
        )
        weights = film.reaction + abs(values)[:, None] * film.density
        inside += weights * mass(batch.volume * batch.radius)
        displaced += film_volume_fractions(domain, cells) * (swelling + inside)
    summation = summation_rounding(problem) * (energy + others + mass(abs(batch.reaction)))
    cancellation = summation_rounding(problem) * (gross - energy)
    return RoundingParts(summation, cancellation, thin, displaced), swelling + shearing
