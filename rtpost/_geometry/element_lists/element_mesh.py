"""`ElementMesh`: a mesh as a file or gmsh lists it, in blocks of elements of any shape and order.

Nothing in it has been checked yet. `Block.as_simplices` splits quadrilaterals into triangles, and
`as_tetrahedra` splits the prisms, pyramids and hexahedra that a gmsh script may ask for.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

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
# The faces of the solids that are split into tetrahedra, in gmsh's order of vertices.
_CUBE_FACES = [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)]
_SOLID_FACES: dict[str, Sequence[tuple[int, ...]]] = {
    "prism": [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (0, 2, 5, 3), (1, 2, 5, 4)],
    "pyramid": [(0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4), (0, 1, 2, 3)],
    "hexahedron": _CUBE_FACES,
}
_EDGES = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]  # in the order of VTK's mid-side nodes
# By shape: the reference vertices, and the two vertices between which each further node lies.
_REFERENCE_CELLS = {
    "point": (np.zeros((1, 0)), []),
    "line": (np.eye(2, 1, -1), _EDGES[:1]),
    "triangle": (np.eye(3, 2, -1), _EDGES[:3]),
    "tetrahedron": (np.eye(4, 3, -1), _EDGES),
    "quadrilateral": (2.0 * _UNIT_SQUARE - 1, [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]),
}
_UNSET = (2**32 - 1, 2**64 - 1, 2.0**64)  # the unsigned -1, by which DOLFIN means no tag


@dataclass(frozen=True)
class Block:
    """Elements of one kind that are in the same groups. Vertices come first among their nodes."""

    shape: str  # line, triangle, quadrilateral, tetrahedron, ...
    reference: np.ndarray  # (nodes, dimension): where the nodes lie in the reference element
    nodes: np.ndarray  # (elements, nodes): indices of points
    groups: tuple[int, ...]

    @classmethod
    def of(cls, shape: str, nodes: np.ndarray, groups: tuple[int, ...] = ()) -> "Block":
        """A block of elements of order 1 or 2, whose `nodes` (elements, nodes) are in VTK's order.

        `shape` is "point", "line", "triangle", "quadrilateral" or "tetrahedron".
        Nodes count from 0.
        """
        if shape not in _REFERENCE_CELLS:
            raise unsupported_cells(shape)
        vertices, pairs = _REFERENCE_CELLS[shape]
        reference = np.array([*vertices, *((vertices[a] + vertices[b]) / 2 for a, b in pairs)])
        count = nodes.shape[1]
        if count not in (len(vertices), len(reference)) and (shape, count) != ("quadrilateral", 8):
            raise InputError(
                f"it has {shape} cells with {count} nodes; "
                "use complete cells of order 1 or 2, or gmsh's .msh for higher orders"
            )
        return cls(shape, reference[:count], nodes.astype(np.int64), groups)

    @property
    def dim(self) -> int:
        """The dimension of the elements."""
        return self.reference.shape[1]

    @property
    def degree(self) -> int:
        """The polynomial degree of the elements, which must be complete simplices."""
        return _SIMPLEX_DEGREES[self.shape][len(self.reference)]

    def split_by_tag(self, tags: np.ndarray | None, untagged: int | None = None) -> list["Block"]:
        """A block for each value of the elements' `tags`, which becomes that block's group.

        The value `untagged` stands for no group.
        """
        if tags is None:
            return [self]
        if len(tags) != len(self.nodes):
            raise ValueError("the number of tags is not that of the elements")
        order = np.argsort(tags, kind="stable")
        values, starts = np.unique(tags[order], return_index=True)
        groups = [() if tag in (untagged, *_UNSET) else (int(tag),) for tag in values.tolist()]
        pieces = zip(np.split(self.nodes[order], starts)[1:], groups, strict=True)
        return [replace(self, nodes=nodes, groups=own) for nodes, own in pieces]

    def as_simplices(self, points: np.ndarray) -> tuple["Block", np.ndarray]:
        """The block with its quadrilaterals split, and the `points` with any added nodes.

        Complete triangles and tetrahedra stay as they are. Other elements are refused.
        """
        if self.shape == "quadrilateral":
            return _split_quadrilaterals(self, points)
        if self.shape not in _SIMPLEX_DEGREES:
            raise unsupported_cells(self.shape)
        reference = self.reference
        # Some incomplete elements have as many nodes as a complete one of lower degree.
        degree = _SIMPLEX_DEGREES[self.shape].get(len(reference))
        if degree is None or not np.allclose(degree * reference, np.round(degree * reference)):
            raise InputError(
                f"it has incomplete high-order cells with {len(reference)} nodes; "
                "mesh it with Mesh.SecondOrderIncomplete = 0"
            )
        return self, points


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
        computed: Whether the reader has transformed or added nodes, and so rounded them. The error
            bounds then allow for that.
    """

    points: np.ndarray
    blocks: Sequence[Block]
    names: Mapping[tuple[int, int], str] = field(default_factory=dict)
    periodic: bool = False
    notes: tuple[str, ...] = ()
    cad_entities: Sequence[tuple[int, np.ndarray]] = ()
    gaps: np.ndarray | None = None
    alterations: tuple[str, ...] = ()
    computed: bool = False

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
