"""The lines, planes and round surfaces along which a formula may jump."""

from dataclasses import astuple, dataclass
from itertools import product

import numpy as np

from rtpost._mesh.simplices import ROUNDING
from rtpost._meshing.bodies import Body


@dataclass(frozen=True)
class Plane:
    """The points with normal·x = offset. The normal's largest entry is 1."""

    normal: tuple[float, ...]
    offset: float

    @property
    def is_upright(self) -> bool:
        """Whether it is normal to an axis."""
        return bool(np.count_nonzero(self.normal) == 1)

    def scaled(self, factor: float) -> "Plane":
        """Its image when all coordinates are multiplied."""
        return Plane(self.normal, self.offset * factor)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """About the signed distances of points from it."""
        return points @ self.normal - self.offset

    def is_like(self, other: "Cut", near: float) -> bool:
        """Whether the two are parallel, and within this distance."""
        if not isinstance(other, Plane) or abs(self.offset - other.offset) > near:
            return False
        return np.allclose(self.normal, other.normal, 0, ROUNDING)

    def meets(self, bounds: np.ndarray) -> bool:
        """Whether it passes through the box with these lowest and highest coordinates."""
        heights = self.distances(np.array(list(product(*bounds.T))))
        return bool(heights.min() < 0 < heights.max())

    def body(self, bounds: np.ndarray) -> Body:
        """A piece of it that reaches across that box."""
        middle, reach, steep = bounds.mean(0), np.ptp(bounds, axis=0), self.normal.index(1)
        signs = [(-1,), (1,)] if len(middle) == 2 else [(-1, -1), (1, -1), (1, 1), (-1, 1)]
        points = (middle + reach * np.insert(signs, steep, 0, axis=1)) * (
            np.eye(len(middle))[steep] == 0
        )
        points[:, steep] = -self.distances(points)
        return Body.of("line" if len(middle) == 2 else "polygon", *points)


@dataclass(frozen=True)
class Round:
    """An ellipse with these half-axes, a sphere, or a cylinder, one of whose half-axes is ∞."""

    centre: tuple[float, ...]
    reach: tuple[float, ...]
    is_upright = False

    def scaled(self, factor: float) -> "Round":
        """Its image when all coordinates are multiplied."""
        return Round(*(tuple(factor * x for x in row) for row in (self.centre, self.reach)))

    def distances(self, points: np.ndarray) -> np.ndarray:
        """About the signed distances of points from it."""
        return (np.linalg.norm((points - self.centre) / self.reach, axis=-1) - 1) * min(self.reach)

    def is_like(self, other: "Cut", near: float) -> bool:
        """Whether their centres and half-axes are within this distance."""
        return isinstance(other, Round) and np.allclose(astuple(self), astuple(other), 0, near)

    def meets(self, bounds: np.ndarray) -> bool:
        """Whether it passes through the box with these lowest and highest coordinates."""
        outermost = self.distances(np.array(list(product(*bounds.T)))).max()
        return bool(self.distances(np.clip(self.centre, *bounds)) < 0 < outermost)

    def body(self, bounds: np.ndarray) -> Body:
        """What it encloses, as far as that box reaches."""
        if not (along := np.isinf(self.reach)).any():
            return Body.of("ellipse" if len(along) == 2 else "ball", self.centre, self.reach)
        height = np.ptp(bounds, axis=0) * along
        base = np.where(along, bounds[0] - height, self.centre)
        return Body.of("cylinder", base, 3 * height, [min(self.reach)] * 3)


type Cut = Plane | Round
