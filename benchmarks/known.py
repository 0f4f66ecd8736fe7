"""The domains and eigenvalues that both sides of the benchmarks are held to."""

import itertools
import math

L_SHAPE = 9.639723844021941
FICHERA = 10.532054  # to about 1e-6
STADIUM = {500: 3696.29093, 510: 3772.86923, 520: 3851.18248}  # of the quarter, by index
ROOM = (6.1, 4.3, 2.7)


def room_spectrum(count):
    """The room's first Neumann eigenvalues."""
    axes = [[(math.pi * waves / side) ** 2 for waves in range(count)] for side in ROOM]
    values = [0.0]
    for axis in axes:
        values = sorted(map(sum, itertools.product(values, axis)))[:count]
    return values
