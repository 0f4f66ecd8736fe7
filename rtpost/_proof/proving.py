"""From the solver's evidence to a certificate, and the narrowest bounds that follow from it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from rtpost._bounds.separator import LOWER, UPPER
from rtpost._bounds.trial import Evidence
from rtpost._mesh.domain import DISTORTION, layout_of, owned_cells, plan_of, with_fields
from rtpost._mesh.polynomials import CellPolynomial
from rtpost._parallel import offset
from rtpost._problem.statement import Statement
from rtpost._proof.whole_mesh import WholeMesh, to_root
from rtpost._proof.witnesses import Witness, highest_order, witnesses
from rtpost._proof.writing import Draft
from rtpost_checker import NotProvedError
from rtpost_checker.certificate import ARRAYS, TEXT, Facts
from rtpost_checker.folder import checking, statement

_ANCESTORS = "ancestors"  # the key of a field
_EPS = np.finfo(float).eps
_BISECTIONS = 14  # of 20 decades, which leaves 0.3%
_LEEWAY = 1.005  # with 32 ε of the spectrum, it covers another machine's rounding in the check


def with_ancestors(problem: Statement) -> Statement:
    """The problem, such that each cell of a refinement knows the cell that it came from."""
    domain, cells = problem.domain, owned_cells(problem.domain)
    numbers = offset(domain.comm, cells) + np.arange(cells)
    field = CellPolynomial(0, numbers[:, None, None])
    return problem.moved_to(with_fields(domain, {_ANCESTORS: field}))


class Prover:
    """Proves bounds for the `given` problem, which was solved `with_ancestors`. Collective.

    The checker runs on rank 0. A failure raises `NotProvedError` on all ranks.
    """

    def __init__(self, given: Statement, solved: Statement, evidence: Sequence[Evidence]) -> None:
        self._given, self._comm = given, given.domain.comm
        problem, found = witnesses(solved, evidence)
        meshes = WholeMesh.of(given), WholeMesh.of(problem)
        ancestors = layout_of(problem.domain).fields[_ANCESTORS].values[:, 0, 0]
        ancestors = to_root(self._comm, ancestors.astype(int))
        self.files: dict[str, bytes] = {}
        self.note = self._on_root(partial(self._establish, *meshes, ancestors, evidence, found))

    def bounds(self, places: range, values: np.ndarray) -> np.ndarray:
        """Lower and upper bounds on the eigenvalues at `places`, which are near the `values`."""
        pairs = list(zip(places, values.tolist(), strict=True))
        return self._on_root(
            lambda: np.array(
                [[self._bound(*one, side) for one in pairs] for side in (LOWER, UPPER)]
            )
        )

    def accepted(self, record: dict[str, Any]) -> str:
        """The checker's statement for a result's `record`."""
        return self._on_root(lambda: statement(self._facts, record))

    def _on_root[T](self, task: Callable[[], T]) -> T:
        outcome: Any = None
        if self._comm.rank == 0:
            try:
                with checking():
                    outcome = task()
            except NotProvedError as error:
                outcome = error
        if isinstance(outcome := self._comm.bcast(outcome), NotProvedError):
            raise outcome
        return outcome

    def _establish(
        self,
        first: WholeMesh,
        fine: WholeMesh,
        ancestors: np.ndarray,
        evidence: Sequence[Evidence],
        found: list[Witness],
    ) -> str:
        """Write the files, have the checker read them, and say which domain they are about."""
        domain, highest = self._given.domain, highest_order(evidence)
        draft = Draft(first, plan_of(domain), fine, ancestors)
        while found:
            draft.add_trial(found.pop(0), highest)
        for separator in dict.fromkeys(s for one in evidence for s in one.separators):
            if not draft.add_count(separator, highest):
                raise NotProvedError(
                    f"rounding hides how many eigenvalues lie below {separator.value:.12g}"
                )
        self.files = draft.files(self._given.description)
        self._facts = Facts(self.files[TEXT], self.files[ARRAYS])
        if not draft.faithful:
            return (
                "Some of the given sides meet only to within rounding. The proof is for the domain "
                "that the certificate lists, in which they meet exactly."
            )
        if plan_of(domain):
            return "The proof is for the domain with the given vertices, read exactly."
        rough = " They lie only near the geometry's sides." * (
            DISTORTION in layout_of(domain).fields
        )
        return f"The proof is for the vertices of the first mesh, read exactly.{rough}"

    def _bound(self, place: int, value: float, side: int) -> float:
        facts = self._facts
        proves = partial(facts.proves_lower if side == LOWER else facts.proves_upper, place + 1)
        size = abs(value) + max(abs(one.shift) + abs(one.values).max() for one in facts.pencils)
        least, most = 1e-17 * size, 1e3 * size
        if not proves(value - side * most):
            raise NotProvedError(f"no bound on eigenvalue {place + 1} follows from its certificate")
        for _ in range(_BISECTIONS):
            middle = np.sqrt(least) * np.sqrt(most)
            least, most = (least, middle) if proves(value - side * middle) else (middle, most)
        return value - side * (_LEEWAY * most + 32 * _EPS * size)
