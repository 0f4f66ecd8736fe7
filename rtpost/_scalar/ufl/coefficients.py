"""A problem's coefficients and measures in UFL.

There are two ways to make `Coefficients`. The public `coefficients` gives symbolic expressions,
which a user can read and alter. The engine uses `sampled_coefficients`, whose values at quadrature
points are those of the batched engine. By convention, both are named `k`.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from rtpost._coefficients.sites import SamplePoints
from rtpost._mesh.domain import Domain, num_owned_cells
from rtpost._mesh.elements import QuadratureRule, cell_rule
from rtpost._mesh.functions.cell_coefficients import from_cell_coefficients
from rtpost._mesh.tensors import batches
from rtpost._runtime.errors import InputError
from rtpost._scalar.cells.pullback import Pullback, quadrature_degree
from rtpost._scalar.problem.problem import Problem, scalar_problem_of
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost._scalar.ufl.assembly import Assembler
from rtpost._scalar.ufl.symbolic import as_expression, robin_expression


@dataclass(frozen=True, eq=False)
class Coefficients:
    """What the forms read of a problem. `dataclasses.replace` gives an altered copy.

    In a body of revolution, all but `magnetic` have the radius r as a factor, and c includes n²A/r.

    Attributes:
        A: A scalar or a matrix.
        b: A vector.
        c: A scalar.
        rho: A scalar.
        alpha: The Robin coefficient, with values on facets only. The forms read it on the
            problem's Robin facets alone.
        sigma: The Steklov weight, with values on facets only, and 0 where there is none.
        magnetic: The vector m of ∇ − im.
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
    _problem: ScalarProblem = field(repr=False)
    # UFL conditions, or None for nowhere. The first holds on Robin facets, and the second on those
    # of them where the mixed form has the term 1/α, and not p as an unknown.
    _on_robin: Expr | None = field(repr=False)
    _divides_by_alpha: Expr | None = field(repr=False)
    _dtype: np.dtype = field(repr=False)  # of every function and constant in a form
    sigma: Expr
    magnetic: Expr

    @property
    def _assembler(self) -> Assembler:
        """The assembler for forms with these coefficients."""
        return Assembler(self._problem.domain, self._dtype)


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
    scalar, dtype = scalar_problem_of(problem), np.dtype(dolfinx.default_scalar_type)
    given = {n: as_expression(one, scalar.domain) for n, one in scalar.coefficients.items()}
    if (order := scalar.azimuthal) is not None:
        r, A = ufl.SpatialCoordinate(scalar.domain.mesh)[0], given["A"]
        given |= {name: r * given[name] for name in ("A", "b", "c", "rho")}
        given["c"] += order**2 * (A[0, 0] if A.ufl_shape else A) / r
    k = _with_boundary_terms(scalar, given, dtype, None)
    return coefficients(k, quadrature_degree=quadrature_degree)


def coefficients_of(problem: Problem | Coefficients, *functions: Any) -> Coefficients:
    """The coefficients of a form in the `functions`, which must be on the problem's mesh."""
    k = coefficients(problem)
    for function in functions:
        if isinstance(function, Expr):
            require_meshes(k.dx.ufl_domain(), *extract_domains(function))
    return k


def require_meshes(own: Any, *others: Any) -> None:
    """Refuse any UFL domain but the problem's `own`."""
    if any(other != own for other in others):
        raise InputError(
            "a function or a space is not on the problem's mesh. `solve` and `refine` make new "
            "meshes; for a result's functions, state the Problem again on `result.domain`"
        )


def sampled_coefficients(problem: ScalarProblem, degree: int, *data: np.ndarray) -> Coefficients:
    """The coefficients as functions at the points of the rule for polynomials of `degree`.

    New values then need no new compilation. The functions are complex if any of the `data` is.
    """
    domain, degree = problem.domain, quadrature_degree(problem, degree)
    dtype = np.result_type(dolfinx.default_scalar_type, *data)
    rule = cell_rule(domain.dim, degree)
    names = [name for name in problem.coefficients if name != "b"]
    given = {name: _quadrature_function(problem, name, rule, dtype) for name in names}
    drifts = problem.summary.convective
    given["b"] = _quadrature_function(problem, "b", rule, dtype) if drifts else ufl.zero(domain.dim)
    return _with_boundary_terms(problem, given, dtype, degree)


def as_constant(k: Coefficients, value: Any) -> Expr:
    """A number or an array as a constant, so that its value does not change the compiled form."""
    if isinstance(value, Expr):
        return value
    if np.asarray(value).dtype.kind not in "iufc":
        raise InputError(f"a form needs a number or a UFL expression, not {value!r}")
    return dolfinx.fem.Constant(k._problem.domain.mesh, np.asarray(value, k._dtype))


def cellwise_constant(domain: Domain, values: np.ndarray, dtype: np.dtype) -> dolfinx.fem.Function:
    """The DG₀ function with the `values` (cells, *shape)."""
    space = dolfinx.fem.functionspace(domain.mesh, ("DG", 0, values.shape[1:] or None))
    rows = values.reshape(len(values), space.dofmap.bs)
    return from_cell_coefficients(space, [rows], dtype, "f")[0]


