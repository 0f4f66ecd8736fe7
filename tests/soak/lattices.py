"""Periodic and Bloch conditions: empty lattices, gratings, and strips in a magnetic field."""

from itertools import product

import numpy as np

import rtpost
from soak.boxes import DIRICHLET, NEUMANN, SIDES, conditions, random_unit
from soak.brackets import Bracket, extruded, merged
from soak.cases import Case, mixed_options, short
from soak.galerkin import smooth_bracket
from soak.transfer import Long, line_spectrum


def _angle(draw, real):
    return draw.pick(0, np.pi) if real else draw.pick(draw.uniform(-4, 4), draw.spread(1e-3, 1))


def empty_lattice(draw, dim=2, *, real):
    """Plane waves in a slanted cell. A region that changes nothing makes gmsh match the sides."""
    unit, options = random_unit(draw), mixed_options(draw, dim)
    lengths = [short(draw.spread(0.6, 1.6)) for _ in range(dim)]
    shifts, A, regions = np.diag(lengths), np.diag([draw.spread(0.3, 3) for _ in lengths]), None
    if draw.chance(0.5 if dim == 2 else 0.25):
        centre = [draw.uniform(0.1, 0.9) * one for one in lengths]
        regions = {"spot": {"disk" if dim == 2 else "ball": [*centre, draw.uniform(0.15, 0.25)]}}
    if dim == 3:
        if regions:  # their meshes are large already
            options = {key: options[key] for key in ("count", "tol", "bounds")}
        domain = rtpost.shapes.box(lengths, regions=regions, scale=unit)
    else:
        shifts[1, 0], A[0, 1] = short(draw.pick(0, draw.uniform(-0.2, 0.2))), draw.uniform(0, 0.25)
        A[1, 0], (a, b) = A[0, 1], shifts
        notch = np.array([short(draw.uniform(-0.1, 0.1)), 0])
        outline = [0 * a, a, a + b / 2 + notch, a + b, b, b / 2 + notch]
        sides = ["bottom", "right", "right", "top", "left", "left"]
        domain = rtpost.shapes.polygon(outline, sides=sides, regions=regions, scale=unit)
    angles, inverse = [_angle(draw, real) for _ in lengths], np.linalg.inv(shifts * unit)
    pairs = zip(SIDES[dim][1::2], SIDES[dim][::2], strict=True)
    boundary = {one: {"periodic": other} for one, other in pairs}
    problem = rtpost.Problem(domain, A=A, boundary=boundary, bloch=inverse @ angles)
    waves = (angles + 2 * np.pi * np.array([*product(range(-12, 13), repeat=dim)])) @ inverse.T
    values = np.sort(np.vecdot(waves, waves @ A))[: options["count"] + 3]
    about = f"shifts {shifts.tolist()} times {unit}, A {A.tolist()}, angles {angles}, {regions}"
    return Case([problem], Bracket.around(values, 1e-14 * values), options, about)


def kronig_penney(count, layers, angle):
    """Bloch's eigenvalues for two layers (length, a, c, ρ), from the edges of their bands."""
    halves = [(length / 2, *rest) for length, *rest in layers]
    walls = product((DIRICHLET, NEUMANN), repeat=2)
    edges = np.sort(np.concatenate([line_spectrum(count + 1, halves, *ends) for ends in walls]))

    def half_trace(value):
        waves = [
            np.sqrt(np.clongdouble((value * rho - c) / a)) or 1e-100 for _, a, c, rho in layers
        ]
        (one, other), ratio = np.multiply(waves, [row[0] for row in layers]), waves[0] / waves[1]
        ratio *= Long(layers[0][1]) / layers[1][1]
        return (
            np.cos(one) * np.cos(other) - (ratio + 1 / ratio) / 2 * np.sin(one) * np.sin(other)
        ).real

    values = []
    for band, (low, high) in enumerate(edges[: 2 * count].reshape(-1, 2)):
        if angle in (0, np.pi):
            low = high = (low, high)[(band + bool(angle)) % 2]
        for _ in range(70):
            middle = (low + high) / 2
            before = (half_trace(middle) > np.cos(Long(angle))) == (band % 2 == 0)
            low, high = (middle, high) if before else (low, middle)
        values.append(low)
    return Bracket.around(values, 1e-12 * abs(np.array(values)))


def grating(draw, *, real):
    """A layer at any place in the period, which may be cut in two by the sides."""
    unit, options = random_unit(draw), mixed_options(draw, 2, conforming=True)
    width, start = short(draw.spread(0.01, 0.9)), short(draw.pick(0, draw.uniform(0, 1)))
    height, angle = short(draw.spread(0.4, 2)), _angle(draw, real)
    a, rho = (draw.pick(1, draw.spread(0.02, 50)) for _ in range(2))
    c = draw.pick(0, draw.spread(1, 300))
    strips = [[start + n, -1, start + n + width, 3] for n in (0, -1) if start + n + width > 0]
    regions = {"layer": [{"rectangle": one} for one in strips]}
    ends = (draw.pick(DIRICHLET, NEUMANN), draw.pick(DIRICHLET, NEUMANN))
    boundary = conditions([ends, ends]) | {"left": "periodic", "right": "periodic"}
    problem = rtpost.Problem(
        rtpost.shapes.rectangle([1, height], regions=regions, scale=unit),
        **{n: {"layer": v, "default": 1} for n, v in (("A", a), ("rho", rho))},
        c={"layer": c / unit**2, "default": 0},
        boundary=boundary,
        bloch=[angle / unit, 0],
    )

    def along(n, k2):
        return kronig_penney(n, [(width, a, c + a * k2, rho), (1 - width, 1, k2, 1)], angle)

    count = options["count"] + 3
    across = ((np.arange(count) + np.isinf(ends).sum() / 2) * np.pi / height) ** 2
    found = extruded(count, along, across)
    about = f"{regions}, height {height}, unit {unit}, {(a, c, rho)}, angle {angle}, ends {ends}"
    return Case([problem], Bracket(found.low / unit**2, found.high / unit**2), options, about)


def magnetic_strip(draw):
    """A uniform field in Landau's gauge, changed by a gradient that has the strip's period."""
    options = mixed_options(draw, 2)
    width, field = short(draw.spread(0.6, 2)), draw.spread(0.1, 20)
    k, wobble, slant = draw.uniform(-4, 4), draw.pick(0, draw.uniform(0, 1)), draw.uniform(-3, 3)
    ends = tuple(draw.pick(DIRICHLET, NEUMANN, draw.spread(0.1, 10)) for _ in range(2))
    potential = [
        f"{slant!r}*x + {wobble!r}*sin(2*pi*y)",
        f"{field!r}*x + {wobble!r}*2*pi*x*cos(2*pi*y)",
    ]
    boundary = conditions([ends, ends]) | {"bottom": "periodic", "top": {"periodic": "bottom"}}
    problem = rtpost.Problem(
        rtpost.shapes.rectangle([width, 1]), magnetic=potential, boundary=boundary, bloch=[0, k]
    )
    count = options["count"] + 3

    def family(wave):
        def coefficients(x):
            return 1 + 0 * x, (wave - field * x) ** 2, 1 + 0 * x

        return smooth_bracket(count, np.linspace(0, width, 9), coefficients, *ends)

    reference = merged(count, [family(k + 2 * np.pi * n) for n in range(-count, count + 8)])
    return Case([problem], reference, options, f"width {width}, m {potential}, k {k}, ends {ends}")
