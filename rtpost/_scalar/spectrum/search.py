"""The discrete eigenpairs that are wanted, for mixed or conforming elements.

- `lowest_eigenpairs`: docs/methods.md#finding-the-lowest-eigenvalues. Unless the problem is
  self-adjoint, these have the least real parts; see
  docs/methods.md#problems-that-are-not-self-adjoint.
- `eigenpairs_at` given places, which `InertiaCounts` locate, and `eigenpairs_near` a complex
  target: docs/methods.md#finding-eigenvalues-inside-the-spectrum.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from rtpost._linalg.eigensolver import (
    EIGENVECTOR_ACCURACY,
    MAX_SHIFT_MOVES,
    ROUGH_ACCURACY,
    Eigensolver,
    RitzPairs,
    expected_solves,
    lowest_hermitian_pairs,
    nearest_to_target,
)
from rtpost._linalg.interior import HermitianEigenproblem, require_enough_eigenvalues
from rtpost._linalg.petsc import Resources
from rtpost._linalg.ritz import by_real_part
from rtpost._mesh.functions.fields import Eigenfields, Fields
from rtpost._runtime.errors import InputError, SolverError
from rtpost._scalar.cells.a_priori import WeylLaw, potential_range
from rtpost._scalar.cells.dofs import free_nodal_dofs, mixed_spectrum_size
from rtpost._scalar.cells.drift import DriftWeight, drift_weight, has_strong_drift
from rtpost._scalar.cells.rounding import eigenvalue_rounding
from rtpost._scalar.element import Element
from rtpost._scalar.engine import Engine, ScalarPencil
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.spectrum import location
from rtpost._scalar.spectrum.pairs import (
    DiscreteEigenpairs,
    Eigensolutions,
    canonical_eigenpairs,
    self_adjoint_solutions,
    two_sided_solutions,
)

# Under a strong drift, the pole moves up towards the spectrum.
_DRIFT_REDUCTION = 10  # the factor by which the weight must reduce the drift, for the pole to move
_APPROACH = 10  # the factor by which a move shortens the pole's distance from the spectrum
_RANGE_OVER_DISTANCE = 20  # the most that the wanted eigenvalues' range may exceed that distance
_LEAST_DISTANCE = 10  # in units of the coefficient summary's scale

_OFF_CENTRE = 1e-4  # relative; a user's target may be an eigenvalue, where nothing can be factored

type _PencilFactory = Callable[[float], ScalarPencil]  # the problem's pencil for any shift


def lowest_eigenpairs(
    engine: Engine,
    problem: ScalarProblem,
    element: Element,
    count: int,
    *,
    spare: int = 0,
    accuracy: float = EIGENVECTOR_ACCURACY,
    ceiling: float = -np.inf,
    shift: float | None = None,
    all_copies: bool = True,
) -> DiscreteEigenpairs:
    """The lowest `count` eigenpairs, and `spare` more where the mesh has that many.

    `shift` is the `shift_hint` of a coarser mesh's eigenpairs. In a self-adjoint problem,
    `accuracy`, `ceiling` and `all_copies` are as in `lowest_hermitian_pairs`.
    """
    weight = drift_weight(problem)
    safe_shift, sought = location.definite_shift(engine, problem, element, shift)
    solves = expected_solves(count + spare)
    with Resources(problem.domain.comm) as work:

        def pencil_at(shift: float) -> ScalarPencil:
            return work.own(engine.pencil(problem, element, shift, solves))

        pencil = pencil_at(safe_shift)
        if count > pencil.dimension:
            raise InputError(
                f"count is {count}, but this mesh and order give only {pencil.dimension} "
                "eigenvalues; raise refine or order, or let rtpost adapt"
            )
        computed = min(count + spare, pencil.dimension)
        if problem.self_adjoint:
            is_definite = partial(engine.is_definite, problem, element)
            pencil, lowest = lowest_hermitian_pairs(
                pencil,
                pencil_at,
                is_definite,
                count,
                computed,
                accuracy=accuracy,
                ceiling=ceiling,
                all_copies=all_copies,
            )
            if lowest.all_rough:  # too crowded for one pole
                pencil.destroy()
                counts = InertiaCounts(
                    engine, problem, element, {float(lowest.values[-1]): computed}, safe_shift
                )
                return eigenpairs_at(counts, range(computed), accuracy)
            found = self_adjoint_solutions(lowest)
        else:
            pencil = _approach_lifted_spectrum(pencil, pencil_at, computed, weight)
            found = _least_real_parts(engine, pencil, computed, weight)
        pairs = canonical_eigenpairs(engine, pencil, found, safe_shift, weight)
    # Only a self-adjoint problem can check, on the next mesh, that a moved shift is still safe.
    moved = pencil.shift != safe_shift and problem.self_adjoint
    return replace(pairs, shift_hint=min(pencil.shift, -pairs.floor) if sought or moved else None)


def _approach_lifted_spectrum(
    pencil: ScalarPencil, pencil_at: _PencilFactory, count: int, weight: DriftWeight
) -> ScalarPencil:
    """A pencil whose pole is near the lowest `count` eigenvalues, which may replace `pencil`.

    A strong drift that is nearly a gradient lifts the spectrum by about |b|²/4, far from the safe
    pole, and leaves it nearly real.
    """
    problem = pencil.problem
    if weight.overflows and not len(Eigensolver(pencil).subspace(1)):
        raise SolverError("the drift is too strong: the eigenfunctions' range overflows a double")
    floor, _ = potential_range(problem, pencil.element)
    lifted = has_strong_drift(problem) and weight.drift < problem.summary.drift / _DRIFT_REDUCTION
    for _ in range(MAX_SHIFT_MOVES if lifted else 0):
        searched = min(count + 2, pencil.dimension)
        values = Eigensolver(pencil).rough_pairs(searched, None, ROUGH_ACCURACY).values.real
        distance = (values[0] + pencil.shift) / _APPROACH
        by_range = (values[-1] - values[0]) / _RANGE_OVER_DISTANCE
        imaginary = location.largest_imaginary_part(problem, values[-1] - floor, weight.drift)
        if distance < max(by_range, _LEAST_DISTANCE * problem.summary.scale, imaginary):
            break
        pencil.destroy()
        pencil = pencil_at(distance - values[0])
    return pencil


def _least_real_parts(
    engine: Engine, pencil: ScalarPencil, count: int, weight: DriftWeight
) -> Eigensolutions:
    """The `count` eigenpairs of least real part, of a problem that is not self-adjoint.

    The search around the pole widens until it is exhaustive, or has found 4·count + 16 eigenvalues.
    """
    problem, searched = pencil.problem, count
    floor, _ = potential_range(problem, pencil.element)
    while True:
        pairs = Eigensolver(pencil).nearest(searched)
        chosen = by_real_part(pairs.values)[:count]
        values, radius = pairs.values[chosen], abs(pairs.values[-1] + pencil.shift)
        # A mode that a complex Robin coefficient binds may lie beyond the whole discrete spectrum.
        binding = problem.negative_robin and problem.boundary.is_complex
        exhaustive = (
            (searched == pencil.dimension and not binding)
            or location.disk_covers_parabola(pencil, values, floor, weight.drift, radius)
            or location.disk_covers_wedge(engine, pencil, values[-1].real, radius)
        )
        if exhaustive or searched >= min(4 * count + 16, pencil.dimension):
            break
        searched = min(2 * searched + 2, pencil.dimension)
    if floor < -pencil.shift and pairs.values.real.min() < -pencil.shift:
        raise SolverError("the mesh is too coarse for the drift; raise refine or order")
    note = (
        f"The eigenvalues are those of least real part among the {searched} nearest to "
        f"{-pencil.shift:.6g}. Others with large imaginary parts are not ruled out, so a mode may "
        "be missing. Use near to ask for the eigenvalues around a value instead."
    )
    found = two_sided_solutions(pencil, pairs, chosen, () if exhaustive else (note,))
    return replace(found, exhaustive=exhaustive)


class InertiaCounts(HermitianEigenproblem[ScalarPencil]):
    """A self-adjoint `problem` at all shifts: its inertia counts and interior pencils. Collective.

    `hints` and `shift` are the `known_counts` and the `shift_hint` of a similar problem's
    eigenpairs, such as those on a coarser mesh. Nothing is computed until it is asked for.
    """

    def __init__(
        self,
        engine: Engine,
        problem: ScalarProblem,
        element: Element,
        hints: dict[float, int],
        shift: float | None,
    ) -> None:
        super().__init__(problem.domain.dim, hints)
        self.engine, self.problem, self.element, self._shift = engine, problem, element, shift

    @cached_property
    def floor(self) -> float:
        return -location.definite_shift(self.engine, self.problem, self.element, self._shift)[0]

    @cached_property
    def dimension(self) -> int:
        if self.element.mixed:
            return mixed_spectrum_size(self.problem, self.element)
        return free_nodal_dofs(self.problem, self.element.scalar).size

    def count_by_inertia(self, value: float) -> int:
        return self.engine.count_eigenvalues(self.problem, self.element, value)

    def interior_pencil(self, pole: float, solves: int) -> ScalarPencil:
        return self.engine.pencil(self.problem, self.element, -pole, solves, inside=True)

    def first_guess(self, count: float) -> float:
        return max(WeylLaw(self.problem).value(count), self.floor + self.problem.summary.scale)

    def rounding(self) -> float:
        return eigenvalue_rounding(self.problem)


def eigenpairs_at(counts: InertiaCounts, places: range, accuracy: float) -> DiscreteEigenpairs:
    """The eigenpairs at these `places` in the spectrum, from 0, of a self-adjoint problem.

    None is missed. The eigenvectors get the relative `accuracy`.
    """

    def extract(pencil: ScalarPencil, pairs: RitzPairs) -> tuple[np.ndarray, DiscreteEigenpairs]:
        found, weight = self_adjoint_solutions(pairs), drift_weight(counts.problem)
        part = canonical_eigenpairs(counts.engine, pencil, found, -counts.floor, weight)
        return part.eigenvalues, part

    values, parts, chosen = counts.search_places(places, accuracy, extract)

    def joined(name: str) -> Any:
        """The `chosen` functions of this name from all parts, or None if the element has none."""
        fields = [getattr(part.fields, name) for part in parts]
        if len(fields) > 1 and fields[0]:
            fields = [Fields(fields[0].basis, np.concatenate([f.coefficients for f in fields]))]
        return fields[0] and fields[0][chosen]

    return replace(
        parts[0],
        eigenvalues=values,
        fields=Eigenfields(*map(joined, ("p", "u", "trace"))),
        skipped=places.start,
        known_counts=dict(counts.known_counts),
        floor=counts.floor,
        shift_hint=-counts.floor,
    )


def eigenpairs_near(
    engine: Engine, problem: ScalarProblem, element: Element, near: complex, count: int, spare: int
) -> DiscreteEigenpairs:
    """The `count` + `spare` eigenpairs nearest to `near`, if `problem` is not self-adjoint."""
    safe_shift, _ = location.definite_shift(engine, problem, element)
    # A real problem keeps real arithmetic, and searches further around a real pole.
    pole = near.real if problem.dtype is float else near
    pole += _OFF_CENTRE * (abs(pole) + problem.summary.scale)
    solves = expected_solves(count + spare)
    with engine.pencil(problem, element, -pole, solves, inside=True) as pencil:
        require_enough_eigenvalues(count, pencil.dimension)
        found = two_sided_solutions(pencil, *nearest_to_target(pencil, near, count, spare))
        weight = drift_weight(problem)
        pairs = canonical_eigenpairs(engine, pencil, found, safe_shift, weight)
    return replace(pairs, near=near, floor=-safe_shift)
