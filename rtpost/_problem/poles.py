"""Bisection towards the places where a coefficient's range is infinite, or suspiciously large.

The range may only have been overestimated. Otherwise the place is a pole at a point, or something
larger, such as the axis of 1/x. A zero of A or ρ is treated alike, as a pole of the reciprocal.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rtpost._errors import InputError
from rtpost._mesh.batches import batches
from rtpost._mesh.domain import Domain, largest_coordinate
from rtpost._mesh.polynomials import barycentric
from rtpost._mesh.simplices import place
from rtpost._parallel import anywhere, largest, shared_errors, total
from rtpost._problem.leading_term import leading_powers
from rtpost._problem.patch import Patch
from rtpost._ranges.arithmetic import Range

LEVELS = 48  # halvings, which take a cell down to the rounding of its coordinates
BLURRED = 1000  # spacings of floating-point numbers, below which a piece's range means little
DOUBT = 0.15  # of a measured power
_GROWTH = 1.5  # from the outer half of the levels to the inner half, that marks a pole
_MAP_ROUNDING = 128  # spacings, by which a curved cell's map may misplace a point
_OUTLYING = 100  # times the extremes elsewhere, beyond which a range may be an overestimate
_PIECES = 4000  # around isolated points, beside 16 for each cell, no more than these stay suspect


@dataclass(frozen=True)
class Closer:
    """What bisection shows, for each cell of the patch that it started from.

    It leaves out a sliver along each line, and a neighbourhood of each suspect point that is about
    as small as rounding. `low` and `high` cover that neighbourhood too, if the point is a pole.
    """

    low: np.ndarray
    high: np.ndarray
    strength: np.ndarray  # the size of a constant that would act about as strongly
    dip: np.ndarray  # of a positive function, the least low/high on a piece that is not smooth
    lines: np.ndarray  # whether the suspect places are more than isolated points
    poles: np.ndarray  # barycentric coordinates (cells, dim + 1); all 0 where there is none
    infinite: np.ndarray  # whether that point is a true pole, and no zero
    residues: np.ndarray  # the largest r·|f|, or ∞ if that grows as r tends to 0
    powers: np.ndarray  # the `leading_powers` of a point, where it may not be integrable; else 0


@dataclass(frozen=True)
class Suspicion:
    """Which ranges call for a closer look. `known` holds the largest `extremes` seen to be real."""

    positive: bool
    known: np.ndarray | float = 0.0

    def extremes(self, found: Range, patch: Patch) -> np.ndarray:
        """|f|, and 1/f if f should be positive, at their largest; shaped (2, simplices)."""
        reciprocal = np.where(found.low > 0, 1 / found.low, np.inf) if self.positive else 0.0
        return np.array(
            [np.broadcast_to(one, patch.cells.shape) for one in (found.size, reciprocal)]
        )

    def having_seen(self, extremes: np.ndarray, patch: Patch) -> "Suspicion":
        """With the finite ones of these known too. Collective."""
        seen = [[largest(patch.domain.comm, [0, *row[row < np.inf]])] for row in extremes]
        return replace(self, known=np.maximum(self.known, seen))

    def outlying(self, extremes: np.ndarray) -> np.ndarray:
        """Which `extremes` are far beyond those known."""
        return extremes / _OUTLYING > self.known


def spacing(domain: Domain) -> float:
    """That of floating-point numbers at the domain's largest coordinate. Collective."""
    return float(np.finfo(float).eps * largest_coordinate(domain))


def narrowed(
    evaluate: Callable[[Patch], Range], patch: Patch, suspicion: Suspicion
) -> tuple[np.ndarray, np.ndarray]:
    """Tighter ends for ranges on the whole cells of `patch` that are finite. Collective."""
    pieces = Patch.joined(list(_bisected(evaluate, patch, suspicion)))
    found, rows = evaluate(pieces), np.searchsorted(patch.cells, pieces.cells)
    low, high = np.full(len(patch.cells), np.inf), np.full(len(patch.cells), -np.inf)
    np.minimum.at(low, rows, found.low)
    np.maximum.at(high, rows, found.high)
    return low, high


def looked_closer(
    evaluate: Callable[[Patch], Range], formula: Any, patch: Patch, suspicion: Suspicion
) -> Closer:
    """The ranges on the whole cells of `patch`, which are infinite at first sight. Collective."""
    # Pieces are tested with a wide margin, so that those cleared keep their distance from a pole.
    cleared, last, stuck = _bisected(evaluate, replace(patch, margin=np.inf), suspicion)
    cells, dim = patch.cells, patch.domain.dim
    lines, whole = np.isin(cells, stuck.cells), evaluate(patch)
    plain = cells[lines & (whole.rough == 0)]
    cleared = cleared.subset(~np.isin(cleared.cells, plain))
    poles, places = np.zeros((len(cells), dim + 1)), np.zeros((len(cells), dim))
    ends = np.searchsorted(cells, last.cells)
    poles[ends], places[ends] = _located(last, patch.points[..., ends])
    parts = [
        _shells(evaluate, cleared.subset(batch), cells, places)
        for batch in list(batches(len(cleared.cells), 16 * 2**dim)) or [slice(0)]
    ]
    rows, low, high, rough, widths, distances, reaches = map(
        np.concatenate, zip(*parts, strict=True)
    )
    sizes, scales = np.maximum(-low, high), widths / patch.widths[rows]

    def most(values: np.ndarray, where: np.ndarray | bool = True) -> np.ndarray:
        result = np.full(len(cells), -np.inf)
        np.maximum.at(result, rows, np.where(where, values, -np.inf))
        return result

    def grows(values: np.ndarray) -> np.ndarray:
        inner = scales**2 < -most(-scales)[rows]
        return most(values, inner) > _GROWTH * most(values, ~inner)

    powers = leading_powers(formula, places, patch.centres, spacing(patch.domain))
    # In 1D even 1/r is not integrable, so that it counts however faint it is.
    powers *= ~lines & poles.any(1) & (powers > (1 - DOUBT if dim == 1 else 1 + DOUBT))
    # A quotient such as x/r is undefined at a point, but does not grow towards it.
    growing = grows(sizes) | (suspicion.positive & grows(1 / low)) | powers.any(0)
    poles *= (~lines & growing)[:, None]
    residues = sizes * reaches
    sinks = suspicion.positive | grows(np.maximum(-low, 0)) | (powers[1] > 0)
    strong, shares = grows(residues) | (powers > 1 + DOUBT).any(0), scales**dim
    if dim == 1:  # such a pole has no mean, but the modes vanish there
        distances /= patch.widths[rows]
        shares = shares * np.where(strong[rows] & ~lines[rows], distances**2, 1)
    mean = np.bincount(rows, sizes * shares, len(cells))
    return Closer(
        np.where(poles.any(1) & sinks, -np.inf, -most(-low)),
        np.where(poles.any(1), whole.high, most(high)),
        np.maximum(mean, most(sizes * scales**2)),
        np.minimum(-most(-low / high, rough > 0), 1),
        lines,
        poles,
        poles.any(1) & np.isinf(whole.size),
        np.where(strong, np.inf, most(residues)),
        powers,
    )


