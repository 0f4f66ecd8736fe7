"""Where to look for the lowest eigenvalues, and when to stop looking."""

from functools import partial

import numpy as np
import scipy.optimize

from rtpost._errors import SolverError
from rtpost._linalg.batched import apply
from rtpost._linalg.petsc import Resources
from rtpost._methods.balance import Balance, is_strong
from rtpost._methods.canonical import by_real_part
from rtpost._methods.element import Element
from rtpost._methods.shifts import SolverFactory, count_below, is_safe, potential_range
from rtpost._methods.source import SourceSolver
from rtpost._methods.spectrum import ACCURACY, GLIMPSE, SourceOperator, Spectrum
from rtpost._parallel import total
from rtpost._problem.problem import Problem

_SHIFT_MOVES = 8
_TIE = 1e-7  # relative; eigenvalues so close count as copies of one
_VISIBLE = 1e-4  # an eigenfunction's relative residual in the plain norm
_NOISY = (
    "The drift is so strong that the eigenfunctions are inaccurate where the adjoint ones nearly "
    "vanish. The eigenvalues do not depend on those places."
)
_SPARE_ACCURACY = 0.01  # relative to a spare eigenvalue's distance from the wanted ones


def lowest_self_adjoint(
    make: SolverFactory,
    source: SourceSolver,
    element: Element,
    roots: np.ndarray,
    counts: tuple[int, int],
    rough: float | None,
    work: Resources,
) -> tuple[SourceSolver, Spectrum]:
    """Eigenpairs for `counts`, the wanted and all. The spare ones are rough if they are crowded.

    The shift moves up to the spectrum if all of it is crowded as seen from there. The count of the
    sharp pairs is confirmed, unless they too need only a `rough` accuracy.
    """
    wanted, count = counts
    for moves_left in range(_SHIFT_MOVES, -1, -1):
        operator = SourceOperator(source, roots, accuracy=rough or ACCURACY)
        known, sharp = operator.subspace(count), count
        if len(known) >= count:
            break
        glimpse = operator.roughly(max(count, 2), known, GLIMPSE)
        distances = glimpse.values + source.shift
        nearer = source.shift - 0.98 * distances[0]
        crowded = distances[-1] < 1.5 * distances[0]
        if not (moves_left and crowded and is_safe(source.problem, element, nearer)):
            # Sharp pairs reach up to a gap, beyond which rough ones cannot disturb the wanted.
            needed = _SPARE_ACCURACY * (1 - distances[wanted - 1] / distances[:count])
            sharp = max(int(np.sum(needed < GLIMPSE / 100)), len(known))
            break
        source.destroy()
        source = work.own(make(nearer))
    subspace = known if len(known) >= sharp else operator.subspace(sharp, patient=True)
    spectrum = operator.eigenpairs(subspace, min(len(subspace), count))
    if rough is None:
        # In 3D a second factorisation costs far more than a second, deflated run.
        counter = partial(count_below, make) if source.factored and element.dim == 2 else None
        spectrum = operator.completed(spectrum, counter)
    if (sharp := len(spectrum.values)) >= count:
        return source, spectrum
    if spectrum.subspace is known and needed[sharp] >= GLIMPSE:
        return source, glimpse
    return source, operator.roughly(count, spectrum.subspace, min(needed[sharp], GLIMPSE))


def _complete(operator: SourceOperator, count: int) -> Spectrum:
    if len(known := operator.subspace(count)) < count:
        known = operator.subspace(count, patient=True)
    return operator.completed(operator.eigenpairs(known, count), None)


