"""The postprocess: from discrete eigenpairs to conforming functions ψ and their Ritz values.

For mixed elements, ψ solves a source problem in P_{k+2} (Kim, "Postprocessing for the
Raviart–Thomas mixed finite element approximation of the eigenvalue problem"). For conforming
elements, ψ is pₕ plus a Bank–Weiser correction (Kim, "Enhancing eigenvalue approximation with
Bank–Weiser error estimators"). Start at `postprocess_pairs`, and see
docs/methods.md#the-postprocess.
"""

from dataclasses import dataclass, replace
from typing import Any

import dolfinx
import numpy as np

from rtpost._linalg.ritz import quadratic_forms, rayleigh_ritz, two_sided_rayleigh_ritz
from rtpost._mesh.elements import nodal_basis
from rtpost._mesh.functions.fields import Fields, to_functions
from rtpost._mesh.functions.storage import DiskStore
from rtpost._runtime.errors import SolverError
from rtpost._runtime.parallel import global_any
from rtpost._scalar.cells.a_priori import potential_range
from rtpost._scalar.element import Element
from rtpost._scalar.engine import BankWeiserCorrections
from rtpost._scalar.problem.auxiliary import modulus_problem
from rtpost._scalar.problem.comparison import nonsmooth_cells
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.spectrum.location import definite_shift
from rtpost._scalar.spectrum.pairs import (
    DiscreteEigenpairs,
    canonical_rotation,
    without_rounded_imaginary,
)

# For a window, the least λⱼ + shift, relative to the window's distance from the bottom of the
# spectrum.
_WINDOW_SHIFT = 0.1
# If the best step along a Bank–Weiser correction is at least this, the full step is taken. It then
# gains at least three quarters as much.
_LEAST_FULL_STEP = 2 / 3


@dataclass(frozen=True, eq=False)
class Improvement:
    """The result of the postprocess: a conforming ψ for each discrete eigenpair, and Ritz pairs.

    Attributes:
        pairs: The discrete eigenpairs.
        eigenvalues: The Ritz values λ̂ₕ on the span of `psi`; fewer if the ψ's are dependent.
        quotients: The Rayleigh quotient of each ψ by itself.
        psi: The functions ψ, in the order of `pairs`.
        weights: Columns that combine the ψ's into the Ritz functions, as (pairs, eigenvalues).
        adjoint_psi: The left functions ψ*, if the problem is not self-adjoint.
        adjoint_weights: Columns that combine the ψ*'s into left Ritz functions.
        corrections: The Bank–Weiser corrections, for conforming elements.
    """

    pairs: DiscreteEigenpairs
    eigenvalues: np.ndarray
    quotients: np.ndarray
    psi: Fields
    weights: np.ndarray
    adjoint_psi: Fields | None
    adjoint_weights: np.ndarray
    corrections: BankWeiserCorrections | None

    def ritz_functions(self, modes: Any = slice(None)) -> Fields:
        """The Ritz functions that belong to `eigenvalues[modes]`."""
        return self.psi.combined(self.weights[:, modes])

    def eigenfunctions(self, modes: Any, element: Element) -> list[dolfinx.fem.Function]:
        """The Ritz functions of `modes`, in the space that ψ has for `element`. Collective."""
        degree = self.psi.basis.degree + element.order - self.pairs.element.order
        psi = self.ritz_functions(modes).embedded(nodal_basis(element.dim, degree))
        return to_functions(self.pairs.problem.domain, psi, "p")

    def fluxes(self, modes: Any, element: Element) -> list[dolfinx.fem.Function]:
        """The H(div) fluxes of the Ritz functions of `modes`, in `element`'s space. Collective."""
        flux = self.corrections.flux if self.corrections else self.pairs.fields.u
        assert flux is not None
        flux = flux.combined(self.weights[:, modes])
        flux = flux if element == self.pairs.element else flux.embedded(element.flux)
        return to_functions(self.pairs.problem.domain, flux, "u")

    def move_to_disk(self, store: DiskStore) -> None:
        """Move the functions of a self-adjoint problem out of memory."""
        raw = self.pairs.fields
        more = (self.corrections.functions, self.corrections.flux) if self.corrections else ()
        for fields in filter(None, (self.psi, raw.p, raw.u, raw.trace, *more)):
            fields.move_to_disk(store)


