"""The statement of an eigenvalue problem, apart from how it is solved."""

import copy
import time
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from rtpost._errors import InputError
from rtpost._guard import guarded
from rtpost._linalg.petsc import COMPLEX_BUILD
from rtpost._mesh.domain import Domain, as_it_stands, is_curved
from rtpost._parallel import shared_errors
from rtpost._problem.boundary import BoundaryConditions, FacetConditions
from rtpost._problem.coefficient import Coefficient, describe
from rtpost._problem.degeneracy import unreached
from rtpost._problem.parameters import checked_parameters, describe_parameters
from rtpost._problem.survey import Survey, survey
from rtpost._readers.any_domain import as_domain

_COMPLEX_ADVICE = (
    "complex coefficients need the complex build of PETSc, and this one is real. Run "
    '`pip install ".[complex]"` in a new environment, or `make complex && source '
    ".venv/complex/bin/activate` in a checkout, or `source dolfinx-complex-mode` in a container"
)


class Problem:
    """−div(A∇p + b p) + c p = λρp, with p = 0, u·n = 0 or u·n + αp = 0 for u = A∇p + b p.

    Args:
        domain: A built-in shape, a mesh file's path, a DOLFINx mesh, or DOLFINx's `MeshData`.
        A: A positive scalar, or a symmetric positive definite matrix.
        b: A vector, possibly complex.
        c: A scalar of either sign, possibly complex.
        rho: A positive scalar.
        boundary: "dirichlet" (the default), "neumann" or {"robin": α}; or a dict from boundary
            names or numbers, and "default", to these.
        parameters: A dict of named constants for the formulas. Each is a number or a formula.

    A coefficient is a number, an array, a formula, a function of the UFL coordinate `x`, a
    `dolfinx.fem.Function`, or a dict from region names or numbers, and "default", to these.
    Collective; invalid input raises `InputError` on every rank.
    """

    _survey: Survey

    def __init__(
        self,
        domain: Any,
        A: Any = 1.0,
        b: Any = None,
        c: Any = 0.0,
        rho: Any = 1.0,
        boundary: Any = None,
        parameters: Any = None,
    ) -> None:
        self._parameters = checked_parameters(parameters)
        domain = as_domain(domain)
        dim, start = domain.dim, time.perf_counter()
        if b is None or (np.isscalar(b) and b in (0, "0")):
            b = [0.0] * dim
        given = {"A": A, "b": b, "c": c, "rho": rho}
        self._description = {name: describe(value) for name, value in given.items()}
        self._description["boundary"] = describe(boundary or "dirichlet")
        if parameters:
            self._description["parameters"] = describe_parameters(parameters, self._parameters)
        shapes = {"A": ((), (dim, dim)), "b": ((dim,),), "c": ((),), "rho": ((),)}
        with guarded(domain.comm):
            self._coefficients = {
                name: Coefficient(name, given[name], domain, shapes[name], self._parameters)
                for name in shapes
            }
            with shared_errors(domain.comm):
                self._boundary = BoundaryConditions(boundary, domain, self._parameters)
            fields = {k: f for one in self._coefficients.values() for k, f in one.fields.items()}
            self._domain = domain._with_fields(fields) if fields else domain
            self._surveyed()
        self._seconds = time.perf_counter() - start

    @property
    def domain(self) -> Domain:
        """The mesh, with its names."""
        return self._domain

    @property
    def self_adjoint(self) -> bool:
        """Whether b = 0 and all is real, so that the eigenvalues are real and can be enclosed."""
        return self._dtype is float and not self._survey.convective

    def __repr__(self) -> str:
        kind = "self-adjoint" if self.self_adjoint else "not self-adjoint"
        return f"<Problem: {kind}, on {self.domain.cells} cells in {self.domain.dim}D>"

    def _moved_to(self, domain: Domain) -> "Problem":
        """As `_on`, but without a new look at the coefficients."""
        problem = copy.copy(self)
        problem._domain = domain
        vars(problem).pop("_facets", None)
        return problem

    def _on(self, domain: Domain) -> "Problem":
        """The same problem on a refinement of its domain. Collective."""
        problem = self._moved_to(domain)
        if all(one.cellwise_constant for one in self._coefficients.values()):
            return problem
        return problem._surveyed(self._survey)

    def _as_it_stands(self) -> "Problem":
        """The problem, if a user may have moved its mesh's nodes since it was made. Collective."""
        domain = as_it_stands(self.domain)
        return self if domain is self.domain else self._moved_to(domain)._surveyed()

    def _surveyed(self, coarser: Survey | None = None) -> "Problem":
        self._survey = survey(self.domain, self._coefficients, coarser)
        if self._dtype is complex and not COMPLEX_BUILD:
            raise InputError(_COMPLEX_ADVICE)
        return self

    def _with(self, changed: Mapping[str, Coefficient], facts: Survey) -> "Problem":
        """A problem on the same mesh with some coefficients `changed`, and the `facts` given."""
        fields = {key: field for one in changed.values() for key, field in one.fields.items()}
        problem = self._moved_to(self.domain._with_fields(fields))
        problem._coefficients, problem._survey = {**self._coefficients, **changed}, facts
        problem._facets = self._facets
        return problem

    @cached_property
    def _facets(self) -> FacetConditions:
        if "A" in self._survey.singular:
            lifted = unreached(self.domain, self._coefficients, self._survey.rounding)
            return self._boundary.on(self.domain, lifted)
        return self._boundary.on(self.domain)

    @property
    def _dtype(self) -> type:
        real = self._survey.real and np.isrealobj(self._boundary.robin_values)
        return float if real else complex

    @property
    def _piecewise_constant(self) -> bool:
        """Whether quadrature is exact: cells are straight, and coefficients constant on each."""
        constant = all(one.cellwise_constant for one in self._coefficients.values())
        return constant and not is_curved(self.domain)

    @property
    def _negative_robin(self) -> float:
        """The size of the most negative Robin coefficient, or 0."""
        return float(-np.min(self._boundary.robin_values.real, initial=0))
