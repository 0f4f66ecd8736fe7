"""The defect of approximate eigenpairs: a computable bound on their residual in the dual norm.

For any σ in H(div) that obeys the Neumann condition, and c̃ = c + shift·ρ > 0, the defect is
‖σ − A∇ψ‖²_{A⁻¹} + ‖div σ + (λρ − c)ψ‖²_{1/c̃} + ‖σ·n + αψ‖²_{1/|α|}. A mixed solve makes it
small. It is evaluated from σ itself, so an inexact solve only makes it larger. docs/bounds.md has
the changes for small cells, deep wells, negative α, and the other kinds of problem.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from rtpost._batched.axis import axis_weights
from rtpost._batched.balancing import balanced_flux
from rtpost._batched.coercivity import LEAST_FRACTION, LENT, Norm, coercive_norm
from rtpost._batched.covariant import divergences_of
from rtpost._batched.mismatch import Term, flux_gap, normal_components
from rtpost._batched.missed import Missed
from rtpost._batched.tables import values_at
from rtpost._cells.poincare import poincare_constants, trace_constants
from rtpost._cells.pullback import Pullback, RobinSide, pullbacks
from rtpost._elements.fields import Fields
from rtpost._mesh import tensors
from rtpost._mesh.domain import owned_cells
from rtpost._mesh.quadrature import FINER_BY, SAFETY, cell_rule
from rtpost._parallel import total
from rtpost._problem.statement import Statement

_YOUNG = 0.2  # t in (x + y)² ≤ (1 + t)x² + (1 + 1/t)y²
_FOR_REMAINDERS = 0.03  # the same, for the residual's parts that the samples leave out
_VANISHING = 4  # the ratio of ρ's samples in a cell, beyond which 1/ρ is not safe to integrate
_NO_NORM = Norm(-np.inf, 0)


@dataclass(frozen=True)
class Defects:
    """The defects' Gram matrix, its diagonal cell by cell as (modes, cells), and their shift."""

    matrix: np.ndarray
    by_cell: np.ndarray
    shift: float
    norm: Norm = _NO_NORM

    @property
    def diagonal(self) -> np.ndarray:
        """Each mode's own defect."""
        return np.diag(self.matrix).real


def defects(
    problem: Statement,
    psi: Fields,
    values: np.ndarray,
    reach: float,
    holds: Callable[[float, float], bool] = lambda share, floor: True,
    missed: Missed | None = None,
) -> Defects:
    """The defects of the pairs (`values`, `psi`). `reach` and `holds` are `coercive_norm`'s.

    An `enclosing` problem needs what its rules have `missed` of `psi`.
    """
    comm = problem.domain.comm
    norm = coercive_norm(problem, psi, values, reach, holds)
    if norm is None:
        unknown = np.full((len(psi), owned_cells(problem.domain)), np.inf)
        return Defects(np.full((len(psi),) * 2, np.inf), unknown, np.inf)
    sigma = balanced_flux(problem.enclosing(0), psi, values, norm)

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
            change = SAFETY * abs(integrated(2 * psi.basis.degree + FINER_BY)[1] - by_cell)
        matrices += change.sum(2)[..., None] * np.eye(len(psi))
        by_cell += change
    balance, rest = total(comm, matrices)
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
    problem: Statement, terms: Iterable[tuple[int, Term]], modes: int
) -> tuple[np.ndarray, np.ndarray]:
    """The Gram matrix and the squares by cell, for each of the two kinds of term."""
    matrices: np.ndarray = np.zeros((2, modes, modes), problem.dtype)
    by_cell = np.zeros((2, modes, owned_cells(problem.domain)))
    for kind, term in terms:
        matrices[kind] += term.products()
        by_cell[kind][:, term.cells] += term.squares()
    return matrices, by_cell


def _terms(
    batch: Pullback, sigma: Fields, psi: Fields, values: np.ndarray, norm: Norm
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
    price = (1 + 1 / _YOUNG) * rests * poincare_constants(batch) / batch.profile()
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
            prices = prices[:, side.rows] / batch.profile(side.rule.points)[:, side.rows]
            yield from ((1, term) for term in _split_off(side, gap_there, prices, norm))
        else:
            kind = int(not side.mass.any())
            yield kind, Term(side.cells, gap_there, gap_there / weight, side.rule.weights)


def _left_out(problem: Statement, missed: Missed, values: np.ndarray, norm: Norm) -> np.ndarray:
    """What the remainders add to each kind of term, by mode and cell, for the diagonal of R.

    The true residual and the sampled one each lie within them of one that the rule is exact for.
    A Gram matrix of q functions lies below q times its diagonal.
    """
    squares = 4 * len(values) * (1 + 1 / _FOR_REMAINDERS) * missed.in_residuals(problem, values)
    cells = Pullback(problem, cell_rule(problem.domain.dim, 0), slice(0, squares.shape[2]))
    weight, softness = norm.weight(cells) / cells.volume, tensors.inverse(cells.weakest)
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


def _split_off(side: RobinSide, gap: np.ndarray, prices: np.ndarray, norm: Norm) -> list[Term]:
    """A formula for α may vanish, so only the mean of the `gap` on a facet is divided by it."""
    weights = side.rule.weights
    mean, size = (weights[None] / weights.sum() @ one for one in (gap, abs(side.alpha)))
    mass = np.maximum(size, norm.least_mass / weights.sum())
    even = mean * np.where(mass > size, 1, abs(side.alpha) / mass)
    return [
        Term(side.cells, even, np.broadcast_to(mean / mass, even.shape), weights),
        Term(side.cells, gap - even, prices * (gap - even), weights),
    ]
