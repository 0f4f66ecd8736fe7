"""Separators: proofs that at most, or at least, so many eigenvalues lie below a value.

A proof counts the negative eigenvalues of a matrix: that of the weakened form for "at most"
(docs/bounds.md#the-separator), and that of a conforming space for "at least"
(docs/bounds.md#inside-the-spectrum). The batched engine assembles and factors those matrices. This
module chooses the order, the mesh and the quadrature rule of each count
(docs/bounds.md#the-size-of-a-count).

Throughout, `loss` is the relative error that a count may make in the eigenvalue of a wave, and θ_K
is the loss of a single cell.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import comb, factorial

import numpy as np

from rtpost._mesh.domain import Domain, layout_of, longest_edges
from rtpost._mesh.layout import GEOMETRY
from rtpost._mesh.refinement.bisection import as_refinable, divisible_cells, rebalanced, split_edges
from rtpost._runtime.parallel import global_any, global_sum
from rtpost._scalar import batched
from rtpost._scalar.cells import weakened_form
from rtpost._scalar.cells.poincare import legendre_constant
from rtpost._scalar.cells.remainders import can_bound_quadrature
from rtpost._scalar.problem.scalar_problem import ScalarProblem

LOWER, UPPER = 1, -1  # the side of the eigenvalues on which a separator gives bounds
# A count is taken this far beyond s, relatively, to clear the rounding of c − sρ.
_ROUNDING_MARGIN = 1e-14
_AUXILIARY_LOSS = 0.4  # times the `share` of an energy bound; the loss of the count that proves it
_MAX_ROUNDS = 40  # of refinement; each at least bisects every cell that is too large
_LEAST_EQUATIONS = 150_000  # a count may have so many equations, however low `max_unknowns` is
# By dimension: the degrees that a count's rule may spare for the coefficients, in the order in
# which they are tried.
_SPARE_DEGREES = {1: (4, 8, 16, 24), 2: (4, 8, 12), 3: (2, 4, 6)}
_FIRST_TRY_REMAINDERS = 8  # times `loss`; the relative remainders that a first count accepts
# The weight of the trace inequality's loss in 3D. θ_K may reach `MAX_THETA` over it, which is < 1.
_FIRST_TRY_FACET_WEIGHT = 0.55
_MAX_MESH_GROWTH = 16  # the factor by which a count's mesh may grow to make the remainders small
_EQUATION_COST = {1: 10, 2: 1, 3: 4}  # by dimension: the relative cost of factoring an equation


@dataclass(frozen=True)
class Separator:
    """The fact that at most `below` eigenvalues are smaller than `value`; for `UPPER`, at least.

    Attributes:
        value: The number s.
        below: The count N.
        side: `LOWER` if it gives lower bounds, and `UPPER` if it gives upper bounds.
        order: The order m of its count.
        loss: The relative error that its count was meant to stay within.
        up_to_quadrature: Whether its count holds only up to errors of quadrature.
        facet_weight: The weight that the losses on facets had in the choice of its mesh.
    """

    value: float
    below: int
    side: int = LOWER
    order: int = 0
    loss: float = 1.0
    up_to_quadrature: bool = False
    facet_weight: float = 1.0


@dataclass(frozen=True)
class _Count:
    """A count to be made at `value`, with the error `loss`, on a mesh of at most `max_cells`.

    In the choice of that mesh, the losses on facets count with the `facet_weight`.
    """

    value: float
    side: int
    order: int
    loss: float
    max_cells: float
    facet_weight: float = 1.0


class EigenvalueCounter:
    """Proves the separators of one `side`, for a solve whose ψ's have `degree`. Collective."""

    def __init__(self, problem: ScalarProblem, side: int, degree: int, max_unknowns: float) -> None:
        self._problem, self.side, self._degree = problem, side, degree
        dim, cells = problem.domain.dim, problem.domain.cells
        affordable = max_unknowns / _EQUATION_COST[dim]
        self._max_equations = max(affordable, _LEAST_EQUATIONS, (dim + 1) * cells)
        self.bounds_quadrature = can_bound_quadrature(problem)

    def count(
        self, value: float, loss: float, least_order: int = 0, facet_weight: float = 1.0
    ) -> Separator | None:
        """The separator at `value`, from a count whose relative error is about `loss`.

        None if that count would have too many equations. From the order 2 on, the losses on
        facets count with the `facet_weight` in the choice of the mesh.
        """
        problem, dim = self._problem, self._problem.domain.dim
        least_order = max(least_order, int(problem.azimuthal is not None))  # P_m must hold r
        beyond = value + self.side * _ROUNDING_MARGIN * (abs(value) + problem.summary.scale)
        order = self._cheapest_order(beyond, loss, least_order)
        max_cells = self._max_equations / _equations_per_cell(dim, order)
        weight = facet_weight if order > 1 else 1
        count = _Count(beyond, self.side, order, loss, max_cells, weight)
        finer = _refined_for_count(problem, count)
        if finer is None:
            return None
        if self.bounds_quadrature:
            # Few modes live where the remainders are largest, so a first try allows for more.
            max_remainder = loss * (1 if least_order else _FIRST_TRY_REMAINDERS)
            finer = _with_bounded_quadrature(finer, count, max_remainder)
        if self.side == LOWER:
            below = batched.weakened_count(finer, order, beyond)
        else:
            below = batched.conforming_count(finer, order + 1, beyond)
        sampled = not finer.quadrature_is_bounded
        return Separator(value, below, self.side, order, loss, sampled, weight)

    def counts(self, value: float, loss: float, least_order: int = 0) -> Iterator[Separator]:
        """Separators at `value` of rising orders, up to the degree of the ψ's.

        `loss` predicts the error only for smooth waves. At corners and in steep potentials, a count
        may need the order of the solve. The first count may take a coarser mesh, since the trace
        inequality of a tetrahedron overstates the loss severalfold; its order may then come twice.
        """
        problem = self._problem
        on_facets = problem.negative_robin or problem.boundary.steklov_density
        weight = _FIRST_TRY_FACET_WEIGHT if on_facets and problem.domain.dim == 3 else 1
        while found := self.count(value, loss, least_order, weight):
            yield found
            if found.order >= self._degree and found.facet_weight == 1:
                return
            least_order = max(found.order + (found.order < self._degree), self._degree - 2)
            weight = 1

    def recount(self, separator: Separator) -> Separator | None:
        """Repeat for this problem the count that proved the `separator` of a similar problem."""
        return self.count(separator.value, separator.loss, separator.order, separator.facet_weight)

    def _cheapest_order(self, value: float, loss: float, least: int) -> int:
        """The order, from `least` up, whose count is predicted to reach `loss` with least work."""
        problem, dim = self._problem, self._problem.domain.dim
        phases = weakened_form.squared_phases(problem, value)
        # At any order, a curved cell costs about as much as its map has nodes.
        geometry = layout_of(problem.domain).fields.get(GEOMETRY)
        nodes = geometry.values.shape[1] if geometry else 0

        def cost(order: int) -> float:
            excess = phases * legendre_constant(dim, order) / allowed_theta(dim, order, loss)
            # Bisection overshoots, and conformity adds cells.
            children = np.where(excess > 1, dim * excess ** (dim / 2), 1)
            cells = global_sum(problem.domain.comm, children.sum())
            return cells * (_equations_per_cell(dim, order) ** 2 + nodes)

        return min(range(least, max(least, self._degree, 4) + 1), key=cost)


