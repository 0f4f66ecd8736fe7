"""Checks of the arguments that all kinds of domain share."""

import math
from numbers import Integral, Real

from rtpost._errors import InputError
from rtpost._limits import MAX_CELLS


def checked_divisions(n: object) -> int:
    """The number of cells to a unit of length."""
    if isinstance(n, bool) or not isinstance(n, Integral) or not 1 <= int(n) <= MAX_CELLS:
        raise InputError(f"n must be a whole number from 1 to {MAX_CELLS:,}, not {n!r}")
    return int(n)


def checked_scale(scale: object) -> float:
    """The factor on all coordinates."""
    if isinstance(scale, bool) or not isinstance(scale, Real) or not 0 < float(scale) < math.inf:
        raise InputError(f"scale must be a positive, finite number, not {scale!r}")
    return float(scale)


def check_cell_count(cells: float) -> None:
    """Refuse a mesh of this many cells if it is beyond the limit."""
    if cells > MAX_CELLS:
        raise InputError(
            f"the mesh would have about {cells:.2g} cells, and the limit is {MAX_CELLS:,}; "
            "use a coarser one"
        )
