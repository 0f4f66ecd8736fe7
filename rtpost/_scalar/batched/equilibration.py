"""The defect of approximate eigenpairs: a computable bound on their residual in the dual norm.

For any σ in H(div) that obeys the Neumann condition, and c̃ = c + shift·ρ > 0, the defect is
‖σ − A∇ψ‖²_{A⁻¹} + ‖div σ + (λρ − c)ψ‖²_{1/c̃} + ‖σ·n + αψ‖²_{1/|α|}. A mixed solve makes it
small. It is evaluated from σ itself, so an inexact solve only makes it larger. docs/bounds.md has
the changes for small cells, deep wells, negative α, and the other kinds of problem.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from rtpost._mesh.domain import owned_cells
from rtpost._mesh.functions.fields import Fields
from rtpost._mesh.primitives import tensors
from rtpost._mesh.primitives.bases import nodal_basis
from rtpost._mesh.primitives.quadrature import FINER_RULE_DEGREES, QUADRATURE_SAFETY, cell_rule
from rtpost._runtime.parallel import global_sum
from rtpost._scalar.batched.coercivity import (
    LEAST_FRACTION,
    LENT,
    CoerciveNorm,
    coercive_norm,
    least_mass,
)
from rtpost._scalar.batched.estimators import Term, flux_gap, normal_components
from rtpost._scalar.batched.fluxes import axis_weights, join
from rtpost._scalar.batched.hybrid import HybridSolver, trace_unknowns
from rtpost._scalar.batched.integrals import divergences_of
from rtpost._scalar.batched.remainders import QuadratureRemainders
from rtpost._scalar.batched.tables import value_table, values_at
from rtpost._scalar.cells.poincare import poincare_constants, trace_constants
from rtpost._scalar.cells.pullback import Pullback, RobinSide, pullbacks
from rtpost._scalar.element import Element
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_YOUNG = 0.2  # t in (x + y)² ≤ (1 + t)x² + (1 + 1/t)y²
_FOR_REMAINDERS = 0.03  # the same, for the residual's parts that the samples leave out
_VANISHING = 4  # the ratio of ρ's samples in a cell, beyond which 1/ρ is not safe to integrate
_NO_NORM = CoerciveNorm(-np.inf, 0)


@dataclass(frozen=True)
class Defects:
    """The defects' Gram matrix, its diagonal cell by cell as (modes, cells), and their shift."""

    matrix: np.ndarray
    by_cell: np.ndarray
    shift: float
    norm: CoerciveNorm = _NO_NORM

    @property
    def diagonal(self) -> np.ndarray:
        """Each mode's own defect."""
        return np.diag(self.matrix).real


def defects(
    problem: ScalarProblem,
    psi: Fields,
    values: np.ndarray,
    reach: float,
    holds: Callable[[float, float], bool] = lambda share, floor: True,
    missed: QuadratureRemainders | None = None,
) -> Defects:
    """The defects of the pairs (`values`, `psi`). `reach` and `holds` are `coercive_norm`'s.

    An `with_quadrature_bounds` problem needs what its rules have `missed` of `psi`.
    """
    comm = problem.domain.comm
    norm = coercive_norm(problem, psi, values, reach, holds)
    if norm is None:
        unknown = np.full((len(psi), owned_cells(problem.domain)), np.inf)
        return Defects(np.full((len(psi),) * 2, np.inf), unknown, np.inf)
    sigma = balanced_flux(problem.with_quadrature_bounds(0), psi, values, norm)

    def integrated(degree: int) -> tuple[np.ndarray, np.ndarray]:
        batches = pullbacks(problem, degree, problem.domain.dim * len(psi))
        terms = (term for batch in batches for term in _terms(batch, sigma, psi, values, norm))
        return _summed(problem, terms, len(psi))

    matrices, by_cell = integrated(2 * psi.basis.degree)
    if not problem.piecewise_constant:
        if problem.spare_degree:
            assert missed
            change = _left_out(problem, missed, values, norm)
            matrices, by_cell = (1 + _FOR_REMAINDERS) * matrices, (1 + _FOR_REMAINDERS) * by_cell
        else:  # the change under a finer rule stands for the error of quadrature
            change = QUADRATURE_SAFETY * abs(
                integrated(2 * psi.basis.degree + FINER_RULE_DEGREES)[1] - by_cell
            )
        matrices += change.sum(2)[..., None] * np.eye(len(psi))
        by_cell += change
    balance, rest = global_sum(comm, matrices)
    # A fraction of the margin divides c̃ by no more than that. Bounds lose in proportion to the
    # shifted spectrum times the defect, and this fraction minimises the product.
    ratio = 2 * norm.share * np.trace(balance).real / (np.trace(rest).real + 1e-300)
    fraction = np.clip(np.sqrt(ratio), LEAST_FRACTION, 1)
    factors = (1 + LENT * bool(norm.least_mass)) / np.array([fraction, norm.share])
    return Defects(
        factors[0] * balance + factors[1] * rest,
        np.tensordot(factors, by_cell, 1),
        fraction * norm.margin - norm.floor,
        norm,
    )


