"""The location and the strength of poles, by bisecting cells whose ranges are infinite or huge.

See docs/coefficients.md#finding-poles. Such a range may only be an overestimate. Otherwise there is
a pole at a point, or along a line or a surface, such as the axis of 1/x. A zero of a coefficient
that must be positive is treated as a pole of its reciprocal.

The `simplices` that the public functions take are whole cells. Start at `analyse_singularities`.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from rtpost._coefficients.ranges.arithmetic import Range, power
from rtpost._coefficients.ranges.operand import NoRangeError
from rtpost._coefficients.sites import Subsimplices
from rtpost._mesh.domain import Domain, largest_coordinate
from rtpost._mesh.periodic import two_sided_facets
from rtpost._mesh.reference_cell import barycentric
from rtpost._mesh.simplices import format_point
from rtpost._mesh.tensors import batches
from rtpost._runtime.errors import InputError
from rtpost._runtime.parallel import global_any, global_max, global_sum, shared_errors

MAX_HALVINGS = 48  # which take a cell down to the rounding of its coordinates
POWER_TOLERANCE = 0.15  # the uncertainty of a measured power of 1/distance
LEAST_CONDUCTANCE = 1e-8  # which cuts the domain, and leaves the matrices well enough conditioned

# Lengths in spacings of floating-point numbers.
_BLURRED_WIDTH = 1000  # of a piece, below which its range means little
_MAP_ROUNDING = 128  # by which a curved cell's map may misplace a point
_FAR, _NEAR = 2.0**16, 2.0**10  # the distances from a pole at which terms are compared

_POLE_GROWTH = 1.5  # from the outer half of the halvings to the inner half, that marks a pole
_OUTLIER_FACTOR = 100  # times the extremes elsewhere, beyond which a range may be an overestimate
_MAX_SUSPECT_PIECES = 4000  # plus 16 for each cell; isolated poles leave no more than these
_FOLLOWED_PIECES = 4  # in each cell, to measure a power
_LEAST_CELL_WIDTH = 2**10  # in blurred widths: a smaller cell cannot show a power
_THIN_HALVINGS = 6  # of a cell, beyond which samples may miss a layer
_LAST_HALVINGS = 5  # over which the power of a very narrow zero is measured
_SAMPLED_PIECES = 60  # whose descendants are counted to tell a line from a surface
_COUNTED_HALVINGS = 4  # before those pieces are picked, and again before they are counted
_GROWING_RATIO = (_FAR / _NEAR) ** 0.25  # near value over far value, above which a term grows
_COMBINING = (np.add, np.subtract, np.hypot, np.maximum, np.minimum)

type Evaluator = Callable[[Subsimplices], Range]  # the range of a function f on some simplices


@dataclass(frozen=True)
class Singularities:
    """What bisection shows of f, in arrays with a row for each cell that it started from.

    The bisection leaves out a sliver along each singular line, and a neighbourhood of each suspect
    point that is about as small as rounding. `low` and `high` cover that neighbourhood too, if the
    point is a pole.
    """

    low: np.ndarray
    high: np.ndarray
    effective_size: np.ndarray  # of a constant that would act about as strongly as f
    dip: np.ndarray  # for a positive f, the least low/high on a piece that is not smooth
    lines: np.ndarray  # whether the suspect places are more than isolated points
    poles: np.ndarray  # barycentric coordinates (cells, dim + 1); all 0 where there is none
    infinite: np.ndarray  # whether that point is a true pole, and not a zero
    residues: np.ndarray  # the largest r·|f|, or ∞ if that grows as r tends to 0
    powers: np.ndarray  # (2, cells): `_leading_powers` at a pole that may not be integrable, or 0


@dataclass(frozen=True)
class OutlierTest:
    """The test of which ranges are so extreme that they call for bisection.

    `positive` says that f must be positive. `known` holds the largest `extremes` that are known not
    to be overestimates.
    """

    positive: bool
    known: np.ndarray | float = 0.0

    def extremes(self, found: Range, simplices: Subsimplices) -> np.ndarray:
        """The largest |f|, and the largest 1/f if f must be positive; shaped (2, simplices)."""
        reciprocal = np.where(found.low > 0, 1 / found.low, np.inf) if self.positive else 0.0
        shape = simplices.cells.shape
        return np.array([np.broadcast_to(one, shape) for one in (found.size, reciprocal)])

    def having_seen(self, extremes: np.ndarray, simplices: Subsimplices) -> "OutlierTest":
        """The test with the finite ones of these `extremes` known too. Collective."""
        seen = [[global_max(simplices.domain.comm, [0, *row[row < np.inf]])] for row in extremes]
        return replace(self, known=np.maximum(self.known, seen))

    def outlying(self, extremes: np.ndarray) -> np.ndarray:
        """Flags for the `extremes` that lie far beyond the known ones."""
        return extremes / _OUTLIER_FACTOR > self.known


def coordinate_spacing(domain: Domain) -> float:
    """The spacing of floating-point numbers at the domain's largest coordinate. Collective."""
    return float(np.finfo(float).eps * largest_coordinate(domain))


