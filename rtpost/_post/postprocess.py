"""From discrete eigenpairs to better, conforming ones.

For mixed elements this is Kim, "Postprocessing for the Raviart–Thomas mixed finite element
approximation of the eigenvalue problem".
"""

from dataclasses import dataclass, replace
from typing import Any

import dolfinx
import numpy as np

from rtpost._cells.measures import potential_range
from rtpost._elements.bases import nodal_basis
from rtpost._elements.element import Element
from rtpost._elements.fields import Fields, to_functions
from rtpost._engine.interface import Corrections
from rtpost._errors import SolverError
from rtpost._mesh.shelf import Shelf
from rtpost._parallel import anywhere
from rtpost._post.enhancement import enhanced
from rtpost._post.ritz import quadratic, ritz, two_sided_ritz
from rtpost._problem.bracket import rough_cells
from rtpost._problem.derived import in_moduli
from rtpost._problem.statement import Statement
from rtpost._spectrum.canonical import canonical_rotation
from rtpost._spectrum.pairs import Pairs, without_rounded_imaginary
from rtpost._spectrum.shifts import left_of_spectrum

_DAMPING = 0.1  # the shift for modes inside the spectrum, relative to their height


@dataclass(frozen=True, eq=False)
class Improvement:
    """Conforming functions ψ, one for each discrete eigenpair, and their Ritz values."""

    pairs: Pairs
    eigenvalues: np.ndarray
    quotients: np.ndarray  # each ψ's own
    psi: Fields
    weights: np.ndarray  # columns that combine the ψ's into Ritz functions
    adjoint_psi: Fields | None
    adjoint_weights: np.ndarray
    corrections: Corrections | None  # for conforming elements

    def ritz_functions(self, modes: Any = slice(None)) -> Fields:
        """The functions that belong to some of the `eigenvalues`."""
        return self.psi.combined(self.weights[:, modes])

    def eigenfunctions(self, modes: Any, element: Element) -> list[dolfinx.fem.Function]:
        """Some of the Ritz functions, in the space of the ψ's of `element`. Collective."""
        degree = self.psi.basis.degree + element.order - self.pairs.element.order
        psi = self.ritz_functions(modes).embedded(nodal_basis(element.dim, degree))
        return to_functions(self.pairs.problem.domain, psi, "p")

    def fluxes(self, modes: Any, element: Element) -> list[dolfinx.fem.Function]:
        """The H(div) fluxes that go with them. Collective."""
        flux = self.corrections.flux if self.corrections else self.pairs.fields.u
        assert flux is not None
        flux = flux.combined(self.weights[:, modes])
        flux = flux if element == self.pairs.element else flux.embedded(element.flux)
        return to_functions(self.pairs.problem.domain, flux, "u")

    def shelve(self, shelf: Shelf) -> None:
        """Move the functions of a self-adjoint problem out of memory."""
        corrections = self.corrections[:2] if self.corrections else ()
        for fields in filter(None, (self.psi, *vars(self.pairs.fields).values(), *corrections)):
            fields.shelve(shelf)


def improve(pairs: Pairs) -> Improvement:
    """The conforming functions ψ of `pairs`, and their Ritz values."""
    if pairs.element.mixed:
        return _with_ritz_values(pairs, *_source_solves(pairs), None)
    found = pairs.engine.corrections(
        pairs.problem, pairs.element, pairs.eigenvalues, pairs.fields.p
    )
    return _with_ritz_values(pairs, enhanced(pairs, found.functions), None, found)


def carried_over(improved: Improvement, problem: Statement) -> Improvement:
    """The same ψ's, with their Ritz values for other coefficients on the same mesh."""
    pairs = replace(improved.pairs, problem=problem)
    return _with_ritz_values(pairs, improved.psi, improved.adjoint_psi, improved.corrections)


def _with_ritz_values(
    pairs: Pairs, psi: Fields, adjoint: Fields | None, corrections: Corrections | None
) -> Improvement:
    engine, problem, comm = pairs.engine, pairs.problem, pairs.problem.domain.comm
    energy, mass = engine.grams(problem, adjoint or psi.conjugate(), psi)
    if not np.isfinite([energy, mass]).all():
        raise SolverError(
            "rounding has ruined the postprocess; are some cells extremely thin, or the "
            "coefficients near the limits of floating point?"
        )
    if adjoint is None:
        values, weights = ritz(comm, energy, mass)
        left = weights = weights @ canonical_rotation(engine, problem, values, psi, weights)
    else:
        values, weights, left = two_sided_ritz(comm, energy, mass)
        phases = np.diag(canonical_rotation(engine, problem, values, psi, weights))
        scales = phases / norms(pairs, psi, weights)
        weights, left = weights * scales, left / scales
    with np.errstate(invalid="ignore", divide="ignore"):
        quotients = np.diag(energy) / np.diag(mass)
    quotients = quotients.real if problem.self_adjoint else quotients
    values = without_rounded_imaginary(problem, values)
    return Improvement(pairs, values, quotients, psi, weights, adjoint, left, corrections)


def norms(pairs: Pairs, functions: Fields, weights: np.ndarray) -> np.ndarray:
    """The |ρ|-weighted norms of `functions.combined(weights)`, which may be complex."""
    _, mass = pairs.engine.grams(in_moduli(pairs.problem), functions.conjugate(), functions)
    return np.sqrt(quadratic(mass, weights).real)


def _source_solves(pairs: Pairs) -> tuple[Fields, Fields | None]:
    """Kim's (8): a(ψ, φ) = λₕ(ρpₕ, φ) in P_{k+2}; and its transpose."""
    conforming = Element("lagrange", pairs.element.order + 2, pairs.element.dim)
    shift = _shift(pairs, conforming)
    psi, adjoint = pairs.engine.source_solves(
        pairs.problem, conforming.scalar, shift, pairs.fields, pairs.adjoint
    )
    factors = (pairs.eigenvalues + shift)[:, None]
    return psi.scaled(factors), adjoint and adjoint.scaled(factors)


def _shift(pairs: Pairs, conforming: Element) -> float:
    """0 where a(·, ·) is safely definite. Otherwise enough to make it so, and little more."""
    problem, values = pairs.problem, pairs.eigenvalues.real
    scale, lowest = problem.survey.scale, values[0]
    floor, _ = potential_range(problem, conforming)
    shift = 0.0
    if pairs.skipped or pairs.near is not None:
        # The solve multiplies pₕ's error along a lower mode j by (λ + shift)/(λⱼ + shift).
        shift = _DAMPING * (abs(pairs.eigenvalues - pairs.floor).max() + scale) - pairs.floor
    elif lowest <= max(0.01 * scale, -0.1 * floor):
        shift = max(abs(lowest), values[-1] - lowest, 10 * scale) - lowest
        shift = shift if problem.floorless else min(shift, scale - floor)
    # These quadrature points are not the mixed method's. They may find a well that it missed, or
    # miss the barrier that alone made a(·, ·) definite.
    clearance = scale * anywhere(problem.domain.comm, rough_cells(problem))
    if not (problem.self_adjoint or clearance):
        return shift
    return left_of_spectrum(pairs.engine, problem, conforming, shift - clearance)[0] + clearance
