"""Potential wells of every width and place: round ones, and sums of troughs along the axes."""

import numpy as np

import rtpost
from soak.boxes import conditions, random_box, random_ends, random_unit
from soak.brackets import summed
from soak.cases import Case, random_options, short
from soak.galerkin import ball_bracket, between_balls, graded, smooth_bracket
from soak.steps import switch


def gaussian(s):
    return np.exp(-(s**2))


def sech_squared(s):
    return 4 * np.exp(-2 * abs(s)) / (1 + np.exp(-2 * abs(s))) ** 2


_SMOOTH = [
    ("exp(-({})^2)", gaussian),
    ("exp(-({})^2)", gaussian),
    ("(1/cosh({})^2)", sech_squared),
    ("(1 - tanh({})^2)", sech_squared),
    ("(1 + ({})^2/6)^-6", lambda s: (1 + s**2 / 6) ** -6),
]


def distance_formula(draw, components):
    if len(components) == 2 and draw.chance(0.5):
        return f"hypot({', '.join(components)})"
    return f"sqrt({' + '.join(f'{each}^2' for each in components)})"


def radial_case(draw, dim, options, potential_for):
    """A potential around a mesh vertex or any point of a Dirichlet box, or the centre of a disk.

    `potential_for(r, room)` gets a formula for the distance from that point, and the distance to
    the nearest wall. It returns c as a formula and as a function of r, and the width of c.
    """
    known = max(options["count"], 2)
    if dim == 2 and draw.chance(0.1):
        radius = random_unit(draw)
        c, potential, width = potential_for(distance_formula(draw, ["x", "y"]), radius)
        domain, about = rtpost.shapes.disk(scale=radius), f"disk of radius {radius}"
        reference = ball_bracket(known, dim, radius, width, potential)
    else:
        box = random_box(draw, dim)
        if draw.chance(0.35):
            centre = [draw.pick(*lines[1:-1].tolist()) for lines in box.lines]
        else:
            centre = [box.frame.snap(length * draw.uniform(0.2, 0.8)) for length in box.lengths]
        r = distance_formula(draw, box.frame.from_point(box.frame.place(centre)))
        room = float(min(*centre, *np.subtract(box.lengths, centre)))
        c, potential, width = potential_for(r, room)
        domain, about = box.domain, str(box)
        reference = between_balls(known, box.lengths, centre, width, potential)
    return Case([rtpost.Problem(domain, c=c)], reference, options, f"c = {c}, {about}")


def round_well(draw, dim=2):
    """A Gaussian, sech², algebraic or flat well, from 0.3 to 1e-4 of the room in radius."""
    flat = draw.chance(0.4)
    tols = (1e-3, 5e-2) if flat or dim == 3 else (1e-6, 1e-2)
    limit = {2: 10_000, 3: 20_000}[dim]
    options = random_options(draw, dim, counts=(1, 1, 1, 3), tols=tols, max_unknowns=limit)

    def potential_for(r, room):
        width = room * draw.spread(1e-4 if dim == 2 else 1e-2, 0.3)
        # Deep enough to bind the modes, so that the walls hardly matter.
        weakest = (dim - 1) * (3 if options["count"] == 1 else 15)
        depth = short(draw.spread(weakest, 60) / width**2)
        if flat:
            return switch(draw, r, repr(width), -depth, 0.0), lambda r: -depth * (r < width), width
        text, shape = draw.pick(*_SMOOTH)
        c = f"-{depth!r}*{text.format(f'{r}/{width!r}')}"
        return c, lambda r: -depth * shape(r / width), width

    return radial_case(draw, dim, options, potential_for)


def trough(draw, dim=2):
    """A well or a barrier along one axis or each, shallow or deep, and up against a wall or not."""
    box = random_box(draw, dim)
    tols, limit = {2: ((1e-6, 1e-2), 10_000), 3: ((1e-3, 3e-2), 20_000)}[dim]
    options = random_options(draw, dim, counts=(1, 1, 2, 3), tols=tols, max_unknowns=limit)
    ends, known = random_ends(draw, dim, 1 / box.lengths[0]), max(options["count"], 2)
    terms, spectra = [], []
    for axis, length in enumerate(box.lengths):
        width, centre = length * draw.spread(1e-4, 0.3), length * draw.uniform(0, 1)
        height = draw.pick(-1, -1, 1) * draw.spread(0.1, 30) / (width * length)
        text, shape = draw.pick(*_SMOOTH)
        if axis and draw.chance(0.6):
            height, width = 0, length
        else:
            s = f"({box.frame.coordinate(axis)} - {centre!r})/{width!r}"
            terms.append(f"({height!r})*{text.format(s)}")

        def coefficients(x, height=height, shape=shape, centre=centre, width=width):
            return 1, height * shape((x - centre) / width), 1

        breaks = graded(length, centre, width)
        spectra.append(smooth_bracket(known, breaks, coefficients, *ends[axis]))
    c = " + ".join(terms)
    problem = rtpost.Problem(box.domain, c=c, boundary=conditions(ends))
    return Case([problem], summed(known, *spectra), options, f"c = {c}, ends {ends}, {box}")


def rival_wells(draw):
    """A polynomial with a narrow well and a broad one, whose lowest levels are close or not."""
    box = random_box(draw, 2)
    options = random_options(draw, 2, counts=(1, 1, 2), tols=(1e-7, 1e-3), max_unknowns=30_000)
    options["bounds"] = draw.chance(0.4)
    ends, known = random_ends(draw, 2, 1 / box.lengths[0]), max(options["count"], 2)
    length, width = box.lengths[0], draw.spread(4e-3, 0.05)
    broad, narrow = draw.uniform(0.15, 0.35), draw.uniform(0.65, 0.9)
    height = (width * (narrow - broad)) ** -4 / length**2
    floor = draw.uniform(0.9, 1.6) * (width * (narrow - broad)) ** 2
    s = f"{box.frame.coordinate(0)}/{length!r}"
    c = f"{height!r}*({s} - {narrow!r})^2*(({s} - {broad!r})^4 + {floor!r})"

    def coefficients(x):
        return 1, height * (x / length - narrow) ** 2 * ((x / length - broad) ** 4 + floor), 1

    breaks = length * np.union1d(graded(1, narrow, width), np.arange(1, 18) / 32)
    along = smooth_bracket(known, breaks, coefficients, *ends[0])
    across = smooth_bracket(known, np.linspace(0, box.lengths[1], 4), lambda x: (1, 0, 1), *ends[1])
    problem = rtpost.Problem(box.domain, c=c, boundary=conditions(ends))
    return Case([problem], summed(known, along, across), options, f"c = {c}, ends {ends}, {box}")
