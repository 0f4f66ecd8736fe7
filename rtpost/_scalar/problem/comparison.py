"""The comparison problems: two with smooth coefficients, whose eigenvalues enclose a problem's.

See docs/coefficients.md#the-comparison-problems. Eigenvalues rise with A and c, and fall with
ρ. So on each cell where samples may miss something, the problem below moves each coefficient by its
oscillation so as to lower the eigenvalues, and the problem above so as to raise them. Start at
`comparison_problems`.

A pole of c is replaced by a constant c and a change of A. That rests on a *relative form bound*,
±(cv, v) ≤ a‖∇v‖² + m‖v‖² on the cells at the pole. See docs/coefficients.md#a-pole-at-a-vertex, and
for intervals docs/coefficients.md#poles-in-one-dimension.
"""

from dataclasses import dataclass, replace

import numpy as np

from rtpost._coefficients.cell_expansions import CellExpansions
from rtpost._coefficients.cell_ranges import CellRanges, pole_tolerance
from rtpost._coefficients.coefficient import Coefficient
from rtpost._coefficients.poles import MAX_HALVINGS, POWER_TOLERANCE
from rtpost._coefficients.sites import SamplePoints, Subsimplices
from rtpost._mesh import simplices
from rtpost._mesh.domain import Domain, diameters, extent, num_owned_cells, with_fields
from rtpost._mesh.reference_cell import CellPolynomial
from rtpost._runtime.parallel import global_min
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.problem.summary import potential_lower_bounds

# Limits on the strength g = 4P/A of a pole −P/r² in 1D, as `hardy_strengths` measures it.
MAX_BOUNDED_STRENGTH = 2 / 3  # the largest that gets bounds
CRITICAL_STRENGTH = 0.99  # the least that may be Hardy's critical strength, 1
_PIECES_PER_HALVING = 256  # of the distance from a pole, on each of which r²c is bounded
_NEGLIGIBLE_OSCILLATION = 10 * np.finfo(float).eps  # relatively; less is lost in rounding


@dataclass(frozen=True)
class _Perturbation:
    """A change of a coefficient: move by `step`, but not past `limit`, then multiply by `factor`.

    All three broadcast to (*the coefficient's shape, cells).
    """

    step: np.ndarray
    limit: np.ndarray
    factor: np.ndarray | float = 1.0


class _PerturbedCoefficient(Coefficient):
    """A coefficient perturbed downwards (`side` −1) or upwards (1).

    The perturbation is stored in cellwise `fields` of the domain, so that it follows refinement.
    """

    def __init__(self, base: Coefficient, side: int, perturbation: _Perturbation) -> None:
        self.name, self.shape, self.cellwise_constant = base.name, base.shape, False
        self._base, self._side, self.region_entries = base, side, base.region_entries
        size = int(np.prod(base.shape))
        arrays = np.broadcast_arrays(perturbation.step, perturbation.limit, perturbation.factor)
        self.fields = {
            f"{base.name}:{key}": CellPolynomial(0, values.reshape(size, -1).T[:, None])
            for key, values in zip(("step", "limit", "factor"), arrays, strict=True)
        }

    def at(self, site: SamplePoints) -> np.ndarray:
        values = self._base.at(site)
        perturbed = self._perturbed(values.real, site)
        return perturbed + 1j * values.imag if np.iscomplexobj(values) else perturbed

    def value_range(self, site: SamplePoints, margin: float) -> np.ndarray:
        return self._perturbed(self._base.value_range(site, margin), site)

    def expansions(self, domain: Domain, margin: float, halvings: np.ndarray) -> CellExpansions:
        base = self._base.expansions(domain, margin, halvings)
        site = SamplePoints(domain, np.zeros((1, domain.dim)), slice(0, num_owned_cells(domain)))
        low, high = (
            self._perturbed(end[..., None, :], site)[..., 0, :] for end in (base.low, base.high)
        )
        return base.transformed(low, high, site.field([*self.fields][-1], self.shape)[..., 0, :])

    def _perturbed(self, values: np.ndarray, site: SamplePoints) -> np.ndarray:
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
        return np.zeros(num_owned_cells(problem.domain), bool)
    size = np.maximum(-m.low, m.high) + 1 / extent(problem.domain)
    return (m.oscillation > _NEGLIGIBLE_OSCILLATION * size).any(0)


