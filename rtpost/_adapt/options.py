"""The keywords of `solve` that mean the same for every equation, and their checks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from rtpost._adapt import tuning
from rtpost._adapt.values import (
    checked_boolean,
    checked_fraction,
    checked_integer,
    checked_keyword,
)
from rtpost._adapt.window import Window, checked_window
from rtpost._mesh.domain import Domain
from rtpost._runtime.errors import MEMORY_ADVICE, SolverError
from rtpost._runtime.limits import MARKINGS, MAX_UNKNOWNS
from rtpost._runtime.parallel import memory_per_rank

DEFAULT_TOL = {1: 1e-8, 2: 1e-8, 3: 1e-4}  # by dimension


@dataclass(frozen=True, kw_only=True)
class Options:
    """The checked keywords of `solve`, with their defaults filled in.

    Attributes:
        window: Which eigenvalues are wanted.
        tol: The largest error relative to |λ|.
        adapt: Whether the mesh is refined.
        bounds: Whether bounds are asked for.
        marking: The marking rule of the classical loop, or None for graded steps.
        theta: The parameter of that rule.
        estimator_given: Whether cells are marked by the named estimator, even if there are bounds.
        max_unknowns: The size at which refinement stops.
        max_unknowns_given: Whether the user has set that size. If not, the memory may lower it.
    """

    window: Window
    tol: float
    adapt: bool
    bounds: bool
    marking: str | None
    theta: float
    estimator_given: bool
    max_unknowns: int
    max_unknowns_given: bool

    @classmethod
    def checked(cls, given: Mapping[str, Any], dim: int, **further: Any) -> Self:
        """The options that the keywords `given` mean; `further` fields are those of a subclass.

        Words may be in any case, and numbers may be strings.
        """
        tol, marking, theta, estimator, limit = (
            given.get(key) for key in ("tol", "marking", "theta", "estimator", "max_unknowns")
        )
        if marking is None and not (estimator is None and theta is None):
            marking = "dorfler"
        return cls(
            tol=DEFAULT_TOL[dim] if tol is None else checked_fraction(tol, "tol"),
            adapt=checked_boolean(given.get("adapt", True), "adapt"),
            window=checked_window(given),
            max_unknowns=(
                MAX_UNKNOWNS if limit is None else checked_integer(limit, "max_unknowns", 1, 10**12)
            ),
            max_unknowns_given=limit is not None,
            bounds=checked_boolean(given.get("bounds", True), "bounds"),
            marking=None if marking is None else checked_keyword(marking, "marking", MARKINGS),
            theta=0.5 if theta is None else checked_fraction(theta, "theta", up_to_one=True),
            estimator_given=estimator is not None,
            **further,
        )

    def within_memory(self, domain: Domain, modes: int) -> Self:
        """The options with a default `max_unknowns` that the memory holds. Collective.

        It is for a window of so many `modes`, and is rounded to two digits.
        """
        if self.max_unknowns_given:
            return self
        room = domain.comm.size * (memory_per_rank(domain.comm) - tuning.LIBRARY_BYTES)
        for_modes = tuning.BYTES_PER_UNKNOWN_AND_MODE * min(modes, tuning.SLICE_SIZE)
        held = room / (tuning.BYTES_PER_UNKNOWN[domain.dim] + for_modes)
        limit = min(max(held, tuning.MIN_UNKNOWNS), MAX_UNKNOWNS)
        return replace(self, max_unknowns=int(float(f"{limit:.2g}")))

    @property
    def limited_by_memory(self) -> bool:
        """Whether the memory has lowered `max_unknowns`."""
        return not self.max_unknowns_given and self.max_unknowns < MAX_UNKNOWNS

    def settings(self) -> dict[str, Any]:
        """The keywords that would repeat the solve, as JSON values."""
        return {
            **self.window.settings(),
            **self.window.quantity.settings(),
            "tol": self.tol,
            "adapt": self.adapt,
            "bounds": self.bounds,
            "max_unknowns": self.max_unknowns,
            "marking": self.marking,
            "theta": self.theta if self.marking else None,  # it would select the classical loop
        }


def require_memory(domain: Domain, unknowns: float) -> None:
    """Refuse so many `unknowns` if they surely cannot fit. Collective.

    A process that takes more memory than there is would be killed without a word.
    """
    available = memory_per_rank(domain.comm)
    needed = tuning.MIN_BYTES_PER_UNKNOWN * unknowns / domain.comm.size
    if needed > available:
        raise SolverError(
            f"out of memory: {unknowns:,.0f} unknowns need over {needed / 2**30:,.1f} GiB "
            f"per rank, and there are {available / 2**30:.1f}. {MEMORY_ADVICE}"
        )
