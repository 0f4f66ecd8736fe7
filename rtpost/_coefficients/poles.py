"""Bisection towards the places where a coefficient's range is infinite, or suspiciously large.

The range may only have been overestimated. Otherwise the place is a pole at a point, or something
larger, such as the axis of 1/x. A zero of A or ρ is treated alike, as a pole of the reciprocal.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from rtpost._coefficients.ranges.arithmetic import Range
from rtpost._coefficients.ranges.elementary import power
from rtpost._coefficients.ranges.operand import NoRangeError
from rtpost._coefficients.sites import Subsimplices
from rtpost._mesh.domain import Domain, largest_coordinate
from rtpost._mesh.periodic import two_sided_facets
from rtpost._mesh.primitives.reference_cell import barycentric
from rtpost._mesh.primitives.simplices import format_point
from rtpost._mesh.primitives.tensors import batches
from rtpost._runtime.errors import InputError
from rtpost._runtime.parallel import global_any, global_max, global_sum, shared_errors

LEVELS = 48  # halvings, which take a cell down to the rounding of its coordinates
BLURRED = 1000  # spacings of floating-point numbers, below which a piece's range means little
POWER_TOLERANCE = 0.15  # of a measured power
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

    def extremes(self, found: Range, patch: Subsimplices) -> np.ndarray:
        """|f|, and 1/f if f should be positive, at their largest; shaped (2, simplices)."""
        reciprocal = np.where(found.low > 0, 1 / found.low, np.inf) if self.positive else 0.0
        return np.array(
            [np.broadcast_to(one, patch.cells.shape) for one in (found.size, reciprocal)]
        )

    def having_seen(self, extremes: np.ndarray, patch: Subsimplices) -> "Suspicion":
        """With the finite ones of these known too. Collective."""
        seen = [[global_max(patch.domain.comm, [0, *row[row < np.inf]])] for row in extremes]
        return replace(self, known=np.maximum(self.known, seen))

    def outlying(self, extremes: np.ndarray) -> np.ndarray:
        """Which `extremes` are far beyond those known."""
        return extremes / _OUTLYING > self.known


def spacing(domain: Domain) -> float:
    """That of floating-point numbers at the domain's largest coordinate. Collective."""
    return float(np.finfo(float).eps * largest_coordinate(domain))


def narrowed(
    evaluate: Callable[[Subsimplices], Range], patch: Subsimplices, suspicion: Suspicion
) -> tuple[np.ndarray, np.ndarray]:
    """Tighter ends for ranges on the whole cells of `patch` that are finite. Collective."""
    pieces = Subsimplices.joined(list(_bisected(evaluate, patch, suspicion)))
    found, rows = evaluate(pieces), np.searchsorted(patch.cells, pieces.cells)
    low, high = np.full(len(patch.cells), np.inf), np.full(len(patch.cells), -np.inf)
    np.minimum.at(low, rows, found.low)
    np.maximum.at(high, rows, found.high)
    return low, high


