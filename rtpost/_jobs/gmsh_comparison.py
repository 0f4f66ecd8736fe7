"""The mesh that gmsh has made, held against the model that it was given."""

from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any

import gmsh
import numpy as np

from rtpost._jobs.gmsh_session import PART, Entity, carrier_number, entities, is_discrete

_EPS = np.finfo(float).eps
_OFF_A_PLANE, _APART = 32 * _EPS, 1000 * _EPS  # beyond rounding, relative to the largest coordinate


def mismatch(dim: int) -> str | None:
    """How the mesh fails to be one of the model, which gmsh at most warns of; or None."""
    for _, tag in entities(0):
        node = gmsh.model.mesh.getNodes(0, tag)[1]
        if len(node) != 3 or is_discrete(0, tag):
            continue
        if (node != gmsh.model.getValue(0, tag, [])).any():
            return f"point {tag} has moved away from its node"
    # Cells that share the vertices of a facet are joined, which would close a gap between sides.
    facets, owners = {}, dict[bytes, int]()
    for _, side in entities(dim - 1):
        facets[side] = set(map(bytes, _vertices(dim - 1, side)))
        if is_discrete(dim - 1, side) or not len(gmsh.model.getAdjacencies(dim - 1, side)[0]):
            continue
        if others := {owners.setdefault(one, side) for one in facets[side]} - {side}:
            return f"{PART[dim - 1]}s {min(others)} and {side} got the same cell"
    faceted = any(is_discrete(*side) for side in entities(dim - 1))
    for _, tag in entities(dim):
        kinds = gmsh.model.mesh.getElementTypes(dim, tag)
        if not len(kinds):
            return f"{PART[dim]} {tag} got no cells"
        simplicial = all(_corner_count(kind) == dim + 1 for kind in kinds)
        if simplicial and not faceted and (fault := _unfilled(dim, tag, facets)):
            return fault
    return None


def _unfilled(dim: int, tag: int, facets_by_side: dict[int, set[bytes]]) -> str | None:
    """Cells that do not overlap have a part's measure if they end at its sides, and only there."""
    cells, sides = _vertices(dim, tag), gmsh.model.getAdjacencies(dim, tag)[1].tolist()
    facets = np.concatenate([np.delete(cells, vertex, 1) for vertex in range(dim + 1)])
    uses = Counter(map(bytes, facets))
    for side in sides:
        own = facets_by_side[side]
        if not (own or _is_point(dim - 1, side)) or not own <= uses.keys():
            return f"{PART[dim - 1]} {side} has no cells of {PART[dim]} {tag} beside it"
    given = set().union(*(facets_by_side[side] for side in sides))
    if any(count == 1 and facet not in given for facet, count in uses.items()):
        return f"{PART[dim]} {tag} got cells that do not end at its sides"
    return None


def has_curved_crack(dim: int, curved: Collection[int]) -> bool:
    """Whether a side that is only a mesh is a copy of one of the `curved` carriers' meshes."""

    def centres(sides: Iterable[Entity]) -> set[bytes]:
        mesh = gmsh.model.mesh
        found = [
            mesh.getBarycenters(kind, tag, False, True).reshape(-1, 3).astype(np.float32)
            for _, tag in sides
            for kind in mesh.getElementTypes(dim - 1, tag)
        ]
        return {bytes(row) for rows in found for row in rows}

    sides = entities(dim - 1)
    copies = centres(one for one in sides if is_discrete(*one))
    return not copies.isdisjoint(centres(one for one in sides if carrier_number(*one) in curved))


def _corner_count(kind: int) -> int:
    return gmsh.model.mesh.getElementProperties(kind)[5]


def _vertices(dim: int, tag: int) -> np.ndarray:
    """The sorted vertices (simplices, dim + 1) of an entity's simplices."""
    kinds, cells, nodes = gmsh.model.mesh.getElements(dim, tag)
    rows = [
        listed.reshape(len(numbers), -1)[:, : dim + 1]
        for kind, numbers, listed in zip(kinds, cells, nodes, strict=True)
        if _corner_count(kind) == dim + 1
    ]
    return np.sort(np.concatenate([np.empty((0, dim + 1), np.uint64), *rows]))


def _is_point(dim: int, tag: int) -> bool:
    return dim == 1 and len(set(gmsh.model.getAdjacencies(dim, tag)[1])) < 2


def discrete_sides(dim: int) -> dict[Entity, bytes]:
    """The sides that are given as a mesh, each with the places of its nodes."""
    return {
        side: np.sort(gmsh.model.mesh.getNodes(*side, returnParametricCoord=False)[1]).tobytes()
        for side in entities(dim - 1)
        if dim > 1 and is_discrete(*side)
    }


def compared(
    listed: dict[str, Any], given: dict[Entity, bytes], curved: Collection[int], *, scripted: bool
) -> dict[str, Any]:
    """The `gaps` and `alterations` of a `listed` mesh, as an `ElementMesh` has them.

    The `discrete_sides` before meshing are `given`, and the numbers of the `curved` carriers.
    A `scripted` mesh was there before, so what became of its sides is unknown.
    """
    dim, notes = gmsh.model.getDimension(), []
    parts = {part: gmsh.model.getAdjacencies(*part)[1].tolist() for part in entities(dim)}
    # gmsh can mesh a discrete side anew only once it has given it a boundary.
    bounded = any(len(gmsh.model.getAdjacencies(*side)[1]) for side in given)
    unknown = scripted and bounded and not all(is_discrete(*part) for part in parts)
    if unknown or given != discrete_sides(dim):
        notes.append(
            "gmsh has meshed a compound, or a side that was given as a mesh. The results refer "
            "to its new facets, and the errors leave out how far those are from the geometry."
        )
    if twice := [side for sides in parts.values() for side, n in Counter(sides).items() if n > 1]:
        notes.append(
            f"The {PART[dim - 1]} {twice[0]} bounds one {PART[dim]} from both sides, so gmsh "
            f"takes it as lying inside. A slit needs two {PART[dim - 1]}s, of two {PART[dim]}s."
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
