"""Areas, volumes and lengths of a domain's named parts, and meshes from lists of cells."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

import rtpost
from rtpost._mesh.domain import corners, jacobians, physical_points
from rtpost._mesh.layout import INTERIOR, GroupIndex
from rtpost._mesh.reference_cell import simplex
from rtpost._scalar.problem.problem import scalar_problem_of

_DEGREE = 15


def measure(domain, region=None):
    """The area or volume of a region, or of the whole domain."""
    layout = domain._layout
    points, weights = basix.make_quadrature(simplex(domain.dim), _DEGREE)
    sizes = (np.abs(np.linalg.det(jacobians(domain, points))) * weights).sum(axis=1)
    if region is not None:
        sizes = sizes[np.isin(layout.cell_labels, _labels(layout.regions, region))]
    return domain.comm.allreduce(sizes.sum())


def boundary_measure(domain, name=None):
    """The length or area of a named boundary, or of the whole boundary."""
    total = 0.0
    for cells, points, weights, tangents in _facets(domain, name):
        spanned = jacobians(domain, points, cells) @ tangents.T
        total += (np.sqrt(np.linalg.det(spanned.swapaxes(2, 3) @ spanned)) * weights).sum()
    return domain.comm.allreduce(total)


def boundary_points(domain, name=None):
    """Many points (points, dim) all over a named boundary, or over the whole boundary."""
    pieces = [
        physical_points(domain, points, cells) for cells, points, _, _ in _facets(domain, name)
    ]
    return _gathered(domain, np.concatenate(pieces).reshape(-1, domain.dim))


def all_corners(domain):
    """The vertices (cells, dim + 1, dim) of all ranks' cells."""
    return _gathered(domain, corners(domain))


def is_curved(domain):
    """Whether the domain's mesh has a geometry of degree above one."""
    return domain.mesh.geometry.cmaps[0].degree > 1


def domain_of(source):
    """The domain that a `Problem` makes of a shape's name, a path or a DOLFINx mesh."""
    return rtpost.Problem(source).domain


def vertex_count(domain):
    return domain.mesh.topology.index_map(0).size_global


def refined(domain):
    """The domain with every cell split."""
    problem = rtpost.Problem(domain)
    return rtpost.refine(problem, np.ones(len(corners(domain)), bool)).domain


def notes(domain):
    return " ".join(domain._layout.notes)


def _gathered(domain, rows):
    return np.concatenate(domain.comm.allgather(rows))


def _labels(groups, key):
    return [label for group in GroupIndex(groups, "group").find(key) for label in group.labels]


def _facets(domain, name):
    """For each local facet: the cells that have it in the boundary, and its quadrature."""
    labels = domain._layout.facet_labels
    chosen = labels != INTERIOR
    if name is not None:
        chosen = np.isin(labels, _labels(domain._layout.boundaries, name))
    points, weights = basix.make_quadrature(simplex(domain.dim - 1), _DEGREE)
    for facet in range(domain.dim + 1):
        vertices = np.delete(basix.geometry(simplex(domain.dim)), facet, axis=0)
        tangents = vertices[1:] - vertices[0]
        yield np.flatnonzero(chosen[:, facet]), vertices[0] + points @ tangents, weights, tangents


def mesh_of(points, cells):
    """The DOLFINx mesh of these points (points, dim) and simplices (cells, dim + 1)."""
    dim = len(points[0])
    element = basix.ufl.element(
        "Lagrange", ("interval", "triangle", "tetrahedron")[dim - 1], 1, shape=(dim,)
    )
    return dolfinx.mesh.create_mesh(
        MPI.COMM_WORLD, np.array(cells), ufl.Mesh(element), np.array(points, float)
    )


def scalar_problem(*arguments, **keywords):
    """The `ScalarProblem` that the inner packages read of `rtpost.Problem(...)`."""
    return scalar_problem_of(rtpost.Problem(*arguments, **keywords))
