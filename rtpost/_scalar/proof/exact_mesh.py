"""A problem's mesh on one rank, with nodes as rationals that lie exactly on the user's sides.

Floating-point nodes lie only near slanted sides, but the checker requires the mesh to fill the
stated domain exactly (docs/certificates.md#lemma-2-the-mesh). So `nodes_on_sides` moves the nodes
of the first mesh onto the sides, and `refined_nodes` moves those of a refinement along with them.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import scipy
from flint import fmpq, fmpq_mat

from rtpost._coefficients.sites import SamplePoints
from rtpost._geometry.shapes.plan import MeshPlan
from rtpost._mesh.domain import num_owned_cells, to_arrays
from rtpost._mesh.reference_cell import lagrange_element
from rtpost._runtime.parallel import gather_rows
from rtpost._scalar.cells.remainders import Cells
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost_checker.mesh import Tiling
from rtpost_checker.problem import Point, nearest_floats, rational

_DISSECTION_LEAF = 4  # nested dissection leaves groups of so many cells in any order
# The most that a mesher misplaces a node, relative to max|x|.
_MESHER_ERROR = 64 * np.finfo(float).eps
_NEGLIGIBLE = 1e-12  # a barycentric coordinate below this share of its largest in a cell is 0


@dataclass(frozen=True)
class GatheredMesh:
    """All cells of a mesh, with their coefficients and boundary conditions.

    Attributes:
        nodes: The exact coordinates of the nodes.
        points: The same coordinates, rounded.
        cells: The nodes of each cell, in the solver's order.
        alpha: α on each facet of each cell, or ∞ for a Dirichlet condition.
        materials: For each cell, the entries of A, and then c and ρ.
    """

    nodes: list[Point]
    points: np.ndarray
    cells: np.ndarray
    alpha: np.ndarray
    materials: np.ndarray

    @classmethod
    def of(cls, problem: ScalarProblem) -> "GatheredMesh":
        """The mesh of `problem` on rank 0, and an empty mesh on the other ranks. Collective."""
        domain, facets, piece = problem.domain, problem.facets, to_arrays(problem.domain)
        dim, count = domain.dim, num_owned_cells(domain)
        site = SamplePoints(domain, lagrange_element(dim, 0).points, slice(0, count))
        A, c, rho = (problem.coefficients[name].at(site).real for name in ("A", "c", "rho"))
        A = A if A.ndim > 2 else np.multiply.outer(np.eye(dim), A)
        columns = [*A.reshape(dim**2, *A.shape[2:]), c, rho]
        materials = np.column_stack([np.broadcast_to(one[0], count) for one in columns])
        gathered = partial(gather_rows, domain.comm)
        points, remainders = gathered(piece.points.rounded), gathered(piece.points.remainders)
        nodes = list(map(tuple, as_rationals(points) + as_rationals(remainders)))
        cells = gathered(piece.cells.astype(np.int64))
        alpha = gathered(np.where(facets.dirichlet, np.inf, facets.robin)).astype(float)
        return cls(nodes, points, cells, alpha, gathered(materials).astype(float))

    @property
    def corner_order(self) -> np.ndarray:
        """The permutation of each cell's corners that puts the numbers of their nodes in order."""
        return np.argsort(self.cells, axis=1)

    def tiling(self, nodes: list[Point], regions: np.ndarray, order: Cells = slice(None)) -> Tiling:
        """The checker's form of the mesh, with these `nodes`, and its cells in this `order`."""
        cells, alpha = np.sort(self.cells), np.take_along_axis(self.alpha, self.corner_order, 1)
        return Tiling(nodes, cells[order], regions[order], alpha[order])


def nodes_on_sides(mesh: GatheredMesh, tiling: Tiling, plan: MeshPlan) -> tuple[list[Point], bool]:
    """The nodes of a plan's first mesh, moved exactly onto its sides and vertices.

    The flag tells whether that succeeded for all of them.
    """
    tolerance, sides = _MESHER_ERROR * abs(mesh.points).max(), list(_plan_sides(plan))
    cells, facets = np.array([place for *place, _ in tiling.faces()]).T
    on_facet = np.arange(tiling.dim + 1) != facets[:, None]
    nodes = tiling.cells[cells][on_facet].reshape(len(cells), -1)
    corners = np.array(mesh.nodes)[nodes]
    nearest = _nearest_sides(sides, corners, tiling.outer[cells, facets], tolerance)
    own_sides = defaultdict(set)
    for row, side in zip(nodes.tolist(), nearest.tolist(), strict=True):
        for node in row:
            own_sides[node].add(side)

    vertices = np.concatenate([side.corners for side in sides])
    distances, closest = scipy.spatial.KDTree(mesh.points).query(nearest_floats(vertices))
    near = distances <= tolerance
    matches = list(zip(closest[near].tolist(), vertices[near], strict=True))
    given = dict(matches)
    placed, faithful = list(mesh.nodes), bool(np.all(nearest >= 0))
    for node, numbers in own_sides.items():
        start = given.get(node, np.array(placed[node]))
        own = [sides[number] for number in sorted(numbers) if number >= 0]
        placed[node] = tuple(point := _projected(start, own, tolerance))
        faithful &= not any(side.offset_from_plane(point) for side in own)
    return placed, faithful and all(placed[node] == tuple(vertex) for node, vertex in matches)


