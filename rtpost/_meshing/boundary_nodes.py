"""Where a polygon's sides need nodes, so that few triangles with good angles can fill it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from rtpost._mesh.doubled import Doubled
from rtpost._mesh.simplices import cross
from rtpost._meshing.outlines import distance_to_segment, signed_area, successors

GROWTH = 0.7  # by how much cell size may grow over a unit of distance
_SLENDERNESS = 1.8  # the longest piece of a side, relative to the local width or cell size
_NEIGHBOURS = 16
_MOST_ADDED_NODES = 20_000  # an extremely thin part gets poor angles rather than more cells


@dataclass(frozen=True)
class BoundaryNodes:
    """Nodes in order along the outlines. Each starts a piece, `fractions` along one of `sides`."""

    sides: np.ndarray
    fractions: np.ndarray

    def on(self, outlines: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The nodes' rounded coordinates on each outline."""
        first_sides = np.cumsum([len(outline) for outline in outlines[:-1]])
        return np.split(self.exactly_on(outlines).rounded, np.searchsorted(self.sides, first_sides))

    def exactly_on(self, outlines: Sequence[np.ndarray]) -> Doubled:
        """All the nodes' coordinates; the outlines' own vertices keep every bit."""
        starts = Doubled.of(np.concatenate(outlines))
        along = starts[successors(outlines)] - starts
        return starts[self.sides] + along[self.sides] * self.fractions[:, None]

    def halved(self, pieces: np.ndarray) -> "BoundaryNodes":
        """With a node more in the middle of each flagged piece."""
        ends = np.roll(self.fractions, -1)
        middles = (self.fractions + np.where(ends == 0, 1, ends)) / 2
        after = np.flatnonzero(pieces) + 1
        return BoundaryNodes(
            np.insert(self.sides, after, self.sides[pieces]),
            np.insert(self.fractions, after, middles[pieces]),
        )


def boundary_nodes(outlines: Sequence[np.ndarray], longest: float) -> BoundaryNodes:
    """Nodes at most `longest` apart, and closer where the domain is thin or has short sides."""
    counts = np.ceil(piece_lengths(outlines) / longest * (1 - 1e-9)).astype(int)
    nodes = BoundaryNodes(
        np.repeat(np.arange(len(counts)), counts),
        np.concatenate([np.arange(count) / count for count in counts]),
    )
    most = len(nodes.sides) + _MOST_ADDED_NODES
    while len(nodes.sides) < most and (pieces := _too_long(outlines, nodes)).any():
        nodes = nodes.halved(pieces)
    return nodes


def piece_lengths(loops: Sequence[np.ndarray]) -> np.ndarray:
    """The distance from each point of the closed loops to the next."""
    points = np.concatenate(loops)
    return np.linalg.norm(points[successors(loops)] - points, axis=1)


def node_sizes(loops: Sequence[np.ndarray]) -> np.ndarray:
    """The cell size at each point of the loops: the length of the shorter piece that it ends."""
    lengths = piece_lengths(loops)
    return np.minimum(lengths, lengths[np.argsort(successors(loops))])


def _too_long(outlines: Sequence[np.ndarray], nodes: BoundaryNodes) -> np.ndarray:
    loops = nodes.on(outlines)
    starts = np.concatenate(loops)
    ends = starts[successors(loops)]
    middles = (starts + ends) / 2

    # Lifted by their sizes, the nearest node gives the least √(size² + (GROWTH · distance)²).
    lifted = scipy.spatial.KDTree(np.column_stack([starts, node_sizes(loops) / GROWTH]))
    size = GROWTH * lifted.query(np.pad(middles, ((0, 0), (0, 1))))[0]

    # Only nodes across the domain narrow it. Adjacent sides are left out, or a sharp corner
    # would be refined without end.
    near = scipy.spatial.KDTree(starts).query(middles, min(_NEIGHBOURS, len(starts)))[1]
    following, own, other = successors(outlines), nodes.sides[:, None], nodes.sides[near]
    apart = (other != own) & (other != following[own]) & (following[other] != own)
    turns = [np.sign(signed_area(outline)) * (-1 if i else 1) for i, outline in enumerate(outlines)]
    inwards = np.repeat(turns, [len(loop) for loop in loops])[:, None]
    across = inwards * cross((ends - starts)[:, None], starts[near] - starts[:, None]) > 0
    distances = distance_to_segment(starts[near], starts[:, None], ends[:, None])
    width = np.where(apart & across, distances, np.inf).min(axis=1)
    return piece_lengths(loops) > _SLENDERNESS * np.minimum(size, width)
