"""The range of each coefficient on each cell, and how much of it samples may miss."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from rtpost._coefficients.coefficient import Coefficient
from rtpost._coefficients.poles import (
    Suspicion,
    conductance,
    growth,
    is_wall,
    looked_closer,
    narrowed,
    spacing,
)
from rtpost._coefficients.ranges.arithmetic import Range, by_cases
from rtpost._coefficients.ranges.elementary import MAX_RATIO
from rtpost._coefficients.ranges.operand import NoRangeError, RangeOperand
from rtpost._coefficients.sites import Subsimplices
from rtpost._mesh.domain import Domain, owned_cells
from rtpost._mesh.primitives import tensors
from rtpost._mesh.primitives.simplices import format_point
from rtpost._mesh.primitives.tensors import batches
from rtpost._runtime.errors import InputError
from rtpost._runtime.parallel import global_any

_ROUNDING = 32  # last digits: of a vertex after many refinements, or a formula's numbers


@dataclass(frozen=True)
class CellRanges:
    """A coefficient on this rank's cells. The first five arrays are shaped (*its shape, cells)."""

    low: np.ndarray  # of the real part
    high: np.ndarray
    oscillation: np.ndarray  # how far a sample may be from the values around it; 0 on smooth cells
    imaginary: np.ndarray  # the largest size of the imaginary part
    imaginary_oscillation: np.ndarray
    least: np.ndarray  # by cell: a lower bound on A's eigenvalues, or on ρ
    dip: np.ndarray  # by cell: the least factor by which A may fall short of its samples
    unfitted_jumps: np.ndarray  # by cell: whether a jump or a kink may cross it
    singular: np.ndarray  # by cell: whether it is infinite there, or 0 though it is positive
    codimension_one: (
        np.ndarray
    )  # by cell: whether that is at a point in 1D, a line in 2D, or a surface in 3D
    poles: np.ndarray  # barycentric coordinates (dim + 1, cells) if that is at a point, or else 0
    residues: np.ndarray  # by cell: the largest r·|f| around such a point
    growth: np.ndarray  # the powers of 1/distance like which f and −f grow there, as (2, cells)
    growth_points: np.ndarray  # the reference coordinates (dim, cells) of a point at which they do

    @property
    def lines(self) -> np.ndarray:
        """By cell: whether it is singular along a line or a surface, and not at a point."""
        return self.singular & ~self.poles.any(0)


def rounding_length(domain: Domain) -> float:
    """A jump or a pole this near to a cell's boundary counts as lying on it. Collective."""
    return _ROUNDING * spacing(domain)


def pole_tolerance(domain: Domain) -> float:
    """A pole this near to a vertex counts as lying on it. Collective."""
    return 64 * rounding_length(domain)


def find_cell_ranges(
    coefficient: Coefficient, domain: Domain, only: np.ndarray | None = None, *, positive: bool
) -> CellRanges | None:
    """None if a function in the coefficient has no rule for ranges. Collective.

    A quick look is at `only` the flagged cells, and gives no slack where it suspects a pole.
    """
    shape = coefficient.shape
    result = _zeros(shape, owned_cells(domain), domain.dim)
    margin = rounding_length(domain)
    quickly = only is not None
    for cells, entries in coefficient.pieces(domain):
        rows = cells if only is None else cells[only[cells]]
        look = partial(_scalar, patch=Subsimplices.of_cells(domain, rows, -margin), quickly=quickly)
        try:
            with np.errstate(all="ignore"):
                _fill(domain.comm, result, rows, entries, look, positive=positive)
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


def _fill(
    comm: MPI.Comm,
    result: CellRanges,
    rows: np.ndarray,
    entries: np.ndarray,
    look: Callable[..., CellRanges],
    *,
    positive: bool,
) -> None:
    """Put in the spread of one region's `entries`. A scalar may stand for a diagonal matrix."""
    shape = result.low.shape[:-1]
    coupled = positive and entries.ndim == 2 and any(entries[~np.eye(len(entries), dtype=bool)])
    result.least[rows], result.dip[rows] = np.inf, 1
    for index in np.ndindex(entries.shape):
        diagonal = positive and len(set(index)) <= 1
        entry = entries[index]
        part = look(
            partial(_kept_positive, entry) if diagonal and callable(entry) else entry,
            positive=diagonal,
            formula=entry,
        )
        if global_any(comm, part.imaginary):
            twist = look(partial(_imaginary_part, entry), positive=False)
            part.imaginary[:] = np.maximum(-twist.low, twist.high)
            part.imaginary_oscillation[:] = twist.oscillation
        for place in [index] if entries.shape == shape else [(i, i) for i in range(shape[0])]:
            for name in [one.name for one in fields(CellRanges)][:5]:
                getattr(result, name)[place][rows] = getattr(part, name)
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
        weakest = look(partial(_least_eigenvalue, entries), positive=True)
        result.least[rows] = np.fmax(weakest.low, 0)
        result.singular[rows] |= weakest.singular
        steep = (weakest.high > MAX_RATIO**2 * weakest.low) & ~weakest.singular
        result.oscillation[..., rows[steep]] = (result.high - result.low)[..., rows[steep]]


