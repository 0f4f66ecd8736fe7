"""A weight under which a problem with strong drift is nearly self-adjoint.

If b = 2A∇φ + r, then e^φ p has the same eigenvalues as p, and only r acts on it as a drift.
Without the weight, rounding is amplified by as much as e^φ varies.
"""

from dataclasses import dataclass, replace

import numpy as np

from rtpost._coefficients.sites import SamplePoints
from rtpost._linalg.dofs import FreeDofs
from rtpost._linalg.linear_solver import LinearSolver
from rtpost._linalg.petsc import Resources
from rtpost._linalg.solver_options import Symmetry
from rtpost._mesh.connectivity import vertex_dofs
from rtpost._mesh.domain import jacobians, layout_of, owned_cells
from rtpost._mesh.layout import INTERIOR
from rtpost._mesh.primitives import tensors
from rtpost._mesh.primitives.quadrature import cell_rule, facet_normals, facet_rule
from rtpost._mesh.primitives.tensors import batches
from rtpost._runtime.parallel import global_max, global_min
from rtpost._scalar.cells.pullback import Pullback, model_pullbacks
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_WEAK = 10  # the domain's Péclet number, up to which no weight is needed
_WIDEST = 300  # the range of φ, beyond which squares of e^φ would overflow
_STEP = 1e-5  # of differences, in reference coordinates
_ANCHOR = 1e-10  # of the diagonal, which fixes φ's constant


@dataclass(frozen=True)
class DriftWeight:
    """φ at each cell's vertices, and the largest |r|_{A⁻¹}/√ρ, or b's own if that is less."""

    phi: np.ndarray
    drift: float
    overflows: bool = False  # and so φ is left at 0

    @property
    def weights(self) -> np.ndarray:
        """e^φ on each cell, as a column."""
        return np.exp(self.phi.mean(1, keepdims=True))


def has_strong_drift(problem: ScalarProblem) -> bool:
    """Whether the drift needs a weight."""
    return bool(problem.summary.drift > _WEAK * np.sqrt(problem.summary.scale))


def drift_weight(problem: ScalarProblem) -> DriftWeight:
    """The weight whose φ, linear on each cell, makes r least in the mean square. Collective."""
    domain, drift = problem.domain, problem.summary.drift
    unweighted = DriftWeight(np.zeros((owned_cells(domain), domain.dim + 1)), drift)
    if not has_strong_drift(problem):
        return unweighted
    phi, speeds = _potential(problem), []
    low, high = global_min(domain.comm, phi), global_max(domain.comm, phi)
    if high - low > _WIDEST:
        return replace(unweighted, overflows=True)
    phi -= (low + high) / 2
    for batch in model_pullbacks(problem):
        slope = tensors.times(
            batch.stiffness, (phi[batch.cells, 1:] - phi[batch.cells, :1]).T[:, None, None]
        )
        speeds.append(np.max(drift_squared(batch, batch.drift - 2 * slope) / batch.density))
    return DriftWeight(phi, min(np.sqrt(global_max(domain.comm, speeds)), drift))


def drift_energy_bound(problem: ScalarProblem) -> float:
    """About the least κ for which the drift's part of the energy is at least −κ(ρp, p). Collective.

    That part has the real part ½⟨b·n p, p⟩ − ½(div b p, p). κ is ∞ unless b is real and smooth, and
    flows in only through Dirichlet sides.
    """
    domain, b, facts = problem.domain, problem.coefficients["b"], problem.summary
    rough = b.may_jump or "b" in (*facts.unfitted_jumps, *facts.singular, *facts.only_sampled)
    if rough or problem.azimuthal is not None:
        return np.inf
    dim, most = domain.dim, [0.0]
    unfixed = (layout_of(domain).facet_labels != INTERIOR) & ~problem.facets.dirichlet
    for facet, normal in enumerate(facet_normals(dim)):
        site = SamplePoints(
            domain, facet_rule(dim, 6, facet).points, np.flatnonzero(unfixed[:, facet])
        )
        normals = normal @ np.linalg.inv(jacobians(domain, site.points, site.cells))
        flows = b.at(site).T.real * normals
        sizes = np.linalg.norm(b.at(site).T, axis=2) * np.linalg.norm(normals, axis=2)
        most += [np.inf] * bool((flows.sum(2) < -_STEP * sizes).any())
    points = cell_rule(dim, 6).points
    for cells in batches(owned_cells(domain), len(points) * dim**2):
        site = SamplePoints(domain, points, cells)
        ahead, behind = (
            np.array(
                [b.at(SamplePoints(domain, points + step, cells)) for step in sign * np.eye(dim)]
            ).T
            for sign in (_STEP, -_STEP)
        )
        slopes = (ahead - behind) @ np.linalg.inv(jacobians(domain, points, cells)) / (2 * _STEP)
        rates = np.trace(slopes, axis1=2, axis2=3) / problem.coefficients["rho"].at(site).T
        most.append(np.inf if np.iscomplexobj(ahead) else rates.real.max() / 2)
    return global_max(domain.comm, most)


def drift_squared(batch: Pullback, drift: np.ndarray) -> np.ndarray:
    """|b|²_{A⁻¹} |det J|, for a `drift` that is pulled back like the batch's own."""
    return (drift.conj() * tensors.times(batch.compliance, drift)).real.sum((0, 1))


def _potential(problem: ScalarProblem) -> np.ndarray:
    """φ in P₁ with (2A∇φ − Re b, ∇v) = 0 for all v, at each cell's vertices."""
    domain, dim = problem.domain, problem.domain.dim
    slopes = -facet_normals(dim)  # of the barycentric coordinates
    loads = np.empty((owned_cells(domain), dim + 1))
    blocks = np.empty((*loads.shape, dim + 1))
    for batch in model_pullbacks(problem):
        stiffness = batch.mean(batch.stiffness)[:, :, 0]
        blocks[batch.cells] = np.einsum("ia,abc,jb->cij", slopes, stiffness, slopes)
        loads[batch.cells] = (slopes @ batch.mean(batch.drift.real)[:, 0, 0]).T / 2
    free = FreeDofs(vertex_dofs(domain), np.zeros(loads.shape, bool))
    with Resources(domain.comm) as work:
        matrix = work.own(free.assemble(blocks * (1 + _ANCHOR * np.eye(dim + 1))))
        solver = LinearSolver(
            domain.comm, matrix, Symmetry.DEFINITE, prefix="rtpost_balance_", real=True, dim=dim
        )
        return free.scatter_to_cells(work.own(solver).solve(free.sum_from_cells(loads)[None])[0])
