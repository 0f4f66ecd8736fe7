"""Proofs that at most, or at least, so many eigenvalues lie below a value; see docs/bounds.md."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import comb, factorial

import numpy as np

from rtpost._mesh.domain import Domain, layout_of, longest_edges
from rtpost._mesh.layout import GEOMETRY
from rtpost._mesh.refinement.bisection import as_refinable, divisible_cells, rebalanced, split_edges
from rtpost._runtime.parallel import global_any, global_sum
from rtpost._scalar import batched
from rtpost._scalar.cells.poincare import legendre_constant
from rtpost._scalar.cells.remainders import can_bound_quadrature
from rtpost._scalar.cells.weakened_form import axial_losses, cell_losses, squared_phases, vagueness
from rtpost._scalar.problem.scalar_problem import ScalarProblem

LOWER, UPPER = 1, -1  # the side of the eigenvalues on which a separator gives bounds
_MARGIN = 1e-14  # relative; counts are taken so far beyond s, to clear the rounding of c − sρ
_MAX_LOSS = 0.4
_MAX_ROUNDS = 40  # of refinement; each at least bisects every cell that is too large
_LEAST_EQUATIONS = 150_000  # that a count may have, however low `max_unknowns` is
_SPARE_DEGREES = {1: (4, 8, 16, 24), 2: (4, 8, 12), 3: (2, 4, 6)}  # of a count's rule, by dimension
_LENIENCE = 8
_MOST_GROWTH = 16  # of a count's mesh, for the sake of remainders
_FILL = {1: 10, 2: 1, 3: 4}  # by dimension: how much dearer an equation is to factor


@dataclass(frozen=True)
class Separator:
    """At most `below` eigenvalues are smaller than `value`; or at least, if `side` is `UPPER`."""

    value: float
    below: int
    side: int = LOWER
    order: int = 0  # of its proof
    loss: float = 1.0  # the relative error that its proof was meant to stay within
    sampled: bool = False  # whether its proof holds only up to quadrature


class EigenvalueCounter:
    """Makes the separators of one `side`, for a solve whose ψ's have the given `degree`."""

    def __init__(self, problem: ScalarProblem, side: int, degree: int, max_unknowns: float) -> None:
        self._problem, self.side, self._degree = problem, side, degree
        dim, cells = problem.domain.dim, problem.domain.cells
        self._limit = max(max_unknowns / _FILL[dim], _LEAST_EQUATIONS, (dim + 1) * cells)
        self.with_quadrature_bounds = can_bound_quadrature(problem)

    def count(self, value: float, loss: float, least_order: int = 0) -> Separator | None:
        """The separator at `value`, from a form whose waves err by about `loss`, relatively.

        None if that form would be too large. Collective.
        """
        problem, dim = self._problem, self._problem.domain.dim
        least_order = max(least_order, int(problem.azimuthal is not None))  # which holds r
        beyond = value + self.side * _MARGIN * (abs(value) + problem.summary.scale)
        order = self._cheapest_order(beyond, loss, least_order)
        cells = self._limit / _equations_per_cell(dim, order)
        finer = _resolving(problem, beyond, order, loss, cells, self.side)
        if finer and self.with_quadrature_bounds:
            # Few modes live where the remainders are largest, so a first try allows for more.
            doubt = loss * (1 if least_order else _LENIENCE)
            finer = _enclosing(finer, beyond, order, loss, doubt, cells, self.side) or finer
        if finer is None:
            return None
        if self.side == LOWER:
            below = batched.weakened_count(finer, order, beyond)
        else:
            below = batched.conforming_count(finer, order + 1, beyond)
        return Separator(
            value, below, self.side, order, loss, sampled=not finer.quadrature_is_bounded
        )

    def counts(self, value: float, loss: float, least_order: int = 0) -> Iterator[Separator]:
        """Ever sharper separators at `value`, up to one that is as sharp as the ψ's are.

        Waves are all that `loss` foresees. At corners and in walls, only the solve's order will do.
        """
        while found := self.count(value, loss, least_order):
            yield found
            if found.order >= self._degree:
                return
            least_order = max(found.order + 1, self._degree - 2)

    def renewed(self, separator: Separator) -> Separator | None:
        """A separator of a similar problem, proved for this one in the same way."""
        return self.count(separator.value, separator.loss, separator.order)

    def _cheapest_order(self, value: float, loss: float, least: int) -> int:
        problem, dim = self._problem, self._problem.domain.dim
        phases = squared_phases(problem, value)
        # At any order, a curved cell costs about as much as its map has nodes.
        geometry = layout_of(problem.domain).fields.get(GEOMETRY)
        nodes = geometry.values.shape[1] if geometry else 0

        def cost(order: int) -> float:
            excess = phases * legendre_constant(dim, order) / allowed_theta(dim, order, loss)
            cells = global_sum(problem.domain.comm, np.sum(np.maximum(excess, 1) ** (dim / 2)))
            return cells * (_equations_per_cell(dim, order) ** 2 + nodes)

        return min(range(least, max(least, self._degree, 4) + 1), key=cost)


