"""Shifts that put the whole discrete spectrum to the right of zero, and not far from it."""

from collections.abc import Callable

import numpy as np

from rtpost._runtime.errors import InputError
from rtpost._scalar.cells.a_priori import potential_range
from rtpost._scalar.element import Element
from rtpost._scalar.engine import Engine
from rtpost._scalar.problem.auxiliary import self_adjoint_minorant
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_NEAR = 100  # times the survey's scale: a shift of this size is as good as any smaller one
_CLEARANCE = 1.25  # since bisection may end arbitrarily close to an eigenvalue


def definite_shift(
    engine: Engine, problem: ScalarProblem, element: Element, hint: float | None = None
) -> tuple[float, bool]:
    """A shift that makes all discrete eigenvalues positive, and whether it had to be sought.

    It is `hint`, if that does. Otherwise it passes the lowest eigenvalue by about that
    eigenvalue's size at most, however deep c is in places.
    """

    def safe_at(shift: float) -> bool:
        return engine.is_definite(self_adjoint_minorant(problem), element, shift)

    floor, ceiling = potential_range(problem, element)
    scale = problem.summary.scale
    if hint is not None and ((hint >= -floor and not problem.floor_is_unknown) or safe_at(hint)):
        return hint, True
    margin = _margin(problem, floor, safe_at) if problem.floor_is_unknown else scale
    safe, low = margin - floor, max(-ceiling, _NEAR * scale / 2, hint or 0)
    if -floor <= 2 * low or problem.summary.lossy:  # of which no inertia tells
        return safe, False
    # A finer mesh seldom lowers the eigenvalue by much, and a wide well is seldom far too deep.
    # The samples at a pole always are.
    trial = 2 * low if low == hint or len(problem.summary.poles) else safe / 2
    high = safe
    while high > 2 * low:
        low, high = (low, trial) if safe_at(trial) else (trial, high)
        trial = np.sqrt(low * high)
    return min(_CLEARANCE * high, safe), True


def _margin(problem: ScalarProblem, floor: float, safe_at: Callable[[float], bool]) -> float:
    """How far below `floor` to go for the states of a `floor_is_unknown` problem."""
    summary = problem.summary
    # They lie near −α²/(aρ), and deeper in sharp corners.
    pull = problem.negative_robin / summary.least_impedance
    depth = summary.scale + 4 * pull**2 + 8 * pull * np.sqrt(summary.scale)
    while problem.self_adjoint and not safe_at(depth - floor):
        depth *= 4
        if depth > 1e6 * (summary.scale + pull**2):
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
