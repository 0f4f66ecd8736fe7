"""Checks of the arguments that all kinds of domain share."""

import math
from numbers import Integral, Real

import numpy as np

from rtpost._runtime.errors import InputError
from rtpost._runtime.limits import MAX_CELLS


def checked_divisions(n: object) -> int | None:
    """The number of cells to a unit of length, if it is given."""
    if n is None:
        return None
    if isinstance(n, bool) or not isinstance(n, Integral) or not 1 <= int(n) <= MAX_CELLS:
        raise InputError(f"n must be a whole number from 1 to {MAX_CELLS:,}, not {n!r}")
    return int(n)


def checked_scale(scale: object) -> float:
    """The factor on all coordinates."""
    if isinstance(scale, bool) or not isinstance(scale, Real) or not 0 < float(scale) < math.inf:
        raise InputError(f"scale must be a positive, finite number, not {scale!r}")
    return float(scale)


def checked_numbers(given: object, name: str, form: str) -> np.ndarray:
    """As many finite, real numbers as the `form` shows. One alone needs no list."""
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
    """The vector by which a domain is moved, before its scale is applied."""
    if origin is None:
        return np.zeros(dim)
    return checked_numbers(origin, "origin", f"[{', '.join('xyz'[:dim])}]")


def checked_size(size: object, shape: str, form: str) -> np.ndarray:
    """The lengths that fix a `shape`."""
    lengths = checked_numbers(size, f"the {shape}'s size", form)
    if not (lengths > 1e-100).all() or lengths.max() > min(1e100, 1e9 * lengths.min()):
        raise InputError(
            f"the {shape}'s size must be positive, and its lengths within a factor of 1e9, "
            f"not {size!r:.60}"
        )
    return lengths
