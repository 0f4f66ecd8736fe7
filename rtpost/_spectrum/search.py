"""Where to look for the lowest eigenvalues, and when to stop looking."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy

from rtpost._cells.balance import Balance, compression, is_strong
from rtpost._cells.measures import potential_range
from rtpost._elements.element import Element
from rtpost._elements.fields import Eigenfields
from rtpost._engine.interface import Engine
from rtpost._engine.pencil import Pencil
from rtpost._errors import SolverError
from rtpost._linalg.petsc import Resources
from rtpost._parallel import total
from rtpost._problem.derived import self_adjoint_below
from rtpost._problem.statement import Statement
from rtpost._spectrum.canonical import by_real_part
from rtpost._spectrum.eigensolver import ACCURACY, GLIMPSE, Eigensolver, Spectrum

_SHIFT_MOVES = 8
_ROOM = 1.5  # how far a search must reach past the wanted eigenvalues for inertias to help
_TIE = 1e-7  # relative; eigenvalues so close count as copies of one
_VISIBLE = 1e-4  # an eigenfunction's relative residual in the plain norm
_NOISY = (
    "The drift is so strong that the eigenfunctions are inaccurate where the adjoint ones nearly "
    "vanish. The eigenvalues do not depend on those places."
)
_SPARE_ACCURACY = 0.01  # relative to a spare eigenvalue's distance from the wanted ones


@dataclass(frozen=True, eq=False)
class Solved:
    """Eigenvalues and their solutions; then the transposed ones, also as fields; and any caveat."""

    values: np.ndarray
    right: np.ndarray
    left: np.ndarray
    adjoint: Eigenfields | None = None
    notes: tuple[str, ...] = ()
    exhaustive: bool = True  # whether no eigenvalue with a smaller real part can have been missed


def lowest_self_adjoint(
    make: Callable[[float], Pencil],
    is_safe: Callable[[float], bool],
    pencil: Pencil,
    counts: tuple[int, int],
    rough: float | None,
    work: Resources,
    *,
    whole: bool,
) -> tuple[Pencil, Spectrum | None]:
    """Eigenpairs for `counts`, the wanted and all. The spare ones are rough if they are crowded.

    The shift moves up to the spectrum if all of it is crowded as seen from there. The count of the
    sharp pairs is confirmed, unless they too need only a `rough` accuracy; and unless `whole`, only
    that of the wanted ones. There are none if sharp pairs are slow to come, and inertias are cheap
    enough to give them poles of their own.
    """
    wanted, count = counts
    for moves_left in range(_SHIFT_MOVES, -1, -1):
        solver = Eigensolver(pencil, rough or ACCURACY)
        known, sharp = solver.subspace(count), count
        if len(known) >= count:
            break
        glimpse = solver.roughly(max(count, 2), known, GLIMPSE)
        distances = glimpse.values + pencil.shift
        nearer = pencil.shift - 0.98 * distances[0]
        crowded = distances[-1] < 1.5 * distances[0]
        if not (moves_left and crowded and is_safe(nearer)):
            # Sharp pairs reach up to a gap, beyond which rough ones cannot disturb the wanted.
            needed = _SPARE_ACCURACY * (1 - distances[wanted - 1] / distances[:count])
            sharp = max(int(np.sum(needed < GLIMPSE / 100)), len(known))
            break
        pencil.destroy()
        pencil = work.own(make(nearer))
    if len(known) < sharp and pencil.counter():
        known = solver.subspace(sharp, wide=True)
        if len(known) < sharp:
            return pencil, None
    subspace = known if len(known) >= sharp else solver.subspace(sharp, patient=True)
    spectrum = solver.eigenpairs(subspace, min(len(subspace), count))
    if rough is None:
        spectrum = solver.completed(spectrum, pencil.counter(), None if whole else wanted)
    if (sharp := len(spectrum.values)) >= count:
        return pencil, spectrum
    if spectrum.subspace is known and needed[sharp] >= GLIMPSE:
        return pencil, glimpse
    return pencil, solver.roughly(count, spectrum.subspace, min(needed[sharp], GLIMPSE))


def complete_spectrum(solver: Eigensolver, count: int) -> Spectrum:
    """The `count` eigenpairs nearest to the pole, with every copy of a multiple one."""
    if len(known := solver.subspace(count)) < count:
        known = solver.subspace(count, patient=True)
    return solver.completed(solver.eigenpairs(known, count), None)


def past_the_drift(
    make: Callable[[float], Pencil],
    pencil: Pencil,
    element: Element,
    count: int,
    balance: Balance,
    work: Resources,
) -> Pencil:
    """A pencil nearer to a spectrum that drift has lifted by about |b|²/4, and left nearly real."""
    problem = pencil.problem
    if balance.overflows and not len(Eigensolver(pencil).subspace(1)):
        raise SolverError("the drift is too strong: the eigenfunctions' range overflows a double")
    floor, _ = potential_range(problem, element)
    for _ in range(
        _SHIFT_MOVES * (is_strong(problem) and balance.drift < problem.survey.drift / 10)
    ):
        solver = Eigensolver(pencil)
        values = solver.roughly(min(count + 2, pencil.dimension), None, GLIMPSE).values.real
        distance = (values[0] + pencil.shift) / 10
        spread = (values[-1] - values[0]) / 20
        if distance < max(
            spread,
            10 * problem.survey.scale,
            _imaginary_reach(problem, values[-1] - floor, balance.drift),
        ):
            break
        pencil.destroy()
        pencil = work.own(make(distance - values[0]))
    return pencil


def lowest_two_sided(
    engine: Engine, pencil: Pencil, element: Element, count: int, balance: Balance
) -> Solved:
    """The eigenpairs of least real part."""
    problem, solver, searched = pencil.problem, Eigensolver(pencil), count
    floor, _ = potential_range(problem, element)
    while True:
        spectrum = complete_spectrum(solver, searched)
        chosen = by_real_part(spectrum.values)[:count]
        values, reach = spectrum.values[chosen], abs(spectrum.values[-1] + pencil.shift)
        # A mode that a complex Robin coefficient binds may lie beyond the whole discrete spectrum.
        binding = problem.negative_robin and problem.boundary.is_complex
        exhaustive = (
            (searched == pencil.dimension and not binding)
            or _all_within(pencil, values, floor, balance.drift, reach)
            or _numerical_range_within(engine, pencil, element, values[-1].real, reach)
        )
        if exhaustive or searched >= min(4 * count + 16, pencil.dimension):
            break
        searched = min(2 * searched + 2, pencil.dimension)
    if floor < -pencil.shift and spectrum.values.real.min() < -pencil.shift:
        raise SolverError("the mesh is too coarse for the drift; raise refine or order")
    note = (
        f"The eigenvalues are those of least real part among the {searched} nearest to "
        f"{-pencil.shift:.6g}. Others with large imaginary parts are not ruled out, so a mode may "
        "be missing. Use near to ask for the eigenvalues around a value instead."
    )
    found = with_adjoints(pencil, spectrum, chosen, () if exhaustive else (note,))
    return replace(found, exhaustive=exhaustive)


def with_adjoints(
    pencil: Pencil, spectrum: Spectrum, chosen: np.ndarray, notes: tuple[str, ...]
) -> Solved:
    """The `chosen` pairs of `spectrum`, with transposed ones that are biorthonormal to them."""
    transposed = pencil.transposed()
    left = complete_spectrum(Eigensolver(transposed), min(chosen.max() + 1, pencil.dimension))
    _, partners = scipy.optimize.linear_sum_assignment(
        abs(spectrum.values[chosen, None] - left.values)
    )
    right, tests = spectrum.solutions[chosen], left.solutions[partners]
    if not spectrum.values[chosen].imag.any() and pencil.problem.dtype is float:
        # Rounding can turn a double eigenvalue into a conjugate pair, whose real parts coincide.
        right, tests = right.real, tests.real + tests.imag
    pairing = total(pencil.comm, transposed.vectors(tests) @ pencil.masses(pencil.vectors(right)).T)
    scales = np.diag(pencil.norms(right))
    right = np.tensordot(np.linalg.inv(scales), right, 1)
    tests = np.tensordot(scales @ np.linalg.inv(pairing), tests, 1)
    if is_strong(pencil.problem):
        image = (spectrum.values[chosen[0]] - pencil.pole) * pencil.solve(pencil.vectors(right[:1]))
        if pencil.norms(image - right[:1])[0] > _VISIBLE:
            notes += (_NOISY,)
    return Solved(spectrum.values[chosen], right, tests, transposed.fields(tests), notes)


def _all_within(
    pencil: Pencil, values: np.ndarray, floor: float, drift: float, reach: float
) -> bool:
    """Whether every eigenvalue left of the last of `values` lies within `reach` of −shift."""
    problem = pencil.problem
    if problem.dtype is float and len(values) == 1 and problem.factors is None:
        return True  # Krein–Rutman: the eigenvalue of least real part is real
    if problem.floorless or problem.boundary.is_complex:
        return False
    if problem.survey.convective and (problem.survey.lossy or not problem.full_mass):
        return False
    if problem.survey.absorption and not problem.full_mass:
        return False
    real = values[-1].real
    farthest = np.hypot(real + pencil.shift, _imaginary_reach(problem, real - floor, drift))
    if farthest > reach and problem.survey.convective:
        # A flow that hardly compresses takes little energy, so the parabola is far narrower.
        lowest = floor - compression(problem)
        imaginary = (
            problem.survey.drift * np.sqrt(max(real - lowest, 0)) + problem.survey.absorption
        )
        widest = max(abs(real + pencil.shift), abs(lowest + pencil.shift))
        farthest = min(farthest, np.hypot(widest, imaginary))
    return bool(farthest <= reach * (1 + _TIE))


def _numerical_range_within(
    engine: Engine, pencil: Pencil, element: Element, real: float, reach: float
) -> bool:
    """Whether inertias show that each eigenvalue with Re λ ≤ `real` is within `reach` of −shift.

    Re λ + t·Im λ is at least the lowest eigenvalue of the self-adjoint problem with the energy
    Re a + t·Im a. So if that exceeds `real` − |t|·y, for one t of each sign, then |Im λ| < y.
    """
    problem, width = pencil.problem, real + pencil.shift
    if problem.survey.lossy or not 0 < _ROOM * width < reach:
        return False

    def exceeds(tilt: float, value: float) -> bool:
        return engine.is_definite(self_adjoint_below(problem, tilt), element, -value)

    height = np.sqrt(reach**2 - width**2)
    return exceeds(0, -pencil.shift - width) and all(
        any(exceeds(sign * k * width / height, real - k * width) for k in (2, 1, 8))
        for sign in (-1, 1)
    )


def _imaginary_reach(problem: Statement, height: float, drift: float) -> float:
    """The largest |Im λ| up to `height` above the floor: the numerical range is in a parabola.

    A complex A or ρ opens it into a sector.
    """
    slope = drift / 2 + np.sqrt(drift**2 / 4 + max(height, 0))
    opening = np.tan(min(problem.survey.sector, np.pi / 2)) * max(height, 0)
    return drift * slope + opening + problem.survey.absorption