def narrowed_ranges(
    evaluate: Evaluator, simplices: Subsimplices, test: OutlierTest
) -> tuple[np.ndarray, np.ndarray]:
    """Tighter ends `low` and `high` for ranges that are finite but overestimated. Collective."""
    pieces = Subsimplices.joined(list(_bisect(evaluate, simplices, test)))
    found, rows = evaluate(pieces), np.searchsorted(simplices.cells, pieces.cells)
    low, high = np.full(len(simplices.cells), np.inf), np.full(len(simplices.cells), -np.inf)
    np.minimum.at(low, rows, found.low)
    np.maximum.at(high, rows, found.high)
    return low, high


def analyse_singularities(
    evaluate: Evaluator, formula: Any, simplices: Subsimplices, test: OutlierTest
) -> Singularities:
    """Locate and measure the poles in cells whose ranges are infinite. Collective.

    `formula` is the entry that `evaluate` bounds, or None if f has no values at points.
    """
    # Pieces are tested with a wide margin, so that those cleared keep their distance from a pole.
    cleared, last, stuck = _bisect(evaluate, replace(simplices, margin=np.inf), test)
    cells, dim = simplices.cells, simplices.domain.dim
    lines, whole = np.isin(cells, stuck.cells), evaluate(simplices)
    smooth_but_for_pole = cells[lines & (whole.roughness == 0)]
    cleared = cleared.subset(~np.isin(cleared.cells, smooth_but_for_pole))
    poles, places = np.zeros((len(cells), dim + 1)), np.zeros((len(cells), dim))
    ends = np.searchsorted(cells, last.cells)
    poles[ends], places[ends] = _pole_coordinates(last, simplices.points[..., ends])
    parts = [
        _ranges_around_poles(evaluate, cleared.subset(batch), cells, places)
        for batch in list(batches(len(cleared.cells), 16 * 2**dim)) or [slice(0)]
    ]
    columns = map(np.concatenate, zip(*parts, strict=True))
    rows, low, high, roughness, widths, distances, reaches = columns
    sizes, scales = np.maximum(-low, high), widths / simplices.widths[rows]

    def most(values: np.ndarray, where: np.ndarray | bool = True) -> np.ndarray:
        """The maximum over each cell's pieces."""
        result = np.full(len(cells), -np.inf)
        np.maximum.at(result, rows, np.where(where, values, -np.inf))
        return result

    def grows(values: np.ndarray) -> np.ndarray:
        """Flags for the cells whose smaller pieces have clearly larger `values`."""
        inner = scales**2 < -most(-scales)[rows]
        return most(values, inner) > _POLE_GROWTH * most(values, ~inner)

    powers = _leading_powers(formula, places, simplices)
    # In 1D even 1/r is not integrable, so that it counts however faint it is.
    least_power = 1 - POWER_TOLERANCE if dim == 1 else 1 + POWER_TOLERANCE
    powers *= ~lines & poles.any(1) & (powers > least_power)
    # A quotient such as x/r is undefined at a point, but does not grow towards it.
    growing = grows(sizes) | (test.positive & grows(1 / low)) | powers.any(0)
    poles *= (~lines & growing)[:, None]
    residues = sizes * reaches
    unbounded_below = test.positive | grows(np.maximum(-low, 0)) | (powers[1] > 0)
    strong, shares = grows(residues) | (powers > 1 + POWER_TOLERANCE).any(0), scales**dim
    if dim == 1:  # such a pole has no mean, but the modes vanish there
        distances /= simplices.widths[rows]
        shares = shares * np.where(strong[rows] & ~lines[rows], distances**2, 1)
    mean = np.bincount(rows, sizes * shares, len(cells))
    return Singularities(
        low=np.where(poles.any(1) & unbounded_below, -np.inf, -most(-low)),
        high=np.where(poles.any(1), whole.high, most(high)),
        effective_size=np.maximum(mean, most(sizes * scales**2)),
        dip=np.minimum(-most(-low / high, roughness > 0), 1),
        lines=lines,
        poles=poles,
        infinite=poles.any(1) & np.isinf(whole.size),
        residues=np.where(strong, np.inf, most(residues)),
        powers=powers,
    )


