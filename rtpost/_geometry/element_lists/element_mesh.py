"""A mesh as a file lists it: blocks of elements of any shape and order, with their groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from rtpost._mesh.primitives.simplices import edge_vectors
from rtpost._runtime.errors import InputError

_SIMPLEX_DEGREES = {
    "triangle": {(p + 1) * (p + 2) // 2: p for p in range(1, 11)},
    "tetrahedron": {(p + 1) * (p + 2) * (p + 3) // 6: p for p in range(1, 11)},
}
# The corners of the two triangles on either side of each diagonal.
_QUADRILATERAL_HALVES = np.array([[(0, 1, 2), (0, 2, 3)], [(0, 1, 3), (1, 2, 3)]])
_UNIT_SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])


class Block(NamedTuple):
    """Elements of one kind that are in the same groups. Vertices come first among their nodes."""

    shape: str  # line, triangle, quadrilateral, tetrahedron, ...
    reference: np.ndarray  # (nodes, dimension): where the nodes lie in the reference element
    nodes: np.ndarray  # (elements, nodes): indices of points
    groups: tuple[int, ...]

    @property
    def dim(self) -> int:
        return self.reference.shape[1]

    @property
    def degree(self) -> int:
        return _SIMPLEX_DEGREES[self.shape][len(self.reference)]


@dataclass(frozen=True)
class ElementMesh:
    """Points (points, 3), elements, and the names of groups by dimension and number.

    `carriers` holds the number of each true surface, curve and corner, in that order, with the
    vertices of its elements. `gaps` says how far each point may be from its true place.
    """

    points: np.ndarray
    blocks: Sequence[Block]
    names: Mapping[tuple[int, int], str] = field(default_factory=dict)
    periodic: bool = False
    notes: tuple[str, ...] = ()
    carriers: Sequence[tuple[int, np.ndarray]] = ()
    gaps: np.ndarray | None = None
    alterations: tuple[str, ...] = ()  # see `Layout`

    @classmethod
    def of(cls, fields: dict[str, Any]) -> "ElementMesh":
        """The mesh that a job has sent as plain data."""
        return cls(blocks=[Block(*block) for block in fields.pop("blocks")], **fields)

    @property
    def dim(self) -> int:
        """The highest dimension of its elements, or 0 if it has none."""
        return max((block.dim for block in self.blocks if len(block.nodes)), default=0)


def unsupported_cells(shape: str) -> InputError:
    """The error for elements that are not simplices and cannot be split into them."""
    return InputError(f"it has {shape} cells; mesh it with triangles or tetrahedra")


def as_simplices(block: Block, points: np.ndarray) -> tuple[Block, np.ndarray]:
    """The block of cells, with quadrilaterals split, and the points with those that this adds.

    Other shapes are refused.
    """
    if block.shape == "quadrilateral":
        return _split_quadrilaterals(block, points)
    if block.shape not in _SIMPLEX_DEGREES:
        raise unsupported_cells(block.shape)
    nodes = len(block.reference)
    # Some incomplete elements have as many nodes as a complete one of lower degree.
    degree = _SIMPLEX_DEGREES[block.shape].get(nodes)
    if degree is None or not np.allclose(
        degree * block.reference, np.round(degree * block.reference)
    ):
        raise InputError(
            f"it has incomplete high-order cells with {nodes} nodes; "
            "mesh it with Mesh.SecondOrderIncomplete = 0"
        )
    return block, points


def _split_quadrilaterals(block: Block, points: np.ndarray) -> tuple[Block, np.ndarray]:
    """Triangles of the same degree. They keep the nodes of the sides, and so the domain."""
    lattice, points = _node_lattice(block, points)
    degree = lattice.shape[1] - 1
    corners = points[block.nodes[:, :4]] - points[block.nodes[:, :1]]
    areas = np.linalg.det(
        edge_vectors(corners[:, _QUADRILATERAL_HALVES].reshape(-1, 3, 2))
    ).reshape(-1, 2, 2)
    # The diagonal that leaves the larger smaller half stays inside a non-convex cell.
    best = (areas * np.sign(areas.sum(axis=2, keepdims=True))).min(axis=2).argmax(axis=1)
    steps = [(0, 0), (degree, 0), (0, degree)]
    steps += [at for at in np.ndindex(degree, degree) if sum(at) <= degree and at not in steps]
    halves = _UNIT_SQUARE[_QUADRILATERAL_HALVES]
    places = degree * halves[:, :, :1] + steps @ (halves[:, :, 1:] - halves[:, :, :1])
    triangles = lattice[np.arange(len(best))[:, None, None], *np.moveaxis(places[best], -1, 0)]
    # Meshers write a triangle among quadrilaterals as one with a repeated node.
    flat = (triangles[..., :3] == np.roll(triangles[..., :3], 1, axis=2)).any(axis=2)
    kept = ~flat | flat.all(axis=1, keepdims=True) | (degree > 1)
    return Block("triangle", np.divide(steps, degree), triangles[kept], block.groups), points


def _node_lattice(block: Block, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes (cells, degree + 1, degree + 1) of quadrilaterals, and the points.

    Inner nodes that the cells lack are added by transfinite interpolation.
    """
    degree = np.isclose(block.reference[:, 1], -1).sum() - 1
    lattice = np.full((len(block.nodes), degree + 1, degree + 1), -1)
    lattice[:, *np.rint((block.reference.T + 1) * degree / 2).astype(int)] = block.nodes
    if len(block.reference) < (degree + 1) ** 2:
        t = np.arange(1, degree) / degree
        blend, x = np.column_stack([1 - t, t]), points[lattice]
        inner = (
            np.einsum("ia,cajk->cijk", blend, x[:, ::degree, 1:-1])
            + np.einsum("jb,cibk->cijk", blend, x[:, 1:-1, ::degree])
            - np.einsum("ia,jb,cabk->cijk", blend, blend, x[:, ::degree, ::degree])
        )
        added = np.arange(inner[..., 0].size).reshape(inner.shape[:3])
        lattice[:, 1:-1, 1:-1] = len(points) + added
        points = np.concatenate([points, inner.reshape(-1, 2)])
    return lattice, points


"""Tetrahedra in place of the prisms, hexahedra and pyramids that a script may ask for.

Each quadrilateral is cut from its vertex of least number, so neighbours agree. Each solid becomes
the cones from its own least vertex over the triangles that lack it.
"""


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
