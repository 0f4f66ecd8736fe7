"""Dofs that are shared across periodic sides, so that sums over neighbours cross those."""

import dolfinx
import numpy as np

from rtpost._linalg.dofs import SharedDofs
from rtpost._mesh.domain import (
    Domain,
    layout_of,
)
from rtpost._mesh.polynomials import barycentric
from rtpost._mesh.seams import seams


def glued(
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
    found, comm, numbers = seams(domain), domain.comm, dofs.global_numbers()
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