def growth_powers(evaluate: Evaluator, simplices: Subsimplices) -> tuple[np.ndarray, np.ndarray]:
    """The powers of 1/distance like which f and −f grow, and a point where they do. Collective.

    The powers are shaped (2, cells), and the reference coordinates (dim, cells). A few pieces are
    followed down to rounding, since a pole may be that narrow. The powers are NaN in cells that are
    too near that size to show them.
    """
    shells, depths, places = _follow_poles(evaluate, simplices)
    return _measured_powers(shells, depths, simplices), places.T


def series_conductance(evaluate: Evaluator, simplices: Subsimplices) -> np.ndarray:
    """The factor by which thin layers in series weaken a positive f in each cell. Collective.

    The layers lie along a line or a surface on which f may vanish. If 1/f is not integrable across
    it, it cuts the domain in two, however narrow it is. See docs/coefficients.md#zeros-of-a.
    """
    domain, high = simplices.domain, evaluate(simplices).high
    shells, depths, places = _follow_poles(lambda one: evaluate(one).mapped(power(-1)), simplices)
    resistivity = shells[0] * high
    cuts = ~(_measured_powers(shells, depths, simplices)[0] < 1 - POWER_TOLERANCE)
    # A very narrow zero shows its power only in the last halvings.
    cuts |= _measured_powers(shells, depths, simplices, _LAST_HALVINGS)[0] > 1 - POWER_TOLERANCE
    # A piece that fits into a layer may be only a quarter as wide.
    widths = 4 * 0.5 ** np.arange(1, MAX_HALVINGS + 1)
    resistance = widths[_THIN_HALVINGS:] @ (resistivity[_THIN_HALVINGS:] - 1).clip(0)
    factor = np.fmax(~cuts / (1 + resistance), LEAST_CONDUCTANCE)
    # Nothing flows across a zero that a cell only touches, or a broad one on the boundary.
    near = 8 * _BLURRED_WIDTH * coordinate_spacing(domain) / simplices.widths[:, None]
    on_facets = barycentric(places) < near
    outer = (on_facets & (~two_sided_facets(domain)[simplices.cells])).any(1)
    broad = resistivity[:_THIN_HALVINGS].max(0) > 2 ** (_THIN_HALVINGS / 2)
    return np.where((on_facets.sum(1) > 1) | (outer & cuts & broad), 1, factor)


