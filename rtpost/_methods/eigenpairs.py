"""Discrete eigenpairs: the mixed or conforming solve."""

from dataclasses import dataclass, field
from functools import partial

import dolfinx
import numpy as np

from rtpost._errors import InputError
from rtpost._linalg.petsc import Resources
from rtpost._methods.balance import balance
from rtpost._methods.bases import Fields
from rtpost._methods.canonical import by_real_part, canonical_rotation
from rtpost._methods.element import Element
from rtpost._methods.saddle import SaddleSolver
from rtpost._methods.search import lowest_self_adjoint, lowest_two_sided, past_the_drift
from rtpost._methods.shifts import condensed_solver, left_of_spectrum
from rtpost._methods.source import SourceSolver, mass_matrices
from rtpost._methods.spaces import to_functions
from rtpost._parallel import total
from rtpost._problem.problem import Problem

SOLVERS = ("hybrid", "saddle")


@dataclass(frozen=True)
class Eigenfields:
    """pₕ, and uₕ if the element is mixed."""

    p: Fields
    u: Fields | None

    def combined(self, weights: np.ndarray) -> "Eigenfields":
        """The linear combinations that the columns of `weights` give."""
        return Eigenfields(self.p.combined(weights), self.u and self.u.combined(weights))


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """The discrete eigenpairs (λₕ, pₕ, uₕ), by increasing real part, with (ρpₕ, pₕ) = 1.

    Attributes:
        problem: The problem that they belong to.
        eigenvalues: λₕ, which is no bound; complex if any is.
        unknowns: The dimension of the method's space, flux plus scalar.
        notes: What the user should know about them.
    """

    problem: Problem
    eigenvalues: np.ndarray
    unknowns: int
    notes: tuple[str, ...]
    _element: Element = field(repr=False)
    _fields: Eigenfields = field(repr=False)
    _adjoint: Eigenfields | None = field(repr=False)  # of the transposed problem, biorthonormal
    _moved_shift: float | None = field(repr=False)  # if the safe one was too far from the spectrum
    _floor: float = field(repr=False)  # below every Re λₕ, by no more than the spectrum's own size
    _weights: np.ndarray = field(repr=False)  # by cell, of the norm in which they converged

    def eigenfunctions(self) -> list[dolfinx.fem.Function]:
        """Each pₕ. Collective."""
        return to_functions(self.problem.domain, self._fields.p, "p")

    def fluxes(self) -> list[dolfinx.fem.Function]:
        """Each uₕ, for a mixed element. Collective."""
        if self._fields.u is None:
            raise InputError("element 'lagrange' has no flux of its own; postprocess it first")
        return to_functions(self.problem.domain, self._fields.u, "u")


def find_eigenpairs(
    problem: Problem,
    element: Element,
    count: int,
    *,
    spare: int = 0,
    solver: str = "hybrid",
    rough: float | None = None,
    shift: float | None = None,
) -> Eigenpairs:
    """The lowest `count` eigenpairs, and `spare` more where the mesh has that many.

    The count is confirmed, and a missed copy of a multiple eigenvalue found; unless bounds will
    check the answer anyway, and the caller asks only for eigenvectors of a `rough` accuracy.
    Spare pairs in a crowd far from the others are rough in any case.
    `shift` is a coarser mesh's `_moved_shift`.
    """
    make = (
        partial(SaddleSolver, problem, element)
        if solver == "saddle"
        else partial(condensed_solver(problem, element), solves=10 + 4 * (count + spare))
    )
    roots = np.linalg.cholesky(mass_matrices(problem, element))
    weighting = balance(problem)
    first, sought = left_of_spectrum(problem, element, shift)
    with Resources(problem.domain.comm) as work:
        source = work.own(make(first))
        if count > source.dimension:
            raise InputError(
                f"count is {count}, but this mesh and order give only {source.dimension} "
                "eigenvalues; raise refine or order, or let rtpost adapt"
            )
        counts = count, min(count + spare, source.dimension)
        adjoint = None
        notes: tuple[str, ...] = ()
        if problem.self_adjoint:
            source, spectrum = lowest_self_adjoint(
                make, source, element, roots, counts, rough, work
            )
            values, right, left = spectrum.values, spectrum.solutions, spectrum.solutions
        else:
            source = past_the_drift(make, source, element, roots, counts[1], weighting, work)
            values, right, left, notes = lowest_two_sided(
                source, element, roots, counts[1], weighting
            )
            adjoint = _fields(source, element, left, transposed=True)
        if (energies := source.energies(left, right)) is not None:
            values = total(source.comm, energies)
        fields = _fields(source, element, right)
    order = by_real_part(values)
    values, sorter = values[order], np.eye(len(values))[:, order]
    rotation = sorter @ canonical_rotation(problem, values, fields.p, sorter)
    lowest = float(values[0].real)
    floor = lowest - abs(lowest) - problem._survey.scale
    floor = max(floor, -first) if -first < lowest else floor
    moved = source.shift != first and problem.self_adjoint  # others could not check it
    return Eigenpairs(
        problem,
        without_rounded_imaginary(problem, values),
        element.unknowns(problem.domain),
        notes,
        element,
        fields.combined(rotation),
        adjoint and adjoint.combined(rotation.conj()),
        min(source.shift, -floor) if sought or moved else None,
        floor,
        weighting.weights,
    )


def without_rounded_imaginary(problem: Problem, values: np.ndarray) -> np.ndarray:
    """`values` without the imaginary parts that rounding gives to real eigenvalues."""
    if problem._dtype is float and np.iscomplexobj(values):
        values = np.where(abs(values.imag) <= 1e-12 * abs(values).max(), values.real, values)
        return values if values.imag.any() else values.real
    return values


def _fields(
    source: SourceSolver, element: Element, solutions: np.ndarray, *, transposed: bool = False
) -> Eigenfields:
    flux = source.flux(solutions, transposed=transposed)
    p = Fields(element.scalar, solutions[..., : element.scalar.size])
    return Eigenfields(p, None if flux is None else Fields(element.flux, flux))
