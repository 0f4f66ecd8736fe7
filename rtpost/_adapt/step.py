"""What is known on one mesh of a run of neighbouring modes, judged against the tolerance."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtpost._adapt.equation import Enclosure
from rtpost._adapt.window import Near, Window
from rtpost._mesh.curved.spline_deviation import has_lost_detail
from rtpost._mesh.distortion import misfits
from rtpost._mesh.domain import Domain, boundary_and_interface_facets
from rtpost._mesh.functions.storage import DiskStore
from rtpost._runtime.parallel import global_any, global_max
from rtpost._scalar.bounds.comparison import Comparison
from rtpost._scalar.bounds.enclosure import Encloser
from rtpost._scalar.cells.dofs import spectrum_size
from rtpost._scalar.cells.resolution import ResolutionCheck
from rtpost._scalar.estimates import Estimates, rounding_floors_of
from rtpost._scalar.postprocess import Improvement
from rtpost._scalar.problem.scalar_problem import ScalarProblem


@dataclass(frozen=True)
class Slice:
    """The modes of one eigensolve. Those that are not `wanted` are spare.

    Arrays have an entry for each mode, from the first up to the last wanted one at least.
    """

    improved: Improvement
    estimates: Estimates
    wanted: slice
    window: Window
    tol: float
    squeeze: Comparison | None
    possibly_zero: np.ndarray
    encloser: Encloser | None = None
    enclosure: Enclosure | None = None
    sharp: bool = False  # whether the estimates fall as fast as the errors of λ̂ₕ do

    @property
    def places(self) -> range:
        """Those of the wanted modes in the spectrum, from 0."""
        skipped = self.improved.pairs.skipped
        return range(skipped + self.wanted.start, skipped + self.wanted.stop)

    @property
    def values(self) -> np.ndarray:
        """λ̂ₕ, moved into its interval if rounding or a coarser rule has left it outside."""
        values = self.improved.eigenvalues[: len(self.errors)].copy()
        if self.enclosure:
            values[self.wanted] = values.clip(self.enclosure.lower, self.enclosure.upper)[
                self.wanted
            ]
        return values

    @property
    def errors(self) -> np.ndarray:
        """The intervals' widths, or else the estimates."""
        if self.enclosure:
            return self.enclosure.upper - self.enclosure.lower
        return self.estimates.errors

    @property
    def ordered_errors(self) -> np.ndarray:
        """The `errors`, given that a mode may turn out to lie on the other side of another."""
        values, errors = self.values.real, self.errors
        if self.enclosure or self.improved.pairs.near is not None:
            return errors
        errors = np.maximum(errors, values - np.sort(values - self.errors))
        if self.improved.pairs.skipped:
            errors = np.maximum(errors, np.sort(values + self.errors) - values)
        return errors

    @property
    def floors(self) -> np.ndarray:
        """The part of `errors` that stands for rounding."""
        return (
            2 * self.enclosure.allowance if self.enclosure else rounding_floors_of(self.estimates)
        )

    @property
    def sizes(self) -> np.ndarray:
        """|λ|, with the first eigenvalue that is not zero standing in for those that are."""
        sizes = abs(self.improved.eigenvalues)
        errors = self.estimates.errors.copy()
        errors[: len(self.errors)] = self.errors
        distinct = sizes[sizes > errors]
        reference = distinct[0] if len(distinct) else self.improved.pairs.problem.summary.scale
        zero = self.possibly_zero & (sizes <= errors)
        return np.where(zero, reference, sizes)[: len(self.errors)]

    @property
    def allowed(self) -> np.ndarray:
        """The error that each mode may have. One outside the window must only be seen to be so."""
        outside = self.window.outside(self.values[self.wanted])
        padding = self.wanted.start, len(self.errors) - self.wanted.stop
        return np.maximum(self.tol * self.sizes, np.pad(outside, padding, "edge") / 2)

    @property
    def relative_error(self) -> float:
        """The worst of the wanted modes' errors, as `tol` measures them."""
        return self.tol * float(np.max((self.ordered_errors / self.allowed)[self.wanted]))

    @property
    def targets(self) -> np.ndarray:
        """The error to aim for in each mode.

        Spare modes need only be resolved so well that they cannot disturb the wanted ones, or turn
        out to be among them. No target lies below what rounding allows.
        """
        values, allowed = self.values.real, self.allowed
        beyond = 0.05 * abs(values - values.clip(*values[self.wanted][[0, -1]]))
        return np.maximum(np.where(allowed > 1.1 * self.floors, allowed, 2 * self.floors), beyond)

    @property
    def settled(self) -> bool:
        """Whether there is nothing left for refinement to do."""
        modes = self.wanted if self.enclosure else slice(None)
        return bool(np.all((self.errors <= self.targets)[modes]))

    @property
    def lookout(self) -> ResolutionCheck:
        """What it takes for a mode to stay on its side of the wanted ones, or to be among them."""
        pairs, last = (
            (self.squeeze.below if self.squeeze else self.improved).pairs,
            self.wanted.stop - 1,
        )
        values, raw = self.values.real, pairs.eigenvalues.real
        margin = raw[-1] - values[last]
        if pairs.skipped:
            margin = min(margin, values[self.wanted.start] - raw[0])
        if pairs.near is not None and isinstance(self.window, Near):
            distances = np.sort(abs(pairs.eigenvalues - pairs.near))
            margin = distances[-1] - distances[: self.window.count][-1]
        slight = 10 * max(self.tol, self.relative_error)
        # With no spare mode, any error at all could put a mode out of sight.
        share = slight if len(raw) > self.wanted.stop else max(slight, 0.01)
        return ResolutionCheck(
            pairs.element, values[last], max(margin, slight * self.sizes[last]), share
        )

    @property
    def uncounted(self) -> bool:
        """Whether a count was tried, and has left room for a mode that was not found."""
        return bool(self.encloser and not (self.enclosure or self.encloser.has_separators))

    @cached_property
    def missed_depth(self) -> float:
        """About how far below the last wanted mode a missed one may lie; or 0. Collective."""
        if self.enclosure:
            return 0.0
        problem = self.improved.pairs.problem
        depths = self.lookout.depths(problem)
        return global_max(problem.domain.comm, [0, *depths[depths > 0]])

    def move_to_disk(self, shelf: DiskStore) -> None:
        """Move the functions out of memory."""
        others = (self.squeeze.below, self.squeeze.above) if self.squeeze else ()
        for improved in (self.improved, *others):
            improved.move_to_disk(shelf)


