"""The range of a coefficient on each cell or facet, and how much of it samples may miss.

See docs/coefficients.md#ranges. Start at `find_cell_ranges`.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rtpost._coefficients import poles
from rtpost._coefficients.coefficient import Coefficient
from rtpost._coefficients.ranges.arithmetic import MAX_RATIO, Range
from rtpost._coefficients.ranges.operand import NoRangeError, RangeOperand, range_by_cases
from rtpost._coefficients.sites import Subsimplices
from rtpost._mesh import tensors
from rtpost._mesh.domain import Domain, num_owned_cells
from rtpost._mesh.simplices import format_point
from rtpost._mesh.tensors import batches
from rtpost._runtime.errors import InputError
from rtpost._runtime.parallel import global_any

_ROUNDING_SPACINGS = 32  # the error of a vertex after many refinements, or of a formula's numbers
_POLE_TOLERANCE = 64  # in rounding lengths
_FACET_HALVINGS = 4  # to be rid of a range that is infinite only by overestimation


@dataclass(frozen=True)
class CellRanges:
    """The range, the oscillation and the singularities of a coefficient f on this rank's cells."""

    # Shaped (*the coefficient's shape, cells):
    low: np.ndarray  # of the real part
    high: np.ndarray
    oscillation: np.ndarray  # how far a sample may be from the values around it; 0 if f is smooth
    imaginary: np.ndarray  # the largest |Im f|
    imaginary_oscillation: np.ndarray
    # Shaped (cells,), unless stated:
    least: np.ndarray  # if f must be positive, a lower bound on it or on its eigenvalues
    dip: np.ndarray  # if f must be positive, the least ratio of its values to its samples
    unfitted_jumps: np.ndarray  # whether a jump or a kink may cross the cell
    singular: np.ndarray  # whether f has a pole there, or a zero though it must be positive
    codimension_one: np.ndarray  # whether that fills a point in 1D, a line in 2D or a surface in 3D
    poles: np.ndarray  # (dim + 1, cells): its barycentric coordinates if it is a point, or else 0
    residues: np.ndarray  # the largest r·|f| around such a point
    growth: np.ndarray  # (2, cells): the powers of 1/distance like which f and −f grow there
    growth_points: np.ndarray  # (dim, cells): the reference coordinates where they were measured

    @property
    def lines(self) -> np.ndarray:
        """Flags for the cells where f is singular along a line or a surface, not at a point."""
        return self.singular & ~self.poles.any(0)


def rounding_length(domain: Domain) -> float:
    """The distance within which a jump or a pole counts as on a cell's boundary. Collective.

    See docs/coefficients.md#what-rounding-hides.
    """
    return _ROUNDING_SPACINGS * poles.coordinate_spacing(domain)


def pole_tolerance(domain: Domain) -> float:
    """The distance within which a pole counts as lying on a vertex. Collective."""
    return _POLE_TOLERANCE * rounding_length(domain)


def find_cell_ranges(
    coefficient: Coefficient, domain: Domain, only: np.ndarray | None = None, *, positive: bool
) -> CellRanges | None:
    """The coefficient's ranges, or None if a function in it has no rule for ranges. Collective.

    `positive` says that the coefficient must be positive, or positive definite. If flags are given
    as `only`, just those cells are examined, and without bisection: a cell that may hold a pole is
    then marked as singular, and gets no oscillation.
    """
    shape = coefficient.shape
    result = _zero_ranges(shape, num_owned_cells(domain), domain.dim)
    margin = rounding_length(domain)
    for cells, entries in coefficient.pieces(domain):
        rows = cells if only is None else cells[only[cells]]
        simplices = Subsimplices.of_cells(domain, rows, -margin)
        try:
            with np.errstate(all="ignore"):
                _fill_region(result, entries, simplices, positive, skip_poles=only is not None)
        except NoRangeError:
            return None
        except InputError as error:
            raise InputError(f"coefficient {coefficient.name} {error}") from None
    if coefficient.name == "A" and positive:
        # The methods divide by A, and the reciprocal of a smooth function need not be smooth.
        steep = (result.high > MAX_RATIO * result.low) & (result.low > 0) & ~result.singular
        steep &= np.eye(shape[0])[..., None] > 0 if shape else True
        result.oscillation[steep] = (result.high - result.low)[steep]
    return result


