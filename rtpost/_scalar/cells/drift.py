"""An exponential weight under which a problem with a strong drift is nearly self-adjoint.

If b = 2A∇φ + r, then e^φ p has the same eigenvalues as p, and only r acts on it as a drift. Without
the weight, rounding is amplified by as much as e^φ varies. See "Strong convection" in
docs/methods.md#problems-that-are-not-self-adjoint.
"""

from dataclasses import dataclass

import numpy as np

from rtpost._coefficients.sites import SamplePoints
from rtpost._linalg.dofs import FreeDofs
from rtpost._linalg.linear_solver import LinearSolver, Symmetry
from rtpost._linalg.petsc import Resources
from rtpost._mesh import tensors
from rtpost._mesh.connectivity import vertex_dofs
from rtpost._mesh.domain import jacobians, layout_of, num_owned_cells
from rtpost._mesh.elements import cell_rule, facet_normals, facet_rule
from rtpost._mesh.layout import INTERIOR
from rtpost._runtime.parallel import global_max, global_min
from rtpost._scalar.cells.pullback import Pullback, model_pullbacks
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_STRONG_PECLET = 10  # the Péclet number of the domain, above which the weight is needed
_MAX_PHI_RANGE = 300  # beyond which squares of e^φ would overflow
_DIFFERENCE_STEP = 1e-5  # of the central differences for div b, in reference coordinates
_INFLOW_TOLERANCE = 1e-5  # b flows in where b·n is below minus this times |b|
_SAMPLING_DEGREE = 6  # of the rules at whose points b·n and div b are sampled
_REGULARISATION = 1e-10  # the relative increase of the diagonal that fixes the constant in φ


@dataclass(frozen=True)
class DriftWeight:
    """The weight e^φ.

    Attributes:
        phi: φ at each cell's vertices, as (cells, dim + 1).
        drift: The largest remaining drift |r|_{A⁻¹}/√ρ, or the same for b if that is less.
        overflows: Whether φ was left at 0 because e^φ would overflow.
    """

    phi: np.ndarray
    drift: float
    overflows: bool = False

    @property
    def weights(self) -> np.ndarray:
        """e^φ at each cell's centroid, as (cells, 1)."""
        return np.exp(self.phi.mean(1, keepdims=True))


def has_strong_drift(problem: ScalarProblem) -> bool:
    """Whether the drift is so strong that the problem needs a `DriftWeight`."""
    return bool(problem.summary.drift > _STRONG_PECLET * np.sqrt(problem.summary.scale))


def drift_weight(problem: ScalarProblem) -> DriftWeight:
    """The weight whose piecewise linear φ makes r least in the mean square. Collective.

    If the drift is weak, φ is 0.
    """
    domain, drift = problem.domain, problem.summary.drift
    zero = np.zeros((num_owned_cells(domain), domain.dim + 1))
    if not has_strong_drift(problem):
        return DriftWeight(zero, drift)
    phi, speeds = _least_squares_phi(problem), []
    low, high = global_min(domain.comm, phi), global_max(domain.comm, phi)
    if high - low > _MAX_PHI_RANGE:
        return DriftWeight(zero, drift, overflows=True)
    phi -= (low + high) / 2
    for batch in model_pullbacks(problem):
        gradient = (phi[batch.cells, 1:] - phi[batch.cells, :1]).T[:, None, None]
        slope = tensors.times(batch.stiffness, gradient)
        speeds.append(np.max(drift_squared(batch, batch.drift - 2 * slope) / batch.density))
    return DriftWeight(phi, min(np.sqrt(global_max(domain.comm, speeds)), drift))


def drift_energy_bound(problem: ScalarProblem) -> float:
    """About the least κ for which the drift's part of the energy is at least −κ(ρp, p). Collective.

    That part has the real part ½⟨b·n p, p⟩ − ½(div b p, p). κ is ∞ unless b is real and smooth, and
    flows in only through Dirichlet sides.
    """
    domain, b, summary = problem.domain, problem.coefficients["b"], problem.summary
    nonsmooth = *summary.unfitted_jumps, *summary.singular, *summary.only_sampled
    if b.may_jump or "b" in nonsmooth or problem.azimuthal is not None:
        return np.inf
    dim, bounds = domain.dim, [0.0]
    non_dirichlet = (layout_of(domain).facet_labels != INTERIOR) & ~problem.facets.dirichlet
    for facet, normal in enumerate(facet_normals(dim)):
        points = facet_rule(dim, _SAMPLING_DEGREE, facet).points
        site = SamplePoints(domain, points, np.flatnonzero(non_dirichlet[:, facet]))
        normals = normal @ np.linalg.inv(jacobians(domain, site.points, site.cells))
        flows = b.at(site).T.real * normals
        sizes = np.linalg.norm(b.at(site).T, axis=2) * np.linalg.norm(normals, axis=2)
        if (flows.sum(2) < -_INFLOW_TOLERANCE * sizes).any():
            bounds.append(np.inf)
    points, steps = cell_rule(dim, _SAMPLING_DEGREE).points, _DIFFERENCE_STEP * np.eye(dim)
    for cells in tensors.batches(num_owned_cells(domain), len(points) * dim**2):
        rho = problem.coefficients["rho"].at(SamplePoints(domain, points, cells)).T
        ahead = np.array([b.at(SamplePoints(domain, points + step, cells)) for step in steps]).T
        behind = np.array([b.at(SamplePoints(domain, points - step, cells)) for step in steps]).T
        inverse_jacobians = np.linalg.inv(jacobians(domain, points, cells))
        slopes = (ahead - behind) @ inverse_jacobians / (2 * _DIFFERENCE_STEP)
        rates = np.trace(slopes, axis1=2, axis2=3) / rho
        bounds.append(np.inf if np.iscomplexobj(ahead) else rates.real.max() / 2)
    return global_max(domain.comm, bounds)


def drift_squared(batch: Pullback, drift: np.ndarray) -> np.ndarray:
    """|b|²_{A⁻¹} |det J| at each point, for a `drift` b that is pulled back as `batch.drift` is."""
    return (drift.conj() * tensors.times(batch.compliance, drift)).real.sum((0, 1))


def _least_squares_phi(problem: ScalarProblem) -> np.ndarray:
    """φ in P₁ with (2A∇φ − Re b, ∇v) = 0 for all v, at each cell's vertices."""
    domain, dim = problem.domain, problem.domain.dim
    slopes = -facet_normals(dim)  # of the barycentric coordinates
    loads = np.empty((num_owned_cells(domain), dim + 1))
    blocks = np.empty((*loads.shape, dim + 1))
    for batch in model_pullbacks(problem):
        stiffness = batch.mean(batch.stiffness)[:, :, 0]
        blocks[batch.cells] = np.einsum("ia,abc,jb->cij", slopes, stiffness, slopes)
        loads[batch.cells] = (slopes @ batch.mean(batch.drift.real)[:, 0, 0]).T / 2
    free = FreeDofs(vertex_dofs(domain), np.zeros(loads.shape, bool))
    with Resources(domain.comm) as work:
        matrix = work.own(free.assemble(blocks * (1 + _REGULARISATION * np.eye(dim + 1))))
        solver = LinearSolver(
            domain.comm, matrix, Symmetry.DEFINITE, prefix="rtpost_balance_", real=True, dim=dim
        )
        return free.scatter_to_cells(work.own(solver).solve(free.sum_from_cells(loads)[None])[0])
