"""What is known after the solve on one mesh, judged against the tolerance.

A `Slice` holds the modes of one eigensolve, and a `StepResult` the slices that cover the window.
See docs/methods.md#when-the-tolerance-is-met.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from rtpost._adapt import tuning
from rtpost._adapt.equation import Bounds, Enclosure, Equation, ErrorEstimate, PostprocessedModes
from rtpost._adapt.options import Options
from rtpost._mesh.distortion import misfits
from rtpost._mesh.domain import Domain
from rtpost._runtime.parallel import global_any, global_max, global_sum


@dataclass(frozen=True, eq=False)
class Slice[M: PostprocessedModes]:
    """The modes of one eigensolve, with their estimates, and with bounds if any were sought.

    Arrays have an entry for each mode, from the first up to the last wanted one at least.
    """

    equation: Equation[Any, M]
    modes: M
    estimate: ErrorEstimate
    bounds: Bounds | None = None

    @property
    def wanted(self) -> slice:
        """The entries of the wanted modes. The others are spare."""
        return self.modes.wanted

    @property
    def places(self) -> range:
        """The places of the wanted modes in the spectrum."""
        return range(self.modes.skipped + self.wanted.start, self.modes.skipped + self.wanted.stop)

    @property
    def enclosure(self) -> Enclosure | None:
        """The intervals, if there are any."""
        return self.bounds.enclosure if self.bounds else None

    def with_enclosure(self, enclosure: Enclosure) -> Self:
        """The slice with other intervals in its `bounds`."""
        assert self.bounds
        return replace(self, bounds=replace(self.bounds, enclosure=enclosure))

    @property
    def uncounted(self) -> bool:
        """Whether a count was tried, and has left room for a mode that was not found."""
        return bool(self.bounds and not (self.enclosure or self.bounds.count_confirmed))

    @property
    def values(self) -> np.ndarray:
        """Each λ̂ₕ, moved into its interval if rounding or a coarser rule has left it outside."""
        values = self.modes.values[: len(self.errors)].copy()
        if self.enclosure:
            inside = values.clip(self.enclosure.lower, self.enclosure.upper)
            values[self.wanted] = inside[self.wanted]
        return values

    @property
    def errors(self) -> np.ndarray:
        """The intervals' widths, or else the estimated errors."""
        if self.enclosure:
            return self.enclosure.upper - self.enclosure.lower
        return self.estimate.errors

    @property
    def indicators(self) -> np.ndarray:
        """Each cell's share of the `errors`, as (modes, cells)."""
        return (self.enclosure or self.estimate).indicators

    @property
    def error_ratios(self) -> np.ndarray:
        """The factor by which one more degree would multiply each of the `indicators`."""
        shape = len(self.modes.values), self.indicators.shape[1]
        return np.broadcast_to(self.modes.error_ratios(), shape)[: len(self.errors)]

    @property
    def ordered_errors(self) -> np.ndarray:
        """The `errors`, enlarged where a mode may turn out to lie on the other side of another."""
        values, errors = self.values.real, self.errors
        if self.enclosure or not self.modes.placed:
            return errors
        errors = np.maximum(errors, values - np.sort(values - self.errors))
        if self.modes.skipped:
            errors = np.maximum(errors, np.sort(values + self.errors) - values)
        return errors

    @property
    def floors(self) -> np.ndarray:
        """The part of the `errors` that stands for rounding."""
        return 2 * self.enclosure.allowance if self.enclosure else self.estimate.floors

    @property
    def sizes(self) -> np.ndarray:
        """Each |λ|, with the first eigenvalue that is not zero standing in for those that are."""
        sizes = abs(self.modes.values)
        errors = self.estimate.errors.copy()
        errors[: len(self.errors)] = self.errors
        nonzero = sizes[sizes > errors]
        reference = nonzero[0] if len(nonzero) else self.modes.scale
        zero = self.estimate.possibly_zero & (sizes <= errors)
        return np.where(zero, reference, sizes)[: len(self.errors)]

    @property
    def allowed_errors(self) -> np.ndarray:
        """The error that each mode may have. One outside the window must only be seen to be so."""
        options = self.equation.options
        outside = options.window.outside(self.values[self.wanted])
        padding = self.wanted.start, len(self.errors) - self.wanted.stop
        return np.maximum(options.tol * self.sizes, np.pad(outside, padding, "edge") / 2)

    @property
    def relative_error(self) -> float:
        """The worst of the wanted modes' errors, as `tol` measures them."""
        ratios = self.ordered_errors / self.allowed_errors
        return self.equation.options.tol * float(np.max(ratios[self.wanted]))

    @property
    def targets(self) -> np.ndarray:
        """The error that refinement aims for in each mode.

        Spare modes need only be resolved so well that they cannot disturb the wanted ones, or turn
        out to be among them. No target lies below what rounding allows.
        """
        values, allowed = self.values.real, self.allowed_errors
        distances = abs(values - values.clip(*values[self.wanted][[0, -1]]))
        reachable = np.where(allowed > 1.1 * self.floors, allowed, 2 * self.floors)
        return np.maximum(reachable, tuning.SPARE_ACCURACY * distances)

    @property
    def settled(self) -> bool:
        """Whether the errors have reached their `targets`, so that refinement has no more to do."""
        modes = self.wanted if self.enclosure else slice(None)
        return bool(np.all((self.errors <= self.targets)[modes]))

    @cached_property
    def missed_depth(self) -> float:
        """About how far below the last wanted mode a missed one may lie; or 0. Collective.

        See docs/methods.md#modes-that-the-mesh-could-miss. Bounds rule such a mode out.
        """
        if self.enclosure:
            return 0.0
        depths = self.equation.missed_mode_depths(self)
        return global_max(self.equation.domain.comm, [0, *depths[depths > 0]])

    @cached_property
    def misfit_weights(self) -> np.ndarray:
        """What a unit misfit of each cell adds to the wanted modes' errors, in tolerances."""
        sides = 2 if self.enclosure else 1
        sensitivities = self.modes.shape_sensitivities(self.values[self.wanted])
        weights = sides * sensitivities / self.allowed_errors[self.wanted, None]
        return np.broadcast_to(weights, (len(self.places), self.indicators.shape[1]))


