"""Eigenvalues of layered media by transfer matrices, in extended precision.

An end's condition is its Robin coefficient: 0 is Neumann, and ∞ Dirichlet.
"""

import numpy as np

from soak.brackets import Bracket, extruded

Long = np.longdouble


def count_below(value, layers, left, right):
    """Sturm's count for −(a p')' + c p = λρp on layers (length, a, c, ρ), with Robin ends."""
    p, q = (Long(0), Long(1)) if np.isinf(left) else (Long(1), Long(left))
    zeros = 0
    for length, a, c, rho in layers:
        square = (value * rho - c) / a
        k = np.sqrt(abs(square)) or Long(1e-100)
        if square > 0:
            half_turn = np.arccos(Long(-1))
            zeros += int((np.arctan2(a * k * p, q) % half_turn + k * length) // half_turn)
            cos, sin = np.cos(k * length), np.sin(k * length)
            p, q = p * cos + q * sin / (a * k), q * cos - p * a * k * sin
        else:
            tanh, before = np.tanh(k * length), p
            if k * length < 1:
                p, q = p + q * tanh / (a * k), q + p * a * k * tanh
            else:  # 1 − tanh would lose the digits that split a pair of surface modes
                growing, fading = p + q / (a * k), (p - q / (a * k)) * np.exp(-2 * k * length)
                p, q = growing + fading, a * k * (growing - fading)
            zeros += before * p < 0
    return zeros + (not np.isinf(right) and p * (q + right * p) < 0)


def _binding(layers, left, right):
    """More than negative Robin coefficients can take from an eigenvalue."""
    length, a, _, rho = np.min(layers, axis=0)
    pull = -2 * min(left, right, 0)
    return 2 * pull * (pull / a + 1 / length) / rho


def line_spectrum(count, layers, left, right):
    layers = np.array(layers, Long)
    floor = np.min(layers[:, 2] / layers[:, 3]) - _binding(layers, left, right)
    values = []
    for index in range(count):
        low, high = Long(0), np.min(layers[:, 1] / layers[:, 3] / layers[:, 0] ** 2)
        start = high
        while count_below(floor + high, layers, left, right) <= index:
            high *= 4
        # An eigenvalue on the floor never reaches a relative precision, and is returned exactly.
        while high - low > np.finfo(Long).eps * high > 1e-80 * start:
            middle = (low + high) / 2
            below = count_below(floor + middle, layers, left, right) <= index
            low, high = (middle, high) if below else (low, middle)
        values.append(floor + low)
    return np.array(values)


def line_bracket(count, layers, left, right):
    """Rounding acts like a relative change of each layer's data, so it scales with the energy."""
    values = line_spectrum(count, layers, left, right)
    depth = max(0, *(-c / rho for _, _, c, rho in layers)) + _binding(layers, left, right)
    return Bracket.around(values, 32 * len(layers) * np.finfo(Long).eps * (abs(values) + depth))


def cross_section(count, lengths, ends):
    """The lowest k² of −Δ on a box whose sides are Dirichlet or Neumann."""
    squares = np.zeros(1, Long)
    for length, pair in zip(lengths, ends, strict=True):
        waves = np.arange(count) + np.isinf(pair).sum() / 2
        squares = np.add.outer(squares, (waves * np.arccos(Long(-1)) / length) ** 2).ravel()
    return np.sort(squares)[:count]


def stack_bracket(count, layers, ends, across):
    """A box of layers (length, a, c, ρ), whose cross-section has the eigenvalues `across`."""

    def along(n, k2):
        return line_bracket(n, [(t, a, c + a * k2, rho) for t, a, c, rho in layers], *ends)

    return extruded(count, along, across)
