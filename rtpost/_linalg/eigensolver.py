"""The eigenpairs of a pencil, with checked residuals, and a search for missed multiple ones.

`Eigensolver` finds those nearest to the pole. Two searches build on it:

- `lowest_hermitian_pairs`, from a pole below the spectrum. Krylov–Schur is slow for *crowded*
  eigenvalues, which are close together compared with their distance from the pole, so the pole may
  move. See docs/methods.md#finding-the-lowest-eigenvalues.
- `nearest_to_target`, for pencils that are not Hermitian, whose eigenvalues no inertia can count.
  See docs/methods.md#finding-eigenvalues-inside-the-spectrum.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.linalg

from rtpost._linalg.krylov import KrylovSettings
from rtpost._linalg.pencil import InertiaCounter, Pencil
from rtpost._linalg.ritz import by_real_part, clusters
from rtpost._runtime.errors import SolverError
from rtpost._runtime.parallel import global_sum

logger = logging.getLogger("rtpost")

EIGENVECTOR_ACCURACY = 1e-9  # relative, unless less will do; eigenvalues get its square
ROUGH_ACCURACY = 3e-3  # of eigenvectors, in a first look at a spectrum that may be crowded
NOT_FOUND = "an inertia shows an eigenvalue that the eigensolver cannot find"
_MANY_PAIRS = 12  # beyond which a failed search costs far more than a few inertia counts
SOLVES_PER_PAIR = 4  # about how many linear solves an eigenpair costs
_SOLVES_TO_START = 10  # and how many more a whole search costs
_MAX_RESIDUAL = 1e-6  # relative; an eigenpair fails beyond this and ten times its accuracy
_FEW_RESTARTS = 8  # of Krylov–Schur, within which well separated eigenvalues converge
_MAX_RESTARTS = 400  # before a search fails
_WIDE_BASIS = 60  # Krylov vectors, for a crowded spectrum
_CLUSTER_WIDTH = 1e-7  # relative to the distance from the pole
_CLEAR_GAP = 1e3  # times a cluster's width, or the rounding: a gap in which an inertia is sure
_FAR_OFF = 0.7  # the known eigenvalues' distance over the next one's, below which none is missed

# For `lowest_hermitian_pairs` and `nearest_to_target`.
MAX_SHIFT_MOVES = 8  # each costs a factorisation
_CROWDED = 1.5  # all are crowded if the last is less than so many times as far off as the first
_APPROACH = 0.98  # the share of its distance from the lowest eigenvalue that the pole moves
_SPARE_ACCURACY = 0.01  # relative to a spare eigenvalue's distance from the wanted ones
_MAX_SEARCHED = 500  # eigenvalues, beyond four for each wanted one


@dataclass(frozen=True)
class RitzPairs:
    """Eigenvalues, nearest to the pole first, and their solutions, whose vectors have norm 1."""

    values: np.ndarray
    solutions: np.ndarray
    subspace: np.ndarray  # the orthonormal vectors from which they were extracted
    rough: int = 0  # how many of the last are less accurate, and may lack copies

    @property
    def all_rough(self) -> bool:
        """Whether the pairs only show about where the eigenvalues lie."""
        return self.rough == len(self.values)


class Eigensolver:
    """Finds eigenpairs of `pencil`, with eigenvectors of the relative `accuracy`, and checks them.

    `nearest` does all the steps: `subspace`, `ritz_pairs` and `with_missed_copies`.
    """

    def __init__(self, pencil: Pencil, accuracy: float = EIGENVECTOR_ACCURACY) -> None:
        self._pencil, self._accuracy = pencil, accuracy

    def nearest(self, count: int) -> RitzPairs:
        """The `count` eigenpairs nearest to the pole, with every copy of a multiple eigenvalue."""
        if len(known := self.subspace(count)) < count:
            known = self.subspace(count, patient=True)
        return self.with_missed_copies(self.ritz_pairs(known, count), None)

    def within(self, radius: float, count: int) -> RitzPairs | None:
        """The `count` eigenpairs within `radius` of the pole, or None unless they converge soon."""
        settings = KrylovSettings(self._accuracy, _FEW_RESTARTS, _WIDE_BASIS // 2)
        pencil, inside = self._pencil, -1
        if count == 1:
            known = self.subspace(1)
        else:  # close eigenvalues converge slowly in a narrow basis
            known = pencil.dominant(count, pencil.random_vector(0), None, settings)
        while len(known) >= count:
            pairs, before = self.ritz_pairs(known, count), inside
            inside = int(np.sum(abs(pairs.values - pencil.pole) <= radius))
            if inside == count:
                return pairs
            if inside == before or len(known) >= pencil.dimension:
                break
            start = pencil.random_vector(len(known))
            known = np.concatenate([known, pencil.dominant(count - inside, start, known, settings)])
        return None

    def rough_pairs(self, count: int, known: np.ndarray | None, accuracy: float) -> RitzPairs:
        """The eigenpairs in the subspace `known`, and more up to `count` of a lower `accuracy`."""
        known = self._pencil.random_vector(0)[:0] if known is None else known
        if len(known) < count:
            known = np.concatenate([known, self._beyond(known, count - len(known), accuracy)])
        return self.ritz_pairs(known, count, accuracy)

    def subspace(self, count: int, *, wide: bool = False, patient: bool = False) -> np.ndarray:
        """Orthonormal vectors that span the eigenvectors nearest to the pole.

        If `patient`, there are `count` or more. Otherwise there are as many as converge within a
        few restarts, for which a `wide` Krylov basis helps.
        """
        restarts = _MAX_RESTARTS if patient else _FEW_RESTARTS
        settings = KrylovSettings(self._accuracy, restarts, _WIDE_BASIS * (wide or patient))
        # A first eigenfunction is positive. A coarser mesh's eigenvectors would be a better start,
        # but save little: most jobs take one solve, or two.
        start = self._pencil.random_vector(0, positive=count == 1)
        found = self._pencil.dominant(count, start, None, settings)
        return _require_converged(count, found) if patient else found

    def ritz_pairs(self, subspace: np.ndarray, count: int, accuracy: float = 0.0) -> RitzPairs:
        """The `count` eigenpairs in `subspace` nearest to the pole; one more to keep a conjugate.

        Raises unless their residuals fit the solver's accuracy, or the lower `accuracy` given.
        """
        inverses, weights, solutions, images = self._projected_eigenpairs(subspace)
        order, real = np.argsort(-abs(inverses)), self._pencil.real
        if len(order) > count and inverses[order[count - 1]].imag and real:
            count += inverses[order[count]] == inverses[order[count - 1]].conjugate()
        inverses, weights = inverses[order[:count]], weights[:, order[:count]]
        if not inverses.imag.any() and real:
            inverses, weights = inverses.real, weights.real
        images = weights.T @ images
        norms = self._norms(images)
        residuals = self._norms(images - (weights * inverses).T @ subspace)
        allowed = max(_MAX_RESIDUAL, 10 * self._accuracy, 10 * accuracy)
        if not (residuals <= allowed * norms + 1e-12 * norms[0]).all():
            raise SolverError(
                f"an eigenpair has a relative residual of {np.max(residuals / norms):.1e}, "
                "so the eigensolver's answer cannot be trusted"
            )
        solutions = np.tensordot(weights / norms, solutions, (0, 0))
        return RitzPairs(1 / inverses + self._pencil.pole, solutions, subspace)

    def with_missed_copies(
        self, pairs: RitzPairs, count_below: InertiaCounter | None, leading: int | None = None
    ) -> RitzPairs:
        """As many eigenpairs as `pairs`, with the copies of multiple ones that were missed put in.

        `count_below` counts the eigenvalues below a value by an inertia. Without it, a deflated
        search shows whether one is missing. If `leading` is given, only what belongs among so many
        of the first eigenpairs is sought.
        """
        pencil, count, shift = self._pencil, len(pairs.values), -self._pencil.pole
        while len(known := pairs.subspace) < pencil.dimension:
            radius, inside = _before_last_cluster(pairs.values[:leading], shift, _CLUSTER_WIDTH)
            if not inside or (count_below and count_below(radius - shift.real) == inside):
                break
            start = None
            if pencil.hermitian and not count_below:
                span = self._beyond(known, 1, ROUGH_ACCURACY)  # its rows come in no order
                inverses, weights, _, _ = self._projected_eigenpairs(span)
                start = weights[:, -1:].T @ span
                if inverses[-1] * radius < _FAR_OFF:
                    break  # all that is left lies far off, where it may be slow to resolve
            more = self._beyond(known, 1, self._accuracy, start)
            wider = self.ritz_pairs(np.concatenate([known, more]), count)
            if np.sum(abs(wider.values + shift) < radius) == inside:
                # Rounding may have moved the inertia, but not to the middle of a clear gap.
                rounding = pencil.rounding() + np.finfo(float).eps * abs(shift)
                width = _CLEAR_GAP * max(_CLUSTER_WIDTH, rounding / abs(pairs.values[-1] + shift))
                radius, inside = _before_last_cluster(pairs.values[:leading], shift, width)
                middle = (radius + abs(pairs.values[inside - 1] + shift)) / 2
                if inside and count_below and count_below(middle - shift.real) != inside:
                    raise SolverError(NOT_FOUND)
                break
            logger.info("the eigensolver had missed an eigenvalue, which is now found")
            pairs = wider
        return pairs

    def _beyond(
        self, known: np.ndarray, count: int, accuracy: float, start: np.ndarray | None = None
    ) -> np.ndarray:
        """Vectors that span the next `count` eigenvectors, or more, that are not in `known`."""
        # The first start vector has no part along what it missed, so this must be another.
        start = self._pencil.random_vector(len(known)) if start is None else start
        # Complex eigenvalues often have the same size, and a narrow basis cannot part them.
        basis = 0 if self._pencil.hermitian else _WIDE_BASIS // 2
        search = partial(self._pencil.dominant, count, start, known)
        if len(found := search(KrylovSettings(accuracy, 4 * _FEW_RESTARTS, basis))) < count:
            found = search(KrylovSettings(accuracy, _MAX_RESTARTS, _WIDE_BASIS))
        return _require_converged(count, found)

    def _projected_eigenpairs(
        self, subspace: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Rayleigh–Ritz for the pencil's operator T on the orthonormal rows x of `subspace`.

        Returns the Ritz values 1/(λ − pole), the weights of the rows in each Ritz vector as
        columns, and each row's solution and image T x.
        """
        comm = self._pencil.comm
        solutions = self._pencil.solve(subspace)
        images = self._pencil.vectors(solutions)
        projected = global_sum(comm, subspace.conj() @ self._pencil.duals(images).T)
        if not np.isfinite(projected).all():
            raise SolverError("the eigensolver met NaN; are the coefficients finite everywhere?")
        solve = scipy.linalg.eigh if self._pencil.hermitian else np.linalg.eig
        # LAPACK may answer differently on different processors, and all ranks must agree.
        inverses, weights = comm.bcast(tuple(solve(projected)))
        return inverses, weights, solutions, images

    def _norms(self, vectors: np.ndarray) -> np.ndarray:
        """The norms of `vectors` in the pencil's inner product, which includes the weight."""
        squares = np.vecdot(vectors, self._pencil.duals(vectors)).real
        return np.sqrt(abs(global_sum(self._pencil.comm, squares)))


