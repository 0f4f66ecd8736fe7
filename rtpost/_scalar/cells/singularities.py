"""The singularities of eigenfunctions at corners, edges, junctions of materials, and poles.

A ridge is a vertex in 2D and an edge in 3D. At the distance r from a ridge, a solution behaves like
r^γ (docs/methods.md#the-default-loop). The exponents γ only steer refinement, so a wrong one costs
time and never accuracy.

A pole that is not integrable acts on a mode however narrow it is. `nonintegrable_pole_errors`
estimates that effect, which quadrature does not see (docs/coefficients.md#poles).
"""

from functools import cache
from math import comb

import basix
import numpy as np
import scipy

from rtpost._coefficients.cell_ranges import pole_tolerance
from rtpost._coefficients.poles import LEAST_CONDUCTANCE, POWER_TOLERANCE
from rtpost._mesh.connectivity import entity_dofs
from rtpost._mesh.domain import bounding_box, cell_axes, diameters, num_owned_cells, physical_points
from rtpost._mesh.elements import QuadratureRule, cell_rule, facet_normals
from rtpost._mesh.functions.fields import Fields
from rtpost._mesh.periodic import two_sided_facets
from rtpost._mesh.reference_cell import edge_ends, simplex
from rtpost._mesh.tensors import batches
from rtpost._runtime.parallel import global_max
from rtpost._scalar.cells.pullback import Pullback
from rtpost._scalar.problem.auxiliary import positive_model_problem
from rtpost._scalar.problem.scalar_problem import ScalarProblem

SHARP_EXPONENT = 0.9  # an edge with a lower γ is sharp: it needs cells that are stretched along it
_JUNCTION_EXPONENT = 0.6  # a guess for junctions of materials, whose true γ depends on the contrast
# With this γ, the error around a pole 1/r falls as fast as the cells' share of ∫1/r.
_POLE_EXPONENT = 0.5
_POLE_EXPONENT_1D = 1.0  # for a pole in 1D, at which the modes vanish
_LEAST_LOG_JUMP = 0.2  # a larger jump of log A across a facet marks an interface
_ANGLE_TOLERANCE = 1e-4  # within which angles count as equal, and an exponent as an integer
# The row of a range's `growth` in which the pole attracts: −c or +ρ.
_ATTRACTING_ROW = {"c": 1, "rho": 0}


def singular_exponents(problem: ScalarProblem) -> np.ndarray:
    """γ at each cell's vertices, as (cells, dim + 1); ∞ where modes are smooth. Collective."""
    if problem.domain.dim == 1:  # an interval has no ridges
        return np.where(vertices_at_poles(problem), _POLE_EXPONENT_1D, np.inf)
    domain, gamma = problem.domain, _ridge_exponents(problem)
    if domain.dim == 3:
        # A vertex takes a mean of the singular edges' exponents that leans towards the least.
        vertices, incidence = entity_dofs(domain, 0), np.eye(4)[edge_ends(3)].sum(1)
        upper, lower = (vertices.summed(gamma**-power @ incidence) for power in (8.0, 9.0))
        gamma = np.divide(upper, lower, out=np.full_like(upper, np.inf), where=lower > 0)
    return np.where(vertices_at_poles(problem), np.minimum(gamma, _POLE_EXPONENT), gamma)


def sharp_edges(problem: ScalarProblem) -> tuple[np.ndarray, np.ndarray]:
    """Flags (cells, 6) for the sharp edges of tetrahedra, and their number at each vertex."""
    domain, incidence = problem.domain, np.eye(4)[edge_ends(3)].sum(1)
    sharp = _ridge_exponents(problem) < SHARP_EXPONENT
    shares = sharp / entity_dofs(domain, 1).summed(np.ones(sharp.shape))
    return sharp, entity_dofs(domain, 0).summed(shares @ incidence).round().astype(int)