def checked_degree(degree: object, name: str, least: int) -> int:
    """A polynomial degree that a user gave as the argument `name`, or an `InputError`."""
    if not isinstance(degree, int | np.integer) or degree < least:
        raise InputError(f"{name} must be a whole number from {least}, not {degree!r}")
    return int(degree)


def _with_boundary_terms(
    problem: ScalarProblem, given: dict[str, Expr], dtype: np.dtype, degree: int | None
) -> Coefficients:
    """The coefficients `given` in the cells, completed by α, σ, and measures of this `degree`."""
    mesh, facets, boundary = problem.domain.mesh, problem.facets, problem.boundary
    r = 1 if problem.azimuthal is None else ufl.SpatialCoordinate(mesh)[0]

    def where(flags: np.ndarray) -> Expr:
        return ufl.gt(abs(_facetwise_constant(problem, flags, dtype)), 0)

    steklov = boundary.steklov_density
    on_robin = divides_by_alpha = None
    alpha = _robin_coefficient(problem, dtype) if boundary.has_robin else ufl.zero()
    if boundary.has_robin and boundary.has_trace_unknowns:
        on_robin = where((facets.robin != 0) | (facets.formula >= 0))
        divides_by_alpha = where((facets.robin != 0) & ~facets.trace_unknown)
    elif boundary.has_robin:
        on_robin = divides_by_alpha = ufl.gt(abs(alpha), 0)
    return Coefficients(
        **({"magnetic": ufl.zero(problem.domain.dim)} | given),
        alpha=r * alpha,
        sigma=r * _facetwise_constant(problem, facets.steklov, dtype) if steklov else ufl.zero(),
        n=ufl.FacetNormal(mesh),
        dx=ufl.dx(mesh, metadata=_rule_metadata(problem.domain.dim, degree)),
        ds=ufl.ds(mesh, metadata=_rule_metadata(problem.domain.dim - 1, degree)),
        _problem=problem,
        _on_robin=on_robin,
        _divides_by_alpha=divides_by_alpha,
        _dtype=dtype,
    )


def _rule_metadata(dim: int, degree: int | None) -> dict[str, Any]:
    """The metadata with which a UFL measure uses rtpost's rule of `degree`, or else its own."""
    if degree is None or dim == 0:  # a point needs no rule
        return {}
    rule = cell_rule(dim, degree)
    return {
        "quadrature_rule": "custom",
        "quadrature_points": rule.points,
        "quadrature_weights": rule.weights,
    }


def _quadrature_function(
    problem: ScalarProblem, name: str, rule: QuadratureRule, dtype: np.dtype
) -> dolfinx.fem.Function:
    """The coefficient `name` as a function on the points of `rule`, or in DG₀ if that holds it."""
    domain, coefficient = problem.domain, problem.coefficients[name]
    shape, cells = coefficient.shape, num_owned_cells(domain)
    if coefficient.cellwise_constant and problem.azimuthal is None:
        values = coefficient.at(SamplePoints(domain, rule.points[:1], slice(0, cells)))
        values = np.broadcast_to(values, (*shape, 1, cells))[..., 0, :]
        return cellwise_constant(domain, np.moveaxis(values, -1, 0), dtype)
    size = len(rule.weights) * int(np.prod(shape))
    values = np.empty((cells, len(rule.weights), *shape), dtype)
    for rows in batches(cells, size):
        samples = Pullback(problem, rule, rows).capped_coefficient(name)
        values[rows] = np.moveaxis(samples, (-1, -2), (0, 1))
    element = basix.ufl.quadrature_element(
        domain.mesh.basix_cell(), shape, points=rule.points, weights=rule.weights
    )
    space = dolfinx.fem.functionspace(domain.mesh, element)
    return from_cell_coefficients(space, [values.reshape(cells, size)], dtype, name)[0]


def _robin_coefficient(problem: ScalarProblem, dtype: np.dtype) -> Expr:
    """α as one expression, from the numbers and the formulas on each facet."""
    boundary, facets = problem.boundary, problem.facets
    alpha = _facetwise_constant(problem, facets.robin, dtype)
    for index, formula in enumerate(boundary.formulas):
        values = robin_expression(boundary, formula, problem.domain)
        here = ufl.gt(abs(_facetwise_constant(problem, facets.formula == index, dtype)), 0)
        alpha = ufl.conditional(here, values, alpha)
    return alpha


def _facetwise_constant(problem: ScalarProblem, values: np.ndarray, dtype: np.dtype) -> Expr:
    """An expression with the `values` (cells, facets) on each facet, so that `ds` needs no tags."""
    domain = problem.domain
    by_facet = cellwise_constant(domain, values * 1.0, dtype)
    # Facet 0 alone has a positive reference normal, and facet i + 1 has the normal −eᵢ.
    normal, value = ufl.classes.ReferenceNormal(domain.mesh), by_facet[0]
    for axis in range(domain.dim):
        value = ufl.conditional(ufl.lt(normal[axis], -0.9), by_facet[axis + 1], value)
    return value
