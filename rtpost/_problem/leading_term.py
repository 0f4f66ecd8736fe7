"""How fast a formula grows towards a pole, however small the term that grows fastest.

Beside 1/r, the term 1e-12/r² shows only below the rounding of the coordinates, and yet it moves the
eigenvalues by 1e-5. So the formula is evaluated at two distances from the pole, and wherever two
terms are combined and one of them grows, only the faster one is kept.
"""

from contextlib import suppress
from typing import Any, NoReturn

import numpy as np

from rtpost._ranges.operand import NoRangeError

_FAR, _NEAR = 2.0**16, 2.0**10  # distances, in spacings of floating-point numbers
_GROWING = (_FAR / _NEAR) ** 0.25
_COMBINING = (np.add, np.subtract, np.hypot, np.maximum, np.minimum)


class _Trend(np.ndarray):
    """Values (2, poles) at the far and the near distance."""

    def __array_ufunc__(self, function: Any, method: Any, *operands: Any, **keywords: Any) -> Any:
        values = [np.asarray(one) for one in operands]
        if function in _COMBINING:
            values = list(np.broadcast_arrays(*values))
            rates = [np.nan_to_num(abs(near / far)) for far, near in values]
            values = [
                np.where(other > np.maximum(1.01 * own, _GROWING), 0, one)
                for one, own, other in zip(values, rates, rates[::-1], strict=True)
            ]
        return getattr(function, method)(*values, **keywords).view(_Trend)

    def __array_function__(self, function: Any, types: Any, operands: Any, keywords: Any) -> Any:
        result = super().__array_function__(function, types, operands, keywords)
        return result.view(_Trend) if function is np.where else result


class _Probe:
    """Stands in for a `Site`. A function on the mesh has no values so near to a pole."""

    def __init__(self, x: np.ndarray) -> None:
        self.x = x.view(_Trend)

    def field(self, key: str, shape: tuple[int, ...]) -> NoReturn:
        raise NoRangeError


def leading_powers(
    formula: Any, poles: np.ndarray, towards: np.ndarray, digit: float
) -> np.ndarray:
    """The powers (2, poles) of 1/r like which f and −f grow, seen from the points `towards`.

    `digit` is the spacing of floating-point numbers there. Without a `formula`, the powers are 0.
    """
    powers, directions = np.zeros((2, len(poles))), (towards - poles).T
    if not formula:
        return powers
    with suppress(NoRangeError), np.errstate(all="ignore"):
        steps = digit * directions / np.linalg.norm(directions, axis=0)
        x = np.stack([poles.T + distance * steps for distance in (_FAR, _NEAR)], axis=1)
        far, near = np.broadcast_to(np.asarray(formula(_Probe(x))).real, x.shape[1:])
        rates = np.nan_to_num(np.log(near / far) / np.log(_FAR / _NEAR), posinf=0, neginf=0)
        powers = rates * np.array([near > 0, near < 0])
    return powers