def proves_energy_bound(
    problem: ScalarProblem,
    max_unknowns: float,
    share: float,
    floor: float,
    *,
    rigorous: bool = False,
) -> bool:
    """Whether a count proves that a(v, v) ≥ share·((A∇v, ∇v) + ⟨|α|v, v⟩) + floor·(ρv, v).

    If `rigorous`, a count that holds only up to quadrature does not suffice. Collective.
    """
    auxiliary, value, loss = _auxiliary_problem(problem, share, floor)
    counter = EigenvalueCounter(auxiliary, LOWER, 0, max_unknowns)
    found = counter.count(value, loss)
    if found and found.below and not found.order:  # in a steep potential, means lose too much
        found = counter.count(value, loss, 1)
    return found is not None and not (found.below or (rigorous and found.up_to_quadrature))


def mesh_for_counts(
    problem: ScalarProblem,
    separators: list[Separator],
    norms: list[batched.CoerciveNorm],
    order: int,
    max_cells: float,
) -> Domain | None:
    """One mesh on which counts of `order` can prove all `separators` and `norms`. Collective.

    None if it would have over `max_cells` cells.
    """
    needs = [(problem, one.value, one.loss) for one in separators]
    needs += [_auxiliary_problem(problem, one.share, one.floor) for one in norms if one.share < 1]
    domain = problem.domain
    for counted, value, loss in needs:
        count = _Count(value, LOWER, order, loss, max_cells)
        finer = _refined_for_count(counted.on_keeping_summary(domain), count)
        if finer is None:
            return None
        domain = finer.domain
    return domain


