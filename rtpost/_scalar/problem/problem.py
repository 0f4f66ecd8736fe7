"""The public `Problem`, which checks a user's input and makes a `ScalarProblem` of it."""

import copy
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import dolfinx
import numpy as np
import ufl

from rtpost._coefficients.coefficient import Coefficient
from rtpost._coefficients.formula import checked_parameters, describe_parameters
from rtpost._coefficients.sites import SamplePoints
from rtpost._geometry.any_domain import as_domain
from rtpost._geometry.shapes.meshing import with_periodic_sides
from rtpost._mesh.connectivity import sums_by_component
from rtpost._mesh.domain import Domain, num_owned_cells, with_fields
from rtpost._mesh.elements import cell_rule
from rtpost._runtime.errors import InputError
from rtpost._runtime.guard import guarded
from rtpost._runtime.parallel import global_any
from rtpost._scalar.problem import symmetry
from rtpost._scalar.problem.boundary import BoundaryConditions
from rtpost._scalar.problem.films import worst_film
from rtpost._scalar.problem.jumps import fit_mesh_to_jumps
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.problem.summary import massless_cells, summarise_coefficients


class Problem:
    """−div(A∇p + b p) + c p = λρp, with p = 0, u·n = 0 or u·n + αp = 0 for u = A∇p + b p.

    Args:
        domain: A shape or its name, a file's path, a shapely polygon, or a DOLFINx mesh or
            `MeshData`.
        A: A positive scalar, or a symmetric positive definite matrix; or a complex one.
        b: A vector, possibly complex.
        c: A scalar of either sign, possibly complex.
        rho: A positive or complex scalar. It may be 0 on regions, or everywhere if a boundary has
            a Steklov condition.
        boundary: "dirichlet" (the default), "neumann", "periodic", {"robin": α} or, for
            u·n = λσp, {"steklov": σ}; or a dict from boundary names or numbers, and "default", to
            these and to {"periodic": the name of the side that it is a translate of}.
        parameters: A dict of named constants for the formulas. Each is a number or a formula.
        magnetic: A real vector m, with which ∇ − im takes the place of ∇.
        bloch: The k of p(x + L) = exp(i k·L) p(x), for the shift L of each pair of periodic sides.
        azimuthal: The n of a mode p·exp(inφ) of a body of revolution, whose radius is x.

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
        *,
        magnetic: Any = None,
        bloch: Any = None,
        azimuthal: Any = None,
    ) -> None:
        constants = checked_parameters(parameters)
        domain = as_domain(domain)
        dim, start = domain.dim, time.perf_counter()
        if b is None or (np.isscalar(b) and b in (0, "0")):
            b = [0.0] * dim
        given = {"A": A, "b": b, "c": c, "rho": rho}
        given |= {} if _is_zero(magnetic) else {"magnetic": magnetic}
        optional = {"bloch": bloch, "azimuthal": azimuthal}
        description = {name: _describe(value) for name, value in given.items()}
        description["boundary"] = _describe(boundary or "dirichlet")
        description |= {key: _describe(one) for key, one in optional.items() if one is not None}
        if parameters:
            description["parameters"] = describe_parameters(parameters, constants)
        shapes = {"A": ((), (dim, dim)), "b": ((dim,),), "magnetic": ((dim,),)}
        with guarded(domain.comm):
            order = symmetry.checked_azimuthal(azimuthal, domain, constants)
            conditions = BoundaryConditions(boundary, domain, constants, order)
            domain = with_periodic_sides(domain, conditions.periods)
            if order is not None:
                symmetry.check_axial_periods(domain)
            bloch_vector = symmetry.checked_bloch(bloch, domain, constants)
            coefficients = {
                name: Coefficient(name, value, domain, shapes.get(name, ((),)), constants)
                for name, value in given.items()
            }
            every = *coefficients.values(), *conditions.formulas
            if fields := {key: field for one in every for key, field in one.fields.items()}:
                domain = with_fields(domain, fields)
            conditions.measure_facets(domain)

            def summarised(sampled: dict[str, Coefficient]) -> ScalarProblem:
                summary = summarise_coefficients(domain, sampled, conditions.steklov_density)
                parts = domain, coefficients, conditions, summary, description
                film = worst_film(domain, coefficients, summary)
                return ScalarProblem(*parts, 0.0, bloch=bloch_vector, azimuthal=order, film=film)

            # ρ may be 0 only on whole regions. So if its formula vanishes in places, the mesh is
            # first fitted to its jumps, which makes regions of those places.
            scalar = unfitted = None
            if _vanishes_within_regions(coefficients["rho"], domain):
                unfitted = summarised(coefficients | {"rho": Coefficient("rho", 1, domain, ((),))})
                scalar = fit_mesh_to_jumps(unfitted)
            if scalar is None or scalar is unfitted:
                scalar = summarised(coefficients)
            _check_every_part_has_mass(scalar)
            if scalar.magnetic and conditions.periods:
                symmetry.check_periodic_potential(coefficients["magnetic"], domain)
            self._scalar = replace(scalar, seconds=time.perf_counter() - start)

    @property
    def domain(self) -> Domain:
        """The mesh, with its names."""
        return self._scalar.domain

    @property
    def self_adjoint(self) -> bool:
        """Whether b = 0 and the coefficients are real, so that the eigenvalues are real too."""
        return self._scalar.self_adjoint

    def __repr__(self) -> str:
        kind = "self-adjoint" if self.self_adjoint else "not self-adjoint"
        return f"<Problem: {kind}, on {self.domain.cells} cells in {self.domain.dim}D>"


def scalar_problem_of(problem: Problem) -> ScalarProblem:
    """The record that the inner layers read of a user's problem."""
    return problem._scalar


def with_scalar_problem(problem: Problem, scalar: ScalarProblem) -> Problem:
    """A copy of the user's `problem` that wraps `scalar`, the same problem on another mesh."""
    if scalar is problem._scalar:
        return problem
    other = copy.copy(problem)
    other._scalar = scalar
    return other


def _is_zero(vector: Any) -> bool:
    entries = vector if isinstance(vector, list | tuple) else [vector]
    return vector is None or all(np.isscalar(one) and one in (0, "0") for one in entries)


def _vanishes_within_regions(rho: Coefficient, domain: Domain) -> bool:
    """Whether samples of ρ are 0 in a region where it is not the number 0. Collective."""
    if rho.cellwise_constant:
        return False
    site = SamplePoints(domain, cell_rule(domain.dim, 8).points, slice(0, num_owned_cells(domain)))
    return global_any(domain.comm, (rho.at(site) == 0) & ~massless_cells(rho, domain))


def _check_every_part_has_mass(problem: ScalarProblem) -> None:
    if problem.summary.massless:
        has_mass = ~problem.massless | problem.facets.steklov.any(1)
        if not sums_by_component(problem.domain, has_mass).all():
            raise InputError(
                "a separate part of the domain has no mass: rho is 0 in it, and none of its sides "
                "has a Steklov condition. Leave that part out"
            )


def _describe(given: Any) -> str:
    """A coefficient or condition as the user gave it, in one line for a report."""
    if isinstance(given, Mapping):
        return "{" + ", ".join(f"{key}: {_describe(value)}" for key, value in given.items()) + "}"
    if isinstance(given, list | tuple) or np.ndim(given if isinstance(given, np.ndarray) else 0):
        return "[" + ", ".join(map(_describe, given)) + "]"
    if isinstance(given, dolfinx.fem.Function):
        return f"the Function {given.name}"
    if callable(given) and not isinstance(given, ufl.core.expr.Expr):
        return "a function of x"
    return str(given)
