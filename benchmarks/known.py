"""The eigenvalues that are known without the jobs' own models, for both sides of the benchmarks."""

import itertools
import math

from scipy.special import jnp_zeros

STADIUM_500TH = 3696.29093
ROOM = (6.1, 4.3, 2.7)
# Driscoll's digits, as in demos/isospectral_drums.py.
ISOSPECTRAL = [
    2.53794399980, 3.65550971352, 5.17555935622, 6.53755744376, 7.24807786256,
    9.20929499840, 10.5969856913, 11.5413953956, 12.3370055014, 13.0536540557,
]  # fmt: skip
# The Neumann eigenvalues below 5.5 of the hall's floor plan, from NGSolve in 2D.
HALL_PLAN = [
    0.0, 0.2265966949, 0.4712300278, 0.9659340874, 1.208495748,
    1.383410467, 1.716522351, 2.430779152, 2.583212748, 3.389687237,
    3.606320291, 3.88208106, 4.397815106, 4.521813314, 4.812730919,
]  # fmt: skip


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


def hall_spectrum():
    """The hall's 25 eigenvalues below 5: those of its plan, with half waves from the floor up."""
    values = (value + (math.pi * waves / 2.6) ** 2 for value in HALL_PLAN for waves in range(2))
    return sorted(value for value in values if value < 5)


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
    "isospectral": (ISOSPECTRAL, 1e-11),
    "hall": (hall_spectrum(), 1e-9),
    # From NGSolve on one eighth of the box, at degree 8 with three layers at the dot's edges.
    "box-dot": ([0.09135907, 0.15446712, 0.17295988, 0.19957802], 3e-7),
    "trap": ([-8.561029721758], 1e-12),  # from NGSolve in 2D, as a body of revolution
}
