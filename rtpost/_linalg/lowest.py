"""The lowest eigenpairs of a Hermitian pencil, from a pole below its spectrum.

Krylov–Schur is slow for *crowded* eigenvalues, which are close together compared with their
distance from the pole. See docs/methods.md#finding-the-lowest-eigenvalues.
"""

from collections.abc import Callable

import numpy as np

from rtpost._linalg.eigensolver import EIGENVECTOR_ACCURACY, ROUGH_ACCURACY, Eigensolver, RitzPairs
from rtpost._linalg.pencil import Pencil

MAX_SHIFT_MOVES = 8  # each costs a factorisation
_CROWDED = 1.5  # all are crowded if the last is less than so many times as far off as the first
_APPROACH = 0.98  # the share of its distance from the lowest eigenvalue that the pole moves
_SPARE_ACCURACY = 0.01  # relative to a spare eigenvalue's distance from the wanted ones


def lowest_hermitian_pairs[P: Pencil](
    pencil: P,
    pencil_at: Callable[[float], P],
    is_definite: Callable[[float], bool],
    wanted: int,
    count: int,
    *,
    rough: float | None = None,
    all_copies: bool = True,
) -> tuple[P, RitzPairs | None]:
    """The lowest `count` eigenpairs, and the pencil whose solutions they hold.

    The pole of `pencil` must lie below the spectrum. If all the eigenvalues are crowded, the pole
    moves up: `is_definite(shift)` tells whether K + shift·M is still positive definite, and then
    `pencil` is destroyed for `pencil_at(shift)`. The caller must destroy what `pencil_at` makes.

    The first `wanted` pairs are accurate. The others are *spare*, and are rough if they are
    crowded. No copy of a multiple eigenvalue is missed among the accurate pairs, or, unless
    `all_copies`, among the wanted. A `rough` accuracy of the eigenvectors, if given, replaces the
    usual one, and then no copies are sought.

    The pairs are None if they converge slowly and inertia counts are cheap. The search in
    `interior.py`, which gives each crowd a pole of its own, is then quicker.
    """
    for moves_left in range(MAX_SHIFT_MOVES, -1, -1):
        solver = Eigensolver(pencil, rough or EIGENVECTOR_ACCURACY)
        known, accurate = solver.subspace(count), count
        if len(known) >= count:
            break
        first_look = solver.rough_pairs(max(count, 2), known, ROUGH_ACCURACY)
        distances = first_look.values + pencil.shift
        nearer = pencil.shift - _APPROACH * distances[0]
        crowded = distances[-1] < _CROWDED * distances[0]
        if not (moves_left and crowded and is_definite(nearer)):
            # Accurate pairs reach up to a gap, beyond which rough ones cannot disturb the wanted.
            accuracies = _SPARE_ACCURACY * (1 - distances[wanted - 1] / distances[:count])
            accurate = max(int(np.sum(accuracies < ROUGH_ACCURACY / 100)), len(known))
            break
        pencil.destroy()
        pencil = pencil_at(nearer)

    if len(known) < accurate and pencil.inertia_counter():
        known = solver.subspace(accurate, wide=True)
        if len(known) < accurate:
            return pencil, None
    subspace = known if len(known) >= accurate else solver.subspace(accurate, patient=True)
    pairs = solver.ritz_pairs(subspace, min(len(subspace), count))
    if rough is None:
        leading = None if all_copies else wanted
        pairs = solver.with_missed_copies(pairs, pencil.inertia_counter(), leading)
    if (accurate := len(pairs.values)) >= count:
        return pencil, pairs

    # Only spare pairs are left, and the first look may have given them well enough.
    if pairs.subspace is known and accuracies[accurate] >= ROUGH_ACCURACY:
        return pencil, first_look
    accuracy = min(accuracies[accurate], ROUGH_ACCURACY)
    return pencil, solver.rough_pairs(count, pairs.subspace, accuracy)