def facet_range(formula: Coefficient, simplices: Subsimplices, rounding: float) -> RangeOperand:
    """The range of a scalar `formula` on flat `simplices`, which must be finite.

    A margin of the width `rounding` along the edge of each is left out, since a jump may lie there.
    """
    ((_, entries),) = formula.pieces(simplices.domain)
    entry, pieces, whole = entries[()], simplices, None
    subject = f"coefficient {formula.name}"
    for _ in range(_FACET_HALVINGS):
        try:
            with np.errstate(all="ignore"):
                found = replace(pieces, margin=-rounding).range_of(entry)
                sizes = pieces.range_of(entry).real.size
        except NoRangeError:
            raise InputError(f"{subject} has a function of unknown range") from None
        whole, bad = whole or found, ~np.isfinite(np.broadcast_to(sizes, pieces.cells.shape))
        if not bad.any():
            low, high = (
                np.broadcast_to(one, bad.shape).reshape(len(simplices.cells), -1)
                for one in (found.real.low, found.real.high)
            )
            return replace(whole, real=whole.real.within(low.min(1), high.max(1)))
        point, pieces = pieces.centres[bad][0], pieces.halved()
    raise InputError(f"{subject} must be finite, but is not near {format_point(point)}")


def _fill_region(
    result: CellRanges, entries: np.ndarray, cells: Subsimplices, positive: bool, skip_poles: bool
) -> None:
    """Store in `result` the ranges of one piece's `entries`, on its whole `cells`. Collective.

    A scalar entry may stand for a multiple of the identity matrix.
    """
    shape, rows = result.low.shape[:-1], cells.cells
    ranges_of = partial(_entry_ranges, simplices=cells, skip_poles=skip_poles)
    coupled = positive and entries.ndim == 2 and any(entries[~np.eye(len(entries), dtype=bool)])
    result.least[rows], result.dip[rows] = np.inf, 1
    for index in np.ndindex(entries.shape):
        diagonal = positive and len(set(index)) <= 1
        entry = entries[index]
        by_cases = diagonal and callable(entry)
        bounded = partial(_range_of_positive_entry, entry) if by_cases else entry
        part = ranges_of(bounded, positive=diagonal, formula=entry)
        if global_any(cells.domain.comm, part.imaginary):
            imaginary = ranges_of(partial(_imaginary_part, entry), positive=False)
            part.imaginary[:] = np.maximum(-imaginary.low, imaginary.high)
            part.imaginary_oscillation[:] = imaginary.oscillation
        for component in [index] if entries.shape == shape else [(i, i) for i in range(shape[0])]:
            for name in ("low", "high", "oscillation", "imaginary", "imaginary_oscillation"):
                getattr(result, name)[component][rows] = getattr(part, name)
        if diagonal:
            result.least[rows] = np.minimum(result.least[rows], part.low)
            result.dip[rows] = np.fmin(result.dip[rows], part.dip)
        result.unfitted_jumps[rows] |= part.unfitted_jumps
        result.singular[rows] |= part.singular
        result.codimension_one[rows] |= part.codimension_one
        faster = part.growth.max(0) > result.growth[:, rows].max(0)
        result.growth_points[:, rows[faster]] = part.growth_points[:, faster]
        result.growth[:, rows] = np.maximum(result.growth[:, rows], part.growth)
        result.residues[rows] += part.residues
        result.poles[:, rows] = np.where(part.poles.any(0), part.poles, result.poles[:, rows])
    if coupled:
        weakest = ranges_of(partial(_least_eigenvalue, entries), positive=True)
        result.least[rows] = np.fmax(weakest.low, 0)
        result.singular[rows] |= weakest.singular
        steep = (weakest.high > MAX_RATIO**2 * weakest.low) & ~weakest.singular
        result.oscillation[..., rows[steep]] = (result.high - result.low)[..., rows[steep]]


