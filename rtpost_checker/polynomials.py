"""Exact polynomials in the barycentric coordinates b₀, …, b_d of a simplex, and their means."""

from functools import cache
from itertools import combinations_with_replacement
from math import comb, factorial, prod

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_mpoly, fmpq_mpoly_ctx

from rtpost_checker.balls import Ball
from rtpost_checker.errors import require

type Polynomial = fmpq_mpoly


def coordinates(dim: int) -> tuple[Polynomial, ...]:
    """b₀, …, b_dim."""
    return fmpq_mpoly_ctx.get(("b", dim + 1), "lex").gens()


@cache
def corner_lists(dim: int, degree: int) -> np.ndarray:
    """The lists of `degree` corners that never fall, in lexicographic order."""
    lists = list(combinations_with_replacement(range(dim + 1), degree))
    return np.array(lists, int).reshape(len(lists), degree)


def exponents(dim: int, degree: int) -> np.ndarray:
    """How often each of the `corner_lists` names each corner."""
    return (corner_lists(dim, degree)[..., None] == np.arange(dim + 1)).sum(1)


@cache
def bernstein(dim: int, degree: int) -> list[Polynomial]:
    """Bernstein's basis, in the order of the `exponents`. Its members add up to 1."""
    ring = coordinates(dim)[0].context()
    return [
        ring.from_dict({tuple(powers): factorial(degree) // prod(map(factorial, powers))})
        for powers in exponents(dim, degree).tolist()
    ]


def on_facets(dim: int, degree: int) -> np.ndarray:
    """Row i lists the members of `bernstein` that are not 0 on the facet opposite corner i.

    On that facet they are Bernstein's basis again, in its own order.
    """
    return np.array([np.flatnonzero(powers == 0) for powers in exponents(dim, degree).T])


def along_edge(polynomial: Polynomial, corner: int) -> Polynomial:
    """The derivative along the edge from corner 0 to this one."""
    return polynomial.derivative(corner) - polynomial.derivative(0)


def restricted(polynomial: Polynomial, facet: int) -> Polynomial:
    """The polynomial on the facet opposite that corner, in the coordinates of the others."""
    ring = coordinates(polynomial.context().nvars() - 2)[0].context()
    terms = polynomial.terms()
    return ring.from_dict({p[:facet] + p[facet + 1 :]: c for p, c in terms if not p[facet]})


@cache
def orthogonal(dim: int, degree: int) -> tuple[list[Polynomial], Ball]:
    """An orthogonal basis of P_degree by rising degree, and the factors that make mean squares 1.

    It is Dubiner's, and its orthogonality is checked. On the simplex a member depends only on its
    `orders`, whose sum is its degree. So the basis begins with that of each lower degree.
    """
    b, basis = coordinates(dim), []
    one = sum(b)  # as a factor it makes all members homogeneous, which keeps the matrices small
    for spare, *orders in exponents(dim, degree).tolist():
        member = one**spare
        for j, n in enumerate(orders, 1):
            a, s = 2 * sum(orders[: j - 1]) + j - 1, sum(b[:j])
            terms = (
                comb(n, k) * comb(n + a, k) * b[j] ** k * (-s) ** (n - k) for k in range(n + 1)
            )
            member *= sum(terms)
        basis.append(member)
    gram = _mean_products(basis, basis)
    require(np.array_equal(gram != 0, np.eye(len(basis))), "a basis is not orthogonal")
    return basis, Ball.around(1 / np.diag(gram)).sqrt()


def moments(polynomials: list[Polynomial], degree: int) -> Ball:
    """Row i holds the projection of polynomial i on P_degree, in the orthonormal basis."""
    basis, factors = orthogonal(polynomials[0].context().nvars() - 1, degree)
    return Ball.around(_mean_products(polynomials, basis)) * factors


def _mean_products(left: list[Polynomial], right: list[Polynomial]) -> np.ndarray:
    """The exact means of all products. That of b^α is d! α!/(|α| + d)!."""
    (rows, first), (columns, second) = _coefficients(left), _coefficients(right)
    powers, dim = first[:, None] + second, first.shape[1] - 1
    factorials = np.array([factorial(n) for n in range(powers.sum(2).max() + dim + 1)], object)
    means = factorials[powers].prod(2) * (factorials[-1] // factorials[powers.sum(2) + dim])
    products = rows * fmpq_mat(means.tolist()) * columns.transpose()
    return np.array((products * fmpq(factorials[dim], factorials[-1])).tolist(), object)


def _coefficients(polynomials: list[Polynomial]) -> tuple[fmpq_mat, np.ndarray]:
    """A row for each polynomial, and the exponents that the columns stand for."""
    constant = (0,) * polynomials[0].context().nvars()
    terms = [{tuple(map(int, powers)): c for powers, c in one.terms()} for one in polynomials]
    columns = {powers: k for k, powers in enumerate({constant}.union(*terms))}
    matrix = fmpq_mat(len(terms), len(columns))
    for row, own in enumerate(terms):
        for powers, coefficient in own.items():
            matrix[row, columns[powers]] = coefficient
    return matrix, np.array(list(columns))