def _comparison_problem(problem: ScalarProblem, side: int, depth: float) -> ScalarProblem:
    """The problem below (`side` −1) or above (1). Collective."""
    summary = problem.summary
    ranges, perturbations = summary.ranges, {}
    gradient_term: np.ndarray | float = 0.0
    step = np.zeros(num_owned_cells(problem.domain))
    limit = step + side * np.inf
    if c := ranges.get("c"):
        step, limit = c.oscillation, c.high if side > 0 else c.low
        if "c" in summary.singular and "A" in ranges:
            heights = form_bounded_pole_heights(problem)
            gradient_term, mass_term = _relative_form_bound(problem, heights, side)
            mass_term = np.minimum(side * limit, mass_term)
            step = np.where(heights, np.inf, step)
            limit = np.where(heights, side * mass_term, limit)
    if rho := ranges.get("rho"):
        # It is c + depth·ρ that is positive, and so must keep its side when ρ moves.
        # The true ρ and the moved one may lie on opposite sides of a sample.
        rho_effect = depth * np.fmin(2 * rho.oscillation, rho.high - rho.low)
        step, limit = step + rho_effect, limit + side * rho_effect
    perturbations["c"] = _Perturbation(step, limit)
    if A := ranges.get("A"):
        perturbations["A"] = _diffusion_perturbation(A, side, gradient_term)
    if rho:
        least = np.maximum(rho.low, 1e-300) * ~problem.massless
        perturbations["rho"] = _Perturbation(rho.oscillation, rho.high if side < 0 else least)
    changed = {
        name: _PerturbedCoefficient(
            problem.coefficients[name], -side if name == "rho" else side, perturbation
        )
        for name, perturbation in perturbations.items()
    }
    floor = summary.floor
    if side < 0 and rho:
        low = limit if c else np.minimum(floor * rho.low, floor * rho.high) - step
        floor = global_min(problem.domain.comm, potential_lower_bounds(low, rho))
        floor = min(floor, 0) if problem.boundary.steklov_density else floor
    if side > 0:  # capping c and raising ρ against extreme contrast would lower its eigenvalues
        summary = replace(summary, c_contrast=0.0, rho_contrast=0.0)
    if problem.boundary.formulas:
        boundary, fields = problem.boundary.perturbed(side, problem.facets)
        problem = replace(problem, boundary=boundary, domain=with_fields(problem.domain, fields))
    return problem.with_coefficients(changed, replace(summary, floor=floor, ranges={}))


def _diffusion_perturbation(
    A: CellRanges, side: int, gradient_term: np.ndarray | float
) -> _Perturbation:
    """The perturbation of A; see docs/coefficients.md#special-cases.

    The diagonal also takes up the oscillation of the other entries, and the `gradient_term` of the
    relative form bound of c's poles.
    """
    ends = A.high if side > 0 else A.low
    # Where A vanishes, nothing can be subtracted from it.
    vanishing = A.singular & (side < 0)
    oscillation, factor = np.where(vanishing, 0, A.oscillation), np.where(vanishing, A.dip, 1)
    if oscillation.ndim == 1:
        return _Perturbation(oscillation + gradient_term, ends + side * gradient_term, factor)
    diagonal = np.eye(len(oscillation))[..., None]
    extra = diagonal * ((oscillation * (1 - diagonal)).sum(1) + gradient_term)
    step, limit = diagonal * oscillation + extra, ends + side * extra
    if side > 0:
        return _Perturbation(step, limit)
    # Where that might leave it indefinite, its least eigenvalue serves in all directions.
    coupled = ((1 - diagonal) * np.maximum(-A.low, A.high)).any((0, 1))
    weak = coupled & (oscillation.sum(1).max(0) > A.least / 2) & ~A.singular
    limit = np.where(weak, diagonal * (A.least - gradient_term), limit)
    return _Perturbation(np.where(weak, np.inf, step), limit, factor)


