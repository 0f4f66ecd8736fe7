"""The names, labels and cellwise polynomials that go with a straight mesh, as plain data.

Named regions may overlap, and so may named boundaries. Each cell and each boundary facet therefore
carries one integer *label*, which stands for the set of groups that it belongs to.
"""

import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Protocol

import numpy as np

from rtpost._mesh.double_double import DoubleDouble
from rtpost._mesh.reference_cell import CellPolynomial, barycentric
from rtpost._mesh.simplices import number_vertex_sets
from rtpost._runtime.errors import unknown_name

INTERIOR = -1  # the label of a facet between two cells
FLAT_ENTITY = -1  # in `CadEntities`: a corner, a straight line or a plane

# The keys of `Layout.fields`. Stored results contain these strings.
GEOMETRY = "geometry"  # the map from the reference cell to each curved cell
RELATIVE_GEOMETRY = "shape"  # that map less a constant on each cell, so tiny cells keep digits
CAD_ENTITIES = "carriers"  # see `CadEntities`
DISTORTION = "distortion"  # a bound on ‖DΦ − I‖ due to rounded nodes; see `distortion.py`
MISFIT = "misfit"  # a bound on ‖DΦ − I‖ due to the distance of curved cells from the CAD model
FILM_THICKNESS = "joins"  # the distance between two given sides that the mesh has merged


@dataclass(frozen=True)
class Group:
    """A named region or boundary, and the labels of the cells or facets that belong to it.

    A group of facets that lies wholly inside the domain has no labels.
    """

    number: int
    name: str | None
    labels: tuple[int, ...]

    def __str__(self) -> str:
        return self.name or str(self.number)


def numbered_groups(names: Iterable[str | None]) -> tuple[Group, ...]:
    """A group for each of the `names`, with numbers from 1 and labels from 0."""
    return tuple(Group(label + 1, name, (label,)) for label, name in enumerate(names))


class GroupIndex:
    """The `groups` by their names and numbers. Error messages call them by their `kind`."""

    def __init__(self, groups: tuple[Group, ...], kind: str) -> None:
        self._groups, self._kind = groups, kind
        self._by_spelling = defaultdict[tuple[str, str], list[Group]](list)
        for group in groups:
            self._by_spelling["number", str(group.number)].append(group)
            if name := unicodedata.normalize("NFC", group.name or ""):
                self._by_spelling["exact", name].append(group)
                self._by_spelling["any case", name.strip().casefold()].append(group)

    def find(self, key: str | int) -> list[Group]:
        """The groups that `key` means: by exact name, else by number, else by name in any case.

        If there is none, an `InputError` is raised.
        """
        text = unicodedata.normalize("NFC", str(key))
        bare = text.strip()
        for spelling in ("exact", text), ("number", bare), ("any case", bare.casefold()):
            if spelling in self._by_spelling:
                return self._by_spelling[spelling]
        raise unknown_name(self._kind, key, map(str, self._groups))


