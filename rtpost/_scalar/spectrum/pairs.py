"""An order, signs and bases for eigenpairs that depend on neither the solver nor the ranks."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise

import numpy as np
import scipy
import scipy.linalg

from rtpost._linalg.krylov import Effort
from rtpost._linalg.petsc import Resources
from rtpost._mesh.domain import bounding_box
from rtpost._mesh.functions.fields import Eigenfields, Fields
from rtpost._runtime.errors import SolverError
from rtpost._runtime.parallel import global_sum
from rtpost._scalar.cells.a_priori import eigenvalue_rounding, potential_range, thin_cell_rounding
from rtpost._scalar.cells.drift import DriftWeight, drift_energy_bound, has_strong_drift
from rtpost._scalar.element import Element
from rtpost._scalar.engine import Engine
from rtpost._scalar.pencil import ScalarPencil
from rtpost._scalar.problem.auxiliary import self_adjoint_minorant
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_EQUAL = 1e-11  # relative distance within which eigenvalues count as one multiple eigenvalue


def clusters(values: np.ndarray, width: float | np.ndarray) -> list[slice]:
    """Runs of consecutive `values` that are no further apart than `width`."""
    breaks = [0, *(np.flatnonzero(abs(np.diff(values)) > width) + 1), len(values)]
    return [slice(start, stop) for start, stop in pairwise(breaks)]


def by_real_part(values: np.ndarray) -> np.ndarray:
    """Indices that sort by real part, and values with the same one by imaginary part."""
    order = np.argsort(values.real, kind="stable")
    if np.iscomplexobj(values):
        for run in clusters(values.real[order], 1e-8 * abs(values[order][1:])):
            order[run] = order[run][np.argsort(values.imag[order[run]], kind="stable")]
    return order


def canonical_rotation(
    engine: Engine, problem: ScalarProblem, values: np.ndarray, fields: Fields, weights: np.ndarray
) -> np.ndarray:
    """A unitary matrix that fixes the sign of each function in `fields.combined(weights)`.

    Each gets a positive moment against a fixed positive function that has no symmetry. For a
    multiple eigenvalue, moments against more such functions fix the basis.
    """
    runs = clusters(values, _EQUAL * abs(values[1:]) if problem.self_adjoint else -1)
    low, high = bounding_box(problem.domain)
    steps = np.arange(1, max(run.stop - run.start for run in runs) + 1)
    slopes = 2 * (np.outer(steps, np.sqrt([2, 3, 5][: len(low)])) % 1) / (high - low)
    moments = weights.T @ engine.exponential_moments(problem, fields, low, slopes)
    rotation = np.zeros((len(values),) * 2, moments.dtype)
    for run in runs:
        basis, triangle = np.linalg.qr(moments[run, : run.stop - run.start])
        phases = np.sign(np.diag(triangle))
        rotation[run, run] = (basis * np.where(phases == 0, 1, phases)).conj()
    return rotation


"""The eigenvalues nearest to a pole, as the dominant ones of its source operator."""


logger = logging.getLogger("rtpost")

EIGENVECTOR_ACCURACY = 1e-9  # of eigenvectors, unless less will do; eigenvalues get its square
GLIMPSE = 3e-3  # the accuracy of a first look at what may be crowded
_MAX_RESIDUAL = 1e-6
_FEW_RESTARTS = 8
_RESTARTS = 400
_WIDE = 60  # Krylov vectors, for a crowded spectrum
_CLUSTER = 1e-7  # relative width
NOT_FOUND = "an inertia shows an eigenvalue that the eigensolver cannot find"


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues, nearest to −shift first, and their solutions, of weighted norm 1."""

    values: np.ndarray
    solutions: np.ndarray
    subspace: np.ndarray


