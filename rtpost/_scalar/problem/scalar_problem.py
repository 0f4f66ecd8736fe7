"""A validated problem, as the inner layers read it."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rtpost._coefficients.cell_expansions import CellExpansions
from rtpost._coefficients.coefficient import Coefficient
from rtpost._linalg.petsc import COMPLEX_BUILD
from rtpost._mesh.domain import (
    Domain,
    is_curved,
    layout_of,
    owned_cells,
    with_current_nodes,
    with_fields,
)
from rtpost._mesh.periodic import with_periods
from rtpost._runtime.errors import InputError
from rtpost._scalar.problem.boundary import BoundaryConditions, FacetConditions, unreached
from rtpost._scalar.problem.films import Film
from rtpost._scalar.problem.summary import CoefficientSummary, massless_cells, summary
from rtpost._scalar.problem.symmetry import bloch_factors

_COMPLEX_ADVICE = (
    "the complex build of PETSc, and this one is real. Run "
    '`pip install ".[complex]"` in a new environment, or `make complex && source '
    ".venv/complex/bin/activate` in a checkout, or `source dolfinx-complex-mode` in a container"
)


@dataclass(frozen=True, eq=False)
class ScalarProblem:
    """−div(A∇p + b p) + c p = λρp on one mesh, with ∇ − im for ∇ if it is `magnetic`."""

    domain: Domain
    coefficients: Mapping[str, Coefficient]
    boundary: BoundaryConditions
    summary: CoefficientSummary
    description: dict[str, str]  # as the user gave it, for reports
    seconds: float  # that checking it took
    adapted: bool = False  # whether the mesh comes from a solve of this problem
    bloch: tuple[float, ...] | None = None
    azimuthal: int | None = None
    spare_degree: int = 0  # see `with_quadrature_bounds`
    rules: np.ndarray | None = None
    film: Film | None = None  # what may lie between given sides that the mesh takes for one

    def __post_init__(self) -> None:
        if self.dtype is complex and not COMPLEX_BUILD:
            cause = "complex coefficients need"
            if self.summary.real and not self.boundary.is_complex:
                cause = "a magnetic potential needs" if self.magnetic else "this Bloch vector needs"
            raise InputError(f"{cause} {_COMPLEX_ADVICE}")

    @cached_property
    def facets(self) -> FacetConditions:
        """The condition on each facet of each cell."""
        if "A" in self.summary.singular:
            lifted = unreached(self.domain, self.coefficients, self.summary.rounding)
            return self.boundary.on(self.domain, lifted)
        return self.boundary.on(self.domain)

    @cached_property
    def massless(self) -> np.ndarray:
        """Flags for the cells with ρ = 0."""
        if not self.summary.massless:
            return np.zeros(owned_cells(self.domain), bool)
        return massless_cells(self.coefficients["rho"], self.domain)

    @cached_property
    def bloch_factors(self) -> np.ndarray | None:
        """Bloch's factor for each pair of periodic sides, unless there is no Bloch vector."""
        return bloch_factors(self.domain, self.bloch)

    @property
    def magnetic(self) -> bool:
        """Whether there is a magnetic potential."""
        return "magnetic" in self.coefficients

    @cached_property
    def dtype(self) -> type:
        """That of the matrices."""
        real = self.summary.real and not (self.boundary.is_complex or self.magnetic)
        return (
            float
            if real and (self.bloch_factors is None or np.isrealobj(self.bloch_factors))
            else complex
        )

    @property
    def self_adjoint(self) -> bool:
        """Whether b = 0 and the coefficients are real. The matrices are then Hermitian."""
        return self.summary.real and not (self.summary.convective or self.boundary.is_complex)

    @property
    def constant_on_cells(self) -> bool:
        """Whether no coefficient varies within a cell."""
        return all(one.cellwise_constant for one in self.coefficients.values())

    @property
    def piecewise_constant(self) -> bool:
        """Whether quadrature is exact: cells are straight, and coefficients constant on each."""
        weighted = self.azimuthal is not None or self.boundary.formulas or self.magnetic
        return self.constant_on_cells and not (weighted or is_curved(self.domain))

    @property
    def quadrature_is_bounded(self) -> bool:
        """Whether quadrature is exact, or its error is bounded."""
        return self.piecewise_constant or bool(self.spare_degree)

    @cached_property
    def expanded(self) -> dict[str, CellExpansions]:
        """A, c and ρ as polynomials with remainders, if the cells are straight."""
        names, margin = ("A", "c", "rho"), -self.summary.rounding
        halvings = self._halvings()
        return {
            name: self.coefficients[name].expanded(self.domain, margin, halvings) for name in names
        }

    @property
    def full_mass(self) -> bool:
        """Whether all cells have mass, and no facet has."""
        return not (self.summary.massless or self.boundary.steklov_density)

    @property
    def negative_robin(self) -> float:
        """The size of the most negative Robin coefficient, or 0."""
        return self.boundary.pull

    @property
    def floor_is_unknown(self) -> bool:
        """Whether the energy has a negative part that no multiple of the mass offsets."""
        return bool(self.negative_robin or self.summary.sinks)

    def on(self, domain: Domain) -> "ScalarProblem":
        """The same problem on a refinement of its domain. Collective."""
        if self.constant_on_cells:
            return self.moved_to(domain)
        moved = self.moved_to(domain)
        facts = summary(
            moved.domain, self.coefficients, self.boundary.steklov_density, self.summary
        )
        return replace(moved, summary=facts)

    def moved_to(self, domain: Domain) -> "ScalarProblem":
        """As `on`, but without a new look at the coefficients."""
        if layout_of(domain).periods != self.boundary.periods:  # a saved mesh has none
            domain = with_periods(domain, self.boundary.periods)
        return replace(self, domain=domain)

    def with_quadrature_bounds(
        self, spare_degree: int, rules: np.ndarray | None = None
    ) -> "ScalarProblem":
        """The problem, such that its rules spare this degree, and bounds allow for the remainders.

        With 0 its coefficients are only sampled again. `rules` (cells, 2) give each cell a degree
        of its own, and a number of times that it is halved. They hold on this mesh alone.
        """
        other = copy.copy(self)
        vars(other).update(spare_degree=int(spare_degree), rules=rules)
        if not np.array_equal(self._halvings(), other._halvings()):
            vars(other).pop("expanded", None)
        return other

    def _halvings(self) -> np.ndarray:
        return np.zeros(owned_cells(self.domain), int) if self.rules is None else self.rules[:, 1]

    def as_it_stands(self) -> "ScalarProblem":
        """The problem, if a user may have moved its mesh's nodes since it was made. Collective."""
        if (domain := with_current_nodes(self.domain)) is self.domain:
            return self
        if self.boundary.periods:
            raise InputError("the nodes of a periodic problem's mesh were moved; state it again")
        facts = summary(domain, self.coefficients, self.boundary.steklov_density)
        return replace(self, domain=domain, summary=facts)

    def with_coefficients(
        self, changed: Mapping[str, Coefficient], facts: CoefficientSummary
    ) -> "ScalarProblem":
        """A problem on the same mesh with some coefficients `changed`, and the `facts` given."""
        fields = {key: field for one in changed.values() for key, field in one.fields.items()}
        domain = with_fields(self.domain, fields) if fields else self.domain
        other = replace(
            self, domain=domain, coefficients={**self.coefficients, **changed}, summary=facts
        )
        vars(other)["facets"] = self.facets
        if facts.massless:  # which a derived ρ no longer shows
            vars(other)["massless"] = self.massless
        return other