def rows_by_key(keys: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each distinct one of the integer `keys` (n,), and the indices where it stands, all rising."""
    order = np.argsort(keys, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else ():
        yield int(keys[rows[0]]), rows


@dataclass(frozen=True)
class Period:
    """Two periodic sides: the facets labelled `images` are those labelled `sources` + `shift`."""

    sources: tuple[int, ...]
    images: tuple[int, ...]
    shift: tuple[float, ...]
    names: str  # the two sides in words, for messages

    @property
    def labels(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The labels of the source side and of the image side."""
        return self.sources, self.images


@dataclass(frozen=True)
class Projection:
    """The projection onto the curves and surfaces of a CAD model.

    Attributes:
        steps: From the numbers of CAD entities and points near them, the vectors that take those
            points onto them.
        probes: For each spline's number, points in every knot span, and the unit tangents of a
            curve or normals of a surface there. Both arrays are (n, 3).
    """

    steps: Callable[[np.ndarray, np.ndarray], np.ndarray]
    probes: Mapping[int, tuple[np.ndarray, np.ndarray]]


class TrueGeometry(Protocol):
    """The CAD model that a mesh was made for, which `rtpost._geometry` implements."""

    def opened(self) -> AbstractContextManager[Projection]:
        """The projection onto the model, or an `InputError` if it cannot be read again."""


@dataclass(frozen=True)
class Layout:
    """All that a domain knows beyond its straight mesh. Arrays have a row per owned cell.

    Attributes:
        cell_labels: The label of each cell.
        facet_labels: (cells, dim + 1): `INTERIOR`, or on the boundary a label of at least 0.
        regions: The groups of cells.
        boundaries: The groups of facets.
        fields: Cellwise polynomials, by the keys at the top of this module. Other keys belong to
            functions that must survive refinement, such as coefficients given on the mesh.
        notes: What the user should know of how the mesh relates to the given domain.
        alterations: Notes on changes to the given domain, after which no bound is guaranteed.
        model: The true geometry, if curved cells can be fitted to it.
        periods: The periodic sides, on which every refinement keeps the mesh matched.
    """

    cell_labels: np.ndarray
    facet_labels: np.ndarray
    regions: tuple[Group, ...] = ()
    boundaries: tuple[Group, ...] = ()
    fields: Mapping[str, CellPolynomial] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    alterations: tuple[str, ...] = ()
    model: TrueGeometry | None = None
    periods: tuple[Period, ...] = ()

    def moved(self, move: Callable[[np.ndarray], np.ndarray]) -> "Layout":
        """The layout with `move` applied to every array that has a row per cell."""
        return replace(
            self,
            cell_labels=move(self.cell_labels),
            facet_labels=move(self.facet_labels),
            fields={key: replace(f, values=move(f.values)) for key, f in self.fields.items()},
        )

    def of_children(self, parents: np.ndarray, facets: np.ndarray, inner: np.ndarray) -> "Layout":
        """The layout of child cells, which inherit the labels and the fields of their `parents`.

        `facets` (children, dim + 1) holds the parent's facet on which each facet lies, or −1.
        `inner` (children, dim + 1, dim) holds the vertices' reference coordinates in the parent.
        """
        maps = GEOMETRY, RELATIVE_GEOMETRY
        fields = {
            key: one.restricted(parents, inner)
            for key, one in self.fields.items()
            if key not in maps
        }
        if geometry := self.fields.get(GEOMETRY):
            shape = self.fields.get(RELATIVE_GEOMETRY, geometry)
            affine = shape.is_affine
            for key, one in zip(maps, (geometry, shape.less_first_value()), strict=True):
                fields[key] = one.restricted_map(parents, inner, affine)
        inherited = self.facet_labels.take(facets.shape[1] * parents[:, None] + facets, mode="clip")
        return replace(
            self,
            cell_labels=self.cell_labels[parents],
            facet_labels=np.where(facets < 0, INTERIOR, inherited),
            fields=fields,
        )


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


@dataclass(frozen=True)
class CadEntities(CellPolynomial):
    """The curves and surfaces of a CAD model on which a cell's vertices, edges and faces lie.

    `values[cell, mask]` belongs to the sub-simplex whose local vertices are the bits of `mask`. It
    is 0 for no entity, `FLAT_ENTITY`, or the positive number of a curved entity. That number modulo
    4 is the entity's dimension.
    """

    @classmethod
    def from_elements(
        cls, cells: np.ndarray, elements: Sequence[tuple[int, np.ndarray]]
    ) -> "CadEntities":
        """The entities of `cells`, from each entity's number and its elements' vertices.

        Where `elements` overlap, the later ones prevail.
        """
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
        """The entities (cells, dim + 1) on which the facets lie."""
        whole = self.values.shape[1] - 1
        return self.values[:, whole - (1 << np.arange(whole.bit_length()))]

    def restricted(self, parents: np.ndarray, corners: np.ndarray) -> "CadEntities":
        """The entities of child cells.

        A sub-simplex of a child gets the entity of the smallest sub-simplex of its parent that
        holds it.
        """
        supports = vertex_masks(barycentric(corners))
        masks = np.zeros((len(parents), 1), int)
        for support in supports.T:
            masks = np.hstack([masks, masks | support[:, None]])
        return CadEntities(0, self.values[parents[:, None], masks])


def vertex_masks(weights: np.ndarray) -> np.ndarray:
    """The bit mask of the smallest sub-simplex that holds each point, by barycentric `weights`."""
    return (weights > 1e-12) @ (1 << np.arange(weights.shape[-1]))