def _kept_positive(entry: Any, patch: Subsimplices) -> RangeOperand:
    """Plain ranges let a sum such as 2*(x < 0.3) + (x >= 0.3) be 0, but no case does."""
    found = patch.range_of(entry)
    if not np.any(found.real.unfitted_jumps & (found.real.low <= 0)):
        return found
    cases = by_cases(partial(_real_part, entry, patch))
    return replace(found, real=found.real.within(cases.low, cases.high))


def _imaginary_part(entry: Any, patch: Subsimplices) -> RangeOperand:
    return RangeOperand(patch.range_of(entry).imag or Range.constant(0))


def _least_eigenvalue(entries: np.ndarray, patch: Subsimplices) -> RangeOperand:
    """A lower bound on it: the determinant, over the most that the other eigenvalues can give."""
    others = len(entries) - 1

    def bound() -> Range:
        matrix = np.empty((*entries.shape, 1), object)
        for index in np.ndindex(entries.shape):
            matrix[index][0] = _real_part(entries[index], patch)
        mean = np.minimum(np.trace(matrix)[0].high / others, 1e150)  # or the bound would be just 0
        volume = tensors.determinant(matrix, tensors.adjugate(matrix))[0]
        return volume * Range.constant(mean**-others)

    return RangeOperand(by_cases(bound))


def _scalar(
    entry: Any, *, patch: Subsimplices, positive: bool, quickly: bool, formula: Any = None
) -> CellRanges:
    """The spread of one entry on the cells of `patch`. Its `formula` gives values at points too."""
    result = _zeros((), len(patch.cells), patch.domain.dim)
    suspicion, extremes = Suspicion(positive), np.zeros((2, len(patch.cells)))
    grown, flags = replace(patch, margin=-4 * patch.margin), np.zeros(len(patch.cells), bool)
    for rows in list(batches(len(patch.cells), 16)) or [slice(0)]:
        batch, wider = patch.subset(rows), grown.subset(rows)
        found = batch.range_of(entry)
        _record(result, rows, found)
        extremes[:, rows] = suspicion.extremes(found.real, batch)
        if callable(entry):  # a pole on a cell's boundary shows only when the cell is grown
            flags[rows] = np.isinf(suspicion.extremes(_real_part(entry, wider), wider)).any(0)
    result.dip[:] = np.where(result.oscillation > 0, result.low / result.high, 1)
    if not callable(entry):
        return result
    flags |= np.isinf(extremes).any(0)
    doubtful = flags | (result.oscillation > 0) | positive & (result.high > MAX_RATIO * result.low)
    if quickly:
        result.oscillation[flags], result.singular[flags] = 0, True
        return result
    comm, suspicion = patch.domain.comm, suspicion.having_seen(extremes[:, ~doubtful], patch)
    if global_any(comm, flags):
        _look_closer(result, flags, entry, formula, grown.subset(flags), suspicion)
    if global_any(comm, wide := doubtful & ~flags & suspicion.outlying(extremes).any(0)):
        ends = narrowed(partial(_real_part, entry), patch.subset(wide), suspicion)
        _narrow(result, wide, *ends)
    return result


