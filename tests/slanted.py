"""A slanted box with a thin layer across it, whose vertices and eigenvalues are both exact."""

from fractions import Fraction

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from soak.transfer import Long, line_spectrum

import rtpost
from rtpost._mesh.domain import cell_axes, exact_nodes
from rtpost._mesh.layout import INTERIOR
from rtpost._mesh.refinement.bisection import rebalanced, split_cells, uniformly_refined
from rtpost._mesh.simplices import cross_2d, facet_vertices
from rtpost._mesh.vertices import insert_vertex

# Rotations times a whole number, which take dyadic points to dyadic points.
TURNS = {2: np.array([[3, 4], [-4, 3]]), 3: np.array([[1, 2, 2], [2, 1, -2], [2, -2, 1]])}
# Where the layer begins, and the box's width, before the turn. Products of widths are rounded.
START, WIDTH = 3 / 32, round(0.06 * 2**32) / 2**32


def levels(thickness):
    return np.array([0, START, START + thickness, 1 / 4])


def layered_box(dim, thickness, offset=0.0):
    """The regions bulk and layer."""
    if dim == 2:
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 1)
    else:
        mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 3, 1, 1)
    x = mesh.geometry.x[:, :dim]
    middles = x[mesh.geometry.dofmaps[0], 0].mean(1)
    every, inside = np.arange(len(middles), dtype=np.int32), abs(middles - 0.5) < 1 / 6
    straight = np.column_stack(
        [levels(thickness)[np.rint(3 * x[:, 0]).astype(int)], WIDTH * x[:, 1:]]
    )
    x[:] = straight @ TURNS[dim] + offset
    assert (rational(x) == rational(straight) @ TURNS[dim] + Fraction(offset)).all()
    tags = dolfinx.mesh.meshtags(mesh, dim, every, (1 + inside).astype(np.int32))
    groups = {"bulk": PhysicalGroup(dim, 1), "layer": PhysicalGroup(dim, 2)}
    return MeshData(mesh, tags, None, None, None, groups)


def rational(values):
    return np.vectorize(Fraction, otypes=[object])(values)


def layered_problem(source, A=1.0, c=0.0, rho=1.0, boundary="neumann"):
    """The coefficients are the layer's; the bulk has those of the Laplacian."""
    given = {"A": (1.0, A), "c": (0.0, c), "rho": (1.0, rho)}
    by_region = {name: {"bulk": bulk, "layer": layer} for name, (bulk, layer) in given.items()}
    return rtpost.Problem(source, boundary=boundary, **by_region)


def layered_spectrum(count, dim, thickness, A=1.0, c=0.0, rho=1.0, boundary="neumann"):
    """By separation of variables."""
    stretch, walls = np.linalg.norm(TURNS[dim][0]), int(boundary == "dirichlet")
    lengths, ends = stretch * np.diff(levels(thickness)), [np.inf if walls else 0] * 2
    waves = (np.indices([count] * (dim - 1)).reshape(dim - 1, -1) + walls) ** 2
    values = []
    for across in np.sort(waves.sum(0))[:count] * (np.arccos(Long(-1)) / (stretch * WIDTH)) ** 2:
        media = [(1, across, 1), (A, c + A * across, rho), (1, across, 1)]
        layers = [(length, *medium) for length, medium in zip(lengths, media, strict=True)]
        values.append(line_spectrum(count, layers, *ends))
    return np.sort(values, axis=None)[:count].astype(float)


def layered_script(thickness, offset):
    """The box in 2D as a .geo file, with nodes that gmsh must place on the layer's sides."""
    points = [(level, y) for level in levels(thickness) for y in (0, WIDTH)] @ TURNS[2] + offset
    text = [f"Point({n}) = {{{x}, {y}, 0}};" for n, (x, y) in enumerate(points.tolist(), 1)]
    text += [f"Line({n}) = {{{n}, {n + 1}}};" for n in (1, 3, 5, 7)]
    text += [f"Line({10 + n}) = {{{n}, {n + 2}}};" for n in range(1, 7)]
    for n in (1, 3, 5):
        text += [f"Curve Loop({n}) = {{{10 + n}, {n + 2}, {-11 - n}, {-n}}};"]
        text += [f"Plane Surface({n}) = {{{n}}};"]
    text += ["Transfinite Curve{1, 3, 5, 7, 11, 12, 15, 16} = 4; Transfinite Curve{13, 14} = 2;"]
    text += ["Transfinite Curve{5} = 4 Using Progression 1.0001;"]  # or both sides round alike
    text += ["Transfinite Surface{1, 3, 5};"]
    text += ['Physical Surface("bulk") = {1, 5}; Physical Surface("layer") = {3};', ""]
    return "\n".join(text)


def mangled(domain):
    """The domain after every operation that makes or moves nodes."""
    domain = uniformly_refined(domain)
    cells, facets = np.nonzero(domain._layout.facet_labels != INTERIOR)
    mine = domain.comm.rank == np.argmax(domain.comm.allgather(len(cells)))
    where = (cells[0], np.roll([0, 0.3, 0.7], facets[0])) if mine else (None, None)
    domain = insert_vertex(domain, *where)
    for _ in range(2):
        outer = (domain._layout.facet_labels == 0).any(1)
        domain = rebalanced(split_cells(domain, outer)[0])
    return domain


def exact_corners(domain):
    nodes = exact_nodes(domain, domain._corner_nodes)
    return rational(nodes.rounded) + rational(nodes.remainders)


def area_and_stray(domain, polygon):
    """The cells' area over the polygon's, and how far a node is off its side, in side lengths."""
    sides = np.roll(polygon, -1, 0) - polygon
    areas = abs(cross_2d(*np.moveaxis(rational(cell_axes(domain)), 1, 0)))
    area = domain.comm.allreduce(areas.sum()) / abs(cross_2d(polygon, sides).sum())
    cells, facets = np.nonzero(domain._layout.facet_labels != INTERIOR)
    side = domain._layout.facet_labels[cells, facets][:, None]
    ends = exact_corners(domain)[cells[:, None], facet_vertices(2)[facets]]
    strays = abs(cross_2d(ends - polygon[side], sides[side])) / (sides[side] ** 2).sum(2)
    return float(area), float(max(domain.comm.allgather(max(strays.flat, default=0))))
