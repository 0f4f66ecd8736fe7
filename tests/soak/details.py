"""What a mesh may lose: a spline's narrow notch, a film between regions, a mode's rapid phase."""

import tempfile
from pathlib import Path

import numpy as np

import rtpost
from soak.boxes import DIRICHLET, NEUMANN, conditions
from soak.brackets import Bracket, merged
from soak.cases import Case, Refusal, short
from soak.galerkin import smooth_bracket
from soak.transfer import cross_section, line_bracket, stack_bracket


def notch_script(centre, width, depth, kernel="OpenCASCADE", motion=1):
    """The unit square, whose top is a quadratic spline with a notch 3·`width` wide.

    Points are multiplied by the complex number `motion`.
    """
    knots = np.array([0, 0, 0, *(1 - centre + width * np.arange(-1.5, 2)), 1, 1, 1])
    top = 1 - (knots[1:-2] + knots[2:-1]) / 2 + 1j * (1 - (np.arange(7) == 3) * depth / 0.75)
    lines = [f'SetFactory("{kernel}");'] + [
        f"Point({n}) = {{{z.real!r}, {z.imag!r}, 0}};"
        for n, z in enumerate((motion * np.array([0j, 1, *top])).tolist(), 1)
    ]
    return "\n".join(lines) + (
        f"\nNurbs(3) = {{3:9}} Knots {{{', '.join(map(repr, knots.tolist()))}}} Order 2;"
        "\nLine(1) = {1, 2}; Line(2) = {2, 3}; Line(4) = {9, 1};"
        "\nCurve Loop(1) = {1:4}; Plane Surface(1) = {1};\n"
    )


def notch_bracket(count, centre, width, depth):
    """The notch holds a triangle and lies in a rectangle; a smaller domain has higher values."""

    def solved(*notch):
        outline = [(0, 0), (1, 0), (1, 1), *((centre + width * x, 1 - y) for x, y in notch), (0, 1)]
        return rtpost.solve(rtpost.Problem(rtpost.shapes.polygon(outline)), count=count, tol=1e-6)

    return Bracket(
        solved((0.5, 0), (0, depth), (-0.5, 0)).lower,
        solved((1.5, 0), (1.5, depth), (-1.5, depth), (-1.5, 0)).upper,
    )


def spline_notch(draw):
    """From 2e-2 to 2e-5 wide, and from 2e-3 to 0.5 deep, in either of gmsh's kernels."""
    # The built-in kernel keeps knots in single precision.
    centre, width = short(draw.uniform(0.2, 0.8)), 2.0 ** -draw.pick(*range(7, 18))
    depth, kernel = draw.spread(2e-3, 0.5), draw.pick("OpenCASCADE", "Built-in")
    motion = draw.pick(1, draw.spread(0.1, 100) * np.exp(1j * draw.uniform(0, 7)))
    options = {"count": draw.pick(1, 3), "tol": draw.spread(1e-7, 1e-2), "max_unknowns": 150_000}
    options |= {"bounds": draw.chance(0.75), "adapt": draw.chance(0.8)}
    with tempfile.TemporaryDirectory() as folder, Refusal.of("too narrow for gmsh's mesh"):
        path = Path(folder, "notch.geo")
        path.write_text(notch_script(centre, width, depth, kernel, motion))
        problem = rtpost.Problem(path)
    found = notch_bracket(options["count"] + 1, centre, width, depth)
    reference = Bracket(found.low / abs(motion) ** 2, found.high / abs(motion) ** 2)
    return Case([problem], reference, options, f"{(centre, width, depth, kernel, motion)}")


