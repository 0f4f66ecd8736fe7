"""A weight under which a problem with strong drift is nearly self-adjoint.

If b = 2A∇φ + r, then e^φ p has the same eigenvalues as p, and only r acts on it as a drift.
Without the weight, rounding is amplified by as much as e^φ varies.
"""

from dataclasses import dataclass, replace

import numpy as np

from rtpost._linalg.condensed import CellLayout, CondensedSystem
from rtpost._linalg.defaults import Symmetry
from rtpost._linalg.dofs import FreeDofs
from rtpost._mesh import tensors
from rtpost._mesh.domain import owned_cells
from rtpost._mesh.polynomials import barycentric
from rtpost._methods.bases import Fields, nodal_basis
from rtpost._methods.spaces import entity_dofs
from rtpost._methods.tables import cell_matrices
from rtpost._parallel import largest, smallest
from rtpost._problem.problem import Problem
from rtpost._problem.pullback import Pullback, pullbacks

_WEAK = 10  # the domain's Péclet number, up to which no weight is needed
_WIDEST = 300  # the range of φ, beyond which squares of e^φ would overflow
_ANCHOR = 1e-10  # of the diagonal, which fixes φ's constant


@dataclass(frozen=True)
class Balance:
    """φ at each cell's vertices, and the largest |r|_{A⁻¹}/√ρ, or b's own if that is less."""

    phi: np.ndarray
    drift: float
    overflows: bool = False  # and so φ is left at 0

    @property
    def weights(self) -> np.ndarray:
        """e^φ on each cell, as a column."""
        return np.exp(self.phi.mean(1, keepdims=True))


def is_strong(problem: Problem) -> bool:
    """Whether the drift needs a weight."""
    return bool(problem._survey.drift > _WEAK * np.sqrt(problem._survey.scale))


def balance(problem: Problem) -> Balance:
    """The weight whose φ, linear on each cell, makes r least in the mean square. Collective."""
    domain, drift = problem.domain, problem._survey.drift
    unweighted = Balance(np.zeros((owned_cells(domain), domain.dim + 1)), drift)
    if not is_strong(problem):
        return unweighted
    phi, speeds = _potential(problem), []
    low, high = smallest(domain.comm, phi.coefficients), largest(domain.comm, phi.coefficients)
    if high - low > _WIDEST:
        return replace(unweighted, overflows=True)
    phi.coefficients[:] -= (low + high) / 2
    for batch in pullbacks(problem, 0, domain.dim**2):
        slope = tensors.times(batch.stiffness, phi.gradient(batch.rule, batch.cells))
        speeds.append(np.max(drift_squared(batch, batch.drift - 2 * slope) / batch.density))
    return Balance(phi.coefficients[0], min(np.sqrt(largest(domain.comm, speeds)), drift))


def balanced(problem: Problem, layout: CellLayout, nodes: np.ndarray) -> CellLayout:
    """`layout` with weights at its shared `nodes`, for pivots and residuals to be judged by."""
    if not is_strong(problem):
        return layout
    return replace(layout, weights=np.exp(balance(problem).phi @ barycentric(nodes).T))


def drift_squared(batch: Pullback, drift: np.ndarray) -> np.ndarray:
    """|b|²_{A⁻¹} |det J|, for a `drift` that is pulled back like the batch's own."""
    return (drift.conj() * tensors.times(batch.compliance, drift)).real.sum((0, 1))


def _potential(problem: Problem) -> Fields:
    """φ in P₁ with (2A∇φ − Re b, ∇v) = 0 for all v."""
    dim, basis = problem.domain.dim, nodal_basis(problem.domain.dim, 1)
    loads = np.empty((1, owned_cells(problem.domain), basis.size))
    blocks = []
    for batch in pullbacks(problem, 0, dim**2):
        slopes = basis.derivatives(batch.rule)
        drift = np.broadcast_to(batch.drift.real, (dim, 1, *batch.site.x.shape[1:]))
        loads[:, batch.cells] = slopes.moments(drift / 2)
        stiffness = cell_matrices(batch.stiffness, slopes, slopes)
        blocks.append((batch.cells, stiffness * (1 + _ANCHOR * np.eye(basis.size))))
    free = FreeDofs(entity_dofs(problem.domain, 0), np.zeros(loads.shape[1:], bool))
    layout = CellLayout(basis.size, slice(0), slice(basis.size), free, dim)
    with CondensedSystem(
        layout, blocks, Symmetry.DEFINITE, prefix="rtpost_balance_", dtype=float
    ) as system:
        return Fields(basis, system.solve(loads))
