"""Boxes of layers that the mesh follows: thin, slanted and far from the origin."""

import numpy as np

import rtpost
from soak.boxes import conditions, placed_box, random_ends, random_unit
from soak.cases import Case, random_options, short
from soak.frames import random_frame
from soak.transfer import cross_section, stack_bracket


def film(draw, thickness, unit):
    """(a, c, ρ) for a thin layer in a medium of (1, 0, 1), often strong enough to matter."""
    share = draw.pick(draw.spread(1e-3, 3), draw.spread(0.3, 3))
    strength = draw.spread(2, 1e3) if draw.chance(0.3) else 1 + share * unit / thickness
    c = strength / unit**2
    films = [(1 / strength, 0, 1), (strength, 0, 1), (1, c, 1), (1, -c, 1), (1, 0, strength)]
    return tuple(map(short, draw.pick(*films)))


def thin_layer(draw, dim=2):
    """A film from 1e-2 to 1e-8 of the size, inside the box or on one end."""
    unit = random_unit(draw)
    distance = unit * draw.pick(0, draw.spread(1, 1e6), *[draw.spread(1e4, 1e6)] * 2)
    frame = random_frame(draw, dim, 4 * unit, distance=distance, turned=draw.chance(0.85))
    thickness = frame.snap(unit * draw.spread(1e-8, 1e-2))
    before, after = ((frame.snap(unit * draw.uniform(0.3, 0.8)), 1, 0, 1) for _ in range(2))
    layer = (thickness, *film(draw, thickness, unit))
    layers = draw.pick(*[[before, layer, after]] * 3, [layer, before, after])
    return _stack(draw, frame, unit, layers, _options(draw, dim), twin=draw.chance(0.1))


def far_film(draw):
    """Where a vertex rounded off an interface shows most.

    The film is strong, slanted and far away, yet thick enough for tight bounds.
    """
    unit = random_unit(draw)
    frame = random_frame(draw, 2, 4 * unit, distance=unit * draw.spread(1e4, 1e6), turned=True)
    thickness = frame.snap(unit * draw.spread(5e-4, 5e-3))
    before, after = ((frame.snap(unit * draw.uniform(0.3, 0.8)), 1, 0, 1) for _ in range(2))
    strength = draw.spread(0.5, 3) * unit / thickness
    material = draw.pick((1 / strength, 0, 1), (1, strength / unit**2, 1), (1, 0, strength))
    layers = [before, (thickness, *material), after]
    options = {"count": draw.pick(1, 2), "tol": draw.spread(1e-10, 1e-7), "max_unknowns": 5_000}
    options |= {"order": draw.pick(4, 5), "refine": 1, "adapt": draw.chance(0.3)}
    return _stack(draw, frame, unit, layers, options | {"bounds": draw.chance(0.85)}, twin=False)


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
    return _stack(draw, frame, unit, layers, _options(draw, dim), twin=draw.chance(0.1))


def _options(draw, dim):
    if dim == 2:
        limits = {"counts": (1, 1, 1, 2, 4), "tols": (1e-9, 1e-3), "max_unknowns": 5_000}
    else:
        limits = {"counts": (1, 1, 2), "tols": (1e-3, 3e-2), "max_unknowns": 10_000}
    options = random_options(draw, dim, **limits)
    if dim == 2:
        # High orders often finish on the first mesh, whose vertices nothing has rounded yet.
        options.setdefault("refine", draw.pick(0, 1) + (options.get("element") == "lagrange"))
        options.setdefault("adapt", draw.chance(0.5))
    return options


def _stack(draw, frame, unit, layers, options, twin):
    dim = len(frame.turn)
    thicknesses, *values = zip(*layers, strict=True)
    # In cells of equal width the roundings of midpoints would cancel.
    across = [
        np.cumsum([0, *(frame.snap(unit * draw.spread(0.15, 0.7)) for _ in range(2))])
        for _ in range(dim - 1)
    ]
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
