"""Bounds on the errors of quadrature, from the coefficients' remainders.

Each function is split into its orthogonal parts of each degree. The large parts have low degrees,
and leave most of a rule's degree to the coefficient, whose remainder is then very small. See
docs/bounds.md#formulas.
"""

from math import comb

import numpy as np

from rtpost._mesh.domain import owned_cells
from rtpost._mesh.functions.fields import Fields
from rtpost._mesh.primitives import tensors
from rtpost._mesh.primitives.bases import orthonormal_basis
from rtpost._mesh.primitives.quadrature import cell_rule
from rtpost._mesh.primitives.tensors import batches
from rtpost._runtime.parallel import global_sum
from rtpost._scalar.batched.tables import gradients_at, value_table, values_at
from rtpost._scalar.cells.pullback import Pullback
from rtpost._scalar.problem.scalar_problem import ScalarProblem


class QuadratureRemainders:
    """Bounds on the errors of quadrature in the integrals of the functions `psi`.

    Each method takes the problem anew, with the `rules` whose errors are wanted. So several choices
    of rules can be tried on one splitting of the functions.
    """

    def __init__(self, problem: ScalarProblem, psi: Fields) -> None:
        dim, degree, cells = problem.domain.dim, psi.basis.degree, owned_cells(problem.domain)
        rule, self._degrees = cell_rule(dim, 2 * degree), np.arange(degree + 1)
        table = value_table(orthonormal_basis(dim, degree), rule)
        starts = [comb(k - 1 + dim, dim) for k in range(degree + 1)]

        def norms(field: np.ndarray) -> np.ndarray:
            squares = sum(abs(table.moments(component[None])) ** 2 for component in field)
            return np.sqrt(np.add.reduceat(squares, starts, axis=2))

        # The norms of the parts of ∇ψ and of ψ, as (modes, cells, degrees).
        self._gradient_norms, self._value_norms = np.zeros((2, len(psi), cells, degree + 1))
        for rows in batches(cells, dim * len(psi) * len(rule.weights)):
            batch = Pullback(problem, rule, rows)
            gradients = tensors.times(batch.piola.swapaxes(0, 1), gradients_at(psi, rule, rows))
            self._gradient_norms[:, rows] = norms(gradients / np.sqrt(batch.volume))
            self._value_norms[:, rows] = norms(values_at(psi, rule, rows) * np.sqrt(batch.volume))

    def in_gram_matrices(self, problem: ScalarProblem) -> np.ndarray:
        """The diagonals D_K and D_M that dominate the errors of the energy and mass matrices.

        They are split by cell, as (2, modes, cells). Gershgorin's theorem gives them from bounds on
        the entries. Collective.
        """
        product_degrees = self._degrees[:, None] + self._degrees
        spare = _spare_degrees(problem) + np.arange(product_degrees.max(), -1, -1)[:, None]

        def diagonal(name: str, norms: np.ndarray) -> np.ndarray:
            remainders = 2 * problem.expansions[name].remainder_norms(spare).T[:, product_degrees]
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
        spare = _spare_degrees(problem) // 2 + self._degrees[::-1, None]
        A, c, rho = (
            problem.expansions[name].remainder_norms(spare).T for name in ("A", "c", "rho")
        )
        reaction = c + abs(values)[:, None, None] * rho
        return (
            np.array([(reaction * self._value_norms).sum(2), (A * self._gradient_norms).sum(2)])
            ** 2
        )


def _spare_degrees(problem: ScalarProblem) -> np.ndarray:
    """For each cell, the degree that its rule has to spare for the coefficients."""
    assert problem.rules is not None
    return problem.rules[:, 0]
