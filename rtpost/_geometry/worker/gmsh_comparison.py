"""Checks of the mesh that gmsh has made against the model that it was given.

See docs/geometry.md#when-the-mesh-differs-from-the-geometry. A *part* is an entity of the model's
dimension, and a *side* is an entity of one dimension less.
"""

from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any

import gmsh
import numpy as np

from rtpost._geometry.worker.gmsh_session import NOUN, Entity, entities, entity_number, is_discrete

_EPS = np.finfo(float).eps
_ROUNDING = 32 * _EPS  # relative to the largest coordinate
_APART = 1000 * _EPS  # relative to the model's size; a CAD file holds fewer digits than a float


def mismatch(dim: int, *, scripted: bool) -> str | None:
    """A phrase for how the mesh fails to fill the model, which gmsh at most warns of; or None.

    A `scripted` mesh was made by a script, which may have gone on to change the model.
    """
    for _, tag in entities(0) if scripted else ():
        node = gmsh.model.mesh.getNodes(0, tag)[1]
        if len(node) != 3 or is_discrete(0, tag):
            continue
        if (node != gmsh.model.getValue(0, tag, [])).any():
            return f"point {tag} has moved away from its node"
    # Cells that share the vertices of a facet are joined, which would close a gap between sides.
    facets, owners = {}, dict[bytes, int]()
    for _, side in entities(dim - 1):
        facets[side] = set(_facets(dim, (dim - 1, side)))
        if is_discrete(dim - 1, side) or not len(gmsh.model.getAdjacencies(dim - 1, side)[0]):
            continue
        if others := {owners.setdefault(one, side) for one in facets[side]} - {side}:
            return f"{NOUN[dim - 1]}s {min(others)} and {side} got the same cell"
    faceted = any(is_discrete(*side) for side in entities(dim - 1))
    for _, tag in entities(dim):
        if not len(gmsh.model.mesh.getElementTypes(dim, tag)):
            return f"{NOUN[dim]} {tag} got no cells"
        if not is_discrete(dim, tag) and (fault := _filling_fault(dim, tag, facets, faceted)):
            return fault
    return None


def _filling_fault(
    dim: int, tag: int, facets_by_side: dict[int, set[bytes]], faceted: bool
) -> str | None:
    """A phrase that says how the cells of part `tag` fail to fill it; or None.

    Cells that do not overlap have the part's measure if they end at its sides, and only there. A
    `faceted` model has sides that are only a mesh. The part does not list the sides of a crack or a
    compound, so then only its outer sides are checked for cells.
    """
    uses, sides = Counter(_facets(dim, (dim, tag))), gmsh.model.getAdjacencies(dim, tag)[1].tolist()
    for side in sides:
        if faceted and len(gmsh.model.getAdjacencies(dim - 1, side)[0]) > 1:
            continue
        own = facets_by_side[side]
        if not (own or _is_point(dim - 1, side)) or not own <= uses.keys():
            return f"{NOUN[dim - 1]} {side} has no cells of {NOUN[dim]} {tag} beside it"
    given = set().union(*(facets_by_side[side] for side in sides))
    if not faceted and any(count == 1 and facet not in given for facet, count in uses.items()):
        return f"{NOUN[dim]} {tag} got cells that do not end at its sides"
    return None


def crack_fault(dim: int, curved: Collection[int]) -> str | None:
    """A phrase that says how `Plugin(Crack)` has failed to open a script's own mesh; or None.

    The plugin copies a side's facets to a new side that is only a mesh. The `curved` sides are
    given by their entity numbers.
    """
    uses = Counter(facet for part in entities(dim) for facet in _facets(dim, part))
    facets = {side: set(_facets(dim, side)) for side in entities(dim - 1)}
    parts = {side: len(gmsh.model.getAdjacencies(*side)[0]) for side in facets}
    copies = set().union(*(facets[one] for one in facets if is_discrete(*one) and not parts[one]))
    for side in (one for one in facets if not is_discrete(*one) and parts[one] != 1):
        name = f"the crack along {NOUN[dim - 1]} {side[1]}"
        if any(uses[facet] == 2 for facet in facets[side] & copies):
            return (
                f"{name} stays closed at a facet whose vertices are all on the crack's rim; "
                "mesh the crack more finely"
            )
        if entity_number(*side) in curved and any(uses[facet] == 1 for facet in facets[side]):
            return (
                f"one face of {name} is curved, and the other is only a mesh. Save the mesh as a "
                ".msh file, or give each face a side of its own"
            )
    outer = {facet for facet, count in uses.items() if count == 1}
    if outer.difference(*facets.values()) and not any(is_discrete(*one) for one in entities(dim)):
        return (
            "its mesh has a slit that is no side of the model; "
            f"see whether the {NOUN[dim - 1]}s of a crack are all oriented alike"
        )
    return None


