"""What is known of the window on one mesh: its slices, side by side."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtpost._cells.nodes import spectrum_size
from rtpost._driver.slices import Slice
from rtpost._mesh.details import has_lost_detail
from rtpost._mesh.displacement import misfits
from rtpost._mesh.domain import Domain, outline_facets
from rtpost._parallel import anywhere
from rtpost._problem.statement import Statement


@dataclass(frozen=True)
class Assessment:
    """The slices' wanted modes are the window's candidates. Arrays have an entry for each."""

    slices: tuple[Slice, ...]

    @property
    def problem(self) -> Statement:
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
        if has_lost_detail(domain) and anywhere(domain.comm, outline_facets(domain) & ~walls):
            return True
        doubtful = any(one.uncounted or not one.improved.pairs.exhaustive for one in self.slices)
        return doubtful or self.may_lack_boundary_modes

    @property
    def may_lack_boundary_modes(self) -> bool:
        """Whether the mesh may miss a spike, which binds a mode however small it is. Collective.

        It does so if its sides have mass or attract, and it is thin enough.
        """
        comm, facets = self.domain.comm, self.problem.facets
        binding = anywhere(comm, (facets.steklov > 0) | (facets.robin < 0))
        return binding and anywhere(comm, misfits(self.domain) >= 1)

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
