"""A validated problem, as the inner layers read it."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rtpost._errors import InputError
from rtpost._linalg.petsc import COMPLEX_BUILD
from rtpost._mesh.domain import Domain, as_it_stands, is_curved, layout_of, owned_cells, with_fields
from rtpost._mesh.seams import with_periods
from rtpost._problem.boundary import BoundaryConditions, FacetConditions
from rtpost._problem.coefficient import Coefficient
from rtpost._problem.degeneracy import unreached
from rtpost._problem.expanded import Expanded
from rtpost._problem.films import Film
from rtpost._problem.survey import Survey, survey
from rtpost._problem.symmetry import bloch_factors
from rtpost._problem.validity import massless_cells

_COMPLEX_ADVICE = (
    "the complex build of PETSc, and this one is real. Run "
    '`pip install ".[complex]"` in a new environment, or `make complex && source '
    ".venv/complex/bin/activate` in a checkout, or `source dolfinx-complex-mode` in a container"
)


@dataclass(frozen=True, eq=False)
class Statement:
    """−div(A∇p + b p) + c p = λρp on one mesh, with ∇ − im for ∇ if it is `magnetic`."""

    domain: Domain
    coefficients: Mapping[str, Coefficient]
    boundary: BoundaryConditions
    survey: Survey
    description: dict[str, str]  # as the user gave it, for reports
    seconds: float  # that checking it took
    adapted: bool = False  # whether the mesh comes from a solve of this problem
    bloch: tuple[float, ...] | None = None
    azimuthal: int | None = None
    spare_degree: int = 0  # see `enclosing`
    rules: np.ndarray | None = None
    film: Film | None = None  # what may lie between given sides that the mesh takes for one

    def __post_init__(self) -> None:
        if self.dtype is complex and not COMPLEX_BUILD:
            cause = "complex coefficients need"
            if self.survey.real and not self.boundary.is_complex:
                cause = "a magnetic potential needs" if self.magnetic else "this Bloch vector needs"
            raise InputError(f"{cause} {_COMPLEX_ADVICE}")

    @cached_property
    def facets(self) -> FacetConditions:
        """The condition on each facet of each cell."""
        if "A" in self.survey.singular:
            lifted = unreached(self.domain, self.coefficients, self.survey.rounding)
            return self.boundary.on(self.domain, lifted)
        return self.boundary.on(self.domain)

    @cached_property
    def massless(self) -> np.ndarray:
        """Flags for the cells with ρ = 0."""
        if not self.survey.massless:
            return np.zeros(owned_cells(self.domain), bool)
        return massless_cells(self.coefficients["rho"], self.domain)

    @cached_property
    def factors(self) -> np.ndarray | None:
        """Bloch's factor for each pair of periodic sides, unless there is no Bloch vector."""
        return bloch_factors(self.domain, self.bloch)

    @property
    def magnetic(self) -> bool:
        """Whether there is a magnetic potential."""
        return "magnetic" in self.coefficients

    @cached_property
    def dtype(self) -> type:
        """That of the matrices."""
        real = self.survey.real and not (self.boundary.is_complex or self.magnetic)
        return float if real and (self.factors is None or np.isrealobj(self.factors)) else complex

    @property
    def self_adjoint(self) -> bool:
        """Whether b = 0 and the coefficients are real. The matrices are then Hermitian."""
        return self.survey.real and not (self.survey.convective or self.boundary.is_complex)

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
    def beyond_doubt(self) -> bool:
        """Whether quadrature is exact, or its error is bounded."""
        return self.piecewise_constant or bool(self.spare_degree)

    @cached_property
    def expanded(self) -> dict[str, Expanded]:
        """A, c and ρ as polynomials with remainders, if the cells are straight."""
        names, margin = ("A", "c", "rho"), -self.survey.rounding
        halvings = self._halvings()
        return {
            name: self.coefficients[name].expanded(self.domain, margin, halvings) for name in names
        }

    @property
    def full_mass(self) -> bool:
        """Whether all cells have mass, and no facet has."""
        return not (self.survey.massless or self.boundary.rim)

    @property
    def negative_robin(self) -> float:
        """The size of the most negative Robin coefficient, or 0."""
        return self.boundary.pull

    @property
    def floorless(self) -> bool:
        """Whether the energy has a negative part that no multiple of the mass offsets."""
        return bool(self.negative_robin or self.survey.sinks)

    def on(self, domain: Domain) -> "Statement":
        """The same problem on a refinement of its domain. Collective."""
        if self.constant_on_cells:
            return self.moved_to(domain)
        moved = self.moved_to(domain)
        facts = survey(moved.domain, self.coefficients, self.boundary.rim, self.survey)
        return replace(moved, survey=facts)

    def moved_to(self, domain: Domain) -> "Statement":
        """As `on`, but without a new look at the coefficients."""
        if layout_of(domain).periods != self.boundary.periods:  # a saved mesh has none
            domain = with_periods(domain, self.boundary.periods)
        return replace(self, domain=domain)

    def enclosing(self, spare_degree: int, rules: np.ndarray | None = None) -> "Statement":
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

    def as_it_stands(self) -> "Statement":
        """The problem, if a user may have moved its mesh's nodes since it was made. Collective."""
        if (domain := as_it_stands(self.domain)) is self.domain:
            return self
        if self.boundary.periods:
            raise InputError("the nodes of a periodic problem's mesh were moved; state it again")
        facts = survey(domain, self.coefficients, self.boundary.rim)
        return replace(self, domain=domain, survey=facts)

    def with_coefficients(self, changed: Mapping[str, Coefficient], facts: Survey) -> "Statement":
        """A problem on the same mesh with some coefficients `changed`, and the `facts` given."""
        fields = {key: field for one in changed.values() for key, field in one.fields.items()}
        domain = with_fields(self.domain, fields) if fields else self.domain
        other = replace(
            self, domain=domain, coefficients={**self.coefficients, **changed}, survey=facts
        )
        vars(other)["facets"] = self.facets
        if facts.massless:  # which a derived ρ no longer shows
            vars(other)["massless"] = self.massless
        return other