def expected_solves(count: int) -> int:
    """About how many linear solves `count` eigenpairs take, for the choice of a linear solver."""
    return _SOLVES_TO_START + SOLVES_PER_PAIR * count


def lowest_hermitian_pairs[P: Pencil](
    pencil: P,
    pencil_at: Callable[[float], P],
    is_definite: Callable[[float], bool],
    wanted: int,
    count: int,
    *,
    accuracy: float = EIGENVECTOR_ACCURACY,
    ceiling: float = -np.inf,
    all_copies: bool = True,
) -> tuple[P, RitzPairs]:
    """The lowest `count` eigenpairs, and the pencil whose solutions they hold.

    The pole of `pencil` must lie below the spectrum. If all the eigenvalues are crowded, the pole
    moves up: `is_definite(shift)` tells whether K + shift·M is still positive definite, and then
    `pencil` is destroyed for `pencil_at(shift)`. The caller must destroy what `pencil_at` makes.

    The first `wanted` eigenvectors have the relative `accuracy`. The others are *spare*, and are
    rough if they are crowded. No copy of a multiple eigenvalue is missed among the accurate pairs,
    or, unless `all_copies`, among the wanted. If at most `count` eigenvalues are known to lie below
    a `ceiling`, and so many are found there, no copies need be sought.

    All pairs are rough if they converge slowly and inertia counts are cheap. The search in
    `interior.py`, which gives each crowd a pole of its own, is then quicker.
    """
    for moves_left in range(MAX_SHIFT_MOVES, -1, -1):
        solver = Eigensolver(pencil, accuracy)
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
        if accurate - len(known) < _MANY_PAIRS:
            known = solver.subspace(accurate, wide=True)
        if len(known) < accurate:
            return pencil, replace(first_look, rough=len(first_look.values))
    subspace = known if len(known) >= accurate else solver.subspace(accurate, patient=True)
    pairs = solver.ritz_pairs(subspace, min(len(subspace), count))
    if len(pairs.values) < count or pairs.values[-1] >= ceiling:
        leading = None if all_copies else wanted
        pairs = solver.with_missed_copies(pairs, pencil.inertia_counter(), leading)
    if (accurate := len(pairs.values)) >= count:
        return pencil, pairs

    # Only spare pairs are left, and the first look may have given them well enough.
    if pairs.subspace is not known or accuracies[accurate] < ROUGH_ACCURACY:
        accuracy = min(accuracies[accurate], ROUGH_ACCURACY)
        first_look = solver.rough_pairs(count, pairs.subspace, accuracy)
    return pencil, replace(first_look, rough=len(first_look.values) - accurate)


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
    distances = abs(pairs.values[chosen, None] - adjoint.values)
    _, partners = scipy.optimize.linear_sum_assignment(distances)
    right, left = pairs.solutions[chosen], adjoint.solutions[partners]
    if not pairs.values[chosen].imag.any() and pencil.real:
        # Rounding can turn a double eigenvalue into a conjugate pair, whose real parts coincide.
        right, left = right.real, left.real + left.imag
    local = transposed.vectors(left) @ pencil.masses(pencil.vectors(right)).T
    pairing, norms = global_sum(pencil.comm, local), np.diag(pencil.norms(right))
    right = np.tensordot(np.linalg.inv(norms), right, 1)
    return right, np.tensordot(norms @ np.linalg.inv(pairing), left, 1)


def _require_converged(count: int, found: np.ndarray) -> np.ndarray:
    """The vectors `found`, if there are at least `count` of them."""
    if len(found) < count:
        raise SolverError("the eigensolver did not converge; see the options -rtpost_eps_*")
    return found


def _before_last_cluster(values: np.ndarray, shift: complex, width: float) -> tuple[float, int]:
    """A distance from −shift just short of the last cluster, and how many values lie within it.

    The `width` of a cluster is relative to the distance of the last value.
    """
    distances = abs(values + shift)
    inside = clusters(distances, width * distances[-1])[-1].start
    return distances[inside] - width * distances[-1] / 2, inside
