"""The defect of approximate eigenpairs: a computable bound on their residual in the dual norm.

For any σ in H(div) that obeys the Neumann condition, and c̃ = c + shift·ρ > 0, the defect is

    ‖σ − A∇ψ‖²_{A⁻¹} + ‖div σ + (λρ − c)ψ‖²_{1/c̃} + ‖σ·n + αψ‖²_{1/|α|}.

The function in the middle is the *imbalance*. A mixed solve gives the *equilibrated* flux σ that
makes the sum small, though it is in general not exactly in balance. The sum is evaluated from σ
itself, so an inexact solve only makes it larger. Its weights come from a `CoerciveNorm`, which lies
below the shifted energy. Start at `defects`.

See docs/bounds.md#lower-bounds for the theorem, and docs/bounds.md#deep-wells-and-small-cells and
the sections after it for the changes that other cells, coefficients and conditions need.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rtpost._mesh import tensors
from rtpost._mesh.connectivity import sums_by_component
from rtpost._mesh.domain import curved_cells, num_owned_cells
from rtpost._mesh.elements import FINER_RULE_DEGREES, QUADRATURE_SAFETY, cell_rule, nodal_basis
from rtpost._mesh.functions.fields import Fields
from rtpost._runtime.parallel import global_any, global_min, global_sum
from rtpost._scalar.batched import fluxes
from rtpost._scalar.batched.conforming import cell_terms
from rtpost._scalar.batched.estimators import WeightedResidual, flux_residual
from rtpost._scalar.batched.hybrid import (
    HybridSolver,
    coupling_matrix,
    nearest_fluxes,
    trace_unknowns,
)
from rtpost._scalar.batched.integration_errors import QuadratureRemainders
from rtpost._scalar.batched.source_solver import Workload
from rtpost._scalar.batched.tables import gradients_at, value_table, values_at
from rtpost._scalar.cells.poincare import poincare_constants, trace_constants
from rtpost._scalar.cells.pullback import Pullback, RobinSide, pullbacks
from rtpost._scalar.cells.remainders import shifted_reaction_range
from rtpost._scalar.element import Element
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_LEAST_FRACTION = 0.05  # the least fraction of a norm's margin that the defects keep
_TINY_CELL_SHARE = 0.01  # of the norm, which is spent on the means of v in tiny cells
_SHARES = (0.5, 0.1, 0.01)  # the values of a norm's `share` that are tried, in order
_DEEP_FLOOR = 8  # times the spectrum's own height, beyond which a floor is worth raising
# Trial floors lie below the lowest value by a distance, in units of that height, that grows.
_FIRST_DISTANCE, _DISTANCE_GROWTH, _TRIAL_FLOORS = 1.5, 4, 8

_YOUNG = 0.2  # t in Young's inequality (x + y)² ≤ (1 + t)x² + (1 + 1/t)y², for small cells
_REMAINDER_YOUNG = 0.03  # t for the parts of the residual that quadrature leaves out
_MAX_DENSITY_RATIO = 4  # of ρ's samples in a cell, beyond which 1/ρ is not safe to integrate
_NEGLIGIBLE_IMBALANCE = 1e-18  # a defect, relative to the spectrum, that no bound would show
# Of trace(Ā A⁻¹ + A Ā⁻¹)/2d on a cell, up to which the flux is sought with the mean Ā. In one
# direction A may then be a quarter of Ā, or four times it.
_MAX_VARIATION = 1.5
# Solves that are claimed beyond the true number in 1D and 2D, so that the flux system is factored.
# Multigrid would leave jumps, which count for much in the tiny cells of such meshes.
_EXTRA_SOLVES = 10
_MAX_SOLVE_ERROR = 1e-6  # the largest relative error that is allowed in the solve for the fluxes

# The two kinds of term in a defect. The norm's margin bounds the first, and its share the second.
_ON_VALUE = 0  # the residual is tested with v, where there is mass
_ON_GRADIENT = 1  # it is tested with ∇v, or with v on a Robin facet

# Whether a(v, v) ≥ share·((A∇v, ∇v) + ⟨|α|v, v⟩) + floor·(ρv, v), given the share and the floor.
type FloorTest = Callable[[float, float], bool]


@dataclass(frozen=True)
class CoerciveNorm:
    """The right side of an inequality that holds for all v, with the shift γ = margin − floor.

        a(v, v) + γ(ρv, v) ≥ share·((A∇v, ∇v) + ⟨|α|v, v⟩) + (weight·v, v).

    The mass and the `weight` include Steklov facets.

    Attributes:
        floor: A number below the spectrum. With a `share` of 1, it is the least c/ρ.
        margin: How far −γ lies below the `floor`.
        share: The part of the gradient and Robin terms that is kept. The rest offsets a pole or a
            narrow well of c, or a negative α.
        least_mass: The weight that tiny cells are given, or 0. A further `_TINY_CELL_SHARE` of the
            right side covers it times the sum of the squares of v's weighted mean on each cell,
            and of v's mean on each facet whose α is a formula.
    """

    floor: float
    margin: float
    share: float = 1.0
    least_mass: float = 0.0

    def weight(self, batch: Pullback) -> np.ndarray:
        """The weight of v² in the cells, pulled back, as (points, cells). Positive where ρ is."""
        if (problem := batch.problem).coefficient_degree:  # a constant lower bound on each cell
            least = self.margin * problem.expansions["rho"].low[batch.cells]
            if self.share == 1:
                shifted = shifted_reaction_range(problem, batch.cells, self.floor - self.margin)
                least = np.maximum(least, shifted[0])
            return least * batch.volume
        if self.share < 1:
            return self.margin * batch.density + self.share * batch.centrifugal * batch.volume
        return batch.reaction + (self.margin - self.floor) * batch.density

    def side_weight(self, side: RobinSide) -> np.ndarray:
        """The weight of v² on some Robin or Steklov facets, as (points, facets), with |α| in it."""
        return abs(side.alpha) + (self.margin - self.floor * (self.share == 1)) * side.mass

    def relative_weight(self, batch: Pullback) -> np.ndarray:
        """The `weight` over its mean on each cell, or the batch's radial weight where that is 0."""
        mean = batch.mean(weight := self.weight(batch))
        return np.where(mean > 0, weight / np.where(mean > 0, mean, 1), batch.radial_weight())


