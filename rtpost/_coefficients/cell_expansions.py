"""A coefficient on each straight cell, as its range and as a polynomial with a remainder.

The remainders bound the error of quadrature; see docs/bounds.md#formulas.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from rtpost._coefficients.ranges.taylor import ENLARGEMENTS, Expansion, ExpansionOperand
from rtpost._coefficients.sites import Subsimplices, evaluated
from rtpost._mesh.domain import layout_of
from rtpost._mesh.reference_cell import barycentric, lagrange_element


@dataclass(frozen=True)
class CellExpansions:
    """The range and the `Expansion` of each entry of a coefficient on each cell.

    Arrays are shaped (*the coefficient's shape, cells), but `radii` has the enlargements first. A
    cell that was cut into pieces has the worst bounds of its pieces, and NaN for its `centre`.
    """

    low: np.ndarray
    high: np.ndarray
    centre: np.ndarray
    radii: np.ndarray
    roughness: np.ndarray

    @classmethod
    def zeros(cls, shape: tuple[int, ...], cells: int) -> "CellExpansions":
        """The expansions of 0, for `fill` to overwrite."""
        low, high, centre, roughness = np.zeros((4, *shape, cells))
        return cls(low, high, centre, np.zeros((len(ENLARGEMENTS), *shape, cells)), roughness)

    def fill(
        self, component: tuple[int, ...], entry: Any, simplices: Subsimplices, pieces: int
    ) -> None:
        """Expand an `entry` on `simplices`, so many `pieces` of each cell, and store it."""
        with np.errstate(all="ignore"):
            site = _ExpansionSite(simplices) if callable(entry) else simplices
            found = ExpansionOperand.of(evaluated(entry, site))
        expansion = found.expansion
        centre = expansion.centre if pieces == 1 else [np.nan]
        # The worst piece has the largest of each of these, so `low` is negated for now.
        parts = -found.range.low, found.range.high, centre, expansion.radii, expansion.roughness
        arrays = self.low, self.high, self.centre, self.radii, self.roughness
        index: Any = (..., *component, simplices.cells[::pieces])
        for array, part in zip(arrays, map(np.asarray, parts), strict=True):
            array[index] = part.reshape(*part.shape[:-1], -1, min(pieces, part.shape[-1])).max(-1)
        self.low[index] *= -1

    def entry(self, component: tuple[int, ...] = (), cells: Any = slice(None)) -> Expansion:
        """One entry's expansion on some cells."""
        index: Any = (..., *component, cells)
        return Expansion(*(a[index] for a in (self.centre, self.radii, self.roughness)))

    def remainders(self, degree: Any, cells: Any = slice(None)) -> np.ndarray:
        """Each entry's distance from a polynomial of this `degree`, as (*shape, cells).

        If `degree` is shaped (rows, cells), the result is shaped (*shape, rows, cells).
        """
        found = []
        for component in np.ndindex(shape := self.low.shape[:-1]):
            half = (self.high - self.low)[component][cells] / 2
            with np.errstate(all="ignore"):
                own = self.entry(component, cells).remainder(degree) if half.any() else np.inf
            found.append(np.broadcast_to(np.fmin(own, half), np.broadcast(degree, half).shape))
        return np.reshape(found, (*shape, *found[0].shape))

    def remainder_norms(self, degrees: np.ndarray) -> np.ndarray:
        """Bounds on the norm of all entries' remainders, for `degrees` (rows, cells)."""
        remainders = self.remainders(degrees)
        return remainders if remainders.ndim == 2 else remainders.sum(0).max(0)

    @np.errstate(invalid="ignore")  # an unbounded range leaves an undefined remainder
    def transformed(self, low: np.ndarray, high: np.ndarray, factor: Any) -> "CellExpansions":
        """The expansions of g(f), for a rising g that takes f's ends to `low` and `high`.

        g(t) − `factor`·t must be monotone too.
        """
        first, last = low - factor * self.low, high - factor * self.high
        roughness = factor * self.roughness + abs(last - first) / 2
        flat = high - low <= 2 * roughness
        centre = np.where(flat, (low + high) / 2, factor * self.centre + (first + last) / 2)
        radii = np.where(flat, 0, factor * self.radii)
        roughness = np.where(flat, (high - low) / 2, roughness)
        return CellExpansions(low, high, centre, radii, roughness)


@dataclass(frozen=True)
class _ExpansionSite:
    """A site on which entries evaluate to expansions."""

    simplices: Subsimplices

    @cached_property
    def x(self) -> np.ndarray:
        """The expansions of the coordinates, as an array of `dim` operands."""
        points = self.simplices.points
        centres, spans = points.mean(0), abs(points - points.mean(0)).max(0)
        return _operands(self.simplices.x, centres, ENLARGEMENTS * spans[:, None])

    def field(self, key: str, shape: tuple[int, ...]) -> np.ndarray | ExpansionOperand:
        """One of the domain's cellwise polynomials, by its monomials about each centroid."""
        simplices, dim = self.simplices, self.simplices.domain.dim
        field = layout_of(simplices.domain).fields[key]
        element = lagrange_element(dim, field.degree)
        places = (barycentric(element.points) @ simplices.vertices).reshape(-1, dim)
        table = element.tabulate(0, places).reshape(len(simplices.cells), element.dim, element.dim)
        values = field.values[simplices.cells].real
        to_monomials, degrees = _monomials(dim, field.degree)
        terms = to_monomials @ table @ (values - values[:, :1])
        centres = (values[:, 0] + terms[:, 0]).T
        sizes = abs(terms[:, 1:]).T
        with np.errstate(over="ignore"):
            radii = np.minimum(ENLARGEMENTS ** degrees[1:], 1e200) @ sizes
        ranges = np.asarray(simplices.field(key, shape), object).ravel()
        return _operands(ranges, centres, radii).reshape(shape)[()]


def _operands(ranges: np.ndarray, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """An array of the operands of polynomials, one for each row of the three arguments."""
    expansions = map(Expansion, centres, radii, 0 * centres)
    return np.fromiter(map(ExpansionOperand, ranges, expansions), object)


@cache
def _monomials(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrix from nodal values to the coefficients of monomials, and the monomials' degrees.

    The monomials are about the centroid, and at most 1 in the cell. The constant comes first.
    """
    powers = np.array([one for one in np.ndindex((degree + 1,) * dim) if sum(one) <= degree])
    offsets = ((dim + 1) * lagrange_element(dim, degree).points - 1) / dim
    return np.linalg.inv((offsets[:, None] ** powers).prod(2)), powers.sum(1)
