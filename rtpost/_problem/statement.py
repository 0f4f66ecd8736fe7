"""A validated problem, as the inner layers read it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rtpost._errors import InputError
from rtpost._linalg.petsc import COMPLEX_BUILD
from rtpost._mesh.domain import Domain, as_it_stands, is_curved, with_fields
from rtpost._problem.boundary import BoundaryConditions, FacetConditions
from rtpost._problem.coefficient import Coefficient
from rtpost._problem.degeneracy import unreached
from rtpost._problem.survey import Survey, survey

_COMPLEX_ADVICE = (
    "complex coefficients need the complex build of PETSc, and this one is real. Run "
    '`pip install ".[complex]"` in a new environment, or `make complex && source '
    ".venv/complex/bin/activate` in a checkout, or `source dolfinx-complex-mode` in a container"
)


@dataclass(frozen=True, eq=False)
class Statement:
    """−div(A∇p + b p) + c p = λρp on one mesh."""

    domain: Domain
    coefficients: Mapping[str, Coefficient]
    boundary: BoundaryConditions
    survey: Survey
    description: dict[str, str]  # as the user gave it, for reports
    seconds: float  # that checking it took
    adapted: bool = False  # whether the mesh comes from a solve of this problem

    def __post_init__(self) -> None:
        if self.dtype is complex and not COMPLEX_BUILD:
            raise InputError(_COMPLEX_ADVICE)

    @cached_property
    def facets(self) -> FacetConditions:
        """The condition on each facet of each cell."""
        if "A" in self.survey.singular:
            lifted = unreached(self.domain, self.coefficients, self.survey.rounding)
            return self.boundary.on(self.domain, lifted)
        return self.boundary.on(self.domain)

    @property
    def dtype(self) -> type:
        """`float`, unless a coefficient is complex."""
        real = self.survey.real and np.isrealobj(self.boundary.robin_values)
        return float if real else complex

    @property
    def self_adjoint(self) -> bool:
        """Whether b = 0 and all is real."""
        return self.dtype is float and not self.survey.convective

    @property
    def constant_on_cells(self) -> bool:
        """Whether no coefficient varies within a cell."""
        return all(one.cellwise_constant for one in self.coefficients.values())

    @property
    def piecewise_constant(self) -> bool:
        """Whether quadrature is exact: cells are straight, and coefficients constant on each."""
        return self.constant_on_cells and not is_curved(self.domain)

    @property
    def negative_robin(self) -> float:
        """The size of the most negative Robin coefficient, or 0."""
        return float(-np.min(self.boundary.robin_values.real, initial=0))

    def on(self, domain: Domain) -> "Statement":
        """The same problem on a refinement of its domain. Collective."""
        if self.constant_on_cells:
            return self.moved_to(domain)
        return replace(self, domain=domain, survey=survey(domain, self.coefficients, self.survey))

    def moved_to(self, domain: Domain) -> "Statement":
        """As `on`, but without a new look at the coefficients."""
        return replace(self, domain=domain)

    def as_it_stands(self) -> "Statement":
        """The problem, if a user may have moved its mesh's nodes since it was made. Collective."""
        if (domain := as_it_stands(self.domain)) is self.domain:
            return self
        return replace(self, domain=domain, survey=survey(domain, self.coefficients))

    def with_coefficients(self, changed: Mapping[str, Coefficient], facts: Survey) -> "Statement":
        """A problem on the same mesh with some coefficients `changed`, and the `facts` given."""
        fields = {key: field for one in changed.values() for key, field in one.fields.items()}
        domain, coefficients = with_fields(self.domain, fields), {**self.coefficients, **changed}
        other = replace(self, domain=domain, coefficients=coefficients, survey=facts)
        vars(other)["facets"] = self.facets
        return other
