"""Periodic links between the sides of the OpenCASCADE model that is open."""

from typing import Any

import gmsh
import numpy as np

from rtpost._jobs.gmsh_session import Entity, entities

_NEAR = 1e-6  # OpenCASCADE's own tolerance is 1e-7


def link_translates(dim: int, shifts: list[np.ndarray]) -> None:
    """Give the same mesh to the parts of the boundary that differ by one of the `shifts`."""
    for shift in shifts * (dim - 1):  # what one shift cuts, another may have to carry on
        _cut_alike(dim, shift)
    occ = gmsh.model.occ
    for shift in shifts:
        sides, motion = _sides(dim), np.eye(4)
        centres, motion[:3, 3] = np.array([occ.getCenterOfMass(*side) for side in sides]), shift
        misses = abs(centres[:, None] - centres - shift).max(2)
        for image, source in np.argwhere(misses < 1e3 * _NEAR):
            tags = [sides[image][1]], [sides[source][1]]
            gmsh.model.mesh.setPeriodic(dim - 1, *tags, motion.ravel())


def _cut_alike(dim: int, shift: np.ndarray) -> None:
    """Where a region ends on one side only, cut the opposite side there too."""
    occ, sides = gmsh.model.occ, _sides(dim)
    rims = sorted(set(gmsh.model.getBoundary(sides, combined=False, oriented=False)))
    middles, copies = np.array([_middle(rim) for rim in rims]).reshape(-1, 3), []
    for rim, middle in zip(rims, middles, strict=True):
        for step in (shift, -shift):
            known = abs(middles - middle - step).max(1).min() < _NEAR
            if not known and _lies_on(sides, middle + step):
                occ.translate(copy := occ.copy([rim]), *step)
                copies += copy
    if copies:
        occ.fragment(entities(dim), copies)
    occ.synchronize()


def _sides(dim: int) -> list[Entity]:
    return gmsh.model.getBoundary(entities(dim), oriented=False)


def _middle(rim: Entity) -> np.ndarray:
    ends: Any = np.mean(gmsh.model.getParametrizationBounds(*rim), axis=0) if rim[0] else []
    return gmsh.model.getValue(*rim, ends)


def _lies_on(sides: list[Entity], point: np.ndarray) -> bool:
    occ, probe = gmsh.model.occ, (0, gmsh.model.occ.addPoint(*point))
    found = any(0 <= occ.getDistance(*probe, *side)[0] < _NEAR for side in sides)
    occ.remove([probe])
    return found
