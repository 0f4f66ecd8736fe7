"""A coefficient on each straight cell, as its range and as a polynomial with a remainder."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from rtpost._coefficients.ranges.taylor import REACHES, Expanding, Expansion
from rtpost._coefficients.sites import Subsimplices
from rtpost._mesh.domain import layout_of
from rtpost._mesh.primitives.reference_cell import barycentric, lagrange_element


@dataclass(frozen=True)
class CellExpansions:
    """Arrays are shaped (*the coefficient's shape, cells), but `radii` has the reaches first.

    A cell that was cut into pieces has the worst of theirs, and no `centre`.
    """

    low: np.ndarray
    high: np.ndarray
    centre: np.ndarray
    radii: np.ndarray
    roughness: np.ndarray

    @classmethod
    def zeros(cls, shape: tuple[int, ...], cells: int) -> "CellExpansions":
        """A coefficient that is yet to be filled in."""
        low, high, centre, roughness = np.zeros((4, *shape, cells))
        return cls(low, high, centre, np.zeros((len(REACHES), *shape, cells)), roughness)

    def fill(self, place: tuple[int, ...], entry: Any, patch: Subsimplices, pieces: int) -> None:
        """Put in an `entry`, a number or a function, from so many `pieces` of each cell."""
        with np.errstate(all="ignore"):
            found = Expanding.of(entry(_Site(patch)) if callable(entry) else np.asarray(entry))
        centre, radii, roughness = vars(found.expansion).values()
        parts = (
            -found.range.low,
            found.range.high,
            centre if pieces == 1 else [np.nan],
            radii,
            roughness,
        )
        index: Any = (..., *place, patch.cells[::pieces])
        for array, part in zip(vars(self).values(), map(np.asarray, parts), strict=True):
            array[index] = part.reshape(*part.shape[:-1], -1, min(pieces, part.shape[-1])).max(-1)
        self.low[index] *= -1

    def entry(self, place: tuple[int, ...] = (), cells: Any = slice(None)) -> Expansion:
        """One entry's expansion on some cells."""
        index: Any = (..., *place, cells)
        return Expansion(*(a[index] for a in (self.centre, self.radii, self.roughness)))

    def remainders(self, degree: Any, cells: Any = slice(None)) -> np.ndarray:
        """Those of all entries, as (*shape, cells); or with the rows of `degree` between."""
        found = []
        for place in np.ndindex(shape := self.low.shape[:-1]):
            half = (self.high - self.low)[place][cells] / 2
            with np.errstate(all="ignore"):
                own = self.entry(place, cells).remainder(degree) if half.any() else np.inf
            found.append(np.broadcast_to(np.fmin(own, half), np.broadcast(degree, half).shape))
        return np.reshape(found, (*shape, *found[0].shape))

    def remainder_norms(self, degrees: np.ndarray) -> np.ndarray:
        """Bounds on the norm of all entries' remainders, for `degrees` (rows, cells)."""
        remainders = self.remainders(degrees)
        return remainders if remainders.ndim == 2 else remainders.sum(0).max(0)

    @np.errstate(invalid="ignore")  # an unbounded range leaves an undefined remainder
    def changed(self, low: np.ndarray, high: np.ndarray, factor: Any) -> "CellExpansions":
        """That of a rising function of the coefficient, which takes its ends to these.

        The function less `factor` times its argument must be monotone.
        """
        first, last = low - factor * self.low, high - factor * self.high
        roughness = factor * self.roughness + abs(last - first) / 2
        flat = high - low <= 2 * roughness
        centre = np.where(flat, (low + high) / 2, factor * self.centre + (first + last) / 2)
        radii, roughness = (
            np.where(flat, 0, factor * self.radii),
            np.where(flat, (high - low) / 2, roughness),
        )
        return CellExpansions(low, high, centre, radii, roughness)


@dataclass(frozen=True)
class _Site:
    """Stands in for a `Site`, and gives expansions."""

    patch: Subsimplices

    @cached_property
    def x(self) -> np.ndarray:
        """The coordinates."""
        points = self.patch.points
        centres, spans = points.mean(0), abs(points - points.mean(0)).max(0)
        axes = zip(self.patch.x, centres, spans, strict=True)
        return np.fromiter(
            (Expanding(x, Expansion(centre, REACHES * span, 0 * span)) for x, centre, span in axes),
            object,
        )

    def field(self, key: str, shape: tuple[int, ...]) -> np.ndarray | Expanding:
        """One of the domain's cellwise polynomials, by its monomials about each centroid."""
        patch, field = self.patch, layout_of(self.patch.domain).fields[key]
        element = lagrange_element(patch.domain.dim, field.degree)
        places = (barycentric(element.points) @ patch.vertices).reshape(-1, patch.domain.dim)
        table = element.tabulate(0, places).reshape(len(patch.cells), element.dim, element.dim)
        values = field.values[patch.cells].real
        to_monomials, degrees = _monomials(patch.domain.dim, field.degree)
        terms = to_monomials @ table @ (values - values[:, :1])
        centres = (values[:, 0] + terms[:, 0]).T
        sizes = abs(terms[:, 1:]).T
        with np.errstate(over="ignore"):
            radii = np.minimum(REACHES ** degrees[1:], 1e200) @ sizes
        operands = np.asarray(patch.field(key, shape), object).ravel()
        found = [
            Expanding(operand, Expansion(centre, radius, 0 * centre))
            for operand, centre, radius in zip(operands, centres, radii, strict=True)
        ]
        return np.fromiter(found, object).reshape(shape) if shape else found[0]


@cache
def _monomials(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrix from nodal values to the factors of monomials, and the degrees of those.

    They are about the centroid, and at most 1 in the cell. The constant comes first.
    """
    powers = np.array([one for one in np.ndindex((degree + 1,) * dim) if sum(one) <= degree])
    offsets = ((dim + 1) * lagrange_element(dim, degree).points - 1) / dim
    return np.linalg.inv((offsets[:, None] ** powers).prod(2)), powers.sum(1)
