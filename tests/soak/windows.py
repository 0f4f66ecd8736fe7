"""Windows of the spectrum: on plain boxes, and on the problems of the other kinds."""

import numpy as np

import rtpost
from soak.boxes import DIRICHLET, NEUMANN, conditions, random_box, random_ends
from soak.brackets import summed
from soak.cases import Case, random_options
from soak.transfer import line_bracket

_BEYOND = 3  # reference values past any window


def plain_box(draw, dim=2):
    """Many multiple eigenvalues, and Robin coefficients of either sign on any side."""
    box = random_box(draw, dim)
    tols = {2: (1e-9, 1e-3), 3: (1e-3, 3e-2)}[dim]
    options = random_options(draw, dim, counts=(1, 2, 5), tols=tols, max_unknowns=60_000)
    ends, known = random_ends(draw, dim, 1 / box.lengths[0]), max(options["count"], 2) + _BEYOND
    if not draw.modes or draw.chance(0.25):
        pulls = [-draw.spread(0.01, 60 / dim**2) / box.lengths[0] for _ in range(2)]
        ends = [(draw.pick(*pulls), draw.pick(DIRICHLET, NEUMANN, *pulls)) for _ in range(dim)]
    lines = [
        line_bracket(min(known, 40), [(length, 1, 0, 1)], *pair)
        for length, pair in zip(box.lengths, ends, strict=True)
    ]
    problem = rtpost.Problem(box.domain, boundary=conditions(ends))
    return Case([problem], summed(known, *lines), options, f"ends {ends}, {box}")


def windowed(most, *makers):
    """A kind whose cases are those of `makers`, with a window among their first `most` modes."""

    def make(draw):
        draw.modes = round(draw.spread(_BEYOND + 2, most))
        case = makers[draw.seed % len(makers)](draw)
        options = case.options | {"max_unknowns": max(case.options["max_unknowns"], 30_000)}
        if not options.get("adapt", True):  # the mesh must have enough eigenvalues
            dim = case.problems[0].domain.dim
            options["refine"] = options.get("refine", 0) + int(np.log2(draw.modes / 3) / dim)
        del options["count"]
        values = (case.reference.low + case.reference.high)[: draw.modes] / 2
        return Case(case.problems[:1], case.reference, options | _window(draw, values), case.about)

    return make


def _window(draw, values):
    stop = len(values) - _BEYOND
    count = min(draw.pick(1, 1, 2, 3, 8), stop)

    def near_mode(place):
        """An eigenvalue itself, or a point of the gap below it."""
        below = values[place - 1] if place else 2 * values[0] - values[-1]
        return float(values[place] - draw.pick(0, draw.uniform(0, 1)) * (values[place] - below))

    kind = draw.pick("first", "near", "between")
    if kind == "first":
        return {"first": stop - count + 1, "count": count}
    if kind == "near":
        return {"near": near_mode(stop - count), "count": count}
    return {"between": sorted([near_mode(stop - count), near_mode(stop - 1)])}