def refined_nodes(
    fine: GatheredMesh, ancestors: np.ndarray, first: GatheredMesh, placed: list[Point]
) -> list[Point]:
    """The nodes of the `fine` mesh, after those of the `first` mesh have moved to `placed`.

    Each node keeps its barycentric coordinates in its cell's ancestor. Coordinates that are 0 but
    for rounding become 0.
    """

    @cache
    def inverse(ancestor: int) -> fmpq_mat:
        return fmpq_mat([[1, *first.nodes[node]] for node in first.cells[ancestor]]).inv()

    @cache
    def weights(ancestor: int, node: int) -> np.ndarray:
        return nearest_floats((fmpq_mat([[1, *fine.nodes[node]]]) * inverse(ancestor)).entries())

    nodes = list(fine.nodes)
    for node, place in zip(*np.unique(fine.cells, return_index=True), strict=True):
        cell, corner = divmod(place, fine.cells.shape[1])
        rows = np.array([weights(ancestors[cell], one) for one in fine.cells[cell]])
        coordinates = as_rationals(rows[corner] * (rows[corner] > _NEGLIGIBLE * rows.max(0)))
        coordinates[rows[corner].argmax()] += 1 - coordinates.sum()
        vertices = np.array([placed[one] for one in first.cells[ancestors[cell]]])
        nodes[node] = tuple(coordinates @ vertices)
    return nodes


def as_rationals(values: Any) -> np.ndarray:
    """An array of the rationals that equal the floats in `values`."""
    floats = np.asarray(values, float)
    # The extra entry makes this an array of objects even if it is empty.
    return np.array([*map(rational, floats.ravel().tolist()), fmpq(0)])[:-1].reshape(floats.shape)


def dissection_order(centres: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """A nested dissection order of the cells, which makes the checker's elimination cheap.

    Halving the list again and again separates few of the pairs of `neighbours` (2, pairs).
    """
    sides = np.zeros((len(centres), centres.shape[1]), bool)

    def ordered(cells: np.ndarray, pairs: np.ndarray) -> list[np.ndarray]:
        if len(cells) <= _DISSECTION_LEAF:
            return [cells]
        sides[cells] = centres[cells].argsort(0).argsort(0) >= len(cells) // 2
        first, second = sides[pairs]
        axis = np.argmin((first != second).sum(0))
        own, first, second = sides[cells, axis], first[:, axis], second[:, axis]
        low = ordered(cells[~own], pairs[:, ~first & ~second])
        return low + ordered(cells[own], pairs[:, first & second])

    return np.concatenate(ordered(np.arange(len(centres)), neighbours))


@dataclass(frozen=True, eq=False)
class _Side:
    """A flat side or interface of the given geometry, with its exact `corners` as rows.

    It is `outer` if it is a part of the boundary.
    """

    corners: np.ndarray
    normal: np.ndarray
    outer: bool

    def offset_from_plane(self, nodes: np.ndarray) -> Any:
        """The signed distance of `nodes` from the side's plane, times the length of `normal`."""
        return (nodes - self.corners[0]) @ self.normal


def _plan_sides(plan: MeshPlan) -> Iterator[_Side]:
    """The flat sides of `plan`. Boundary sides come first, and so prevail over interfaces."""
    outer = [*plan.given_bodies, *plan.slits]
    for number, body in enumerate([*outer, *plan.region_bodies]):
        for rows in body.arrays:
            points = as_rationals(rows) + as_rationals(plan.origin * (number < len(outer)))
            points = points * rational(plan.scale)
            if body.kind == "box":
                corners = np.array(list(product(*points.T)))
                for axis, end in product(range(len(points.T)), points):
                    normal = as_rationals(np.eye(len(end))[axis])
                    yield _Side(corners[corners[:, axis] == end[axis]], normal, number < len(outer))
            elif body.kind in ("polygon", "line"):
                for ends in np.stack([points, np.roll(points, -1, 0)], 1):
                    x, y = ends[1] - ends[0]
                    yield _Side(ends, np.array([y, -x]), number < len(outer))


def _nearest_sides(
    sides: list[_Side], facets: np.ndarray, outer: np.ndarray, tolerance: float
) -> np.ndarray:
    """The number of the side on which each facet lies within `tolerance`, or −1."""
    nearest, gaps = np.full(len(facets), -1), np.full(len(facets), tolerance)
    centres = nearest_floats(facets).mean(1)
    for number, side in enumerate(sides):
        corners, normal = nearest_floats(side.corners), nearest_floats(side.normal)
        within = (corners.min(0) - tolerance <= centres) & (centres <= corners.max(0) + tolerance)
        rows = np.flatnonzero(within.all(1) & (outer == side.outer))
        offsets = nearest_floats(side.offset_from_plane(facets[rows]))
        distances = abs(offsets).max(1) / np.linalg.norm(normal)
        nearer = distances < gaps[rows]
        nearest[rows[nearer]], gaps[rows[nearer]] = number, distances[nearer]
    return nearest


def _projected(node: np.ndarray, sides: list[_Side], tolerance: float) -> np.ndarray:
    """The projection of `node` on all `sides`, skipping any side that would move it far."""
    taken: list[np.ndarray] = []
    for side in sides:
        free = side.normal - sum(one * (side.normal @ one / (one @ one)) for one in taken)
        if any(free):
            step = free * (side.offset_from_plane(node) / (free @ free))
            if max(map(abs, step)) <= rational(float(8 * tolerance)):
                node = node - step
                taken.append(free)
    return node
