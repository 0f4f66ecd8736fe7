"""From discrete eigenpairs to better, conforming ones.

For mixed elements this is Kim, "Postprocessing for the Raviart–Thomas mixed finite element
approximation of the eigenvalue problem".
"""

from dataclasses import dataclass, replace
from typing import Any

import dolfinx
import numpy as np

from rtpost._linalg.ritz import quadratic_forms, rayleigh_ritz, two_sided_rayleigh_ritz
from rtpost._mesh.functions.fields import Fields, to_functions
from rtpost._mesh.functions.storage import DiskStore
from rtpost._mesh.primitives.bases import nodal_basis
from rtpost._runtime.errors import SolverError
from rtpost._runtime.parallel import global_any
from rtpost._scalar.cells.a_priori import potential_range
from rtpost._scalar.element import Element
from rtpost._scalar.engine import BankWeiserCorrections
from rtpost._scalar.problem.auxiliary import modulus_problem
from rtpost._scalar.problem.comparison import nonsmooth_cells
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.spectrum.pairs import (
    DiscreteEigenpairs,
    canonical_rotation,
    without_rounded_imaginary,
)
from rtpost._scalar.spectrum.shifts import definite_shift

_DAMPING = 0.1  # the shift for modes inside the spectrum, relative to their height


@dataclass(frozen=True, eq=False)
class Improvement:
    """Conforming functions ψ, one for each discrete eigenpair, and their Ritz values."""

    pairs: DiscreteEigenpairs
    eigenvalues: np.ndarray
    quotients: np.ndarray  # each ψ's own
    psi: Fields
    weights: np.ndarray  # columns that combine the ψ's into Ritz functions
    adjoint_psi: Fields | None
    adjoint_weights: np.ndarray
    corrections: BankWeiserCorrections | None  # for conforming elements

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

    def move_to_disk(self, shelf: DiskStore) -> None:
        """Move the functions of a self-adjoint problem out of memory."""
        corrections = self.corrections[:2] if self.corrections else ()
        for fields in filter(None, (self.psi, *vars(self.pairs.fields).values(), *corrections)):
            fields.move_to_disk(shelf)


def postprocess_pairs(pairs: DiscreteEigenpairs) -> Improvement:
    """The conforming functions ψ of `pairs`, and their Ritz values."""
    if pairs.element.mixed:
        return _with_ritz_values(pairs, *_source_solves(pairs), None)
    found = pairs.engine.corrections(
        pairs.problem, pairs.element, pairs.eigenvalues, pairs.fields.p
    )
    return _with_ritz_values(pairs, enhanced(pairs, found.functions), None, found)


def reuse_trial_functions(improved: Improvement, problem: ScalarProblem) -> Improvement:
    """The same ψ's, with their Ritz values for other coefficients on the same mesh."""
    pairs = replace(improved.pairs, problem=problem)
    return _with_ritz_values(pairs, improved.psi, improved.adjoint_psi, improved.corrections)


def _with_ritz_values(
    pairs: DiscreteEigenpairs,
    psi: Fields,
    adjoint: Fields | None,
    corrections: BankWeiserCorrections | None,
) -> Improvement:
    engine, problem, comm = pairs.engine, pairs.problem, pairs.problem.domain.comm
    energy, mass = engine.gram_matrices(problem, adjoint or psi.conjugate(), psi)
    if not np.isfinite([energy, mass]).all():
        raise SolverError(
            "rounding has ruined the postprocess; are some cells extremely thin, or the "
            "coefficients near the limits of floating point?"
        )
    if adjoint is None:
        values, weights = rayleigh_ritz(comm, energy, mass)
        left = weights = weights @ canonical_rotation(engine, problem, values, psi, weights)
    else:
        values, weights, left = two_sided_rayleigh_ritz(comm, energy, mass)
        phases = np.diag(canonical_rotation(engine, problem, values, psi, weights))
        scales = phases / norms(pairs, psi, weights)
        weights, left = weights * scales, left / scales
    with np.errstate(invalid="ignore", divide="ignore"):
        quotients = np.diag(energy) / np.diag(mass)
    quotients = quotients.real if problem.self_adjoint else quotients
    values = without_rounded_imaginary(problem, values)
    return Improvement(pairs, values, quotients, psi, weights, adjoint, left, corrections)


