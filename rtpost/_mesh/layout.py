"""The names and numbers of a mesh's regions or boundaries.

Groups may overlap, so a cell or facet carries one integer label that stands for a set of groups.
"""

import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Protocol

import numpy as np

from rtpost._mesh.primitives.double_double import DoubleDouble
from rtpost._mesh.primitives.reference_cell import CellPolynomial, barycentric
from rtpost._mesh.primitives.simplices import number_vertex_sets
from rtpost._runtime.errors import unknown_name

INTERIOR = -1  # the label of a facet between two cells


@dataclass(frozen=True)
class Group:
    """A physical group, and the labels of the cells or boundary facets that belong to it.

    A group of facets that lies wholly inside the domain has no labels.
    """

    number: int
    name: str | None
    labels: tuple[int, ...]

    def __str__(self) -> str:
        return self.name or str(self.number)


@dataclass(frozen=True)
class Period:
    """Boundary facets with the labels `images` are ones with the labels `sources`, moved."""

    sources: tuple[int, ...]
    images: tuple[int, ...]
    shift: tuple[float, ...]
    names: str  # of the two sides, for messages

    @property
    def labels(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The sources and the images."""
        return self.sources, self.images


def numbered_groups(names: Iterable[str | None]) -> tuple[Group, ...]:
    """A group for each of the `names`, with numbers from 1 and labels from 0."""
    return tuple(Group(label + 1, name, (label,)) for label, name in enumerate(names))


def find_groups(groups: tuple[Group, ...], key: str | int, kind: str) -> list[Group]:
    """The groups that `key` means: by exact name, else by number, else by name in any case."""
    text = unicodedata.normalize("NFC", str(key))
    names = [unicodedata.normalize("NFC", group.name or "") for group in groups]
    for matches in (
        [bool(name) and name == text for name in names],
        [str(group.number) == text.strip() for group in groups],
        [bool(name) and name.strip().casefold() == text.strip().casefold() for name in names],
    ):
        if any(matches):
            return [group for group, match in zip(groups, matches, strict=True) if match]
    raise unknown_name(kind, key, map(str, groups))


"""The true curves and surfaces on which a cell's vertices, edges and faces lie."""


FLAT_ENTITY = (
    -1
)  # a corner, a line or a plane. Curved carriers have positive numbers, and 0 is none.


@dataclass(frozen=True)
class CadEntities(CellPolynomial):
    """`values[cell, mask]` is the carrier of the part whose vertices are the bits of `mask`."""

    @classmethod
    def from_elements(
        cls, cells: np.ndarray, elements: Sequence[tuple[int, np.ndarray]]
    ) -> "CadEntities":
        """From each carrier's number and the vertices of its elements. Later ones prevail."""
        values = np.zeros((len(cells), 2 ** cells.shape[1]), np.int32)
        for size in range(1, cells.shape[1]):
            subsets = list(combinations(range(cells.shape[1]), size))
            parts = [
                (number, nodes[:, subset])
                for number, nodes in elements
                for subset in combinations(range(nodes.shape[1]), size)
            ]
            own = cells[:, subsets].reshape(-1, size)
            keys = number_vertex_sets(np.concatenate([own, *(rows for _, rows in parts)]))
            table, start = np.zeros(keys.max() + 1, np.int32), len(own)
            for number, rows in parts:
                table[keys[start : start + len(rows)]] = number
                start += len(rows)
            masks = (1 << np.array(subsets)).sum(1)
            values[:, masks] = table[keys[: len(own)]].reshape(len(cells), -1)
        return cls(0, values)

    def of_facets(self) -> np.ndarray:
        """The carriers (cells, dim + 1) of the facets."""
        whole = self.values.shape[1] - 1
        return self.values[:, whole - (1 << np.arange(whole.bit_length()))]

    def restricted(self, parents: np.ndarray, corners: np.ndarray) -> "CadEntities":
        """A part of a child lies in the part of its parent that its vertices lie between."""
        supports = vertex_masks(barycentric(corners))
        masks = np.zeros((len(parents), 1), int)
        for support in supports.T:
            masks = np.hstack([masks, masks | support[:, None]])
        return CadEntities(0, self.values[parents[:, None], masks])


def vertex_masks(weights: np.ndarray) -> np.ndarray:
    """For points with these barycentric coordinates, the part of the cell that each lies in."""
    return (weights > 1e-12) @ (1 << np.arange(weights.shape[-1]))


"""The names, labels and cellwise polynomials that go with a straight mesh, as plain data."""


# Keys of `Layout.fields`.
GEOMETRY = "geometry"  # the map of curved cells
RELATIVE_GEOMETRY = (
    "shape"  # that map less a constant on each cell, which keeps its digits in refinement
)
DISTORTION = "distortion"  # see `displacement.inexact`
CAD_ENTITIES = "carriers"  # see `carriers.Carriers`
MISFIT = "misfit"  # as `DISTORTION`, but for the distance of curved cells from their carriers
FILM_THICKNESS = (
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
        if shape := fields.get(RELATIVE_GEOMETRY, fields.get(GEOMETRY)):
            fields[RELATIVE_GEOMETRY] = replace(shape, values=shape.values - shape.values[:, :1])
        return {key: field.restricted(parents, inner) for key, field in fields.items()}


@dataclass(frozen=True)
class MeshArrays:
    """A mesh, or one rank's piece of it, as plain arrays.

    `cells` (cells, dim + 1) holds indices into all ranks' `points` (points, dim), in rank order.
    """

    points: DoubleDouble
    cells: np.ndarray
    layout: Layout

    def emptied(self) -> "MeshArrays":
        """A piece with the same names and shapes but no cells, for a rank that holds none."""
        return MeshArrays(self.points[:0], self.cells[:0], self.layout.moved(lambda rows: rows[:0]))
