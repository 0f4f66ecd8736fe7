"""Shapes and polygons as the user stated them, so that they can be meshed along further cuts."""

from dataclasses import dataclass, replace

import numpy as np

from rtpost._mesh.doubled import Doubled
from rtpost._mesh.names import Group, Period
from rtpost._meshing.bodies import Body
from rtpost._meshing.given_regions import Region
from rtpost._meshing.lattice import LatticeShape


@dataclass(frozen=True, eq=False)
class Plan:
    """An `outline` without `holes`. `labels` has one for each of its sides, and for each hole.

    Lengths are those before `scale`. Every mesh of a plan gives its cells and facets these labels.
    """

    outline: Body
    holes: tuple[Body, ...]
    labels: tuple[int, ...]
    boundaries: tuple[Group, ...]
    regions: tuple[Region, ...]
    n: int | None
    scale: float
    lattice: LatticeShape | None = None  # the same shape, but for a stretch
    diagonal: str | None = None
    thickness: float = np.inf  # if it is thinner than its bounds
    periods: tuple[Period, ...] = ()  # their shifts are scaled
    origin: np.ndarray | float = 0.0  # by which the outline and the holes have been moved
    unmoved: tuple[Body, ...] = ()  # those as they were given. The plan of a domain has them
    rounded: bool = False  # whether moving them has rounded some coordinate

    def moved(self, origin: np.ndarray) -> "Plan":
        """The plan with `origin` added to its outline and holes. Its regions stay."""
        given = self.outline, *self.holes
        outline, *holes = (body.moved(origin) for body in given)
        sums = (Doubled.of(rows) + Doubled.of(origin) for body in given for rows in body.arrays)
        rounded = any(one.remainders.any() for one in sums)
        return replace(
            self, outline=outline, holes=tuple(holes), origin=origin, unmoved=given, rounded=rounded
        )

    @property
    def slits(self) -> list[Body]:
        """The lines along which the domain is cut open, before it is moved by `origin`."""
        slit = self.lattice and self.lattice.slit
        return [Body.of("line", slit.start, slit.end)] if slit else []

    @property
    def parts(self) -> list[Body]:
        """The bodies of all regions."""
        return [body for region in self.regions for body in region.bodies]
