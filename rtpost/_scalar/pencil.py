"""`ScalarPencil`: what an engine's discrete eigenproblem offers beyond a general `Pencil`."""

from abc import abstractmethod

import numpy as np

from rtpost._linalg.pencil import Pencil, PencilProperties
from rtpost._mesh.functions.fields import Eigenfields
from rtpost._scalar.cells.a_priori import eigenvalue_rounding, thin_cell_rounding
from rtpost._scalar.problem.scalar_problem import ScalarProblem


class ScalarPencil(Pencil):
    """The pencil of a `problem`. Its operator is f ↦ p, for the shifted problem with the load ρf.

    M is the matrix of (ρ·, ·), and |M| that of (|ρ|·, ·). Under a strong drift, the weight of the
    vectors is e^φ of `drift_weight`; otherwise it is 1.
    """

    problem: ScalarProblem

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
