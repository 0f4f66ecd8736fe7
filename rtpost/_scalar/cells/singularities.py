"""Where eigenfunctions are singular, as far as that is visible beforehand.

Near a ridge (a vertex in 2D, an edge in 3D) a solution behaves like r^γ. The exponents only steer
refinement: a wrong one costs time, never accuracy.
"""

from functools import cache

import basix
import numpy as np
import scipy

from rtpost._coefficients.cell_ranges import pole_tolerance
from rtpost._mesh.connectivity import entity_dofs
from rtpost._mesh.domain import owned_cells, physical_points
from rtpost._mesh.periodic import two_sided_facets
from rtpost._mesh.primitives.quadrature import QuadratureRule, facet_normals
from rtpost._mesh.primitives.reference_cell import simplex
from rtpost._mesh.primitives.tensors import batches
from rtpost._scalar.cells.pullback import Pullback
from rtpost._scalar.problem.auxiliary import positive_model_problem
from rtpost._scalar.problem.scalar_problem import ScalarProblem

SHARP_EXPONENT = 0.9  # below this, cells that are not stretched along an edge converge too slowly
_AT_JUNCTIONS = 0.6  # a guess; the true exponent depends on the contrast
_AT_POLES = 0.5  # at which the error in the cells around 1/r falls as fast as their share of it
_AT_ENDS = 1.0  # the same in 1D, where the modes vanish at the pole
_TOLERANCE = 1e-4


def singular_exponents(problem: ScalarProblem) -> np.ndarray:
    """γ at each cell's vertices, as (cells, dim + 1); ∞ where the solution is smooth."""
    if problem.domain.dim == 1:  # an interval has no ridges
        return np.where(vertices_at_poles(problem), _AT_ENDS, np.inf)
    domain, gamma = problem.domain, _at_ridges(problem)
    if domain.dim == 3:
        # A vertex takes a mean of the singular edges' exponents that leans towards the least.
        vertices, incidence = entity_dofs(domain, 0), np.eye(4)[_ridges(3)[1]].sum(1)
        upper, lower = (vertices.summed(gamma**-power @ incidence) for power in (8.0, 9.0))
        gamma = np.divide(upper, lower, out=np.full_like(upper, np.inf), where=lower > 0)
    return np.where(vertices_at_poles(problem), np.minimum(gamma, _AT_POLES), gamma)


def sharp_edges(problem: ScalarProblem) -> tuple[np.ndarray, np.ndarray]:
    """Which edges (cells, 6) of tetrahedra are sharp, and how many of those meet at each vertex."""
    domain, incidence = problem.domain, np.eye(4)[_ridges(3)[1]].sum(1)
    sharp = _at_ridges(problem) < SHARP_EXPONENT
    shares = sharp / entity_dofs(domain, 1).summed(np.ones(sharp.shape))
    return sharp, entity_dofs(domain, 0).summed(shares @ incidence).round().astype(int)


def _at_ridges(problem: ScalarProblem) -> np.ndarray:
    """γ at each cell's ridges."""
    domain, dim = problem.domain, problem.domain.dim
    sides = _ridges(dim)[2]
    ridges = entity_dofs(domain, dim - 2)
    angles, logs = _angles_and_strengths(positive_model_problem(problem))

    def around(flags: np.ndarray) -> np.ndarray:
        return ridges.summed(flags[:, sides].sum(2, dtype=float))

    interior = two_sided_facets(domain)
    opening, walls = ridges.summed(angles), around(~interior)
    changes = around(problem.facets.dirichlet) == 1
    gamma = np.pi / np.maximum(opening, _TOLERANCE) / np.where(changes, 2, 1)
    gamma[(walls == 0) | (abs(gamma - np.round(gamma)) < _TOLERANCE)] = np.inf
    if problem.coefficients["A"].may_jump:
        own = np.repeat(logs[:, None], dim + 1, 1)
        jumps = interior & (abs(entity_dofs(domain, dim - 1).summed(own) - 2 * own) > 0.2)
        interfaces = around(jumps) / 2
        # One interface that halves the opening is straight, or meets the wall squarely.
        offsets = logs[:, None] - ridges.summed(angles * logs[:, None]) / opening
        halved = abs(ridges.summed(angles * np.sign(offsets))) < _TOLERANCE
        plain = halved & (interfaces == np.where(walls, 1, 2))
        gamma = np.where((interfaces > 0) & ~plain, np.minimum(gamma, _AT_JUNCTIONS), gamma)
    return gamma


def vertices_at_poles(problem: ScalarProblem) -> np.ndarray:
    """Which vertices (cells, dim + 1) are at a pole of a coefficient. Collective."""
    domain, poles = problem.domain, problem.summary.poles
    if not len(poles):
        return np.zeros((owned_cells(domain), domain.dim + 1), bool)
    near = 2 * pole_tolerance(domain)
    # The vertices of curved cells need not be those of the straight mesh.
    vertices = physical_points(domain, basix.geometry(simplex(domain.dim)))
    return scipy.spatial.KDTree(poles).query(vertices, distance_upper_bound=near)[0] <= near


@cache
def _ridges(dim: int) -> tuple[QuadratureRule, np.ndarray, np.ndarray]:
    """A point just inside each ridge of the reference cell, its vertices, and its two facets."""
    ends = np.array(basix.topology(simplex(dim))[dim - 2])
    sides = np.array([np.setdiff1d(np.arange(dim + 1), vertices) for vertices in ends])
    points = basix.geometry(simplex(dim))[ends].mean(1) * (1 - 1e-7) + 1e-7 / (dim + 1)
    return QuadratureRule(points, np.ones(len(points))), ends, sides


def ridge_cosines(batch: Pullback) -> np.ndarray:
    """The cosines (ridges, points, cells) of the angles between facets, in the metric of A."""
    dim = batch.problem.domain.dim
    first, second = facet_normals(dim)[_ridges(dim)[2].T]
    both, one, other = (
        np.einsum("ra,rb,abqc->rqc", u, v, batch.stiffness)
        for u, v in ((first, second), (first, first), (second, second))
    )
    # In a sliver, rounding may leave nothing of `one` or `other`.
    lengths = np.sqrt(abs(one)) * np.sqrt(abs(other)) + np.finfo(float).tiny
    return np.clip(-both, -lengths, lengths) / lengths


def _angles_and_strengths(problem: ScalarProblem) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's angles at its ridges, in the metric in which A is isotropic; and log |A|."""
    dim, cells = problem.domain.dim, owned_cells(problem.domain)
    rule, _, sides = _ridges(dim)
    angles, logs = np.empty((cells, len(sides))), np.empty(cells)
    for rows in batches(cells, len(sides) * dim**2):
        batch = Pullback(problem, rule, rows)
        cosines = np.broadcast_to(
            ridge_cosines(batch), (len(sides), len(sides), rows.stop - rows.start)
        )
        angles[rows] = np.arccos(cosines.diagonal())  # each ridge's at its own point
        logs[rows] = np.log(batch.mean(batch.strength)[0])
    return angles, logs
