"""What the public steps return. Each holds an inner record, which stays private."""

from dataclasses import dataclass, field

import dolfinx
import numpy as np

from rtpost._elements.fields import to_functions
from rtpost._errors import InputError
from rtpost._post.postprocess import Improvement
from rtpost._problem.problem import Problem
from rtpost._spectrum.pairs import Pairs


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
    _pairs: Pairs = field(repr=False)

    def eigenfunctions(self) -> list[dolfinx.fem.Function]:
        """Each pₕ. Collective."""
        return to_functions(self.problem.domain, self._pairs.fields.p, "p")

    def fluxes(self) -> list[dolfinx.fem.Function]:
        """Each uₕ, for a mixed element. Collective."""
        if self._pairs.fields.u is None:
            raise InputError("element 'lagrange' has no flux of its own; postprocess it first")
        return to_functions(self.problem.domain, self._pairs.fields.u, "u")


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
    _improvement: Improvement = field(repr=False)

    def eigenfunctions(self, count: int | None = None) -> list[dolfinx.fem.Function]:
        """The first `count` Ritz functions; ρ-orthonormal if self-adjoint. Collective."""
        return self._improvement.eigenfunctions(slice(count), self._improvement.pairs.element)

    def fluxes(self, count: int | None = None) -> list[dolfinx.fem.Function]:
        """The H(div) fluxes that go with `eigenfunctions`. Collective."""
        return self._improvement.fluxes(slice(count), self._improvement.pairs.element)

    def psi(self) -> list[dolfinx.fem.Function]:
        """Each ψ as the papers define it, neither normalised nor combined. Collective."""
        return to_functions(self.pairs.problem.domain, self._improvement.psi, "psi")


def pairs_of(pairs: Eigenpairs) -> Pairs:
    """The record behind `pairs`."""
    return pairs._pairs


def improvement_of(improved: Improved) -> Improvement:
    """The record behind `improved`."""
    return improved._improvement
