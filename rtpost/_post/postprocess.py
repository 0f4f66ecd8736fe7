"""From discrete eigenpairs to better, conforming ones.

For mixed elements this is Kim, "Postprocessing for the Raviart–Thomas mixed finite element
approximation of the eigenvalue problem".
"""

from dataclasses import dataclass, field

import dolfinx
import numpy as np

from rtpost._methods.bases import Fields
from rtpost._methods.canonical import canonical_rotation
from rtpost._methods.conforming import ConformingSolver, grams
from rtpost._methods.eigenpairs import Eigenpairs, without_rounded_imaginary
from rtpost._methods.element import Element
from rtpost._methods.shifts import left_of_spectrum, potential_range
from rtpost._methods.source import density_moments
from rtpost._methods.spaces import to_functions
from rtpost._post.bank_weiser import Enhancement, enhance
from rtpost._post.ritz import quadratic, ritz, two_sided_ritz
from rtpost._problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Improved:
    """Conforming functions ψ, one for each discrete eigenpair, and the eigenvalues that they give.

    Attributes:
        pairs: The discrete eigenpairs.
        eigenvalues: λ̂ₕ, the Ritz values on the span of the ψ's. For a self-adjoint problem they
            are upper bounds. A very coarse mesh may give fewer of them than there are pairs.
        quotients: Each ψ's own Rayleigh quotient, as the papers define λ̂ₕ. A Bank–Weiser
            correction that would overshoot is damped first.
    """

    pairs: Eigenpairs
    eigenvalues: np.ndarray
    quotients: np.ndarray
    _psi: Fields = field(repr=False)
    _weights: np.ndarray = field(repr=False)  # columns that combine the ψ's into Ritz functions
    _adjoint_psi: Fields | None = field(repr=False)
    _adjoint_weights: np.ndarray = field(repr=False)
    _enhancement: Enhancement | None = field(repr=False)

    def eigenfunctions(self, count: int | None = None) -> list[dolfinx.fem.Function]:
        """The first `count` Ritz functions; ρ-orthonormal if self-adjoint. Collective."""
        return self._functions(self._psi, count, "p")

    def fluxes(self, count: int | None = None) -> list[dolfinx.fem.Function]:
        """The H(div) fluxes that go with `eigenfunctions`. Collective."""
        flux = self._enhancement.flux if self._enhancement else self.pairs._fields.u
        assert flux is not None
        return self._functions(flux, count, "u")

    def psi(self) -> list[dolfinx.fem.Function]:
        """Each ψ as the papers define it, neither normalised nor combined. Collective."""
        return to_functions(self.pairs.problem.domain, self._psi, "psi")

    def _functions(
        self, fields: Fields, count: int | None, name: str
    ) -> list[dolfinx.fem.Function]:
        domain = self.pairs.problem.domain
        return to_functions(domain, fields.combined(self._weights[:, :count]), name)


def improve(pairs: Eigenpairs) -> Improved:
    """The conforming functions ψ of `pairs`, and their Ritz values."""
    problem, comm = pairs.problem, pairs.problem.domain.comm
    enhancement = None if pairs._element.mixed else enhance(pairs)
    psi, adjoint = (enhancement.functions, None) if enhancement else _source_solves(pairs)
    energy, mass = grams(problem, adjoint or psi, psi)
    if adjoint is None:
        values, weights = ritz(comm, energy, mass)
        left = weights = weights @ canonical_rotation(problem, values, psi, weights)
    else:
        values, weights, left = two_sided_ritz(comm, energy, mass)
        phases = np.diag(canonical_rotation(problem, values, psi, weights))
        scales = phases / norms(problem, psi, weights)
        weights, left = weights * scales, left / scales
    with np.errstate(invalid="ignore", divide="ignore"):
        quotients = np.diag(energy) / np.diag(mass)
    values = without_rounded_imaginary(problem, values)
    return Improved(pairs, values, quotients, psi, weights, adjoint, left, enhancement)


def norms(problem: Problem, functions: Fields, weights: np.ndarray) -> np.ndarray:
    """The ρ-weighted norms of `functions.combined(weights)`, which may be complex."""
    conjugates = Fields(functions.basis, functions.coefficients.conj())
    return np.sqrt(quadratic(grams(problem, conjugates, functions)[1], weights).real)


def _source_solves(pairs: Eigenpairs) -> tuple[Fields, Fields | None]:
    """Solve a(ψ, φ) = λₕ(ρpₕ, φ) in P_{k+2}, and its transpose, with one factorisation."""
    problem, element = pairs.problem, pairs._element
    conforming = Element("lagrange", element.order + 2, element.dim)
    basis, shift = conforming.scalar, _shift(pairs, conforming)
    factors = (pairs.eigenvalues + shift)[:, None, None]
    with ConformingSolver(problem, basis, shift, solves=len(factors)) as solver:

        def solved(p: Fields, *, transposed: bool) -> Fields:
            loads = factors * density_moments(problem, p, basis)
            return Fields(basis, solver.solve(loads, transposed=transposed))

        psi = solved(pairs._fields.p, transposed=False)
        return psi, solved(pairs._adjoint.p, transposed=True) if pairs._adjoint else None


def _shift(pairs: Eigenpairs, conforming: Element) -> float:
    """0 where a(·, ·) is safely definite. Otherwise enough to make it so, and little more."""
    problem, values = pairs.problem, pairs.eigenvalues.real
    scale, lowest = problem._survey.scale, values[0]
    floor, _ = potential_range(problem, conforming)
    shift = 0.0
    if lowest <= max(0.01 * scale, -0.1 * floor):
        shift = max(abs(lowest), values[-1] - lowest, 10 * scale) - lowest
        shift = shift if problem._negative_robin else min(shift, scale - floor)
    if not problem.self_adjoint:
        return shift
    # These quadrature points are not the mixed method's, and may find a well that it missed.
    return left_of_spectrum(problem, conforming, shift)[0]
