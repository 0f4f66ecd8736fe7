"""Bounds on the errors with which the integrals in a Rayleigh quotient are computed.

The functions bound the effect of rounding in the sums, the cells and the coordinates; they give the
terms of docs/bounds.md#the-allowance-for-rounding. `QuadratureRemainders` bounds the errors of
quadrature, from the coefficients' remainders; see docs/bounds.md#formulas.
"""

from typing import NamedTuple

import numpy as np

from rtpost._mesh import tensors
from rtpost._mesh.distortion import barycentric_rounding, distortions, film_volume_fractions
from rtpost._mesh.domain import is_curved, jacobian_determinants, layout_of, num_owned_cells
from rtpost._mesh.elements import cell_rule, orthonormal_basis
from rtpost._mesh.functions.fields import Fields
from rtpost._mesh.layout import FILM_THICKNESS
from rtpost._runtime.parallel import global_sum
from rtpost._scalar.batched.tables import cell_squares, gradients_at, value_table, values_at
from rtpost._scalar.cells.pullback import Pullback, pullbacks
from rtpost._scalar.cells.rounding import coefficient_rounding_errors, has_exact_data
from rtpost._scalar.engine import RITZ_ROUNDING
from rtpost._scalar.problem.auxiliary import modulus_problem
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_EPS = np.finfo(float).eps
_CURVED_ROUNDING = 8  # how much more a curved cell's Jacobian is rounded than a straight one's
_LONG_SUM = 1e4  # cells, beyond which the rounding of a sum grows as their number's fourth root


class RoundingParts(NamedTuple):
    """Bounds on the parts of the rounding error in Ritz values. Each has an entry per mode."""

    summation: np.ndarray  # rounding in the sums that make up the energy
    cancellation: np.ndarray  # what cancellation within those sums adds to that
    thin: np.ndarray  # cancellation in det J, its adjugate, and the product of that with A
    displaced: np.ndarray  # rounded nodes, misfit, joined sides, and formulas at rounded points


def rounding_parts(problem: ScalarProblem, psi: Fields, values: np.ndarray) -> RoundingParts:
    """The rounding errors in the Ritz `values` of the normalised functions `psi`. Collective."""
    errors = np.array([coefficient_rounding_errors(problem, name) for name in ("A", "c", "rho")])
    sums = np.zeros((4, len(psi)))
    width = problem.domain.dim * len(psi)
    for batch in pullbacks(modulus_problem(problem), 2 * psi.basis.degree, width):
        sums += np.sum(_cell_parts(batch, psi, values, errors[:, batch.cells])[0], axis=2)
    return RoundingParts(*global_sum(problem.domain.comm, sums))


def summation_rounding(problem: ScalarProblem) -> float:
    """The relative rounding error of an integral over the mesh: 100 ε·max(1, cells/10⁴)^¼."""
    return RITZ_ROUNDING * max(1, problem.domain.cells / _LONG_SUM) ** 0.25


def geometric_rounding(problem: ScalarProblem, psi: Fields, values: np.ndarray) -> np.ndarray:
    """The `thin` and `displaced` parts together, or 0 where the data are exact. Collective."""
    if has_exact_data(problem):
        return np.zeros(len(psi))
    parts = rounding_parts(problem, psi, values)
    return parts.thin + parts.displaced


def distortion_sensitivities(problem: ScalarProblem, psi: Fields, values: np.ndarray) -> np.ndarray:
    """How far a distortion ‖DΦ − I‖ = 1 in each cell may move the `values`, as (modes, cells)."""
    sensitivities = np.zeros((len(psi), num_owned_cells(problem.domain)))
    width = problem.domain.dim * len(psi)
    for batch in pullbacks(modulus_problem(problem), 2 * psi.basis.degree, width):
        sensitivities[:, batch.cells] = _cell_parts(batch, psi, values, np.zeros(3))[1]
    return sensitivities


