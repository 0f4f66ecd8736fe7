"""Relative form bounds for the poles of c: ±(cv, v) ≤ a‖∇v‖² + m‖v‖² on the cells at a pole.

With such a bound, the comparison problems replace the pole by a constant c and a change of A. The
inequalities are in docs/coefficients.md#a-pole-at-a-vertex, and for intervals in
docs/coefficients.md#poles-in-one-dimension.
"""

import numpy as np

from rtpost._coefficients.cell_ranges import pole_tolerance
from rtpost._coefficients.poles import MAX_HALVINGS, POWER_TOLERANCE
from rtpost._coefficients.sites import Subsimplices
from rtpost._mesh.domain import diameters, owned_cells
from rtpost._mesh.primitives import simplices
from rtpost._scalar.problem.scalar_problem import ScalarProblem

# Limits on the strength g = 4P/A of a pole −P/r² in 1D, as `hardy_strengths` measures it.
MAX_BOUNDED_STRENGTH = 2 / 3  # the largest that gets bounds
CRITICAL_STRENGTH = 0.99  # the least that may be Hardy's critical strength, 1
_PIECES_PER_HALVING = 256  # of the distance from a pole, on each of which r²c is bounded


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


def relative_form_bound(
    problem: ScalarProblem, heights: np.ndarray, side: int
) -> tuple[np.ndarray, np.ndarray]:
    """a and m with `side`·(cv, v) ≤ a‖∇v‖² + m‖v‖², on the cells whose `heights` are not 0."""
    dim, ranges = problem.domain.dim, problem.summary.ranges
    if dim == 1:
        return _relative_form_bound_1d(problem, heights, side)
    # Z∫v²/r ≤ Z (t‖∇v‖² + (1/t + dim/H)‖v‖²)/(dim − 1) on a cell of height H, for any t.
    # Mapping a curved cell to a straight one changes lengths by factors in 1 ± deviation.
    jacobian_deviations, cells = np.zeros(len(heights)), np.flatnonzero(heights)
    jacobian_deviations[cells] = Subsimplices.of_cells(
        problem.domain, cells, 0.0
    ).jacobian_deviations()
    with np.errstate(all="ignore"):
        residues = (
            ranges["c"].residues
            / (dim - 1)
            * (1 + jacobian_deviations) ** dim
            / (1 - jacobian_deviations) ** (dim + 1)
        )
        gradient_residues = residues * (1 + jacobian_deviations) ** 2
        t = np.minimum(heights, ranges["A"].least / (4 * gradient_residues))
        return np.where(heights, gradient_residues * t, 0), residues * (1 / t + dim / heights)


def hardy_strengths(problem: ScalarProblem) -> np.ndarray:
    """4P/A in each interval that has c ≥ −P/r² at a Dirichlet end, and 0 in others. Collective.

    Hardy's inequality bounds the pole if this strength is below 1.
    """
    domain, ranges = problem.domain, problem.summary.ranges
    if domain.dim > 1 or not {"A", "c"} <= ranges.keys():
        return np.zeros(owned_cells(domain))
    found = _inverse_square_constants(problem, _hardy_poles(problem), -1)
    return np.divide(4 * found, ranges["A"].least, out=found, where=found > 0)


def _poles_at_dirichlet_ends(problem: ScalarProblem) -> np.ndarray:
    """Flags for the intervals with a pole of c at a Dirichlet end, where A is not singular."""
    domain, ranges = problem.domain, problem.summary.ranges
    near, lengths = pole_tolerance(domain), diameters(domain)
    # A pole lies on facet f if its barycentric coordinate f vanishes.
    poles = ranges["c"].poles
    at_dirichlet_end = (problem.facets.dirichlet.T & (poles * lengths <= near)).any(0) & poles.any(
        0
    )
    return at_dirichlet_end & ~ranges["A"].singular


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
    gradient_term = np.where(
        strong, 4 * _inverse_square_constants(problem, strong, side), gradient_term
    )
    mass_term = np.where(
        strong, np.where((side < 0) & (c.growth[1] < POWER_TOLERANCE), np.inf, 0), mass_term
    )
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
