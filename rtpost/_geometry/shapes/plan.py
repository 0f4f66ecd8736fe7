"""A shape or a polygon as the user stated it, and the checks of the user's arguments.

A domain keeps its `MeshPlan`, so that it can be meshed again once the problem is known: along the
jumps of a coefficient, or with matching periodic sides. Certificates take the exact sides from it.

Each `checked_` function returns an argument in a standard form, or raises an `InputError` that says
what to write.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real

import numpy as np

from rtpost._geometry.shapes.bodies import Body, rows_near
from rtpost._geometry.shapes.lattice import LatticeShape
from rtpost._geometry.shapes.outlines import checked_outlines
from rtpost._mesh.double_double import DoubleDouble
from rtpost._mesh.layout import Group, Period, numbered_groups
from rtpost._runtime.errors import InputError, blamed_on, unknown_name
from rtpost._runtime.limits import MAX_CELLS, MAX_REGIONS
from rtpost._runtime.loading import shapely

_BACKGROUND = "background"  # the name of the part of the domain that is in no region

# By dimension, the shapes that a region may have, each with the numbers that define it.
_REGION_FORMS = {
    1: {"interval": "[x0, x1]"},
    2: {"disk": "[x, y, radius]", "rectangle": "[x0, y0, x1, y1]", "polygon": "[[x, y], ...]"},
    3: {"ball": "[x, y, z, radius]", "box": "[x0, y0, z0, x1, y1, z1]"},
}


@dataclass(frozen=True, eq=False)
class MeshPlan:
    """All that is needed to mesh a shape or a polygon: an `outline`, less `holes`, with `regions`.

    Lengths are those before `scale`. Every mesh of one plan has the same regions and boundaries.

    Attributes:
        labels: The facet label of each side of the outline, and then of each hole.
        boundaries: The names of those labels.
        regions: The bodies whose union is each named region, in the order of the cells' labels.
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
    regions: Mapping[str, list[Body]]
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
        return [body for bodies in self.regions.values() for body in bodies]

    @property
    def region_groups(self) -> tuple[Group, ...]:
        """A group for each region and for the background; none if there are no regions.

        The background has the last label. A region that is named "background" becomes a part of it.
        """
        groups = numbered_groups(self.regions)
        joining = [group for group in groups if str(group).strip().casefold() == _BACKGROUND]
        rest = Group(0, _BACKGROUND, (*(group.labels[0] for group in joining), len(groups)))
        return (*(group for group in groups if group not in joining), rest) if groups else ()

    def region_labels(self, vertices: np.ndarray, centres: np.ndarray, near: float) -> np.ndarray:
        """The label (cells,) of the last region that holds each cell of a mesh that follows them.

        The cells have these `vertices` (cells, dim + 1, dim) and `centres` (cells, dim). At a round
        body, a vertex that is farther than `near` from its boundary decides, since the centre of a
        cell in a thin curved film may lie outside the film.
        """
        bodies, labels = self.region_bodies, np.full(len(centres), -1, np.int32)
        owners = [label for label, own in enumerate(self.regions.values()) for _ in own]
        for index, rows in rows_near(bodies, centres, centres):
            inside = bodies[index].contains(centres[rows])
            if bodies[index].kind in ("ellipse", "ball"):
                heights = bodies[index].distances(vertices[rows])
                inside = (heights.min(1) < -near) | inside & (heights.max(1) <= near)
            held = rows[inside]
            labels[held] = np.maximum(labels[held], owners[index])
        labels[labels < 0] = len(self.regions)
        return labels


def checked_plan(
    bodies: list[Body], names: list[str], n: object, regions: object, scale: object
) -> MeshPlan:
    """The plan of the first of the `bodies` less the others, with the label 0 on all its boundary.

    `names` are those of the boundaries. The other arguments are the user's, and are checked here.
    """
    outline, *holes = bodies
    checked = checked_regions(regions, outline.bounds.shape[1])
    n, scale = checked_divisions(n), checked_scale(scale)
    return MeshPlan(outline, tuple(holes), (0,), numbered_groups(names), checked, n, scale)