def _located(last: Patch, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The barycentric and the physical coordinates of tiny pieces, in cells with such `corners`."""
    weights, places = barycentric(last.vertices.mean(1)), last.centres
    digit = spacing(last.domain)
    if last.bulges is not None:
        # Bisection ends early in a curved cell whose vertex misses the pole by rounding.
        vertices = weights.argmax(1)
        nearest = corners[vertices, :, np.arange(len(vertices))]
        beside = abs(places - nearest).max(1) < 2 * BLURRED * digit
        beside &= last.widths > _MAP_ROUNDING * digit / 4
        weights[beside], places[beside] = np.eye(len(corners))[vertices[beside]], nearest[beside]
    return weights, places


def _shells(
    evaluate: Callable[[Patch], Range], cleared: Patch, cells: np.ndarray, places: np.ndarray
) -> list[np.ndarray]:
    """What is needed of the halves of `cleared` pieces, which lie around the `places` in `cells`.

    That is each one's row in `cells`, its range's `low`, `high` and `rough`, its width, and the
    distances of its centre and its farthest point from the place.
    """
    # Halves mostly have far tighter ranges, but only those that cleared the pieces are finite.
    shells, outer = cleared.halved(), evaluate(replace(cleared, margin=np.inf))
    halves = 2**cleared.domain.dim
    found = evaluate(shells).within(np.repeat(outer.low, halves), np.repeat(outer.high, halves))
    rows = np.searchsorted(cells, shells.cells)
    offsets = shells.points - places[rows].T
    distances = np.linalg.norm(offsets.mean(0), axis=0)
    reaches = np.linalg.norm(abs(offsets) + shells.curving, axis=1).max(0)
    parts = rows, found.low, found.high, found.rough, shells.widths, distances, reaches
    return list(np.broadcast_arrays(*parts))


def _bisected(
    evaluate: Callable[[Patch], Range], patch: Patch, suspicion: Suspicion
) -> tuple[Patch, Patch, Patch]:
    """The pieces that were cleared, those still suspect when tiny, and those too many to follow."""
    comm = patch.domain.comm
    limit = _PIECES + 16 * total(comm, len(patch.cells))
    digit = spacing(patch.domain)
    live, before = patch, suspicion.extremes(evaluate(patch), patch)
    cleared, last, stuck = [], [], patch.subset(slice(0)).halved()
    for level in range(LEVELS):
        pieces = live.halved()
        spacings, tested = pieces.widths / digit, pieces
        if pieces.bulges is not None and patch.margin > 0:
            # All curved cells around a vertex must find a pole that rounding has put beside it.
            noise = _MAP_ROUNDING * digit * (3 * spacings > BLURRED)
            tested = replace(pieces, bulges=pieces.bulges + noise[:, None])
        extremes = suspicion.extremes(found := evaluate(tested), pieces)
        bad, distinct = np.isinf(extremes).any(0), (spacings > BLURRED) | (level < 2)
        with shared_errors(comm):
            if suspicion.positive and (wrong := distinct & (found.high <= 0)).any():
                raise InputError(
                    f"must be positive, but is not near {place(pieces.centres[wrong][0])}"
                )
        # An overestimate falls as the pieces shrink, and a real extreme does not.
        falling = 2 * extremes < np.repeat(before, 2**patch.domain.dim, axis=1)
        suspicion = suspicion.having_seen(np.where(falling, 0, extremes), patch)
        loose = suspicion.outlying(extremes).any(0) & (spacings > 4 * BLURRED)
        if total(comm, int(np.sum(loose))) > limit:
            loose[:] = False
        cleared.append(pieces.subset(~bad & ~loose & distinct))
        last.append(pieces.subset(bad & (~distinct | (level == LEVELS - 1))))
        if total(comm, int(np.sum(bad & distinct))) > limit:
            stuck = pieces.subset(bad | loose)
            break
        # Tiny pieces locate a pole, until rounding makes them multiply.
        going = loose | (bad & (spacings > (4 if total(comm, np.sum(bad)) < limit else BLURRED)))
        live, before = pieces.subset(going), extremes[:, going]
        if not anywhere(comm, going):
            break
    return Patch.joined(cleared), Patch.joined(last), stuck
