"""Sums over the cells that share a vertex, an edge or a facet."""

import basix
import numpy as np

from rtpost._linalg.dofs import SharedDofs
from rtpost._mesh.domain import Domain, cell_entities, cell_vertices, layout_of, topology_of
from rtpost._mesh.gluing import glued
from rtpost._mesh.polynomials import facet_centres, simplex
from rtpost._mesh.seams import periodic_facets


def entity_dofs(domain: Domain, dim: int) -> SharedDofs:
    """One dof on each entity of dimension `dim`, shared with its periodic copies. Collective."""
    cell = simplex(domain.dim)
    centres = basix.geometry(cell)[basix.topology(cell)[dim]].mean(1)
    if dim == domain.dim - 1:
        centres = facet_centres(domain.dim)
    return glued(domain, open_entity_dofs(domain, dim), centres)


def open_entity_dofs(domain: Domain, dim: int) -> SharedDofs:
    """One dof on each entity of the mesh itself."""
    entities = cell_entities(domain, dim)
    return SharedDofs(topology_of(domain).index_map(dim), 1, entities)


def vertex_dofs(domain: Domain) -> SharedDofs:
    """As `entity_dofs` for vertices, which in 1D would list a cell's ends as facets. Collective."""
    return glued(domain, open_vertex_dofs(domain), basix.geometry(simplex(domain.dim)))


def open_vertex_dofs(domain: Domain) -> SharedDofs:
    """One dof on each vertex of the mesh itself."""
    return SharedDofs(topology_of(domain).index_map(0), 1, cell_vertices(domain))


def periodic_vertices(domain: Domain) -> np.ndarray:
    """Flags (cells, dim + 1) for the vertices on periodic sides. Collective."""
    facets = periodic_facets(domain)
    if not layout_of(domain).periods:
        return facets
    return open_vertex_dofs(domain).summed(facets @ (1 - np.eye(domain.dim + 1))) > 0
