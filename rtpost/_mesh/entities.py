"""Sums over the cells that share a vertex, an edge or a facet."""

from rtpost._linalg.dofs import SharedDofs
from rtpost._mesh.domain import Domain, cell_entities, cell_vertices, topology_of


def entity_dofs(domain: Domain, dim: int) -> SharedDofs:
    """One dof on each entity of dimension `dim`."""
    entities = cell_entities(domain, dim)
    return SharedDofs(topology_of(domain).index_map(dim), 1, entities)


def vertex_dofs(domain: Domain) -> SharedDofs:
    """One dof on each vertex. In 1D, `entity_dofs` would list a cell's ends as facets."""
    return SharedDofs(topology_of(domain).index_map(0), 1, cell_vertices(domain))
