"""What files and pictures must know of the scalar equation in order to present a result."""

from typing import Any

EQUATION = "−div(A∇p + b p) + c p = λρp"


def eigenvalue_rates(settings: dict[str, Any]) -> tuple[int, int]:
    """The optimal powers of h in the errors of λₕ and of λ̂ₕ, for a result's `settings`.

    They are 2m and 2m + 2, where m is k + 1 for RT_k, and k for the other elements of order k.
    """
    m = settings["order"] + (settings["element"] == "rt")
    return 2 * m, 2 * m + 2