def has_codimension_one(evaluate: Evaluator, simplices: Subsimplices) -> bool:
    """Whether poles that are not isolated fill a surface in 3D, or a line in 2D. Collective."""
    if simplices.domain.dim < 3:
        return True

    def finer(pieces: Subsimplices) -> Subsimplices:
        halves = pieces.halved()
        return halves.subset(np.isinf(evaluate(halves).size))

    for _ in range(_COUNTED_HALVINGS):
        simplices = finer(simplices)
        simplices = simplices.subset(slice(None, None, len(simplices.cells) // _SAMPLED_PIECES + 1))
    before = len(simplices.cells)
    for _ in range(_COUNTED_HALVINGS):
        simplices = finer(simplices)
    # Each halving doubles the pieces on a line, and quadruples those on a surface.
    excess = len(simplices.cells) - 8 ** (_COUNTED_HALVINGS / 2) * before
    return global_sum(simplices.domain.comm, excess) > 0


def _bisect(
    evaluate: Evaluator, simplices: Subsimplices, test: OutlierTest
) -> tuple[Subsimplices, Subsimplices, Subsimplices]:
    """Halve the suspect pieces again and again, until the `test` clears them. Collective.

    Returns the pieces that were cleared, those that were still suspect when tiny, and those that
    were too many to follow.
    """
    comm = simplices.domain.comm
    limit = _MAX_SUSPECT_PIECES + 16 * global_sum(comm, len(simplices.cells))
    spacing = coordinate_spacing(simplices.domain)
    suspect, before = simplices, test.extremes(evaluate(simplices), simplices)
    cleared, last, stuck = [], [], simplices.subset(slice(0)).halved()
    for level in range(MAX_HALVINGS):
        pieces = suspect.halved()
        spacings, tested = pieces.widths / spacing, pieces
        if pieces.bulges is not None and simplices.margin > 0:
            # All curved cells around a vertex must find a pole that rounding has put beside it.
            noise = _MAP_ROUNDING * spacing * (3 * spacings > _BLURRED_WIDTH)
            tested = replace(pieces, bulges=pieces.bulges + noise[:, None])
        extremes = test.extremes(found := evaluate(tested), pieces)
        bad, distinct = np.isinf(extremes).any(0), (spacings > _BLURRED_WIDTH) | (level < 2)
        with shared_errors(comm):
            if test.positive and (wrong := distinct & (found.high <= 0)).any():
                place = format_point(pieces.centres[wrong][0])
                raise InputError(f"must be positive, but is not near {place}")
        # An overestimate falls as the pieces shrink, and a real extreme does not.
        falling = 2 * extremes < np.repeat(before, 2**simplices.domain.dim, axis=1)
        test = test.having_seen(np.where(falling, 0, extremes), simplices)
        loose = test.outlying(extremes).any(0) & (spacings > 4 * _BLURRED_WIDTH)
        if global_sum(comm, int(np.sum(loose))) > limit:
            loose[:] = False
        cleared.append(pieces.subset(~bad & ~loose & distinct))
        last.append(pieces.subset(bad & (~distinct | (level == MAX_HALVINGS - 1))))
        if global_sum(comm, int(np.sum(bad & distinct))) > limit:
            stuck = pieces.subset(bad | loose)
            break
        # Tiny pieces locate a pole, until rounding makes them multiply.
        narrowest = 4 if global_sum(comm, np.sum(bad)) < limit else _BLURRED_WIDTH
        continuing = loose | (bad & (spacings > narrowest))
        suspect, before = pieces.subset(continuing), extremes[:, continuing]
        if not global_any(comm, continuing):
            break
    return Subsimplices.joined(cleared), Subsimplices.joined(last), stuck


def _pole_coordinates(last: Subsimplices, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The barycentric and the physical coordinates of tiny pieces, in cells with such `corners`."""
    weights, places = barycentric(last.vertices.mean(1)), last.centres
    spacing = coordinate_spacing(last.domain)
    if last.bulges is not None:
        # Bisection ends early in a curved cell whose vertex misses the pole by rounding.
        vertices = weights.argmax(1)
        nearest = corners[vertices, :, np.arange(len(vertices))]
        beside = abs(places - nearest).max(1) < 2 * _BLURRED_WIDTH * spacing
        beside &= last.widths > _MAP_ROUNDING * spacing / 4
        weights[beside], places[beside] = np.eye(len(corners))[vertices[beside]], nearest[beside]
    return weights, places


def _ranges_around_poles(
    evaluate: Evaluator, cleared: Subsimplices, cells: np.ndarray, places: np.ndarray
) -> list[np.ndarray]:
    """The ranges and positions of the halves of `cleared` pieces, around the `places` in `cells`.

    Returns each half's row in `cells`, its range's `low`, `high` and `roughness`, its width, and
    the distances of its centre and of its farthest point from the place.
    """
    # Halves mostly have far tighter ranges, but only those that cleared the pieces are finite.
    shells, outer = cleared.halved(), evaluate(replace(cleared, margin=np.inf))
    halves = 2**cleared.domain.dim
    found = evaluate(shells).within(np.repeat(outer.low, halves), np.repeat(outer.high, halves))
    rows = np.searchsorted(cells, shells.cells)
    offsets = shells.points - places[rows].T
    distances = np.linalg.norm(offsets.mean(0), axis=0)
    reaches = np.linalg.norm(abs(offsets) + shells.bulge_bounds, axis=1).max(0)
    parts = rows, found.low, found.high, found.roughness, shells.widths, distances, reaches
    return list(np.broadcast_arrays(*parts))


def _follow_poles(evaluate: Evaluator, simplices: Subsimplices) -> tuple[np.ndarray, ...]:
    """Follow a few pieces with infinite ranges in each cell down to rounding. Collective.

    Returns the values (2, halvings, cells) that f and −f surely reach after each halving, the
    number of halvings in each cell, and the reference coordinates at which they ended.
    """
    smallest = _BLURRED_WIDTH * coordinate_spacing(simplices.domain)
    suspect = simplices
    cells = len(simplices.cells)
    shells, depths = np.zeros((2, MAX_HALVINGS, cells)), np.zeros(cells, int)
    places = simplices.vertices.mean(1)
    for level in range(MAX_HALVINGS):
        pieces = suspect.halved()
        found, rows = evaluate(pieces), np.searchsorted(simplices.cells, pieces.cells)
        np.fmax.at(shells[0, level], rows, found.low)
        np.fmax.at(shells[1, level], rows, -found.high)
        depths[rows] = level + 1
        continuing = np.flatnonzero(np.isinf(found.size) & (pieces.widths > smallest))
        # The pieces nearest to the last place keep it from drifting to the cell's edge.
        centres = pieces.vertices.mean(1)
        distances = np.linalg.norm(centres - places[rows], axis=1)
        continuing = continuing[np.lexsort((distances[continuing], rows[continuing]))]
        ranks = np.arange(len(continuing)) - np.searchsorted(rows[continuing], rows[continuing])
        places[rows[continuing[ranks == 0]]] = centres[continuing[ranks == 0]]
        suspect = pieces.subset(continuing[ranks < _FOLLOWED_PIECES])
        if not global_any(simplices.domain.comm, len(continuing)):
            break
    return shells, depths, places


def _measured_powers(
    shells: np.ndarray, depths: np.ndarray, simplices: Subsimplices, most: int = MAX_HALVINGS
) -> np.ndarray:
    """The powers (2, cells) shown by the last halvings of `_follow_poles`, at `most` so many."""
    smallest, cells = _BLURRED_WIDTH * coordinate_spacing(simplices.domain), len(simplices.cells)
    reached, span = np.maximum.accumulate(shells, axis=1), np.minimum(depths // 2, most)
    inner, outer = (reached[:, depths - 1 - back, np.arange(cells)] for back in (0, span))
    powers = np.nan_to_num(np.log2(inner / outer) / span, posinf=MAX_HALVINGS)
    # Where the pieces cleared early, the range was only overestimated.
    powers *= simplices.widths * 2.0**-depths <= 4 * smallest
    return np.where(simplices.widths > _LEAST_CELL_WIDTH * smallest, powers, np.nan)


class _LeadingTerm(np.ndarray):
    """Values (2, poles) at the far and the near distance. A sum keeps its faster-growing term."""

    def __array_ufunc__(self, function: Any, method: Any, *operands: Any, **keywords: Any) -> Any:
        values = [np.asarray(one) for one in operands]
        if function in _COMBINING:
            values = list(np.broadcast_arrays(*values))
            rates = [np.nan_to_num(abs(near / far)) for far, near in values]
            values = [
                np.where(other > np.maximum(1.01 * own, _GROWING_RATIO), 0, one)
                for one, own, other in zip(values, rates, rates[::-1], strict=True)
            ]
        return getattr(function, method)(*values, **keywords).view(_LeadingTerm)

    def __array_function__(self, function: Any, types: Any, operands: Any, keywords: Any) -> Any:
        result = super().__array_function__(function, types, operands, keywords)
        return result.view(_LeadingTerm) if function is np.where else result


class _LeadingTermSite:
    """A site whose coordinates are leading terms. A function on the mesh has no values there."""

    def __init__(self, x: np.ndarray) -> None:
        self.x = x.view(_LeadingTerm)

    def field(self, key: str, shape: tuple[int, ...]) -> NoReturn:
        raise NoRangeError


def _leading_powers(formula: Any, poles: np.ndarray, simplices: Subsimplices) -> np.ndarray:
    """The powers (2, poles) of 1/r like which f and −f grow, seen from the centres of `simplices`.

    Beside 1/r, the term 1e-12/r² shows only below the rounding of the coordinates, and yet it moves
    the eigenvalues by 1e-5. So the formula is evaluated at two distances from the pole, and
    wherever two terms are combined and one of them grows, only the faster one is kept.

    Without a `formula`, the powers are 0. Collective.
    """
    powers, directions = np.zeros((2, len(poles))), (simplices.centres - poles).T
    spacing = coordinate_spacing(simplices.domain)
    if not formula:
        return powers
    with suppress(NoRangeError), np.errstate(all="ignore"):
        steps = spacing * directions / np.linalg.norm(directions, axis=0)
        x = np.stack([poles.T + distance * steps for distance in (_FAR, _NEAR)], axis=1)
        far, near = np.broadcast_to(np.asarray(formula(_LeadingTermSite(x))).real, x.shape[1:])
        rates = np.nan_to_num(np.log(near / far) / np.log(_FAR / _NEAR), posinf=0, neginf=0)
        powers = rates * np.array([near > 0, near < 0])
    return powers
