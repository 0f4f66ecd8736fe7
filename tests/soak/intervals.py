"""Layers on an interval, as regions, as formulas or on a user's mesh, with any ends and windows."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

import rtpost
from soak.boxes import DIRICHLET, NEUMANN, conditions
from soak.cases import Case, random_options, short
from soak.stacks import film
from soak.transfer import line_bracket
from soak.windows import windowed


def interval(draw):
    """A third of the cases ask for a window."""
    return (windowed(40, _layers) if draw.seed % 3 == 2 else _layers)(draw)


def _layers(draw):
    # Lengths are short multiples of one power of two, so their sums are exact.
    unit = 2.0 ** round(draw.uniform(-30, 20))
    contrast, depth = draw.pick(1, 10, 1e3), draw.pick(0, 30, 3000) / unit**2

    def layer():
        a, rho = (short(draw.spread(1 / contrast, contrast) ** 0.5) for _ in range(2))
        return unit * short(draw.uniform(0.1, 1)), a, short(depth * draw.uniform(-1, 1)), rho

    layers = [layer() for _ in range(draw.pick(1, 2, 3, 5, 8))]
    if draw.chance(0.3):
        thickness = unit * short(draw.spread(1e-7, 1e-2))
        layers.insert(draw.pick(0, 1, len(layers)), (thickness, *film(draw, thickness, unit)))
    ends = [
        draw.pick(
            DIRICHLET, NEUMANN, *(sign * a * draw.spread(0.01, 20) / unit for sign in (1, -1))
        )
        for _, a, _, _ in (layers[0], layers[-1])
    ]
    options = random_options(draw, 2, counts=(1, 2, 5, 12), tols=(1e-11, 1e-4), max_unknowns=30_000)
    if not options.get("adapt", True):
        options["refine"] += 3
    stated = draw.pick(_by_regions, _by_formulas, _on_a_mesh)
    lengths, *values = zip(*layers, strict=True)
    domain, *coefficients = stated(draw, np.cumsum([0, *lengths]).tolist(), values)
    given = dict(zip(("A", "c", "rho"), coefficients, strict=True))
    problem = rtpost.Problem(domain, **given, boundary=conditions([ends]))
    reference = line_bracket(options["count"] + 3, layers, *ends)
    about = f"layers (length, A, c, rho) {layers}, ends {ends}, {stated.__name__}"
    return Case([problem], reference, options, about)


def _by_regions(draw, places, values):
    regions = {f"layer-{i}": {"interval": places[i : i + 2]} for i in range(len(places) - 1)}
    domain = rtpost.shapes.interval(places[-1], regions=regions)
    return domain, *(dict(zip(regions, each, strict=True)) for each in values)


def _by_formulas(draw, places, values):
    def formula(each):
        steps = "".join(f"if(x < {x!r}, {v!r}, " for x, v in zip(places[1:-1], each, strict=False))
        return f"{steps}{each[-1]!r}{')' * (len(each) - 1)}"

    return rtpost.shapes.interval(places[-1]), *map(formula, values)


def _on_a_mesh(draw, places, values):
    """Away from the origin, with cells that point either way, and coefficients as functions."""
    start = draw.pick(0, -1, 1000) * 2.0 ** np.ceil(np.log2(places[-1]))
    cells = np.array([draw.pick([i, i + 1], [i + 1, i]) for i in range(len(places) - 1)])
    element = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, element, start + np.c_[places])
    space = dolfinx.fem.functionspace(mesh, ("DG", 0))
    functions = [dolfinx.fem.Function(space) for _ in values]
    for function, each in zip(functions, values, strict=True):
        function.x.array[space.dofmap.list[:, 0]] = np.take(each, mesh.topology.original_cell_index)
    return mesh, *functions