def allowed_theta(dim: int, order: int, loss: float) -> float:
    """The θ_K with which a count has the relative error `loss` for a wave.

    That error is θ_K times the share of the wave's energy that P_order misses.
    """
    missed = (32 * legendre_constant(dim, order)) ** -order / factorial(order) ** 2
    return min((loss / missed) ** (1 / (order + 1)), weakened_form.MAX_THETA)


def _refined_for_count(
    problem: ScalarProblem, count: _Count, max_remainder: float = 1.0
) -> ScalarProblem | None:
    """The problem on a mesh where the `count` keeps to its loss; None if that mesh is too large."""
    value, order, loss = count.value, count.order, count.loss
    dim, comm = problem.domain.dim, problem.domain.comm
    theta, split = allowed_theta(dim, order, loss), None
    for _ in range(_MAX_ROUNDS):
        # A cell that the last round did not split has passed already.
        limits = max_remainder, theta, split, count.facet_weight
        losses = weakened_form.cell_losses(problem, value, order, *limits)
        excess = np.nan_to_num(losses / theta, nan=np.inf)
        if count.side == LOWER and problem.azimuthal is not None:
            # Axial cells stay at the order 0, so a retry at a higher order must refine them.
            on_axis = np.sqrt(weakened_form.axial_losses(problem, value) * order / loss)
            excess = np.maximum(excess, on_axis)
        if global_sum(comm, np.sum(excess.clip(1, 1e100) ** (dim / 2))) > count.max_cells:
            return None
        if not global_any(comm, excess > 1):
            return (
                problem if split is None else problem.on_keeping_summary(rebalanced(problem.domain))
            )
        if (domain := as_refinable(problem.domain)) is not problem.domain:
            problem = problem.on_keeping_summary(domain)
            continue
        if global_any(comm, ~divisible_cells(domain) & (excess > 1)):
            return None
        # Halving a cell quarters θ; where less will do, one bisection is the smaller step.
        edges = longest_edges(domain) | (excess > 2)[:, None]
        finer, parents = split_edges(domain, edges & (excess > 1)[:, None])
        problem, split = problem.on_keeping_summary(finer), np.bincount(parents)[parents] > 1
    return None


def _with_bounded_quadrature(
    problem: ScalarProblem, count: _Count, max_remainder: float
) -> ScalarProblem:
    """The problem with a rule and a mesh whose relative remainders are at most `max_remainder`.

    A finer rule is tried before a finer mesh. If neither suffices, the problem is returned as it
    was given.
    """
    domain, bounded = problem.domain, problem
    for degree in _SPARE_DEGREES[domain.dim]:
        bounded = bounded.with_quadrature_bounds(degree)
        remainders = weakened_form.relative_remainders(bounded, count.value, count.order)
        if not global_any(domain.comm, remainders > max_remainder):
            break
    max_cells = min(count.max_cells, _MAX_MESH_GROWTH * max(domain.cells, 1000))
    with np.errstate(invalid="ignore"):  # a finer cell's ranges may leave A indefinite
        finer = _refined_for_count(bounded, replace(count, max_cells=max_cells), max_remainder)
    return finer if finer and can_bound_quadrature(finer) else problem


def _auxiliary_problem(
    problem: ScalarProblem, share: float, floor: float
) -> tuple[ScalarProblem, float, float]:
    """The problem, value and loss of the count behind `proves_energy_bound`.

    The bound holds if no eigenvalue of this problem lies below the value
    (docs/bounds.md#deep-wells-and-small-cells).
    """
    factor, alpha_factor = 1 / (1 - share), (1 + share) / (1 - share)
    c = problem.coefficients["c"].times(factor)
    auxiliary = problem.with_coefficients({"c": c}, problem.summary)
    if problem.negative_robin:  # only the negative values of α are scaled
        boundary = problem.boundary.mapped(lambda a: np.minimum(a, np.multiply(alpha_factor, a)))
        auxiliary = replace(auxiliary, boundary=boundary)
    return auxiliary, factor * floor, _AUXILIARY_LOSS * share


def _equations_per_cell(dim: int, order: int) -> float:
    """About how many unknowns on facets a count of `order` has for each cell."""
    return (dim + 1) / 2 * comb(order + dim - 1, order)