def _summed(
    problem: ScalarProblem, terms: Iterable[tuple[int, Term]], modes: int
) -> tuple[np.ndarray, np.ndarray]:
    """The Gram matrix and the squares by cell, for each of the two kinds of term."""
    matrices: np.ndarray = np.zeros((2, modes, modes), problem.dtype)
    by_cell = np.zeros((2, modes, owned_cells(problem.domain)))
    for kind, term in terms:
        matrices[kind] += term.products()
        by_cell[kind][:, term.cells] += term.squares()
    return matrices, by_cell


def _terms(
    batch: Pullback, sigma: Fields, psi: Fields, values: np.ndarray, norm: CoerciveNorm
) -> Iterator[tuple[int, Term]]:
    """The residual's parts: of kind 0 if they act on v, and 1 if on its gradient or its trace."""
    rule, cells, weight = batch.rule, batch.cells, norm.weight(batch)
    source = values[:, None, None] * batch.density - batch.reaction
    imbalance = divergences_of(batch, sigma) + source * values_at(psi, rule, cells)
    sides = list(batch.robin_sides(2 * psi.basis.degree))
    rests = np.ones(len(batch.axial))  # that share a cell's gradient with its gap
    for side in sides:
        rests[side.rows] += side.by_formula
    # On a small cell only the imbalance's mean acts on v. Poincaré's inequality takes the rest.
    price = (1 + 1 / _YOUNG) * rests * poincare_constants(batch) / batch.radial_weight()
    small = _is_small(batch, (price * weight).max(0) < norm.share)
    mean, shape = batch.mean(imbalance), norm.shape(batch)
    even = np.where(small, mean * shape, imbalance)
    mass = np.where(small, batch.mean(weight) + norm.least_mass / rule.weights.sum(), weight)
    rest, gap = imbalance - even, flux_gap(batch, sigma, psi)
    yield 0, Term(cells, even, np.where(small, mean, imbalance) / mass, rule.weights)
    yield 1, Term(cells, rest, price * rest, rule.weights)
    yield 1, Term(cells, gap.field, (1 + _YOUNG * (small | (rests > 1))) * gap.image, rule.weights)
    for table, weights in axis_weights(batch, sigma.basis):
        field = table.evaluate(sigma.coefficients[:, axial := batch.site.indices[batch.axial]])
        yield 1, Term(axial, field, tensors.times(weights, field), np.ones(field.shape[2]))
    for side in sides:
        net, weight = side.alpha - values[:, None, None] * side.mass, norm.side_weight(side)
        gap_there = normal_components(sigma, side) + net * values_at(psi, side.rule, side.cells)
        if side.by_formula:
            prices = (1 + 1 / _YOUNG) * rests * trace_constants(batch, 0)
            prices = prices[:, side.rows] / batch.radial_weight(side.rule.points)[:, side.rows]
            yield from ((1, term) for term in _split_off(side, gap_there, prices, norm))
        else:
            kind = int(not side.mass.any())
            yield kind, Term(side.cells, gap_there, gap_there / weight, side.rule.weights)


def _left_out(
    problem: ScalarProblem, missed: QuadratureRemainders, values: np.ndarray, norm: CoerciveNorm
) -> np.ndarray:
    """What the remainders add to each kind of term, by mode and cell, for the diagonal of R.

    The true residual and the sampled one each lie within them of one that the rule is exact for.
    A Gram matrix of q functions lies below q times its diagonal.
    """
    squares = 4 * len(values) * (1 + 1 / _FOR_REMAINDERS) * missed.in_residuals(problem, values)
    cells = Pullback(problem, cell_rule(problem.domain.dim, 0), slice(0, squares.shape[2]))
    weight, softness = (
        norm.weight(cells) / cells.volume,
        tensors.inverse(cells.diffusion_lower_bound),
    )
    squares[0] /= np.where(weight > 0, weight, 1)  # a cell without weight has no remainder
    squares[1] *= (1 + _YOUNG) * (softness if softness.ndim == 2 else np.trace(softness))
    return squares


def _is_small(batch: Pullback, cheaper: np.ndarray) -> np.ndarray:
    """Where the imbalance is split: if that is `cheaper`, or the weight is unsafe to divide by."""
    problem, density = batch.problem, batch.density / batch.radius
    if problem.magnetic:  # whose energy does not bound the gradient
        return cheaper & False
    uneven = (density.max(0) > _VANISHING * density.min(0)) & (not problem.spare_degree)
    unsafe = uneven | problem.massless[batch.cells]
    return (cheaper | unsafe) & ~(batch.axial & bool(problem.azimuthal))


