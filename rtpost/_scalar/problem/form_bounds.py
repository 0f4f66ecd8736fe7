"""Which poles of c the diffusion can tame, and at what price; see docs/coefficients.md."""

import numpy as np

from rtpost._coefficients.cell_ranges import pole_tolerance
from rtpost._coefficients.poles import LEVELS, POWER_TOLERANCE
from rtpost._coefficients.sites import Subsimplices
from rtpost._mesh.domain import diameters, owned_cells
from rtpost._mesh.primitives import simplices
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_PIECES_PER_HALVING = 256
# Of `hardy_strengths`: the most that has bounds, and the least that may be critical.
MAX_BOUNDED_STRENGTH, CRITICAL_STRENGTH = 2 / 3, 0.99


def form_bounded_pole_heights(problem: ScalarProblem) -> np.ndarray:
    """For each cell, its height over a vertex where c has a pole like 1/r or weaker; or else 0."""
    domain, ranges = problem.domain, problem.summary.ranges
    if domain.dim == 1:
        return _tamed_ends(problem)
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


def traded(problem: ScalarProblem, heights: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """a and m with `side`·(cv, v) ≤ a‖∇v‖² + m‖v‖², in the cells that have such `heights`."""
    dim, ranges = problem.domain.dim, problem.summary.ranges
    if dim == 1:
        return _traded_at_ends(problem, heights, side)
    # Z∫v²/r ≤ Z (t‖∇v‖² + (1/t + dim/H)‖v‖²)/(dim − 1) on a cell of height H, for any t.
    # A curved cell is mapped to a straight one, which changes lengths by factors within 1 ± warp.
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
        steep = residues * (1 + jacobian_deviations) ** 2
        t = np.minimum(heights, ranges["A"].least / (4 * steep))
        return np.where(heights, steep * t, 0), residues * (1 / t + dim / heights)


def hardy_strengths(problem: ScalarProblem) -> np.ndarray:
    """4P/A in each interval that has c ≥ −P/r² at a Dirichlet end, and 0 in others. Collective.

    Hardy's critical strength is 1.
    """
    domain, ranges = problem.domain, problem.summary.ranges
    if domain.dim > 1 or not {"A", "c"} <= ranges.keys():
        return np.zeros(owned_cells(domain))
    found = _inverse_squares(problem, _strong_ends(problem), -1)
    return np.divide(4 * found, ranges["A"].least, out=found, where=found > 0)


def _held_ends(problem: ScalarProblem) -> np.ndarray:
    """Which intervals have a pole of c at a Dirichlet end. In 1D only such an end can tame one."""
    domain, ranges = problem.domain, problem.summary.ranges
    near, lengths = pole_tolerance(domain), diameters(domain)
    # A pole lies on facet f if its barycentric coordinate f vanishes.
    poles = ranges["c"].poles
    held = (problem.facets.dirichlet.T & (poles * lengths <= near)).any(0) & poles.any(0)
    return held & ~ranges["A"].singular


def _strong_ends(problem: ScalarProblem) -> np.ndarray:
    """Those of the `_held_ends` whose pole is stronger than 1/r, but no stronger than 1/r²."""
    c = problem.summary.ranges["c"]
    strong = np.isinf(c.residues) & (c.growth.max(0) < 2 + POWER_TOLERANCE)
    if problem.azimuthal is not None:  # the weight r changes Hardy's constant
        strong &= c.growth[1] < POWER_TOLERANCE
    return _held_ends(problem) & strong


def _tamed_ends(problem: ScalarProblem) -> np.ndarray:
    """The length of each interval whose pole is tamed, and 0 for others. Collective."""
    if "A" not in problem.summary.ranges:
        return 0 * diameters(problem.domain)
    weak = _held_ends(problem) & np.isfinite(problem.summary.ranges["c"].residues)
    strong = _strong_ends(problem) & (hardy_strengths(problem) < CRITICAL_STRENGTH)
    strong &= np.isfinite(_inverse_squares(problem, strong, 1))
    return diameters(problem.domain) * (weak | strong)


def _traded_at_ends(
    problem: ScalarProblem, lengths: np.ndarray, side: int
) -> tuple[np.ndarray, np.ndarray]:
    """a and m with `side`·(cv, v) ≤ a‖v′‖² + m‖v‖², in the cells that have such `lengths`."""
    c, least = problem.summary.ranges["c"], problem.summary.ranges["A"].least
    with np.errstate(all="ignore"):
        # ∫v²/r ≤ t‖v′‖² + ‖v‖²/t for any t, and the last term is not needed if t spans the cell.
        t = np.minimum(lengths, least / (4 * c.residues))
        borrowed, most = c.residues * t, np.where(t < lengths, c.residues / t, 0)
    # Hardy: ∫v²/r² ≤ 4‖v′‖². Below, a c that only repels needs just its least value.
    strong = np.isinf(c.residues) & (lengths > 0)
    borrowed = np.where(strong, 4 * _inverse_squares(problem, strong, side), borrowed)
    most = np.where(strong, np.where((side < 0) & (c.growth[1] < POWER_TOLERANCE), np.inf, 0), most)
    if side < 0:
        # From 3A/4 on, that would trap a mode of its own. For estimates, it is enough that the cell
        # passes the same flux as the true one does, in which the modes grow like r^(1 − share).
        strengths = hardy_strengths(problem).clip(max=1)
        shares = (1 - np.sqrt(1 - strengths)) / 2
        borrowed = np.where(strengths > MAX_BOUNDED_STRENGTH, shares * least, borrowed)
    return np.where(lengths, borrowed, 0), most


def _inverse_squares(problem: ScalarProblem, flags: np.ndarray, side: int) -> np.ndarray:
    """The largest `side`·r²c in the flagged intervals; but 0 for −c if the pole only repels."""
    domain, c = problem.domain, problem.summary.ranges["c"]
    found, near = np.zeros(len(flags)), pole_tolerance(domain)
    flags = flags & ((side > 0) | (c.growth[1] >= POWER_TOLERANCE))
    shares = 0.5 ** (np.arange(LEVELS * _PIECES_PER_HALVING) / _PIECES_PER_HALVING)
    for cells, entries in problem.coefficients["c"].pieces(domain):
        for cell in cells[flags[cells]]:
            (length,) = diameters(domain, cell[None])
            # Nearer than this, rounding blurs the distance from the pole.
            steps = shares[: max(np.sum(shares * length > near), 2)]
            places = steps if c.poles[0, cell] > 0.5 else 1 - steps
            pieces = np.stack([places[:-1], places[1:]], axis=1)[..., None]
            patch = Subsimplices(domain, cell.repeat(len(pieces)), 0.0, pieces)
            with np.errstate(all="ignore"):
                values = patch.range_of(entries.item()).real
                highest = values.high if side > 0 else -values.low
                found[cell] = np.max(highest * (length * steps[:-1]) ** 2)
    return found.clip(0)
