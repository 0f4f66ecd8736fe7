"""Tetrahedra in place of the prisms, hexahedra and pyramids that a script may ask for.

Each quadrilateral is cut from its vertex of least number, so neighbours agree. Each solid becomes
the cones from its own least vertex over the triangles that lack it.
"""

from dataclasses import replace

import numpy as np

from rtpost._listings.listing import Block, ElementMesh

_FACES: dict[str, list[tuple[int, ...]]] = {  # in gmsh's order of vertices
    "prism": [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (0, 2, 5, 3), (1, 2, 5, 4)],
    "pyramid": [(0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4), (0, 1, 2, 3)],
    "hexahedron": [
        (0, 1, 2, 3),
        (4, 5, 6, 7),
        (0, 1, 5, 4),
        (1, 2, 6, 5),
        (2, 3, 7, 6),
        (3, 0, 4, 7),
    ],
}


def as_tetrahedra(mesh: ElementMesh) -> ElementMesh:
    """The mesh of a model. Its boundary may change, but only within the true surfaces."""
    if not any(block.shape in _FACES for block in mesh.blocks):
        return mesh
    carriers = [(n, _triangles(of) if of.shape[1] == 4 else of) for n, of in mesh.carriers]
    return replace(mesh, blocks=list(map(_simplices, mesh.blocks)), carriers=carriers)


def _simplices(block: Block) -> Block:
    if block.shape == "quadrilateral":
        return Block("triangle", np.eye(3, 2, -1), _triangles(block.nodes[:, :4]), block.groups)
    if block.shape not in _FACES:
        return block
    faces, cones = _FACES[block.shape], []
    apexes = block.nodes[:, : max(map(max, faces)) + 1].min(1)
    for face in faces:
        apart = (block.nodes[:, face] != apexes[:, None]).all(1)
        bases = _triangles(block.nodes[apart][:, face])
        cones.append(np.column_stack([np.tile(apexes[apart], len(face) - 2), bases]))
    return Block("tetrahedron", np.eye(4, 3, -1), np.concatenate(cones), block.groups)


def _triangles(polygons: np.ndarray) -> np.ndarray:
    corners = polygons.shape[1]
    turned = np.take_along_axis(
        polygons, (polygons.argmin(1)[:, None] + range(corners)) % corners, 1
    )
    return np.concatenate([turned[:, [0, at, at + 1]] for at in range(1, corners - 1)])
