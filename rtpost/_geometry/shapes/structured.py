"""Structured meshes: on the unit lattice, on a tensor grid that follows regions, and of a disk.

On the lattice, a grid of boxes covers the shape, each box is cut into simplices by a fixed pattern,
and the cells outside are dropped. Each rank makes its own slab. A *position* is a vector of
integers in units of half a box, so that every test on it is exact.

A tensor grid has a line along each side of a region, and along each cut. Its cells are those of a
lattice in the space of the lines' indices, and their nodes are then put on the lines exactly.

A disk has rings of triangles, of which the outermost are curved.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, permutations

from mpi4py import MPI

import numpy as np

from rtpost._geometry.shapes.bodies import Cut, Plane
from rtpost._geometry.shapes.lattice import LatticeShape, Side
from rtpost._geometry.shapes.plan import MeshPlan
from rtpost._mesh.distortion import with_rounded_nodes
from rtpost._mesh.domain import Domain, distribute, distribute_from_root
from rtpost._mesh.double_double import DoubleDouble
from rtpost._mesh.layout import GEOMETRY, INTERIOR, Layout, MeshArrays, numbered_groups
from rtpost._mesh.reference_cell import CellPolynomial, barycentric, lagrange_element
from rtpost._mesh.simplices import (
    COORDINATE_ROUNDING,
    check_not_degenerate,
    cross_2d,
    facet_vertices,
)
from rtpost._runtime.limits import check_cell_count
from rtpost._runtime.parallel import on_root, shared_errors

# The positions of the cells' vertices in one box: squares cut by both diagonals, by / and by \, a
# whole interval, and Kuhn's six tetrahedra of a cube.
_CROSSED = np.array(
    [[(0, 0), (2, 0), (1, 1)], [(2, 0), (2, 2), (1, 1)],
     [(2, 2), (0, 2), (1, 1)], [(0, 2), (0, 0), (1, 1)]]
)  # fmt: skip
_RISING = np.array([[(0, 0), (2, 0), (2, 2)], [(0, 0), (2, 2), (0, 2)]])
_FALLING = np.array([[(0, 0), (2, 0), (0, 2)], [(2, 0), (2, 2), (0, 2)]])
_WHOLE_INTERVAL = np.array([[(0,), (2,)]])
_KUHN = np.array(
    [np.cumsum([(0, 0, 0), *steps], axis=0) for steps in permutations(2 * np.eye(3))], int
)

# For a tensor grid.
_SLENDER = 4  # the aspect ratio of boxes up to which crossing them leaves fair angles
_STRIP_BOXES = 100  # how many times as many boxes a long strip may get, to keep them short

# For a disk. On 16 arcs or more, polynomials of degree 8 are the circle to rounding.
_MIN_RINGS = 2
_SECTORS = 8  # the nodes on the first ring; ring k has k times as many
_DISK_DEGREE = 8  # of the curved cells


class _Grid:
    """The boxes that cover a shape, and the numbers of their nodes.

    Each lattice point has `layers` numbers: for itself, the centre of its box, and its double
    across a slit. DOLFINx drops those that no cell uses.
    """

    def __init__(self, shape: LatticeShape, n: int, crossed: bool) -> None:
        lowest, lengths = shape.extent
        self.unit = 2 * n
        self.origin = self.unit * lowest
        self.boxes = n * lengths
        self.crossed = crossed
        self.layers = 1 + crossed + (shape.slit is not None)
        self.nodes = self.layers * int(np.prod(self.boxes + 1))

    def numbers(self, positions: np.ndarray) -> np.ndarray:
        """The numbers of the nodes at these `positions`, leaving doubles aside."""
        indices = tuple(np.moveaxis((positions - self.origin) // 2, -1, 0))
        return self.layers * np.ravel_multi_index(indices, self.boxes + 1) + positions[..., 0] % 2

    def positions(self, numbers: np.ndarray) -> np.ndarray:
        """The positions of the nodes with these `numbers`."""
        point, layer = np.divmod(numbers, self.layers)
        indices = np.stack(np.unravel_index(point, self.boxes + 1), axis=-1)
        return self.origin + 2 * indices + (self.crossed & (layer == 1))[:, None]


def lattice_domain(plan: MeshPlan, comm: MPI.Comm) -> Domain:
    """The domain of a lattice shape that is not stretched, and has no regions. Collective."""
    assert plan.lattice is not None
    piece, _ = _lattice_slab(plan.lattice, plan.n or plan.lattice.default_n, plan.diagonal, comm)
    return distribute(comm, replace(piece, points=piece.points * plan.scale))


def _lattice_slab(
    shape: LatticeShape, n: int, diagonal: str | None, comm: MPI.Comm
) -> tuple[MeshArrays, np.ndarray]:
    """This rank's slab of the mesh with h = 1/n, and the positions of its cells' vertices."""
    dim = len(shape.sides[0].start)
    grid = _Grid(shape, n, diagonal == "crossed")
    per_box = len(_CROSSED) if grid.crossed else math.factorial(dim)
    check_cell_count(per_box * grid.boxes.prod(dtype=float))

    boxes = np.unravel_index(_own_range(comm, int(grid.boxes.prod())), grid.boxes)
    corners = grid.origin + 2 * np.stack(boxes, axis=-1)  # the lowest of each box
    vertices = corners[:, None, None] + _cells_in_boxes(shape, corners, diagonal, grid.unit)
    vertices = vertices.reshape(-1, dim + 1, dim)
    vertices = vertices[shape.contains(np.einsum("cvx->cx", vertices) / ((dim + 1) * grid.unit))]
    cells = grid.numbers(vertices)
    if shape.slit is not None:
        cells[_doubled_on_slit(shape.slit, vertices, grid.unit)] += grid.layers - 1

    labels = _facet_labels(shape, grid, cells)
    layout = Layout(np.zeros(len(cells), np.int32), labels, boundaries=numbered_groups(shape.names))
    points = DoubleDouble.of(grid.positions(_own_range(comm, grid.nodes))) / grid.unit
    return MeshArrays(points, cells, layout), vertices


def _own_range(comm: MPI.Comm, count: int) -> np.ndarray:
    """This rank's equal share of the indices below `count`."""
    return np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def _cells_in_boxes(
    shape: LatticeShape, corners: np.ndarray, diagonal: str | None, unit: int
) -> np.ndarray:
    """The positions of the cells' vertices in each box, relative to its lowest corner."""
    if diagonal is None:
        return _KUHN if corners.shape[1] == 3 else _WHOLE_INTERVAL
    if diagonal == "crossed":
        return _CROSSED
    rising = np.full(len(corners), diagonal == "right")
    if diagonal == "union-jack":
        rising = corners.sum(axis=1) % 4 == 0
    for side in shape.sides:
        if slope := np.subtract(side.end, side.start).prod():
            rising[side.contains(corners + 1, unit)] = slope > 0
    return np.where(rising[:, None, None, None], _RISING, _FALLING)


