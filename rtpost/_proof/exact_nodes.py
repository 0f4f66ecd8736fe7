"""Nodes as rationals that lie exactly on the user's sides, where floats lie only near them."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import scipy
from flint import fmpq_mat

from rtpost._meshing.plans import Plan
from rtpost._proof.whole_mesh import WholeMesh, exactly
from rtpost_checker.mesh import Tiling
from rtpost_checker.problem import Point, nearest_floats, rational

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


def on_sides(mesh: WholeMesh, tiling: Tiling, plan: Plan) -> tuple[list[Point], bool]:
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


def _sides(plan: Plan) -> Iterator[_Side]:
    """Those of the outline come first, and so prevail."""
    outer = [*plan.unmoved, *plan.slits]
    for number, body in enumerate([*outer, *plan.parts]):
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
