"""From an assessment to the next mesh."""

from dataclasses import replace

import numpy as np

from rtpost._driver.assessment import Assessment
from rtpost._driver.grading import Model, graded
from rtpost._driver.marking import marked
from rtpost._driver.options import Options
from rtpost._driver.singularities import exponents
from rtpost._geometry.domain import Domain, diameters, owned_cells
from rtpost._geometry.refine import divisible, rebalanced, refinable, split_cells, uniformly_refined
from rtpost._parallel import anywhere, total
from rtpost._problem.problem import Problem
from rtpost._problem.pullback import pullbacks

_MAX_GROWTH = 16  # of the cells in one step, beyond which a prediction is not worth following
_FREE_CELLS = 1500  # that any step may add
_UNKNOWNS_PER_MODE = 12  # scalar ones, on the first mesh
_CELLS_FOR_SAMPLING = 100  # on the first mesh, where coefficients vary


def first_mesh(problem: Problem, options: Options) -> Problem:
    """The problem on the mesh to start from: as given, unless adapting from a hopeless one."""
    domain = problem.domain
    for _ in range(options.refine):
        domain = uniformly_refined(domain)
    if options.adapt:
        element = options.element
        per_cell = element.scalar.size if element.mixed else element.unknowns_per_cell
        least = _UNKNOWNS_PER_MODE * (options.count + 1) / per_cell
        varying = not all(c.cellwise_constant for c in problem._coefficients.values())
        domain = refinable(domain)
        while domain.cells < least or (
            varying and domain.cells < _CELLS_FOR_SAMPLING and _has_room(domain, options)
        ):
            domain = uniformly_refined(domain)
        domain = _resolving_layers(problem, domain, options)
    return problem if domain is problem.domain else problem._on(domain)


def _has_room(domain: Domain, options: Options) -> bool:
    return options.element.unknowns(domain) * 2**domain.dim <= options.max_unknowns


def _resolving_layers(problem: Problem, domain: Domain, options: Options) -> Domain:
    """Cells far wider than a boundary layer would put spurious eigenvalues among the lowest.

    Such layers come from convection, and from negative Robin coefficients.
    """
    while (problem._survey.convective or problem._negative_robin) and _has_room(domain, options):
        here = problem._moved_to(domain)
        pulls = 2 * np.maximum(-here._facets.robin.real, 0).max(1, initial=0)
        peclet = np.empty(owned_cells(domain))
        for batch in pullbacks(here, 0, domain.dim**2):
            speed = np.linalg.norm(batch.coefficient("b"), axis=0) + pulls[batch.cells]
            peclet[batch.cells] = (speed / batch.strength).max(0) * diameters(domain, batch.cells)
        coarse = peclet > 2 * options.element.scalar.degree + 2
        if not anywhere(domain.comm, coarse):
            break
        domain = rebalanced(split_cells(domain, coarse)[0])
    return domain


class Refiner:
    """Makes each next mesh, and learns from how well its last prediction held."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._model = Model(degree=1)
        self._promise: tuple[float, float] | None = None  # the error before, and the one predicted

    def fits(self, domain: Domain) -> bool:
        """Whether `domain` is within `max_unknowns`."""
        return self._options.element.unknowns(domain) <= self._options.max_unknowns

    def next_mesh(self, assessment: Assessment, *, provisional: bool, wary: bool) -> Domain | None:
        """A finer mesh, or None if none worth a solve fits.

        If `provisional`, the estimates are soon to give way to sharper bounds, so it aims less far.
        If `wary`, the last refinement did not help, so this one is small.
        """
        problem = assessment.improved.pairs.problem
        domain, options = problem.domain, self._options
        errors = scaled_indicators(assessment, options)
        if options.marking:
            squares = errors.sum(0) * divisible(domain)
            finer, _ = split_cells(
                domain, marked(domain.comm, squares, options.marking, options.theta)
            )
            return rebalanced(finer) if self.fits(finer) else None
        current = total(domain.comm, errors.sum(1)).max()
        psi, scalar = assessment.improved._psi.basis, options.element.scalar
        self._model = replace(
            self._model, degree=psi.degree if assessment.enclosure else scalar.degree + 1
        )
        self._learn(problem, errors, current)
        scale = min(30 / current, 1) if provisional else 1
        enough = (2 if wary else _MAX_GROWTH) * domain.cells + _FREE_CELLS
        finer, predicted = graded(problem, errors * scale, self._model, self.fits, enough)
        self._promise = None if provisional else (current, predicted)
        futile = predicted > max(1, 0.8 * current * scale)
        return None if finer is domain or futile else rebalanced(finer)

    def limit_reached(self, assessment: Assessment) -> str:
        """The note that says why `next_mesh` gave none."""
        domain, errors = (
            assessment.improved.pairs.problem.domain,
            scaled_indicators(assessment, self._options),
        )
        stuck, whole = total(
            domain.comm, np.array([errors[:, ~divisible(domain)].sum(), errors.sum()])
        )
        if stuck > whole / 2:
            return "Refinement stopped, as cells at a singular point are too small to split."
        return f"Refinement stopped at max_unknowns = {self._options.max_unknowns:,}."

    def _learn(self, problem: Problem, errors: np.ndarray, achieved: float) -> None:
        """Correct the model by how far its last prediction was off."""
        if not self._promise or self._promise[1] > self._promise[0] / 10:
            return
        before, predicted = self._promise
        ratio = np.log(before / achieved) / np.log(before / predicted)
        if ratio > 1:
            self._model = replace(
                self._model, singular_caution=min(self._model.singular_caution * ratio, 1.2)
            )
        elif ratio < 0.8:
            singular = exponents(problem).min(1) < self._model.degree
            there, elsewhere = total(
                problem.domain.comm,
                np.array([errors[:, singular].sum(), errors[:, ~singular].sum()]),
            )
            model, factor = self._model, max(ratio, 0.3)
            if there > elsewhere:
                self._model = replace(
                    model, singular_caution=max(model.singular_caution * factor, 0.1)
                )
            else:
                self._model = replace(model, smooth_caution=max(model.smooth_caution * factor, 0.4))


def scaled_indicators(assessment: Assessment, options: Options) -> np.ndarray:
    """The cells' errors (modes, cells), in units of what each mode may have beside rounding."""
    if options.estimator_given:
        return assessment.estimates.indicators[: options.count]
    indicators = (assessment.enclosure or assessment.estimates).indicators[: len(assessment.errors)]
    comm = assessment.improved.pairs.problem.domain.comm
    wanted = (assessment.errors - assessment.floors) / (assessment.targets - assessment.floors)
    sums = total(comm, indicators.sum(1))
    return (
        indicators
        * np.divide(wanted, sums, out=np.zeros_like(sums), where=sums > 0).clip(0)[:, None]
    )