def _doubled_on_slit(slit: Side, vertices: np.ndarray, unit: int) -> np.ndarray:
    """Which of the cells' vertices are doubles: those on the slit, in cells to its right."""
    from_tip = vertices - unit * np.array(slit.start)
    right = cross_2d(from_tip.sum(axis=1), np.subtract(slit.end, slit.start)) > 0
    return right[:, None] & slit.contains(vertices, unit) & from_tip.any(axis=-1)


def _facet_labels(shape: LatticeShape, grid: _Grid, cells: np.ndarray) -> np.ndarray:
    """The label (cells, dim + 1) of each facet: the index of its side's name, or `INTERIOR`."""
    labels = np.full(cells.shape, INTERIOR, np.int32)
    first = cells.min(initial=grid.nodes)
    positions = grid.positions(np.arange(first, cells.max(initial=0) + 1))
    # Bit s says that a node is on side s. Sides are convex, so they hold what their nodes span.
    bits = np.zeros(len(positions), np.uint16)
    for index, side in enumerate(shape.sides):
        bits[side.contains(positions, grid.unit)] |= 1 << index
    shared = np.bitwise_and.reduce(bits[cells - first][:, facet_vertices(len(grid.boxes))], axis=2)
    for index, side in enumerate(shape.sides):
        labels[shared == 1 << index] = shape.names.index(side.name)
    return labels