def _range_of_positive_entry(entry: Any, simplices: Subsimplices) -> RangeOperand:
    """The range of an entry, taken case by case where a jump seems to let it vanish.

    Plain ranges let a sum such as 2*(x < 0.3) + (x >= 0.3) be 0, but no case does.
    """
    found = simplices.range_of(entry)
    if not np.any(found.real.unfitted_jumps & (found.real.low <= 0)):
        return found
    cases = range_by_cases(partial(_real_part, entry, simplices))
    return replace(found, real=found.real.within(cases.low, cases.high))


def _imaginary_part(entry: Any, simplices: Subsimplices) -> RangeOperand:
    return RangeOperand(simplices.range_of(entry).imag or Range.constant(0))


def _least_eigenvalue(entries: np.ndarray, simplices: Subsimplices) -> RangeOperand:
    """A lower bound on a matrix's least eigenvalue, as a range.

    The bound is the determinant over the largest product that the trace allows the other
    eigenvalues.
    """
    others = len(entries) - 1

    def bound() -> Range:
        matrix = np.empty((*entries.shape, 1), object)
        for index in np.ndindex(entries.shape):
            matrix[index][0] = _real_part(entries[index], simplices)
        mean = np.minimum(np.trace(matrix)[0].high / others, 1e150)  # or the bound would be just 0
        volume = tensors.determinant(matrix, tensors.adjugate(matrix))[0]
        return volume * Range.constant(mean**-others)

    return RangeOperand(range_by_cases(bound))


def _entry_ranges(
    entry: Any, *, simplices: Subsimplices, positive: bool, skip_poles: bool, formula: Any = None
) -> CellRanges:
    """The ranges of one scalar `entry` on the whole cells `simplices`. Collective.

    `formula` is the entry as the user gave it, which has values at points too.
    """
    result = _zero_ranges((), len(simplices.cells), simplices.domain.dim)
    test, extremes = poles.OutlierTest(positive), np.zeros((2, len(simplices.cells)))
    grown = replace(simplices, margin=-4 * simplices.margin)
    infinite = np.zeros(len(simplices.cells), bool)
    for rows in list(batches(len(simplices.cells), 16)) or [slice(0)]:
        batch, wider = simplices.subset(rows), grown.subset(rows)
        found = batch.range_of(entry)
        _record_range(result, rows, found)
        extremes[:, rows] = test.extremes(found.real, batch)
        if callable(entry):  # a pole on a cell's boundary shows only when the cell is grown
            infinite[rows] = np.isinf(test.extremes(_real_part(entry, wider), wider)).any(0)
    result.dip[:] = np.where(result.oscillation > 0, result.low / result.high, 1)
    if not callable(entry):
        return result
    infinite |= np.isinf(extremes).any(0)
    steep = positive & (result.high > MAX_RATIO * result.low)
    suspect = infinite | (result.oscillation > 0) | steep
    if skip_poles:
        result.oscillation[infinite], result.singular[infinite] = 0, True
        return result
    comm, test = simplices.domain.comm, test.having_seen(extremes[:, ~suspect], simplices)
    if global_any(comm, infinite):
        _record_singularities(result, infinite, entry, formula, grown.subset(infinite), test)
    if global_any(comm, wide := suspect & ~infinite & test.outlying(extremes).any(0)):
        ends = poles.narrowed_ranges(partial(_real_part, entry), simplices.subset(wide), test)
        _narrow(result, wide, *ends)
    return result


