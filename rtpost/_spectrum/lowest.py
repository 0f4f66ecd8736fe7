"""The lowest discrete eigenpairs: the mixed or conforming solve."""

from dataclasses import replace
from functools import partial

from rtpost._cells.balance import balance
from rtpost._elements.element import Element
from rtpost._engine.interface import Engine
from rtpost._errors import InputError
from rtpost._linalg.petsc import Resources
from rtpost._problem.statement import Statement
from rtpost._spectrum.census import Census
from rtpost._spectrum.interior import pairs_at
from rtpost._spectrum.pairs import Pairs, as_pairs
from rtpost._spectrum.search import Solved, lowest_self_adjoint, lowest_two_sided, past_the_drift
from rtpost._spectrum.shifts import left_of_spectrum


def find_eigenpairs(
    engine: Engine,
    problem: Statement,
    element: Element,
    count: int,
    *,
    spare: int = 0,
    rough: float | None = None,
    shift: float | None = None,
    whole: bool = True,
) -> Pairs:
    """The lowest `count` eigenpairs, and `spare` more where the mesh has that many.

    The count is confirmed, and a missed copy of a multiple eigenvalue found; unless bounds will
    check the answer anyway, and the caller asks only for eigenvectors of a `rough` accuracy.
    Spare pairs in a crowd far from the others are rough in any case, and unless they are to be
    `whole`, copies of them may be missing.
    `shift` is a coarser mesh's `moved_shift`.
    """
    make = partial(engine.pencil, problem, element, solves=10 + 4 * (count + spare))
    weighting = balance(problem)
    first, sought = left_of_spectrum(engine, problem, element, shift)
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
                make, is_safe, pencil, counts, rough, work, whole=whole
            )
            if spectrum is None:
                pencil.destroy()
                census = Census(engine, problem, element, {}, first)
                return pairs_at(census, range(counts[1]), rough)
            found = Solved(spectrum.values, spectrum.solutions, spectrum.solutions.conj())
        else:
            pencil = past_the_drift(make, pencil, element, counts[1], weighting, work)
            found = lowest_two_sided(engine, pencil, element, counts[1], weighting)
        pairs = as_pairs(engine, pencil, element, found, first, weighting)
    moved = pencil.shift != first and problem.self_adjoint  # others could not check it
    return replace(pairs, moved_shift=min(pencil.shift, -pairs.floor) if sought or moved else None)
