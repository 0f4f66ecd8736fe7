"""The range of each coefficient on each cell, and how much of it samples may miss."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from rtpost._errors import InputError
from rtpost._geometry import tensors
from rtpost._geometry.domain import Domain, bounding_box, owned_cells
from rtpost._linalg.batched import batches
from rtpost._parallel import anywhere
from rtpost._problem.coefficient import Coefficient
from rtpost._problem.patch import Patch
from rtpost._problem.poles import looked_closer, suspect
from rtpost._ranges.arithmetic import Range
from rtpost._ranges.elementary import MAX_RATIO
from rtpost._ranges.operand import NoRangeError, Operand

_ROUNDING = 32 * np.finfo(float).eps  # of a vertex after many refinements, or a formula's numbers


@dataclass(frozen=True)
class Spread:
    """A coefficient on this rank's cells. The first five arrays are shaped (*its shape, cells)."""

    low: np.ndarray  # of the real part
    high: np.ndarray
    slack: np.ndarray  # how far a sample may be from the values around it; 0 on smooth cells
    imaginary: np.ndarray  # the largest size of the imaginary part
    imaginary_slack: np.ndarray
    least: np.ndarray  # by cell: a lower bound on A's eigenvalues, or on ρ
    broken: np.ndarray  # by cell: whether a jump or a kink may cross it
    singular: np.ndarray  # by cell: whether it is infinite there, or 0 though it is positive
    poles: np.ndarray  # barycentric coordinates (dim + 1, cells) if that is at a point, or else 0
    residues: np.ndarray  # by cell: the largest r·|f| around such a point


def rounding_length(domain: Domain) -> float:
    """A jump or a pole this near to a cell's boundary counts as lying on it. Collective."""
    return _ROUNDING * float(np.max(np.abs(bounding_box(domain))))


def pole_distance(domain: Domain) -> float:
    """A pole this near to a vertex counts as lying on it. Collective."""
    return 64 * rounding_length(domain)


def spread(
    coefficient: Coefficient, domain: Domain, only: np.ndarray | None = None
) -> Spread | None:
    """None if a function in the coefficient has no rule for ranges. Collective.

    A quick look is at `only` the flagged cells, and gives no slack where it suspects a pole.
    """
    shape = coefficient.shape
    result = _zeros(shape, owned_cells(domain), domain.dim)
    positive = coefficient.name in ("A", "rho")
    margin = rounding_length(domain)
    quickly = only is not None
    for cells, entries in coefficient.pieces(domain):
        rows = cells if only is None else cells[only[cells]]
        look = partial(_scalar, patch=Patch.of_cells(domain, rows, -margin), quickly=quickly)
        try:
            with np.errstate(all="ignore"):
                _fill(result, rows, entries, look, positive=positive)
        except NoRangeError:
            return None
        except InputError as error:
            raise InputError(f"coefficient {coefficient.name} {error}") from None
    if coefficient.name == "A":
        # The methods divide by A, and the reciprocal of a smooth function need not be smooth.
        steep = (result.high > MAX_RATIO * result.low) & (result.low > 0) & ~result.singular
        steep &= np.eye(shape[0])[..., None] > 0 if shape else True
        result.slack[steep] = (result.high - result.low)[steep]
    return result


