"""The steps of the adaptive loop, for writing another loop. All are collective."""

from typing import Any

import numpy as np

from rtpost._bounds.enclosure import Enclosure, enclose, obstacle
from rtpost._bounds.placement import in_best_gap, ladder
from rtpost._bounds.squeeze import squeezed
from rtpost._driver.marking import MARKINGS, marked
from rtpost._driver.options import (
    element_for,
    estimator_for,
    fraction,
    keyword,
    solver_for,
    whole_number,
)
from rtpost._errors import InputError, SolverError
from rtpost._guard import guarded
from rtpost._limits import MAX_COUNT
from rtpost._mesh.domain import owned_cells
from rtpost._mesh.refine import rebalanced, refinable, split_cells, uniformly_refined
from rtpost._methods.eigenpairs import Eigenpairs, find_eigenpairs
from rtpost._parallel import anywhere, fetch
from rtpost._post.estimates import Estimates, estimate_errors
from rtpost._post.postprocess import Improved, improve
from rtpost._problem.problem import Problem


def eigenpairs(
    problem: Problem, *, count: int = 1, element: str = "rt", order: int = 1, solver: str = "hybrid"
) -> Eigenpairs:
    """The lowest `count` discrete eigenpairs on the problem's mesh. Keywords are as in `solve`."""
    with guarded(problem.domain.comm):
        problem = problem._as_it_stands()
        chosen = element_for(problem, element, order)
        count = whole_number(count, "count", 1, MAX_COUNT)
        return find_eigenpairs(problem, chosen, count, solver=solver_for(chosen, solver))


def postprocess(pairs: Eigenpairs) -> Improved:
    """Improve `pairs`: by a(ψ, φ) = λₕ(ρpₕ, φ) in P_{k+2}, or by Bank–Weiser for "lagrange"."""
    with guarded(pairs.problem.domain.comm):
        return improve(pairs)


def estimate(improved: Improved, *, estimator: str | None = None) -> Estimates:
    """Estimate the errors of `improved`, with the cell indicators of `estimator`."""
    with guarded(improved.pairs.problem.domain.comm):
        estimator, count = (
            estimator_for(improved.pairs._element, estimator),
            len(improved.eigenvalues),
        )
        estimates, squeeze = (
            estimate_errors(improved, estimator),
            squeezed(improved, count, estimator),
        )
        return squeeze.estimates(estimates) if squeeze else estimates


def bound(improved: Improved, *, count: int | None = None) -> Enclosure:
    """Enclose the first `count` eigenvalues; by default, as many as `improved` has.

    The bounds are sharp when a gap in the spectrum follows them. So compute a few more eigenpairs
    than `count`, to let the next gap be seen. Raises `InputError` if the theory does not apply.
    """
    problem, values = improved.pairs.problem, improved.eigenvalues
    with guarded(problem.domain.comm):
        if reason := obstacle(problem):
            raise InputError(f"no bounds are known when {reason}")
        count = whole_number(len(values) if count is None else count, "count", 1, len(values))
        estimator = estimator_for(improved.pairs._element, None)
        squeeze = squeezed(improved, count, estimator)
        smooth = squeeze.below if squeeze else improved
        separator = in_best_gap(smooth, estimate_errors(smooth, estimator).errors, count, effort=2)
        found = separator and enclose(smooth, [separator], separator.below)
        found = found or enclose(smooth, ladder(smooth, count), len(smooth.eigenvalues))
        found = squeeze.enclosure(found) if squeeze else found
        if not found:
            raise SolverError(
                "the mesh is too coarse for bounds with these coefficients; refine it"
            )
        return Enclosure(
            found.lower[:count],
            found.upper[:count],
            found.kind,
            found.allowance[:count],
            found.indicators[:count],
        )


def mark(
    problem: Problem, indicators: Any, *, marking: str = "dorfler", theta: float = 0.5
) -> np.ndarray:
    """Flags for this rank's cells to refine, chosen across all ranks.

    `indicators` are squares, by cell or as (modes, cells), which are then summed over the modes.
    "maximum" flags η_K ≥ θ max η_K, and "dorfler" the fewest cells with Σ η_K² ≥ θ η².
    """
    comm = problem.domain.comm
    with guarded(comm):
        squares = _by_cell(
            problem, np.atleast_2d(np.asarray(indicators, float)).sum(0), "indicators"
        )
        if anywhere(comm, ~((squares >= 0) & np.isfinite(squares))):
            raise InputError("indicators must be finite and not negative")
        theta = fraction(theta, "theta", up_to_one=True)
        return marked(comm, squares, keyword(marking, "marking", MARKINGS), theta)


def refine(problem: Problem, marked: Any = None) -> Problem:
    """The same problem on a finer, rebalanced mesh, with the cells that `marked` flags split.

    By default every cell is. Names, curved cells and coefficients carry over.
    """
    with guarded(problem.domain.comm):
        problem = problem._as_it_stands()
        given = problem.domain
        if marked is None:
            return problem._on(uniformly_refined(given))
        flags = np.asarray(marked)
        if anywhere(given.comm, flags.dtype != bool):
            raise InputError("marked must hold a boolean for each cell, as `mark` returns")
        flags = _by_cell(problem, flags, "marked")
        domain = refinable(given)
        if domain is not given:
            flags = fetch(given.comm, flags, domain._base.topology.original_cell_index)
        return problem._on(rebalanced(split_cells(domain, flags)[0]))


def _by_cell(problem: Problem, values: np.ndarray, name: str) -> np.ndarray:
    if anywhere(problem.domain.comm, values.shape != (owned_cells(problem.domain),)):
        raise InputError(f"{name} must have one entry for each cell that this rank owns")
    return values
