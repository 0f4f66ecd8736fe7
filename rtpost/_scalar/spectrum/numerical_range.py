"""Where the eigenvalues of a problem that is not self-adjoint can lie: in its numerical range.

The eigensolver finds all eigenvalues in a disk around its pole. They include those of least real
part if that disk covers the numerical range to the left of the last wanted one. There are two ways
to show that; see docs/methods.md#problems-that-are-not-self-adjoint.

Here `floor` is the least value of Re c/ρ, and `drift` is the size of the drift that the weight
e^φ leaves, as in `DriftWeight`.
"""

import numpy as np

from rtpost._scalar.cells.drift import drift_energy_bound
from rtpost._scalar.element import Element
from rtpost._scalar.engine import Engine
from rtpost._scalar.pencil import ScalarPencil
from rtpost._scalar.problem.auxiliary import self_adjoint_minorant
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_TIE = 1e-7  # relative; eigenvalues so close count as copies of one
_LEAST_REACH = 1.5  # the disk's radius over the wanted eigenvalues' distance, for a wedge to help
_WEDGE_DEPTHS = (2, 1, 8)  # to try in turn: how far left a wedge's tip lies, in such distances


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


def disk_covers_wedge(
    engine: Engine, pencil: ScalarPencil, element: Element, real: float, radius: float
) -> bool:
    """Whether inertia counts confine the eigenvalues with Re λ ≤ `real` to the disk of `radius`.

    Re λ + t·Im λ is at least the lowest eigenvalue of the self-adjoint problem with the energy
    Re a + t·Im a. So if that exceeds `real` − |t|·y, for one t of each sign, then |Im λ| < y.
    """
    problem, width = pencil.problem, real + pencil.shift
    if problem.summary.lossy or not 0 < _LEAST_REACH * width < radius:
        return False

    def lowest_exceeds(t: float, value: float) -> bool:
        return engine.is_definite(self_adjoint_minorant(problem, t), element, -value)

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
