"""One pass on one mesh: solve, postprocess, estimate and bound."""

from dataclasses import replace

import numpy as np

from rtpost._bounds.enclosure import obstacle
from rtpost._bounds.placement import in_best_gap, ladder
from rtpost._bounds.separator import Separator, renewed
from rtpost._bounds.squeeze import squeezed
from rtpost._driver.assessment import Assessment
from rtpost._driver.clock import Clock
from rtpost._driver.options import Options, element_for
from rtpost._driver.zeros import possibly_zero
from rtpost._errors import InputError, SolverError
from rtpost._post.estimates import estimate_errors
from rtpost._post.postprocess import Improvement, improve
from rtpost._problem.statement import Statement
from rtpost._spectrum.eigensolver import ACCURACY
from rtpost._spectrum.pairs import find_eigenpairs

_WIDE = 0.3  # relative width
_MAX_SPARE = 80
_MAX_EFFORT = 4
_NO_GAP = "no gap in the spectrum above the eigenvalues could be proved"


class Assessor:
    """Assesses a problem on one mesh after another, and keeps what holds for them all."""

    def __init__(self, options: Options, clock: Clock) -> None:
        self._options, self._clock = options, clock
        self._separator: Separator | None = None
        self._reason = None if options.bounds else "none were asked for"
        self._shift: float | None = None
        self._rough = float(np.clip(1e-3 * np.sqrt(options.tol), ACCURACY, 1e-5))
        self.effort = 0

    @property
    def bounding(self) -> bool:
        """Whether bounds are still sought."""
        return self._reason is None

    @property
    def excuse(self) -> str:
        """The note for a result without bounds."""
        return f"The errors are estimates. There are no bounds, since {self._reason or _NO_GAP}."

    def try_harder(self) -> None:
        """Look further up the spectrum for a gap, and spend more on proving one; or give up."""
        self.effort += 1
        if self.effort > _MAX_EFFORT:
            self.give_up(_NO_GAP)

    def give_up(self, reason: str) -> None:
        """Go on without bounds."""
        self._reason, self._separator = reason, None

    def assess(self, problem: Statement) -> Assessment:
        """Solve on the problem's mesh, with bounds if a separator is at hand or can be found."""
        # A finer mesh may show what was hidden: a drift, say, or a pole.
        element_for(problem, self._options.element.family, 1)
        if self.bounding and (reason := obstacle(problem)):
            self.give_up(reason)
        if self._separator:
            # The separator has counted the eigenvalues, so a lost one would show against it.
            spare = self._separator.below - self._options.count
            assessment = self._estimated(self._solved(problem, spare, self._rough), carried=True)
            if assessment.squeeze:  # the problem below changes with the mesh
                with self._clock.phase("bounds"):
                    self._separator = renewed(self._separator, assessment.smooth.pairs.problem)
            if (assessment := self._enclosed(assessment)).enclosure:
                return assessment
        improved = self._solved(problem, self._spare())
        if self.bounding and self._options.adapt and not problem.survey.broken:
            # Without jumps, the first mesh leaves the problem below close to the sampled one.
            assessment = self._separated(self._estimated(improved, carried=True))
            if assessment.enclosure or not assessment.squeeze:
                return assessment
        assessment = self._estimated(improved, carried=False)
        return self._separated(assessment) if self.bounding else assessment

    def with_any_bounds(self, assessment: Assessment) -> Assessment:
        """`assessment` with bounds that need no gap, if it has none or very wide ones."""
        # A squeeze is wide for reasons that no separator mends.
        sharp = assessment.squeeze or assessment.relative_error < _WIDE
        if not self.bounding or (assessment.enclosure and sharp):
            return assessment
        with self._clock.phase("bounds"):
            separators = ladder(assessment.smooth, assessment.count)
            if separator := assessment.separator or (not assessment.squeeze and self._separator):
                separators.append(separator)
            return assessment.enclosed_by(separators, len(assessment.smooth.eigenvalues))

    def _spare(self) -> int:
        count = self._options.count
        if self.bounding:
            return min((3 + count // 4) * 2**self.effort, _MAX_SPARE + count // 4)
        return 2 if self._options.adapt else 0

    def _solved(self, problem: Statement, spare: int, rough: float | None = None) -> Improvement:
        options, phase = self._options, self._clock.phase
        with phase("solve"):
            pairs = find_eigenpairs(
                options.engine,
                problem,
                options.element,
                options.count,
                spare=spare,
                rough=rough,
                shift=self._shift,
            )
            self._shift = pairs.moved_shift
        with phase("postprocess"):
            improved = improve(pairs)
        if len(improved.eigenvalues) < options.count:
            raise InputError(
                f"count is {options.count}, but this mesh is too coarse to postprocess that many "
                "eigenvalues; raise refine or order"
            )
        return improved

    def _estimated(self, improved: Improvement, *, carried: bool) -> Assessment:
        """If `carried`, the problem below takes these pairs, and only a separator can check it."""
        options = self._options
        with self._clock.phase("estimate"):
            estimates = estimate_errors(improved, options.estimator)
            squeeze = squeezed(
                improved, options.count, options.estimator, carried=carried, rough=self._rough
            )
            if squeeze:
                estimates = squeeze.estimates(estimates)
            zeros = possibly_zero(improved)
        if not np.isfinite(estimates.errors).all():
            raise SolverError("the error estimate is not finite; are the coefficients?")
        return Assessment(improved, estimates, None, options.count, options.tol, squeeze, zeros)

    def _separated(self, assessment: Assessment) -> Assessment:
        """With bounds from the separator at hand, or else from a new one."""
        if (enclosed := self._enclosed(assessment)).enclosure:
            return enclosed
        with self._clock.phase("bounds"):
            squeeze, count = assessment.squeeze, self._options.count
            errors = ((squeeze and squeeze.below_estimates) or assessment.estimates).errors
            most = 2 * self._options.max_unknowns
            self._separator = in_best_gap(assessment.smooth, errors, count, self.effort, most)
        return self._enclosed(assessment)

    def _enclosed(self, assessment: Assessment) -> Assessment:
        separator, values = self._separator, assessment.smooth.eigenvalues
        if not separator or separator.below < self._options.count:
            return assessment
        if np.sum(values < separator.value) != separator.below:
            return assessment
        with self._clock.phase("bounds"):
            assessment = replace(assessment, separator=separator)
            return assessment.enclosed_by([separator], separator.below)
