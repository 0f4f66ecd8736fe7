"""The job that fills closed surfaces with tetrahedra."""

from typing import Any

import gmsh
import numpy as np
import shapely

from rtpost._geometry.worker import gmsh_session

_TOUCHING = 1e-12  # relative to the model, and to a triangle
_EDGES_AT_ONCE = 500  # in the search for crossings, to limit its memory
_CURE = "remesh the surface, or export the solid as STEP"
# Seen from an odd direction, the triangles of a wall along an axis do not hide each other.
_VIEW = np.linalg.qr([[3.0, 1, 2], [-1, 4, 1], [2, -2, 5]])[0]


def fill(
    points: np.ndarray, triangles: np.ndarray, owners: np.ndarray, options: dict[str, int]
) -> dict[str, Any]:
    """Fill closed shells of `triangles` with tetrahedra, with gmsh's `options`.

    The model has size 1. `owners` (2, triangles) numbers each triangle's shell and patch, and the
    triangles of a shell are oriented alike. The result has the nodes "added", the "cells", and the
    "facets" by patch; or else only a point of "crossing", where the surface meets itself.
    """
    if (crossing := _self_intersection(points, triangles)) is not None:
        return {"crossing": crossing}
    shells = [points[triangles[owners[0] == shell]] for shell in range(owners[0].max() + 1)]
    around = np.array([[_encloses(shell, of[0, 0]) for shell in shells] for of in shells])
    np.fill_diagonal(around, False)
    depths = around.sum(axis=1)
    volumes = [abs(np.linalg.det(shell - shell[0, 0]).sum()) / 6 for shell in shells]
    enclosed = (-1) ** depths @ volumes
    # A shell inside an odd number of others is a cavity in the innermost of them.
    solid_of = np.where(depths % 2, (around * (depths + 1)).argmax(axis=1), np.arange(len(shells)))
    try:
        gmsh_session.start({"Mesh.Renumber": 0, **options})
        mesh = _tetrahedra(points, triangles, owners, solid_of)
    except Exception as error:  # gmsh raises nothing more specific
        raise RuntimeError(f"gmsh could not fill it ({error}); {_CURE}") from None
    corners = np.concatenate([points, mesh["added"]])[mesh["cells"]]
    volume = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 6
    if not abs(volume - enclosed) < 1e-10 * enclosed:
        raise RuntimeError(f"gmsh's tetrahedra do not have the volume that it encloses; {_CURE}")
    return mesh


def _self_intersection(points: np.ndarray, triangles: np.ndarray) -> np.ndarray | None:
    """A point where an edge meets a triangle with which it has no vertex in common; or None."""
    edges = np.unique(np.sort(triangles[:, [(0, 1), (1, 2), (2, 0)]].reshape(-1, 2)), axis=0)
    seen = points @ _VIEW
    low, high = seen[triangles].min(axis=1) - _TOUCHING, seen[triangles].max(axis=1) + _TOUCHING
    tree = shapely.STRtree(shapely.box(*low.T[:2], *high.T[:2]))
    for start in range(0, len(edges), _EDGES_AT_ONCE):
        ends = edges[start : start + _EDGES_AT_ONCE]
        edge, face = tree.query(shapely.linestrings(seen[ends, :2]))
        near, far = np.sort(seen[ends, 2]).T
        close = (near[edge] <= high[face, 2]) & (far[edge] >= low[face, 2])
        ends, faces = ends[edge[close]], triangles[face[close]]
        apart = (ends[:, :, None] != faces[:, None]).all(axis=(1, 2))
        if len(hits := _intersections(points[ends[apart]], points[faces[apart]])):
            return hits[0]
    return None


def _intersections(ends: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The points where segments meet their triangles, unless the two lie in one plane."""
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    areas = np.linalg.norm(normals, axis=1)
    normals /= areas[:, None]
    heights = np.einsum("nek,nk->ne", ends - corners[:, :1], normals)
    heights[abs(heights) < _TOUCHING] = 0
    through = np.sign(heights[:, 0]) != np.sign(heights[:, 1])
    ends, corners, normals, areas, heights = (
        array[through] for array in (ends, corners, normals, areas, heights)
    )
    share = heights[:, :1] / (heights[:, :1] - heights[:, 1:])
    hits = ends[:, 0] + share * (ends[:, 1] - ends[:, 0])
    rays = corners - hits[:, None]
    weights = np.einsum("nek,nk->ne", np.cross(rays, np.roll(rays, -1, axis=1)), normals)
    return hits[weights.min(axis=1) >= -_TOUCHING * areas]


def _encloses(shell: np.ndarray, point: np.ndarray) -> bool:
    """Whether the shell's solid angle at the point is 4π rather than 0."""
    if (point < shell.min(axis=(0, 1))).any() or (point > shell.max(axis=(0, 1))).any():
        return False
    rays = shell - point
    lengths = np.linalg.norm(rays, axis=2)
    products = (np.roll(rays, 1, axis=1) * np.roll(rays, 2, axis=1)).sum(axis=2)
    # Van Oosterom and Strackee's formula gives half of each triangle's solid angle.
    denominators = lengths.prod(axis=1) + (products * lengths).sum(axis=1)
    return abs(np.arctan2(np.linalg.det(rays), denominators).sum()) > np.pi


def _tetrahedra(
    points: np.ndarray, triangles: np.ndarray, owners: np.ndarray, solid_of: np.ndarray
) -> dict[str, Any]:
    """The result of `fill`, unchecked. Shells with the same `solid_of` bound one solid."""
    model, mesh = gmsh.model, gmsh.model.mesh
    # gmsh knows a region by its surfaces, so a cavity must share none with the outer shell.
    pieces, piece_of = np.unique(owners, axis=1, return_inverse=True)
    surfaces = np.array([model.addDiscreteEntity(2) for _ in pieces.T])
    mesh.addNodes(2, surfaces[0], np.arange(len(points)) + 1, points.ravel())
    for piece, surface in enumerate(surfaces):
        mesh.addElementsByType(surface, 2, [], triangles[piece_of.ravel() == piece].ravel() + 1)
    mesh.reclassifyNodes()
    for solid in np.unique(solid_of):
        model.geo.addVolume([model.geo.addSurfaceLoop(surfaces[solid_of[pieces[0]] == solid])])
    model.geo.synchronize()
    mesh.generate(3)
    tags, coordinates, _ = mesh.getNodes(returnParametricCoord=False)
    nodes = np.zeros((max(int(tags.max()), len(points)), 3))
    nodes[tags - 1] = coordinates.reshape(-1, 3)

    def elements(kind: int, width: int, tag: int = -1) -> np.ndarray:
        return mesh.getElementsByType(kind, tag)[1].astype(np.int64).reshape(-1, width) - 1

    facets = [(p, elements(2, 3, tag)) for p, tag in zip(pieces[1], surfaces, strict=True)]
    return {"added": nodes[len(points) :], "cells": elements(4, 4), "facets": facets}
