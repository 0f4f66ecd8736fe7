"""A mesh of the solid inside a closed surface of triangles.

The surface is welded, checked and oriented here, and gmsh fills it in the child process.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy

from rtpost._geometry.element_lists.conformity import split_touching_vertices
from rtpost._geometry.readers.conventions import ComputedMesh, block_of
from rtpost._geometry.worker.runner import run_job
from rtpost._mesh.connectivity import graph_components
from rtpost._mesh.primitives.simplices import (
    check_finite,
    edge_vectors,
    format_point,
    number_vertex_sets,
)
from rtpost._runtime.errors import InputError

_SAME_POINT = 8 * np.finfo(float).eps  # relative to the largest coordinate: sin(2π) against 0
_DEGENERATE = 1e-13  # a triangle's height over its length, below which it has no area
_EDGES = [(1, 2), (2, 0), (0, 1)]  # edge e is opposite vertex e, and they run one way round
_REPAIR = "repair the surface, or export the solid as STEP"
_DELAUNAY = {"Mesh.Algorithm3D": 1}
_HXT = {"Mesh.Algorithm3D": 10, "Mesh.OptimizeThreshold": 0.01}  # at its default it takes minutes
# gmsh's options, in the order in which they are tried. On long thin triangles Delaunay's algorithm
# may invert cells or hang. Netgen's optimiser removes the flat cells that are left on nearly flat
# faces, but it is not in every build of gmsh, and it may crash.
_FILLINGS = [{**one, "Mesh.OptimizeNetgen": on} for on in (1, 0) for one in (_DELAUNAY, _HXT)]


def solid_inside(
    patches: Sequence[np.ndarray],
    groups: Sequence[tuple[int, ...]],
    names: Mapping[tuple[int, int], str],
    notes: tuple[str, ...],
) -> ComputedMesh:
    """Tetrahedra inside the `patches`, each an array (triangles, 3, 3) of corners.

    Patch i becomes facets in the `groups[i]`. `names` and `notes` are passed on to the mesh.
    """
    points, triangles = _welded(np.concatenate(patches))
    patch_of = np.repeat(np.arange(len(patches)), [len(patch) for patch in patches])
    proper = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
    triangles, patch_of = triangles[proper], patch_of[proper]
    if not len(triangles):
        raise InputError("it is not a surface, as its faces have no area")
    shell_of, triangles = _oriented_shells(points, triangles)

    # The tolerances of gmsh suit a model of size 1 near the origin.
    centre, size = points.mean(axis=0), np.ptp(points, axis=0).max()
    unit = (points - centre) / size
    _check_not_degenerate(points[triangles], unit[triangles])
    arguments, seconds = (unit, triangles, shell_of, patch_of), 20 + len(triangles) / 100
    for options in _FILLINGS:
        try:
            filled = run_job("surface", "fill", *arguments, options, seconds=seconds)
            break
        except InputError:
            if options is _FILLINGS[-1]:
                raise
    if "crossing" in filled:
        where = format_point(centre + size * filled["crossing"].round(12))
        raise InputError(f"the surface crosses or touches itself at {where}; {_REPAIR}")

    nodes = np.concatenate([points, centre + size * filled["added"]])
    blocks = [block_of("tetrahedron", filled["cells"])]
    blocks += [block_of("triangle", of, groups[p]) for p, of in filled["facets"]]
    note = (
        f"The domain is the polyhedron inside the file's {len(triangles)} triangles, "
        "not a smooth shape that they may stand for."
    )
    return ComputedMesh(nodes, blocks, names, notes=(note, *notes))


def _welded(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points among the `corners`, and the triangles (n, 3) as their indices."""
    check_finite(corners)
    points, indices = np.unique(corners.reshape(-1, 3) + 0.0, axis=0, return_inverse=True)
    pairs = scipy.spatial.KDTree(points).query_pairs(
        _SAME_POINT * abs(points).max(), np.inf, output_type="ndarray"
    )
    _, first, merged = np.unique(graph_components(len(points), pairs.T), True, True)
    return points[first], merged[indices].reshape(-1, 3)


def _oriented_shells(points: np.ndarray, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number of each triangle's closed shell, and the triangles, oriented alike in each shell.

    A surface that is open, or not a manifold, is refused.
    """
    edges = triangles[:, _EDGES].reshape(-1, 2)
    numbers = number_vertex_sets(edges)
    sharing = np.bincount(numbers)[numbers]
    for faulty, fault in (
        (sharing > 2, "is not a manifold: more than two faces share"),
        (sharing == 1, "is open, and so encloses no solid: only one face has"),
    ):
        if faulty.any():
            start, end = map(format_point, points[edges[faulty][0]])
            raise InputError(f"the surface {fault} the edge from {start} to {end}; {_REPAIR}")
    pairs = np.argsort(numbers).reshape(-1, 2).T
    fans = np.bincount(split_touching_vertices(triangles, pairs)[0])
    if fans.max() > 1:
        where = format_point(points[fans.argmax()])
        raise InputError(f"the surface is not a manifold: it is pinched at {where}; {_REPAIR}")
    # Each triangle has two sides. Neighbours face the same way if they run along their edge in
    # opposite directions. A shell with only one side crosses itself, which the job finds.
    one, other = 2 * (pairs // 3)
    other += edges[pairs[0], 0] == edges[pairs[1], 0]
    sides = graph_components(2 * len(triangles), np.hstack([[one, other], [one ^ 1, other ^ 1]]))
    front, back = sides.reshape(-1, 2).T
    shell_of = np.unique(np.minimum(front, back), return_inverse=True)[1]
    return shell_of, np.where((front < back)[:, None], triangles, triangles[:, ::-1])


def _check_not_degenerate(corners: np.ndarray, scaled: np.ndarray) -> None:
    """Refuse triangles without area. They are tested as `scaled`, and reported at `corners`."""
    edges = edge_vectors(scaled)
    areas = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)
    if (flat := areas <= _DEGENERATE * (edges**2).sum(axis=2).max(axis=1)).any():
        where = format_point(corners[flat][0].mean(axis=0))
        raise InputError(f"the face at {where} is degenerate: it has no area; {_REPAIR}")
