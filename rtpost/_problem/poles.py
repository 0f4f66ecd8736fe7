"""Bisection towards the places where a coefficient's range is infinite.

The range may only have been overestimated. Otherwise the place is a pole at a point, or something
larger, such as the axis of 1/x. A zero of A or ρ is treated alike, as a pole of the reciprocal.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rtpost._errors import InputError
from rtpost._geometry.domain import bounding_box
from rtpost._geometry.polynomials import barycentric
from rtpost._geometry.simplices import place
from rtpost._parallel import anywhere, shared_errors, total
from rtpost._problem.patch import Patch
from rtpost._ranges.arithmetic import Range

_LEVELS = 48  # halvings, which take a cell down to the rounding of its coordinates
_EPSILON = np.finfo(float).eps
_BLURRED = 1000  # spacings of floating-point numbers, below which a piece's range means little
_GROWTH = 1.5  # from the outer half of the levels to the inner half, that marks a pole
_PIECES = 4000  # around isolated points, beside 16 for each cell, no more than these stay suspect


@dataclass(frozen=True)
class Closer:
    """What bisection shows, for each cell of the patch that it started from.

    It leaves out a neighbourhood of each pole that is about as small as rounding.
    """

    low: np.ndarray
    high: np.ndarray
    strength: np.ndarray  # the size of a constant that would act about as strongly
    poles: np.ndarray  # barycentric coordinates (cells, dim + 1); all 0 where there is none
    residues: np.ndarray  # the largest r·|f|, or ∞ if that grows as r tends to 0


def suspect(found: Range, *, positive: bool) -> np.ndarray:
    """Where a range is infinite, or reaches 0 though it should be `positive`."""
    return ~np.isfinite(found.size) | (positive & (found.low <= 0))


def looked_closer(
    evaluate: Callable[[Patch], Range], patch: Patch, *, positive: bool
) -> Closer | None:
    """The ranges on the whole cells of `patch`; None if the suspect places are not isolated points.

    Collective.
    """
    bisected = _bisected(evaluate, patch, positive=positive)
    if bisected is None:
        return None
    shells, last = bisected[0].halved(), bisected[1]  # halves have far tighter ranges
    cells, dim = patch.cells, patch.domain.dim
    found, rows = evaluate(shells), np.searchsorted(cells, shells.cells)
    sizes, scales = found.size, shells.widths / patch.widths[rows]

    def most(values: np.ndarray, where: np.ndarray | bool = True) -> np.ndarray:
        result = np.full(len(cells), -np.inf)
        np.maximum.at(result, rows, np.where(where, values, -np.inf))
        return result

    def grows(values: np.ndarray) -> np.ndarray:
        inner = scales**2 < -most(-scales)[rows]
        return most(values, inner) > _GROWTH * most(values, ~inner)

    poles, places = np.zeros((len(cells), dim + 1)), np.zeros((len(cells), dim))
    ends = np.searchsorted(cells, last.cells)
    poles[ends], places[ends] = barycentric(last.vertices.mean(1)), last.centres
    # A quotient such as x/r is undefined at a point, but does not grow towards it.
    poles *= (grows(sizes) | (positive & grows(1 / found.low)))[:, None]
    residues = sizes * np.linalg.norm(shells.points - places[rows].T, axis=1).max(0)
    mean = np.bincount(rows, sizes * scales**dim, len(cells))
    return Closer(
        -most(-found.low),
        most(found.high),
        np.maximum(mean, most(sizes * scales**2)),
        poles,
        np.where(grows(residues), np.inf, most(residues)),
    )


def _bisected(
    evaluate: Callable[[Patch], Range], patch: Patch, *, positive: bool
) -> tuple[Patch, Patch] | None:
    """The pieces that were cleared, and those still suspect when as small as rounding."""
    comm = patch.domain.comm
    limit = _PIECES + 16 * total(comm, len(patch.cells))
    spacing = _EPSILON * np.max(np.abs(bounding_box(patch.domain)))
    # Pieces are tested with a wide margin, so that those cleared keep their distance from a pole.
    live = replace(patch, margin=np.inf)
    cleared, last = [], []
    for level in range(_LEVELS):
        pieces = live.halved()
        found = evaluate(pieces)
        bad = np.broadcast_to(suspect(found, positive=positive), pieces.cells.shape)
        spacings = pieces.widths / spacing
        distinct = (spacings > _BLURRED) | (level < 2)
        with shared_errors(comm):
            if positive and (wrong := distinct & (found.high <= 0)).any():
                raise InputError(
                    f"must be positive, but is not near {place(pieces.centres[wrong][0])}"
                )
        cleared.append(pieces.subset(~bad & distinct))
        last.append(pieces.subset(bad & (~distinct | (level == _LEVELS - 1))))
        if total(comm, int(np.sum(bad & distinct))) > limit:
            return None
        live = pieces.subset(bad & (spacings > 4))
        if not anywhere(comm, len(live.cells)):
            break
    return _joined(cleared), _joined(last)


def _joined(patches: list[Patch]) -> Patch:
    return Patch(
        patches[0].domain,
        np.concatenate([patch.cells for patch in patches]),
        0.0,
        np.concatenate([patch.vertices for patch in patches]),
    )