def _split_off(
    side: RobinSide, gap: np.ndarray, prices: np.ndarray, norm: CoerciveNorm
) -> list[Term]:
    """A formula for α may vanish, so only the mean of the `gap` on a facet is divided by it."""
    weights = side.rule.weights
    mean, size = (weights[None] / weights.sum() @ one for one in (gap, abs(side.alpha)))
    mass = np.maximum(size, norm.least_mass / weights.sum())
    even = mean * np.where(mass > size, 1, abs(side.alpha) / mass)
    return [
        Term(side.cells, even, np.broadcast_to(mean / mass, even.shape), weights),
        Term(side.cells, gap - even, prices * (gap - even), weights),
    ]


"""The flux that nearly balances an approximate eigenpair, from one mixed solve."""


_BALANCED = 1e-18  # a defect, relative to the spectrum, that no bound would show


def balanced_flux(
    problem: ScalarProblem, psi: Fields, values: np.ndarray, norm: CoerciveNorm
) -> Fields:
    """σ = A∇w, where −div σ + weight·w = (λρ − c + weight)ψ, and likewise on the boundary."""
    # RT_{k+1} approximates as well as the gradient of P_{k+2} does.
    element = Element("rt", psi.basis.degree - 1, problem.domain.dim)
    scalar, flux = element.scalar, element.flux
    p, loaded = slice(scalar.size), bool(problem.negative_robin or problem.boundary.steklov_density)
    shape = *psi.coefficients.shape[:2], p.stop + flux.on_facets * loaded
    loads = np.zeros(shape, problem.dtype)
    for batch in pullbacks(problem, element.product_degree, len(psi)):
        factor = values[:, None, None] * batch.density - batch.reaction + norm.weight(batch)
        source = factor * values_at(psi, batch.rule, batch.cells)
        loads[:, batch.cells, p] = value_table(scalar, batch.rule).moments(source)
        for side in batch.robin_sides(element.product_degree) if loaded else ():
            factor = values[:, None, None] * side.mass - side.alpha + norm.side_weight(side)
            source = factor * values_at(psi, side.rule, side.cells)
            moments = value_table(flux.trace, side.trace_rule).moments(source)
            loads[:, side.cells, trace_unknowns(element, side.facet)] = moments

    # Multigrid would leave jumps, which count for much in the tiny cells of a plane mesh.
    solves = len(psi) if problem.domain.dim == 3 else len(psi) + 10
    with HybridSolver(
        problem, element, 0.0, solves=solves, prefix="rtpost_flux_", weights=norm
    ) as solver:
        solutions = solver.solve(loads)
        sigma = Fields(element.flux, solver.flux(solutions))
        join(problem, solver.traces, sigma.coefficients)
        # Rounding upsets the balance in small or thin cells, and one more solve restores it.
        if norm.least_mass or solver.system.factored:
            w, loads, excess = Fields(scalar, solutions[..., p]), loads[..., p], np.zeros(len(psi))
            for batch in pullbacks(problem, element.product_degree, len(psi)):
                rule, cells, weight = batch.rule, batch.cells, norm.weight(batch)
                loads[:, cells] += value_table(scalar, rule).moments(
                    divergences_of(batch, sigma) - weight * values_at(w, rule, cells)
                )
                mass = batch.mean(weight)[0] + norm.least_mass * problem.massless[cells]
                excess += np.sum(abs(loads[:, cells]) ** 2, axis=2) @ (1 / mass)
            if global_sum(problem.domain.comm, excess).max() > _BALANCED * norm.margin:
                sigma.coefficients[:] += solver.flux(solver.solve(loads))
                join(problem, solver.traces, sigma.coefficients)
    return sigma


def certificate_fluxes(
    problem: ScalarProblem, psi: Fields, values: np.ndarray, norm: CoerciveNorm
) -> tuple[Fields, float, np.ndarray]:
    """For a certificate: σ whose divergence has ψ's degree, a shift, and the weights of v².

    The weights are (2, cells): the norm's own, and what it lends to tiny cells. So little imbalance
    is left that a small shift will do, and no cell needs Poincaré's inequality.
    """
    batches = list(pullbacks(problem, 0, 1))
    lent = least_mass(problem, norm, batches)
    norm = replace(norm, margin=2 * LEAST_FRACTION * norm.margin, least_mass=lent)
    weights = np.empty((2, owned_cells(problem.domain)))
    for batch in batches:
        weights[0, batch.cells] = (norm.weight(batch) / batch.volume)[0]
        weights[1, batch.cells] = lent / (batch.rule.weights.sum() * batch.volume[0])
    richer = psi.embedded(nodal_basis(problem.domain.dim, psi.basis.degree + 1))
    return balanced_flux(problem, richer, values, norm), norm.margin - norm.floor, weights