def _record_singularities(
    result: CellRanges,
    flags: np.ndarray,
    entry: Any,
    formula: Any,
    grown: Subsimplices,
    test: poles.OutlierTest,
) -> None:
    """Correct `result` on the flagged cells, whose ranges are infinite once they are `grown`."""
    evaluate = partial(_real_part, entry)
    found = poles.analyse_singularities(evaluate, formula, grown, test)
    comm, rows = grown.domain.comm, np.flatnonzero(flags)
    points, lines = found.poles.any(1), found.lines  # flags for the two kinds of singularity
    result.oscillation[rows[np.isinf(result.high - result.low)[rows]]] = np.inf
    _narrow(result, rows[~lines], found.low[~lines], found.high[~lines])
    result.oscillation[rows[found.infinite]] = found.effective_size[found.infinite]
    if test.positive:
        result.high[rows[found.infinite]] = np.inf  # a shrunken cell leaves out its vertices
    result.residues[rows[points]] = found.residues[points]
    _record_range(result, rows[lines], grown.subset(lines).range_of(entry))
    # Where a line of poles cannot be separated from the rest of the formula, the cell's range does
    # not say what samples miss, but the ranges of its pieces do.
    unknown = np.isinf(result.oscillation[rows])
    of_pieces = np.clip(found.high - found.low, 0, found.effective_size)
    result.oscillation[rows[unknown]] = of_pieces[unknown]
    result.dip[rows] = np.fmin(np.where(unknown, found.low / found.high, found.dip), 1)
    cutting = points & (grown.domain.dim == 1)  # a point cuts an interval, as a line does a plane
    layered = cutting | lines & (result.oscillation[rows] > 0)
    if test.positive and global_any(comm, layered):
        weakened = poles.series_conductance(evaluate, grown.subset(layered))
        result.dip[rows[layered]] = np.fmin(result.dip[rows[layered]], weakened)
    result.singular[rows], result.poles[:, rows] = lines | points, found.poles.T
    strong = lines | cutting | (points & np.isinf(found.residues))
    if global_any(comm, strong):
        widened = replace(grown.subset(lines), margin=np.inf)
        result.codimension_one[rows[lines]] = poles.has_codimension_one(evaluate, widened)
        result.codimension_one[rows[cutting]] = True
        measured, places = poles.growth_powers(evaluate, grown.subset(strong))
        leading = found.powers[:, strong]
        result.growth[:, rows[strong]] = np.where(leading, np.fmax(measured, leading), measured)
        result.growth_points[:, rows[strong]] = places


def _narrow(result: CellRanges, rows: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Intersect the ranges on the cells `rows` with the intervals from `low` to `high`."""
    low, high = np.maximum(low, result.low[rows]), np.minimum(high, result.high[rows])
    result.low[rows], result.high[rows] = low, high
    result.oscillation[rows] = np.clip(high - low, 0, result.oscillation[rows])


def _real_part(entry: Any, simplices: Subsimplices) -> Range:
    return simplices.range_of(entry).real


def _record_range(result: CellRanges, rows: slice | np.ndarray, found: RangeOperand) -> None:
    real, imag = found.real, found.imag or Range.constant(0)
    result.low[rows] = real.low
    result.high[rows] = real.high
    result.oscillation[rows] = 2 * real.roughness
    result.imaginary[rows] = imag.size
    result.unfitted_jumps[rows] = real.unfitted_jumps | imag.unfitted_jumps


def _zero_ranges(shape: tuple[int, ...], cells: int, dim: int) -> CellRanges:
    """The ranges of 0. The shapes and types below follow the order of the fields."""
    shapes: list[Any] = [(*shape, cells)] * 5 + [cells] * 5
    shapes += [(dim + 1, cells), cells, (2, cells), (dim, cells)]
    return CellRanges(*map(np.zeros, shapes, [float] * 7 + [bool] * 3 + [float] * 4))
