"""From the solver's evidence to a certificate, and the bounds that follow from it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from rtpost._mesh.domain import layout_of, owned_cells, plan_of, with_fields
from rtpost._mesh.layout import DISTORTION, FILM_THICKNESS
from rtpost._mesh.primitives.reference_cell import CellPolynomial
from rtpost._runtime.parallel import gather_rows, global_offset, shared_errors
from rtpost._scalar.bounds.separators import LOWER, UPPER, Separator
from rtpost._scalar.bounds.trial import Evidence
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.proof.certificate import Draft
from rtpost._scalar.proof.exact_mesh import WholeMesh
from rtpost._scalar.proof.witnesses import Witness, highest_order, witnesses
from rtpost_checker import NotProvedError
from rtpost_checker.folder import checking, statement

_ANCESTORS = "ancestors"  # the key of a field
_EPS = np.finfo(float).eps
_FIRST_TRY = 0.8  # of an ordinary bound's distance. A certificate's fluxes are a little sharper


def with_ancestors(problem: ScalarProblem) -> ScalarProblem:
    """The problem, such that each cell of a refinement knows the cell that it came from."""
    domain, cells = problem.domain, owned_cells(problem.domain)
    numbers = global_offset(domain.comm, cells) + np.arange(cells)
    field = CellPolynomial(0, numbers[:, None, None])
    return problem.moved_to(with_fields(domain, {_ANCESTORS: field}))


class Prover:
    """Proves bounds for the `given` problem, which was solved `with_ancestors`. Collective.

    The checker runs on rank 0. A failure raises `NotProvedError` on all ranks.
    """

    def __init__(
        self, given: ScalarProblem, solved: ScalarProblem, evidence: Sequence[Evidence]
    ) -> None:
        self._given, self._comm = given, given.domain.comm
        problem, found = witnesses(solved, evidence)
        meshes = WholeMesh.of(given), WholeMesh.of(problem)
        ancestors = layout_of(problem.domain).fields[_ANCESTORS].values[:, 0, 0]
        ancestors = gather_rows(self._comm, ancestors.astype(int))
        self.files: dict[str, bytes] = {}
        self.note = self._on_root(partial(self._establish, *meshes, ancestors, evidence, found))

    def bounds(self, places: range, values: np.ndarray, ordinary: np.ndarray) -> np.ndarray:
        """Bounds (2, modes) like the `ordinary` ones, for the eigenvalues at these `places`."""
        modes = list(zip(places, values.tolist(), abs(ordinary - values).T.tolist(), strict=True))

        def both(place: int, value: float, distances: list[float]) -> list[float]:
            return list(map(partial(self._bound, place + 1, value), (LOWER, UPPER), distances))

        return self._on_root(lambda: np.array([both(*mode) for mode in modes]).T)

    def checker_statement(self, record: dict[str, Any]) -> str:
        """The checker's statement for a result's `record`."""
        return self._on_root(lambda: statement(self._facts, record))

    def _on_root[T](self, task: Callable[[], T]) -> T:
        with shared_errors(self._comm, NotProvedError), checking():
            outcome = task() if self._comm.rank == 0 else None
        return self._comm.bcast(outcome)

    def _establish(
        self,
        first: WholeMesh,
        fine: WholeMesh,
        ancestors: np.ndarray,
        evidence: Sequence[Evidence],
        found: list[Witness],
    ) -> str:
        """Write the files, have the checker read them, and say which domain they are about."""
        domain = self._given.domain
        draft = Draft(first, plan_of(domain), fine, ancestors, highest_order(evidence))
        while found:
            draft.add_trial(found.pop(0))
        for separator in _telling([s for one in evidence for s in one.separators]):
            draft.add_count(separator)
        self.files, self._facts = draft.checked(self._given.description)
        if not draft.faithful or FILM_THICKNESS in layout_of(domain).fields:
            return (
                "Some of the given sides meet only to within rounding, or the mesher's tolerance. "
                "The proof is for the domain that the certificate lists, where they meet exactly."
            )
        if plan_of(domain):
            return "The proof is for the domain with the given vertices, read exactly."
        rough = " They lie only near the geometry's sides." * (
            DISTORTION in layout_of(domain).fields
        )
        return f"The proof is for the vertices of the first mesh, read exactly.{rough}"

    def _bound(self, index: int, value: float, side: int, distance: float) -> float:
        facts = self._facts
        proves = partial(facts.proves_lower if side == LOWER else facts.proves_upper, index)
        size = max(abs(one.shift) + abs(one.values).max() for one in facts.pencils)
        distance, growth = max(_FIRST_TRY * distance, _EPS * size), 1.1
        while distance < size / _EPS:
            # The leeway is for another machine, whose check will round in other ways.
            claimed = value - side * (1.01 * distance + 32 * _EPS * size)
            if proves(value - side * distance) and proves(claimed):
                return float(claimed)
            distance, growth = growth * distance, min(growth**2, 2)
        raise NotProvedError(f"no bound on eigenvalue {index} follows from the certificate")


def _telling(separators: list[Separator]) -> list[Separator]:
    """Those that do not follow from another."""
    kept: list[Separator] = []
    for one in sorted(separators, key=lambda s: (s.side, -s.side * s.value, s.side * s.below)):
        if not kept or kept[-1].side != one.side or one.side * (one.below - kept[-1].below) < 0:
            kept.append(one)
    return kept
