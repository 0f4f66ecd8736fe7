"""Translations and rotations that move floating-point coordinates without any rounding.

A rotation is an integer matrix over an integer, as (3, 4, 5) gives. Lengths are multiples of that
integer times the spacing of doubles at the far end of the domain. So the image of each vertex is a
double, and uses all its bits: the midpoint of an edge is in general not one.
"""

from dataclasses import dataclass

import numpy as np

_QUATERNIONS = {
    2: [(2, 0, 0, 1), (1, 0, 0, 2), (3, 0, 0, -1), (3, 0, 0, 2), (1, 0, 0, -4), (5, 0, 0, 2)],
    3: [(1, 1, 1, 0), (2, 1, 1, 1), (1, 2, 0, 2), (3, 1, -1, 0), (2, 0, 1, 0)],
}


@dataclass(frozen=True)
class Frame:
    """The map from p to `offset` + `turn` p / `norm`. `grid` is a power of two."""

    turn: np.ndarray
    norm: int
    offset: np.ndarray
    grid: float

    def snap(self, length):
        """The nearest positive length that moves exactly."""
        step = self.norm * self.grid
        return max(round(length / step), 1) * step

    def place(self, points):
        """The images of points whose coordinates are sums of snapped lengths."""
        steps = np.rint(np.divide(points, self.norm * self.grid)).astype(np.int64)
        assert np.array_equal(steps * self.norm * self.grid, points)
        return self.offset + (steps @ self.turn.T) * self.grid

    def at_rest(self):
        """The identity, for the same lengths."""
        return Frame(np.eye(len(self.turn), dtype=int), 1, 0 * self.offset, self.grid)

    def from_point(self, point):
        """Formulas for the components of the vector from a point of space."""
        pairs = zip("xyz", point.tolist(), strict=False)
        return [f"({name} - {at!r})".replace("- -", "+ ") if at else name for name, at in pairs]

    def coordinate(self, axis):
        """A formula for a coordinate before the move."""
        terms = self.from_point(self.offset)
        if self.norm == 1:
            return terms[axis]
        pairs = zip(self.turn[:, axis], terms, strict=True)
        total = " + ".join(f"{factor}*{term}" for factor, term in pairs if factor)
        return f"(({total.replace('+ -', '- ')})/{self.norm})"

    def __str__(self):
        return f"turned by {self.turn.tolist()}/{self.norm}, moved by {self.offset.tolist()}"


def random_frame(draw, dim, diameter, *, distance, turned):
    """A frame for a domain within `diameter` of the origin, which moves it by about `distance`."""
    w, *axis = draw.pick(*_QUATERNIONS[dim]) if turned else (1, 0, 0, 0)
    square = np.dot(axis, axis)
    turn = (w * w - square) * np.eye(3, dtype=int) + 2 * np.outer(axis, axis)
    turn += 2 * w * np.cross(np.eye(3, dtype=int), axis)
    grid = float(np.spacing(distance + diameter))
    offset = [draw.pick(-1, 1) * round(draw.uniform(0.5, 1) * distance / grid) for _ in range(dim)]
    return Frame(turn[:dim, :dim], int(w * w + square), grid * np.array(offset), grid)