def snapping_distances(plan: MeshPlan) -> np.ndarray:
    """For each axis, how near two grid lines must be to become one, as 0.1 + 0.2 and 0.3 do."""
    return 4 * COORDINATE_ROUNDING * abs(plan.outline.bounds).max(0)


def tensor_domain(
    plan: MeshPlan, shape: LatticeShape, cuts: Sequence[Cut], comm: MPI.Comm
) -> Domain:
    """The domain on a grid over the plan's lattice `shape`. Collective.

    The sides of all regions and all `cuts` must be parallel to the axes.
    """
    diagonal = plan.diagonal
    first, units = shape.extent
    lines, marks, rounded = _grid_lines(plan, units, cuts)

    def in_indices(side: Side) -> Side:
        ends = (tuple(map(int, map(np.take, marks, at - first))) for at in (side.start, side.end))
        return Side(side.name, *ends)

    def interpolated(points: np.ndarray, places: Sequence, values: Sequence) -> np.ndarray:
        """The `points` under the piecewise linear map of `places` to `values` on each axis."""
        return np.stack(list(map(np.interp, np.moveaxis(points, -1, 0), places, values)), axis=-1)

    def coordinates(indices: np.ndarray) -> np.ndarray:
        return interpolated(indices, [np.arange(len(one)) for one in lines], lines)

    def contains(indices: np.ndarray) -> np.ndarray:
        on_lattice = [start + np.arange(len(one)) for start, one in zip(first, marks, strict=True)]
        return shape.contains(interpolated(indices, marks, on_lattice))

    # The shape in the space of the lines' indices, where every box is a unit cube.
    grid = replace(shape, sides=tuple(map(in_indices, shape.sides)), contains=contains)
    widths = np.concatenate([np.diff(one) for one in lines])
    if diagonal == "crossed" and widths.max() > _SLENDER * widths.min():
        diagonal = "union-jack"
    piece, vertices = _lattice_slab(grid, 1, diagonal, comm)
    vertices = coordinates(vertices / 2)
    with shared_errors(comm):
        check_not_degenerate(vertices)
    labels = plan.region_labels(vertices, vertices.mean(1), np.inf)
    layout = replace(piece.layout, cell_labels=labels, regions=plan.region_groups)
    points = DoubleDouble.of(coordinates(piece.points.rounded)) * plan.scale
    domain = distribute(comm, replace(piece, points=points, layout=layout))
    return with_rounded_nodes(domain) if rounded else domain


def _grid_lines(
    plan: MeshPlan, units: np.ndarray, cuts: Sequence[Cut]
) -> tuple[list[np.ndarray], list[np.ndarray], bool]:
    """The grid lines of a shape that spans so many `units` of the lattice along each axis.

    Returns the lines' coordinates on each axis, the indices among them of the lattice's own lines,
    and whether some line may miss its side by rounding.
    """
    bounds = plan.outline.bounds
    lengths = np.ptp(bounds, axis=0) / units
    size = 1 / plan.n if plan.n else np.exp(np.log(lengths).mean()) / 2
    # Where it costs little, a long strip gets cells that are not much longer than it is wide.
    size = min(size, max(2 * lengths.min(), size / _STRIP_BOXES ** (1 / len(units))))
    check_cell_count(np.prod(np.ceil(lengths / size) * units))
    corners = np.vstack([bounds, *(rows for body in plan.region_bodies for rows in body.arrays)])
    lines, marks, rounded = [], [], bool(cuts) or plan.rounded
    for axis, (low, high) in enumerate(bounds.T):
        own = np.linspace(low, high, units[axis] + 1)
        offsets = [cut.offset for cut in cuts if isinstance(cut, Plane) and cut.normal[axis]]
        wanted = np.unique(np.clip([*corners[:, axis], *offsets], low, high))
        near = snapping_distances(plan)[axis]
        apart = np.diff(wanted, prepend=-np.inf) > near
        apart &= (abs(wanted - own[:, None]) > near).all(0)
        rounded |= not np.isin(wanted[~apart], own).all()
        spans = pairwise(np.union1d(own, wanted[apart]))
        steps = [np.linspace(a, b, int((b - a) / size * (1 - 1e-9)) + 2) for a, b in spans]
        lines.append(np.unique(np.concatenate(steps)))
        marks.append(np.searchsorted(lines[-1], own))
    return lines, marks, rounded


