"""Where the discrete eigenvalues can lie, before or while they are sought.

`definite_shift` puts the pole, −shift, below the whole spectrum and not far from it; see
docs/methods.md#finding-the-lowest-eigenvalues, under "Choosing the shift".

The eigensolver finds all eigenvalues in a disk around its pole. If the problem is not self-adjoint,
they include those of least real part when that disk covers the numerical range to the left of the
last wanted one. `disk_covers_parabola` and `disk_covers_wedge` are two ways to show that; see
docs/methods.md#problems-that-are-not-self-adjoint.

Here `floor` is the least value of Re c/ρ, and `drift` is the size of the drift that the weight
e^φ leaves, as in `DriftWeight`.
"""

from collections.abc import Callable

import numpy as np

from rtpost._runtime.errors import InputError
from rtpost._scalar.cells.a_priori import potential_range
from rtpost._scalar.cells.drift import drift_energy_bound
from rtpost._scalar.element import Element
from rtpost._scalar.engine import Engine, ScalarPencil
from rtpost._scalar.problem.auxiliary import self_adjoint_minorant
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_SMALL_SHIFT = 100  # times the summary's scale: a shift of this size is as good as any smaller one
_MAX_DEPTH = 1e6  # times its natural size: a depth below the least c/ρ at which the search gives up
_CLEARANCE = 1.25  # a factor on the shift, since bisection may end very close to an eigenvalue

_TIE = 1e-7  # relative; eigenvalues so close count as copies of one
_LEAST_REACH = 1.5  # the disk's radius over the wanted eigenvalues' distance, for a wedge to help
_WEDGE_DEPTHS = (2, 1, 8)  # to try in turn: how far left a wedge's tip lies, in such distances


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


def disk_covers_parabola(
    pencil: ScalarPencil, values: np.ndarray, floor: float, drift: float, radius: float
) -> bool:
    """Whether the coefficients confine the eigenvalues left of the last of `values` to the disk.

    The disk has the given `radius` around the pole of `pencil`.
    """
    problem, summary = pencil.problem, pencil.problem.summary
    if problem.dtype is float and len(values) == 1 and problem.bloch_factors is None:
        return True  # Krein–Rutman: the eigenvalue of least real part is real
    if problem.floor_is_unknown or problem.boundary.is_complex:
        return False
    if summary.convective and (summary.lossy or not problem.full_mass):
        return False
    if summary.absorption and not problem.full_mass:
        return False
    real = values[-1].real
    farthest = np.hypot(real + pencil.shift, largest_imaginary_part(problem, real - floor, drift))
    if farthest > radius and summary.convective:
        # A flow that hardly compresses takes little energy, so the parabola is far narrower.
        lowest = floor - drift_energy_bound(problem)
        imaginary = summary.drift * np.sqrt(max(real - lowest, 0)) + summary.absorption
        widest = max(abs(real + pencil.shift), abs(lowest + pencil.shift))
        farthest = min(farthest, np.hypot(widest, imaginary))
    return bool(farthest <= radius * (1 + _TIE))


def disk_covers_wedge(engine: Engine, pencil: ScalarPencil, real: float, radius: float) -> bool:
    """Whether inertia counts confine the eigenvalues with Re λ ≤ `real` to the disk of `radius`.

    Re λ + t·Im λ is at least the lowest eigenvalue of the self-adjoint problem with the energy
    Re a + t·Im a. So if that exceeds `real` − |t|·y, for one t of each sign, then |Im λ| < y.
    """
    problem, width = pencil.problem, real + pencil.shift
    if problem.summary.lossy or not 0 < _LEAST_REACH * width < radius:
        return False

    def lowest_exceeds(t: float, value: float) -> bool:
        return engine.is_definite(self_adjoint_minorant(problem, t), pencil.element, -value)

    height = np.sqrt(radius**2 - width**2)
    return lowest_exceeds(0, -pencil.shift - width) and all(
        any(lowest_exceeds(sign * k * width / height, real - k * width) for k in _WEDGE_DEPTHS)
        for sign in (-1, 1)
    )


def largest_imaginary_part(problem: ScalarProblem, height: float, drift: float) -> float:
    """A bound on |Im λ| where Re λ is at most `height` above the floor.

    The numerical range lies in a parabola, which a complex A or ρ opens into a sector.
    """
    slope = drift / 2 + np.sqrt(drift**2 / 4 + max(height, 0))
    opening = np.tan(min(problem.summary.sector, np.pi / 2)) * max(height, 0)
    return drift * slope + opening + problem.summary.absorption
