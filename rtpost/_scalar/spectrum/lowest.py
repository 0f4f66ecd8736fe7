"""The lowest discrete eigenpairs: the mixed or conforming solve."""

from dataclasses import replace
from functools import partial

from rtpost._linalg.petsc import Resources
from rtpost._runtime.errors import InputError
from rtpost._scalar.cells.drift import drift_weight
from rtpost._scalar.element import Element
from rtpost._scalar.engine import Engine
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.spectrum.interior import InertiaCounts, eigenpairs_at
from rtpost._scalar.spectrum.pairs import (
    DiscreteEigenpairs,
    Solved,
    as_pairs,
    lowest_self_adjoint,
    lowest_two_sided,
    past_the_drift,
)
from rtpost._scalar.spectrum.shifts import definite_shift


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

    The count is confirmed, and a missed copy of a multiple eigenvalue found; unless bounds will
    check the answer anyway, and the caller asks only for eigenvectors of a `rough` accuracy.
    Spare pairs in a crowd far from the others are rough in any case, and unless they are to be
    `all_copies`, copies of them may be missing.
    `shift` is a coarser mesh's `shift_hint`.
    """
    make = partial(engine.pencil, problem, element, solves=10 + 4 * (count + spare))
    weighting = drift_weight(problem)
    first, sought = definite_shift(engine, problem, element, shift)
    with Resources(problem.domain.comm) as work:
        pencil = work.own(make(first))
        if count > pencil.dimension:
            raise InputError(
                f"count is {count}, but this mesh and order give only {pencil.dimension} "
                "eigenvalues; raise refine or order, or let rtpost adapt"
            )
        counts = count, min(count + spare, pencil.dimension)
        if problem.self_adjoint:
            is_safe = partial(engine.is_definite, problem, element)
            pencil, spectrum = lowest_self_adjoint(
                make, is_safe, pencil, counts, rough, work, all_copies=all_copies
            )
            if spectrum is None:
                pencil.destroy()
                census = InertiaCounts(engine, problem, element, {}, first)
                return eigenpairs_at(census, range(counts[1]), rough)
            found = Solved(spectrum.values, spectrum.solutions, spectrum.solutions.conj())
        else:
            pencil = past_the_drift(make, pencil, element, counts[1], weighting, work)
            found = lowest_two_sided(engine, pencil, element, counts[1], weighting)
        pairs = as_pairs(engine, pencil, element, found, first, weighting)
    moved = pencil.shift != first and problem.self_adjoint  # others could not check it
    return replace(pairs, shift_hint=min(pencil.shift, -pairs.floor) if sought or moved else None)
