"""The comparison problems: two with smooth coefficients, whose eigenvalues enclose a problem's.

See docs/coefficients.md#the-problems-below-and-above. Eigenvalues rise with A and c, and fall with
ρ. So on each cell where samples may miss something, the problem below moves each coefficient by its
oscillation so as to lower the eigenvalues, and the problem above so as to raise them.
"""

from dataclasses import dataclass, replace

import numpy as np

from rtpost._coefficients.cell_expansions import CellExpansions
from rtpost._coefficients.cell_ranges import CellRanges
from rtpost._coefficients.coefficient import Coefficient
from rtpost._coefficients.sites import SamplePoints
from rtpost._mesh.domain import Domain, extent, owned_cells, with_fields
from rtpost._mesh.primitives.reference_cell import CellPolynomial
from rtpost._runtime.parallel import global_min
from rtpost._scalar.problem.form_bounds import form_bounded_pole_heights, relative_form_bound
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.problem.summary import potential_lower_bounds

_NEGLIGIBLE_OSCILLATION = 10 * np.finfo(float).eps  # relatively; less is lost in rounding


@dataclass(frozen=True)
class _Push:
    """A change of a coefficient: move by `step`, but not past `limit`, then multiply by `factor`.

    All three broadcast to (*the coefficient's shape, cells).
    """

    step: np.ndarray
    limit: np.ndarray
    factor: np.ndarray | float = 1.0


class _PushedCoefficient(Coefficient):
    """A coefficient pushed down (`side` −1) or up (1).

    The push is stored in cellwise `fields` of the domain, so that it follows refinement.
    """

    def __init__(self, base: Coefficient, side: int, push: _Push) -> None:
        self.name, self.shape, self.cellwise_constant = base.name, base.shape, False
        self._base, self._side, self.region_entries = base, side, base.region_entries
        size = int(np.prod(base.shape))
        arrays = np.broadcast_arrays(push.step, push.limit, push.factor)
        self.fields = {
            f"{base.name}:{key}": CellPolynomial(0, values.reshape(size, -1).T[:, None])
            for key, values in zip(("step", "limit", "factor"), arrays, strict=True)
        }

    def at(self, site: SamplePoints) -> np.ndarray:
        values = self._base.at(site)
        pushed = self._pushed(values.real, site)
        return pushed + 1j * values.imag if np.iscomplexobj(values) else pushed

    def value_range(self, site: SamplePoints, margin: float) -> np.ndarray:
        return self._pushed(self._base.value_range(site, margin), site)

    def expansions(self, domain: Domain, margin: float, halvings: np.ndarray) -> CellExpansions:
        base = self._base.expansions(domain, margin, halvings)
        site = SamplePoints(domain, np.zeros((1, domain.dim)), slice(0, owned_cells(domain)))
        low, high = (
            self._pushed(end[..., None, :], site)[..., 0, :] for end in (base.low, base.high)
        )
        return base.transformed(low, high, site.field([*self.fields][-1], self.shape)[..., 0, :])

    def _pushed(self, values: np.ndarray, site: SamplePoints) -> np.ndarray:
        step, limit, factor = (site.field(key, self.shape) for key in self.fields)
        return factor * self._side * np.minimum(self._side * values + step, self._side * limit)


def comparison_problems(
    problem: ScalarProblem, depth: float
) -> tuple[ScalarProblem, ScalarProblem]:
    """The problems below and above `problem`, for eigenvalues above −`depth`. Collective."""
    return _comparison_problem(problem, -1, depth), _comparison_problem(problem, 1, depth)


def nonsmooth_cells(problem: ScalarProblem) -> np.ndarray:
    """Flags for this rank's cells on which a coefficient or α has an oscillation or a pole."""
    facets = problem.facets
    flags = (facets.oscillation > _NEGLIGIBLE_OSCILLATION * abs(facets.value_range).max(0)).any(1)
    for name, one in problem.summary.ranges.items():
        size = np.nan_to_num(np.maximum(-one.low, one.high), posinf=0)
        if name == "c" and (rho := problem.summary.ranges.get("rho")):
            size = size + problem.summary.scale * rho.low
        oscillation = one.oscillation + one.imaginary_oscillation
        oscillating = (oscillation > _NEGLIGIBLE_OSCILLATION * size) | one.poles.any(0)
        flags |= oscillating.any(tuple(range(oscillating.ndim - 1)))
    return flags


