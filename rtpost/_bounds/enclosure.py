"""Intervals that contain the true eigenvalues."""

from dataclasses import dataclass, field

import numpy as np

from rtpost._bounds.allowance import rounding_allowance
from rtpost._bounds.lehmann import lower_bounds
from rtpost._bounds.separator import Separator
from rtpost._methods.conforming import grams
from rtpost._parallel import total
from rtpost._post.equilibration import defects
from rtpost._post.postprocess import Improved
from rtpost._post.ritz import ritz
from rtpost._post.sampling import quadrature_errors
from rtpost._problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Enclosure:
    """lower[j] ≤ λ_{j+1} ≤ upper[j], counting multiplicity.

    Attributes:
        lower: The lower bounds.
        upper: The upper bounds.
        kind: "guaranteed", or "numerical" if they hold up to quadrature and sampled coefficients.
        allowance: What each side has been widened by, for rounding.
        indicators: Each cell's share of the intervals' widths, as (modes, this rank's cells).
    """

    lower: np.ndarray
    upper: np.ndarray
    kind: str
    allowance: np.ndarray
    indicators: np.ndarray = field(repr=False)


def obstacle(problem: Problem) -> str | None:
    """Why the theory gives no bounds for `problem`, or None if it does."""
    if not problem.self_adjoint:
        return "the problem is not self-adjoint"
    if problem._negative_robin:
        return "a Robin coefficient is negative"
    return None


def enclose(improved: Improved, separators: list[Separator], modes: int) -> Enclosure | None:
    """The bounds on the first `modes` eigenvalues that the `separators` give.

    None if the facts contradict each other, as they may when coefficients are sampled too sparsely.
    """
    problem = improved.pairs.problem
    comm, survey = problem.domain.comm, problem._survey
    psi = improved._psi.combined(improved._weights[:, :modes])
    # Nothing is taken on trust from the postprocess, save that the functions are conforming.
    values, weights = ritz(comm, *grams(problem, psi, psi))
    if len(values) < modes or any(np.sum(values < s.value) > s.below for s in separators):
        return None
    psi = psi.combined(weights)
    reach = max([values[-1], *(s.value for s in separators if s.below <= modes)])
    found = defects(problem, psi, values, reach)
    lower = np.full(modes, survey.floor if problem._piecewise_constant else -found.shift)
    for separator in separators:
        lower = np.maximum(lower, lower_bounds(values, found, separator))
    allowance = rounding_allowance(problem, psi, values, reach + found.shift + abs(found.shift))
    sampling = quadrature_errors(problem, psi, psi, values)
    quadrature = total(comm, sampling.sum(1))
    lower = np.maximum.accumulate(lower - allowance - quadrature)
    upper = np.maximum(values, improved.eigenvalues[:modes]) + allowance + quadrature
    if not (lower <= upper).all():
        return None
    widths = np.maximum(upper - lower - 2 * (allowance + quadrature), 0)
    shares = (
        found.by_cell * (widths / np.maximum(np.diag(found.matrix), 1e-300))[:, None] + 2 * sampling
    )
    kind = "guaranteed" if problem._piecewise_constant else "numerical"
    lower, upper = comm.bcast((lower, upper))
    return Enclosure(lower, upper, kind, allowance, shares)
