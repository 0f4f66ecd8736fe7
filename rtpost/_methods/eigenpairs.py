"""Discrete eigenpairs: the mixed or conforming solve."""

from dataclasses import dataclass, field
from functools import partial

import dolfinx
import numpy as np

from rtpost._errors import InputError
from rtpost._linalg.petsc import Resources
from rtpost._methods.bases import Fields
from rtpost._methods.canonical import by_real_part, canonical_rotation
from rtpost._methods.element import Element
from rtpost._methods.saddle import SaddleSolver
from rtpost._methods.search import (
    condensed_solver,
    count_below,
    left_of_spectrum,
    lowest_self_adjoint,
    lowest_two_sided,
)
from rtpost._methods.source import SourceSolver, mass_matrices
from rtpost._methods.spaces import to_functions
from rtpost._methods.spectrum import ACCURACY, SourceOperator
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
    `shift` is a coarser mesh's `_moved_shift`.
    """
    make = (
        partial(SaddleSolver, problem, element)
        if solver == "saddle"
        else partial(condensed_solver(problem, element), solves=10 + 4 * (count + spare))
    )
    roots = np.linalg.cholesky(mass_matrices(problem, element))
    with Resources(problem.domain.comm) as work:
        first = source = work.own(make(left_of_spectrum(problem, element, shift)))
        if count > source.dimension:
            raise InputError(
                f"count is {count}, but this mesh and order give only {source.dimension} "
                "eigenvalues; raise refine or order, or let rtpost adapt"
            )
        count = min(count + spare, source.dimension)
        adjoint = None
        notes: tuple[str, ...] = ()
        if problem.self_adjoint:
            source, spectrum = lowest_self_adjoint(
                make, source, roots, count, rough or ACCURACY, work
            )
            if rough is None:
                counter = partial(count_below, make) if source.factored else None
                spectrum = SourceOperator(source, roots).completed(spectrum, counter)
            values, right, left = spectrum.values, spectrum.solutions, spectrum.solutions
        else:
            values, right, left, notes = lowest_two_sided(source, roots, count)
            adjoint = _fields(source, element, left, transposed=True)
        if (energies := source.energies(left, right)) is not None:
            values = total(source.comm, energies)
        fields = _fields(source, element, right)
    order = by_real_part(values)
    values, sorter = values[order], np.eye(len(values))[:, order]
    rotation = sorter @ canonical_rotation(problem, values, fields.p, sorter)
    return Eigenpairs(
        problem,
        without_rounded_imaginary(problem, values),
        element.unknowns(problem.domain),
        notes,
        element,
        fields.combined(rotation),
        adjoint and adjoint.combined(rotation.conj()),
        None if source is first and source.shift != shift else source.shift,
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
