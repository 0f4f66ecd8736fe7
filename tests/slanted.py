"""A slanted box with a thin layer across it, whose vertices and eigenvalues are both exact."""

from fractions import Fraction

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from soak.transfer import Long, line_spectrum

import rtpost

# Rotations times a whole number, which take dyadic points to dyadic points.
TURNS = {2: np.array([[3, 4], [-4, 3]]), 3: np.array([[1, 2, 2], [2, 1, -2], [2, -2, 1]])}
START, WIDTH = 3 / 32, 1 / 16  # where the layer begins, and the box's width, before the turn


def levels(thickness):
    return np.array([0, START, START + thickness, 1 / 4])


def layered_box(dim, thickness, offset=0.0, comm=MPI.COMM_WORLD):
    """The regions bulk and layer."""
    if dim == 2:
        mesh = dolfinx.mesh.create_unit_square(comm, 3, 1)
    else:
        mesh = dolfinx.mesh.create_unit_cube(comm, 3, 1, 1)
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
