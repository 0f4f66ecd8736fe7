"""How many eigenvalues lie below a number, at most (Theorem 3) and at least (Theorem 4)."""

from dataclasses import dataclass
from functools import cache
from math import comb

import numpy as np
from flint import fmpq

from rtpost_checker import polynomials as exact
from rtpost_checker.balls import Ball
from rtpost_checker.errors import require
from rtpost_checker.inertia import assembled_nonpositive
from rtpost_checker.mesh import Mesh


@dataclass(frozen=True)
class Form:
    """kept·(A∇v, ∇v) + (nv, v) + ⟨ηv, v⟩, with n in `on_cells` and η in `on_facets`.

    η must be 0 but on the Robin facets.
    """

    kept: Ball
    on_cells: Ball
    on_facets: Ball

    @staticmethod
    def at(mesh: Mesh, value: float) -> "Form":
        """a(v, v) − value·(ρv, v). It has a negative direction for each smaller eigenvalue."""
        net = Ball.of(mesh.c) - Ball.of(mesh.rho) * value
        return Form(Ball.of(1.0), net, Ball.of(mesh.tiling.alpha))


def losses(mesh: Mesh, form: Form, order: int) -> np.ndarray:
    """θ on each cell, rounded up."""
    dim, h = mesh.dim, Ball.of(mesh.widths)
    delta = h / Ball.of(4 * (order + 1) * (order + 1 + dim)).sqrt()
    on_facets = (mesh.areas * np.maximum(-form.on_facets.lower, 0)).mT.sum() / mesh.volumes
    in_cell = delta * delta * np.maximum(-form.on_cells.lower, 0)
    return (in_cell + on_facets * delta * (delta + h * 2 / dim)).upper


def at_most(mesh: Mesh, form: Form, order: int) -> int:
    """The form is negative on no space of a higher dimension.

    The unknowns are v's projections on P_order, on each cell and facet, in orthonormal bases.
    """
    dim, tiling = mesh.dim, mesh.tiling
    left = form.kept - losses(mesh, form, order)
    require(np.all(left.lower > 0), f"the mesh is too coarse for a count of order {order}")
    gradients, radial = _weak_derivatives(dim, order)
    size, width = radial.middle.shape
    on_facet = (width - size) // (dim + 1)

    # The weights of the squares of Gv's entries, of ℓ's, and of the unknowns themselves.
    lower_degree = np.tile(np.arange(size) < comb(order - 1 + dim, dim), dim)
    on_gradient = form.kept * lower_degree + left[:, None] * ~lower_degree
    on_radial = (left / mesh.reaches / mesh.reaches)[:, None] * np.ones(size)
    weights = Ball.joined([on_gradient, on_radial], 1) * mesh.volumes[:, None]
    on_cells = (form.on_cells * mesh.volumes)[:, None] * np.ones(size)
    on_facets = (form.on_facets * mesh.areas).rearranged(lambda part: part.repeat(on_facet, 1))
    masses = Ball.joined([on_cells, on_facets], 1)

    def matrices(cells: slice) -> Ball:
        count = cells.stop - cells.start
        gradient = (mesh.slopes[cells] @ gradients).reshape(count, -1, width)
        rows = Ball.joined([gradient, radial[None][[0] * count]], 1)
        return rows.mT @ (weights[cells, :, None] * rows) + masses[cells, None] * np.eye(width)

    own = np.arange(len(tiling.cells) * size).reshape(-1, size)
    shared = own.size + on_facet * tiling.facets[..., None] + np.arange(on_facet)
    shared[tiling.dirichlet] = -1
    return assembled_nonpositive(np.hstack([own, shared.reshape(len(own), -1)]), matrices)


