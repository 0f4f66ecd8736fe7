"""A shape or a polygon as the user stated it, with its regions, before there is any mesh.

A domain keeps its `MeshPlan`, so that it can be meshed again once the problem is known: along the
jumps of a coefficient, or with matching periodic sides. Certificates take the exact sides from it.
"""

from dataclasses import dataclass, replace

import numpy as np

from rtpost._geometry.shapes.bodies import Body
from rtpost._geometry.shapes.lattice import LatticeShape
from rtpost._mesh.double_double import DoubleDouble
from rtpost._mesh.layout import Group, Period, numbered_groups

BACKGROUND = "background"  # the name of the part of the domain that is in no region


@dataclass(frozen=True, eq=False)
class Region:
    """A named part of the domain, which is the union of its `bodies`."""

    name: str
    bodies: tuple[Body, ...]


@dataclass(frozen=True, eq=False)
class MeshPlan:
    """All that is needed to mesh a shape or a polygon: an `outline`, less `holes`, with `regions`.

    Lengths are those before `scale`. Every mesh of one plan has the same regions and boundaries.

    Attributes:
        labels: The facet label of each side of the outline, and then of each hole.
        boundaries: The names of those labels.
        n: The number of cells per unit of length, or None for a coarse mesh.
        lattice: The same shape on the unit lattice, but for a stretch, if it has such a form.
        diagonal: How a structured mesh in 2D cuts its squares into triangles.
        thickness: The width of the domain, if that is less than its bounding box shows.
        periods: The periodic sides, whose meshes must match. Their shifts are already scaled.
        origin: The vector by which the outline and the holes have been moved.
        given_bodies: The outline and the holes before that move. The plan of a domain has them.
        rounded: Whether that move has rounded some coordinate.
    """

    outline: Body
    holes: tuple[Body, ...]
    labels: tuple[int, ...]
    boundaries: tuple[Group, ...]
    regions: tuple[Region, ...]
    n: int | None
    scale: float
    lattice: LatticeShape | None = None
    diagonal: str | None = None
    thickness: float = np.inf
    periods: tuple[Period, ...] = ()
    origin: np.ndarray | float = 0.0
    given_bodies: tuple[Body, ...] = ()
    rounded: bool = False

    def moved(self, origin: np.ndarray) -> "MeshPlan":
        """The plan with `origin` added to its outline and holes. Its regions stay."""
        given, shift = (self.outline, *self.holes), DoubleDouble.of(origin)
        outline, *holes = (body.moved(origin) for body in given)
        sums = (DoubleDouble.of(rows) + shift for body in given for rows in body.arrays)
        rounded = any(one.remainders.any() for one in sums)
        plan = replace(self, outline=outline, holes=tuple(holes), origin=origin)
        return replace(plan, given_bodies=given, rounded=rounded)

    @property
    def slits(self) -> list[Body]:
        """The lines along which the domain is cut open, before it is moved by `origin`."""
        slit = self.lattice and self.lattice.slit
        return [Body.of("line", slit.start, slit.end)] if slit else []

    @property
    def region_bodies(self) -> list[Body]:
        """The bodies of all regions."""
        return [body for region in self.regions for body in region.bodies]


def region_groups(regions: tuple[Region, ...]) -> tuple[Group, ...]:
    """A group for each of the `regions` and for the background; none if there are no regions.

    The background has the last label. A region that is named "background" becomes a part of it.
    """
    groups = numbered_groups(region.name for region in regions)
    joining = [group for group in groups if str(group).strip().casefold() == BACKGROUND]
    rest = Group(0, BACKGROUND, (*(group.labels[0] for group in joining), len(regions)))
    return (*(group for group in groups if group not in joining), rest) if regions else ()


def region_labels(
    regions: tuple[Region, ...], vertices: np.ndarray, centres: np.ndarray, near: float
) -> np.ndarray:
    """The label (cells,) of the last region that holds each cell of a mesh that follows them.

    The cells have these `vertices` (cells, dim + 1, dim) and `centres` (cells, dim). At a round
    body, a vertex that is farther than `near` from its boundary decides, since the centre of a cell
    in a thin curved film may lie outside the film.
    """
    labels = np.full(len(centres), len(regions), np.int32)
    for label, region in enumerate(regions):
        for body in region.bodies:
            low, high = body.bounds
            rows = np.flatnonzero(((low < centres) & (centres < high)).all(1))
            heights = body.distances(centres[rows])
            if body.kind in ("ellipse", "ball"):
                own = body.distances(vertices[rows].reshape(-1, centres.shape[1]))
                own = own.reshape(-1, vertices.shape[1])
                heights = np.where(own.min(1) < -near, -1, np.where(own.max(1) > near, 1, heights))
            labels[rows[heights < 0]] = label
    return labels