def checked_divisions(n: object) -> int | None:
    """The argument `n`, the number of cells per unit of length; or None if it is not given."""
    if n is None:
        return None
    if isinstance(n, bool) or not isinstance(n, Integral) or not 1 <= int(n) <= MAX_CELLS:
        raise InputError(f"n must be a whole number from 1 to {MAX_CELLS:,}, not {n!r}")
    return int(n)


def checked_scale(scale: object) -> float:
    """The argument `scale`, the positive factor on all coordinates."""
    if isinstance(scale, bool) or not isinstance(scale, Real) or not 0 < float(scale) < math.inf:
        raise InputError(f"scale must be a positive, finite number, not {scale!r}")
    return float(scale)


def _checked_numbers(given: object, name: str, form: str) -> np.ndarray:
    """As many finite, real numbers as a `form` such as "[x, y, radius]" shows.

    A single number needs no list. `name` is what the error message calls the argument.
    """
    listed = given.tolist() if isinstance(given, np.ndarray) else given
    numbers = listed if isinstance(listed, list | tuple) else [listed]
    if len(numbers) != form.count(",") + 1 or not all(
        isinstance(x, int | float | np.integer | np.floating)
        and not isinstance(x, bool)
        and -1e300 < x < 1e300
        for x in numbers
    ):
        found = "but none is given" if given is None else f"in finite numbers, not {given!r:.60}"
        raise InputError(f"{name} must be {form}, {found}")
    return np.array(numbers, float)


def checked_origin(origin: object, dim: int) -> np.ndarray:
    """The argument `origin`, the vector (dim,) by which a domain is moved before it is scaled."""
    if origin is None:
        return np.zeros(dim)
    return _checked_numbers(origin, "origin", f"[{', '.join('xyz'[:dim])}]")


def checked_size(size: object, shape: str, form: str) -> np.ndarray:
    """The argument `size` of the named `shape`: as many positive lengths as the `form` shows."""
    lengths = _checked_numbers(size, f"the {shape}'s size", form)
    if not (lengths > 1e-100).all() or lengths.max() > min(1e100, 1e9 * lengths.min()):
        raise InputError(
            f"the {shape}'s size must be positive, and its lengths within a factor of 1e9, "
            f"not {size!r:.60}"
        )
    return lengths


def checked_regions(given: object, dim: int) -> dict[str, list[Body]]:
    """The argument `regions`, in the given order, which is that of the cells' labels."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"regions must be a dict from names to shapes, not {given!r:.60}")
    regions = {}
    for name, shapes in given.items():
        if not isinstance(name, str) or name.strip().casefold() in ("", "default"):
            raise InputError(f"a region's name must be a word other than 'default', not {name!r}")
        with blamed_on(f"region {name!r}"):
            parts = shapes if isinstance(shapes, list | tuple) and shapes else [shapes]
            regions[name] = [body for part in parts for body in _region_bodies(part, dim)]
    if (count := sum(map(len, regions.values()))) > MAX_REGIONS:
        raise InputError(f"the regions have {count:,} parts, and the limit is {MAX_REGIONS:,}")
    return regions


def _region_bodies(given: object, dim: int) -> list[Body]:
    """The bodies for one shape of a region, such as {"disk": [x, y, r]} or a shapely polygon."""
    forms = _REGION_FORMS[dim]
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
    numbers = _checked_numbers(value, kind, forms[kind])
    if kind in ("disk", "ball"):
        if numbers[-1] <= 0:
            raise InputError(f"its radius must be positive, not {numbers[-1]:g}")
        return [Body.of("ellipse" if dim == 2 else kind, numbers[:-1], [numbers[-1]] * dim)]
    low, high = np.sort(numbers.reshape(2, dim), axis=0)
    if (low == high).any():
        fault = "ends must differ" if dim == 1 else "corners must differ in every coordinate"
        raise InputError(f"its two {fault}, as in {forms[kind]}")
    return [Body.between(low, high)]