def at_least(mesh: Mesh, form: Form, degree: int) -> int:
    """The form is negative on a space of this dimension, of continuous piecewise polynomials."""
    dim, tiling = mesh.dim, mesh.tiling
    numbers = continuous_numbers(mesh, degree)
    values, gradients, traces = bernstein_tables(dim, degree)
    size = len(values.middle)
    gradients = gradients.reshape(size, dim, -1).rearranged(lambda part: part.transpose(1, 2, 0))
    gradients = gradients.reshape(dim, -1)
    masses = Ball.joined([(one @ one.mT).reshape(1, -1) for one in (values, *traces)], 0)
    on_cells = (form.on_cells * mesh.volumes)[:, None]
    weights = Ball.joined([on_cells, form.on_facets * tiling.robin * mesh.areas], 1)

    def negated(cells: slice) -> Ball:
        rows = (mesh.slopes[cells] @ gradients).reshape(cells.stop - cells.start, -1, size)
        energy = rows.mT @ rows * (form.kept * mesh.volumes[cells])[:, None, None]
        return -(energy + (weights[cells] @ masses).reshape(-1, size, size))

    return len(np.unique(numbers[numbers >= 0])) - assembled_nonpositive(numbers, negated)


def continuous_numbers(mesh: Mesh, degree: int) -> np.ndarray:
    """A number for each cell's Bernstein coefficients, or −1 on a Dirichlet facet.

    Coefficients that belong to the same list of nodes share their number.
    """
    lists = mesh.tiling.cells[:, exact.corner_lists(mesh.dim, degree)]
    numbers = np.unique(lists.reshape(-1, degree), axis=0, return_inverse=True)[1]
    numbers = numbers.reshape(lists.shape[:2])
    fixed = numbers[:, exact.on_facets(mesh.dim, degree)][mesh.tiling.dirichlet]
    return np.where(np.isin(numbers, fixed), -1, numbers)


@cache
def bernstein_tables(dim: int, degree: int) -> tuple[Ball, Ball, list[Ball]]:
    """For each of Bernstein's polynomials a row of orthonormal coefficients.

    They are those of its values, of its derivatives along the d edges from corner 0 one after the
    other, and of its values on each facet.
    """
    basis = exact.bernstein(dim, degree)
    derivatives = [exact.along_edge(one, a) for one in basis for a in range(1, dim + 1)]
    traces = [[exact.restricted(one, i) for one in basis] for i in range(dim + 1)]
    return (
        exact.moments(basis, degree),
        exact.moments(derivatives, degree).reshape(len(basis), -1),
        [exact.moments(own, degree) for own in traces],
    )


@cache
def _weak_derivatives(dim: int, order: int) -> tuple[Ball, Ball]:
    """The maps from the unknowns to G_a v, as (d, members × unknowns), and to ℓ.

    Both come from mean(f D_a v) = −mean(v D_a f) + d·(mean of vf on facet 0, less that on facet a).
    The centroid lies at 1/(d + 1) of each height, which gives the facets' factor in ℓ.
    """
    basis, factors = exact.orthogonal(dim, order)
    axes, b = range(1, dim + 1), exact.coordinates(dim)
    offsets = {a: b[a] - fmpq(1, dim + 1) for a in axes}  # x less the centroid, along the edges

    def functionals(in_cell: list[exact.Polynomial], on_facets: list[fmpq]) -> Ball:
        facets = [
            exact.moments([factor * exact.restricted(q, i) for q in basis], order)
            for i, factor in enumerate(on_facets)
        ]
        return Ball.joined([exact.moments(in_cell, order), *facets], 1) * factors[:, None]

    gradients = [
        functionals(
            [-exact.along_edge(q, a) for q in basis],
            [dim * (int(i == 0) - int(i == a)) for i in range(dim + 1)],
        )
        for a in axes
    ]
    radial = functionals(
        [-sum(exact.along_edge(offsets[a] * q, a) for a in axes) for q in basis],
        [fmpq(dim, dim + 1)] * (dim + 1),
    )
    for a, gradient in zip(axes, gradients, strict=True):
        components = exact.moments([offsets[a] * q for q in basis], order) * factors[:, None]
        radial -= components @ gradient
    return Ball.joined([one.reshape(1, -1) for one in gradients], 0), radial
