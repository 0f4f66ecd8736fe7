"""Poles that may not be integrable: where they lie, and how fast a coefficient grows there."""

from collections.abc import Callable

import numpy as np

from rtpost._mesh.polynomials import barycentric
from rtpost._mesh.seams import joined_facets
from rtpost._parallel import anywhere, total
from rtpost._problem.patch import Patch
from rtpost._problem.poles import BLURRED, DOUBT, LEVELS, spacing
from rtpost._ranges.arithmetic import Range
from rtpost._ranges.elementary import power

_THIN = 6  # halvings of a cell, beyond which samples may miss a layer
_FOLLOWED = 4  # pieces in each cell
_SAMPLE = 60  # pieces, whose descendants are counted
_HALVINGS = 4
_LAST = 5
_LEAST_SIZE = 2**10  # of a cell, in the smallest pieces
LEAST_CONDUCTANCE = 1e-8  # which cuts the domain, and leaves the matrices well enough conditioned


def growth(evaluate: Callable[[Patch], Range], patch: Patch) -> tuple[np.ndarray, np.ndarray]:
    """The powers of 1/distance like which f and −f grow, and a place where they do. Collective.

    The cells of `patch` are whole. The powers are shaped (2, cells), and the reference coordinates
    (dim, cells). A few pieces are followed down to rounding, since a pole may be that narrow.
    The powers are NaN in cells too near that size to show them.
    """
    shells, depths, places = _followed(evaluate, patch)
    return _powers(shells, depths, patch), places.T


def conductance(evaluate: Callable[[Patch], Range], patch: Patch) -> np.ndarray:
    """The factor by which thin layers in series weaken a positive f on whole cells. Collective.

    They lie along a line or a surface on which f may vanish. If 1/f is not integrable across it,
    it cuts the domain in two, however narrow it is.
    """
    domain, high = patch.domain, evaluate(patch).high
    shells, depths, places = _followed(lambda one: evaluate(one).mapped(power(-1)), patch)
    softness, cuts = shells[0] * high, ~(_powers(shells, depths, patch)[0] < 1 - DOUBT)
    # A very narrow zero shows its power only in the last halvings.
    cuts |= _powers(shells, depths, patch, _LAST)[0] > 1 - DOUBT
    # A piece that fits into a layer may be only a quarter as wide.
    widths = 4 * 0.5 ** np.arange(1, LEVELS + 1)
    resistance = widths[_THIN:] @ (softness[_THIN:] - 1).clip(0)
    factor = np.fmax(~cuts / (1 + resistance), LEAST_CONDUCTANCE)
    # Nothing flows across a zero that a cell only touches, or a broad one on the boundary.
    on = barycentric(places) < 8 * BLURRED * spacing(domain) / patch.widths[:, None]
    outer = (on & (~joined_facets(domain)[patch.cells])).any(1)
    broad = softness[:_THIN].max(0) > 2 ** (_THIN / 2)
    return np.where((on.sum(1) > 1) | (outer & cuts & broad), 1, factor)


def _followed(
    evaluate: Callable[[Patch], Range], patch: Patch
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What f and −f surely reach at each halving, how many there were, and where they ended."""
    smallest, live, cells = BLURRED * spacing(patch.domain), patch, len(patch.cells)
    shells, depths = np.zeros((2, LEVELS, cells)), np.zeros(cells, int)
    places = patch.vertices.mean(1)
    for level in range(LEVELS):
        pieces = live.halved()
        found, rows = evaluate(pieces), np.searchsorted(patch.cells, pieces.cells)
        np.fmax.at(shells[0, level], rows, found.low)
        np.fmax.at(shells[1, level], rows, -found.high)
        depths[rows] = level + 1
        going = np.flatnonzero(np.isinf(found.size) & (pieces.widths > smallest))
        # The pieces nearest to the last place keep it from drifting to the cell's edge.
        centres = pieces.vertices.mean(1)
        distances = np.linalg.norm(centres - places[rows], axis=1)
        going = going[np.lexsort((distances[going], rows[going]))]
        ranks = np.arange(len(going)) - np.searchsorted(rows[going], rows[going])
        places[rows[going[ranks == 0]]] = centres[going[ranks == 0]]
        live = pieces.subset(going[ranks < _FOLLOWED])
        if not anywhere(patch.domain.comm, len(going)):
            break
    return shells, depths, places


def _powers(shells: np.ndarray, depths: np.ndarray, patch: Patch, most: int = LEVELS) -> np.ndarray:
    smallest, cells = BLURRED * spacing(patch.domain), len(patch.cells)
    reached, span = np.maximum.accumulate(shells, axis=1), np.minimum(depths // 2, most)
    inner, outer = (reached[:, depths - 1 - back, np.arange(cells)] for back in (0, span))
    powers = np.nan_to_num(np.log2(inner / outer) / span, posinf=LEVELS)
    # Where the pieces cleared early, the range was only overestimated.
    powers *= patch.widths * 2.0**-depths <= 4 * smallest
    return np.where(patch.widths > _LEAST_SIZE * smallest, powers, np.nan)


def is_wall(evaluate: Callable[[Patch], Range], patch: Patch) -> bool:
    """Whether poles that are not isolated fill a surface in 3D, or a line in 2D. Collective."""
    if patch.domain.dim < 3:
        return True

    def finer(pieces: Patch) -> Patch:
        halves = pieces.halved()
        return halves.subset(np.isinf(evaluate(halves).size))

    for _ in range(_HALVINGS):
        patch = finer(patch)
        patch = patch.subset(slice(None, None, len(patch.cells) // _SAMPLE + 1))
    before = len(patch.cells)
    for _ in range(_HALVINGS):
        patch = finer(patch)
    # Each halving doubles the pieces on a line, and quadruples those on a surface.
    return total(patch.domain.comm, len(patch.cells) - 8 ** (_HALVINGS / 2) * before) > 0
