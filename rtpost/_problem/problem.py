"""The statement of an eigenvalue problem, apart from how it is solved."""

import copy
import time
from typing import Any

import numpy as np

from rtpost._guard import guarded
from rtpost._mesh.domain import Domain, with_fields
from rtpost._parallel import shared_errors
from rtpost._problem.boundary import BoundaryConditions
from rtpost._problem.coefficient import Coefficient, describe
from rtpost._problem.parameters import checked_parameters, describe_parameters
from rtpost._problem.statement import Statement
from rtpost._problem.survey import survey
from rtpost._readers.any_domain import as_domain


class Problem:
    """−div(A∇p + b p) + c p = λρp, with p = 0, u·n = 0 or u·n + αp = 0 for u = A∇p + b p.

    Args:
        domain: A shape or its name, a file's path, a shapely polygon, or a DOLFINx mesh or
            `MeshData`.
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
        values = checked_parameters(parameters)
        domain = as_domain(domain)
        dim, start = domain.dim, time.perf_counter()
        if b is None or (np.isscalar(b) and b in (0, "0")):
            b = [0.0] * dim
        given = {"A": A, "b": b, "c": c, "rho": rho}
        description = {name: describe(value) for name, value in given.items()}
        description["boundary"] = describe(boundary or "dirichlet")
        if parameters:
            description["parameters"] = describe_parameters(parameters, values)
        shapes = {"A": ((), (dim, dim)), "b": ((dim,),), "c": ((),), "rho": ((),)}
        with guarded(domain.comm):
            coefficients = {
                name: Coefficient(name, given[name], domain, shapes[name], values)
                for name in shapes
            }
            with shared_errors(domain.comm):
                conditions = BoundaryConditions(boundary, domain, values)
            if fields := {k: f for one in coefficients.values() for k, f in one.fields.items()}:
                domain = with_fields(domain, fields)
            facts = survey(domain, coefficients)
            self._statement = Statement(
                domain, coefficients, conditions, facts, description, time.perf_counter() - start
            )

    @property
    def domain(self) -> Domain:
        """The mesh, with its names."""
        return self._statement.domain

    @property
    def self_adjoint(self) -> bool:
        """Whether b = 0 and all is real, so that the eigenvalues are real and can be enclosed."""
        return self._statement.self_adjoint

    def __repr__(self) -> str:
        kind = "self-adjoint" if self.self_adjoint else "not self-adjoint"
        return f"<Problem: {kind}, on {self.domain.cells} cells in {self.domain.dim}D>"


def statement_of(problem: Problem) -> Statement:
    """What the inner layers read of a user's problem."""
    return problem._statement


def restated(problem: Problem, statement: Statement) -> Problem:
    """The user's problem, on the mesh of `statement`."""
    if statement is problem._statement:
        return problem
    other = copy.copy(problem)
    other._statement = statement
    return other