def near_regions(draw):
    """Two plates with a film from 1e-6 down to 4e-16 thick between them, or before a wall."""
    gap, route = 2.0 ** -draw.pick(*range(20, 52)), draw.pick("grid", "polygon", "slanted")
    split = draw.pick(0.5, 0.25, 1 - gap)
    contrast = draw.pick(draw.spread(1, 1e3), draw.spread(1e-9, 3) / gap)
    a, c, rho = draw.pick(
        (1 / contrast, 0, 1),
        (contrast, 0, 1),
        (1, 0, contrast),
        (1, contrast, 1),
        (1, -contrast, 1),
    )
    right, walls = draw.pick(1, draw.spread(0.1, 10)), draw.pick(DIRICHLET, NEUMANN)
    motion = 1 + 1j * (route == "slanted")  # which rounds no coordinate

    def plate(start, end):
        corners = motion * np.array([start, end, end + 1j, start + 1j])
        return np.column_stack([corners.real, corners.imag])

    regions = {"l": {"polygon": plate(0, split)}}
    layers = [(split, 1, 0, 1), (gap, a, c, rho)]
    if split + gap < 1:
        regions["r"] = {"polygon": plate(split + gap, 1)}
        layers.append((1 - split - gap, right, 0, 1))
    factor = 1 + motion.imag  # so that the eigenvalues are those of the unit square
    plates = {"A": (factor, factor * right), "c": (0, 0), "rho": (1, 1)}
    coefficients = {
        name: dict(zip(regions, plates[name], strict=False)) | {"background": film}
        for name, film in {"A": factor * a, "c": c, "rho": rho}.items()
    }
    ends = [(DIRICHLET, DIRICHLET), (walls, walls)]
    options = {"count": draw.pick(1, 3), "tol": draw.spread(1e-10, 1e-3), "max_unknowns": 30_000}
    options["bounds"] = draw.chance(0.75)
    with Refusal.of("too close to mesh", "is degenerate"):
        if route == "grid":
            domain = rtpost.shapes.square(regions=regions)
        else:
            sides = ["bottom", "right", "top", "left"]
            domain = rtpost.shapes.polygon(plate(0, 1), sides=sides, regions=regions)
        problem = rtpost.Problem(domain, boundary=conditions(ends), **coefficients)
    count = options["count"] + 1
    reference = stack_bracket(count, layers, ends[0], cross_section(count, [1], ends[1:]))
    about = f"{route}, layers {layers}, walls {walls}"
    return Case([problem], reference, options, about, refusals=("too thin for rounding",))


def far_gauge(draw):
    """Two wells beside a wall, whose lowest modes may carry a rapid phase in one of them.

    On an interval the potential is a pure gauge. In a periodic strip it adds a uniform field,
    whose gauge has its origin far outside.
    """
    wall, depth = draw.spread(100, 1000), draw.uniform(-4, 4)
    options = {"count": draw.pick(1, 1, 3), "tol": draw.spread(1e-8, 1e-3), "max_unknowns": 60_000}
    options["bounds"] = draw.chance(0.6)
    if draw.chance(0.3):
        options |= {"order": draw.pick(1, 2, 3), "adapt": draw.chance(0.5), "refine": 1}
    c, count = {"wall": wall, "far": depth, "background": 0}, options["count"] + 1
    if draw.chance(0.6):
        regions = {"wall": {"interval": [1, 2]}, "far": {"interval": [2, 3]}}
        m = draw.spread(5, 500)
        magnetic = draw.pick({"far": [m], "default": [0]}, [f"{m!r}*x/3"], [f"{m!r}*(x/3)^4"])
        problem = rtpost.Problem(rtpost.shapes.interval(3, regions=regions), c=c, magnetic=magnetic)
        layers = [(1, 1, height, 1) for height in (0, wall, depth)]
        reference = line_bracket(count, layers, DIRICHLET, DIRICHLET)
        return Case([problem], reference, options, f"c {c}, m {magnetic}")
    field, origin, m = draw.spread(0.5, 4), -draw.spread(0.1, 8), draw.spread(1, 30)
    regions = {"wall": {"rectangle": [1, 0, 2, 1]}, "far": {"rectangle": [2, 0, 3, 1]}}
    magnetic = [f"{m!r}*(x/3)^2", f"{field!r}*(x - {origin!r})"]
    problem = rtpost.Problem(
        rtpost.shapes.rectangle([3, 1], regions=regions),
        c=c,
        magnetic=magnetic,
        boundary={"bottom": "periodic", "top": {"periodic": "bottom"}},
    )

    def family(wave):
        def coefficients(x):
            heights = np.where(x < 1, 0, np.where(x < 2, wall, depth))
            return 1 + 0 * x, heights + (wave - field * (x - origin)) ** 2, 1 + 0 * x

        return smooth_bracket(count, np.linspace(0, 3, 25), coefficients, DIRICHLET, DIRICHLET)

    reference = merged(count, [family(2 * np.pi * n) for n in range(-3, 12)])
    return Case([problem], reference, options, f"c {c}, m {magnetic}")
