"""The job that builds an OpenCASCADE model from a shape's bodies, and links its periodic sides."""

from itertools import product
from typing import Any

import gmsh
import numpy as np

from rtpost._geometry.worker.gmsh_session import MODEL_OPTIONS, OWN_SIZES, Entity, entities, session

_SAME_PLACE = 1e-6  # a distance; OpenCASCADE's own tolerance is 1e-7
_SAME_SIZE = 1e-6  # relative; OpenCASCADE finds areas and centres by quadrature
_LOST_MEASURE = 1e-3  # relative; if a body's pieces differ more from it, the cutting has failed

type Body = tuple[str, list[np.ndarray]]  # the kind and the arrays of a `shapes.bodies.Body`


def open_bodies(
    outline: Body, holes: list[Body], cuts: list[Body], largest: float, shifts: list[np.ndarray]
) -> None:
    """Build the `outline` less the `holes`, in pieces that no side of the `cuts` crosses.

    Cells will have at most the `largest` size. Parts of the boundary that differ by one of the
    periodic `shifts` will be meshed alike.
    """
    with session(MODEL_OPTIONS | OWN_SIZES | {"Mesh.MeshSizeMax": largest}):
        occ = gmsh.model.occ
        bodies = [_add_body(*body) for body in [outline, *holes, *cuts]]
        dim, measures = bodies[0][0], [occ.getMass(*body) for body in bodies]
        pieces = occ.fragment(bodies, [])[1] if len(bodies) > 1 else [bodies]
        # OpenCASCADE does not say when it has failed, and gmsh may hang on what it then leaves.
        sums = [sum(occ.getMass(*piece) for piece in own) for own in pieces]
        if not np.allclose(sums, measures, _LOST_MEASURE, 0):
            raise RuntimeError("its parts could not be cut against each other")
        kept = set(pieces[0]).difference(*pieces[1 : 1 + len(holes)])
        occ.remove([one for one in occ.getEntities(dim) if one not in kept], recursive=True)
        occ.synchronize()
        facets = set(gmsh.model.getBoundary(list(kept), combined=False, oriented=False))
        facets.update(*(gmsh.model.mesh.getEmbedded(*piece) for piece in kept))
        occ.remove([one for one in occ.getEntities(dim - 1) if one not in facets], recursive=True)
        occ.synchronize()
        _link_periodic_sides(dim, shifts)
        if dim == 3:  # the default leaves some very long edges on a sphere
            gmsh.option.setNumber("Mesh.Algorithm", 1)


def _add_body(kind: str, arrays: list[np.ndarray]) -> Entity:
    """Add a body to the model, and return its entity."""
    occ = gmsh.model.occ
    if kind in ("polygon", "line"):
        corners = [[occ.addPoint(*point) for point in loop] for loop in arrays]
        if kind == "line":
            return 1, occ.addLine(*corners[0])
        loops = [list(map(occ.addLine, own, np.roll(own, -1))) for own in corners]
        return 2, occ.addPlaneSurface(list(map(occ.addCurveLoop, loops)))
    ((place, reach, *radius),) = arrays
    if kind == "ellipse" and reach[0] == reach[1]:  # its crossings are then found in closed form
        return 2, occ.addPlaneSurface([occ.addCurveLoop([occ.addCircle(*place, reach[0])])])
    if kind == "ellipse":
        longer = np.eye(3)[reach.argmax()]
        return 2, occ.addDisk(*place, reach.max(), reach[:2].min(), zAxis=(0, 0, 1), xAxis=longer)
    if kind == "ball":
        return 3, occ.addSphere(*place, reach[0])
    if kind == "box":
        return 3, occ.addBox(*place, *(reach - place))
    return 3, occ.addCylinder(*place, *reach, radius[0][0])


def _link_periodic_sides(dim: int, shifts: list[np.ndarray]) -> None:
    """Give the same mesh to the parts of the boundary that differ by one of the `shifts`."""
    # In 3D the shifts are taken twice, since one may have to pass on a cut that another has made.
    for of, shift in product(range(dim - 1), shifts * (dim - 1)):
        _split_opposite_sides_alike(dim, of, shift)
    occ, sides = gmsh.model.occ, _outer_sides(dim) if shifts else []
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


def _split_opposite_sides_alike(dim: int, of: int, shift: np.ndarray) -> None:
    """Where a region ends on one side only, put its points or curves on the opposite side too.

    `of` is 0 for the points, and 1 for the curves. `shift` leads from a side to the opposite one.
    """
    occ, sides = gmsh.model.occ, _outer_sides(dim)
    listed = gmsh.model.getBoundary(sides, combined=False, oriented=False, recursive=not of)
    rims = sorted(set(listed))
    middles, copies = np.array([_middle(rim) for rim in rims]).reshape(-1, 3), []
    for rim, middle in zip(rims, middles, strict=True):
        for step in (shift, -shift):
            known = abs(middles - middle - step).max(1).min() < _SAME_PLACE
            if not known and _lies_on(sides, middle + step):
                occ.translate(copy := occ.copy([rim]), *step)
                copies += copy
    if copies:
        occ.fragment(entities(dim), copies)
    occ.synchronize()


def _outer_sides(dim: int) -> list[Entity]:
    return gmsh.model.getBoundary(entities(dim), oriented=False)


def _middle(rim: Entity) -> np.ndarray:
    """The place of a point, or the point at the middle of a curve's parameters."""
    ends: Any = np.mean(gmsh.model.getParametrizationBounds(*rim), axis=0) if rim[0] else []
    return gmsh.model.getValue(*rim, ends)


def _lies_on(sides: list[Entity], point: np.ndarray) -> bool:
    occ, probe = gmsh.model.occ, (0, gmsh.model.occ.addPoint(*point))
    found = any(0 <= occ.getDistance(*probe, *side)[0] < _SAME_PLACE for side in sides)
    occ.remove([probe])
    return found