def vertices_at_poles(problem: ScalarProblem) -> np.ndarray:
    """Which vertices (cells, dim + 1) are at a pole of a coefficient. Collective."""
    domain, poles = problem.domain, problem.summary.poles
    if not len(poles):
        return np.zeros((num_owned_cells(domain), domain.dim + 1), bool)
    near = 2 * pole_tolerance(domain)
    # The vertices of curved cells need not be those of the straight mesh.
    vertices = physical_points(domain, basix.geometry(simplex(domain.dim)))
    return scipy.spatial.KDTree(poles).query(vertices, distance_upper_bound=near)[0] <= near


def ridge_cosines(batch: Pullback) -> np.ndarray:
    """The cosines (ridges, points, cells) of the angles between facets, in the metric A⁻¹."""
    dim = batch.problem.domain.dim
    first, second = facet_normals(dim)[_reference_ridges(dim)[1].T]
    both, one, other = (
        np.einsum("ra,rb,abqc->rqc", u, v, batch.stiffness)
        for u, v in ((first, second), (first, first), (second, second))
    )
    # In a sliver, rounding may leave nothing of `one` or `other`.
    lengths = np.sqrt(abs(one)) * np.sqrt(abs(other)) + np.finfo(float).tiny
    return np.clip(-both, -lengths, lengths) / lengths


def nonintegrable_pole_errors(problem: ScalarProblem, psi: Fields) -> np.ndarray:
    """About the energy (modes, cells) that ψ needs to obey the poles' constraints. Collective.

    A function of finite energy vanishes on a set of non-integrable poles that has the codimension
    1, or its gradient does if they are poles of A. It also vanishes where c or ρ grows like
    1/distance² at a point in 2D, or along a line in 3D. If such a pole attracts, it has infinitely
    many bound states unless the modes must vanish there anyway; and if it grows faster still, it
    has them even then.
    """
    domain, summary = problem.domain, problem.summary
    errors, A = np.zeros((len(psi), num_owned_cells(domain))), summary.ranges.get("A")
    if not summary.singular or not A:
        return errors
    (low, high), sizes = bounding_box(domain), diameters(domain)
    extent = np.linalg.norm(high - low)
    for name in sorted({*summary.singular} - {"b"}):
        ranges = summary.ranges[name]
        constrained = ranges.codimension_one & (ranges.growth.max(0) > 1 - POWER_TOLERANCE)
        if name in _ATTRACTING_ROW:
            powers = ranges.growth - A.growth[0]
            inverse_square = powers.max(0) > 2 - POWER_TOLERANCE
            constrained |= inverse_square & (ranges.lines | (domain.dim == 2))
            collapse = powers[_ATTRACTING_ROW[name]] > 2 + POWER_TOLERANCE
            errors += collapse * summary.scale * (extent / sizes) ** 2
        if len(cells := np.flatnonzero(constrained)):
            axes, h = cell_axes(domain, cells), sizes[cells]
            points = np.ascontiguousarray(ranges.growth_points[:, cells].T)
            table = psi.basis.element.tabulate(1, points)
            value, *slope = np.einsum("dcb,mcb->dmc", table[..., 0], psi.coefficients[:, cells])
            gradient = np.einsum("cab,bmc->amc", np.linalg.inv(axes), slope)
            cost = (abs(gradient) ** 2).sum(0) * extent / h if name == "A" else abs(value / h) ** 2
            # The range of an odd pole of A, such as 1/x, takes in its negative side.
            model = Pullback(positive_model_problem(problem), cell_rule(domain.dim, 0), cells)
            least = A.least[cells]
            least = np.where(least > -np.inf, least.clip(0), model.mean_diffusivity[0])
            errors[:, cells] += least * abs(np.linalg.det(axes)) * cost
    if domain.dim == 1 and "A" in summary.singular:
        errors += _disconnection_errors(problem, psi, float(extent))
    return errors


