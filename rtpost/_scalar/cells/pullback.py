"""The problem on a batch of cells, pulled back to the reference cell.

With K = |det J| J⁻¹ and the Piola flux û = K u, the equation keeps its form there:
û = stiffness ∇p + drift p, and −div û + reaction p = λ density p. So curved cells are just
variable coefficients, and the methods never see the geometry. In a body of revolution, every
coefficient also has the radius r as a factor, and c gains m²A/r².
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np

from rtpost._coefficients.sites import SamplePoints
from rtpost._mesh.domain import corners, is_curved, jacobians, owned_cells
from rtpost._mesh.primitives import tensors
from rtpost._mesh.primitives.quadrature import (
    QuadratureRule,
    cell_rule,
    facet_normals,
    facet_rule,
    product_rule,
)
from rtpost._mesh.primitives.reference_cell import barycentric, subdivision
from rtpost._mesh.primitives.tensors import batches
from rtpost._scalar.cells.remainders import HIGHEST_WALL, least_diffusion
from rtpost._scalar.problem.auxiliary import positive_model_problem
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_EXTRA_DEGREE = {1: 4, 2: 4, 3: 2}  # for variable coefficients, by dimension
_AXIAL = 0.01  # of its cell's largest radius, below which a vertex counts as on the axis


@dataclass(frozen=True)
class RobinSide:
    """Those `rows` of a batch whose local facet `facet` has one kind of û·n̂ + alpha p = λ mass p.

    `alpha` and `mass` (points, rows) include the facet's surface element.
    """

    facet: int
    rows: np.ndarray
    cells: slice | np.ndarray  # the same cells, numbered in the mesh
    rule: QuadratureRule
    trace_rule: QuadratureRule  # the same points, in the facet's own coordinates
    alpha: np.ndarray
    mass: np.ndarray
    trace_unknown: bool
    by_formula: bool


class Pullback:
    """Coefficients at the points of `rule` in `cells`, laid out as `tensors` describes."""

    def __init__(
        self, problem: ScalarProblem, rule: QuadratureRule, cells: slice | np.ndarray
    ) -> None:
        self.problem, self.rule, self.cells = problem, rule, cells
        self.site = SamplePoints(problem.domain, rule.points, cells)
        self.jacobian = np.ascontiguousarray(
            jacobians(problem.domain, rule.points, cells).transpose(2, 3, 1, 0)
        )
        adjugate = tensors.adjugate(self.jacobian)
        determinant = tensors.determinant(self.jacobian, adjugate)
        self.orientation = np.sign(determinant[0])
        self.volume = abs(determinant)
        self.piola = adjugate * self.orientation

    def coefficient(self, name: str) -> np.ndarray:
        """A, b, c or rho as the forms have it."""
        values = self.problem.coefficients[name].at(self.site)
        if self.problem.azimuthal is None or name == "magnetic":
            return values
        return values * self.radius + (self.centrifugal if name == "c" else 0)

    @cached_property
    def radius(self) -> np.ndarray:
        """r in a body of revolution, and otherwise 1."""
        return np.ones((1, 1)) if self.problem.azimuthal is None else abs(self.site.x[0])

    @cached_property
    def centrifugal(self) -> np.ndarray | float:
        """m²A/r, where A acts around the axis as it does along the radius."""
        if not (order := self.problem.azimuthal):
            return 0.0
        A = self.problem.coefficients["A"].at(self.site)
        return order**2 * (A if A.ndim == 2 else A[0, 0]) / self.radius

    @cached_property
    def vertex_radii(self) -> np.ndarray:
        """r at each cell's vertices, in a body of revolution."""
        return abs(corners(self.problem.domain, self.cells)[..., 0])

    @cached_property
    def axial_vertices(self) -> np.ndarray:
        """Flags (cells, dim + 1) for those that lie on the axis, or nearly so."""
        return self.vertex_radii < _AXIAL * self.vertex_radii.max(1, keepdims=True)

    @cached_property
    def axial(self) -> np.ndarray:
        """Flags for the cells with such a vertex."""
        if self.problem.azimuthal is None:
            return np.zeros(self.volume.shape[1], bool)
        return self.axial_vertices.any(1)

    def radial_weight(self, points: np.ndarray | None = None) -> np.ndarray:
        """The affine ℓ of mean 1 that is like r in the `axial` cells; 1 in the others."""
        if not self.axial.any():
            return np.ones((1, len(self.axial)))
        weights = barycentric(self.rule.points if points is None else points)
        return np.where(self.axial, weights @ self.vertex_radii.T / self.vertex_radii.mean(1), 1)

    @cached_property
    def stiffness(self) -> np.ndarray:
        """K A Kᵀ / |det J|."""
        return tensors.congruent(self.piola, self.coefficient("A") / self.volume)

    @cached_property
    def compliance(self) -> np.ndarray:
        """The inverse of `stiffness`."""
        return self.pull_back_compliance(tensors.inverse(self.coefficient("A")))

    def pull_back_compliance(self, softness: np.ndarray) -> np.ndarray:
        """Jᵀ·softness·J / |det J|, which is how A⁻¹ is pulled back."""
        return tensors.congruent(self.jacobian.swapaxes(0, 1), softness / self.volume)

    @cached_property
    def diffusion_lower_bound(self) -> np.ndarray:
        """A's samples; or, if the problem is `enclosing`, a constant that A is nowhere below."""
        if self.problem.spare_degree:
            return least_diffusion(self.problem, self.cells)
        return self.coefficient("A")

    @cached_property
    def compliance_upper_bound(self) -> np.ndarray:
        """The `compliance` of that."""
        if self.problem.spare_degree:
            return self.pull_back_compliance(tensors.inverse(self.diffusion_lower_bound))
        return self.compliance

    @cached_property
    def strength(self) -> np.ndarray:
        """The mean of A's eigenvalues."""
        A = self.coefficient("A")
        return (A if A.ndim == 2 else np.trace(A) / len(A)) * np.ones_like(self.volume)

    @cached_property
    def drift(self) -> np.ndarray:
        """K b, as a matrix of one column."""
        return tensors.times(self.piola, self.coefficient("b")[:, None])

    @cached_property
    def magnetic_coupling(self) -> np.ndarray:
        """i Jᵀm for the magnetic potential m, as a matrix of one column."""
        potential = self.coefficient("magnetic")[:, None]
        return 1j * tensors.times(self.jacobian.swapaxes(0, 1), potential)

    @cached_property
    def reaction(self) -> np.ndarray:
        """c |det J|. A wall is cut off where rounding would lose the rest of its cell."""
        reaction = self.coefficient("c") * self.volume
        if self.problem.summary.c_contrast > HIGHEST_WALL:
            ceiling = HIGHEST_WALL * (abs(reaction).min(0) + np.trace(self.stiffness))
            reaction = np.where(reaction.real > ceiling, ceiling, reaction)
        return reaction

    @cached_property
    def density(self) -> np.ndarray:
        """ρ |det J|. Its dips are filled where rounding would lose them beside its peak."""
        density = self.coefficient("rho") * self.volume
        if self.problem.summary.rho_contrast > HIGHEST_WALL:
            density = np.maximum(density, density.max(0) / HIGHEST_WALL)
        return density

    def capped_coefficient(self, name: str) -> np.ndarray:
        """A, b, c or rho, with walls cut off and dips filled as in `reaction` and `density`."""
        if name in ("c", "rho"):
            return (self.reaction if name == "c" else self.density) / self.volume
        return self.coefficient(name)

    def flux(self, values: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """The flux of functions with the given reference values and gradients."""
        flux = tensors.times(self.stiffness, gradients)
        return flux + tensors.times(self.drift, values) if self.problem.summary.convective else flux

    def mean(self, field: np.ndarray) -> np.ndarray:
        """The mean over the reference cell, as a cellwise constant field."""
        if field.shape[-2] == 1:
            return field
        return (self.rule.weights / self.rule.weights.sum() @ field)[..., None, :]

    def robin_sides(self, degree: int) -> Iterator[RobinSide]:
        """The batch's Robin and Steklov facets, with rules for integrands of `degree`."""
        problem, dim = self.problem, self.problem.domain.dim
        if not (problem.boundary.has_robin or problem.boundary.steklov_density):
            return
        facets, degree = problem.facets, quadrature_degree(problem, degree)
        sigma = facets.steklov[self.cells]
        kinds = facets.robin[self.cells] != 0, facets.formula[self.cells] >= 0, sigma > 0
        for (facet, normal), (kind, flags) in product(
            enumerate(facet_normals(dim)), enumerate(kinds)
        ):
            if (rows := np.flatnonzero(flags[:, facet])).size:
                rule, trace_rule = facet_rule(dim, degree, facet), cell_rule(dim - 1, degree)
                side = Pullback(problem, rule, cells := self.site.subset(rows).indices)
                surface = np.linalg.norm(np.tensordot(normal, side.piola, 1), axis=0) * side.radius
                yield RobinSide(
                    *(facet, rows, cells, rule, trace_rule),
                    problem.boundary.alpha(facets, side.site, facet) * surface,
                    sigma[rows, facet] * surface,
                    trace_unknown=bool(facets.trace_unknown[cells[0], facet]),
                    by_formula=kind == 1,
                )


def quadrature_degree(problem: ScalarProblem, degree: int) -> int:
    """The degree of the rule for a polynomial of `degree` times the problem's coefficients."""
    if problem.piecewise_constant:
        return degree
    if problem.spare_degree:
        return degree + problem.spare_degree
    return degree + _EXTRA_DEGREE[problem.domain.dim] + 2 * is_curved(problem.domain)


def pullbacks(
    problem: ScalarProblem, degree: int, width: int, *, at_points: bool = False
) -> Iterator[Pullback]:
    """All owned cells in batches, for integrands of `degree` and `width` numbers at each point.

    An integrand that is not a coefficient times two polynomials needs samples `at_points`.
    """
    dim = problem.domain.dim
    if problem.rules is None:
        rule_for = product_rule if problem.piecewise_constant and not at_points else cell_rule
        rule = rule_for(dim, quadrature_degree(problem, degree))
        for cells in batches(owned_cells(problem.domain), width * len(rule.weights)):
            yield Pullback(problem, rule, cells)
        return
    for spare, halvings in np.unique(problem.rules, axis=0).tolist():
        rule = _in_pieces(cell_rule(dim, degree + spare), halvings)
        own = np.flatnonzero((problem.rules == (spare, halvings)).all(1))
        for rows in batches(len(own), width * len(rule.weights), least=1):
            yield Pullback(problem, rule, own[rows])


@cache
def _in_pieces(rule: QuadratureRule, halvings: int) -> QuadratureRule:
    """The rule on each of the pieces that `Patch.halved` makes in so many steps."""
    if not halvings:
        return rule
    points, children = subdivision(dim := rule.points.shape[1], 2, oriented=False)
    finer = _in_pieces(rule, halvings - 1)
    places = barycentric(finer.points) @ points[children]
    return QuadratureRule(
        places.reshape(-1, dim), np.tile(finer.weights / len(children), len(children))
    )


def model_pullbacks(problem: ScalarProblem) -> Iterator[Pullback]:
    """Batches of the `positive_model_problem` with a few samples in each cell, to steer by."""
    return pullbacks(positive_model_problem(problem), 0, problem.domain.dim**2)


def mean_diffusion_and_density(problem: ScalarProblem) -> np.ndarray:
    """Each cell's mean `strength` of A, and its mean ρ."""
    means = np.empty((2, owned_cells(problem.domain)))
    for batch in model_pullbacks(problem):
        means[0, batch.cells] = batch.mean(batch.strength)[0]
        means[1, batch.cells] = batch.mean(batch.coefficient("rho"))[0]
    return means