def _cell_parts(
    batch: Pullback, psi: Fields, values: np.ndarray, errors: np.ndarray
) -> tuple[RoundingParts, np.ndarray]:
    """The `RoundingParts` and the `distortion_sensitivities` of a batch, each as (modes, cells).

    `errors` holds the rounding errors of A, c and ρ in each cell.
    """
    problem, cells, degree = batch.problem, batch.cells, 2 * psi.basis.degree
    domain, rule = problem.domain, batch.for_gradients(degree).rule
    reference_gradient = gradients_at(psi, rule, cells)
    squared_values = abs(values_at(psi, batch.rule, cells)[0]) ** 2
    gradient = tensors.times(batch.piola.swapaxes(0, 1), reference_gradient)  # times |det J|
    flux = tensors.times(batch.coefficient("A") / batch.volume, gradient)

    def squared_norm(field: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return cell_squares(field, weight * field, rule.weights)

    def mass(weight: np.ndarray) -> np.ndarray:
        return batch.rule.weights @ (weight * squared_values)

    energy = cell_squares(gradient, flux, rule.weights)
    diagonal = np.einsum("aaqc->aqc", batch.stiffness)[:, None]
    gross = squared_norm(reference_gradient, diagonal)  # the energy without cross terms
    other_terms = np.zeros_like(energy)
    for side in batch.robin_sides(degree):
        trace = values_at(psi, side.rule, side.cells)
        size = abs(side.alpha) + abs(values)[:, None, None] * side.mass
        other_terms[:, side.rows] += cell_squares(trace, size * trace, side.rule.weights)
    if problem.magnetic:  # whose terms cancel much of the energy
        m = batch.magnetic_coupling
        other_terms += mass(abs(m * tensors.times(batch.stiffness, m)).sum((0, 1)))
    # What a relative change of a cell's volume, and one of its shape, do to the Rayleigh quotient.
    shifted_reaction = batch.reaction - values[:, None, None] * batch.density
    by_volume = energy + other_terms + mass(abs(shifted_reaction))
    squares = cell_squares(gradient, gradient, rule.weights)
    by_shape = 2 * np.sqrt(squares) * np.sqrt(cell_squares(flux, flux, rule.weights))

    # Thin cells: compare each product with the same one in absolute values, where nothing cancels.
    sizes = abs(batch.jacobian)
    cofactors = tensors.absolute_adjugate(sizes)
    gross_gradient = tensors.times(cofactors.swapaxes(0, 1), abs(reference_gradient))
    thin = by_volume * (tensors.determinant(sizes, cofactors) / batch.volume).max(0)
    thin += cell_squares(gross_gradient, abs(flux), rule.weights)
    if (A := batch.coefficient("A")).ndim > 2:
        # A slanted anisotropy cancels within the stiffness, on cells stretched the same way.
        unsigned = tensors.times(abs(batch.piola).swapaxes(0, 1), abs(reference_gradient))
        thin += cell_squares(unsigned, tensors.times(abs(A) / batch.volume, unsigned), rule.weights)
    thin *= 2 * domain.dim * _EPS * (_CURVED_ROUNDING if is_curved(domain) else 1)

    # Displaced cells. The nodes' remainders are rounded too, which shows in cells that are thinner
    # than a last digit.
    moved = distortions(domain, cells) + 4 * _EPS * barycentric_rounding(domain, cells)
    displaced = moved * (by_volume + by_shape)
    if errors.any():
        A, c, rho = errors
        displaced += squared_norm(gradient, A * batch.radius / batch.volume)
        displaced += (c + abs(values)[:, None] * rho) * mass(batch.volume * batch.radius)
    if (film := problem.film) and FILM_THICKNESS in layout_of(domain).fields:
        # Across a film the flux is continuous, and along it the gradient.
        in_film = film.stiffest * squared_norm(gradient, batch.radius / batch.volume)
        in_film += squared_norm(flux, batch.volume / batch.radius) / film.softest
        weights = film.reaction + abs(values)[:, None] * film.density
        in_film += weights * mass(batch.volume * batch.radius)
        displaced += film_volume_fractions(domain, cells) * (by_volume + in_film)
    summation = summation_rounding(problem) * (energy + other_terms + mass(abs(batch.reaction)))
    cancellation = summation_rounding(problem) * (gross - energy)
    return RoundingParts(summation, cancellation, thin, displaced), by_volume + by_shape


class QuadratureRemainders:
    """Bounds on the errors of quadrature in the integrals of the functions `psi`.

    Each function is split into its orthogonal parts of each degree. The large parts have low
    degrees, and leave most of a rule's degree to the coefficient, whose remainder is then very
    small.

    Each method takes the problem anew, with the `rules` whose errors are wanted. So several choices
    of rules can be tried on one splitting of the functions.
    """

    def __init__(self, problem: ScalarProblem, psi: Fields) -> None:
        dim, degree, cells = problem.domain.dim, psi.basis.degree, num_owned_cells(problem.domain)
        rule, self._degrees = cell_rule(dim, 2 * degree), np.arange(degree + 1)
        table = value_table(basis := orthonormal_basis(dim, degree), rule)

        # The norms of the parts of ψ and of ∇ψ, as (modes, cells, degrees).
        volumes = jacobian_determinants(problem.domain)[:, None]
        self._value_norms = np.sqrt(volumes * psi.squares_by_degree())
        self._gradient_norms = np.zeros_like(self._value_norms)
        if problem.coefficients["A"].cellwise_constant:  # it has no remainder for them to multiply
            return
        for rows in tensors.batches(cells, dim * len(psi) * len(rule.weights)):
            batch = Pullback(problem, rule, rows)
            gradients = tensors.times(batch.piola.swapaxes(0, 1), gradients_at(psi, rule, rows))
            components = (Fields(basis, table.moments(one[None])) for one in gradients)
            squares = sum(one.squares_by_degree() for one in components)
            self._gradient_norms[:, rows] = np.sqrt(squares / volumes[rows])

    def in_gram_matrices(self, problem: ScalarProblem) -> np.ndarray:
        """The diagonals D_K and D_M that dominate the errors of the energy and mass matrices.

        They are split by cell, as (2, modes, cells). Gershgorin's theorem gives them from bounds on
        the entries. Collective.
        """
        product_degrees = self._degrees[:, None] + self._degrees
        exact_degree = (
            _coefficient_degrees(problem) + np.arange(product_degrees.max(), -1, -1)[:, None]
        )

        def diagonal(name: str, norms: np.ndarray) -> np.ndarray:
            remainders = (
                2 * problem.expansions[name].remainder_norms(exact_degree).T[:, product_degrees]
            )
            images = (norms.swapaxes(0, 1) @ remainders).swapaxes(0, 1)
            # Gershgorin's theorem is applied with each mode scaled by the root of its own error.
            own = global_sum(problem.domain.comm, (images * norms).sum((1, 2)))
            weights = np.sqrt(own) + 1e-150
            return weights[:, None] * (images * (norms / weights[:, None, None]).sum(0)).sum(2)

        energy = diagonal("A", self._gradient_norms) + diagonal("c", self._value_norms)
        return np.array([energy, diagonal("rho", self._value_norms)])

    def in_residuals(self, problem: ScalarProblem, values: np.ndarray) -> np.ndarray:
        """How far (λρ − c)ψ and A∇ψ are from polynomials whose squares the rules integrate.

        These are squared norms, as (2, modes, cells). They hold for the rules' sums too.
        """
        exact_degree = _coefficient_degrees(problem) // 2 + self._degrees[::-1, None]
        A, c, rho = (
            problem.expansions[n].remainder_norms(exact_degree).T for n in ("A", "c", "rho")
        )
        reaction = c + abs(values)[:, None, None] * rho
        norms = (reaction * self._value_norms).sum(2), (A * self._gradient_norms).sum(2)
        return np.array(norms) ** 2


def _coefficient_degrees(problem: ScalarProblem) -> np.ndarray:
    """For each cell, the degree that its rule has to spare for the coefficients."""
    assert problem.rules is not None
    return problem.rules[:, 0]
