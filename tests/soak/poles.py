"""Coefficients that are unbounded at a point or along a side."""

import numpy as np
import scipy.special

import rtpost
from soak.boxes import DIRICHLET, NEUMANN, conditions, random_box, random_ends
from soak.brackets import EPS, Bracket, summed
from soak.cases import Case, random_options
from soak.galerkin import graded, smooth_bracket
from soak.transfer import cross_section
from soak.wells import radial_case


def coulomb(draw, dim=2):
    """−Z/r, with the nearest wall 5 to 100 decay lengths of the highest mode away."""
    counts = (1, 1, 2, 4) if dim == 2 else (1,)
    tols, limit = {2: ((1e-5, 1e-2), 10_000), 3: ((3e-3, 5e-2), 20_000)}[dim]
    options = random_options(draw, dim, counts=counts, tols=tols, max_unknowns=limit)

    def potential_for(r, room):
        decay = room / draw.spread(5, 100 if dim == 2 else 15)
        charge = (dim - 1 + 2 * (options["count"] > 1)) / decay
        return f"-{charge!r}/{r}", lambda r: -charge / r, 1 / charge

    return radial_case(draw, dim, options, potential_for)


def bessel_bracket(count, order, radius, wall):
    """The radial modes of a disk with a Dirichlet or Neumann wall."""
    zeros = scipy.special.jn_zeros if wall == DIRICHLET else scipy.special.jnp_zeros
    roots = zeros(order, count)
    if wall == NEUMANN and order == 0:
        roots = np.array([0, *roots[:-1]])
    values = (roots / radius) ** 2
    return Bracket.around(values, 16 * EPS * values)


def axis(draw):
    """A cylinder's modes of order m, with A = ρ = x and c = m²/x; or −Z/x at a Dirichlet wall."""
    box = random_box(draw, 2, may_turn=False)
    (radius, height), x = box.lengths, box.frame.coordinate(0)
    options = random_options(draw, 2, counts=(1, 1, 2, 4), tols=(1e-7, 1e-2), max_unknowns=8_000)
    known, wall = max(options["count"], 2), draw.pick(DIRICHLET, NEUMANN)
    if draw.chance(0.75):
        order = draw.pick(0, 1, 1, 2, 3)
        coefficients = {"A": x, "rho": x, "c": f"{order**2}/{x}" if order else 0}
        # The pole forces p = 0 on the axis, whichever condition stands there.
        first = draw.pick(DIRICHLET, NEUMANN) if order else NEUMANN
        along = bessel_bracket(known, order, radius, wall)
    else:
        charge = draw.pick(-1, 1) * draw.spread(0.5, 30) / radius
        coefficients, first = {"c": f"{charge!r}/{x}"}, DIRICHLET
        breaks = graded(radius, 0, radius / 16)
        along = smooth_bracket(known, breaks, lambda x: (1, charge / x, 1), first, wall)
    ends = [(first, wall), random_ends(draw, 2, 0)[1]]
    return Case(
        [rtpost.Problem(box.domain, **coefficients, boundary=conditions(ends))],
        summed(known, along, Bracket.around(cross_section(known, [height], ends[1:]))),
        options,
        f"{coefficients}, ends {ends}, {box}",
    )