def past_the_drift(
    make: SolverFactory,
    source: SourceSolver,
    element: Element,
    roots: np.ndarray,
    count: int,
    balance: Balance,
    work: Resources,
) -> SourceSolver:
    """A solver nearer to a spectrum that drift has lifted by about |b|²/4, and left nearly real."""
    problem = source.problem
    if balance.overflows and not len(SourceOperator(source, roots).subspace(1)):
        raise SolverError("the drift is too strong: the eigenfunctions' range overflows a double")
    floor, _ = potential_range(problem, element)
    for _ in range(
        _SHIFT_MOVES * (is_strong(problem) and balance.drift < problem._survey.drift / 10)
    ):
        operator = SourceOperator(source, roots, weights=balance.weights)
        values = operator.roughly(min(count + 2, source.dimension), None, GLIMPSE).values.real
        distance = (values[0] + source.shift) / 10
        spread = (values[-1] - values[0]) / 20
        if distance < max(
            spread,
            10 * problem._survey.scale,
            _imaginary_reach(problem, values[-1] - floor, balance.drift),
        ):
            break
        source.destroy()
        source = work.own(make(distance - values[0]))
    return source


def lowest_two_sided(
    source: SourceSolver, element: Element, roots: np.ndarray, count: int, balance: Balance
) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[str, ...]]:
    """The eigenvalues of least real part, their solutions, the transposed ones, and any caveat."""
    operator, searched = SourceOperator(source, roots, weights=balance.weights), count
    notes: tuple[str, ...] = ()
    floor, _ = potential_range(source.problem, element)
    while True:
        spectrum = _complete(operator, searched)
        chosen = by_real_part(spectrum.values)[:count]
        reach = abs(spectrum.values[-1] + source.shift)
        if searched == source.dimension or _all_within(
            source, spectrum.values[chosen], floor, balance.drift, reach
        ):
            break
        if searched >= 4 * count + 16:
            notes = (
                f"The eigenvalues are those of least real part among the {searched} nearest to "
                f"{-source.shift:.6g}. Others with large imaginary parts are not ruled out.",
            )
            break
        searched = min(2 * searched + 2, source.dimension)
    if floor < -source.shift and spectrum.values.real.min() < -source.shift:
        raise SolverError("the mesh is too coarse for the drift; raise refine or order")
    transposed = SourceOperator(source, roots, transposed=True, weights=1 / balance.weights)
    left = _complete(transposed, min(chosen.max() + 1, source.dimension))
    _, partners = scipy.optimize.linear_sum_assignment(
        abs(spectrum.values[chosen, None] - left.values)
    )
    right, tests = spectrum.solutions[chosen], left.solutions[partners]
    if not spectrum.values[chosen].imag.any() and source.problem._dtype is float:
        # Rounding can turn a double eigenvalue into a conjugate pair, whose real parts coincide.
        right, tests = right.real, tests.real + tests.imag
    size = roots.shape[1]
    x, y = (apply(roots.mT, side[..., :size]) for side in (tests, right))
    pairing = total(source.comm, np.tensordot(x, y, ((1, 2), (1, 2))))
    norms = np.sqrt(total(source.comm, np.sum(abs(y) ** 2, axis=(1, 2))))[:, None, None]
    tests = np.tensordot(np.linalg.inv(pairing), tests, 1)
    if is_strong(source.problem):
        first, value = y[:1] / norms[0], spectrum.values[chosen[0]] + source.shift
        image = apply(roots.mT, source.solve(apply(roots, first))[..., :size])
        if total(source.comm, np.sum(abs(value * image - first) ** 2)) > _VISIBLE**2:
            notes += (_NOISY,)
    return spectrum.values[chosen], right / norms, tests * norms, notes


def _all_within(
    source: SourceSolver, values: np.ndarray, floor: float, drift: float, reach: float
) -> bool:
    """Whether every eigenvalue left of the last of `values` lies within `reach` of −shift."""
    problem = source.problem
    if problem._dtype is float and len(values) == 1:
        return True  # Krein–Rutman: the eigenvalue of least real part is real
    if problem._negative_robin or np.iscomplexobj(problem._boundary.robin_values):
        return False
    real = values[-1].real
    farthest = np.hypot(real + source.shift, _imaginary_reach(problem, real - floor, drift))
    return bool(farthest <= reach * (1 + _TIE))


def _imaginary_reach(problem: Problem, height: float, drift: float) -> float:
    """The largest |Im λ| up to `height` above the floor: the numerical range is in a parabola."""
    slope = drift / 2 + np.sqrt(drift**2 / 4 + max(height, 0))
    return drift * slope + problem._survey.absorption
