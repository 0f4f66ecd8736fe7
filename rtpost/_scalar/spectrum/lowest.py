"""The lowest discrete eigenpairs of the scalar equation, for mixed or conforming elements.

See docs/methods.md#finding-the-lowest-eigenvalues. Unless the problem is self-adjoint, the lowest
are those of least real part; see docs/methods.md#problems-that-are-not-self-adjoint.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from rtpost._linalg.eigensolver import ROUGH_ACCURACY, Eigensolver, expected_solves
from rtpost._linalg.lowest import MAX_SHIFT_MOVES, lowest_hermitian_pairs
from rtpost._linalg.petsc import Resources
from rtpost._linalg.ritz import by_real_part
from rtpost._runtime.errors import InputError, SolverError
from rtpost._scalar.cells.a_priori import potential_range
from rtpost._scalar.cells.drift import DriftWeight, drift_weight, has_strong_drift
from rtpost._scalar.element import Element
from rtpost._scalar.engine import Engine
from rtpost._scalar.pencil import ScalarPencil
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.spectrum.interior import InertiaCounts, eigenpairs_at
from rtpost._scalar.spectrum.numerical_range import (
    disk_covers_parabola,
    disk_covers_wedge,
    largest_imaginary_part,
)
from rtpost._scalar.spectrum.pairs import (
    DiscreteEigenpairs,
    Eigensolutions,
    canonical_eigenpairs,
    self_adjoint_solutions,
    two_sided_solutions,
)
from rtpost._scalar.spectrum.shifts import definite_shift

# Under a strong drift, the pole moves up towards the spectrum.
_DRIFT_REDUCTION = 10  # the factor by which the weight must reduce the drift, for the pole to move
_APPROACH = 10  # the factor by which a move shortens the pole's distance from the spectrum
_RANGE_OVER_DISTANCE = 20  # the most that the wanted eigenvalues' range may exceed that distance
_LEAST_DISTANCE = 10  # in units of the coefficient summary's scale


def lowest_eigenpairs(
    engine: Engine,
    problem: ScalarProblem,
    element: Element,
    count: int,
    *,
    spare: int = 0,
    rough: float | None = None,
    shift: float | None = None,
    all_copies: bool = True,
) -> DiscreteEigenpairs:
    """The lowest `count` eigenpairs, and `spare` more where the mesh has that many.

    `shift` is the `shift_hint` of a coarser mesh's eigenpairs. Two arguments save work in a
    self-adjoint problem. A caller whose bounds will check the answer anyway can give a `rough`
    accuracy for the eigenvectors, and then no missed copy of a multiple eigenvalue is sought.
    Unless `all_copies`, none is sought among the spare pairs. Spare pairs in a crowd far from the
    others are rough in any case.
    """
    weight = drift_weight(problem)
    safe_shift, sought = definite_shift(engine, problem, element, shift)
    solves = expected_solves(count + spare)
    with Resources(problem.domain.comm) as work:

        def pencil_at(shift: float) -> ScalarPencil:
            return work.own(engine.pencil(problem, element, shift, solves))

        pencil = pencil_at(safe_shift)
        if count > pencil.dimension:
            raise InputError(
                f"count is {count}, but this mesh and order give only {pencil.dimension} "
                "eigenvalues; raise refine or order, or let rtpost adapt"
            )
        computed = min(count + spare, pencil.dimension)
        if problem.self_adjoint:
            is_definite = partial(engine.is_definite, problem, element)
            pencil, lowest = lowest_hermitian_pairs(
                pencil, pencil_at, is_definite, count, computed, rough=rough, all_copies=all_copies
            )
            if lowest is None:  # too crowded for one pole
                pencil.destroy()
                counts = InertiaCounts(engine, problem, element, {}, safe_shift)
                return eigenpairs_at(counts, range(computed), rough)
            found = self_adjoint_solutions(lowest)
        else:
            pencil = _approach_lifted_spectrum(pencil, pencil_at, element, computed, weight)
            found = _least_real_parts(engine, pencil, element, computed, weight)
        pairs = canonical_eigenpairs(engine, pencil, element, found, safe_shift, weight)
    # Only a self-adjoint problem can check, on the next mesh, that a moved shift is still safe.
    moved = pencil.shift != safe_shift and problem.self_adjoint
    return replace(pairs, shift_hint=min(pencil.shift, -pairs.floor) if sought or moved else None)


def _approach_lifted_spectrum(
    pencil: ScalarPencil,
    pencil_at: Callable[[float], ScalarPencil],
    element: Element,
    count: int,
    weight: DriftWeight,
) -> ScalarPencil:
    """A pencil whose pole is near the lowest `count` eigenvalues, which may replace `pencil`.

    A strong drift that is nearly a gradient lifts the spectrum by about |b|²/4, far from the safe
    pole, and leaves it nearly real.
    """
    problem = pencil.problem
    if weight.overflows and not len(Eigensolver(pencil).subspace(1)):
        raise SolverError("the drift is too strong: the eigenfunctions' range overflows a double")
    floor, _ = potential_range(problem, element)
    lifted = has_strong_drift(problem) and weight.drift < problem.summary.drift / _DRIFT_REDUCTION
    for _ in range(MAX_SHIFT_MOVES if lifted else 0):
        searched = min(count + 2, pencil.dimension)
        values = Eigensolver(pencil).rough_pairs(searched, None, ROUGH_ACCURACY).values.real
        distance = (values[0] + pencil.shift) / _APPROACH
        if distance < max(
            (values[-1] - values[0]) / _RANGE_OVER_DISTANCE,
            _LEAST_DISTANCE * problem.summary.scale,
            largest_imaginary_part(problem, values[-1] - floor, weight.drift),
        ):
            break
        pencil.destroy()
        pencil = pencil_at(distance - values[0])
    return pencil


def _least_real_parts(
    engine: Engine, pencil: ScalarPencil, element: Element, count: int, weight: DriftWeight
) -> Eigensolutions:
    """The `count` eigenpairs of least real part, of a problem that is not self-adjoint.

    The search around the pole widens until it is exhaustive, or has found 4·count + 16 eigenvalues.
    """
    problem, searched = pencil.problem, count
    floor, _ = potential_range(problem, element)
    while True:
        pairs = Eigensolver(pencil).nearest(searched)
        chosen = by_real_part(pairs.values)[:count]
        values, radius = pairs.values[chosen], abs(pairs.values[-1] + pencil.shift)
        # A mode that a complex Robin coefficient binds may lie beyond the whole discrete spectrum.
        binding = problem.negative_robin and problem.boundary.is_complex
        exhaustive = (
            (searched == pencil.dimension and not binding)
            or disk_covers_parabola(pencil, values, floor, weight.drift, radius)
            or disk_covers_wedge(engine, pencil, element, values[-1].real, radius)
        )
        if exhaustive or searched >= min(4 * count + 16, pencil.dimension):
            break
        searched = min(2 * searched + 2, pencil.dimension)
    if floor < -pencil.shift and pairs.values.real.min() < -pencil.shift:
        raise SolverError("the mesh is too coarse for the drift; raise refine or order")
    note = (
        f"The eigenvalues are those of least real part among the {searched} nearest to "
        f"{-pencil.shift:.6g}. Others with large imaginary parts are not ruled out, so a mode may "
        "be missing. Use near to ask for the eigenvalues around a value instead."
    )
    found = two_sided_solutions(pencil, pairs, chosen, () if exhaustive else (note,))
    return replace(found, exhaustive=exhaustive)
