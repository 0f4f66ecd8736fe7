"""Steklov sides, layers without mass, bodies of revolution, and Robin coefficients that vary."""

import numpy as np
import scipy.special

import rtpost
from soak.boxes import DIRICHLET, NEUMANN, conditions, random_unit
from soak.brackets import Bracket, extruded, merged
from soak.cases import Case, mixed_options, short
from soak.galerkin import graded, smooth_bracket
from soak.transfer import Long, count_below, cross_section


def _column(count, layers, bottom, top, sigma):
    """The eigenvalues of layers under a lid with the Steklov weight `sigma`, by Sturm's count."""
    layers, values = np.array(layers, Long), []

    def below(value):
        return count_below(value, layers, bottom, -value * sigma if sigma else top)

    for index in range(count if layers[:, 3].any() else min(count, 1)):
        low, high = Long(0), Long(1)
        while below(high) <= index:
            high *= 4
        while high - low > 1e-17 * high > 1e-60:
            middle = (low + high) / 2
            low, high = (middle, high) if below(middle) <= index else (low, middle)
        values.append(low)
    return Bracket.around(values, 1e-13 * np.array(values))


def tank(draw, dim=2, *, revolved=False):
    """Two layers, of which one or both may have no mass, in a box or a cylinder."""
    unit, options = random_unit(draw), mixed_options(draw, dim)
    lengths, count = [short(draw.spread(0.5, 2)) for _ in range(dim)], options["count"] + 3
    level = short(lengths[-1] * draw.uniform(0.1, 0.9))
    sigma = draw.pick(draw.spread(0.1, 10), *[0] * (1 + revolved), 1)
    materials = [
        (draw.pick(1, draw.spread(0.05, 20)), draw.pick(0, 0, draw.spread(0.1, 30)), rho)
        for rho in (
            draw.pick(0, 0, draw.spread(0.1, 10)),
            draw.pick(0 if sigma else 1, 0 if sigma else 1, draw.spread(0.1, 10)),
        )
    ]
    bottom, top = (draw.pick(DIRICHLET, NEUMANN, draw.spread(0.05, 20)) for _ in range(2))
    walls = [(draw.pick(DIRICHLET, NEUMANN), draw.pick(DIRICHLET, NEUMANN)) for _ in lengths[1:]]
    boundary = conditions([*walls, (bottom / unit, top / unit)])
    boundary |= {"top": {"steklov": sigma * unit}} if sigma else {}
    across, order = cross_section(count, lengths[:-1], walls), None
    if revolved:
        order = draw.pick(0, 0, 1, 1, -1, 2, 5)
        zeros = scipy.special.jn_zeros if walls[0][1] else scipy.special.jnp_zeros
        across = np.append([0] * (not (order or walls[0][1])), zeros(abs(order), count))
        across = (across / lengths[0]) ** 2
        del boundary["left"]
    shape = rtpost.shapes.rectangle if dim == 2 else rtpost.shapes.box
    regions = {"deep": {"rectangle" if dim == 2 else "box": [0] * dim + [*lengths[:-1], level]}}
    A, c, rho = ({"deep": one, "default": other} for one, other in zip(*materials, strict=True))
    problem = rtpost.Problem(
        shape(lengths, regions=regions, scale=unit),
        A=A,
        c={name: value / unit**2 for name, value in c.items()},
        rho=rho,
        boundary=boundary,
        azimuthal=order,
    )

    def along(n, k2):
        rows = zip((level, lengths[-1] - level), materials, strict=True)
        return _column(n, [(t, a, c + a * k2, rho) for t, (a, c, rho) in rows], bottom, top, sigma)

    found = extruded(count, along, across)
    about = f"{lengths} times {unit}, level {level}, {materials}, {boundary}, azimuthal {order}"
    return Case([problem], Bracket(found.low / unit**2, found.high / unit**2), options, about)


def revolved_well(draw):
    """A round well on the axis of a cylinder, between the balls inside and around that."""
    options, order = mixed_options(draw, 2, conforming=True), draw.pick(0, 0, 1, 2)
    width, depth = short(draw.spread(0.05, 0.3)), draw.spread(40, 200)
    centre, count = short(draw.uniform(0.9, 1.1)), options["count"] + 3
    r, strength = f"hypot(x, y - {centre!r})", depth / width**2
    formula, potential = draw.pick(
        (f"if({r} < {width!r}, -{strength!r}, 0)", lambda r: -strength * (r < width)),
        (
            f"-{strength!r}*exp(-({r}/{width!r})^2)",
            lambda r: -strength * np.exp(-((r / width) ** 2)),
        ),
        (f"-{depth!r}/{r}", lambda r: -depth / r),
    )

    def in_ball(radius):
        def family(degree):
            def coefficients(r):
                return r**2, potential(r) * r**2 + degree * (degree + 1), r**2

            breaks = graded(radius, 0, width / 4)
            return smooth_bracket(count, breaks, coefficients, np.inf if degree else 0, np.inf)

        return merged(count, map(family, range(order, order + count)))

    reference = Bracket(in_ball(1.5).low, in_ball(0.9).high)
    problem = rtpost.Problem(rtpost.shapes.rectangle([1, 2]), c=formula, azimuthal=order)
    return Case([problem], reference, options, f"c = {formula}, azimuthal {order}")


def varying_robin(draw):
    """A sum of plane waves that is positive on a box is its first mode, for α = −∂ₙp/p."""
    options, k = mixed_options(draw, 2, conforming=True) | {"count": 1}, draw.uniform(0.3, 2)
    waves = [
        (draw.spread(0.1, 1), k * np.cos(angle), k * np.sin(angle), draw.uniform(-0.1, 0.1))
        for angle in (draw.uniform(0, 7) for _ in range(draw.pick(1, 2, 3)))
    ]
    phases = [f"({float(a)!r}*(x - 0.5) + {float(b)!r}*(y - 0.5) + {d!r})" for _, a, b, d in waves]
    p = " + ".join(f"{wave[0]!r}*cos{phase}" for wave, phase in zip(waves, phases, strict=True))

    def alpha(axis, sign):
        terms = zip(waves, phases, strict=True)
        slope = " + ".join(f"{float(sign * w[0] * w[1 + axis])!r}*sin{phase}" for w, phase in terms)
        return {"robin": f"({slope})/({p})"}

    sides = {"left": (0, -1), "right": (0, 1), "bottom": (1, -1), "top": (1, 1)}
    problem = rtpost.Problem("square", boundary={n: alpha(*one) for n, one in sides.items()})
    return Case([problem], Bracket.around([k * k], 1e-14), options, f"p = {p}")
