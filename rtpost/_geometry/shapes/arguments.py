"""Checks of what a user passes to a shape: `n`, `size`, `origin`, `scale` and `regions`.

Each returns the argument in a standard form, or raises an `InputError` that says what to write.
"""

import math
from collections.abc import Mapping
from numbers import Integral, Real

import numpy as np

from rtpost._geometry.shapes.bodies import Body
from rtpost._geometry.shapes.outlines import checked_outlines
from rtpost._geometry.shapes.plan import Region
from rtpost._runtime.errors import InputError, blamed_on, unknown_name
from rtpost._runtime.limits import MAX_CELLS, MAX_REGIONS
from rtpost._runtime.loading import shapely

# By dimension, the shapes that a region may have, each with the numbers that define it.
_REGION_FORMS = {
    1: {"interval": "[x0, x1]"},
    2: {"disk": "[x, y, radius]", "rectangle": "[x0, y0, x1, y1]", "polygon": "[[x, y], ...]"},
    3: {"ball": "[x, y, z, radius]", "box": "[x0, y0, z0, x1, y1, z1]"},
}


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


def checked_numbers(given: object, name: str, form: str) -> np.ndarray:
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
    return checked_numbers(origin, "origin", f"[{', '.join('xyz'[:dim])}]")


def checked_size(size: object, shape: str, form: str) -> np.ndarray:
    """The argument `size` of the named `shape`: as many positive lengths as the `form` shows."""
    lengths = checked_numbers(size, f"the {shape}'s size", form)
    if not (lengths > 1e-100).all() or lengths.max() > min(1e100, 1e9 * lengths.min()):
        raise InputError(
            f"the {shape}'s size must be positive, and its lengths within a factor of 1e9, "
            f"not {size!r:.60}"
        )
    return lengths


def checked_regions(given: object, dim: int) -> tuple[Region, ...]:
    """The argument `regions`, in the given order, which is that of the cells' labels."""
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
            bodies = tuple(body for part in parts for body in _region_bodies(part, dim))
        regions.append(Region(name, bodies))
    if (count := sum(len(region.bodies) for region in regions)) > MAX_REGIONS:
        raise InputError(f"the regions have {count:,} parts, and the limit is {MAX_REGIONS:,}")
    return tuple(regions)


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