"""What is known of the window on one mesh: its slices, side by side."""


@dataclass(frozen=True)
class Assessment:
    """The slices' wanted modes are the window's candidates. Arrays have an entry for each."""

    slices: tuple[Slice, ...]

    @property
    def problem(self) -> ScalarProblem:
        """The problem on this mesh."""
        return self.slices[0].improved.pairs.problem

    @property
    def domain(self) -> Domain:
        """The mesh."""
        return self.problem.domain

    @property
    def places(self) -> range:
        """Those of the candidates in the spectrum, from 0."""
        return range(self.slices[0].places.start, self.slices[-1].places.stop)

    @property
    def enclosed(self) -> bool:
        """Whether all have bounds."""
        return all(one.enclosure for one in self.slices)

    @property
    def kind(self) -> str:
        """The weakest kind of its bounds."""
        kinds = {one.enclosure.kind if one.enclosure else "none" for one in self.slices}
        return min(kinds, key=["none", "numerical", "guaranteed", "verified"].index)

    @cached_property
    def relative_error(self) -> float:
        """The worst error, as `tol` measures it."""
        return max(one.relative_error for one in self.slices)

    @property
    def settled(self) -> bool:
        """Whether there is nothing left for refinement to do."""
        return all(one.settled for one in self.slices)

    @property
    def missed_depth(self) -> float:
        """The largest of the slices'. Collective."""
        return max(one.missed_depth for one in self.slices)

    @property
    def may_lack_modes(self) -> bool:
        """Whether a count, a search or the mesh has left room for a further mode. Collective."""
        domain, walls = self.domain, self.problem.facets.dirichlet
        # Between Dirichlet walls, a small cavity has only high modes.
        if has_lost_detail(domain) and global_any(
            domain.comm, boundary_and_interface_facets(domain) & ~walls
        ):
            return True
        doubtful = any(one.uncounted or not one.improved.pairs.exhaustive for one in self.slices)
        return doubtful or self.may_lack_boundary_modes

    @property
    def may_lack_boundary_modes(self) -> bool:
        """Whether the mesh may miss a spike, which binds a mode however small it is. Collective.

        It does so if its sides have mass or attract, and it is thin enough.
        """
        comm, facets = self.domain.comm, self.problem.facets
        binding = global_any(comm, (facets.steklov > 0) | (facets.robin < 0))
        return binding and global_any(comm, misfits(self.domain) >= 1)

    def gathered(self, entries: Callable[[Slice], np.ndarray]) -> np.ndarray:
        """The wanted modes' `entries` of all slices."""
        return np.concatenate([entries(one)[one.wanted] for one in self.slices])

    @property
    def values(self) -> np.ndarray:
        """λ̂ₕ."""
        return self.gathered(lambda one: one.values)

    @cached_property
    def intervals(self) -> np.ndarray:
        """The lower and the upper bounds, or else what the estimates give for the real parts."""

        def ends(one: Slice) -> np.ndarray:
            if one.enclosure:
                return np.column_stack([one.enclosure.lower, one.enclosure.upper])
            return one.values.real[:, None] + np.outer(one.ordered_errors, [-1, 1])

        return self.gathered(ends).T

    @cached_property
    def members(self) -> np.ndarray:
        """Flags for those that the result holds."""
        return self.slices[0].window.members(self.values, *self.intervals)

    @property
    def leaves_none_out(self) -> bool:
        """Whether the `intervals` show that the right candidates were chosen."""
        return self.slices[0].window.leaves_none_out(self.members, *self.intervals)

    def open_ends(self, *, surely: bool) -> tuple[bool, bool]:
        """Whether the window may reach past the first candidate, and whether past the last.

        If `surely`, it counts only if refinement to the tolerance would not change that.
        """
        first, members = self.slices[0], self.members
        if not (ends := first.window.ends) or first.improved.pairs.near is not None:
            return False, False
        if surely:
            values, reach = self.values, first.tol * self.gathered(lambda one: one.sizes)
            members = first.window.members(values, values - reach, values + reach)
        # All candidates may lie on one side of the window, if the discrete count was off.
        low, high = (
            members[0] or self.values[0] > ends[0],
            members[-1] or self.values[-1] < ends[-1],
        )
        return bool(low and self.places.start), bool(
            high and self.places.stop < spectrum_size(self.problem)
        )

    def contradicts(self, other: "Assessment") -> bool:
        """Whether the two cannot both be right."""
        if other.enclosed and not self.problem.self_adjoint:
            return True
        _, mine, theirs = np.intersect1d(self.places, other.places, return_indices=True)
        if self.enclosed and other.enclosed:
            (low, high), (others_low, others_high) = (
                self.intervals[:, mine],
                other.intervals[:, theirs],
            )
            return bool(np.any((low > others_high) | (others_low > high)))
        errors, others = (one.gathered(lambda part: part.errors) for one in (self, other))
        distances = abs(self.values[mine] - other.values[theirs])
        return bool(np.any(distances > errors[mine] + others[theirs]))
