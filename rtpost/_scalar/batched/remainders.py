"""Bounds on what the rules of an `enclosing` problem miss of the integrals of some functions.

Each function is split into its orthogonal parts of degree k. The large parts have low degrees, and
leave most of a rule's degree to the coefficient, whose remainder is then very small.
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
    """For the functions `psi`. Each method takes their problem with the rules in question."""

    def __init__(self, problem: ScalarProblem, psi: Fields) -> None:
        dim, degree, cells = problem.domain.dim, psi.basis.degree, owned_cells(problem.domain)
        rule, self._degrees = cell_rule(dim, 2 * degree), np.arange(degree + 1)
        table = value_table(orthonormal_basis(dim, degree), rule)
        starts = [comb(k - 1 + dim, dim) for k in range(degree + 1)]

        def norms(field: np.ndarray) -> np.ndarray:
            squares = sum(abs(table.moments(component[None])) ** 2 for component in field)
            return np.sqrt(np.add.reduceat(squares, starts, axis=2))

        # The norms of the parts of ∇ψ and of ψ, as (modes, cells, degrees).
        self._slopes, self._values = np.zeros((2, len(psi), cells, degree + 1))
        for rows in batches(cells, dim * len(psi) * len(rule.weights)):
            batch = Pullback(problem, rule, rows)
            slopes = tensors.times(batch.piola.swapaxes(0, 1), gradients_at(psi, rule, rows))
            self._slopes[:, rows] = norms(slopes / np.sqrt(batch.volume))
            self._values[:, rows] = norms(values_at(psi, rule, rows) * np.sqrt(batch.volume))

    def in_gram_matrices(self, problem: ScalarProblem) -> np.ndarray:
        """Diagonals above the errors of the energy's and the mass's matrices, as (2, modes, cells).

        Gershgorin's theorem gives them from bounds on the entries. Collective.
        """
        sums = self._degrees[:, None] + self._degrees
        spare = _spare_degrees(problem) + np.arange(sums.max(), -1, -1)[:, None]

        def diagonal(name: str, norms: np.ndarray) -> np.ndarray:
            remainders = 2 * problem.expanded[name].remainder_norms(spare).T[:, sums]
            halves = (norms.swapaxes(0, 1) @ remainders).swapaxes(0, 1)
            weights = (
                np.sqrt(global_sum(problem.domain.comm, (halves * norms).sum((1, 2)))) + 1e-150
            )
            return weights[:, None] * (halves * (norms / weights[:, None, None]).sum(0)).sum(2)

        energy = diagonal("A", self._slopes) + diagonal("c", self._values)
        return np.array([energy, diagonal("rho", self._values)])

    def in_residuals(self, problem: ScalarProblem, values: np.ndarray) -> np.ndarray:
        """How far (λρ − c)ψ and A∇ψ are from polynomials whose squares the rules integrate.

        These are squared norms, as (2, modes, cells). They hold for the rules' sums too.
        """
        spare = _spare_degrees(problem) // 2 + self._degrees[::-1, None]
        A, c, rho = (problem.expanded[name].remainder_norms(spare).T for name in ("A", "c", "rho"))
        net = c + abs(values)[:, None, None] * rho
        return np.array([(net * self._values).sum(2), (A * self._slopes).sum(2)]) ** 2


def _spare_degrees(problem: ScalarProblem) -> np.ndarray:
    assert problem.rules is not None
    return problem.rules[:, 0]
