"""Periodic sides: the pairs of facets that match, and the dofs that are identified across them.

The mesh keeps both sides, so that its functions hold their true values on each. Only the numbering
of dofs joins them, and sums over neighbouring cells then cross periodic sides without knowing of
them. See docs/bounds.md#periodic-sides.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple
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
    physical_points,
    with_layout,
)
from rtpost._mesh.layout import INTERIOR, Period
from rtpost._mesh.reference_cell import barycentric, facet_incidence
from rtpost._mesh.simplices import facet_vertices, format_point, heights
from rtpost._runtime.errors import InputError
from rtpost._runtime.parallel import allgather_rows, global_offset, shared_errors

UNUSED_LINKS_NOTE = (
    "The file's periodic links are ignored: each side has the condition that it is given."
)
_PAIRING_DISTANCE = 1 / 8  # within which vertices correspond, relative to the shortest edge
_MAX_GAP = 1e-7  # between a facet and its partner's translate, relative to the cell's diameter
_GENERIC_WEIGHTS = np.array([1, np.e, np.pi**2])  # under which no two nodes of a facet tie


class PeriodicFacetPairs(NamedTuple):
    """This rank's periodic facets, and how the periodic facets of all ranks pair up.

    Attributes:
        cells: The cell of each of this rank's periodic facets.
        facets: Each facet's local index in its cell.
        vertices: (facets, dim): each facet's local vertices, in an order that its partner shares.
        sources: Each pair's source facet, as an index into all ranks' facets in rank order.
        images: Each pair's image facet, likewise.
        periods: Each pair's index in `Layout.periods`.
    """

    cells: np.ndarray
    facets: np.ndarray
    vertices: np.ndarray
    sources: np.ndarray
    images: np.ndarray
    periods: np.ndarray

    def in_shared_order(self, nodes: np.ndarray, members: np.ndarray) -> np.ndarray:
        """The indices (facets, n) of each facet's `nodes`, in an order that its partner shares.

        `nodes` are reference points, and `members` (dim + 1, n) lists those on each local facet.
        """
        columns = members[self.facets]
        weights = barycentric(nodes)[columns[:, :, None], self.vertices[:, None]]
        order = np.argsort(weights @ _GENERIC_WEIGHTS[: nodes.shape[1]])
        return np.take_along_axis(columns, order, 1)

    def sample(
        self, places: np.ndarray, evaluate: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """A vector field (facets, places, dim) at points that correspond between partners.

        `places` are barycentric coordinates in a facet. `evaluate` takes reference points and
        cells, and gives the field as (cells, points, dim).
        """
        dim = self.vertices.shape[1]
        values = np.empty((len(self.cells), len(places), dim))
        for order in np.unique(self.vertices, axis=0):
            rows = (self.vertices == order).all(1)
            values[rows] = evaluate(places @ np.eye(dim + 1)[order, 1:], self.cells[rows])
        return values

    def jumps(self, comm: MPI.Comm, values: np.ndarray, by_period: Any = None) -> np.ndarray:
        """The jump of `values` (facets, ...) from each source to its image. Collective.

        The jump stands in the image's row, less the expected one if `by_period` gives that. Sources
        get 0.
        """
        every = np.concatenate(comm.allgather(values))
        jumps = np.zeros_like(every)
        jumps[self.images] = every[self.images] - every[self.sources]
        if by_period is not None:
            jumps[self.images] -= by_period[self.periods]
        return jumps[global_offset(comm, len(values)) :][: len(values)]


# A domain never changes, so its pairs are found once.
_pairs_by_domain: WeakKeyDictionary[Domain, PeriodicFacetPairs] = WeakKeyDictionary()


def periodic_facets(domain: Domain) -> np.ndarray:
    """Flags (cells, dim + 1) for the facets on periodic sides."""
    labels = [label for one in domain._layout.periods for label in (*one.sources, *one.images)]
    return np.isin(domain._layout.facet_labels, labels)


def two_sided_facets(domain: Domain) -> np.ndarray:
    """Flags (cells, dim + 1) for the interior and the periodic facets."""
    return (domain._layout.facet_labels == INTERIOR) | periodic_facets(domain)


def with_periods(domain: Domain, periods: tuple[Period, ...]) -> Domain:
    """The domain with just these periodic sides, if its mesh matches on them. Collective.

    The gap that remains between a facet and its partner's translate counts as a distortion of its
    cell.
    """
    if not (periods or domain._layout.periods):
        return domain
    notes = tuple(note for note in domain._layout.notes if note != UNUSED_LINKS_NOTE)
    layout = replace(domain._layout, periods=periods, notes=notes)
    domain = with_layout(domain, layout)
    if not periods:
        return domain
    pairs, dim = periodic_facet_pairs(domain), domain.dim
    # The vertices settle whether flat facets match. Curved ones are compared at an inner point too.
    places = np.vstack([np.eye(dim), _GENERIC_WEIGHTS[:dim] / _GENERIC_WEIGHTS[:dim].sum()])
    places = places[: dim + is_curved(domain)]
    points = pairs.sample(places, lambda at, cells: physical_points(domain, at, cells))
    shifts = np.array([one.shift for one in periods])
    gaps = abs(pairs.jumps(domain.comm, points, shifts[:, None])).max((1, 2))
    first = global_offset(domain.comm, len(points))
    with shared_errors(domain.comm):
        if (wrong := gaps > _MAX_GAP * diameters(domain, pairs.cells)).any():
            pair = np.flatnonzero(pairs.images == first + wrong.argmax())[0]
            raise _mismatch_error(periods[pairs.periods[pair]], points[wrong][0].mean(0))
    if not domain.comm.allreduce(gaps.any()):
        return domain
    slopes = np.zeros(len(layout.cell_labels))
    np.add.at(slopes, pairs.cells, dim * gaps / heights(corners(domain, pairs.cells)).min(1))
    return with_layout(domain, replace(layout, fields=add_distortion(layout.fields, slopes)))


def periodic_facet_pairs(domain: Domain) -> PeriodicFacetPairs:
    """The facet pairs of a periodic domain, or an `InputError` if some lack one. Collective."""
    if domain not in _pairs_by_domain:
        _pairs_by_domain[domain] = _match_facets(domain)
    return _pairs_by_domain[domain]


def identify_periodic_dofs(
    domain: Domain,
    dofs: SharedDofs,
    nodes: np.ndarray,
    factors: np.ndarray | None = None,
    members: np.ndarray | None = None,
) -> SharedDofs:
    """`dofs`, renumbered so that periodic copies of a node share one dof. Collective.

    The dofs lie at the reference `nodes`. `members` (dim + 1, n) lists each facet's nodes; by
    default, all that lie on it. A function on the image of each period is that on its source, times
    that period's Bloch phase in `factors`.
    """
    if not domain._layout.periods:
        return dofs
    if members is None:
        members = np.nonzero(facet_incidence(nodes).T)[1].reshape(domain.dim + 1, -1)
    pairs, comm, numbers = periodic_facet_pairs(domain), domain.comm, dofs.global_numbers()
    own = numbers[pairs.cells[:, None], pairs.in_shared_order(nodes, members)]
    linked, every = np.unique(np.concatenate(comm.allgather(own)), return_inverse=True)
    if not len(linked):
        return dofs
    steps = np.ones(len(pairs.periods)) if factors is None else factors[pairs.periods]
    sources, images = every[pairs.sources].ravel(), every[pairs.images].ravel()
    representatives, phases = _representatives(sources, images, steps.repeat(own.shape[1]))
    rows = np.searchsorted(linked, numbers).clip(max=len(linked) - 1)
    is_periodic = linked[rows] == numbers
    numbers = np.where(is_periodic, linked[representatives[rows]], numbers)
    blocks, within = np.divmod(numbers, dofs.block_size)
    index_map = _index_map_with_ghosts(dofs, blocks[is_periodic])
    local = index_map.global_to_local(blocks.ravel()).reshape(blocks.shape)
    cell_phases = np.where(is_periodic, phases[rows], 1) if np.any(phases != 1) else None
    return SharedDofs(index_map, dofs.block_size, local * dofs.block_size + within, cell_phases)


def _match_facets(domain: Domain) -> PeriodicFacetPairs:
    """Pair each image facet with the source facet whose translate has the nearest midpoint."""
    comm, layout = domain.comm, domain._layout
    cells, facets = np.nonzero(periodic_facets(domain))
    vertices = facet_vertices(domain.dim)[facets]
    own = corners(domain)[cells[:, None], vertices], layout.facet_labels[cells, facets]
    points, labels = allgather_rows(comm, *own)
    centres = points.mean(1)
    sides = np.linalg.norm(points[:, :, None] - points[:, None], axis=3)
    tolerances = np.where(sides > 0, sides, extent(domain)).min((1, 2)) * _PAIRING_DISTANCE
    orders, pairs = np.tile(np.arange(domain.dim), (len(points), 1)), []
    for index, period in enumerate(layout.periods):
        sources, images = (np.flatnonzero(np.isin(labels, one)) for one in period.labels)
        nearest = scipy.spatial.KDTree(centres[sources]).query(centres[images] - period.shift)[1]
        sources = sources[nearest]
        apart = points[images, None] - period.shift - points[sources, :, None]
        distances = np.linalg.norm(apart, axis=3)
        close = distances.min(2).max(1) < tolerances[images]
        orders[images[close]] = distances.argmin(2)[close]
        pairs.append(np.array([sources, images, np.full(len(images), index)])[:, close])
    sources, images, periods = np.hstack(pairs)
    if (wrong := np.bincount(np.append(sources, images), minlength=len(points)) != 1).any():
        label = labels[wrong][0]
        period = next(one for one in layout.periods if label in (*one.sources, *one.images))
        raise _mismatch_error(period, centres[wrong][0])
    first = global_offset(comm, len(cells))
    vertices = np.take_along_axis(vertices, orders[first : first + len(cells)], 1)
    return PeriodicFacetPairs(cells, facets, vertices, sources, images, periods)


def _mismatch_error(period: Period, point: np.ndarray) -> InputError:
    return InputError(
        f"the periodic sides {period.names} do not match: nothing corresponds to the facet at "
        f"{format_point(point)}. One side must be a translate of the other. In a file their "
        "meshes must be so too, which gmsh's Periodic Curve and Periodic Surface ensure"
    )


def _representatives(
    sources: np.ndarray, images: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The lowest item that the links `sources` → `images` join each item to, and the phase from it.

    A link multiplies the phase by its entry of `steps`, or backwards by the conjugate.
    """
    lowest = np.arange(max(sources.max(), images.max()) + 1)
    phases = np.ones(len(lowest), steps.dtype)
    starts, ends = np.append(sources, images), np.append(images, sources)
    steps = np.append(steps, steps.conj())
    while (lower := lowest[starts] < lowest[ends]).any():
        start, end = starts[lower], ends[lower]
        lowest[end], phases[end] = lowest[start], phases[start] * steps[lower]
    return lowest, phases


def _index_map_with_ghosts(dofs: SharedDofs, blocks: np.ndarray) -> dolfinx.common.IndexMap:
    """The index map of `dofs`, with the global `blocks` that it lacks added as ghosts."""
    old, comm = dofs.index_map, dofs.comm
    if comm.size == 1:
        return old
    first, last = old.local_range
    ghosts = np.union1d(old.ghosts, blocks[(blocks < first) | (blocks >= last)]).astype(np.int64)
    owners = np.searchsorted(comm.allgather(last), ghosts, side="right").astype(np.int32)
    return dolfinx.common.IndexMap(comm, old.size_local, ghosts, owners, 1)