def form_bounded_pole_heights(problem: ScalarProblem) -> np.ndarray:
    """Each cell's height over a vertex where c has a pole with a relative form bound; or else 0.

    In 2D and 3D, that is a pole like 1/r or weaker. In 1D it lies at a Dirichlet end. Collective.
    """
    domain, ranges = problem.domain, problem.summary.ranges
    if domain.dim == 1:
        return _form_bounded_lengths(problem)
    near, c = pole_tolerance(domain), ranges["c"]
    found = np.zeros(len(c.low))
    cells = np.flatnonzero(c.poles.any(0) & np.isfinite(c.residues))
    if "A" in ranges:
        cells = cells[~ranges["A"].singular[cells]]
        cells = cells[Subsimplices.of_cells(domain, cells, 0.0).jacobian_deviations() < 1]
        vertices = Subsimplices.of_cells(domain, cells, 0.0).points.transpose(2, 0, 1)
        vertex = (np.arange(len(cells)), c.poles.argmax(0)[cells])
        offsets = np.einsum("vc,cva->ca", c.poles[:, cells], vertices - vertices[vertex][:, None])
        found[cells] = (abs(offsets).max(1) <= near) * simplices.heights(vertices)[vertex]
    return found


def _relative_form_bound(
    problem: ScalarProblem, heights: np.ndarray, side: int
) -> tuple[np.ndarray, np.ndarray]:
    """a and m with `side`·(cv, v) ≤ a‖∇v‖² + m‖v‖², on the cells whose `heights` are not 0."""
    dim, ranges = problem.domain.dim, problem.summary.ranges
    if dim == 1:
        return _relative_form_bound_1d(problem, heights, side)
    # Z∫v²/r ≤ Z (t‖∇v‖² + (1/t + dim/H)‖v‖²)/(dim − 1) on a cell of height H, for any t.
    # Mapping a curved cell to a straight one changes lengths by factors in 1 ± deviation.
    deviations, cells = np.zeros(len(heights)), np.flatnonzero(heights)
    deviations[cells] = Subsimplices.of_cells(problem.domain, cells, 0.0).jacobian_deviations()
    with np.errstate(all="ignore"):
        stretch, shrinkage = 1 + deviations, 1 - deviations
        residues = ranges["c"].residues / (dim - 1) * stretch**dim / shrinkage ** (dim + 1)
        gradient_residues = residues * stretch**2
        t = np.minimum(heights, ranges["A"].least / (4 * gradient_residues))
        return np.where(heights, gradient_residues * t, 0), residues * (1 / t + dim / heights)


def hardy_strengths(problem: ScalarProblem) -> np.ndarray:
    """4P/A in each interval that has c ≥ −P/r² at a Dirichlet end, and 0 in others. Collective.

    Hardy's inequality bounds the pole if this strength is below 1.
    """
    domain, ranges = problem.domain, problem.summary.ranges
    if domain.dim > 1 or not {"A", "c"} <= ranges.keys():
        return np.zeros(num_owned_cells(domain))
    found = _inverse_square_constants(problem, _hardy_poles(problem), -1)
    return np.divide(4 * found, ranges["A"].least, out=found, where=found > 0)


def _poles_at_dirichlet_ends(problem: ScalarProblem) -> np.ndarray:
    """Flags for the intervals with a pole of c at a Dirichlet end, where A is not singular."""
    domain, ranges = problem.domain, problem.summary.ranges
    near, lengths = pole_tolerance(domain), diameters(domain)
    # A pole lies on facet f if its barycentric coordinate f vanishes.
    poles = ranges["c"].poles
    at_dirichlet_end = (problem.facets.dirichlet.T & (poles * lengths <= near)).any(0)
    return at_dirichlet_end & poles.any(0) & ~ranges["A"].singular


