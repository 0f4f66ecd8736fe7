"""The regions that a user gives for a shape or a polygon, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from rtpost._geometry.shapes.arguments import checked_numbers
from rtpost._geometry.shapes.bodies import Body
from rtpost._geometry.shapes.lattice import LatticeShape
from rtpost._geometry.shapes.outlines import checked_outlines
from rtpost._mesh.layout import Group, Period, numbered_groups
from rtpost._mesh.primitives.double_double import DoubleDouble
from rtpost._runtime.errors import InputError, blamed_on, unknown_name
from rtpost._runtime.lazy import shapely
from rtpost._runtime.limits import MAX_REGIONS

BACKGROUND = "background"
_FORMS = {
    1: {"interval": "[x0, x1]"},
    2: {"disk": "[x, y, radius]", "rectangle": "[x0, y0, x1, y1]", "polygon": "[[x, y], ...]"},
    3: {"ball": "[x, y, z, radius]", "box": "[x0, y0, z0, x1, y1, z1]"},
}


@dataclass(frozen=True, eq=False)
class Region:
    """The union of some `bodies`."""

    name: str
    bodies: tuple[Body, ...]


def checked_regions(given: object, dim: int) -> tuple[Region, ...]:
    """The regions in their order, which is that of their cells' labels. The rest comes after."""
    if given is None:
        return ()
    if not isinstance(given, Mapping):
        raise InputError(f"regions must be a dict from names to shapes, not {given!r:.60}")
    regions = []
    for name, shapes in given.items():
        if not isinstance(name, str) or name.strip().casefold() in ("", "default"):
            raise InputError(f"a region's name must be a word other than 'default', not {name!r}")
        with blamed_on(f"region {name!r}"):
            parts = shapes if isinstance(shapes, list | tuple) and shapes else [shapes]
            regions.append(Region(name, tuple(b for part in parts for b in _bodies(part, dim))))
    if (count := sum(len(region.bodies) for region in regions)) > MAX_REGIONS:
        raise InputError(f"the regions have {count:,} parts, and the limit is {MAX_REGIONS:,}")
    return tuple(regions)


def region_groups(regions: tuple[Region, ...]) -> tuple[Group, ...]:
    """Their groups, and that of the rest, which a region named like it joins."""
    groups = numbered_groups(region.name for region in regions)
    joining = [group for group in groups if str(group).strip().casefold() == BACKGROUND]
    rest = Group(0, BACKGROUND, (*(group.labels[0] for group in joining), len(regions)))
    return (*(group for group in groups if group not in joining), rest) if regions else ()


def region_labels(
    regions: tuple[Region, ...], vertices: np.ndarray, centres: np.ndarray, near: float
) -> np.ndarray:
    """The labels of cells with these `vertices` and `centres`, on a mesh that follows the regions.

    A vertex that is farther than `near` from a region's sides decides. The centre of a cell in a
    thin curved film may lie outside the film.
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


def _bodies(given: object, dim: int) -> list[Body]:
    forms = _FORMS[dim]
    if not isinstance(given, Mapping) and isinstance(given, shapely.Geometry):
        given = {"polygon": given}
    if not isinstance(given, Mapping) or len(given) != 1:
        kind, form = next(iter(forms.items()))
        raise InputError(f"give one shape, as in {{ {kind} = {form} }}, or a list of such")
    ((key, value),) = given.items()
    if (kind := str(key).strip().casefold()) not in forms:
        raise unknown_name(f"shape in {dim}D", key, forms)
    if kind == "polygon":
        several = isinstance(value, shapely.MultiPolygon) and not value.is_empty
        parts = value.geoms if several else [value]
        return [Body(kind, checked_outlines(part, ())) for part in parts]
    numbers = checked_numbers(value, kind, forms[kind])
    if kind in ("disk", "ball"):
        if numbers[-1] <= 0:
            raise InputError(f"its radius must be positive, not {numbers[-1]:g}")
        return [Body.of("ellipse" if dim == 2 else kind, numbers[:-1], [numbers[-1]] * dim)]
    low, high = np.sort(numbers.reshape(2, dim), axis=0)
    if (low == high).any():
        fault = "ends must differ" if dim == 1 else "corners must differ in every coordinate"
        raise InputError(f"its two {fault}, as in {forms[kind]}")
    return [Body.between(low, high)]


"""Shapes and polygons as the user stated them, so that they can be meshed along further cuts."""


@dataclass(frozen=True, eq=False)
class MeshPlan:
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
    given_bodies: tuple[Body, ...] = ()  # those as they were given. The plan of a domain has them
    rounded: bool = False  # whether moving them has rounded some coordinate

    def moved(self, origin: np.ndarray) -> "MeshPlan":
        """The plan with `origin` added to its outline and holes. Its regions stay."""
        given = self.outline, *self.holes
        outline, *holes = (body.moved(origin) for body in given)
        sums = (
            DoubleDouble.of(rows) + DoubleDouble.of(origin)
            for body in given
            for rows in body.arrays
        )
        rounded = any(one.remainders.any() for one in sums)
        return replace(
            self,
            outline=outline,
            holes=tuple(holes),
            origin=origin,
            given_bodies=given,
            rounded=rounded,
        )

    @property
    def slits(self) -> list[Body]:
        """The lines along which the domain is cut open, before it is moved by `origin`."""
        slit = self.lattice and self.lattice.slit
        return [Body.of("line", slit.start, slit.end)] if slit else []

    @property
    def region_bodies(self) -> list[Body]:
        """The bodies of all regions."""
        return [body for region in self.regions for body in region.bodies]
