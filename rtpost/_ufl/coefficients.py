"""A problem's coefficients and measures in UFL."""

from dataclasses import dataclass, field, replace
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from ufl.core.expr import Expr

from rtpost._cells.pullback import Pullback, quadrature_degree
from rtpost._elements.fields import Fields, to_functions
from rtpost._errors import InputError
from rtpost._mesh.batches import batches
from rtpost._mesh.domain import Domain, owned_cells
from rtpost._mesh.functions import from_cells
from rtpost._mesh.quadrature import Rule, cell_rule
from rtpost._problem.coefficient import Site
from rtpost._problem.problem import Problem, statement_of
from rtpost._problem.statement import Statement
from rtpost._ufl.symbolic import as_expression


@dataclass(frozen=True, eq=False)
class Coefficients:
    """What the forms read of a problem. `dataclasses.replace` gives an altered copy.

    Attributes:
        A: A scalar or a matrix.
        b: A vector.
        c: A scalar.
        rho: A scalar.
        alpha: The Robin coefficient, with values on facets only. The forms read it on the
            problem's Robin facets alone.
        n: The outward normal.
        dx: The measure of the cells, without tags.
        ds: The measure of the whole boundary, without tags.
    """

    A: Expr
    b: Expr
    c: Expr
    rho: Expr
    alpha: Expr
    n: Expr
    dx: ufl.Measure
    ds: ufl.Measure
    _problem: Statement = field(repr=False)
    _on_robin: Expr | None = field(repr=False)  # a UFL condition, unless no facet is Robin's
    _dtype: np.dtype = field(repr=False)  # of every function and constant in a form


def coefficients(
    problem: Problem | Coefficients, *, quadrature_degree: int | None = None
) -> Coefficients:
    """The problem's coefficients as UFL expressions on `problem.domain.mesh`. Collective.

    Numbers become constants, and formulas expressions of the coordinate. Your own UFL expressions,
    functions and constants stay themselves until the mesh is refined. UFL estimates the
    `quadrature_degree`, unless it is given.
    """
    if isinstance(problem, Coefficients):
        if quadrature_degree is None:
            return problem
        rule = {"quadrature_degree": checked_degree(quadrature_degree, "quadrature_degree", 0)}
        return replace(problem, dx=problem.dx(metadata=rule), ds=problem.ds(metadata=rule))
    if not isinstance(problem, Problem):
        raise InputError(
            f"a form needs an rtpost.Problem or its coefficients, not {type(problem).__name__}"
        )
    statement, dtype = statement_of(problem), np.dtype(dolfinx.default_scalar_type)
    given = {n: as_expression(one, statement.domain) for n, one in statement.coefficients.items()}
    k = _completed(statement, given, dtype, {}, {})
    return coefficients(k, quadrature_degree=quadrature_degree)


def checked_degree(degree: object, name: str, least: int) -> int:
    """A polynomial degree that a user gave as the argument `name`."""
    if not isinstance(degree, int | np.integer) or degree < least:
        raise InputError(f"{name} must be a whole number from {least}, not {degree!r}")
    return int(degree)


def sampled(problem: Statement, degree: int, *data: np.ndarray) -> Coefficients:
    """The coefficients as functions at the points of the rule for polynomials of `degree`.

    Their values then never change a compiled form. They are complex if any of the `data` is.
    """
    domain, degree = problem.domain, quadrature_degree(problem, degree)
    dtype = np.result_type(dolfinx.default_scalar_type, *data)
    rule = cell_rule(domain.dim, degree)
    given = {name: _at_points(problem, name, rule, dtype) for name in ("A", "c", "rho")}
    drifts = problem.survey.convective
    given["b"] = _at_points(problem, "b", rule, dtype) if drifts else ufl.zero(domain.dim)
    return _completed(
        problem, given, dtype, _custom(rule), _custom(cell_rule(domain.dim - 1, degree))
    )


def as_constant(k: Coefficients, value: Any) -> Expr:
    """A number or an array as a constant, so that its value does not change the compiled form."""
    if isinstance(value, Expr):
        return value
    if np.asarray(value).dtype.kind not in "iufc":
        raise InputError(f"a form needs a number or a UFL expression, not {value!r}")
    return dolfinx.fem.Constant(k._problem.domain.mesh, np.asarray(value, k._dtype))


def as_functions(k: Coefficients, fields: Fields) -> list[dolfinx.fem.Function]:
    """`fields` as functions that fit into forms with `k`."""
    cast = Fields(fields.basis, fields.coefficients.astype(k._dtype, copy=False))
    return to_functions(k._problem.domain, cast, "f")


def cellwise(domain: Domain, values: np.ndarray, dtype: np.dtype) -> dolfinx.fem.Function:
    """The function with constant `values` (cells, *shape) on the cells."""
    space = dolfinx.fem.functionspace(domain.mesh, ("DG", 0, values.shape[1:] or None))
    return from_cells(space, [values.reshape(len(values), space.dofmap.bs)], dtype, "f")[0]


def _completed(
    problem: Statement, given: dict[str, Expr], dtype: np.dtype, inside: dict, outside: dict
) -> Coefficients:
    mesh, alpha = problem.domain.mesh, _robin(problem, dtype)
    return Coefficients(
        **given,
        alpha=alpha,
        n=ufl.FacetNormal(mesh),
        dx=ufl.dx(mesh, metadata=inside),
        ds=ufl.ds(mesh, metadata=outside),
        _problem=problem,
        _on_robin=ufl.gt(abs(alpha), 0) if problem.boundary.robin_values.size else None,
        _dtype=dtype,
    )


def _custom(rule: Rule) -> dict[str, Any]:
    if not rule.points.size:  # a point needs no rule
        return {}
    return {
        "quadrature_rule": "custom",
        "quadrature_points": rule.points,
        "quadrature_weights": rule.weights,
    }


def _at_points(problem: Statement, name: str, rule: Rule, dtype: np.dtype) -> dolfinx.fem.Function:
    domain, coefficient = problem.domain, problem.coefficients[name]
    shape, cells = coefficient.shape, owned_cells(domain)
    if coefficient.cellwise_constant:
        values = coefficient.at(Site(domain, rule.points[:1], slice(0, cells)))
        values = np.broadcast_to(values, (*shape, 1, cells))[..., 0, :]
        return cellwise(domain, np.moveaxis(values, -1, 0), dtype)
    size = len(rule.weights) * int(np.prod(shape))
    values = np.empty((cells, len(rule.weights), *shape), dtype)
    for rows in batches(cells, size):
        samples = Pullback(problem, rule, rows).as_solved(name)
        values[rows] = np.moveaxis(samples, (-1, -2), (0, 1))
    element = basix.ufl.quadrature_element(
        domain.mesh.basix_cell(), shape, points=rule.points, weights=rule.weights
    )
    space = dolfinx.fem.functionspace(domain.mesh, element)
    return from_cells(space, [values.reshape(cells, size)], dtype, name)[0]


def _robin(problem: Statement, dtype: np.dtype) -> Expr:
    """α, from a function with an entry for each facet of a cell, so that `ds` needs no tags."""
    domain = problem.domain
    if not problem.boundary.robin_values.size:
        return ufl.zero()
    by_facet = cellwise(domain, problem.facets.robin, dtype)
    # Facet 0 alone has a positive reference normal, and facet i + 1 has the normal −eᵢ.
    normal, alpha = ufl.classes.ReferenceNormal(domain.mesh), by_facet[0]
    for axis in range(domain.dim):
        alpha = ufl.conditional(ufl.lt(normal[axis], -0.9), by_facet[axis + 1], alpha)
    return alpha
