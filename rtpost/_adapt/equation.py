"""What the loop asks of an equation."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Enclosure:
    """lower[j] ≤ λ_{j+1} ≤ upper[j], counting multiplicity.

    Attributes:
        lower: The lower bounds.
        upper: The upper bounds.
        kind: "guaranteed", or "numerical" if they hold up to quadrature and sampled coefficients.
        allowance: What each side has been widened by, for rounding.
        indicators: Each cell's share of the intervals' widths, as (modes, this rank's cells).
    """

    lower: np.ndarray
    upper: np.ndarray
    kind: str
    allowance: np.ndarray
    indicators: np.ndarray = field(repr=False)
