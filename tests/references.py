"""Eigenvalues known from outside this project, each with the error of its last digit.

Sources: Kim's papers (the L-shape's first three); the lappy project (its next seven); Driscoll,
"Eigenmodes of isospectral drums"; and conforming hp solves in NGSolve (the rest).
"""

import itertools

import numpy as np
from scipy.optimize import brentq

PI2 = np.pi**2

L_SHAPE = np.array(
    [
        9.63972384402194,
        15.197251926454342,
        2 * PI2,
        29.521481114145,
        31.912635957138,
        41.474509890215,
        44.948487781351,
        5 * PI2,
        5 * PI2,
        56.709609887385,
    ]
)
L_SHAPE_DIGIT = np.array([1e-14] * 3 + [1e-12] * 7)
L_SHAPE_NEUMANN = np.array([0, 1.47562182397, 3.53403136679, PI2, PI2, 11.3894793979])
L_SHAPE_NEUMANN_DIGIT = np.array([0, 1e-11, 1e-11, 0, 0, 1e-10])
SLIT = np.array([8.3713297112, 12.3370055014, 16.6452912992, 2 * PI2])
SLIT_DIGIT = np.array([1e-10, 1e-10, 1e-10, 0])
DRUMS = np.array(
    [
        2.5379439998,
        3.65550971352,
        5.17555935622,
        6.53755744376,
        7.24807786256,
        9.2092949984,
        10.5969856913,
        11.5413953956,
        12.3370055014,
        13.0536540557,
    ]
)
DRUMS_DIGIT = np.array([1e-11] * 6 + [1e-10] * 4)

# On the square (−1, 1)².
VARIABLE = {"A": [["2 + x^2", "x*y/2"], ["x*y/2", "1 + y^2"]], "c": "1 + x*y", "rho": "exp(x/2)"}
VARIABLE_SQUARE = np.array([10.70932853964, 19.58449407331, 27.59691267996])

CONVECTION = {"b": ["1 + (x - 0.5)^2", "(x - 0.5)*(y - 0.5)"], "c": "exp((x - 0.5)*(y - 0.5))"}
CONVECTION_L_SHAPE = np.array([12.69836382827, 18.38235711895])
CONVECTION_SLIT = 11.742806


EQUILATERAL = [[0, 0], [1, 0], [0.5, np.sqrt(0.75)]]


def equilateral_spectrum(count):
    """Lamé's Dirichlet eigenvalues of the triangle `EQUILATERAL`."""
    m, n = np.mgrid[1:30, 1:30].reshape(2, -1)
    return np.sort(16 * PI2 / 9 * (m * m + m * n + n * n))[:count]


def interval(length, count, left=np.inf, right=np.inf):
    """−p'' on an interval, with Robin coefficients at its ends: 0 is Neumann, and ∞ Dirichlet."""

    def phase(mu, n):
        return mu - n * np.pi - np.arctan2(left * length, mu) - np.arctan2(right * length, mu)

    roots = [
        brentq(phase, n * np.pi - 1e-9 * (n > 0), (n + 1) * np.pi + 1e-9, (n,), 1e-300, 1e-15)
        for n in range(count)
    ]
    return (np.array(roots) / length) ** 2


def sums(count, *spectra):
    """The lowest eigenvalues of a product domain."""
    return np.sort([sum(values) for values in itertools.product(*spectra)])[:count]


def box(count, *lengths, alpha=np.inf):
    """A rectangle or a box with the same condition all round."""
    return sums(count, *(interval(length, count, alpha, alpha) for length in lengths))
