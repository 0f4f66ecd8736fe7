"""`ElementMesh`: a mesh as a file or gmsh lists it, in blocks of elements of any shape and order.

Nothing in it has been checked yet. `as_simplices` splits its quadrilaterals into triangles, and
`as_tetrahedra` splits the prisms, pyramids and hexahedra that a gmsh script may ask for.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from rtpost._mesh.simplices import edge_vectors
from rtpost._runtime.errors import InputError

# The degree of a complete element, by its shape and its number of nodes.
_SIMPLEX_DEGREES = {
    "triangle": {(p + 1) * (p + 2) // 2: p for p in range(1, 11)},
    "tetrahedron": {(p + 1) * (p + 2) * (p + 3) // 6: p for p in range(1, 11)},
}
# The corners of the two triangles on either side of each diagonal.
_QUADRILATERAL_HALVES = np.array([[(0, 1, 2), (0, 2, 3)], [(0, 1, 3), (1, 2, 3)]])
_UNIT_SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
_SOLID_FACES: dict[str, list[tuple[int, ...]]] = {  # in gmsh's order of vertices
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


class Block(NamedTuple):
    """Elements of one kind that are in the same groups. Vertices come first among their nodes."""

    shape: str  # line, triangle, quadrilateral, tetrahedron, ...
    reference: np.ndarray  # (nodes, dimension): where the nodes lie in the reference element
    nodes: np.ndarray  # (elements, nodes): indices of points
    groups: tuple[int, ...]

    @property
    def dim(self) -> int:
        """The dimension of the elements."""
        return self.reference.shape[1]

    @property
    def degree(self) -> int:
        """The polynomial degree of the elements, which must be complete simplices."""
        return _SIMPLEX_DEGREES[self.shape][len(self.reference)]


@dataclass(frozen=True)
class ElementMesh:
    """The points and the elements of all dimensions that a file or gmsh lists.

    Attributes:
        points: The coordinates (points, 3).
        blocks: The elements. One that is in several groups may be in several blocks.
        names: The names of the groups, by dimension and number.
        periodic: Whether the source has gmsh's periodic links.
        notes: Remarks for the user on how the source was read.
        cad_entities: The number of each CAD entity (surfaces, curves, then corners), with the
            vertices (elements, corners) of its elements.
        gaps: How far each point may be from its true place.
        alterations: Notes on changes to the domain, as in `Layout`.
    """

    points: np.ndarray
    blocks: Sequence[Block]
    names: Mapping[tuple[int, int], str] = field(default_factory=dict)
    periodic: bool = False
    notes: tuple[str, ...] = ()
    cad_entities: Sequence[tuple[int, np.ndarray]] = ()
    gaps: np.ndarray | None = None
    alterations: tuple[str, ...] = ()

    @classmethod
    def of(cls, fields: dict[str, Any]) -> "ElementMesh":
        """The mesh from a dict of its fields, as a job in the child process returns it."""
        return cls(blocks=[Block(*block) for block in fields.pop("blocks")], **fields)

    @property
    def dim(self) -> int:
        """The highest dimension of the elements, or 0 if there are none."""
        return max((block.dim for block in self.blocks if len(block.nodes)), default=0)


def unsupported_cells(shape: str) -> InputError:
    """The error for elements that are not simplices and cannot be split into them."""
    return InputError(f"it has {shape} cells; mesh it with triangles or tetrahedra")


def as_simplices(block: Block, points: np.ndarray) -> tuple[Block, np.ndarray]:
    """A block of cells with its quadrilaterals split, and the `points` with any added nodes.

    Complete triangles and tetrahedra stay as they are. Other elements are refused.
    """
    if block.shape == "quadrilateral":
        return _split_quadrilaterals(block, points)
    if block.shape not in _SIMPLEX_DEGREES:
        raise unsupported_cells(block.shape)
    nodes = len(block.reference)
    # Some incomplete elements have as many nodes as a complete one of lower degree.
    degree = _SIMPLEX_DEGREES[block.shape].get(nodes)
    reference = block.reference
    if degree is None or not np.allclose(degree * reference, np.round(degree * reference)):
        raise InputError(
            f"it has incomplete high-order cells with {nodes} nodes; "
            "mesh it with Mesh.SecondOrderIncomplete = 0"
        )
    return block, points


def as_tetrahedra(mesh: ElementMesh) -> ElementMesh:
    """The mesh of a CAD model, with tetrahedra in place of its prisms, pyramids and hexahedra.

    Each quadrilateral is cut from its vertex of least number, so neighbours agree. Each solid
    becomes the cones from its own least vertex over the triangles that lack that vertex. The
    boundary may change, but its vertices stay on the true surfaces.
    """
    if not any(block.shape in _SOLID_FACES for block in mesh.blocks):
        return mesh
    entities = [(n, _triangle_fans(of) if of.shape[1] == 4 else of) for n, of in mesh.cad_entities]
    blocks = [_split_from_least_vertex(block) for block in mesh.blocks]
    return replace(mesh, blocks=blocks, cad_entities=entities)


def _split_quadrilaterals(block: Block, points: np.ndarray) -> tuple[Block, np.ndarray]:
    """Two triangles of the same degree for each quadrilateral, and the points.

    The triangles keep the nodes of the sides, and so the domain is unchanged.
    """
    lattice, points = _node_lattice(block, points)
    degree = lattice.shape[1] - 1
    corners = points[block.nodes[:, :4]] - points[block.nodes[:, :1]]
    edges = edge_vectors(corners[:, _QUADRILATERAL_HALVES].reshape(-1, 3, 2))
    areas = np.linalg.det(edges).reshape(-1, 2, 2)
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


def _split_from_least_vertex(block: Block) -> Block:
    """The `block`, with its quadrilaterals or its solids split into straight simplices."""
    if block.shape == "quadrilateral":
        return Block("triangle", np.eye(3, 2, -1), _triangle_fans(block.nodes[:, :4]), block.groups)
    if block.shape not in _SOLID_FACES:
        return block
    faces, cones = _SOLID_FACES[block.shape], []
    apexes = block.nodes[:, : max(map(max, faces)) + 1].min(1)
    for face in faces:
        apart = (block.nodes[:, face] != apexes[:, None]).all(1)
        bases = _triangle_fans(block.nodes[apart][:, face])
        cones.append(np.column_stack([np.tile(apexes[apart], len(face) - 2), bases]))
    return Block("tetrahedron", np.eye(4, 3, -1), np.concatenate(cones), block.groups)


def _triangle_fans(polygons: np.ndarray) -> np.ndarray:
    """The triangles that fan out from the least vertex of each of the `polygons` (n, corners)."""
    corners = polygons.shape[1]
    from_least = (polygons.argmin(1)[:, None] + range(corners)) % corners
    turned = np.take_along_axis(polygons, from_least, 1)
    return np.concatenate([turned[:, [0, at, at + 1]] for at in range(1, corners - 1)])
