"""One pass on one mesh: solve, postprocess, estimate, bound, and judge against the tolerance."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from rtpost._bounds.enclosure import Enclosure, enclose, obstacle
from rtpost._bounds.search import in_best_gap, ladder
from rtpost._bounds.separator import Separator, renewed
from rtpost._bounds.squeeze import Squeeze, squeezed
from rtpost._driver.options import Options, element_for
from rtpost._driver.zeros import possibly_zero
from rtpost._errors import InputError, SolverError
from rtpost._geometry.domain import Domain
from rtpost._heartbeat import doing
from rtpost._methods.eigenpairs import find_eigenpairs
from rtpost._methods.spectrum import ACCURACY
from rtpost._post.estimates import Estimates, estimate_errors
from rtpost._post.postprocess import Improved, improve
from rtpost._problem.problem import Problem

_WIDE = 0.3  # relative width
_MAX_SPARE = 80
_MAX_EFFORT = 4
_NO_GAP = "no gap in the spectrum above the eigenvalues could be proved"


class Clock:
    """Wall time by phase."""

    def __init__(self, already: float) -> None:
        self._start = time.perf_counter() - already
        self._phases: dict[str, float] = defaultdict(float)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Count the block's time towards `name`."""
        start = time.perf_counter()
        with doing(name):
            yield
        self._phases[name] += time.perf_counter() - start

    def seconds(self) -> dict[str, float]:
        """The time so far, in all and by phase."""
        return {"total": time.perf_counter() - self._start, **self._phases}


@dataclass(frozen=True)
class Assessment:
    """All that is known on one mesh. There may be more modes than the `count` asked for."""

    improved: Improved
    estimates: Estimates
    enclosure: Enclosure | None
    count: int
    tol: float
    squeeze: Squeeze | None
    possibly_zero: np.ndarray
    separator: Separator | None = None  # of the `smooth` problem

    @property
    def domain(self) -> Domain:
        """The mesh."""
        return self.improved.pairs.problem.domain

    @property
    def smooth(self) -> Improved:
        """The solve on which lower bounds rest, whose coefficients are smooth on each cell."""
        return self.squeeze.below if self.squeeze else self.improved

    def enclosed_by(self, separators: list[Separator], modes: int) -> "Assessment":
        """With the bounds that separators of the `smooth` problem give, if they give any."""
        enclosure = enclose(self.smooth, separators, modes)
        enclosure = self.squeeze.enclosure(enclosure) if self.squeeze else enclosure
        return replace(self, enclosure=enclosure or self.enclosure)

    def contradicts(self, other: "Assessment") -> bool:
        """Whether the two cannot both be right."""
        if other.enclosure and not self.improved.pairs.problem.self_adjoint:
            return True
        modes = slice(self.count)
        distances = abs(self.improved.eigenvalues[modes] - other.improved.eigenvalues[modes])
        if self.enclosure and other.enclosure:
            lower = np.maximum(self.enclosure.lower[modes], other.enclosure.lower[modes])
            upper = np.minimum(self.enclosure.upper[modes], other.enclosure.upper[modes])
            return bool(np.any(lower > upper))
        return bool(np.any(distances > self.errors[modes] + other.errors[modes]))

    @property
    def errors(self) -> np.ndarray:
        """The intervals' widths, or else the estimates."""
        if self.enclosure:
            return self.enclosure.upper - self.enclosure.lower
        return self.estimates.errors

    @property
    def floors(self) -> np.ndarray:
        """The part of `errors` that stands for rounding."""
        return 2 * self.enclosure.allowance if self.enclosure else self.estimates._floors

    @property
    def sizes(self) -> np.ndarray:
        """|λ|, with the first eigenvalue that is not zero standing in for those that are."""
        sizes = abs(self.improved.eigenvalues)
        errors = self.estimates.errors.copy()
        errors[: len(self.errors)] = self.errors
        distinct = sizes[sizes > errors]
        reference = distinct[0] if len(distinct) else self.improved.pairs.problem._survey.scale
        zero = self.possibly_zero & (sizes <= errors)
        return np.where(zero, reference, sizes)[: len(self.errors)]

    @property
    def relative_error(self) -> float:
        """The worst of the wanted modes' errors, as `tol` measures them."""
        return float(np.max((self.errors / self.sizes)[: self.count]))

    @property
    def targets(self) -> np.ndarray:
        """The error to aim for in each mode.

        Spare modes need only be resolved so well that they cannot disturb the wanted ones, or turn
        out to be among them. No target lies below what rounding allows.
        """
        values = self.improved.eigenvalues.real[: len(self.errors)]
        beyond = 0.05 * (values - values[self.count - 1])
        wanted = self.tol * self.sizes
        return np.maximum(np.where(wanted > 1.1 * self.floors, wanted, 2 * self.floors), beyond)

    @property
    def settled(self) -> bool:
        """Whether there is nothing left for refinement to do."""
        modes = slice(self.count if self.enclosure else None)
        return bool(np.all((self.errors <= self.targets)[modes]))