class Eigensolver:
    """Finds eigenpairs of `pencil` with vectors of the given `accuracy`, and checks them."""

    def __init__(self, pencil: ScalarPencil, accuracy: float = EIGENVECTOR_ACCURACY) -> None:
        self._pencil, self._accuracy = pencil, accuracy
        self._symmetric, self._real = pencil.problem.self_adjoint, pencil.problem.dtype is float

    def subspace(self, count: int, *, wide: bool = False, patient: bool = False) -> np.ndarray:
        """The span of `count` eigenvectors or more; unless `patient`, of those that come soon."""
        restarts = _RESTARTS if patient else _FEW_RESTARTS
        effort = Effort(self._accuracy, restarts, _WIDE * (wide or patient))
        # A coarser mesh's eigenvectors would save little: most jobs take one solve, or two.
        start = self._pencil.noise(0, positive=count == 1)  # as the first eigenfunction is
        found = self._pencil.dominant(count, start, None, effort)
        return _at_least(count, found) if patient else found

    def roughly(self, count: int, known: np.ndarray | None, accuracy: float) -> Spectrum:
        """The eigenpairs in `known`, and more up to `count` that have only the given `accuracy`."""
        known = self._pencil.noise(0)[:0] if known is None else known
        if len(known) < count:
            known = np.concatenate([known, self._beyond(known, count - len(known), accuracy)])
        return self.eigenpairs(known, count, accuracy)

    def completed(
        self,
        spectrum: Spectrum,
        count_below: Callable[[float], int] | None,
        first: int | None = None,
    ) -> Spectrum:
        """`spectrum` with the eigenpairs that the Krylov method missed: copies of multiple ones.

        `count_below`, if given, says from an inertia how many eigenvalues lie below a value. With
        `first`, it looks only for what belongs among so many of the first.
        """
        count, shift = len(spectrum.values), -self._pencil.pole
        while len(known := spectrum.subspace) < self._pencil.dimension:
            limit, below = _before_last_cluster(spectrum.values[:first], shift, _CLUSTER)
            if not below or (count_below and count_below(limit - shift.real) == below):
                break
            start = None
            if self._symmetric and not count_below:
                span = self._beyond(known, 1, GLIMPSE)  # its rows come in no order
                inverses, weights, _, _ = self._ritz(span)
                start = weights[:, -1:].T @ span
                if inverses[-1] * limit < 0.7:
                    break  # all that is left lies far off, where it may be slow to resolve
            more = self._beyond(known, 1, self._accuracy, start)
            wider = self.eigenpairs(np.concatenate([known, more]), count)
            if np.sum(abs(wider.values + shift) < limit) == below:
                # Rounding may have moved the inertia, but not to the middle of a clear gap.
                problem = self._pencil.problem
                rounding = (
                    eigenvalue_rounding(problem)
                    + thin_cell_rounding(problem)
                    + np.finfo(float).eps * abs(shift)
                )
                width = 1e3 * max(_CLUSTER, rounding / abs(spectrum.values[-1] + shift))
                limit, below = _before_last_cluster(spectrum.values[:first], shift, width)
                middle = (limit + abs(spectrum.values[below - 1] + shift)) / 2
                if below and count_below and count_below(middle - shift.real) != below:
                    raise SolverError(NOT_FOUND)
                break
            logger.info("the eigensolver had missed an eigenvalue, which is now found")
            spectrum = wider
        return spectrum

    def within(self, radius: float, count: int) -> Spectrum | None:
        """The `count` eigenpairs within `radius` of the pole, or None unless they come soon."""
        known, inside = self.subspace(count), -1
        while len(known) >= count:
            spectrum, before = self.eigenpairs(known, count), inside
            inside = int(np.sum(abs(spectrum.values - self._pencil.pole) <= radius))
            if inside == count:
                return spectrum
            if inside == before or len(known) >= self._pencil.dimension:
                break
            start, effort = (
                self._pencil.noise(len(known)),
                Effort(self._accuracy, _FEW_RESTARTS, _WIDE // 2),
            )
            known = np.concatenate(
                [known, self._pencil.dominant(count - inside, start, known, effort)]
            )
        return None

    def _beyond(
        self, known: np.ndarray, count: int, accuracy: float, start: np.ndarray | None = None
    ) -> np.ndarray:
        """The span of the next `count` eigenvectors, or more, that are not in `known`."""
        # The first start vector has no part along what it missed, so this must be another.
        start = self._pencil.noise(len(known)) if start is None else start
        width = 0 if self._symmetric else _WIDE // 2  # complex values share their sizes
        search = partial(self._pencil.dominant, count, start, known)
        if len(found := search(Effort(accuracy, 4 * _FEW_RESTARTS, width))) < count:
            found = search(Effort(accuracy, _RESTARTS, _WIDE))
        return _at_least(count, found)

    def _products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Those of corresponding vectors."""
        return global_sum(self._pencil.comm, np.vecdot(first, self._pencil.duals(second)).real)

    def _ritz(self, subspace: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The inverse's Ritz values, and weights as columns; and each row's solution and image."""
        comm = self._pencil.comm
        solutions = self._pencil.solve(subspace)
        images = self._pencil.vectors(solutions)
        projected = global_sum(comm, subspace.conj() @ self._pencil.duals(images).T)
        if not np.isfinite(projected).all():
            raise SolverError("the eigensolver met NaN; are the coefficients finite everywhere?")
        solve = scipy.linalg.eigh if self._symmetric else np.linalg.eig
        # LAPACK may answer differently on different processors, and all ranks must agree.
        inverses, weights = comm.bcast(tuple(solve(projected)))
        return inverses, weights, solutions, images

    def eigenpairs(self, subspace: np.ndarray, count: int, accuracy: float = 0.0) -> Spectrum:
        """The first `count` pairs in `subspace`, checked for the usual or a lower `accuracy`."""
        inverses, weights, solutions, images = self._ritz(subspace)
        order = np.argsort(-abs(inverses))
        if len(order) > count and inverses[order[count - 1]].imag and self._real:
            count += inverses[order[count]] == inverses[order[count - 1]].conjugate()
        inverses, weights = inverses[order[:count]], weights[:, order[:count]]
        if not inverses.imag.any() and self._real:
            inverses, weights = inverses.real, weights.real
        images = weights.T @ images
        residuals = images - (weights * inverses).T @ subspace
        norms, misfits = (np.sqrt(abs(self._products(v, v))) for v in (images, residuals))
        allowed = max(_MAX_RESIDUAL, 10 * self._accuracy, 10 * accuracy)
        if not (misfits <= allowed * norms + 1e-12 * norms[0]).all():
            raise SolverError(
                f"an eigenpair has a relative residual of {np.max(misfits / norms):.1e}, "
                "so the eigensolver's answer cannot be trusted"
            )
        solutions = np.tensordot(weights / norms, solutions, (0, 0))
        return Spectrum(1 / inverses + self._pencil.pole, solutions, subspace)


def _at_least(count: int, found: np.ndarray) -> np.ndarray:
    if len(found) < count:
        raise SolverError("the eigensolver did not converge; see the options -rtpost_eps_*")
    return found


def _before_last_cluster(values: np.ndarray, shift: complex, width: float) -> tuple[float, int]:
    """A distance from −shift just short of the last cluster, and how many values lie within it."""
    distances = abs(values + shift)
    below = clusters(distances, width * distances[-1])[-1].start
    return distances[below] - width * distances[-1] / 2, below


"""Where to look for the lowest eigenvalues, and when to stop looking."""


_SHIFT_MOVES = 8
_ROOM = 1.5  # how far a search must reach past the wanted eigenvalues for inertias to help
_TIE = 1e-7  # relative; eigenvalues so close count as copies of one
_VISIBLE = 1e-4  # an eigenfunction's relative residual in the plain norm
_NOISY = (
    "The drift is so strong that the eigenfunctions are inaccurate where the adjoint ones nearly "
    "vanish. The eigenvalues do not depend on those places."
)
_SPARE_ACCURACY = 0.01  # relative to a spare eigenvalue's distance from the wanted ones


@dataclass(frozen=True, eq=False)
class Solved:
    """Eigenvalues and their solutions; then the transposed ones, also as fields; and any caveat."""

    values: np.ndarray
    right: np.ndarray
    left: np.ndarray
    adjoint: Eigenfields | None = None
    notes: tuple[str, ...] = ()
    exhaustive: bool = True  # whether no eigenvalue with a smaller real part can have been missed


def lowest_self_adjoint(
    make: Callable[[float], ScalarPencil],
    is_safe: Callable[[float], bool],
    pencil: ScalarPencil,
    counts: tuple[int, int],
    rough: float | None,
    work: Resources,
    *,
    all_copies: bool,
) -> tuple[ScalarPencil, Spectrum | None]:
    """Eigenpairs for `counts`, the wanted and all. The spare ones are rough if they are crowded.

    The shift moves up to the spectrum if all of it is crowded as seen from there. The count of the
    sharp pairs is confirmed, unless they too need only a `rough` accuracy; and unless `all_copies`, only
    that of the wanted ones. There are none if sharp pairs are slow to come, and inertias are cheap
    enough to give them poles of their own.
    """
    wanted, count = counts
    for moves_left in range(_SHIFT_MOVES, -1, -1):
        solver = Eigensolver(pencil, rough or EIGENVECTOR_ACCURACY)
        known, sharp = solver.subspace(count), count
        if len(known) >= count:
            break
        glimpse = solver.roughly(max(count, 2), known, GLIMPSE)
        distances = glimpse.values + pencil.shift
        nearer = pencil.shift - 0.98 * distances[0]
        crowded = distances[-1] < 1.5 * distances[0]
        if not (moves_left and crowded and is_safe(nearer)):
            # Sharp pairs reach up to a gap, beyond which rough ones cannot disturb the wanted.
            needed = _SPARE_ACCURACY * (1 - distances[wanted - 1] / distances[:count])
            sharp = max(int(np.sum(needed < GLIMPSE / 100)), len(known))
            break
        pencil.destroy()
        pencil = work.own(make(nearer))
    if len(known) < sharp and pencil.counter():
        known = solver.subspace(sharp, wide=True)
        if len(known) < sharp:
            return pencil, None
    subspace = known if len(known) >= sharp else solver.subspace(sharp, patient=True)
    spectrum = solver.eigenpairs(subspace, min(len(subspace), count))
    if rough is None:
        spectrum = solver.completed(spectrum, pencil.counter(), None if all_copies else wanted)
    if (sharp := len(spectrum.values)) >= count:
        return pencil, spectrum
    if spectrum.subspace is known and needed[sharp] >= GLIMPSE:
        return pencil, glimpse
    return pencil, solver.roughly(count, spectrum.subspace, min(needed[sharp], GLIMPSE))


def complete_spectrum(solver: Eigensolver, count: int) -> Spectrum:
    """The `count` eigenpairs nearest to the pole, with every copy of a multiple one."""
    if len(known := solver.subspace(count)) < count:
        known = solver.subspace(count, patient=True)
    return solver.completed(solver.eigenpairs(known, count), None)


def past_the_drift(
    make: Callable[[float], ScalarPencil],
    pencil: ScalarPencil,
    element: Element,
    count: int,
    balance: DriftWeight,
    work: Resources,
) -> ScalarPencil:
    """A pencil nearer to a spectrum that drift has lifted by about |b|²/4, and left nearly real."""
    problem = pencil.problem
    if balance.overflows and not len(Eigensolver(pencil).subspace(1)):
        raise SolverError("the drift is too strong: the eigenfunctions' range overflows a double")
    floor, _ = potential_range(problem, element)
    for _ in range(
        _SHIFT_MOVES * (has_strong_drift(problem) and balance.drift < problem.summary.drift / 10)
    ):
        solver = Eigensolver(pencil)
        values = solver.roughly(min(count + 2, pencil.dimension), None, GLIMPSE).values.real
        distance = (values[0] + pencil.shift) / 10
        spread = (values[-1] - values[0]) / 20
        if distance < max(
            spread,
            10 * problem.summary.scale,
            _imaginary_reach(problem, values[-1] - floor, balance.drift),
        ):
            break
        pencil.destroy()
        pencil = work.own(make(distance - values[0]))
    return pencil


def lowest_two_sided(
    engine: Engine, pencil: ScalarPencil, element: Element, count: int, balance: DriftWeight
) -> Solved:
    """The eigenpairs of least real part."""
    problem, solver, searched = pencil.problem, Eigensolver(pencil), count
    floor, _ = potential_range(problem, element)
    while True:
        spectrum = complete_spectrum(solver, searched)
        chosen = by_real_part(spectrum.values)[:count]
        values, reach = spectrum.values[chosen], abs(spectrum.values[-1] + pencil.shift)
        # A mode that a complex Robin coefficient binds may lie beyond the whole discrete spectrum.
        binding = problem.negative_robin and problem.boundary.is_complex
        exhaustive = (
            (searched == pencil.dimension and not binding)
            or _all_within(pencil, values, floor, balance.drift, reach)
            or _numerical_range_within(engine, pencil, element, values[-1].real, reach)
        )
        if exhaustive or searched >= min(4 * count + 16, pencil.dimension):
            break
        searched = min(2 * searched + 2, pencil.dimension)
    if floor < -pencil.shift and spectrum.values.real.min() < -pencil.shift:
        raise SolverError("the mesh is too coarse for the drift; raise refine or order")
    note = (
        f"The eigenvalues are those of least real part among the {searched} nearest to "
        f"{-pencil.shift:.6g}. Others with large imaginary parts are not ruled out, so a mode may "
        "be missing. Use near to ask for the eigenvalues around a value instead."
    )
    found = with_adjoints(pencil, spectrum, chosen, () if exhaustive else (note,))
    return replace(found, exhaustive=exhaustive)


def with_adjoints(
    pencil: ScalarPencil, spectrum: Spectrum, chosen: np.ndarray, notes: tuple[str, ...]
) -> Solved:
    """The `chosen` pairs of `spectrum`, with transposed ones that are biorthonormal to them."""
    transposed = pencil.transposed()
    left = complete_spectrum(Eigensolver(transposed), min(chosen.max() + 1, pencil.dimension))
    _, partners = scipy.optimize.linear_sum_assignment(
        abs(spectrum.values[chosen, None] - left.values)
    )
    right, tests = spectrum.solutions[chosen], left.solutions[partners]
    if not spectrum.values[chosen].imag.any() and pencil.problem.dtype is float:
        # Rounding can turn a double eigenvalue into a conjugate pair, whose real parts coincide.
        right, tests = right.real, tests.real + tests.imag
    pairing = global_sum(
        pencil.comm, transposed.vectors(tests) @ pencil.masses(pencil.vectors(right)).T
    )
    scales = np.diag(pencil.norms(right))
    right = np.tensordot(np.linalg.inv(scales), right, 1)
    tests = np.tensordot(scales @ np.linalg.inv(pairing), tests, 1)
    if has_strong_drift(pencil.problem):
        image = (spectrum.values[chosen[0]] - pencil.pole) * pencil.solve(pencil.vectors(right[:1]))
        if pencil.norms(image - right[:1])[0] > _VISIBLE:
            notes += (_NOISY,)
    return Solved(spectrum.values[chosen], right, tests, transposed.fields(tests), notes)


def _all_within(
    pencil: ScalarPencil, values: np.ndarray, floor: float, drift: float, reach: float
) -> bool:
    """Whether every eigenvalue left of the last of `values` lies within `reach` of −shift."""
    problem = pencil.problem
    if problem.dtype is float and len(values) == 1 and problem.bloch_factors is None:
        return True  # Krein–Rutman: the eigenvalue of least real part is real
    if problem.floor_is_unknown or problem.boundary.is_complex:
        return False
    if problem.summary.convective and (problem.summary.lossy or not problem.full_mass):
        return False
    if problem.summary.absorption and not problem.full_mass:
        return False
    real = values[-1].real
    farthest = np.hypot(real + pencil.shift, _imaginary_reach(problem, real - floor, drift))
    if farthest > reach and problem.summary.convective:
        # A flow that hardly compresses takes little energy, so the parabola is far narrower.
        lowest = floor - drift_energy_bound(problem)
        imaginary = (
            problem.summary.drift * np.sqrt(max(real - lowest, 0)) + problem.summary.absorption
        )
        widest = max(abs(real + pencil.shift), abs(lowest + pencil.shift))
        farthest = min(farthest, np.hypot(widest, imaginary))
    return bool(farthest <= reach * (1 + _TIE))


def _numerical_range_within(
    engine: Engine, pencil: ScalarPencil, element: Element, real: float, reach: float
) -> bool:
    """Whether inertias show that each eigenvalue with Re λ ≤ `real` is within `reach` of −shift.

    Re λ + t·Im λ is at least the lowest eigenvalue of the self-adjoint problem with the energy
    Re a + t·Im a. So if that exceeds `real` − |t|·y, for one t of each sign, then |Im λ| < y.
    """
    problem, width = pencil.problem, real + pencil.shift
    if problem.summary.lossy or not 0 < _ROOM * width < reach:
        return False

    def exceeds(tilt: float, value: float) -> bool:
        return engine.is_definite(self_adjoint_minorant(problem, tilt), element, -value)

    height = np.sqrt(reach**2 - width**2)
    return exceeds(0, -pencil.shift - width) and all(
        any(exceeds(sign * k * width / height, real - k * width) for k in (2, 1, 8))
        for sign in (-1, 1)
    )


def _imaginary_reach(problem: ScalarProblem, height: float, drift: float) -> float:
    """The largest |Im λ| up to `height` above the floor: the numerical range is in a parabola.

    A complex A or ρ opens it into a sector.
    """
    slope = drift / 2 + np.sqrt(drift**2 / 4 + max(height, 0))
    opening = np.tan(min(problem.summary.sector, np.pi / 2)) * max(height, 0)
    return drift * slope + opening + problem.summary.absorption


"""The record of discrete eigenpairs."""


@dataclass(frozen=True, eq=False)
class DiscreteEigenpairs:
    """The discrete eigenpairs (λₕ, pₕ, uₕ), by increasing real part, with (ρpₕ, pₕ) = 1."""

    engine: Engine  # that found them, and that later steps use
    problem: ScalarProblem
    element: Element
    eigenvalues: np.ndarray
    fields: Eigenfields
    adjoint: Eigenfields | None  # of the transposed problem, biorthonormal
    unknowns: int
    notes: tuple[str, ...]
    shift_hint: float | None  # if the safe one was too far from the spectrum
    floor: float  # below every Re λₕ, by no more than the spectrum's own size
    weights: np.ndarray  # by cell, of the norm in which they converged
    skipped: int = 0  # how many discrete eigenvalues lie below the first
    known_counts: dict[float, int] = field(default_factory=dict)  # and below some other values
    near: complex | None = None  # if they are those nearest to this, at unknown places
    exhaustive: bool = True  # whether no eigenvalue with a smaller real part can have been missed


def as_pairs(
    engine: Engine,
    pencil: ScalarPencil,
    element: Element,
    found: Solved,
    safe: float,
    weighting: DriftWeight,
) -> DiscreteEigenpairs:
    """What was `found` of `pencil`, in canonical form. The shift `safe` is left of the spectrum."""
    problem, values = pencil.problem, found.values
    if (energies := pencil.energies(found.left, found.right)) is not None:
        values = energies.real if problem.self_adjoint else energies
    fields = pencil.fields(found.right)
    pencil.destroy()
    order = by_real_part(values)
    values, sorter = values[order], np.eye(len(values))[:, order]
    rotation = sorter @ canonical_rotation(engine, problem, values, fields.p, sorter)
    lowest = float(values[0].real)
    floor = lowest - abs(lowest) - problem.summary.scale
    return DiscreteEigenpairs(
        engine,
        problem,
        element,
        without_rounded_imaginary(problem, values),
        fields.combined(rotation),
        found.adjoint and found.adjoint.combined(rotation.conj()),
        element.unknowns(problem.domain),
        found.notes,
        None,
        max(floor, -safe) if -safe < lowest else floor,
        weighting.weights[:, 0],
        exhaustive=found.exhaustive,
    )


def without_rounded_imaginary(problem: ScalarProblem, values: np.ndarray) -> np.ndarray:
    """`values` without the imaginary parts that rounding gives to real eigenvalues."""
    if problem.dtype is float and np.iscomplexobj(values):
        values = np.where(abs(values.imag) <= 1e-12 * abs(values).max(), values.real, values)
        return values if values.imag.any() else values.real
    return values
