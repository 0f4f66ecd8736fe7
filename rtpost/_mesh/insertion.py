"""A new vertex at a given point of a mesh."""

from dataclasses import replace

import numpy as np

from rtpost._mesh.domain import Domain, MeshArrays, distribute, exact_nodes, to_arrays
from rtpost._mesh.names import INTERIOR
from rtpost._parallel import total


def with_vertex(domain: Domain, cell: int | None, weights: np.ndarray | None) -> Domain:
    """The domain with a vertex at the barycentric `weights` of one rank's `cell`. Collective.

    The other ranks pass None twice. Weights that are exactly 0 put the vertex on a facet or an
    edge, and all cells around that are split.
    """
    comm, dim, piece = domain.comm, domain.dim, to_arrays(domain)
    given = None
    if cell is not None and weights is not None:
        used = np.flatnonzero(weights)
        shares = np.take(weights, used) / np.sum(weights)
        vertices = exact_nodes(domain, domain._corner_nodes[cell, used])
        # Steps along its edges stay on the entity, though the shares add up to 1 only roughly.
        steps = (vertices - vertices[:1]) * shares[:, None]
        point = sum((steps[[index]] for index in range(1, len(used))), vertices[:1])
        given = piece.cells[cell, used], shares, point
    ((entity, shares, point),) = filter(None, comm.allgather(given))
    if len(entity) == 1:
        return domain

    # Each cell around the entity gets a child for each of the entity's vertices, which it replaces.
    matches = piece.cells[:, :, None] == entity
    around = matches.sum((1, 2)) == len(entity)
    split, replaced = np.nonzero(matches.any(2) & around[:, None])
    parents = np.concatenate([np.flatnonzero(~around), split])
    children = np.arange(len(parents) - len(split), len(parents))
    cells = piece.cells[parents]
    cells[children, replaced] = total(comm, len(piece.points))
    points = piece.points.joined(point) if comm.rank == comm.size - 1 else piece.points

    layout = piece.layout.moved(lambda rows: rows[parents])
    cut = matches[split].any(2) & (np.arange(dim + 1) != replaced[:, None])
    layout.facet_labels[children] = np.where(cut, INTERIOR, layout.facet_labels[children])
    inner = np.tile(np.eye(dim + 1), (len(parents), 1, 1))
    inner[children, replaced] = matches[split] @ shares
    fields = piece.layout.restricted_fields(parents, inner[..., 1:])
    return distribute(comm, MeshArrays(points, cells, replace(layout, fields=fields)))