class Assessor:
    """Assesses a problem on one mesh after another, and keeps what holds for them all."""

    def __init__(self, options: Options, clock: Clock) -> None:
        self._options, self._clock = options, clock
        self._separator: Separator | None = None
        self._reason = None if options.bounds else "none were asked for"
        self._shift: float | None = None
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

    def assess(self, problem: Problem) -> Assessment:
        """Solve on the problem's mesh, with bounds if a separator is at hand or can be found."""
        # A finer mesh may show what was hidden: a drift, say, or a pole.
        element_for(problem, self._options.element.family, 1)
        if self.bounding and (reason := obstacle(problem)):
            self.give_up(reason)
        if self._separator:
            # The separator has counted the eigenvalues, so a lost one would show against it.
            spare = self._separator.below - self._options.count
            rough = float(np.clip(1e-3 * np.sqrt(self._options.tol), ACCURACY, 1e-5))
            assessment = self._estimated(problem, spare, rough)
            if assessment.squeeze:  # the problem below changes with the mesh
                with self._clock.phase("bounds"):
                    self._separator = renewed(self._separator, assessment.smooth.pairs.problem)
            if (assessment := self._enclosed(assessment)).enclosure:
                return assessment
        assessment = self._estimated(problem, self._spare())
        if not self.bounding:
            return assessment
        if self._separator and (enclosed := self._enclosed(assessment)).enclosure:
            return enclosed
        with self._clock.phase("bounds"):
            squeeze, count = assessment.squeeze, self._options.count
            errors = ((squeeze and squeeze.below_estimates) or assessment.estimates).errors
            most = 2 * self._options.max_unknowns
            self._separator = in_best_gap(assessment.smooth, errors, count, self.effort, most)
        return self._enclosed(assessment)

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

    def _estimated(self, problem: Problem, spare: int, rough: float | None = None) -> Assessment:
        options, phase = self._options, self._clock.phase
        with phase("solve"):
            pairs = find_eigenpairs(
                problem,
                options.element,
                options.count,
                spare=spare,
                solver=options.solver,
                rough=rough,
                shift=self._shift,
            )
            self._shift = pairs._moved_shift
        with phase("postprocess"):
            improved = improve(pairs)
        if len(improved.eigenvalues) < options.count:
            raise InputError(
                f"count is {options.count}, but this mesh is too coarse to postprocess that many "
                "eigenvalues; raise refine or order"
            )
        with phase("estimate"):
            estimates = estimate_errors(improved, options.estimator)
            solver = None if rough else options.solver
            if squeeze := squeezed(improved, options.count, options.estimator, solver):
                estimates = squeeze.estimates(estimates)
            zeros = possibly_zero(improved)
        if not np.isfinite(estimates.errors).all():
            raise SolverError("the error estimate is not finite; are the coefficients?")
        return Assessment(improved, estimates, None, options.count, options.tol, squeeze, zeros)

    def _enclosed(self, assessment: Assessment) -> Assessment:
        separator, values = self._separator, assessment.smooth.eigenvalues
        if (
            not separator
            or not self._options.count <= np.sum(values < separator.value) == separator.below
        ):
            return assessment
        with self._clock.phase("bounds"):
            return replace(assessment, separator=separator).enclosed_by(
                [separator], separator.below
            )
