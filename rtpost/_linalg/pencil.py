"""`Pencil`: a discrete eigenproblem at one shift, as the searches for its eigenvalues see it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from rtpost._linalg.krylov import KrylovSettings
from rtpost._linalg.petsc import Resources

# Gives the number of eigenvalues below a value, by an inertia.
type InertiaCounter = Callable[[float], int]


@dataclass(frozen=True)
class PencilProperties:
    """What the searches must know of an eigenproblem K x = λ M x, whatever the shift."""

    comm: MPI.Comm
    real: bool  # whether K and M are real
    hermitian: bool  # whether K and M are Hermitian, and M is positive semidefinite
    scale: float  # a small but typical distance between low eigenvalues
    rounding: Callable[[], float]  # about how far rounding in K may move an eigenvalue; collective


class Pencil(Resources, ABC):
    """K x = λ M x, ready to apply the shift-and-invert operator T = (K + shift·M)⁻¹ M.

    T has the eigenvalues 1/(λ − pole), where the `pole` is −shift, so its dominant ones belong to
    the λ nearest to the pole. Only a complex problem may have a complex pole, and the attribute
    `shift` then keeps the real part.

    T acts on *vectors*, and a solve gives *solutions*, which may hold more unknowns, such as a
    flux. A subclass chooses both layouts; the first axis of either runs over the functions.
    Vectors have the inner product xᴴ|M|y, where |M| is M if that is semidefinite, and otherwise a
    semidefinite matrix of like size. To improve the conditioning, a vector may be its function
    times a positive *weight*.
    """

    dimension: int  # the number of finite eigenvalues

    def __init__(self, properties: PencilProperties, shift: complex) -> None:
        super().__init__(properties.comm)
        self.real, self.hermitian = properties.real, properties.hermitian
        self.rounding = properties.rounding
        self.shift, self.pole = shift.real, -shift
        # SLEPc gets T times this, since it works best with eigenvalues of about 1.
        self.operator_scale = abs(shift) + properties.scale

    @abstractmethod
    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """The solutions y of (K + shift·M) y = M x, for each of the `vectors` x."""

    @abstractmethod
    def vectors(self, solutions: np.ndarray) -> np.ndarray:
        """The vectors that `solutions` hold, so that T x is `vectors(solve(x))`."""

    @abstractmethod
    def dominant(
        self, count: int, start: np.ndarray, known: np.ndarray | None, settings: KrylovSettings
    ) -> np.ndarray:
        """Orthonormal vectors that span the `count` dominant eigenvectors of T, from SLEPc.

        The iteration begins at the vector `start`, and the `known` vectors are deflated. There are
        fewer than `count` if the `settings` do not suffice, and there may be more. A real problem
        gets real vectors.
        """

    @abstractmethod
    def random_vector(self, seed: int, *, positive: bool = False) -> np.ndarray:
        """One random vector, as a row. If `positive`, it stands for a mostly positive function."""

    @abstractmethod
    def duals(self, vectors: np.ndarray) -> np.ndarray:
        """|M|x for each vector x. Its dot products, summed over the ranks, are inner products."""

    @abstractmethod
    def masses(self, vectors: np.ndarray) -> np.ndarray:
        """M x for each vector x."""

    @abstractmethod
    def norms(self, solutions: np.ndarray) -> np.ndarray:
        """√(yᴴ|M|y) for each solution y, without the weight."""

    def inertia_counter(self) -> InertiaCounter | None:
        """A function that counts the eigenvalues below a value, or None unless that is cheap."""
        return None
