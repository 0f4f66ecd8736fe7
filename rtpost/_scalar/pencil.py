"""A discrete eigenproblem, as the search for its eigenvalues sees it."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from rtpost._linalg.krylov import Effort
from rtpost._linalg.petsc import Resources
from rtpost._mesh.functions.fields import Eigenfields
from rtpost._scalar.problem.scalar_problem import ScalarProblem


class ScalarPencil(Resources, ABC):
    """K x = λ M x, ready to solve with K + shift·M. Its operator is f ↦ p for the load ρf.

    Functions f are *vectors*, and what a solve gives are *solutions*, in layouts that are the
    engine's own. The first axis of either runs over the functions. Under a strong drift, the
    product of vectors is that of the functions times the weight of `balance`.

    The operator's dominant eigenvalues are those nearest to the `pole`, which is −shift. Only a
    complex problem may have a complex one, and `shift` then keeps the real part.
    """

    dimension: int  # how many eigenvalues it has

    def __init__(self, problem: ScalarProblem, shift: complex) -> None:
        super().__init__(problem.domain.comm)
        self.problem, self.shift, self.pole = problem, shift.real, -shift
        self.unit = abs(shift) + problem.summary.scale  # SLEPc likes eigenvalues of about 1

    @abstractmethod
    def transposed(self) -> "ScalarPencil":
        """The pencil of Kᵀ, with the inverse weight. It lives as long as this one."""

    @abstractmethod
    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """The operator's images."""

    @abstractmethod
    def dominant(
        self, count: int, start: np.ndarray, known: np.ndarray | None, effort: Effort
    ) -> np.ndarray:
        """Orthonormal vectors that span the operator's `count` dominant eigenvectors, from SLEPc.

        The `known` ones are deflated. There are fewer if the `effort` does not suffice, and there
        may be more. A real problem gets real vectors.
        """

    @abstractmethod
    def noise(self, seed: int, *, positive: bool = False) -> np.ndarray:
        """One random vector, which may be asked to stand for a mostly `positive` function."""

    @abstractmethod
    def vectors(self, solutions: np.ndarray) -> np.ndarray:
        """The solutions' p."""

    @abstractmethod
    def duals(self, vectors: np.ndarray) -> np.ndarray:
        """The rows whose dot products with other vectors add up, over the ranks, to (|ρ|f, g)."""

    @abstractmethod
    def masses(self, vectors: np.ndarray) -> np.ndarray:
        """The same for (ρf, g), which differs if ρ is complex."""

    @abstractmethod
    def norms(self, solutions: np.ndarray) -> np.ndarray:
        """√(|ρ|p, p̄) for each solution, without the weight."""

    @abstractmethod
    def fields(self, solutions: np.ndarray) -> Eigenfields:
        """The solutions' p and u. The transposed problem's u is A∇p."""

    def energies(self, tests: np.ndarray, trials: np.ndarray) -> np.ndarray | None:
        """a(trialᵢ, testᵢ), if that is more accurate than the eigenvalues that solves give."""
        return None

    def counter(self) -> Callable[[float], int] | None:
        """A function that counts the eigenvalues below a value, if that comes cheap."""
        return None
