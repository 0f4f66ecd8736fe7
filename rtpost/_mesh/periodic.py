"""Periodic sides: which of their facets match.

The mesh itself stays open, so its functions hold their true values on both sides.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy

from rtpost._linalg.dofs import SharedDofs
from rtpost._mesh.distortion import add_distortion
from rtpost._mesh.domain import (
    Domain,
    corners,
    diameters,
    extent,
    is_curved,
    layout_of,
    physical_points,
    with_layout,
)
from rtpost._mesh.layout import INTERIOR, Period
from rtpost._mesh.primitives.reference_cell import barycentric
from rtpost._mesh.primitives.simplices import facet_vertices, format_point, heights
from rtpost._runtime.errors import InputError
from rtpost._runtime.parallel import allgather_rows, global_offset, shared_errors

UNUSED_LINKS_NOTE = (
    "The file's periodic links are ignored: each side has the condition that it is given."
)
_MATCHING = 1e-7  # of a facet's cell, by which a first mesh may be off its translate
_GENERIC = np.array([1, np.e, np.pi**2])  # weights under which no two nodes of a facet tie


@dataclass(frozen=True)
class PeriodicFacetPairs:
    """This rank's periodic facets, and how those of all ranks, in rank order, pair up."""

    cells: np.ndarray
    facets: np.ndarray
    vertices: np.ndarray  # (facets, dim): the cell's own, in an order that the partner shares
    sources: np.ndarray
    images: np.ndarray
    periods: np.ndarray  # of each pair

    def in_shared_order(self, nodes: np.ndarray, members: np.ndarray) -> np.ndarray:
        """For each facet, its row of `members` (dim + 1, n) of the reference `nodes`, sorted."""
        columns = members[self.facets]
        weights = barycentric(nodes)[columns[:, :, None], self.vertices[:, None]]
        return np.take_along_axis(columns, np.argsort(weights @ _GENERIC[: nodes.shape[1]]), 1)

    def sample(
        self, places: np.ndarray, evaluate: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Vectors (facets, places, dim) at barycentric `places` that partners agree on.

        `evaluate` gives them as (cells, points, dim), for reference points and cells.
        """
        dim = self.vertices.shape[1]
        values = np.empty((len(self.cells), len(places), dim))
        for order in np.unique(self.vertices, axis=0):
            rows = (self.vertices == order).all(1)
            values[rows] = evaluate(places @ np.eye(dim + 1)[order, 1:], self.cells[rows])
        return values

    def jumps(self, comm: MPI.Comm, values: np.ndarray, by_period: Any = None) -> np.ndarray:
        """On images, the `values` less their sources' and any expected jump; else 0. Collective."""
        every = np.concatenate(comm.allgather(values))
        jumps = np.zeros_like(every)
        jumps[self.images] = every[self.images] - every[self.sources]
        if by_period is not None:
            jumps[self.images] -= by_period[self.periods]
        return jumps[global_offset(comm, len(values)) :][: len(values)]


_found: WeakKeyDictionary[Domain, PeriodicFacetPairs] = WeakKeyDictionary()


def periodic_facets(domain: Domain) -> np.ndarray:
    """Flags (cells, dim + 1) for the facets on periodic sides."""
    layout = layout_of(domain)
    labels = [label for one in layout.periods for label in (*one.sources, *one.images)]
    return np.isin(layout.facet_labels, labels)


def two_sided_facets(domain: Domain) -> np.ndarray:
    """Flags for the facets that have a cell on each side, periodic ones too."""
    return (layout_of(domain).facet_labels == INTERIOR) | periodic_facets(domain)


def with_periods(domain: Domain, periods: tuple[Period, ...]) -> Domain:
    """The domain with just these periodic sides, if its mesh matches on them. Collective.

    What is left between a facet and its translate counts as a distortion of its cell.
    """
    layout = layout_of(domain)
    if not (periods or layout.periods):
        return domain
    notes = tuple(note for note in layout.notes if note != UNUSED_LINKS_NOTE)
    domain = with_layout(domain, replace(layout, periods=periods, notes=notes))
    if not periods:
        return domain
    found, dim = periodic_facet_pairs(domain), domain.dim
    places = np.vstack([np.eye(dim), _GENERIC[:dim] / _GENERIC[:dim].sum()])[
        : dim + is_curved(domain)
    ]
    points = found.sample(places, lambda at, cells: physical_points(domain, at, cells))
    shifts = np.array([one.shift for one in periods])
    gaps = abs(found.jumps(domain.comm, points, shifts[:, None])).max((1, 2))
    first = global_offset(domain.comm, len(points))
    with shared_errors(domain.comm):
        if (wrong := gaps > _MATCHING * diameters(domain, found.cells)).any():
            pair = np.flatnonzero(found.images == first + wrong.argmax())[0]
            raise _mismatch(periods[found.periods[pair]], points[wrong][0].mean(0))
    if not domain.comm.allreduce(gaps.any()):
        return domain
    slopes = np.zeros(len(layout.cell_labels))
    np.add.at(slopes, found.cells, dim * gaps / heights(corners(domain, found.cells)).min(1))
    layout = layout_of(domain)
    return with_layout(domain, replace(layout, fields=add_distortion(layout.fields, slopes)))


def periodic_facet_pairs(domain: Domain) -> PeriodicFacetPairs:
    """Those of a domain with periodic sides, or an `InputError` if they differ. Collective."""
    if domain not in _found:
        _found[domain] = _matched(domain)
    return _found[domain]


def _matched(domain: Domain) -> PeriodicFacetPairs:
    comm, layout = domain.comm, layout_of(domain)
    cells, facets = np.nonzero(periodic_facets(domain))
    vertices = facet_vertices(domain.dim)[facets]
    own = corners(domain)[cells[:, None], vertices], layout.facet_labels[cells, facets]
    points, labels = allgather_rows(comm, *own)
    centres = points.mean(1)
    sides = np.linalg.norm(points[:, :, None] - points[:, None], axis=3)
    reach = np.where(sides > 0, sides, extent(domain)).min((1, 2)) / 8
    orders, pairs = np.tile(np.arange(domain.dim), (len(points), 1)), []
    for index, period in enumerate(layout.periods):
        sources, images = (np.flatnonzero(np.isin(labels, one)) for one in period.labels)
        nearest = scipy.spatial.KDTree(centres[sources]).query(centres[images] - period.shift)[1]
        sources = sources[nearest]
        apart = points[images, None] - period.shift - points[sources, :, None]
        distances = np.linalg.norm(apart, axis=3)
        close = distances.min(2).max(1) < reach[images]
        orders[images[close]] = distances.argmin(2)[close]
        pairs.append(np.array([sources, images, np.full(len(images), index)])[:, close])
    sources, images, periods = np.hstack(pairs)
    if (wrong := np.bincount(np.append(sources, images), minlength=len(points)) != 1).any():
        label = labels[wrong][0]
        period = next(one for one in layout.periods if label in (*one.sources, *one.images))
        raise _mismatch(period, centres[wrong][0])
    first = global_offset(comm, len(cells))
    vertices = np.take_along_axis(vertices, orders[first : first + len(cells)], 1)
    return PeriodicFacetPairs(cells, facets, vertices, sources, images, periods)


def _mismatch(period: Period, point: np.ndarray) -> InputError:
    return InputError(
        f"the periodic sides {period.names} do not match: nothing corresponds to the facet at "
        f"{format_point(point)}. One side must be a translate of the other. "
        "In a file their meshes must be so too, which gmsh's "
        "Periodic Curve and Periodic Surface ensure"
    )


"""Dofs that are shared across periodic sides, so that sums over neighbours cross those."""


def identify_periodic_dofs(
    domain: Domain,
    dofs: SharedDofs,
    nodes: np.ndarray,
    factors: np.ndarray | None = None,
    members: np.ndarray | None = None,
) -> SharedDofs:
    """`dofs` at the reference `nodes`, with one for all that are translates. Collective.

    A function on the image of each period is that on its source, times that period's entry of
    `factors`. `members` (dim + 1, n) lists each facet's nodes; by default, all that lie on it.
    """
    if not layout_of(domain).periods:
        return dofs
    if members is None:
        members = np.nonzero(barycentric(nodes).T < 1e-12)[1].reshape(domain.dim + 1, -1)
    found, comm, numbers = periodic_facet_pairs(domain), domain.comm, dofs.global_numbers()
    own = numbers[found.cells[:, None], found.in_shared_order(nodes, members)]
    linked, every = np.unique(np.concatenate(comm.allgather(own)), return_inverse=True)
    if not len(linked):
        return dofs
    steps = np.ones(len(found.periods)) if factors is None else factors[found.periods]
    leaders, phases = _classes(
        every[found.sources].ravel(), every[found.images].ravel(), steps.repeat(own.shape[1])
    )
    rows = np.searchsorted(linked, numbers).clip(max=len(linked) - 1)
    moved = linked[rows] == numbers
    numbers = np.where(moved, linked[leaders[rows]], numbers)
    blocks, within = np.divmod(numbers, dofs.block_size)
    index_map = _reaching(dofs, blocks[moved])
    local = index_map.global_to_local(blocks.ravel()).reshape(blocks.shape)
    twists = np.where(moved, phases[rows], 1) if np.any(phases != 1) else None
    return SharedDofs(index_map, dofs.block_size, local * dofs.block_size + within, twists)


def _classes(
    sources: np.ndarray, images: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The lowest item that links lead to from each, and the product of the `steps` from there."""
    leaders = np.arange(max(sources.max(), images.max()) + 1)
    phases = np.ones(len(leaders), steps.dtype)
    starts, ends = np.append(sources, images), np.append(images, sources)
    steps = np.append(steps, steps.conj())
    while (lower := leaders[starts] < leaders[ends]).any():
        start, end = starts[lower], ends[lower]
        leaders[end], phases[end] = leaders[start], phases[start] * steps[lower]
    return leaders, phases


def _reaching(dofs: SharedDofs, blocks: np.ndarray) -> dolfinx.common.IndexMap:
    """The index map of `dofs`, with those of the global `blocks` that it lacks as ghosts."""
    old, comm = dofs.index_map, dofs.comm
    if comm.size == 1:
        return old
    first, last = old.local_range
    ghosts = np.union1d(old.ghosts, blocks[(blocks < first) | (blocks >= last)]).astype(np.int64)
    owners = np.searchsorted(comm.allgather(last), ghosts, side="right").astype(np.int32)
    return dolfinx.common.IndexMap(comm, old.size_local, ghosts, owners, 1)
