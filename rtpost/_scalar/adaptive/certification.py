"""The last stage of a solve with `certify`: bounds that the checker has accepted.

See docs/proofs.md.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rtpost._adapt.result import Certificate, Result
from rtpost._adapt.step import Slice, StepResult
from rtpost._mesh.domain import layout_of
from rtpost._scalar.adaptive import tuning
from rtpost._scalar.adaptive.records import ScalarBounds, ScalarModes
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.proof.prover import Prover, with_ancestors
from rtpost_checker import NotProvedError

__all__ = ["certified_result", "with_ancestors"]


def certified_result(
    given: ScalarProblem, best: StepResult[ScalarModes], result_of: Callable[[StepResult], Result]
) -> Result:
    """The verified result for the `given` problem, or else the ordinary one with the reason.

    `best` is the best solve of a run that began `with_ancestors`. Collective.
    """
    tol = best.options.tol
    try:
        if not best.enclosed:
            raise NotProvedError("there are no bounds to prove")
        if layout_of(best.domain).alterations:
            raise NotProvedError("the mesh does not have the geometry that was given")
        bounds = [part.bounds for part in best.slices if isinstance(part.bounds, ScalarBounds)]
        evidence = [found.encloser.evidence for found in bounds if found.encloser.evidence]
        solved = best.slices[0].modes.improved.pairs.problem
        prover = Prover(given, solved, evidence)
        verified = StepResult(tuple(_verified(part, prover) for part in best.slices))
        if verified.relative_error > tuning.MAX_CERTIFIED_WIDENING * max(best.relative_error, tol):
            raise NotProvedError(
                "rounding leaves the checker with far wider intervals. Very thin cells and very "
                "high contrasts have that effect"
            )
        result = result_of(verified)
        certificate = Certificate(prover.checker_statement(result.as_dict()), prover.files)
    except NotProvedError as error:
        result = result_of(best)
        return replace(result, notes=(*result.notes, f"The result is not verified, since {error}."))
    notes = [prover.note]
    if best.relative_error <= tol < verified.relative_error:
        notes.append(
            f"The verified intervals reach only {verified.relative_error:.1e}, as the checker "
            "bounds all rounding. Without certify, the guaranteed ones meet the tolerance."
        )
    return replace(result, certificate=certificate, notes=(*result.notes, *notes))


def _verified(part: Slice, prover: Prover) -> Slice:
    """The slice with the intervals that the checker proves for its wanted modes."""
    assert part.enclosure
    ends, values = np.array([part.enclosure.lower, part.enclosure.upper]), part.values.real
    ends[:, part.wanted] = prover.bounds(part.places, values[part.wanted], ends[:, part.wanted])
    return part.with_enclosure(
        replace(part.enclosure, lower=ends[0], upper=ends[1], kind="verified")
    )
