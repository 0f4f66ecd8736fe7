"""Which poles of c the diffusion can tame, and at what price; see docs/coefficients.md."""

import numpy as np

from rtpost._mesh import simplices
from rtpost._mesh.domain import diameters, owned_cells
from rtpost._problem.patch import Patch
from rtpost._problem.poles import DOUBT, LEVELS
from rtpost._problem.spread import pole_distance
from rtpost._problem.statement import Statement

_PIECES_PER_HALVING = 256
# Of `attractions`: the most that has bounds, and the least that may be critical.
BOUNDED, CRITICAL = 2 / 3, 0.99


def tamed_poles(problem: Statement) -> np.ndarray:
    """For each cell, its height over a vertex where c has a pole like 1/r or weaker; or else 0."""
    domain, spreads = problem.domain, problem.survey.spreads
    if domain.dim == 1:
        return _tamed_ends(problem)
    near, c = pole_distance(domain), spreads["c"]
    found = np.zeros(len(c.low))
    cells = np.flatnonzero(c.poles.any(0) & np.isfinite(c.residues))
    if "A" in spreads:
        cells = cells[~spreads["A"].singular[cells]]
        cells = cells[Patch.of_cells(domain, cells, 0.0).warps() < 1]
        vertices = Patch.of_cells(domain, cells, 0.0).points.transpose(2, 0, 1)
        vertex = (np.arange(len(cells)), c.poles.argmax(0)[cells])
        offsets = np.einsum("vc,cva->ca", c.poles[:, cells], vertices - vertices[vertex][:, None])
        found[cells] = (abs(offsets).max(1) <= near) * simplices.heights(vertices)[vertex]
    return found


def traded(problem: Statement, heights: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """a and m with `side`·(cv, v) ≤ a‖∇v‖² + m‖v‖², in the cells that have such `heights`."""
    dim, spreads = problem.domain.dim, problem.survey.spreads
    if dim == 1:
        return _traded_at_ends(problem, heights, side)
    # Z∫v²/r ≤ Z (t‖∇v‖² + (1/t + dim/H)‖v‖²)/(dim − 1) on a cell of height H, for any t.
    # A curved cell is mapped to a straight one, which changes lengths by factors within 1 ± warp.
    warps, cells = np.zeros(len(heights)), np.flatnonzero(heights)
    warps[cells] = Patch.of_cells(problem.domain, cells, 0.0).warps()
    with np.errstate(all="ignore"):
        residues = spreads["c"].residues / (dim - 1) * (1 + warps) ** dim / (1 - warps) ** (dim + 1)
        steep = residues * (1 + warps) ** 2
        t = np.minimum(heights, spreads["A"].least / (4 * steep))
        return np.where(heights, steep * t, 0), residues * (1 / t + dim / heights)


def attractions(problem: Statement) -> np.ndarray:
    """4P/A in each interval that has c ≥ −P/r² at a Dirichlet end, and 0 in others. Collective.

    Hardy's critical strength is 1.
    """
    domain, spreads = problem.domain, problem.survey.spreads
    if domain.dim > 1 or not {"A", "c"} <= spreads.keys():
        return np.zeros(owned_cells(domain))
    found = _inverse_squares(problem, _strong_ends(problem), -1)
    return np.divide(4 * found, spreads["A"].least, out=found, where=found > 0)


def _held_ends(problem: Statement) -> np.ndarray:
    """Which intervals have a pole of c at a Dirichlet end. In 1D only such an end can tame one."""
    domain, spreads = problem.domain, problem.survey.spreads
    near, lengths = pole_distance(domain), diameters(domain)
    # A pole lies on facet f if its barycentric coordinate f vanishes.
    poles = spreads["c"].poles
    held = (problem.facets.dirichlet.T & (poles * lengths <= near)).any(0) & poles.any(0)
    return held & ~spreads["A"].singular


def _strong_ends(problem: Statement) -> np.ndarray:
    """Those of the `_held_ends` whose pole is stronger than 1/r, but no stronger than 1/r²."""
    c = problem.survey.spreads["c"]
    strong = np.isinf(c.residues) & (c.growth.max(0) < 2 + DOUBT)
    if problem.azimuthal is not None:  # the weight r changes Hardy's constant
        strong &= c.growth[1] < DOUBT
    return _held_ends(problem) & strong


def _tamed_ends(problem: Statement) -> np.ndarray:
    """The length of each interval whose pole is tamed, and 0 for others. Collective."""
    if "A" not in problem.survey.spreads:
        return 0 * diameters(problem.domain)
    weak = _held_ends(problem) & np.isfinite(problem.survey.spreads["c"].residues)
    strong = _strong_ends(problem) & (attractions(problem) < CRITICAL)
    strong &= np.isfinite(_inverse_squares(problem, strong, 1))
    return diameters(problem.domain) * (weak | strong)


def _traded_at_ends(
    problem: Statement, lengths: np.ndarray, side: int
) -> tuple[np.ndarray, np.ndarray]:
    """a and m with `side`·(cv, v) ≤ a‖v′‖² + m‖v‖², in the cells that have such `lengths`."""
    c, least = problem.survey.spreads["c"], problem.survey.spreads["A"].least
    with np.errstate(all="ignore"):
        # ∫v²/r ≤ t‖v′‖² + ‖v‖²/t for any t, and the last term is not needed if t spans the cell.
        t = np.minimum(lengths, least / (4 * c.residues))
        borrowed, most = c.residues * t, np.where(t < lengths, c.residues / t, 0)
    # Hardy: ∫v²/r² ≤ 4‖v′‖². Below, a c that only repels needs just its least value.
    strong = np.isinf(c.residues) & (lengths > 0)
    borrowed = np.where(strong, 4 * _inverse_squares(problem, strong, side), borrowed)
    most = np.where(strong, np.where((side < 0) & (c.growth[1] < DOUBT), np.inf, 0), most)
    if side < 0:
        # From 3A/4 on, that would trap a mode of its own. For estimates, it is enough that the cell
        # passes the same flux as the true one does, in which the modes grow like r^(1 − share).
        strengths = attractions(problem).clip(max=1)
        shares = (1 - np.sqrt(1 - strengths)) / 2
        borrowed = np.where(strengths > BOUNDED, shares * least, borrowed)
    return np.where(lengths, borrowed, 0), most


def _inverse_squares(problem: Statement, flags: np.ndarray, side: int) -> np.ndarray:
    """The largest `side`·r²c in the flagged intervals; but 0 for −c if the pole only repels."""
    domain, c = problem.domain, problem.survey.spreads["c"]
    found, near = np.zeros(len(flags)), pole_distance(domain)
    flags = flags & ((side > 0) | (c.growth[1] >= DOUBT))
    shares = 0.5 ** (np.arange(LEVELS * _PIECES_PER_HALVING) / _PIECES_PER_HALVING)
    for cells, entries in problem.coefficients["c"].pieces(domain):
        for cell in cells[flags[cells]]:
            (length,) = diameters(domain, cell[None])
            # Nearer than this, rounding blurs the distance from the pole.
            steps = shares[: max(np.sum(shares * length > near), 2)]
            places = steps if c.poles[0, cell] > 0.5 else 1 - steps
            pieces = np.stack([places[:-1], places[1:]], axis=1)[..., None]
            patch = Patch(domain, cell.repeat(len(pieces)), 0.0, pieces)
            with np.errstate(all="ignore"):
                values = patch.range_of(entries.item()).real
                highest = values.high if side > 0 else -values.low
                found[cell] = np.max(highest * (length * steps[:-1]) ** 2)
    return found.clip(0)
