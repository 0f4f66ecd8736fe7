"""The eigenvalues that are known without NGSolve, for both sides of the benchmarks."""

import itertools
import math

from scipy.special import jnp_zeros

STADIUM_500TH = 3696.29093
ROOM = (6.1, 4.3, 2.7)


def room_spectrum(count):
    """The room's first Neumann eigenvalues."""
    axes = [[(math.pi * waves / side) ** 2 for waves in range(count)] for side in ROOM]
    values = [0.0]
    for axis in axes:
        values = sorted(map(sum, itertools.product(values, axis)))[:count]
    return values


def round_tank_spectrum(count):
    """The first sloshing eigenvalues ω² of water in a cylinder whose radius and depth are 1."""
    wavenumbers = [k for m in range(-count, count + 1) for k in jnp_zeros(abs(m), count)]
    return sorted(9.81 * k * math.tanh(k) for k in [0.0, *wavenumbers])[:count]


# For each job, the wanted eigenvalues and their relative accuracy.
KNOWN = {
    "digits": ([9.639723844021941], 1e-15),
    "ball": ([math.pi**2], 1e-15),
    "dot": ([2.9337055, *3 * [5.8726538]], 1e-6),
    "oscillator": ([3, *3 * [5], *6 * [7]], 1e-10),  # those of all space, without the walls
    "fichera": ([10.532054], 1e-7),
    "room": (room_spectrum(90), 1e-14),
    "room-geo": (room_spectrum(90), 1e-14),
    "round-tank": (round_tank_spectrum(10), 1e-14),
}