def postprocess_pairs(pairs: DiscreteEigenpairs, accuracy: float = 0.0) -> Improvement:
    """The conforming functions ψ of `pairs`, and their Ritz values. Collective.

    An iterative solve for ψ may stop at the relative error `accuracy`.
    """
    if pairs.element.mixed:
        return _with_ritz_values(pairs, *_source_problem_functions(pairs, accuracy), None)
    problem, p = pairs.problem, pairs.fields.p
    corrections = pairs.engine.corrections(problem, pairs.element, pairs.eigenvalues, p)
    psi = _bank_weiser_functions(pairs, corrections.functions)
    return _with_ritz_values(pairs, psi, None, corrections)


def reuse_trial_functions(improved: Improvement, problem: ScalarProblem) -> Improvement:
    """The ψ's of `improved`, with their Ritz values for another `problem` on the same mesh."""
    pairs = replace(improved.pairs, problem=problem)
    return _with_ritz_values(pairs, improved.psi, improved.adjoint_psi, improved.corrections)


def mass_norms(pairs: DiscreteEigenpairs, functions: Fields, weights: np.ndarray) -> np.ndarray:
    """The |ρ|-weighted L² norms of `functions.combined(weights)`, which may be complex."""
    problem = modulus_problem(pairs.problem)
    _, mass = pairs.engine.gram_matrices(problem, functions.conjugate(), functions)
    return np.sqrt(quadratic_forms(mass, weights).real)


def _source_problem_functions(
    pairs: DiscreteEigenpairs, accuracy: float
) -> tuple[Fields, Fields | None]:
    """ψ in P_{k+2} with a(ψ, φ) + γ(ρψ, φ) = (λₕ + γ)(ρpₕ, φ), and the transposed problem's ψ*.

    γ is `_source_shift`, and γ = 0 gives Kim's (8).
    """
    conforming = Element("lagrange", pairs.element.order + 2, pairs.element.dim)
    shift = _source_shift(pairs, conforming)
    psi, adjoint = pairs.engine.solve_source_problems(
        pairs.problem, conforming.scalar, shift, pairs.fields, pairs.adjoint, accuracy
    )
    factors = (pairs.eigenvalues + shift)[:, None]
    return psi.scaled(factors), adjoint and adjoint.scaled(factors)


def _source_shift(pairs: DiscreteEigenpairs, conforming: Element) -> float:
    """The multiple of ρ that the source problem adds to c.

    The shift is 0 where a(·, ·) is safely definite. Otherwise it is enough to make the form so, and
    little more.
    """
    problem, values = pairs.problem, pairs.eigenvalues.real
    scale, lowest = problem.summary.scale, values[0]
    floor, _ = potential_range(problem, conforming)
    shift = 0.0
    if pairs.skipped or pairs.near is not None:
        # The solve multiplies pₕ's error along a lower mode j by (λ + shift)/(λⱼ + shift).
        shift = _WINDOW_SHIFT * (abs(pairs.eigenvalues - pairs.floor).max() + scale) - pairs.floor
    elif lowest <= max(0.01 * scale, -0.1 * floor):
        shift = max(abs(lowest), values[-1] - lowest, 10 * scale) - lowest
        shift = shift if problem.floor_is_unknown else min(shift, scale - floor)
    # These quadrature points are not the mixed method's. They may find a well that it missed, or
    # miss the barrier that alone made a(·, ·) definite.
    clearance = scale * global_any(problem.domain.comm, nonsmooth_cells(problem))
    if not (problem.self_adjoint or clearance):
        return shift
    return definite_shift(pairs.engine, problem, conforming, shift - clearance)[0] + clearance


def _bank_weiser_functions(pairs: DiscreteEigenpairs, corrections: Fields) -> Fields:
    """ψ = pₕ + tε for the `corrections` ε, with the paper's t = 1 unless that overshoots by far.

    A full step overshoots on tetrahedra and on irregular meshes, where it can give a worse
    eigenvalue than λₕ. The Rayleigh quotient of pₕ + tε exceeds λₕ by
    (t² curvature − 2t descent) / ‖pₕ + tε‖².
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


def _with_ritz_values(
    pairs: DiscreteEigenpairs,
    psi: Fields,
    adjoint: Fields | None,
    corrections: BankWeiserCorrections | None,
) -> Improvement:
    """Solve the eigenproblem on the span of `psi`, tested with `adjoint` if that is given."""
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
        scales = phases / mass_norms(pairs, psi, weights)
        weights, left = weights * scales, left / scales
    with np.errstate(invalid="ignore", divide="ignore"):
        quotients = np.diag(energy) / np.diag(mass)
    quotients = quotients.real if problem.self_adjoint else quotients
    values = without_rounded_imaginary(problem, values)
    return Improvement(pairs, values, quotients, psi, weights, adjoint, left, corrections)
