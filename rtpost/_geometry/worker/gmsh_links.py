"""Periodic links between the sides of the OpenCASCADE model that is open."""

from itertools import product
from typing import Any

import gmsh
import numpy as np

from rtpost._geometry.worker.gmsh_session import Entity, entities

_NEAR = 1e-6  # OpenCASCADE's own tolerance is 1e-7
_SAME_SIZE = 1e-6  # relative; it finds areas and centres by quadrature


def link_translates(dim: int, shifts: list[np.ndarray]) -> None:
    """Give the same mesh to the parts of the boundary that differ by one of the `shifts`."""
    for of, shift in product(range(dim - 1), shifts * (dim - 1)):  # one may carry on another's cut
        _cut_alike(dim, of, shift)
    occ, sides = gmsh.model.occ, _sides(dim) if shifts else []
    centres = np.array([occ.getCenterOfMass(*side) for side in sides])
    sizes = np.array([occ.getMass(*side) for side in sides])
    for shift in shifts:
        motion = np.eye(4)
        motion[:3, 3] = shift
        alike = np.isclose(sizes[:, None], sizes, _SAME_SIZE, 0)
        alike &= abs(centres[:, None] - centres - shift).max(2) < _SAME_SIZE * abs(shift).max()
        for image, source in np.argwhere(alike):
            tags = [sides[image][1]], [sides[source][1]]
            gmsh.model.mesh.setPeriodic(dim - 1, *tags, motion.ravel())


def _cut_alike(dim: int, of: int, shift: np.ndarray) -> None:
    """Where a region ends on one side only, put its points or curves on the opposite side too."""
    occ, sides = gmsh.model.occ, _sides(dim)
    rims = sorted(
        set(gmsh.model.getBoundary(sides, combined=False, oriented=False, recursive=not of))
    )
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