def _ridge_exponents(problem: ScalarProblem) -> np.ndarray:
    """γ at each cell's ridges, from the opening angle, the boundary conditions and jumps of A."""
    domain, dim = problem.domain, problem.domain.dim
    sides = _reference_ridges(dim)[1]
    ridges = entity_dofs(domain, dim - 2)
    angles, logs = _angles_and_log_diffusivities(positive_model_problem(problem))

    def count_around(flags: np.ndarray) -> np.ndarray:
        return ridges.summed(flags[:, sides].sum(2, dtype=float))

    interior = two_sided_facets(domain)
    opening, boundary_facets = ridges.summed(angles), count_around(~interior)
    condition_changes = count_around(problem.facets.dirichlet) == 1
    gamma = np.pi / np.maximum(opening, _ANGLE_TOLERANCE) / np.where(condition_changes, 2, 1)
    gamma[(boundary_facets == 0) | (abs(gamma - np.round(gamma)) < _ANGLE_TOLERANCE)] = np.inf
    if problem.coefficients["A"].may_jump:
        own = np.repeat(logs[:, None], dim + 1, 1)
        jumps = abs(entity_dofs(domain, dim - 1).summed(own) - 2 * own)
        interfaces = count_around(interior & (jumps > _LEAST_LOG_JUMP)) / 2
        # One interface that halves the opening is straight, or is normal to the boundary.
        offsets = logs[:, None] - ridges.summed(angles * logs[:, None]) / opening
        halved = abs(ridges.summed(angles * np.sign(offsets))) < _ANGLE_TOLERANCE
        regular = halved & (interfaces == np.where(boundary_facets, 1, 2))
        gamma = np.where((interfaces > 0) & ~regular, np.minimum(gamma, _JUNCTION_EXPONENT), gamma)
    return gamma


@cache
def _reference_ridges(dim: int) -> tuple[QuadratureRule, np.ndarray]:
    """A rule with a point just inside each ridge of the reference cell, and each ridge's facets."""
    ends = np.array(basix.topology(simplex(dim))[dim - 2])
    sides = np.array([np.setdiff1d(np.arange(dim + 1), vertices) for vertices in ends])
    points = basix.geometry(simplex(dim))[ends].mean(1) * (1 - 1e-7) + 1e-7 / (dim + 1)
    return QuadratureRule(points, np.ones(len(points))), sides


def _angles_and_log_diffusivities(problem: ScalarProblem) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's angles at its ridges in the metric A⁻¹, and the log of its mean diffusivity."""
    dim, cells = problem.domain.dim, num_owned_cells(problem.domain)
    rule, ridges = _reference_ridges(dim)[0], comb(dim + 1, 2)
    angles, logs = np.empty((cells, ridges)), np.empty(cells)
    for rows in batches(cells, ridges * dim**2):
        batch = Pullback(problem, rule, rows)
        cosines = np.broadcast_to(ridge_cosines(batch), (ridges, ridges, rows.stop - rows.start))
        angles[rows] = np.arccos(cosines.diagonal())  # each ridge's at its own point
        logs[rows] = np.log(batch.mean(batch.mean_diffusivity)[0])
    return angles, logs


def _disconnection_errors(problem: ScalarProblem, psi: Fields, extent: float) -> np.ndarray:
    """About the energy (modes, cells) of ψ's flux through zeros of A that cut an interval apart."""
    A, rule = problem.summary.ranges["A"], cell_rule(1, 0)
    stiffest = global_max(problem.domain.comm, A.high[np.isfinite(A.high)])
    errors = np.zeros(psi.coefficients.shape[:2])
    if len(cells := np.flatnonzero(A.singular & (A.dip <= LEAST_CONDUCTANCE))):
        rises = psi.coefficients[:, cells, 1] - psi.coefficients[:, cells, 0]
        fluxes = Pullback(problem, rule, cells).stiffness[0, 0, 0] * rises
        errors[:, cells] = abs(fluxes) ** 2 * extent / stiffest
    return errors
