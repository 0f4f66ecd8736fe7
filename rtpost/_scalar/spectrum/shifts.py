"""A shift whose pole, −shift, lies below the whole discrete spectrum, and not far from it.

See docs/methods.md#finding-the-lowest-eigenvalues, under "Choosing the shift".
"""

from collections.abc import Callable

import numpy as np

from rtpost._runtime.errors import InputError
from rtpost._scalar.cells.a_priori import potential_range
from rtpost._scalar.element import Element
from rtpost._scalar.engine import Engine
from rtpost._scalar.problem.auxiliary import self_adjoint_minorant
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_SMALL_SHIFT = 100  # times the summary's scale: a shift of this size is as good as any smaller one
_MAX_DEPTH = 1e6  # times its natural size: a depth below the least c/ρ at which the search gives up
_CLEARANCE = (
    1.25  # a factor on the shift, since bisection may end arbitrarily close to an eigenvalue
)


def definite_shift(
    engine: Engine, problem: ScalarProblem, element: Element, hint: float | None = None
) -> tuple[float, bool]:
    """A shift with Re λₕ + shift > 0 for all discrete eigenvalues, and whether it had to be sought.

    The shift is `hint`, if that will do. Otherwise −shift lies below the lowest eigenvalue by about
    that eigenvalue's size at most, however deep c is in places. A shift that had to be sought, by
    tests of definiteness, is worth keeping as the next mesh's hint.
    """

    def is_safe(shift: float) -> bool:
        return engine.is_definite(self_adjoint_minorant(problem), element, shift)

    floor, ceiling = potential_range(problem, element)
    scale = problem.summary.scale
    if hint is not None and ((hint >= -floor and not problem.floor_is_unknown) or is_safe(hint)):
        return hint, True
    margin = _depth_below_floor(problem, floor, is_safe) if problem.floor_is_unknown else scale
    safe, low = margin - floor, max(-ceiling, _SMALL_SHIFT * scale / 2, hint or 0)
    if -floor <= 2 * low or problem.summary.lossy:  # no inertia locates a lossy spectrum
        return safe, False
    # Bisect the logarithm of the shift. A finer mesh seldom lowers the eigenvalue by much, and the
    # samples at a pole of c lie far too deep, so those start low. A wide well is seldom too deep.
    trial = 2 * low if low == hint or len(problem.summary.poles) else safe / 2
    high = safe
    while high > 2 * low:
        low, high = (low, trial) if is_safe(trial) else (trial, high)
        trial = np.sqrt(low * high)
    return min(_CLEARANCE * high, safe), True


def _depth_below_floor(
    problem: ScalarProblem, floor: float, is_safe: Callable[[float], bool]
) -> float:
    """How far below `floor`, the least c/ρ, the eigenvalues can lie if that is no lower bound."""
    summary = problem.summary
    # The modes that a Robin coefficient α < 0 binds lie near −α²/(aρ), and deeper in sharp corners.
    decay = problem.negative_robin / summary.least_impedance
    depth = summary.scale + 4 * decay**2 + 8 * decay * np.sqrt(summary.scale)
    while problem.self_adjoint and not is_safe(depth - floor):
        depth *= 4
        if depth > _MAX_DEPTH * (summary.scale + decay**2):
            if not problem.full_mass:
                raise InputError(
                    "where rho is 0, a negative c or Robin coefficient makes the energy negative "
                    "whatever the eigenvalue; weaken it, or refine the mesh if that is very coarse"
                )
            raise InputError(
                "the mesh is too coarse for the boundary layer of a negative Robin coefficient; "
                "raise max_unknowns if rtpost adapts, and otherwise refine"
            )
    return depth