def _look_closer(
    result: CellRanges,
    flags: np.ndarray,
    entry: Any,
    formula: Any,
    grown: Subsimplices,
    suspicion: Suspicion,
) -> None:
    """Correct `result` on the flagged cells, whose ranges are infinite once they are `grown`."""
    evaluate = partial(_real_part, entry)
    closer = looked_closer(evaluate, formula, grown, suspicion)
    rows, poles, lines = np.flatnonzero(flags), closer.poles.any(1), closer.lines
    result.oscillation[rows[np.isinf(result.high - result.low)[rows]]] = np.inf
    _narrow(result, rows[~lines], closer.low[~lines], closer.high[~lines])
    result.oscillation[rows[closer.infinite]] = closer.strength[closer.infinite]
    if suspicion.positive:
        result.high[rows[closer.infinite]] = np.inf  # a shrunken cell leaves out its vertices
    result.residues[rows[poles]] = closer.residues[poles]
    _record(result, rows[lines], grown.subset(lines).range_of(entry))
    # Beside a line of poles that is not plain, no range says what samples miss; but the pieces do.
    unknown = np.isinf(result.oscillation[rows])
    result.oscillation[rows[unknown]] = np.clip(closer.high - closer.low, 0, closer.strength)[
        unknown
    ]
    result.dip[rows] = np.fmin(np.where(unknown, closer.low / closer.high, closer.dip), 1)
    cutting = poles & (grown.domain.dim == 1)  # a point divides an interval, as a line does a plane
    if suspicion.positive and global_any(
        grown.domain.comm, roughness := cutting | lines & (result.oscillation[rows] > 0)
    ):
        weakened = conductance(evaluate, grown.subset(roughness))
        result.dip[rows[roughness]] = np.fmin(result.dip[rows[roughness]], weakened)
    result.singular[rows], result.poles[:, rows] = lines | poles, closer.poles.T
    strong = lines | cutting | (poles & np.isinf(closer.residues))
    if global_any(grown.domain.comm, strong):
        result.codimension_one[rows[lines]] = is_wall(
            evaluate, replace(grown.subset(lines), margin=np.inf)
        )
        result.codimension_one[rows[cutting]] = True
        measured, result.growth_points[:, rows[strong]] = growth(evaluate, grown.subset(strong))
        leading = closer.powers[:, strong]
        result.growth[:, rows[strong]] = np.where(leading, np.fmax(measured, leading), measured)


def _narrow(result: CellRanges, rows: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    low, high = np.maximum(low, result.low[rows]), np.minimum(high, result.high[rows])
    result.low[rows], result.high[rows] = low, high
    result.oscillation[rows] = np.clip(high - low, 0, result.oscillation[rows])


def _real_part(entry: Any, patch: Subsimplices) -> Range:
    return patch.range_of(entry).real


def _record(result: CellRanges, rows: slice | np.ndarray, found: RangeOperand) -> None:
    real, imag = found.real, found.imag or Range.constant(0)
    result.low[rows], result.high[rows], result.oscillation[rows] = (
        real.low,
        real.high,
        2 * real.roughness,
    )
    result.imaginary[rows], result.unfitted_jumps[rows] = (
        imag.size,
        real.unfitted_jumps | imag.unfitted_jumps,
    )


def _zeros(shape: tuple[int, ...], cells: int, dim: int) -> CellRanges:
    shapes = (
        [(*shape, cells)] * 5 + [cells] * 5 + [(dim + 1, cells), cells, (2, cells), (dim, cells)]
    )
    kinds = [float] * 7 + [bool] * 3 + [float] * 4
    return CellRanges(*map(np.zeros, shapes, kinds))


"""The range of a formula on facets."""


_HALVINGS = 4  # of a facet, to be rid of a range that is infinite only by overestimation


def facet_range(formula: Coefficient, patch: Subsimplices, rounding: float) -> RangeOperand:
    """Its range on each simplex, whose very edge is left out since a jump may lie there."""
    ((_, entries),) = formula.pieces(patch.domain)
    entry, pieces, whole = entries[()], patch, None
    for _ in range(_HALVINGS):
        try:
            with np.errstate(all="ignore"):
                shrunk = replace(pieces, margin=-rounding)
                found = shrunk.range_of(entry)
                sizes = pieces.range_of(entry).real.size
        except NoRangeError:
            raise InputError(
                f"coefficient {formula.name} has a function of unknown range"
            ) from None
        whole, bad = whole or found, ~np.isfinite(np.broadcast_to(sizes, pieces.cells.shape))
        if not bad.any():
            low, high = (
                np.broadcast_to(one, bad.shape).reshape(len(patch.cells), -1)
                for one in (found.real.low, found.real.high)
            )
            return replace(whole, real=whole.real.within(low.min(1), high.max(1)))
        point, pieces = pieces.centres[bad][0], pieces.halved()
    raise InputError(
        f"coefficient {formula.name} must be finite, but is not near {format_point(point)}"
    )