def nonsmooth_magnetic_cells(problem: ScalarProblem) -> np.ndarray:
    """Flags for the cells on which the magnetic potential has an oscillation. Collective.

    The comparison problems do not cover these, since eigenvalues are not monotone in the potential.
    """
    if not (m := problem.summary.ranges.get("magnetic")):
        return np.zeros(owned_cells(problem.domain), bool)
    size = np.maximum(-m.low, m.high) + 1 / extent(problem.domain)
    return (m.oscillation > _NEGLIGIBLE_OSCILLATION * size).any(0)


def _comparison_problem(problem: ScalarProblem, side: int, depth: float) -> ScalarProblem:
    """The problem below (`side` −1) or above (1). Collective."""
    summary = problem.summary
    ranges, pushes = summary.ranges, {}
    gradient_term: np.ndarray | float = 0.0
    step = np.zeros(owned_cells(problem.domain))
    limit = step + side * np.inf
    if c := ranges.get("c"):
        step, limit = c.oscillation, c.high if side > 0 else c.low
        if "c" in summary.singular and "A" in ranges:
            heights = form_bounded_pole_heights(problem)
            gradient_term, mass_term = relative_form_bound(problem, heights, side)
            mass_term = np.minimum(side * limit, mass_term)
            step = np.where(heights, np.inf, step)
            limit = np.where(heights, side * mass_term, limit)
    if rho := ranges.get("rho"):
        # It is c + depth·ρ that is positive, and so must keep its side when ρ moves.
        # The true ρ and the moved one may lie on opposite sides of a sample.
        rho_effect = depth * np.fmin(2 * rho.oscillation, rho.high - rho.low)
        step, limit = step + rho_effect, limit + side * rho_effect
    pushes["c"] = _Push(step, limit)
    if A := ranges.get("A"):
        pushes["A"] = _diffusion_push(A, side, gradient_term)
    if rho := ranges.get("rho"):
        least = np.maximum(rho.low, 1e-300) * ~problem.massless
        pushes["rho"] = _Push(rho.oscillation, rho.high if side < 0 else least)
    changed = {
        name: _PushedCoefficient(problem.coefficients[name], -side if name == "rho" else side, push)
        for name, push in pushes.items()
    }
    floor = summary.floor
    if side < 0 and rho:
        low = limit if c else np.minimum(floor * rho.low, floor * rho.high) - step
        floor = global_min(problem.domain.comm, potential_lower_bounds(low, rho))
        floor = min(floor, 0) if problem.boundary.steklov_density else floor
    if side > 0:  # capping c and raising ρ against extreme contrast would lower its eigenvalues
        summary = replace(summary, c_contrast=0.0, rho_contrast=0.0)
    if problem.boundary.formulas:
        boundary, fields = problem.boundary.pushed(side, problem.facets)
        problem = replace(problem, boundary=boundary, domain=with_fields(problem.domain, fields))
    return problem.with_coefficients(changed, replace(summary, floor=floor, ranges={}))


def _diffusion_push(A: CellRanges, side: int, gradient_term: np.ndarray | float) -> _Push:
    """The push of A; see docs/coefficients.md#special-cases.

    The diagonal also takes up the oscillation of the other entries, and the `gradient_term` of the
    relative form bound of c's poles.
    """
    ends = A.high if side > 0 else A.low
    # Where A vanishes, nothing can be subtracted from it.
    vanishing = A.singular & (side < 0)
    oscillation, factor = np.where(vanishing, 0, A.oscillation), np.where(vanishing, A.dip, 1)
    if oscillation.ndim == 1:
        return _Push(oscillation + gradient_term, ends + side * gradient_term, factor)
    diagonal = np.eye(len(oscillation))[..., None]
    extra = diagonal * ((oscillation * (1 - diagonal)).sum(1) + gradient_term)
    step, limit = diagonal * oscillation + extra, ends + side * extra
    if side > 0:
        return _Push(step, limit)
    # Where that might leave it indefinite, its least eigenvalue serves in all directions.
    coupled = ((1 - diagonal) * np.maximum(-A.low, A.high)).any((0, 1))
    weak = coupled & (oscillation.sum(1).max(0) > A.least / 2) & ~A.singular
    limit = np.where(weak, diagonal * (A.least - gradient_term), limit)
    return _Push(np.where(weak, np.inf, step), limit, factor)
