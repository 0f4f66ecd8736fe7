"""The operations of Kim's method. `_plain` does them by the UFL forms, and `_batched` quickly.

An engine is a module with these functions, all collective. Arrays by cell are (modes, cells).
"""

from typing import NamedTuple, Protocol

import numpy as np

from rtpost._mesh.functions.fields import Eigenfields, Fields
from rtpost._mesh.primitives.bases import Basis
from rtpost._scalar.element import Element
from rtpost._scalar.pencil import ScalarPencil
from rtpost._scalar.problem.scalar_problem import ScalarProblem

RITZ_ROUNDING = 100 * np.finfo(float).eps  # of a Ritz value, relative to the terms that make it up


class CellTerms(NamedTuple):
    """The parts of a(trial, test), and (ρ trial, test), by cell."""

    diffusion: np.ndarray
    drift: np.ndarray
    reaction: np.ndarray
    robin: np.ndarray
    mass: np.ndarray


class PostprocessDistances(NamedTuple):
    """Squared distances between discrete eigenpairs and their ψ's, by cell. Without uₕ, less."""

    flux: np.ndarray  # `forms.eta_u_squared`
    scalar: np.ndarray  # `forms.eta_p_squared`
    signed: np.ndarray  # `forms.raw_error`
    energy: np.ndarray  # `forms.postprocess_indicator`


class BankWeiserCorrections(NamedTuple):
    """Bank and Weiser's ε averaged at the nodes, the mean flux, and ‖∇ε‖²_A by cell."""

    functions: Fields
    flux: Fields
    energies: np.ndarray


class Engine(Protocol):
    """No product below takes a conjugate, and (ρ·, ·) includes the mass on Steklov facets."""

    def pencil(
        self,
        problem: ScalarProblem,
        element: Element,
        shift: complex,
        solves: int,
        *,
        inside: bool = False,
    ) -> ScalarPencil:
        """The discrete eigenproblem, for about so many `solves`.

        Unless it is `inside` the spectrum, −shift is to the left of it.
        """

    def count_eigenvalues(self, problem: ScalarProblem, element: Element, value: float) -> int:
        """How many discrete eigenvalues of a self-adjoint problem lie below `value`."""

    def is_definite(self, problem: ScalarProblem, element: Element, shift: float) -> bool:
        """Whether all discrete eigenvalues of a self-adjoint problem are shown to exceed −shift."""

    def solve_source_problems(
        self,
        problem: ScalarProblem,
        basis: Basis,
        shift: float,
        fields: Eigenfields,
        adjoint: Eigenfields | None,
    ) -> tuple[Fields, Fields | None]:
        """ψ with a(ψ, φ) + shift·(ρψ, φ) = (ρp, φ), and the same transposed for `adjoint`."""

    def corrections(
        self, problem: ScalarProblem, element: Element, values: np.ndarray, p: Fields
    ) -> BankWeiserCorrections:
        """The solutions of `forms.bank_weiser`."""

    def gram_matrices(self, problem: ScalarProblem, test: Fields, trial: Fields) -> np.ndarray:
        """The matrices a(trialⱼ, testᵢ) and (ρ trialⱼ, testᵢ), stacked."""

    def cell_terms(
        self, problem: ScalarProblem, test: Fields, trial: Fields, finer: int = 0
    ) -> CellTerms:
        """Those matrices' diagonals, by a rule that is so many degrees `finer`."""

    def exponential_moments(
        self, problem: ScalarProblem, fields: Fields, origin: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        """The integrals (fields, slopes) of each function times exp(slope·(x − origin))."""

    def postprocess_distances(
        self,
        problem: ScalarProblem,
        values: np.ndarray,
        fields: Eigenfields,
        psi: Fields,
        *,
        transposed: bool = False,
    ) -> PostprocessDistances:
        """The distances between the discrete eigenpairs and their ψ's."""

    def vertex_averages(self, problem: ScalarProblem, p: Fields) -> Fields:
        """Λₕp: the P₁ functions whose vertex values are p's means over the patches."""

    def residual_indicators(self, problem: ScalarProblem, u: Fields, p: Fields) -> np.ndarray:
        """`forms.residual_indicator` by cell."""

    def geometric_rounding(
        self, problem: ScalarProblem, psi: Fields, values: np.ndarray
    ) -> np.ndarray:
        """How far thin cells and rounded coordinates may have moved the Ritz `values` of `psi`."""
