"""The trial functions, fluxes and weights of a certificate, on one mesh that suits all its counts.

The solver refines a separate mesh for each count, but a certificate has a single mesh. So the Ritz
functions are carried to a common refinement, and their fluxes are computed anew there.

The checker tests exactly that each ψ lies in H¹ and each flux in H(div). So when they are converted
to its Bernstein bases (docs/certificates.md#the-arrays), coefficients that two cells share are made
equal.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from math import factorial

import numpy as np
import scipy

from rtpost._mesh.domain import layout_of, with_fields, with_layout
from rtpost._mesh.elements import Basis
from rtpost._mesh.functions.fields import Fields
from rtpost._mesh.reference_cell import CellPolynomial, barycentric, lagrange_element
from rtpost._runtime.parallel import gather_rows
from rtpost._scalar import batched
from rtpost._scalar.bounds.lehmann import Evidence, ritz_pairs
from rtpost._scalar.bounds.separators import mesh_for_counts
from rtpost._scalar.problem.scalar_problem import ScalarProblem
from rtpost_checker import NotProvedError
from rtpost_checker.counts import continuous_numbers
from rtpost_checker.mesh import Mesh
from rtpost_checker.polynomials import exponents, on_facets

_MAX_COEFFICIENTS = 200_000_000  # the most coefficients that all trials together may have


@dataclass(frozen=True)
class Witness:
    """The data of one trial of a certificate (docs/certificates.md#lemma-5-residuals).

    The arrays have a row for each cell of the mesh on rank 0, and no rows on the other ranks.

    Attributes:
        values: The Ritz values Λ.
        psi: The Ritz functions, with coefficients as (cells, functions, n).
        sigma: Their fluxes, in the same layout.
        shift: The shift γ.
        share: The share of the gradient term in the coercivity bound.
        weights: For each cell, the weight of v² in that bound, and its increase for tiny cells.
    """

    values: np.ndarray
    psi: Fields
    sigma: Fields
    shift: float
    share: float
    weights: np.ndarray


def highest_order(evidence: Sequence[Evidence]) -> int:
    """The highest order that a count should have before its mesh is refined instead."""
    return max(one.improved.psi.basis.degree for one in evidence)


def collect_witnesses(
    problem: ScalarProblem, evidence: Sequence[Evidence]
) -> tuple[ScalarProblem, list[Witness]]:
    """The problem on the certificate's mesh, and a witness for each of `evidence`. Collective."""
    dim = problem.domain.dim
    per_cell = (dim + 2) * sum(one.modes * one.improved.psi.basis.size for one in evidence)
    if problem.domain.cells * per_cell > _MAX_COEFFICIENTS:
        raise NotProvedError(f"its functions would need over {_MAX_COEFFICIENTS:,} numbers")
    pairs = [ritz_pairs(problem, one.improved.ritz_functions(slice(one.modes))) for one in evidence]
    # As fields of the layout, the functions follow the mesh through refinement.
    fields = {
        f"psi:{k}": CellPolynomial(psi.basis.degree, psi.coefficients.transpose(1, 2, 0))
        for k, (_, psi) in enumerate(pairs)
    }
    with_functions = problem.on_keeping_summary(with_fields(problem.domain, fields))
    separators = [separator for one in evidence for separator in one.separators]
    norms, order = [one.norm for one in evidence], highest_order(evidence)
    domain = mesh_for_counts(with_functions, separators, norms, order, _MAX_COEFFICIENTS / per_cell)
    if not domain:
        raise NotProvedError("the mesh for its counts would be too large")
    layout, witnesses = layout_of(domain), []
    others = {key: field for key, field in layout.fields.items() if key not in fields}
    problem = problem.on_keeping_summary(with_layout(domain, replace(layout, fields=others)))
    for key, one, (values, psi) in zip(fields, evidence, pairs, strict=True):
        moved = Fields(psi.basis, layout.fields[key].values.transpose(2, 0, 1))
        sigma, shift, weights = batched.certificate_fluxes(problem, moved, values, one.norm)
        moved, sigma = (
            Fields(local.basis, gather_rows(domain.comm, local.coefficients.real.swapaxes(0, 1)))
            for local in (moved, sigma)
        )
        weights = gather_rows(domain.comm, weights.T)
        witnesses.append(Witness(values, moved, sigma, shift, one.norm.share, weights))
    return problem, witnesses


def continuous_coefficients(mesh: Mesh, psi: Fields, corner_order: np.ndarray) -> np.ndarray:
    """The array `psi` of a trial, which is continuous and vanishes on the Dirichlet facets.

    `psi` is a witness's, with its cells in the order of `mesh` but their corners in the solver's
    order. Row k of `corner_order` lists those corners in the order that `mesh` has for cell k.
    """
    by_cell = _reordered(psi.coefficients @ _from_nodal(psi.basis), corner_order, psi.basis.degree)
    numbers = continuous_numbers(mesh, psi.basis.degree)
    shared = np.zeros((numbers.max() + 2, by_cell.shape[1]))
    shared[numbers] = by_cell.swapaxes(1, 2)
    shared[-1] = 0  # Dirichlet coefficients have the number −1
    return np.ascontiguousarray(shared[numbers].swapaxes(1, 2))


def flux_coefficients(mesh: Mesh, sigma: Fields, corner_order: np.ndarray) -> np.ndarray:
    """The array `flux` of a trial, whose normal component is continuous, and 0 on Neumann facets.

    The arguments are as in `continuous_coefficients`, but `sigma` has a Raviart–Thomas basis.
    """
    dim, degree, tiling = mesh.dim, sigma.basis.degree - 1, mesh.tiling
    parts = sigma.coefficients @ _from_fluxes(sigma.basis)
    parts = parts.reshape(*parts.shape[:2], dim + 1, -1)
    parts = np.take_along_axis(parts, corner_order[:, None, :, None], 2)
    flux = _reordered(parts, corner_order, degree)
    normal = np.arange(dim + 1)[:, None], on_facets(dim, degree)
    outflows = flux[:, :, *normal].swapaxes(1, 2)
    cells, facets = np.divmod(tiling.pairs, dim + 1)
    mean = np.subtract(*outflows[cells, facets]) / 2
    outflows[cells, facets] = mean, -mean
    outflows[tiling.robin & (tiling.alpha == 0)] = 0
    flux[:, :, *normal] = outflows.swapaxes(1, 2)
    return flux


def _reordered(coefficients: np.ndarray, corner_order: np.ndarray, degree: int) -> np.ndarray:
    """Bernstein coefficients, along the last axis, for each cell's corners in a new order."""
    powers = exponents(corner_order.shape[1] - 1, degree)
    orders, kinds = np.unique(corner_order, axis=0, return_inverse=True)
    for kind, order in enumerate(orders):
        sources = (powers[:, None] == powers[:, order]).all(2).argmax(1)
        coefficients[kinds == kind] = coefficients[kinds == kind][..., sources]
    return coefficients


def _bernstein_values(degree: int, points: np.ndarray) -> np.ndarray:
    """The Bernstein polynomials of `degree` at reference `points`, as (points, polynomials)."""
    powers = exponents(points.shape[1], degree)
    factors = factorial(degree) / scipy.special.factorial(powers).prod(1)
    return factors * (barycentric(points)[:, None] ** powers).prod(2)


@cache
def _from_nodal(basis: Basis) -> np.ndarray:
    """The matrix that takes a row of nodal coefficients to Bernstein coefficients."""
    return np.linalg.inv(_bernstein_values(basis.degree, basis.element.points)).T


@cache
def _from_fluxes(basis: Basis) -> np.ndarray:
    """The matrix that takes a row of flux coefficients to Bernstein coefficients of t₀, …, t_d.

    The tᵢ of a flux are not unique inside a cell, and these are the smallest.
    """
    dim, points = basis.dim, lagrange_element(basis.dim, basis.degree).points
    from_corners = points[:, :, None] - np.eye(dim + 1)[1:]
    fields = from_corners[..., None] * _bernstein_values(basis.degree - 1, points)[:, None, None]
    values = basis.element.tabulate(0, points)[0].swapaxes(1, 2) @ basis.change
    system = fields.reshape(points.size, -1) * factorial(dim - 1)
    return np.linalg.lstsq(system, values.reshape(points.size, -1), rcond=1e-12)[0].T
