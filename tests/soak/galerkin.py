"""Eigenvalues on a line or in a ball, by one-dimensional elements of high degree."""

from functools import cache

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre

from soak.brackets import Bracket, merged

_DEGREES = (10, 13)


def graded(length, centre, width):
    """Ends of elements on [0, length] that double in size away from a feature."""
    distances = width * np.array([0.5, 1, 1.5, *2.0 ** np.arange(1, 60)])
    points = np.concatenate([centre - distances[::-1], [centre], centre + distances])
    points = [0, *points[(points > width / 8) & (points < length - width / 8)], length]
    pieces = np.ceil(4 * np.diff(points) / length).astype(int)
    return np.interp(
        np.concatenate([[0], *(i + np.arange(1, n + 1) / n for i, n in enumerate(pieces))]),
        np.arange(len(points)),
        points,
    )


def smooth_bracket(count, breaks, coefficients, left, right):
    """−(a p')' + c p = λρp, where `coefficients(x)` gives (a, c, ρ), smooth between `breaks`.

    Convergence in the degree is exponential, so the change between two degrees exceeds the error
    of the higher. The uncertainty is ten times that change, plus 1e-13 of the energy for rounding.
    """
    (rough, _), (values, energies) = (
        _solve(count, np.asarray(breaks), coefficients, (left, right), degree)
        for degree in _DEGREES
    )
    return Bracket.around(values, 10 * abs(values - rough) + 1e-13 * energies)


def ball_bracket(count, dim, radius, width, potential):
    """−Δ + potential(r) in a Dirichlet ball. The potential may jump at `width`, or be like 1/r."""
    families, below, order = [], 0, 0
    while below < count:

        def coefficients(r, barrier=order * (order + dim - 2)):
            weight = r ** (dim - 1)
            return weight, (potential(r) + barrier / r**2) * weight, weight

        centre = np.inf if order else 0
        family = smooth_bracket(count, graded(radius, 0, width), coefficients, centre, np.inf)
        copies = 2 * order + 1 if dim == 3 else min(order + 1, 2)
        families += [family] * copies
        below, order = below + copies, order + 1
    return merged(count, families)


def between_balls(count, lengths, centre, width, potential):
    """A radial potential in a Dirichlet box: eigenvalues fall as the domain grows."""
    walls = np.array([centre, np.subtract(lengths, centre)])
    inner, outer = (
        ball_bracket(count, len(lengths), radius, width, potential)
        for radius in (walls.min(), np.linalg.norm(walls.max(axis=0)))
    )
    return Bracket(outer.low, inner.high)


@cache
def _basis(degree):
    """Gauss's rule, and on it two hats with integrated Legendre polynomials between them."""
    points, weights = legendre.leggauss(degree + 8)
    table = legendre.legvander(points, degree).T
    bubbles = (table[2:] - table[:-2]) / (2 * np.arange(2, degree + 1)[:, None] - 1)
    values = np.vstack([(1 - points) / 2, bubbles, (1 + points) / 2])
    return points, weights, values, np.vstack([-table[0] / 2, table[1:-1], table[0] / 2])


def _solve(count, breaks, coefficients, ends, degree):
    """The eigenvalues, and the energies that set the scale of their rounding."""
    points, weights, values, slopes = _basis(degree)
    halves = np.diff(breaks)[:, None] / 2
    x = breaks[:-1, None] + halves * (1 + points)
    a, c, rho = (halves * weights * each for each in coefficients(x))
    a = a / halves**2
    lowest = np.min(a * halves**2 / rho) / np.ptp(breaks) ** 2
    shift = lowest - np.min(c / rho)
    dofs = degree * np.arange(len(x))[:, None] + np.arange(degree + 1)

    def matrix(weight, table):
        whole = np.zeros((dofs.max() + 1,) * 2)
        blocks = np.einsum("eq,iq,jq->eij", weight, table, table)
        np.add.at(whole, (dofs[:, :, None], dofs[:, None, :]), blocks)
        return whole

    mass, stiffness = matrix(rho, values), matrix(a, slopes) + matrix(c + shift * rho, values)
    robin = np.where(np.isinf(ends), 0, ends)
    stiffness[[0, -1], [0, -1]] += robin
    free = slice(int(np.isinf(ends[0])), len(mass) - int(np.isinf(ends[1])))
    size = free.stop - free.start
    # The inverse pencil and Rayleigh quotients keep their digits on strongly graded elements.
    vectors = np.zeros((count, len(mass)))
    vectors[:, free] = scipy.linalg.eigh(
        mass[free, free], stiffness[free, free], subset_by_index=(size - count, size - 1)
    )[1].T[::-1]
    squares, gradients = (vectors[:, dofs] @ values) ** 2, (vectors[:, dofs] @ slopes) ** 2
    kinetic = np.sum(a * gradients, (1, 2)) + vectors[:, [0, -1]] ** 2 @ robin
    norms, potential, absolute = (np.sum(each * squares, (1, 2)) for each in (rho, c, abs(c)))
    return (kinetic + potential) / norms, (kinetic + absolute) / norms + lowest
