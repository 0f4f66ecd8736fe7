"""What the eigensolver, the postprocess and the estimates ask of an engine.

An *engine* is a module with the functions of `Engine`. `ufl.engine` compiles `rtpost.forms`, and
`batched` computes the same integrals as matrix products; see docs/forms.md#the-two-engines. Each
poses its discrete eigenproblem as a `ScalarPencil`.
"""

from abc import abstractmethod
from typing import NamedTuple, Protocol

import numpy as np

from rtpost._linalg.pencil import Pencil, PencilProperties
from rtpost._mesh.elements import Basis
from rtpost._mesh.functions.fields import Eigenfields, Fields
from rtpost._scalar.cells.rounding import eigenvalue_rounding, thin_cell_rounding
from rtpost._scalar.element import Element
from rtpost._scalar.problem.scalar_problem import ScalarProblem

RITZ_ROUNDING = 100 * np.finfo(float).eps  # a Ritz value's error, relative to its terms


class ScalarPencil(Pencil):
    """The discrete eigenproblem of a `problem` in an `element`.

    Its operator is f ↦ p, for the shifted problem with the load ρf. M is the matrix of (ρ·, ·), and
    |M| that of (|ρ|·, ·). Under a strong drift, the weight of the vectors is e^φ of `drift_weight`;
    otherwise it is 1.
    """

    problem: ScalarProblem
    element: Element

    @abstractmethod
    def transposed(self) -> "ScalarPencil":
        """The pencil of Kᵀ, with the inverse weight. It lives as long as this one."""

    @abstractmethod
    def fields(self, solutions: np.ndarray) -> Eigenfields:
        """The functions p and u that `solutions` hold. The transposed problem's u is A∇p."""

    def energies(self, tests: np.ndarray, trials: np.ndarray) -> np.ndarray | None:
        """a(trialᵢ, testᵢ) for solutions, or None if the eigensolver's values are as accurate."""
        return None


def pencil_properties(problem: ScalarProblem) -> PencilProperties:
    """What the eigensolver must know of `problem`, with either engine."""
    return PencilProperties(
        problem.domain.comm,
        real=problem.dtype is float,
        hermitian=problem.self_adjoint,
        scale=problem.summary.scale,
        rounding=lambda: eigenvalue_rounding(problem) + thin_cell_rounding(problem),
    )


class CellTerms(NamedTuple):
    """The terms of a(p, q), and the mass, for pairs of functions. Each is (modes, cells)."""

    diffusion: np.ndarray  # (A∇p, ∇q)
    drift: np.ndarray  # (b p, ∇q)
    reaction: np.ndarray  # (c p, q)
    robin: np.ndarray  # ⟨αp, q⟩
    mass: np.ndarray  # (ρp, q) + ⟨σp, q⟩


class PostprocessDistances(NamedTuple):
    """Squared distances between discrete eigenpairs and their functions ψ. Each is (modes, cells).

    A conforming element has no uₕ, so the terms with uₕ are left out.
    """

    flux: np.ndarray  # `forms.eta_u_squared`
    scalar: np.ndarray  # `forms.eta_p_squared`
    signed: np.ndarray  # `forms.raw_error`
    energy: np.ndarray  # `forms.postprocess_indicator`


class BankWeiserCorrections(NamedTuple):
    """The solutions ε of Bank and Weiser's local problems, one for each mode."""

    functions: Fields  # ε, averaged at the nodes so that it is continuous
    flux: Fields  # A∇pₕ, with its normal components averaged on facets
    energies: np.ndarray  # ‖∇ε‖²_A before the averaging, as (modes, cells)


class Engine(Protocol):
    """The operations that depend on how the equations are evaluated. All are collective.

    No product takes a conjugate, and (ρ·, ·) includes the mass on Steklov facets.
    """

    def pencil(
        self,
        problem: ScalarProblem,
        element: Element,
        shift: complex,
        solves: int,
        *,
        inside: bool = False,
    ) -> ScalarPencil:
        """The discrete eigenproblem, ready for about so many `solves` with K + shift·M.

        The point −shift must lie to the left of the spectrum, unless `inside` is set.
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
        right: Eigenfields,
        left: Eigenfields | None,
        accuracy: float,
    ) -> tuple[Fields, Fields | None]:
        """ψ in `basis` with a(ψ, φ) + shift·(ρψ, φ) = (ρp, φ), for the `right` eigenfunctions p.

        The second result solves the transposed problem for the `left` ones, if they are given.
        An iterative solve may stop at the relative error `accuracy`.
        """

    def corrections(
        self, problem: ScalarProblem, element: Element, values: np.ndarray, p: Fields
    ) -> BankWeiserCorrections:
        """The solutions of `forms.bank_weiser` for the conforming eigenpairs (`values`, `p`)."""

    def gram_matrices(self, problem: ScalarProblem, test: Fields, trial: Fields) -> np.ndarray:
        """The matrices a(trialⱼ, testᵢ) and (ρ trialⱼ, testᵢ), as (2, i, j)."""

    def cell_terms(
        self, problem: ScalarProblem, test: Fields, trial: Fields, finer: int = 0
    ) -> CellTerms:
        """The terms of a(trialᵢ, testᵢ) and (ρ trialᵢ, testᵢ) by cell.

        The degree of the quadrature rule is raised by `finer`.
        """

    def exponential_moments(
        self, problem: ScalarProblem, fields: Fields, origin: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        """The integrals (functions, slopes) of each function times exp(slope·(x − origin))."""

    def postprocess_distances(
        self,
        problem: ScalarProblem,
        values: np.ndarray,
        fields: Eigenfields,
        psi: Fields,
        *,
        transposed: bool = False,
    ) -> PostprocessDistances:
        """The distances between the discrete eigenpairs (`values`, `fields`) and their `psi`."""

    def vertex_averages(self, problem: ScalarProblem, p: Fields) -> Fields:
        """Λₕp: the P₁ functions whose vertex values are p's means over the patches."""

    def residual_indicators(self, problem: ScalarProblem, u: Fields, p: Fields) -> np.ndarray:
        """`forms.residual_indicator` for each mixed eigenfunction, as (modes, cells)."""

    def geometric_rounding(
        self, problem: ScalarProblem, psi: Fields, values: np.ndarray
    ) -> np.ndarray:
        """How far thin cells and rounded coordinates may have moved the Ritz `values` of `psi`."""
