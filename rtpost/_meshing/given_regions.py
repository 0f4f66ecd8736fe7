"""The regions that a user gives for a shape or a polygon, checked."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rtpost._errors import InputError, blamed_on, unknown_name
from rtpost._lazy import shapely
from rtpost._limits import MAX_REGIONS
from rtpost._mesh.names import Group, numbered
from rtpost._meshing.bodies import Body
from rtpost._meshing.outlines import checked_outlines
from rtpost._meshing.shape_arguments import checked_numbers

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
    groups = numbered(region.name for region in regions)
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