@dataclass(frozen=True)
class Defects:
    """The residuals of some approximate eigenpairs, as Lehmann and Goerisch's theorem takes them.

    Attributes:
        matrix: Their Gram matrix R, which is infinite if no norm was found.
        by_cell: The diagonal of R, split by cell, as (modes, cells).
        shift: The γ for which R bounds them in the dual of a(v, v) + γ(ρv, v).
        norm: The norm from which the weights were taken.
    """

    matrix: np.ndarray
    by_cell: np.ndarray
    shift: float
    norm: CoerciveNorm = CoerciveNorm(-np.inf, 0)

    @property
    def diagonal(self) -> np.ndarray:
        """Each mode's own defect."""
        return np.diag(self.matrix).real


def defects(
    problem: ScalarProblem,
    psi: Fields,
    values: np.ndarray,
    reach: float,
    holds: FloorTest = lambda share, floor: True,
    remainders: QuadratureRemainders | None = None,
    negligible: float = 0.0,
) -> Defects:
    """The defects of the pairs (`values`, `psi`). Collective.

    `reach` and `holds` are as in `coercive_norm`. A problem with a `coefficient_degree`, whose
    errors of quadrature are to be bounded, needs the `remainders` of `psi`. No work is spent on an
    imbalance whose term in the defect is `negligible`, which also sets how far a solve iterates.
    """
    comm = problem.domain.comm
    norm = coercive_norm(problem, psi, values, reach, holds)
    if norm is None:
        unknown = np.full((len(psi), num_owned_cells(problem.domain)), np.inf)
        return Defects(np.full((len(psi),) * 2, np.inf), unknown, np.inf)
    sigma = equilibrated_flux(problem.with_quadrature_bounds(0), psi, values, norm, negligible)

    def integrated(degree: int, only: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """This rank's Gram matrix and squares by cell, for each kind of term."""
        matrices: np.ndarray = np.zeros((2, len(psi), len(psi)), problem.dtype)
        by_cell = np.zeros((2, len(psi), num_owned_cells(problem.domain)))
        for batch in pullbacks(problem, degree, problem.domain.dim * len(psi), only=only):
            for kind, term in _residuals(batch, sigma, psi, values, norm):
                matrices[kind] += term.products()
                by_cell[kind][:, term.cells] += term.squares()
        return matrices, by_cell

    matrices, by_cell = integrated(2 * psi.basis.degree)
    if not problem.quadrature_is_exact:
        if problem.coefficient_degree:
            assert remainders
            change = _remainder_terms(problem, remainders, values, norm)
            matrices, by_cell = (1 + _REMAINDER_YOUNG) * matrices, (1 + _REMAINDER_YOUNG) * by_cell
        else:  # the change under a finer rule stands for the error of quadrature
            inexact = curved_cells(problem.domain) | (not problem.exact_on_straight_cells)
            finer = integrated(2 * psi.basis.degree + FINER_RULE_DEGREES, inexact)[1]
            change = QUADRATURE_SAFETY * abs(finer - by_cell) * inexact
        matrices += change.sum(2)[..., None] * np.eye(len(psi))
        by_cell += change
    on_value, on_gradient = global_sum(comm, matrices)
    # Keeping only a fraction of the margin leaves at least that fraction of c̃. The bounds lose in
    # proportion to the shifted spectrum times the defect, and this fraction minimises the product.
    ratio = 2 * norm.share * np.trace(on_value).real / (np.trace(on_gradient).real + 1e-300)
    fraction = np.clip(np.sqrt(ratio), _LEAST_FRACTION, 1)
    factors = (1 + _TINY_CELL_SHARE * bool(norm.least_mass)) / np.array([fraction, norm.share])
    return Defects(
        factors[0] * on_value + factors[1] * on_gradient,
        np.tensordot(factors, by_cell, 1),
        fraction * norm.margin - norm.floor,
        norm,
    )


def equilibrated_flux(
    problem: ScalarProblem,
    psi: Fields,
    values: np.ndarray,
    norm: CoerciveNorm,
    negligible: float = 0.0,
) -> Fields:
    """The flux σ that nearly minimises each pair's defect in `norm`, from one mixed solve.

    σ = A∇w, where −div σ + weight·w = (λρ − c + weight)ψ, and likewise on the boundary. Where A
    varies a little within a cell, σ = Ā∇w + (A − Ā)∇ψ for its mean Ā, which minimises the defect in
    an equivalent norm. `negligible` is as in `defects`. Collective.
    """
    # RT_{k+1} approximates as well as the gradient of P_{k+2} does.
    element = Element("rt", psi.basis.degree - 1, problem.domain.dim)
    scalar, flux, p = element.scalar, element.flux, slice(element.scalar.size)
    facet_loads = bool(problem.negative_robin or problem.boundary.steklov_density)
    modes, cells, _ = psi.coefficients.shape
    loads = np.zeros((modes, cells, p.stop + flux.on_facets), problem.dtype)
    averaged, offsets = np.zeros(cells, bool), []  # the cells that use Ā, and their (A − Ā)∇ψ
    for batch in pullbacks(problem, element.product_degree, modes):
        if (mild := _varies_mildly(batch)).any():
            variation = batch.stiffness - batch.mean(batch.stiffness)
            field = tensors.times(variation, gradients_at(psi, batch.rule, batch.cells))
            offset = nearest_fluxes(batch, element, field)
            offsets.append((batch.site.indices[mild], offset[:, mild]))
            averaged[batch.cells] = mild
        factor = values[:, None, None] * batch.density - batch.reaction + norm.weight(batch)
        source = factor * values_at(psi, batch.rule, batch.cells)
        loads[:, batch.cells, p] = value_table(scalar, batch.rule).moments(source)
        for side in batch.robin_sides(element.product_degree) if facet_loads else ():
            factor = values[:, None, None] * side.mass - side.alpha + norm.side_weight(side)
            source = factor * values_at(psi, side.rule, side.cells)
            moments = value_table(flux.trace, side.trace_rule).moments(source)
            loads[:, side.cells, trace_unknowns(element, side.facet)] = moments

    solves = len(psi) if problem.domain.dim == 3 else len(psi) + _EXTRA_SOLVES
    sources = loads[..., p].copy()
    for rows, offset in offsets:
        loads[:, rows] += offset @ coupling_matrix(element)
    accuracy = min(float(np.sqrt(negligible / norm.margin)), _MAX_SOLVE_ERROR)
    workload = Workload(solves, accuracy=accuracy)
    with HybridSolver(problem, element, 0.0, workload, norm, averaged) as solver:
        solutions, loads = solver.solve(loads), sources
        sigma = Fields(element.flux, solver.flux(solutions))
        for rows, offset in offsets:
            sigma.coefficients[:, rows] += offset
        fluxes.make_conforming(problem, solver.traces, sigma.coefficients)
        # The solve's error upsets the balance in small or thin cells, and one more restores it.
        if norm.least_mass or solver.factored:
            w = Fields(scalar, solutions[..., p])
            imbalance = np.zeros(len(psi))  # squared, in the weight of the defect
            for batch in pullbacks(problem, element.product_degree, len(psi)):
                rule, rows, weight = batch.rule, batch.cells, norm.weight(batch)
                source = fluxes.covariant_divergences(batch, sigma)
                source -= weight * values_at(w, rule, rows)
                loads[:, rows] += value_table(scalar, rule).moments(source)
                mass = batch.mean(weight)[0] + norm.least_mass * problem.massless[rows]
                imbalance += np.sum(abs(loads[:, rows]) ** 2, axis=2) @ (1 / mass)
            imbalance = global_sum(problem.domain.comm, imbalance)
            if imbalance.max() > max(_NEGLIGIBLE_IMBALANCE * norm.margin, negligible):
                sigma.coefficients[:] += solver.flux(solver.solve(loads))
                fluxes.make_conforming(problem, solver.traces, sigma.coefficients)
    return sigma


def _varies_mildly(batch: Pullback) -> np.ndarray:
    """Flags for the cells in which the pulled-back A varies, but stays near its mean."""
    if batch.compliance.shape[2] == 1 or batch.problem.magnetic:
        return np.zeros_like(batch.axial)
    K, C = batch.stiffness, batch.compliance
    traces = (batch.mean(K) * C + K * batch.mean(C)).sum((0, 1)) / (2 * len(K))
    return (abs(traces).max(0) < _MAX_VARIATION) & ~batch.axial


def certificate_fluxes(
    problem: ScalarProblem, psi: Fields, values: np.ndarray, norm: CoerciveNorm
) -> tuple[Fields, float, np.ndarray]:
    """The fluxes σ, the shift and the weights of v² for docs/certificates.md#lemma-5-residuals.

    The divergence of σ has ψ's degree. So little imbalance is then left that a small shift will do,
    and no cell needs Poincaré's inequality. The weights are (2, cells): the norm's own, and those
    that it adds for tiny cells. Collective.
    """
    batches = list(pullbacks(problem, 0, 1))
    extra_mass = least_mass(problem, norm, batches)
    norm = replace(norm, margin=2 * _LEAST_FRACTION * norm.margin, least_mass=extra_mass)
    weights = np.empty((2, num_owned_cells(problem.domain)))
    for batch in batches:
        weights[0, batch.cells] = (norm.weight(batch) / batch.volume)[0]
        weights[1, batch.cells] = extra_mass / (batch.rule.weights.sum() * batch.volume[0])
    richer = psi.embedded(nodal_basis(problem.domain.dim, psi.basis.degree + 1))
    return equilibrated_flux(problem, richer, values, norm), norm.margin - norm.floor, weights


def coercive_norm(
    problem: ScalarProblem, psi: Fields, values: np.ndarray, reach: float, holds: FloorTest
) -> CoerciveNorm | None:
    """The norm for the pairs (`values`, `psi`), where `reach` is the highest value of interest.

    The test `holds` serves to raise a floor that lies far below the spectrum. The result is None if
    the problem has no floor that is known in advance, and no trial floor holds. Collective.
    """
    summary = problem.summary
    batches = list(pullbacks(problem, 2 * psi.basis.degree, 1))
    # Where ranges are unknown, the weight must at least be positive where it divides.
    least_samples = [
        np.min(batch.reaction[:, with_mass] / batch.density[:, with_mass], initial=np.inf)
        for batch in batches
        for with_mass in [~problem.massless[batch.cells]]
    ]
    floor, share = min(summary.floor, global_min(problem.domain.comm, least_samples)), 1.0
    height = max(reach - values[0], summary.scale)
    floor = -np.inf if problem.floor_is_unknown else floor
    if values[0] - floor > _DEEP_FLOOR * height:
        terms = cell_terms(problem, psi[:1].conjugate(), psi[:1])
        gradient_energy = np.sum(terms.diffusion.real - 2 * terms.robin.real.clip(max=0))
        height = max(height, global_sum(problem.domain.comm, gradient_energy))
        distances = (height * _FIRST_DISTANCE * _DISTANCE_GROWTH**n for n in range(_TRIAL_FLOORS))
        trials = [values[0] - distance for distance in distances]
        nearer = [one for one in trials if values[0] - floor > _DEEP_FLOOR * (values[0] - one)]
        # Smaller shares are tried only where no floor makes up for the energy that is taken: where
        # there is no mass, or at a pole like −1/r², which has bounds only in 1D.
        strong_pole = problem.domain.dim == 1 and len(summary.poles)
        for tried in _SHARES[: 1 if problem.full_mass and not strong_pole else None]:
            if (found := _highest_floor(nearer, partial(holds, tried))) is not None:
                floor, share = found, tried
                break
    if floor == -np.inf and problem.floor_is_unknown:
        return None
    norm = CoerciveNorm(floor, max(reach - floor, summary.scale) / 2, share)
    return replace(norm, least_mass=least_mass(problem, norm, batches))


def _highest_floor(floors: list[float], holds: Callable[[float], bool]) -> float | None:
    """The first of some falling `floors` that holds, or None. If the last does not, none will."""
    if not floors or holds(floors[0]):
        return floors[0] if floors else None
    if len(floors) == 1 or not holds(floors[-1]):
        return None
    return next(filter(holds, floors[1:-1]), floors[-1])


def least_mass(problem: ScalarProblem, norm: CoerciveNorm, batches: list[Pullback]) -> float:
    """The weight that `norm` can give to each cell's mean of v; 0 if none needs it. Collective.

    Without it, the rounding in a tiny cell's imbalance would be divided by the cell's volume. A
    cell's mean differs from that of its connected part of the domain by steps from facet to facet,
    and one cell's energy bounds each step. So the square of the mean is at most S times the norm,
    where S is the sum of the steps' constants.
    """
    domain, comm = problem.domain, problem.domain.comm
    masses, on_facets, steps = np.zeros((3, num_owned_cells(domain)))
    for batch in batches:
        volume = batch.rule.weights.sum()
        masses[batch.cells] = volume * batch.mean(norm.weight(batch))[0]
        for side in batch.robin_sides(0):
            least = norm.margin * side.mass.min(0)
            on_facets[side.cells] += side.rule.weights.sum() * least
        variance = batch.mean((norm.relative_weight(batch) - 1) ** 2) / volume
        step = 4 * batch.mean(np.trace(batch.compliance_upper_bound))
        if variance.any():
            step = step + 2 * poincare_constants(batch) * variance
        steps[batch.cells] = step[0]
    S = global_sum(comm, steps.sum()) / norm.share
    formula_facets = global_sum(comm, int(np.sum(problem.facets.formula >= 0)))
    if not (formula_facets or global_any(comm, masses < _TINY_CELL_SHARE / (domain.cells * S))):
        return 0.0
    lightest = sums_by_component(domain, masses + on_facets).min()
    S += 1 / (_LEAST_FRACTION * lightest)
    return _TINY_CELL_SHARE / ((domain.cells + formula_facets) * S)


def _residuals(
    batch: Pullback, sigma: Fields, psi: Fields, values: np.ndarray, norm: CoerciveNorm
) -> Iterator[tuple[int, WeightedResidual]]:
    """The terms of the defect on a batch, each with its kind: `_ON_VALUE` or `_ON_GRADIENT`."""
    rule, cells, weight = batch.rule, batch.cells, norm.weight(batch)
    source = values[:, None, None] * batch.density - batch.reaction
    imbalance = fluxes.covariant_divergences(batch, sigma) + source * values_at(psi, rule, cells)
    sides = list(batch.robin_sides(2 * psi.basis.degree))
    # On a small cell only the imbalance's mean acts on v, and Poincaré's inequality moves the rest
    # to ∇v. So does the trace inequality on each facet whose α is a formula.
    moved = np.ones(len(batch.axial))  # how many terms may be moved to each cell's gradient
    for side in sides:
        moved[side.rows] += side.by_formula
    poincare = (1 + 1 / _YOUNG) * moved * poincare_constants(batch) / batch.radial_weight()
    small = _is_small(batch, (poincare * weight).max(0) < norm.share)
    mean = batch.mean(imbalance)
    kept = np.where(small, mean * norm.relative_weight(batch), imbalance)
    mass = np.where(small, batch.mean(weight) + norm.least_mass / rule.weights.sum(), weight)
    rest, flux = imbalance - kept, flux_residual(batch, sigma, psi)
    image = np.where(small, mean, imbalance) / mass
    yield _ON_VALUE, WeightedResidual(cells, kept, image, rule.weights)
    yield _ON_GRADIENT, WeightedResidual(cells, rest, poincare * rest, rule.weights)
    yield _ON_GRADIENT, replace(flux, image=(1 + _YOUNG * (small | (moved > 1))) * flux.image)
    for table, weights in fluxes.axis_penalty_terms(batch, sigma.basis):
        field = table.evaluate(sigma.coefficients[:, axial := batch.site.indices[batch.axial]])
        image = tensors.times(weights, field)
        yield _ON_GRADIENT, WeightedResidual(axial, field, image, np.ones(field.shape[2]))
    for side in sides:
        alpha, weight = side.alpha - values[:, None, None] * side.mass, norm.side_weight(side)
        field = fluxes.normal_components(sigma, side) + alpha * values_at(
            psi, side.rule, side.cells
        )
        if side.by_formula:
            constants = ((1 + 1 / _YOUNG) * moved * trace_constants(batch, 0))[:, side.rows]
            constants = constants / batch.radial_weight(side.rule.points)[:, side.rows]
            for term in _formula_robin_residuals(side, field, constants, norm):
                yield _ON_GRADIENT, term
        else:
            kind = _ON_VALUE if side.mass.any() else _ON_GRADIENT
            yield kind, WeightedResidual(side.cells, field, field / weight, side.rule.weights)


def _is_small(batch: Pullback, cheaper: np.ndarray) -> np.ndarray:
    """Flags for the cells where only the mean of the imbalance is divided by the weight.

    That is done where it is `cheaper`, and where the weight is unsafe to divide by.
    """
    problem, density = batch.problem, batch.density / batch.radius
    if problem.magnetic:  # whose energy does not bound the gradient
        return cheaper & False
    uneven = (density.max(0) > _MAX_DENSITY_RATIO * density.min(0)) & (
        not problem.coefficient_degree
    )
    unsafe = uneven | problem.massless[batch.cells]
    return (cheaper | unsafe) & ~(batch.axial & bool(problem.azimuthal))


def _formula_robin_residuals(
    side: RobinSide, residual: np.ndarray, constants: np.ndarray, norm: CoerciveNorm
) -> list[WeightedResidual]:
    """The mean and the rest of the `residual` on facets whose α is a formula, as two terms.

    Such an α may vanish, so only the mean is divided by it, and the trace inequality bounds the
    rest, with the `constants`. See docs/bounds.md#robin-coefficients-given-by-formulas.
    """
    weights = side.rule.weights
    mean, mean_alpha = (weights[None] / weights.sum() @ one for one in (residual, abs(side.alpha)))
    mass = np.maximum(mean_alpha, norm.least_mass / weights.sum())
    kept = mean * np.where(mass > mean_alpha, 1, abs(side.alpha) / mass)
    return [
        WeightedResidual(side.cells, kept, np.broadcast_to(mean / mass, kept.shape), weights),
        WeightedResidual(side.cells, residual - kept, constants * (residual - kept), weights),
    ]


def _remainder_terms(
    problem: ScalarProblem, remainders: QuadratureRemainders, values: np.ndarray, norm: CoerciveNorm
) -> np.ndarray:
    """What the errors of quadrature add to the diagonal of R, as (kinds, modes, cells).

    The true residual and the sampled one each lie within the remainders of one that the rule is
    exact for. A Gram matrix of q functions lies below q times its diagonal. See
    docs/bounds.md#formulas.
    """
    factor = 4 * len(values) * (1 + 1 / _REMAINDER_YOUNG)
    squares = factor * remainders.in_residuals(problem, values)
    batch = Pullback(problem, cell_rule(problem.domain.dim, 0), slice(0, squares.shape[2]))
    weight = norm.weight(batch) / batch.volume
    compliance = tensors.inverse(batch.diffusion_lower_bound)
    squares[_ON_VALUE] /= np.where(weight > 0, weight, 1)  # a cell without weight has no remainder
    largest = compliance if compliance.ndim == 2 else np.trace(compliance)
    squares[_ON_GRADIENT] *= (1 + _YOUNG) * largest
    return squares
