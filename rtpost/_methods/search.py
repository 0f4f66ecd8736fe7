"""Where to look for the lowest eigenvalues, and when to stop looking."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.optimize

from rtpost._errors import InputError, SolverError
from rtpost._linalg.batched import apply
from rtpost._linalg.petsc import Resources
from rtpost._methods.canonical import by_real_part
from rtpost._methods.conforming import ConformingSolver
from rtpost._methods.element import Element
from rtpost._methods.hybrid import HybridSolver
from rtpost._methods.source import SourceSolver
from rtpost._methods.spectrum import SourceOperator, Spectrum
from rtpost._parallel import total
from rtpost._problem.problem import Problem

_SHIFT_MOVES = 4

type SolverFactory = Callable[..., SourceSolver]  # from a shift


def condensed_solver(problem: Problem, element: Element) -> SolverFactory:
    """The fast source solver of `element`."""
    if element.mixed:
        return partial(HybridSolver, problem, element)
    return partial(ConformingSolver, problem, element.scalar)


def count_below(make: SolverFactory, value: float) -> int:
    """How many discrete eigenvalues lie below `value`, by the inertia of a factorisation."""
    with make(-value, solves=None) as source:
        return source.negative_eigenvalues()


def left_of_spectrum(problem: Problem, element: Element, nearer: float | None = None) -> float:
    """A shift that makes all discrete eigenvalues positive: `nearer`, if it does, or a safe one."""
    survey, alpha, make = (
        problem._survey,
        problem._negative_robin,
        condensed_solver(problem, element),
    )
    if nearer is not None and not count_below(make, -nearer):
        return nearer
    # A negative Robin coefficient binds states near −α²/(aρ), and deeper ones in sharp corners.
    pull = alpha / np.sqrt(survey.weakest)
    depth = survey.scale + 4 * pull**2 + 8 * pull * np.sqrt(survey.scale)
    while alpha and problem.self_adjoint and count_below(make, survey.floor - depth):
        depth *= 4
        if depth > 1e6 * (survey.scale + pull**2):
            raise InputError(
                "the mesh is too coarse for the boundary layer of a negative Robin coefficient; "
                "raise refine, or let rtpost adapt"
            )
    return depth - survey.floor


def lowest_self_adjoint(
    make: SolverFactory,
    source: SourceSolver,
    roots: np.ndarray,
    count: int,
    accuracy: float,
    work: Resources,
) -> tuple[SourceSolver, Spectrum]:
    """The spectrum, from a shift that moves up to it if it is crowded as seen from the first."""
    operator = SourceOperator(source, roots, accuracy=accuracy)
    spectrum = operator.lowest(count)
    for _ in range(_SHIFT_MOVES * source.factored):
        if spectrum or not len(rough := operator.rough_values(max(count, 2))):
            break
        distance = rough[0] + source.shift
        target = rough[0] - 0.02 * distance
        if distance < rough[-1] - rough[0] or count_below(make, target):
            break
        source.destroy()
        source = work.own(make(-target))
        operator = SourceOperator(source, roots, accuracy=accuracy)
        spectrum = operator.lowest(count)
    return source, spectrum or _at_any_cost(operator, count)


def _at_any_cost(operator: SourceOperator, count: int) -> Spectrum:
    if spectrum := operator.lowest(count, crowded=True):
        return spectrum
    raise SolverError("the eigensolver did not converge; see the options -rtpost_eps_*")


def _complete(operator: SourceOperator, count: int) -> Spectrum:
    spectrum = operator.lowest(count) or _at_any_cost(operator, count)
    return operator.completed(spectrum, None)


def lowest_two_sided(
    source: SourceSolver, roots: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[str, ...]]:
    """The eigenvalues of least real part, their solutions, the transposed ones, and any caveat."""
    operator, searched = SourceOperator(source, roots), count
    notes: tuple[str, ...] = ()
    while True:
        spectrum = _complete(operator, searched)
        chosen = by_real_part(spectrum.values)[:count]
        reach = abs(spectrum.values[-1] + source.shift)
        if searched == source.dimension or _all_within(source, spectrum.values[chosen], reach):
            break
        if searched >= 4 * count + 16:
            notes = (
                f"The eigenvalues are those of least real part among the {searched} nearest to "
                f"{-source.shift:.6g}. Others with large imaginary parts are not ruled out.",
            )
            break
        searched = min(2 * searched + 2, source.dimension)
    transposed = SourceOperator(source, roots, transposed=True)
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
    return spectrum.values[chosen], right, np.tensordot(np.linalg.inv(pairing), tests, 1), notes


def _all_within(source: SourceSolver, values: np.ndarray, reach: float) -> bool:
    """Whether every eigenvalue left of the last of `values` lies within `reach` of −shift."""
    problem, survey = source.problem, source.problem._survey
    if problem._dtype is float and len(values) == 1:
        return True  # Krein–Rutman: the eigenvalue of least real part is real
    if problem._negative_robin or np.iscomplexobj(problem._boundary.robin_values):
        return False
    # The numerical range lies within a parabola.
    real = values[-1].real
    slope = survey.drift / 2 + np.sqrt(survey.drift**2 / 4 + max(real - survey.floor, 0))
    return bool(np.hypot(real + source.shift, survey.drift * slope + survey.absorption) <= reach)