def _hardy_poles(problem: ScalarProblem) -> np.ndarray:
    """Flags for the poles at Dirichlet ends that are stronger than 1/r, and at most like 1/r²."""
    c = problem.summary.ranges["c"]
    strong = np.isinf(c.residues) & (c.growth.max(0) < 2 + POWER_TOLERANCE)
    if problem.azimuthal is not None:  # the weight r changes Hardy's constant
        strong &= c.growth[1] < POWER_TOLERANCE
    return _poles_at_dirichlet_ends(problem) & strong


def _form_bounded_lengths(problem: ScalarProblem) -> np.ndarray:
    """The length of each interval whose pole has a relative form bound, and else 0. Collective."""
    if "A" not in problem.summary.ranges:
        return 0 * diameters(problem.domain)
    weak = _poles_at_dirichlet_ends(problem) & np.isfinite(problem.summary.ranges["c"].residues)
    strong = _hardy_poles(problem) & (hardy_strengths(problem) < CRITICAL_STRENGTH)
    strong &= np.isfinite(_inverse_square_constants(problem, strong, 1))
    return diameters(problem.domain) * (weak | strong)


def _relative_form_bound_1d(
    problem: ScalarProblem, lengths: np.ndarray, side: int
) -> tuple[np.ndarray, np.ndarray]:
    """a and m with `side`·(cv, v) ≤ a‖v′‖² + m‖v‖², on the intervals whose `lengths` are not 0."""
    c, least = problem.summary.ranges["c"], problem.summary.ranges["A"].least
    with np.errstate(all="ignore"):
        # ∫v²/r ≤ t‖v′‖² + ‖v‖²/t for any t, and the last term is not needed if t spans the cell.
        t = np.minimum(lengths, least / (4 * c.residues))
        gradient_term, mass_term = c.residues * t, np.where(t < lengths, c.residues / t, 0)
    # Hardy: ∫v²/r² ≤ 4‖v′‖². Below, a c that only repels needs just its least value.
    strong = np.isinf(c.residues) & (lengths > 0)
    hardy_term = 4 * _inverse_square_constants(problem, strong, side)
    repelling = (side < 0) & (c.growth[1] < POWER_TOLERANCE)
    gradient_term = np.where(strong, hardy_term, gradient_term)
    mass_term = np.where(strong, np.where(repelling, np.inf, 0), mass_term)
    if side < 0:
        # From 3A/4 on, that would trap a mode of its own. For estimates, it is enough that the cell
        # passes the same flux as the true one does, in which the modes grow like r^(1 − share).
        strengths = hardy_strengths(problem).clip(max=1)
        shares = (1 - np.sqrt(1 - strengths)) / 2
        gradient_term = np.where(strengths > MAX_BOUNDED_STRENGTH, shares * least, gradient_term)
    return np.where(lengths, gradient_term, 0), mass_term


def _inverse_square_constants(problem: ScalarProblem, flags: np.ndarray, side: int) -> np.ndarray:
    """The largest `side`·r²c in the flagged intervals; but 0 for −c if the pole only repels."""
    domain, c = problem.domain, problem.summary.ranges["c"]
    found, near = np.zeros(len(flags)), pole_tolerance(domain)
    flags = flags & ((side > 0) | (c.growth[1] >= POWER_TOLERANCE))
    shares = 0.5 ** (np.arange(MAX_HALVINGS * _PIECES_PER_HALVING) / _PIECES_PER_HALVING)
    for cells, entries in problem.coefficients["c"].pieces(domain):
        for cell in cells[flags[cells]]:
            (length,) = diameters(domain, cell[None])
            # Nearer than this, rounding blurs the distance from the pole.
            steps = shares[: max(np.sum(shares * length > near), 2)]
            places = steps if c.poles[0, cell] > 0.5 else 1 - steps
            pieces = np.stack([places[:-1], places[1:]], axis=1)[..., None]
            intervals = Subsimplices(domain, cell.repeat(len(pieces)), 0.0, pieces)
            with np.errstate(all="ignore"):
                values = intervals.range_of(entries.item()).real
                highest = values.high if side > 0 else -values.low
                found[cell] = np.max(highest * (length * steps[:-1]) ** 2)
    return found.clip(0)
