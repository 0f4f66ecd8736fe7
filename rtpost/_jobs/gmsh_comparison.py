"""The mesh that gmsh has made, held against the model that it was given."""

from collections.abc import Collection
from typing import Any

import gmsh
import numpy as np

from rtpost._jobs.gmsh_session import Entity, carrier_number, entities, is_discrete

_EPS = np.finfo(float).eps
_OFF_A_PLANE, _APART = 32 * _EPS, 1000 * _EPS  # beyond rounding, relative to the largest coordinate
_SIMPLICES = {1: 1, 2: 2, 3: 4}  # gmsh's types of element, by dimension


def unfilled(dim: int, tag: int) -> str | None:
    """How a part's cells fail to fill it, which gmsh at most warns of; or None.

    Cells that do not overlap have the part's measure if they end only at the elements of its sides.
    """
    mesh = gmsh.model.mesh
    kinds, _, nodes = mesh.getElements(dim, tag)
    if not len(kinds):
        return "got no cells"
    sides = gmsh.model.getBoundary([(dim, tag)], combined=False, oriented=False)
    if list(kinds) != [_SIMPLICES[dim]] or any(is_discrete(*one) for one in entities(dim - 1)):
        return None
    cells = np.sort(nodes[0].reshape(-1, dim + 1))
    facets = np.concatenate([np.delete(cells, vertex, 1) for vertex in range(dim + 1)])
    facets, uses = np.unique(facets, axis=0, return_counts=True)
    listed = [mesh.getElementsByType(_SIMPLICES[dim - 1], side)[1] for _, side in sides]
    given = set(map(bytes, np.sort(np.concatenate([cells[:0, 0], *listed]).reshape(-1, dim))))
    ended = given.issuperset(map(bytes, facets[uses == 1]))
    return None if ended else "got cells that do not end at its sides"


def discrete_sides(dim: int) -> dict[Entity, bytes]:
    """The sides that are given as a mesh, each with the places of its nodes."""
    return {
        side: np.sort(gmsh.model.mesh.getNodes(*side, returnParametricCoord=False)[1]).tobytes()
        for side in entities(dim - 1)
        if dim > 1 and is_discrete(*side)
    }


def compared(
    listed: dict[str, Any], given: dict[Entity, bytes], curved: Collection[int]
) -> dict[str, Any]:
    """The `gaps` and `alterations` of a `listed` mesh, as an `ElementMesh` has them.

    The `discrete_sides` before meshing are `given`, and the numbers of the `curved` carriers.
    """
    dim, notes = gmsh.model.getDimension(), []
    if given != discrete_sides(dim):
        notes.append(
            "gmsh has meshed a compound, or a side that was given as a mesh. The results refer "
            "to its new facets, and the errors leave out how far those are from the geometry."
        )
    gaps, flat_gaps = _gaps(listed["points"], listed["carriers"], curved)
    gap, size = flat_gaps.max(initial=0), abs(listed["points"][:, :dim]).max(initial=0)
    if gap > _APART * size and len(entities(dim)) > 1:
        notes.append(
            f"Parts of the geometry miss each other by {gap / size:.0e} of its size, and gmsh has "
            "joined them. The results leave out any film or gap between them."
        )
    return {"gaps": gaps, "alterations": tuple(notes)}


def _gaps(
    points: np.ndarray, carriers: list[tuple[int, np.ndarray]], curved: Collection[int]
) -> np.ndarray:
    """How far each of the `points` is from the sides that it should lie on, and from the flat ones.

    Nodes are moved onto curved sides later, except for the corners in which those end.
    """
    gaps, nodes_of = np.zeros((2, len(points))), dict(carriers)
    for number, elements in carriers:
        tag, dim = divmod(number, 4)
        if not dim or is_discrete(dim, tag):
            continue
        rows = gaps[: 1 if number in curved else 2]
        if dim == 1:
            bounds = np.ravel(gmsh.model.getParametrizationBounds(dim, tag))
            ends = gmsh.model.getValue(dim, tag, bounds).reshape(2, 3)
            for corner in gmsh.model.getAdjacencies(dim, tag)[1].tolist():
                gap = np.linalg.norm(ends - gmsh.model.getValue(0, corner, []), axis=1).min()
                node = nodes_of.get(carrier_number(0, corner), elements[:0])
                rows[:, node] = np.maximum(rows[:, node], gap)
        if number not in curved:
            offsets = points[nodes := np.unique(elements)] - points[elements[0, 0]]
            along = np.linalg.svd(offsets, full_matrices=False)[2][:dim]
            heights = np.linalg.norm(offsets - offsets @ along.T @ along, axis=1)
            beyond_rounding = heights > _OFF_A_PLANE * abs(points[nodes] * offsets.any(0)).max()
            rows[:, nodes] = np.maximum(rows[:, nodes], heights * beyond_rounding)
    return gaps