def proves_energy_bound(
    problem: ScalarProblem, max_unknowns: float, share: float, floor: float, *, surely: bool = False
) -> bool:
    """Whether it can be proved that a(v, v) ≥ share·((A∇v, ∇v) + ⟨|α|v, v⟩) + floor·(ρv, v).

    If `surely`, the proof must not rest on samples.
    """
    rest, value, loss = _surplus(problem, share, floor)
    found = EigenvalueCounter(rest, LOWER, 0, max_unknowns).count(value, loss)
    return found is not None and not (found.below or (surely and found.sampled))


def mesh_for_all(
    problem: ScalarProblem,
    separators: list[Separator],
    norms: list[batched.CoerciveNorm],
    order: int,
    max_cells: float,
) -> Domain | None:
    """One mesh on which counts of this `order` can prove them all, unless it is too large."""
    needs = [(problem, one.value, one.loss) for one in separators]
    needs += [_surplus(problem, one.share, one.floor) for one in norms if one.share < 1]
    domain = problem.domain
    for counted, value, loss in needs:
        if not (
            finer := _resolving(counted.moved_to(domain), value, order, loss, max_cells, LOWER)
        ):
            return None
        domain = finer.domain
    return domain


def _surplus(
    problem: ScalarProblem, share: float, floor: float
) -> tuple[ScalarProblem, float, float]:
    """A problem, a value that is below its eigenvalues if `proves_energy_bound`, and a count's loss."""
    factor, on_pulls = 1 / (1 - share), (1 + share) / (1 - share)
    rest = problem.with_coefficients(
        {"c": problem.coefficients["c"].times(factor)}, problem.summary
    )
    if problem.negative_robin:
        boundary = problem.boundary.mapped(lambda a: np.minimum(a, np.multiply(on_pulls, a)))
        rest = replace(rest, boundary=boundary)
    return rest, factor * floor, 0.4 * share


def _equations_per_cell(dim: int, order: int) -> float:
    return (dim + 1) / 2 * comb(order + dim - 1, order)


def allowed_theta(dim: int, order: int, loss: float) -> float:
    """The θ_K at which a wave loses `loss`: θ_K times the share of energy that P_order misses."""
    missed = (32 * legendre_constant(dim, order)) ** -order / factorial(order) ** 2
    return min((loss / missed) ** (1 / (order + 1)), _MAX_LOSS)


def _enclosing(
    problem: ScalarProblem,
    value: float,
    order: int,
    loss: float,
    doubt: float,
    max_cells: float,
    side: int,
) -> ScalarProblem | None:
    """As `_resolving`, with remainders that cost at most `doubt`. A finer rule is tried first."""
    for degree in _SPARE_DEGREES[problem.domain.dim]:
        problem = problem.with_quadrature_bounds(degree)
        if not global_any(problem.domain.comm, vagueness(problem, value, order) > doubt):
            break
    most = min(max_cells, _MOST_GROWTH * max(problem.domain.cells, 1000))
    with np.errstate(invalid="ignore"):  # a finer cell's ranges may leave A indefinite
        found = _resolving(problem, value, order, loss, most, side, doubt)
    return found if found and can_bound_quadrature(found) else None


def _resolving(
    problem: ScalarProblem,
    value: float,
    order: int,
    loss: float,
    max_cells: float,
    side: int,
    doubt: float = 1.0,
) -> ScalarProblem | None:
    """The problem on a mesh that suits the `loss` at `value`, or None if it would be too large."""
    dim, comm = problem.domain.dim, problem.domain.comm
    theta = allowed_theta(dim, order, loss)
    for _ in range(_MAX_ROUNDS):
        excess = cell_losses(problem, value, order, doubt, theta) / theta
        excess = np.nan_to_num(excess, nan=np.inf)
        if side == LOWER and problem.azimuthal is not None:
            # Those cells are of the order 0, so the higher orders of later tries ask for more.
            excess = np.maximum(excess, np.sqrt(axial_losses(problem, value) * order / loss))
        if global_sum(comm, np.sum(excess.clip(1, 1e100) ** (dim / 2))) > max_cells:
            return None
        if not global_any(comm, excess > 1):
            return problem
        if (domain := as_refinable(problem.domain)) is not problem.domain:
            problem = problem.moved_to(domain)
            continue
        if global_any(comm, ~divisible_cells(domain) & (excess > 1)):
            return None
        # Halving a cell quarters θ; where less will do, one bisection is the smaller step.
        edges = longest_edges(domain) | (excess > 2)[:, None]
        finer, _ = split_edges(domain, edges & (excess > 1)[:, None])
        problem = problem.moved_to(rebalanced(finer))
    return None
