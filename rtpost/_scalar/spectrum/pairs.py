"""`DiscreteEigenpairs`, and how they are made from the solutions of a pencil.

Their order, their signs and the bases of multiple eigenvalues are *canonical*: they depend on
neither the engine nor the number of ranks.
"""

from dataclasses import dataclass, field

import numpy as np

from rtpost._linalg.eigensolver import RitzPairs, biorthonormal_solutions
from rtpost._linalg.ritz import by_real_part, clusters
from rtpost._mesh.domain import bounding_box
from rtpost._mesh.functions.fields import Eigenfields, Fields
from rtpost._scalar.cells.drift import DriftWeight, has_strong_drift
from rtpost._scalar.element import Element
from rtpost._scalar.engine import Engine, ScalarPencil
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_MULTIPLE = 1e-11  # the relative distance within which eigenvalues count as one multiple eigenvalue
_ROUNDED_IMAGINARY = 1e-12  # the largest |Im λ| that rounding explains, relative to the largest |λ|
_VISIBLE_RESIDUAL = 1e-4  # an eigenfunction's unweighted relative residual that calls for a note
_INACCURATE_FUNCTIONS = (
    "The drift is so strong that the eigenfunctions are inaccurate where the adjoint ones nearly "
    "vanish. The eigenvalues do not depend on those places."
)


@dataclass(frozen=True, eq=False)
class DiscreteEigenpairs:
    """The discrete eigenpairs (λₕ, pₕ, uₕ), by increasing real part, with (ρpₕ, pₕ) = 1.

    See docs/methods.md#the-discrete-eigenpair.
    """

    engine: Engine  # that found them, and that later steps use
    problem: ScalarProblem
    element: Element
    eigenvalues: np.ndarray
    fields: Eigenfields
    adjoint: Eigenfields | None  # the transposed problem's, biorthonormal; None if self-adjoint
    unknowns: int
    notes: tuple[str, ...]  # caveats for the user
    shift_hint: float | None  # to try first on a finer mesh, if a shift had to be sought on this
    floor: float  # below every Re λₕ, by no more than the spectrum's own size
    weights: np.ndarray  # for each cell, the drift's weight in the norm in which they converged
    skipped: int = 0  # how many discrete eigenvalues lie below the first
    known_counts: dict[float, int] = field(default_factory=dict)  # how many lie below other values
    near: complex | None = None  # the target, if they are those nearest to one, at unknown places
    exhaustive: bool = True  # whether no eigenvalue with a smaller real part can have been missed
    rough: int = 0  # how many of the last are rough spare pairs, among which copies may be missing


@dataclass(frozen=True, eq=False)
class Eigensolutions:
    """Eigenvalues in any order, with their right and left eigenvectors as a pencil's solutions."""

    values: np.ndarray
    right: np.ndarray
    left: np.ndarray
    adjoint: Eigenfields | None = None  # the functions in `left`, unless self-adjoint
    notes: tuple[str, ...] = ()
    exhaustive: bool = True  # as in `DiscreteEigenpairs`
    rough: int = 0  # likewise


def self_adjoint_solutions(pairs: RitzPairs) -> Eigensolutions:
    """The `pairs` of a self-adjoint problem, whose left eigenvectors are the conjugates."""
    return Eigensolutions(pairs.values, pairs.solutions, pairs.solutions.conj(), rough=pairs.rough)


def two_sided_solutions(
    pencil: ScalarPencil, pairs: RitzPairs, chosen: np.ndarray, notes: tuple[str, ...] = ()
) -> Eigensolutions:
    """The `chosen` ones of `pairs`, with biorthonormal eigenvectors of the transposed problem."""
    transposed, values = pencil.transposed(), pairs.values[chosen]
    right, left = biorthonormal_solutions(pencil, transposed, pairs, chosen)
    if has_strong_drift(pencil.problem):
        image = (values[0] - pencil.pole) * pencil.solve(pencil.vectors(right[:1]))
        if pencil.norms(image - right[:1])[0] > _VISIBLE_RESIDUAL:
            notes += (_INACCURATE_FUNCTIONS,)
    return Eigensolutions(values, right, left, transposed.fields(left), notes)


def canonical_eigenpairs(
    engine: Engine, pencil: ScalarPencil, found: Eigensolutions, shift: float, weight: DriftWeight
) -> DiscreteEigenpairs:
    """The solutions `found` as functions, in canonical form. Destroys `pencil`, to free its memory.

    −`shift` is the pole below the spectrum that `definite_shift` gave, and need not be `pencil`'s.
    """
    problem, values = pencil.problem, found.values
    if (energies := pencil.energies(found.left, found.right)) is not None:
        values = energies.real if problem.self_adjoint else energies
    fields = pencil.fields(found.right)
    pencil.destroy()
    order = by_real_part(values)
    values, permutation = values[order], np.eye(len(values))[:, order]
    rotation = permutation @ canonical_rotation(engine, problem, values, fields.p, permutation)
    lowest = float(values[0].real)
    floor = lowest - abs(lowest) - problem.summary.scale
    return DiscreteEigenpairs(
        engine,
        problem,
        pencil.element,
        eigenvalues=without_rounded_imaginary(problem, values),
        fields=fields.combined(rotation),
        adjoint=found.adjoint and found.adjoint.combined(rotation.conj()),
        unknowns=pencil.element.unknowns(problem.domain),
        notes=found.notes,
        shift_hint=None,
        floor=max(floor, -shift) if -shift < lowest else floor,
        weights=weight.weights[:, 0],
        exhaustive=found.exhaustive,
        rough=found.rough,
    )


def canonical_rotation(
    engine: Engine, problem: ScalarProblem, values: np.ndarray, fields: Fields, weights: np.ndarray
) -> np.ndarray:
    """A unitary matrix that fixes the sign of each function in `fields.combined(weights)`.

    Those functions belong to the sorted eigenvalues `values`. Each gets a positive moment against a
    fixed exponential, whose irrational slope shares no symmetry with the domain. For a multiple
    eigenvalue, moments against more such exponentials fix the basis.
    """
    runs = clusters(values, _MULTIPLE * abs(values[1:]) if problem.self_adjoint else -1)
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


def without_rounded_imaginary(problem: ScalarProblem, values: np.ndarray) -> np.ndarray:
    """`values` without the imaginary parts that rounding gives to a real problem's eigenvalues."""
    if problem.dtype is float and np.iscomplexobj(values):
        rounded = abs(values.imag) <= _ROUNDED_IMAGINARY * abs(values).max()
        values = np.where(rounded, values.real, values)
        return values if values.imag.any() else values.real
    return values