def disk_domain(plan: MeshPlan, comm: MPI.Comm) -> Domain:
    """The domain of a disk around the origin that has no regions. Collective."""
    radius = plan.outline.bounds.max()
    rings = max(int(np.ceil((plan.n or 0) * radius)), _MIN_RINGS)
    whole = on_root(comm, lambda: _disk_arrays(rings, radius * plan.scale))
    return with_rounded_nodes(distribute_from_root(comm, whole))


def _disk_arrays(rings: int, radius: float) -> MeshArrays:
    """The whole mesh of the disk around the origin, whose k-th ring of nodes has 8k of them."""
    check_cell_count(_SECTORS * rings**2)
    circles = [_on_circle(np.arange(_SECTORS * k) / (_SECTORS * k)) for k in range(1, rings + 1)]
    points = np.concatenate([[(0, 0)], *(c * (k / rings) for k, c in enumerate(circles, 1))])
    cells = np.concatenate([_ring_cells(k) for k in range(1, rings + 1)])
    arcs = _SECTORS * rings

    nodes = barycentric(lagrange_element(2, _DISK_DEGREE).points)
    values = nodes @ points[cells]
    values[-arcs:] += _arc_displacements(arcs, nodes)
    facet_labels = np.full(cells.shape, INTERIOR, np.int32)
    facet_labels[-arcs:, 0] = 0
    fields = {GEOMETRY: CellPolynomial(_DISK_DEGREE, radius * values)}
    notes = ("The results refer to the true disk: curved cells follow its circle to rounding.",)
    cell_labels = np.zeros(len(cells), np.int32)
    layout = Layout(cell_labels, facet_labels, (), numbered_groups(["outer"]), fields, notes)
    return MeshArrays(DoubleDouble.of(radius * points), cells, layout)


def _on_circle(turns: np.ndarray) -> np.ndarray:
    """Points of the unit circle at the angles 2π·`turns`."""
    return np.stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)], axis=-1)


def _ring_nodes(ring: int, step: np.ndarray) -> np.ndarray:
    """The numbers of the nodes that lie `step` places round a ring. Ring 0 is the centre."""
    if ring == 0:
        return np.zeros_like(step)
    return 1 + _SECTORS * ring * (ring - 1) // 2 + step % (_SECTORS * ring)


def _ring_cells(ring: int) -> np.ndarray:
    """The cells just inside a ring of nodes. The last ones have facet 0 on that ring, in order."""
    inner, outer = np.arange(_SECTORS * (ring - 1)), np.arange(_SECTORS * ring)
    above = inner + inner // max(ring - 1, 1) + 1
    below = outer - outer // ring
    on_inner = [
        _ring_nodes(ring, above),
        _ring_nodes(ring - 1, inner + 1),
        _ring_nodes(ring - 1, inner),
    ]
    on_outer = [
        _ring_nodes(ring - 1, below),
        _ring_nodes(ring, outer),
        _ring_nodes(ring, outer + 1),
    ]
    return np.concatenate([on_inner, on_outer], axis=1).T


def _arc_displacements(arcs: int, nodes: np.ndarray) -> np.ndarray:
    """Displacements λ₁λ₂ d(s) / (s(1 − s)) of the nodes, with s = (1 + λ₂ − λ₁)/2.

    d leads from the chord to the arc. This blending (Szabó and Babuška) is smooth at the vertices.
    """
    s = (1 + nodes[:, 2] - nodes[:, 1]) / 2
    product = nodes[:, 1] * nodes[:, 2]
    weight = np.divide(product, s * (1 - s), out=np.zeros_like(s), where=product > 1e-12)
    start = np.arange(arcs)[:, None]
    first, last = _on_circle(start / arcs), _on_circle((start + 1) / arcs)
    chord = (1 - s[:, None]) * first + s[:, None] * last
    return weight[:, None] * (_on_circle((start + s) / arcs) - chord)
