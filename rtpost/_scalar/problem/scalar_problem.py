"""The scalar eigenproblem on one mesh, validated, as all inner layers read it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from rtpost._coefficients.cell_expansions import CellExpansions
from rtpost._coefficients.coefficient import Coefficients
from rtpost._linalg.petsc import COMPLEX_BUILD
from rtpost._mesh.domain import (
    Domain,
    is_curved,
    layout_of,
    num_owned_cells,
    with_current_nodes,
    with_fields,
)
from rtpost._mesh.periodic import with_periods
from rtpost._runtime.errors import InputError
from rtpost._scalar.problem.boundary import BoundaryConditions, FacetConditions, degenerate_facets
from rtpost._scalar.problem.films import Film
from rtpost._scalar.problem.summary import (
    CoefficientSummary,
    massless_cells,
    summarise_coefficients,
)

_PHASE_ROUNDING = 32 * np.finfo(float).eps  # a phase this near to a multiple of π counts as one
_COMPLEX_ADVICE = (
    "the complex build of PETSc, and this one is real. Run "
    '`pip install ".[complex]"` in a new environment, or `make complex && source '
    ".venv/complex/bin/activate` in a checkout, or `source dolfinx-complex-mode` in a container"
)


@dataclass
class _Cache:
    """The costly data of one problem, which it computes on first use or inherits from another."""

    facets: FacetConditions | None = None
    massless: np.ndarray | None = None
    expansions: dict[str, CellExpansions] | None = None


@dataclass(frozen=True, eq=False)
class ScalarProblem:
    """−div(A∇p + b p) + c p = λρp on one mesh, with ∇ − im for ∇ if it is `magnetic`.

    The public `Problem` builds one from a user's input. It does not change: `on` gives the problem
    on a finer mesh, and the other methods give variants on the same mesh.
    """

    domain: Domain
    coefficients: Coefficients  # "A", "b", "c", "rho", and perhaps "magnetic"
    boundary: BoundaryConditions
    summary: CoefficientSummary
    description: dict[str, str]  # the coefficients and conditions as given, for reports
    seconds: float  # spent on checking the input
    adapted: bool = False  # whether the mesh comes from a solve of this problem
    bloch: tuple[float, ...] | None = None  # the vector k
    azimuthal: int | None = None  # the order n, for a body of revolution
    coefficient_degree: int = 0  # see `with_quadrature_bounds`
    rules: np.ndarray | None = None  # see `with_quadrature_bounds`
    film: Film | None = None  # what may lie between given sides that the mesh takes for one
    _cache: _Cache = field(default_factory=_Cache, init=False, repr=False)  # `replace` empties it

    def __post_init__(self) -> None:
        if self.dtype is complex and not COMPLEX_BUILD:
            cause = "complex coefficients need"
            if self.summary.real and not self.boundary.is_complex:
                cause = "a magnetic potential needs" if self.magnetic else "this Bloch vector needs"
            raise InputError(f"{cause} {_COMPLEX_ADVICE}")

    @property
    def facets(self) -> FacetConditions:
        """The boundary condition on each facet of each cell."""
        if self._cache.facets is None:
            degenerate = "A" in self.summary.singular and degenerate_facets(
                self.domain, self.coefficients, self.summary.rounding
            )
            self._cache.facets = self.boundary.on(self.domain, degenerate)
        return self._cache.facets

    @property
    def massless(self) -> np.ndarray:
        """Flags for the cells with ρ = 0."""
        if self._cache.massless is None:
            self._cache.massless = (
                massless_cells(self.coefficients["rho"], self.domain)
                if self.summary.massless
                else np.zeros(num_owned_cells(self.domain), bool)
            )
        return self._cache.massless

    @cached_property
    def bloch_factors(self) -> np.ndarray | None:
        """exp(i k·L) for the shift L of each period, real if all are ±1; or None without a k."""
        if self.bloch is None:
            return None
        shifts = np.array([one.shift for one in layout_of(self.domain).periods])
        factors = np.exp(1j * shifts @ self.bloch)
        real = abs(factors.imag) <= _PHASE_ROUNDING * abs(shifts) @ np.abs(self.bloch)
        return np.sign(factors.real) if real.all() else factors

    @property
    def magnetic(self) -> bool:
        """Whether there is a magnetic potential."""
        return "magnetic" in self.coefficients

    @cached_property
    def dtype(self) -> type:
        """The scalar type of the problem's matrices: float or complex."""
        real = self.summary.real and not (self.boundary.is_complex or self.magnetic)
        real = real and (self.bloch_factors is None or np.isrealobj(self.bloch_factors))
        return float if real else complex

    @property
    def self_adjoint(self) -> bool:
        """Whether b = 0 and the coefficients are real. The matrices are then Hermitian."""
        return self.summary.real and not (self.summary.convective or self.boundary.is_complex)

    @property
    def constant_on_cells(self) -> bool:
        """Whether no coefficient varies within a cell."""
        return all(one.cellwise_constant for one in self.coefficients.values())

    @property
    def quadrature_is_exact(self) -> bool:
        """Whether quadrature is exact: cells are straight, and coefficients constant on each."""
        return self.exact_on_straight_cells and not is_curved(self.domain)

    @property
    def exact_on_straight_cells(self) -> bool:
        """Whether quadrature is exact on those cells that are straight."""
        weighted = self.azimuthal is not None or self.boundary.formulas or self.magnetic
        return self.constant_on_cells and not weighted

    @property
    def quadrature_is_bounded(self) -> bool:
        """Whether quadrature is exact, or its error is bounded."""
        return self.quadrature_is_exact or bool(self.coefficient_degree)

    @property
    def expansions(self) -> dict[str, CellExpansions]:
        """A, c and ρ as polynomials with remainders, if the cells are straight."""
        if self._cache.expansions is None:
            margin, halvings = -self.summary.rounding, self._halvings()
            self._cache.expansions = {
                name: self.coefficients[name].expansions(self.domain, margin, halvings)
                for name in ("A", "c", "rho")
            }
        return self._cache.expansions

    @property
    def full_mass(self) -> bool:
        """Whether all cells have mass, and no facet has."""
        return not (self.summary.massless or self.boundary.steklov_density)

    @property
    def negative_robin(self) -> float:
        """The size of the most negative Robin coefficient, or 0."""
        return self.boundary.negative_robin

    @property
    def floor_is_unknown(self) -> bool:
        """Whether the energy has a negative part that no multiple of the mass offsets.

        `summary.floor` is then not a lower bound on the spectrum.
        """
        return bool(self.negative_robin or self.summary.negative_where_massless)

    def on(self, domain: Domain) -> "ScalarProblem":
        """This problem on a refinement of its domain. Collective."""
        moved = self.on_keeping_summary(domain)
        if self.constant_on_cells:
            return moved
        density = self.boundary.steklov_density
        summary = summarise_coefficients(moved.domain, self.coefficients, density, self.summary)
        return replace(moved, summary=summary)

    def on_keeping_summary(self, domain: Domain) -> "ScalarProblem":
        """This problem on a refinement, with the summary of the old mesh. `on` renews that."""
        if layout_of(domain).periods != self.boundary.periods:  # a saved mesh has none
            domain = with_periods(domain, self.boundary.periods)
        return replace(self, domain=domain)

    def with_quadrature_bounds(
        self, coefficient_degree: int, rules: np.ndarray | None = None
    ) -> "ScalarProblem":
        """The problem whose bounds account for the error of quadrature.

        Its rules are exact for coefficients of the degree `coefficient_degree`, and the remainders
        cover the rest; see docs/bounds.md#formulas. With 0, the coefficients are only sampled.
        `rules` (cells, 2) give each cell such a degree of its own, and the number of times that it
        is halved for quadrature. They hold on this mesh alone.
        """
        other = replace(self, coefficient_degree=int(coefficient_degree), rules=rules)
        other._cache.facets, other._cache.massless = self._cache.facets, self._cache.massless
        if np.array_equal(self._halvings(), other._halvings()):
            other._cache.expansions = self._cache.expansions
        return other

    def with_current_nodes(self) -> "ScalarProblem":
        """The problem on its mesh's present nodes, which a user may have moved. Collective."""
        if (domain := with_current_nodes(self.domain)) is self.domain:
            return self
        if self.boundary.periods:
            raise InputError("the nodes of a periodic problem's mesh were moved; state it again")
        summary = summarise_coefficients(domain, self.coefficients, self.boundary.steklov_density)
        return replace(self, domain=domain, summary=summary)

    def with_coefficients(
        self, changed: Coefficients, summary: CoefficientSummary
    ) -> "ScalarProblem":
        """A problem on the same mesh with some coefficients `changed`, and their `summary`.

        It keeps this problem's facet conditions and massless cells.
        """
        fields = {key: values for one in changed.values() for key, values in one.fields.items()}
        domain = with_fields(self.domain, fields) if fields else self.domain
        coefficients = {**self.coefficients, **changed}
        other = replace(self, domain=domain, coefficients=coefficients, summary=summary)
        other._cache.facets = self.facets
        if summary.massless:  # which a derived ρ no longer shows
            other._cache.massless = self.massless
        return other

    def without_axis(self) -> "ScalarProblem":
        """The plane problem on a body of revolution's section, with the same facet conditions."""
        other = replace(self, azimuthal=None)
        other._cache.facets = self.facets
        return other

    def _halvings(self) -> np.ndarray:
        return (
            np.zeros(num_owned_cells(self.domain), int) if self.rules is None else self.rules[:, 1]
        )
