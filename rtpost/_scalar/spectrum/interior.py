"""Discrete eigenpairs inside the spectrum: at given places, or nearest to a complex target.

See docs/methods.md#finding-eigenvalues-inside-the-spectrum.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from rtpost._linalg.eigensolver import EIGENVECTOR_ACCURACY, RitzPairs, expected_solves
from rtpost._linalg.interior import HermitianEigenproblem, require_enough_eigenvalues
from rtpost._linalg.non_hermitian import nearest_to_target
from rtpost._mesh.functions.fields import Eigenfields, Fields
from rtpost._scalar.cells.a_priori import WeylLaw, eigenvalue_rounding
from rtpost._scalar.cells.dofs import free_nodal_dofs, mixed_spectrum_size
from rtpost._scalar.cells.drift import drift_weight
from rtpost._scalar.element import Element
from rtpost._scalar.engine import Engine
from rtpost._scalar.pencil import ScalarPencil
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.spectrum.pairs import (
    DiscreteEigenpairs,
    canonical_eigenpairs,
    self_adjoint_solutions,
    two_sided_solutions,
)
from rtpost._scalar.spectrum.shifts import definite_shift

_OFF_CENTRE = 1e-4  # relative; a user's target may be an eigenvalue, where nothing can be factored


class InertiaCounts(HermitianEigenproblem[ScalarPencil]):
    """The numbers of discrete eigenvalues of a self-adjoint `problem` below any values. Collective.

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
        return -definite_shift(self.engine, self.problem, self.element, self._shift)[0]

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


def eigenpairs_at(counts: InertiaCounts, places: range, rough: float | None) -> DiscreteEigenpairs:
    """The eigenpairs at these `places` in the spectrum, from 0, of a self-adjoint problem.

    None is missed. A `rough` accuracy of the eigenvectors, if given, replaces the usual one.
    """

    def extract(pencil: ScalarPencil, pairs: RitzPairs) -> tuple[np.ndarray, DiscreteEigenpairs]:
        found, weight = self_adjoint_solutions(pairs), drift_weight(counts.problem)
        part = canonical_eigenpairs(
            counts.engine, pencil, counts.element, found, -counts.floor, weight
        )
        return part.eigenvalues, part

    values, parts, chosen = counts.search_places(places, rough or EIGENVECTOR_ACCURACY, extract)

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
    engine: Engine,
    problem: ScalarProblem,
    element: Element,
    target: complex,
    count: int,
    spare: int,
) -> DiscreteEigenpairs:
    """The `count` + `spare` eigenpairs nearest to `target`, if `problem` is not self-adjoint."""
    safe_shift, _ = definite_shift(engine, problem, element)
    # A real problem keeps real arithmetic, and searches further around a real pole.
    pole = target.real if problem.dtype is float else target
    pole += _OFF_CENTRE * (abs(pole) + problem.summary.scale)
    solves = expected_solves(count + spare)
    with engine.pencil(problem, element, -pole, solves, inside=True) as pencil:
        require_enough_eigenvalues(count, pencil.dimension)
        found = two_sided_solutions(pencil, *nearest_to_target(pencil, target, count, spare))
        weight = drift_weight(problem)
        pairs = canonical_eigenpairs(engine, pencil, element, found, safe_shift, weight)
    return replace(pairs, near=target, floor=-safe_shift)
