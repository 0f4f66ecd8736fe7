"""A problem's mesh and data, gathered on one rank, in the order that certificates have."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import scipy
from flint import fmpq, fmpq_mat

from rtpost._coefficients.sites import SamplePoints
from rtpost._geometry.shapes.plan import MeshPlan
from rtpost._mesh.distribution import to_arrays
from rtpost._mesh.domain import owned_cells
from rtpost._mesh.primitives.reference_cell import lagrange_element
from rtpost._runtime.parallel import gather_rows
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost_checker.mesh import Tiling
from rtpost_checker.problem import Point, nearest_floats, rational

_UNSORTED = 4  # cells, whose order does not matter


@dataclass(frozen=True)
class WholeMesh:
    """`alpha` is infinite on Dirichlet facets. A row of `materials` holds A's entries, c and ρ."""

    nodes: list[Point]
    points: np.ndarray  # the same, rounded
    cells: np.ndarray
    alpha: np.ndarray
    materials: np.ndarray

    @classmethod
    def of(cls, problem: ScalarProblem) -> "WholeMesh":
        """That of the problem on rank 0, and an empty one on the others. Collective."""
        domain, facets, piece = problem.domain, problem.facets, to_arrays(problem.domain)
        dim, count = domain.dim, owned_cells(domain)
        site = SamplePoints(domain, lagrange_element(dim, 0).points, slice(0, count))
        A, c, rho = (problem.coefficients[name].at(site).real for name in ("A", "c", "rho"))
        A = A if A.ndim > 2 else np.multiply.outer(np.eye(dim), A)
        columns = [*A.reshape(dim**2, *A.shape[2:]), c, rho]
        rounded, remainders, cells, alpha, materials = (
            gather_rows(domain.comm, rows)
            for rows in (
                piece.points.rounded,
                piece.points.remainders,
                piece.cells.astype(np.int64),
                np.where(facets.dirichlet, np.inf, facets.robin),
                np.column_stack([np.broadcast_to(one[0], count) for one in columns]),
            )
        )
        nodes = list(map(tuple, exactly(rounded) + exactly(remainders)))
        return cls(nodes, rounded, cells, alpha.astype(float), materials.astype(float))

    @property
    def ranks(self) -> np.ndarray:
        """Each cell's corners, by the rising numbers of their nodes."""
        return np.argsort(self.cells, axis=1)

    def by_rising_nodes(self, columns: np.ndarray) -> np.ndarray:
        """An array with a column for each corner or facet, in that order."""
        return np.take_along_axis(columns, self.ranks, 1)


def exactly(values: Any) -> np.ndarray:
    """Floats as an array of rationals."""
    floats = np.asarray(values, float)
    return np.array([*map(rational, floats.ravel().tolist()), fmpq(0)])[:-1].reshape(floats.shape)


