"""From the solver's evidence to a checked certificate, and the bounds that follow from it.

See docs/certificates.md#from-counts-to-bounds.
"""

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
from rtpost._scalar.proof.certificate import CertificateDraft
from rtpost._scalar.proof.exact_mesh import GatheredMesh
from rtpost._scalar.proof.witnesses import Witness, collect_witnesses, highest_order
from rtpost_checker import NotProvedError
from rtpost_checker.folder import checking, statement

_ANCESTORS = "ancestors"  # the key of the layout's field that holds each cell's ancestor
_EPS = np.finfo(float).eps
# The first claim lies at this share of the ordinary bound's distance from the eigenvalue, since a
# certificate's fluxes are a little sharper.
_FIRST_DISTANCE = 0.8


class Prover:
    """Proves bounds for the `given` problem, which was solved `with_ancestors`. Collective.

    The checker runs on rank 0. A failure raises `NotProvedError` on all ranks.

    Attributes:
        files: The contents of the certificate's files by name, on rank 0.
        note: A sentence that says for which domain the proof holds.
    """

    def __init__(
        self, given: ScalarProblem, solved: ScalarProblem, evidence: Sequence[Evidence]
    ) -> None:
        self._given, self._comm = given, given.domain.comm
        problem, witnesses = collect_witnesses(solved, evidence)
        meshes = GatheredMesh.of(given), GatheredMesh.of(problem)
        ancestors = layout_of(problem.domain).fields[_ANCESTORS].values[:, 0, 0]
        ancestors = gather_rows(self._comm, ancestors.astype(int))
        self.files: dict[str, bytes] = {}
        task = partial(self._write_and_check, *meshes, ancestors, evidence, witnesses)
        self.note = self._on_root(task)

    def bounds(self, places: range, values: np.ndarray, ordinary: np.ndarray) -> np.ndarray:
        """Proved lower and upper bounds (2, modes), sought near the `ordinary` ones.

        `places` holds the indices from 0 of the eigenvalues, and `values` their approximations.
        """
        modes = list(zip(places, values.tolist(), abs(ordinary - values).T.tolist(), strict=True))

        def both(place: int, value: float, distances: list[float]) -> list[float]:
            return list(map(partial(self._bound, place + 1, value), (LOWER, UPPER), distances))

        return self._on_root(lambda: np.array([both(*mode) for mode in modes]).T)

    def checker_statement(self, record: dict[str, Any]) -> str:
        """The checker's statement of what it has proved of a result's `record`."""
        return self._on_root(lambda: statement(self._facts, record))

    def _on_root[T](self, task: Callable[[], T]) -> T:
        """The result of `task` on rank 0, broadcast to all ranks."""
        with shared_errors(self._comm, NotProvedError), checking():
            outcome = task() if self._comm.rank == 0 else None
        return self._comm.bcast(outcome)

    def _write_and_check(
        self,
        first: GatheredMesh,
        fine: GatheredMesh,
        ancestors: np.ndarray,
        evidence: Sequence[Evidence],
        witnesses: list[Witness],
    ) -> str:
        """Write the files, have the checker read them, and say which domain they are about."""
        domain = self._given.domain
        draft = CertificateDraft(first, plan_of(domain), fine, ancestors, highest_order(evidence))
        while witnesses:  # each is dropped once it is added, to save memory
            draft.add_trial(witnesses.pop(0))
        for separator in _independent([s for one in evidence for s in one.separators]):
            draft.add_count(separator)
        self.files, self._facts = draft.checked(self._given.description)
        fields = layout_of(domain).fields
        if not draft.faithful or FILM_THICKNESS in fields:
            return (
                "Some of the given sides meet only to within rounding, or the mesher's tolerance. "
                "The proof is for the domain that the certificate lists, where they meet exactly."
            )
        if plan_of(domain):
            return "The proof is for the domain with the given vertices, read exactly."
        caveat = " They lie only near the geometry's sides." if DISTORTION in fields else ""
        return f"The proof is for the vertices of the first mesh, read exactly.{caveat}"

    def _bound(self, index: int, value: float, side: int, distance: float) -> float:
        """A proved bound on the eigenvalue `index`, sought outwards from about `distance`."""
        facts = self._facts
        proves = partial(facts.proves_lower if side == LOWER else facts.proves_upper, index)
        size = max(abs(one.shift) + abs(one.values).max() for one in facts.pencils)
        distance, growth = max(_FIRST_DISTANCE * distance, _EPS * size), 1.1
        while distance < size / _EPS:
            # The leeway is for another machine, whose check will round in other ways.
            claimed = value - side * (1.01 * distance + 32 * _EPS * size)
            if proves(value - side * distance) and proves(claimed):
                return float(claimed)
            distance, growth = growth * distance, min(growth**2, 2)
        raise NotProvedError(f"no bound on eigenvalue {index} follows from the certificate")


def with_ancestors(problem: ScalarProblem) -> ScalarProblem:
    """The problem with its cells numbered, so that each cell of a refinement knows its ancestor."""
    domain, cells = problem.domain, owned_cells(problem.domain)
    numbers = global_offset(domain.comm, cells) + np.arange(cells)
    field = CellPolynomial(0, numbers[:, None, None])
    return problem.moved_to(with_fields(domain, {_ANCESTORS: field}))


def _independent(separators: list[Separator]) -> list[Separator]:
    """The separators that do not follow from another one."""
    kept: list[Separator] = []
    for one in sorted(separators, key=lambda s: (s.side, -s.side * s.value, s.side * s.below)):
        if not kept or kept[-1].side != one.side or one.side * (one.below - kept[-1].below) < 0:
            kept.append(one)
    return kept