def _fill(
    result: Spread,
    rows: np.ndarray,
    entries: np.ndarray,
    look: Callable[..., Spread],
    *,
    positive: bool,
) -> None:
    """Put in the spread of one region's `entries`. A scalar may stand for a diagonal matrix."""
    shape = result.low.shape[:-1]
    coupled = entries.ndim == 2 and any(entries[~np.eye(len(entries), dtype=bool)])
    result.least[rows] = np.inf
    for index in np.ndindex(entries.shape):
        diagonal = positive and len(set(index)) <= 1
        part = look(entries[index], positive=diagonal)
        for place in [index] if entries.shape == shape else [(i, i) for i in range(shape[0])]:
            for name in [one.name for one in fields(Spread)][:5]:
                getattr(result, name)[place][rows] = getattr(part, name)
        if diagonal:
            result.least[rows] = np.minimum(result.least[rows], part.low)
        result.broken[rows] |= part.broken
        result.singular[rows] |= part.singular
        result.residues[rows] += part.residues
        result.poles[:, rows] = np.where(part.poles.any(0), part.poles, result.poles[:, rows])
    if coupled:
        volume = look(partial(_determinant, entries), positive=True)
        others = np.trace(result.high[..., rows]) / (len(entries) - 1)
        result.least[rows] = np.fmax(volume.low / others ** (len(entries) - 1), 0)
        result.singular[rows] |= volume.singular
        steep = (volume.high > MAX_RATIO**2 * volume.low) & ~volume.singular
        result.slack[..., rows[steep]] = (result.high - result.low)[..., rows[steep]]


def _determinant(entries: np.ndarray, patch: Patch) -> Any:
    matrix = np.empty((*entries.shape, 1), object)
    for index in np.ndindex(entries.shape):
        matrix[index][0] = _operand(entries[index], patch).real
    return Operand(tensors.determinant(matrix, tensors.adjugate(matrix))[0])


def _scalar(entry: Any, *, patch: Patch, positive: bool, quickly: bool) -> Spread:
    """The spread of one entry on the cells of `patch`."""
    result = _zeros((), len(patch.cells), patch.domain.dim)
    for rows in list(batches(len(patch.cells), 16)) or [slice(0)]:
        _record(result, rows, _operand(entry, patch.subset(rows)))
    if not callable(entry):
        return result
    # A pole on a cell's boundary shows only when the cell is grown.
    doubtful = np.flatnonzero(
        (result.slack > 0)
        | ~np.isfinite(result.high - result.low)
        | (positive & (result.high > MAX_RATIO * result.low))
    )
    grown = replace(patch.subset(doubtful), margin=-4 * patch.margin)
    flags = np.broadcast_to(suspect(_operand(entry, grown).real, positive=positive), doubtful.shape)
    rows, grown = doubtful[flags], grown.subset(flags)
    if quickly or not anywhere(patch.domain.comm, flags):
        result.slack[rows], result.singular[rows] = 0, True
        return result
    closer = looked_closer(lambda pieces: _operand(entry, pieces).real, grown, positive=positive)
    if closer is None:
        _record(result, rows, _operand(entry, grown))
        result.singular[rows] = True
        return result
    poles = closer.poles.any(1)
    result.low[rows] = np.where(poles, np.minimum(closer.low, result.low[rows]), closer.low)
    result.high[rows] = np.where(poles, np.maximum(closer.high, result.high[rows]), closer.high)
    result.slack[rows] = np.where(poles, closer.strength, closer.high - closer.low)
    result.singular[rows], result.poles[:, rows] = poles, closer.poles.T
    result.residues[rows] = np.where(poles, closer.residues, 0)
    return result


def _record(result: Spread, rows: slice | np.ndarray, found: Operand) -> None:
    real, imag = found.real, found.imag or Range.constant(0)
    result.low[rows], result.high[rows], result.slack[rows] = real.low, real.high, 2 * real.rough
    result.imaginary[rows], result.imaginary_slack[rows] = imag.size, 2 * imag.rough
    result.broken[rows] = real.broken | imag.broken


def _operand(entry: Any, patch: Patch) -> Operand:
    return Operand.of(entry(patch) if callable(entry) else entry)


def _zeros(shape: tuple[int, ...], cells: int, dim: int) -> Spread:
    shapes = [(*shape, cells)] * 5 + [cells] * 3 + [(dim + 1, cells), cells]
    kinds = [float] * 6 + [bool] * 2 + [float] * 2
    return Spread(*map(np.zeros, shapes, kinds))
