"""Pencils that are not Hermitian: the eigenpairs nearest to a target, and their left eigenvectors.

No inertia can count their eigenvalues. See docs/methods.md#finding-eigenvalues-inside-the-spectrum.
"""

import numpy as np
import scipy

from rtpost._linalg.eigensolver import Eigensolver, RitzPairs
from rtpost._linalg.pencil import Pencil
from rtpost._linalg.ritz import by_real_part
from rtpost._runtime.errors import SolverError
from rtpost._runtime.parallel import global_sum

_MAX_SEARCHED = 500  # eigenvalues, beyond four for each wanted one


def nearest_to_target(
    pencil: Pencil, target: complex, count: int, spare: int
) -> tuple[RitzPairs, np.ndarray]:
    """Eigenpairs around the pole, and the indices of the `count` + `spare` nearest to `target`.

    The search widens until no eigenvalue outside it can be among the `count` nearest. The indices
    come by increasing real part, and for a real pencil they include each value's conjugate.
    """
    pole, searched = pencil.pole, count + spare + 1
    while True:
        pairs = Eigensolver(pencil).nearest(min(searched, pencil.dimension))
        distances = abs(pairs.values - target)
        nearest = np.argsort(distances, kind="stable")[: count + spare]
        covered = abs(pairs.values[-1] - pole) - abs(target - pole)  # a radius around the target
        if searched >= pencil.dimension or distances[nearest[count - 1]] <= covered:
            break
        if searched > 4 * count + _MAX_SEARCHED:
            raise SolverError(
                f"none of the {searched} eigenvalues nearest to {pole:.6g} is surely among "
                f"those nearest to {target:.6g}; choose a target nearer to the spectrum"
            )
        searched *= 2
    if pencil.real:  # conjugates stay together, so that real functions span them
        conjugates = abs(pairs.values[:, None] - pairs.values[nearest].conj()).argmin(0)
        nearest = np.union1d(nearest, conjugates)
    return pairs, nearest[by_real_part(pairs.values[nearest])]


def biorthonormal_solutions(
    pencil: Pencil, transposed: Pencil, pairs: RitzPairs, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The right and the left eigenvectors of the `chosen` ones of `pairs`, as solutions.

    The right ones x have the norm 1, without the weight. The left ones y are eigenvectors of
    `transposed`, the pencil of Kᵀ at the same pole, with yᵢᵀ M xⱼ = δᵢⱼ.
    """
    adjoint = Eigensolver(transposed).nearest(min(chosen.max() + 1, pencil.dimension))
    _, partners = scipy.optimize.linear_sum_assignment(
        abs(pairs.values[chosen, None] - adjoint.values)
    )
    right, left = pairs.solutions[chosen], adjoint.solutions[partners]
    if not pairs.values[chosen].imag.any() and pencil.real:
        # Rounding can turn a double eigenvalue into a conjugate pair, whose real parts coincide.
        right, left = right.real, left.real + left.imag
    pairing = global_sum(
        pencil.comm, transposed.vectors(left) @ pencil.masses(pencil.vectors(right)).T
    )
    norms = np.diag(pencil.norms(right))
    return (
        np.tensordot(np.linalg.inv(norms), right, 1),
        np.tensordot(norms @ np.linalg.inv(pairing), left, 1),
    )