def norms(pairs: DiscreteEigenpairs, functions: Fields, weights: np.ndarray) -> np.ndarray:
    """The |ρ|-weighted norms of `functions.combined(weights)`, which may be complex."""
    _, mass = pairs.engine.gram_matrices(
        modulus_problem(pairs.problem), functions.conjugate(), functions
    )
    return np.sqrt(quadratic_forms(mass, weights).real)


def _source_solves(pairs: DiscreteEigenpairs) -> tuple[Fields, Fields | None]:
    """Kim's (8): a(ψ, φ) = λₕ(ρpₕ, φ) in P_{k+2}; and its transpose."""
    conforming = Element("lagrange", pairs.element.order + 2, pairs.element.dim)
    shift = _source_shift(pairs, conforming)
    psi, adjoint = pairs.engine.solve_source_problems(
        pairs.problem, conforming.scalar, shift, pairs.fields, pairs.adjoint
    )
    factors = (pairs.eigenvalues + shift)[:, None]
    return psi.scaled(factors), adjoint and adjoint.scaled(factors)


def _source_shift(pairs: DiscreteEigenpairs, conforming: Element) -> float:
    """0 where a(·, ·) is safely definite. Otherwise enough to make it so, and little more."""
    problem, values = pairs.problem, pairs.eigenvalues.real
    scale, lowest = problem.summary.scale, values[0]
    floor, _ = potential_range(problem, conforming)
    shift = 0.0
    if pairs.skipped or pairs.near is not None:
        # The solve multiplies pₕ's error along a lower mode j by (λ + shift)/(λⱼ + shift).
        shift = _DAMPING * (abs(pairs.eigenvalues - pairs.floor).max() + scale) - pairs.floor
    elif lowest <= max(0.01 * scale, -0.1 * floor):
        shift = max(abs(lowest), values[-1] - lowest, 10 * scale) - lowest
        shift = shift if problem.floor_is_unknown else min(shift, scale - floor)
    # These quadrature points are not the mixed method's. They may find a well that it missed, or
    # miss the barrier that alone made a(·, ·) definite.
    clearance = scale * global_any(problem.domain.comm, nonsmooth_cells(problem))
    if not (problem.self_adjoint or clearance):
        return shift
    return definite_shift(pairs.engine, problem, conforming, shift - clearance)[0] + clearance


"""Conforming eigenfunctions with Bank–Weiser corrections added.

After Kim, "Enhancing eigenvalue approximation with Bank–Weiser error estimators".
"""


_LEAST_FULL_STEP = 2 / 3  # a full step then gains at least three quarters of what the best one does


def enhanced(pairs: DiscreteEigenpairs, corrections: Fields) -> Fields:
    """pₕ + tε, with t = 1 as in the paper, unless that overshoots by far.

    It does on tetrahedra and on irregular meshes, where it can give a worse eigenvalue than λₕ.
    The quotient of pₕ + tε exceeds λₕ by (t² curvature − 2t descent) / ‖pₕ + tε‖².
    """
    p, richer = pairs.fields.p, corrections.basis
    embedded = p.embedded(richer)

    def form(trial: Fields) -> np.ndarray:
        energy, mass = pairs.engine.gram_matrices(pairs.problem, corrections.conjugate(), trial)
        return np.diag(energy).real - pairs.eigenvalues * np.diag(mass).real

    descent, curvature = np.maximum(-form(embedded), 0), form(corrections)
    overshoots = descent < _LEAST_FULL_STEP * curvature
    steps = np.divide(descent, curvature, out=np.ones(len(p)), where=overshoots)
    return Fields(richer, embedded.coefficients + steps[:, None, None] * corrections.coefficients)
