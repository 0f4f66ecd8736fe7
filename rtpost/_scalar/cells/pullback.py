"""The problem on a batch of cells, pulled back to the reference cell.

With K = |det J| J⁻¹ and the Piola flux û = K u, the equation keeps its form there:

    û = stiffness ∇p + drift p,    −div û + reaction p = λ density p.

Here `stiffness` is the pulled-back A, a tensor at each point, and `compliance` is its inverse.
So curved cells are just variable coefficients, and the methods never see the geometry. In a body of
revolution, every coefficient also has the radius r as a factor, and c gains n²A/r² for the
azimuthal order n.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np

from rtpost._coefficients.sites import SamplePoints
from rtpost._mesh import tensors
from rtpost._mesh.domain import corners, curved_cells, is_curved, jacobians, num_owned_cells
from rtpost._mesh.elements import QuadratureRule, cell_rule, facet_normals, facet_rule, product_rule
from rtpost._mesh.reference_cell import barycentric, subdivision
from rtpost._scalar.cells.remainders import MAX_CELL_CONTRAST, Cells, diffusion_minimum
from rtpost._scalar.problem.auxiliary import positive_model_problem
from rtpost._scalar.problem.scalar_problem import ScalarProblem

# By dimension: the degree that a rule adds for variable coefficients.
_EXTRA_DEGREE = {1: 4, 2: 4, 3: 2}
_AXIS_TOLERANCE = 0.01  # a vertex is on the axis if its r is below this share of its cell's largest


@dataclass(frozen=True)
class RobinSide:
    """The facets of a batch that share a local number and a kind of Robin or Steklov condition.

    The pulled-back condition is û·n̂ + alpha p = λ mass p.

    Attributes:
        facet: The local number of the facets in their cells.
        rows: Their cells, numbered within the batch.
        cells: The same cells, numbered in the mesh.
        rule: A quadrature rule on the facet, in the coordinates of the reference cell.
        trace_rule: The same rule, in the coordinates of the reference facet.
        alpha: α times the surface element, as (points, rows).
        mass: The Steklov coefficient σ times the surface element, as (points, rows).
        trace_unknown: Whether the mixed method keeps the trace of p as an unknown there.
        by_formula: Whether α is given by a formula.
    """

    facet: int
    rows: np.ndarray
    cells: Cells
    rule: QuadratureRule
    trace_rule: QuadratureRule
    alpha: np.ndarray
    mass: np.ndarray
    trace_unknown: bool
    by_formula: bool


class Pullback:
    """The pulled-back coefficients at the points of `rule` in `cells`, each computed on first use.

    A scalar field has the shape (points, cells), and a tensor field (rows, columns, points, cells).
    A field that is constant on each cell has one point.

    Attributes:
        jacobian: J, the gradient of the map from the reference cell.
        volume: |det J|.
        orientation: The sign of det J, for each cell.
        piola: K = |det J| J⁻¹.
    """

    def __init__(self, problem: ScalarProblem, rule: QuadratureRule, cells: Cells) -> None:
        self.problem, self.rule, self.cells = problem, rule, cells
        self.site = SamplePoints(problem.domain, rule.points, cells)
        by_cell = jacobians(problem.domain, rule.points, cells)
        self.jacobian = np.ascontiguousarray(by_cell.transpose(2, 3, 1, 0))
        adjugate = tensors.adjugate(self.jacobian)
        determinant = tensors.determinant(self.jacobian, adjugate)
        self.orientation = np.sign(determinant[0])
        self.volume = abs(determinant)
        self.piola = adjugate * self.orientation

    def for_gradients(self, degree: int) -> "Pullback":
        """The batch with a rule for A times two gradients or fluxes, of `degree` together.

        Where A is constant on straight cells, that rule is exact and small, however c and ρ vary.
        Otherwise, and if a drift or a magnetic potential adds to the flux, it is the batch itself.
        """
        problem = self.problem
        rule = product_rule(problem.domain.dim, degree)
        varies = self.stiffness.shape[2] > 1 or problem.magnetic or problem.summary.convective
        return self if varies or rule is self.rule else Pullback(problem, rule, self.cells)

    def coefficient(self, name: str) -> np.ndarray:
        """Samples of "A", "b", "c", "rho" or "magnetic", not pulled back.

        In a body of revolution they include the factor r, and c includes the `centrifugal` term.
        """
        values = self.problem.coefficients[name].at(self.site)
        if self.problem.azimuthal is None or name == "magnetic":
            return values
        return values * self.radius + (self.centrifugal if name == "c" else 0)

    @cached_property
    def radius(self) -> np.ndarray:
        """The distance r from the axis in a body of revolution, and otherwise 1."""
        return np.ones((1, 1)) if self.problem.azimuthal is None else abs(self.site.x[0])

    @cached_property
    def centrifugal(self) -> np.ndarray | float:
        """The term n²A/r of the azimuthal order n. A acts around the axis as along the radius."""
        if not (order := self.problem.azimuthal):
            return 0.0
        A = self.problem.coefficients["A"].at(self.site)
        return order**2 * (A if A.ndim == 2 else A[0, 0]) / self.radius

    @cached_property
    def vertex_radii(self) -> np.ndarray:
        """The radius r at each cell's vertices in a body of revolution, as (cells, dim + 1)."""
        return abs(corners(self.problem.domain, self.cells)[..., 0])

    @cached_property
    def axial_vertices(self) -> np.ndarray:
        """Flags (cells, dim + 1) for the vertices that lie on the axis, or nearly so."""
        return self.vertex_radii < _AXIS_TOLERANCE * self.vertex_radii.max(1, keepdims=True)

    @cached_property
    def axial(self) -> np.ndarray:
        """Flags for the cells that have a vertex on the axis (docs/bounds.md#the-axis)."""
        if self.problem.azimuthal is None:
            return np.zeros(self.volume.shape[1], bool)
        return self.axial_vertices.any(1)

    def radial_weight(self, points: np.ndarray | None = None) -> np.ndarray:
        """The weight ℓ at reference `points`, by default the rule's, as (points, cells).

        In an `axial` cell, ℓ is affine, has the mean 1, and is proportional to r at the vertices.
        In any other cell it is 1.
        """
        if not self.axial.any():
            return np.ones((1, len(self.axial)))
        weights = barycentric(self.rule.points if points is None else points)
        return np.where(self.axial, weights @ self.vertex_radii.T / self.vertex_radii.mean(1), 1)

    @cached_property
    def stiffness(self) -> np.ndarray:
        """The pulled-back A, which is K A Kᵀ / |det J|."""
        return tensors.congruent(self.piola, self.coefficient("A") / self.volume)

    @cached_property
    def compliance(self) -> np.ndarray:
        """The pulled-back A⁻¹, which is the inverse of `stiffness`."""
        return self.pull_back_compliance(tensors.inverse(self.coefficient("A")))

    def pull_back_compliance(self, inverse_diffusion: np.ndarray) -> np.ndarray:
        """Jᵀ·inverse_diffusion·J / |det J|, for a field that transforms as A⁻¹ does."""
        return tensors.congruent(self.jacobian.swapaxes(0, 1), inverse_diffusion / self.volume)

    @cached_property
    def diffusion_lower_bound(self) -> np.ndarray:
        """A constant below A on each cell if quadrature errors are bounded, or else A's samples."""
        if self.problem.coefficient_degree:
            return diffusion_minimum(self.problem, self.cells)
        return self.coefficient("A")

    @cached_property
    def compliance_upper_bound(self) -> np.ndarray:
        """The pulled-back inverse of `diffusion_lower_bound`."""
        if self.problem.coefficient_degree:
            return self.pull_back_compliance(tensors.inverse(self.diffusion_lower_bound))
        return self.compliance

    @cached_property
    def mean_diffusivity(self) -> np.ndarray:
        """The mean of A's eigenvalues at each point, trace(A)/dim, not pulled back."""
        A = self.coefficient("A")
        return (A if A.ndim == 2 else np.trace(A) / len(A)) * np.ones_like(self.volume)

    @cached_property
    def drift(self) -> np.ndarray:
        """The pulled-back b, which is K b, as a matrix of one column."""
        return tensors.times(self.piola, self.coefficient("b")[:, None])

    @cached_property
    def magnetic_coupling(self) -> np.ndarray:
        """The term i Jᵀm of the magnetic potential m, as a matrix of one column."""
        potential = self.coefficient("magnetic")[:, None]
        return 1j * tensors.times(self.jacobian.swapaxes(0, 1), potential)

    @cached_property
    def reaction(self) -> np.ndarray:
        """The pulled-back c, c |det J|. It is capped where rounding would lose the other terms."""
        reaction = self.coefficient("c") * self.volume
        if self.problem.summary.c_contrast > MAX_CELL_CONTRAST:
            ceiling = MAX_CELL_CONTRAST * (abs(reaction).min(0) + np.trace(self.stiffness))
            reaction = np.where(reaction.real > ceiling, ceiling, reaction)
        return reaction

    @cached_property
    def density(self) -> np.ndarray:
        """The pulled-back ρ, ρ |det J|. It is raised where rounding would lose it beside a peak."""
        density = self.coefficient("rho") * self.volume
        if self.problem.summary.rho_contrast > MAX_CELL_CONTRAST:
            density = np.maximum(density, density.max(0) / MAX_CELL_CONTRAST)
        return density

    def capped_coefficient(self, name: str) -> np.ndarray:
        """As `coefficient`, but with c capped as in `reaction`, and ρ raised as in `density`."""
        if name in ("c", "rho"):
            return (self.reaction if name == "c" else self.density) / self.volume
        return self.coefficient(name)

    def flux(self, values: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """The Piola flux û of functions with the given values and reference gradients."""
        flux = tensors.times(self.stiffness, gradients)
        return flux + tensors.times(self.drift, values) if self.problem.summary.convective else flux

    def mean(self, field: np.ndarray) -> np.ndarray:
        """The mean of `field` over the reference cell, as a field with one point."""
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
        constant, varying = facets.robin[self.cells] != 0, facets.formula[self.cells] >= 0
        kinds = (constant, False), (varying, True), (sigma > 0, False)  # and whether α is a formula
        for (facet, normal), (flags, formula) in product(enumerate(facet_normals(dim)), kinds):
            if (rows := np.flatnonzero(flags[:, facet])).size:
                rule, trace_rule = facet_rule(dim, degree, facet), cell_rule(dim - 1, degree)
                side = Pullback(problem, rule, cells := self.site.subset(rows).indices)
                surface = np.linalg.norm(np.tensordot(normal, side.piola, 1), axis=0) * side.radius
                alpha = problem.boundary.alpha(facets, side.site, facet) * surface
                mass = sigma[rows, facet] * surface
                unknown = bool(facets.trace_unknown[cells[0], facet])
                yield RobinSide(facet, rows, cells, rule, trace_rule, alpha, mass, unknown, formula)


def pullbacks(
    problem: ScalarProblem,
    degree: int,
    width: int,
    *,
    at_points: bool = False,
    only: np.ndarray | None = None,
) -> Iterator[Pullback]:
    """This rank's cells in batches, with a rule for a coefficient times a polynomial of `degree`.

    The batches are sized for arrays with `width` numbers at each point. An integrand that is not a
    coefficient times two polynomials needs samples `at_points`. If `only` is given, it flags the
    cells to take. The ranks have different numbers of batches, so a loop over them must not
    communicate.
    """
    for rule, flags in _rules(problem, degree, at_points=at_points):
        cells = np.flatnonzero(flags if only is None else flags & only)
        least = 32 if problem.rules is None else 1
        for rows in tensors.batches(len(cells), width * len(rule.weights), least):
            yield Pullback(problem, rule, rows if len(cells) == len(flags) else cells[rows])


def model_pullbacks(problem: ScalarProblem) -> Iterator[Pullback]:
    """Batches of the `positive_model_problem` with a low-order rule, for steering the solve."""
    return pullbacks(positive_model_problem(problem), 0, problem.domain.dim**2)


def quadrature_degree(problem: ScalarProblem, degree: int) -> int:
    """The degree of the rule for a polynomial of `degree` times the problem's coefficients."""
    if problem.quadrature_is_exact:
        return degree
    if problem.coefficient_degree:
        return degree + problem.coefficient_degree
    return degree + _EXTRA_DEGREE[problem.domain.dim] + 2 * is_curved(problem.domain)


def mean_diffusion_and_density(problem: ScalarProblem) -> np.ndarray:
    """Each cell's mean of trace(A)/dim and its mean of ρ in the model problem, as (2, cells)."""
    means = np.empty((2, num_owned_cells(problem.domain)))
    for batch in model_pullbacks(problem):
        means[0, batch.cells] = batch.mean(batch.mean_diffusivity)[0]
        means[1, batch.cells] = batch.mean(batch.coefficient("rho"))[0]
    return means


def _rules(
    problem: ScalarProblem, degree: int, *, at_points: bool
) -> Iterator[tuple[QuadratureRule, np.ndarray]]:
    """The rules of `pullbacks`, each with flags for its cells.

    Straight cells are kept apart from curved ones, since their fields may have only one point.
    """
    dim, curved = problem.domain.dim, curved_cells(problem.domain)
    if problem.rules is not None:
        for spare, halvings in np.unique(problem.rules, axis=0).tolist():
            rule = _composite_rule(cell_rule(dim, degree + spare), halvings)
            yield rule, (problem.rules == (spare, halvings)).all(1)
        return
    if problem.exact_on_straight_cells:
        yield (cell_rule if at_points else product_rule)(dim, degree), ~curved
    else:
        yield cell_rule(dim, quadrature_degree(problem, degree)), ~curved
    if curved.any():
        yield cell_rule(dim, quadrature_degree(problem, degree)), curved


@cache
def _composite_rule(rule: QuadratureRule, halvings: int) -> QuadratureRule:
    """`rule` on each piece of a cell halved `halvings` times, as in `Subsimplices.halved`."""
    if not halvings:
        return rule
    nodes, children = subdivision(dim := rule.points.shape[1], 2, oriented=False)
    finer = _composite_rule(rule, halvings - 1)
    points = (barycentric(finer.points) @ nodes[children]).reshape(-1, dim)
    return QuadratureRule(points, np.tile(finer.weights / len(children), len(children)))
