"""A mesh as a file lists it: blocks of elements of any shape and order, with their groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from rtpost._errors import InputError
from rtpost._mesh.simplices import axes, cross, place

_SIMPLEX_DEGREES = {
    "triangle": {(p + 1) * (p + 2) // 2: p for p in range(1, 11)},
    "tetrahedron": {(p + 1) * (p + 2) * (p + 3) // 6: p for p in range(1, 11)},
}
_UNIT_TRIANGLE = np.array([(0.0, 0.0), (1.0, 0.0), (0.0, 1.0)])
_QUADRILATERAL_CORNERS = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
_QUADRILATERAL_HALVES = np.array([[(0, 1, 2), (0, 2, 3)], [(0, 1, 3), (1, 2, 3)]])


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


def as_simplices(block: Block, points: np.ndarray) -> Block:
    """The block of cells, with straight quadrilaterals split. Other shapes are refused."""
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
    return block


def split_bend(block: Block, points: np.ndarray) -> tuple[int, float]:
    """The degree and the largest bulge of the sides that `as_simplices` straightens."""
    if block.shape != "quadrilateral":
        return 1, 0.0
    bulge, nodes = 0.0, points[block.nodes]
    for start, end in pairwise((0, 1, 2, 3, 0)):
        middle = _QUADRILATERAL_CORNERS[[start, end]].mean(axis=0)
        offsets = nodes[:, np.isclose(block.reference @ middle, 1)] - nodes[:, [start]]
        side = nodes[:, [end]] - nodes[:, [start]]
        bulge = np.max(abs(cross(side, offsets)) / np.linalg.norm(side, axis=2), initial=bulge)
    return offsets.shape[1] - 1, bulge


def _split_quadrilaterals(block: Block, points: np.ndarray) -> Block:
    nodes = points[block.nodes] - points[block.nodes[:, :1]]
    bilinear = np.prod(1 + block.reference[:, None] * _QUADRILATERAL_CORNERS, axis=2) / 4
    bulge = np.abs(nodes - bilinear @ nodes[:, :4]).max(axis=(1, 2))
    curved = bulge > 1e-10 * np.abs(nodes).max(axis=(1, 2))
    if curved.any():
        raise InputError(
            f"it has curved quadrilaterals, as at {place(points[block.nodes[curved][0, 0]])}; "
            "mesh it with triangles"
        )
    halves = nodes[:, _QUADRILATERAL_HALVES].reshape(-1, 3, 2)
    areas = np.linalg.det(axes(halves)).reshape(-1, 2, 2)
    # The diagonal that leaves the larger smaller half stays inside a non-convex cell.
    best = (areas * np.sign(areas.sum(axis=2, keepdims=True))).min(axis=2).argmax(axis=1)
    triangles = np.take_along_axis(block.nodes, _QUADRILATERAL_HALVES[best].reshape(-1, 6), axis=1)
    return Block("triangle", _UNIT_TRIANGLE, triangles.reshape(-1, 3), block.groups)
