"""Two chambers joined by a narrow neck, each solved at the origin and again after a move."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

import rtpost
from soak.boxes import NEUMANN, random_unit
from soak.brackets import Bracket
from soak.cases import Case, random_options
from soak.frames import random_frame
from soak.transfer import line_bracket


def dumbbell_bracket(count, lengths, height, width):
    """Neumann eigenvalues of two rectangles of `height`, joined by a channel of `width`.

    Functions of x alone give upper bounds. For lower bounds, below half of (π/height)², split a
    function into its mean over each cross-section and the rest. The mean jumps at each mouth by
    Σ mₙuₙ, where uₙ are the chamber's cosine coefficients there, and mₙ the cosines' means over
    the mouth. That costs an energy of at least jump²/R, with R = Σ mₙ²/(κₙ tanh κₙL),
    κₙ ≥ nπ/(√2 height) and mₙ² ≤ (2/height) min(1, 2 height/(nπ width))².
    """
    sizes = zip(lengths, (height, width, height), strict=True)
    first, channel, second = ((length, size, 0, size) for length, size in sizes)
    decay = np.tanh(np.pi * min(lengths[0], lengths[2]) / (np.sqrt(2) * height))
    resistance = np.sqrt(8) / np.pi * (np.log(2 * height / (np.pi * width)) + 2.5) / decay
    mouth = (height, height / resistance, 0, 1e-30 * height)
    upper = line_bracket(count, [first, channel, second], NEUMANN, NEUMANN)
    lower = line_bracket(count, [first, mouth, channel, mouth, second], NEUMANN, NEUMANN)
    return Bracket(np.minimum(lower.low, (np.pi / height) ** 2 / 2), upper.high)


def dumbbell_mesh(frame, xs, ys):
    """The three by three rectangles between `xs` and `ys`, less the two beside the channel."""
    corners = [4 * i + j for i in range(3) for j in range(3) if i != 1 or j == 1]
    cells = np.add.outer(corners, [[0, 4, 5], [0, 5, 1]]).reshape(-1, 3)
    points = frame.place([(x, y) for x in xs for y in ys])
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, element, points)


def neck(draw):
    """A long channel as a mesh, from 1e-1 to 1e-7 of the size in width."""
    unit, frame = _far_frame(draw)
    lengths = [frame.snap(unit * draw.uniform(*ends)) for ends in [(0.8, 1.2), (0.1, 1), (0.8, 1)]]
    width = frame.snap(unit * draw.spread(1e-7, 0.1))
    below, above = (frame.snap(unit * draw.uniform(0.15, 0.25)) for _ in range(2))
    xs, ys = np.cumsum([0, *lengths]), np.cumsum([0, below, width, above])
    options = random_options(draw, 2, counts=(2, 2, 3), tols=(1e-6, 1e-2), max_unknowns=5_000)
    return Case(
        _neumann_twins(frame, lambda each: dumbbell_mesh(each, xs, ys)),
        dumbbell_bracket(options["count"], lengths, ys[-1], width),
        options,
        f"dumbbell on x = {xs.tolist()} and y = {ys.tolist()}, {frame}",
    )


def bow_tie(draw):
    """A polygon with a short neck. Only its zero eigenvalue is known, so its twin is the check."""
    unit, frame = _far_frame(draw)
    width = frame.snap(unit * draw.spread(1e-9, 1e-4))
    length = frame.snap(width * draw.spread(0.3, 5))
    x, y = (frame.snap(unit * draw.uniform(0.4, 1)) for _ in range(2))
    half = np.array([(-x, -y), (-length, -width), (length, -width), (x, -y)])
    vertices = np.vstack([half, -half])
    # A neck whose sides have been rounded shows only in narrow intervals.
    options = {"count": 2, "tol": draw.spread(1e-9, 1e-7), "max_unknowns": 100_000}
    options["bounds"] = draw.chance(0.8)
    return Case(
        _neumann_twins(frame, lambda each: rtpost.shapes.polygon(each.place(vertices))),
        Bracket(np.zeros(2), np.array([0, np.inf])),
        options,
        f"polygon {vertices.tolist()}, {frame}",
    )


def _far_frame(draw):
    unit = random_unit(draw)
    distance = unit * draw.spread(100, 1e6)
    return unit, random_frame(draw, 2, 4 * unit, distance=distance, turned=draw.chance(0.8))


def _neumann_twins(frame, domain):
    return [rtpost.Problem(domain(each), boundary="neumann") for each in (frame, frame.at_rest())]
