"""What users read in place of λ: a frequency, a wavenumber or an effective index."""

import cmath
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

_OUTWARDS = 8 * np.finfo(float).eps  # relative; covers the rounding of a root and its factor


@dataclass(frozen=True)
class Quantity:
    """factor·√(sign·λ), or λ itself if it has no `name`."""

    name: str | None = None
    wavelength: float | None = None

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> "Quantity":
        """The quantity that a result's `settings` name."""
        return cls(settings.get("quantity"), settings.get("wavelength"))

    def settings(self) -> dict[str, Any]:
        """The keywords of `solve` that name the quantity; none for λ itself."""
        given = {"quantity": self.name, "wavelength": self.wavelength}
        return {key: value for key, value in given.items() if value}

    @property
    def label(self) -> str:
        """The quantity's name in a sentence or on an axis."""
        return (self.name or "eigenvalue").replace("-", " ")

    def of(self, values: np.ndarray) -> np.ndarray:
        """The quantity for the eigenvalues `values`. It is complex where the root is."""
        sign, factor = self._form
        return factor * np.sqrt(sign * values + 0j) if self.name else values

    def eigenvalue(self, value: complex) -> complex:
        """The eigenvalue at which the quantity has this `value`."""
        sign, factor = self._form
        return sign * (value / factor) * (value / factor) if self.name else value

    def error(self, value: complex, error: float) -> float:
        """The most that the quantity changes, if the eigenvalue `value` does by `error`."""
        if not self.name:
            return error
        size = abs(value)
        if error > size:
            return self._form[1] * math.sqrt(error)
        return self._form[1] * error / (math.sqrt(size) + math.sqrt(size - error) + 1e-300)

    def with_bounds(
        self, value: complex, error: float, lower: float | None, upper: float | None
    ) -> tuple[float | complex | None, float | None, float | None]:
        """The quantity and its bounds, for an eigenvalue with its `error` and any bounds.

        All three are None if a real eigenvalue surely has no real root.
        """
        sign, factor = self._form
        if isinstance(value, complex) and self.name:
            return factor * cmath.sqrt(sign * value + 0j), None, None
        ends = (
            [value.real - error, value.real + error]
            if lower is None or upper is None
            else [lower, upper]
        )
        low, high = sorted(sign * end for end in ends)
        if not self.name or high < 0:
            return None, None, None
        low, middle, high = (factor * math.sqrt(max(x, 0)) for x in (low, sign * value.real, high))
        if lower is None:
            return middle, None, None
        return middle, float(low * (1 - _OUTWARDS)), float(high * (1 + _OUTWARDS))

    @property
    def _form(self) -> tuple[int, float]:
        """The sign and the factor in factor·√(sign·λ)."""
        if self.wavelength:
            return -1, self.wavelength / (2 * math.pi)
        return 1, 1 / (2 * math.pi) if self.name == "frequency" else 1.0