def looked_closer(
    evaluate: Callable[[Subsimplices], Range],
    formula: Any,
    patch: Subsimplices,
    suspicion: Suspicion,
) -> Closer:
    """The ranges on the whole cells of `patch`, which are infinite at first sight. Collective."""
    # Pieces are tested with a wide margin, so that those cleared keep their distance from a pole.
    cleared, last, stuck = _bisected(evaluate, replace(patch, margin=np.inf), suspicion)
    cells, dim = patch.cells, patch.domain.dim
    lines, whole = np.isin(cells, stuck.cells), evaluate(patch)
    plain = cells[lines & (whole.roughness == 0)]
    cleared = cleared.subset(~np.isin(cleared.cells, plain))
    poles, places = np.zeros((len(cells), dim + 1)), np.zeros((len(cells), dim))
    ends = np.searchsorted(cells, last.cells)
    poles[ends], places[ends] = _located(last, patch.points[..., ends])
    parts = [
        _shells(evaluate, cleared.subset(batch), cells, places)
        for batch in list(batches(len(cleared.cells), 16 * 2**dim)) or [slice(0)]
    ]
    rows, low, high, roughness, widths, distances, reaches = map(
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
    powers *= (
        ~lines
        & poles.any(1)
        & (powers > (1 - POWER_TOLERANCE if dim == 1 else 1 + POWER_TOLERANCE))
    )
    # A quotient such as x/r is undefined at a point, but does not grow towards it.
    growing = grows(sizes) | (suspicion.positive & grows(1 / low)) | powers.any(0)
    poles *= (~lines & growing)[:, None]
    residues = sizes * reaches
    sinks = suspicion.positive | grows(np.maximum(-low, 0)) | (powers[1] > 0)
    strong, shares = grows(residues) | (powers > 1 + POWER_TOLERANCE).any(0), scales**dim
    if dim == 1:  # such a pole has no mean, but the modes vanish there
        distances /= patch.widths[rows]
        shares = shares * np.where(strong[rows] & ~lines[rows], distances**2, 1)
    mean = np.bincount(rows, sizes * shares, len(cells))
    return Closer(
        np.where(poles.any(1) & sinks, -np.inf, -most(-low)),
        np.where(poles.any(1), whole.high, most(high)),
        np.maximum(mean, most(sizes * scales**2)),
        np.minimum(-most(-low / high, roughness > 0), 1),
        lines,
        poles,
        poles.any(1) & np.isinf(whole.size),
        np.where(strong, np.inf, most(residues)),
        powers,
    )


def _located(last: Subsimplices, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
    evaluate: Callable[[Subsimplices], Range],
    cleared: Subsimplices,
    cells: np.ndarray,
    places: np.ndarray,
) -> list[np.ndarray]:
    """What is needed of the halves of `cleared` pieces, which lie around the `places` in `cells`.

    That is each one's row in `cells`, its range's `low`, `high` and `roughness`, its width, and the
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
    parts = rows, found.low, found.high, found.roughness, shells.widths, distances, reaches
    return list(np.broadcast_arrays(*parts))


def _bisected(
    evaluate: Callable[[Subsimplices], Range], patch: Subsimplices, suspicion: Suspicion
) -> tuple[Subsimplices, Subsimplices, Subsimplices]:
    """The pieces that were cleared, those still suspect when tiny, and those too many to follow."""
    comm = patch.domain.comm
    limit = _PIECES + 16 * global_sum(comm, len(patch.cells))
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
                    f"must be positive, but is not near {format_point(pieces.centres[wrong][0])}"
                )
        # An overestimate falls as the pieces shrink, and a real extreme does not.
        falling = 2 * extremes < np.repeat(before, 2**patch.domain.dim, axis=1)
        suspicion = suspicion.having_seen(np.where(falling, 0, extremes), patch)
        loose = suspicion.outlying(extremes).any(0) & (spacings > 4 * BLURRED)
        if global_sum(comm, int(np.sum(loose))) > limit:
            loose[:] = False
        cleared.append(pieces.subset(~bad & ~loose & distinct))
        last.append(pieces.subset(bad & (~distinct | (level == LEVELS - 1))))
        if global_sum(comm, int(np.sum(bad & distinct))) > limit:
            stuck = pieces.subset(bad | loose)
            break
        # Tiny pieces locate a pole, until rounding makes them multiply.
        going = loose | (
            bad & (spacings > (4 if global_sum(comm, np.sum(bad)) < limit else BLURRED))
        )
        live, before = pieces.subset(going), extremes[:, going]
        if not global_any(comm, going):
            break
    return Subsimplices.joined(cleared), Subsimplices.joined(last), stuck


"""Poles that may not be integrable: where they lie, and how fast a coefficient grows there."""


_THIN = 6  # halvings of a cell, beyond which samples may miss a layer
_FOLLOWED = 4  # pieces in each cell
_SAMPLE = 60  # pieces, whose descendants are counted
_HALVINGS = 4
_LAST = 5
_LEAST_SIZE = 2**10  # of a cell, in the smallest pieces
LEAST_CONDUCTANCE = 1e-8  # which cuts the domain, and leaves the matrices well enough conditioned


def growth(
    evaluate: Callable[[Subsimplices], Range], patch: Subsimplices
) -> tuple[np.ndarray, np.ndarray]:
    """The powers of 1/distance like which f and −f grow, and a place where they do. Collective.

    The cells of `patch` are whole. The powers are shaped (2, cells), and the reference coordinates
    (dim, cells). A few pieces are followed down to rounding, since a pole may be that narrow.
    The powers are NaN in cells too near that size to show them.
    """
    shells, depths, places = _followed(evaluate, patch)
    return _powers(shells, depths, patch), places.T


def conductance(evaluate: Callable[[Subsimplices], Range], patch: Subsimplices) -> np.ndarray:
    """The factor by which thin layers in series weaken a positive f on whole cells. Collective.

    They lie along a line or a surface on which f may vanish. If 1/f is not integrable across it,
    it cuts the domain in two, however narrow it is.
    """
    domain, high = patch.domain, evaluate(patch).high
    shells, depths, places = _followed(lambda one: evaluate(one).mapped(power(-1)), patch)
    softness, cuts = shells[0] * high, ~(_powers(shells, depths, patch)[0] < 1 - POWER_TOLERANCE)
    # A very narrow zero shows its power only in the last halvings.
    cuts |= _powers(shells, depths, patch, _LAST)[0] > 1 - POWER_TOLERANCE
    # A piece that fits into a layer may be only a quarter as wide.
    widths = 4 * 0.5 ** np.arange(1, LEVELS + 1)
    resistance = widths[_THIN:] @ (softness[_THIN:] - 1).clip(0)
    factor = np.fmax(~cuts / (1 + resistance), LEAST_CONDUCTANCE)
    # Nothing flows across a zero that a cell only touches, or a broad one on the boundary.
    on = barycentric(places) < 8 * BLURRED * spacing(domain) / patch.widths[:, None]
    outer = (on & (~two_sided_facets(domain)[patch.cells])).any(1)
    broad = softness[:_THIN].max(0) > 2 ** (_THIN / 2)
    return np.where((on.sum(1) > 1) | (outer & cuts & broad), 1, factor)


def _followed(
    evaluate: Callable[[Subsimplices], Range], patch: Subsimplices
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
        if not global_any(patch.domain.comm, len(going)):
            break
    return shells, depths, places


def _powers(
    shells: np.ndarray, depths: np.ndarray, patch: Subsimplices, most: int = LEVELS
) -> np.ndarray:
    smallest, cells = BLURRED * spacing(patch.domain), len(patch.cells)
    reached, span = np.maximum.accumulate(shells, axis=1), np.minimum(depths // 2, most)
    inner, outer = (reached[:, depths - 1 - back, np.arange(cells)] for back in (0, span))
    powers = np.nan_to_num(np.log2(inner / outer) / span, posinf=LEVELS)
    # Where the pieces cleared early, the range was only overestimated.
    powers *= patch.widths * 2.0**-depths <= 4 * smallest
    return np.where(patch.widths > _LEAST_SIZE * smallest, powers, np.nan)


def is_wall(evaluate: Callable[[Subsimplices], Range], patch: Subsimplices) -> bool:
    """Whether poles that are not isolated fill a surface in 3D, or a line in 2D. Collective."""
    if patch.domain.dim < 3:
        return True

    def finer(pieces: Subsimplices) -> Subsimplices:
        halves = pieces.halved()
        return halves.subset(np.isinf(evaluate(halves).size))

    for _ in range(_HALVINGS):
        patch = finer(patch)
        patch = patch.subset(slice(None, None, len(patch.cells) // _SAMPLE + 1))
    before = len(patch.cells)
    for _ in range(_HALVINGS):
        patch = finer(patch)
    # Each halving doubles the pieces on a line, and quadruples those on a surface.
    return global_sum(patch.domain.comm, len(patch.cells) - 8 ** (_HALVINGS / 2) * before) > 0


"""How fast a formula grows towards a pole, however small the term that grows fastest.

Beside 1/r, the term 1e-12/r² shows only below the rounding of the coordinates, and yet it moves the
eigenvalues by 1e-5. So the formula is evaluated at two distances from the pole, and wherever two
terms are combined and one of them grows, only the faster one is kept.
"""


_FAR, _NEAR = 2.0**16, 2.0**10  # distances, in spacings of floating-point numbers
_GROWING = (_FAR / _NEAR) ** 0.25
_COMBINING = (np.add, np.subtract, np.hypot, np.maximum, np.minimum)


class _Trend(np.ndarray):
    """Values (2, poles) at the far and the near distance."""

    def __array_ufunc__(self, function: Any, method: Any, *operands: Any, **keywords: Any) -> Any:
        values = [np.asarray(one) for one in operands]
        if function in _COMBINING:
            values = list(np.broadcast_arrays(*values))
            rates = [np.nan_to_num(abs(near / far)) for far, near in values]
            values = [
                np.where(other > np.maximum(1.01 * own, _GROWING), 0, one)
                for one, own, other in zip(values, rates, rates[::-1], strict=True)
            ]
        return getattr(function, method)(*values, **keywords).view(_Trend)

    def __array_function__(self, function: Any, types: Any, operands: Any, keywords: Any) -> Any:
        result = super().__array_function__(function, types, operands, keywords)
        return result.view(_Trend) if function is np.where else result


class _Probe:
    """Stands in for a `Site`. A function on the mesh has no values so near to a pole."""

    def __init__(self, x: np.ndarray) -> None:
        self.x = x.view(_Trend)

    def field(self, key: str, shape: tuple[int, ...]) -> NoReturn:
        raise NoRangeError


def leading_powers(
    formula: Any, poles: np.ndarray, towards: np.ndarray, digit: float
) -> np.ndarray:
    """The powers (2, poles) of 1/r like which f and −f grow, seen from the points `towards`.

    `digit` is the spacing of floating-point numbers there. Without a `formula`, the powers are 0.
    """
    powers, directions = np.zeros((2, len(poles))), (towards - poles).T
    if not formula:
        return powers
    with suppress(NoRangeError), np.errstate(all="ignore"):
        steps = digit * directions / np.linalg.norm(directions, axis=0)
        x = np.stack([poles.T + distance * steps for distance in (_FAR, _NEAR)], axis=1)
        far, near = np.broadcast_to(np.asarray(formula(_Probe(x))).real, x.shape[1:])
        rates = np.nan_to_num(np.log(near / far) / np.log(_FAR / _NEAR), posinf=0, neginf=0)
        powers = rates * np.array([near > 0, near < 0])
    return powers