@dataclass(frozen=True, eq=False)
class StepResult[M: PostprocessedModes]:
    """The slices on one mesh. Their wanted modes are the window's *candidates*.

    Arrays have an entry for each candidate.
    """

    slices: tuple[Slice[M], ...]

    @property
    def equation(self) -> Equation[Any, M]:
        """The equation on this mesh."""
        return self.slices[0].equation

    @property
    def domain(self) -> Domain:
        """The mesh."""
        return self.equation.domain

    @property
    def options(self) -> Options:
        """What the user has asked for."""
        return self.equation.options

    @property
    def places(self) -> range:
        """The places of the candidates in the spectrum."""
        return range(self.slices[0].places.start, self.slices[-1].places.stop)

    @property
    def enclosed(self) -> bool:
        """Whether all candidates have bounds."""
        return all(part.enclosure for part in self.slices)

    @property
    def kind(self) -> str:
        """The weakest kind among the bounds; see docs/bounds.md#the-four-kinds-of-result."""
        kinds = {part.enclosure.kind if part.enclosure else "none" for part in self.slices}
        return min(kinds, key=["none", "numerical", "guaranteed", "verified"].index)

    @cached_property
    def relative_error(self) -> float:
        """The worst error, as `tol` measures it."""
        return max(part.relative_error for part in self.slices)

    @property
    def settled(self) -> bool:
        """Whether the errors have reached their targets, so that refinement has no more to do."""
        return all(part.settled for part in self.slices)

    @property
    def missed_depth(self) -> float:
        """The largest `Slice.missed_depth`. Collective."""
        return max(part.missed_depth for part in self.slices)

    @property
    def may_lack_modes(self) -> bool:
        """Whether a count, a search or the mesh has left room for a further mode. Collective."""
        unsure = any(part.uncounted or not part.modes.exhaustive for part in self.slices)
        return bool(self.missed_depth) or unsure

    @cached_property
    def misfit_weights(self) -> np.ndarray:
        """The `Slice.misfit_weights` of all candidates, as (candidates, cells). Collective."""
        return np.concatenate([part.misfit_weights for part in self.slices])

    @property
    def misfit_error(self) -> float:
        """The largest part of an error that the cells' misfit causes, in tolerances. Collective."""
        comm, by_cell = self.domain.comm, misfits(self.domain)
        if not global_any(comm, by_cell):
            return 0.0
        return float(global_sum(comm, self.misfit_weights @ by_cell).max())

    def gathered(self, entries: Callable[[Slice[M]], np.ndarray]) -> np.ndarray:
        """The wanted modes' `entries` of all slices, as one array."""
        return np.concatenate([entries(part)[part.wanted] for part in self.slices])

    @property
    def values(self) -> np.ndarray:
        """Each λ̂ₕ."""
        return self.gathered(lambda part: part.values)

    @cached_property
    def intervals(self) -> np.ndarray:
        """The lower and the upper bounds, or else what the estimates give for the real parts."""

        def ends(part: Slice) -> np.ndarray:
            if part.enclosure:
                return np.column_stack([part.enclosure.lower, part.enclosure.upper])
            return part.values.real[:, None] + np.outer(part.ordered_errors, [-1, 1])

        return self.gathered(ends).T

    @cached_property
    def members(self) -> np.ndarray:
        """Flags for the candidates that belong to the window, and so to the result."""
        return self.options.window.members(self.values, *self.intervals)

    @property
    def leaves_none_out(self) -> bool:
        """Whether the `intervals` show that the right candidates were chosen as `members`."""
        return self.options.window.leaves_none_out(self.members, *self.intervals)

    def open_ends(self, *, surely: bool) -> tuple[bool, bool]:
        """Whether the window may reach below the first candidate, and whether above the last.

        If `surely`, an end counts only if refinement to the tolerance would not close it.
        """
        window, values, members = self.options.window, self.values, self.members
        if not (window.ends and self.slices[0].modes.placed):
            return False, False
        if surely:
            reach = self.options.tol * self.gathered(lambda part: part.sizes)
            members = window.members(values, values - reach, values + reach)
        # All candidates may lie on one side of the window, if the discrete count was off.
        low = members[0] or values[0] > window.ends[0]
        high = members[-1] or values[-1] < window.ends[-1]
        more_above = self.places.stop < self.equation.spectrum_size
        return bool(low and self.places.start), bool(high and more_above)

    def contradicts(self, other: "StepResult") -> bool:
        """Whether this step and an `other` one cannot both be right."""
        if other.enclosed and not self.equation.self_adjoint:
            return True
        _, mine, theirs = np.intersect1d(self.places, other.places, return_indices=True)
        if self.enclosed and other.enclosed:
            low, high = self.intervals[:, mine]
            other_low, other_high = other.intervals[:, theirs]
            return bool(np.any((low > other_high) | (other_low > high)))
        errors, others = (step.gathered(lambda part: part.errors) for step in (self, other))
        distances = abs(self.values[mine] - other.values[theirs])
        return bool(np.any(distances > errors[mine] + others[theirs]))
