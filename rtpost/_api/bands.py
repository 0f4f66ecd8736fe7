"""Band structures: solves along a path of Bloch vectors, and the gaps between their bands."""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rtpost._adapt.result import Result, in_spaces_of, make_releasable
from rtpost._adapt.table import KINDS_OF_BOUNDS, inner_ends
from rtpost._adapt.values import checked_integer
from rtpost._adapt.window import Quantity
from rtpost._api.solve import run_solve, solve
from rtpost._runtime.errors import InputError, unknown_name
from rtpost._runtime.guard import guarded
from rtpost._runtime.limits import MAX_COUNT
from rtpost._scalar.adaptive.start import CONFORMING_INSTEAD
from rtpost._scalar.problem.problem import Problem, scalar_problem_of
from rtpost._scalar.problem.symmetry import checked_bloch

type Interval = tuple[float, float]


@dataclass(frozen=True)
class Gap:
    """A range between two bands that neither enters at any of the points that were solved.

    Attributes:
        band: The index of the band before it.
        bottom: An interval that holds its lower edge, in the `quantity` if one was asked for.
        top: An interval that holds its upper edge.
    """

    band: int
    bottom: Interval
    top: Interval


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Bands:
    """The results along a path of Bloch vectors, as a sequence with one result for each point.

    Arrays are shaped (points, bands).

    Attributes:
        points: The Bloch vectors, as rows.
        results: The result at each point.
        labels: The names of some points, by their rows.
    """

    points: np.ndarray
    results: tuple[Result, ...]
    labels: dict[int, str]

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[Result]:
        return iter(self.results)

    def __getitem__(self, index: int) -> Result:
        return self.results[index]

    @property
    def converged(self) -> bool:
        """Whether the tolerance is met at every point."""
        return all(one.converged for one in self)

    @property
    def eigenvalues(self) -> np.ndarray:
        """Each λ̂ₕ."""
        return np.array([one.eigenvalues for one in self])

    @property
    def errors(self) -> np.ndarray:
        """The error of each λ̂ₕ."""
        return np.array([one.errors for one in self])

    @property
    def lower(self) -> np.ndarray | None:
        """The lower bounds on the eigenvalues, or None if some point has none."""
        return np.array([one.lower for one in self]) if self._bounded else None

    @property
    def upper(self) -> np.ndarray | None:
        """The upper bounds on the eigenvalues, or None if some point has none."""
        return np.array([one.upper for one in self]) if self._bounded else None

    @property
    def values(self) -> np.ndarray:
        """The `quantity`, with NaN where a mode has none; or else the eigenvalues."""
        if not self._quantity.name:
            return self.eigenvalues
        return np.array(
            [[np.nan if mode.value is None else mode.value for mode in one.modes] for one in self]
        )

    @property
    def gaps(self) -> tuple[Gap, ...]:
        """The gaps that the bounds prove at these points. Other Bloch vectors may narrow them."""
        lower, upper, gaps = self.lower, self.upper, []
        if lower is None or upper is None or len({one.modes[0].index for one in self}) > 1:
            return ()
        for band in np.flatnonzero(upper.max(0)[:-1] < lower.min(0)[1:]):
            edges = [
                self._interval(pick(lower[:, column]), pick(upper[:, column]))
                for pick, column in ((max, band), (min, band + 1))
            ]
            if all(edges):
                gaps.append(Gap(self[0].modes[band].index or 0, *sorted(filter(None, edges))))
        return tuple(gaps)

    def __repr__(self) -> str:
        verdict = "met" if self.converged else "not met"
        weakest = max((one.bounds for one in self), key=list(KINDS_OF_BOUNDS).index)
        lines = [
            f"{len(self[0].modes)} bands at {len(self)} points; tolerance "
            f"{self[0].settings['tol']:g} {verdict}; {KINDS_OF_BOUNDS[weakest]}."
        ]
        for gap in self.gaps:
            low, high = inner_ends(gap.bottom[1], gap.top[0])
            lines.append(
                f"At these points, bands {gap.band} and {gap.band + 1} leave a gap in "
                f"{self._quantity.label} from {low} to {high}."
            )
        notes = dict.fromkeys(note for one in self for note in one.notes)
        return "\n".join([*lines, *(f"Note: {note}" for note in notes)])

    @property
    def _bounded(self) -> bool:
        return all(one.bounds != "none" for one in self)

    @property
    def _quantity(self) -> Quantity:
        return Quantity.from_settings(self[0].settings)

    def _interval(self, lower: float, upper: float) -> Interval | None:
        """Bounds on an eigenvalue as bounds on the `quantity`, or None if that has none."""
        if not self._quantity.name:
            return float(lower), float(upper)
        _, low, high = self._quantity.with_bounds(upper, upper - lower, lower, upper)
        return None if low is None or high is None else (low, high)


def bands(
    problem: Problem,
    points: Any,
    *,
    steps: int = 1,
    labels: Sequence[str] | None = None,
    **options: Any,
) -> Bands:
    """Solve a periodic problem for each Bloch vector on a path. Collective.

    Each solve starts from the mesh and the order that the last one ended with.

    Args:
        problem: A problem with periodic sides. A Bloch vector of its own is not used.
        points: The Bloch vectors.
        steps: Into how many equal steps the way from each of them to the next is divided.
        labels: A name for each of the `points`, for the plot.
        **options: The keywords of `solve`, such as `count` and `tol`, but not `between`.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"bands needs an rtpost.Problem, not {type(problem).__name__}")
    with guarded(problem.domain.comm):
        given, scalar = _solve_keywords(options), scalar_problem_of(problem).with_current_nodes()
        listed = np.iterable(points) and not isinstance(points, str | Mapping)
        if not (points := [*points] if listed else []):
            raise InputError("points must list at least one Bloch vector")
        corners = np.array([checked_bloch(one, scalar.domain, {}) for one in points], float)
        steps = checked_integer(steps, "steps", 1, MAX_COUNT)
        if labels is not None and (not np.iterable(labels) or len(labels) != len(corners)):
            raise InputError(f"labels must have a name for each of the {len(corners)} points")
        legs = np.linspace(corners[:-1], corners[1:], steps, endpoint=False, axis=1)
        path = np.vstack([*legs, corners[-1:]])
        for point in path:  # the real build refuses some, and should before any work
            replace(scalar, bloch=tuple(point))
        results: list[Result] = []
        for point in path.tolist():
            description = scalar.description | {"bloch": str(point)}
            scalar = replace(scalar, bloch=tuple(point), description=description)
            result, scalar = run_solve(scalar, given)
            scalar = replace(scalar, adapted=True, seconds=0.0)
            given["refine"] = 0
            if CONFORMING_INSTEAD not in result.notes:  # or else the order is another element's
                given["order"] = result.settings["order"]
            results.append(in_spaces_of(results[-1], result) if results else result)
    names = {
        steps * index: str(name) for index, name in enumerate([] if labels is None else labels)
    }
    return Bands(points=path, results=tuple(map(make_releasable, results)), labels=names)


def _solve_keywords(options: dict[str, Any]) -> dict[str, Any]:
    """All the keywords of `solve`, with the user's `options` in place of their defaults."""
    _, *keywords = inspect.signature(solve).parameters.values()
    defaults = {one.name: one.default for one in keywords}
    for name in options.keys() - defaults.keys():
        raise unknown_name("keyword", name, [*defaults, "steps", "labels"])
    if options.get("between") is not None:
        raise InputError("bands need as many modes at each point, so give count and not between")
    return defaults | options
