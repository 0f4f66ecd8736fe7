"""The job that builds a model from a plan's bodies."""

import gmsh
import numpy as np

from rtpost._geometry.worker.gmsh_links import link_translates
from rtpost._geometry.worker.gmsh_session import MODEL_OPTIONS, OWN_SIZES, Entity, session

type Body = tuple[str, list[np.ndarray]]  # as `_meshing.bodies` describes it


def open_bodies(
    outline: Body, holes: list[Body], cuts: list[Body], largest: float, shifts: list[np.ndarray]
) -> None:
    """The `outline` without the `holes`, in pieces that no side of the `cuts` crosses.

    Parts of its boundary that differ by one of the `shifts` are to be meshed alike.
    """
    with session(MODEL_OPTIONS | OWN_SIZES | {"Mesh.MeshSizeMax": largest}):
        occ = gmsh.model.occ
        bodies = [_added(*body) for body in [outline, *holes, *cuts]]
        dim, measures = bodies[0][0], [occ.getMass(*body) for body in bodies]
        pieces = occ.fragment(bodies, [])[1] if len(bodies) > 1 else [bodies]
        # OpenCASCADE does not say when it has failed, and gmsh may hang on what it then leaves.
        if not np.allclose(
            [sum(occ.getMass(*p) for p in own) for own in pieces], measures, 1e-3, 0
        ):
            raise RuntimeError("its parts could not be cut against each other")
        kept = set(pieces[0]).difference(*pieces[1 : 1 + len(holes)])
        occ.remove([one for one in occ.getEntities(dim) if one not in kept], recursive=True)
        occ.synchronize()
        facets = set(gmsh.model.getBoundary(list(kept), combined=False, oriented=False))
        facets.update(*(gmsh.model.mesh.getEmbedded(*piece) for piece in kept))
        occ.remove([one for one in occ.getEntities(dim - 1) if one not in facets], recursive=True)
        occ.synchronize()
        link_translates(dim, shifts)
        if dim == 3:  # the default leaves some very long edges on a sphere
            gmsh.option.setNumber("Mesh.Algorithm", 1)


def _added(kind: str, arrays: list[np.ndarray]) -> Entity:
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