def _facets(dim: int, entity: Entity) -> Iterator[bytes]:
    """The sorted vertices of a side's elements, or of each facet of a part's cells of any shape."""
    mesh, tag = gmsh.model.mesh, entity[1]
    for kind in mesh.getElementTypes(*entity):
        if dim == 2:
            listed = [mesh.getElementEdgeNodes(kind, tag, True).reshape(-1, 2)]
        else:
            listed = [mesh.getElementFaceNodes(kind, n, tag, True).reshape(-1, n) for n in (3, 4)]
        for rows in map(np.sort, listed):
            collapsed = (rows[:, 1:] == rows[:, :-1]).any(axis=1)  # as on the axis of an extrusion
            yield from map(bytes, rows[~collapsed])
            yield from (bytes(row) for row in map(np.unique, rows[collapsed]) if len(row) >= dim)


def _is_point(dim: int, tag: int) -> bool:
    """Whether an entity is a curve without two distinct ends, which may thus have no elements."""
    return dim == 1 and len(set(gmsh.model.getAdjacencies(dim, tag)[1])) < 2


def discrete_sides(dim: int) -> dict[Entity, bytes]:
    """The sides that are given as a mesh, each with the places of its nodes."""
    return {
        side: np.sort(gmsh.model.mesh.getNodes(*side, returnParametricCoord=False)[1]).tobytes()
        for side in entities(dim - 1)
        if dim > 1 and is_discrete(*side)
    }


def gaps_and_alterations(
    listed: dict[str, Any], given: dict[Entity, bytes], curved: Collection[int], *, scripted: bool
) -> dict[str, Any]:
    """The fields `gaps` and `alterations` of the `ElementMesh` whose other fields are `listed`.

    `given` holds the `discrete_sides` before meshing, and `curved` the numbers of the curved
    entities. A `scripted` mesh was there before, so what became of its sides is unknown.
    """
    dim, notes = gmsh.model.getDimension(), gmsh.model.getAttribute("alterations")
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
            f"The {NOUN[dim - 1]} {twice[0]} bounds one {NOUN[dim]} from both sides, so gmsh "
            f"takes it as lying inside. A slit needs two {NOUN[dim - 1]}s, of two {NOUN[dim]}s."
        )
    gaps, flat_gaps = _gaps(listed["points"], listed["cad_entities"], curved)
    gap, points = flat_gaps.max(initial=0), listed["points"][:, :dim]
    size, reach = abs(points - points[:1]).max(initial=0), abs(points).max(initial=0)
    if gap > _APART * size + _ROUNDING * reach and len(entities(dim)) > 1:
        notes.append(
            f"Parts of the geometry miss each other by {gap / size:.0e} of its size, and gmsh has "
            "joined them. The results leave out any film or gap between them."
        )
    return {"gaps": gaps, "alterations": tuple(notes)}


def _gaps(
    points: np.ndarray, cad_entities: list[tuple[int, np.ndarray]], curved: Collection[int]
) -> np.ndarray:
    """The distances (2, points) of each point from all its own sides, and from the flat ones.

    Nodes are moved onto curved sides later, except for the corners in which those sides end.
    """
    gaps, nodes_of = np.zeros((2, len(points))), dict(cad_entities)
    for number, elements in cad_entities:
        tag, dim = divmod(number, 4)
        if not dim or is_discrete(dim, tag):
            continue
        rows = gaps[: 1 if number in curved else 2]
        if dim == 1:
            bounds = np.ravel(gmsh.model.getParametrizationBounds(dim, tag))
            ends = gmsh.model.getValue(dim, tag, bounds).reshape(2, 3)
            for corner in gmsh.model.getAdjacencies(dim, tag)[1].tolist():
                node = nodes_of.get(entity_number(0, corner), elements[:0]).ravel()
                gap = np.linalg.norm(ends[:, None] - points[node], axis=2).min(0)
                rows[:, node] = np.maximum(rows[:, node], gap)
        if number not in curved:
            offsets = points[nodes := np.unique(elements)] - points[elements[0, 0]]
            along = np.linalg.svd(offsets, full_matrices=False)[2][:dim]
            heights = np.linalg.norm(offsets - offsets @ along.T @ along, axis=1)
            beyond_rounding = heights > _ROUNDING * abs(points[nodes] * offsets.any(0)).max()
            rows[:, nodes] = np.maximum(rows[:, nodes], heights * beyond_rounding)
    return gaps
