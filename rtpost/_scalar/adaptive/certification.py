"""The last step of a solve with `certify`: bounds that the checker has accepted."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rtpost._adapt.result import Certificate, Result
from rtpost._adapt.step import Assessment, Slice
from rtpost._mesh.domain import layout_of
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.proof.prover import Prover, with_ancestors
from rtpost_checker import NotProvedError

__all__ = ["certified", "with_ancestors"]

_MOST_WIDENING = 100  # beyond which the ordinary bounds are worth more than verified ones


def certified(
    given: ScalarProblem, best: Assessment, summary: Callable[[Assessment], Result]
) -> Result:
    """The verified result, or else the ordinary one with the reason. Collective."""
    try:
        evidence = [one.encloser.evidence for one in best.slices if one.encloser and one.enclosure]
        if not best.enclosed:
            raise NotProvedError("there are no bounds to prove")
        if layout_of(best.domain).alterations:
            raise NotProvedError("the mesh does not have the geometry that was given")
        prover = Prover(given, best.problem, evidence)
        verified = Assessment(tuple(_verified(one, prover) for one in best.slices))
        if verified.relative_error > _MOST_WIDENING * max(best.relative_error, best.slices[0].tol):
            raise NotProvedError(
                "rounding leaves the checker with far wider intervals. Very thin cells and very "
                "high contrasts have that effect"
            )
        result = summary(verified)
        certificate = Certificate(prover.checker_statement(result.as_dict()), prover.files)
    except NotProvedError as error:
        result = summary(best)
        return replace(result, notes=(*result.notes, f"The result is not verified, since {error}."))
    notes = [prover.note]
    if best.relative_error <= result.settings["tol"] < verified.relative_error:
        notes.append(
            f"The verified intervals reach only {verified.relative_error:.1e}, as the checker "
            "bounds all rounding. Without certify, the guaranteed ones meet the tolerance."
        )
    return replace(result, certificate=certificate, notes=(*result.notes, *notes))


def _verified(one: Slice, prover: Prover) -> Slice:
    assert one.enclosure
    ends = np.array([one.enclosure.lower, one.enclosure.upper])
    ends[:, one.wanted] = prover.bounds(
        one.places, one.values[one.wanted].real, ends[:, one.wanted]
    )
    enclosure = replace(one.enclosure, lower=ends[0], upper=ends[1], kind="verified")
    return replace(one, enclosure=enclosure)