def dissection_order(centres: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """The cells, such that halving their list again and again parts few `neighbours` (2, pairs)."""
    sides = np.zeros((len(centres), centres.shape[1]), bool)

    def ordered(cells: np.ndarray, pairs: np.ndarray) -> list[np.ndarray]:
        if len(cells) <= _UNSORTED:
            return [cells]
        sides[cells] = centres[cells].argsort(0).argsort(0) >= len(cells) // 2
        first, second = sides[pairs]
        axis = np.argmin((first != second).sum(0))
        own, first, second = sides[cells, axis], first[:, axis], second[:, axis]
        low = ordered(cells[~own], pairs[:, ~first & ~second])
        return low + ordered(cells[own], pairs[:, first & second])

    return np.concatenate(ordered(np.arange(len(centres)), neighbours))


"""Nodes as rationals that lie exactly on the user's sides, where floats lie only near them."""


_MISPLACED = 64 * np.finfo(float).eps  # the most that a mesher moves a node, relative to max|x|
_NEGLIGIBLE = 1e-12  # of a barycentric coordinate, beside its largest value in a cell


@dataclass(frozen=True, eq=False)
class _Side:
    """A flat part of a plan, with exact `corners` as rows. It may be `outer`, or an interface."""

    corners: np.ndarray
    normal: np.ndarray
    outer: bool

    def excess(self, nodes: np.ndarray) -> Any:
        """0 for those that lie in its plane."""
        return (nodes - self.corners[0]) @ self.normal


def on_sides(mesh: WholeMesh, tiling: Tiling, plan: MeshPlan) -> tuple[list[Point], bool]:
    """The nodes of a plan's first mesh, and whether they have its very sides and vertices."""
    reach, sides = _MISPLACED * abs(mesh.points).max(), list(_sides(plan))
    cells, facets = np.array([place for *place, _ in tiling.faces()]).T
    nodes = tiling.cells[cells][np.arange(tiling.dim + 1) != facets[:, None]].reshape(
        len(cells), -1
    )
    nearest = _nearest(sides, np.array(mesh.nodes)[nodes], tiling.outer[cells, facets], reach)
    own_sides = defaultdict(set)
    for row, side in zip(nodes.tolist(), nearest.tolist(), strict=True):
        for node in row:
            own_sides[node].add(side)

    vertices = np.concatenate([side.corners for side in sides])
    distances, closest = scipy.spatial.KDTree(mesh.points).query(nearest_floats(vertices))
    matches = list(
        zip(closest[distances <= reach].tolist(), vertices[distances <= reach], strict=True)
    )
    given = dict(matches)
    placed, faithful = list(mesh.nodes), bool(np.all(nearest >= 0))
    for node, numbers in own_sides.items():
        start = given.get(node, np.array(placed[node]))
        own = [sides[number] for number in sorted(numbers) if number >= 0]
        placed[node] = tuple(point := _projected(start, own, reach))
        faithful &= not any(side.excess(point) for side in own)
    return placed, faithful and all(placed[node] == tuple(vertex) for node, vertex in matches)


def _sides(plan: MeshPlan) -> Iterator[_Side]:
    """Those of the outline come first, and so prevail."""
    outer = [*plan.given_bodies, *plan.slits]
    for number, body in enumerate([*outer, *plan.region_bodies]):
        for rows in body.arrays:
            points = exactly(rows) + exactly(plan.origin * (number < len(outer)))
            points = points * rational(plan.scale)
            if body.kind == "box":
                corners = np.array(list(product(*points.T)))
                for axis, end in product(range(len(points.T)), points):
                    normal = exactly(np.eye(len(end))[axis])
                    yield _Side(corners[corners[:, axis] == end[axis]], normal, number < len(outer))
            elif body.kind in ("polygon", "line"):
                for ends in np.stack([points, np.roll(points, -1, 0)], 1):
                    x, y = ends[1] - ends[0]
                    yield _Side(ends, np.array([y, -x]), number < len(outer))


def _nearest(sides: list[_Side], facets: np.ndarray, outer: np.ndarray, reach: float) -> np.ndarray:
    """The number of the side on which each facet lies, or −1."""
    nearest, gaps, centres = (
        np.full(len(facets), -1),
        np.full(len(facets), reach),
        nearest_floats(facets).mean(1),
    )
    for number, side in enumerate(sides):
        corners, normal = nearest_floats(side.corners), nearest_floats(side.normal)
        within = (corners.min(0) - reach <= centres) & (centres <= corners.max(0) + reach)
        rows = np.flatnonzero(within.all(1) & (outer == side.outer))
        own = abs(nearest_floats(side.excess(facets[rows]))).max(1) / np.linalg.norm(normal)
        nearer = own < gaps[rows]
        nearest[rows[nearer]], gaps[rows[nearer]] = number, own[nearer]
    return nearest


def _projected(node: np.ndarray, sides: list[_Side], reach: float) -> np.ndarray:
    """The nearest point on the sides, but for any that would take it far from where it is."""
    taken: list[np.ndarray] = []
    for side in sides:
        free = side.normal - sum(one * (side.normal @ one / (one @ one)) for one in taken)
        if any(free):
            step = free * (side.excess(node) / (free @ free))
            if max(map(abs, step)) <= rational(float(8 * reach)):
                node = node - step
                taken.append(free)
    return node


def refined_nodes(
    fine: WholeMesh, ancestors: np.ndarray, first: WholeMesh, placed: list[Point]
) -> list[Point]:
    """The nodes of a refinement, after those of the `first` mesh have moved to where `placed`.

    Each keeps its barycentric coordinates in the cell that it came from, and those that are 0 but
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
        own = exactly(rows[corner] * (rows[corner] > _NEGLIGIBLE * rows.max(0)))
        own[rows[corner].argmax()] += 1 - own.sum()
        nodes[node] = tuple(own @ np.array([placed[one] for one in first.cells[ancestors[cell]]]))
    return nodes
