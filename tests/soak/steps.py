"""Jumps, strips and skins that are given by formulas, which only a shape's mesh follows."""

import numpy as np

import rtpost
from soak.boxes import conditions, random_box, random_ends
from soak.brackets import extruded
from soak.cases import Case, random_options, short
from soak.galerkin import graded, smooth_bracket
from soak.stacks import film
from soak.transfer import cross_section, stack_bracket

_NAMES = ("A", "c", "rho")
_MEDIUM = (1.0, 0.0, 1.0)


def switch(draw, small, large, inside, outside):
    """A formula that is `inside` where `small` < `large`, in one of the ways that users write."""
    if inside == outside:
        return inside
    sign = f"sign({large} - {small})"
    test = draw.pick(f"{small} < {large}", f"{small} <= {large}", f"{large} > {small}")
    return draw.pick(
        f"{(inside + outside) / 2!r} + ({(inside - outside) / 2!r})*{sign}",
        f"{outside!r} + ({inside - outside!r})*(1 + {sign})/2",
        f"{outside!r} + ({inside - outside!r})*({test})",
        f"if({test}, {inside!r}, {outside!r})",
        f"if({small} >= {large}, {outside!r}, {inside!r})",
    )


def step(draw, dim=2):
    """A jump in A, c or ρ, at 1e-1 to 1e-9 of the size from a mesh line or a wall."""
    box = random_box(draw, dim)
    length = box.lengths[0]
    at = _beside_a_line(draw, box, box.frame.snap(length * draw.spread(1e-9, 0.1)))
    contrast, c = draw.spread(1e-3, 1e3), draw.pick(-1, 1) * draw.spread(1, 1e3) / length**2
    first = tuple(map(short, draw.pick((contrast, 0, 1), (1, c, 1), (1, 0, contrast))))
    x = box.frame.coordinate(0)
    formulas = [switch(draw, x, repr(at), *pair) for pair in zip(first, _MEDIUM, strict=True)]
    return _layers(draw, box, formulas, [(at, *first), (length - at, *_MEDIUM)])


def strip(draw, dim=2):
    """A strip from 1e-1 to 1e-8 of the size in width, anywhere or beside a mesh line."""
    box = random_box(draw, dim)
    length, snap, x = box.lengths[0], box.frame.snap, box.frame.coordinate(0)
    half = snap(length * draw.spread(1e-8, 0.1) / 2)
    beside = _beside_a_line(draw, box, half + snap(length * draw.spread(1e-9, 0.1)))
    middle = draw.pick(beside, snap(length * draw.uniform(0.1, 0.9)))
    start, end, inside = middle - half, middle + half, film(draw, 2 * half, length)

    def formula(value, outside):
        if value == outside or draw.chance(0.7):
            return switch(draw, f"abs({x} - {middle!r})", repr(half), value, outside)
        return draw.pick(
            f"{outside!r} + ({value - outside!r})*({x} > {start!r})*({x} < {end!r})",
            f"if({x} < {start!r}, {outside!r}, if({x} < {end!r}, {value!r}, {outside!r}))",
        )

    layers = [(start, *_MEDIUM), (2 * half, *inside), (length - end, *_MEDIUM)]
    return _layers(draw, box, [*map(formula, inside, _MEDIUM)], layers)


def skin(draw, dim=2):
    """A, c or ρ decays to its bulk value within 1e-1 to 1e-6 of the size from a wall."""
    box = random_box(draw, dim)
    length = box.lengths[0]
    depth = length * draw.spread(1e-6, 0.1)
    c = draw.pick(-1, 1) * draw.spread(0.01, 3) / (depth * length)
    a = draw.pick(-0.99, -0.5, draw.spread(1, 100))
    excess = draw.pick((a, 0, 0), (0, c, 0), (0, 0, draw.spread(1, 1e3)))
    pairs = list(zip(_MEDIUM, excess, strict=True))
    decay = f"exp(-{box.frame.coordinate(0)}/{depth!r})"
    formulas = [f"{bulk!r} + ({more!r})*{decay}" if more else bulk for bulk, more in pairs]

    def reference(count, ends, across):
        def along(n, k2):
            def coefficients(x):
                a, c, rho = (bulk + more * np.exp(-x / depth) for bulk, more in pairs)
                return a, c + a * float(k2), rho

            # A may nearly vanish, at a hundredth of the depth behind the wall.
            return smooth_bracket(n, graded(length, 0, depth / 64), coefficients, *ends)

        return extruded(count, along, across)

    return _profile(draw, box, formulas, reference)


def _beside_a_line(draw, box, distance):
    lines = box.lines[0].tolist()
    return draw.pick(*(x + distance for x in lines[:-1]), *(x - distance for x in lines[1:]))


def _layers(draw, box, formulas, layers):
    return _profile(draw, box, formulas, lambda n, *rest: stack_bracket(n, layers, *rest))


def _profile(draw, box, formulas, reference):
    dim = len(box.lines)
    tols, max_unknowns = {2: ((1e-7, 1e-2), 8_000), 3: ((1e-4, 3e-2), 15_000)}[dim]
    options = random_options(draw, dim, counts=(1, 1, 2, 3), tols=tols, max_unknowns=max_unknowns)
    ends, known = random_ends(draw, dim, 1 / box.lengths[0]), max(options["count"], 2)
    coefficients = dict(zip(_NAMES, formulas, strict=True))
    return Case(
        [rtpost.Problem(box.domain, **coefficients, boundary=conditions(ends))],
        reference(known, ends[0], cross_section(known, box.lengths[1:], ends[1:])),
        options,
        f"{coefficients}, ends {ends}, {box}",
    )
