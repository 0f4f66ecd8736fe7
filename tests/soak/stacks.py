"""Boxes of layers that the mesh follows: thin, slanted and far from the origin."""

import numpy as np

import rtpost
from soak.boxes import conditions, even_lines, placed_box, random_ends, random_unit
from soak.cases import Case, random_options, short
from soak.frames import random_frame
from soak.transfer import cross_section, stack_bracket


def film(draw, thickness, unit):
    """(a, c, ρ) for a thin layer in a medium of (1, 0, 1), often strong enough to matter."""
    strength = draw.pick(draw.spread(2, 1e3), 1 + draw.spread(1e-3, 3) * unit / thickness)
    c = strength / unit**2
    films = [(1 / strength, 0, 1), (strength, 0, 1), (1, c, 1), (1, -c, 1), (1, 0, strength)]
    return tuple(map(short, draw.pick(*films)))


def thin_layer(draw, dim=2):
    """A film from 1e-2 to 1e-8 of the size, inside the box or on one end."""
    unit = random_unit(draw)
    distance = unit * draw.pick(0, draw.spread(1, 1e6), draw.spread(1e3, 1e6))
    frame = random_frame(draw, dim, 4 * unit, distance=distance, turned=draw.chance(0.85))
    thickness = frame.snap(unit * draw.spread(1e-8, 1e-2))
    before, after = ((frame.snap(unit * draw.uniform(0.3, 0.8)), 1, 0, 1) for _ in range(2))
    layer = (thickness, *film(draw, thickness, unit))
    layers = draw.pick(*[[before, layer, after]] * 3, [layer, before, after])
    return _stack(draw, frame, unit, layers, twin=draw.chance(0.1))


def offset(draw, dim=2):
    """Up to three thick layers, as much as 1e6 times their size from the origin."""
    unit = random_unit(draw)
    distance = unit * draw.pick(1e6, draw.spread(1, 1e6))
    frame = random_frame(draw, dim, 4 * unit, distance=distance, turned=draw.chance(0.7))
    depth = draw.pick(0, 30, 30, draw.spread(1e-14, 1)) / unit**2

    def material():
        return draw.spread(0.1, 10), depth * draw.uniform(-1, 1), draw.spread(0.1, 10)

    count = draw.pick(2, 3) if dim == 2 else 2
    materials = [material()] * count if draw.chance(0.4) else [material() for _ in range(count)]
    layers = [(frame.snap(unit * draw.uniform(0.3, 0.8)), *each) for each in materials]
    return _stack(draw, frame, unit, layers, twin=draw.chance(0.2))


def _stack(draw, frame, unit, layers, twin):
    dim = len(frame.turn)
    if dim == 2:
        limits = {"counts": (1, 1, 2, 3, 5), "tols": (1e-10, 1e-4), "max_unknowns": 10_000}
    else:
        limits = {"counts": (1, 1, 2, 4), "tols": (1e-4, 1e-2), "max_unknowns": 20_000}
    options = random_options(draw, dim, **limits)
    thicknesses, *values = zip(*layers, strict=True)
    across = [even_lines(frame, unit * draw.spread(0.4, 1.2), 2) for _ in range(dim - 1)]
    lines = [np.cumsum([0, *thicknesses]), *across]
    ends, diagonal = random_ends(draw, dim, 1 / unit), draw.pick("left", "right")
    names = [f"layer-{index}" for index in range(len(layers))]
    a, c, rho = (dict(zip(names, each, strict=True)) for each in values)
    problems = [
        rtpost.Problem(
            placed_box(each, lines, names, diagonal), A=a, c=c, rho=rho, boundary=conditions(ends)
        )
        for each in [frame, frame.at_rest()][: 1 + twin]
    ]
    known, widths = max(options["count"], 2), [float(each[-1]) for each in across]
    reference = stack_bracket(known, layers, ends[0], cross_section(known, widths, ends[1:]))
    about = f"layers (length, A, c, rho) {layers}, across {widths}, ends {ends}, {frame}"
    return Case(problems, reference, options, about)
