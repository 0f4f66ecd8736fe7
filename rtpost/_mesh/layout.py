"""The names, labels and cellwise polynomials that go with a straight mesh, as plain data."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from rtpost._mesh.doubled import Doubled
from rtpost._mesh.names import Group, Period
from rtpost._mesh.polynomials import (
    CellPolynomial,
)

# Keys of `Layout.fields`.
GEOMETRY = "geometry"  # the map of curved cells
SHAPE = "shape"  # that map less a constant on each cell, which keeps its digits in refinement
DISTORTION = "distortion"  # see `displacement.inexact`
CARRIERS = "carriers"  # see `carriers.Carriers`
MISFIT = "misfit"  # as `DISTORTION`, but for the distance of curved cells from their carriers
JOINS = (
    "joins"  # the distance between given sides that the mesh takes for one; see `_meshing.joins`
)


@dataclass(frozen=True)
class Projection:
    """The way onto the true curves and surfaces, and some points in each knot span of them.

    From the numbers of carriers and points near them, `steps` gives the steps onto them. For each
    spline's number, `probes` has points and unit tangents of a curve or normals, each (n, 3).
    """

    steps: Callable[[np.ndarray, np.ndarray], np.ndarray]
    probes: Mapping[int, tuple[np.ndarray, np.ndarray]]


class TrueGeometry(Protocol):
    """The curves and surfaces that a mesh was made for."""

    def opened(self) -> AbstractContextManager[Projection]:
        """The projection onto them. It raises `InputError` if they are no longer to be had."""


@dataclass(frozen=True)
class Layout:
    """All that a domain knows beyond its straight mesh. Arrays have a row per owned cell.

    `facet_labels[cell, f]` belongs to the facet opposite local vertex f: `INTERIOR`, or at least
    0 on the boundary. `notes` tell the user how the mesh relates to the domain that they gave.
    `alterations` are notes on changes to that domain, after which no bound is guaranteed.
    """

    cell_labels: np.ndarray
    facet_labels: np.ndarray
    regions: tuple[Group, ...] = ()
    boundaries: tuple[Group, ...] = ()
    fields: Mapping[str, CellPolynomial] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    alterations: tuple[str, ...] = ()
    model: TrueGeometry | None = None
    periods: tuple[Period, ...] = ()  # on whose sides every refinement matches

    def moved(self, move: Callable[[np.ndarray], np.ndarray]) -> "Layout":
        """The layout with `move` applied to every array of cell rows."""
        return replace(
            self,
            cell_labels=move(self.cell_labels),
            facet_labels=move(self.facet_labels),
            fields={key: replace(f, values=move(f.values)) for key, f in self.fields.items()},
        )

    def restricted_fields(
        self, parents: np.ndarray, inner: np.ndarray
    ) -> dict[str, CellPolynomial]:
        """The fields on child cells, whose vertices are `inner` in their parents' coordinates."""
        fields = dict(self.fields)
        if shape := fields.get(SHAPE, fields.get(GEOMETRY)):
            fields[SHAPE] = replace(shape, values=shape.values - shape.values[:, :1])
        return {key: field.restricted(parents, inner) for key, field in fields.items()}


@dataclass(frozen=True)
class MeshArrays:
    """A mesh, or one rank's piece of it, as plain arrays.

    `cells` (cells, dim + 1) holds indices into all ranks' `points` (points, dim), in rank order.
    """

    points: Doubled
    cells: np.ndarray
    layout: Layout

    def emptied(self) -> "MeshArrays":
        """A piece with the same names and shapes but no cells, for a rank that holds none."""
        return MeshArrays(self.points[:0], self.cells[:0], self.layout.moved(lambda rows: rows[:0]))
